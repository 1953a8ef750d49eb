"""The seeded draws of the differential test, from everything that selects code in a kernel.

To add a path, give it a line in `SCENARIOS` and in `paths.py`. It may need a new tensor in
`tensors.py` or a new operation in `operations.py`. A scenario's draws depend on its name alone.
"""

import itertools
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tests.backends.differential import dense_operations as dense_op
from tests.backends.differential import operations as op
from tests.backends.differential import tensors

MIB = 1 << 20


class Processor(NamedTuple):
    vector_bytes: int
    registers: int
    cache_bytes: int


# The vector bytes and the registers of SSE2, NEON, AVX2 and AVX-512.
VECTORS = ((16, 16), (16, 32), (32, 16), (64, 32))


def half_of_the_registers(registers):
    return registers // 2


def an_eighth_of_the_registers(registers):
    return registers // 8


def a_tile_of_outer_products(registers):
    return registers // 8 + 1


def one_vector(registers):
    """For a kernel that takes whole rows, and so has no tile."""
    return 1


def four_vectors(registers):
    return 4


class Scenario(NamedTuple):
    """An operation on a layout.

    Attributes:
        paths: those that the llvm back end must take, as `paths.py` names them.
        pallas: the Pallas kernels that must be launched.
        tile: the vectors in the kernel's tile of columns, given the number of registers.
        allows: whether a draw can take these paths.
    """

    operation: object
    tensor: Callable
    paths: set[str]
    pallas: set[str] = frozenset({"mttkrp_blocks"})
    tile: Callable[[int], int] = half_of_the_registers
    allows: Callable[["Draw"], bool] = lambda draw: True


def _in_one_tile(draw):
    return draw.rank <= draw.tile


def _in_bands(draw):
    return draw.processor.cache_bytes >= MIB and draw.row_bytes >= 192


def _unchanged_values(draw):
    return draw.batch != "values" and not draw.variable


_COMPILED, _VALUES_ONLY, _NOT_COMPILED = map(op.Entrywise, op.FORMULAS)
_FUSED, _SUMS = {"fused formula", "entry sums"}, {"mttkrp_blocks", "entry_sum_blocks"}
_PRODUCT = {"tile": an_eighth_of_the_registers}
_TTMC = {"tile": a_tile_of_outer_products}
_FITS, _WHOLE = {"slice moments", "slice squares"}, {"tile": one_vector}
_SAMPLES = {"tables", "draw", "listed entries", "scatter"}
_UPDATE = {"tensor": tensors.no_tensor, "pallas": set(), "tile": four_vectors}
_IN_PLACE = _UPDATE | {
    "pallas": {"solve_rows"},
    "allows": lambda draw: draw.rank <= 64 and draw.dtype == "float32",
}

