"""A node's table has marked cells. The server's logs, its replies and its report must have none."""

import os
import re
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from flwr.app import ArrayRecord

from flwr_fjdgd import FJDGD, InputError, Run, RunError
from flwr_fjdgd.apps.serialization import to_bytes
from flwr_fjdgd.flower.client_app import app
from flwr_fjdgd.flower.server.task_fleet import run_task
from flwr_fjdgd.results.folder import RunFolder
from flwr_fjdgd.results.run import write_run
from flwr_fjdgd.runs.planning import prepare
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.tables.encoding import Encoding
from tests.flower.local_grid import LocalGrid
from tests.flower.test_run_folders import app_with
from tests.tables.sites import sites

CLEAN = sites(60).drop(columns="agent").astype(object)


def cells(column, *values):
    rest = CLEAN[column][len(values) :] if column in CLEAN else [""] * (60 - len(values))
    return CLEAN.assign(**{column: [*values, *rest]})


def numbered(form):
    return [form.format(row) for row in range(60)]


TABLES = {
    **{f"a word in {column}": cells(column, "zqx") for column in CLEAN},
    **{f"twins in {column}": cells(column, "zqx", "ZQX") for column in ("ward", "label")},
    **{f"IDs in {column}": CLEAN.assign(**{column: numbered("zqx{}")}) for column in CLEAN},
    "a mark for unknown": cells("age", 9997),
    "a huge number": cells("dose", "7351e40"),
    "one number": CLEAN.assign(age=[7351, *[""] * 59]),
    "a rare numbered class": CLEAN.assign(label=[7351, *np.resize([0, 1], 59)]),
    "an unclear decimal mark": CLEAN.assign(dose=["7,351"] * 60, age="1,7351"),
    "a percent sign": cells("dose", "5%", "7351"),
    "dates": CLEAN.assign(ward=["7351-01-02", *[f"2020-01-{n % 9 + 1}" for n in range(59)]]),
    "rare agents": CLEAN.assign(agent=["zqx", "ZQX", *["east"] * 58]),
    "a total": CLEAN.assign(agent=["zqx total", *["east"] * 59]),
    "a bad split": CLEAN.assign(part=["zqx", *["train"] * 59]),
    "no header": b"zqx,7351,ZQX,ill\n" * 30,
    "a repeated first cell": b"zqx,zqx,label\n" + b"1,2,ill\n" * 30,
    "a long row": CLEAN.to_csv(index=False).encode() + b"1,2,zqx,ill,7351,ZQX\n",
    "an open quote": CLEAN.to_csv(index=False).encode() + b'1,2,"zqx,ill\n',
    "a guessed code page": cells("ward", "zqxé").to_csv(index=False).encode("cp1252"),
    "a damaged workbook": b"PK\x03\x04zqx7351",
    "JSON": b'{"zqx": [7351',
}


def attempt(tmp_path, table, config=None, **given):
    """Return the run or the error, and all that the server has seen or written."""
    CLEAN.to_csv(tmp_path / "west.csv", index=False)
    content = table if isinstance(table, bytes) else table.to_csv(index=False).encode()
    (tmp_path / "east.csv").write_bytes(content)
    configs = [{"name": name, "data": str(tmp_path / f"{name}.csv")} for name in ("east", "west")]
    grid = LocalGrid(app, tmp_path / "nodes", [configs[0] | (config or {}), configs[1]])
    given = {"dataset": "private", "num_rounds": 2, "eval_every": 1} | given
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            folder = RunFolder(tmp_path / "run", False)
            outcome = run_task(prepare(Settings.parse(given)), folder, grid, lambda *_: True)
            write_run(outcome, tmp_path / "run", report=False)
        except (InputError, RunError) as error:
            outcome = error
    assert not any(reply.has_error() for _, reply in grid.traffic)
    said = [reply.content["fjdgd"]["json"] for _, reply in grid.traffic]
    assert not [text for text in said if str(tmp_path) in text or "east.csv" in text]
    said += [str(outcome), *(str(note.message) for note in notes)]
    said += [path.read_text() for path in tmp_path.glob("run/summary.json")]
    words = [to_bytes(reply.content).decode("latin-1") for _, reply in grid.traffic]
    return outcome, "\n".join(said), "\n".join(words)


