"""The `pallas` back ends: kernels for an NVIDIA GPU, compiled or interpreted.

The kernels are imported late, so that all else works on a JAX that has dropped Pallas's Triton.
"""

import functools
import importlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxmttkrp._backends import backend_named, portable
from jaxmttkrp._backends.pallas import building
from jaxmttkrp._backends.pallas.formulas import fits_triton
from jaxmttkrp._backends.pallas.lanes import Lanes
from jaxmttkrp._backends.pallas.traffic import Traffic
from jaxmttkrp._backends.protocol import Backend, Work
from jaxmttkrp._dense import algebra, sums
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._plumbing.formula import EntryFunction, Formula
from jaxmttkrp._plumbing.opaque import opaque
from jaxmttkrp._schedule.costs import Costs
from jaxmttkrp._schedule.layout import Core, Pass
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._util.arrays import Array, Factors

# The largest ranks at which a program holds whole rows, and three square matrices, in registers.
_WIDEST_ROW, _WIDEST_SQUARE = 1024, 64
# From this many rows on, copies of a factor take room that matters.
_LONG_FACTOR = 1 << 16


def is_gpu(device: jax.Device) -> bool:
    """Whether Pallas's Triton back end could have a chance on this device."""
    return device.platform == "gpu"


class Pallas(Backend):
    optional = True

    def __init__(self, interpret: bool) -> None:
        self.interpret, self.automatic = interpret, not interpret

    def unsuited(self, device: jax.Device) -> str | None:
        if self.interpret or is_gpu(device):
            return None
        return "a GPU ('pallas-interpret' runs the same kernel slowly without one)"

    def obstacle(self, device: jax.Device) -> str | None:
        version = str(getattr(device, "compute_capability", ""))
        major = version.partition(".")[0]
        if not self.interpret and major.isdecimal() and int(major) < 8:
            return (
                f"a GPU from Ampere (compute capability 8.0) on, and {device.device_kind} "
                f"has {version}"
            )
        try:
            importlib.import_module("jax.experimental.pallas.triton")
        except ImportError:
            return f"Pallas's Triton back end, which JAX {jax.__version__} cannot import"
        return None

    def costs(self, platform: str) -> Costs:
        chunk_bytes = 1 << 20 if platform == "cpu" else 1 << 28
        # Values that are bytes stay so while they are sorted, and are widened as they are packed.
        return Traffic(merges=True, chunk_bytes=chunk_bytes, bytes_from=0)

    def survey(self, entries: Entries) -> tuple[int, np.ndarray]:
        if building.uses_generated_code(entries):
            return backend_named("llvm").survey(entries)
        return super().survey(entries)

    def passes(
        self,
        shards: Sequence[Entries],
        orders: Sequence[tuple[int, ...]],
        fibers: np.ndarray,
        format: Format,
        costs: Costs,
        placement: Placement,
    ) -> Iterator[list[Pass]]:
        return building.passes(shards, orders, format, placement)

    def work(self, one: Pass) -> Work | None:
        return part.work() if isinstance(part := one.parts[0], Lanes) else None

    def mttkrp(self, core: Core, factors: Factors, mode: int) -> Array:
        if not isinstance(core.passes[mode].parts[0], Lanes):
            return super().mttkrp(core, factors, mode)
        return self._mttkrp(core, factors, mode, None)

    def reweighted_mttkrp(
        self, core: Core, factors: Factors, mode: int, function: EntryFunction
    ) -> Array:
        if formula := _for_kernel(function, factors):
            return self._mttkrp(core, factors, mode, formula)
        one = portable.reweighted(core, factors, mode, function)
        return self.mttkrp(core.with_pass(mode, one), factors, mode)

    def entry_sum(self, core: Core, factors: Factors, function: EntryFunction) -> Array:
        from jaxmttkrp._backends.pallas.kernel import block_totals

        if not (formula := _for_kernel(function, factors)):
            return super().entry_sum(core, factors, function)
        (part,) = core.passes[0].parts
        return sums.column_sums(block_totals(part, factors, formula, self.interpret))[0]

    def least_squares(self, costs: Costs, *args: Any) -> algebra.Solution:
        from jaxmttkrp._backends.pallas.update import least_squares

        rhs, normal, weights, unit, _ = args
        if not _is_updated_in_place(rhs):
            return algebra.least_squares(*args, solver=self._solve)
        fast = functools.partial(least_squares, interpret=self.interpret)
        like = algebra.Solution(weights, rhs, normal, unit)
        return opaque(fast, algebra.least_squares, args, like)

    def normalised(self, factor: Array, weights: Array) -> tuple[Array, Array, Array]:
        from jaxmttkrp._backends.pallas.update import normalised

        plain = functools.partial(algebra.unit_columns_and_gram, self.xp)
        if not _is_updated_in_place(factor):
            return plain(factor)
        like = weights, factor, jax.ShapeDtypeStruct(weights.shape * 2, factor.dtype)
        return opaque(
            functools.partial(normalised, interpret=self.interpret), plain, [factor], like
        )

    def hals(self, guess: Array, rhs: Array, normal: Array, passes: int) -> Array:
        from jaxmttkrp._backends.pallas.dense import hals

        plain = functools.partial(super().hals, passes=passes)
        if len(normal) > _WIDEST_ROW:
            return plain(guess, rhs, normal)
        fast = functools.partial(hals, passes=passes, interpret=self.interpret)
        return opaque(fast, plain, (guess, rhs, normal), guess)

    def _solve(self, rhs: Array, normal: Array, scale: Array) -> Array:
        from jaxmttkrp._backends.pallas.dense import inverse_root

        def fast(rhs: jax.Array, normal: jax.Array, scale: jax.Array) -> Array:
            # Two products, since the error of one with the inverse grows with the condition number.
            root = inverse_root(normal, self.interpret)
            return sums.matmul(sums.matmul(rhs, root.T * scale), root)

        plain, args = functools.partial(algebra.solve, self.xp), (rhs, normal, scale)
        return plain(*args) if len(normal) > _WIDEST_SQUARE else opaque(fast, plain, args, rhs)

    def _mttkrp(self, core: Core, factors: Factors, mode: int, formula: Formula | None) -> Array:
        from jaxmttkrp._backends.pallas.kernel import mttkrp

        return mttkrp(core.passes[mode], factors, mode, core.shape[mode], formula, self.interpret)


def _is_updated_in_place(factor: Array) -> bool:
    """Whether `update.py` takes a factor. Its products are for float32 alone."""
    length, rank = factor.shape
    return length >= _LONG_FACTOR and rank <= _WIDEST_SQUARE and factor.dtype == np.float32


def _for_kernel(function: EntryFunction, factors: Factors) -> Formula | None:
    """The function as a formula that the kernel can compute at this rank, or `None`."""
    if not isinstance(function, Formula) or factors[0].shape[1] > _WIDEST_ROW:
        return None
    return function if fits_triton(function) else None


COMPILED, INTERPRETED = Pallas(interpret=False), Pallas(interpret=True)
