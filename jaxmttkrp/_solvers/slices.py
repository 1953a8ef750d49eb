"""Counts and sums over the stored entries, and over those of each slice."""

from collections.abc import Callable

import jax
import numpy as np

from jaxmttkrp._ops import ops
from jaxmttkrp._ops.slice_sums import slice_squares
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers import dense
from jaxmttkrp._util.arrays import Array
from jaxmttkrp._util.errors import warn
from jaxmttkrp._util.libraries import is_tracer


def ones(s: Schedule) -> list[Array]:
    """The factors of the model that is 1 everywhere, for a pass that needs no other."""
    return [ops.namespace(s).ones((length, 1), dtype=s.dtype) for length in s.shape]


@dense.traced_once()
def slice_counts(s: Schedule) -> dict[str, Array]:
    """Per mode, a column with the number of entries in each slice, by its name in the state."""
    return {f"counts{mode}": slice_squares(s, ones(s), mode) for mode in range(len(s.shape))}


def count_outside(s: Schedule, holds: Callable[[Array], Array]) -> int | None:
    """How many stored values fail a test, or `None` if they are traced."""
    with jax.transfer_guard("allow"):  # as in the driver
        count = (_outside if ops.namespace(s) is np else _jitted_outside)(holds, ops.shareable(s))
    return None if is_tracer(count) else int(jax.device_get(count))


def warn_if_all_ones(s: Schedule) -> None:
    """Warn, for a method that fits only the stored values, if those leave nothing to learn."""
    if is_tracer(norm := ops.norm(s)) or s.nnz < 2:
        return
    # The norm rules out nearly all other tensors without a pass over them.
    if abs(float(jax.device_get(norm)) / s.nnz**0.5 - 1) < 1e-3 and count_outside(s, _is_one) == 0:
        warn(
            "every stored value is 1, so a model of those alone predicts 1 everywhere; the column "
            "of values is probably missing (value=, --value), or absent entries are meant as "
            "zeros, as cp_als takes them"
        )


def _is_one(values: Array) -> Array:
    return values == 1


def _outside(holds: Callable[[Array], Array], s: Schedule) -> Array:
    def local(s: Schedule) -> Array:
        return ops.entry_sum(s, ones(s), lambda x, _: (~holds(x)).astype(s.dtype))

    return ops.spmd(local, s)


_jitted_outside = jax.jit(_outside, static_argnums=0)
