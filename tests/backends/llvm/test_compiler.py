"""The FFI's structures against jaxlib's header, and the kernels on other processors."""

import ctypes
import dataclasses
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._backends.llvm import buffers, calls, compiler, ffi, machine_code, targets
from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.instruction_sets import within_xlas_limit
from jaxmttkrp._backends.llvm.language import INT, INT32, POINTER
from jaxmttkrp._backends.llvm.rows import column_tiles
from jaxmttkrp._ops import ops
from tests.backends.llvm.support import laid_out
from tests.support import assert_close, on_host, random_factors

HEADER = re.sub("//.*", "", Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text())
# Later headers rename these, and leave them in their places.
for new, old in {
    "InternalExtension": "Extension_Base",
    "Error_GetDetails": "Error_GetMessage",
    "InvokeContext_Get": "ExecutionContext_Get",
}.items():
    HEADER = HEADER.replace(new, old)


def declared(name):
    """The names and LLVM types of a structure's fields in the header."""
    body = re.search(rf"struct XLA_FFI_{name} {{(.*?)}}", HEADER, re.DOTALL)[1]
    body = re.sub(r"_XLA_FFI_API_STRUCT_FIELD\((\w+)\)", r"\1* \1", body)
    for kind, field in re.findall(r"([\w*]+) (\w+);", body):
        if kind.endswith("*"):
            yield field, POINTER
        elif kind in ("size_t", "int64_t"):
            yield field, INT
        elif kind == "int" or re.search(rf"(enum {{[^}}]*}}|uint32_t) {kind};", HEADER):
            yield field, INT32
        else:
            yield field, kind.removeprefix("XLA_FFI_")


@pytest.mark.parametrize("name", ffi.STRUCTURES)
def test_a_structure_is_as_the_header_declares_it(name):
    ours, theirs = list(ffi.STRUCTURES[name].items()), list(declared(name))
    # A structure that is held in place, or that we allocate, must be whole.
    in_place = {kind for fields in ffi.STRUCTURES.values() for kind in fields.values()}
    assert ours == (theirs if name in in_place or name.endswith("_Args") else theirs[: len(ours)])


def test_the_constants_and_the_version_are_the_headers():
    for name, value in ffi.CONSTANTS.items():
        assert re.search(rf"{name} = {value}\b", HEADER)
    major, minor = (int(n) for n in re.findall(r"#define XLA_FFI_API_M\w+ (\d+)", HEADER))
    assert major == ffi.VERSION["major_version"]
    assert minor >= ffi.VERSION["minor_version"]


X86 = "x86_64-unknown-linux-gnu"
# A processor, and the machine code of a product of its widest vectors.
TARGETS = {
    "sse2": ((X86, "x86-64", "+sse2"), r"mulps.*%xmm"),
    "avx2": ((X86, "x86-64", "+avx,+avx2,+fma"), r"vmulps.*%ymm|vfmadd\d+ps.*%ymm"),
    "avx512": (
        (X86, "x86-64", "+avx,+avx2,+fma,+avx512f,+avx512vl"),
        r"vmulps.*%zmm|vfmadd\d+ps.*%zmm",
    ),
    "aarch64": (("aarch64-unknown-linux-gnu", "generic", "+neon"), r"fm(la|ul)\s+v\d+\.4s"),
}


def every_kernel(s, factors):
    xp = ops.namespace(s)
    entrywise = ops.reweighted_mttkrp(s, factors, 0, lambda x, m: x - m)
    total = ops.entry_sum(s, factors, lambda x, m: xp.log1p(m * m))
    total += ops.entry_sum(s, factors, lambda x, m: xp.cos(m))
    normal = factors[2].T @ factors[2] / 100 + np.eye(20, dtype=s.dtype)
    weights, columns, *_ = ops.least_squares(s, ops.mttkrp(s, factors, 1), normal, normal[0])
    clipped = ops.hals(s, abs(factors[0]), entrywise, normal, 1)
    total += ops.map_columns(s, xp.multiply, factors[0], normal[0])[1].sum()
    return entrywise, total, columns * weights[None, :], clipped


