"""The FJDGD strategy."""

import logging
import secrets
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from flwr_fjdgd.clients.adversarial import overrides
from flwr_fjdgd.clients.attacks import attack_class
from flwr_fjdgd.config import Settings, field_name, key_name
from flwr_fjdgd.core.layout import check_private_keys
from flwr_fjdgd.core.mixing import is_sound, norms
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.flower.federation import Federation
from flwr_fjdgd.flower.flat import Flattener
from flwr_fjdgd.flower.mod import START
from flwr_fjdgd.flower.records import EARLIER, MODELS, TABLES, Charter, apps_records, to_tensors
from flwr_fjdgd.flower.session import Answer, Session
from flwr_fjdgd.results.summary import by_column, edge_summary
from flwr_fjdgd.runs.graphs import graph_size
from flwr_fjdgd.runs.planning import make_plan

Aggregator = Callable[[list[RecordDict], str], MetricRecord]
Evaluator = Callable[[int, ArrayRecord], MetricRecord | None]

# The settings that mean something when an app brings its own data, model and training.
APP_SETTINGS = {
    *("algorithm", "order", "seed", "private_keys", "topology_degree", "topology_radius"),
    *("attack", "num_attackers", "attackers", "attack_eta", "attack_kappa", "attack_strength"),
    *("defense", "trim", "max_norm", "known_attackers", "known_from_round", "stubbornness_after"),
    *("update_noise", "transport", "drop_rate", "neighbor_timeout", "min_live_fraction"),
    *("eval_every", "checkpoint_every", "collect_models"),
}
APP_DEFAULTS = {"order": "train-first", "neighbor_timeout": 600, "checkpoint_every": 10}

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
        self._settings = _app_settings(topology=topology, stubbornness=stubbornness, **settings)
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
        weighted_mean = FedAvg().train_metrics_aggr_fn
        self._aggregate_train = train_metrics_aggr_fn or weighted_mean
        self._aggregate_evaluate = evaluate_metrics_aggr_fn or weighted_mean
        self.models: dict[str, ArrayRecord] = {}
        self.train_metrics: dict[int, dict[str, MetricRecord]] = {}
        self.evaluate_metrics: dict[int, dict[str, MetricRecord]] = {}
        self.neighbors: dict[str, Any] = {}

    def summary(self) -> None:
        """Log the settings that differ from the defaults."""
        flat = self._settings.flat()
        for key in [
            "algorithm",
            *sorted(map(key_name, self._settings.model_fields_set - {"algorithm"})),
        ]:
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
        contents = {self._agent(a): apps_records(a.content) for a in self._honest(answers)}
        return self._aggregate(
            server_round, contents, self.evaluate_metrics, self._aggregate_evaluate
        )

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
        self._result = result = Result(arrays=initial_arrays)
        self._open(grid, initial_arrays, num_rounds, timeout)
        session, every = self._session, self._settings.eval_every
        train_config, evaluate_config = (
            train_config or ConfigRecord(),
            evaluate_config or ConfigRecord(),
        )

        def evaluate_centrally(round: int) -> None:
            if evaluate_fn and (metrics := evaluate_fn(round, result.arrays)) is not None:
                result.evaluate_metrics_serverapp[round] = metrics

        evaluate_centrally(0)
        evaluated = {*range(every, num_rounds, every or num_rounds or 1), num_rounds} - {0}
        stops = range(1, num_rounds + 1) if session.relays else sorted(evaluated)
        for round in stops:
            self.aggregate_train(
                round,
                session.exchange(self.configure_train(round, result.arrays, train_config, grid)),
            )
            if round in evaluated and self._evaluates:
                replies = session.exchange(
                    self.configure_evaluate(round, result.arrays, evaluate_config, grid)
                )
                if (metrics := self.aggregate_evaluate(round, replies)) is not None:
                    result.evaluate_metrics_clientapp[round] = metrics
            shown = result.evaluate_metrics_clientapp.get(
                round, result.train_metrics_clientapp.get(round)
            )
            log.info("[ROUND %d/%d] %s", round, num_rounds, dict(shown or {}))
            if session.relays and round in evaluated and (evaluate_fn or round == num_rounds):
                result.arrays = self._mean(
                    map(session.mailbox.row, self._honest_agents), initial_arrays
                )
                evaluate_centrally(round)
        self._close()
        if not session.relays and self.models and num_rounds:
            names = [session.plan.names[agent] for agent in self._honest_agents]
            rows = (
                self._flattener.row(self.models[name]).numpy()
                for name in names
                if name in self.models
            )
            result.arrays = self._mean(rows, initial_arrays)
            evaluate_centrally(num_rounds)
        return result

    def _open(
        self, grid: Grid, initial_arrays: ArrayRecord, num_rounds: int, timeout: float
    ) -> None:
        settings = self._settings.replace(num_rounds=num_rounds, step_size=1.0, init="shared")
        self.models, self.train_metrics, self.evaluate_metrics = {}, {}, {}
        check_private_keys(settings.private_keys, list(initial_arrays))
        self._flattener = Flattener.of(initial_arrays, settings.private_keys)
        if settings.transport == "direct":  # One message then lasts many rounds.
            timeout *= max(1, settings.eval_every or num_rounds)
        charter = Charter(
            key=secrets.token_hex(8), settings={"transport": settings.transport}, **self._keys
        )
        federation = Federation(grid, timeout, settings.neighbor_timeout)
        self._session = session = Session(federation, charter, RecordDict({START: initial_arrays}))
        seats = session.roll_call(graph_size(settings) or self._least_nodes)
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
        answers = session.answers(session.exchange(session.messages(finish=True)))
        self.models = {
            self._agent(answer): answer.content.array_records[MODELS]
            for answer in answers
            if MODELS in answer.content
        }
        tables = [
            to_tensors(a.content.array_records[TABLES])["edges"] for a in self._honest(answers)
        ]
        if tables:
            self.neighbors = edge_summary(by_column("edges", torch.cat(tables)), session.plan.names)

    def _agent(self, answer: Answer) -> str:
        return self._session.plan.names[answer.seat.agents[0]]

    def _honest(self, answers: list[Answer]) -> list[Answer]:
        return [a for a in answers if a.seat.agents[0] not in self._session.plan.attackers]

    def _digest_training(self, server_round: int, answers: list[Answer]) -> MetricRecord | None:
        rounds: defaultdict[int, dict[str, RecordDict]] = defaultdict(dict)
        for answer in self._honest(answers):
            agent = self._agent(answer)
            for key, record in answer.content.metric_records.items():
                if key.startswith(EARLIER):
                    number, _, name = key.removeprefix(EARLIER).partition(".")
                    rounds[int(number)].setdefault(agent, RecordDict())[name] = record
            rounds[server_round][agent] = apps_records(answer.content)
        for round, contents in sorted(rounds.items()):
            metrics = self._aggregate(round, contents, self.train_metrics, self._aggregate_train)
            if metrics is not None:
                self._result.train_metrics_clientapp[round] = metrics
        return self._result.train_metrics_clientapp.get(server_round)

    def _aggregate(
        self,
        round: int,
        contents: dict[str, RecordDict],
        by_agent: dict[int, dict[str, MetricRecord]],
        aggregate: Aggregator,
    ) -> MetricRecord | None:
        metrics = {
            agent: next(iter(content.metric_records.values()))
            for agent, content in contents.items()
            if content.metric_records
        }
        if metrics:
            by_agent[round] = metrics
        # A node with no examples has no say, and its metrics are often NaN.
        key = self._keys["weight_key"]
        counted = [contents[agent] for agent, record in metrics.items() if record.get(key)]
        return aggregate(counted, key) if counted else None

    def _mean(self, rows: Iterable[np.ndarray | None], initial: ArrayRecord) -> ArrayRecord:
        """What is not shared (private keys, counters) keeps its initial value."""
        flattener, count = self._flattener, 0
        mean, width = flattener.row(initial), flattener.layout.public_size
        for row in rows:
            if row is not None and is_sound(norms(torch.from_numpy(row[None]))).all():
                count += 1
                mean[:width].lerp_(torch.from_numpy(row[:width]).to(mean), 1 / count)
        return flattener.arrays(mean, initial)


def _app_settings(topology: Any, stubbornness: Any, **given: Any) -> Settings:
    given = {field_name(key): value for key, value in given.items()}
    # On direct links each evaluation interrupts the nodes, so by default it waits for the end.
    defaults = APP_DEFAULTS | {"eval_every": int(given.get("transport") != "direct")}
    settings = Settings.parse(
        defaults | given | {"topology": topology, "stubbornness": stubbornness}
    )
    needs_task = {
        **{key: True for key in given if key not in APP_SETTINGS},
        "stubbornness=auto": settings.stubbornness == "auto",
        f"algorithm={settings.algorithm}": settings.is_baseline
        or settings.algorithm == "fj-dgd-naive",
        f"attack={settings.flat()['attack']}": overrides(attack_class(settings), "poison"),
    }
    for what, is_refused in needs_task.items():
        if is_refused:
            raise InputError(
                f"{what} belongs to the built-in app, which owns the data and the training. "
                "Remove it from FJDGD(...)."
            )
    return settings
