import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from safetensors.torch import load_file

from flwr_fjdgd import InputError, simulate
from flwr_fjdgd.results.folder import RunFolder, folder_for
from tests.tables.sites import sites


def test_a_run_writes_the_folder_and_prints_the_table(fjdgd):
    status, out, err = fjdgd("run", "--out", "here", num_rounds=25, eval_every=10)
    assert (status, err) == (0, "")
    summary, metrics = (
        json.loads(Path("here/summary.json").read_text()),
        pd.read_csv("here/metrics.csv"),
    )
    assert metrics.groupby("round").size().to_dict() == {10: 10, 20: 10, 25: 10}
    last = metrics[metrics["round"] == 25]["global-test-accuracy"]
    assert summary["global-test-accuracy"]["mean"] == pytest.approx(last.mean())
    assert f"{last.mean():.3f}" in out
    assert str(Path("here").absolute()) in out
    assert load_file("here/models.safetensors")["weight"].shape == (10, 1, 15)
    assert Path("here/report.html").exists()

    before = Path("here/summary.json").read_bytes()
    status, _, err = fjdgd("run", "--out", "here")
    assert (status, Path("here/summary.json").read_bytes()) == (2, before)
    assert "earlier run" in err


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"stubborness": 1}, "Did you mean 'stubbornness'?"),
        ({"algorithm": "fj-gdg-2"}, "Did you mean 'fj-dgd-2'?"),
        ({"topology": "rnig"}, "Did you mean 'ring'?"),
        ({"stubbornness": 1.5}, "less than or equal to 1"),
        ({"stubbornness": "0.1,0.2"}, "2 values for 10 agents"),
        ({"topology": "pair.txt"}, "has 2 of the 10 agents"),
        ({"topology": "missing.txt"}, "There is no file"),
        ({"dataset": "empty-agent.csv"}, "Agent 'b' has no data"),
        ({"attack": "noise", "num_attackers": 10}, "Leave at least one honest"),
        ({"attack": "nowhere:Attack"}, "Cannot load attack=nowhere:Attack"),
        ({"attack": "noise", "attackers": "11"}, "not an agent"),
        ({"device": "abacus"}, "not usable"),
        ({"model": "cnn"}, "needs images"),
    ],
)
def test_bad_input_is_one_line_and_status_2(fjdgd, settings, message):
    Path("pair.txt").write_text("0 1\n")
    Path("empty-agent.csv").write_text("agent,x,label\na,1,0\na,2,1\nb,,\n")
    status, _, err = fjdgd("run", **settings)
    assert (status, err.count("\n")) == (2, 1)
    assert message in err
    assert not Path("runs").exists()


def test_a_disconnected_graph_warns_and_a_single_agent_works(fjdgd):
    Path("split.txt").write_text("0 1\n2 3\n")
    status, _, err = fjdgd("run", topology="split.txt", num_agents=4, num_rounds=3)
    assert status == 0
    assert "disconnected" in err
    assert fjdgd("run", num_agents=1, num_rounds=3)[::2] == (0, "")


def test_a_step_above_the_bound_warns_and_divergence_fails(fjdgd):
    status, _, err = fjdgd("run", step_size=200)
    assert status == 1
    assert "Warning: step-size=200 is above" in err
    assert "Error: The run diverged in round" in err


def test_check_prints_the_theory(fjdgd, problem):
    _, out, _ = fjdgd("check", "--tau", 2, **problem.settings)
    lines = dict(line.strip().rsplit("  ", 1) for line in out.splitlines() if line.strip())
    printed, eigenvalues = {k.strip(): v for k, v in lines.items()}, np.linalg.eigvalsh(problem.W)
    for key, expected in {
        "spectral gap": 1 - eigenvalues[-2],
        "strong convexity μ": 0.1,
        "smoothness L": problem.smoothness,
        "largest safe step": (1 + eigenvalues[0]) / problem.smoothness,
        "rate ζ": problem.rate,
        "radius at τ = 2": 0.9 * 2 / (1 - problem.rate),
    }.items():
        assert float(printed[key]) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "arguments", [["--help"], ["run", "--set", "sede=1"], ["compare", "--vary", "a=1"]]
)
def test_help_and_typos_do_not_import_torch(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "flwr_fjdgd", *arguments]
    imported = subprocess.run(command, capture_output=True, text=True).stderr
    assert "typer" in imported
    assert "torch" not in imported


def test_a_messy_table_goes_from_run_to_predictions(fjdgd):
    frame = sites().rename(columns={"agent": "Site", "label": "Outcome"})
    Path("sites.csv").write_bytes(
        ("Trial 7\r\n" + frame.to_csv(index=False, sep=";", decimal=",")).encode("utf-16")
    )
    settings = {
        "dataset": "sites.csv",
        "agent_column": "site",
        "label_column": "outcome",
        "test_fraction": 0,
    }
    assert fjdgd("run", "--out", "run", **settings, num_rounds=5, eval_every=0).status == 0
    frame.drop(columns="Outcome").iloc[:, ::-1].to_csv("new.csv", index=False)
    assert fjdgd("predict", "run", "new.csv", "--out", "predicted.csv").status == 0
    predicted = pd.read_csv("predicted.csv")
    accuracy = (predicted.prediction == frame.Outcome).groupby(predicted.agent).mean()
    assert np.allclose(accuracy, pd.read_csv("run/metrics.csv")["local-train-accuracy"])
    assert ((predicted["probability-well"] > 0.5) == (predicted.prediction == "well")).all()

    frame.replace("Zürich", "Zurich").to_csv("typo.csv", index=False)
    status, _, err = fjdgd("predict", "run", "typo.csv")
    assert status == 0
    assert "has not seen ('Zurich'), and are scored with the shared model. Did you mean 'Zü" in err


def test_predictions_of_a_number_are_in_its_own_units(fjdgd):
    frame = sites().assign(label=lambda frame: 1000.5 + 3 * frame.age)
    frame.to_csv("sites.csv", index=False)
    fjdgd("run", "--out", "run", dataset="sites.csv", regularization=0)
    fjdgd("predict", "run", "sites.csv", "--out", "predicted.csv")
    assert np.allclose(pd.read_csv("predicted.csv").prediction, frame.label, atol=0.1)


def test_commands_that_start_together_get_a_folder_each(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with folder_for("run", None) as first, folder_for("run", None) as second:
        assert first != second
    assert not Path("runs").exists()


def test_a_run_does_not_overwrite_one_that_began_while_it_set_up(tmp_path):
    late = RunFolder(tmp_path, resume=False)
    simulate(num_rounds=1, out_dir=tmp_path)
    with pytest.raises(InputError, match="has just used"), late.claimed():
        pass


def test_a_comparison_marks_its_estimates(fjdgd, monkeypatch):
    for name in ("FINAL_PAIRS", "LEAST_GLOBAL_SAMPLES", "LEAST_COSTLY_SAMPLES"):
        monkeypatch.setattr(f"flwr_fjdgd.tasks.scoring.evaluation.{name}", 200)
    said = fjdgd("compare", "--vary", "num-agents=3,10", "--out", "out", num_rounds=1).out
    note = "is estimated, from as few as 200 rows"
    assert note in said
    assert note in Path("out/report.html").read_text()
