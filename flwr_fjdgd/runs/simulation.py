"""All agents in one process, with no Flower."""

import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch

from flwr_fjdgd.clients.task_node import TaskNode
from flwr_fjdgd.config import Settings, field_name
from flwr_fjdgd.core.mixing import is_sound, norms
from flwr_fjdgd.core.server_rules import SERVER_RULES
from flwr_fjdgd.results.checkpoints import Checkpoints
from flwr_fjdgd.results.folder import RunFolder, resumed_settings
from flwr_fjdgd.results.run import Run, write_run
from flwr_fjdgd.results.summary import Facts, make_run
from flwr_fjdgd.runs.data import load_dataset
from flwr_fjdgd.runs.planning import check_device, choose_step_size, make_plan, prepare
from flwr_fjdgd.runs.rounds import run_rounds

Progress = Callable[[int, int], object]  # Rounds done, and rounds in all.


def simulate(**settings: Any) -> Run:
    """Train in this process and return the results.

    Parameters
    ----------
    **settings
        Any setting, with underscores for hyphens. `topology` may also be a networkx graph or a
        list of them, `stubbornness` a sequence, `attack` a class and `model` a factory. Nothing
        is written unless `out_dir` is given.

    Examples
    --------
    >>> run = simulate(stubbornness=0.5, num_rounds=100)
    >>> run.models["weight"].shape
    torch.Size([10, 1, 15])
    """
    given = {field_name(key): value for key, value in settings.items()}
    return run_in_process(Settings.parse(resumed_settings(given)))


def set_up(settings: Settings) -> tuple[TaskNode, Facts]:
    """Load the data and build the one node that hosts every agent."""
    settings = prepare(settings)
    check_device(settings)
    dataset, encoding = load_dataset(settings)
    plan = make_plan(settings, dataset.names, can_rename=not settings.is_table)
    node = TaskNode(plan, np.arange(len(plan.names)), dataset)
    node.set_step_size(choose_step_size(plan, node.smoothness()))
    return node, Facts.of(node, encoding)


def play_round(node: TaskNode) -> None:
    mail, settings = node.send(), node.plan.settings
    if not settings.is_baseline:
        return node.receive()
    models = torch.cat([parcel.values for parcel in mail])
    sound = torch.from_numpy(is_sound(norms(models), settings.max_norm))
    rule, examples = SERVER_RULES[settings.algorithm], torch.from_numpy(node.examples)
    return node.receive_from_server(
        rule(models[sound], examples[sound], settings.trim) if sound.any() else None
    )


def run_in_process(
    settings: Settings, progress: Progress | None = None, report: bool = True
) -> Run:
    with ExitStack() as stack:
        folder = RunFolder(Path(settings.out_dir), settings.resume) if settings.out_dir else None
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always", UserWarning)
            node, facts = set_up(settings)
        for note in notes:
            warnings.warn(note.message, stacklevel=3)
        checkpoints = None
        if folder:
            stack.enter_context(folder.claimed())
            checkpoints = Checkpoints(folder.checkpoints, node)
            if settings.resume:
                checkpoints.restore(node)
            folder.remember(settings)

        node.warm_up()

        def play() -> None:
            started, evaluating = time.perf_counter(), node.evaluation_seconds
            play_round(node)
            node.training_seconds += (
                time.perf_counter() - started + evaluating - node.evaluation_seconds
            )
            if progress:
                progress(node.round, settings.num_rounds)

        run_rounds(node, settings.num_rounds, play, checkpoints)
        if checkpoints:
            checkpoints.save(node)
        seconds = node.training_seconds / node.round if node.round else None
        messages = [str(note.message) for note in notes if note.category is UserWarning]
        run = make_run(node.plan, facts, node.results(), node.models(), seconds, messages)
        if folder:
            write_run(run, folder.path, report)
        return run
