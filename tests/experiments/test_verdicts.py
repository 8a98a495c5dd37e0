"""The verdict on made-up scores, whose truth is known."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from flwr_fjdgd.core.learning.metrics import choose_metrics
from flwr_fjdgd.report.answer import answer_of
from flwr_fjdgd.report.cases import Case, with_metrics
from flwr_fjdgd.report.ranking import Ranking
from simulations.verdicts import METHODS, ROWS, entries_of, rates

APP, ALONE, TUNED, OURS = METHODS


def matrix(own, others, sites=6, seed=0):
    """Each model's score on each site, for one seed, with a little luck."""
    luck = np.random.default_rng(seed).normal(0, 0.004, (1, sites, sites))
    return np.where(np.eye(sites), own, others) + luck


def answer(scores, start=None):
    entries = [each for results in entries_of(scores).values() for each in results]
    for entry in entries if start else ():
        entry.summary["numbers"]["start"] = dict.fromkeys(entry.summary["agents"], start)
    rows = [{"algorithm": each.given["algorithm"]} for each in entries]
    comparison = {"varied": ["algorithm"], "config": {}, "results": rows}
    found = answer_of(comparison, with_metrics(entries))
    json.dumps(found, allow_nan=False)
    return found


def of_means(means, key="auc"):
    return {m: {key: matrix(*pair, seed=at)} for at, (m, pair) in enumerate(means.items())}


@pytest.mark.parametrize(
    ("ours", "key", "words", "advised"),
    [
        ((0.95, 0.9), "auc", "Choose FJ-DGD-2: it is clearly better than the app's", [OURS]),
        ((0.95, 0.7), "auc", "own data, choose FJ-DGD-2. If a site's model must", [OURS, APP]),
        ((0.7, 0.7), "auc", "own data, choose training alone. If", [ALONE, APP]),
        ((0.9, 0.5), "auc", "choose training alone or FJ-DGD-2: each is", [ALONE, OURS, APP]),
        ((0.7, 0.4), "loss", "Choose FJ-DGD-2", [OURS]),
        ((0.95, 0.9), "loss", "own data, keep the app as it is. If", [APP, ALONE]),
    ],
)
def test_the_verdict_weighs_all_methods(ours, key, words, advised):
    found = answer(of_means({APP: (0.8, 0.8), ALONE: (0.9, 0.5), OURS: ours}, key))
    assert set(found["advised"]) == set(advised)
    assert words in found["answer"][0].replace(
        "FJ-DGD-2 or training alone", "training alone or FJ-DGD-2"
    )
    assert ('FJDGD(preset="recommended")' in found["lines-to-paste"]) == (OURS in advised)
    assert ('FJDGD(algorithm="local")' in found["lines-to-paste"]) == (ALONE in advised)


def test_equal_methods_get_no_advice_but_what_would_settle_it():
    noise = np.random.default_rng(1).normal(0.7, 0.05, (4, 1, 6, 6))
    found = answer({method: {"auc": each} for method, each in zip(METHODS, noise, strict=True)})
    assert found["answer"][0].startswith("Cannot tell") and "To settle it" in found["answer"][0]
    assert not found["advised"] and not found["lines-to-paste"]


@given(st.integers(0, 10**6))
def test_it_depends_only_where_something_is_advised(seed):
    random = np.random.default_rng(seed)
    shifts = random.normal(0, [[[[0.1]]], [[[0.02]]], [[[0.01]]], [[[0.01]]]], (4, 1, 1, 4))
    own = np.eye(4) * random.normal(0, 0.04, (4, 1, 1, 1))
    scores = 0.7 + shifts + own + random.normal(0, 0.005, (4, 1, 4, 4))
    found = answer({method: {"auc": each} for method, each in zip(METHODS, scores, strict=True)})
    assert found["answer"][0].startswith("Cannot tell") == (not found["advised"])


