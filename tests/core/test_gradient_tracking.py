import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root

from flwr_fjdgd import InputError, simulate
from tests.problem import STEP

TRACKING = {"algorithm": "gradient-tracking"}


def test_it_matches_its_formula(problem):
    x = problem.models(init="independent", num_rounds=0)
    tracker = problem.gradient(x)
    for _ in range(12):
        x, before = problem.W @ x - STEP * tracker, x
        tracker = problem.W @ tracker + problem.gradient(x) - problem.gradient(before)
    assert_allclose(problem.models(**TRACKING, init="independent"), x, atol=1e-12)


def test_it_ends_at_the_global_optimum_with_the_automatic_step(problem):
    optimum = root(lambda w: problem.gradient([w] * 6).sum(axis=0), np.zeros(3), tol=1e-14).x
    models = problem.models(**TRACKING, step_size="auto", num_rounds=1500)
    assert np.abs(models - optimum).max() < 1e-10


def test_its_step_bound_is_sharp_for_squared_loss(tmp_path):
    rows = (f"{agent},{x},{x * agent + 0.5}\n" for agent in range(4) for x in (-1, 1))
    (tmp_path / "t.csv").write_text("agent,x,label\n" + "".join(rows))
    settings = TRACKING | {"dataset": tmp_path / "t.csv", "test_fraction": 0, "num_rounds": 400}
    bound = (1 - 1 / 3) ** 2 / 2 / (1 + 0.02)  # A ring of 4 has λ_min = −1/3.
    settings |= {"init": "independent", "dtype": "float64"}
    assert simulate(**settings, step_size=0.9 * bound).models["weight"].std() < 1e-5
    with pytest.warns(UserWarning, match="is above"):
        assert simulate(**settings, step_size=1.05 * bound).models["weight"].std() > 1


@pytest.mark.parametrize(
    "setting",
    [
        {"drop_rate": 0.1},
        {"defense": "median"},
        {"max_norm": 5},
        {"known_attackers": "1"},
        {"early_stopping": True},
        {"fraction_train": 0.5},
        {"local_epochs": 2},
        {"model": "tests.tasks.nets:with_batch_norm"},
    ],
    ids=lambda setting: next(iter(setting)),
)
def test_what_would_make_it_wrong_is_refused_by_name(setting):
    with pytest.raises(InputError, match=next(iter(setting)).replace("_", "-")):
        simulate(**TRACKING, **setting)


def test_a_message_that_is_left_out_anyway_draws_a_warning(problem):
    with pytest.warns(UserWarning, match="12 messages were left out.*biased"):
        run = problem.run(**TRACKING, attack="non-finite", attackers="5")
    assert "biased" in run.summary["notes"][-1]
