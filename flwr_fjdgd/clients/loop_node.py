"""A node whose agents train by the plain loop."""

import sys
from collections.abc import Mapping
from typing import cast

from torch import Tensor

from flwr_fjdgd.clients.task_node import TaskNode
from flwr_fjdgd.tasks.loop.learner import PlainLoop


class LoopNode(TaskNode):
    """A task's node whose checkpoints also hold the optimizers' states and integer buffers."""

    @property
    def products(self) -> int:
        return sys.maxsize  # Unknown, so torch keeps its threads.

    def why_diverged(self) -> str:
        if not cast(PlainLoop, self.tasks[0]).model.loop.optimizer:
            return super().why_diverged()
        return (
            "lower the optimizer's learning rate, and check that the samples and loss are finite."
        )

    def state_dict(self) -> dict[str, Tensor]:
        tensors = super().state_dict()
        for at, task in enumerate(cast(list[PlainLoop], self.tasks)):
            tensors |= {f"loop/{at}/{k}": v for k, v in task.optimizers.state_dict().items()}
            tensors |= {f"loop/counters/{k}": v for k, v in task.model.counters.items()}
        return tensors

    def load_state_dict(self, tensors: Mapping[str, Tensor]) -> None:
        def under(prefix: str) -> dict[str, Tensor]:
            return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}

        super().load_state_dict({k: v for k, v in tensors.items() if not k.startswith("loop/")})
        for at, task in enumerate(cast(list[PlainLoop], self.tasks)):
            task.optimizers.load_state_dict(under(f"loop/{at}/"))
            for key, value in under("loop/counters/").items():
                task.model.counters[key].copy_(value)
