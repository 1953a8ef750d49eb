"""Every path of the generated kernels, and Pallas on the same draws, against a float64 oracle.

`differential/draws.py` has the draws, and says how to add a path.
"""

import itertools

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from tests.backends.differential import draws, operations, paths, tensors

# How many roundings of the size of its terms an entry may be off by.
ROUNDINGS = 30
# A Pallas kernel takes three times as long to compile, so fewer of its draws are in the quick part.
QUICK_ON_PALLAS = {"loose", "bands", "formula", "formula-in-xla", "least-squares-short", "hals"}


def each(quick, slow):
    cases = [pytest.param(draw, marks=pytest.mark.slow) for draw in slow if draw not in quick]
    return pytest.mark.parametrize("draw", [*quick, *cases], ids=str)


@each(draws.QUICK, draws.SLOW + draws.REMAINDERS)
def test_llvm(draw):
    with paths.on_processor(draw.processor, draw.checked) as taken:
        s = compare_with_oracle(draw, "llvm")
    assert draw.scenario.paths <= taken | paths.of_schedule(s)


@each([draw for draw in draws.QUICK if draw.name in QUICK_ON_PALLAS], draws.QUICK + draws.SLOW)
def test_pallas(draw):
    with paths.in_pallas() as launched:
        s = compare_with_oracle(draw, "pallas-interpret")
    assert draw.scenario.pallas <= launched
    assert draw.scenario.paths & {"merged"} <= paths.of_schedule(s)


def test_the_draws_leave_nothing_out():
    everything = draws.QUICK + draws.SLOW + draws.REMAINDERS
    assert set().union(*(draw.scenario.paths for draw in draws.QUICK)) >= set(paths.KERNEL_PATHS)
    near_a_tile = {(draw.lanes, draw.rank - draw.tile) for draw in everything}
    assert near_a_tile >= {(n, offset) for n in (2, 4, 8, 16) for offset in range(1 - n, n)}
    targets = {(draw.processor[:2], draw.dtype) for draw in everything}
    assert targets == set(itertools.product(draws.VECTORS, ("float32", "float64")))
    assert {draw.batch for draw in draws.QUICK} == {"", "inputs", "values"}


def compare_with_oracle(draw, backend):
    """Run a draw on a back end, compare each entry of its results, and give its schedule."""
    operation, rng = draw.scenario.operation, np.random.default_rng(draw.seed)
    x, options = draw.scenario.tensor(draw, rng)
    members = batch_members(draw, x, rng)

    def run(s, values, inputs):
        return operation.run(s if values is None else s.with_values(values), inputs)

    values, inputs = None, members[0][1]
    if draw.batch == "values":
        values = np.stack([tensor.values for tensor, _ in members]).astype(draw.dtype)
        run = jax.vmap(run, (None, 0, None))
    elif draw.batch == "inputs":
        inputs = [np.stack(arrays) for arrays in zip(*(own for _, own in members), strict=True)]
        run = jax.vmap(run, (None, None, 0))

    with jax.enable_x64(draw.dtype == "float64"), jax.default_device(jax.devices("cpu")[0]):
        kind = draw.scenario.tensor
        with paths.with_costs(backend, kind is tensors.dense, kind is tensors.counts):
            s = jm.build_schedule(x, backend=backend, variable_values=draw.variable, **options)
        results = jax.jit(run)(s, values, inputs)
        for number, (tensor, own) in enumerate(members):
            expected = operation.oracle(tensor, [array.astype(float) for array in own])
            for result, (right, size) in zip(results, expected, strict=True):
                found = np.asarray(result)[number] if draw.batch else np.asarray(result)
                assert (found.dtype, found.shape) == (draw.dtype, np.shape(right))
                wrong = ~(abs(found - right) <= ROUNDINGS * np.finfo(draw.dtype).eps * size)
                assert not wrong.any(), (
                    f"{wrong.sum()} entries are off by up to {abs(found - right).max():.1e}, "
                    f"first at {np.argwhere(wrong)[:4].tolist()}, in {draw!r}"
                )
    return s


def batch_members(draw, x, rng):
    """The tensor and the inputs of each member of the draw's batch."""
    operation, rank, count = draw.scenario.operation, draw.rank, 2 if draw.batch else 1
    if draw.batch == "inputs" and isinstance(operation, operations.Mttkrp):
        # This batch becomes one MTTKRP, whose rank must be the draw's.
        count = next((n for n in range(2, rank + 1) if rank % n == 0), 1)
        rank //= count

    def inputs():
        return [np.asarray(array, draw.dtype) for array in operation.inputs(x, rank, rng)]

    if draw.batch != "values":
        return [(x, inputs()) for _ in range(count)]
    shared = inputs()
    return [(x, shared), (jm.SparseTensor(x.coords, x.values[::-1], x.shape), shared)]
