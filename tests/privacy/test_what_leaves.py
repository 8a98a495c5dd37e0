"""A node's limits, its files and its audit log, and what the server keeps."""

import json
import logging
import os
import re
import zipfile
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
from flwr.app import ArrayRecord
from flwr.cli.build import build_fab_from_disk
from flwr.serverapp.strategy import FedAvg

from flwr_fjdgd import FJDGD, InputError, Run
from flwr_fjdgd.experiments.subjects import subject_for
from flwr_fjdgd.experiments.trials.project import Project
from flwr_fjdgd.flower.node.auditing import parts_of
from flwr_fjdgd.flower.server.saved_state import SavedState
from flwr_fjdgd.settings.model import Settings
from simulations.flower_apps import ROOT
from tests.flower.conftest import _in_a_folder_of_its_own  # noqa: F401
from tests.flower.linked_app import NODES, WIDTH, Calls, newer_app
from tests.flower.local_grid import LocalGrid
from tests.flower.witnessed_app import sha256, witnessing_links
from tests.privacy.test_nodes import Sites
from tests.trials.tiny import write_app

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def audit_of(folder):
    return [json.loads(line) for line in (folder / "audit.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("api", ["newer", "older"])
@pytest.mark.parametrize("transport", ["relay", "direct", "hub"])
def test_the_audit_log_accounts_for_all_that_arrived(train, hub, api, transport, tmp_path):
    arrived = set()

    def witness(*frame):
        arrived.add(frame)
        assert frame[2] in (tmp_path / "nodes/audit.jsonl").read_text()

    given = {"transport": transport, "compression": "sign", "hub": hub.url * (transport == "hub")}
    with witnessing_links(witness):
        traffic = train(api, 3, shares=False, **given).grid.traffic
    lines = audit_of(tmp_path / "nodes")
    replies = {m.metadata.message_id: sha256(parts_of(reply.content)) for m, reply in traffic}
    assert {e["reply-to"]: e["sha256"] for e in lines if e["to"] == "server"} == replies
    frames = [each for each in lines if each["kind"] == "shared model" and each["to"] != "server"]
    assert {(each["node"], each["bytes"], each["sha256"]) for each in frames} == arrived
    assert len(frames) >= (0 if transport == "relay" else 3 * 2 * NODES)
    kinds = {kind for each in lines if each["to"] == "server" for kind in each["kind"].split(", ")}
    assert ("shared model" in kinds) == (transport == "relay")
    assert {"greeting", "metrics"} <= kinds and "personal model" not in kinds


def test_a_tables_node_logs_what_it_tells(tmp_path):
    Sites(tmp_path, **{"share-models": True}).run(epsilon=0, bounds="")
    lines = [each for each in audit_of(tmp_path / "nodes") if each["node"] == "east"]
    kinds = {kind for each in lines for kind in each["kind"].split(", ")}
    assert {"greeting", "column summary", "row counts", "personal model"} <= kinds


def start(folder, strategy=None, rounds=2, **config):
    configs = [{"partition-id": node} | config for node in range(3)]
    strategy, grid = strategy or FJDGD(), LocalGrid(newer_app(Calls()), folder / "nodes", configs)
    strategy.start(grid, ArrayRecord([np.zeros(WIDTH)]), rounds)
    return grid


def test_a_node_that_cannot_write_its_log_sends_nothing(tmp_path):
    (tmp_path / "nodes/audit.jsonl").mkdir(parents=True)
    with pytest.raises(InputError, match=r"cannot write its audit\.jsonl"):
        start(tmp_path)


def test_an_apps_files_are_its_owners_alone(tmp_path):
    before = os.umask(0o022)
    try:
        start(tmp_path, FJDGD(out_dir="out"))
        assert Path("out/summary.json").stat().st_mode & 0o044
    finally:
        os.umask(before)
    paths = [tmp_path / "nodes", *(tmp_path / "nodes").rglob("*")]
    assert len(paths) > 10 and not any(path.stat().st_mode & 0o077 for path in paths)


@pytest.mark.parametrize("limit", ["max-epsilon", "max_delta", "max-epsilom", "Max-Delta"])
def test_an_app_cannot_keep_a_budget_and_refuses_any_strategy(tmp_path, limit):
    with pytest.raises(
        InputError, match=r"cannot know what an app's own training spends|Did you mean"
    ):
        start(tmp_path, **{limit: 0.1})
    grid = start(tmp_path, FedAvg(), **{limit: 0.1})
    assert grid.traffic and all(reply.has_error() for _, reply in grid.traffic)


def test_max_delta_alone_is_enforced(tmp_path):
    sites = Sites(tmp_path, **{"max-delta": 1e-8})
    for given, words in (
        ({"delta": 0.1}, "delta of at most 1e-08"),
        ({"epsilon": 0}, "only private"),
    ):
        with pytest.raises(InputError, match=words):
            sites.run(**given)
    assert sites.run(delta=1e-8).summary["privacy"]["delta"] == 1e-8


@pytest.mark.parametrize(
    ("config", "strategy", "words"),
    [
        ({"columns": "age"}, FJDGD, "columns is NOT enforced"),
        ({"min_count": 5}, FJDGD, "min-count is NOT enforced"),
        ({"share_models": False}, FJDGD, "does NOT keep the shared model"),
        ({"share-models": False}, FedAvg, "share-models=false is NOT enforced"),
    ],
)
def test_a_limit_that_does_not_hold_is_logged_as_an_error(
    tmp_path, caplog, config, strategy, words
):
    with caplog.at_level(logging.ERROR, "flwr"):
        start(tmp_path, strategy(), **config)
    assert words in caplog.text


@pytest.mark.parametrize("given", [{}, {"compression": "sign"}, {"fraction_train": 0.7}])
def test_the_server_keeps_shared_models_only_if_a_resume_needs_them(tmp_path, given):
    start(tmp_path, FJDGD(out_dir="out", **given), **{"share-models": True})
    is_kept = bool(SavedState.load(Path("out/checkpoints")).last_messages)
    is_said = any("keeps each site's last" in note for note in Run.load("out").summary["notes"])
    assert is_kept == is_said == ("fraction_train" in given)
    start(tmp_path, resumed := FJDGD(out_dir="out", resume=True, **given), **{"share-models": True})
    start(tmp_path, unbroken := FJDGD(**given), 4, **{"share-models": True})
    assert resumed.models == unbroken.models


def test_the_bundle_has_only_what_flwr_run_would_pack(tmp_path):
    def packed(folder):
        return set(zipfile.ZipFile(BytesIO(build_fab_from_disk(folder))).namelist())

    app = write_app()
    for name in ("secrets.yaml", "patients.jsonl", "tiny/ignored.json", "tiny/notes.md"):
        Path(name).write_text("made up")
    (app / ".gitignore").write_text("ignored.json")
    (app / "linked.jsonl").symlink_to(Path("patients.jsonl").absolute())
    job = subject_for(Project.read(app), 2).job(Settings.parse({}), (), tmp_path / "out")
    with job.as_flower_app() as ours:
        assert packed(ours.folder) == packed(app) >= {"tiny_app.py", "notes.md"}
        assert (ours.working_folder / "secrets.yaml").exists()


def test_the_guides_local_noise_reaches_only_the_shared_model(tmp_path):
    guide, names = (ROOT / "docs/guides/privacy.md").read_text(), {}
    exec(next(c for c in re.findall(r"```python\n(.*?)```", guide, re.S) if "LocalDp" in c), names)
    noised, ends = newer_app(Calls(), names["app"]), []
    for app in (noised, newer_app(Calls())):
        configs = [{"partition-id": node, "share-models": True} for node in range(3)]
        strategy = FJDGD(stubbornness=[1, 1, 0])
        strategy.start(LocalGrid(app, tmp_path, configs), ArrayRecord([np.zeros(WIDTH)]), 3)
        assert len(strategy.evaluate_metrics[3]) == 3
        ends.append(strategy.models)
    assert [ends[0][name] == ends[1][name] for name in "012"] == [True, True, False]
