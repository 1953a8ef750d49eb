"""From LLVM IR to an object file, and from that to code in this process."""

import ctypes
import functools

from llvmlite import binding

from jaxmttkrp._backends.llvm.targets import Target

# What kernels call, and what LLVM may call in their place: on macOS it clears memory with `bzero`,
# and probes a large stack frame. It aborts the process over a symbol that it cannot find.
C_FUNCTIONS = (
    *("malloc", "free", "sched_yield", "madvise", "time"),
    *("memset", "memcpy", "memmove", "memcmp", "bcmp", "bzero", "__bzero", "memset_pattern16"),
    *("__chkstk_darwin", "___chkstk_darwin", "sqrt", "sqrtf"),
)


def object_file(text: str, target: Target) -> bytes:
    """A module's machine code."""
    machine, module = optimised(text, target)
    with module:
        return machine.emit_object(module)


def optimised(text: str, target: Target) -> tuple[binding.TargetMachine, binding.ModuleRef]:
    """A module that is ready to emit. Vectors and loops are explicit, so one pass will do."""
    # A context keeps every constant and type, so each module has its own, which goes with it.
    module = binding.parse_assembly(text, binding.create_context())
    machine = _shared_machine(target.triple, target.cpu, target.features)
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(
        module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options())
    )
    return machine, module


def load(code: bytes, name: str) -> int:
    """Link an object file into this process for good, and give the address of its function.

    Later files may call that function by its name, which no other may have.
    """
    engine = _engine()
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := engine.get_function_address(name)):
        raise RuntimeError(f"LLVM could not link the kernel {name}")
    return address


def _machine(triple: str, cpu: str, features: str) -> binding.TargetMachine:
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding.Target.from_triple(triple).create_target_machine(cpu, features, opt=1, jit=True)


_shared_machine = functools.cache(_machine)


@functools.cache
def _engine() -> binding.ExecutionEngine:
    """The one linker of this process. It holds machine code only, and no IR."""
    binding.check_jit_execution()
    library = ctypes.CDLL(None)
    for name in C_FUNCTIONS:
        if hasattr(library, name):
            binding.add_symbol(name, ctypes.cast(library[name], ctypes.c_void_p).value)
    machine = _machine(binding.get_process_triple(), "", "")
    return binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
