"""Products of a few rows with a large matrix that never changes, at the processor's peak.

That product is nearly all of a full-batch round. BLAS lays the large matrix out anew for each
call, which pays off over thousands of rows but not over twenty. Here it is laid out once, in
panels that stream through the vector registers while the next panel is being fetched.
"""

import math
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor
from torch.nn.functional import pad

from flwr_fjdgd.core.compiling import compiled

FEATURES = binding.get_host_cpu_features()
WIDTH = 16  # Of a panel: the floats in one AVX-512 register, or in two of AVX2.
# Of a tile. Ten registers of sums at once hide the latency of each.
ROWS = 10 if FEATURES.get("avx512f") else 5


def is_supported() -> bool:
    """They need AVX2, and OpenMP: any other threads would compete with torch's."""
    threads = torch.get_num_threads()
    numba.get_num_threads()  # Makes numba choose its threads, which resets OpenMP's count.
    torch.set_num_threads(threads)
    return bool(FEATURES.get("avx2")) and numba.threading_layer() == "omp"


class Panels:
    """Float32 matrices [agents, depth, columns], ready to be multiplied from the left."""

    def __init__(self, matrices: Tensor) -> None:
        agents, depth, self.columns = matrices.shape
        whole, rest = divmod(self.columns, WIDTH)
        self.panels = _zeros(agents, whole + bool(rest), depth, WIDTH)
        head, tail = matrices.split([whole * WIDTH, rest], dim=2)
        self.panels[:, :whole] = head.unflatten(2, (whole, WIDTH)).transpose(1, 2)
        self.panels[:, -1, :, :rest] = tail

    def times(self, left: Tensor) -> Tensor:
        """Return left @ matrices."""
        agents, rows, _ = left.shape
        if rows % ROWS or left.stride(2) != 1:
            left = pad(left, (0, 0, 0, -rows % ROWS)).contiguous()
        product = left.new_empty(agents, left.shape[1], self.panels.shape[1] * WIDTH)
        most = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
        numba.set_num_threads(min(torch.get_num_threads(), most))
        _multiply(left.numpy(), self.panels.numpy(), product.numpy())
        return product[:, :rows, : self.columns]


def _zeros(*shape: int) -> Tensor:
    """NumPy asks the system for huge pages, which stream faster, but does not align to a vector."""
    memory = np.zeros(math.prod(shape) + WIDTH, np.float32)
    first = -memory.ctypes.data // memory.itemsize % WIDTH
    return torch.from_numpy(memory[first : first + math.prod(shape)]).view(shape)


@intrinsic
def _tile(_: Any, left: Any, panel: Any, out: Any, ahead: Any, pace: Any) -> Any:
    """out[:ROWS, :WIDTH] = left[:ROWS] @ panel, fetching memory from `ahead` on at some `pace`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word, real = ir.IntType(32), ir.FloatType()
        vector, address = ir.VectorType(real, WIDTH), real.as_pointer()
        left, panel, out = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:3], arguments, strict=False)
        )
        ahead, pace = arguments[3:]

        def call(name: str, result: ir.Type, *values: ir.Value) -> ir.Value:
            kind = ir.FunctionType(result, [value.type for value in values])
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

        def at(array: Any, row: Any, column: Any, kind: ir.Type = vector) -> ir.Value:
            row, column = (cgutils.intp_t(i) if isinstance(i, int) else i for i in (row, column))
            start = builder.mul(row, builder.extract_value(array.strides, 0))
            first = cgutils.pointer_add(builder, array.data, start)
            return builder.bitcast(builder.gep(first, [column]), kind.as_pointer())

        sums = [cgutils.alloca_once_value(builder, vector([0.0] * WIDTH)) for _ in range(ROWS)]
        with cgutils.for_range(builder, builder.extract_value(panel.shape, 0)) as loop:
            upcoming = builder.inttoptr(builder.add(ahead, builder.mul(loop.index, pace)), address)
            call("llvm.prefetch.p0", ir.VoidType(), upcoming, word(0), word(2), word(1))
            line = builder.load(at(panel, loop.index, 0), align=4)
            for row, total in enumerate(sums):
                factor = builder.load(at(left, row, loop.index, real))
                factor = builder.insert_element(vector(None), factor, word(0))
                factor = builder.shuffle_vector(factor, factor, ir.VectorType(word, WIDTH)(None))
                fused = call(f"llvm.fma.v{WIDTH}f32", vector, factor, line, builder.load(total))
                builder.store(fused, total)
        for row, total in enumerate(sums):
            builder.store(builder.load(total), at(out, row, 0), align=4)

    return numba.void(left, panel, out, ahead, pace), generate


@compiled(parallel=True)
def _multiply(left: np.ndarray, panels: np.ndarray, product: np.ndarray) -> None:
    tiles, panel_bytes = left.shape[1] // ROWS, panels.strides[1]
    pace = max(panels.strides[2] // tiles, 1)  # A panel's tiles each fetch a share of the next.
    for agent in numba.prange(len(panels)):
        for column, panel in enumerate(panels[agent]):
            following = np.int64(panel.ctypes.data) + panel_bytes
            for tile in range(tiles):
                out = product[agent, tile * ROWS :, column * WIDTH :]
                ahead = following + tile * panel_bytes // tiles
                _tile(left[agent, tile * ROWS :], panel, out, ahead, pace)  # type: ignore[call-arg]
