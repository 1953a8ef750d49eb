"""Numbers, variables and loops over llvmlite's IR builder, so that a kernel reads as Python.

Running a kernel's Python function writes its code. `for i in loop(n)` and `with when(flag)` run
their bodies once, between the branches that make them a loop or a condition in the machine code.
Integers have 64 bits, and a scalar that meets a vector is broadcast.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

FLAG, BYTE, INT32, INT = (ir.IntType(bits) for bits in (1, 8, 32, 64))
POINTER, VOID = ir.PointerType(), ir.VoidType()

Number: TypeAlias = "Value | float"
Made = TypeVar("Made")


@dataclasses.dataclass
class _Function:
    """The function that is being written. `entry` writes what runs before all else in it."""

    entry: ir.IRBuilder
    body: ir.IRBuilder
    known: dict[Hashable, Any]


_current: contextvars.ContextVar[_Function] = contextvars.ContextVar("function")


def builder() -> ir.IRBuilder:
    """The IR builder at the place where code is being written."""
    return _current.get().body


@contextlib.contextmanager
def function(
    module: ir.Module, name: str, result: ir.Type, *args: ir.Type, exported: bool = False
) -> Iterator[ir.Function]:
    """Write a function. Unless the block returns something, it returns nothing or zero."""
    made = ir.Function(module, ir.FunctionType(result, args), module.get_unique_name(name))
    made.attributes.add("nounwind")
    if not exported:
        made.linkage = "internal"
    entry, body = (ir.IRBuilder(made.append_basic_block()) for _ in range(2))
    token = _current.set(_Function(entry, body, {}))
    try:
        yield made
    finally:
        _current.reset(token)
    entry.branch(made.blocks[1])
    if not body.block.is_terminated:
        body.ret_void() if result == VOID else body.ret(ir.Constant(result, None))


def once(key: Hashable, make: Callable[[], Made]) -> Made:
    """`make()` at the entry of the present function, the first time that `key` is asked for."""
    current = _current.get()
    if key not in current.known:
        token = _current.set(dataclasses.replace(current, body=current.entry))
        current.known[key] = make()
        _current.reset(token)
    return current.known[key]


def type_of(dtype: DTypeLike) -> ir.Type:
    """The LLVM type that holds a NumPy type in memory."""
    if (dtype := np.dtype(dtype)).kind == "f":
        return {4: ir.FloatType(), 8: ir.DoubleType()}[dtype.itemsize]
    return ir.IntType(8 * dtype.itemsize)


def _operator(on_integers: str, on_floats: str = "", swap: bool = False) -> Callable[..., "Value"]:
    def apply(self: "Value", other: Number) -> "Value":
        if not isinstance(other, Value | int | float):
            return NotImplemented
        left, right = matched(other, self) if swap else matched(self, other)
        if on_integers[0] in "<>=!":
            compare = builder().fcmp_ordered if self.is_float else builder().icmp_signed
            if self.is_flag:  # as a signed number of one bit, true would be -1
                compare = builder().icmp_unsigned
            return Value(compare(on_integers, left, right))
        if self.is_float:
            # `contract` lets a product and a sum become one instruction. Nothing is reordered.
            return Value(getattr(builder(), on_floats)(left, right, flags=("contract",)))
        return Value(getattr(builder(), on_integers)(left, right))

    return apply


class Value:
    """A number, a flag, a pointer or a vector in the generated code."""

    def __init__(self, raw: ir.Value) -> None:
        self._raw = raw

    @property
    def raw(self) -> ir.Value:
        """What the IR builder takes."""
        return self._raw

    @property
    def type(self) -> ir.Type:
        """Its LLVM type."""
        return self._raw.type

    @property
    def is_float(self) -> bool:
        """Whether it is a floating-point number, or a vector of them."""
        return isinstance(getattr(self.type, "element", self.type), ir.FloatType | ir.DoubleType)

    @property
    def is_flag(self) -> bool:
        """Whether it is a truth value, or a vector of them."""
        return getattr(self.type, "element", self.type) == FLAG

    @property
    def dtype(self) -> np.dtype:
        """The NumPy type of a float, or of a vector's floats."""
        return np.dtype(
            "f4" if getattr(self.type, "element", self.type) == ir.FloatType() else "f8"
        )

    @property
    def bits(self) -> "Value":
        """Floats as the signed integers that have their bits."""
        return Value(builder().bitcast(self.raw, self._with(ir.IntType(8 * self.dtype.itemsize))))

    def _with(self, element: ir.Type) -> ir.Type:
        return ir.VectorType(element, self.type.count) if hasattr(self.type, "count") else element

    __add__, __radd__ = _operator("add", "fadd"), _operator("add", "fadd", swap=True)
    __sub__, __rsub__ = _operator("sub", "fsub"), _operator("sub", "fsub", swap=True)
    __mul__, __rmul__ = _operator("mul", "fmul"), _operator("mul", "fmul", swap=True)
    __truediv__, __rtruediv__ = _operator("-", "fdiv"), _operator("-", "fdiv", swap=True)
    __floordiv__, __mod__, __rshift__ = _operator("udiv"), _operator("urem"), _operator("ashr")
    __and__, __or__, __xor__ = _operator("and_"), _operator("or_"), _operator("xor")
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("<", "<=", ">", ">="))
    equals = _operator("==")

    def __invert__(self) -> "Value":
        return self ^ 1

    def __neg__(self) -> "Value":
        return self * -1

    def __abs__(self) -> "Value":
        return intrinsic("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("a kernel's value is not known while it is written; use `when` or `select`")

    def to(self, dtype: DTypeLike) -> "Value":
        """A float, an integer, an unsigned byte or a flag as floats of another type."""
        if self.is_float:
            convert = builder().fpext if np.dtype(dtype) == np.float64 else builder().fptrunc
        else:
            unsigned = self.type in (self._with(FLAG), self._with(BYTE))
            convert = builder().uitofp if unsigned else builder().sitofp
        return Value(convert(self.raw, self._with(type_of(dtype))))


class Variable(Value):
    """A value that can change: by `set` or `+=`. LLVM keeps it in a register."""

    def __init__(self, first: Number, kind: ir.Type = INT) -> None:
        self._raw = first.raw if isinstance(first, Value) else constant(first, kind).raw
        self.address = allocate(self.type)
        builder().store(self._raw, self.address.raw)

    @property
    def raw(self) -> ir.Value:
        return builder().load(self.address.raw, typ=self.type)

    def set(self, value: Number) -> "Variable":
        """Assign to it."""
        builder().store(as_type(value, self.type), self.address.raw)
        return self

    def __iadd__(self, other: Number) -> "Variable":  # type: ignore[misc]
        return self.set(self + other)


NULL = Value(ir.Constant(POINTER, None))


def allocate(kind: ir.Type, align: int | None = None) -> Value:
    """The address of new room on the stack."""
    slot = _current.get().entry.alloca(kind)
    slot.type, slot.align = POINTER, align  # llvmlite would give it a typed pointer
    return Value(slot)


def constant(number: Any, kind: ir.Type = INT) -> Value:
    """A Python number in an LLVM type."""
    element = getattr(kind, "element", kind)
    scalar = ir.Constant(element, int(number) if isinstance(element, ir.IntType) else float(number))
    return Value(ir.Constant(kind, [scalar] * kind.count) if element is not kind else scalar)


def as_type(number: Number, kind: ir.Type) -> ir.Value:
    """The raw form of a number, which is broadcast if `kind` is a vector."""
    if not isinstance(number, Value):
        return constant(number, kind).raw
    if number.type == kind or not isinstance(kind, ir.VectorType):
        return number.raw
    first = builder().insert_element(ir.Constant(kind, ir.Undefined), number.raw, INT32(0))
    return shuffle(Value(first), [0] * kind.count).raw


def matched(*numbers: Number) -> list[ir.Value]:
    """The raw forms of numbers in one type: a vector's, if there is one."""
    kinds = [number.type for number in numbers if isinstance(number, Value)] or [INT]
    kind = max(kinds, key=lambda kind: isinstance(kind, ir.VectorType))
    return [as_type(number, kind) for number in numbers]


def shuffle(vector: Value, lanes: Sequence[int], more: Value | None = None) -> Value:
    """The vector of these lanes. Those past the end of `vector` are from `more`."""
    mask = ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes))
    return Value(builder().shuffle_vector(vector.raw, (vector if more is None else more).raw, mask))


