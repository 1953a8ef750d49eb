"""The device memory of programs compiled for sm_80, from shapes alone.

`python -m tests.backends.pallas.device_memory` prints the table of docs/gpu.md. With `methods` it
prints a JSON line per method for the tests.
"""

import contextlib
import dataclasses
import functools
import json
import sys
from unittest import mock

import jax
import numpy as np

import jaxmttkrp as jm
from asv_bench.benchmarks.stand_ins import SIZES
from jaxmttkrp._backends.pallas.lanes import LANES, Lanes
from jaxmttkrp._backends.pallas.plans import LIGHT
from jaxmttkrp._methods import METHODS
from jaxmttkrp._ops import ops
from jaxmttkrp._plumbing.compiling import compile_all
from jaxmttkrp._schedule.layout import Pass
from jaxmttkrp._solvers import driver, memory, starts
from jaxmttkrp._solvers.loop import Loop
from jaxmttkrp._tensor.columns import index_type
from tests.backends.pallas.compile_for_cuda import compiled, gpu_schedule, naming_a_gpu, on_gpu

RANK, BLOCK = 32, 512
# A method and a shape: one long mode for each CP method, and two for ALS.
MEMORY_CASES = [
    *((name, (300, 8_000_009, 50)) for name in ("als", "apr", "complete", "gcp")),
    ("als", (5_000_011, 4_000_000, 166)),
]
TEST_NONZEROS = 20_000_000


def largest_pass(shape, nnz, mode):
    """The shapes of a pass that is as large as a mode's can be, however the nonzeros lie.

    No two nonzeros share a fiber, and as many slices as can be are just too long for one lane.
    """
    length, (*shared, leaf) = shape[mode], (m for m in range(len(shape)) if m != mode)
    heavy = min(length, nnz // (LIGHT + 1))
    # A light block has the steps of its longest slice. Sorting leaves LIGHT spare in each part.
    steps = (nnz + (LANES - 1) * heavy) // LANES + LIGHT * (1 + nnz // 10**5)
    full = steps * LANES // BLOCK
    blocks = full + heavy + min(length, nnz + nnz // 8) // LANES + 1 + nnz // 10**5
    split = min(length, full)
    pieces = min(2 * full, full + split)

    def array(dtype, *shape):
        return jax.ShapeDtypeStruct(shape, dtype)

    part = Lanes(
        rows=array(np.int16 if length <= 2**15 else np.int32, blocks, LANES),
        targets=array(np.int32, blocks),
        first_step=array(np.uint32, blocks),
        first_single=array(np.uint32, blocks),
        round_ptr=array(np.uint32, blocks + 1),
        round_steps=array(np.uint8, steps),
        shared={m: array(index_type(shape[m]), steps, LANES) for m in shared},
        own={leaf: array(index_type(shape[leaf]), steps, LANES)},
        values=array(np.float32, steps, LANES),
        positions=None,
        split_rows=array(np.int32, split),
        piece_ptr=array(np.uint32, split + 1),
        writes_every_row=False,
        compensated=False,
    )
    return Pass((part,), array(np.int32, pieces), array(np.int32, pieces))


def largest_schedule(shape, nnz):
    """A schedule of such passes, with no merged modes."""
    s = gpu_schedule(jm.SparseTensor([[0] * len(shape)], [1.0], shape), "pallas")
    passes = tuple(largest_pass(shape, nnz, mode) for mode in range(len(shape)))
    return dataclasses.replace(s, _core=dataclasses.replace(s._core, passes=passes), nnz=nnz)


class _CaughtError(Exception):
    pass


def solver_bytes(name, s, rank):
    """What the check before a run on sm_80 finds that it needs, and the check's first estimate."""

    def catch(method, _, options, shared):
        options = dataclasses.replace(options, tol=np.float32(0), fixed_modes=())
        loop = Loop(method, tiny, rank, options, sort=True, traced=False)
        loop.s = on_gpu(ops.shareable(s))
        with naming_a_gpu():
            programs = loop.programs("random", starts.key_words(0))
            found.append(memory._reserved(compile_all(programs)))
        found.append(memory.solver_bytes(method, s.shape, method.family.width(rank), 4))
        raise _CaughtError

    found, tiny = [], gpu_schedule(jm.SparseTensor([[0] * len(s.shape)], [1.0], s.shape), "pallas")
    with mock.patch.object(driver, "run", catch), contextlib.suppress(_CaughtError):
        METHODS[name].solver()(tiny, rank)
    return found


def mttkrp_bytes(s):
    """The most that an MTTKRP of any mode holds beside the schedule, with all factors resident."""
    factors = [jax.ShapeDtypeStruct((length, RANK), s.dtype) for length in s.shape]
    sizes = [
        compiled(8, functools.partial(jm.mttkrp, mode=mode), s, factors).memory_analysis()
        for mode in range(len(s.shape))
    ]
    working = max(size.output_size_in_bytes + size.temp_size_in_bytes for size in sizes)
    return 4 * RANK * sum(s.shape) + working


def report_method(name, shape):
    reserved, estimate = solver_bytes(name, largest_schedule(shape, TEST_NONZEROS), RANK)
    return {"case": [name, shape], "reserved": reserved, "estimate": estimate}


def table_row(name):
    shape, nnz = SIZES[name]
    s = largest_schedule(shape, nnz)
    totals = [s.nbytes + mttkrp_bytes(s), s.nbytes + solver_bytes("als", s, RANK)[0]]
    sizes = [f"{size / 2**30:.1f}" for size in (s.nbytes, 4 * RANK * sum(shape), *totals)]
    return f"| {name} | {' | '.join(sizes)} |"


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_disable_most_optimizations", False)  # the suite turns it on
    if sys.argv[1:] == ["methods"]:
        lines = (json.dumps(report_method(*case)) for case in MEMORY_CASES)
    else:
        lines = map(table_row, sys.argv[1:] or SIZES)
    for line in lines:
        print(line, flush=True)
