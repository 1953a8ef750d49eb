"""A tensor's structure in each mode, and what that costs in each format."""

import math
from typing import Any

import numpy as np

from jaxmttkrp._building.build import build_schedule
from jaxmttkrp._building.choice import laid_out_for_a_gpu
from jaxmttkrp._formats.counts import format_costs
from jaxmttkrp._formats.csf import Csf, build_csf, fiber_counts, mode_order
from jaxmttkrp._formats.hybrid import COO, CSF, CSL, Format, partition
from jaxmttkrp._formats.imbalance import WARPS, imbalance
from jaxmttkrp._interop import as_tensor
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._tensor.entries import Entries

_GROUPS = {"coo": COO, "csl": CSL, "b-csf": CSF}
_MODEL = (
    f"Imbalance is a model, not a measurement: blocks of {WARPS} warps, and a cycle per nonzero."
)


def stats(
    x: object, *, fiber_threshold: int | None = 128, block_size: int | None = 512
) -> dict[str, Any]:
    """Slices, fibers, storage, operations and modelled load imbalance, ready for JSON.

    Args:
        x: a `SparseTensor`, another library's sparse tensor, or a dense array.
        fiber_threshold: the most nonzeros in a fiber segment; `None` for no fiber splitting.
        block_size: the most nonzeros in a block; `None` for no slice splitting.

    Returns:
        Facts about the whole tensor, and under `"modes"` a dict per mode with these keys:

        - `mode`, `length`, `mode_order`: the tree's levels, from the slices to the leaves.
        - `slices`, `fibers`: how many are not empty.
        - `nonzeros_per_slice`, `nonzeros_per_fiber`: their `mean`, `std` and `max`.
        - `groups`: the `slices`, `nonzeros` and `share` of nonzeros in `coo`, `csl` and `b-csf`.
        - `index_words`, `operations_per_rank`: for `coo`, `f-coo`, `csf` and `hb-csf`.
        - `modelled_imbalance`: `warp`, `block` and `cycles`, for `no_splitting`,
          `fiber_splitting` and `both`.
        - `schedule`: the `bytes` that the mode's MTTKRP reads from the default schedule, its
          `slots` for values, and the share of those that are `padding`. Modes that are
          `merged_with` each other share their slots, and each counts them in full.
        - `live_lanes`: the share of row slots that hold a nonzero, over the steps of the Pallas
          kernel on the layout that a GPU gets, or `None` where that kernel has no work.
        - `gpu_counts`: that kernel's `programs`, the `schedule_bytes` that it reads, and the
          `rows_read` and `rows_written` of matrices as wide as the rank, or `None` likewise.

    >>> stats([[1, 0, 2], [0, 3, 0]])["modes"][0]["index_words"]
    {'coo': 6, 'f-coo': 4, 'csf': 7, 'hb-csf': 6}
    """
    format = Format.checked("hb-csf", fiber_threshold, block_size)
    x = as_tensor(x)
    entries = Entries.of(x)
    fibers = fiber_counts(entries)
    modes = [
        _tree(build_csf(entries, mode_order(mode, x.shape, fibers)), length, format)
        for mode, length in enumerate(x.shape)
    ]
    on_gpu = laid_out_for_a_gpu(entries, format)
    modes = [tree | _lanes(on_gpu, mode) for mode, tree in enumerate(modes)]
    del on_gpu
    s = build_schedule(x, fiber_threshold=fiber_threshold, block_size=block_size)
    return {
        "shape": list(x.shape),
        "nnz": x.nnz,
        "density": x.nnz / math.prod(x.shape),
        "fiber_threshold": format.fiber_threshold,
        "block_size": format.block_size,
        "imbalance_model": _MODEL,
        "schedule": {"backend": s.backend, "dtype": str(s.dtype), "bytes": int(s.nbytes)},
        "modes": [tree | {"schedule": _scheduled(s, mode)} for mode, tree in enumerate(modes)],
    }


def _tree(csf: Csf, length: int, format: Format) -> dict[str, Any]:
    slices, fibers = csf.slice_lengths, csf.fiber_lengths
    groups, costs = partition(csf, format.name), format_costs(csf)
    members = {name: slices[groups == group] for name, group in _GROUPS.items()}
    splittings = {
        "no_splitting": (None, None),
        "fiber_splitting": (format.fiber_threshold, None),
        "both": (format.fiber_threshold, format.block_size),
    }
    return {
        "mode": csf.modes[0],
        "length": length,
        "mode_order": list(csf.modes),
        "slices": len(slices),
        "fibers": len(fibers),
        "nonzeros_per_slice": _spread(slices),
        "nonzeros_per_fiber": _spread(fibers),
        "groups": {
            name: {
                "slices": len(part),
                "nonzeros": int(part.sum()),
                "share": float(part.sum() / slices.sum()),
            }
            for name, part in members.items()
        },
        "index_words": {name: cost.words for name, cost in costs.items()},
        "operations_per_rank": {name: cost.operations for name, cost in costs.items()},
        "modelled_imbalance": {
            name: imbalance(csf, *limits)._asdict() for name, limits in splittings.items()
        },
    }


def _spread(lengths: np.ndarray) -> dict[str, float]:
    return {"mean": float(lengths.mean()), "std": float(lengths.std()), "max": int(lengths.max())}


def _lanes(s: Schedule, mode: int) -> dict[str, Any]:
    if (work := ops.work(s, mode)) is None:
        return {"live_lanes": None, "gpu_counts": None}
    counts = {
        "programs": work.programs,
        "schedule_bytes": ops.footprint(s, mode)[0],
        "rows_read": work.rows_read,
        "rows_written": work.rows_written,
    }
    return {"live_lanes": work.nonzeros / work.slots, "gpu_counts": counts}


def _scheduled(s: Schedule, mode: int) -> dict[str, Any]:
    nbytes, slots, group = ops.footprint(s, mode)
    others = [other for other in group if other != mode]
    return {"bytes": nbytes, "slots": slots, "padding": 1 - s.nnz / slots, "merged_with": others}
