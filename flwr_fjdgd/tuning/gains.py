"""How much training together lowers the held-out loss, for each site and for groups of sites."""

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from flwr_fjdgd.tuning.folds import FOLDS, Folds
from flwr_fjdgd.tuning.sums import Procedure, totals

SITE_COLUMNS = ("agent", "rows", "alone", "together", "margin")
GROUP_COLUMNS = ("group", "sites", "rows", "alone", "together", "margin")
GROUPS = ("all", "small", "large")  # A small site has fewer rows than the mean.
# The folds' models share most of their rows, so their errors agree more than independent ones
# would. This is Nadeau and Bengio's correction of the variance.
OVERLAP = 1 + FOLDS / (FOLDS - 1)
# A held-out loss is that of a model of 4 folds. A loss of a + b / rows falls from there to 5 folds
# by this share of what it fell from 3 folds to 4.
EXTRAPOLATION = (FOLDS - 2) / FOLDS


def site_gains(folds: Folds, alone: Tensor, together: Tensor) -> Tensor:
    """Compare each site's held-out loss when it trains alone and together with the others.

    `alone` and `together` hold each data row's loss. The result has a row for each site: its number
    of rows, mean loss alone, mean loss together, and the 95% margin of their difference.
    """
    rows, subjects = folds.counts.double(), folds.subjects.double()
    spread = _by_site(folds, _by_subject(folds, _centered(folds, alone - together)) ** 2)
    margin = (
        _quantile(subjects - 1)
        * (OVERLAP * spread * subjects / (subjects - 1).clamp(min=1)).sqrt()
        / rows
    )
    means = (_by_site(folds, each) / rows for each in (alone, together))
    return torch.stack([rows, *means, margin], dim=1)


def on_all_folds(held_out: Tensor, smaller: Tensor) -> Tensor:
    """Extrapolate each row's loss to a model trained on all 5 folds.

    `held_out` holds the losses of models trained on 4 folds, and `smaller` those for 3 folds.
    """
    return held_out - EXTRAPOLATION * (smaller - held_out)


def group_gains(folds: Folds, alone: Tensor, together: Tensor) -> Procedure[Tensor]:
    """Compare held-out losses alone and together, for all sites, small sites and large sites.

    `alone` and `together` hold each data row's loss. The result has a row for each group: its
    index, sites, rows, mean loss alone, mean loss together, and margin. The margin is the 95%
    margin of the ratio together / alone, times alone.
    """
    rows, subjects = folds.counts.double(), folds.subjects.double()
    is_small = rows * folds.all_sites < folds.rows_without()
    members = torch.stack([torch.ones_like(is_small), is_small, ~is_small]).double()
    # A site of one subject has no spread about its own mean, so that subject counts whole.
    is_single = subjects[folds.rows.sites] == 1
    a, d = (
        _by_subject(folds, x.where(is_single, _centered(folds, x)))
        for x in (alone, alone - together)
    )
    sums = [_by_site(folds, each) for each in (alone, together)]
    sums += [
        _by_site(folds, x) * subjects / (subjects - 1).clamp(min=1) for x in (a * a, a * d, d * d)
    ]
    sums += [subjects] * folds.has_subjects
    (summed,) = yield from totals(members @ torch.stack([rows**0, rows, *sums], dim=1))
    sites, rows, alone, together, aa, ad, dd = summed.T[:7]
    subjects = summed.T[7] if folds.has_subjects else rows
    share = (1 - together / alone).nan_to_num(0, 0, 0)
    variance = (dd - 2 * share * ad + share**2 * aa).clamp(min=0)  # By the delta method.
    margin = _quantile(subjects - sites) * (OVERLAP * variance).sqrt()
    groups = torch.arange(len(GROUPS)).double()
    return torch.stack([groups, sites, rows, alone / rows, together / rows, margin / rows], dim=1)


def _by_site(folds: Folds, values: Tensor) -> Tensor:
    return values.new_zeros(folds.sites).index_add_(0, folds.rows.sites, values)


def _by_subject(folds: Folds, values: Tensor) -> Tensor:
    """Return each subject's sum in its first row. Only subjects, not rows, are independent."""
    return torch.zeros_like(values).index_add_(0, folds.firsts, values)


def _centered(folds: Folds, values: Tensor) -> Tensor:
    return values - (_by_site(folds, values) / folds.counts)[folds.rows.sites]


def _quantile(freedom: Tensor) -> Tensor:
    """Return Student's t quantile for a two-sided 95% interval, at these degrees of freedom."""
    return torch.from_numpy(np.asarray(stdtrit(freedom.clamp(min=1).numpy(), 0.975)))
