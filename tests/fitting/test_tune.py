import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from flwr_fjdgd import InputError, Run, RunError, simulate
from flwr_fjdgd.core.graphs.graph import Graph
from flwr_fjdgd.fitting.fit import fit_table
from flwr_fjdgd.flower import client_app
from flwr_fjdgd.flower.node import task_host
from flwr_fjdgd.flower.server.task_fleet import run_task
from flwr_fjdgd.results.folder import RunFolder
from flwr_fjdgd.runs.planning import prepare
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.tuning.tree import SumTree
from simulations.gains import simulated_sites, tuning_node
from tests.flower.local_grid import LocalGrid

pytestmark = pytest.mark.filterwarnings("ignore:Node .* has saved")
TABLE = simulated_sites(1, (15, 25, 60, 140), 0.4, False)[0]


@pytest.fixture(scope="module")
def fitted():
    return fit_table({"dataset": TABLE})


def private_grid(folder):
    configs = []
    for name, rows in TABLE.groupby("agent"):
        rows.drop(columns="agent").to_csv(folder / f"{name}.csv", index=False)
        configs.append({"name": str(name), "data": str(folder / f"{name}.csv")})
    return LocalGrid(client_app.app, folder / "nodes", configs)


def tune(grid, folder, **given):
    given = {"tune": True, "dataset": "private", "min_nodes": 4, "test_fraction": 0} | given
    settings = prepare(Settings.parse(given))
    return run_task(settings, RunFolder(folder / "run", settings.resume), grid, lambda *_: True)


@pytest.mark.parametrize(
    "graph",
    [
        nx.complete_graph(5),
        nx.cycle_graph(7),
        nx.star_graph(4),
        nx.path_graph(2),
        nx.petersen_graph(),
    ],
)
def test_every_agent_gets_the_same_total_from_its_neighbors_alone(graph):
    tree, agents = SumTree(Graph.from_graphs(graph)), np.arange(len(graph))
    rows = first = torch.randn(len(graph), 9, generator=torch.Generator().manual_seed(0))
    for exchange in range(1, tree.exchanges + 1):
        heard = [{other: rows[other] for other in (agent, *graph[agent])} for agent in agents]
        rows = torch.cat([tree.after(exchange, agents[[a]], heard[a]) for a in agents])
    assert (rows == rows[0]).all()
    assert_allclose(rows[0], first.sum(dim=0), atol=1e-5)


def test_in_process_it_is_fit(fitted):
    run = simulate(dataset=TABLE, tune=True, test_fraction=0)
    assert torch.equal(run.models["weight"], fitted.models["weight"])
    assert run.summary["gains"] == fitted.summary["gains"]
    assert run.summary["config"]["slope-tie"] == fitted.summary["config"]["slope-tie"]


@pytest.mark.slow
def test_nodes_that_share_no_rows_get_the_models_and_verdicts_of_fit(tmp_path, fitted):
    grid = private_grid(tmp_path)

    def forget_now_and_then(messages):  # As if each node had a new process.
        if len(grid.traffic) == 200:
            task_host._NODES.clear()

    grid.before_push = forget_now_and_then
    run = tune(grid, tmp_path, topology="star")
    replies = [reply.content for _, reply in grid.traffic]
    sent = b"".join(
        a.data for r in replies for rec in r.array_records.values() for a in rec.values()
    )
    said = "".join(reply["fjdgd"]["json"] for reply in replies)
    cells = TABLE.drop(columns="agent").to_numpy().ravel()
    assert not np.isin(np.frombuffer(sent[: len(sent) // 8 * 8]), cells).any()
    assert not any(f"{cell:.12f}"[:-2] in said for cell in cells)
    assert (run.summary["gains"], run.models, "shared-model" in run.summary) == ([], {}, False)
    overall = (pd.DataFrame(each.summary["overall"]) for each in (run, fitted))
    pd.testing.assert_frame_equal(*overall, atol=0.05)
    for site in range(4):
        (folder,) = tmp_path.glob(f"nodes/*/node-{site}")
        assert_allclose(
            Run.load(folder).models["weight"][0], fitted.models["weight"][site], atol=1e-6
        )
        (own,) = pd.read_csv(folder / "gains.csv").itertuples()
        assert own.gain == pytest.approx(fitted.summary["gains"][site]["gain"], abs=2e-3)
        assert pd.read_csv(folder / "coefficients.csv").agent.tolist() == [site]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_lost_sum_ends_the_run_and_resuming_finishes_it(tmp_path, fitted):
    grid = private_grid(tmp_path)
    grid.before_push = lambda _: len(grid.traffic) > 60 and grid.silent.add(grid.nodes[2])
    given = {"checkpoint_every": 5, "neighbor_timeout": 0.2}
    with pytest.raises(RunError, match="The sums of '2' did not arrive"):
        tune(grid, tmp_path, **given)
    tune(private_grid(tmp_path), tmp_path, resume=True, **given)
    kept = Run.load(next(tmp_path.glob("nodes/*/node-2")))
    assert_allclose(kept.models["weight"][0], fitted.models["weight"][2], atol=1e-6)


def test_no_fold_holds_fewer_of_a_sites_rows_than_its_min_count():
    node = tuning_node(simulated_sites(0, range(3, 20), 0.1, False)[0])
    node.least_rows = 3
    sizes = pd.crosstab(node.folds.rows.sites.numpy(), node.folds.fold.numpy()).to_numpy()
    assert sizes[sizes > 0].min() == 3
    assert (sizes[-1] > 0).all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"epsilon": 1.0}, "epsilon cannot cover"),
        ({"algorithm": "dgd"}, "is for algorithm=mixed-effects"),
        ({"attack": "noise", "num_attackers": 1}, "Remove 'attack'"),
        ({"drop_rate": 0.1}, "Remove drop-rate"),
    ],
)
def test_what_would_spoil_the_sums_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        simulate(tune=True, **given)


def test_fit_without_a_table_points_to_an_app_that_tunes(fjdgd):
    status, _, err = fjdgd("fit", "--label", "y")
    assert status == 2
    assert fjdgd(*err.partition("  fjdgd ")[2].split()).status == 0
    with open("app/pyproject.toml") as app:
        assert {"tune = true\n", 'algorithm = "mixed-effects"\n', 'transport = "direct"\n'} <= set(
            app
        )
