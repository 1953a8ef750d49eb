"""Loading and saving models: SPLATT's group of files, ktensor text and our `.npz`."""

import abc
import json
import math
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxmttkrp._interop import as_model, to_host
from jaxmttkrp._io import npz
from jaxmttkrp._io.atomic import StrPath, atomic_group, atomic_write
from jaxmttkrp._io.compression import compressing, format_suffix, open_binary
from jaxmttkrp._io.encodings import as_text
from jaxmttkrp._io.raw_entries import check_order
from jaxmttkrp._io.text.blocks import write_rows
from jaxmttkrp._io.text.ktensor import read_ktensor, read_matrix, write_ktensor
from jaxmttkrp._io.text.lines import Lines
from jaxmttkrp._tensor.matching import Axes, rearranged
from jaxmttkrp._tensor.model import CPModel, Model, TuckerModel, array_names
from jaxmttkrp._util.columns import largest_sizes
from jaxmttkrp._util.errors import warn


class Kind(NamedTuple):
    """A kind of model: its name and version in an `.npz` file, and the check of its shapes."""

    name: str
    version: int
    checked: Callable[[object], Model]


class Described(abc.ABC):
    """A model with more to store in an `.npz` file than its arrays."""

    model: Any

    @property
    @abc.abstractmethod
    def _axes(self) -> Axes:
        """The names of its modes and their labels, by which a solver matches it with a tensor."""

    @abc.abstractmethod
    def description(self) -> dict[str, Any]:
        """All but the plain model, ready for JSON."""


KINDS: dict[type[Model], Kind] = {
    CPModel: Kind("model", 1, as_model),
    TuckerModel: Kind("tucker model", 1, as_model),
}

_SUFFIXES = {".npz": "npz", **dict.fromkeys([".ktensor", ".ktns", ".tns", ".txt"], "ktensor")}
_SPLATT_ENDING = re.compile(r"(^|(?<=[/\\])|\.)(mode\d+|lambda|core)\.mat$")


def aligned(model: object, axes: Axes, shape: Sequence[int]) -> object:
    """A labelled model of this size, with its modes and rows in the order of `axes`.

    Any other model stays as it is.
    """
    if not isinstance(model, Described) or sorted(model.model.shape) != sorted(shape):
        return model
    plain: Any = model.model  # of either kind
    return rearranged(plain, model._axes, axes)


def load_model(path: StrPath) -> Model:
    """Read a model as NumPy arrays, exactly as it is stored.

    Args:
        path: a ktensor or `.npz` file, plain or compressed; or, for SPLATT's files, their stem,
            their folder if they have no stem, or any one of them.
    """
    name = os.fspath(path)
    is_file = os.path.exists(name) and not os.path.isdir(name) and not _SPLATT_ENDING.search(name)
    if not is_file and (prefix := _splatt_prefix(name)) is not None:
        return checked_model(_read_splatt(prefix), f"{name}: ")
    with open_binary(name) as stream:
        if stream.peek(4).startswith(npz.MAGIC):
            archive = _archive(stream, name)
            (cls,) = (cls for cls, kind in KINDS.items() if kind.name == archive.kind)
            order = min(int(archive.read("order", "iu", 0)), len(archive.names))  # if damaged
            first, factors = array_names(cls, order)
            model = cls(archive.read(first, "f"), [archive.read(f, "f", 2) for f in factors])
        else:
            model = read_ktensor(Lines(as_text(stream, name), name))
    return checked_model(model, f"{name}: ")


def load_description(path: StrPath) -> Any:
    """The labels and all else that a labelled model stored beside its arrays, or `None`."""
    if not os.path.isfile(path):
        return None
    with open_binary(path) as stream:
        if not stream.peek(4).startswith(npz.MAGIC):
            return None
        archive = _archive(stream, os.fspath(path))
        text = archive.read("about", "u", 1).tobytes() if "about" in archive.names else b"null"
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise ValueError(f"{os.fspath(path)}: the labels are corrupt") from None


def model_format(path: StrPath) -> str:
    """The format that a name stands for."""
    return _SUFFIXES.get(format_suffix(path), "splatt")


def save_model(path: StrPath, model: object, *, format: str | None = None) -> None:
    """Write a model with no loss of precision. Earlier files are replaced only by whole ones.

    Args:
        path: the file, compressed if it ends in `.gz`, `.bz2` or `.xz`; or, for SPLATT's files,
            their stem or a folder.
        model: a solver's result, or a model in any form. Only `.npz` keeps a model's labels.
        format: `"npz"`, `"ktensor"` or `"splatt"`. By default `.npz` is the first; `.ktensor`,
            `.ktns`, `.tns` and `.txt` are the second; and any other name is a stem.
    """
    if format is None:
        format = model_format(path)
    if format == "splatt":
        save_splatt(_splatt_stem(os.fspath(path)), model)
    elif format == "npz":
        first, factors = plain = checked_model(model)
        kind, names = KINDS[type(plain)], array_names(type(plain), len(factors))
        arrays = {"order": len(factors), names[0]: first}
        arrays |= zip(names.factors, factors, strict=True)
        if isinstance(model, Described):
            arrays["about"] = npz.json_array(model.description())
        npz.save_npz(path, kind.name, kind.version, arrays)
    elif format == "ktensor":
        with atomic_write(path) as file, compressing(file, path) as stream:
            write_ktensor(stream, _checked_cp(model))
    else:
        raise ValueError(f"the format must be one of npz, ktensor, splatt, not {format!r}")


