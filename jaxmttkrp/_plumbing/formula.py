"""A caller's function of one entry, as steps that any kernel can take."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, Var

from jaxmttkrp._plumbing.opaque import alike
from jaxmttkrp._util.arrays import Array

# An elementwise function of the stored values, and of the model's values at their coordinates.
EntryFunction = Callable[[Array, Array], Array]
Number = TypeVar("Number")

# Calls that are inlined, with the parameter that holds what they call.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "closed_call": "call_jaxpr"}


class Constant(NamedTuple):
    """A number in a formula. It is kept as bytes, so that -0.0 and NaN compare as themselves."""

    dtype: np.dtype
    data: bytes

    @classmethod
    def of(cls, literal: Any) -> "Constant":
        """From a jaxpr's literal."""
        return cls(literal.aval.dtype, np.asarray(literal.val, literal.aval.dtype).tobytes())

    def astype(self, dtype: np.dtype) -> "Constant":
        """The number in another type, so that the 1 of `where(flag, x, 1)` needs no step."""
        return Constant(dtype, self.value.astype(dtype).tobytes())

    @property
    def value(self) -> np.generic:
        """The number."""
        return np.frombuffer(self.data, self.dtype)[0]


class Step(NamedTuple):
    """A JAX primitive applied to constants, and to earlier numbers that are given by position."""

    primitive: Primitive
    operands: tuple[int | Constant, ...]
    params: tuple[tuple[str, Any], ...]
    dtypes: tuple[np.dtype, ...]  # of its results


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Formula:
    """An elementwise function as a pytree, so that the scalars it closed over can be operands.

    Its numbers are its arguments, the `scalars`, and then the results of each step.
    """

    scalars: list[Array]
    steps: tuple[Step, ...] = dataclasses.field(metadata={"static": True})
    result: int | Constant = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Array], dtype: np.dtype, arity: int = 2) -> "Formula":
        """Trace a function, which must give one number for one entry."""
        scalars = [jax.ShapeDtypeStruct((), dtype)] * arity
        traced = jax.make_jaxpr(lambda *args: jax.numpy.asarray(function(*args), dtype))(*scalars)
        if shape := traced.out_avals[0].shape:
            raise TypeError(f"a function of one entry must give one number, not shape {shape}")
        steps: list[Step] = []
        count = arity + len(traced.consts)

        def inline(jaxpr: Jaxpr, inputs: Sequence[int | Constant]) -> list[int | Constant]:
            nonlocal count
            places = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

            def place(atom: Literal | Var) -> int | Constant:
                if not isinstance(atom, Literal):
                    return places[atom]
                return Constant.of(atom)

            for equation in _needed(jaxpr):
                name, found = equation.primitive.name, [place(a) for a in equation.invars]
                if name in _CALLS and not (called := equation.params[_CALLS[name]]).consts:
                    found = inline(called.jaxpr, found)
                elif name == "convert_element_type" and isinstance(found[0], Constant):
                    found = [found[0].astype(equation.params["new_dtype"])]
                elif name != "pvary":  # what varies over a mesh is settled anew at each use
                    params = tuple(equation.params.items())
                    results: list[Any] = [atom.aval for atom in equation.outvars]
                    dtypes = tuple(result.dtype for result in results)
                    steps.append(Step(equation.primitive, tuple(found), params, dtypes))
                    found = list(range(count, count := count + len(equation.outvars)))
                places.update(zip(equation.outvars, found, strict=True))
            return [place(atom) for atom in jaxpr.outvars]

        (result,) = inline(traced.jaxpr, [*range(arity, count), *range(arity)])
        return cls(list(traced.consts), tuple(steps), result)

    @property
    def reads_model(self) -> bool:
        """Whether an `EntryFunction`'s result depends on its second argument."""
        return self.result == 1 or any(1 in step.operands for step in self.steps)

    @property
    def dtypes(self) -> set[np.dtype]:
        """The types of its scalars, its constants and the results of its steps."""
        places = [self.result, *(place for step in self.steps for place in step.operands)]
        constants = [place for place in places if isinstance(place, Constant)]
        results = {dtype for step in self.steps for dtype in step.dtypes}
        return results | {number.dtype for number in (*constants, *self.scalars)}

    def evaluate(
        self,
        inputs: Sequence[Number],
        constant: Callable[[np.generic], Number],
        apply: Callable[[Step, list[Number]], Sequence[Number]],
    ) -> Number:
        """The result in any arithmetic, from the arguments and the scalars."""
        numbers = list(inputs)

        def read(place: int | Constant) -> Number:
            return constant(place.value) if isinstance(place, Constant) else numbers[place]

        for step in self.steps:
            numbers += apply(step, [read(place) for place in step.operands])
        return read(self.result)

    def __call__(self, *arrays: Array) -> Array:
        def bind(step: Step, operands: list[Any]) -> Sequence[Any]:
            params = step.primitive.get_bind_params(dict(step.params))
            results = step.primitive.bind(*alike(operands), **params)
            return results if step.primitive.multiple_results else [results]

        def one(*args: Array) -> Array:
            return self.evaluate([*args, *self.scalars], np.asarray, bind)

        for _ in arrays[0].shape:
            one = jax.vmap(one)
        return one(*arrays)


def _needed(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The equations that the results depend on. Tracing a derivative leaves unused ones."""
    wanted, kept = {id(atom) for atom in jaxpr.outvars}, []
    for equation in reversed(jaxpr.eqns):
        if any(id(atom) in wanted for atom in equation.outvars):
            wanted.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]
