"""A table is read as it is meant, and what is printed of its model is true."""

import gzip
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from flwr_fjdgd import InputError, fit, predict, simulate
from flwr_fjdgd.runs.data import load_dataset
from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.tables import packed

RANDOM = np.random.default_rng(0)


def loaded(table, **more):
    return load_dataset(Settings.parse({"dataset": table, **more}).with_defaults())


def warnings_of(table, **more):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        loaded(table, **more)
    return " ".join(str(each.message) for each in told)


def plain(rows=240, **columns):
    x = np.random.default_rng(1).normal(size=(2, rows)).round(3)
    return pd.DataFrame({"agent": np.arange(rows) % 3, "x": x[0], "label": x.sum(0), **columns})


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("target", ["number", "count", "two", "three"])
def test_the_coefficients_are_those_of_statsmodels(target, standardize):
    random = np.random.default_rng(2)
    table = pd.DataFrame({"agent": "a", "x": random.normal(1, 2, 400), "ward": ["e", "w"] * 200})
    linear = 0.5 * table.x - 0.7 * (table.ward == "w")
    table["label"], reference = {
        "number": (50 + 9 * linear + random.normal(size=400), sm.OLS),
        "count": (random.poisson(np.exp(1 + linear)), sm.Poisson),
        "two": (1 * (linear + random.logistic(size=400) > 0), sm.Logit),
        "three": (np.digitize(linear + random.logistic(size=400), [-0.5, 1]), sm.MNLogit),
    }[target]
    design = np.c_[np.ones(400), table.x, table.ward == "w"]
    expected = np.asarray(reference(table.label, design).fit(disp=0).params).reshape(3, -1).T
    found = simulate(
        dataset=table,
        target=target if target in ("number", "count") else "classes",
        algorithm="mixed-effects",
        standardize=standardize,
        regularization=1e-9,
        slope_tie=0.01,
        intercept_tie=0.01,
        test_fraction=0,
        num_rounds=600,
        eval_every=0,
    ).coefficients[-len(expected) :]
    ours = np.c_[found.intercept + found["ward=e"], found.x, found["ward=w"] - found["ward=e"]]
    np.testing.assert_allclose(ours, expected, 1e-3, 2e-3)


def visits(patients, seed):
    random, count = np.random.default_rng(seed), 8 * patients
    people = pd.DataFrame(random.normal(size=(count, 8))).add_prefix("x")
    people["y"] = people.iloc[:, :4].sum(axis=1) / 2 + random.normal(size=count)
    people = people.assign(site=np.arange(count) % 8, who=[f"p{n}" for n in range(count)])
    rows = people.loc[people.index.repeat(6)].reset_index(drop=True)
    return rows.assign(y=rows.y + random.normal(size=len(rows)) / 2)


def test_with_subjects_the_held_out_loss_is_that_on_new_patients():
    old, new = visits(12, 0), visits(100, 1)
    run = fit(old, label="y", agent="site", subject_column="who")
    true = ((predict(run, new.drop(columns="who")).prediction - new.y) ** 2).mean()
    assert run.overall.together["all"] == pytest.approx(true, rel=0.25) and true < 1.6
    assert "who" not in run.coefficients


def test_copies_of_a_subjects_row_do_not_narrow_its_interval():
    from flwr_fjdgd.tuning.gains import site_gains

    def margins(copies):
        people = visits(12, 0)[::6]
        rows = people.loc[people.index.repeat(copies)]
        given = {"label_column": "y", "agent_column": "site", "subject_column": "who"}
        parsed = Settings.parse({"dataset": rows, "tune": True, "test_fraction": 0, **given})
        folds = LocalFleet.set_up(parsed).node.folds
        return site_gains(folds, folds.rows.targets.double() ** 2, folds.rows.targets * 0)[:, 3]

    torch.testing.assert_close(margins(6), margins(1))