def test_a_method_that_trails_on_one_score_alone_does_not_make_it_depend():
    """Ours is a little behind fine-tuning at each site. All else is too erratic to tell."""
    own = {APP: [0.97, 0.7, 0.75, 0.95], TUNED: [0.95] * 4, OURS: [0.94, 0.941, 0.939, 0.94]}
    others = {APP: [0.9, 0.6, 0.9, 0.7], TUNED: [0.7] * 4, OURS: [0.6, 0.95, 0.6, 0.95]}
    found = answer({m: {"auc": np.where(np.eye(4), own[m], others[m])[None]} for m in own})
    assert not found["advised"] and found["answer"][0].startswith("Cannot tell")


def test_sites_that_clearly_gain_are_not_told_that_no_method_has_shown_a_gain():
    theirs, ours = np.full((2, 1, 4, 4), 0.5)
    errors = np.full((1, 4, 4), 0.001)
    for gains, is_said in (([0.01, 0.01, 0.02, 0.4], False), ([0.001, 0, -0.001, 0], True)):
        ours[0, range(4), range(4)] = 0.5 + np.array(gains)
        scores = {m: {"auc": s, "auc_se": errors} for m, s in {APP: theirs, OURS: ours}.items()}
        choice = answer(scores)["answer"][0]
        assert choice.startswith("Cannot tell")
        assert ("No method has shown a gain" in choice) == is_said


def test_a_large_lead_that_is_not_clear_outweighs_a_tiny_loss_that_is():
    theirs, ours = np.full((2, 1, 6, 6), 0.79)
    ours[0, range(6), range(6)] = [0.99, 0.99, 0.99, 0.99, 0.6, 0.75]
    entries = entries_of({APP: {"auc": theirs}, OURS: {"auc": ours}})
    for scope in ("global", "hosted"):
        for numbers in entries[OURS][0].summary["numbers"][scope].values():
            numbers["auc"] = 0.787
    ranking = Ranking(Case(entries, True))
    assert ranking.beats(*ranking.methods, "global") and not ranking.dropped


def test_a_site_without_test_rows_widens_no_margin():
    entries = entries_of(of_means({APP: (0.8, 0.8), OURS: (0.9, 0.7)}, "accuracy"))
    margins = []
    for _ in range(2):
        ranking = Ranking(Case(entries, True))
        margins.append(ranking.lead(*ranking.methods, "global").margin)
        for (entry,) in entries.values():
            for each in (entry.summary["test-examples"], entry.summary["numbers"]["local"]):
                each.pop("3", None)
    assert margins[1] < 1.2 * margins[0]


def test_a_method_that_has_no_score_at_a_site_does_not_win_by_that():
    scores = of_means({APP: (0.7, 0.7), OURS: (0.9, 0.9)})
    scores[OURS]["auc"][0, 3] = np.nan
    entries = entries_of(scores)
    for scope in ("local", "global"):
        del entries[OURS][0].summary["numbers"][scope]["3"]["auc"]
    assert not Ranking(Case(entries, True)).advised


@given(st.integers(0, 10**6), st.integers(2, 4), st.sampled_from([1, 3]))
def test_no_method_is_advised_that_another_clearly_beats_with_nothing_in_return(seed, count, seeds):
    random = np.random.default_rng(seed)
    means = random.choice([0.6, 0.62, 0.7], (count, 2))
    scores = {
        method: {
            "auc": matrix(*pair) + random.normal(0, random.choice([0.01, 0.05]), (seeds, 6, 6))
        }
        for method, pair in zip(METHODS, means, strict=False)
    }
    ranking = Ranking(Case(entries_of(scores), True))
    for method in ranking.advised:
        for other in set(ranking.methods) - {method}:
            leads = [ranking.lead(method, other, scope) for scope in ("local", "global")]
            assert any(d.gain > d.margin for d in leads) or all(d.gain >= -d.margin for d in leads)


