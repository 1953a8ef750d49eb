"""Dense arrays in which NaN or a mask marks the entries that are unknown."""

from typing import Any

import numpy as np

from jaxmttkrp._interop.arrays import to_host
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.libraries import is_instance


def without_missing(x: Any, mask: object = None) -> Any:
    """An array that marks missing entries as a tensor of all its others, zeros too.

    `mask` is true where an entry is known. Anything that marks nothing comes back as it is.
    """
    is_masked = is_instance(x, "numpy.ma.MaskedArray")
    array = _dense(x.data if is_masked or is_instance(x, "pyttb.tensor") else x)
    if array is None:
        if mask is not None:
            raise TypeError(
                f"mask needs a dense array of two or more modes, not this {type(x).__name__}; "
                "in a sparse tensor the absent entries are the missing ones"
            )
        return x
    known = ~np.isnan(array)
    if is_masked:
        known &= ~np.ma.getmaskarray(x)
    if mask is not None:
        known &= _checked_mask(mask, array.shape)
    elif known.all() and not is_masked:
        return x
    if not known.any():
        raise ValueError("every entry is missing: NaN, masked, or false in mask")
    return SparseTensor(np.argwhere(known), array[known], array.shape)


def _dense(x: object) -> np.ndarray | None:
    """`x` on the host, or `None` if it is no dense tensor: `as_tensor` says why, if it must."""
    is_array = isinstance(x, list) or hasattr(x, "__array__") or hasattr(x, "__dlpack__")
    if not is_array or hasattr(x, "columns"):  # a table's cells are not a tensor's entries
        return None
    try:
        array = to_host(x)
    except TypeError:
        return None
    return array if array.ndim >= 2 else None


def _checked_mask(mask: object, shape: tuple[int, ...]) -> np.ndarray:
    known = to_host(mask)
    if known.shape != shape:
        raise ValueError(f"mask has shape {known.shape}, but the array has {shape}")
    if known.dtype != bool and not np.isin(known, (0, 1)).all():
        raise ValueError("mask must hold only true (1) for a known entry and false (0) otherwise")
    return known.astype(bool)
