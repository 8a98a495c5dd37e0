"""The ServerApp: plain FedAvg over the adapters."""

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from lora_app.task import Classifier

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    strategy = FedAvg(fraction_train=float(context.run_config["fraction-train"]))
    strategy.start(grid, Classifier(context).arrays(), int(context.run_config["num-rounds"]))
