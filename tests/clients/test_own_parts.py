import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from flwr_fjdgd import AdversarialClient, InputError, Rule, RunError, Screen, load_model, simulate
from tests.own_parts import Grudge, Midrange, Momentum, grudge_by_formula, momentum_by_formula
from tests.problem import STEP


@pytest.mark.parametrize("algorithm", [Momentum, "tests.own_parts:Momentum"])
def test_a_rule_with_three_channels_matches_its_formula(problem, algorithm):
    run = problem.run(algorithm=algorithm)
    assert_allclose(run.models["weight"][:, 0], momentum_by_formula(problem, 12), atol=1e-12)
    assert run.summary["bytes-per-round"] == 14 * (3 + 3 + 1) * 8


def test_a_screen_with_a_state_matches_its_formula(problem):
    models = problem.models(algorithm="dgd", defense=Grudge)
    assert_allclose(models, grudge_by_formula(problem, 12), atol=1e-12)


def test_an_aggregator_sees_the_messages_that_are_in_use(problem):
    settings = {"algorithm": "dgd", "init": "independent", "attack": "non-finite", "attackers": "3"}
    x = problem.models(**settings, num_rounds=0)
    around = x[[0, 1, 2, 4]]
    expected = (around.max(axis=0) + around.min(axis=0)) / 2 - STEP * problem.gradient(x)[0]
    assert_allclose(problem.models(**settings, defense=Midrange, num_rounds=1)[0], expected)


class Remembering(AdversarialClient):
    saved = ("total",)
    total = 0

    def craft(self, models):
        self.total += 1
        return models + 0.01 * self.total


def test_own_parts_resume_and_their_folder_opens_without_them(problem, tmp_path):
    own = {"algorithm": Momentum, "defense": Grudge, "attack": Remembering, "attackers": "2"}
    problem.run(**own, num_rounds=5, out_dir=tmp_path)
    resumed = problem.run(**own, out_dir=tmp_path, resume=True)
    assert resumed.models["weight"].equal(problem.run(**own).models["weight"])

    summary = tmp_path / "summary.json"
    summary.write_text(summary.read_text().replace("own_parts:", "gone:"))
    assert load_model(tmp_path, 1).weight.equal(resumed.models["weight"][1])


def test_private_keys_stay_out_of_every_channel():
    settings = {"model": "mlp", "topology": "complete", "num_agents": 3, "num_rounds": 4}
    run = simulate(**settings, algorithm=Momentum, stubbornness=0, private_keys="head")
    agree = {key for key, value in run.models.items() if value[0].allclose(value[1], atol=1e-6)}
    assert agree == {"hidden.weight", "hidden.bias"}


def test_compare_takes_own_parts_and_notices_an_edit(fjdgd, monkeypatch):
    source = "from tests.own_parts import Momentum\nclass Mine(Momentum): pass\n"
    Path("my_rule.py").write_text(source)
    command = ["compare", "--vary", "algorithm=dgd,my_rule:Mine", "--out", "grid"]
    settings = {"num_rounds": 5, "defense": "tests.own_parts:Grudge"}
    assert fjdgd(*command, **settings).status == 0
    _, row = json.loads(Path("grid/comparison.json").read_text())["results"]
    alone = simulate(algorithm=Momentum, **settings).summary
    assert row["global-test-accuracy"] == alone["global-test-accuracy"]["mean"]

    Path("my_rule.py").write_text(source + "# Edited.\n")
    fjdgd(*command, **settings)
    assert len(list(Path("grid/runs").iterdir())) == 3


class Undeclared(Momentum):
    channels = ("model",)


class Failing(Momentum):
    def update(self, state, mixed, stubbornness):
        return mixed["modle"]


class PerAgent(Screen):
    def trust(self, inbox, state, round):
        return np.ones(len(inbox.own)), state


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"algorithm": Undeclared}, InputError, "Undeclared sent .*velocity.* channels"),
        ({"algorithm": Failing}, RunError, r"Failing.update failed at line \d+: KeyError"),
        ({"algorithm": type("Empty", (Rule,), {})}, InputError, "Empty.send is missing"),
        ({"algorithm": Grudge}, InputError, "must subclass Rule"),
        ({"defense": Momentum}, InputError, "must subclass Screen or Aggregator"),
        ({"defense": PerAgent}, InputError, "each of the 30 edges"),
    ],
)
def test_a_mistake_in_an_own_part_is_named(settings, error, message):
    with pytest.raises(error, match=message):
        simulate(**settings, num_rounds=2)
