"""From a kernel's Python function to machine code that XLA calls."""

import ctypes
import functools
import hashlib
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import llvmlite
import numpy as np
from llvmlite import binding

from jaxmttkrp._backends.llvm import ffi, machine_code, threads
from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.descriptions import NoDescriptionError, described
from jaxmttkrp._backends.llvm.instruction_sets import within_xlas_limit
from jaxmttkrp._backends.llvm.language import (
    INT,
    NULL,
    POINTER,
    VOID,
    Value,
    builder,
    call,
    function,
    when,
)
from jaxmttkrp._backends.llvm.targets import Module, Target, describe, on_this_system
from jaxmttkrp._plumbing.compiling import before_compiling
from jaxmttkrp._util.cache import read_entry, source_digest, write_entry

# One thread may write IR while another compiles.
_writing, _loading = threading.RLock(), threading.RLock()
# By name: the functions that this process has loaded, and the others' cache keys with their IR or
# machine code.
_addresses: dict[str, int] = {}
_unloaded: dict[str, tuple[str, str | bytes]] = {}


class Operand(NamedTuple):
    """What code depends on in an array: its type, and its shape with `None` for any length."""

    dtype: np.dtype
    shape: tuple[int | None, ...]


class Kernel(NamedTuple):
    """A function that writes a kernel, and all that its code depends on.

    It is called with the results and then the arguments, which are pytrees of buffers, and with
    the options as keywords.
    """

    write: Callable[..., None]
    tree: jax.tree_util.PyTreeDef
    results: tuple[Operand, ...]
    arguments: tuple[Operand, ...]
    options: tuple[tuple[str, Hashable], ...]


@functools.cache
def host() -> Target:
    """The processor of this machine, limited to the instruction sets that XLA may use."""
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system
        features = ""
    triple, cpu = binding.get_process_triple(), binding.get_host_cpu_name()
    return on_this_system(describe(triple, *within_xlas_limit(triple, cpu, features)))


def fingerprint(target: Target) -> str:
    """All that shapes a kernel's machine code, besides the kernel and the package's source."""
    return f"{target} llvmlite {llvmlite.__version__} LLVM {binding.llvm_version_info}"


def handler_name(kernel: Kernel) -> str:
    """Make a kernel ready for the program that is being lowered, and give XLA's name for it."""
    with _writing:
        runtime = _written(_runtime_source, None, target := host())
        name = _written(source, kernel, target)

    def register() -> None:
        with _loading:
            binding.add_symbol(threads.RUN_TASKS, _address(runtime, target))
            _register(name, _address(name, target))

    before_compiling(register)
    return name


def host_function(kernel: Kernel) -> Callable[[bytes], int]:
    """Compile a kernel as a C function, which takes a table of each array's address and length.

    The function releases the interpreter's lock. It returns 1 if a checked kernel went out of
    bounds.
    """
    return _host_function(kernel, host())


@functools.cache
def _register(name: str, address: int) -> None:
    handler = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(address))
    jax.ffi.register_ffi_target(name, handler, platform="cpu")


@functools.cache
def _host_function(kernel: Kernel, target: Target) -> Callable[[bytes], int]:
    with _writing:
        name = _written(_host_source, kernel, target)
    return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)(_address(name, target))


@functools.cache
def _written(write: Callable[..., str], kernel: Kernel | None, target: Target) -> str:
    """The name of the function that `write(kernel, target, name)` writes, for `_address`.

    Its code comes from the disk if it is there, and then not even its IR is written. The name is a
    hash of all that shapes the code, since JAX's compilation cache keeps it.
    """
    try:
        identity = source_digest() and f"{source_digest()} {described((write, kernel))}"
    except NoDescriptionError:
        identity = None
    key = f"{fingerprint(target)} {identity or write(kernel, target)}"
    name = f"jaxmttkrp_{hashlib.sha256(key.encode()).hexdigest()[:32]}"
    if name not in _unloaded and name not in _addresses:
        _unloaded[name] = key, read_entry(key) or write(kernel, target, name)
    return name


