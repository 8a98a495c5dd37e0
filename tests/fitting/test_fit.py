import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from torch.nn import functional

from flwr_fjdgd import InputError, Run, load_model, simulate
from simulations.gains import SIZES, simulated_sites, true_gains, tuning_node

pytestmark = pytest.mark.filterwarnings("ignore:The (3 whole|models)")


def table_of(kind, sizes=(3, 25, 60, 140)):
    table, _ = simulated_sites(1, sizes, 0.4, kind == "binary")
    if kind == "count":
        return table.assign(label=np.random.default_rng(0).poisson(np.exp(table.label / 3)))
    return table.assign(label=table.label.clip(-1, 1).round()) if kind == "classes" else table


@pytest.mark.parametrize("kind", ["binary", "classes", "number", "count"])
@pytest.mark.slow
def test_it_ends_at_the_optimum_and_its_settings_get_there_on_a_ring(fjdgd, kind):
    table = table_of(kind)
    table.to_csv("t.csv", index=False)
    status, out, _ = fjdgd(
        "fit",
        "t.csv",
        "--label",
        "label",
        "--out",
        "fit",
        topology="ring",
        standardize=False,
        target="count" if kind == "count" else "auto",
    )
    assert status == 0
    assert out.splitlines()[-1].startswith("Of 4 sites, ")
    assert "(1 with too few rows to tell)" in out
    run = Run.load("fit")

    # The objective, by autograd and torch's own solver.
    config, outputs = run.summary["config"], run.models["weight"].shape[1]
    design = torch.tensor(np.c_[table.iloc[:, :5], np.ones(len(table))])
    labels, sites = torch.tensor(table.label.to_numpy(float)), torch.tensor(table.agent.to_numpy())
    ties = torch.tensor([config["slope-tie"]] * 5 + [config["intercept-tie"]]).double()
    penalties = len(table) * design.new_tensor([2 * config["regularization"]] * 5 + [1e-6])
    point = torch.zeros(5, outputs, 6, dtype=torch.float64, requires_grad=True)
    scales = torch.cat([penalties[None], ties.expand(4, -1)])[:, None]

    def objective():
        solver.zero_grad()
        models = point / (1 + scales).sqrt()
        scores = ((models[0] + models[1:])[sites] * design[:, None]).sum(dim=-1)
        loss = {
            "binary": lambda: functional.binary_cross_entropy_with_logits(scores[:, 0], labels),
            "classes": lambda: functional.cross_entropy(scores, labels.long() + 1),
            "number": lambda: functional.mse_loss(scores[:, 0], labels) / 2,
            "count": lambda: functional.poisson_nll_loss(scores[:, 0], labels),
        }[kind]()
        (total := len(table) * loss + (scales * models**2).sum() / 2).backward()
        return total

    solver = torch.optim.LBFGS(
        [point], max_iter=500, tolerance_change=1e-16, line_search_fn="strong_wolfe"
    )
    solver.step(objective)
    optimum = (point / (1 + scales).sqrt()).detach()
    expected = optimum[0] + config["stubbornness"] * optimum[1:]
    assert_allclose(run.models["weight"], expected[..., :5], atol=1e-4)
    assert_allclose(load_model("fit", 2).bias.detach(), expected[2, :, 5], atol=1e-4)

    command = out.partition("Run them with: fjdgd ")[2].splitlines()[0]
    assert fjdgd(*shlex.split(command), "--out", "again").status == 0
    assert_allclose(Run.load("again").models["weight"], run.models["weight"], atol=3e-5)


@pytest.mark.slow
def test_a_rare_exposure_keeps_its_risk_and_coefficients_are_in_the_tables_units(fjdgd):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"site": random.choice(list("ABCD"), 2000), "age": random.normal(50, 9, 2000)}
    )
    table["exposed"] = np.where(random.random(2000) < 0.04, "yes", "no")
    table["y"] = random.random(2000) < np.where(table.exposed == "yes", 0.75, 0.1)
    table.to_csv("t.csv", index=False)
    fjdgd("fit", "t.csv", "--agent", "site", "--label", "y", "--out", "fit")
    fjdgd("predict", "fit", "t.csv", "--out", "p.csv")
    risk, is_exposed = pd.read_csv("p.csv")["probability-True"], table.exposed == "yes"
    assert risk[is_exposed].mean() == pytest.approx(table.y[is_exposed].mean(), abs=0.03)

    own = pd.read_csv("fit/coefficients.csv", index_col="agent").loc[table.site].reset_index()
    logits = (
        own.intercept
        + own.age * table.age
        + own["exposed=yes"].where(is_exposed, own["exposed=no"])
    )
    assert_allclose(1 / (1 + np.exp(-logits)), risk, atol=1e-5)
    gains = pd.read_csv("fit/gains.csv")
    assert list(gains) == ["agent", "rows", "alone", "together", "gain", "low", "high", "verdict"]
    assert_allclose(gains.alone - gains.together, gains.gain)


def test_the_rows_that_judge_neither_train_nor_tune():
    table, seen = table_of("number"), []
    for _ in range(2):
        node = tuning_node(table)
        outcome, is_judged = node.tune_here(lambda share: None), node.folds.fold.numpy() == 0
        seen.append([each.held_out[0].numpy() for each in (outcome.alone, outcome.together)])
        table.loc[is_judged, "label"] *= -30
    for before, after in zip(*seen, strict=True):
        assert_allclose(before[is_judged], after[is_judged], atol=1e-9)
        assert not np.allclose(before[~is_judged], after[~is_judged], atol=0.1)


@pytest.mark.slow
def test_the_intervals_cover_the_true_gains():
    found = [true_gains(*simulated_sites(seed, SIZES, 0.0, False), False) for seed in (50, 51, 52)]
    sites, groups = (pd.concat(each) for each in zip(*found, strict=True))
    assert groups.true.between(groups.low, groups.high).sum() >= 8
    assert set(groups.verdict[groups.group == "all"]) == {"gains"}
    assert sites.true.between(sites.low, sites.high).mean() >= 0.9
    assert (sites.high - sites.low)[sites.rows == 400].max() < 0.1


@pytest.mark.slow
def test_a_large_opposite_site_loses_next_to_nothing_and_is_not_told_that_it_gains():
    large = true_gains(*simulated_sites(50, [3000] + [60] * 20, 0, False, True), False)[0].iloc[0]
    assert large.true > -0.005
    assert large.verdict != "gains"


def test_what_it_chooses_itself_is_refused(fjdgd):
    table_of("binary").to_csv("t.csv", index=False)
    status, _, err = fjdgd("fit", "t.csv", "--label", "label", stubbornness=0.5)
    assert (status, Path("runs").exists()) == (2, False)
    assert "Remove 'stubbornness'" in err
    with pytest.raises(InputError, match=r"set gossip-steps=\d+"):
        simulate(algorithm="mixed-effects")
