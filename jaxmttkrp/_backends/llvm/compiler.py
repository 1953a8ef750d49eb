"""From a kernel's Python function to machine code that XLA calls."""

import ctypes
import functools
import hashlib
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from llvmlite import binding

from jaxmttkrp._backends.llvm import ffi, threads
from jaxmttkrp._backends.llvm.buffers import Buffer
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

_HANDLER = "handler"
_C_FUNCTIONS = ("malloc", "free", "sched_yield", "memset", "memcpy", "madvise")
_lock = threading.RLock()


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
    tree: Any
    results: tuple[Operand, ...]
    arguments: tuple[Operand, ...]
    options: tuple[tuple[str, Any], ...]


@functools.cache
def host() -> Target:
    """The processor of this machine, held to AVX2 if XLA is."""
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system
        features = ""
    if "xla_cpu_max_isa=AVX2" in os.environ.get("XLA_FLAGS", "") and "+avx512f" in features:
        features = features.replace("+avx512", "-avx512") + ",-avx512f"  # the last word counts
    triple, cpu = binding.get_process_triple(), binding.get_host_cpu_name()
    return on_this_system(describe(triple, cpu, features))


def handler_name(kernel: Kernel) -> str:
    """Compile a kernel for this machine, once, and give the name by which XLA knows it."""
    with _lock:
        return _register(_cached_source(kernel, host()), host())


def host_function(kernel: Kernel) -> Callable[[bytes], int]:
    """The same as a function of a table that has each vector's address and length.

    The function releases the interpreter's lock. It gives 1 if a checked kernel strayed.
    """
    with _lock:
        return _host_function(kernel, host())


@functools.cache
def _register(text: str, target: Target) -> str:
    # JAX's compilation cache keeps the name, so that must say what the code does.
    name = f"jaxmttkrp_{hashlib.sha256(text.encode()).hexdigest()[:24]}"
    _load_runtime()
    handler = ctypes.CFUNCTYPE(None)(_load(text, target, _HANDLER))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    return name


@functools.cache
def _host_function(kernel: Kernel, target: Target) -> Callable[[bytes], int]:
    def locate(index: int) -> tuple[Value, list[Any]]:
        table, widths = threads.frame(), kernel.arguments[index].shape[1:]
        shape = [ffi.element(table, 2 * index + 1, INT), *widths]
        return ffi.element(table, 2 * index, POINTER), shape

    module, operands = Module(target), enumerate(kernel.arguments)
    body = _body(
        module, kernel, [Buffer(o.dtype, functools.partial(locate, i)) for i, o in operands]
    )
    with function(module, _HANDLER, INT, POINTER):
        call(body, VOID, threads.frame())
        for _ in module.if_strayed():
            builder().ret(INT(1))
    return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)(_load(str(module), target, _HANDLER))


def source(kernel: Kernel, target: Target) -> str:
    """The LLVM IR of a kernel, as a handler of XLA's foreign function interface."""
    module = Module(target)
    body = _body(
        module, kernel, _buffers("rets", kernel.results) + _buffers("args", kernel.arguments)
    )
    with function(module, _HANDLER, POINTER, POINTER):
        _return_unless_executing()
        call(body, VOID, threads.frame())
        for _ in module.if_strayed():
            message = module.text("a kernel read or wrote out of bounds")
            code = ffi.CONSTANTS["XLA_FFI_Error_Code_OUT_OF_RANGE"]
            builder().ret(
                ffi.invoke(threads.frame(), "Error_Create", message=message, errc=code).raw
            )
    return str(module)


_cached_source = functools.cache(source)


def _body(module: Module, kernel: Kernel, buffers: Sequence[Buffer]) -> Value:
    with function(module, "kernel", VOID, POINTER) as body:
        kernel.write(*jax.tree.unflatten(kernel.tree, buffers), **dict(kernel.options))
    return Value(body)


def optimised(text: str, target: Target) -> tuple[binding.TargetMachine, binding.ModuleRef]:
    """A module that is ready to emit. Vectors and loops are explicit, so one pass will do."""
    machine, module = _machine(target), binding.parse_assembly(text)
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(
        module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options())
    )
    return machine, module


def _machine(target: Target) -> binding.TargetMachine:
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    family = binding.Target.from_triple(target.triple)
    return family.create_target_machine(target.cpu, target.features, opt=1, jit=True)


def _load(text: str, target: Target, name: str) -> int:
    """Compile a module, and give the address of one of its functions."""
    machine, module = optimised(text, target)
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    address = engine.get_function_address(name)
    engine.detach()  # XLA may call the code until the process ends
    return address


@functools.cache
def _load_runtime() -> None:
    # LLVM would abort the process over a symbol that it cannot find, where ctypes raises.
    library = ctypes.CDLL(None)
    for name in _C_FUNCTIONS:
        binding.add_symbol(name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)
    threads.write_runtime(module := Module(host()))
    binding.add_symbol(threads.RUN_TASKS, _load(str(module), host(), threads.RUN_TASKS))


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

    def locate(index: int, shape: Sequence[int | None]) -> tuple[Value, list[Any]]:
        array = ffi.view("CallFrame", threads.frame()).inner(side).get(side)
        buffer = ffi.view("Buffer", ffi.element(array, index, POINTER))
        dims = buffer.get("dims")
        lengths = [ffi.element(dims, i, INT) if n is None else n for i, n in enumerate(shape)]
        return buffer.get("data"), lengths

    return [Buffer(o.dtype, functools.partial(locate, i, o.shape)) for i, o in enumerate(operands)]
