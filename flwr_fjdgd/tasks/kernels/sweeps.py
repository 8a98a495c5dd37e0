"""Compiled training steps for the linear model and the MLP, one agent at a time on each core.

The forward and backward pass run on a few samples while these are in cache. An agent finishes all
its epochs while its weights are in cache.
"""

import sys
from typing import NamedTuple

import numba
import numpy as np

from flwr_fjdgd.core.compiling import compiled
from flwr_fjdgd.notes import log
from flwr_fjdgd.tasks.kernels.tiles import WIDTH, add_product, dots

CHUNK = 32  # Samples of a full batch that are taken at once.
LEAST_EXPONENT = -40.0  # Smaller softmax terms are negligible, and could be slow subnormals.


class Layer(NamedTuple):
    """A dense layer's size, and the offsets of its weight and bias in a flat parameter vector.

    A missing layer has 0 outputs.
    """

    inputs: int
    outputs: int
    weight: int
    bias: int  # −1 if the layer has no bias.


class Weights(NamedTuple):
    """A layer's weight matrix and bias, with all of an agent's models stacked along the outputs."""

    matrix: np.ndarray
    bias: np.ndarray
    has_bias: bool


class Descent(NamedTuple):
    classes: int
    step_size: float
    decay: float
    batch_size: int  # 0: one step on all samples.
    bound: float  # The per-sample clipping norm, for the first variable in a full batch. 0: none.


def prepare() -> bool:
    """Compile or load `sweep` and return True, or return False if numba is not thread-safe here.

    numba's workqueue layer cannot be called from two threads. On macOS its OpenMP runtime would be
    a second one beside torch's, which ends the process, so only TBB is accepted there.
    """
    if sys.platform == "darwin":
        numba.config.THREADING_LAYER_PRIORITY = ["tbb", "workqueue", "omp"]  # type: ignore[attr-defined]
    if numba.get_num_threads() and numba.threading_layer() == "workqueue":
        log.info("numba has no thread-safe layer, so torch does the work of the fast kernels.")
        return False
    rows, targets, layer = (
        np.zeros((0, 0, 0), np.float32),
        np.zeros((0, 0), np.float32),
        Layer(0, 0, 0, 0),
    )
    orders, counts = np.zeros((0, 0, 0), np.int64), np.zeros(0, np.int64)
    descent = Descent(0, 0.0, 0.0, 0, 0.0)
    sweep(rows, rows, targets, targets, orders, counts, layer, layer, descent, rows)
    return True


def use_threads(count: int) -> None:
    numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]


@compiled(parallel=True)
def sweep(
    rows: np.ndarray,
    features: np.ndarray,
    targets: np.ndarray,
    lengths: np.ndarray,
    orders: np.ndarray,
    counts: np.ndarray,
    first: Layer,
    head: Layer,
    descent: Descent,
    steps: np.ndarray,
) -> None:
    """Train each agent's models in `rows`, and write how far they move into `steps`.

    `rows` is [agents, variables, parameters], and `orders` has sample indices as [agents, epochs,
    samples]. `lengths` are the samples' squared norms, which only clipping reads.
    """
    for a in numba.prange(len(rows)):
        own = orders[a, :, : counts[a]]
        _descend(rows[a], features[a], targets[a], lengths[a], own, first, head, descent, steps[a])


