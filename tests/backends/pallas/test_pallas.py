"""What the interpreter's answers cannot show: stray indices, races, and the compiled code."""

import dataclasses
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._backends.blocks import Blocks
from jaxmttkrp._backends.pallas import kernel as pallas
from jaxmttkrp._backends.xla.costs import ACCELERATOR
from jaxmttkrp._util.arrays import filler
from tests.backends.pallas.compile_for_cuda import CASES, find_ptxas
from tests.support import (
    assert_close,
    build,
    dense_mttkrp,
    equations,
    parts_of,
    random_factors,
    random_tensor,
    to_dense,
)

TRITON_CALL = "__gpu$xla.gpu.triton"


def operands(shape, rank, **options):
    """A tensor, and arguments for `add_blocks` in mode 0 with the padding that a mesh adds."""
    x = random_tensor(shape, 1500, skew=3)
    (part,) = parts_of(build(x, "pallas", ACCELERATOR, **options), 0)
    part = jax.tree.map(lambda a: np.pad(a, (0, 2), constant_values=filler(a.dtype)), part)
    factors = [factor.astype(np.float32) for factor in random_factors(shape, rank)]
    return x, (np.ones_like(factors[0]), part, factors)


def add_blocks(*args, interpret=True):
    return pallas.add_blocks(*args, interpret=interpret)


@pytest.fixture
def accesses(monkeypatch):
    """For each load and atomic add that runs, its name and whether all its lanes are in bounds."""
    log = []

    def record(name, shape, indices):
        def check(*values):
            inside = [np.all((v >= 0) & (v < n)) for v, n in zip(values, shape, strict=True)]
            log.append((name, all(inside)))

        jax.debug.callback(check, *indices)

    def load(view, real=pallas.plt.load, **options):
        (indexer,) = view.transforms
        assert ("mask" in options) == ("other" in options)  # else masked lanes are undefined
        record("load", view.ref.shape, indexer.indices)
        return real(view, **options)

    def atomic_add(ref, indices, value, real=pallas.plt.atomic_add):
        record("atomic", ref.shape, indices)
        return real(ref, indices, value)

    monkeypatch.setattr(pallas.plt, "load", load)
    monkeypatch.setattr(pallas.plt, "atomic_add", atomic_add)
    return log


@pytest.mark.parametrize(
    ("shape", "rank", "tiles", "options"),
    [
        ((2, 400), 1, 1, {"format": "csf"}),
        ((3, 19, 5), 13, 1, {"format": "b-csf", "fiber_threshold": 3, "block_size": 40}),
        ((2, 3, 2, 7), 200, 7, {"format": "b-csf"}),
    ],
)
def test_every_index_is_in_bounds_and_a_block_adds_once(accesses, shape, rank, tiles, options):
    x, (out, part, factors) = operands(shape, rank, **options)
    assert_close(add_blocks(out, part, factors), 1 + dense_mttkrp(to_dense(x), factors, 0))
    jax.effects_barrier()
    assert set(accesses) == {("load", True), ("atomic", True)}
    assert accesses.count(("atomic", True)) == np.count_nonzero(part.rows >= 0) * tiles


def test_the_bounds_check_sees_a_stray_index(accesses):
    _, (out, part, factors) = operands((2, 5), 1, format="csf")
    add_blocks(out, dataclasses.replace(part, own={1: part.own[1] + 1}), factors)
    jax.effects_barrier()
    assert ("load", False) in accesses


def test_memory_is_reached_only_by_the_checked_loads_and_one_atomic_add():
    _, args = operands((3, 19, 5), 24, format="b-csf", block_size=16)
    rows = args[1].rows
    assert np.bincount(rows[rows >= 0]).max() > 1
    (call,) = (
        e for e in equations(jax.make_jaxpr(add_blocks)(*args)) if "grid_mapping" in e.params
    )
    on_refs = [
        equation
        for equation in equations(call.params["jaxpr"])
        if any(isinstance(v.aval, jax.ref.AbstractRef) for v in equation.invars)
        and equation.primitive.name not in ("cond", "while", "masked_load")
    ]
    assert [(e.primitive.name, e.params["atomic_type"].name) for e in on_refs] == [
        ("atomic_rmw", "ADD")
    ]


def lower_for_cuda(function, *args):
    # From JAX 0.11 on, Triton's lowering asks which GPU it is for.
    fields = {"device_kind": "NVIDIA A100-SXM4-80GB", "num_cores": None, "platform": "cuda"}
    known = {field.name for field in dataclasses.fields(jax.sharding.AbstractDevice)}
    gpu = jax.sharding.AbstractDevice(**{name: fields[name] for name in known & set(fields)})
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), (), abstract_device=gpu)):
        return jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(("length", "wide"), [(2**20, 0), (2**27, 2)])
def test_offsets_into_matrices_past_four_gibibytes_have_64_bits(capfd, monkeypatch, length, wide):
    _, (_, part, _) = operands((2, 5), 1, format="csf")
    real = pallas.pl.pallas_call
    monkeypatch.setattr(pallas.pl, "pallas_call", lambda *a, **k: real(*a, **k, debug=True))
    matrix = jax.ShapeDtypeStruct((length, 32), np.float32)
    lower_for_cuda(lambda *args: add_blocks(*args, interpret=False), matrix, part, [None, matrix])
    offsets = re.findall(r"tt\.addptr .*x(i\d+)>", capfd.readouterr().out)
    assert "i32" in offsets
    assert offsets.count("i64") == wide  # the factor's rows and the output's


@pytest.mark.parametrize("name", ["xla", "pallas"])
def test_a_whole_cp_als_and_a_gradient_lower_for_cuda(name):
    s = build(random_tensor((30, 20, 10), 300), name, ACCELERATOR)
    assert len({type(part) for part in parts_of(s)} - {Blocks}) == 1
    als = lower_for_cuda(lambda s, key: jm.cp_als(s, 24, key=key), s, jax.random.key(0))
    gradient = lower_for_cuda(jax.grad(jm.squared_error, 1), s, random_factors(s.shape, 24))
    assert "stablehlo.while" in als
    for text in (als, gradient):
        assert (text.count(TRITON_CALL) >= 3) == (name == "pallas")
        assert "callback" not in text


def test_the_gpu_compiler_gives_an_atomic_add_and_no_spills():
    if find_ptxas() is None:
        reason = "XLA's GPU compiler is missing: install the cuda-compiler extra"
        (pytest.fail if os.environ.get("JAXMTTKRP_REQUIRE_CUDA_COMPILER") else pytest.skip)(reason)
    done = subprocess.run(
        [sys.executable, "-m", "tests.backends.pallas.compile_for_cuda"],
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    reports = map(json.loads, done.stdout.splitlines())
    for (major, _, _, dtype), report in zip(CASES, reports, strict=True):
        assert report["target"].startswith(f"sm_{major}0"), report
        assert report["global_writes"], report
        for write in report["global_writes"]:
            assert re.fullmatch(rf"(atom|red)\..*\.add\.(v\d\.)?f{dtype[-2:]}", write), report
        assert report["spilled_bytes"] == report["stack_bytes"] == 0, report
        assert report["registers"] <= 96, report
