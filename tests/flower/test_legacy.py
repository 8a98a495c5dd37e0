"""Flower's older API, under its own server."""

import numpy as np
import pytest
from flwr.app import ArrayRecord, Context, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import FitIns, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import LegacyContext, ServerAppComponents, ServerConfig
from flwr.server import strategy as strategies
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.serverapp import ServerApp
from numpy.testing import assert_allclose

from flwr_fjdgd import FJDGD, InputError, LegacyFJDGD, fjdgd_mod
from tests.flower.apps import step_client
from tests.flower.local_grid import LocalGrid
from tests.problem import STEP, Problem

PROBLEM = Problem()


class OneStep(NumPyClient):
    def __init__(self, agent):
        self.agent = agent

    def get_parameters(self, config):
        return [np.zeros(3), np.array(0)]

    def fit(self, parameters, config):
        assert "fjdgd" not in config
        weights, count = parameters
        step = config.get("lr", STEP) * PROBLEM.gradient([weights] * 6)[self.agent]
        return [weights - step, count + 1], 10, {"agent": self.agent}

    def evaluate(self, parameters, config):
        return float(parameters[0][0]), 10, {"count": int(parameters[1])}


def client_fn(context):
    return OneStep(context.node_config["partition-id"]).to_client()


client = ClientApp(client_fn=client_fn, mods=[fjdgd_mod])


@pytest.fixture
def serve(tmp_path):
    def run(strategy, rounds=4, app=client, workflow=None):
        configs = [{"partition-id": n, "share-models": True} for n in range(6)]
        grid, config = LocalGrid(app, tmp_path / "nodes", configs), ServerConfig(num_rounds=rounds)
        context = Context(1, 0, {}, RecordDict(), {})
        if workflow:
            context = LegacyContext(context, config, strategy)
            workflow(grid, context)
            return context.history
        return ServerApp(server_fn=lambda _: ServerAppComponents(strategy=strategy, config=config))(
            grid, context
        )

    return run


def on_problem(problem, kind=LegacyFJDGD, **arguments):
    return kind(problem.settings["topology"], problem.settings["stubbornness"], **arguments)


def weights(strategy):
    return [model["0"].numpy() for model in strategy.models.values()]


@pytest.mark.parametrize("fraction", [1, 0.4])
def test_it_gives_the_in_process_models(serve, problem, fraction):
    strategy = on_problem(problem, fraction_fit=fraction, fraction_evaluate=0.5)
    serve(strategy)
    expected = problem.models(num_rounds=4, order="train-first", fraction_train=fraction)
    assert_allclose(weights(strategy), expected, atol=1e-12)


def test_fedavgs_arguments_mean_what_they_meant(serve):
    histories = []
    for kind in (strategies.FedAvg, lambda **arguments: LegacyFJDGD("complete", 0, **arguments)):
        strategy = kind(
            initial_parameters=ndarrays_to_parameters([np.ones(3), np.array(5)]),
            on_fit_config_fn=lambda round: {"lr": 0.1 * round},
            evaluate_fn=lambda round, arrays, config: (float(arrays[0][1]), {}),
            fit_metrics_aggregation_fn=lambda all: {"keys": sum(len(m) for _, m in all)},
            evaluate_metrics_aggregation_fn=lambda all: {"count": max(m["count"] for _, m in all)},
        )
        histories.append(serve(strategy, workflow=DefaultWorkflow()))
    theirs, ours = histories
    assert_allclose(ours.losses_centralized, theirs.losses_centralized)
    assert_allclose(ours.losses_distributed, theirs.losses_distributed)
    assert ours.metrics_distributed_fit == theirs.metrics_distributed_fit
    assert ours.metrics_distributed["count"][-1] == (4, 9)


class Rewritten(LegacyFJDGD):
    def configure_fit(self, server_round, parameters, client_manager):
        return [(proxy, FitIns(parameters, {"lr": 0.05})) for proxy in client_manager.sample(6)]

    def aggregate_fit(self, server_round, results, failures):
        self.sent = [parameters_to_ndarrays(result.parameters)[0] for _, result in results]
        parameters, metrics = super().aggregate_fit(server_round, results, failures)
        self.saved = parameters_to_ndarrays(parameters)[0]
        return parameters, metrics


def test_a_subclass_writes_its_own_instructions_and_saves_the_arrays(serve, problem):
    strategy = on_problem(problem, Rewritten)
    serve(strategy)
    expected = problem.models(num_rounds=4, order="train-first", step_size=0.05)
    assert_allclose(weights(strategy), expected, atol=1e-12)
    assert_allclose(strategy.saved, np.mean(strategy.sent, axis=0))


def test_it_stops_and_resumes_on_restarted_nodes(serve, problem, tmp_path):
    def enough(round, arrays, config):
        if round == 3:
            first.stop()

    first = on_problem(problem, out_dir=tmp_path / "run", evaluate_fn=enough, fraction_evaluate=0)
    serve(first, rounds=9)
    second = on_problem(problem, out_dir=tmp_path / "run", resume=True)
    serve(second, rounds=1)
    assert_allclose(weights(second), problem.models(num_rounds=4, order="train-first"), atol=1e-12)


class ControlVariates(LegacyFJDGD):
    def configure_fit(self, server_round, parameters, client_manager):
        both = (
            ndarrays_to_parameters(2 * parameters_to_ndarrays(parameters))
            if server_round > 1
            else parameters
        )
        return super().configure_fit(server_round, both, client_manager)


def test_what_needs_a_central_model_is_refused(serve):
    with pytest.raises(InputError, match=r"ControlVariates\.configure_fit has a model of its own"):
        serve(ControlVariates())
    with pytest.raises(InputError, match="LocalDpMod"):
        serve(strategies.DifferentialPrivacyServerSideFixedClipping(LegacyFJDGD(), 0.1, 1, 6))
    with pytest.raises(InputError, match="Secure aggregation"):
        serve(LegacyFJDGD(), workflow=DefaultWorkflow(fit_workflow=SecAggPlusWorkflow(3, 2)))


def test_a_mix_of_the_two_apis_names_the_class_to_use(serve, tmp_path):
    start = [np.zeros(3)]
    with pytest.raises(InputError, match="Use LegacyFJDGD"):
        FJDGD(fraction_fit=1)
    with pytest.raises(InputError, match="Use LegacyFJDGD"):
        serve(FJDGD())
    with pytest.raises(InputError, match="put LegacyFJDGD"):
        FJDGD().start(
            LocalGrid(client, tmp_path, [{"partition-id": n} for n in (0, 1)]), ArrayRecord(start)
        )
    with pytest.raises(InputError, match=r"call FJDGD\(...\).start"):
        serve(LegacyFJDGD(initial_parameters=ndarrays_to_parameters(start)), app=step_client)
