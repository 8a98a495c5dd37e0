"""How often a comparison's verdict is right, on made-up scores whose truth is known.

Each site has test rows of its own, which all methods and seeds share. A model's quality there is
the site's, plus its method's true lead, plus the luck of its training. The scores are computed from
the rows, as an app would.
"""

import argparse
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from flwr_fjdgd.report.cases import Case, CellResult, with_metrics
from flwr_fjdgd.report.ranking import Ranking

METHODS = ("app", "local", "fedavg-finetune", "fj-dgd-2")
ROWS, POSITIVES = 100, 20
LUCK = 0.1  # The deviation of a model's quality from one training to the next.
AGREEMENT = 0.8  # The correlation of two models' errors on the same row.


def scores_of(metric: str, quality: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Score models of some `quality`, whose error on each row is `noise`, in the last axis."""
    if metric == "accuracy":
        return (noise < quality[..., None]).mean(-1)
    if metric == "loss":
        return (noise**2).mean(-1) * np.exp(-quality)
    shifted = noise + quality[..., None] * (np.arange(ROWS) < POSITIVES)
    ranks = shifted.argsort(-1).argsort(-1)[..., :POSITIVES].sum(-1)
    return (ranks - POSITIVES * (POSITIVES - 1) / 2) / (POSITIVES * (ROWS - POSITIVES))


def expected(metric: str, quality: np.ndarray, luck: float) -> np.ndarray:
    """The mean of `scores_of` over test rows and training, in closed form."""
    if metric == "loss":
        return np.exp(luck**2 / 2 - quality)
    return stats.norm.cdf(quality / np.sqrt(luck**2 + (1 if metric == "accuracy" else 2)))


def entries_of(scores: Mapping[str, Mapping[str, np.ndarray]]) -> dict[str, list[CellResult]]:
    """Return results as an app's runs store them.

    `scores` has, by method and key, each model's score on each site as [seeds, models, sites].
    """
    found = []
    for method, by_key in scores.items():
        seeds, sites, _ = next(iter(by_key.values())).shape
        names = list(map(str, range(sites)))
        for seed in range(seeds):
            views = {"local": np.diag, "global": lambda m: m.mean(1), "hosted": lambda m: m.mean(0)}
            numbers: dict[str, Any] = {"start": {}}
            for scope, view in views.items():
                columns = {key: view(each[seed]).tolist() for key, each in by_key.items()}
                rows = {"num-examples": ROWS * (1 if scope == "local" else sites)}
                numbers[scope] = {
                    name: {key: each[at] for key, each in columns.items()} | rows
                    for at, name in enumerate(names)
                }
            summary = {
                "app": {"name": "made-up", "strategy": "FedAvg", "is-legacy": False},
                **{"agents": names, "attackers": [], "numbers": numbers, "config": {}},
                **{"test-examples": dict.fromkeys(names, ROWS), "trade-off": [], "rounds": 1},
                **{"bytes-per-round": 1, "seconds-per-round": 1},
            }
            found.append(CellResult(summary, summary, {"algorithm": method}, method == "fj-dgd-2"))
    judged = with_metrics(found)
    return {m: [each for each in judged if each.given["algorithm"] == m] for m in scores}


class Outcome(NamedTuple):
    has_winner: bool  # Some method is advised, and one of the truly best is called worse.
    covers: list[bool]  # On own data and on everyone's, for the last method against the first.
    sites_cover: float
    is_found: bool  # The first method is dropped, and the last is clearly better on own data.
    t_test_finds: bool
    is_named: bool  # The last method alone is advised.
    t_tests_name: bool  # It beats each other method in a t-test.


def trial(
    metric: str, sites: int, seeds: int, leads: list[float], common: float, seed: int
) -> Outcome:
    """Compare methods with these true `leads`. `common` is the luck that a seed gives all sites."""
    random, shape = np.random.default_rng([seed, sites, seeds]), (len(leads), seeds, sites)
    base = random.normal(1, 0.2, sites)
    luck = random.normal(0, LUCK, shape) + random.normal(0, common, (*shape[:2], 1))
    quality = base + np.reshape(leads, (-1, 1, 1, 1)) + luck[..., None]
    noise = np.sqrt(1 - AGREEMENT) * random.standard_normal((*shape, sites, ROWS), np.float32)
    noise += np.sqrt(AGREEMENT) * random.standard_normal((sites, ROWS))
    scores, names = scores_of(metric, quality, noise), [*METHODS[: len(leads) - 1], METHODS[-1]]
    case = Case(entries_of({m: {metric: s} for m, s in zip(names, scores, strict=True)}), True)
    ranking, (first, *_, last) = Ranking(case), case.methods
    means = [expected(metric, base + lead, np.hypot(LUCK, common)) for lead in leads]
    truth = case.metric.sign * (means[-1] - means[0])
    whole = (
        100 * truth / np.maximum(means[-1], means[0]) if ranking.differences.is_relative else truth
    )
    overall = [ranking.lead(last, first, scope) for scope in ("local", "global")]
    by_site = [ranking.differences.at_site(last, first, site) for site in range(sites)]
    covers = [
        abs(d.gain - t) <= d.margin for d, t in zip(by_site, truth, strict=True) if d.is_counted
    ]
    own = case.metric.sign * np.einsum("msii->mi", scores) / seeds
    tests = [stats.ttest_rel(own[-1], other) for other in own[:-1]]
    wins = [bool(test.pvalue < 0.05 and test.statistic > 0) for test in tests]
    best = {m for m, lead in zip(case.methods, leads, strict=True) if lead == max(leads)}
    is_split = any(not best <= set(each) for each in (ranking.unbeaten, *ranking.best_on.values()))
    return Outcome(
        bool(ranking.advised) and is_split,
        [abs(each.gain - whole.mean()) <= each.margin for each in overall],
        float(np.mean(covers)) if covers else np.nan,
        first not in ranking.unbeaten and ranking.beats(last, first, "local"),
        wins[0],
        ranking.advised == [last],
        all(wins),
    )


def lead_for(metric: str, sites: int, seeds: int, power: float) -> float:
    """Return the true lead that a paired t-test finds about so often."""
    random = np.random.default_rng(0)
    quality = 1 + random.normal(0, LUCK, (2, seeds, 2000))
    noise = np.sqrt(1 - AGREEMENT) * random.standard_normal((2, seeds, 2000, ROWS))
    scores = scores_of(
        metric, quality, noise + np.sqrt(AGREEMENT) * random.standard_normal((2000, ROWS))
    )
    deviation = (scores[0] - scores[1]).mean(0).std()
    slope = abs(np.diff(expected(metric, np.array([1, 1.1]), LUCK))[0]) / 0.1
    shift = stats.t.ppf(0.975, sites - 1) + stats.t.ppf(power, sites - 1)
    return float(shift * deviation / np.sqrt(sites) / slope)


def rates(metric: str, sites: int, seeds: int, count: int, first: int = 0) -> dict[str, float]:
    """Return the shares of `count` comparisons that go right or wrong in each way."""

    def repeat(leads: list[float], common: float = 0.0) -> Outcome:
        outcomes = [trial(metric, sites, seeds, leads, common, first + at) for at in range(count)]
        return Outcome(*(np.mean(each, axis=0) for each in zip(*outcomes, strict=True)))

    lead, common = lead_for(metric, sites, seeds, 0.7), LUCK / 2 * (seeds > 1)
    equal, pair, tied = repeat([0] * 4, common), repeat([0] * 2, common), repeat([-1, 0, 0, 0])
    real, real_pair = repeat([0, 0, 0, lead]), repeat([0, lead])
    return {
        "false winner of 4": equal.has_winner,
        "of 2": pair.has_winner,
        "of 3 above a worse one": tied.has_winner,
        "own data covered": min(equal.covers[0], real.covers[0]),
        "everyone's covered": min(equal.covers[1], real.covers[1]),
        "a site covered": real.sites_cover,
        "found among 4, of the t-test's": real.is_found / real.t_test_finds,
        "among 2": real_pair.is_found / real_pair.t_test_finds,
        "named alone, of three t-tests'": real.is_named / real.t_tests_name,
    }


def table(count: int, first: int) -> Iterator[str]:
    cells = [(m, n, s) for m in ("accuracy", "auc", "loss") for n in (4, 8, 20) for s in (1, 3)]
    for cell in cells:
        row = rates(*cell, count, first)
        if cell == cells[0]:
            yield f"| metric | sites | seeds | {' | '.join(row)} |\n{'| --- ' * (3 + len(row))}|"
        yield f"| {' | '.join([*map(str, cell), *(f'{value:.3f}' for value in row.values())])} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="Comparisons for each figure.")
    parser.add_argument("--first", type=int, default=0, help="The first seed.")
    warnings.filterwarnings("ignore", "Precision loss")  # The t-test's, on equal accuracies.
    for line in table(**vars(parser.parse_args())):
        print(line, flush=True)