@pytest.mark.parametrize("name", TARGETS)
def test_every_kernel_compiles_for_a_processor_and_runs_if_the_host_can(name, monkeypatch):
    (triple, cpu, features), multiply = TARGETS[name]
    target, host = targets.describe(triple, cpu, features), compiler.host()
    runs = triple == host.triple and set(features.split(",")) <= set(host.features.split(","))
    cases, found = [laid_out(layout) for layout in ("dense", "hybrid")], []
    real = compiler.handler_name

    def handler_name(kernel):
        found.append(kernel)
        return real(kernel) if runs else "never_called"

    monkeypatch.setattr(compiler, "host", lambda: target)
    monkeypatch.setattr(compiler, "handler_name", handler_name)
    jax.clear_caches()
    try:
        for x, s in cases:
            factors = random_factors(x.shape, 20)
            lowered = jax.jit(every_kernel).lower(s, given := [f.astype(s.dtype) for f in factors])
            if runs:
                expected = every_kernel(on_host(x), factors)
                for pair in zip(lowered.compile()(s, given), expected, strict=True):
                    assert_close(*pair, 1e-4)
    finally:
        jax.clear_caches()

    examples = {kernel.write.__name__: kernel for kernel in found}
    sparse = {"mttkrp", "entry_sums", "sample", "expand_keys"}
    assert examples.keys() == sparse | {"multiply_dense", "least_squares", "hals", "map_columns"}
    for kernel in examples.values():
        machine, module = machine_code.optimised(compiler.source(kernel, target), target)
        assert re.search(multiply, machine.emit_assembly(module))


def test_a_kernel_serves_every_size_of_a_tensor(monkeypatch):
    names, real = [], compiler.handler_name
    monkeypatch.setattr(compiler, "handler_name", lambda k: names.append(real(k)) or names[-1])
    for length in (5, 11):
        s = jm.build_schedule(np.eye(length), "coo", "llvm")
        assert_close(jm.mttkrp(s, [None, np.ones((length, 17))], 0), np.ones((length, 17)))
    assert names == names[:1] * 2


@pytest.mark.parametrize(
    ("flags", "widest", "fuses"),
    [
        ("", "zmm", True),
        ("--xla_cpu_max_isa=AVX512_BF16", "zmm", True),
        ("--xla_cpu_max_isa=AVX --xla_cpu_max_isa=avx2", "ymm", True),
        ("--xla_cpu_max_isa='AVX' --other=AVX2", "ymm", False),
        ("--xla_cpu_max_isa=SSE4_2", "xmm", False),
    ],
)
def test_xlas_limits_hold_for_the_kernels(flags, widest, fuses, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", flags)
    features = "+64bit,+sse2,+sse4.2,+avx,+avx2,+fma,+avx512f,+avx512vl,+vaes"
    target = targets.describe(X86, *within_xlas_limit(X86, "skylake-avx512", features))
    code = assembly(multiply_add, target)
    assert max(re.findall("[xyz]mm", code)) == widest
    assert ("vfmadd" in code, "vm" in code) == (fuses, widest != "xmm")


def multiply_add(rows):
    for columns in column_tiles(64, rows.dtype, 4):
        rows[0, columns] = rows[1, columns] * rows[2, columns] + rows[3, columns]


def assembly(write, target):
    rows = compiler.Operand(np.dtype("float32"), (None, 64))
    kernel = compiler.Kernel(write, jax.tree.structure([0]), (rows,), (), ())
    machine, module = machine_code.optimised(compiler.source(kernel, target), target)
    return machine.emit_assembly(module)


@pytest.mark.parametrize("triple", ["arm64-apple-macosx14.0", "x86_64-apple-macosx14.0"])
def test_what_llvm_calls_on_macos_is_in_the_symbol_table(triple):
    def write(rows):
        rows.clear()
        tile = Buffer.on_stack(rows.dtype, 1000, 64)
        tile.clear()
        rows[0, 0] = tile[rows.shape[0], 0]

    code = assembly(write, targets.describe(triple, "generic", ""))
    instructions = "\n".join(re.findall(r"^\t[a-z].*", code, re.MULTILINE))
    called = set(re.findall(r"\b_(\w+)", instructions)) - {"kernel"}
    assert {"bzero", "__bzero"} & called
    assert called <= set(machine_code.C_FUNCTIONS)


def test_a_kernel_asks_once_to_move_the_same_memory_into_huge_pages(monkeypatch):
    def write(array):
        array.ask_for_huge_pages()

    advice = []
    madvise = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)(
        lambda *args: advice.append(args[2]) or 0
    )
    compiler.binding.add_symbol("counted_madvise", ctypes.cast(madvise, ctypes.c_void_p).value)
    names, real = {"madvise": "counted_madvise"}, buffers.call
    monkeypatch.setattr(buffers, "call", lambda name, *args: real(names.get(name, name), *args))
    monkeypatch.setattr(buffers, "_REMEMBERED_SECONDS", 2**40)
    target = dataclasses.replace(compiler.host(), huge_pages=True)
    monkeypatch.setattr(compiler, "host", lambda: target)
    array = np.empty(16 << 20, np.uint8)
    for part in (array, array, array[: 10 << 20], array):
        calls.call_on_host(write, part)
    assert advice == [14, 25, 14, 14, 25, 14]
