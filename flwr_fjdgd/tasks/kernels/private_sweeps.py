"""A compiled round of minibatch DP-SGD for simulations, built from the kernels of `sweeps`."""

import numba
import numpy as np

from flwr_fjdgd.core.compiling import compiled
from flwr_fjdgd.tasks.kernels import sweeps
from flwr_fjdgd.tasks.kernels.sweeps import Descent, Layer, Weights
from flwr_fjdgd.tasks.kernels.tiles import dots

f32, u64 = np.float32, np.uint64


@compiled(parallel=True)
def sweep(
    rows: np.ndarray,
    features: np.ndarray,
    targets: np.ndarray,
    lengths: np.ndarray,
    drawn: np.ndarray,
    ends: np.ndarray,
    expected: np.ndarray,
    deviations: np.ndarray,
    seeds: np.ndarray,
    first: Layer,
    head: Layer,
    descent: Descent,
    momentum: float,
    steps: np.ndarray,
) -> None:
    """Run a round of DP-SGD for each agent, and write how far its model moves into `steps`.

    An agent's row of `drawn` holds the sample indices of its batches, concatenated. Its row of
    `ends` says where each batch ends, and is padded with −1. `lengths` are the samples' squared
    norms. `expected`, `deviations` and `seeds` give each agent's expected batch size, and the
    standard deviation and seed of its noise.
    """
    for a in numba.prange(len(rows)):
        _descend(
            rows[a], features[a], targets[a], lengths[a], drawn[a], ends[a], expected[a],
            deviations[a], seeds[a], first, head, descent, momentum, steps[a],
        )  # fmt: skip


@numba.njit
def _descend(
    rows: np.ndarray,
    features: np.ndarray,
    targets: np.ndarray,
    lengths: np.ndarray,
    drawn: np.ndarray,
    ends: np.ndarray,
    expected: float,
    deviation: float,
    seed: np.uint64,
    first: Layer,
    head: Layer,
    descent: Descent,
    momentum: float,
    steps: np.ndarray,
) -> None:
    classes, step_size, decay, _, bound = descent
    firsts, heads, start = sweeps.read_layer(first, rows), sweeps.read_layer(head, rows), 0
    # Under momentum a gradient moves the velocities, and else the weights themselves.
    moved = sweeps.blank(first, 1) if momentum else firsts
    moved_heads = sweeps.blank(head, 1) if momentum else heads
    keep, scale = momentum or 1 - step_size * decay, -step_size / expected
    for end in ends[ends >= 0]:
        chosen, size, start = drawn[start:end], max(1, end - start), end
        samples, outputs = sweeps.zeros(size, first.inputs), sweeps.zeros(first.outputs, size)
        active, by_sample = sweeps.zeros(head.inputs, size), sweeps.zeros(size, head.inputs)
        scratch = active, sweeps.zeros(head.outputs, size), by_sample
        for at, sample in enumerate(chosen):
            sweeps.copy(features[sample], samples[at])
        dots(firsts.matrix, samples, outputs, 0, 0)
        sweeps.add_bias(firsts.bias, outputs)
        sweeps.to_slopes(outputs, heads, (targets[chosen], classes, scale), scratch)
        sweeps.clip(outputs, lengths[chosen] + f32(firsts.has_bias), scratch, bound * scale)
        sweeps.move_head(moved_heads, keep, scratch)
        sweeps.move(moved, keep, outputs, samples, 0, 0)
        seed = _disturb(moved, first, step_size * deviation, seed)
        seed = _disturb(moved_heads, head, step_size * deviation, seed)
        if momentum:
            _follow(firsts, moved, step_size * decay)
            _follow(heads, moved_heads, step_size * decay)
    sweeps.write_layer(first, rows, 1.0, firsts, steps)
    sweeps.write_layer(head, rows, 1.0, heads, steps)


@numba.njit
def _follow(weights: Weights, velocity: Weights, shrinkage: float) -> None:
    """Take a momentum step in place: velocity −= shrinkage·weights, then weights += velocity."""
    for values, speeds in (
        (weights.matrix.reshape(-1), velocity.matrix.reshape(-1)),
        (weights.bias, velocity.bias),
    ):
        for at in range(len(values)):
            speeds[at] -= f32(shrinkage) * values[at]
            values[at] += speeds[at]


@numba.njit
def _disturb(weights: Weights, layer: Layer, deviation: float, seed: np.uint64) -> np.uint64:
    """Add Gaussian noise to a layer's weights, and return the seed for the next draw."""
    half = (layer.inputs + 2) // 2
    noise = np.empty(2 * half, np.float32)
    for output in range(layer.outputs):
        fill_normal(noise[:half], noise[half:], seed)
        seed, line = seed + u64(half), weights.matrix[output]
        for at in range(layer.inputs):
            line[at] += f32(deviation) * noise[at]
        weights.bias[output] += weights.has_bias * f32(deviation) * noise[-1]
    return seed


@numba.njit(error_model="numpy", fastmath=True)
def fill_normal(cosines: np.ndarray, sines: np.ndarray, seed: np.uint64) -> None:
    """Fill both arrays with N(0, 1) draws, by SplitMix64 and Box-Muller.

    Power series replace the logarithm, sine and cosine, so that the loop vectorizes.
    """
    for at in range(len(cosines)):
        bits = (seed + u64(at)) * u64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> u64(30))) * u64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> u64(27))) * u64(0x94D049BB133111EB)
        uniform = (f32(np.int32(bits >> u64(41))) + f32(0.5)) * f32(2.0**-23)
        root = np.sqrt(np.sqrt(np.sqrt(np.sqrt(uniform))))
        t = (f32(1) - root) / (f32(1) + root)  # −ln u = 32·artanh t
        s = t * t
        series = f32(1) + s * (f32(1 / 3) + s * (f32(1 / 5) + s * (f32(1 / 7) + s * f32(1 / 9))))
        radius = np.sqrt(f32(64) * t * series)
        x = (f32(np.int32((bits >> u64(17)) & u64(2**23 - 1))) * f32(2.0**-23) - f32(0.5)) * f32(
            np.pi
        )
        s = x * x  # x is half of the angle.
        sine = x * (
            f32(1)
            - s * (f32(1 / 6) - s * (f32(1 / 120) - s * (f32(1 / 5040) - s * f32(1 / 362880))))
        )
        cosine = f32(1) - s * (
            f32(1 / 2) - s * (f32(1 / 24) - s * (f32(1 / 720) - s * f32(1 / 40320)))
        )
        cosines[at] = radius * (cosine * cosine - sine * sine)
        sines[at] = radius * f32(2) * sine * cosine
