"""What the experiments share: their options, their store of finished runs, and their output."""

import argparse
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from flwr_fjdgd import InputError, Run
from flwr_fjdgd.experiments.comparison import run_tasks
from flwr_fjdgd.report.charts import Chart, chart_style
from flwr_fjdgd.report.comparison import mean_and_spread
from flwr_fjdgd.settings.files import read_settings
from flwr_fjdgd.settings.model import Settings

CONFIGS = Path(__file__).with_name("configs")
LOCAL, GLOBAL, WORST = (f"{scope}-test-accuracy" for scope in ("local", "global", "worst-local"))
HOM, HET_2, HET_5 = {"drop_classes": 0}, {"drop_classes": 2}, {"drop_classes": 5}
# The start and step from which training converges in 300 rounds.
ZERO_START = {"init": "zeros", "step_size": 0.01}
NOISE = {"attack": "noise", "num_attackers": 10, "attack_eta": 5, "attack_kappa": 5}
STRONG_NOISE = NOISE | {"attack_eta": 10, "attack_kappa": 3}
QUICK_MNIST = {"num_agents": 30, "samples_per_agent": 30, "topology_radius": 0.5}

Row = dict[str, Any]
Size = TypeVar("Size")


class Outcome(list[Row]):
    """One case's results, a row for each seed."""

    def mean(self, measure: str) -> float:
        return (mean_and_spread(row[measure] for row in self) or (float("nan"),))[0]

    def show(self, *measures: str) -> str:
        return " / ".join(decimal(self.mean(measure)) for measure in measures)


class Study:
    def __init__(self, name: str, description: str | None, parts: Iterable[str]) -> None:
        parser = argparse.ArgumentParser(f"python -m simulations.{name}", description=description)
        parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}. Default: all")
        parser.add_argument(
            "--quick", action="store_true", help="tiny sizes, to check that it runs"
        )
        parser.add_argument("--data-dir", type=Path, default=Path("data"), help="where the data is")
        parser.add_argument("--out", type=Path, default=Path("runs", "simulations"))
        options = parser.parse_args()
        if unknown := set(options.parts) - set(parts):
            parser.error(f"no part is called {', '.join(unknown)}")
        self.parts: list[str] = options.parts or list(parts)
        self.quick: bool = options.quick
        self.data_dir: Path = options.data_dir.absolute()
        self.out: Path = options.out.absolute() / "quick" if self.quick else options.out.absolute()
        self.page = self.out / f"{name}.md"

    def sized(self, full: Size, quick: Size) -> Size:
        return quick if self.quick else full

    def settings(self, config: str, case: Mapping[str, Any]) -> Settings:
        values = read_settings(CONFIGS / f"{config}.toml")
        values |= {"data_dir": self.data_dir, "eval_every": 0, "checkpoint_every": 0, **case}
        if self.quick:
            values |= {"num_rounds": 4, "finetune_rounds": 2, "eval_every": 2}
            values |= QUICK_MNIST if config == "mnist" else {}
        return Settings.parse(values)

    def measure(
        self, config: str, cases: Sequence[Mapping[str, Any]], seeds: int, first_seed: int = 0
    ) -> list[Outcome]:
        """Run each case over seeds. Finished runs are reused, across experiments too."""
        seeds = self.sized(seeds, 1)
        wanted = [
            self.settings(config, {**case, "seed": s})
            for case in cases
            for s in range(first_seed, first_seed + seeds)
        ]
        rows = list(run_tasks(wanted, self.out / "runs"))
        return [Outcome(rows[at : at + seeds]) for at in range(0, len(rows), seeds)]

    def load(self, row: Row) -> Run:
        return Run.load(self.out / row["run"])

    def table(self, title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        text = f"### {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
        print(text, flush=True)
        with self.page.open("a", encoding="utf-8") as page:
            print(text, file=page)

    def save(self, chart: Chart) -> None:
        chart.save(self.out / "figures")


def decimal(value: float) -> str:
    return f"{value:.3f}".removeprefix("0")


def main(name: str, description: str | None, parts: Mapping[str, Callable[[Study], None]]) -> None:
    study = Study(name, description, parts)
    study.out.mkdir(parents=True, exist_ok=True)
    study.page.write_text("")
    warnings.filterwarnings("ignore", "step-size=")  # The steps that match the paper are above it.
    try:
        with chart_style():
            for part in study.parts:
                parts[part](study)
    except InputError as error:
        raise SystemExit(f"Error: {error}") from None
    print(f"The tables are in {study.page}")
