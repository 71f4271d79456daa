"""Row arithmetic in fixed blocks of lanes, for kernels.

A filter's rows are so short that a loop of unknown length spends most of its time starting and
ending. Rows padded to a multiple of `LANES` need no remainder loop. No bounds are checked.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from ftm_engine._jit import inline_kernel
from ftm_engine.arrays import Floats

LANES = 8


def padded_zeros(size: int, rows: int | None = None) -> Floats:
    """A vector, or a matrix of rows, with room for `size` values and aligned to whole blocks."""
    width = -(-size // LANES) * LANES
    count = width * (rows or 1)
    memory = np.zeros(count + LANES)
    start = -(memory.ctypes.data // memory.itemsize) % LANES
    return memory[start : start + count].reshape((rows, width) if rows else width)


@inline_kernel
def subtract_outer(matrix: Floats, vector: Floats, size: int) -> None:
    """matrix -= vector · vectorᵀ in the top left corner. The vector's padding must be zero."""
    width = matrix.shape[1]
    for start in range(0, size, LANES):
        for i in range(size):
            blend(1.0, matrix, i * width + start, -vector[i], vector, start)


@extending.intrinsic  # type: ignore[untyped-decorator]
def blend(_: Any, a: Any, target: Any, to: Any, b: Any, source: Any, start: Any) -> Any:
    """target = a · target + b · source, on one block of each from these flat offsets."""
    if any(array.layout != "C" or array.dtype != types.float64 for array in (target, source)):
        return None

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        block = ir.VectorType(ir.DoubleType(), LANES)

        def term(kind: Any, factor: Any, array: Any, offset: Any) -> tuple[Any, Any]:
            data = context.make_array(kind)(context, builder, array).data
            address = builder.bitcast(builder.gep(data, [offset]), block.as_pointer())
            factors = ir.Constant(block, ir.Undefined)
            for lane in range(LANES):
                factors = builder.insert_element(factors, factor, ir.IntType(32)(lane))
            return address, builder.fmul(factors, builder.load(address, align=8))

        (output, first), (_, second) = term(target, *arguments[:3]), term(source, *arguments[3:])
        builder.store(builder.fadd(first, second), output, align=8)

    real, index = types.float64, types.intp
    return types.void(real, target, index, real, source, index), generate
