"""All agents in one process, with no Flower."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flwr_fjdgd.clients.parts import chooses_by_peers
from flwr_fjdgd.clients.task_node import TaskNode
from flwr_fjdgd.config import Settings, field_name
from flwr_fjdgd.core.capabilities import OF_TASK
from flwr_fjdgd.core.server_rules import FedAvg
from flwr_fjdgd.results.checkpoints import Checkpoints
from flwr_fjdgd.results.folder import RunFolder, resumed_settings
from flwr_fjdgd.results.run import Run, write_run
from flwr_fjdgd.runs.data import load_dataset
from flwr_fjdgd.runs.devices import check_device, keep_to_quota, threads_for
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.planning import make_plan, prepare, with_steps
from flwr_fjdgd.runs.rounds import Carrier, InProcess, InProcessServer, play_round, train
from flwr_fjdgd.runs.summary import Facts, choose_stubbornness, make_run
from flwr_fjdgd.tasks.dataset import Dataset

Progress = Callable[[int, int], object]  # Rounds done, and rounds in all.


def simulate(**settings: Any) -> Run:
    """Train in this process and return the results.

    Parameters
    ----------
    **settings
        Any setting, with underscores for hyphens. `topology` may also be a networkx graph or a
        list of them, `stubbornness` a sequence, `algorithm`, `defense` and `attack` classes, and
        `model` a factory. Nothing is written unless `out_dir` is given.

    Examples
    --------
    >>> run = simulate(stubbornness=0.5, num_rounds=100)
    >>> run.models["weight"].shape
    torch.Size([10, 1, 15])
    """
    given = {field_name(key): value for key, value in settings.items()}
    return run_in_process(Settings.parse(resumed_settings(given)))


class Simulation(NamedTuple):
    plan: Plan
    node: TaskNode  # It hosts every agent.
    carrier: Carrier
    facts: Facts

    def play_round(self) -> None:
        play_round(self.node, self.carrier)


def set_up(
    settings: Settings, data: tuple[Dataset, dict[str, Any] | None] | None = None
) -> Simulation:
    settings = prepare(settings)
    check_device(settings.device)
    keep_to_quota()
    dataset, encoding = data or load_dataset(settings)
    plan = make_plan(settings, dataset.names, can_rename=not settings.is_table)
    node = plan.task_node(np.arange(len(plan.names)), dataset)
    plan = with_steps(plan, node.smoothness(), node.examples)
    node.set_steps(float(plan.settings.step_size), plan.mean_examples)
    carrier = InProcess()
    if isinstance(plan.rule, FedAvg):
        carrier = InProcessServer(plan.rule, node.examples, settings.max_norm)
    return Simulation(plan, node, carrier, Facts.of(node, encoding))


def noted_set_up(settings: Settings) -> tuple[Simulation, list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        return set_up(settings), notes


def run_in_process(
    settings: Settings,
    progress: Progress | None = None,
    report: bool = True,
    begun: tuple[Simulation, list[warnings.WarningMessage]] | None = None,
) -> Run:
    """`begun` is from `noted_set_up`, and may have done some rounds."""
    with ExitStack() as stack:
        folder = RunFolder(Path(settings.out_dir), settings.resume) if settings.out_dir else None
        settings = folder.as_begun(settings) if folder else settings
        (plan, node, carrier, facts), notes = begun or noted_set_up(settings)
        for note in notes:
            warnings.warn(note.message, stacklevel=3)
        checkpoints = None
        if folder:
            stack.enter_context(folder.claimed())
            checkpoints = Checkpoints(
                folder.checkpoints,
                node.agents,
                plan.settings,
                plan.graph_digest,
                lambda: node.data_digest,
            )
            if settings.resume and (state := checkpoints.load()):
                node.load_state_dict(state)
            folder.remember(settings)

        stack.enter_context(threads_for(node.products))
        node.warm_up()
        last = plan.settings.num_rounds

        def on_round(seconds: float) -> None:
            node.training_seconds += seconds - node.evaluation_seconds
            node.evaluation_seconds = 0.0
            if progress:
                progress(*node.progress(last))

        train(node, carrier, last, checkpoints, on_round)
        if checkpoints:
            checkpoints.save(node)
        if chooses_by_peers(plan.settings, OF_TASK):
            node.set_stubbornness(choose_stubbornness(plan, facts, [node.own_curve()]))
        seconds = node.training_seconds / node.round if node.round else None
        messages = [str(note.message) for note in notes if note.category is UserWarning]
        plan = plan.changed(num_rounds=node.round)
        run = make_run(plan, facts, node.results(), node.models(), seconds, messages)
        if folder:
            write_run(run, folder.path, report)
        return run
