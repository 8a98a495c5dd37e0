"""The FJDGD strategy, for Flower's Message API."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NoReturn, Unpack

from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Result

from flwr_fjdgd.apps.records import RecordKeys, apps_records
from flwr_fjdgd.clients.parts.usage import APP_IN_OWN_LOOP
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.flower.connection import NO_FUNCTION, GridConnection, Request, Response
from flwr_fjdgd.flower.server.agenda import Agenda
from flwr_fjdgd.flower.server.app_fleet import InitialArrays, StartArguments
from flwr_fjdgd.flower.server.members import Answer
from flwr_fjdgd.flower.strategies import guards
from flwr_fjdgd.flower.strategies.arguments import USE_LEGACY, named_settings, strategy_settings
from flwr_fjdgd.flower.strategies.metric_log import (
    MetricAggregator,
    aggregated,
    for_each_key,
    weight_of,
)
from flwr_fjdgd.flower.strategies.runs import PeerStrategy, StrategyRuns
from flwr_fjdgd.flower.strategies.workarounds import wrap_methods
from flwr_fjdgd.notes import log
from flwr_fjdgd.settings.keywords import StrategyKeywords
from flwr_fjdgd.settings.model import key_name
from flwr_fjdgd.settings.types import (
    Algorithm,
    Attack,
    Defense,
    OnRound,
    PathLike,
    Preset,
    Stubbornness,
    Topology,
)

Evaluator = Callable[[int, ArrayRecord], MetricRecord | None]


class FJDGD(PeerStrategy, FedAvg):
    """Peer-to-peer learning with stubborn agents, in place of `FedAvg`.

    Each node is an agent that trains its own model and mixes it with its neighbors'. The strategy
    only carries their messages along the graph's edges. The ClientApp needs `fjdgd_mod`.

    Parameters
    ----------
    topology : str, path or networkx.Graph, optional
        Who talks to whom: a graph, a graph file, or a name such as "ring", which is sized to the
        nodes that connect. Without a preset the default is a ring.
    stubbornness : float, sequence of float, dict or "auto", optional
        λ in [0, 1]: how much of its own model an agent keeps. One number, one for each agent, a
        dict with some by name, or "auto", which chooses each agent's at the end, from the other
        agents' scores. Without a preset the default is 0.1.
    preset : {"none", "recommended"}, default "none"
        "recommended" fills in the graph, λ and the other settings that you leave out.
    algorithm : str or type, default "fj-dgd-2"
        A name, such as "dgd" or "local", or a subclass of `Rule` that the nodes can import.
    defense : str or type, default "none"
        A name, such as "auto", or a subclass of `Screen` or `Aggregator`.
    attack : str or type, default "none"
        For experiments: a name, such as "sign-flip", or a subclass of `AdversarialClient`.
    num_attackers : int, default 0
        How many nodes carry out the attack. They are drawn from the seed.
    seed : int, default 0
        Fixes the graph and the draws of nodes.
    out_dir : path, optional
        The folder for the results and the report. By default a new one is made under runs/.
    fraction_train, fraction_evaluate : float, default 1.0
        The shares of the nodes that train and that evaluate in a round, as in FedAvg. A neighbor
        that does not train counts with its last message.
    min_train_nodes, min_evaluate_nodes, min_available_nodes : int, default 2
        The fewest nodes to train, to evaluate and to wait for, as in FedAvg.
    weighted_by_key, arrayrecord_key, configrecord_key : str
        The keys of the example count, the model and the config in a message, as in FedAvg.
    train_metrics_aggr_fn, evaluate_metrics_aggr_fn : callable, optional
        They combine the honest agents' metrics, as in FedAvg.
    proximal_mu : float, optional
        As in FedProx: it is sent to the train function as `proximal-mu`.
    on_round : callable, optional
        Called as `on_round(round, scores)` after each evaluation, with a DataFrame by agent. If it
        returns True, the run ends there. On links the nodes wait for it.
    **settings
        Any other setting that applies to an app, such as `private_keys`, `transport` or `resume`.

    Attributes
    ----------
    run : Run or None
        The scores and the models, as in the run folder. None before a run has started.
    models : dict of str to ArrayRecord
        Each agent's personalized model, from the nodes that allow it.
    train_metrics, evaluate_metrics : dict of int to dict of str to MetricRecord
        Each honest agent's metrics, by round and then by agent.
    neighbors : dict
        `suspects`, `distrust`, `invalid-messages`, `missed`, `reused-messages` and
        `carried-bytes`, as in summary.json.

    Raises
    ------
    InputError
        If a setting is unknown or invalid, or belongs to the built-in task or another strategy.

    Examples
    --------
    In a ServerApp, `strategy.start(grid, initial_arrays, num_rounds=10)` follows, as with FedAvg.

    >>> from flwr_fjdgd import FJDGD
    >>> strategy = FJDGD(preset="recommended", defense="auto", fraction_evaluate=0.5)
    >>> strategy.fraction_evaluate
    0.5
    """

    def __init__(
        self,
        topology: "Topology | None" = None,
        stubbornness: Stubbornness | None = None,
        *,
        preset: Preset | None = None,
        algorithm: "Algorithm | None" = None,
        defense: "Defense | None" = None,
        attack: "Attack | None" = None,
        num_attackers: int | None = None,
        seed: int | None = None,
        out_dir: PathLike | None = None,
        fraction_train: float = 1.0,
        fraction_evaluate: float = 1.0,
        min_train_nodes: int = 2,
        min_evaluate_nodes: int = 2,
        min_available_nodes: int = 2,
        weighted_by_key: str = "num-examples",
        arrayrecord_key: str = "arrays",
        configrecord_key: str = "config",
        train_metrics_aggr_fn: MetricAggregator | None = None,
        evaluate_metrics_aggr_fn: MetricAggregator | None = None,
        proximal_mu: float | None = None,
        on_round: "OnRound | None" = None,
        **settings: Unpack[StrategyKeywords],
    ) -> None:
        given = named_settings(locals())
        if self._overrides("configure_train"):
            given["eval_every"] = 1
        # Code that may steer the run must be called in time, so on links the nodes wait for it.
        is_watched = self._overrides("aggregate_train", "configure_evaluate", "aggregate_evaluate")
        is_watched |= bool(train_metrics_aggr_fn or evaluate_metrics_aggr_fn)
        is_watched |= settings.get("track", "none") != "none"
        self._nodes_wait = (
            bool(on_round)
            or self._overrides("configure_train")
            or (is_watched and "eval_every" in settings)
        )
        parsed = strategy_settings({**given, **settings}, APP_IN_OWN_LOOP)
        self._proximal_mu = proximal_mu
        FedAvg.__init__(
            self,
            *(fraction_train, fraction_evaluate),
            *(min_train_nodes, min_evaluate_nodes, min_available_nodes),
            *(weighted_by_key, arrayrecord_key, configrecord_key),
            *(train_metrics_aggr_fn, evaluate_metrics_aggr_fn),
        )
        if not train_metrics_aggr_fn:
            self.train_metrics_aggr_fn = for_each_key(self.train_metrics_aggr_fn)
        if not evaluate_metrics_aggr_fn:
            self.evaluate_metrics_aggr_fn = for_each_key(self.evaluate_metrics_aggr_fn)
        keys = RecordKeys(
            arrays_key=arrayrecord_key, config_key=configrecord_key, weight_key=weighted_by_key
        )
        hooks = ("configure_train", "aggregate_train")
        self._peer_runs = StrategyRuns(self, parsed, hooks, keys, APP_IN_OWN_LOOP, on_round)
        self._last_round = 0  # The last `server_round` that the calling loop gave.
        self._planned_round = 0  # The later round whose evaluation is being configured.
        self._is_last = False  # Whether `start` is in its last round.
        self._last_result: ArrayRecord | None = None
        self._shown: list[tuple[float, ArrayRecord | None]] = []
        wrap_methods(
            self, "configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate"
        )

    def _overrides(self, *names: str) -> bool:
        return any(getattr(type(self), name) is not getattr(FJDGD, name) for name in names)

    def summary(self) -> None:
        """Log the settings that differ from the defaults."""
        flat, given = self._peer_runs.settings.flat(), self._peer_runs.settings.model_fields_set
        for key in dict.fromkeys(["algorithm", *sorted(map(key_name, given))]):
            log.info("\t├──> %s: %s", key, flat[key])

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Sample the nodes that train. `arrays` is not sent: agents hold their own models."""
        count = self._train_count(len(self._peer_runs.current.session.present))
        nodes = self._peer_runs.current.draw(count, "train", self._run_round(server_round))
        return self._messages(nodes, MessageType.TRAIN, server_round, arrays, config)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Return the mean of the models that honest agents last shared, and their metrics.

        The mean is for saving and reporting. On links there is none.
        """
        contents = [reply.content for reply in replies if not reply.has_error()]
        if not guards.are_unchanged(self._shown, list(map(self._what_counts, contents))):
            raise guards.changed_replies(self, "aggregate_train")
        mean, key = self._peer_runs.mean, self.weighted_by_key
        return mean and ArrayRecord(dict(mean)), aggregated(
            contents, self.train_metrics_aggr_fn, key
        )

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Sample the nodes that evaluate their personalized models."""
        fleet = self._peer_runs.current
        count = _count(len(fleet.session.present), self.fraction_evaluate, self.min_evaluate_nodes)
        nodes = fleet.draw(count, "evaluate", self._planned_round or fleet.round)
        return self._messages(nodes, MessageType.EVALUATE, server_round, arrays, config)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Aggregate the honest agents' metrics."""
        contents = [reply.content for reply in replies if not reply.has_error()]
        return aggregated(contents, self.evaluate_metrics_aggr_fn, self.weighted_by_key)

    def start(
        self,
        grid: Grid,
        initial_arrays: InitialArrays,
        num_rounds: int = 3,
        timeout: float | None = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Evaluator | None = None,
    ) -> Result:
        """Run the rounds, with FedAvg's arguments, and write the run folder.

        Parameters
        ----------
        grid : flwr.serverapp.Grid
            The connection to the nodes.
        initial_arrays : ArrayRecord or dict of str to ArrayRecord
            The model that all agents start from, or one for each agent by name. Pass the last
            call's `Result.arrays` to continue that run.
        num_rounds : int, default 3
            How many rounds to run in this call. A resumed run does them on top of its earlier ones.
        timeout : float or None, default 3600
            The most seconds to wait for a round's replies, or None for no such limit.
        train_config, evaluate_config : ConfigRecord, optional
            The configs for the app's train and evaluate functions, as in FedAvg.
        evaluate_fn : callable, optional
            The server's evaluation, called as `evaluate_fn(round, arrays)` on the initial model
            and then on the mean model of `Result.arrays`. On links the mean exists only
            at the end, and only if nodes share their models.

        Returns
        -------
        flwr.serverapp.strategy.Result
            The metrics by round, as in FedAvg. Its `arrays` is the mean of the models that the
            honest agents last shared. The mean is for reporting, and is never sent to an agent.
            The personalized models are in the strategy's `models`.

        Raises
        ------
        InputError
            If the nodes do not fit the graph or lack `fjdgd_mod`, the app's model cannot be mixed,
            the run cannot be resumed, or a subclass or a wrapper changes the models or replies.
        RunError
            If too few nodes answer at the start, or too few are still training.
        """
        log.info("Starting %s strategy:", type(self).__name__)
        self.summary()
        runs, every = self._peer_runs, self._peer_runs.settings.eval_every or num_rounds
        goes_on = initial_arrays is self._last_result and runs.is_ours(initial_arrays)
        self._open(grid, initial_arrays, math.inf if timeout is None else timeout, goes_on)
        fleet, first = runs.current, runs.first_round
        fleet.may_end_any_round = False
        arrays = initial_arrays if isinstance(initial_arrays, ArrayRecord) else ArrayRecord()
        result = Result(arrays, runs.training.overall, runs.evaluation.overall)
        configs = train_config or ConfigRecord(), evaluate_config or ConfigRecord()
        done = 0  # The rounds of this call.

        def report(round: int) -> None:
            if evaluate_fn and (metrics := evaluate_fn(round, result.arrays)) is not None:
                result.evaluate_metrics_serverapp[round] = metrics

        def exchange(messages: Iterable[Message]) -> list[Message]:
            return [r.original for r in fleet.session.router.exchange(map(Request.of, messages))]

        def play(until: int) -> int:
            nonlocal done
            if not fleet.relays:
                fleet.membership.update()
            if self._nodes_wait:
                until = min(first + done - done % every + every, until)
            round = fleet.stretch_end(until) - first
            if not fleet.relays:
                due = [each for each in range(done + 1, round) if each % every == 0]
                due += [round] * (round % every == 0 or first + round == until)
                runs.agenda = self._agenda(
                    [first + r for r in due], result.arrays, configs[1], grid
                )
            replies = exchange(self.configure_train(first + round, result.arrays, configs[0], grid))
            round = (fleet.session.router.paused_at or first + round) - first
            self._is_last = round == num_rounds
            mean, shown = self.aggregate_train(first + round, replies)
            result.arrays = mean or result.arrays
            _keep(result.train_metrics_clientapp, round, shown)
            if round % every == 0 or round == until - first:
                messages = self.configure_evaluate(first + round, result.arrays, configs[1], grid)
                evaluated = self.aggregate_evaluate(first + round, exchange(messages))
                _keep(result.evaluate_metrics_clientapp, round, evaluated)
                shown = evaluated or shown
                if mean:
                    report(round)
            log.info("[ROUND %d/%d] %s", round, num_rounds, dict(shown or {}))
            done = round
            return first + done

        fleet.play = play
        with runs.closing():
            if len(arrays) or isinstance(initial_arrays, ArrayRecord):
                report(0)
            fleet.driver.train(first + num_rounds)
        if done and not runs.mean and (mean := fleet.collected_mean()):
            result.arrays = mean
            report(done)
        self._last_result = result.arrays = ArrayRecord(dict(result.arrays))
        runs.remember(result.arrays)
        return result

    def _agenda(
        self, rounds: list[int], arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Agenda:
        """Ask for the evaluate requests of `rounds` in advance."""
        agenda = Agenda()
        for round in rounds if self._can_evaluate else ():
            self._planned_round, own = round, ConfigRecord(dict(config))
            messages = type(self).configure_evaluate(self, round, arrays, own, grid)
            agenda.add(round, MessageType.EVALUATE, self._without_models(messages)[0])
        self._planned_round = 0
        return agenda

    def _replay(self) -> None:
        """Record and aggregate the rounds that the nodes have done before their last one."""
        runs, fleet = self._peer_runs, self._peer_runs.current
        nodes = {member.agent: member.node for member in fleet.session.members}
        runs.is_replaying = True
        for (round, kind), replies in runs.replies.items():
            if round == fleet.round:
                continue
            if kind == MessageType.TRAIN:
                runs.record("train", round, replies)
                kept, aggregate = runs.training, self.train_metrics_aggr_fn
                metrics = aggregated(list(replies.values()), aggregate, self.weighted_by_key)
            else:
                runs.record("test", round, replies)
                messages = [
                    Message(reply, reply_to=Request(nodes[agent], RecordDict(), kind).message())
                    for agent, reply in replies.items()
                ]
                kept, metrics = (
                    runs.evaluation,
                    type(self).aggregate_evaluate(self, round, messages),
                )
            _keep(kept.overall, round - runs.first_round, metrics)
        runs.is_replaying = False

    def initialize_parameters(self, client_manager: object) -> NoReturn:
        """Raise an `InputError`: Flower's older server, which calls this, needs `LegacyFJDGD`."""
        raise InputError(f"FJDGD cannot stand in ServerAppComponents. {USE_LEGACY}")

    def _open(self, grid: Grid, initial: InitialArrays, timeout: float, goes_on: bool) -> None:
        least = max(self.min_train_nodes, self.min_evaluate_nodes, self.min_available_nodes)
        connection = GridConnection(grid)
        self._peer_runs.open(
            grid, connection, StartArguments(initial, least, self._train_count, timeout), goes_on
        )
        self._can_evaluate, self._last_round = True, -1

    def _train_count(self, nodes: int) -> int:
        return _count(nodes, self.fraction_train, self.min_train_nodes)

    def _run_round(self, server_round: int) -> int:
        """Convert the caller's `server_round` to the run's own round number.

        The two can differ when the app's own loop, not `start`, calls the strategy.
        """
        fleet = self._peer_runs.current
        return fleet.round + 1 if fleet.may_end_any_round else server_round

    def _messages(
        self, nodes: list[int], kind: str, round: int, arrays: ArrayRecord, config: ConfigRecord
    ) -> list[Message]:
        config["server-round"] = round
        content = RecordDict({self.arrayrecord_key: arrays, self.configrecord_key: config})
        return [Message(content, node, kind) for node in nodes]

    def _without_models(
        self, messages: Iterable[Message]
    ) -> tuple[list[Request], list[ArrayRecord]]:
        requests, key = list(map(Request.of, messages)), self.arrayrecord_key
        models = [r.content.array_records[key] for r in requests if key in r.content.array_records]
        return [
            r._replace(content=RecordDict({k: v for k, v in r.content.items() if k != key}))
            for r in requests
        ], models

    def _what_counts(self, content: RecordDict) -> tuple[float, ArrayRecord | None]:
        """Return the parts of a reply that a subclass must not change: its weight and model."""
        arrays = content.array_records.get(self.arrayrecord_key)
        return weight_of(content, self.weighted_by_key), arrays and ArrayRecord(dict(arrays))

    def _as_replies(self, answers: list[Answer]) -> list[Message]:
        for answer in answers:
            answer.response.original.content = apps_records(answer.content)
        return [answer.response.original for answer in answers]

    def _around_configure_train(
        self,
        configure: Any,
        server_round: int,
        arrays: ArrayRecord,
        config: ConfigRecord,
        grid: Grid,
        *more: Any,
        **named: Any,
    ) -> list[Message]:
        runs = self._peer_runs
        is_new_loop = runs.is_closed or (
            runs.fleet and runs.fleet.may_end_any_round and server_round <= self._last_round
        )
        if not runs.fleet or is_new_loop:
            self._open(grid, arrays, 3600, goes_on=runs.is_ours(arrays))
        if not runs.agenda:  # That was made for the nodes as they are.
            runs.current.membership.update()
        self._last_round = server_round
        if self._proximal_mu is not None:
            config["proximal-mu"] = self._proximal_mu
        requests, models = self._without_models(
            configure(server_round, arrays, config, grid, *more, **named)
        )
        return [r.message() for r in runs.train(self._run_round(server_round), requests, models)]

    def _around_aggregate_train(
        self,
        aggregate: Any,
        server_round: int,
        replies: Iterable[Message],
        *more: Any,
        **named: Any,
    ) -> Any:
        runs, key = self._peer_runs, self.weighted_by_key
        responses = list(map(Response.of, replies))
        answers, fleet = runs.accept_training(responses), runs.current
        responses = [r for r in responses if r.error] + runs.failures
        contents = {answer.member.agent: answer.content for answer in answers}
        self._replay()
        runs.record("train", fleet.round, {a: apps_records(c) for a, c in contents.items()})
        shown = self._as_replies(answers)
        if type(self).aggregate_train is not FJDGD.aggregate_train:  # Overrides may read models.
            for answer, reply in zip(answers, shown, strict=True):
                if model := fleet.shared.mean({answer.member.agent: 1}):
                    reply.content[self.arrayrecord_key] = model
        self._shown = [self._what_counts(reply.content) for reply in shown]
        weights = {answer.member.agent: weight_of(answer.content, key) for answer in answers}
        outcome = aggregate(server_round, [*shown, *_failures(responses)], *more, **named)
        self._shown = []
        runs.accept(outcome[0] if isinstance(outcome, tuple) else None, weights)
        return outcome

    def _around_configure_evaluate(
        self,
        configure: Any,
        server_round: int,
        arrays: ArrayRecord,
        config: ConfigRecord,
        grid: Grid,
        *more: Any,
        **named: Any,
    ) -> list[Message]:
        if not self._peer_runs.fleet:
            self._open(grid, arrays, 3600, goes_on=False)
        messages = configure(server_round, arrays, config, grid, *more, **named)
        requests, _ = self._without_models(messages if self._can_evaluate else [])
        runs = self._peer_runs
        is_last = (
            self._is_last if not runs.current.may_end_any_round else runs.is_last(server_round)
        )
        return [request.message() for request in runs.evaluate(requests, is_last)]

    def _around_aggregate_evaluate(
        self,
        aggregate: Any,
        server_round: int,
        replies: Iterable[Message],
        *more: Any,
        **named: Any,
    ) -> Any:
        runs, fleet = self._peer_runs, self._peer_runs.current
        answers = fleet.accept_evaluation(responses := list(map(Response.of, replies)))
        for error in fleet.session.errors:
            if NO_FUNCTION in error:
                self._can_evaluate = False
            else:
                fleet.session.note(f"A node could not evaluate: {error}")
        runs.record("test", fleet.round, {a.member.agent: apps_records(a.content) for a in answers})
        failures = _failures(responses) if self._can_evaluate else []
        outcome = aggregate(server_round, self._as_replies(answers) + failures, *more, **named)
        runs.end_round()
        return outcome


def _failures(responses: Iterable[Response]) -> list[Message]:
    """Return a reply with an error for each node that failed, as FedAvg would have got it."""
    return [response.as_failure() for response in responses if response.error]


def _count(nodes: int, fraction: float, least: int) -> int:
    return max(int(nodes * fraction), least) if fraction else 0


def _keep(by_round: dict[int, MetricRecord], round: int, metrics: MetricRecord | None) -> None:
    if metrics is not None:
        by_round[round] = metrics
