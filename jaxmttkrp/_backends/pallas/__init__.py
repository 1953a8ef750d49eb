"""The `pallas` back ends: kernels for an NVIDIA GPU, compiled or interpreted.

The kernels are imported late, so that all else works on a JAX that has dropped Pallas's Triton.
"""

import functools
import importlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmttkrp._backends import portable
from jaxmttkrp._backends.pallas import plans
from jaxmttkrp._backends.pallas.formulas import fits_triton
from jaxmttkrp._backends.pallas.lanes import LANES, Lanes, pack_lanes
from jaxmttkrp._backends.pallas.traffic import Traffic
from jaxmttkrp._backends.protocol import Backend, Work
from jaxmttkrp._dense import algebra, sums
from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._plumbing.formula import EntryFunction, Formula
from jaxmttkrp._plumbing.opaque import opaque
from jaxmttkrp._schedule.costs import Costs
from jaxmttkrp._schedule.layout import Core, Pass
from jaxmttkrp._schedule.packing import PIECE
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._util.arrays import Array, Factors

# The largest ranks at which a program holds whole rows, and three square matrices, in registers.
_WIDEST_ROW, _WIDEST_SQUARE = 1024, 64
# Empty slices get lanes, which store their zeros, if there are this many nonzeros for each.
_NONZEROS_PER_EMPTY_SLICE = 8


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
        return Traffic(merges=True, chunk_bytes=1 << 20 if platform == "cpu" else 1 << 28)

    def pack(
        self, trees: Sequence[Csf], format: Format, costs: Costs, placement: Placement
    ) -> list[Pass]:
        length = trees[0].shape[trees[0].modes[0]]
        spare = [len(t.slice_rows) + len(t.values) // _NONZEROS_PER_EMPTY_SLICE for t in trees]
        every_row = bool(placement.gather(spare).min() >= length)
        compensated = format.block_size is None or format.block_size > LANES * PIECE
        plan = plans.as_published if format.name in ("csf", "b-csf") else plans.balanced

        def pack(csf: Csf) -> Pass:
            empty = np.delete(np.arange(length), csf.slice_rows) if every_row else np.zeros(0, int)
            planned = plan(csf, format, empty)
            return pack_lanes(csf, planned, writes_every_row=every_row, compensated=compensated)

        return list(map(pack, trees))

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
        return algebra.least_squares(*args, solver=self._solve)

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


def _for_kernel(function: Any, factors: Factors) -> Formula | None:
    """The function as a formula that the kernel can compute at this rank, or `None`."""
    fits = isinstance(function, Formula) and fits_triton(function)
    return function if fits and factors[0].shape[1] <= _WIDEST_ROW else None


COMPILED, INTERPRETED = Pallas(interpret=False), Pallas(interpret=True)
