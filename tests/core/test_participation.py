import numpy as np
import pytest
from numpy.testing import assert_allclose

from flwr_fjdgd.core.graphs.participation import draw_order
from tests.problem import SIZES, STEP


def drawn(round, count=2):
    return np.isin(np.arange(6), draw_order(6, 0, "train", round)[:count])[:, None]


@pytest.mark.parametrize("order", ["mix-first", "train-first"])
def test_an_absent_agent_stands_still_and_counts_with_its_last_message(problem, order):
    y = z = last = problem.models(init="independent", num_rounds=0)
    has_sent = np.zeros((6, 1), bool)
    for round in range(1, 13):
        step, now = STEP * problem.gradient(z), drawn(round)
        last, has_sent = np.where(now, z - step * (order == "train-first"), last), has_sent | now
        W = problem.W * has_sent.T
        mixed = W @ last + (1 - W.sum(axis=1, keepdims=True)) * last
        z = np.where(now, mixed - step * (order == "mix-first"), z)
        y = y - now * STEP * problem.gradient(y)
    run = problem.run(init="independent", order=order, fraction_train=0.4)
    lam = problem.stubbornness
    assert_allclose(run.models["weight"][:, 0], lam * y + (1 - lam) * z, atol=1e-12)
    assert run.summary["missed"] == []


def test_a_server_averages_those_drawn_for_everyone(problem):
    x = np.zeros((6, 3))
    for round in range(1, 13):
        weights = drawn(round)[:, 0] * SIZES
        x = np.tile(weights @ (x - STEP * problem.gradient(x)) / weights.sum(), (6, 1))
    assert_allclose(problem.models(algorithm="fedavg", fraction_train=0.4), x, atol=1e-12)


def test_it_resumes_with_the_last_messages(problem, tmp_path):
    settings = {"fraction_train": 0.4, "attack": "noise", "attackers": "4", "defense": "clipping"}
    problem.run(**settings, num_rounds=5, out_dir=tmp_path)
    resumed = problem.models(**settings, out_dir=tmp_path, resume=True)
    assert (resumed == problem.models(**settings)).all()
