"""Partitioning samples among agents, and splitting them into training and test sets."""

from collections.abc import Sequence

import numpy as np

from flwr_fjdgd.core.graphs.graph import Floats, Indices
from flwr_fjdgd.core.randomness import generator
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tasks.options import DataOptions


def deal_to_agents(
    labels: Indices, agents: int, each: int, alpha: float, seed: int
) -> list[Indices]:
    """Partition the samples, and return each agent's indices: `each` of them (0: an even share).

    The partition is IID if `alpha` is 0. Otherwise class shares are drawn from Dirichlet(alpha).
    """
    each = each or max(1, len(labels) // agents)
    if agents * each > len(labels):
        raise InputError(
            f"{agents:,} agents with {each:,} samples each need more than the {len(labels):,} "
            "there are. Lower num-agents or samples-per-agent."
        )
    pool = generator(seed, "partition").permutation(len(labels))
    if alpha:
        return _dirichlet(pool, labels, agents, each, alpha, seed)
    return list(pool[: agents * each].reshape(agents, each))


def _dirichlet(
    pool: Indices, labels: Indices, agents: int, each: int, alpha: float, seed: int
) -> list[Indices]:
    """Partition `pool` with class shares that each agent draws from Dirichlet(alpha).

    If a class runs out, the other classes make up for it.
    """
    stocks = [pool[labels[pool] == label] for label in np.unique(labels)]
    left = np.array([len(stock) for stock in stocks])
    shards = []
    for agent in range(agents):
        random = generator(seed, "dirichlet", agent)
        shares = random.dirichlet(np.full(len(stocks), alpha)) + 1e-12
        counts = np.zeros_like(left)
        while short := each - counts.sum():
            available = shares * (counts < left)
            counts = np.minimum(
                counts + random.multinomial(short, available / available.sum()), left
            )
        left = left - counts
        shards.append(
            np.concatenate([s[a : a + n] for s, a, n in zip(stocks, left, counts, strict=True)])
        )
    return shards


def drop_classes(
    shards: Sequence[Indices], labels: Indices, count: int, seed: int
) -> list[Indices]:
    """Remove `count` random classes from each agent's sample indices.

    Counts of 2 and 5 give the FJ-DGD paper's settings Het-2 and Het-5.
    """
    if not count:
        return list(shards)
    classes = np.unique(labels)
    if count >= len(classes):
        raise InputError(
            f"drop-classes={count} leaves none of the {len(classes)} classes. Lower it."
        )
    dropped = (
        generator(seed, "drop-classes", agent).choice(classes, count, replace=False)
        for agent in range(len(shards))
    )
    return [s[~np.isin(labels[s], lost)] for s, lost in zip(shards, dropped, strict=True)]


def require_data(shards: Sequence[Indices], names: Sequence[str]) -> None:
    for name, shard in zip(names, shards, strict=True):
        if not len(shard):
            raise InputError(
                f"Agent {name!r} has no data to train on. Give it labeled samples, or remove it."
            )


def split(
    shards: Sequence[Indices],
    names: Sequence[str],
    fraction: float,
    seed: int,
    purpose: str,
    subjects: Indices | None = None,
) -> tuple[list[Indices], list[Indices]]:
    """Hold out a random `fraction` of each agent's sample indices, and return (kept, held out).

    With each row's subject, it is a fraction of the subjects.
    """
    require_data(shards, names)
    kept, aside = [], []
    for name, shard in zip(names, shards, strict=True):
        order = generator(seed, purpose, name).permutation(shard)
        count = min(round(len(shard) * fraction), len(shard) - 1)
        if subjects is not None:
            places = places_of(subjects[shard], seed, purpose, name)
            order, count = shard[places.argsort()], (places < min(fraction, places.max())).sum()
        kept.append(np.sort(order[count:]))
        aside.append(np.sort(order[:count]))
    return kept, aside


def places_of(subjects: Indices, seed: int, purpose: str, site: str) -> Floats:
    """Return a random place in [0, 1) for each of a site's rows, which a subject's rows share.

    The subjects' places are evenly spaced. But one with a negative code is at other sites too, and
    gets the same place at all.
    """
    distinct, owners = np.unique(subjects, return_inverse=True)
    places = (generator(seed, purpose, site).permutation(len(distinct)) + 0.5) / len(distinct)
    roaming = distinct[distinct < 0].tolist()
    places[distinct < 0] = [generator(seed, purpose, -code).random() for code in roaming]
    return np.asarray(places[owners])


def train_and_test(
    shards: Sequence[Indices], names: Sequence[str], labels: Indices, options: DataOptions
) -> tuple[list[Indices], list[Indices]]:
    """Return each agent's training and test indices, both without its dropped classes."""
    parts = split(shards, names, options.test_fraction, options.seed, "test")
    train, test = (drop_classes(part, labels, options.drop_classes, options.seed) for part in parts)
    require_data(train, names)
    return train, test
