"""Deployed nodes with tables of their own, under epsilon."""

import json
import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

from flwr_fjdgd import InputError, Run
from flwr_fjdgd.apps.serialization import to_bytes
from flwr_fjdgd.core.privacy import secrecy
from flwr_fjdgd.flower import client_app
from flwr_fjdgd.flower.commands import MESSAGES, MODELS, Envelope
from flwr_fjdgd.flower.node import task_host
from flwr_fjdgd.flower.server.task_fleet import run_task
from flwr_fjdgd.results.folder import RunFolder
from flwr_fjdgd.results.run import write_run
from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.runs.planning import prepare
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.tasks.private import private_training
from tests.flower.local_grid import LocalGrid, round_of

PRIVATE = {"dataset": "private", "epsilon": 2, "num_rounds": 4, "eval_every": 1, "min_nodes": 2}
PRIVATE |= {"bounds": "age=20:90,dose=0:10,ward=1/2/3,label=ill/well"}
RANDOM = np.random.default_rng(0)
ROWS = [
    f"{RANDOM.integers(20, 90)},{RANDOM.uniform(0, 10):.3f},{n % 3 + 1},{['ill', 'well'][n % 2]}"
    for n in range(60)
]


class Sites:
    def __init__(self, folder, rows=ROWS, header="age,dose,ward,label", **config):
        self.folder, self.config, self.runs = folder, config, 0
        folder.mkdir(exist_ok=True)
        (folder / "east.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
        (folder / "west.csv").write_text("\n".join(["age,dose,ward,label", *ROWS]))

    def run(self, before_push=None, out=None, **given):
        """Each run has new nodes, as after a restart."""
        for cache in (task_host._table, task_host._dataset):
            cache.cache_clear()
        task_host._NODES.clear()
        configs = [{"name": n, "data": str(self.folder / f"{n}.csv")} for n in ("east", "west")]
        self.grid = LocalGrid(
            client_app.app, self.folder / "nodes", [configs[0] | self.config, configs[1]]
        )
        self.grid.before_push = before_push or self.grid.before_push
        self.runs += 1
        folder = RunFolder(self.folder / (out or f"run-{self.runs}"), bool(out))
        with warnings.catch_warnings(action="ignore"):
            return run_task(
                prepare(Settings.parse(PRIVATE | given)), folder, self.grid, lambda *_: True
            )

    def said(self):
        """Return all that the east has sent: its models, and everything else as bytes."""
        replies = [
            r.content for m, r in self.grid.traffic if m.metadata.dst_node_id == self.grid.nodes[0]
        ]
        models = [c.pop(key) for c in replies for key in (MESSAGES, MODELS) if key in c]
        return [a.numpy() for record in models for a in record.values()], list(
            map(to_bytes, replies)
        )


ODD_ROWS = [
    "90,10,3,well",
    "1e30,-9999,zqx,ill",
    'zqx,"1,5",1.0,ill',
    ",,1,",
    "50,5,2,zqx",
    "50,5,é,",
    "5%,label,ward,age",
]


@pytest.mark.parametrize("row", ODD_ROWS)
@pytest.mark.parametrize(
    "given", [{"defense": "auto"}, {"algorithm": "fedavg-finetune", "batch_size": 20}]
)
def test_changing_a_row_changes_nothing_but_the_noised_values(tmp_path, row, given):
    said = []
    for rows in (ROWS, [*ROWS[:7], row, *ROWS[8:]]):
        sites = Sites(tmp_path, rows, **{"share-models": True})
        sites.run(**given, out=f"out-{len(said)}")
        said.append(sites.said())
    (models, rest), (other_models, other_rest) = said
    assert rest == other_rest
    assert [each.shape for each in models] == [each.shape for each in other_models] != []


@pytest.mark.parametrize("row", ODD_ROWS)
def test_one_row_moves_a_message_by_no_more_than_its_clipped_gradient(tmp_path, monkeypatch, row):
    monkeypatch.setattr(secrecy.SecretDraws, "normal", lambda _, count: torch.zeros(count))
    firsts = []
    for name, odd in {"blank": "50,5,2,", "odd": row}.items():
        sites = Sites(tmp_path / name, [*ROWS[:7], odd, *ROWS[8:]])
        sites.run(step_size=1, order="train-first", clip_norm=0.1, test_fraction=0)
        firsts.append(sites.said()[0][0])
    assert np.linalg.norm(firsts[0] - firsts[1]) <= 0.1 / 60 * 1.001


@pytest.mark.parametrize("given", [{}, {"batch_size": 20}])
def test_a_site_with_no_row_of_the_declared_classes_does_not_give_that_away(
    tmp_path, monkeypatch, given
):
    monkeypatch.setattr(secrecy.SecretDraws, "normal", lambda _, count: torch.zeros(count))
    said, given = [], given | {"bounds": "age=20:90,label=rare/rarer", "order": "train-first"}
    for rows in (ROWS, ["50,5,2,rare", *ROWS[1:]]):
        (sites := Sites(tmp_path / str(len(said)), rows)).run(**given)
        said.append(sites.said())
    assert said[0][1] == said[1][1]
    assert not said[0][0][0].any()


def test_a_run_cannot_ask_for_a_cell_as_if_it_were_a_column(tmp_path):
    rows = ["age,dose,ward,zqx", *ROWS]
    sites = Sites(tmp_path, rows)
    (tmp_path / "west.csv").write_text("age,zqx\n1,a\n2,b\n")
    with pytest.raises(InputError, match="Node 'east': Its table has no column 'zqx'"):
        sites.run(label_column="zqx", bounds="age=0:9,zqx=a/b")


def test_a_node_with_a_budget_reads_no_table_by_its_path(tmp_path):
    grid = LocalGrid(client_app.app, tmp_path, [{"max-epsilon": 9}] * 2)
    settings = prepare(Settings.parse(PRIVATE | {"dataset": "some.csv"}))
    with pytest.raises(InputError, match="reads no table by its path"):
        run_task(settings, RunFolder(tmp_path / "run", False), grid, lambda *_: True)


def test_real_messages_have_secret_noise_of_the_stated_size(tmp_path):
    sites, firsts = Sites(tmp_path), []
    for _ in range(2):
        spent = sites.run(model="mlp", hidden_units=2000, step_size=0.1).summary["privacy"]
        firsts.append(sites.said()[0][0].ravel())
    deviation = 0.1 * spent["noise-multiplier"] / 54 * math.sqrt(2)
    assert stats.kstest((firsts[0] - firsts[1]) / deviation, "norm").pvalue > 1e-6
    assert np.std(firsts[0] - firsts[1]) == pytest.approx(deviation, rel=0.03)


def test_the_server_gets_no_score_and_the_node_keeps_its_own(tmp_path):
    run = Sites(tmp_path).run()
    write_run(run, tmp_path / "out")
    assert (run.metrics, run.models, run.summary["scores"]) == ([], {}, None)
    assert run.summary["privacy"]["epsilon"] == pytest.approx(2)
    own = Run.load(next(tmp_path.glob("nodes/*/node-east")))
    assert own.summary["scores"]["rows"] == 6 and own.summary["privacy"] == run.summary["privacy"]


def test_a_node_takes_one_run_and_refuses_what_would_overspend(tmp_path):
    sites = Sites(tmp_path, **{"max-epsilon": 2.5})
    refused = [({"epsilon": 0}, "only private runs"), ({"delta": 0.01}, "delta of at most 1e-05")]
    for given, words in [*refused, ({"epsilon": 3}, "Set at most 2.5")]:
        with pytest.raises(InputError, match=f"Node 'east': .*{words}"):
            sites.run(**given)
    sites.run()
    with pytest.raises(InputError, match=r"spent 2 of its max-epsilon=2.5.*Set at most 0.5"):
        sites.run()
    sites.config["name"] = "renamed"
    with pytest.raises(InputError, match=r"Set at most 0.5"):
        sites.run()
    assert sites.run(epsilon=0.5).summary["privacy"]["epsilon"] == pytest.approx(0.5)


def test_a_server_that_changes_the_plan_after_its_greeting_is_refused(tmp_path):
    def drop_privacy(messages):
        for message in messages:
            envelope = Envelope.read(message.content)
            if envelope.setup and envelope.setup.plan:
                plan = json.loads(envelope.setup.plan)
                plan[0]["epsilon"] = 0
                envelope.setup.plan = json.dumps(plan)
                message.content["fjdgd"] = envelope.record()

    with pytest.raises(InputError, match="only private runs"):
        Sites(tmp_path, **{"max-epsilon": 9}).run(drop_privacy)


def test_rounds_that_are_played_again_count_against_the_runs_budget(tmp_path):
    def crash(messages):
        if round_of(messages[0]) == 4:
            raise KeyboardInterrupt

    sites, given = Sites(tmp_path, **{"max-epsilon": 2.5}), {"order": "train-first", "out": "out"}
    given |= {"checkpoint_every": 0, "num_rounds": 5, "algorithm": "dgd", "regularization": 0}
    RunFolder(tmp_path / "out", True).remember(Settings())
    with pytest.raises(KeyboardInterrupt):
        sites.run(crash, **given)
    run = sites.run(**given, resume=True)
    assert run.summary["privacy"]["steps"] == 5
    assert "played some rounds twice" in " ".join(run.summary["notes"])
    sent = sites.said()[0]
    assert not np.allclose(sent[0], sent[1]) and np.allclose(sent[3], sent[4], atol=1e-6)


def test_a_damaged_ledger_stops_the_node(tmp_path):
    (sites := Sites(tmp_path, **{"max-epsilon": 9})).run()
    for path in tmp_path.glob("nodes/ledger-*.json"):
        path.write_text("{")
    with pytest.raises(InputError, match="see the node's log"):
        sites.run()


def test_only_the_owner_may_make_a_column_name_the_agents(tmp_path):
    rows, header = (
        [f"{row},{'ab'[n % 2]}" for n, row in enumerate(ROWS)],
        "age,dose,ward,label,agent",
    )
    with pytest.raises(InputError, match="epsilon cannot cover the run's agent-column"):
        Sites(tmp_path, rows, header).run()
    run = Sites(tmp_path, rows, header, **{"agent-column": "agent"}).run(out="out")
    assert run.summary["agents"] == ["a", "b", "west"]


def audited_epsilon(folder, trials=2000):
    """Guess from a run's last message whether a planted row is there, and return the 99.9% lower
    bound on ε that the errors give. No other row has its category, so one weight tells of it."""
    found = []
    for label in ("", "well"):
        rows = "".join(f"0,1,{'ill' if n % 2 else 'well'}\n" for n in range(20))
        (folder / "t.csv").write_text(f"agent,ward,label\n{rows}0,2,{label}\n")
        given = {"dataset": folder / "t.csv", "bounds": "ward=1/2,label=ill/well", "epsilon": 2}
        given |= {"num_rounds": 2, "test_fraction": 0, "clip_norm": 0.1, "bias": False}
        task = LocalFleet.set_up(Settings.parse(given | {"regularization": 0})).node.tasks[0]
        task.private_trainer.draws, start = secrecy.SecretDraws, task.start()
        found.append([float(task.train(task.train(start, 1), 2)[0, 1]) for _ in range(trials)])
    without, planted = np.array(found)
    threshold = (without.mean() + planted.mean()) / 2
    errors = np.array([(without > threshold).sum(), (planted <= threshold).sum()])
    false_alarms, misses = stats.beta.ppf(0.9995, errors + 1, trials - errors)
    return math.log((1 - misses - 1e-5) / false_alarms)


@pytest.mark.slow
@pytest.mark.parametrize("share", [1, 0.1])
def test_an_audit_stays_below_epsilon_and_catches_a_tenth_of_the_noise(
    tmp_path, monkeypatch, share
):
    multiplier = private_training.noise_multiplier_for
    monkeypatch.setattr(
        private_training, "noise_multiplier_for", lambda *terms: share * multiplier(*terms)
    )
    with warnings.catch_warnings(action="ignore"):
        bound = audited_epsilon(tmp_path)
    print(bound)
    assert 0 < bound < 2 if share == 1 else bound > 3
