"""All agents in one process, with no Flower."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np

from flwr_fjdgd.clients.parts.derived import chooses_by_peers
from flwr_fjdgd.clients.task_node import TaskNode
from flwr_fjdgd.core.learning.capabilities import OF_TASK
from flwr_fjdgd.core.updates.server_rules import FedAvg
from flwr_fjdgd.results.checkpoints import Checkpoints
from flwr_fjdgd.results.folder import RunFolder, resumed_settings
from flwr_fjdgd.results.run import Run, write_run
from flwr_fjdgd.runs.data import load_dataset
from flwr_fjdgd.runs.devices import check_device, keep_to_quota, threads_for
from flwr_fjdgd.runs.driver import Carrier, InProcess, InProcessServer, play_round, train
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.planning import make_plan, prepare, with_steps
from flwr_fjdgd.runs.summary import Facts, choose_stubbornness, make_run
from flwr_fjdgd.settings.keywords import SimulateKeywords
from flwr_fjdgd.settings.model import Settings, by_field, those_given
from flwr_fjdgd.settings.types import (
    Algorithm,
    Attack,
    Data,
    Defense,
    Model,
    PathLike,
    Preset,
    Stubbornness,
    Topology,
)
from flwr_fjdgd.tasks.data.dataset import Dataset

Progress = Callable[[int, int], object]  # Rounds done, and rounds in all.


def simulate(
    *,
    dataset: "Data | None" = None,
    model: "Model | None" = None,
    num_agents: int | None = None,
    num_rounds: int | None = None,
    topology: "Topology | None" = None,
    stubbornness: Stubbornness | None = None,
    preset: Preset | None = None,
    algorithm: "Algorithm | None" = None,
    defense: "Defense | None" = None,
    attack: "Attack | None" = None,
    num_attackers: int | None = None,
    seed: int | None = None,
    out_dir: PathLike | None = None,
    batch_size: int | None = None,
    local_epochs: int | None = None,
    step_size: float | Literal["auto"] | None = None,
    **settings: Unpack[SimulateKeywords],
) -> Run:
    """Train all agents in this process, without Flower, and return their scores and models.

    An argument that is left at None takes its setting's default, or the preset's value.

    Parameters
    ----------
    dataset : str, path, DataFrame or samples, optional
        The agents' data. By default it is the paper's synthetic two-class problem. Give:

        - a built-in name, such as "mnist";
        - a table, as a DataFrame or a path, with `agent_column` and `label_column`;
        - a PyTorch `Dataset` or a pair `(inputs, labels)`, which is dealt out to `num_agents`;
        - a list or a dict with one of those for each agent;
        - a partitioner of flwr-datasets, with a partition for each agent.

        Samples are read into memory once. Each agent keeps `test_fraction` of its own for testing.
    model : str or callable, default "logistic"
        "logistic", "mlp", "cnn", or a function or class that builds a `torch.nn.Module`. It takes
        no arguments, or `(features, outputs)`. The module gives each class's logit, or a number.
    num_agents : int, default 10
        The number of agents, unless the data or the graph fixes it.
    num_rounds : int, default 1000
        Rounds of training. In each, every agent trains and then mixes with its neighbors.
    topology : str, path or networkx.Graph, default "ring"
        Who talks to whom: a name, a graph file or a graph. Those of a list take turns by round.
    stubbornness : float, sequence of float or str, default 0.25
        λ in [0, 1]: the share of an agent's own model in the one that it predicts with. Give one
        number, one for each agent, or "auto" or "by-peers" to have it chosen.
    preset : {"none", "recommended"}, default "none"
        "recommended" fills in the graph, λ and the other settings that you leave out.
    algorithm : str or type, default "fj-dgd-2"
        A name, such as "dgd", "local" or "fedavg", or a subclass of `Rule`.
    defense : str or type, default "none"
        A name, such as "auto", or a subclass of `Screen` or `Aggregator`.
    attack : str or type, default "none"
        A name, such as "sign-flip", or a subclass of `AdversarialClient`.
    num_attackers : int, default 0
        How many agents carry out the attack. They are drawn from the seed.
    seed : int, default 0
        Fixes every random draw.
    out_dir : path, optional
        A new folder for the results, the report and the checkpoints. Without it nothing is written.
    batch_size : int, default 0
        Samples in a minibatch. 0 takes all of an agent's samples.
    local_epochs : int, default 0
        Passes that an agent makes over its data in a round. 0 makes one gradient step.
    step_size : float or "auto", default "auto"
        The learning rate α.
    **settings
        Any other setting, with underscores for hyphens. `fjdgd settings` lists them.

    Returns
    -------
    Run
        The scores and each agent's personalized model.

    Raises
    ------
    InputError
        If a setting is unknown or invalid, or the data cannot be read.
    RunError
        If training diverges or is interrupted.

    Examples
    --------
    >>> import torch
    >>> from flwr_fjdgd import simulate
    >>> inputs = torch.randn(600, 4, generator=torch.Generator().manual_seed(0))
    >>> run = simulate(
    ...     dataset=(inputs, inputs.sum(dim=1) > 0),
    ...     model=lambda: torch.nn.Linear(4, 2),
    ...     num_agents=3,
    ...     num_rounds=200,
    ... )
    >>> run.models["weight"].shape
    torch.Size([3, 2, 4])
    >>> bool(run.scores["local-test-accuracy"].mean() > 0.9)
    True
    """
    named = those_given(
        dataset=dataset,
        model=model,
        num_agents=num_agents,
        num_rounds=num_rounds,
        topology=topology,
        stubbornness=stubbornness,
        preset=preset,
        algorithm=algorithm,
        defense=defense,
        attack=attack,
        num_attackers=num_attackers,
        seed=seed,
        out_dir=out_dir,
        batch_size=batch_size,
        local_epochs=local_epochs,
        step_size=step_size,
    )
    return run_in_process(Settings.parse(resumed_settings(named | by_field(settings))))


class Simulation(NamedTuple):
    """An in-process run that is set up and ready to train."""

    plan: Plan
    node: TaskNode  # The one node, which hosts every agent.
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
    """Set up a simulation, and return it with the warnings that this raised."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        return set_up(settings), notes


def run_in_process(
    settings: Settings,
    progress: Progress | None = None,
    report: bool = True,
    begun: tuple[Simulation, list[warnings.WarningMessage]] | None = None,
) -> Run:
    """Train all agents in this process and return the run, writing its folder if `out_dir` is set.

    `begun` is a simulation from `noted_set_up` to continue, which may have done some rounds.
    """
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
