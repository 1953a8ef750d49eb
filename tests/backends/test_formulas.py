"""Every primitive that a kernel computes in a formula, in every type, against JAX.

One formula holds many cases. The stored value picks the case, and the model carries two indices
into the edge values, since a sum over the rank would lose the sign of a zero. For the same reason
the results' signs are compared by `1 / result`.
"""

import itertools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmttkrp as jm
from jaxmttkrp._backends.llvm import formulas as llvm
from jaxmttkrp._backends.pallas import formulas as pallas
from jaxmttkrp._ops import ops
from jaxmttkrp._plumbing.formula import Formula

FLOATS = [0.0, -0.0, 1.0, -1.0, 0.3, -2.5, 3.0, 1e-10, 1e15, -200.0, np.inf, -np.inf, np.nan]
INTEGERS = [0, 1, -1, 2, -3, 7, 46341, 2**31 - 1, -(2**31)]

ORDERINGS = [lax.lt, lax.le, lax.gt, lax.ge, lax.eq, lax.ne, lax.max, lax.min]
LOGIC = [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, lambda a, _: ~a]
ARITHMETIC = [lax.add, lax.sub, lax.mul, lax.div]
SIGNED = [lax.neg, lax.abs, lax.sign, lax.square, *(lambda a, y=y: a**y for y in (0, 1, 2, 3, 6))]
REAL = [
    *(lax.floor, lax.ceil, lax.sqrt, lax.rsqrt, lax.exp, lax.expm1, lax.log, lax.log1p),
    *(lax.logistic, lax.tanh, lax.sin, lax.cos, lax.is_finite, lambda a: a**-1, lambda a: a**-2),
    jax.grad(lambda a: a * a + a),  # which holds `add_any`
]


def cases_of(dtype, float_type):
    """Functions of two numbers of a type. Constants and scalars take other code than vectors do."""
    types = [bool, np.int32, np.float32, float_type]
    unary = [lax.stop_gradient, *(operator.methodcaller("astype", other) for other in types)]
    binary = [
        *ORDERINGS,
        lambda a, b: lax.select(a == b, a, b),
        lambda a, b: lax.select_n(a < b, a),
    ]
    if dtype.kind != "f":
        binary += LOGIC
    if dtype.kind != "b":
        unary, binary = unary + SIGNED, binary + ARITHMETIC
    if dtype.kind == "f":
        unary, binary = unary + REAL, [*binary, lax.pow]
    constants = [dtype.type(n) for n in ((-0.0, np.nan) if dtype.kind == "f" else (0, 1))]
    with_constants = [
        lambda a, _, f=f, c=c: f(c, a) for f in (lax.lt, lax.max, lax.min) for c in constants
    ]
    return [*(lambda a, _, f=f: f(a) for f in unary), *binary, *with_constants]


def picked(index, options):
    """`options[index]`, in primitives that every kernel has."""
    result = options[0]
    for number, option in enumerate(options[1:], 1):
        result = lax.select(index == number, option, result)
    return result


def in_a_kernel(backend, function, values, models):
    """`function` of each pair, through the entrywise pass. Rows of four fill its vectors."""
    count, dtype = len(values), values.dtype
    coords = np.column_stack([np.repeat(np.arange(count), 4), np.tile(np.arange(4), count)])
    s = jm.build_schedule(jm.SparseTensor(coords, np.repeat(values, 4)), "coo", backend)
    factors = [4 * models[:, None], np.full((4, 1), 0.25, dtype)]
    return np.asarray(jax.jit(lambda s: ops.reweighted_mttkrp(s, factors, 0, function))(s))[:, 0]


def fits(backend, formula, dtype):
    return llvm.is_compilable(formula, dtype) if backend == "llvm" else pallas.fits_triton(formula)


def fitting_cases(backend, dtype, float_type):
    """The edge values, and the cases that the kernel computes itself, as functions to floats."""
    edges = {"f": FLOATS, "i": INTEGERS, "b": [False, True]}[dtype.kind]
    edges = [dtype.type(edge) for edge in edges]

    def of_indices(case):
        return lambda i, j: case(picked(i, edges), picked(j, edges)).astype(float_type)

    cases = cases_of(dtype, float_type)
    formulas = [Formula.of(of_indices(case), float_type) for case in cases]
    pairs = zip(cases, formulas, strict=True)
    return edges, {case: f for case, f in pairs if fits(backend, f, float_type)}


