"""An app's scores as the tables and the summary of a run folder."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from flwr_fjdgd.apps.metrics import finite
from flwr_fjdgd.clients.task_node import SCORES
from flwr_fjdgd.core.learning.metrics import EXAMPLES, measure_names
from flwr_fjdgd.flower.server.scoreboard import Scoreboard
from flwr_fjdgd.flower.server.scorer import AgentScores, AgentsScores, weighted_mean
from flwr_fjdgd.runs.summarizing import Columns, warn_of_poor_agents
from flwr_fjdgd.runs.summary import Summary


def score_tables(board: Scoreboard, last_round: int) -> dict[str, Columns]:
    """Return every number of the replies: "metrics" by round and agent, and "trade-off" by λ."""
    rows = rows_between(board, 0, last_round, board.final)
    tested = _tested(board, board.history.get("test", {}).values(), board.final)
    curve = [
        {"stubbornness": value, "agent": agent} | _both(tested, point, agent)
        for value, point in board.curve.items()
        for agent in _honest(board)
        if point.own or point.everyones
    ]
    tables = {"metrics": rows, "trade-off": curve} if curve else {"metrics": rows}
    return {
        name: {key: np.array([row[key] for row in table], float) for key in table[0]}
        for name, table in tables.items()
    }


def rows_between(
    board: Scoreboard, after: int, last: int, final: AgentsScores | None = None
) -> list[dict[str, Any]]:
    """Return the rows of the rounds from `after` + 1 to `last`, which may have `final` scores."""
    train, test = (
        {
            round: each
            for round, each in board.history.get(split, {}).items()
            if after < round <= last
        }
        for split in ("train", "test")
    )
    trained = _names(train.values(), board.metrics[0].key)
    tested, rows = _tested(board, test.values(), final or AgentsScores()), []
    for round in sorted({*train, *test, last}):
        point = final if final and round == last else AgentsScores(test.get(round, {}))
        for agent in _honest(board):
            row = _columns("local-train", trained, train.get(round, {}).get(agent, {}))
            row |= _both(tested, point, agent)
            if point is final or not np.isnan(list(row.values())).all():
                rows.append({"round": round, "agent": agent} | dict.fromkeys(SCORES, np.nan) | row)
    return rows


def _tested(
    board: Scoreboard, rounds: Iterable[AgentScores], final: AgentsScores
) -> dict[str, str]:
    judge = board.metrics[0]
    names = _names([*rounds, final.own, final.everyones], judge.key)
    names.setdefault(judge.measure, judge.key)
    return names


def _both(names: Mapping[str, str], point: AgentsScores, agent: int) -> dict[str, float]:
    own = _columns("local-test", names, point.own.get(agent, {}))
    return own | _columns("global-test", names, point.everyones.get(agent, {}))


def add_to_summary(board: Scoreboard, summary: Summary) -> None:
    """Add to a run's `summary` what only an app's evaluation tells."""
    own, names, judge = board.final.own, board.session.plan.names, board.metrics[0]

    def named(by_agent: Mapping[int, Any]) -> dict[str, Any]:
        return {names[agent]: by_agent[agent] for agent in sorted(by_agent)}

    def stored(point: AgentsScores) -> dict[str, Any]:
        scores = {"local": point.own, "global": point.everyones, "hosted": point.hosted}
        causes = {"local": point.own_causes, "global": point.everyones_causes}
        return {
            "numbers": {scope: named(each) for scope, each in scores.items()},
            "missing": {scope: named(each) for scope, each in causes.items()},
        }

    summary.test_examples = {names[a]: each.get(EXAMPLES, 0) for a, each in own.items()}
    summary.metrics = [metric.stored() for metric in board.metrics]
    summary.metric = judge.brief()
    summary.numbers, summary.missing = stored(board.final).values()
    summary.numbers["start"] = named({a: finite(n) for a, n in board.before_training.items()})
    for row in summary.trade_off:
        row |= stored(board.curve[row["stubbornness"]])
    summary.metrics_by_examples = weighted_mean(list(own.values())) if own else {}
    summary.test_sets, summary.has_private_arrays = board.test_sets, board.has_private_arrays
    if board.sites:
        summary.site_names = named(board.sites)
    if board.steered_by:
        summary.steered_by = board.steered_by.stored()
    if judge.scale and not judge.is_loss:
        warn_of_poor_agents(board.session.plan, summary)
    if board.others:
        summary.global_scored_on = board.others + 1
    if own and (failed := [names[a] for a in _honest(board) if judge.key not in own.get(a, {})]):
        summary.unscored_agents = failed
    trained = {agent for scores in board.history.get("train", {}).values() for agent in scores}
    if trained and (idle := [names[agent] for agent in _honest(board) if agent not in trained]):
        summary.untrained_agents = idle
    for note in (each.doubt for each in board.metrics if each.doubt):
        summary.notes.append(note)
        warnings.warn(note, stacklevel=1)


def _honest(board: Scoreboard) -> list[int]:
    plan = board.session.plan
    return list(plan.honest_among(np.arange(len(plan.names))).tolist())


def _names(scores: Iterable[AgentScores], judge: str) -> dict[str, str]:
    keys = {key for by_agent in scores for numbers in by_agent.values() for key in numbers}
    return {"accuracy": "", "loss": ""} | measure_names(keys, judge)


def _columns(
    prefix: str, names: Mapping[str, str], numbers: Mapping[str, float]
) -> dict[str, float]:
    known = finite(numbers)
    return {f"{prefix}-{name}": known.get(key, np.nan) for name, key in names.items()}
