"""Which paths a run took. Only this file of the differential test looks inside a back end."""

import contextlib
import dataclasses
import inspect
import math
import re
from unittest import mock

import jax
import numpy as np

from jaxmttkrp._backends import backend_named, llvm
from jaxmttkrp._backends.llvm import COSTS, compiler

# A path is taken if one kernel has all these words. See `_words` for a kernel's words.
KERNEL_PATHS = {
    "loose": {"Loose"},
    "fibers": {"Fibers"},
    "bands": {"Bands"},
    "memo": {"memo"},
    "expansion": {"expand_keys"},
    "dense": {"multiply_dense"},
    "fused formula": {"Formula"},
    "sampled model": {"sample"},
    "entry sums": {"entry_sums"},
    "prefetch": {"level 1"},
    "far prefetch": {"level 2"},
    "least squares": {"least_squares"},
    "overshoot": {"least_squares", "beyond"},
    "ttmc": {"outer_products"},
    "wide gram": {"upper_gram"},
    "hals": {"hals"},
    "random start": {"uniform"},
    "product in place": {"times"},
    "slice moments": {"slice_moments"},
    "slice squares": {"slice_squares"},
    "row step": {"row_step"},
    "shared step": {"shared_step"},
    "tables": {"fill_tables"},
    "draw": {"draw_indices"},
    "listed entries": {"sample_entries"},
    "scatter": {"scatter_entries"},
    "column map": {"map_columns"},
}


@contextlib.contextmanager
def on_processor(processor, checked):
    """Write kernels for this processor, and give the set that gathers the paths which they take.

    They are still compiled for the host. LLVM splits vectors that are wider than the host's.
    """
    target = dataclasses.replace(compiler.host(), **processor._asdict(), checked=checked)
    taken, handler_name = set(), compiler.handler_name

    def record(kernel):
        words = _words(kernel)
        taken.update(path for path, needed in KERNEL_PATHS.items() if needed <= words)
        return handler_name(kernel)

    with (
        mock.patch.multiple(compiler, host=lambda: target, handler_name=record),
        mock.patch.object(llvm, "LONG_FACTOR", 0),
    ):
        yield taken


def _words(kernel):
    """A kernel's name, its arguments that are not `None`, their classes and its prefetching."""
    arguments = jax.tree.unflatten(kernel.tree, [0] * kernel.tree.num_leaves)
    named = zip(inspect.signature(kernel.write).parameters, arguments, strict=False)
    return {
        kernel.write.__name__,
        *(name for name, argument in named if argument is not None),
        *re.findall(r"[A-Z]\w+", str(kernel.tree)),
        *(f"level {level}" for _, level in dict(kernel.options).get("prefetched", ())),
    }


def of_schedule(s):
    """The paths that a schedule's arrays select while a kernel runs."""
    found = {
        "merged": len(s._groups) < len(s.shape),
        "bytes": any(leaf.dtype == np.uint8 for leaf in jax.tree.leaves(s)),
        "pieces": any(np.any(np.asarray(one.piece_bundles) >= 0) for one in s._core.passes),
    }
    return {path for path, holds in found.items() if holds}


@contextlib.contextmanager
def in_pallas():
    """Give the set that gathers the names of the Pallas kernels that are launched."""
    from jax.experimental import pallas

    launched, pallas_call = set(), pallas.pallas_call

    def record(kernel, **options):
        launched.add(options["name"])
        return pallas_call(kernel, **options)

    # The draws with many rows count as long factors.
    long = mock.patch("jaxmttkrp._backends.pallas._LONG_FACTOR", 1000)
    with mock.patch.object(pallas, "pallas_call", record), long:
        yield launched


def with_costs(backend, dense, large):
    """Costs under which a small tensor is merged, and stored dense if asked, as a large one is."""
    cell = 1e-3 if dense and backend == "llvm" else math.inf
    costs = dataclasses.replace(COSTS, kernel=0, store=0, handover=0, cell=cell)
    if large:
        costs = dataclasses.replace(costs, many_nonzeros=1, bytes_from=0, rounded_below=0)
    return mock.patch.object(backend_named(backend), "costs", return_value=costs)
