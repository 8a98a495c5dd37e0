"""The procedure of `fit` and `tune=true`: tune the prior, train, and compare with sites alone."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from flwr_fjdgd.core.updates.mixed_effects import Prior
from flwr_fjdgd.tuning.folds import Folds
from flwr_fjdgd.tuning.gains import group_gains, on_all_folds, site_gains
from flwr_fjdgd.tuning.search import Tuned, Tuner
from flwr_fjdgd.tuning.sums import Procedure

ALONE_EFFORT = 0.3  # A fit of sites alone takes about this share of a shared one's time.


class TuningOutcome(NamedTuple):
    """The result of tuning on a block of sites: the chosen prior, the fits and their comparison.

    `together` and `alone` are the fits with and without a shared model, and the gains compare their
    held-out losses. `prior` and `group_gains` are the same on all blocks.
    """

    prior: Prior
    together: Tuned
    alone: Tuned
    site_gains: Tensor
    group_gains: Tensor


def tune_and_judge(
    folds: Folds, on_progress: Callable[[float], object]
) -> Procedure[TuningOutcome]:
    """Tune and train the sites both together and alone, and compare their held-out losses.

    `on_progress` is called with an estimate of the fraction of the work that is done.
    """

    def on_fit() -> None:
        done = shared.fits_done + ALONE_EFFORT * apart.fits_done
        on_progress(done / (shared.fits_expected + ALONE_EFFORT * apart.fits_expected))

    shared, apart = Tuner(folds, True, on_fit), Tuner(folds, False, on_fit)
    yield from folds.count_all()
    alone, together = yield [apart.tune(), shared.tune()]
    losses = [folds.without().each_loss(each.held_out) for each in (alone, together)]
    final = map(on_all_folds, losses, (alone.smaller_losses, together.smaller_losses))
    groups = yield from group_gains(folds, *final)
    prior = together.choice.prior(folds.rows_without())
    return TuningOutcome(prior, together, alone, site_gains(folds, *losses), groups)