def stem_path(stem: str | None, name: str) -> str:
    """`STEM.name` as in SPLATT, or `name` alone, or in the folder if the stem ends in a slash."""
    return f"{stem}.{name}" if stem and not stem.endswith(("/", os.sep)) else (stem or "") + name


def splatt_paths(stem: str | None, order: int, last: str = "lambda") -> list[str]:
    """The files of a model in SPLATT's form: one for each mode, then the weights or the core."""
    names = [*(f"mode{mode + 1}" for mode in range(order)), last]
    return [stem_path(stem, f"{name}.mat") for name in names]


def save_splatt(stem: str | None, model: object) -> list[str]:
    """Write SPLATT's files, none of them in place until all are whole, and give their paths."""
    first, factors = checked = checked_model(model)
    own, other = ("lambda", "core") if isinstance(checked, CPModel) else ("core", "lambda")
    paths = splatt_paths(stem, len(factors), own)
    with atomic_group() as create:
        for path, matrix in zip(paths, [*factors, first.reshape(-1, 1)], strict=True):
            with create(path) as file:
                write_rows(file, list(matrix.T))
    if os.path.exists(stale := stem_path(stem, f"mode{len(factors) + 1}.mat")):
        warn(f"{stale} is left from another model and would be read as part of this one; remove it")
    if os.path.exists(stale := stem_path(stem, f"{other}.mat")):
        warn(f"{stale} is left from another model, whose factors have been replaced; remove it")
    return paths


def _archive(stream: BinaryIO, path: str) -> npz.NpzReader:
    versions = {kind.name: kind.version for kind in KINDS.values()}
    return npz.NpzReader(stream, path, "model", versions["model"], versions)


def _checked_cp(model: object) -> CPModel:
    if not isinstance(checked := checked_model(model), CPModel):
        raise TypeError(
            f"this format holds only CP models; save a {type(checked).__name__} as .npz"
        )
    return checked


def _splatt_stem(name: str) -> str:
    return os.path.join(name, "") if os.path.isdir(name) else _SPLATT_ENDING.sub("", name)


def _splatt_prefix(name: str) -> str | None:
    """The part of the path before `mode1.mat`, if `name` refers to a model in SPLATT's files."""
    stem = _splatt_stem(name)
    # SPLATT puts a dot after any stem, so `-s out/` gives it `out/.mode1.mat`.
    prefixes = [stem_path(stem, ""), f"{stem}.", f"{name}."]
    if ending := _SPLATT_ENDING.search(name):
        prefixes.insert(0, name[: ending.start(2)])
    found = (prefix for prefix in prefixes if os.path.exists(f"{prefix}mode1.mat"))
    return next(found, prefixes[0] if stem != name else None)


def _read_splatt(prefix: str) -> Model:
    def read(path: str, width: int | None) -> np.ndarray:
        with open_binary(path) as stream:
            return read_matrix(Lines(as_text(stream, path), path), width)

    # A gap in the numbering must be an error, not a model of lower order.
    order = max([2, *(n for n in range(65) if os.path.exists(f"{prefix}mode{n}.mat"))])
    *factor_paths, weights_path = (prefix + name for name in splatt_paths(None, order))
    core_path = f"{prefix}core.mat"
    # Both kinds of model have the same names for their factors, so the later run's are there.
    if os.path.exists(core_path) and os.path.exists(weights_path):
        warn(f"{core_path} and {weights_path} are of two models; remove the one that is left over")
    if _written_at(core_path) > _written_at(weights_path):
        core, factors = read(core_path, 1), [read(path, None) for path in factor_paths]
        if core.size != math.prod(ranks := [factor.shape[1] for factor in factors]):
            raise ValueError(f"{core_path} has {core.size} numbers, but the ranks are {ranks}")
        return TuckerModel(core.reshape(ranks), factors)
    weights = read(weights_path, 1)[:, 0]
    return CPModel(weights, [read(path, len(weights)) for path in factor_paths])


def _written_at(path: str) -> int:
    return os.stat(path).st_mtime_ns if os.path.exists(path) else -1


def checked_model(model: object, place: str = "") -> Model:
    """The model on the host in floating point, if its arrays agree and are finite."""
    model = getattr(model, "model", model)
    try:
        first, factors = checked = KINDS.get(type(model), KINDS[CPModel]).checked(model)  # type: ignore[arg-type]
    except ValueError as error:
        raise ValueError(f"{place}{error}") from None
    arrays = [to_host(array) for array in (first, *factors)]
    if not all(np.can_cast(array.dtype, np.float64) for array in arrays):
        raise TypeError(f"{place}a model must hold real numbers of at most 64 bits")
    first, *factors = (
        a if a.dtype == np.float32 else a.astype(np.float64, copy=a.flags.writeable) for a in arrays
    )
    check_order(len(factors), f"{place}the model")
    if not all(np.isfinite(array).all() for array in (first, *map(largest_sizes, factors))):
        raise ValueError(f"{place}the model holds NaN or infinity")
    return type(checked)(first, factors)
