import pytest
import torch

from flwr_fjdgd import InputError, Run, simulate
from flwr_fjdgd.fitting.fit import fit_table, reproducing_settings
from flwr_fjdgd.flower.client_app import app
from flwr_fjdgd.flower.server.task_fleet import run_task
from flwr_fjdgd.results.folder import RunFolder
from flwr_fjdgd.runs.planning import prepare
from flwr_fjdgd.settings.model import Settings
from tests.flower.local_grid import LocalGrid
from tests.tables.sites import sites

pytestmark = pytest.mark.filterwarnings("ignore:Node .* has saved")
SETTINGS = {"num_rounds": 5, "dtype": "float64"}


def train(tmp_path, spoil=lambda rows: rows, **given):
    configs = []
    for name, rows in sites().groupby("agent"):
        rows = (spoil(rows) if name == "Zürich" else rows).drop(columns="agent")
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
        configs.append(
            {"name": name, "data": str(tmp_path / f"{name}.csv"), "share-models": name == "Genève"}
            | {"min-count": 1}
        )
    grid = LocalGrid(app, tmp_path / "nodes", configs)
    settings = prepare(Settings.parse(SETTINGS | given | {"dataset": "private", "min_nodes": 3}))
    return run_task(settings, RunFolder(tmp_path / "run", False), grid, lambda *_: True), grid


def test_nodes_that_share_no_rows_get_the_pooled_tables_models(tmp_path):
    run, grid = train(tmp_path)
    sites().to_csv(tmp_path / "pooled.csv", index=False)
    pooled = simulate(dataset=tmp_path / "pooled.csv", **SETTINGS).models["weight"]
    assert run.summary["model-agents"] == ["Genève"]
    assert run.summary["global-test-accuracy"] is None
    assert torch.allclose(run.models["weight"], pooled[:1])
    kept = Run.load(next(tmp_path.glob("nodes/*/node-New%20York")))
    assert torch.allclose(kept.models["weight"], pooled[1:2])
    said = "".join(reply.content["fjdgd"]["json"] for _, reply in grid.traffic)
    assert not any(f"{dose}," in said for dose in sites().dose)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows.drop(columns="age"), "'Genève' and 'Zürich' has the column 'age'"),
        (lambda rows: rows.assign(age="old"), "'age' holds text on node 'Zürich'"),
        (lambda rows: rows.replace("ill", "Ill"), "class 'ill' where node 'Zürich' has 'Ill'"),
        (
            lambda rows: rows.assign(age=["secret", *rows.age[1:]]),
            "Its table, line 2: see the node's log.$",
        ),
    ],
)
def test_a_mismatch_is_named_and_no_cell_is_quoted(tmp_path, spoil, message):
    with pytest.raises(InputError, match=message):
        train(tmp_path, spoil)


@pytest.mark.slow
def test_nodes_that_share_no_rows_get_the_models_of_fit(tmp_path):
    sites().to_csv(tmp_path / "pooled.csv", index=False)
    fitted = fit_table({"dataset": str(tmp_path / "pooled.csv")})
    run, _ = train(tmp_path, **reproducing_settings(fitted.summary["config"]))
    assert torch.allclose(run.models["weight"], fitted.models["weight"][:1], atol=3e-5)
    assert run.summary["scores"]["measures"]["auc"]["all-rows"] is None  # No row's score left.