def quotes(said):
    """A mark's digits may occur by chance in a long decimal."""
    return re.findall(r"(?i)zqx|(?<![\d.a-f])(?:7,?351|9997)(?![\da-df])", said)


@pytest.mark.parametrize("name", TABLES)
def test_no_cell_leaves_the_node(tmp_path, name):
    own = {"split-column": "part"} if name == "a bad split" else {}
    _, said, replies = attempt(tmp_path, TABLES[name], own)
    assert not quotes(said)
    assert "zqx" not in replies.lower()


def test_the_nodes_own_log_has_the_cell_and_the_server_the_line(tmp_path, caplog):
    error, _, _ = attempt(tmp_path, cells("age", 1, "zqx"))
    assert str(error).endswith("Its table, line 3: see the node's log.")
    assert "'zqx'" in caplog.text


def test_an_unforeseen_error_is_not_passed_on_either(tmp_path, monkeypatch):
    monkeypatch.setattr(Encoding, "inputs", lambda self, table, _: float(table.text("ward")[0]))
    error, said, _ = attempt(tmp_path, cells("ward", "zqx"))
    assert isinstance(error, RunError)
    assert not quotes(said)


SECRET = CLEAN.assign(diagnosis=np.resize(["zqx", "ZQX2"], 60))
OFFERS = [{"columns": "age, dose, ward, label"}, {"ignore-columns": "diagnosis"}]


@pytest.mark.parametrize("config", OFFERS)
@pytest.mark.parametrize("key", ["label", "agent", "split", "category", "ignore"])
def test_no_setting_reaches_a_column_that_is_not_offered(tmp_path, config, key):
    setting = f"{key}_column{'s' * (key in ('category', 'ignore'))}"
    outcome, said, _ = attempt(tmp_path, SECRET, config, **{setting: "diagnosis"})
    assert not quotes(said)
    assert isinstance(outcome, InputError) == (key in ("label", "split", "category"))


def test_a_run_cannot_name_the_table_by_its_path(tmp_path):
    error, said, _ = attempt(tmp_path, SECRET, dataset=str(tmp_path))
    assert "Set dataset=private" in str(error)
    assert not quotes(said)


@pytest.mark.parametrize("least", [4, 5])
def test_min_count_decides_which_categories_are_told(tmp_path, least):
    run, said, _ = attempt(tmp_path, cells("ward", *["zqx"] * 4), {"min-count": least})
    assert bool(quotes(said)) == (least == 4)
    assert len(run.summary["encoding"]["features"][2]["categories"]) == 3 + (least == 4)


def test_scores_of_too_few_rows_stay_on_the_node(tmp_path):
    run, _, _ = attempt(tmp_path, CLEAN, {"min-count": 19}, test_fraction=0.3)  # 18 rows.
    told = pd.DataFrame(run.metrics).set_index("agent")
    assert told["local-test-loss"].isna().to_dict() == {"east": True, "west": False}
    assert told["local-train-loss"].notna().all()
    assert run.summary["scores"]["scored-sites"] == 1
    kept = Run.load(next(tmp_path.glob("nodes/*/node-east")))
    assert kept.summary["scores"]["rows"] == 18


def test_a_site_whose_rare_class_is_withheld_is_not_scored_on_the_rest(tmp_path):
    table = CLEAN.assign(part=["test"] * 12 + ["train"] * 48)
    table.loc[:11, "label"] = ["ill"] * 2 + ["well"] * 10
    run, _, _ = attempt(tmp_path, table, {"split-column": "part"}, test_fraction=0.3)
    assert run.summary["scores"]["rows"] == 18  # Those of the other site.


