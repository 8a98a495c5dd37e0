"""Small runs of a comparison, trained jointly and on several cores."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import torch

from flwr_fjdgd import Run, RunError, simulate
from flwr_fjdgd.experiments import task_jobs
from flwr_fjdgd.experiments.comparison import run_tasks
from flwr_fjdgd.experiments.joint import joint_training_key
from flwr_fjdgd.runs import devices
from flwr_fjdgd.settings.choices import ALGORITHMS
from flwr_fjdgd.settings.model import Settings

SMALL = {"num_rounds": 12, "eval_every": 5, "samples_per_agent": 40, "dtype": "float64"}
CASES = [
    {"seed": 0, "num_agents": 5, "stubbornness": "0,0.2,0.4,0.6,1"},
    {"seed": 1, "num_agents": 3, "topology": "star", "step_size": 0.01, "init": "independent"},
    {"seed": 2, "num_agents": 4, "samples_per_agent": 70},
]


@pytest.fixture
def joint_runs(monkeypatch):
    outcomes, train = [], task_jobs.train_jointly
    monkeypatch.setattr(
        task_jobs, "train_jointly", lambda r: outcomes.append(train(r)) or outcomes[-1]
    )
    return outcomes


@pytest.mark.parametrize("algorithm", sorted(set(ALGORITHMS) - {"mixed-effects", "fedper", "app"}))
@pytest.mark.slow
def test_joint_runs_equal_lone_ones_and_can_be_extended(algorithm, tmp_path, joint_runs):
    cases = [SMALL | case | {"algorithm": algorithm} for case in CASES]
    rows = list(run_tasks([Settings.parse(case) for case in cases], tmp_path / "runs"))
    assert joint_runs == [True]
    for case, row in zip(cases, rows, strict=True):
        joint, alone = Run.load(tmp_path / row["run"]), simulate(**case)
        assert torch.allclose(joint.models["weight"], alone.models["weight"], atol=1e-12)
        assert joint.metrics == [pytest.approx(each) for each in alone.metrics]
    longer = simulate(out_dir=tmp_path / row["run"], resume=True, num_rounds=14)
    assert torch.allclose(
        longer.models["weight"], simulate(**case | {"num_rounds": 14}).models["weight"]
    )


@pytest.mark.parametrize(
    "case", [{"drop_rate": 0.1}, {"batch_size": 8}, {"defense": "auto"}, {"stubbornness": "auto"}]
)
def test_runs_that_draw_or_screen_are_not_joined(case):
    assert joint_training_key(Settings()) and not joint_training_key(Settings.parse(case))


def test_a_run_that_diverges_among_joint_ones_is_told(tmp_path, joint_runs):
    cases = [Settings.parse(SMALL | {"step_size": step}) for step in (0.1, 1e9)]
    with pytest.raises(RunError, match="diverged"):
        list(run_tasks(cases, tmp_path))
    assert joint_runs == [False]


@pytest.mark.slow
def test_the_command_with_its_workers_gives_the_lone_runs_results(tmp_path):
    sets = [f"--set={key}={value}" for key, value in SMALL.items()]
    command = [sys.executable, "-m", "flwr_fjdgd", "compare", *sets, "--out", tmp_path / "out"]
    command += ["--vary", "step-size=0.1,5", "--vary", "drop-rate=0,0.2", "--seeds", "2"]
    said = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300)
    assert "step-size=5 is above" in said.stderr
    assert "<svg" in (tmp_path / "out/report.html").read_text()
    for row in json.loads((tmp_path / "out/comparison.json").read_text())["results"][:4]:
        alone = simulate(**SMALL, **{key: row[key] for key in ("step-size", "drop-rate", "seed")})
        assert row["global-test-accuracy"] == pytest.approx(
            alone.summary["global-test-accuracy"]["mean"]
        )


@pytest.mark.parametrize(
    ("files", "threads"),
    [
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "max 100000\n"}, 8),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 8),
        ({}, 8),
    ],
)
def test_threads_keep_to_a_containers_quota(files, threads, tmp_path, monkeypatch, request):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        Path(tmp_path, name).write_text(text)
    monkeypatch.setattr(devices, "CGROUP", tmp_path)
    request.addfinalizer(lambda: torch.set_num_threads(1))
    torch.set_num_threads(8)
    with devices.threads_for(products=10):
        assert torch.get_num_threads() == 1
    with devices.threads_for(products=10**9):
        assert torch.get_num_threads() == threads


@pytest.mark.parametrize(
    ("given", "spins"), [({}, "20000"), ({"OMP_WAIT_POLICY": "ACTIVE"}, "None")]
)
def test_idle_threads_spin_briefly_unless_the_user_chose(given, spins):
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("GOMP", "OMP"))}
    code = "import flwr_fjdgd, os; print(os.environ.get('GOMP_SPINCOUNT'))"
    said = subprocess.check_output([sys.executable, "-c", code], env=clean | given, text=True)
    assert said.strip() == spins


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or os.cpu_count() < 2, reason="needs forked workers")
@pytest.mark.parametrize("how", ["ctrl-c", "terminate", "kill"])
def test_a_stopped_comparison_saves_its_runs_and_leaves_no_process(tmp_path, how):
    command = [sys.executable, "-m", "flwr_fjdgd", "compare", "--vary", "drop-rate=0.1,0.2"]
    command += ["--set=num-rounds=100000000", "--set=checkpoint-every=0", "--out", tmp_path]
    process = psutil.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    family = [process]
    try:
        wait_until(lambda: len(list(tmp_path.glob("runs/*/checkpoints/run.json"))) == 2)
        family += process.children()
        wait_until(lambda: sum(catches_sigterm(each) for each in family) == 3)
        os.killpg(process.pid, signal.SIGINT) if how == "ctrl-c" else getattr(process, how)()
        said = process.communicate(timeout=120)[1]  # The workers hold the pipe too.
        assert how == "kill" or (process.returncode == 1 and "Stopped." in said)
        assert len(list(tmp_path.glob("runs/*/checkpoints/agent-*"))) == 2
    finally:
        for each in filter(psutil.Process.is_running, family):
            each.kill()


def wait_until(holds):
    deadline = time.monotonic() + 120
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def catches_sigterm(process):
    caught = re.search(r"SigCgt:\s*(\w+)", Path(f"/proc/{process.pid}/status").read_text())[1]
    return int(caught, 16) >> signal.SIGTERM - 1 & 1
