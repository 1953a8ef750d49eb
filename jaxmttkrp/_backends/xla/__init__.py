"""The `xla` back end: padded segments and `segment_sum`, on any device that JAX has."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxmttkrp._backends import portable
from jaxmttkrp._backends.protocol import Backend
from jaxmttkrp._backends.xla import kernels
from jaxmttkrp._backends.xla.costs import ACCELERATOR, CPU, Profile
from jaxmttkrp._backends.xla.runs import Segments
from jaxmttkrp._backends.xla.segments import segment_parts
from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._plumbing import workarounds
from jaxmttkrp._plumbing.formula import EntryFunction
from jaxmttkrp._schedule.layout import Core, Keys, Pass
from jaxmttkrp._schedule.packing import with_rows, without_unused_parts
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._util.arrays import Array, Factors


class Xla(Backend):
    automatic = True

    def costs(self, platform: str) -> Profile:
        return CPU if platform == "cpu" else ACCELERATOR

    def compiler_options(self, costs: Any) -> dict[str, int]:
        return workarounds.widest_vectors() if costs.vector_bytes else {}

    def pack(
        self, trees: Sequence[Csf], format: Format, costs: Any, placement: Placement
    ) -> list[Pass]:
        shards = segment_parts(trees, format, costs, placement)
        passes = []
        for csf, parts in zip(trees, shards, strict=True):
            aligned = [part for part in parts if part.aligned]  # it has its rows already
            one = with_rows(parts[len(aligned) :], csf.slice_rows, csf.shape[csf.modes[0]])
            passes.append(dataclasses.replace(one, parts=(*aligned, *one.parts)))
        return without_unused_parts(passes, placement)

    def mttkrp(self, core: Core, factors: Factors, mode: int) -> Array:
        one, costs = core.passes[mode], core.costs
        assert isinstance(costs, Profile)
        if isinstance(first := one.parts[0], Segments):
            return kernels.mttkrp(one, factors, core.shape, mode, costs)
        out = portable.mttkrp(core, factors, mode)
        if isinstance(first, Keys):
            (out,) = workarounds.kept_from_unrolling(
                [out], factors[0], len(first.indices), costs.vector_bytes
            )
        return out

    def reweighted_mttkrp(
        self, core: Core, factors: Factors, mode: int, function: EntryFunction
    ) -> Array:
        one = portable.reweighted(core, factors, mode, function)
        return self.mttkrp(core.with_pass(mode, one), factors, mode)


BACKEND = Xla()
