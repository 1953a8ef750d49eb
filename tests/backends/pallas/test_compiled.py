"""Bounds on what XLA's GPU compiler and `ptxas` make of the kernels and of each solver's sweep."""

import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxmttkrp._methods import METHODS
from jaxmttkrp._solvers import memory
from tests.backends.pallas.compile_for_cuda import (
    KERNEL_CASES,
    KERNELS,
    SWEEP_CASES,
    SWEEP_RANK,
    SWEEP_SHAPE,
    find_ptxas,
)
from tests.backends.pallas.device_memory import MEMORY_CASES, RANK


@functools.cache
def reports(kind, script="compile_for_cuda"):
    if find_ptxas() is None:
        reason = "XLA's GPU compiler is missing: install the cuda-compiler extra"
        (pytest.fail if os.environ.get("JAXMTTKRP_REQUIRE_CUDA_COMPILER") else pytest.skip)(reason)
    done = subprocess.run(
        [sys.executable, "-m", f"tests.backends.pallas.{script}", kind],
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_the_kernels_compile_with_no_spill_and_no_atomic():
    found = [(r["case"], kernel) for r in reports("kernels") for kernel in r["kernels"]]
    for major in (8, 9):
        assert {k["name"] for _, k in found if k["target"].startswith(f"sm_{major}0")} == {*KERNELS}
    assert {tuple(case) for case, _ in found} == set(KERNEL_CASES)
    for case, kernel in found:
        assert kernel["spilled_bytes"] == kernel["atomics"] == 0, (case, kernel)
        if case[2:4] == [32, "float32"]:
            assert kernel["wide_loads"], (case, kernel)


def at_rank_32():
    found = [r for r in reports("kernels") if r["case"][1:4] == [3, 32, "float32"]]
    assert {r["case"][-1] for r in found} == {512, None}  # plain and compensated sums
    return [(r["function"], kernel) for r in found for kernel in r["kernels"]]


def test_registers_leave_room_for_many_programs():
    for function, kernel in at_rank_32():
        if kernel["name"].endswith("_rows"):
            continue  # a dense product has all its loads at hand, and needs no other programs
        # An entrywise pass also holds the rows of its slices, and a model for each step.
        assert kernel["registers"] <= (112 if function == "entrywise" else 80), (function, kernel)


def test_a_turn_issues_the_loads_of_two_steps_and_the_next_indices_before_it_computes():
    # A thread has four columns of two lanes. A step of a round loads one row for each lane, with
    # its index and value, and a single step loads two.
    def loop(rows, multiply_adds):
        loads = {"row_loads": 2 * 2 * rows, "index_loads": 2 * 2 * (rows + 1), "late_loads": 0}
        return loads | {"multiply_adds": multiply_adds}

    expected = {
        "mttkrp_blocks": [loop(1, 2 * 8), loop(2, 2 * 8)],
        "entry_sum_blocks": [loop(1, 0), loop(2, 0)],
        "mttkrp_pieces": [loop(1, 0) | {"index_loads": 0}],
    }
    kernels = [kernel for _, kernel in at_rank_32() if kernel["name"] in expected]
    assert {kernel["name"] for kernel in kernels} == set(expected)
    for kernel in kernels:
        loops = sorted(kernel["inner_loops"], key=lambda loop: loop["row_loads"])
        assert loops == expected[kernel["name"]], kernel


def test_a_pass_is_two_launches_at_most_and_keeps_nothing_per_nonzero():
    passes = [r for r in reports("kernels") if r["function"].startswith(("mttkrp", "entry"))]
    assert len(passes) == 3 * len(KERNEL_CASES)
    for report in passes:
        assert 1 <= len(report["kernels"]) <= report["launches"] <= 2, report
        # A row for each block at most, and nearly all of these have 64 nonzeros.
        row_bytes = report["case"][2] * np.dtype(report["case"][3]).itemsize
        assert report["temporary_bytes"] <= 1024 + row_bytes * report["nnz"] / 50, report


@pytest.mark.parametrize("case", SWEEP_CASES, ids=lambda case: "-".join([*case[:2], *case[2]]))
def test_a_sweep_never_waits_for_the_host_and_has_few_launches(case):
    (report,) = (report for report in reports("sweeps") if report["case"] == list(case))
    backend, method, _ = case
    assert report["conditionals"] == 0, report
    assert all(length is not None and length < SWEEP_RANK for length in report["loops"]), report
    per_mode = report["launches"] / len(SWEEP_SHAPE)
    if method == "als":
        assert per_mode <= (20 if backend == "pallas" else 28), report
        assert (report["cusolver"] == 0) == (backend == "pallas"), report
    # Any method: a fixed share, and a few launches around each of its passes over the nonzeros.
    assert per_mode <= 40 + 10 * METHODS[method].method().passes, report


@pytest.mark.parametrize(("method", "shape"), MEMORY_CASES, ids=str)
def test_a_run_is_refused_by_what_its_programs_for_sm_80_reserve(method, shape):
    found = reports("methods", "device_memory")
    (report,) = (report for report in found if report["case"] == [method, list(shape)])
    factors, longest = 4 * RANK * sum(shape), 4 * RANK * max(shape)
    # The check compiles unless the estimate is twice the room, or so many factors would fit.
    assert report["estimate"] <= 2 * report["reserved"], report
    assert factors <= report["reserved"] <= memory._MOST_COPIES * factors, report
    if method == "als":
        assert report["estimate"] <= report["reserved"] <= factors + 1.1 * longest, report
