"""The package as a notebook or an editor sees it."""

import html
import inspect
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from flwr.server.strategy import FedAvg
from pandas.testing import assert_frame_equal

import flwr_fjdgd
from flwr_fjdgd import (
    Comparison,
    InputError,
    LegacyFJDGD,
    Run,
    compare,
    fit,
    load_arrays,
    load_model,
    predict,
    simulate,
)
from flwr_fjdgd.settings.model import Settings

ROOT = Path(__file__).parents[1]
QUICK = {"num_rounds": 20, "samples_per_agent": 60}


@pytest.fixture
def rows():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(240, 3)).round(3), columns=["agent", "b", "id"])
    table["y"] = (3 * table.agent - table.b + random.normal(size=240) / 10).round(3)
    return table.assign(site=[f"<b>{n % 8}" for n in range(240)])


@pytest.mark.parametrize("name", sorted(set(flwr_fjdgd.__all__) - {"__version__"}))
def test_a_public_name_is_documented_whole(name):
    value = getattr(flwr_fjdgd, name)
    text = value.__doc__
    assert ">>> " in text
    if inspect.isfunction(value) or name.endswith("FJDGD"):
        listed = text.partition("Parameters\n")[2].partition("Examples\n")[0]
        assert set(inspect.signature(value).parameters) <= set(re.findall(r"\w+", listed))
        assert "Raises\n" in text or name == "fjdgd_mod"  # It puts its errors into its reply.
        assert "Returns\n" in text or inspect.isclass(value)


def test_the_version_is_the_projects():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert flwr_fjdgd.__version__ == project["version"]


def test_the_legacy_strategy_names_each_of_fedavgs_arguments_with_its_default():
    ours = inspect.signature(LegacyFJDGD).parameters
    for name, theirs in inspect.signature(FedAvg).parameters.items():
        assert ours[name].default == theirs.default


def test_each_named_argument_of_simulate_reaches_the_run(tmp_path):
    given = {
        **{"dataset": "synthetic-2d", "model": "mlp", "num_agents": 5, "num_rounds": 2, "seed": 3},
        **{"topology": "star", "stubbornness": 0.7, "preset": "recommended", "algorithm": "dgd"},
        **{"defense": "auto", "attack": "zeros", "num_attackers": 1, "batch_size": 64},
        **{"local_epochs": 1, "step_size": 0.02, "out_dir": str(tmp_path / "run")},
    }
    objects = "optimizer", "loss", "metrics", "test_data", "on_round"  # With tests of their own.
    assert {*given, *objects, "settings"} == set(inspect.signature(simulate).parameters)
    config = simulate(**given).summary["config"]
    assert {name: config[name.replace("_", "-")] for name in given} == given


@pytest.mark.slow
def test_mypy_flags_a_users_mistakes_and_nothing_else(tmp_path):
    lines = [
        "import networkx as nx, numpy as np, pandas as pd, torch",
        "from flwr_fjdgd import FJDGD, LegacyFJDGD, compare, fit, predict, simulate",
        "simulate(topology=nx.path_graph(3), stubbornness=np.ones(3), tie=0.1, attackers=[1])",
        "simulate(dataset=[(np.ones(3), np.ones(3))], model=torch.nn.Identity).scores",
        "FJDGD('ring', 0.1, preset='recommended', private_keys='head.*', fraction_train=0.5)",
        "LegacyFJDGD(fraction_fit=0.5, compression='int8')",
        "predict(fit(pd.DataFrame(), label='y', target='count'), 'new.csv')",
        "compare('app', vary={'tie': [0, 0.2]}, preset='recommended', seed=1).plot()",
        "simulate(stubborness=0.5)  # wrong",
        "simulate(gossip_step=2)  # wrong",
        "simulate(num_rounds='ten')  # wrong",
        "simulate(drop_rate='some')  # wrong",
        "simulate(compression='int9')  # wrong",
        "FJDGD(transprot='direct')  # wrong",
        "FJDGD(batch_size=32)  # wrong",
        "LegacyFJDGD(fraction_fit='half')  # wrong",
        "fit('a.csv', label='y', model='mlp')  # wrong",
        "compare(num_round=3)  # wrong",
        "from flwr_fjdgd import simulat  # wrong",
    ]
    (script := tmp_path / "script.py").write_text("\n".join(lines))
    # In the checkout mypy finds the package, and the cache that `make lint` keeps.
    command = [sys.executable, "-m", "mypy", script]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    flagged = {int(line) for line in re.findall(r"script.py:(\d+): error", said)}
    assert flagged == {at + 1 for at, line in enumerate(lines) if line.endswith("wrong")}, said


def test_fit_and_predict_on_frames_give_what_the_commands_write(rows, fjdgd):
    run = fit(rows, label="y", agent="site", ignore=["id"])
    assert not list(Path().iterdir())
    rows.to_csv("rows.csv", index=False)
    assert (
        fjdgd(
            *[
                "fit",
                "rows.csv",
                "--label",
                "y",
                "--agent",
                "site",
                "--ignore",
                "id",
                "--out",
                "out",
            ]
        ).status
        == 0
    )
    assert_frame_equal(run.gains, pd.read_csv("out/gains.csv", index_col="agent"))
    assert_frame_equal(run.overall, Run.load("out").overall)
    assert np.allclose(run.coefficients[["agent", "b"]], [3, -1], atol=0.1)
    assert fjdgd("predict", "out", "rows.csv", "--out", "new.csv").status == 0
    shuffled = rows.sample(frac=1, random_state=0)
    found = predict(run, shuffled)
    assert found.index.equals(shuffled.index)
    assert np.allclose(found.prediction.sort_index(), pd.read_csv("new.csv").prediction)


