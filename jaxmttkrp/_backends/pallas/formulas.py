"""Which functions of an entry Triton can compile, and their value inside a kernel."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmttkrp._plumbing.formula import Formula, Step

# Elementwise, and known to lower in both precisions. A test compiles each one.
PRIMITIVES = frozenset(
    {"add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "floor", "ceil"}
    | {"square", "integer_pow", "pow", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p"}
    | {"logistic", "tanh", "sin", "cos", "is_finite", "eq", "ne", "lt", "le", "gt", "ge"}
    | {"and", "or", "not", "select_n", "convert_element_type", "stop_gradient"}
)
_TYPES = frozenset(map(np.dtype, ("bool", "int32", "float32", "float64")))


def fits_triton(formula: Formula) -> bool:
    """Whether a kernel can compute the formula. Any other takes the portable kernels."""

    def known(step: Step) -> bool:
        name, kind = step.primitive.name, dict(step.params).get("new_dtype", np.dtype(bool))
        return name in PRIMITIVES and kind in _TYPES and len(step.operands) <= 3

    plain = all(scalar.shape == () and scalar.dtype in _TYPES for scalar in formula.scalars)
    return plain and all(map(known, formula.steps))


def evaluate(formula: Formula, scalars: Sequence[Array], values: Array, model: Array) -> Array:
    """The formula of vectors of values and of the model, with these numbers as its scalars."""

    def spread(number: Any) -> Array:
        return jnp.full(values.shape, number)

    return formula.evaluate([values, model, *map(spread, scalars)], spread, _apply)


def _apply(step: Step, operands: list[Array]) -> list[Array]:
    if step.primitive.name == "stop_gradient":
        return operands
    result = step.primitive.bind(*operands, **dict(step.params))
    if step.primitive.name in ("max", "min"):
        # Triton's would drop a NaN, where XLA's keep it.
        for operand in operands:
            result = jnp.where(operand == operand, result, operand)
    return [result]
