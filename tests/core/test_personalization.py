"""The tie, gossip steps, weighting, and the baselines that they compete with."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root

from flwr_fjdgd import InputError, simulate
from tests.problem import SIZES, STEP


@pytest.mark.parametrize("tie", [0.3, 1])
@pytest.mark.parametrize("order", ["mix-first", "train-first"])
def test_the_tie_and_gossip_steps_match_their_formula(problem, tie, order):
    y = z = np.zeros((6, 3))
    W, lam = np.linalg.matrix_power(problem.W, 3), problem.stubbornness
    for _ in range(12):
        y, step = (1 - tie) * y + tie * z, STEP * problem.gradient(z)
        y, z = y - STEP * problem.gradient(y), W @ z - (step if order == "mix-first" else W @ step)
    run = problem.run(tie=tie, gossip_steps=3, order=order)
    assert_allclose(run.models["weight"][:, 0], lam * y + (1 - lam) * z, atol=1e-12)
    assert run.summary["bytes-per-round"] == 3 * problem.run().summary["bytes-per-round"]


def test_each_gossip_step_is_screened(problem):
    run = problem.run(gossip_steps=3, attack="non-finite", attackers="5")
    assert run.summary["invalid-messages"] == 3 * 12


def test_weighting_by_examples_leads_to_the_optimum_over_all_rows(problem):
    optimum = root(lambda w: SIZES @ problem.gradient([w] * 6), np.zeros(3), tol=1e-14).x
    settings = {"algorithm": "exact-diffusion", "step_size": "auto", "num_rounds": 1000}
    assert_allclose(problem.models(**settings, weighting="examples"), [optimum] * 6, atol=1e-9)


def test_with_longer_training_the_weights_of_the_mix_follow_the_examples(problem):
    degrees, n = (problem.W > 0).sum(axis=1), np.array(SIZES)
    W = np.minimum(1 / degrees[:, None], n / (n[:, None] * degrees)) * (problem.W > 0)
    W += np.diag(1 - W.sum(axis=1))
    assert_allclose(n @ W, n)
    x = np.zeros((6, 3))
    for _ in range(12):
        x = x - STEP * problem.gradient(x)
        x = W @ W @ (x - STEP * problem.gradient(x))
    models = problem.models(algorithm="dgd", local_epochs=2, gossip_steps=2, weighting="examples")
    assert_allclose(models, x, atol=1e-12)


def test_ditto_matches_its_formula(problem):
    y = z = np.zeros((6, 3))
    for _ in range(12):
        trained = z
        for _ in range(2):
            y = y - STEP * (problem.gradient(y) + 0.7 * (y - z))
            trained = trained - STEP * problem.gradient(trained)
        z = np.tile(SIZES @ trained / sum(SIZES), (6, 1))
    models = problem.models(algorithm="ditto", ditto_strength=0.7, local_epochs=2)
    assert_allclose(models, y, atol=1e-12)


def test_fedper_shares_all_but_the_head():
    models = simulate(algorithm="fedper", model="mlp", num_rounds=3).models
    agree = {key for key, value in models.items() if value[0].equal(value[1])}
    assert agree == {"hidden.weight", "hidden.bias"}
    with pytest.raises(InputError, match="needs a head"):
        simulate(algorithm="fedper")