SCENARIOS = {
    "loose": Scenario(
        op.Mttkrp(), tensors.loose, {"loose", "pieces"}, {"mttkrp_blocks", "mttkrp_pieces"}
    ),
    "fibers": Scenario(op.Mttkrp(), tensors.fibers, {"fibers"}),
    "hybrid-gradient": Scenario(op.Gradient(), tensors.hybrid, {"loose"}),
    "memo": Scenario(op.Sweep(), tensors.hybrid, {"memo", "pieces"}, allows=_unchanged_values),
    "bytes": Scenario(op.Sweep(), tensors.counts, {"bytes", "memo"}, allows=_unchanged_values),
    "bands": Scenario(op.Mttkrp(), tensors.bands, {"bands", "pieces"}, allows=_in_bands),
    "merged": Scenario(op.Sweep(), tensors.merged, {"merged", "expansion", "loose"}),
    "dense": Scenario(op.Sweep(), tensors.dense, {"merged", "dense"}, **_PRODUCT),
    "prefetch": Scenario(op.Mttkrp(), tensors.large_factor, {"prefetch"}),
    "far-prefetch": Scenario(
        op.Mttkrp(), tensors.huge_factor, {"far prefetch"}, allows=lambda draw: not draw.batch
    ),
    "formula": Scenario(_COMPILED, tensors.hybrid, _FUSED | {"fibers"}, _SUMS, allows=_in_one_tile),
    "formula-bytes": Scenario(
        _COMPILED, tensors.counts, {"bytes"}, _SUMS, allows=_unchanged_values
    ),
    "formula-merged": Scenario(
        _COMPILED, tensors.merged, _FUSED | {"merged"}, _SUMS, allows=_in_one_tile
    ),
    "formula-dense": Scenario(
        _COMPILED, tensors.dense, {"fused formula", "dense"}, _SUMS, **_PRODUCT
    ),
    "formula-bands": Scenario(
        _VALUES_ONLY, tensors.bands, {"fused formula", "bands"}, _SUMS, allows=_in_bands
    ),
    "formula-tiles": Scenario(
        _COMPILED, tensors.loose, {"sampled model"}, _SUMS, allows=lambda d: not _in_one_tile(d)
    ),
    "formula-in-xla": Scenario(_NOT_COMPILED, tensors.fibers, {"sampled model"}),
    "ttmc": Scenario(op.Ttmc(), tensors.hybrid, {"ttmc", "fibers", "pieces"}, **_TTMC),
    "ttmc-loose": Scenario(op.Ttmc(), tensors.loose, {"ttmc", "pieces"}, **_TTMC),
    "ttmc-bytes": Scenario(
        op.Ttmc(), tensors.counts, {"ttmc", "bytes"}, allows=_unchanged_values, **_TTMC
    ),
    "ttmc-merged": Scenario(op.Ttmc(), tensors.merged, {"ttmc", "merged"}, **_TTMC),
    "ttmc-dense": Scenario(op.Ttmc(), tensors.dense, {"ttmc", "merged", "dense"}, **_TTMC),
    "least-squares": Scenario(
        dense_op.LeastSquares(False, True), paths={"least squares"}, **_UPDATE
    ),
    "least-squares-short": Scenario(
        dense_op.LeastSquares(False, False),
        tensors.no_tensor,
        {"least squares"},
        {"inverse_root"},
        allows=lambda draw: draw.rank <= 64,
        **_PRODUCT,
    ),
    "overshoot": Scenario(dense_op.LeastSquares(True, True), paths={"overshoot"}, **_UPDATE),
    "overshoot-short": Scenario(dense_op.LeastSquares(True, False), paths={"overshoot"}, **_UPDATE),
    "wide-gram": Scenario(
        dense_op.WideGram(),
        tensors.no_tensor,
        {"wide gram"},
        set(),
        allows=lambda draw: draw.rank >= max(draw.tile, 8),
        **_PRODUCT,
    ),
    "hals": Scenario(dense_op.Hals(), tensors.no_tensor, {"hals"}, {"hals"}),
    "long-factor": Scenario(
        dense_op.LongFactor(), paths={"random start", "product in place"}, **_UPDATE
    ),
    "slice-fits": Scenario(op.SliceFits(), tensors.hybrid, _FITS | {"fibers", "pieces"}, **_WHOLE),
    "slice-fits-bytes": Scenario(
        op.SliceFits(), tensors.counts, _FITS | {"bytes"}, tile=one_vector, allows=_unchanged_values
    ),
    "slice-fits-merged": Scenario(op.SliceFits(), tensors.merged, _FITS | {"merged"}, **_WHOLE),
    "slice-fits-dense": Scenario(op.SliceFits(), tensors.dense, {"merged", "dense"}, **_WHOLE),
    "row-step": Scenario(dense_op.RowStep(), tensors.no_tensor, {"row step"}, set(), **_WHOLE),
    "shared-step": Scenario(
        dense_op.SharedStep(), tensors.no_tensor, {"shared step"}, set(), **_WHOLE
    ),
    "samples": Scenario(op.Samples(), tensors.no_tensor, _SAMPLES, set()),
    "column-map": Scenario(dense_op.ColumnMap(), paths={"column map"}, **_UPDATE),
    "least-squares-in-place": Scenario(
        dense_op.LeastSquares(False, True), paths=set(), **_IN_PLACE
    ),
    "overshoot-in-place": Scenario(dense_op.LeastSquares(True, True), paths=set(), **_IN_PLACE),
}