def lane(value: Value, number: int) -> Value:
    """One number of a vector. A scalar stands for all lanes."""
    if not isinstance(value.type, ir.VectorType):
        return value
    return Value(builder().extract_element(value.raw, INT32(number)))


def select(flag: Value, then: Number, otherwise: Number) -> Value:
    """`then if flag else otherwise`, lane by lane and without a branch."""
    left, right = matched(then, otherwise)
    if isinstance(flag.type, ir.VectorType):
        kind = ir.VectorType(getattr(left.type, "element", left.type), flag.type.count)
        left, right = as_type(Value(left), kind), as_type(Value(right), kind)
    return Value(builder().select(flag.raw, left, right))


def from_bits(bits: Value, like: Value) -> Value:
    """The floats of `like`'s type that have these bits."""
    return Value(builder().bitcast(bits.raw, like.type))


def minimum(left: Value, right: Number) -> Value:
    """The lesser number, or `right` if either is NaN."""
    return select(left < right, left, right)


def maximum(left: Value, right: Number) -> Value:
    """The greater number, or `right` if either is NaN."""
    return select(left > right, left, right)


def call(callee: "str | Value", result: ir.Type, *args: Number) -> Value:
    """Call a function that is defined elsewhere, by its name or its address."""
    raws, module = [matched(arg)[0] for arg in args], builder().module
    kind = ir.FunctionType(result, [raw.type for raw in raws])
    if isinstance(callee, str):
        return Value(
            builder().call(module.globals.get(callee) or ir.Function(module, kind, callee), raws)
        )
    typed = builder().inttoptr(builder().ptrtoint(callee.raw, INT), kind.as_pointer())
    return Value(builder().call(typed, raws))


