"""The server learns the noised shared models and each node's ε."""

from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from flwr_fjdgd import FJDGD
from opacus_app.client_app import new_model

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    # An evaluation, or a collected model, would tell of the clean local model.
    strategy = FJDGD("complete", 0.25, fraction_evaluate=0, collect_models=False)
    rounds = int(context.run_config["num-rounds"])
    strategy.start(grid, ArrayRecord(new_model().state_dict()), rounds)
    epsilon = max(metrics["epsilon"] for metrics in strategy.train_metrics[rounds].values())
    print(f"Spent at most: epsilon = {epsilon:.3f} at delta = {context.run_config['delta']}")
