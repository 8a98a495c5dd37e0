"""Tables as people have them."""

import io
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from flwr_fjdgd import InputError
from flwr_fjdgd.runs.data import load_dataset
from flwr_fjdgd.settings.model import Settings
from tests.tables.sites import sites

PLAIN = sites()[["agent", "age", "dose", "label"]]


@pytest.fixture
def read(tmp_path):
    def load(write, name="t.csv", **settings):
        """Return the data set, and the warnings."""
        write = write if callable(write) else (lambda path, f=write: f.to_csv(path, index=False))
        write(tmp_path / name)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            given = {"dataset": tmp_path / name, "dtype": "float64", **settings}
            data, _ = load_dataset(Settings.parse(given).with_defaults())
        return data, " ".join(str(w.message) for w in caught if w.category is UserWarning)

    return load


def same(one, other):
    return (
        one.features.allclose(other.features)
        and one.targets.equal(other.targets)
        and one.names == other.names
    )


def spaced(path):
    path.write_text(PLAIN.to_csv(sep=" ", index=False).replace("\n", " \n  ").replace("e ", "e   "))


FORMS = {
    **{
        f"t.csv.{kind}": lambda p: PLAIN.to_csv(p, index=False)
        for kind in ("gz", "bz2", "xz", "zip")
    },
    "t.jsonl": lambda p: PLAIN.to_json(p, orient="records", lines=True),
    "t.jsonl.gz": lambda p: PLAIN.to_json(p, orient="records", lines=True),
    "t.json": lambda p: PLAIN.to_json(p, orient="records"),
    "t.dta": lambda p: PLAIN.astype({"label": "category"}).to_stata(
        p, write_index=False, version=118
    ),
    "t.sav": lambda p: pyreadstat.write_sav(PLAIN, str(p)),
    "t.dat": spaced,
    "padded.csv": lambda p: p.write_bytes(PLAIN.to_csv(index=False).encode() + bytes(900)),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_format_gives_the_plain_table(read, name):
    data, said = read(FORMS[name], name)
    assert same(data, read(PLAIN)[0])
    assert not said


@pytest.mark.parametrize("separator", [",", " "])
def test_a_table_with_no_header_has_numbered_columns(read, separator):
    def write(path):
        PLAIN.to_csv(path, index=False, header=False, sep=separator)

    assert same(read(write, agent_column="1", label_column="4")[0], read(PLAIN)[0])
    with pytest.raises(InputError, match="has no header"):
        read(write)


def test_damage_is_named(read):
    with pytest.raises(InputError, match="line 3 has a NUL byte"):
        read(lambda p: p.write_text("agent,x,label\na,1,0\na,2\0,1\n"))
    with pytest.raises(InputError, match="cannot be unpacked"):
        read(lambda p: p.write_bytes(b"\x1f\x8b\x08" + bytes(20)), "t.csv.gz")
    with pytest.raises(InputError, match="line 2 is not valid JSON"):
        read(lambda p: p.write_text('{"a": 1}\n{"a": }\n'), "t.jsonl")


@pytest.mark.parametrize("column", ["agent", "label"])
def test_a_question_mark_leaves_its_row_out(read, column):
    data, said = read(PLAIN.assign(**{column: ["?", *PLAIN[column][1:]]}))
    assert same(data, read(PLAIN[1:])[0])
    assert "1 rows with no label or no agent" in said


@pytest.mark.parametrize("mark", [-999, 9999])
def test_a_mark_for_unknown_is_noticed_and_can_be_named(read, mark):
    is_unknown = PLAIN.index % 20 == 0
    marked = PLAIN.assign(dose=PLAIN.dose.mask(is_unknown, mark))
    assert f"missing-values={mark}" in read(marked)[1]
    empty = read(PLAIN.assign(dose=PLAIN.dose.mask(is_unknown)))[0]
    assert same(read(marked, missing_values=mark)[0], empty)
    assert same(read(marked.replace(mark, "Refused"), missing_values="refused")[0], empty)


def test_a_given_split_is_noticed_and_can_be_used(read):
    table = PLAIN.assign(part=np.where(PLAIN.index % 4, "train", "Test"))
    assert "split-column" in read(table)[1]
    data, said = read(table, split_column="part")
    assert (data.features.shape[1], said) == (2, "")
    assert sorted(np.concatenate(data.test)) == list(range(0, len(table), 4))
    with pytest.raises(InputError, match="line 2: the split is 'maybe'"):
        read(table.replace("Test", "maybe"), split_column="part")


def test_scores_that_become_classes_are_announced(read):
    table = PLAIN.assign(label=PLAIN.index % 5)
    assert "target=number" in read(table)[1]
    assert not read(table, target="classes")[1]


@pytest.mark.parametrize(
    "values",
    [["0", "1", "2", "3+"], ["<5", "5-9", "10", ">10"], ["0_no", "1_yes"], ["1 = low", "2 = high"]],
)
def test_bands_and_codes_are_categories(read, values):
    data, said = read(PLAIN.assign(kind=np.resize(values, len(PLAIN))))
    assert (data.features.shape[1], said) == (2 + len(values), "")


def test_ledger_negatives(read):
    cells = ["(5.00)", "5-", "($1,200.50)", "$(3)", "2.5-", "7"]
    table = pd.DataFrame({"agent": "a", "x": cells, "label": [0, 1] * 3})
    assert read(table, standardize=False)[0].features[:, 0].tolist() == [
        -5,
        -5,
        -1200.5,
        -3,
        -2.5,
        7,
    ]


def test_predict_scores_the_rows_that_have_a_site(fjdgd):
    PLAIN.assign(agent=["", *PLAIN.agent[1:]]).to_csv("t.csv", index=False)
    fjdgd("run", "--out", "run", dataset="t.csv", num_rounds=5)
    status, out, err = fjdgd("predict", "run", "t.csv")
    assert status == 0
    assert pd.read_csv(io.StringIO(out)).prediction.isna().tolist() == [True] + [False] * (
        len(PLAIN) - 1
    )
    assert "1 rows have no agent" in err