@numba.njit
def _descend(
    rows: np.ndarray,
    features: np.ndarray,
    targets: np.ndarray,
    lengths: np.ndarray,
    orders: np.ndarray,
    first: Layer,
    head: Layer,
    descent: Descent,
    steps: np.ndarray,
) -> None:
    classes, step_size, decay, batch_size, bound = descent
    firsts, heads = read_layer(first, rows), read_layer(head, rows)
    # Minibatches move the weights themselves. A full batch's chunks add up to one move.
    moved = firsts if batch_size else blank(first, len(rows))
    moved_heads = heads if batch_size else blank(head, len(rows))
    keep = 1 - step_size * decay if batch_size else 1.0
    size = max(1, min(batch_size or CHUNK, orders.shape[1]))
    gathered, outputs = zeros(size, first.inputs), zeros(len(firsts.bias), size)
    scratch = zeros(head.inputs, size), zeros(head.outputs, size), zeros(size, head.inputs)
    span = 0 if batch_size else size * features.strides[0] // 2
    for order in orders:
        for start in range(0, len(order), size):
            chosen, samples = order[start : start + size], features[start : start + size]
            # The tiles read a little past a row. Past the last, there may be no memory.
            if batch_size or start + size >= len(order):
                samples = gathered[: len(chosen)]
                for at, sample in enumerate(chosen):
                    copy(features[sample], samples[at])
            ahead = int(np.int64(features.ctypes.data)) + (start + size) * features.strides[0]
            dots(firsts.matrix, samples, outputs, ahead, span)
            add_bias(firsts.bias, outputs)
            loss = targets[chosen], classes, -step_size / len(chosen if batch_size else order)
            for variable in range(len(rows)):
                own = outputs[variable * first.outputs : (variable + 1) * first.outputs]
                part = slice(variable * head.outputs, (variable + 1) * head.outputs)
                to_slopes(own, _of(heads, part), loss, scratch)
                if bound and not variable:
                    clip(
                        own, lengths[chosen] + np.float32(firsts.has_bias), scratch, bound * loss[2]
                    )
                move_head(_of(moved_heads, part), keep, scratch)
            move(moved, keep, outputs, samples, ahead + span, span)
    share = 1.0 if batch_size else step_size * decay
    write_layer(first, rows, share, moved, steps)
    write_layer(head, rows, share, moved_heads, steps)


@numba.njit
def to_slopes(hidden: np.ndarray, head: Weights, loss: tuple, scratch: tuple) -> None:
    """Overwrite the first layer's outputs `hidden` with the loss's gradient with respect to them.

    If there is a head, its inputs and the gradient at its outputs are left in `scratch`.
    """
    active, outputs, _ = scratch
    if not len(outputs):
        _residual(hidden, *loss)
        return
    for unit in range(len(hidden)):
        for at in range(hidden.shape[1]):
            active[unit, at] = max(hidden[unit, at], np.float32(0))
    add_product(head.matrix, active, outputs, 0.0, 0, 0)
    add_bias(head.bias, outputs)
    _residual(outputs, *loss)
    add_product(head.matrix.T.copy(), outputs, hidden, 0.0, 0, 0)
    for unit in range(len(hidden)):
        for at in range(hidden.shape[1]):
            hidden[unit, at] *= np.float32(active[unit, at] > 0)


@numba.njit
def move_head(moved: Weights, keep: float, scratch: tuple) -> None:
    """Take a gradient step on the output layer `moved` in place, if the model has such a head.

    The old weights are scaled by `keep`. `scratch` holds the layer's inputs and output gradients,
    as `to_slopes` left them.
    """
    active, outputs, by_sample = scratch
    if len(outputs):
        for at in range(len(by_sample)):
            copy(active[:, at], by_sample[at])
        move(moved, keep, outputs, by_sample, 0, 0)


@numba.njit(error_model="numpy")
def clip(slopes: np.ndarray, lengths: np.ndarray, scratch: tuple, limit: float) -> None:
    """Clip each sample's gradient to norm abs(`limit`), by scaling output gradients in place.

    Those of the first layer are `slopes`, and those of the head are in `scratch`. `lengths` are the
    samples' squared norms.
    """
    active, outputs, _ = scratch
    shares, count = _squares(slopes), len(lengths)
    inputs, heads = _squares(active), _squares(outputs)
    for at in range(count):
        square = shares[at] * lengths[at] + heads[at] * (inputs[at] + 1)
        shares[at] = min(1.0, abs(limit) / np.sqrt(square + 1e-30))
    for layer in (slopes, outputs):
        for output in range(len(layer)):
            for at in range(count):
                layer[output, at] *= shares[at]


@numba.njit
def _squares(matrix: np.ndarray) -> np.ndarray:
    """Return each column's squared norm."""
    squares = np.zeros(matrix.shape[1], np.float32)
    for row in range(len(matrix)):
        for at in range(len(squares)):
            squares[at] += matrix[row, at] ** 2
    return squares


@numba.njit(fastmath={"reassoc"})
def move(
    layer: Weights, keep: float, slopes: np.ndarray, inputs: np.ndarray, ahead: int, span: int
) -> None:
    """Update a layer in place: matrix = keep·matrix + slopes @ inputs, and its bias likewise."""
    add_product(slopes, inputs, layer.matrix, keep, ahead, span)
    for output in range(len(slopes)):
        total = np.float32(0)
        for at in range(len(inputs)):
            total += slopes[output, at]
        layer.bias[output] = layer.has_bias * (keep * layer.bias[output] + total)


