"""Building a run's summary and metrics from the nodes' tables of results."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
from pydantic import BaseModel
from torch import Tensor

from flwr_fjdgd.clients.parts.derived import exchanges_of, uses_graph
from flwr_fjdgd.clients.task_node import TABLES, TaskNode, columns_of
from flwr_fjdgd.core.graphs.graph import Floats, Mask
from flwr_fjdgd.core.learning.metrics import Metric, sampling_variance, share_scale
from flwr_fjdgd.core.messages.compression import Codec
from flwr_fjdgd.core.messages.copies import MOST_CHANGES, UPDATE_HEADER
from flwr_fjdgd.core.updates.grouping import SKETCHED_ROUNDS
from flwr_fjdgd.core.updates.server_rules import CANDIDATE_ROUNDS
from flwr_fjdgd.core.updates.stubbornness import candidate_places
from flwr_fjdgd.errors import listing
from flwr_fjdgd.report.wording import no_better_than_constant
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.summary import EdgeSummary, Results, Row, Spread, Summary
from flwr_fjdgd.runs.tuning import group_verdicts, site_verdicts, with_choices
from flwr_fjdgd.tasks.scoring.evaluation import global_sample_size
from flwr_fjdgd.tasks.scoring.site_scores import summarize_scores

Columns = dict[str, Floats]

# A suspect had more than this share of its messages rejected. Half would be too low: an honest
# agent on the rim of the graph stands apart, and its busiest neighbors often reject it.
SUSPECT_SHARE = 0.75
NOTHING_CROSSED_NOTE = (
    "No message has crossed an edge so far: each agent has trained alone. If that lasts, check "
    "that neighbors take part and can reach each other."
)


TOO_SHORT_FOR_GROUPS = (
    f"groups=auto forms its groups after round {SKETCHED_ROUNDS}, so this run had none. "
    "Train longer."
)
POOR_GAP = 0.2  # An accuracy this far below the median agent's is poor, if it is no accident.


class RunFacts(BaseModel):
    """What the summary needs to know of the data and the model."""

    classes: list[str]
    sample_shape: list[int]
    encoding: dict[str, Any] | None
    samples: dict[str, int]  # The number of samples in each split.
    width: int = 0  # The number of values in a message.
    message_bytes: int  # The size of a message as it is sent.
    effort: int = 0  # The cost of scoring one sample.
    scored_split: str
    measure: str = ""  # The name of the score that an app is judged by.
    shown: list[Metric] = []  # A task's metrics, if it has others than its score. The first judges.
    own_measures: list[str] = []  # The names of the user's own metrics.
    share_trained: float | None = None  # Share of the agents that a strategy samples in a round.

    @classmethod
    def of(cls, node: TaskNode, encoding: dict[str, Any] | None) -> Self:
        dataset, metrics = node.dataset, node.scoring.metrics
        return cls(
            measure=metrics.shown[0].measure if metrics.shown else "",
            shown=metrics.shown,
            own_measures=metrics.measures,
            classes=dataset.classes,
            sample_shape=list(dataset.features.shape[1:]),
            encoding=encoding,
            scored_split=node.scored_split,
            samples={split: sum(dataset.sizes(split)) for split in ("train", "test")},
            width=node.width,
            effort=node.model.cost.effort,
            message_bytes=message_bytes(node.codec, node.width, dataset.features.element_size()),
        )


def message_bytes(codec: Codec | None, width: int, number_bytes: int) -> int:
    return UPDATE_HEADER.size + codec.size if codec else width * number_bytes


def summarize_run(
    plan: Plan,
    facts: RunFacts,
    tables: Mapping[str, Tensor | Columns],
    models: dict[str, Tensor],
    seconds_per_round: float | None,
    notes: Sequence[str],
    model_agents: Sequence[int] | None = None,
) -> Results:
    """Build a run's summary and metrics from the nodes' tables and models.

    `model_agents` are the agents that `models` has rows for, if not all.
    """
    if plan.settings.tune:
        plan = replace(
            plan, settings=with_choices(plan.settings, by_column("tuned", tables["tuned"]))
        )
    names, settings = plan.names, plan.settings
    metrics, agents, trade_off, edges = (
        _columns(name, tables[name], facts) for name in list(TABLES)[:4]
    )
    last = metrics["round"] == settings.num_rounds
    stubbornness = plan.stubbornness.copy()
    if isinstance(settings.stubbornness, str) or settings.stubbornness_after != "same":
        stubbornness[agents["agent"].astype(int)] = agents["stubbornness"].round(6)
    stubbornness *= not plan.rule.chooses_rounds
    scale = facts.encoding["label"]["scale"] if facts.encoding else 1.0
    sites, ranks = (cast(Tensor, tables[name]) for name in ("sites", "ranks"))
    scores = summarize_scores(sites, ranks, facts.classes, scale, facts.scored_split)
    measure = facts.measure or ("accuracy" if facts.classes else "rmse")
    in_all, busiest = traffic_of(plan, facts)
    summary = Summary(
        config=settings.flat(),
        unread_settings=list(plan.unread),
        agents=names,
        attackers=[names[agent] for agent in plan.attackers],
        edges=[[names[a], names[b]] for a, b in plan.graph.edges.tolist()],
        stubbornness=stubbornness.tolist(),
        rounds=settings.num_rounds,
        seconds_per_round=seconds_per_round,
        spreads=dict.fromkeys(("local-test-accuracy", "global-test-accuracy"))
        | _spreads(metrics, last),
        by_agent=_by_agent(metrics, last, names, measure),
        test_examples=_test_examples(by_column("sites", sites), names, facts),
        scores=scores,
        backdoor_success=spread(by_column("backdoor", tables["backdoor"])["success"]),
        global_samples=_global_samples(plan, facts),
        trade_off=list(_trade_off(trade_off, names, measure, facts)),
        stopped=[names[int(agent)] for agent in agents["agent"][agents["stopped"] > 0]],
        **edge_summary(edges, names),
        lost_agents=[],
        bytes_per_round=in_all,
        busiest_node_bytes=busiest,
        classes=facts.classes,
        sample_shape=facts.sample_shape,
        encoding=facts.encoding,
        model_agents=names if model_agents is None else [names[a] for a in model_agents],
        notes=list(dict.fromkeys([*notes, *warn_of_losses(plan, edges)])),
    )
    if facts.shown:
        summary.metrics = [metric.stored() for metric in facts.shown]
        summary.numbers = _numbers(metrics, last, names, facts)["numbers"]
    if settings.groups != "none" and uses_graph(plan.rule):
        summary.groups = dict(zip(names, plan.groups or ["a"] * len(names), strict=True))
    if plan.rule.chooses_rounds:
        rounds = np.take(CANDIDATE_ROUNDS, candidate_places(agents["stubbornness"]))
        pairs = zip(agents["agent"], rounds.clip(max=settings.num_rounds).tolist(), strict=True)
        summary.finetune_rounds = {names[int(agent)]: count for agent, count in pairs}
    if settings.groups == "auto" and uses_graph(plan.rule) and not plan.groups:
        summary.notes.append(TOO_SHORT_FOR_GROUPS)
        warnings.warn(TOO_SHORT_FOR_GROUPS, stacklevel=1)
    if len(best := by_column("best", tables["best"])["agent"]):
        rounds = by_column("best", tables["best"])["round"]
        summary.best_rounds = {names[int(a)]: int(r) for a, r in zip(best, rounds, strict=True)}
    if facts.classes and measure == "accuracy":
        warn_of_poor_agents(plan, summary)
    if settings.epsilon:
        summary.privacy = _privacy(by_column("privacy", tables["privacy"]), settings.delta)
    if settings.tune:
        unit = _loss_unit(settings.target, facts.classes, scale)
        summary.overall = group_verdicts(by_column("overall", tables["overall"]), unit)
        summary.gains = site_verdicts(by_column("gains", tables["gains"]), names, unit)
    if shared := _shared_model(by_column("shared", tables["shared"])):
        summary.shared_model = shared
    if (
        facts.encoding
        and settings.num_rounds
        and (doubt := no_better_than_constant(scores, summary.config))
    ):
        warnings.warn(doubt, stacklevel=1)
    return Results(summary, _rows(metrics, names), models)


def metric_rows(table: Tensor, names: Sequence[str], facts: RunFacts) -> list[Row]:
    """Return some of a node's table "metrics" as rows of metrics.csv."""
    return _rows(_columns("metrics", table, facts), names) if len(table) else []


