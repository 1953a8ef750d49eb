"""Refusing a job that cannot fit in this machine's memory, before its tensor is sorted or read."""

from collections.abc import Sequence

from jaxmttkrp._building.memory import index_bytes, schedule_bytes
from jaxmttkrp._formats.csf import fiber_counts
from jaxmttkrp._methods.listing import Listing
from jaxmttkrp._solvers.memory import check_fits, solver_bytes
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.memory import SURELY_FITS, room


def check_size(listing: Listing, rank: int, itemsize: int, shape: Sequence[int], nnz: int) -> None:
    """Refuse a tensor before it is read, if even a lower bound on its memory would not fit."""
    solver = solver_bytes(listing.method(), shape, rank, itemsize)
    if solver + (schedule := schedule_bytes(shape, nnz, 1)) > SURELY_FITS:
        check_fits(room(None), shape, rank, solver, schedule)


def check_tensor(listing: Listing, rank: int, itemsize: int, x: SparseTensor) -> None:
    """Refuse to schedule a tensor if the solver would not fit even once the tensor is freed."""
    entries, solver = Entries.of(x), solver_bytes(listing.method(), x.shape, rank, itemsize)
    value_bytes = 1 if entries.values.itemsize == 1 else itemsize
    most = schedule_bytes(x.shape, x.nnz, value_bytes, [x.nnz] * x.ndim)
    if solver + most < SURELY_FITS:
        return
    free = room(None)
    free = free._replace(
        free=free.free + x.nnz * (sum(index_bytes(x.shape)) + entries.values.itemsize)
    )
    if solver + most > free.free:  # only then are the fibers worth counting
        schedule = schedule_bytes(x.shape, x.nnz, value_bytes, fiber_counts(entries).tolist())
        check_fits(free, x.shape, rank, solver, schedule)
