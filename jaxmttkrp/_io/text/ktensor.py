"""Models as text: Tensor Toolbox's ktensor format, and the rows of a matrix."""

import array
import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import BinaryIO

import numpy as np

from jaxmttkrp._io.raw_entries import check_order
from jaxmttkrp._io.text.blocks import write_rows
from jaxmttkrp._io.text.lines import Lines, shown, value_fault
from jaxmttkrp._tensor.model import CPModel


def read_ktensor(lines: Lines) -> CPModel:
    """The model in a ktensor file."""
    _expect_word(lines, [b"ktensor"])
    (order,) = lines.counts("the order", 1)
    check_order(order, lines.place)
    shape = lines.counts("the shape", order)
    (rank,) = lines.counts("the rank", 1)
    weights = read_matrix(lines, rank, 1)[0]
    factors = []
    for length in shape:
        _expect_word(lines, [b"matrix", b"facmatrix"])
        size = lines.counts("the order of a matrix", 1), lines.counts("the size of a matrix", 2)
        if size != ([2], [length, rank]):
            raise lines.error(f"the header calls for a matrix of {length} by {rank}")
        factors.append(read_matrix(lines, rank, length))
    for _ in lines:
        raise lines.error("there is more after the last factor")
    return CPModel(weights, factors)


def write_ktensor(file: BinaryIO, model: CPModel) -> None:
    """Write a model of NumPy arrays as pyttb and GenTen read it."""
    shape = " ".join(map(str, model.shape))
    file.write(f"ktensor\n{len(model.factors)}\n{shape}\n{model.rank}\n".encode())
    write_rows(file, list(model.weights[:, None]))
    for factor in model.factors:
        file.write(f"matrix\n2\n{len(factor)} {model.rank}\n".encode())
        write_rows(file, list(factor.T))


def _expect_word(lines: Lines, words: Sequence[bytes]) -> None:
    found = b" ".join(lines.fields(expected := shown(words[0])))
    if found.lower() not in words:
        raise lines.error(f"expected {expected}, but found {shown(found)}")


def read_matrix(lines: Lines, width: int | None, count: int | None = None) -> np.ndarray:
    """`count` rows, or all that are left. Memory follows what is there, not what is declared.

    Without a `width`, it is that of the first row.
    """
    numbers, width = array.array("d"), width or 0
    for fields in itertools.islice(lines, count):
        width = width or len(fields)
        if len(fields) != width:
            raise lines.error(f"expected {width} numbers, but found {len(fields)}")
        row = [math.nan]
        with suppress(ValueError):
            row = list(map(float, fields))
        if b"_" in lines.text or not math.isfinite(sum(row)):
            for fault in filter(None, map(value_fault, fields)):
                raise lines.error(fault)
        numbers.extend(row)
    if not numbers or (count is not None and len(numbers) != count * width):
        raise lines.error("the file ends before the last row of a matrix")
    return np.array(numbers).reshape(-1, width)
