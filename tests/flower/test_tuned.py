"""The recipe of docs/guides/tune.md on real SuperNodes, with a hospital each."""

import os
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from flwr_fjdgd import Run
from flwr_fjdgd.fitting.fit import fit_table
from simulations.flower_apps import ROOT, Deployment
from tests.conftest import require
from tests.flower.deployed import finished

pytestmark = [pytest.mark.flower, pytest.mark.deployed, pytest.mark.usefixtures("preloaded")]
HEART = Path(os.environ.get("FJDGD_DATA_DIR", "data"), "sites/heart-flamby.csv").absolute()
MARKS = {"chol": 271.8281828, "cp": "marked-cell"}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_four_hospitals_tune_on_direct_links_and_keep_their_rows(tmp_path, fjdgd):
    require(HEART.exists(), "needs sites/heart-flamby.csv in FJDGD_DATA_DIR")
    table = pd.read_csv(HEART).astype({"cp": str, "chol": float})
    table.loc[0, list(MARKS)] = list(MARKS.values())
    page = (ROOT / "docs/guides/tune.md").read_text().replace("\\\n", "")
    (command,) = re.findall("^fjdgd (new heart .*)", page, re.MULTILINE)
    assert fjdgd(*shlex.split(command)).status == 0

    with Deployment() as deployment:
        for name, rows in table.groupby("site"):
            rows.drop(columns="site").to_csv(path := tmp_path / f"{name}.csv", index=False)
            deployment.add_node(name=name, data=str(path))
        process = deployment.run(tmp_path / "heart", {"out-dir": str(tmp_path / "out")})
        run = finished(deployment, process, tmp_path / "out")
        kept = [Run.load(folder) for folder in sorted(deployment.home.glob("fjdgd/*/node-*"))]

    held = b"".join(p.read_bytes() for p in (tmp_path / "out").rglob("*") if p.is_file())
    assert not any(str(mark)[:9].encode() in held for mark in MARKS.values())
    assert (run.summary["gains"], run.models, run.summary["missed"]) == ([], {}, [])
    assert [each.summary["gains"][0]["agent"] for each in kept] == run.summary["agents"]
    columns = {"agent_column": "site", "label_column": "num", "split_column": "split"}
    pooled = fit_table({"dataset": table, "category_columns": "cp,restecg"} | columns)
    losses = [each.summary["scores"]["measures"]["log-loss"]["all-rows"] for each in kept]
    rows = [each.summary["scores"]["rows"] for each in kept]
    expected = pooled.summary["scores"]["measures"]["log-loss"]["all-rows"]
    assert_allclose(pd.Series(losses) @ rows / sum(rows), expected, rtol=0.01)