def _rows(metrics: Columns, names: Sequence[str]) -> list[Row]:
    return [
        dict(zip(metrics, (int(round), names[int(agent)], *values), strict=True))
        for round, agent, *values in np.stack(list(metrics.values()), axis=1).tolist()
    ]


def _loss_unit(target: str, classes: Sequence[str], scale: float) -> float:
    """Return the factor from a training loss to the log loss, deviance or squared error."""
    return 1.0 if classes else 2 * scale ** (1 if target == "count" else 2)


def _shared_model(shared: Columns) -> list[float]:
    """Return the mean of all agents' shared variables, from each node's mean."""
    places = shared["parameter"].astype(int)
    sums, agents = (np.bincount(places, shared["agents"] * each) for each in (shared["mean"], 1))
    return list((sums / agents).tolist()) if np.isfinite(sums).all() else []


def _privacy(spending: Columns, delta: float) -> dict[str, float] | None:
    """Return the privacy accounting of the agent with the largest ε, or None if there is none."""
    if not len(spending["agent"]):
        return None
    most = {key: float(values[spending["epsilon"].argmax()]) for key, values in spending.items()}
    del most["agent"]
    return {"epsilon": most["epsilon"], "delta": delta, **most, "steps": int(most["steps"])}


def spread(values: Floats) -> Spread:
    values = values[np.isfinite(values)]
    if not len(values):
        return None
    return {name: float(getattr(values, name)()) for name in ("mean", "std", "min", "max")}


