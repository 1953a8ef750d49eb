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
_ORDERINGS = frozenset({"lt", "le", "gt", "ge", "max", "min"})
_TYPES = frozenset(map(np.dtype, ("bool", "int32", "float32", "float64")))


def fits_triton(formula: Formula) -> bool:
    """Whether a kernel can compute the formula. Any other takes the portable kernels."""
    known = all(s.primitive.name in PRIMITIVES and len(s.operands) <= 3 for s in formula.steps)
    return known and formula.dtypes <= _TYPES and all(not s.shape for s in formula.scalars)


def evaluate(formula: Formula, scalars: Sequence[Array], values: Array, model: Array) -> Array:
    """The formula of vectors of values and of the model, with these numbers as its scalars."""

    def spread(number: Any) -> Array:
        return jnp.full(values.shape, number)

    return formula.evaluate([values, model, *map(spread, scalars)], spread, _apply)


def _apply(step: Step, operands: list[Array]) -> list[Array]:
    if step.primitive.name == "stop_gradient":
        return operands
    if step.primitive.name in _ORDERINGS and operands[0].dtype == bool:
        # Triton may read a truth value as a signed number of one bit, which makes true -1.
        numbers = [operand.astype(jnp.int32) for operand in operands]
        return [step.primitive.bind(*numbers).astype(bool)]
    result = step.primitive.bind(*operands, **dict(step.params))
    if step.primitive.name in ("max", "min"):
        # Triton's would drop a NaN, where XLA's keep it.
        for operand in operands:
            result = jnp.where(operand == operand, result, operand)
    return [result]
