"""The checked, sorted, duplicate-free coordinate tensor that everything else starts from."""

import operator
from collections.abc import Sequence
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from jaxmttkrp._tensor.columns import coalesce, index_type, value_column
from jaxmttkrp._tensor.origin import Origin
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.libraries import is_instance, is_jax
from jaxmttkrp._util.sorting import is_sorted

# One index past the end of a mode marks padding, and that too must fit in an int32.
MAX_MODE_LENGTH = 2**31 - 2
MAX_ORDER = 64

Labels: TypeAlias = Sequence[ArrayLike | None]
# What pickle keeps of an object with slots: a subclass's `__dict__`, and the slots by name.
_State: TypeAlias = tuple[dict[str, Any] | None, dict[str, Any]]


class SparseTensor:
    """A sparse tensor of order 2 or more, held on the host as sorted coordinates.

    Args:
        coords: zero-based indices, shape `(nnz, order)`, in any order. Duplicates are summed.
        values: one finite real number per row of `coords`. A zero stays a stored entry.
            The shape is `(nnz,)` or `(nnz, 1)`. float32 is kept; any other type becomes float64.
        shape: the length of each mode. By default, one more than its largest index.
        labels: per mode, a label for each index or `None`. They are kept as text.
        mode_names: a name for each mode.

    The arrays `coords` and `values` are read-only. An attribute may be assigned to, and is then
    checked against the others. To change the number of nonzeros, make a new tensor.

    >>> x = SparseTensor([[1, 0], [0, 2], [1, 0]], [1, 2, 3])
    >>> x.shape, x.coords.tolist(), x.values.tolist()
    ((2, 3), [[0, 2], [1, 0]], [2.0, 4.0])
    """

    # Kernels index memory with `_columns` unchecked, so those always lie within `_shape`, sorted
    # and distinct. They and `_value_column` have the narrowest types that lose nothing. `_coords`
    # and `_values` are the same numbers in their public types, made on first use.
    __slots__ = (
        *("_columns", "_value_column", "_value_type", "_coords", "_values"),
        *("_shape", "_labels", "_mode_names", "_origin"),
    )

    _columns: tuple[np.ndarray, ...]
    _value_column: np.ndarray
    _value_type: np.dtype
    _coords: np.ndarray | None
    _values: np.ndarray | None
    _shape: tuple[int, ...]

    def __init__(
        self,
        coords: ArrayLike,
        values: ArrayLike,
        shape: Sequence[int] | None = None,
        *,
        labels: Labels | None = None,
        mode_names: Sequence[str] | None = None,
    ) -> None:
        if np.size(values) == 0 and np.size(coords) == 0:
            raise ValueError("the tensor has no nonzeros")
        self._fill(*_checked_entries(coords, values, shape), labels, mode_names)

    @classmethod
    def _from_columns(
        cls,
        columns: Sequence[np.ndarray],
        values: np.ndarray,
        value_type: np.dtype,
        shape: tuple[int, ...],
        labels: Labels | None,
        mode_names: Sequence[str] | None,
    ) -> "SparseTensor":
        """A tensor that takes over these arrays, and sorts and sums them in place.

        The caller has checked that the indices lie within the shape and the values are finite.
        The values are narrow, and `value_type` is their public type. There may be none, as in
        one process's part of a tensor.
        """
        x = cls.__new__(cls)
        x._fill(columns, values, value_type, shape, labels, mode_names)
        return x

    def _fill(
        self,
        columns: Sequence[np.ndarray],
        values: np.ndarray,
        value_type: np.dtype,
        shape: tuple[int, ...],
        labels: Labels | None,
        mode_names: Sequence[str] | None,
    ) -> None:
        columns, sums = coalesce(columns, values, value_type)
        self._set_columns(columns, shape)
        self._set_values(sums, value_type)
        self.origin = Origin(repeats=len(values) - len(sums))
        self.labels, self.mode_names = labels, mode_names

    def _set_columns(self, columns: Sequence[np.ndarray], shape: tuple[int, ...]) -> None:
        self._columns = tuple(
            _read_only(np.ascontiguousarray(column, index_type(length)))
            for column, length in zip(columns, shape, strict=True)
        )
        self._shape, self._coords = shape, None

    def _set_values(self, values: np.ndarray, value_type: np.dtype) -> None:
        self._value_column, self._value_type, self._values = _read_only(values), value_type, None

    @property
    def coords(self) -> np.ndarray:
        """The zero-based indices in lexicographic order, as int32 of shape `(nnz, order)`."""
        if self._coords is None:
            self._coords = _read_only(np.array(self._columns, np.int32)).T
        return self._coords

    @coords.setter
    def coords(self, coords: ArrayLike) -> None:
        array, _ = _within_shape(coords, self.shape)
        if len(array) != self.nnz:
            raise ValueError(
                f"coords must keep its {self.nnz} rows, one for each value, but has {len(array)}; "
                "make a new SparseTensor"
            )
        # If they were sorted here, values that the caller assigns next would be in the wrong order.
        if not is_sorted(columns := _index_columns(array, self.shape), strictly=True):
            raise ValueError(
                "coords must stay sorted and distinct; a new SparseTensor sorts and sums them"
            )
        self._set_columns(columns, self.shape)

    @property
    def values(self) -> np.ndarray:
        """The value of each row of `coords`, as float32 or float64."""
        if self._values is None:
            self._values = _read_only(self._value_column.astype(self._value_type, copy=False))
        return self._values

    @values.setter
    def values(self, values: ArrayLike) -> None:
        array = _checked_values(values, self.nnz)
        self._set_values(value_column(array), array.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each mode."""
        return self._shape

    @shape.setter
    def shape(self, shape: Sequence[int]) -> None:
        lengths = _checked_shape(self._columns, shape)
        for mode, (labels, length) in enumerate(zip(self.labels, lengths, strict=True)):
            if labels is not None and len(labels) != length:
                raise ValueError(
                    f"mode {mode} has {len(labels)} labels, so its length cannot be {length}; "
                    "set its labels to None first"
                )
        self._set_columns(self._columns, lengths)

    @property
    def labels(self) -> tuple[np.ndarray | None, ...]:
        """For each mode, an array with the label of each index, or `None`."""
        return self._labels

    @labels.setter
    def labels(self, labels: Labels | None) -> None:
        self._labels = _checked_labels(labels, self.shape)

    @property
    def mode_names(self) -> tuple[str, ...] | None:
        """The name of each mode, or `None`."""
        return self._mode_names

    @mode_names.setter
    def mode_names(self, mode_names: Sequence[str] | None) -> None:
        names = None if mode_names is None else tuple(map(str, mode_names))
        if names is not None and len(names) != self.ndim:
            raise ValueError(f"{len(names)} mode names were given for {self.ndim} modes")
        self._mode_names = names

    @property
    def origin(self) -> Origin:
        """What the tensor remembers of the table or the entries that it was made from."""
        return self._origin

    @origin.setter
    def origin(self, origin: Origin) -> None:
        if not isinstance(origin, Origin):
            raise TypeError(f"origin must be a tensor's origin, not {type(origin).__name__}")
        if origin.recipe and (count := len(origin.recipe["modes"])) != self.ndim:
            raise ValueError(f"the origin is that of a tensor of {count} modes, not {self.ndim}")
        self._origin = origin

    @property
    def nnz(self) -> int:
        """The number of stored entries."""
        return len(self._value_column)

    @property
    def ndim(self) -> int:
        """The order: the number of modes."""
        return len(self.shape)

    def __repr__(self) -> str:
        return f"SparseTensor(shape={self.shape}, nnz={self.nnz}, dtype={self._value_type})"

    def __getstate__(self) -> _State:
        attributes, slots = cast(_State, super().__getstate__())
        return attributes, slots | {"_coords": None, "_values": None}

    def __setstate__(self, state: _State) -> None:
        attributes, slots = state
        if attributes:
            vars(self).update(attributes)
        if "coords" in slots:  # pickled by 0.2.0 or earlier, which held the public arrays
            entries = _checked_entries(slots["coords"], slots["values"], slots["shape"])
            self._fill(*entries, slots["labels"], slots["mode_names"])
            self.origin = slots.get("origin", self.origin)
            return
        for name, value in slots.items():
            setattr(self, name, value)
        # Pickles and deep copies of arrays come back writable.
        self._set_columns(self._columns, self._shape)
        self._set_values(self._value_column, self._value_type)


def _read_only(array: np.ndarray) -> np.ndarray:
    """A view of `array`, which is made read-only. NumPy refuses to make such a view writable."""
    array.flags.writeable = False
    return array.view()


def _checked_entries(
    coords: ArrayLike, values: ArrayLike, shape: Sequence[int] | None
) -> tuple[list[np.ndarray], np.ndarray, np.dtype, tuple[int, ...]]:
    """Narrow copies of a caller's indices and values, the values' public type, and the shape."""
    indices, lengths = _within_shape(coords, shape)
    array = _checked_values(values, len(indices))
    return _index_columns(indices, lengths), value_column(array), array.dtype, lengths


def _index_columns(coords: np.ndarray, shape: Sequence[int]) -> list[np.ndarray]:
    return [column.astype(index_type(n)) for column, n in zip(coords.T, shape, strict=True)]


def checked_coords(
    coords: ArrayLike, shape: Sequence[int] | None
) -> tuple[np.ndarray, tuple[int, ...]]:
    """A column-major int32 copy of `coords`, all within the shape that is returned with it."""
    array, lengths = _within_shape(coords, shape)
    return np.array(array, dtype=np.int32, order="F"), lengths


def _within_shape(
    coords: ArrayLike, shape: Sequence[int] | None
) -> tuple[np.ndarray, tuple[int, ...]]:
    """`coords` as an array of whole numbers, and the shape that they lie within."""
    array = unmasked(coords, "coords")
    if array.ndim != 2:
        raise ValueError(f"coords must have shape (nnz, order), not {array.shape}")
    if array.dtype.kind not in "iuf":
        raise TypeError(f"coords must be integers, not {array.dtype}")
    if (
        array.dtype.kind == "f"
        and not (whole := np.isfinite(array) & (array == array.round())).all()
    ):
        raise ValueError(f"coords must be whole numbers, but one is {array[~whole][0]}")
    order = array.shape[1]
    if not 2 <= order <= MAX_ORDER:
        raise ValueError(
            f"coords of shape {array.shape} give order {order}, which must be from 2 to "
            f"{MAX_ORDER}; coords has a row per nonzero and a column per mode"
        )
    return array, _checked_shape(list(array.T), shape)


def _checked_shape(columns: Sequence[np.ndarray], shape: Sequence[int] | None) -> tuple[int, ...]:
    """`shape` if it holds these indices, or by default the least shape that does."""
    order, ends = len(columns), [int(column.max(initial=0)) + 1 for column in columns]
    try:
        lengths = tuple(ends if shape is None else map(operator.index, shape))
    except TypeError:
        raise TypeError(f"shape must be a sequence of integers, not {shape!r}") from None
    if len(lengths) != order:
        raise ValueError(f"the shape {lengths} has {len(lengths)} modes, but coords has {order}")
    for mode, (column, end, length) in enumerate(zip(columns, ends, lengths, strict=True)):
        if (low := column.min(initial=0)) < 0:
            raise ValueError(f"index {int(low)} in mode {mode} is negative")
        if end > length:
            raise ValueError(f"index {end - 1} is out of range for mode {mode} of length {length}")
        if length > MAX_MODE_LENGTH:
            raise ValueError(
                f"a mode of length {length:,} is too long for 32-bit indices (the limit is "
                f"{MAX_MODE_LENGTH:,}); renumber its indices from 0 without gaps"
            )
    return lengths


def as_value_vector(values: ArrayLike) -> Array:
    """`values` as an array, with a column of shape `(nnz, 1)` made a vector.

    JAX arrays and tracers stay JAX's. The caller checks the length and the type.
    """
    array = cast(Array, values) if is_jax(values) else unmasked(values, "values")
    return array.reshape(-1) if array.ndim == 2 and array.shape[1] == 1 else array


def unmasked(array: ArrayLike, name: str) -> np.ndarray:
    """`np.asarray`, which alone would take what lies under a mask for data."""
    if is_instance(array, "numpy.ma.MaskedArray") and (hidden := np.ma.count_masked(array)):
        raise ValueError(
            f"the mask of {name} would be lost; fill or remove the masked entries ({hidden:,})"
        )
    return np.asarray(array)


def _checked_values(values: ArrayLike, count: int) -> np.ndarray:
    """`count` finite values, as float32 if they are that and otherwise as float64."""
    array = np.asarray(as_value_vector(values))
    if array.dtype.kind == "c" or not np.can_cast(array.dtype, np.longdouble):
        raise TypeError(f"values must be real numbers, not {array.dtype}")
    if array.shape != (count,):
        raise ValueError(f"values must have shape ({count},), like coords, not {array.shape}")
    array = array.astype(np.float32 if array.dtype == np.float32 else np.float64, copy=False)
    if not (finite := np.isfinite(array)).all():
        entry = int(np.argmin(finite))
        kind = "NaN" if np.isnan(array[entry]) else "infinite"
        raise ValueError(f"values must be finite, but entry {entry} is {kind}")
    return array


def _checked_labels(labels: Labels | None, shape: tuple[int, ...]) -> tuple[np.ndarray | None, ...]:
    if labels is None:
        return (None,) * len(shape)
    if len(labels) != len(shape):
        raise ValueError(f"labels were given for {len(labels)} modes, not {len(shape)}")
    text = np.dtypes.StringDType()
    arrays = tuple(None if given is None else np.array(given, dtype=text) for given in labels)
    for mode, (array, length) in enumerate(zip(arrays, shape, strict=True)):
        if array is not None and array.shape != (length,):
            raise ValueError(f"mode {mode} has length {length}, but {array.size} labels")
    return arrays
