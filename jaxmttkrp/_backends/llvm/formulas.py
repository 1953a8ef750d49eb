"""A `Formula` as code inside a kernel."""

import functools
import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from jaxmttkrp._backends.llvm import elementary
from jaxmttkrp._backends.llvm.buffers import Buffer
from jaxmttkrp._backends.llvm.language import (
    FLAG,
    Value,
    constant,
    intrinsic,
    once,
    select,
    type_of,
)
from jaxmttkrp._plumbing.formula import Formula, Step


def _power(base: Value, y: int) -> Value:
    """By repeated squaring, as JAX has it."""
    if y < 0:
        return 1 / _power(base, -y)
    if y < 2:
        return base if y else constant(1, base.type)
    square = _power(base * base, y // 2)
    return square * base if y % 2 else square


def _converted(number: Value, new_dtype: np.dtype) -> Value:
    return ~number.equals(0) if new_dtype.kind == "b" else number.to(new_dtype)


_RULES: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "square": lambda a: a * a,
    "sqrt": lambda a: intrinsic("sqrt", a),
    "exp": elementary.exp,
    "log": elementary.log,
    "log1p": elementary.log1p,
    "logistic": lambda a: 1 / (1 + elementary.exp(-a)),
    "integer_pow": _power,
    # Like JAX's, these give NaN if either operand is NaN, and put -0.0 below 0.0.
    "max": lambda a, b: a | b if a.is_flag else intrinsic("maximum", a, b),
    "min": lambda a, b: a & b if a.is_flag else intrinsic("minimum", a, b),
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": lambda a, b: a.equals(b),
    "ne": lambda a, b: ~a.equals(b),
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "select_n": lambda flag, *cases: select(flag, cases[-1], cases[0]),
    "convert_element_type": _converted,
    "stop_gradient": lambda a: a,
}
_PARAMETERS = ("y", "new_dtype")


def is_compilable(formula: Formula, dtype: np.dtype) -> bool:
    """Whether every step has a rule, and works on flags or on floats of this type."""
    if any(scalar.shape or scalar.dtype != dtype for scalar in formula.scalars):
        return False
    known = all(step.primitive.name in _RULES for step in formula.steps)
    return known and formula.dtypes <= {np.dtype(dtype), np.dtype(bool)}


def compiled(formula: Formula) -> Callable[..., Value]:
    """A formula whose scalars are buffers, as a function of numbers or of vectors."""
    buffers = cast(list[Buffer], formula.scalars)
    scalars = [once((buffer, 0), lambda: buffer[0]) for buffer in buffers]
    fixed = set(scalars)

    def apply(step: Step, operands: list[Value]) -> list[Value]:
        params: dict[str, Any] = {name: v for name, v in step.params if name in _PARAMETERS}
        write = functools.partial(_RULES[step.primitive.name], *operands, **params)
        if not fixed.issuperset(operands):
            return [write()]
        fixed.add(result := once(object(), write))  # this hoists loop-invariant steps
        return [result]

    def number(value: np.generic) -> Value:
        kind = FLAG if value.dtype.kind == "b" else type_of(value.dtype)
        fixed.add(result := constant(value, kind))
        return result

    return lambda *args: formula.evaluate([*args, *scalars], number, apply)