@pytest.mark.parametrize(
    ("table", "config", "given"),
    [
        (cells("ward", "zqx"), {}, {"label_column": CLEAN["label"][0]}),
        (b"zqx,7351,ZQX,ill\n" + b"a,1,b,well\n" * 30, {}, {"label_column": "ill"}),
        (b"a,b,label\n" + b"zqx,c,ill\nzqx,d,well\n" * 30, {}, {"label_column": "ill"}),
        (SECRET, {"ignore-columns": "diagnosis"}, {"label_column": "4", "ignore_columns": "1,2"}),
        (SECRET, {"ignore-columns": "diagnosys"}, {}),
        (SECRET, {"ignore-column": "diagnosis"}, {}),
    ],
)
def test_a_slip_in_a_columns_name_lets_nothing_out(tmp_path, table, config, given):
    error, said, _ = attempt(tmp_path, table, config, **given)
    assert isinstance(error, InputError)
    assert not quotes(said)


def test_the_owners_keys_may_be_spelled_as_settings_are(tmp_path):
    run, said, _ = attempt(tmp_path, SECRET, {"Ignore_Columns": "diagnosis"})
    assert isinstance(run, Run)
    assert not quotes(said)


@pytest.mark.parametrize(("config", "given"), [(OFFERS[0], {}), ({}, {"ignore_columns": "site"})])
def test_the_owners_agent_column_is_always_read(tmp_path, config, given):
    table = CLEAN.assign(site=np.resize(["a", "b"], 60))
    run, _, _ = attempt(tmp_path, table, config | {"agent-column": "site"}, **given)
    assert run.summary["agents"] == ["a", "b", "west"]


@pytest.mark.parametrize(
    "given",
    [
        {"batch_size": 1, "order": "train-first"},
        {"test_fraction": 0.9},
        {"batch_size": 53, "local_epochs": 1, "step_size": 0.5, "regularization": 1},
    ],
)
def test_no_message_is_the_gradient_of_a_few_rows(tmp_path, given):
    error, _, replies = attempt(tmp_path, CLEAN, {"min-count": 10}, **given)
    assert "fewer than min-count=10 rows" in str(error)
    assert replies.count("fjdgd.messages") <= 1  # The other node's.


@pytest.mark.parametrize("dataset", ["other.csv", "mnist"])
def test_a_node_with_a_table_reads_no_other_file(tmp_path, monkeypatch, dataset):
    monkeypatch.chdir(tmp_path)
    SECRET.assign(agent="zqx").to_csv("other.csv", index=False)
    error, said, _ = attempt(tmp_path, CLEAN, dataset=dataset)
    assert "reads no other file" in str(error)
    assert not quotes(said)


def failing_factory():
    raise ValueError("zqx")


def test_the_text_of_a_factorys_exception_stays_in_the_log(tmp_path, caplog):
    error, said, _ = attempt(tmp_path, CLEAN, model=f"{__name__}:failing_factory")
    assert "see the node's log" in str(error)
    assert not quotes(said) and "zqx" in caplog.text


@pytest.mark.skipif(os.name != "posix", reason="only POSIX has these modes")
def test_a_nodes_files_are_its_owners_alone(tmp_path):
    attempt(tmp_path, CLEAN, transport="relay", checkpoint_every=1)
    files = list(tmp_path.glob("nodes/**/*"))
    assert len(files) > 10
    assert not [file for file in files if file.stat().st_mode & 0o077]


def test_an_app_that_has_started_ray_is_still_deployed(monkeypatch):
    driver = SimpleNamespace(worker=SimpleNamespace(mode=0), get_actor_id=lambda: None)
    ray = SimpleNamespace(
        is_initialized=lambda: True, get_runtime_context=lambda: driver, WORKER_MODE=1
    )
    monkeypatch.setitem(sys.modules, "ray", ray)
    strategy = FJDGD(fraction_evaluate=0)
    strategy.start(
        LocalGrid(app_with(lambda arrays, *_: arrays), "nodes", [{"name": "a"}, {"name": "b"}]),
        ArrayRecord([np.ones(1)]),
        1,
    )
    assert strategy.models == {}
