"""The types of the settings that may be Python objects. This module does not load torch."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, SupportsFloat, TypeAlias

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd
    from torch import Tensor, nn, optim
    from torch.utils.data import DataLoader, Dataset

    from flwr_fjdgd.clients.adversarial import AdversarialClient
    from flwr_fjdgd.core.mixing.aggregators import Aggregator
    from flwr_fjdgd.core.mixing.screens import Screen
    from flwr_fjdgd.core.updates.rules import Rule


class Partitioner(Protocol):
    """A `Partitioner` or a `FederatedDataset` of flwr-datasets."""

    def load_partition(self, partition_id: int, /) -> Any: ...


PathLike: TypeAlias = str | os.PathLike[str]
Names: TypeAlias = str | int | Iterable[str | int]
Preset: TypeAlias = Literal["none", "recommended"]
Stubbornness: TypeAlias = str | float | Iterable[float] | Mapping[Any, float]
StubbornnessByName: TypeAlias = str | Mapping[Any, float]
Groups: TypeAlias = str | Mapping[Any, Any]
Topology: TypeAlias = "PathLike | nx.Graph | Sequence[PathLike | nx.Graph]"
Algorithm: TypeAlias = "str | type[Rule]"
Defense: TypeAlias = "str | type[Screen] | type[Aggregator]"
Attack: TypeAlias = "str | type[AdversarialClient]"
Model: TypeAlias = "str | Callable[..., nn.Module]"
Samples: TypeAlias = "Dataset[Any] | DataLoader[Any] | tuple[Any, Any]"
Data: TypeAlias = (
    "PathLike | pd.DataFrame | Partitioner | Samples | Sequence[Samples] | Mapping[Any, Samples]"
)
Optimizer: TypeAlias = "str | Callable[[list[Tensor]], optim.Optimizer]"
Loss: TypeAlias = "str | Callable[[Any, Any], Tensor]"
Metrics: TypeAlias = "Mapping[str, Callable[[Tensor, Tensor], SupportsFloat]]"
OnRound: TypeAlias = "Callable[[int, pd.DataFrame], object]"
