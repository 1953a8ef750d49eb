"""The Gram matrix of a wide matrix that is in the cache. XLA would work out both its halves."""

import jax
import jax.numpy as jnp

from jaxmttkrp._backends.llvm import compiler
from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.calls import Sized, call
from jaxmttkrp._backends.llvm.language import loop, minimum
from jaxmttkrp._backends.llvm.matmul import add_outer, tile_shape, unrolled
from jaxmttkrp._backends.llvm.rows import Columns, Row
from jaxmttkrp._backends.llvm.targets import target
from jaxmttkrp._backends.llvm.threads import in_parallel
from jaxmttkrp._dense.sums import matmul

# The rows of one running sum. A strip of them stays in the nearest cache.
_PANEL = 96
# A strip of the result is on the stack.
_WIDEST = 1024


def gram(matrix: jax.Array) -> jax.Array:
    """See `Backend.wide_gram`."""
    width, host = matrix.shape[1], compiler.host()
    if not max(host.lanes(matrix.dtype) * host.registers // 8, 8) <= width <= _WIDEST:
        return jnp.asarray(matmul(matrix.T, matrix))
    out = Sized(jax.ShapeDtypeStruct((width, width), matrix.dtype), 0)
    (upper,) = call(upper_gram, [out], [matrix])
    return jnp.where(jnp.tri(width, dtype=bool), upper.T, upper)


def upper_gram(out: Buffer, matrix: Buffer) -> None:
    """The upper half of the Gram matrix, a strip of columns to each task."""
    width, lanes = matrix.shape[1], target().lanes(matrix.dtype)
    height, vectors = tile_shape(width, matrix.dtype)
    spans, breadth = tuple((i * lanes, lanes, 0) for i in range(vectors)), vectors * lanes
    strip, whole = Buffer.on_stack(out.dtype, width + height, breadth), Columns(0, spans)
    for task in in_parallel(-(-width // breadth)):
        # The last strip and the last tile start early, and so repeat a part of the one before.
        columns = Columns(minimum(task * breadth, width - breadth), spans)
        strip.clear()
        for first in loop(0, matrix.shape[0], _PANEL):
            for place in loop(0, columns.end, height):
                top = minimum(place, width - height)
                sums = [Row.zeros(columns, out.dtype) for _ in range(height)]
                for k in unrolled(first, minimum(first + _PANEL, matrix.shape[0])):
                    row = matrix.row(k)
                    add_outer(sums, (row[top + i] for i in range(height)), row[columns])
                for i, total in enumerate(sums):
                    strip[place + i, whole] += total
        for place in loop(0, columns.end, height):
            for line in loop(height):
                out[minimum(place, width - height) + line, columns] = strip[place + line, whole]
