"""Kernels for the start and the end of a run with long factors, each one pass on all cores."""

from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.language import INT32, Value, as_type, builder, loop, minimum
from jaxmttkrp._backends.llvm.matmul import add_outer, tile_shape
from jaxmttkrp._backends.llvm.rows import Row, column_tiles
from jaxmttkrp._backends.llvm.threads import in_chunks
from jaxmttkrp._dense import hashing

_ROWS_PER_TASK = 4096


def uniform(out: Buffer, seed: Buffer, column_words: Buffer, scale: Buffer) -> None:
    """See `hashing.uniform`."""
    out.ask_for_huge_pages()
    for start, stop in in_chunks(lambda: out.shape[0], _ROWS_PER_TASK):
        for row in loop(start, stop):
            state = absorb(Value(builder().trunc((seed[0] + row).raw, INT32)))

            def numbers(words: Value) -> Value:
                whole = _shifted(absorb(words + state), hashing.DROPPED_BITS).to(out.dtype)
                return (whole + 0.5) * hashing.SPACING * scale[0]

            for columns in column_tiles(out.shape[1], out.dtype, 4):
                out[row, columns] = column_words[columns].map(numbers)


def times(factor: Buffer, square: Buffer) -> None:
    """`factor @ square`, in place."""
    rank, dtype = factor.shape[1], factor.dtype
    height, vectors = tile_shape(rank, dtype)
    old = Buffer.on_stack(dtype, height, rank)
    for start, stop in in_chunks(lambda: factor.shape[0], _ROWS_PER_TASK):
        for top in loop(start, stop, height):
            lines = [minimum(top + i, stop - 1) for i in range(height)]  # the last repeats
            for columns in column_tiles(rank, dtype, vectors):
                for i, line in enumerate(lines):
                    old[i, columns] = factor[line, columns]
            for columns in column_tiles(rank, dtype, vectors):
                sums = [Row.zeros(columns, dtype) for _ in lines]
                for k in loop(rank):
                    add_outer(sums, [old[i, k] for i in range(height)], square[k, columns])
                for line, total in zip(lines, sums, strict=True):
                    factor[line, columns] = total


def absorb(state: Value) -> Value:
    """`hashing.absorb` of the sum of a state and a word."""
    state = state + hashing.INCREMENT
    for shift, multiplier in hashing.ROUNDS:
        state = (state ^ _shifted(state, shift)) * multiplier
    return state ^ _shifted(state, hashing.LAST_SHIFT)


def _shifted(words: Value, bits: int) -> Value:
    return Value(builder().lshr(words.raw, as_type(bits, words.type)))