def test_the_margin_on_own_data_is_that_of_a_paired_t_test():
    theirs, ours = np.random.default_rng(0).normal(1, 0.1, (2, 1, 6, 6))
    ranking = Ranking(Case(entries_of({APP: {"loss": theirs}, OURS: {"loss": ours}}), True))
    lead = ranking.lead(*ranking.methods[::-1], "local")
    interval = stats.ttest_rel(np.diag(theirs[0]), np.diag(ours[0])).confidence_interval()
    assert [lead.gain - lead.margin, lead.gain + lead.margin] == pytest.approx(interval)


@pytest.mark.parametrize("key", ["auc", "loss", "balanced_accuracy", "recall"])
def test_a_site_gets_no_verdict_where_the_luck_of_its_rows_is_unknown(key):
    scores = {
        m: {key: np.repeat(matrix(v, v), 3, axis=0)} for m, v in {APP: 0.6, OURS: 0.9}.items()
    }
    found = answer(scores)
    assert {(g["low"], g["high"], g["verdict"]) for g in found["gains"]} == {
        (None, None, "cannot tell")
    }
    assert any("cannot be counted" in line and f"'{key}_se'" in line for line in found["answer"])


def test_a_standard_error_in_the_reply_gives_each_site_its_interval():
    errors = {APP: 0.03, OURS: 0.04}
    scores = of_means({APP: (0.6, 0.6), OURS: (0.9, 0.9)})
    gains = answer({m: s | {"auc_se": np.full((1, 6, 6), errors[m])} for m, s in scores.items()})[
        "gains"
    ]
    assert [g["high"] - g["gain"] for g in gains] == pytest.approx([1.96 * 0.05] * 6, rel=1e-3)
    assert {g["verdict"] for g in gains} == {"gains"}


def test_a_sites_interval_covers_the_true_gain_in_accuracy():
    right = np.random.default_rng(0).binomial(ROWS, [[0.8], [0.9]], (2, 1000)) / ROWS
    scores = {
        m: {"accuracy": np.tile(r, (1, 1000, 1))} for m, r in zip((APP, OURS), right, strict=True)
    }
    gains = answer(scores)["gains"]
    assert 0.93 < np.mean([site["low"] < 0.1 < site["high"] for site in gains]) < 0.98


@pytest.mark.parametrize("key", ["accuracy", "auc", "loss"])
def test_sites_that_happen_to_agree_get_no_interval_of_zero_width(key):
    scores = {m: {key: np.full((3, 4, 4), value)} for m, value in {APP: 0.5, OURS: 0.51}.items()}
    ranking = Ranking(Case(entries_of(scores), True))
    assert all(ranking.lead(*ranking.methods, scope).margin > 5e-4 for scope in ("local", "global"))


def test_sites_of_different_scale_are_compared_in_percent():
    sizes, shares = np.array([1, 10, 100, 1000.0]), np.array([0.7, 0.74, 0.66, 0.7])
    scores = {
        APP: {"mse": np.tile(sizes, (1, 4, 1))},
        OURS: {"mse": np.tile(sizes * shares, (1, 4, 1))},
    }
    found = answer(scores)
    margin = np.diff(stats.ttest_1samp(100 * (1 - shares), 0).confidence_interval())[0] / 2
    assert found["advised"] == [OURS]
    assert f"by 30.0% ± {margin:.1f}%" in found["answer"][2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("metric", "sites", "seeds"), [("accuracy", 4, 3), ("auc", 6, 1), ("loss", 10, 3)]
)
def test_the_verdict_errs_as_seldom_as_it_says(metric, sites, seeds):
    """The benchmark has more comparisons, and so tighter figures."""
    found = rates(metric, sites, seeds, count=200)
    assert found["false winner of 4"] <= 0.05
    assert min(found["own data covered"], found["everyone's covered"]) >= 0.92
    assert found["named alone, of three t-tests'"] >= 0.8


NAMES = ["auc", "val_acc", "Dice", "loss", "test-MSE", "neg_loss", "accel_rmse", "score", "gain"]
NAMES += ["accumulated_cost", "accuracy_drop", "errorFreeRate", "c_index", "1-auc", "x"]


