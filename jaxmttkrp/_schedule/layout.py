"""The pytrees that a schedule is made of.

A schedule holds a `Core`, which has a `Pass` per mode, which has parts. The parts of one pass
hold each nonzero exactly once. Index arrays are keyed by the mode that they point into.

Any array may be lengthened with `filler(dtype)` without changing a result, which gives the shards
of a mesh one shape. So indices that are read through are unsigned (0 is always in bounds), and
rows and positions are signed (-1 means none).
"""

import dataclasses
import math
from typing import Any, ClassVar, Protocol

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmttkrp._plumbing.opaque import whole
from jaxmttkrp._schedule.costs import Costs
from jaxmttkrp._tensor.sparse import as_value_vector
from jaxmttkrp._util.arrays import Array, ArrayT
from jaxmttkrp._util.process import check_jax_can_run


def static() -> Any:
    """A dataclass field that is part of a pytree's structure."""
    return dataclasses.field(metadata={"static": True})


class Part(Protocol):
    """Some nonzeros of a pass, in a back end's own layout: a dataclass that is a pytree.

    Attributes:
        values: what each slot holds; `None` when the values are variable.
        positions: each slot's place in `Core.values`; `None` when the values are fixed.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def values(self) -> Any: ...

    @property
    def positions(self) -> Any: ...

    def coordinates(self, mode: int) -> dict[int, Array]:
        """Per mode, the index of each slot, in arrays that broadcast to the shape of the slots.

        `mode` is that of the pass. Its indices are output rows, which may be pieces, or -1.
        """


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    """A matrix with its absent entries filled in, cut into panels of columns."""

    values: Any  # (panels, rows, columns per panel)
    positions: Any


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

    parts: tuple[Any, ...]  # each a `Part`, or else one `Dense` or one `Keys`
    piece_bundles: Array
    bundle_rows: Array

    @property
    def piece_rows(self) -> Array:
        """The output row that each piece belongs to."""
        return self.bundle_rows[self.piece_bundles]

    def in_floats(self, dtype: np.dtype) -> "Pass":
        """This pass with its values as floats, where a large tensor keeps them as bytes."""
        parts = (dataclasses.replace(p, values=p.values.astype(dtype)) for p in self.parts)
        return dataclasses.replace(self, parts=tuple(parts))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Core:
    """A sparse tensor that is ready for an MTTKRP in every mode."""

    passes: tuple[Any, ...]  # a `Pass` per mode
    values: Array | None  # with `coords`, in the tensor's order; None when the values are fixed
    coords: dict[int, Array] | None
    shape: tuple[int, ...] = static()
    backend: str = static()
    costs: Costs = static()

    def with_pass(self, mode: int, one: Pass) -> "Core":
        """This core with only one pass, and with its values in that pass's parts."""
        passes = tuple(one if m == mode else None for m in range(len(self.shape)))
        return dataclasses.replace(self, passes=passes, values=None, coords=None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Schedule:
    """A sparse tensor laid out for one back end, made by `build_schedule`.

    It is a pytree: pass it to a jitted function as an argument. Its public attributes are `shape`,
    `nnz`, `mode_names`, `dtype`, `nbytes`, `format`, `backend` and `mesh`.
    """

    # The core's mode g stands for the tensor's modes `_groups[g]`. Where that is several modes,
    # `_merges[g]` is a tensor of ones over those modes and the merged index, which comes last.
    _core: Core
    _merges: tuple[Core | None, ...]
    _norm: Array
    _digest: Array | None  # a hash of the entries; `with_values` resets it and `_negative`
    _groups: tuple[tuple[int, ...], ...] = static()
    _negative: bool = static()
    _on_host: bool = static()
    # On a mesh the cores have a leading axis of shards. Inside `shard_map`, `_axes` names the
    # mesh's axes.
    _axes: tuple[str, ...] = static()
    shape: tuple[int, ...] = static()
    nnz: int = static()
    mode_names: tuple[str, ...] | None = static()
    format: str = static()
    backend: str = static()
    mesh: Mesh | None = static()
    # What `ops.shareable` puts in place of `nnz`: the count as data, and a rounded one.
    _count: Array | None = None
    _rough_count: int = dataclasses.field(default=0, metadata={"static": True})
    # The precision that it was built in. With x64 off, JAX silently rounds float64 arrays.
    _built_in: str = dataclasses.field(default="", metadata={"static": True})
    # What a labelled start is matched with. They are no part of the pytree, and a copy has none.
    _labels: ClassVar[tuple[np.ndarray | None, ...] | None] = None

    def __post_init__(self) -> None:
        if not self._built_in:
            object.__setattr__(self, "_built_in", str(getattr(self._norm, "dtype", "")))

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
        values = as_value_vector(values)
        if values.dtype.kind == "c":
            raise TypeError(f"values must be real numbers, not {values.dtype}")
        if values.shape != (self.nnz,):
            raise ValueError(f"values must have shape ({self.nnz},), not {values.shape}")
        held = self._core.values
        if self._on_host:
            shards, norm = _sharded_and_norm(np.asarray(values), held.shape, self.dtype)
        else:
            check_jax_can_run()
            if not isinstance(values, jax.Array):
                # JAX would cut integers to 32 bits, and read the caller's array at some later time.
                values = jax.device_put(values.astype(self.dtype))
            run = jax.jit(_sharded_and_norm, static_argnums=(1, 2))
            shards, norm = run(values, held.shape, self.dtype)
        core = dataclasses.replace(self._core, values=shards)
        return dataclasses.replace(self, _core=core, _norm=norm, _digest=None)._labelled(
            self._labels
        )

    def _labelled(self, labels: tuple[np.ndarray | None, ...] | None) -> "Schedule":
        """This schedule, which must be new, after it has been given these labels."""
        object.__setattr__(self, "_labels", labels)
        return self

    def __repr__(self) -> str:
        devices = "" if self.mesh is None else f", devices={self.mesh.size}"
        return (
            f"Schedule(shape={self.shape}, nnz={self.nnz}, format={self.format!r}, "
            f"backend={self.backend!r}{devices})"
        )


def _sharded_and_norm(
    values: Array, shape: tuple[int, ...], dtype: np.dtype
) -> tuple[Array, Array]:
    xp: Any = values.__array_namespace__()
    values = whole(values).astype(dtype)
    return xp.pad(values, (0, math.prod(shape) - len(values))).reshape(shape), scaled_norm(values)


def scaled_norm(values: ArrayT) -> ArrayT:
    """The 2-norm, without squaring numbers so large or small that they overflow or vanish."""
    xp: Any = values.__array_namespace__()
    largest = xp.max(xp.abs(values), initial=0)
    if xp is not np:
        largest = jax.lax.stop_gradient(largest)
    unit = xp.where(largest > 0, largest, 1)
    squares = xp.sum(xp.square(values / unit))
    return xp.asarray(largest * xp.sqrt(xp.where(largest > 0, squares, 1)))
