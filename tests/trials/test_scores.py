"""What is read from an app's replies, and what is said of a score that is missing."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flwr_fjdgd import InputError, Run, compare
from flwr_fjdgd.experiments.trials.project import Project
from flwr_fjdgd.report.comparison import comparison_notes
from tests.trials.apps.kinds.kinds_app import RareClass
from tests.trials.conftest import APPS
from tests.trials.tiny import write_app

pytestmark = [pytest.mark.usefixtures("apps"), pytest.mark.filterwarnings("ignore::UserWarning")]
OURS, PAIR = {"algorithm": ["fj-dgd-2"]}, {"algorithm": ["app", "local"]}


def of_kind(kind, **settings):
    return compare(APPS / "kinds", supernodes=6, run_config={"kind": kind}, **settings)


def summary_of(found, row=0):
    return Run.load(found.table["run"][row]).summary


@pytest.mark.parametrize(
    ("kind", "key", "advised", "words"),
    [
        ("segmentation", "dice", "fj-dgd-2", "clearly better than the app's FedAvg"),
        ("forecasting", "mae", "local", "in percent of the larger score"),
        ("coding", "accuracy", "fj-dgd-2", "clearly better at 6 and clearly worse at 0"),
        ("survival", "c_index", None, "Training alone is clearly worse"),
        ("control", "regret", None, "since training made it lower"),
        ("recommender", "rmse", None, "everyone's data is left out of the verdict"),
    ],
)
def test_apps_of_many_kinds_get_a_sensible_answer(kind, key, advised, words):
    found = of_kind(kind)
    assert found.summary["metric"]["key"] == key and words in found.answer
    assert advised in found.summary["advised"] if advised else not found.summary["advised"]
    assert "app" not in found.summary["advised"]


def test_trees_are_refused_as_that():
    with pytest.raises(InputError, match=r"bytes, as when trees are serialized.*algorithm=app"):
        of_kind("trees")


def test_a_reply_that_cannot_be_mixed_is_not_blamed_on_the_app():
    records = (
        "{'a': ArrayRecord([w]), 'b': ArrayRecord([w]), 'm': MetricRecord({'num-examples': 1})}"
    )
    app = write_app(train=f"return Message(RecordDict({records}), reply_to=message)")
    with pytest.raises(InputError, match="train function works, but its model cannot be mixed"):
        compare(app, supernodes=3, vary=OURS)


@pytest.mark.draws
def test_a_committees_report_on_a_rare_class():
    found = of_kind("rareclass", metric="auc,accuracy")
    (model,) = Run.load(found.table["run"][0]).models.values()
    scores = [RareClass(site).test(model[0].numpy())["auc"] for site in range(6)]
    assert found.table["global-test-auc"][0] == pytest.approx(np.nanmean(scores))
    assert "no AUC on own data at site Cork: its evaluation gave nan." in found.answer
    sites = pd.read_csv(found.folder / "sites.csv").query("method == 'app'")
    assert sites["local-test-auc"].tolist() == pytest.approx(scores, nan_ok=True)
    assert sites["local-test-accuracy"].notna().all()
    page = (found.folder / "report.html").read_text().partition("<summary>Settings")[0]
    text = html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", " ", page, flags=re.S))
    for words in ("AUC on own data, by site", "Accuracy by round", "λ (FJ-DGD-2)", "Évora"):
        assert words in text
    assert not re.findall(r"\b(?:nodes?|agents?|local|global|fedavg-finetune|fj-dgd-2)\b", text)


def test_a_site_that_cannot_train_has_one_name_and_its_true_cause():
    app = write_app(train="assert node != 2, 'no rows'")
    code = (app / "tiny_app.py").read_text().replace("Message, ", "ConfigRecord, Message, ", 1)
    named = '{"metrics": metrics, "about": ConfigRecord({"site": ["Bern", "Graz", "Lyon"][node]})}'
    (app / "tiny_app.py").write_text(code.replace('{"metrics": metrics}', named))
    found = compare(app, supernodes=3, vary=PAIR)
    assert "no training at site Lyon: it failed." in found.answer
    notes = " ".join(comparison_notes(found.summary))
    assert "Site Lyon could not train: AssertionError: no rows" in notes
    assert str(app / "tiny_app.py") in notes


def test_every_number_is_kept_and_another_metric_trains_nothing(tmp_path):
    calls = tmp_path / "calls"
    metrics = '{"loss": loss, "fit": -loss, "mae": loss**0.5, "recall": [0.5, 1 / (1 + loss)]}'
    app = write_app(metrics=metrics, train=f"print(file=open({str(calls)!r}, 'a'))")
    first, count = compare(app, supernodes=3, out_dir="out"), calls.stat().st_size
    history = Run.load(first.table["run"][0]).history
    assert len(history) == 4 * 3
    assert history["local-test-recall-1"].tolist() == pytest.approx(
        1 / (1 + history["local-test-loss"])
    )
    second = compare(app, supernodes=3, out_dir="out", metric="+fit,loss")
    assert calls.stat().st_size == count
    assert second.table["global-test-fit"].tolist() == (-first.table["global-test-loss"]).tolist()
    assert "'mae'" in first.answer and "'fit', where higher is better" in second.answer
    assert "tested neighbors, by 'mae'" in second.answer
    compare(app, supernodes=3, out_dir="out", metric="+mae")  # λ was chosen the other way.
    assert calls.stat().st_size > count


def test_a_name_changes_neither_stubbornness_nor_the_defense():
    """The error goes by five names. The last two apps report more, and are told what judges."""
    replies = ['{"mse": loss}', '{"neg_loss": -loss}', '{"accel_rmse": loss}']
    cases = [(each, "") for each in replies] + [
        ('{"accumulated_steps": 7, "e": loss}', "-e"),
        ('{"accuracy": 0.5, "e": loss}', "-e"),
    ]
    attack = {"defense": "auto", "attack": "sign-flip", "num_attackers": 1, "vary": OURS}
    models = []
    for metrics, metric in cases:
        found = compare(
            write_app(metrics=metrics, rounds=15), supernodes=6, metric=metric, **attack
        )
        models.append(Run.load(found.table["run"][0]).models["0"].numpy())
        assert not any("distances alone" in note for note in found.summary["notes"])
    assert models[3] == pytest.approx(models[0]) and models[4] == pytest.approx(models[0])
    # An unusual name is checked in round 1, in which the defense therefore tests nothing.
    assert models[1] == pytest.approx(models[2])
    assert models[1] == pytest.approx(models[0], abs=0.05)


def test_a_direction_that_nothing_tells_is_asked_for():
    app = write_app(metrics='{"odd": loss * (-1) ** node}')
    found = compare(app, supernodes=4, vary=PAIR, out_dir="out")
    assert found.answer.startswith("There is no verdict") and "metric=-odd" in found.answer
    assert (
        "where lower is better"
        in compare(app, supernodes=4, vary=PAIR, out_dir="out", metric="-odd").answer
    )


def test_a_number_that_only_some_nodes_report_is_their_mean():
    end = "Path('seen').write_text(repr(dict(result.evaluate_metrics_clientapp[4])))"
    app = write_app(metrics='{"loss": loss, f"recall-{node}": 0.9}', strategy="FJDGD()", end=end)
    found = compare(app, supernodes=3, vary={"algorithm": ["app"]})
    assert "'recall-0': 0.9," in (found.table["run"][0] / "files/seen").read_text()
    assert summary_of(found)["metrics-by-examples"]["recall-2"] == pytest.approx(0.9)


def test_a_perfect_score_is_kept_and_a_stub_is_named():
    found = compare(write_app(metrics='{"error": float(loss > 0.9)}'), supernodes=6, vary=PAIR)
    assert found.table["local-test-error"].tolist()[1] == 0
    assert "choose training alone" in found.answer.lower()
    found = compare(write_app(metrics='{"error": 0.0}'), supernodes=3, vary=PAIR)
    assert "its evaluation gives 0 for every model" in found.answer


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("assert node != 1, 'no labels'", "its evaluation failed (AssertionError: no labels)"),
        ("node == 1 and sys.exit(3)", "it called sys.exit(3)"),
        ("loss = float('inf') if node == 1 else loss", "its evaluation gave inf"),
    ],
)
def test_a_missing_score_has_its_cause_and_takes_no_other(code, cause):
    found = compare(write_app(evaluate=code), supernodes=3, vary=PAIR)
    assert cause in next(line for line in found.answer.splitlines() if "at site 1" in line)
    assert found.table.filter(like="test-loss").notna().all(axis=None)


def test_a_node_that_exits_fails_alone():
    found = compare(write_app(train="node == 1 and sys.exit(3)"), supernodes=4)
    assert any("'1' could not train" in n and "sys.exit(3)" in n for n in found.summary["notes"])
    assert found.table["local-test-loss"].notna().all()


@pytest.mark.draws
def test_a_method_that_fails_leaves_the_others_their_scores():
    app = write_app(train="assert 'fjdgd-call' not in message.content['config'], 'odd'")
    found = compare(app, supernodes=3, vary={"algorithm": ["app", "fj-dgd-2"]})
    assert found.table["local-test-loss"].notna().tolist() == [True, False]
    assert "under FJ-DGD-2: the run failed (AssertionError: odd)" in found.answer


def test_state_in_files_is_announced_and_a_cache_is_not():
    def warns(code):
        found = compare(write_app(train=code), supernodes=3, vary=OURS)
        return any("state in files, such as" in note for note in found.summary["notes"])

    assert warns("os.path.exists(f := f'{node}.npy') and np.load(f); np.save(f, w)")
    assert not warns("np.load(f) if os.path.exists(f := f'{node}.npy') else np.save(f, w)")


def test_the_number_of_nodes_says_where_it_is_from():
    project = write_app() / "pyproject.toml"
    federation = ["[tool.flwr.federations]", 'default = "a"', "a.options.num-supernodes = 3"]
    project.write_text("\n".join([(plain := project.read_text()), *federation]))
    assert Project.read(project.parent).count_nodes() == (
        3,
        "There are 3 nodes, as num-supernodes in the app's pyproject.toml says.",
    )
    project.write_text("\n# ".join([plain, *federation]))
    with pytest.warns(UserWarning, match="10 nodes, the default.*give --supernodes 3"):
        compare(project.parent, vary={"algorithm": ["app"]})


def test_a_package_under_src_is_told_to_be_installed():
    (app := write_app()).joinpath("src").mkdir()
    Path(app, "tiny_app.py").rename(app / "src/tiny_app.py")
    with pytest.raises(InputError, match=r"under src/.*pip install --editable"):
        compare(app, supernodes=3)


def test_a_site_that_cannot_score_others_models_costs_them_no_score():
    app = write_app(evaluate="loss = np.nan if node == 4 and w[0] < 1.9 else loss")
    found = compare(app, supernodes=5, vary={"algorithm": ["local"]}, metric="loss")
    assert "leaves out the rows of site '4'" in " ".join(comparison_notes(found.summary))
    ends = np.array([[node, 1] for node in range(5)])
    models = ends + (-3 - ends) / 16
    losses = ((models[:, None] - ends[:4]) ** 2).sum(-1)
    assert found.table["global-test-loss"][0] == pytest.approx(losses.mean())


def test_the_answer_names_a_site_that_never_trained():
    found = compare(write_app(train="assert node != 2"), supernodes=6, vary=PAIR)
    assert "There is no training at site 2: it failed" in found.answer
    assert sum("Traceback" in note for note in found.summary["notes"]) <= 1


def test_no_stubbornness_is_chosen_by_a_number_whose_direction_is_unknown():
    app = write_app(metrics='{"x": (-1) ** node * loss}')
    summary = summary_of(compare(app, supernodes=4, vary=OURS))
    assert any("Choosing λ needs the direction of 'x'" in note for note in summary["notes"])