def by_column(name: str, table: Tensor | Columns) -> Columns:
    """Return the table `name` as named columns, with the rows sorted by the first two columns.

    The order of the rows then does not depend on the nodes.
    """
    if isinstance(table, dict):
        return table
    return dict(zip(TABLES[name], _sorted_columns(table), strict=False))


def _sorted_columns(table: Tensor) -> Floats:
    rows = table.numpy()
    return rows[np.lexsort((rows[:, 1], rows[:, 0]))].T


def _columns(name: str, table: Tensor | Columns, facts: RunFacts) -> Columns:
    columns = by_column(name, table)
    if facts.samples and not facts.classes:  # An app reports no samples, and names its own scores.
        # For a numeric target the score is minus the mean squared error, on the scaled target.
        scale = facts.encoding["label"]["scale"] if facts.encoding else 1.0
        columns = {
            key.replace("accuracy", "rmse"): scale * np.sqrt(-each) if "accuracy" in key else each
            for key, each in columns.items()
        }
    if isinstance(table, Tensor) and table.shape[1] > (usual := len(TABLES[name])):
        keys = columns_of(name, facts.own_measures)[usual:]
        columns |= dict(zip(keys, _sorted_columns(table)[usual:], strict=True))
    return columns


def _global_samples(plan: Plan, facts: RunFacts) -> dict[str, Any] | None:
    if plan.settings.dataset == "private" or not facts.samples:
        return None
    final, interim = (
        global_sample_size(len(plan.names), facts.effort, is_final) for is_final in (True, False)
    )
    return {
        split: {"all": total, "final": min(total, final), "interim": min(total, interim)}
        for split, total in facts.samples.items()
    }


def _spreads(columns: Columns, rows: Mask) -> dict[str, Spread]:
    return {key: spread(columns[key][rows]) for key in list(columns)[2:]}


def _by_agent(
    columns: Columns, rows: Mask, names: Sequence[str], measure: str
) -> dict[str, dict[str, float]]:
    """Return each agent's local and global test score, by which a comparison pairs its methods."""
    agents, found = columns["agent"][rows].astype(int).tolist(), {}
    for scope in ("local", "global"):
        scores = columns.get(f"{scope}-test-{measure}", columns["agent"] * np.nan)[rows].tolist()
        pairs = zip(agents, scores, strict=True)
        found[scope] = {names[agent]: score for agent, score in pairs if math.isfinite(score)}
    return found


def _test_examples(sites: Columns, names: Sequence[str], facts: RunFacts) -> dict[str, float]:
    counts = np.bincount(sites["agent"].astype(int), sites["rows"]) * (facts.scored_split == "test")
    return {names[agent]: count for agent, count in enumerate(counts.tolist()) if count}


def _trade_off(
    columns: Columns, names: Sequence[str], measure: str, facts: RunFacts
) -> Iterator[Row]:
    for value in np.unique(columns["stubbornness"]):
        rows = columns["stubbornness"] == value
        by_agent = _by_agent(columns, rows, names, measure)
        point = {"stubbornness": value.item(), **_spreads(columns, rows), "by-agent": by_agent}
        yield point | _numbers(columns, rows, names, facts)


