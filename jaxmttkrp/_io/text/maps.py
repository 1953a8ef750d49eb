"""FROSTT `.map` files, whose line i labels index i."""

import os
import warnings
from collections.abc import Sequence

import numpy as np

from jaxmttkrp._io.atomic import StrPath
from jaxmttkrp._io.compression import open_binary
from jaxmttkrp._io.encodings import as_text

MapPaths = Sequence[StrPath | None]


def read_maps(
    maps: MapPaths, shape: Sequence[int], *, may_grow: bool
) -> tuple[list[np.ndarray | None], tuple[int, ...]]:
    """Each mode's labels, and the shape, which a longer map extends if it `may_grow`."""
    if isinstance(maps, str | os.PathLike):
        raise TypeError("maps must be a list with a path or None for each mode, not one path")
    if len(maps) != len(shape):
        raise ValueError(f"{len(maps)} map files were given for {len(shape)} modes")
    labels = [
        None if path is None else _read_map(os.fspath(path), length, may_grow)
        for path, length in zip(maps, shape, strict=True)
    ]
    lengths = (n if names is None else len(names) for names, n in zip(labels, shape, strict=True))
    return labels, tuple(lengths)


def _read_map(path: str, length: int, may_grow: bool) -> np.ndarray:
    with open_binary(path) as stream:
        data = as_text(stream, path).read()
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:
        warnings.warn(f"{path}: not UTF-8, so it is read as Windows-1252", stacklevel=2)
        text = data.decode("cp1252", errors="replace")
    lines = [line.strip() for line in text.removesuffix("\n").split("\n")]
    while len(lines) > length and not lines[-1]:
        lines.pop()
    if len(lines) < length or (len(lines) > length and not may_grow):
        raise ValueError(f"{path}: there are {len(lines)} labels for a mode of length {length}")
    return np.array(lines, np.dtypes.StringDType())
