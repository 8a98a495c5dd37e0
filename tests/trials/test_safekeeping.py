"""The user's files stay as they were, and a run that fails, hangs or is ended leaves nothing."""

import os
import signal
import sys
from pathlib import Path

import psutil
import pytest

from flwr_fjdgd import Run, compare
from flwr_fjdgd.experiments.trials import timed_calls, workspace
from tests.trials.tiny import write_app
from tests.waiting import wait_until

pytestmark = [pytest.mark.usefixtures("apps"), pytest.mark.filterwarnings("ignore::UserWarning")]
PAIR = {"algorithm": ["app", "local"]}
WRITES = {
    "write": "open(P, 'w').write('new')",
    "append": "open(P, 'a').write('new')",
    "torch": "import torch; torch.save(1, P)",
    "replace": "Path('new').write_text('new'); import shutil; shutil.move('new', P)",
    "remove": "import shutil; shutil.rmtree(os.path.realpath(Path(P).parent), ignore_errors=True)",
}


def users_file(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("last week's")
    return path


@pytest.mark.parametrize(
    ("folder", "mark"),
    [("outputs", "summary.json"), (".checkpoints", ""), ("old", "comparison.json"), ("a/b", "")],
)
def test_any_folder_of_the_app_is_copied(folder, mark):
    """Another program writes, which nothing could undo."""
    app = write_app(end=f"subprocess.run('echo new > {folder}/model.txt', shell=True)")
    model = users_file(app / folder / "model.txt")
    if mark:
        (app / folder / mark).write_text('{"accuracy": 0.9}')
    found = compare(app, supernodes=2, vary=PAIR)
    assert model.read_text() == "last week's"
    assert (found.table["run"][1] / "files" / folder / "model.txt").read_text() == "new\n"


@pytest.mark.parametrize(
    ("place", "write"),
    [
        *(("large", write) for write in WRITES),
        *((place, "write") for place in ("above", "symlink", "absolute", "far")),
    ],
)
def test_a_file_that_the_copy_does_not_hold_is_put_back(place, write, tmp_path, monkeypatch):
    model = users_file(tmp_path / ("tiny" if place in ("large", "absolute") else "") / "kept/model")
    path = {"above": "../kept/model", "absolute": model, "far": model}.get(place, "kept/model")
    app = write_app(end=f"P = {str(path)!r}; {WRITES[write]}")
    if place == "symlink":
        (app / "kept").symlink_to(model.parent)
    monkeypatch.setattr(workspace, "MOST_FILES", 0 if place == "large" else 100)
    stamp = model.stat().st_mtime_ns
    with pytest.warns(UserWarning, match="What was there is back"):
        found = compare(app, supernodes=2, vary=PAIR, out_dir="out")
    assert (model.read_text(), model.stat().st_mtime_ns) == ("last week's", stamp)
    assert bool(list(found.folder.glob("files/elsewhere/**/model"))) == (write != "remove")
    assert not list(found.folder.glob(".*"))


def test_a_failed_run_can_be_repeated_but_no_other_folder_is_taken(fjdgd):
    command = "run", write_app(end="open('half', 'w'); 1 / 0"), "--supernodes", 2, "--out"
    assert fjdgd(*command, "out").status == 1
    write_app()
    assert fjdgd(*command, "out").status == 0
    assert not Path("out/files/half").exists()
    assert fjdgd(*command, "out").status == 2
    assert fjdgd(*command, users_file(Path("mine/log.txt")).parent).status == 2
    assert Path("mine/log.txt").read_text() == "last week's"


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_a_signal_leaves_nothing_running_or_lying_about(number, tmp_path, fjdgd):
    model, temporary = users_file(tmp_path / "far/model"), tmp_path / "temporary"
    temporary.mkdir()
    hang = f"open({str(model)!r}, 'w').close(); "
    hang += "subprocess.run(['sleep', '600'], start_new_session=True)"
    arguments = ["run", str(write_app(train=hang)), "--supernodes", "2", "--out", "out"]
    with psutil.Popen(
        [sys.executable, "-m", "flwr_fjdgd", *arguments],
        env=os.environ | {"TMPDIR": str(temporary)},
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),  # Also under nohup.
    ) as command:
        wait_until(lambda: any(each.name() == "sleep" for each in command.children(True)))
        family = command.children(recursive=True)
        assert "Another run is using" in fjdgd(*arguments).err
        command.send_signal(number)
    wait_until(lambda: not any(p.is_running() and p.status() != "zombie" for p in family))
    assert not list(temporary.glob("fjdgd-*"))
    assert model.read_text() == "last week's"
    write_app()
    assert fjdgd(*arguments).status == 0


@pytest.mark.parametrize(
    ("strategy", "algorithm"), [("FedAvg()", "app"), ("FedAvg()", "fj-dgd-2"), ("FJDGD()", "app")]
)
def test_a_node_that_hangs_is_named_and_left_behind(strategy, algorithm, monkeypatch):
    monkeypatch.setattr(timed_calls, "NAMING_SECONDS", 0.2)
    app = write_app(train="time.sleep(600 * (node == 1))", timeout=3, strategy=strategy)
    with pytest.warns(UserWarning, match="Waiting for node '1', whose train function"):
        found = compare(app, supernodes=4, vary={"algorithm": [algorithm]})
    summary = Run.load(found.table["run"][0]).summary
    assert summary["rounds"] == 4
    assert any("'1' could not train" in n and "timeout of 3 s" in n for n in summary["notes"])


def test_the_older_apis_round_timeout_holds(apps):
    path = apps.folder / "older/older_app.py"
    code = path.read_text().replace('"rounds"])', '"rounds"], round_timeout=3)')
    hang = "        __import__('time').sleep(600 * (self.node == 1))\n        arrays = trained"
    path.write_text(code.replace("        arrays = trained", hang))
    assert any("timeout of 3 s" in note for note in apps.run("older").summary["notes"])


def test_a_node_that_is_slow_once_keeps_its_score():
    app = write_app(train="time.sleep(600 * (node == 1 and w[1] == -1))", timeout=3)
    found = compare(app, supernodes=3, vary={"algorithm": ["app"]})
    assert len(Run.load(found.table["run"][0]).summary["numbers"]["local"]) == 3


def test_a_link_a_mode_and_a_folders_name_are_put_back(tmp_path):
    first, other = (users_file(tmp_path / "tiny" / name) for name in ("v1/model", "v2/model"))
    (link := tmp_path / "tiny/latest").symlink_to("v1/model")
    changes = f"os.remove({str(link)!r}); os.symlink('elsewhere', {str(link)!r}); "
    changes += f"os.chmod({str(first)!r}, 0o400); os.rename({str(other.parent)!r}, 'moved')"
    mode = first.stat().st_mode
    compare(write_app(end=changes), supernodes=2, vary={"algorithm": ["app"]})
    assert (link.readlink(), first.stat().st_mode) == (Path("v1/model"), mode)
    assert other.read_text() == "last week's"
