"""A node's replies to any server, on two tables that differ in a row, with fixed noised sums."""

import json
import logging
import random
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from flwr.app import Context, RecordDict

from flwr_fjdgd import InputError
from flwr_fjdgd.apps.records import PREFIX, to_record
from flwr_fjdgd.core.graphs.graph import Graph
from flwr_fjdgd.core.privacy.secrecy import SecretDraws
from flwr_fjdgd.flower import commands as c
from flwr_fjdgd.flower.node import task_host
from flwr_fjdgd.flower.node.auditing import parts_of
from flwr_fjdgd.flower.node.gate import Gate
from flwr_fjdgd.flower.node.task_host import TaskHost
from flwr_fjdgd.runs.data import load_dataset
from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.tables import frames, table
from flwr_fjdgd.tasks.data import tabular
from flwr_fjdgd.tasks.private.private_training import PrivateTrainer

COLUMNS = "age", "dose", "ward", "label"
ROWS = [
    (20 + 3 * n, 1.125 + n % 7, ["flu", "cold"][n % 2], ["ill", "well"][n % 3 % 2])
    for n in range(20)
]
ROWS += [(30, 2.5, "rare", "ill")] * 2
BLANK = 50, None, None, None
ODD = [(73, 9.5, "rare", "ill"), (73, "n/a", "é", "well"), ("1e999", "1,5", "rare", "x")]
ODD += [(-9999, [1, 2], {"hiv": True}, "well"), ("5%", "", "flu", 1.0)]
RUN = {"dataset": "private", "epsilon": 0.5, "num_rounds": 3, "eval_every": 1, "num_agents": 2}
RUN |= {"bounds": "age=20:90,dose=0:10,label=ill/well", "step_size": 0.1, "bias": False}
RUN |= {"test_fraction": 0, "checkpoint_every": 1}
TIMING = re.compile(rb'evaluation_seconds[\\":]+[\d.e-]+')  # Sent for synthetic data.
CHANGES = [
    *({"missing_values": marks} for marks in ("73", "flu,cold", "ill,well", "rare")),
    *({"text_encoding": name} for name in ("ascii", "cp1252", "utf-7")),
    *({"algorithm": name} for name in ("local", "ditto", "fedavg-finetune", "fj-dgd-1")),
    *({"bounds": text} for text in ("age=0:1,label=x/y", "ward.hiv=a/b,label=ill/well")),
    {"agent_column": "ward", "missing_values": "flu,cold"},
    {"dataset": "synthetic-2d", "bounds": ""},
    {"decimal": "comma"},
    {"split_column": "ward"},
    {"ignore_columns": "dose"},
    {"label_column": "dose"},
    {"step_size": 1e13},
    {"step_size": 2e10, "local_epochs": 2, "regularization": 0},
    {"algorithm": "local", "step_size": 1e11, "update_noise": 4.9e23},
    {"model": "mlp", "hidden_units": 2, "init": "shared"},
    {"follow": 1, "groups": "auto", "defense": "auto"},
    {"attack": "label-flip"},
    {"tune": True},
    {"tie": 1},
    {"epsilon": 0},
    {"clip_norm": 1e-44},
    {"test_fraction": 0.5, "seed": 1},
]
SEEDS = range(100)


def write_table(folder, kind, row):
    rows, path = [*ROWS, row], Path(folder, f"table.{kind}")
    if kind == "json":
        records = [{k: v for k, v in zip(COLUMNS, r, strict=True) if v is not None} for r in rows]
        path.write_text(json.dumps(records))
    else:
        cells = (
            ("" if cell is None else f'"{cell}"' for cell in each) for each in [COLUMNS, *rows]
        )
        path.write_text("\n".join(map(",".join, cells)), encoding="utf-8")
    return path


def script(draw):
    """Yield a server's envelopes, each with its records. None stands for a restart of the node."""
    run = RUN | (draw.choice(CHANGES) if draw.random() < 0.4 else {})
    for step in range(draw.randint(3, 6)):
        given = run | (draw.choice(CHANGES) if step and draw.random() < 0.6 else {})
        if is_resumed := step and draw.random() < 0.4:
            yield None
        settings = Settings.parse(given | {"resume": bool(is_resumed)}).with_defaults()
        attackers = [0] * (settings.attack != "none")
        plan = Plan(settings, ["east", "west"], Graph(2, [np.array([[0, 1]])]), attackers)
        setup = c.Setup(key="ab", plan=plan.to_json(), settings=settings.flat(), agents=[0])
        round = step + 1
        choices = [[c.Greet()], [c.Survey()], [c.Score()], [c.Collect()], [c.Sketch()]]
        choices += [
            [c.Step(round=round), c.Save()],
            [c.Train(until=round)],
            [c.Collect(), c.Save()],
        ]
        choices += [
            [c.SkipLocal(skips=[True] * 2)],
            [c.SetStubbornness(values=[1, 1]), c.Collect()],
        ]
        commands = draw.choice(choices) if step else [c.Train(until=2), c.Save()]
        relayed = c.Relayed(finishes=(round - 1, 1), senders=[1])
        envelope = c.Envelope(commands=commands, setup=setup, restore=3, relayed=relayed)
        model = to_record({"0": torch.full((1, 2), draw.choice([0.5, 6e11, np.nan]))})
        yield {PREFIX: envelope.record(), c.MESSAGES: model}


