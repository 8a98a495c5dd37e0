import contextlib
import csv
import gzip
import unicodedata
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from flwr_fjdgd import InputError, simulate
from flwr_fjdgd.runs.data import load_dataset
from flwr_fjdgd.settings.model import Settings
from tests.tables.sites import sites

CLEAN = sites().to_csv(index=False)
GERMAN = sites().to_csv(index=False, sep=";", decimal=",")


def load(path, **settings):
    return load_dataset(
        Settings.parse({"dataset": path, "dtype": "float64", **settings}).with_defaults()
    )


def written(folder, content, name="table.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def assert_same(path, tmp_path):
    (data, _), (clean, _) = load(path), load(written(tmp_path, CLEAN, "clean.csv"))
    assert (data.names, data.classes) == (clean.names, clean.classes)
    for rows, clean_rows in zip(data.train, clean.train, strict=True):
        assert torch.allclose(data.features[rows], clean.features[clean_rows], atol=1e-12)
        assert torch.equal(data.targets[rows], clean.targets[clean_rows])


def test_a_clean_table_is_scaled_and_one_hot_encoded(tmp_path):
    data, _ = load(written(tmp_path, CLEAN), test_fraction=0)
    frame = sites()
    numbers = frame[["age", "dose"]]
    expected = pd.concat(
        [(numbers - numbers.mean()) / numbers.std(ddof=0), pd.get_dummies(frame.ward)], axis=1
    )
    assert np.allclose(data.features, expected.to_numpy(float))
    assert (data.names, data.classes) == (["Genève", "New York", "Zürich"], ["ill", "well"])


FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "semicolons": GERMAN,
    "excel's hint": "sep=;\n" + GERMAN,
    "title": "Study 7, by agent;;;;\n\nExported;today;;;\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "spaces": CLEAN.replace(",", " ,  "),
    "case": CLEAN.replace("agent,", "AGENT,").replace("label", " Label"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("\nGenève", "\nagent,age,dose,ward,label\nGenève", 1),
    "unseen characters": CLEAN.replace("New York", "New\xa0York\u200b", 3),
    "quoted": sites().to_csv(index=False, quoting=csv.QUOTE_ALL),
    "thousands": sites().to_csv(index=False, float_format="{:,.2f}".format),
    "currency": sites().to_csv(
        index=False,
        sep=";",
        float_format=lambda v: f"{v:_.2f} €".replace("_", " ").replace(".", ","),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_everyday_forms_give_the_clean_files_result(tmp_path, form):
    assert_same(written(tmp_path, FORMS[form]), tmp_path)


def test_a_code_page_is_guessed_aloud_and_can_be_set(tmp_path):
    with pytest.warns(UserWarning, match="read as cp1252: line 2 has 'Zürich"):
        assert_same(written(tmp_path, GERMAN.encode("cp1252")), tmp_path)
    path = written(tmp_path, CLEAN.replace("Genève", "Łódź").encode("cp1250"))
    assert "Łódź" in load(path, text_encoding="cp1250")[0].names


def test_a_stray_byte_in_utf_8_is_named(tmp_path):
    with pytest.raises(InputError, match="line 92: a byte is not UTF-8"):
        load(written(tmp_path, CLEAN.encode() + "Zürich,1,2,A,ill".encode("cp1252")))


@pytest.mark.parametrize("twin", ["Ill", "ill.", "ｉｌｌ"])
def test_classes_that_are_nearly_one_are_pointed_out(tmp_path, twin):
    with pytest.warns(UserWarning, match=f"both 'ill' and '{twin}'"):
        load(written(tmp_path, CLEAN + f"Zürich,1,2,A,{twin}"))


@pytest.mark.filterwarnings("error")
def test_without_an_agent_column_rows_are_dealt(tmp_path):
    data, _ = load(written(tmp_path, CLEAN), agent_column="", num_agents=4, test_fraction=0)
    assert [len(rows) for rows in data.train] == [22] * 4


def test_other_formats_give_the_clean_files_result(tmp_path):
    frame = sites()
    frame.to_excel(tmp_path / "t.xlsx", index=False, startrow=2)
    frame.to_parquet(tmp_path / "t.parquet")
    texts = {name: frame[name].to_numpy(str) for name in ("ward", "agent", "label")}
    np.savez(tmp_path / "t.npz", x=frame[["age", "dose"]].to_numpy(), **texts)
    (tmp_path / "folder").mkdir()
    for (name, rows), sep in zip(frame.groupby("agent"), ",;\t", strict=True):
        path = tmp_path / "folder" / f"{name}.csv"
        rows.drop(columns="agent").to_csv(
            path, index=False, sep=sep, decimal="," if sep == ";" else "."
        )
    for name in ("t.xlsx", "t.parquet", "t.npz", "folder"):
        assert_same(tmp_path / name, tmp_path)


def test_empty_cells_take_the_mean_and_are_counted(tmp_path):
    frame = sites().astype({"dose": object})
    frame.loc[[0, 1], "dose"], frame.loc[2, "ward"], frame.loc[89, "label"] = ["", "N/A"], "", ""
    with pytest.warns(UserWarning) as caught:
        data, _ = load(
            written(tmp_path, frame.to_csv(index=False)), standardize=False, test_fraction=0
        )
    said = " ".join(str(warning.message) for warning in caught)
    assert "2 in 'dose', 1 in 'ward'" in said
    assert "1 rows with no label or no agent are left out" in said
    assert data.features[0, 1].item() == pytest.approx(sites().dose[2:89].mean())


def test_a_numeric_target_gets_linear_regression(tmp_path):
    frame = sites()
    frame["label"] = 1000 + 3 * frame.age + np.random.default_rng(0).normal(size=90)
    path = written(tmp_path, frame.to_csv(index=False))
    settings = {
        "algorithm": "local",
        "regularization": 0,
        "test_fraction": 0,
        "ignore_columns": "ward",
    }
    run = simulate(dataset=path, **settings)
    own = frame[frame.agent == "Genève"]
    _, (squares,), *_ = np.linalg.lstsq(np.c_[own.age, own.dose, np.ones(30)], own.label)
    assert run.metrics[-3]["local-train-rmse"] == pytest.approx(np.sqrt(squares / 30), rel=1e-3)
    assert run.summary["local-test-accuracy"] is None


def changed(column, values, **options):
    return sites().assign(**{column: values}).to_csv(index=False, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            changed("dose", ["12o", *range(89)]),
            "line 2: column 'dose' holds numbers, but this cell is '12o'",
        ),
        (changed("dose", ["inf", *range(89)]), "line 2: column 'dose' holds numbers"),
        (changed("dose", "1,234", sep=";"), "line 2: '1,234' in column 'dose' could have"),
        (changed("label", range(90)), "'label' .* like an ID"),
        (changed("label", [f"P{n}" for n in range(90)]), "'label' .* like an ID"),
        (changed("ward", [f"P{n}" for n in range(90)]), "like an ID.*ignore-columns"),
        (changed("agent", range(90)), "like an ID.*agent-column"),
        (changed("label", "ill"), "1 class"),
        (CLEAN + "Bern,1,2,A,\n", "Agent 'Bern' has no data"),
        (CLEAN + "Bern,1,2\n", "line 92: 3 cells, but the header has 5"),
        (CLEAN + "Bern,1,2,5,A,ill\n", "line 92: 6 cells"),
        (CLEAN + 'Bern,1,2,A,"ill\nBern,1,2,A,ill\n', "line 92: a quote is never closed"),
        (CLEAN + 'Bern,1,2,"A,ill\nBern,1,2,"A,ill\n', "line 92: a quote is never closed"),
        (changed("dose", ["7", "5%"] * 45), "line 2: '7' in column 'dose' has no percent sign"),
        (changed("dose", ["1e31", *range(89)]), "line 2: column 'dose' has a number over"),
        (changed("dose", [f"{n} mg" for n in range(90)]), "'0 mg' are read as text"),
        (CLEAN.replace("label", "lable"), "no column 'label'.*Did you mean 'lable'"),
        (CLEAN.replace("dose", "Age"), "two columns named 'age'"),
        ("agent,label\n", "no rows"),
        ("", "is empty"),
    ],
    ids=lambda value: value[-25:],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(written(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (changed("dose", ["5 mg", "7.5 mg"] * 45), "'dose' is one-hot encoded.* '5 mg'"),
        (changed("dose", ["1.2.4", "3.4.2"] * 45), "'dose' is one-hot encoded"),
        (changed("dose", ["1/2/2024", "3/4/2024"] * 45), "day or the month first"),
        (changed("notes", ""), "'notes' is empty in all training rows and is left out"),
        (changed("agent", ["1", "1.0"] * 45), "both '1' and '1.0'"),
        (CLEAN + "Bern,1,2,A,ill\nBern,1,2,A,NA\n", "1 rows with no label.*line 93"),
        (CLEAN + "Total,1,2,A,ill\n", "line 92: 'Total' is taken for an agent"),
    ],
    ids=lambda value: value[-25:],
)
def test_what_is_doubtful_is_pointed_out(tmp_path, content, message):
    with pytest.warns(UserWarning, match=message):
        assert load(written(tmp_path, content))[0].classes == ["ill", "well"]


def test_a_mistyped_column_to_ignore_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="no column 'dos' to ignore. Did you mean 'dose'") as said:
        load(written(tmp_path, CLEAN), ignore_columns="dos,WARD")
    assert len(said) == 1


@pytest.mark.filterwarnings("ignore:Empty cells")
def test_signs_and_dashes(tmp_path):
    path = written(tmp_path, changed("dose", ["-$5.50", "–2", "—"] * 30))
    data, _ = load(path, standardize=False, test_fraction=0)
    assert data.features[:3, 1].tolist() == [-5.5, -2, -3.75]


@pytest.mark.parametrize("decimal", ["auto", "comma"])
def test_a_workbooks_own_numbers_take_no_decimal_mark(tmp_path, decimal):
    sites().assign(dose=[1.234, "2,5", "3,5"] * 30).to_excel(tmp_path / "t.xlsx", index=False)
    data, _ = load(tmp_path / "t.xlsx", decimal=decimal, standardize=False)
    assert data.features[:3, 1].tolist() == [1.234, 2.5, 3.5]


def test_a_merged_cell_counts_in_each_of_its_rows(tmp_path):
    frame = sites().sort_values("agent", kind="stable")
    frame.set_index(["agent", "age"]).to_excel(tmp_path / "t.xlsx")
    assert_same((tmp_path / "t.xlsx").rename(tmp_path / "t.xlsm"), tmp_path)


def test_a_formula_that_was_never_computed_is_named(tmp_path):
    sites().assign(dose=["=B2*2", *range(89)]).to_excel(tmp_path / "t.xlsx", index=False)
    with pytest.raises(InputError, match="cell C2: the formula has no saved value"):
        load(tmp_path / "t.xlsx")


def test_a_date_is_one_category_in_any_format(tmp_path):
    frame = sites().assign(ward=pd.to_datetime(["2024-01-31", "2024-02-29"] * 45))
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    frame.to_parquet(tmp_path / "t.parquet")
    for name in ("t.xlsx", "t.parquet"):
        _, encoding = load(tmp_path / name, category_columns="ward")
        assert encoding["features"][2]["categories"] == ["2024-01-31", "2024-02-29"]


def test_lists_in_cells_and_archives_are_refused(tmp_path):
    sites().assign(dose=[[1.0, 2.0]] * 90).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(InputError, match=r"'dose' .* several values in a cell"):
        load(tmp_path / "t.parquet")
    with pytest.raises(InputError, match="is an archive"):
        load(written(tmp_path, gzip.compress(gzip.compress(CLEAN.encode())), "t.csv.gz"))


def test_a_file_name_with_decomposed_accents_names_the_same_agent(tmp_path):
    name = unicodedata.normalize("NFD", "Zürich.csv")
    written(tmp_path, sites().drop(columns="agent").to_csv(index=False), name)
    assert load(tmp_path)[0].names == ["Zürich"]


def test_an_npz_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "t.npz", label=np.array([{}, {}]))
    with pytest.raises(InputError, match=r"Cannot read 'label'.*astype\(str\)"):
        load(tmp_path / "t.npz")


SPLICED = st.builds(
    lambda at, cut, junk: CLEAN.encode()[:at] + junk + CLEAN.encode()[at + cut : 400],
    st.integers(0, 200),
    st.integers(0, 30),
    st.binary(max_size=6) | st.text(',;"\n\t 0e.-%', max_size=6).map(str.encode),
)


@given(st.binary() | SPLICED, st.sampled_from(["csv", "csv", "csv", "xlsx", "parquet", "npz"]))
def test_any_bytes_give_finite_data_or_a_clear_error(tmp_path, content, ending):
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        data, _ = load(written(tmp_path, content, f"table.{ending}"))
        assert data.features.isfinite().all()
