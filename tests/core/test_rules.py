import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

from flwr_fjdgd import AdversarialClient, opinions
from tests.problem import EDGES, STEP, STUBBORNNESS


def by_formula(problem, algorithm, x, rounds):
    W, lam, descend = problem.W, problem.stubbornness, lambda v: STEP * problem.gradient(v)
    y = z = psi = x
    for _ in range(rounds):
        y = y - descend(y)
        match algorithm:
            case "local":
                x = x - descend(x)
            case "dgd":
                x = W @ x - descend(x)
            case "atc":
                x = W @ (x - descend(x))
            case "exact-diffusion":
                psi, before = x - descend(x), psi
                x = (np.eye(6) + W) / 2 @ (psi + x - before)
            case "fj-dgd-naive":
                x = lam * problem.local_optima() + (1 - lam) * (W @ x - descend(x))
            case "fj-dgd-1":
                x = lam * y + (1 - lam) * (W @ x - descend(x))
            case "fj-dgd-2":
                z = W @ z - descend(z)
                x = lam * y + (1 - lam) * z
            case "train-first":
                z = W @ (z - descend(z))
                x = lam * y + (1 - lam) * z
    return x


@pytest.mark.parametrize(
    "algorithm", ["local", "dgd", "atc", "exact-diffusion", "fj-dgd-naive", "fj-dgd-1", "fj-dgd-2"]
)
def test_each_rule_matches_its_matrix_formula(problem, algorithm):
    start = problem.models(init="independent", num_rounds=0)
    models = problem.models(init="independent", algorithm=algorithm)
    assert_allclose(models, by_formula(problem, algorithm, start, 12), atol=1e-10, rtol=0)


def test_train_first_matches_its_formula(problem):
    expected = by_formula(problem, "train-first", np.zeros((6, 3)), 12)
    assert_allclose(problem.models(order="train-first"), expected, atol=1e-12, rtol=0)


@pytest.mark.parametrize("variant", ["fj-dgd-1", "fj-dgd-2"])
@pytest.mark.parametrize(("stubbornness", "plain"), [(0, "dgd"), (1, "local")])
@pytest.mark.parametrize("extra", [{}, {"batch_size": 5}])
def test_the_ends_of_stubbornness_are_dgd_and_local(problem, variant, stubbornness, plain, extra):
    models = problem.models(algorithm=variant, stubbornness=stubbornness, **extra)
    assert_allclose(models, problem.models(algorithm=plain, **extra), atol=1e-12, rtol=0)


def end_point_and_transient(problem):
    lam, optima, fixed = problem.stubbornness, problem.local_optima(), problem.dgd_fixed_point()
    transient = lam.max() * np.linalg.norm(optima) + (1 - lam.min()) * np.linalg.norm(fixed)
    return lam * optima + (1 - lam) * fixed, transient


@pytest.mark.parametrize("rounds", [1, 10, 100, 1000])
def test_fj_dgd_2_reaches_its_end_point_no_slower_than_the_rate(problem, rounds):
    end, transient = end_point_and_transient(problem)
    assert problem.rate < 0.99
    assert (
        np.linalg.norm(problem.models(num_rounds=rounds) - end) <= problem.rate**rounds * transient
    )


@pytest.mark.parametrize("rounds", [1, 10, 100, 1000])
def test_a_bounded_disturbance_keeps_to_theorem_2(problem, rounds):
    class Nudge(AdversarialClient):
        def craft(self, models):
            return models + 0.01

    end, transient = end_point_and_transient(problem)
    tau = np.linalg.norm(np.outer(np.delete(problem.W[:, 3], 3), [0.01] * 3))
    radius = (1 - problem.stubbornness.min()) * tau / (1 - problem.rate)
    models = problem.models(num_rounds=rounds, attack=Nudge, attackers="3")
    distance = np.linalg.norm(np.delete(models - end, 3, axis=0))
    assert radius / 20 < distance <= problem.rate**rounds * transient + radius


def test_exact_diffusion_reaches_the_global_optimum_and_dgd_does_not(problem):
    optimum = problem.global_optimum()
    assert (
        np.abs(problem.models(algorithm="exact-diffusion", num_rounds=1500) - optimum).max() < 1e-6
    )
    assert np.abs(problem.models(algorithm="dgd", num_rounds=1500) - optimum).max() > 1e-2


def test_opinions_reach_the_closed_form(problem):
    start, lam = np.arange(12.0).reshape(6, 2), problem.stubbornness
    expected = np.linalg.solve(np.eye(6) - (1 - lam) * problem.W, lam * start)
    assert_allclose(opinions(start, topology=nx.Graph(EDGES), stubbornness=STUBBORNNESS), expected)


def test_graphs_take_turns_by_round(problem):
    x = np.zeros((6, 3))
    for round in range(12):
        x = (np.full((6, 6), 1 / 6) if round % 2 else problem.W) @ x - STEP * problem.gradient(x)
    models = problem.models(algorithm="dgd", topology=[nx.Graph(EDGES), "complete"])
    assert_allclose(models, x, atol=1e-12)


def test_update_noise_has_its_variance(problem):
    settings = {"dataset": "synthetic", "topology": "ring", "num_agents": 200, "stubbornness": 0}
    clean, noisy = (
        problem.models(**settings, step_size=1e-3, num_rounds=1, update_noise=v) for v in (0, 2)
    )
    assert np.var(noisy - clean) == pytest.approx(2, rel=0.1)
