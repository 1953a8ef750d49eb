"""Other libraries' sparse and dense tensors as a `SparseTensor`."""

import math
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmttkrp._interop.arrays import refuse_torch_gradient, to_host
from jaxmttkrp._tensor.compact import compact_tensor
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.libraries import is_instance, is_tracer

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO, BCSR

_FRAMES = ("pandas.DataFrame", "polars.DataFrame", "pyarrow.Table", "pyarrow.RecordBatch")


def as_tensor(x: object) -> SparseTensor:
    """`x` as a `SparseTensor`, which is itself returned unchanged.

    Args:
        x: a tensor of pydata/sparse, SciPy, JAX (BCOO or BCSR), pyttb or PyTorch, or a dense
            array of any array-API library. A sparse tensor keeps its stored zeros; a dense one
            gives its nonzeros.

    >>> as_tensor([[0, 2], [3, 0]]).coords.tolist()
    [[0, 1], [1, 0]]
    """
    if isinstance(x, SparseTensor):
        return x
    if isinstance(x, str | bytes | os.PathLike):
        raise TypeError(f"expected a tensor, not the path {x!r}; read the file with jaxmttkrp.load")
    if any(is_instance(x, name) for name in _FRAMES):
        raise TypeError("expected a tensor, not a table; name its modes with jaxmttkrp.from_table")
    for name, convert in _CONVERTERS.items():
        if is_instance(x, name):
            return convert(x)
    return _from_dense(x)


def drop_empty_slices(x: object) -> tuple[SparseTensor, list[np.ndarray]]:
    """`x` without its empty slices, and for each mode the old index of every slice that is left.

    >>> y, old = drop_empty_slices(SparseTensor([[7, 0], [900, 1]], [1, 2]))
    >>> y.shape, old[0].tolist()
    ((2, 2), [7, 900])
    """
    x = as_tensor(x)
    y, old_indices = compact_tensor(
        x._columns, x._value_column, x._value_type, x.labels, x.mode_names
    )
    y.origin = x.origin
    return y, old_indices


def _from_dense(x: object) -> SparseTensor:
    if not isinstance(x, list) and not hasattr(x, "__array__") and not hasattr(x, "__dlpack__"):
        raise TypeError(
            f"expected a tensor, not {type(x).__name__}; "
            "build one with jaxmttkrp.SparseTensor(coords, values)"
        )
    _refuse_tracers(x)
    masked = is_instance(x, "numpy.ma.MaskedArray") and np.ma.is_masked(x)
    if masked or np.isnan(array := to_host(x)).any():
        raise ValueError(
            "the array has missing entries (NaN or masked), and here an absent entry means zero; "
            "cp_complete fits the known entries alone"
        )
    _check_order(array.shape)
    stored = array != 0
    return SparseTensor(np.argwhere(stored), array[stored], array.shape)


def _from_pydata(x: Any) -> SparseTensor:
    if x.fill_value != 0:
        raise ValueError(f"the absent entries must be 0, but the fill value is {x.fill_value}")
    coo = x.asformat("coo")
    return _from_blocks(coo.coords.T, coo.data, coo.shape)


def _from_scipy(x: Any) -> SparseTensor:
    coo = x.tocoo()
    return _from_blocks(np.array(coo.coords).T, coo.data, coo.shape)


def _from_sptensor(x: Any) -> SparseTensor:
    return _from_blocks(x.subs, x.vals.ravel(), x.shape)


def _from_torch(x: Any) -> SparseTensor:
    import torch

    if x.layout == torch.strided:
        return _from_dense(x)
    refuse_torch_gradient(x)
    coo = x.to_sparse_coo()
    # `indices()` needs `coalesce()` first, which would sum duplicates in a type that may overflow.
    return _from_blocks(to_host(coo._indices()).T, to_host(coo._values()), x.shape)


def _from_bcsr(x: "BCSR") -> SparseTensor:
    import jax

    _refuse_tracers(x.data, x.indices, x.indptr)
    # Inside a caller's jit, even the conversion of a concrete matrix would be traced.
    with jax.ensure_compile_time_eval():
        return _from_bcoo(x.to_bcoo())


def _from_bcoo(x: "BCOO") -> SparseTensor:
    _refuse_tracers(x.data, x.indices)
    dense_start = x.n_batch + x.n_sparse
    # Either array may hold one copy for a whole batch mode.
    entries = (*x.shape[: x.n_batch], x.nse)
    indices = np.broadcast_to(to_host(x.indices), (*entries, x.n_sparse)).astype(np.int64)
    blocks = np.broadcast_to(to_host(x.data), (*entries, *x.shape[dense_start:]))
    # JAX counts negative indices from the end, and pads with indices past it.
    lengths = np.array(x.shape[x.n_batch : dense_start], dtype=np.int64)
    indices = np.where(indices < 0, indices + lengths, indices)
    stored = ((indices >= 0) & (indices < lengths)).all(axis=-1)
    coords = np.hstack([np.argwhere(stored)[:, :-1], indices[stored]])
    return _from_blocks(coords, blocks[stored], x.shape)


def _from_blocks(coords: np.ndarray, blocks: np.ndarray, shape: Sequence[int]) -> SparseTensor:
    """Each row of `coords` indexes the leading modes, and its block fills the remaining ones."""
    _check_order(shape)
    if inner := blocks.shape[1:]:
        offsets = np.indices(inner).reshape(len(inner), math.prod(inner)).T
        coords = np.hstack([coords.repeat(len(offsets), 0), np.tile(offsets, (len(coords), 1))])
    return SparseTensor(coords, blocks.ravel(), shape)


def _check_order(shape: Sequence[int]) -> None:
    if len(shape) < 2:
        raise ValueError(f"a tensor needs at least 2 modes, but the shape is {tuple(shape)}")


def _refuse_tracers(*arrays: object) -> None:
    if any(map(is_tracer, arrays)):
        raise TypeError(
            "the tensor is traced, so its nonzeros are unknown: call build_schedule outside jit, "
            "grad and vmap, and pass the schedule in (its with_values takes traced values)"
        )


_CONVERTERS: dict[str, Callable[[Any], SparseTensor]] = {
    "sparse.SparseArray": _from_pydata,
    "scipy.sparse.sparray": _from_scipy,
    "scipy.sparse.spmatrix": _from_scipy,
    "jax.experimental.sparse.BCOO": _from_bcoo,
    "jax.experimental.sparse.BCSR": _from_bcsr,
    "pyttb.sptensor": _from_sptensor,
    "pyttb.tensor": lambda x: _from_dense(x.data),
    "torch.Tensor": _from_torch,
}
