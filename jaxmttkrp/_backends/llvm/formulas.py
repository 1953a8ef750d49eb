"""A `Formula` as code inside a kernel."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmttkrp._backends.llvm import elementary
from jaxmttkrp._backends.llvm.language import Value, constant, intrinsic, once, select, type_of
from jaxmttkrp._plumbing.formula import Constant, Formula, Step


def _power(base: Value, y: int) -> Value:
    power = functools.reduce(operator.mul, [base] * abs(y), constant(1, base.type))
    return power if y >= 0 else 1 / power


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
    # JAX's are NaN if either operand is.
    "max": lambda a, b: select((a > b) | ~a.equals(a), a, b),
    "min": lambda a, b: select((a < b) | ~a.equals(a), a, b),
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": lambda a, b: a.equals(b),
    "ne": lambda a, b: ~a.equals(b),
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "select_n": lambda flag, otherwise, then: select(flag, then, otherwise),
    "convert_element_type": lambda a, new_dtype: a.to(new_dtype),
    "stop_gradient": lambda a: a,
}
_PARAMETERS = ("y", "new_dtype")


def is_compilable(formula: Formula, dtype: np.dtype) -> bool:
    """Whether every step has a rule, and works on flags or on floats of this type."""
    if any(scalar.shape or scalar.dtype != dtype for scalar in formula.scalars):
        return False
    places = [place for step in formula.steps for place in step.operands]
    types = [place.dtype for place in places if isinstance(place, Constant)]
    types += [dict(step.params).get("new_dtype", dtype) for step in formula.steps]
    known = all(step.primitive.name in _RULES for step in formula.steps)
    return known and all(kind == dtype for kind in types)


def compiled(formula: Formula) -> Callable[..., Value]:
    """A formula whose scalars are buffers, as a function of numbers or of vectors."""
    scalars: list[Any] = [once((buffer, 0), lambda: buffer[0]) for buffer in formula.scalars]
    fixed = set(scalars)

    def apply(step: Step, operands: list[Value]) -> list[Value]:
        params: dict[str, Any] = {name: v for name, v in step.params if name in _PARAMETERS}
        write = functools.partial(_RULES[step.primitive.name], *operands, **params)
        if not fixed.issuperset(operands):
            return [write()]
        fixed.add(result := once(object(), write))  # what no entry changes stays out of the loops
        return [result]

    def number(value: np.generic) -> Value:
        fixed.add(result := constant(value, type_of(value.dtype)))
        return result

    return lambda *args: formula.evaluate([*args, *scalars], number, apply)
