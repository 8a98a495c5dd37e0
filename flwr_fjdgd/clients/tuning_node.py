"""A node that tunes one mixed-effects model with all other sites, through sums over the graph."""

from collections.abc import Callable, Generator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.clients.task_node import TaskNode, table_of
from flwr_fjdgd.core.graphs.graph import Graph
from flwr_fjdgd.core.graphs.participation import Absence
from flwr_fjdgd.core.mixing.inbox import Messages
from flwr_fjdgd.errors import RunError
from flwr_fjdgd.tasks.scoring.site_scores import Predictions
from flwr_fjdgd.tasks.sites.site_losses import SiteRows
from flwr_fjdgd.tuning.folds import Folds
from flwr_fjdgd.tuning.procedure import TuningOutcome, tune_and_judge
from flwr_fjdgd.tuning.sums import Procedure, in_lockstep, run_locally
from flwr_fjdgd.tuning.tree import SumTree

FITS_IN_A_MESSAGE = 150  # A longer sum takes several rounds.
SCALARS_OF_A_FIT = 6


class TuningNode(TaskNode):
    """A node that tunes and fits the mixed-effects model by cross-validation across all nodes.

    Each round computes one sum over all nodes (an all-reduce), and the run ends when tuning does.
    The node's state is the list of sums so far, from which a new process replays the tuning to
    resume.
    """

    least_rows = 1  # No sum that leaves the node is over fewer of a site's rows.

    def __init__(self, graph: Graph, names: Sequence[str], *parts: Any) -> None:
        """Set up the node, and the spanning tree of `graph` along which sums are computed.

        `names` are the names of all agents, and `parts` are the arguments of `TaskNode`.
        """
        super().__init__(*parts)
        self.tree, self.names = SumTree(graph), names
        self._neighbors = graph.around(self.agents)
        self.width = FITS_IN_A_MESSAGE * (self.model.layout.size + SCALARS_OF_A_FIT)
        self.outcome: TuningOutcome | None = None
        self.share_done = 0.0
        self._totals: list[Tensor] = []
        self._own_part = self._rows = torch.empty(0, dtype=torch.float64)

    @property
    def is_done(self) -> bool:
        return self.outcome is not None

    @property
    def scored_split(self) -> str:
        return "test" if self.scoring.has_test_rows else "held-out"

    def progress(self, last: int) -> tuple[int, int]:
        return 100 if self.is_done else min(99, int(100 * self.share_done)), 100

    def smoothness(self) -> None:
        """Return None, since tuning needs no step size."""

    def warm_up(self) -> None:
        """Do nothing, since tuning needs no compiled kernel."""

    def tune_here(self, on_progress: Callable[[float], object]) -> TuningOutcome:
        """Run the whole tuning procedure without messages, on a node that has all sites."""
        return self._adopt(run_locally(tune_and_judge(self.folds, on_progress)))

    def send(self, round: int | None = None) -> list[Messages]:
        if round not in (None, self.round + 1):
            raise self._missing_sums_error("A node has fallen behind, and its sums")
        self._begin()
        self.round, self.exchange = self.round + 1, 1
        if len(self.agents) < len(self.names):  # The first agent sends the whole block's part.
            self._rows = self._own_part.new_zeros(len(self.agents), self.width)
            self._rows[0, : len(self._own_part)] = self._own_part
        else:
            self.exchange = self.exchanges
        return self.messages()

    def messages(self) -> list[Messages]:
        return [Messages(self.agents, self._rows)] if len(self._rows) else []

    def receive(
        self, messages: Sequence[Messages] = (), absence: Absence | None = None
    ) -> list[Messages]:
        total = self._own_part
        if own := self.messages():
            rows = {
                agent: row
                for each in (*own, *messages)
                for agent, row in zip(each.senders.tolist(), each.values, strict=True)
            }
            for agent in set(self._neighbors.tolist()) - rows.keys():
                raise self._missing_sums_error(f"The sums of {self.names[agent]!r}")
            self._rows = self.tree.after(self.exchange, self.agents, rows)
            if self.exchange < self.exchanges:
                self.exchange += 1
                return self.messages()
            total = self._rows[0, : len(total)].clone()
        self.exchange, self._rows = 0, self._rows[:0]
        self._take(total)
        return []

    def results(self) -> dict[str, Tensor]:
        assert self.outcome
        outcome, tables = self.outcome, super().results()
        tables["edges"] = tables["edges"][:0]
        tables["gains"] = table_of(self.agents, *outcome.site_gains.T)
        tables["overall"] = outcome.group_gains
        tables["tuned"] = table_of([outcome.together.choice.stubbornness], *outcome.prior)
        return tables

    def predictions(self, models: Any) -> Predictions:
        """Return the predictions on the test rows, or without any, those of cross-validation.

        Scores on the training rows would be too optimistic.
        """
        if self.scoring.has_test_rows:
            return super().predictions(models)
        assert self.outcome
        rows, outputs = self.folds.rows, self.outcome.together.held_out
        agents = torch.from_numpy(self.agents)[rows.sites]
        return Predictions(agents, outputs.T, rows.targets, agents, rows.targets, self.model)

    @cached_property
    def folds(self) -> Folds:
        task = self.tasks[0]
        chosen = torch.from_numpy(np.concatenate(task.shards["train"]))
        sites = torch.from_numpy(np.repeat(np.arange(len(self.agents)), task.examples))
        rows = SiteRows(task.features[chosen], task.targets[chosen], sites)
        names = [self.dataset.names[member] for member in self.members]
        subjects = None if self.dataset.subjects is None else self.dataset.subjects[chosen.numpy()]
        return Folds(self.model, rows, names, task.options.seed, self.least_rows, subjects)

    def _begin(self) -> None:
        """Run the procedure up to its first sum, unless it is under way."""
        if not (self._totals or len(self._own_part)):
            self._procedure = self._in_messages(tune_and_judge(self.folds, self._note_progress))
            self._own_part = next(self._procedure)

    def _in_messages(
        self, procedure: Procedure[TuningOutcome]
    ) -> Generator[Tensor, Tensor, TuningOutcome]:
        """Run the tuning `procedure`, splitting each tensor to be summed into message-sized pieces.

        Each piece is yielded, and the caller sends back its sum over all nodes.
        """
        steps = in_lockstep(procedure)
        request = next(steps)
        while True:
            pieces = []
            for piece in request.split(self.width):
                pieces.append((yield piece))  # noqa: RUF100
            try:
                request = steps.send(torch.cat(pieces))
            except StopIteration as end:
                outcome: TuningOutcome = end.value
                return outcome

    def _take(self, total: Tensor) -> None:
        """Record a finished sum, and advance the procedure to its next sum or its end."""
        self._begin()
        self._totals.append(total)
        try:
            self._own_part = self._procedure.send(total)
        except StopIteration as end:
            self._adopt(end.value)

    def _note_progress(self, share: float) -> None:
        self.share_done = max(self.share_done, share)

    def _adopt(self, outcome: TuningOutcome) -> TuningOutcome:
        """Give the client the tuned models and λ, and keep the outcome."""
        (client,), solution, losses = self.clients, outcome.together.solution, self.folds.without()
        local = losses.flat(solution.models())
        shared = losses.flat(solution.shared).expand_as(local).contiguous()
        client.state = client.state._replace(shared=shared, local=local)
        self.set_stubbornness([outcome.together.choice.stubbornness] * len(self.names))
        self.outcome = outcome
        return outcome

    def _missing_sums_error(self, sums: str) -> RunError:
        return RunError(
            f"{sums} did not arrive in round {self.round}, and tuning needs every site's. Bring "
            "that node back or raise neighbor-timeout, and go on with resume=true."
        )

    def state_dict(self) -> dict[str, Tensor]:
        return {
            "round": torch.tensor(self.round),
            "exchange": torch.tensor(self.exchange),
            "training-seconds": torch.tensor(self.training_seconds),
            "totals": torch.cat([self._own_part[:0], *self._totals]),
            "lengths": torch.tensor(list(map(len, self._totals)), dtype=torch.int64),
            "rows": self._rows,
        }

    def load_state_dict(self, tensors: Mapping[str, Tensor]) -> None:
        lengths = tensors["lengths"].tolist()
        if len(lengths) < len(self._totals):  # This process has gone further, so it starts over.
            self._totals, self._own_part, self.outcome = [], self._own_part[:0], None
        self._begin()
        for total in tensors["totals"].split(lengths)[len(self._totals) : len(lengths)]:
            self._take(total.clone())
        self.round, self.exchange = int(tensors["round"]), int(tensors["exchange"])
        self.training_seconds, self._rows = float(tensors["training-seconds"]), tensors["rows"]