def replies(seed, is_blank):
    draw, said = random.Random(seed), []
    kind, row = draw.choice(["csv", "json"]), draw.choice(ODD)
    with tempfile.TemporaryDirectory() as folder:
        config = {
            "name": "east",
            "state-dir": folder,
            "max-epsilon": 2,
            "share-models": seed % 2 > 0,
        }
        config["data"] = str(write_table(folder, kind, BLANK if is_blank else row))
        for records in [None, *script(draw)]:
            task_host._NODES.clear()  # Each message has a process of its own.
            if not records:
                context = Context(1, 2, config, RecordDict(), {})
                continue
            try:
                said.append(b"".join(parts_of(TaskHost(RecordDict(records), context).serve())))
            except Exception as error:  # Flower sends its text.
                said.append(repr(error).encode())
    return [TIMING.sub(b"", each) for each in said]


def other_rows(seed, is_blank):
    draw = random.Random(seed)
    kind, row = draw.choice(["csv", "json"]), draw.choice(ODD)
    given = RUN | {"agent_column": "", "num_agents": 1, "decimal": draw.choice(["point", "comma"])}
    with tempfile.TemporaryDirectory() as folder:
        path = write_table(folder, kind, BLANK if is_blank else row)
        try:
            dataset, _ = load_dataset(Settings.parse(given | {"dataset": path}))
        except InputError:
            return None
    return dataset.features[: len(ROWS)].tolist(), dataset.targets[: len(ROWS)].tolist()


def first_leak(view=replies, seeds=SEEDS):
    return next((seed for seed in seeds if view(seed, True) != view(seed, False)), None)


@pytest.fixture
def fixed_sums(monkeypatch):
    noised = PrivateTrainer.noised_gradient
    monkeypatch.setattr(
        PrivateTrainer, "noised_gradient", lambda *terms: noised(*terms).fill_(0.25)
    )
    monkeypatch.setattr("os.fsync", lambda _: None)
    logging.disable()
    with warnings.catch_warnings(action="ignore"):
        yield
    logging.disable(logging.NOTSET)


@pytest.mark.slow
def test_a_nodes_replies_depend_on_no_cell(fixed_sums):
    assert first_leak() is None
    said = b"".join(reply for seed in range(20) for reply in replies(seed, False))
    for words in (c.MESSAGES, c.MODELS, "Cannot resume", "epsilon cannot cover", "has no column"):
        assert words.encode() in said  # The scripts reach both training and refusals.


def test_how_a_row_is_read_depends_on_no_other(fixed_sums):
    assert first_leak(other_rows, range(60)) is None


def refusing_by_the_cells_digest(patch):
    patch.setattr(TaskHost, "public_digest", lambda _: "")


def keeping_state_under_other_settings(patch):
    patch.setattr(task_host, "_state_terms", lambda _: {})


def reading_rows_before_refusing_the_agent_column(patch):
    build = tabular.TableData.__init__

    def late(self, source, options, *rest):
        build(
            self, source, tabular.TableOptions(**vars(options) | {"may_name_agents": True}), *rest
        )
        build(self, source, options, *rest)

    def marking_agents_too(frame, decimal, path, options, known):
        lax = tabular.TableOptions(**vars(options) | {"is_strict": not options.missing_values})
        return table_of(frame, decimal, path, lax, known)

    table_of = table._table_of
    patch.setattr(table, "_table_of", marking_agents_too)
    patch.setattr(tabular.TableData, "__init__", late)


def inferring_jsons_columns(patch):
    patch.setattr(frames, "JSON", ())


def telling_the_scores(patch):
    def release(gate, node, _):
        gate._records[c.TABLES] = to_record(node.results())

    patch.setattr(Gate, "release", release)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "known"),
    [
        (refusing_by_the_cells_digest, 42),
        (keeping_state_under_other_settings, 28),
        (reading_rows_before_refusing_the_agent_column, 36),
        (inferring_jsons_columns, 80),
        (telling_the_scores, 6),
    ],
)
def test_the_property_finds_an_earlier_releases_fault(fixed_sums, monkeypatch, fault, known):
    """Of the property's own seeds, one that is known to find the fault is tried first."""
    fault(monkeypatch)
    assert first_leak(seeds=sorted(SEEDS, key=known.__ne__)) is not None


def test_the_property_finds_numbers_that_are_read_again_as_text(fixed_sums, monkeypatch):
    inferring_jsons_columns(monkeypatch)
    monkeypatch.setattr(table, "_stored_numbers", lambda *_: {})
    assert first_leak(other_rows, range(60)) is not None


@pytest.mark.parametrize("model", ["logistic", "mlp"])
def test_the_noise_is_added_before_a_weight_that_the_server_chose(tmp_path, monkeypatch, model):
    """Fixed sums cannot show this fault: a penalty that comes first rounds the noise away."""
    seen, add_noise = [], PrivateTrainer._add_noise
    monkeypatch.setattr(
        PrivateTrainer,
        "_add_noise",
        lambda self, rows, *rest: seen.append(float(rows.norm())) or add_noise(self, rows, *rest),
    )
    given = RUN | {"agent_column": "", "num_agents": 1, "model": model, "clip_norm": 1e-6}
    given |= {"dataset": write_table(tmp_path, "csv", ODD[0]), "regularization": 1}
    with warnings.catch_warnings(action="ignore"):
        task = LocalFleet.set_up(Settings.parse(given)).node.tasks[0]
    task.private_trainer.draws = SecretDraws
    for size in (1e3, 2.0**32, 1e19, 3e38):
        task.steps([size * torch.linspace(-1, 1, task.layout.size)[None]], round=1)
    assert len(seen) == 4 and all(norm <= 1.001e-6 for norm in seen)
