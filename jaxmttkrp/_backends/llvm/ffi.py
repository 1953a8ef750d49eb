"""XLA's foreign function interface, as `xla/ffi/api/c_api.h` in jaxlib declares it.

Each structure lists its fields in order, up to the last that we use. XLA may rename and append
fields but not move them, and a test compares these with the header.
"""

from typing import NamedTuple

from llvmlite import ir

from jaxmttkrp._backends.llvm.language import (
    INT,
    INT32,
    NULL,
    POINTER,
    Number,
    Value,
    allocate,
    as_type,
    builder,
    call,
    when,
)

VERSION = {"major_version": 0, "minor_version": 3}
CONSTANTS = {
    "XLA_FFI_Extension_Metadata": 1,
    "XLA_FFI_ExecutionStage_EXECUTE": 3,
    "XLA_FFI_Error_Code_OUT_OF_RANGE": 11,
}

# A type that is a string names a structure that is held in place.
_HEADER = {"struct_size": INT, "extension_start": POINTER}
STRUCTURES: dict[str, dict[str, ir.Type | str]] = {
    "Extension_Base": {"struct_size": INT, "type": INT32, "next": POINTER},
    "Metadata_Extension": {"extension_base": "Extension_Base", "metadata": POINTER},
    "Api_Version": _HEADER | {"major_version": INT32, "minor_version": INT32},
    "Metadata": {"struct_size": INT, "api_version": "Api_Version", "traits": INT32},
    "Buffer": _HEADER | {"dtype": INT32, "data": POINTER, "rank": INT, "dims": POINTER},
    "Args": _HEADER | {"size": INT, "types": POINTER, "args": POINTER},
    "Rets": _HEADER | {"size": INT, "types": POINTER, "rets": POINTER},
    "CallFrame": _HEADER
    | {"api": POINTER, "ctx": POINTER, "stage": INT32, "args": "Args", "rets": "Rets"},
    "Error_Create_Args": _HEADER | {"message": POINTER, "errc": INT32},
    "Error_Destroy_Args": _HEADER | {"error": POINTER},
    "ThreadPool_Schedule_Args": _HEADER | {"ctx": POINTER, "task": POINTER, "data": POINTER},
    "ThreadPool_NumThreads_Args": _HEADER | {"ctx": POINTER, "num_threads": POINTER},
    "Api": _HEADER
    | {"api_version": "Api_Version", "internal_api": POINTER}
    | {
        f"XLA_FFI_{name}": POINTER
        for name in (
            *("Error_Create", "Error_GetMessage", "Error_Destroy", "Handler_Register"),
            *("Stream_Get", "Type_Register", "ExecutionContext_Get", "State_Set", "State_Get"),
            *("DeviceMemory_Allocate", "DeviceMemory_Free"),
            *("ThreadPool_Schedule", "ThreadPool_NumThreads"),
        )
    },
}


def layout(fields: dict[str, ir.Type | str]) -> ir.LiteralStructType:
    """The LLVM type of a structure."""
    return ir.LiteralStructType(
        [layout(STRUCTURES[kind]) if isinstance(kind, str) else kind for kind in fields.values()]
    )


class Structure(NamedTuple):
    """A structure in memory, whose fields are read and written by name."""

    fields: dict[str, ir.Type | str]
    pointer: Value

    def address(self, name: str) -> Value:
        """Where a field is."""
        place = [INT32(0), INT32(list(self.fields).index(name))]
        return Value(builder().gep(self.pointer.raw, place, source_etype=layout(self.fields)))

    def get(self, name: str) -> Value:
        """A field."""
        return Value(builder().load(self.address(name).raw, typ=self.fields[name]))

    def inner(self, name: str) -> "Structure":
        """A structure that a field holds in place."""
        return view(str(self.fields[name]), self.address(name))

    def set(self, **values: Number) -> None:
        """Write fields."""
        for name, value in values.items():
            builder().store(as_type(value, self.fields[name]), self.address(name).raw)


def view(name: str, pointer: Value) -> Structure:
    """The structure `XLA_FFI_<name>` at an address."""
    return Structure(STRUCTURES[name], pointer)


def size_of(fields: dict[str, ir.Type | str]) -> Value:
    """The bytes of a structure."""
    end = builder().gep(NULL.raw, [INT(1)], source_etype=layout(fields))
    return Value(builder().ptrtoint(end, INT))


def element(array: Value, index: int, kind: ir.Type) -> Value:
    """An item of a C array."""
    return Value(
        builder().load(builder().gep(array.raw, [INT(index)], source_etype=kind), typ=kind)
    )


def invoke(frame: Value, name: str, **arguments: Number) -> Value:
    """Call XLA's function `XLA_FFI_<name>`. The result is an error, or null."""
    fields = STRUCTURES[f"{name}_Args"]
    args = Structure(fields, allocate(layout(fields)))
    args.set(struct_size=size_of(fields), extension_start=NULL, **arguments)
    api = view("Api", view("CallFrame", frame).get("api"))
    return call(api.get(f"XLA_FFI_{name}"), POINTER, args.pointer)


def succeeds(frame: Value, name: str, **arguments: Number) -> Value:
    """`invoke` in the frame's context, giving whether it worked."""
    error = invoke(frame, name, ctx=view("CallFrame", frame).get("ctx"), **arguments)
    with when(~error.equals(NULL)):
        invoke(frame, "Error_Destroy", error=error)
    return error.equals(NULL)
