"""The ServerApp. One setting switches between FedAvg and FJDGD."""

from pathlib import Path

from flwr.app import ArrayRecord, ConfigRecord, Context
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from safetensors.torch import save_file

from flwr_fjdgd import FJDGD
from torch_app.task import build_network

ATTACK_SETTINGS = ("defense", "attack", "attackers", "attack-from-round", "known-attackers")

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    if config["strategy"] == "fedavg":
        strategy = FedAvg(fraction_train=config["fraction-train"])
    else:
        strategy = FJDGD(
            preset="recommended",
            stubbornness=config["stubbornness"],
            fraction_train=config["fraction-train"],
            **{key: config[key] for key in ATTACK_SETTINGS},
        )

    result = strategy.start(
        grid=grid,
        initial_arrays=ArrayRecord(build_network().state_dict()),
        num_rounds=int(config["num-rounds"]),
        train_config=ConfigRecord({"learning-rate": config["learning-rate"]}),
    )

    print("Final:", dict(result.evaluate_metrics_clientapp[int(config["num-rounds"])]))
    if config["out-dir"]:
        folder = Path(str(config["out-dir"]))
        folder.mkdir(parents=True)
        personalized = strategy.models if isinstance(strategy, FJDGD) else {}
        for name, arrays in {"mean": result.arrays, **personalized}.items():
            save_file(arrays.to_torch_state_dict(), folder / f"{name}.safetensors")
