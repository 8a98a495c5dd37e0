"""Detailed scores: by class, pooled over all rows, by site, and against a constant predictor.

A node tallies its sites' rows, and the tallies of all nodes add up to the scores.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from flwr_fjdgd.core.graphs.graph import Floats, Indices, Mask
from flwr_fjdgd.tasks.modeling.models import Model

# A row for each agent and class. A numeric label counts as one class, with the squared error.
SITE_COLUMNS = (
    *("agent", "class", "rows", "right", "loss", "auc"),
    *("sum", "squares", "trained", "trained-sum"),
)
RANK_COLUMNS = ("class", "score", "is-member")
MOST_RANKS = 20_000_000


class Predictions(NamedTuple):
    agents: Tensor
    outputs: Tensor  # [rows, outputs]
    targets: Tensor
    trained_agents: Tensor  # Each training row's agent.
    trained_targets: Tensor  # Each training row's target, for the constant predictor.
    model: Model


def tally_by_site(predictions: Predictions) -> tuple[Tensor, Tensor]:
    """Reduce predictions to the two tables (sites, ranks) from which metrics are computed.

    `sites` has counts and sums for each agent and class, as `SITE_COLUMNS`. `ranks` has a row
    (class, score, whether the sample is of that class) for each sample and ranked class, for the
    pooled AUC.
    """
    agents, targets = predictions.agents.numpy(), predictions.targets.numpy()
    outputs, classes = predictions.outputs.double(), predictions.model.classes
    trained_targets, width = predictions.trained_targets.numpy(), max(1, classes)
    keys = agents * width + (targets if classes else 0)
    trained_keys = predictions.trained_agents.numpy() * width + (trained_targets if classes else 0)
    cells = np.union1d(keys, trained_keys)
    at, trained_at = np.searchsorted(cells, keys), np.searchsorted(cells, trained_keys)
    auc, ranks = np.full(len(cells), np.nan), [np.empty((0, 3))]
    if classes:
        logits = outputs if outputs.shape[1] > 1 else pad(outputs, (1, 0))
        logs = logits.log_softmax(dim=1).numpy()
        right, loss = logs.argmax(axis=1) == targets, -logs[np.arange(len(logs)), targets]
        sites, site_at = np.unique(agents, return_inverse=True)
        for label in _ranked_classes(classes) if 0 < logs.size <= MOST_RANKS else ():
            scores = (logits[:, 1] - logits[:, 0]).numpy() if classes == 2 else logs[:, label]
            is_member = targets == label
            auc[at[is_member]] = _auc(site_at, scores, is_member, len(sites))[site_at[is_member]]
            ranks.append(np.stack(np.broadcast_arrays(label, scores, is_member), axis=1))
    else:
        right, loss = (
            np.zeros(len(targets)),
            (predictions.model.objective.predict(outputs.T).numpy() - targets) ** 2,
        )

    def total(values: NDArray[Any] | None, where: Indices = at) -> NDArray[Any]:
        return np.bincount(where, values, len(cells))

    table = [*divmod(cells, width), total(None), total(right), total(loss), auc]
    table += [total(targets), total(targets.astype(float) ** 2)]
    table += [total(None, trained_at), total(trained_targets, trained_at)]
    return torch.from_numpy(np.stack(table, axis=1)), torch.from_numpy(np.concatenate(ranks))


def summarize_scores(
    sites: Tensor, ranks: Tensor, classes: Sequence[str], scale: float, split: str
) -> dict[str, Any] | None:
    """Return each metric pooled over all rows and averaged over sites, or None without rows.

    `sites` and `ranks` come from `tally_by_site`. Each metric is also given for a constant
    predictor: the training rows' majority class and class shares, or their mean.
    """
    column = dict(zip(SITE_COLUMNS, sites.numpy().T, strict=True))
    rows, label = column["rows"], column["class"].astype(int)
    if not rows.sum():
        return None
    names, site = np.unique(column["agent"], return_inverse=True)

    def pooled_and_site_mean(
        values: Floats, finish: Any = lambda mean: mean
    ) -> tuple[float, float]:
        each = _ratio(np.bincount(site, values), np.bincount(site, rows))
        return finish(values.sum() / rows.sum()), _mean(finish(each))

    def over_classes(right: Floats) -> tuple[float, float]:
        each = _ratio(
            np.bincount(site, np.nan_to_num(_ratio(right, rows))), np.bincount(site, rows > 0)
        )
        return _mean(_ratio(np.bincount(label, right), np.bincount(label, rows))), _mean(each)

    found: dict[str, Any] = {"split": split, "rows": int(rows.sum()), "sites": len(names)}
    found["scored-sites"] = int(np.count_nonzero(np.bincount(site, rows)))
    if classes:
        trained = np.bincount(label, column["trained"], len(classes))
        majority, shares = (
            rows * (label == trained.argmax()),
            np.maximum(trained, 0.5) / trained.sum(),
        )
        has_auc = ~np.isnan(column["auc"])
        site_auc = _ratio(
            np.bincount(site, np.nan_to_num(column["auc"])), np.bincount(site, has_auc)
        )
        measures = {
            "accuracy": (pooled_and_site_mean(column["right"]), pooled_and_site_mean(majority)),
            "balanced-accuracy": (over_classes(column["right"]), over_classes(majority)),
            "auc": ((_pooled_auc(ranks.numpy(), len(classes)), _mean(site_auc)), (0.5, 0.5)),
            "log-loss": (
                pooled_and_site_mean(column["loss"]),
                pooled_and_site_mean(-rows * np.log(shares[label])),
            ),
        }
        recall = _ratio(
            *(np.bincount(label, each, len(classes)) for each in (column["right"], rows))
        )
        found |= {"right": int(column["right"].sum()), "majority": classes[int(trained.argmax())]}
        found["recall"] = dict(zip(classes, map(_plain, recall), strict=True))
    else:
        mean = column["trained-sum"].sum() / column["trained"].sum()
        spread = np.maximum(column["squares"] - 2 * mean * column["sum"] + rows * mean**2, 0)
        measures = {
            "rmse": tuple(
                pooled_and_site_mean(each, lambda x: scale * np.sqrt(x))
                for each in (column["loss"], spread)
            )  # type: ignore[dict-item]
        }
    keys = ("all-rows", "site-mean", "constant-all-rows", "constant-site-mean")
    found["measures"] = {
        name: dict(zip(keys, map(_plain, (*model, *constant)), strict=True))
        for name, (model, constant) in measures.items()
    }
    return found


def _ranked_classes(classes: int) -> range:
    """Return the classes that get a one-vs-rest AUC: class 1 of two, or else all of them."""
    return range(1, 2) if classes == 2 else range(classes)


def _pooled_auc(ranks: Floats, classes: int) -> float:
    return _mean(_auc(ranks[:, 0].astype(int), ranks[:, 1], ranks[:, 2] > 0, classes))


def _auc(groups: Indices, scores: Floats, is_member: Mask, size: int) -> Floats:
    """Return the AUC within each group, from the Mann-Whitney statistic. Ties count half."""
    order = np.lexsort((scores, groups))
    groups, scores, is_member = groups[order], scores[order], is_member[order]
    is_new = (np.diff(groups, prepend=-1) != 0) | (np.diff(scores, prepend=np.nan) != 0)
    tie = is_new.cumsum() - 1
    places = np.arange(1, len(groups) + 1) - np.searchsorted(groups, groups)
    ranks = (np.bincount(tie, places) / np.bincount(tie))[tie]
    members, others = (np.bincount(groups, each, size) for each in (is_member, ~is_member))
    wins = np.bincount(groups, ranks * is_member, size) - members * (members + 1) / 2
    return _ratio(wins, members * others)


def _ratio(above: NDArray[Any], below: NDArray[Any]) -> Floats:
    return np.divide(above, below, np.full(len(above), np.nan), where=below > 0)


def _mean(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else np.nan


def _plain(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
