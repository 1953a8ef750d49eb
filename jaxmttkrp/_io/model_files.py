"""Loading and saving CP models: SPLATT's group of files, ktensor text and our `.npz`."""

import array
import itertools
import math
import os
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import BinaryIO

import numpy as np

from jaxmttkrp._io import npz
from jaxmttkrp._io.atomic import StrPath, atomic_group, atomic_write
from jaxmttkrp._io.compression import compressing, format_suffix, open_binary
from jaxmttkrp._io.entries import check_order
from jaxmttkrp._io.lines import Lines, as_text, shown, value_fault
from jaxmttkrp._io.text_blocks import write_rows
from jaxmttkrp._tensor.model import CPModel

_NPZ_VERSION = 1
_SUFFIXES = {".npz": "npz", **dict.fromkeys([".ktensor", ".ktns", ".tns", ".txt"], "ktensor")}
_SPLATT_ENDING = re.compile(r"(^|(?<=[/\\])|\.)(mode\d+|lambda)\.mat$")


def load_model(path: StrPath) -> CPModel:
    """Read a model as NumPy arrays, exactly as it is stored.

    Args:
        path: a ktensor or `.npz` file, plain or compressed; or, for SPLATT's files, their stem,
            their folder if they have no stem, or any one of them.
    """
    name = os.fspath(path)
    stem = _splatt_stem(name)
    is_file = os.path.exists(name) and not os.path.isdir(name) and stem == name
    if not is_file and (stem != name or os.path.exists(stem_path(stem, "mode1.mat"))):
        return _checked(_read_splatt(stem), f"{name}: ")
    with open_binary(name) as stream:
        if stream.peek(4).startswith(npz.MAGIC):
            archive = npz.NpzReader(stream, name, "model", _NPZ_VERSION)
            order = int(archive.read("order", "iu", 0))
            factors = [archive.read(f"factor{mode}", "f", 2) for mode in range(order)]
            model = CPModel(archive.read("weights", "f", 1), factors)
        else:
            model = _read_ktensor(Lines(as_text(stream, name), name))
    return _checked(model, f"{name}: ")


def model_format(path: StrPath) -> str:
    """The format that a name stands for."""
    return _SUFFIXES.get(format_suffix(path), "splatt")


def save_model(path: StrPath, model: CPModel, *, format: str | None = None) -> None:
    """Write a model with no loss of precision. Earlier files are replaced only by whole ones.

    Args:
        path: the file, compressed if it ends in `.gz`, `.bz2` or `.xz`; or, for SPLATT's files,
            their stem or a folder.
        model: the weights and the factors.
        format: `"npz"`, `"ktensor"` or `"splatt"`. By default `.npz` is the first; `.ktensor`,
            `.ktns`, `.tns` and `.txt` are the second; and any other name is a stem.
    """
    if format is None:
        format = model_format(path)
    if format == "splatt":
        save_splatt(_splatt_stem(os.fspath(path)), model)
    elif format == "npz":
        weights, factors = _checked(model)
        arrays = {f"factor{mode}": factor for mode, factor in enumerate(factors)}
        npz.save_npz(
            path, "model", _NPZ_VERSION, {"order": len(factors), "weights": weights, **arrays}
        )
    elif format == "ktensor":
        with atomic_write(path) as file, compressing(file, path) as stream:
            _write_ktensor(stream, _checked(model))
    else:
        raise ValueError(f"the format must be one of npz, ktensor, splatt, not {format!r}")


def stem_path(stem: str | None, name: str) -> str:
    """`STEM.name` as in SPLATT, or `name` alone, or in the folder if the stem ends in a slash."""
    return f"{stem}.{name}" if stem and not stem.endswith(("/", os.sep)) else (stem or "") + name


def splatt_paths(stem: str | None, order: int) -> list[str]:
    """The files of a model in SPLATT's form: one for each mode, then the weights."""
    names = [*(f"mode{mode + 1}" for mode in range(order)), "lambda"]
    return [stem_path(stem, f"{name}.mat") for name in names]


def save_splatt(stem: str | None, model: CPModel) -> list[str]:
    """Write SPLATT's files, none of them in place until all are whole, and give their paths."""
    weights, factors = _checked(model)
    paths = splatt_paths(stem, len(factors))
    with atomic_group() as create:
        for path, matrix in zip(paths, [*factors, weights[:, None]], strict=True):
            with create(path) as file:
                write_rows(file, list(matrix.T))
    if os.path.exists(stale := stem_path(stem, f"mode{len(factors) + 1}.mat")):
        warnings.warn(
            f"{stale} is left from another model and would be read as part of this one; remove it",
            stacklevel=2,
        )
    return paths


def _splatt_stem(name: str) -> str:
    return os.path.join(name, "") if os.path.isdir(name) else _SPLATT_ENDING.sub("", name)


def _read_splatt(stem: str) -> CPModel:
    def read(path: str, width: int) -> np.ndarray:
        with open_binary(path) as stream:
            return _read_rows(Lines(as_text(stream, path), path), width)

    # A gap in the numbering must be an error, not a model of lower order.
    order = max([2, *(n for n in range(65) if os.path.exists(stem_path(stem, f"mode{n}.mat")))])
    *factor_paths, weights_path = splatt_paths(stem, order)
    weights = read(weights_path, 1)[:, 0]
    return CPModel(weights, [read(path, len(weights)) for path in factor_paths])


def _read_ktensor(lines: Lines) -> CPModel:
    _expect_word(lines, [b"ktensor"])
    (order,) = lines.counts("the order", 1)
    check_order(order, lines.place)
    shape = lines.counts("the shape", order)
    (rank,) = lines.counts("the rank", 1)
    weights = _read_rows(lines, rank, 1)[0]
    factors = []
    for length in shape:
        _expect_word(lines, [b"matrix", b"facmatrix"])
        size = lines.counts("the order of a matrix", 1), lines.counts("the size of a matrix", 2)
        if size != ([2], [length, rank]):
            raise lines.error(f"the header calls for a matrix of {length} by {rank}")
        factors.append(_read_rows(lines, rank, length))
    for _ in lines:
        raise lines.error("there is more after the last factor")
    return CPModel(weights, factors)


def _write_ktensor(file: BinaryIO, model: CPModel) -> None:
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


def _read_rows(lines: Lines, width: int, count: int | None = None) -> np.ndarray:
    """`count` rows, or all that are left. Memory follows what is there, not what is declared."""
    numbers = array.array("d")
    for fields in itertools.islice(lines, count):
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


def _checked(model: CPModel, place: str = "") -> CPModel:
    """The model on the host in floating point, if its parts agree."""
    try:
        weights, factors = model
        arrays = [np.asarray(part) for part in (weights, *factors)]
    except (TypeError, ValueError):
        raise TypeError(
            f"expected a model (weights, factors), not {type(model).__name__}"
        ) from None
    if not all(np.can_cast(part.dtype, np.float64) for part in arrays):
        raise TypeError(f"{place}a model must hold real numbers")
    weights, *factors = (a if a.dtype == np.float32 else a.astype(np.float64) for a in arrays)
    check_order(len(factors), f"{place}the model")
    if weights.ndim != 1 or any(f.shape[1:] != weights.shape or not f.size for f in factors):
        raise ValueError(
            f"{place}weights of shape {weights.shape} do not go with factors of shapes "
            f"{[factor.shape for factor in factors]}"
        )
    if not all(np.isfinite(part).all() for part in (weights, *factors)):
        raise ValueError(f"{place}the model holds NaN or infinity")
    return CPModel(weights, factors)
