"""Half of the nodes train in a round, and all evaluate."""

from flwr.app import Context
from flwr.common import Metrics
from flwr.server import ServerAppComponents, ServerConfig
from flwr.serverapp import ServerApp

from flwr_fjdgd import LegacyFJDGD


def mean_accuracy(results: list[tuple[int, Metrics]]) -> Metrics:
    right = sum(count * float(metrics["accuracy"]) for count, metrics in results)
    return {"accuracy": right / sum(count for count, _ in results)}


def server_fn(context: Context) -> ServerAppComponents:
    strategy = LegacyFJDGD(
        preset="recommended",
        fraction_fit=0.5,
        on_fit_config_fn=lambda round: {"learning-rate": 1 / round**0.5},
        evaluate_metrics_aggregation_fn=mean_accuracy,
    )
    config = ServerConfig(num_rounds=int(context.run_config["num-rounds"]))
    return ServerAppComponents(strategy=strategy, config=config)


app = ServerApp(server_fn=server_fn)
