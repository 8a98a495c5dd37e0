"""Privacy accounting for DP-SGD: the composition of Poisson-subsampled Gaussian mechanisms.

Two data sets are adjacent if one has a row where the other has a blank. Google's dp-accounting does
the work: exactly for full batches, and otherwise by privacy loss distributions, rounded up.
"""

import math
from functools import cache
from importlib.util import find_spec
from typing import NamedTuple

from flwr_fjdgd.errors import InputError

EPSILON_SLACK = (
    1e-3  # The noise multiplier may exceed the smallest sufficient one by this fraction.
)
FEW_BATCHES, BATCH_GRID = 8, 2**0.25


class Schedule(NamedTuple):
    """An agent's DP-SGD schedule. Each step samples every row with probability 1 / `batches`."""

    batches: int
    steps_a_round: int

    @property
    def sample_rate(self) -> float:
        return 1 / self.batches


def schedule_for(rows: int, batch_size: int, epochs: int) -> Schedule:
    """Return the DP-SGD schedule of an agent with `rows` training samples.

    A large number of batches is rounded up to a geometric grid, since each new sample rate costs a
    search for its noise multiplier.
    """
    batches = math.ceil(rows / batch_size) if batch_size else 1
    if batches > FEW_BATCHES:
        batches = math.ceil(BATCH_GRID ** math.ceil(math.log(batches, BATCH_GRID) - 1e-9) - 1e-9)
    return Schedule(batches, batches * epochs or 1)


def check_library() -> None:
    if not find_spec("dp_accounting"):
        raise InputError(
            "epsilon needs the privacy extra. Install it with: "
            'python -m pip install "dp-accounting<0.7"'
        )


@cache
def epsilon_of(noise_multiplier: float, sample_rate: float, steps: int, delta: float) -> float:
    """Return the ε that `steps` steps of DP-SGD spend, at the given δ."""
    import dp_accounting as accounting  # It is an extra, and slow to load.

    if not steps:
        return 0.0
    whole = float(accounting.get_epsilon_gaussian(noise_multiplier / math.sqrt(steps), delta))
    if sample_rate == 1:
        return whole
    # The grid is a small share of one step's privacy loss.
    interval = min(2e-3, 0.05 * sample_rate / noise_multiplier)
    accountant = accounting.pld.PLDAccountant(value_discretization_interval=interval)
    gaussian = accounting.GaussianDpEvent(noise_multiplier)
    accountant.compose(accounting.PoissonSampledDpEvent(sample_rate, gaussian), steps)
    return min(whole, float(accountant.get_epsilon(delta)))


@cache
def noise_multiplier_for(epsilon: float, delta: float, sample_rate: float, steps: int) -> float:
    """Return the smallest noise multiplier with which `steps` steps stay within (ε, δ)."""
    import dp_accounting as accounting
    from scipy.optimize import brentq

    enough = float(accounting.get_sigma_gaussian(epsilon, delta)) * math.sqrt(max(steps, 1))
    if sample_rate == 1 or not steps:
        return enough * (1 + 1e-9)

    def excess(log_noise: float) -> float:
        return math.log(
            max(epsilon_of(math.exp(log_noise), sample_rate, steps, delta), 1e-9) / epsilon
        )

    # Subsampling scales the needed noise by about the sample rate. Accounting is slow for small
    # noise, so the search starts high.
    low = high = math.log(max(enough * sample_rate, min(enough, 1.0)))
    while excess(high) > 0:
        low, high = high, high + 0.25
    while excess(low) <= 0:
        low, high = low - 0.25, low
    return math.exp(brentq(excess, low, high, xtol=EPSILON_SLACK / 2) + EPSILON_SLACK / 2)
