"""Two SIMD kernels that multiply small float32 matrices, one register tile at a time.

BLAS copies both factors before it multiplies them, which pays off over thousands of rows but not
over twenty. A plain loop cannot prefetch the next samples while it works on the current ones.

All matrices are row-major. The `left` of `dots` and the `out` of `add_product` have a multiple of
`WIDTH` columns. That number of columns is read from each row of `right`, even past the row's end.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

_FEATURES = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
_FEATURES = binding.get_host_cpu_features().flatten() if _FEATURES is None else _FEATURES
# The number of float32 values in a vector register.
WIDTH = 16 if "+avx512f" in _FEATURES else 8 if "+avx" in _FEATURES else 4
# A tile's sums fill most of the registers: 20 of 32, or 10 of AVX2's 16.
ROWS, ACROSS = 5, 2 if WIDTH == 8 else 4


@numba.njit
def dots(left: np.ndarray, right: np.ndarray, out: np.ndarray, ahead: int, span: int) -> None:
    """Set out = left @ rightᵀ, and prefetch `span` bytes from the address `ahead`."""
    share = span // (-(len(left) // -ROWS) * -(len(right) // -ACROSS))
    pace = share // (left.shape[1] // WIDTH)
    for row in range(0, len(left), ROWS):
        for column in range(0, len(right), ACROSS):
            _dot_tile(left, right, out, row, column, ahead, pace, np.float32(0))
            ahead += share


@numba.njit
def add_product(
    left: np.ndarray, right: np.ndarray, out: np.ndarray, keep: float, ahead: int, span: int
) -> None:
    """Set out = keep·out + left @ right, and prefetch `span` bytes from the address `ahead`."""
    wide, rest = divmod(out.shape[1], ACROSS * WIDTH)
    share = span // (-(len(out) // -ROWS) * max(1, wide))
    pace = share // len(right)
    for column in range(0, out.shape[1] - rest, ACROSS * WIDTH):
        for row in range(0, len(out), ROWS):
            _wide_tile(left, right, out, row, column, ahead, pace, np.float32(keep))
            ahead += share
    for column in range(out.shape[1] - rest, out.shape[1], WIDTH):
        for row in range(0, len(out), ROWS):
            _narrow_tile(left, right, out, row, column, ahead, 0, np.float32(keep))


def _tile(across: int, is_dot: bool) -> Any:
    """Return a numba intrinsic that computes one tile of `dots` (`is_dot`) or of `add_product`.

    A tile has `ROWS` rows and `across` columns, or vectors of columns in `add_product`. One that
    overhangs a matrix repeats the last row, which does no harm.
    """
    word, real, index = ir.IntType(32), ir.FloatType(), cgutils.intp_t
    vector = ir.VectorType(real, WIDTH)

    def generate(context: Any, code: Any, signature: Any, arguments: Any) -> None:
        left, right, out = (
            context.make_array(kind)(context, code, value)
            for kind, value in zip(signature.args[:3], arguments, strict=False)
        )
        row, column, ahead, pace, keep = arguments[3:]

        def call(name: str, result: ir.Type, *values: ir.Value, **flags: Any) -> ir.Value:
            kind = ir.FunctionType(result, [value.type for value in values])
            function = cgutils.get_or_insert_function(code.module, kind, f"llvm.{name}")
            return code.call(function, values, **flags)

        def at(array: Any, row: Any, column: Any, kind: ir.Type = vector) -> ir.Value:
            down = code.extract_value(array.strides, 0)
            offset = code.add(code.mul(row, down), code.mul(column, index(4)))
            return cgutils.pointer_add(code, array.data, offset, kind.as_pointer())

        def rows_of(array: Any, first: Any, count: int) -> list[ir.Value]:
            last = code.sub(code.extract_value(array.shape, 0), index(1))
            return [call("smin.i64", index, code.add(first, index(i)), last) for i in range(count)]

        def spread(number: ir.Value) -> ir.Value:
            first = code.insert_element(vector(None), number, word(0))
            return code.shuffle_vector(first, first, ir.VectorType(word, WIDTH)(None))

        rows = rows_of(out, row, ROWS)
        if is_dot:
            columns = rows_of(right, column, across)
            depth = code.udiv(code.extract_value(left.shape, 1), index(WIDTH))
        else:
            columns = [code.add(column, index(j * WIDTH)) for j in range(across)]
            depth = code.extract_value(right.shape, 0)
        sums = [[cgutils.alloca_once_value(code, vector(None)) for _ in columns] for _ in rows]
        with cgutils.for_range(code, depth) as loop:
            upcoming = code.inttoptr(code.add(ahead, code.mul(loop.index, pace)), real.as_pointer())
            call("prefetch.p0", ir.VoidType(), upcoming, word(0), word(2), word(1))
            k = code.mul(loop.index, index(WIDTH)) if is_dot else loop.index
            places = [at(right, j, k) if is_dot else at(right, k, j) for j in columns]
            lines = [code.load(place, align=4) for place in places]
            for i, totals in zip(rows, sums, strict=True):
                factor = code.load(at(left, i, k, vector if is_dot else real), align=4)
                factor = factor if is_dot else spread(factor)
                for line, total in zip(lines, totals, strict=True):
                    terms = factor, line, code.load(total)
                    code.store(call(f"fmuladd.v{WIDTH}f32", vector, *terms), total)
        results = []
        for i, totals in zip(rows, sums, strict=True):
            for j, total in zip(columns, map(code.load, totals), strict=True):
                place = at(out, i, j, real if is_dot else vector)
                if is_dot:
                    name = f"vector.reduce.fadd.v{WIDTH}f32"
                    results.append((call(name, real, real(0), total, fastmath=["fast"]), place))
                else:
                    terms = spread(keep), code.load(place, align=4), total
                    results.append((call(f"fmuladd.v{WIDTH}f32", vector, *terms), place))
        for value, place in results:
            code.store(value, place, align=4)

    @intrinsic
    def tile(_, left, right, out, row, column, ahead, pace, keep):  # type: ignore[no-untyped-def]
        return numba.void(left, right, out, row, column, ahead, pace, keep), generate

    return tile


_dot_tile = _tile(ACROSS, is_dot=True)
_wide_tile, _narrow_tile = _tile(ACROSS, is_dot=False), _tile(1, is_dot=False)