@pytest.mark.parametrize("agent", ["site", "roaming", ""])
def test_a_subject_is_on_one_side_of_every_split(agent):
    table = visits(12, 0).assign(roaming=np.arange(576) % 4)
    given = {"dataset": table, "label_column": "y", "agent_column": agent, "subject_column": "who"}
    task = LocalFleet.set_up(Settings.parse(given | {"stubbornness": "auto"})).node.tasks[0]
    node = LocalFleet.set_up(Settings.parse(given | {"tune": True})).node
    trained, folds = np.concatenate(node.tasks[0].shards["train"]), node.folds.fold.numpy()
    people = pd.factorize(task.features[:, 0].numpy())[0]
    sides = [{*people[np.concatenate(task.shards[s])]} for s in ("train", "held-out", "test")]
    assert all(sides) and sum(map(len, sides)) == len(set(people))
    assert pd.Series(folds).groupby(people[trained]).nunique().max() == 1


def test_what_subjects_cannot_go_with_is_refused():
    table = visits(3, 0).assign(split=["train", "test"] * 72)
    given = {"dataset": table, "label_column": "y", "agent_column": "site", "subject_column": "who"}
    with pytest.raises(InputError, match="'p0' has both training and test rows"):
        simulate(**given, split_column="split")
    with pytest.raises(InputError, match="protects a row, not a subject"):
        simulate(**given, epsilon=1, bounds="x0=-3:3,y=-5:5")