@given(
    st.lists(st.sampled_from(NAMES), min_size=2, max_size=2, unique=True),
    st.lists(st.sampled_from([1, 100, 0.01, 7e3, -1, -100]), min_size=2, max_size=2),
    st.sampled_from([(0.95, 0.9), (0.95, 0.7), (0.6, 0.6)]),
    st.booleans(),
)
def test_the_verdict_survives_other_names_orders_scales_and_signs(names, factors, ours, has_start):
    """Both numbers of the reply measure the same thing. One is a score and one an error."""
    plain = of_means({APP: (0.8, 0.8), ALONE: (0.9, 0.5), OURS: ours})

    def reply(score, step=1):
        numbers = [(names[0], factors[0] * score), (names[1], factors[1] * (1.5 - score))]
        return dict(numbers[::step])

    found, reordered = (
        answer({m: reply(s["auc"], step) for m, s in plain.items()}, has_start and reply(0.3, step))
        for step in (1, -1)
    )
    assert found["answer"] == reordered["answer"]
    (metric,), text = found["metrics"], " ".join(found["answer"])
    assert repr(metric["key"]) in text
    is_same = set(found["advised"]) == set(answer(plain)["advised"])
    if has_start:  # Training shows the direction, so a wrong one comes with a doubt and its cure.
        assert is_same or (metric["doubt"] in text and "metric=" in metric["doubt"])
    else:
        assert is_same or "There is no verdict" in text or " is better." in text


@pytest.mark.parametrize(
    ("reply", "key", "is_loss"),
    [
        ({"num_events": 12, "c_index": 0.7}, "c_index", False),
        ({"pixel_accuracy": 0.99, "dice": 0.5}, "dice", False),
        ({"loss": 0.4, "auc": 0.8}, "auc", False),
        ({"train_acc": 0.9, "val_loss": 0.3}, "val_loss", True),
        ({"accumulated_steps": 7, "test_loss": 2.0}, "test_loss", True),
        ({"dice_loss": 0.2, "eval_time": 3.0}, "dice_loss", True),
        ({"accel_rmse": 11.9}, "accel_rmse", True),
        ({"neg_loss": -2.0}, "neg_loss", False),
        ({"neg_log_likelihood": 2.0}, "neg_log_likelihood", True),
        ({"accuracy": -0.9}, "accuracy", True),
        ({"recall[0]": 0.9, "mIoU": 0.5}, "mIoU", False),
        ({"auc_gap": 0.1, "mse": 0.5}, "mse", True),
        ({"auc_ci_width": 0.1, "accuracy": 0.5}, "accuracy", False),
        ({"loss": 0.0, "f1": 0.7}, "f1", False),
        ({"auc_se": 0.1, "Top5Accuracy": 90.0}, "Top5Accuracy", False),
    ],
)
def test_the_metric_that_tells_most_judges(reply, key, is_loss):
    (metric,) = choose_metrics("", [({}, reply)])
    assert (metric.key, metric.is_loss) == (key, is_loss)


@pytest.mark.parametrize(
    ("key", "before", "after", "basis", "is_loss"),
    [
        ("regret", 9, [1, 2, 3], "training", True),
        ("utility", 0, [1, 2, 3], "training", False),
        ("utility", 2, [1, 2, 3], "unknown", False),
        ("accuracy_drop", 0.9, [0.1, 0.2, 0.3], "unknown", False),
        ("loss", -1, [-2, -3, -4], "training", True),
        ("loss", 1, [2, 3, 4], "name", True),
    ],
)
def test_a_direction_in_doubt_goes_by_training_and_says_so(key, before, after, basis, is_loss):
    (metric,) = choose_metrics("", [({key: before}, {key: value}) for value in after])
    assert (metric.basis, metric.is_loss) == (basis, is_loss)
    assert "metric=" in metric.doubt
    (given,) = choose_metrics(f"-{key}", [({key: before}, {key: value}) for value in after])
    assert given.is_loss and not given.doubt
