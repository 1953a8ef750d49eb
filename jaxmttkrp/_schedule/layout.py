"""The pytrees that a schedule is made of.

A schedule holds a `Core`, which has a `Pass` per mode, which has parts. The parts of one pass
hold each nonzero exactly once. Index arrays are keyed by the mode that they point into.

Any array may be lengthened with `filler(dtype)` without changing a result, which gives the shards
of a mesh one shape. So indices that are read through are unsigned (0 is always in bounds), and
rows and positions are signed (-1 means none).
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

Array = Any  # NumPy while it is built and for the numpy back end; JAX otherwise


def static() -> Any:
    """A dataclass field that is part of a pytree's structure."""
    return dataclasses.field(metadata={"static": True})


def filler(dtype: np.dtype) -> float:
    """What pads an array. Values take -0.0, which sets padding apart from a stored zero."""
    return {"u": 0, "i": -1, "f": -0.0}[dtype.kind]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Segments:
    """Segments of one width: an output row, indices that its nonzeros share, and a slot for each.

    COO and CSL segments share no index, and B-CSF segments share those of their fiber. An unused
    slot repeats the indices of its segment's last nonzero, so it reads no unrelated factor row.

    An aligned part has a segment per output row. Segment i belongs to row i, or to none, so its
    sums need no scatter.
    """

    rows: Array  # (segments,)
    shared: dict[int, Array]  # (segments,)
    own: dict[int, Array]  # (segments, width)
    values: Array | None  # (segments, width); None when the values are variable
    positions: Array | None  # (segments, width), into `Core.values`; None when they are fixed
    aligned: bool = dataclasses.field(default=False, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blocks:
    """B-CSF with no padding: blocks of fiber segments of nonzeros, each level consecutive."""

    rows: Array  # (blocks,)
    first_segment: Array  # (blocks,)
    segment_count: Array  # (blocks,)
    first_nonzero: Array  # (segments,)
    nonzero_count: Array  # (segments,)
    shared: dict[int, Array]  # (segments,)
    own: dict[int, Array]  # (nonzeros,), for the leaf mode alone
    values: Array | None  # (nonzeros,)
    positions: Array | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    """A matrix with its absent entries filled in, cut into panels of columns."""

    values: Array | None  # (panels, rows, columns per panel)
    positions: Array | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Keys:
    """Row i has one nonzero, of value 1, at these indices: rows of a Khatri-Rao product."""

    indices: dict[int, Array]  # (rows,)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pass:
    """One mode's MTTKRP.

    A float32 running sum drifts, so the parts add a heavy slice into extra rows past the end of
    the output, one per piece of the slice. Pieces are summed into bundles, and those into rows.
    """

    parts: tuple[Segments | Blocks | Dense | Keys, ...]
    piece_bundles: Array
    bundle_rows: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Core:
    """A sparse tensor that is ready for an MTTKRP in every mode."""

    passes: tuple[Pass, ...]
    values: Array | None  # with `coords`, in the tensor's order; None when the values are fixed
    coords: dict[int, Array] | None
    shape: tuple[int, ...] = static()
    backend: str = static()
    chunk_bytes: int = static()  # the size that a kernel keeps its temporaries to
    vector_bytes: int = static()  # of a register, or 0 where kernels need not fill whole ones


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Schedule:
    """A sparse tensor laid out for one back end, made by `build_schedule`.

    It is a pytree: pass it to a jitted function as an argument. Its public attributes are `shape`,
    `nnz`, `dtype`, `nbytes`, `format`, `backend` and `mesh`.
    """

    # The core's mode g stands for the tensor's modes `_groups[g]`. Where that is several modes,
    # `_merges[g]` is a tensor of ones over those modes and the merged index, which comes last.
    _core: Core
    _merges: tuple[Core | None, ...]
    _norm: Array
    _digest: Array | None  # of the entries; it and `_negative` do not outlast `with_values`
    _groups: tuple[tuple[int, ...], ...] = static()
    _negative: bool = static()
    # On a mesh the cores have a leading axis of shards, and inside `shard_map` these axis names.
    _axes: tuple[str, ...] = static()
    shape: tuple[int, ...] = static()
    nnz: int = static()
    format: str = static()
    backend: str = static()
    mesh: Mesh | None = static()

    @property
    def dtype(self) -> np.dtype:
        """The precision of the values, and of every result."""
        return self._norm.dtype

    @property
    def nbytes(self) -> int:
        """The size of all its arrays, over all devices."""
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self))

    def with_values(self, values: Any) -> "Schedule":
        """The same schedule with other values, in the order of the tensor's `values`.

        It needs `variable_values=True`, and can be traced and differentiated.
        """
        if self._core.values is None:
            raise ValueError("with_values needs a schedule built with variable_values=True")
        xp = np if self.backend == "numpy" else jax.numpy
        if xp.iscomplexobj(values := xp.asarray(values)):
            raise TypeError(f"values must be real numbers, not {values.dtype}")
        if values.shape != (self.nnz,):
            raise ValueError(f"values must have shape ({self.nnz},), not {values.shape}")
        values = values.astype(self.dtype)
        held = self._core.values
        shards = xp.pad(values, (0, held.size - self.nnz)).reshape(held.shape)
        core = dataclasses.replace(self._core, values=shards)
        return dataclasses.replace(self, _core=core, _norm=scaled_norm(values), _digest=None)

    def __repr__(self) -> str:
        devices = "" if self.mesh is None else f", devices={self.mesh.size}"
        return (
            f"Schedule(shape={self.shape}, nnz={self.nnz}, format={self.format!r}, "
            f"backend={self.backend!r}{devices})"
        )


def scaled_norm(values: Array) -> Array:
    """The 2-norm, without squaring numbers so large or small that they overflow or vanish."""
    xp = values.__array_namespace__()
    largest = xp.max(xp.abs(values), initial=0)
    if xp is not np:
        largest = jax.lax.stop_gradient(largest)
    unit = xp.where(largest > 0, largest, 1)
    squares = xp.sum(xp.square(values / unit))
    return xp.asarray(largest * xp.sqrt(xp.where(largest > 0, squares, 1)))
