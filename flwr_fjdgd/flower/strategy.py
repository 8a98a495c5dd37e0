"""The FJDGD strategy."""

import logging
import secrets
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from flwr_fjdgd.config import key_name
from flwr_fjdgd.core.layout import check_private_keys
from flwr_fjdgd.core.network import Floats
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.flower.app_metrics import Aggregator, MetricLog
from flwr_fjdgd.flower.app_settings import app_settings
from flwr_fjdgd.flower.federation import Federation
from flwr_fjdgd.flower.flat import Flattener
from flwr_fjdgd.flower.mod import START
from flwr_fjdgd.flower.records import MODELS, TABLES, Charter, to_tensors
from flwr_fjdgd.flower.session import Answer, Session
from flwr_fjdgd.results.summary import by_column, edge_summary
from flwr_fjdgd.runs.graphs import graph_size
from flwr_fjdgd.runs.planning import make_plan

Evaluator = Callable[[int, ArrayRecord], MetricRecord | None]

ADD_THE_MOD = (
    "In client_app.py, write `app = ClientApp(mods=[fjdgd_mod])`, "
    "with fjdgd_mod first among the mods."
)

log = logging.getLogger("flwr")


class FJDGD(Strategy):
    """Peer-to-peer learning with stubborn agents, in place of `FedAvg`.

    Each node is an agent that trains its own model and mixes it with its neighbors'. The strategy
    only carries their messages along the graph's edges. The ClientApp needs `fjdgd_mod`.

    Parameters
    ----------
    topology : networkx.Graph or str
        A graph, a graph file, or a name such as "ring", which is sized to the nodes that connect.
    stubbornness : float or sequence of float
        λ in [0, 1]: how much of its own model an agent keeps. One number, or one for each agent.
    fraction_train, fraction_evaluate : float
        As in FedAvg, but all nodes take part: 1. `fraction_evaluate=0` turns evaluation off.
    min_train_nodes, min_evaluate_nodes, min_available_nodes : int
        The run waits for the greatest of these, and for all the agents of a graph.
    weighted_by_key, arrayrecord_key, configrecord_key : str
        As in FedAvg.
    train_metrics_aggr_fn, evaluate_metrics_aggr_fn : callable, optional
        As in FedAvg. They see the honest agents' replies, without the model.
    **settings
        Other settings, such as `algorithm`, `order`, `defense`, `private_keys` or `transport`.

    Attributes
    ----------
    models : dict of str to ArrayRecord
        After `start`, each agent's personalized model, from the nodes that allow it.
    train_metrics, evaluate_metrics : dict of int to dict of str to MetricRecord
        Each honest agent's metrics, by round and then by agent.
    neighbors : dict
        After `start`: `suspects`, `distrust`, `invalid-messages` and `missed`, as in summary.json.
    """

    def __init__(
        self,
        topology: Any = "ring",
        stubbornness: Any = 0.1,
        *,
        fraction_train: float = 1.0,
        fraction_evaluate: float = 1.0,
        min_train_nodes: int = 2,
        min_evaluate_nodes: int = 2,
        min_available_nodes: int = 2,
        weighted_by_key: str = "num-examples",
        arrayrecord_key: str = "arrays",
        configrecord_key: str = "config",
        train_metrics_aggr_fn: Aggregator | None = None,
        evaluate_metrics_aggr_fn: Aggregator | None = None,
        **settings: Any,
    ) -> None:
        self._settings = app_settings(topology=topology, stubbornness=stubbornness, **settings)
        if fraction_train != 1:
            raise InputError(
                "All agents train in every round. Remove fraction_train, or try drop_rate."
            )
        self._evaluates = fraction_evaluate > 0
        self._least_nodes = max(min_train_nodes, min_evaluate_nodes, min_available_nodes)
        self._keys: dict[str, Any] = {
            "arrays_key": arrayrecord_key,
            "config_key": configrecord_key,
            "weight_key": weighted_by_key,
        }
        self._training = MetricLog(train_metrics_aggr_fn, weighted_by_key)
        self._evaluation = MetricLog(evaluate_metrics_aggr_fn, weighted_by_key)
        self.models: dict[str, ArrayRecord] = {}
        self.neighbors: dict[str, Any] = {}

    @property
    def train_metrics(self) -> dict[int, dict[str, MetricRecord]]:
        return self._training.by_agent

    @property
    def evaluate_metrics(self) -> dict[int, dict[str, MetricRecord]]:
        return self._evaluation.by_agent

    def summary(self) -> None:
        """Log the settings that differ from the defaults."""
        flat, given = self._settings.flat(), self._settings.model_fields_set
        for key in dict.fromkeys(["algorithm", *sorted(map(key_name, given))]):
            log.info("\t├──> %s: %s", key, flat[key])

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Have each node train up to a round. `arrays` is not sent: agents hold their own."""
        order: dict[str, Any] = {"begin" if self._session.relays else "until": server_round}
        return self._session.messages(RecordDict({self._keys["config_key"]: config}), **order)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """File each agent's message for its neighbors. No model comes of it."""
        session = self._session
        answers = session.answers(replies)
        session.require_quorum(answers)
        if session.relays:
            session.file_mail(server_round, answers)
        return None, self._digest_training(server_round, answers)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Bring each node its neighbors' messages, and have it evaluate once it has mixed them."""
        records = RecordDict({self._keys["config_key"]: config})
        return self._session.messages(records, MessageType.EVALUATE) if self._evaluates else []

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Aggregate the honest agents' metrics."""
        session = self._session
        answers = session.answers(replies)
        for error in session.errors:
            if "No evaluate function" in error:
                self._evaluates = False  # The mail then rides with the next round's training.
            else:
                session.note(f"A node could not evaluate: {error}")
        return self._evaluation.add(server_round, self._honest_replies(answers))

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Evaluator | None = None,
    ) -> Result:
        """Run the rounds, with FedAvg's arguments.

        `Result.arrays`, which `evaluate_fn` sees too, is the plain mean of the models that the
        honest agents last shared. It is for reporting, and is never sent to an agent.
        """
        log.info("Starting %s strategy:", type(self).__name__)
        self.summary()
        self._open(grid, initial_arrays, num_rounds, timeout)
        result = Result(
            arrays=initial_arrays,
            train_metrics_clientapp=self._training.overall,
            evaluate_metrics_clientapp=self._evaluation.overall,
        )

        def report(round: int, rows: Iterable[Floats | None] | None = None) -> None:
            if rows is not None:
                result.arrays = self._flattener.mean(rows, initial_arrays)
            if evaluate_fn and (metrics := evaluate_fn(round, result.arrays)) is not None:
                result.evaluate_metrics_serverapp[round] = metrics

        report(0)
        training, evaluation = train_config or ConfigRecord(), evaluate_config or ConfigRecord()
        session, every = self._session, self._settings.eval_every or num_rounds
        for round in range(1, num_rounds + 1):
            is_evaluated = round % every == 0 or round == num_rounds
            if not session.relays and not is_evaluated:  # Nodes do these rounds by themselves.
                continue
            _, shown = self.aggregate_train(
                round, session.exchange(self.configure_train(round, result.arrays, training, grid))
            )
            if is_evaluated and self._evaluates:
                messages = self.configure_evaluate(round, result.arrays, evaluation, grid)
                shown = self.aggregate_evaluate(round, session.exchange(messages)) or shown
            log.info("[ROUND %d/%d] %s", round, num_rounds, dict(shown or {}))
            if session.relays and is_evaluated and (evaluate_fn or round == num_rounds):
                report(round, map(session.mailbox.row, self._honest_agents))
        self._close()
        if not session.relays and self.models and num_rounds:
            models = (self.models.get(session.plan.names[agent]) for agent in self._honest_agents)
            report(num_rounds, (self._flattener.row(model).numpy() for model in models if model))
        return result

    def _open(
        self, grid: Grid, initial_arrays: ArrayRecord, num_rounds: int, timeout: float
    ) -> None:
        settings = self._settings.replace(num_rounds=num_rounds, step_size=1.0, init="shared")
        self.models, self.neighbors = {}, {}
        self._training.clear()
        self._evaluation.clear()
        check_private_keys(settings.private_keys, list(initial_arrays))
        self._flattener = Flattener.of(initial_arrays, settings.private_keys)
        if settings.transport == "direct":  # One message then lasts many rounds.
            timeout *= max(1, settings.eval_every or num_rounds)
        charter = Charter(
            key=secrets.token_hex(8), settings={"transport": settings.transport}, **self._keys
        )
        federation = Federation(grid, timeout, settings.neighbor_timeout)
        self._session = session = Session(federation, charter, RecordDict({START: initial_arrays}))
        seats = session.roll_call(graph_size(settings) or self._least_nodes, ADD_THE_MOD)
        is_numbered = all(seat.greeting.is_numbered for seat in seats)
        names = [seat.name for seat in seats]
        if not all(seat.greeting.name for seat in seats):
            log.warning(
                "Not every node has a partition-id or a name, so agents 0, 1, … are the "
                "nodes in this order, which may differ in the next run: %s",
                ", ".join(names),
            )
            names = [str(agent) for agent in range(len(seats))]
        plan = make_plan(settings.with_defaults(), names, can_rename=is_numbered, nodes=len(seats))
        is_blind = settings.stubbornness_after == "same" and not plan.stubbornness.any()
        if settings.is_stubborn and is_blind:  # No agent would use its local model.
            plan = plan.changed(algorithm="dgd")
        self._honest_agents = plan.honest_among(np.arange(len(seats))).tolist()
        session.assign(
            plan, seats, np.arange(len(seats))[:, None], self._flattener.layout.public_size
        )

    def _close(self) -> None:
        session = self._session
        answers = session.ask(finish=True)
        self.models = {
            self._agent(answer): answer.content.array_records[MODELS]
            for answer in answers
            if MODELS in answer.content
        }
        tables = [
            to_tensors(content.array_records[TABLES])["edges"]
            for content in self._honest_replies(answers).values()
        ]
        if tables:
            self.neighbors = edge_summary(by_column("edges", torch.cat(tables)), session.plan.names)

    def _agent(self, answer: Answer) -> str:
        return self._session.plan.names[answer.seat.agents[0]]

    def _honest_replies(self, answers: list[Answer]) -> dict[str, RecordDict]:
        attackers = self._session.plan.attackers
        return {self._agent(a): a.content for a in answers if a.seat.agents[0] not in attackers}

    def _digest_training(self, server_round: int, answers: list[Answer]) -> MetricRecord | None:
        return self._training.add(server_round, self._honest_replies(answers))