@numba.njit
def add_bias(bias: np.ndarray, outputs: np.ndarray) -> None:
    for output, value in enumerate(bias):
        for at in range(outputs.shape[1]):
            outputs[output, at] += value


@numba.njit(error_model="numpy")
def _residual(outputs: np.ndarray, targets: np.ndarray, classes: int, scale: float) -> None:
    """Replace outputs [outputs, samples] by scale·∂loss/∂outputs, as in `objectives`."""
    if len(outputs) > 1:
        _softmax(outputs, scale)
    for at, target in enumerate(targets):
        if len(outputs) > 1:
            outputs[int(target), at] -= scale
        else:
            guess = 1 / (1 + np.exp(-outputs[0, at])) if classes else outputs[0, at]
            outputs[0, at] = scale * (guess - target)
    outputs[:, len(targets) :] = 0


@numba.njit(error_model="numpy")
def _softmax(outputs: np.ndarray, scale: float) -> None:
    labels, samples = outputs.shape
    each = outputs[0].copy()
    for label in range(labels):
        for at in range(samples):
            each[at] = max(each[at], outputs[label, at])
    for label in range(labels):
        for at in range(samples):
            outputs[label, at] -= each[at]
    _exponentiate(outputs.reshape(-1))
    each[:] = 0
    for label in range(labels):
        for at in range(samples):
            each[at] += outputs[label, at]
    for at in range(samples):
        each[at] = np.float32(scale) / each[at]
    for label in range(labels):
        for at in range(samples):
            outputs[label, at] *= each[at]


@numba.njit(fastmath={"contract"})
def _exponentiate(values: np.ndarray) -> None:
    """Replace each x ≤ 0 by eˣ = (e^(x/1024))¹⁰²⁴, to float32's precision.

    Unlike `np.exp`, this vectorizes.
    """
    for at in range(len(values)):
        x = (LEAST_EXPONENT if values[at] < LEAST_EXPONENT else values[at]) * 2.0**-10
        power = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))
        values[at] = power**1024


@numba.njit
def zeros(rows: int, columns: int) -> np.ndarray:
    """Return a zero matrix for `tiles`, padded to a multiple of `WIDTH` columns and aligned."""
    columns += -columns % WIDTH
    memory = np.zeros(rows * columns + WIDTH, np.float32)
    first = -np.int64(memory.ctypes.data) // memory.itemsize % WIDTH
    return memory[first : first + rows * columns].reshape(rows, columns)


@numba.njit
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for at in range(len(source)):  # Several times faster than numba's assignment to a slice.
        target[at] = source[at]


@numba.njit
def blank(layer: Layer, variables: int) -> Weights:
    outputs = variables * layer.outputs
    return Weights(zeros(outputs, layer.inputs), np.zeros(outputs, np.float32), layer.bias >= 0)


@numba.njit
def _of(weights: Weights, outputs: slice) -> Weights:
    return Weights(weights.matrix[outputs], weights.bias[outputs], weights.has_bias)


@numba.njit
def read_layer(layer: Layer, rows: np.ndarray) -> Weights:
    weights = blank(layer, len(rows))
    for at, line in enumerate(weights.matrix):
        row, output = rows[at // layer.outputs], at % layer.outputs
        copy(row[layer.weight + output * layer.inputs :][: layer.inputs], line)
        weights.bias[at] = row[layer.bias + output] if weights.has_bias else 0
    return weights


@numba.njit
def write_layer(
    layer: Layer, rows: np.ndarray, share: float, moved: Weights, steps: np.ndarray
) -> None:
    """Write one layer's part of each model's update into `steps`, as share·rows − moved.

    `rows` has the flat models before training, and `moved` the layer as the sweep left it.
    """
    inputs, outputs, weight, bias = layer
    factor = np.float32(share)
    for at, line in enumerate(moved.matrix):
        row, step, output = rows[at // outputs], steps[at // outputs], at % outputs
        source, target = row[weight + output * inputs :], step[weight + output * inputs :]
        for column in range(inputs):
            target[column] = factor * source[column] - line[column]
        if moved.has_bias:
            step[bias + output] = factor * row[bias + output] - moved.bias[at]
