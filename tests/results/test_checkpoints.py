import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from safetensors.torch import load_file

from flwr_fjdgd import InputError, Run, RunError, load_model, simulate
from flwr_fjdgd.report import pages

EVERYTHING = {
    "attack": "noise",
    "num_attackers": 2,
    "defense": "bounded-confidence",
    "topology": "circulant",
    "batch_size": 32,
    "early_stopping": True,
    "stopping_patience": 150,
    "drop_rate": 0.1,
    "eval_every": 25,
    "checkpoint_every": 7,
    "num_rounds": 400,
}


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    monkeypatch.setattr(pages, "write_run_report", lambda *_: None)


def results(folder):
    summary = Run.load(folder).summary
    files = [(folder / name).read_bytes() for name in ("models.safetensors", "metrics.csv")]
    return files, [summary[key] for key in ("distrust", "missed", "stopped")]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert simulate(**EVERYTHING, out_dir=folder).summary["stopped"]
    return results(folder)


def latest(folder):
    return max(
        (int(p.stem.split("-")[-1]) for p in folder.glob("checkpoints/*.safetensors")), default=0
    )


@pytest.mark.slow
def test_kills_and_interrupts_change_nothing_bit_for_bit(tmp_path, unbroken):
    command = [sys.executable, "-m", "flwr_fjdgd", "run", "--resume", "--out", tmp_path]
    command += [f"--set={key}={value}" for key, value in EVERYTHING.items()]
    for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT):
        before, environment = latest(tmp_path), os.environ | {"OMP_NUM_THREADS": "1"}
        with subprocess.Popen(
            command, stderr=subprocess.PIPE, text=True, env=environment
        ) as process:
            while latest(tmp_path) < before + 30 and process.poll() is None:
                time.sleep(0.005)
            process.send_signal(number)
            said = process.stderr.read()
        assert process.returncode != 0
        assert number == signal.SIGKILL or f"after round {latest(tmp_path)} and saved" in said
    simulate(out_dir=tmp_path, resume=True)
    assert results(tmp_path) == unbroken


@pytest.mark.slow
def test_a_finished_run_extends_past_a_cut_off_checkpoint(tmp_path, unbroken):
    simulate(**EVERYTHING | {"num_rounds": 111}, out_dir=tmp_path)
    last = tmp_path / "checkpoints/agent-0-round-111.safetensors"
    last.write_bytes(last.read_bytes()[:-9])
    with pytest.warns(UserWarning, match="damaged"):
        simulate(out_dir=tmp_path, resume=True, num_rounds=400)
    assert results(tmp_path) == unbroken


def test_a_full_disk_keeps_the_last_good_checkpoint(tmp_path, unbroken, monkeypatch):
    def full(_):
        if latest(tmp_path) >= 350:
            raise OSError(errno.ENOSPC, "No space left on device")

    with (
        monkeypatch.context() as patch,
        pytest.warns(UserWarning),
        pytest.raises(RunError, match="No space"),
    ):
        patch.setattr(os, "fsync", full)
        simulate(**EVERYTHING, out_dir=tmp_path)
    assert latest(tmp_path) == 350
    simulate(out_dir=tmp_path, resume=True)
    assert results(tmp_path) == unbroken


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"stubbornness": 0.5}, r"stubbornness \(was 0.25, now 0.5\)"),
        ({"dataset": "synthetic-2d"}, "the data"),
        ({"topology": "star"}, "the graph"),
        ({"known_attackers": "3"}, "known-attackers"),
        ({"num_rounds": 2}, "has done 5 rounds"),
    ],
)
def test_resuming_something_else_is_refused_by_name(tmp_path, change, named):
    simulate(num_rounds=5, out_dir=tmp_path)
    with pytest.raises(InputError, match=named):
        simulate(out_dir=tmp_path, resume=True, **change)
    assert simulate(out_dir=tmp_path, resume=True).summary["rounds"] == 5


def test_attackers_can_be_named_on_resuming(tmp_path):
    later = {"num_rounds": 9, "known_attackers": "3", "known_from_round": 6}
    simulate(num_rounds=5, out_dir=tmp_path)
    resumed = simulate(out_dir=tmp_path, resume=True, **later)
    assert resumed.models["weight"].equal(simulate(**later).models["weight"])


def test_a_later_format_is_refused(tmp_path):
    simulate(num_rounds=1, out_dir=tmp_path)
    summary = tmp_path / "summary.json"
    summary.write_text(summary.read_text().replace('"format": 4', '"format": 5'))
    with pytest.raises(InputError, match="Upgrade"):
        load_model(tmp_path, 0)


@pytest.mark.parametrize("name", ["format-1", "format-2/task", "format-3"])
def test_a_folder_in_an_earlier_format_opens_and_resumes(tmp_path, name):
    shutil.copytree(Path(__file__).parent / name, tmp_path, dirs_exist_ok=True)
    stored = Run.load(tmp_path)
    assert load_model(tmp_path, 2).weight.equal(stored.models["weight"][2])
    resumed = simulate(out_dir=tmp_path, resume=True, num_rounds=9)
    fresh = simulate(**stored.summary["config"] | {"num-rounds": 9, "out-dir": ""})
    assert resumed.models["weight"].allclose(fresh.models["weight"], atol=1e-6)


@pytest.mark.parametrize("name", ["defended", "exact-diffusion", "local", "naive", "fedavg"])
def test_each_part_resumes_from_format_1(tmp_path, name, monkeypatch):
    # The stored rounds went by the median of four neighbors, so the fresh run must too.
    monkeypatch.setattr("flwr_fjdgd.core.defense.defenses.BoundedConfidence.few_neighbors", 0)
    shutil.copytree(Path(__file__).with_name("format-1-parts") / name, tmp_path, dirs_exist_ok=True)
    config = Run.load(tmp_path).summary["config"]
    with pytest.raises(InputError, match="has done 8 rounds"):  # So it does not just start over.
        simulate(out_dir=tmp_path, resume=True, num_rounds=7)
    with pytest.raises(InputError, match=r"fraction-train \(was 1.0, now 0.5\)"):
        simulate(out_dir=tmp_path, resume=True, fraction_train=0.5)
    resumed = simulate(out_dir=tmp_path, resume=True, num_rounds=14)
    fresh = simulate(**config | {"num-rounds": 14, "out-dir": ""})
    assert resumed.models["weight"].allclose(fresh.models["weight"], rtol=0, atol=1e-12)
    for key in ("distrust", "missed", "stopped", "stubbornness"):
        assert resumed.summary[key] == fresh.summary[key]


def test_the_keys_of_a_checkpoint(tmp_path):
    """A change here needs a new format and a migration."""
    simulate(**EVERYTHING | {"num_rounds": 1, "fraction_train": 0.5}, out_dir=tmp_path)
    counts = ("expected", "rejected", "invalid", "missed", "first_missed", "last_missed")
    both = ["rule/shared", "stubbornness", "message/public", *(f"mixer/counts/{c}" for c in counts)]
    stopping = ("scores", "best_average", "best/shared", "best/local", "stale_rounds")
    honest = ["rule/local", "mixer/center", "mixer/longest_step"]
    assert set(load_file(tmp_path / "checkpoints/agent-0-round-1.safetensors")) == {
        *("round", "exchange", "lies", "history", "training-seconds"),
        *(f"adversary/{key}" for key in both),
        *(f"honest/{key}" for key in both + honest),
        *(f"honest/reviews/early-stopping/{key}" for key in stopping),
    }