PRECISIONS = [("float32", "float32"), ("bool", "float32"), ("float64", "float64")]
TYPES = [
    *(("llvm", *types) for types in PRECISIONS),
    pytest.param("llvm", "bool", "float64", marks=pytest.mark.slow),
    *(("pallas-interpret", kind, "float32") for kind in ("float32", "bool", "int32")),
    *(
        pytest.param("pallas-interpret", kind, "float64", marks=pytest.mark.slow)
        for kind in ("float64", "float32", "bool", "int32")
    ),
]


@pytest.mark.parametrize(("name", "dtype", "float_type"), TYPES)
def test_every_primitive_is_jaxs_at_every_pair_of_edges(name, dtype, float_type):
    dtype, float_type = np.dtype(dtype), np.dtype(float_type)
    with jax.enable_x64(float_type == np.float64), jax.default_device(jax.devices("cpu")[0]):
        edges, cases = fitting_cases(name, dtype, float_type)
        count, scale = len(edges), float_type.type(len(edges))

        def function(x, m):
            """`x` is twice the case, plus one for the reciprocal. `m` is `count * i + j`."""
            first = sum((m >= count * i).astype(float_type) for i in range(1, count))
            a, b = picked(first, edges), picked(m - first * scale, edges)
            results = [case(a, b).astype(float_type) for case in cases]
            return picked(x, [r for result in results for r in (result, 1 / result)])

        assert fits(name, Formula.of(function, float_type), float_type)
        grid = itertools.product(range(2 * len(cases)), range(count**2))
        found = in_a_kernel(name, function, *np.array(list(grid), float_type).T)
        a, b = (side.ravel() for side in np.meshgrid(edges, edges, indexing="ij"))
        expected = jax.jit(lambda a, b: [jax.vmap(c)(a, b).astype(float_type) for c in cases])(a, b)

    info, found = np.finfo(float_type), found.reshape(len(cases), 2, -1)
    for formula, (ours, reciprocal), right in zip(cases.values(), found, expected, strict=True):
        right, about = np.asarray(right), str([step.primitive for step in formula.steps[-3:]])
        np.testing.assert_allclose(ours, right, 8 * info.eps, 4 * info.tiny, err_msg=about)
        zero = right == 0
        np.testing.assert_array_equal(reciprocal[zero] < 0, np.signbit(right[zero]), about)


@pytest.mark.parametrize(("name", "known"), [("llvm", llvm._RULES), ("pallas", pallas.PRIMITIVES)])
def test_the_cases_hold_every_primitive(name, known):
    float_type = np.dtype("float32")
    cases = [case for t in (float_type, np.dtype(bool)) for case in cases_of(t, float_type)]
    kinds = [float_type] * len(cases_of(float_type, float_type))
    names = set()
    for case, kind in itertools.zip_longest(cases, kinds, fillvalue=np.dtype(bool)):
        formula = Formula.of(lambda x, m, f=case, t=kind: f(x.astype(t), m.astype(t)), float_type)
        if fits(name, formula, float_type):
            names |= {step.primitive.name for step in formula.steps}
    assert names == set(known)


@pytest.mark.parametrize("name", ["llvm", "pallas-interpret"])
def test_types_that_a_kernel_lacks_are_left_to_xla(name):
    def function(x, m):
        rounded = (x.astype(jnp.float16) * m.astype(jnp.float16)).astype(x.dtype)
        wrapped = (m.astype(jnp.uint8) - np.uint8(2)).astype(x.dtype)
        return rounded + wrapped

    values, models = np.float32([[0.1, 1001.3, -7], [1, 2.5, 3]])
    assert not fits(name, Formula.of(function, values.dtype), values.dtype)
    found = in_a_kernel(name, function, values, models)
    np.testing.assert_allclose(found, jax.vmap(function)(values, models), rtol=1e-6)
