"""All agents in one process, with no Flower."""

from contextlib import ExitStack
from pathlib import Path
from typing import Literal, Unpack

from flwr_fjdgd.clients.parts.usage import TASK_IN_PROCESS, warn_of_ignored
from flwr_fjdgd.results.earlier import keep_results
from flwr_fjdgd.results.folder import RunFolder, resumed_settings
from flwr_fjdgd.results.run import Run, write_run
from flwr_fjdgd.runs.devices import threads_for
from flwr_fjdgd.runs.driver import OnProgress, RunDriver
from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.runs.watching import Watcher
from flwr_fjdgd.settings.keywords import SimulateKeywords
from flwr_fjdgd.settings.model import Settings, as_fields, by_field, those_given
from flwr_fjdgd.settings.types import (
    Algorithm,
    Attack,
    Data,
    Defense,
    Loss,
    Metrics,
    Model,
    OnRound,
    Optimizer,
    PathLike,
    Preset,
    Stubbornness,
    Topology,
)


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
    optimizer: "Optimizer | None" = None,
    loss: "Loss | None" = None,
    metrics: "Metrics | None" = None,
    test_data: "Data | None" = None,
    on_round: "OnRound | None" = None,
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

        Without `test_data`, each agent keeps `test_fraction` of its samples for testing.
    model : str or callable, default "logistic"
        "logistic", "mlp", "cnn", or a function or class that builds a `torch.nn.Module`. It takes
        no arguments, or `(features, outputs)`. The module gives each class's logit, or a number.
    num_agents : int, default 10
        The number of agents, unless the data or the graph fixes it.
    num_rounds : int, default 1000
        Rounds of training. In each, every agent trains and then mixes with its neighbors.
    topology : str, path or networkx.Graph, default "ring"
        Who talks to whom: a name, a graph file or a graph. Those of a list take turns by round.
    stubbornness : float, sequence of float, dict or str, default 0.25
        λ in [0, 1]: the share of an agent's own model in the one that it predicts with. Give one
        number, one for each agent, a dict with some by name, or "auto" or "by-peers" to have it
        chosen.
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
    optimizer : callable, optional
        A function from parameters to a `torch.optim.Optimizer`. With it or with `loss`, each agent
        trains by a plain PyTorch loop, which reads its samples anew in each epoch.
    loss : callable, optional
        A function from the model's outputs and the labels to the loss of a batch.
    metrics : dict of str to callable, optional
        Further scores. Each function gets the outputs and the labels of all of an agent's samples.
    test_data : DataFrame or samples, optional
        The agents' test sets, in the same form as `dataset`.
    on_round : callable, optional
        Called as `on_round(round, scores)` after each evaluation, with a DataFrame by agent. If it
        returns True, the run ends there.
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
    given = as_fields(those_given(locals()) | by_field(settings))
    parsed = Settings.parse(resumed_settings(given))
    warn_of_ignored(given, parsed, TASK_IN_PROCESS)
    return run_in_process(parsed.watched() if on_round else parsed, on_round=on_round)


def run_in_process(
    settings: Settings,
    on_progress: OnProgress | None = None,
    report: bool = True,
    fleet: LocalFleet | None = None,
    on_round: "OnRound | None" = None,
) -> Run:
    """Train all agents in this process and return the run, writing its folder if `out_dir` is set.

    `fleet` is one that is set up already, and may have done some rounds.
    """
    with ExitStack() as stack:
        folder = RunFolder(Path(settings.out_dir), settings.resume) if settings.out_dir else None
        settings = folder.as_begun(settings) if folder else settings
        watcher = Watcher(settings, folder.path if folder else None, on_round)
        fleet = fleet or LocalFleet.set_up(settings)
        if folder:
            stack.enter_context(folder.claimed())
            fleet.keep_checkpoints(folder.checkpoints)
            keep_results(folder.path, unless_round=settings.num_rounds)
            folder.remember(settings)
        stack.enter_context(threads_for(fleet.task_node.products))
        fleet.task_node.warm_up()
        run = RunDriver(fleet, on_progress, watcher).run().to_run()
        if folder:
            write_run(run, folder.path, report)
        return run
