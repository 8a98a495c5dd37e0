import torch

from flwr_fjdgd import simulate
from flwr_fjdgd.core.early_stopping import EarlyStopping
from flwr_fjdgd.core.rules import State


def test_it_returns_to_the_best_average_after_more_than_patience_rounds():
    def state(round):
        return State(torch.full((2, 1), float(round)), torch.empty(2, 0))

    stopping, kept = EarlyStopping(state(0), window=2, patience=2), []
    for round, score in enumerate([0.1, 0.9, 0.7, 0.5, 0.5, 0.5, 1.0, 1.0], start=1):
        reviewed = stopping.review(state(round), torch.tensor([score, round / 10]).double())
        kept.append(reviewed.shared.flatten().tolist())
    assert [first for first, _ in kept] == [1, 2, 3, 4, 5, 3, 3, 3]
    assert [second for _, second in kept] == [1, 2, 3, 4, 5, 6, 7, 8]


def test_a_stopped_agent_keeps_its_model_and_goes_on_sending():
    early, late = (simulate(early_stopping=True, num_rounds=rounds) for rounds in (60, 90))
    stopped = [int(name) for name in early.summary["stopped"]]
    assert 0 < len(stopped) < 10
    assert torch.equal(early.models["weight"][stopped], late.models["weight"][stopped])
    assert late.summary["missed"] == []
