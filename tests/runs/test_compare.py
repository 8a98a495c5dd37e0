from pathlib import Path

import pandas as pd
import pytest

from flwr_fjdgd import simulate
from flwr_fjdgd.runs import local_fleet as loop


def test_each_distinct_run_is_done_once_and_equals_a_run_of_its_own(fjdgd, monkeypatch):
    rounds, play = [], loop.play_round
    monkeypatch.setattr(loop, "play_round", lambda *given: (rounds.append(1), play(*given)))
    settings = {"num_rounds": 20, "attack": "noise", "num_attackers": 1}
    command = [
        "compare",
        "--vary",
        "algorithm=fj-dgd-2,fj-dgd-1,fedavg",
        "--seeds",
        2,
        "--out",
        "grid",
    ]
    status, out, _ = fjdgd(*command, "--vary", "stubbornness=0.2,0.6", **settings)
    assert status == 0
    assert "±" in out
    assert len(rounds) == 20 * 2 * (1 + 2 + 1)

    fjdgd(*command, "--vary", "stubbornness=0.2,0.6,0.9", **settings)
    assert len(rounds) == 20 * 2 * (1 + 3 + 1)
    results = pd.read_csv("grid/comparison.csv")
    assert len(results) == 18
    for row in results.to_dict("records"):
        alone = simulate(
            **settings, **{key: row[key] for key in ("algorithm", "stubbornness", "seed")}
        )
        for key in ("local-test-accuracy", "global-test-accuracy"):
            assert row[key] == pytest.approx(alone.summary[key]["mean"])


def test_an_edited_table_is_run_again(fjdgd):
    accuracies = []
    for labels in ("0011", "0101"):
        rows = [f"a,{x},{label}" for x, label in zip((-2, -1, 1, 2), labels, strict=True)] * 10
        Path("t.csv").write_text("\n".join(["agent,x,label", *rows]))
        fjdgd(
            "compare",
            "--vary",
            "algorithm=local",
            "--out",
            "grid",
            dataset="t.csv",
            test_fraction=0.5,
        )
        accuracies.append(pd.read_csv("grid/comparison.csv")["local-test-accuracy"][0])
    assert accuracies[0] == 1 > accuracies[1]


def test_fine_tuning_is_local_training_from_fedavgs_model(problem):
    x = problem.models(algorithm="fedavg")
    for _ in range(3):
        x = x - 0.2 * problem.gradient(x)
    assert problem.models(algorithm="fedavg-finetune", finetune_rounds=3) == pytest.approx(x)
