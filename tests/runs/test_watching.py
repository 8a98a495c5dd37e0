"""The live view of a simulated run, and the models that it keeps."""

import subprocess
import sys

import pandas as pd
import pytest
import torch

from flwr_fjdgd import InputError, Run, load_model, simulate
from flwr_fjdgd.report.wording import findings
from flwr_fjdgd.runs import trackers

SMALL = {"num_agents": 3, "samples_per_agent": 60, "test_fraction": 0.5, "num_rounds": 6}


def tensorboards_curves(folder):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder / "tensorboard")).Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


def mlflows_curves(_):
    import mlflow

    client = mlflow.MlflowClient()
    (run,) = client.search_runs(["0"])
    assert (run.info.status, run.data.params["algorithm"]) == ("FINISHED", "fj-dgd-2")
    points = {key: client.get_metric_history(run.info.run_id, key) for key in run.data.metrics}
    return {key: {each.step: each.value for each in own} for key, own in points.items()}


def test_on_round_sees_the_file_grow_and_stops_the_run(tmp_path):
    seen = []

    def watch(round, scores):
        written = pd.read_csv(tmp_path / "metrics.csv")
        assert written["round"].tolist() == [r for r in range(1, round + 1) for _ in range(3)]
        seen.append(scores)
        return scores["local-test-loss"].mean() > 0 and round == 4

    run, short = simulate(on_round=watch, out_dir=tmp_path, **SMALL), SMALL | {"num_rounds": 4}
    assert len(seen) == run.summary["rounds"] == 4
    pd.testing.assert_frame_equal(seen[-1], run.scores)
    torch.testing.assert_close(run.models, simulate(**short).models)


def test_a_failing_on_round_loses_no_round(tmp_path):
    with pytest.raises(ZeroDivisionError):
        simulate(on_round=lambda round, _: 1 / (round - 3), out_dir=tmp_path, **SMALL)
    rounds = []
    simulate(on_round=lambda round, _: rounds.append(round), out_dir=tmp_path, resume=True)
    assert rounds == [4, 5, 6]


@pytest.mark.parametrize(
    ("track", "read"),
    [
        ("tensorboard", tensorboards_curves),
        pytest.param("mlflow", mlflows_curves, marks=pytest.mark.slow),
    ],
)
def test_a_tracker_has_each_sites_curves(track, read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    names = {"St. Mary's": "St_ Mary_s", "St/ Mary.s": "St_ Mary_s_1", "Zürich": "Zürich"}
    data = {name: (torch.randn(40, 2), torch.arange(40) % 2) for name in names}
    run = simulate(dataset=data, num_rounds=4, preset="recommended", track=track, out_dir="out")
    curves, losses = read(tmp_path / "out"), run.history.set_index("round").groupby("agent")
    for name, loss in losses["local-test-loss"]:
        assert curves[f"local-test-loss/{names[name]}"] == pytest.approx(loss.to_dict())
    assert list(curves["mean/global-test-accuracy"]) == [1, 2, 3, 4]


def test_a_tracker_that_fails_does_not_end_the_run(tmp_path, monkeypatch):
    def fail(self, round, points):
        raise OSError("the disk is full")

    monkeypatch.setattr(trackers.TensorBoard, "write", fail)
    with pytest.warns(
        UserWarning, match="track=tensorboard stops at round 1.*disk is full"
    ) as told:
        run = simulate(track="tensorboard", out_dir=tmp_path, **SMALL)
    assert run.summary["rounds"] == 6 and len(told) == 1


def test_a_missing_tracker_is_named_before_training(monkeypatch):
    monkeypatch.setitem(sys.modules, "mlflow", None)
    with pytest.raises(InputError, match=r"flwr-fjdgd\[mlflow\]"):
        simulate(track="mlflow")


@pytest.mark.slow
def test_no_tracker_is_imported_unasked():
    code = "import sys; from flwr_fjdgd import FJDGD, simulate; FJDGD(); simulate(num_rounds=1)"
    code += "; sys.exit(bool({'mlflow', 'tensorboard'} & sys.modules.keys()))"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_keep_best_gives_each_agent_the_model_of_its_best_round():
    given = SMALL | {"num_rounds": 12, "batch_size": 2, "step_size": 2.0, "eval_every": 1}
    kept, history = simulate(keep_best=True, **given), simulate(**given).history
    best = history.set_index("round").groupby("agent")["local-test-accuracy"]
    assert kept.summary["best-rounds"] == best.idxmax().to_dict()
    assert kept.scores["local-test-accuracy"].to_dict() == best.max().to_dict()
    assert min(best.idxmax()) < 12
    for agent, round in best.idxmax().items():
        then = simulate(**given | {"num_rounds": int(round)})
        assert torch.equal(load_model(kept, agent).weight, load_model(then, agent).weight)


def test_keep_best_says_that_it_does_not_wait_for_the_choice_of_stubbornness():
    given = SMALL | {"num_rounds": 12, "batch_size": 2, "step_size": 2.0, "keep_best": True}
    for stubbornness in (0.5, "by-peers"):
        said = " ".join(findings(simulate(stubbornness=stubbornness, **given).summary))
        assert ("the λ of its round" in said) == (stubbornness == "by-peers")


@pytest.mark.parametrize("mistake", [{"epsilon": 1}, {"eval_every": 0}, {"test_fraction": 0}])
def test_keep_best_is_refused_without_scores_to_go_by(mistake):
    with pytest.raises(InputError, match="keep-best"):
        simulate(keep_best=True, **SMALL | mistake)


def test_a_resumed_run_keeps_the_models_that_it_started_from(tmp_path):
    january = simulate(out_dir=tmp_path, **SMALL)
    february = simulate(out_dir=tmp_path, resume=True, num_rounds=9)
    torch.testing.assert_close(Run.load(tmp_path / "earlier/round-6").models, january.models)
    assert not torch.equal(february.models["weight"], january.models["weight"])
