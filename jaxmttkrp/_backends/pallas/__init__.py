"""The `pallas` back ends: the paper's B-CSF kernel for a GPU, compiled or interpreted."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxmttkrp._backends.blocks import Blocks, pack_blocks
from jaxmttkrp._backends.portable import add_pieces
from jaxmttkrp._backends.xla import Xla
from jaxmttkrp._backends.xla.costs import Profile
from jaxmttkrp._backends.xla.kernels import Sums, add_segments
from jaxmttkrp._backends.xla.segments import segment_parts
from jaxmttkrp._distributed.placement import Placement
from jaxmttkrp._formats.csf import Csf
from jaxmttkrp._formats.hybrid import CSF, Format, partition
from jaxmttkrp._schedule.layout import Core, Factors, Pass
from jaxmttkrp._schedule.packing import with_rows, without_unused_parts
from jaxmttkrp._util.arrays import Array


def is_gpu(device: jax.Device) -> bool:
    """Whether Pallas's Triton back end could have a chance on this device."""
    return device.platform == "gpu"


class Pallas(Xla):
    optional = True

    def __init__(self, interpret: bool) -> None:
        self.interpret, self.automatic = interpret, not interpret

    def unsuited(self, device: jax.Device) -> str | None:
        if self.interpret or is_gpu(device):
            return None
        return "a GPU ('pallas-interpret' runs the same kernel slowly without one)"

    def costs(self, platform: str) -> Profile:
        return dataclasses.replace(super().costs(platform), merges=False)

    def pack(
        self, trees: Sequence[Csf], format: Format, costs: Any, placement: Placement
    ) -> list[Pass]:
        rest = [partition(csf, format.name) != CSF for csf in trees]
        shards = segment_parts(trees, rest, format, costs, placement, all_slices=False)
        passes = [
            with_rows(
                [pack_blocks(csf, ~slices, format), *parts], csf.slice_rows, csf.shape[csf.modes[0]]
            )
            for csf, slices, parts in zip(trees, rest, shards, strict=True)
        ]
        return without_unused_parts(passes, placement)

    def mttkrp(self, core: Core, factors: Factors, mode: int) -> Array:
        one, length, other = core.passes[mode], core.shape[mode], factors[mode - 1]
        if not isinstance(one.parts[0], Blocks):
            return super().mttkrp(core, factors, mode)
        # Imported late, so that all else works on a JAX that has dropped Pallas's Triton.
        from jaxmttkrp._backends.pallas.kernel import add_blocks

        assert isinstance(core.costs, Profile)
        out = jnp.zeros((length + len(one.piece_bundles), other.shape[1]), other.dtype)
        sums = Sums(add_blocks(out, one.parts[0], factors, interpret=self.interpret), out[:0])
        for part in one.parts[1:]:
            sums = add_segments(sums, part, factors, core.costs)
        return add_pieces(sums.rows[:length], sums.rows[length:], one)


COMPILED, INTERPRETED = Pallas(interpret=False), Pallas(interpret=True)
