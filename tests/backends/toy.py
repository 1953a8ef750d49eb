"""A whole back end: plain coordinates, and a kernel of its own for the MTTKRP alone."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxmttkrp._backends.protocol import Backend
from jaxmttkrp._schedule.packing import slot_fields, with_rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coordinates:
    rows: jax.Array
    indices: dict
    values: jax.Array
    positions: jax.Array

    def coordinates(self, mode):
        return {mode: self.rows} | self.indices


class Toy(Backend):
    def pack(self, trees, format, costs, placement):
        passes = []
        for csf in trees:
            slices = np.repeat(np.arange(len(csf.slice_rows)), csf.slice_lengths)
            indices = {mode: csf.indices[mode] for mode in csf.modes[1:]}
            part = Coordinates(slices, indices, *slot_fields(csf.values))
            passes.append(with_rows([part], csf.slice_rows, csf.shape[csf.modes[0]]))
        return passes

    def mttkrp(self, core, factors, mode):
        one = core.passes[mode]
        (part,) = one.parts
        rows = jnp.stack([factors[m][index] for m, index in part.indices.items()]).prod(axis=0)
        length = core.shape[mode]
        sums = jax.ops.segment_sum(
            rows * part.values[:, None], part.rows, length + len(one.piece_rows)
        )
        return sums[:length].at[one.piece_rows].add(sums[length:])


BACKEND = Toy()
