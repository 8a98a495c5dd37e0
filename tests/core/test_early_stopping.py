import numpy as np
import torch
from numpy.testing import assert_allclose

from flwr_fjdgd.core.updates.reviews import EarlyStopping
from tests.problem import STEP


def test_it_returns_to_the_best_average_after_more_than_patience_rounds():
    scores = iter(
        [[s, r / 10] for r, s in enumerate([0.1, 0.9, 0.7, 0.5, 0.5, 0.5, 1, 1], start=1)]
    )
    stopping = EarlyStopping(lambda _: torch.tensor(next(scores)).double()[:, None], 2, patience=2)
    stopping.start(torch.zeros(2, 1))
    kept = [
        stopping.amend(None, torch.full((2, 1), float(round)), lambda x: x, round)
        .flatten()
        .tolist()
        for round in range(1, 9)
    ]
    assert [first for first, _ in kept] == [1, 2, 3, 4, 5, 3, 3, 3]
    assert [second for _, second in kept] == [1, 2, 3, 4, 5, 6, 7, 8]


def test_a_stopped_agent_keeps_its_model_and_goes_on_sending(problem):
    settings = {
        "algorithm": "dgd",
        "early_stopping": True,
        "stopping_window": 3,
        "stopping_patience": 4,
    }
    before, after = (problem.run(**settings, num_rounds=rounds) for rounds in (9, 10))
    was_stopped, is_stopped = (
        np.isin(r.summary["agents"], r.summary["stopped"]) for r in (before, after)
    )
    assert problem.W[~is_stopped][:, was_stopped].any()
    x, moved = (run.models["weight"][:, 0].numpy() for run in (before, after))
    assert (moved[was_stopped] == x[was_stopped]).all()
    expected = problem.W @ x - STEP * problem.gradient(x)
    assert_allclose(moved[~is_stopped], expected[~is_stopped], atol=1e-12)
