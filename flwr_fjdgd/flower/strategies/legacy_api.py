"""The LegacyFJDGD strategy, for Flower's older API."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, Unpack

from flwr.app import ArrayRecord, ConfigRecord, MessageType, MetricRecord, RecordDict
from flwr.common import (
    EvaluateIns,
    FitIns,
    FitRes,
    MetricsAggregationFn,
    NDArrays,
    Parameters,
    Scalar,
)
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg

from flwr_fjdgd.apps.records import RecordKeys
from flwr_fjdgd.apps.rounds import Call
from flwr_fjdgd.clients.parts.usage import APP_IN_OTHERS_LOOP
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.flower.connection import Request, Response, last_line
from flwr_fjdgd.flower.server.agenda import Agenda
from flwr_fjdgd.flower.server.app_fleet import StartArguments
from flwr_fjdgd.flower.server.members import Answer
from flwr_fjdgd.flower.strategies import guards
from flwr_fjdgd.flower.strategies.arguments import named_settings, strategy_settings
from flwr_fjdgd.flower.strategies.proxies import (
    ProxyConnection,
    Replay,
    instruction_for,
    response_from,
    result_in,
    to_arrays,
    to_parameters,
)
from flwr_fjdgd.flower.strategies.runs import PeerStrategy, StrategyRuns
from flwr_fjdgd.flower.strategies.workarounds import calling_loop, wrap_methods
from flwr_fjdgd.settings.keywords import StrategyKeywords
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

NO_MEAN_NOTE = (
    "On links the server sees no model, so evaluate_fn is called after the last round only, and "
    "only if nodes have share-models=true."
)

Metrics = dict[str, Scalar]
Evaluator = Callable[[int, NDArrays, Metrics], tuple[float, Metrics] | None]


class LegacyFJDGD(PeerStrategy, FedAvg):
    """`FJDGD` in place of `flwr.server.strategy.FedAvg`, for `ServerAppComponents`.

    The ClientApp needs `fjdgd_mod`: `ClientApp(client_fn=client_fn, mods=[fjdgd_mod])`.

    Parameters
    ----------
    topology, stubbornness, preset, algorithm, defense, attack, num_attackers, seed, out_dir
        As in `FJDGD`.
    fraction_fit, fraction_evaluate : float, default 1.0
        The shares of the nodes that train and that evaluate in a round, as in FedAvg.
    min_fit_clients, min_evaluate_clients, min_available_clients : int, default 2
        The fewest nodes to train, to evaluate and to wait for, as in FedAvg.
    evaluate_fn : callable, optional
        The server's evaluation, as in FedAvg. It sees the mean of the models that honest agents
        last shared. On links that exists only in the last round, and if nodes share their models.
    on_fit_config_fn, on_evaluate_config_fn : callable, optional
        They give a round's config, as in FedAvg.
    accept_failures, initial_parameters, inplace
        As in FedAvg.
    fit_metrics_aggregation_fn, evaluate_metrics_aggregation_fn : callable, optional
        They combine the honest agents' metrics, as in FedAvg.
    proximal_mu : float, optional
        As in FedProx: it is sent to `fit` as `proximal_mu`.
    on_round : callable, optional
        Called as `on_round(round, scores)` after each evaluation, with a DataFrame by agent. If it
        returns True, the run ends there. On links the nodes wait for it.
    **settings
        Any other setting that `FJDGD` takes. Here `private_keys` are positions in
        the list of arrays.

    Attributes
    ----------
    run, models, train_metrics, evaluate_metrics, neighbors
        As in `FJDGD`. Read them from a callback, such as `evaluate_fn` in the last round.

    Raises
    ------
    InputError
        If a setting is unknown or invalid, or belongs to the built-in task or another strategy.

    Examples
    --------
    >>> from flwr.server import ServerAppComponents, ServerConfig
    >>> from flwr_fjdgd import LegacyFJDGD
    >>> strategy = LegacyFJDGD(preset="recommended", fraction_fit=0.5)
    >>> ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=10)).strategy
    LegacyFJDGD(accept_failures=True)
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
        fraction_fit: float = 1.0,
        fraction_evaluate: float = 1.0,
        min_fit_clients: int = 2,
        min_evaluate_clients: int = 2,
        min_available_clients: int = 2,
        evaluate_fn: Evaluator | None = None,
        on_fit_config_fn: Callable[[int], Metrics] | None = None,
        on_evaluate_config_fn: Callable[[int], Metrics] | None = None,
        accept_failures: bool = True,
        initial_parameters: Parameters | None = None,
        fit_metrics_aggregation_fn: MetricsAggregationFn | None = None,
        evaluate_metrics_aggregation_fn: MetricsAggregationFn | None = None,
        inplace: bool = True,
        proximal_mu: float | None = None,
        on_round: "OnRound | None" = None,
        **settings: Unpack[StrategyKeywords],
    ) -> None:
        if newer := settings.keys() & {"fraction_train", "min_train_nodes", "min_available_nodes"}:
            raise InputError(
                f"{min(newer)} is an argument of FJDGD, for the Message API. Use that class."
            )
        self._proximal_mu = proximal_mu
        given = named_settings(locals())
        parsed = strategy_settings({**given, **settings}, APP_IN_OTHERS_LOOP)
        FedAvg.__init__(
            self,
            fraction_fit=fraction_fit,
            fraction_evaluate=fraction_evaluate,
            min_fit_clients=min_fit_clients,
            min_evaluate_clients=min_evaluate_clients,
            min_available_clients=min_available_clients,
            evaluate_fn=evaluate_fn,
            on_fit_config_fn=on_fit_config_fn,
            on_evaluate_config_fn=on_evaluate_config_fn,
            accept_failures=accept_failures,
            initial_parameters=initial_parameters,
            fit_metrics_aggregation_fn=fit_metrics_aggregation_fn,
            evaluate_metrics_aggregation_fn=evaluate_metrics_aggregation_fn,
            inplace=inplace,
        )
        self._peer_runs = StrategyRuns(
            self,
            parsed,
            ("configure_fit", "aggregate_fit"),
            RecordKeys(),
            APP_IN_OTHERS_LOOP,
            on_round,
        )
        self._shown: list[tuple[float, ArrayRecord | None]] = []
        self._round = 0  # The run's round that Flower's loop is in, or that is being planned.
        self._is_replayed = False  # Whether the nodes had done that round before the loop came.
        wrap_methods(
            self, "configure_fit", "aggregate_fit", "configure_evaluate", "aggregate_evaluate"
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(accept_failures={self.accept_failures})"

    def start(self, *_: object, **__: object) -> NoReturn:
        """Raise an `InputError`: only strategies of the Message API have `start`."""
        raise InputError("LegacyFJDGD goes into ServerAppComponents. To call start, use FJDGD.")

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Sample the nodes that train. `parameters` is not sent: agents hold their own models."""
        run = self._peer_runs.current
        round, count = self._round, self._fit_count(len(run.session.present))
        instruction = FitIns(
            parameters, self.on_fit_config_fn(round) if self.on_fit_config_fn else {}
        )
        return [
            (self._proxy_connection.proxies[n], instruction)
            for n in run.draw(count, "train", round)
        ]

    def aggregate_fit(
        self, server_round: int, results: list[tuple[ClientProxy, FitRes]], failures: list[Any]
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        """Return the mean of the models that honest agents last shared, and their metrics."""
        if not guards.are_unchanged(self._shown, [_what_counts(result) for _, result in results]):
            raise guards.changed_replies(self, "aggregate_fit")
        if not results or (failures and not self.accept_failures):
            return None, {}
        counted = [(r.num_examples, r.metrics) for _, r in results if r.num_examples]
        aggregate, mean = self.fit_metrics_aggregation_fn, self._peer_runs.mean
        return (mean and to_parameters(mean)) or None, aggregate(
            counted
        ) if aggregate and counted else {}

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        """Sample the nodes that evaluate their personalized models."""
        if not self.fraction_evaluate:
            return []
        run, configure = self._peer_runs.current, self.on_evaluate_config_fn
        round, (count, _) = self._round, self.num_evaluation_clients(len(run.session.present))
        instruction = EvaluateIns(parameters, configure(round) if configure else {})
        return [
            (self._proxy_connection.proxies[n], instruction)
            for n in run.draw(count, "evaluate", round)
        ]

    def evaluate(self, server_round: int, parameters: Parameters) -> Any:
        """Call `evaluate_fn`. If it raises, the nodes save their models first."""
        runs = self._peer_runs
        with runs.closing(on_success=False):
            if self.evaluate_fn and runs.fleet and not runs.fleet.relays:
                is_last = runs.is_last(server_round) and runs.results()
                if not (mean := is_last and runs.fleet.collected_mean()):
                    runs.fleet.session.note(NO_MEAN_NOTE)
                    return None
                parameters = to_parameters(mean)
            return super().evaluate(server_round, parameters)

    def _fit_count(self, nodes: int) -> int:
        return self.num_fit_clients(nodes)[0]

    def _ensure_open(self, parameters: Parameters, manager: ClientManager) -> None:
        if not self._peer_runs.fleet:
            least = max(self.min_fit_clients, self.min_available_clients)
            self._proxy_connection = ProxyConnection(manager)
            start = StartArguments(to_arrays(parameters), least, self._fit_count)
            self._peer_runs.open(manager, self._proxy_connection, start)
            self._round = self._peer_runs.current.round

    def _instructions(
        self, kind: Any, requests: Sequence[Request]
    ) -> list[tuple[ClientProxy, Any]]:
        proxies = self._proxy_connection.proxies
        return [(proxies[r.node], kind(*instruction_for(r))) for r in requests]

    def _around_configure_fit(
        self,
        configure: Any,
        server_round: int,
        parameters: Parameters,
        client_manager: ClientManager,
    ) -> list[tuple[ClientProxy, FitIns]]:
        self._ensure_open(parameters, client_manager)
        runs, run, loop = self._peer_runs, self._peer_runs.current, calling_loop()
        if self._is_replayed and self._round < run.round:
            self._round += 1
            return self._replayed(MessageType.TRAIN, FitIns)
        run.membership.update()
        self._round, self._is_replayed = run.round + 1, False
        requests, models = self._fit_requests(configure(server_round, parameters, client_manager))
        if run.relays or not (loop.calls_proxies and requests) or run.is_done:
            return self._instructions(FitIns, runs.train(self._round, requests, models))
        # Flower's server calls only some nodes at a time, but on links they wait for each other.
        is_steered = runs.on_round or type(self).configure_fit is not LegacyFJDGD.configure_fit
        left = 0 if is_steered else (loop.rounds or server_round) - server_round
        until = run.stretch_end(self._round + left)
        runs.agenda = self._agenda(until, server_round, parameters, client_manager)
        with runs.closing(on_success=False):
            runs.accept_training(run.session.router.exchange(runs.train(until, requests, models)))
        self._record_replies()
        self._is_replayed = True
        return self._replayed(MessageType.TRAIN, FitIns)

    def _fit_requests(self, asked: Sequence[Any]) -> tuple[list[Request], list[ArrayRecord]]:
        models = {id(each.parameters): each.parameters for _, each in asked}.values()
        extra = {} if self._proximal_mu is None else {"proximal_mu": self._proximal_mu}
        return _requests(asked, extra), list(map(to_arrays, models))

    def _agenda(self, until: int, server_round: int, *arguments: Any) -> Agenda:
        """Ask in advance for the requests of the rounds up to `until`."""
        agenda, first, kind = Agenda(), self._round, type(self)
        for self._round in range(first, until + 1):
            shown = server_round + self._round - first
            if self._round > first:
                fits, _ = self._fit_requests(kind.configure_fit(self, shown, *arguments))
                agenda.add(self._round, MessageType.TRAIN, fits)
            asked = _requests(kind.configure_evaluate(self, shown, *arguments) or [], {})
            agenda.add(self._round, MessageType.EVALUATE, asked)
        self._round = first
        return agenda

    def _record_replies(self) -> None:
        runs = self._peer_runs
        for (round, kind), replies in runs.replies.items():
            results = {agent: result_in(reply) for agent, reply in replies.items()}
            scores = {a: _metrics(r) for a, r in results.items() if not r.status.code.value}
            runs.record("train" if kind == MessageType.TRAIN else "test", round, scores)

    def _replayed(self, kind: str, instruction: Any) -> list[tuple[ClientProxy, Any]]:
        """Return proxies that give Flower's server the nodes' replies of the loop's round."""
        runs, run = self._peer_runs, self._peer_runs.current
        runs.is_replaying = self._round < run.round
        nodes = {member.agent: member.node for member in run.session.members}
        return [
            (Replay(nodes[agent], result_in(reply)), instruction(to_parameters(None), {}))
            for agent, reply in runs.replies.get(Call(self._round, kind), {}).items()
        ]

    def _around_aggregate_fit(
        self, aggregate: Any, server_round: int, results: list[Any], failures: list[Any]
    ) -> Any:
        runs, run = self._peer_runs, self._peer_runs.current
        if self._is_replayed:
            self._shown = [_what_counts(result) for _, result in results]
            return aggregate(server_round, sorted(results, key=lambda r: r[0].cid), failures)
        answers = runs.accept_training(_responses(results, failures))
        if not run.relays:  # Nodes that were not drawn have answered too.
            trained = runs.replies.get(Call(run.round, MessageType.TRAIN), {})
            answers = [answer for answer in answers if answer.member.agent in trained]
        shown = [answer.response.original for answer in answers]
        runs.record("train", run.round, _metrics_by_agent(answers))
        if type(self).aggregate_fit is not LegacyFJDGD.aggregate_fit:  # Overrides may read models.
            for answer, (_, result) in zip(answers, shown, strict=True):
                result.parameters = to_parameters(run.shared.mean({answer.member.agent: 1}))
        self._shown = [_what_counts(result) for _, result in shown]
        weights = {a.member.agent: a.response.original[1].num_examples for a in answers}
        failures = [*failures, *(RuntimeError(each.error) for each in runs.failures)]
        outcome = aggregate(server_round, shown, failures)
        self._shown = []
        runs.accept(to_arrays(outcome[0]) if outcome and outcome[0] else None, weights)
        return outcome

    def _around_configure_evaluate(
        self,
        configure: Any,
        server_round: int,
        parameters: Parameters,
        client_manager: ClientManager,
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        if self._is_replayed and self._round < self._peer_runs.current.round:
            return self._replayed(MessageType.EVALUATE, EvaluateIns)
        self._round = self._peer_runs.current.round
        asked = _requests(configure(server_round, parameters, client_manager) or [], {})
        is_last = self._peer_runs.is_last(server_round)
        return self._instructions(EvaluateIns, self._peer_runs.evaluate(asked, is_last))

    def _around_aggregate_evaluate(
        self, aggregate: Any, server_round: int, results: list[Any], failures: list[Any]
    ) -> Any:
        runs, run = self._peer_runs, self._peer_runs.current
        if self._is_replayed and self._round < run.round:
            return aggregate(server_round, sorted(results, key=lambda r: r[0].cid), failures)
        answers = run.accept_evaluation(_responses(results, failures))
        for error in run.session.errors:
            run.session.note(f"A node could not evaluate: {error}")
        answers = [
            answer for answer in answers if not answer.response.original[1].status.code.value
        ]
        runs.record("test", run.round, _metrics_by_agent(answers))
        outcome = aggregate(server_round, [a.response.original for a in answers], failures)
        runs.end_round()
        return outcome


def _requests(
    asked: Sequence[tuple[ClientProxy, FitIns | EvaluateIns]], extra: Mapping[str, Scalar]
) -> list[Request]:
    return [
        Request(int(proxy.cid), RecordDict({"config": ConfigRecord({**each.config, **extra})}))
        for proxy, each in asked
    ]


def _responses(results: list[Any], failures: list[Any]) -> list[Response]:
    """Convert Flower's results and failures to responses.

    A failure is a result with a bad status, or an exception. An exception does not name its node,
    so its response gets a negative id.
    """
    answered = [*results, *(each for each in failures if isinstance(each, tuple))]
    errors = (last_line(str(each)) for each in failures if not isinstance(each, tuple))
    return [response_from(*each) for each in answered] + [
        Response(-number, RecordDict(), error) for number, error in enumerate(errors, start=1)
    ]


def _what_counts(result: FitRes) -> tuple[float, ArrayRecord | None]:
    """Return the parts of a result that a subclass must not change: its weight and its model."""
    return result.num_examples, to_arrays(result.parameters)


def _metrics_by_agent(answers: Sequence[Answer]) -> dict[int, RecordDict]:
    return {each.member.agent: _metrics(each.response.original[1]) for each in answers}


def _metrics(result: Any) -> RecordDict:
    values = {**result.metrics, "num-examples": result.num_examples}
    values |= {"loss": result.loss} if hasattr(result, "loss") else {}
    numbers = {key: value for key, value in values.items() if type(value) in (int, float)}
    return RecordDict({"metrics": MetricRecord(numbers)})