class Draw(NamedTuple):
    """One case.

    Attributes:
        rank: the columns that a kernel sees. A batch that is folded into the rank shares them out.
        batch: what `vmap` maps: "inputs", "values" or nothing.
        checked: whether the kernels test each read and write. Users run those that do not.
    """

    name: str
    processor: Processor
    dtype: str
    rank: int
    order: int
    variable: bool
    batch: str
    checked: bool
    seed: int

    @property
    def scenario(self):
        return SCENARIOS[self.name]

    @property
    def lanes(self):
        return self.processor.vector_bytes // np.dtype(self.dtype).itemsize

    @property
    def tile(self):
        return self.lanes * self.scenario.tile(self.processor.registers)

    @property
    def row_bytes(self):
        return self.rank * np.dtype(self.dtype).itemsize

    def __str__(self):
        processor = "{}x{}".format(*self.processor)
        words = self.name, processor, self.dtype, f"rank{self.rank}", self.batch
        return "-".join(filter(None, words))


# Where a rank lies: its whole tiles, the vectors that are added to those, and whether a last
# vector repeats columns of the one before. The riskiest come first.
PLACES = (
    (1, 0, True),
    (0, 1, True),
    (2, 0, True),
    (1, -1, True),
    (1, 0, False),
    (0, 0, False),
)


def _drawn(name, key, rank_of, **fixed):
    """A draw that the scenario allows, or `None`. `rank_of(draw, rng)` gives its rank."""
    rng = np.random.default_rng(zlib.crc32(f"{name} {key}".encode()))

    def pick(*options):
        return options[rng.integers(len(options))]

    for _ in range(100):
        batch = pick("", "", "", "inputs", "inputs", "values")
        if SCENARIOS[name].tensor is tensors.no_tensor and batch == "values":
            continue
        draw = Draw(
            name,
            Processor(*fixed.get("vectors", pick(*VECTORS)), pick(0, MIB // 2, MIB, 2 * MIB)),
            fixed.get("dtype", pick("float32", "float32", "float64")),
            rank=0,
            order=pick(2, 3, 3, 4, 5),
            variable=batch == "values" or pick(False, False, False, True),
            batch=batch,
            checked=pick(False, True),
            seed=int(rng.integers(2**31)),
        )
        if (rank := rank_of(draw, rng)) and draw.scenario.allows(draw := draw._replace(rank=rank)):
            return draw
    return None


def _at(place):
    tiles, vectors, repeats = place

    def rank_of(draw, rng):
        # A remainder that is a power of two gets a narrower vector, which repeats nothing.
        remainders = [r for r in range(draw.lanes) if bool(r & (r - 1)) == repeats]
        if not (tiles or vectors):
            remainders = range(1, draw.lanes)
        elif not repeats:
            remainders = [0]
        whole = tiles * draw.tile + vectors * draw.lanes
        return whole + int(rng.choice(remainders)) if remainders else None

    return rank_of


def of_scenario(name):
    """A draw at each place that the scenario allows."""
    return list(filter(None, (_drawn(name, place, _at(place)) for place in PLACES)))


def every_remainder():
    """Each rank within a vector of a tile's end, for vectors of 2, 4, 8 and 16 numbers."""
    names = itertools.cycle(("bands", "loose", "fibers", "column-map", "bands", "overshoot-short"))
    for vectors, dtype in zip(VECTORS, ("float64", "float32", "float32", "float32"), strict=True):
        lanes = vectors[0] // np.dtype(dtype).itemsize
        for offset in range(1 - lanes, lanes):
            key, fixed = (vectors, dtype, offset), {"vectors": vectors, "dtype": dtype}
            # Bands need longer rows than the narrowest tile has.
            name = next(name for name in names if lanes > 2 or name != "bands")
            yield _drawn(name, key, lambda draw, _, n=offset: draw.tile + n, **fixed)


_BY_SCENARIO = [of_scenario(name) for name in SCENARIOS]
QUICK = [draws[0] for draws in _BY_SCENARIO]
SLOW = [draw for draws in _BY_SCENARIO for draw in draws[1:]]
REMAINDERS = list(every_remainder())
