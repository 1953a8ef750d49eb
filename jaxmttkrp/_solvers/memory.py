"""Refusing a run that cannot fit in memory, by an estimate or by its compiled programs."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np

from jaxmttkrp._ops import ops
from jaxmttkrp._plumbing.compiling import compile_all
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._solvers.state import Method, Rank
from jaxmttkrp._util.memory import SURELY_FITS, Room, room

# No method holds this many arrays of each factor's size.
_MOST_COPIES = 32
# NumPy works in place nowhere, so it holds this many more arrays of the longest factor's size.
_HOST_COPIES = 4
# On a CPU, the libraries that XLA calls for matrix products allocate beyond what it reserves.
_CPU_TEMPORARIES = 1.18


def solver_bytes(method: Method, shape: Sequence[int], width: int, itemsize: int) -> int:
    """About what a method holds beside the schedule, if its passes make `width` columns."""
    rows = method.kept * sum(shape) + method.copies * max(shape)
    rows += (2 * len(shape) + 4) * width  # the Gram matrices, and solving with their product
    return int(rows * width * itemsize)


def check_fits(
    free: Room, shape: Sequence[int], rank: object, solver: int, schedule: int = 0
) -> None:
    """Refuse a run whose solver and schedule do not fit together, and say what would."""
    if solver + schedule <= free.free:
        return
    advice = "lower the rank"
    if free.free <= schedule:
        advice = "spread the tensor over several machines"
    elif isinstance(rank, int) and (lower := int(0.97 * rank * (free.free - schedule) / solver)):
        advice = f"rank {lower} would fit"
    free.refuse(
        f"rank {rank} on shape {tuple(shape)}",
        {"the solver": solver, "the schedule": schedule},
        f"{advice}; if the indices are raw ids with gaps, renumber them "
        "(drop_empty_slices, or --drop-empty)",
    )


def check_run(
    method: Method, s: Schedule, rank: Rank, programs: Iterable[jax.stages.Traced]
) -> None:
    """Refuse a run before it allocates. `programs` are compiled only where that is in doubt.

    The first program makes the state, and the others take it.
    """
    width, itemsize = method.family.width(rank), s.dtype.itemsize
    most = (_MOST_COPIES * sum(s.shape) + s.nnz + _MOST_COPIES * width) * width * itemsize
    own = method.family.solver_bytes(s.shape, rank, itemsize)
    most = most if own is None else _MOST_COPIES * own
    if most < 8 * SURELY_FITS:  # the bound is far above what a run takes
        return
    device, estimate = ops.first_device(s), own or solver_bytes(method, s.shape, width, itemsize)
    free = room(device)
    if device is not None and device.platform == "cpu" and s.mesh is not None:
        free = free._replace(free=free.free // len(s.mesh.local_devices))  # each has a replica
    if most <= free.free:
        return
    if s._on_host:
        estimate += _HOST_COPIES * int(np.max(np.multiply(s.shape, rank))) * itemsize
    elif estimate < 2 * free.free:  # a program far too large may not even compile
        is_cpu = device is None or device.platform == "cpu"
        estimate = _reserved(compile_all(programs), _CPU_TEMPORARIES if is_cpu else 1) or estimate
    check_fits(free, s.shape, rank, estimate)


def _reserved(programs: Iterable[jax.stages.Compiled], margin: float = 1) -> int:
    """The most that XLA holds for any of the programs, with the state but not the schedule."""
    state = peak = 0
    for program in programs:
        if (sizes := program.memory_analysis()) is None:
            return 0
        fresh = sizes.output_size_in_bytes - sizes.alias_size_in_bytes
        peak = max(peak, state + fresh + int(margin * sizes.temp_size_in_bytes))
        state = state or fresh
    return peak