def _numbers(columns: Columns, rows: Mask, names: Sequence[str], facts: RunFacts) -> Row:
    """Return each agent's value of each of the metrics that a task shows, in an app's form."""
    numbers: Row = {"local": {}, "global": {}, "hosted": {}}
    for metric in facts.shown:
        for scope, values in _by_agent(columns, rows, names, metric.measure).items():
            for agent, value in values.items():
                numbers[scope].setdefault(agent, {})[metric.key] = value
    return {"numbers": numbers} if facts.shown else {}


def edge_summary(edges: Columns, names: Sequence[str]) -> EdgeSummary:
    counts = {key: values.astype(int) for key, values in edges.items()}
    counts["received"] = counts["expected"] - counts["missed"]
    refused = counts["rejected"] + counts["invalid"]

    def listed(rows: Floats, **fields: str) -> list[dict[str, Any]]:
        return [
            {"agent": names[counts["agent"][row]], "neighbor": names[counts["neighbor"][row]]}
            | {key.replace("_", "-"): int(counts[column][row]) for key, column in fields.items()}
            for row in np.flatnonzero(rows)
        ]

    refusals, arrivals = (
        np.bincount(counts["neighbor"], values, len(names))
        for values in (refused, counts["received"])
    )
    return {
        "suspects": [names[int(at)] for at in np.flatnonzero(refusals > SUSPECT_SHARE * arrivals)],
        "invalid_messages": int(counts["invalid"].sum()),
        "distrust": listed(refused, received="received", rejected="rejected", invalid="invalid"),
        "missed": listed(
            counts["missed"], messages="missed", first_round="first", last_round="last"
        ),
    }


def warn_of_poor_agents(plan: Plan, summary: Summary) -> None:
    """Name the agents whose accuracy, or any share like it, is far below the others'.

    Only a run that chooses λ promises to suit each agent.
    """
    own = {
        name: s for name, s in summary.by_agent["local"].items() if name in summary.test_examples
    }
    if len(own) < 3 or plan.settings.stubbornness != "by-peers" or not plan.rule.needs_stubbornness:
        return
    scores, examples = np.array([[own[name], summary.test_examples[name]] for name in own]).T
    gaps, scale = np.median(scores) - scores, share_scale(scores)
    margins = np.maximum(POOR_GAP * scale, 3 * np.sqrt(sampling_variance(scores, examples, scale)))
    if poor := [name for name, is_poor in zip(own, gaps > margins, strict=True) if is_poor]:
        summary.notes.append(
            f"On own data, the score of {listing(poor)} is far below the median agent's "
            f"{np.median(scores):.3g}, down to {scores.min():.3g}. Check how their data "
            "differs, and whether they do better with algorithm=local or groups=auto."
        )
        warnings.warn(summary.notes[-1], stacklevel=1)


def warn_of_losses(plan: Plan, edges: Columns) -> list[str]:
    """Issue and return warnings if missed or invalid messages change what the result means."""
    expected, left_out = edges["expected"].sum(), (edges["missed"] + edges["invalid"]).sum()
    has_edges = uses_graph(plan.rule) and len(edges["expected"])
    notes = []
    if has_edges and plan.settings.num_rounds and left_out == expected:
        notes.append(NOTHING_CROSSED_NOTE)
    elif plan.rule.needs_symmetric_weights and left_out:
        notes.append(
            f"{left_out:,.0f} messages were left out, which {plan.settings.flat()['algorithm']} "
            "cannot make up for: its models are biased. dgd and the FJ rules tolerate that."
        )
    for note in notes:
        warnings.warn(note, stacklevel=1)
    return notes


def traffic_of(plan: Plan, facts: RunFacts) -> tuple[int, int]:
    """Return the bytes per round, in total and through the busiest machine.

    Each agent counts as a machine of its own, and a baseline's server as one more.
    """
    settings, stages = plan.settings, plan.graph.stages
    if plan.rule.needs_server:
        messages = busiest = 2 * len(plan.names)
    else:
        messages = math.ceil(2 * sum(map(len, stages)) / len(stages))
        busiest = 2 * max(int(np.bincount(edges.ravel()).max(initial=0)) for edges in stages)
    size = facts.message_bytes * exchanges_of(settings)
    share = settings.fraction_train if facts.share_trained is None else facts.share_trained
    if uses_graph(plan.rule) and settings.compression != "none":  # A lost change is sent again.
        size = math.ceil(size / max(1 - settings.drop_rate, 1 / MOST_CHANGES))
    return math.ceil(share * messages - 1e-9) * size, busiest * size
