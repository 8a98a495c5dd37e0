import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from simulations.gains import simulated_sites
from tests.tables.sites import sites

pytestmark = pytest.mark.filterwarnings("ignore")


def scored(fjdgd, table):
    """Return the summary's scores, and the test rows with their predictions."""
    table = table.round(0).assign(
        split=np.where(np.arange(len(table)) % 3, "train", "test"), label=table.label
    )
    table.to_csv("t.csv", index=False)
    fjdgd(
        "run", "--out", "run", dataset="t.csv", split_column="split", dtype="float64", num_rounds=50
    )
    fjdgd("predict", "run", "t.csv", "--out", "p.csv")
    rows = pd.read_csv("p.csv").assign(label=table.label)
    summary = pd.read_json("run/summary.json", typ="series")
    return summary["scores"], rows[table.split == "test"], table.label[table.split == "train"]


@pytest.mark.parametrize("classes", [2, 3])
def test_class_scores_are_scikit_learns(fjdgd, classes):
    table, _ = simulated_sites(0, [200, 90, 120], 0.5, False)
    table["label"] = np.digitize(table.label, [0.5, 1.5][: classes - 1])
    scores, rows, trained = scored(fjdgd, table.drop(columns=["x3", "x4"]))  # So scores tie.
    chances = [f"probability-{label}" for label in range(classes)]
    shares = trained.value_counts(normalize=True).sort_index()
    constant = rows.assign(prediction=shares.idxmax(), **dict(zip(chances, shares, strict=True)))

    def odds(rows):
        return (
            rows[chances].div(rows[chances].sum(axis=1), axis=0)
            if classes > 2
            else rows[chances[1]]
        )

    for name, measure in {
        "accuracy": lambda r: metrics.accuracy_score(r.label, r.prediction),
        "balanced-accuracy": lambda r: metrics.balanced_accuracy_score(r.label, r.prediction),
        "auc": lambda r: metrics.roc_auc_score(r.label, odds(r), multi_class="ovr"),
        "log-loss": lambda r: metrics.log_loss(r.label, odds(r)),
    }.items():
        expected = [
            value
            for each in (rows, constant)
            for value in (
                measure(each),
                np.mean([measure(own) for _, own in each.groupby("agent")]),
            )
        ]
        assert list(scores["measures"][name].values()) == pytest.approx(expected, abs=1e-4)
    recall = metrics.recall_score(rows.label, rows.prediction, average=None)
    assert list(scores["recall"].values()) == pytest.approx(recall)


def test_the_rmse_and_the_means_are_scikit_learns(fjdgd):
    table, _ = simulated_sites(0, [200, 30], 0.5, False)
    scores, rows, trained = scored(fjdgd, table.assign(label=100 + 7 * table.label))
    rmse = scores["measures"]["rmse"]
    for key, guess in {
        "all-rows": rows.prediction,
        "constant-all-rows": [trained.mean()] * len(rows),
    }.items():
        assert rmse[key] == pytest.approx(
            metrics.mean_squared_error(rows.label, guess) ** 0.5, rel=1e-5
        )


def test_a_model_that_never_predicts_the_rare_class_is_called_out(fjdgd):
    table = pd.DataFrame({"agent": np.repeat(list("abc"), [100, 100, 4]), "x": np.arange(204) % 7})
    table.assign(label=np.where(np.arange(204) % 10, "well", "ill")).to_csv("t.csv", index=False)
    _, out, err = fjdgd("run", dataset="t.csv", test_fraction=0.12)
    assert "no better than a constant's, which always says 'well'" in err
    assert all(
        words in out
        for words in ("AUC", "0.000 for 'ill'", "of 24 rows right", "2 of 3 sites scored")
    )
    sites().to_csv("good.csv", index=False)
    assert "constant" not in fjdgd("run", dataset="good.csv", test_fraction=0.3).err
