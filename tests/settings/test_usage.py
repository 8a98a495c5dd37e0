"""No setting is ignored in silence, and none that has an effect is said to have none."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from flwr.app import ArrayRecord
from hypothesis import assume, given
from hypothesis import strategies as st

from flwr_fjdgd import FJDGD, AdversarialClient, InputError, LegacyFJDGD, compare, fit, simulate
from flwr_fjdgd.settings.choices import ALGORITHMS
from tests.flower.apps import step_client
from tests.flower.local_grid import LocalGrid
from tests.settings.spread import OF_TASKS, TASK_ALGORITHMS, TINY, some_of

ROWS = pd.DataFrame({"agent": list("abc") * 20, "x": np.arange(60) % 7, "label": [0, 1] * 30})


def ignored_by(function, *arguments, **settings):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        function(*arguments, **settings)
    texts = [str(each.message) for each in said]
    return {text.partition("=")[0] for text in texts if "has no effect" in text}


@pytest.mark.filterwarnings("ignore")
@given(st.sampled_from(TASK_ALGORITHMS), some_of(OF_TASKS, 6))
def test_changing_every_unread_setting_changes_nothing(algorithm, settings):
    try:
        run = simulate(algorithm=algorithm, **TINY | settings)
    except InputError:
        assume(False)
    unread = {key.replace("-", "_") for key in run.summary["unread-settings"]} & OF_TASKS.keys()
    # These would bring in their own readers, or be refused.
    unread -= {"preset", "attack", "stubbornness"}
    others = {name: OF_TASKS[name][0] for name in unread if name not in settings}
    assume(settings.get("attack", "none") == "none" or "num_attackers" not in others)
    changed = simulate(algorithm=algorithm, **TINY | settings | others)
    assert all(torch.equal(changed.models[key], run.models[key]) for key in run.models)
    assert changed.summary["by-agent"] == run.summary["by-agent"]


@pytest.mark.parametrize(
    ("settings", "ignored"),
    [
        ({"metric": "auc"}, {"metric"}),
        ({"algorithm": "fedavg", "drop_rate": 0.5, "defense": "auto"}, {"drop-rate", "defense"}),
        ({"algorithm": "dgd", "tie": 0.2, "stubbornness": 0.5}, {"tie", "stubbornness"}),
        ({"algorithm": "atc", "order": "train-first"}, {"order"}),
        ({"algorithm": "atc", "order": "train-first", "attack": "zeros", "attackers": 1}, set()),
        ({"attack": "noise"}, {"attack"}),
        ({"attack": "zeros", "num_attackers": 1, "attack_strength": 2}, {"attack-strength"}),
        ({"attack": "label-flip", "attackers": 1, "attack_from_round": 2}, {"attack-from-round"}),
        (
            {"momentum": 0.9, "hidden_units": 8, "delta": 0.01},
            {"momentum", "hidden-units", "delta"},
        ),
        ({"transport": "direct", "checkpoint_every": 1}, {"transport", "checkpoint-every"}),
        ({"algorithm": "local", "topology": "star"}, set()),  # The graph sets the step size.
        ({"algorithm": "local", "topology": "star", "step_size": 0.01}, {"topology"}),
        ({"algorithm": "dgd", "tie": 0, "metric": "", "transport": "relay"}, set()),  # Defaults.
        ({"algorithm": "atc", "preset": "recommended"}, set()),
        ({"dataset": ROWS, "num_agents": 3, "samples_per_agent": 0}, set()),
        ({"dataset": ROWS, "num_agents": 7}, {"num-agents", "samples-per-agent"}),
    ],
)
def test_simulate_warns_of_just_the_settings_without_effect(settings, ignored):
    assert ignored_by(simulate, **TINY | settings) == ignored


def test_a_users_attack_may_read_any_setting():
    class Trimmed(AdversarialClient):
        def craft(self, models):
            return models * self.settings.trim

    assert not ignored_by(simulate, attack=Trimmed, attackers=1, trim=0.4, **TINY)


def test_the_strategies_fit_and_compare_warn_too(tmp_path):
    assert ignored_by(FJDGD, algorithm="dgd", tie=0.5, metric="auc", eval_every=2) == {"tie"}
    assert ignored_by(LegacyFJDGD, eval_every=2) == {"eval-every"}
    assert not ignored_by(FJDGD, algorithm="local") | ignored_by(FJDGD, preset="recommended")
    assert ignored_by(fit, ROWS, label="label", heterogeneity=2) == {"heterogeneity"}
    grid = {"vary": {"algorithm": ["fedavg", "dgd"], "tie": [0, 0.5]}, "out_dir": tmp_path}
    assert ignored_by(compare, **grid, drop_rate=0.1, **TINY) == {"tie"}


@pytest.mark.parametrize("command", ["run", "check", "compare"])
def test_the_commands_warn(fjdgd, command):
    status, _, err = fjdgd(command, metric="auc", **TINY)
    assert status == 0 and "metric=auc has no effect" in err


@pytest.mark.parametrize("key", ["follow", "min-count", "ignore_columns", "defense"])
def test_an_apps_node_warns_of_our_keys_in_its_config(tmp_path, monkeypatch, key):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("flwr_fjdgd.results.run.write_report_of", lambda *_: None)
    configs = [{"partition-id": at, "batch-size": 8, "seed": 1} for at in range(2)]
    grid = LocalGrid(step_client, tmp_path, [configs[0], configs[1] | {key: 1}])
    with pytest.warns(UserWarning) as said:
        FJDGD().start(grid, ArrayRecord([np.zeros(3)]), num_rounds=1)
    (warning,) = (str(each.message) for each in said if "does not read" in str(each.message))
    assert warning.startswith(f"Node '1' has {key.replace('_', '-')} in its config")


def test_epsilon_refuses_a_part_that_is_not_declared_private(monkeypatch):
    monkeypatch.setitem(ALGORITHMS, "new", ALGORITHMS["dgd"]._replace(is_private=False))
    with pytest.raises(InputError, match="epsilon cannot cover algorithm=new"):
        simulate(algorithm="new", epsilon=1, **TINY)
