"""Running ALS with a few spare columns of zeros, so that nearby ranks share their programs.

Once zero, a spare column stays so: its diagonal entry in every normal matrix is zero, and
`ops.least_squares` revives no such column. The sweeps therefore never see the true rank.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers.state import State
from jaxmttkrp._tensor.model import CPModel
from jaxmttkrp._util.arrays import Array

# Longer factors are out of the cache, where every column costs.
_MOST_ROWS = 1 << 17


def suits(s: Schedule) -> bool:
    """Whether a tensor is small enough for spare columns."""
    return ops.has_rounded_sizes(s) and sum(s.shape) <= _MOST_ROWS


def padded_rank(rank: int) -> int:
    """The number of columns to run with: as many as slow a sweep by a few percent at most."""
    if rank % 8 > 2:
        return rank + -rank % 4
    # Past a multiple of 8, one or two more columns cost less than four do, above all in short rows.
    return rank + rank % 2 if rank > 16 else rank


def cleared(state: State, rank: Array) -> State:
    """The initial state with zeros in the columns from `rank` on. This is traced."""
    used = jnp.arange(state.model.rank, dtype=np.int32) < rank
    model = jax.tree.map(lambda a: jnp.where(jnp.broadcast_to(used, a.shape), a, 0), state.model)
    grams = jnp.where(used[None, :, None] & used[None, None, :], state.extra["grams"], 0)
    return state._replace(model=model, extra=state.extra | {"grams": grams})


def resized_model(model: Any, columns: int) -> CPModel:
    """A model that is cut to this many columns, or filled up with zeros."""
    return jax.tree.map(lambda array: _resized(array, columns, 1), model)


def resized_state(state: State, columns: int) -> State:
    """The same for a state."""
    extra = state.extra | {"grams": _resized(state.extra["grams"], columns, 2)}
    return state._replace(model=resized_model(state.model, columns), extra=extra)


def _resized(array: Any, columns: int, axes: int) -> Array:
    """An array with a new length in its last `axes` axes. On the host that needs no compiling."""
    new = np.zeros(array.shape[:-axes] + (columns,) * axes, array.dtype)
    shared: Any = (..., *[slice(min(columns, array.shape[-1]))] * axes)
    new[shared] = np.asarray(jax.block_until_ready(array))[shared]
    return jax.device_put(new, array.sharding if getattr(array, "committed", False) else None)
