"""The two engines and plain `flwr run`, against each other."""

import json
import re

import pytest
from numpy.testing import assert_allclose

from flwr_fjdgd import Run, load_arrays
from simulations.flower_apps import ROOT, Simulation
from tests.conftest import require
from tests.trials.test_run import own_and_everyones, reported

pytestmark = pytest.mark.flower


@pytest.fixture(scope="module")
def superlink(preloaded, tmp_path_factory):
    with Simulation(tmp_path_factory.mktemp("cwd")) as superlink:
        yield superlink


def test_the_app_row_is_the_app_under_plain_flwr_run(apps, superlink, tmp_path):
    # FedAdam takes its fraction of the nodes that have registered so far, which may be none.
    config = {"strategy": "FedAdam", "least": 4}
    superlink.output(apps.folder / "digits", config | {"result": str(tmp_path / "r")}, nodes=4)
    theirs = json.loads((tmp_path / "r").read_text())
    run = apps.run("digits", config=config, algorithm="app")
    for ours, expected in zip(run.arrays[0], theirs["arrays"].values(), strict=True):
        assert_allclose(ours, expected, atol=1e-12)
    assert reported(run)[1] == pytest.approx(theirs["metrics"]["accuracy"])


@pytest.mark.parametrize("app", ["digits", "older"])
def test_the_two_lines_end_by_naming_a_run_folder(apps, superlink, app):
    config = {"strategy": "FJDGD", "quirk": "head" * (app == "digits")}
    expected, path = apps.run(app, config=config), apps.folder / app / f"{app}_app.py"
    text = re.sub(r"ClientApp\(", "ClientApp(mods=[fjdgd_mod], ", path.read_text())
    path.write_text(f"from flwr_fjdgd import fjdgd_mod\n{text}")
    said = superlink.output(apps.folder / app, config, nodes=4)
    folder = re.search(r"load_arrays\('(.*)', '0'\)", said)
    assert folder, said
    run = Run.load(folder[1])
    run.arrays = [load_arrays(folder[1], agent).to_numpy_ndarrays() for agent in range(4)]
    assert_allclose(reported(run, "loss"), own_and_everyones(run, "loss"))
    assert_allclose(reported(run, "loss"), reported(expected, "loss"))
    assert len(run.summary["trade-off"]) == 6
    assert list(superlink.folder.glob("runs/*/report.html"))


@pytest.mark.usefixtures("preloaded")
def test_flowers_engine_gives_the_same_results(apps):
    """Draws of the strategy, of the start and in training, all from the seed."""
    given = {"config": {"fraction": 0.5, "quirk": "draws"}, "defense": "auto", "seed": 3}
    ours, theirs = apps.run("digits", **given), apps.run("digits", "--engine=flower", **given)
    assert_allclose(theirs.flat, ours.flat, atol=1e-12)
    assert theirs.metrics == [pytest.approx(row, nan_ok=True) for row in ours.metrics]
    assert (apps.out / "files/final.json").exists()


def test_a_named_superlink_gives_the_same_results(apps, superlink, monkeypatch):
    given = {"config": {"fraction": 0.5}, "algorithm": "fedavg-finetune"}
    ours = apps.run("older", **given)
    for key in ("FLWR_HOME", "FLWR_TELEMETRY_ENABLED", "FLWR_DISABLE_UPDATE_CHECK"):
        monkeypatch.setenv(key, superlink.environment[key])
    theirs = apps.run("older", "--superlink=own", **given)
    assert_allclose(theirs.flat, ours.flat, atol=1e-12)
    assert_allclose(reported(theirs), reported(ours))


def test_the_pytorch_example_compares(apps):
    rows = apps.compare(ROOT / "examples/pytorch", nodes=3, config={"num-rounds": 2})["results"]
    app, alone, _, ours = rows
    assert ours["local-test-accuracy"] > app["local-test-accuracy"]
    assert app["global-test-accuracy"] > alone["global-test-accuracy"]


def test_the_lora_example_runs(apps):
    try:
        import peft  # noqa: F401
        from huggingface_hub import hf_hub_download

        found = hf_hub_download("sentence-transformers/all-MiniLM-L6-v2", "config.json")
    except Exception:
        found = None
    require(found, "needs peft and a pretrained model from Hugging Face")
    config = {"num-rounds": 3, "rows-per-node": 80}
    run = apps.run(ROOT / "examples/lora", nodes=3, config=config, stubbornness=1, trade_off="")
    assert run.summary["local-test-accuracy"]["mean"] > 0.7
    assert all("lora_" in key or "classifier" in key for key in run.summary["array-keys"])