def _address(name: str, target: Target) -> int:
    """Where a written function is, once it has been compiled and loaded."""
    with _loading:
        if name not in _addresses:
            key, code = _unloaded[name]
            if isinstance(code, str):
                write_entry(key, code := machine_code.object_file(code, target))
            _addresses[name] = machine_code.load(code, name)
            del _unloaded[name]
        return _addresses[name]


def source(kernel: Kernel, target: Target, name: str = "handler") -> str:
    """The LLVM IR of a kernel, as a handler of XLA's foreign function interface."""
    module = Module(target)
    body = _body(
        module, kernel, _buffers("rets", kernel.results) + _buffers("args", kernel.arguments)
    )
    with function(module, name, POINTER, POINTER, exported=True):
        _return_unless_executing()
        call(body, VOID, threads.frame())
        for _ in module.if_strayed():
            message = module.text("a kernel read or wrote out of bounds")
            code = ffi.CONSTANTS["XLA_FFI_Error_Code_OUT_OF_RANGE"]
            builder().ret(
                ffi.invoke(threads.frame(), "Error_Create", message=message, errc=code).raw
            )
    return str(module)


def _host_source(kernel: Kernel, target: Target, name: str = "handler") -> str:
    def locate(index: int) -> tuple[Value, list[Value | int | None]]:
        table, widths = threads.frame(), kernel.arguments[index].shape[1:]
        shape = [ffi.element(table, 2 * index + 1, INT), *widths]
        return ffi.element(table, 2 * index, POINTER), shape

    module, operands = Module(target), enumerate(kernel.arguments)
    body = _body(
        module, kernel, [Buffer(o.dtype, functools.partial(locate, i)) for i, o in operands]
    )
    with function(module, name, INT, POINTER, exported=True):
        call(body, VOID, threads.frame())
        for _ in module.if_strayed():
            builder().ret(INT(1))
    return str(module)


def _runtime_source(_: None, target: Target, name: str = "run_tasks") -> str:
    threads.write_runtime(module := Module(target), name)
    return str(module)


def _body(module: Module, kernel: Kernel, buffers: Sequence[Buffer]) -> Value:
    with function(module, "kernel", VOID, POINTER) as body:
        kernel.write(*jax.tree.unflatten(kernel.tree, buffers), **dict(kernel.options))
    return Value(body)


def _return_unless_executing() -> None:
    """XLA also calls a handler to ask for its version, and in stages where we have no work."""
    frame = ffi.view("CallFrame", threads.frame())
    with when(~(extension := frame.get("extension_start")).equals(NULL)):
        query = ffi.view("Metadata_Extension", extension)
        kind = query.inner("extension_base").get("type")
        with when(kind.equals(ffi.CONSTANTS["XLA_FFI_Extension_Metadata"])):
            answer = ffi.view("Metadata", query.get("metadata"))
            answer.inner("api_version").set(**ffi.VERSION)
            answer.set(traits=0)
            builder().ret(NULL.raw)
    with when(~frame.get("stage").equals(ffi.CONSTANTS["XLA_FFI_ExecutionStage_EXECUTE"])):
        builder().ret(NULL.raw)


def _buffers(side: str, operands: Sequence[Operand]) -> list[Buffer]:
    """The buffers of the call frame's "args" or "rets"."""

    def locate(index: int, shape: Sequence[int | None]) -> tuple[Value, list[Value | int]]:
        array = ffi.view("CallFrame", threads.frame()).inner(side).get(side)
        buffer = ffi.view("Buffer", ffi.element(array, index, POINTER))
        dims = buffer.get("dims")
        lengths = [ffi.element(dims, i, INT) if n is None else n for i, n in enumerate(shape)]
        return buffer.get("data"), lengths

    return [Buffer(o.dtype, functools.partial(locate, i, o.shape)) for i, o in enumerate(operands)]
