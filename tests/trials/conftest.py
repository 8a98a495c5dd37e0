import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from flwr_fjdgd import Run, cli, load_arrays
from flwr_fjdgd.experiments import compare as comparing

APPS = Path(__file__).with_name("apps")


class Apps:
    """The commands, on copies of the two test apps."""

    def __init__(self, fjdgd, folder):
        self.fjdgd, self.folder, self.count = fjdgd, folder, 0

    def command(self, verb, app, *options, nodes=4, config=None, out=None, **settings):
        self.count += 1
        self.out = Path(out or f"out-{self.count}").absolute()
        pairs = " ".join(f"{key}={json.dumps(value)}" for key, value in (config or {}).items())
        options += (
            "--supernodes",
            nodes,
            "--out",
            self.out,
            *["--run-config", pairs] * bool(pairs),
        )
        return self.fjdgd(verb, self.folder / app, *options, **settings)

    def run(self, app, *options, **arguments):
        status, _, err = self.command("run", app, *options, **arguments)
        assert status == 0, err
        run = Run.load(self.out)
        agents = run.summary["model-agents"]
        run.arrays = [load_arrays(self.out, agent).to_numpy_ndarrays() for agent in agents]
        run.flat = np.array([np.concatenate(each, axis=None) for each in run.arrays])
        return run

    def compare(self, app, *options, **arguments):
        self.finished = self.command("compare", app, *options, **arguments)
        assert self.finished.status == 0, self.finished.err
        return json.loads((self.out / "comparison.json").read_text())


@pytest.fixture
def apps(fjdgd, tmp_path, request, monkeypatch):
    if not request.node.get_closest_marker("draws"):  # It takes longer than the runs.
        for module in (cli, comparing):
            monkeypatch.setattr(module, "write_report", lambda folder: None)
    monkeypatch.setenv("PYTHONPATH", str(APPS.parents[2]))
    folder = shutil.copytree(APPS, tmp_path / "apps", ignore=shutil.ignore_patterns("__pycache__"))
    return Apps(fjdgd, folder)