def test_a_notebook_shows_the_report_with_users_text_as_text(rows):
    shown = fit(rows, label="y", agent="site")._repr_html_()
    page = html.unescape(
        re.fullmatch(r'<iframe sandbox [^<>]*srcdoc="([^"]*)"></iframe>', shown)[1]
    )
    assert "<h1>Personal models for y</h1>" in page
    assert "<td>&lt;b&gt;3" in page
    assert "<b>3" not in page


def test_a_runs_tables_and_charts():
    run = simulate(**QUICK, eval_every=10)
    mean = run.summary["local-test-accuracy"]["mean"]
    assert run.scores["local-test-accuracy"].mean() == pytest.approx(mean)
    assert run.trade_off.loc[0.25, "local-test-accuracy"] == pytest.approx(mean)
    assert len(run.history) == len(run.metrics) > len(run.scores) == 10
    assert run.gains.empty and run.overall.empty and run.coefficients.empty
    assert run.plot("trade-off")._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(InputError, match=r"no chart 'curve'.*'graph'"):
        run.plot("curve")


def test_compare_gives_what_the_command_writes(fjdgd):
    found = compare(vary={"stubbornness": np.array([0.1, 0.6])}, seeds=2, **QUICK)
    assert found.folder.parent == Path("runs").absolute()
    fjdgd("compare", "--vary", "stubbornness=0.1,0.6", "--seeds", 2, "--out", "out", **QUICK)
    written = pd.read_csv("out/comparison.csv")
    assert_frame_equal(found.table.drop(columns="run"), written.drop(columns="run"))
    assert Run.load(found.table.run[0]).summary["rounds"] == 20
    assert "Comparing stubbornness" in Comparison.load("out")._repr_html_()


def test_objects_that_look_alike_are_never_taken_for_each_other(tmp_path):
    graphs = [nx.path_graph(6), nx.complete_graph(6)]
    for seed in (0, 1):  # The second data set goes into the same folder.
        inputs = torch.randn(300, 3, generator=torch.Generator().manual_seed(seed))
        given = {"dataset": (inputs, inputs[:, 0] > inputs[:, 1] ** 2), "num_agents": 6}
        given |= {"num_rounds": 5, "dirichlet_alpha": 1.0}
        table = compare(vary={"topology": graphs}, out_dir=tmp_path, **given).table
        assert table.topology.tolist() == ["1: graph", "2: graph"]
        for graph, folder in zip(graphs, table.run, strict=True):
            alone = simulate(topology=graph, **given).models["weight"]
            torch.testing.assert_close(Run.load(folder).models["weight"], alone)


def test_a_table_is_compared_with_the_usual_rivals(rows, tmp_path):
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    given = {"label_column": "y", "agent_column": "site", "num_rounds": 20}
    tables = [
        compare(each, out_dir=tmp_path / name, **given).table.drop(columns="run")
        for name, each in {"frame": rows, "file": path}.items()
    ]
    assert tables[0].algorithm.tolist() == ["fedavg", "local", "fedavg-finetune", "fj-dgd-2"]
    assert_frame_equal(*tables)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"vary": {"tie": 0.5}}, "a list of values for tie"),
        ({"vary": {"tie": []}}, "Nothing to compare"),
        ({"vary": {"tei": [0.5]}}, "Did you mean 'tie'"),
        ({"seeds": 0}, "seeds=0"),
        ({"engine": "flwr"}, "Did you mean 'flower'"),
        ({"engine": "flower", "topology": nx.path_graph(3)}, "Save it to a file"),
        ({"run_config": {"lr": 0.1}}, "for a Flower app"),
    ],
)
def test_a_bad_comparison_is_refused_before_anything_is_written(arguments, words, fjdgd):
    with pytest.raises(InputError, match=words):
        compare(**arguments)
    assert not list(Path().iterdir())


def test_the_settings_command_lists_them_all_and_help_has_no_backslash(fjdgd):
    listed = {line.split()[0] for line in fjdgd("settings").out.splitlines() if line.strip()}
    assert listed >= set(Settings().flat())
    assert "num-rounds" not in fjdgd("settings", "privacy").out
    assert "Did you mean 'topology'" in fjdgd("settings", "topolgy").err
    for command in ("run", "fit", "compare", "check", "report", "predict", "new", "settings"):
        said = fjdgd(command, "--help").out
        assert "--help" in said and "\\" not in said


@pytest.mark.parametrize("load", [load_arrays, load_model])
def test_a_comparison_given_for_a_run_leads_to_its_runs(load, tmp_path):
    found = compare(vary={"stubbornness": [0.5]}, out_dir=tmp_path, **QUICK)
    folder = Path(found.table["run"].iloc[0])
    with pytest.raises(InputError, match=f"is a comparison.*{folder.name}"):
        load(tmp_path, 0)
    with pytest.raises(InputError, match="A Series is not a folder"):
        load(found.table["run"], 0)
    weights = load_arrays(Run.load(folder), 3).to_torch_state_dict()["weight"]
    assert weights.equal(load_model(folder, 3).weight)