@pytest.mark.parametrize(
    ("change", "more", "words"),
    [
        (lambda t: t, {"ignore_columns": "who"}, "'who' has 96 values"),
        (lambda t: t.drop(columns="who"), {}, "recur together"),
        (lambda t: t.drop(columns="who").round(1), {}, "recur together"),
        (lambda t: t[["site", "y"]].assign(PatientID=t.index // 6), {}, "'PatientID' has 96"),
        (lambda t: t[["site", "y"]].assign(USUBJID=t.who), {}, "'USUBJID' has 96"),
        (lambda t: t[["site", "y"]].assign(patient=t.index // 6 % 16), {}, "'patient' has 16"),
        (lambda t: t[["site", "y"]].assign(mrn=t.index * 5 // 6), {}, "'mrn' has 480"),
    ],
)
def test_repeated_subjects_are_warned_of(change, more, words):
    assert words in warnings_of(
        change(visits(12, 0)), label_column="y", agent_column="site", **more
    )


def test_an_ordinary_table_draws_no_doubt():
    age = RANDOM.integers(20, 90, 2000)
    columns = {"age": age, "born": 2020 - age, "pulse": RANDOM.integers(50, 110, 2000)}
    columns |= {"children": age % 5, "dose": 250 * (age % 3 + 1), "id": np.arange(2000)}
    columns["seen"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(age * 7, "D")
    columns |= {"bent": (age - 50) ** 2, "change": age % 7 - 2, "months": 12 * age}
    columns |= {"score": age % 10, "percent": RANDOM.integers(0, 100, 2000)}
    assert not warnings_of(plain(2000, **columns), ignore_columns="id,months")


def test_a_subject_may_be_the_index_and_those_with_no_name_are_dealt_apart():
    table = visits(12, 0).drop(columns="site")
    table.loc[:287, "who"] = ""
    given = {"label_column": "y", "agent_column": "", "subject_column": "who", "num_agents": 4}
    with pytest.warns(UserWarning, match="288 rows have no 'who'"):
        data = loaded(table.set_index("who"), **given)[0]
    assert max(map(len, data.train)) < 200


@pytest.mark.parametrize(
    ("values", "marks"),
    [
        (range(1, 6), "9"),
        (range(1, 6), "88,99"),
        (range(1, 11), "77,88,99"),
        (range(40, 120), "997,998,999"),
        (range(0, 900, 9), "7777,9999"),
        (range(0, 60), "-9,-8"),
        (range(20, 90), "-1"),
        (range(20, 100), "-9,999"),
        (range(2), "9"),
    ],
)
def test_every_mark_for_unknown_is_named_and_its_cure_works(values, marks):
    table = plain(answer=np.resize([*map(int, marks.split(",")), *values], 240))
    assert f"set missing-values={marks}." in warnings_of(table)
    assert "far from" not in warnings_of(table, missing_values=marks)


def test_what_a_file_without_types_spells_as_a_quantity_is_warned_of(tmp_path):
    days = pd.date_range("2020-01-01", periods=240).strftime("%Y%m%d").astype(int)
    stay = pd.to_timedelta([1, 2, 36] * 80, "h")
    table = plain(seen=days, stay=stay, icd9_code=[250.01, 401.9, 428.0] * 80)
    table.to_csv(path := tmp_path / "t.csv", index=False)
    for words in ("'seen' may hold dates", "'stay' is one-hot", "'icd9_code' may hold codes"):
        assert words in warnings_of(path)


def test_a_label_for_one_value_leaves_statas_other_values_as_written(tmp_path):
    table = plain(dose=np.float32([0.1, 2.7, 99.9, 5] * 60))
    labels = {"dose": {5: "refused"}}
    table.to_stata(path := tmp_path / "t.dta", write_index=False, value_labels=labels)
    dose = loaded(path, missing_values="99.9,refused")[1]["features"][1]
    assert dose["shift"] == pytest.approx(1.4, abs=0.2)


@pytest.mark.parametrize(
    ("values", "categories", "words"),
    [
        (pd.Categorical([10, 2, 7] * 80), ["2", "7", "10"], ""),
        (["10", "2", "7"] * 80, ["2", "7", "10"], "stored as text.*categories"),
        (["1.5", "2", "7"] * 80, None, "stored as text.*numbers"),
        ([401, 250, 428] * 80, None, "may hold codes"),
        (pd.to_timedelta([1, 2, 36] * 80, "h"), None, ""),
        (pd.Categorical(["2020-Q1", "2020-Q3"] * 120), ["2020-Q1", "2020-Q3"], ""),
    ],
)
@pytest.mark.parametrize("form", ["frame", "parquet"])
def test_a_declared_type_is_believed(values, categories, words, form, tmp_path):
    table = plain(kind=values)
    if form == "parquet":
        table.to_parquet(table := tmp_path / "t.parquet")
    assert loaded(table)[1]["features"][1]["categories"] == categories
    assert pd.Series(warnings_of(table)).str.contains(words or "^$").all()


def test_leading_zeros_make_codes(tmp_path):
    plain(zip=["01234", "02134", "90210"] * 80).to_csv(path := tmp_path / "t.csv", index=False)
    assert loaded(path)[1]["features"][1]["categories"] == ["01234", "02134", "90210"]
    assert "'zip' has leading zeros" in warnings_of(path)


@pytest.mark.parametrize("mark", ["1900-01-01", "1970-01-01", "2099-12-31", "1921-03-04"])
@pytest.mark.parametrize("is_typed", [False, True])
def test_a_placeholder_date_is_named_and_its_cure_works(mark, is_typed):
    days = pd.Series(pd.Timestamp("2021-01-01") + pd.to_timedelta(np.arange(240) * 3, "D"))
    days[:2] = pd.Timestamp(mark)
    table = plain(seen=days if is_typed else days.dt.strftime("%Y-%m-%d"))
    assert f"'seen' has {mark} in 2 rows" in warnings_of(table)
    assert loaded(table, missing_values=mark)[1]["features"][1]["scale"] < 220


def test_short_years_in_the_future_and_rounded_names_are_warned_of():
    born = [f"{13 + n % 9} Mar {60 + n % 30}" for n in range(240)]
    assert "read as in the year 2068" in warnings_of(plain(born=born))
    assert "rounded" in warnings_of(plain().assign(agent=["1.23457E+18", "7"] * 120))


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "resaved.csv": lambda table, path: table.replace({True: "TRUE", False: "FALSE"}).to_csv(
        path, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-8-sig", index=False
    ),
}
# How to draw each kind of column, and the formats that lose its values or its type.
KINDS = {
    "double": (lambda r: r.normal(0, 1e3, 60).round(4), ()),
    "single": (lambda r: np.float32(r.choice([0.1, 99.9, 2.7, np.nan], 60)), ("xlsx",)),
    "whole": (lambda r: pd.array(r.choice([None, *range(2, 99)], 60), "Int32"), ()),
    "huge": (lambda r: 2**60 + r.integers(0, 3, 60), ("xlsx", "dta")),
    "flag": (lambda r: r.random(60) < 0.5, ("dta",)),
    "word": (lambda r: r.choice(["Zürich", "a, b", "O'Neil", ""], 60), ()),
    "padded": (lambda r: r.choice(["007", "012", "900"], 60), ()),
    "digits": (lambda r: r.choice(["7", "12", "900"], 60), ("csv", "resaved.csv")),
    "level": (lambda r: pd.Categorical(r.choice(["low", "high"], 60), ["low", "high"]), ()),
    "day": (
        lambda r: pd.Timestamp("2019-01-01") + pd.to_timedelta(r.integers(0, 900, 60), "D"),
        (),
    ),
}


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(list(KINDS)), min_size=1, unique=True), st.integers(0, 99))
def test_every_format_gives_the_same_model(tmp_path_factory, kinds, seed):
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("formats")
    table = plain(60, **{kind: KINDS[kind][0](random) for kind in kinds})
    table["label"] = table["label"].round(3)
    if "huge" in kinds:
        table["agent"] = table.pop("huge")
    given = {"num_rounds": 2, "missing_values": "99.9", "dtype": "float64", "trade_off": ()}
    expected = simulate(dataset=table, **given)
    assert len(expected.summary["agents"]) == 3
    for ending in WRITERS.keys() - {each for kind in kinds for each in KINDS[kind][1]}:
        WRITERS[ending](table, path := folder / f"table.{ending}")
        run = simulate(dataset=path, **given)
        assert run.summary["agents"] == expected.summary["agents"], ending
        torch.testing.assert_close(run.models, expected.models, atol=1e-12, rtol=0, msg=ending)


def test_a_series_is_one_row():
    table = plain(ward=["e", "w"] * 120)
    run = simulate(dataset=table, num_rounds=5)
    pd.testing.assert_frame_equal(predict(run, table.iloc[7]), predict(run, table[7:8]))


def test_a_very_long_cell_is_read(tmp_path):
    plain(note=["a,\n" * 70_000] + [""] * 239).to_csv(path := tmp_path / "t.csv", index=False)
    assert len(loaded(path, ignore_columns="note")[0].features) == 240


def test_a_folder_that_cannot_be_written_is_found_before_the_fit(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"Cannot write to .*Not a directory"):
        fit(tmp_path / "never-read.csv", label="y", out_dir=tmp_path / "file/out")


def test_a_packed_file_is_measured_before_it_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(packed, "FIRST_BYTES", 1000)
    (path := tmp_path / "t.csv.gz").write_bytes(gzip.compress(bytes(2**20)) * 200)
    tracemalloc.start()
    with pytest.raises(InputError, match="unpacks to over 150 MiB"):
        packed.read_bytes(path, 150 * 2**20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**26
    path.write_bytes(gzip.compress(b"ab" * 5000))
    assert packed.read_bytes(path) == b"ab" * 5000


@pytest.mark.parametrize(
    ("mark", "share", "cells"),
    [
        ("9999-12-31 23:59:59", 0.4, pd.date_range("2020-01-01", periods=240, freq="31h")),
        ("ongoing", 0.2, pd.date_range("2020-01-01", periods=240)),
        ("not done", 0.6, np.arange(240) / 7),
    ],
)
def test_a_frequent_placeholder_is_named_with_the_setting_that_mends_it(mark, share, cells):
    table = plain(end=np.where(np.arange(240) < 240 * share, mark, pd.Index(cells).astype(str)))
    assert f"set missing-values={mark}." in warnings_of(table)
    with pytest.warns(UserWarning, match="Empty cells"):
        assert loaded(table, missing_values=mark)[0].features.shape[1] == 2


def test_all_words_among_numbers_are_named_at_once():
    with pytest.raises(InputError, match=r"this cell is 'QNS'.*Others are 'pending', 'lost'"):
        loaded(plain(lab=["QNS", "pending", "lost", *range(237)]))