def intrinsic(name: str, *numbers: Number) -> Value:
    """One of LLVM's functions of floats or of vectors of floats, such as "sqrt"."""
    operands = [Value(raw) for raw in matched(*numbers)]
    kind = operands[0].type
    suffix = (
        f"v{kind.count}{kind.element.intrinsic_name}"
        if hasattr(kind, "count")
        else kind.intrinsic_name
    )
    return call(f"llvm.{name}.{suffix}", kind, *operands)


def while_(condition: Callable[[], Value]) -> Iterator[None]:
    """A loop for `for _ in while_(…)`, whose body runs as long as `condition()` holds."""
    body, after = builder().append_basic_block(), builder().append_basic_block()
    builder().cbranch(condition().raw, body, after)
    builder().position_at_end(body)
    yield
    builder().cbranch(condition().raw, body, after)
    builder().position_at_end(after)


def loop(start: Number, stop: "Number | None" = None, step: int = 1) -> Iterator[Value]:
    """A loop over `range(start, stop, step)`, or over `range(start)`."""
    index, end = Variable(0 if stop is None else start), start if stop is None else stop
    for _ in while_(lambda: index < end):
        yield Value(index.raw)
        index.set(index + step)


def in_groups(start: Number, stop: Value, size: int) -> Iterator[list[Value]]:
    """A loop over a range, `size` numbers at a time, and another over the rest, one at a time."""
    for count in dict.fromkeys((size, 1)):
        end = stop - (stop - start) % count
        for first in loop(start, end, count):
            yield [first, *(first + j for j in range(1, count))]
        start = end


def when(flag: Value) -> contextlib.AbstractContextManager[None]:
    """A block that runs if `flag` holds."""
    return builder().if_then(flag.raw)
