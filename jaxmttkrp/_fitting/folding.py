"""Folding in: new rows for one factor, fitted by a model's own method with the others fixed.

A new row must not depend on the others that come with it. The penalties of `cp_als` and
`cp_complete` are relative to a whole factor, so here they are taken from the model's own rows.
"""

from collections.abc import Iterator

import numpy as np

from jaxmttkrp._building.build import build_schedule
from jaxmttkrp._methods import METHODS
from jaxmttkrp._methods.listing import Keywords, Listing
from jaxmttkrp._methods.options import amounts_by_mode, plain_options
from jaxmttkrp._ops.public import ttmc
from jaxmttkrp._tensor.model import CPModel, Model, TuckerModel
from jaxmttkrp._tensor.sampling import times_mode
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.errors import DegeneracyWarning, silenced

# Up to this size, NumPy finishes before JAX would have compiled.
_MOST_ON_HOST = 100_000
_ENTRIES_PER_CHUNK, _MOST_PASSES = 1 << 16, 2000


def new_rows(
    model: Model, method: str, options: Keywords, noise: float, x: SparseTensor, mode: int
) -> np.ndarray:
    """A factor row for each slice of `x` in `mode`, given the variance of the model's errors."""
    if isinstance(model, TuckerModel):
        return _projected_rows(model, x, mode)
    listing, dtype = METHODS[method], model.factors[mode].dtype
    own = {name: options.get(name, default) for name, default in listing.defaults.items()}
    own = plain_options(listing, own, x.ndim)
    if method not in ("als", "complete", "implicit"):
        return _by_solver(model, listing, own, x, mode).astype(dtype)
    model = CPModel(model.weights.astype(float), [f.astype(float) for f in model.factors])
    if method == "implicit":
        start = np.zeros((x.shape[mode], model.rank))
        return _weighted_rows(model, own, x, mode, start).astype(dtype)
    nonnegative = mode in own["nonnegative"]
    if method == "als":
        return _minimum(*_whole_slices(model, own, x, mode), nonnegative).astype(dtype)
    equations = _stored_entries(model, own["reg"], noise, x, mode)
    return np.vstack([_minimum(*row, 0.0, nonnegative) for row in equations]).astype(dtype)


def moved_rows(
    model: Model, method: str, options: Keywords, x: SparseTensor, mode: int, rows: np.ndarray
) -> np.ndarray:
    """`rows`, after the entries in the slices of `x` have joined those that they were fitted to.

    The old entries are not known. For plain least squares that loses nothing.
    """
    if isinstance(model, TuckerModel):
        return rows + _projected_rows(model, x, mode)
    if method == "implicit":
        return _weighted_rows(model, options, x, mode, rows).astype(rows.dtype)
    own = plain_options(METHODS[method], options, x.ndim)
    l1 = np.broadcast_to(own.get("l1", 0), x.ndim)[mode]
    is_constrained = method == "als" and (mode in own.get("nonnegative", ()) or l1 > 0)
    if method not in ("als", "apr") or is_constrained:
        raise ValueError(
            f"under the method {method}{' with nonnegative or l1' * bool(is_constrained)}, a label "
            "cannot be updated from its new rows alone; give its old rows too, and set replace "
            "(--replace)"
        )
    return rows + new_rows(model, method, options, 1.0, x, mode)


def _weighted_rows(
    model: CPModel, options: Keywords, x: SparseTensor, mode: int, start: np.ndarray
) -> np.ndarray:
    """The rows that `cp_implicit` gives with the entries of `x`. `start` is the rows without."""
    if (weight := options.get("weight")) is None or (reg := options.get("reg")) is None:
        raise ValueError("to fold into this model, give LabelledModel its weight= and reg=")
    if (x.values < 0).any():
        raise ValueError("cp_implicit weighs entries by their values, but some are negative")
    weights, factors = model.weights.astype(float), [f.astype(float) for f in model.factors]
    others = [other for other in range(x.ndim) if other != mode]
    shared = np.outer(weights, weights) * np.prod([factors[m].T @ factors[m] for m in others], 0)
    # The solver's ridge is `reg` over a component's weight. A component of weight 0 stays at 0.
    lengths, own = np.sqrt(shared.diagonal()), np.linalg.norm(factors[mode], axis=0)
    alive = lengths * own > 1e-9 * np.max(lengths * own)
    shared, rows = shared[alive][:, alive], start.astype(float)
    # The last term is for a model without a ridge, whose components may be too many to tell apart.
    ridge = np.diag(reg * lengths[alive] / own[alive] + 1e-12 * shared.diagonal())
    for row, entries in zip(rows, _slices(x, mode), strict=True):
        normal, pull, sums = ridge.copy(), np.zeros(len(shared)), np.zeros(2)
        for chunk in _chunks(entries := entries[x.values[entries] > 0]):
            k = (weights * np.prod([factors[m][x.coords[chunk, m]] for m in others], 0))[:, alive]
            confidence, before = weight * np.log2(1 + x.values[chunk].astype(float)), k @ row[alive]
            normal += k.T * (confidence - 1) @ k
            pull += (confidence - (confidence - 1) * before) @ k
            sums += confidence.sum(), before.sum()
        # The old entries resist a move too. Where entries of weight c have been fitted by m, they
        # and the absent ones have a mean weight of c / (c - (c - 1) m).
        c, level = np.clip(sums / max(len(entries), 1), [1, 0], [np.inf, 0.9])
        row[alive] += np.linalg.solve(normal + shared * (c / (c - (c - 1) * level)), pull)
    return rows


def _slices(x: SparseTensor, mode: int) -> list[np.ndarray]:
    """The positions of each slice's entries."""
    order = np.argsort(x.coords[:, mode], kind="stable")
    return np.split(order, np.bincount(x.coords[:, mode]).cumsum()[:-1])


def _chunks(entries: np.ndarray) -> list[np.ndarray]:
    return np.array_split(entries, 1 + len(entries) // _ENTRIES_PER_CHUNK)


def _whole_slices(
    model: CPModel, options: Keywords, x: SparseTensor, mode: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The normal matrix of `cp_als`, each row's right-hand side, and the slope of the l1 term."""
    normal, ridge = np.outer(model.weights, model.weights), options["reg"]
    l1 = amounts_by_mode("l1", options["l1"], x.ndim, None)
    for other, factor in enumerate(model.factors):
        if other != mode:
            normal *= (gram := factor.T @ factor)
            squares = np.where(gram.diagonal() > 0, gram.diagonal(), 1)
            ridge = ridge + l1[other] / len(factor) * np.abs(factor).sum(axis=0) ** 2 / squares
    slope = l1[mode] * np.abs(model.factors[mode]).mean(axis=0) * normal.diagonal()
    rhs = np.array([rhs for _, rhs, _ in _slice_sums(model, x, mode, with_normal=False)])
    return normal + np.diag(ridge * normal.diagonal()), rhs, slope


def _stored_entries(
    model: CPModel, reg: float | None, noise: float, x: SparseTensor, mode: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each row's normal equations under `cp_complete`: with its ridge, or a Gaussian prior."""
    old, others = model.factors[mode], model.factors[:mode] + model.factors[mode + 1 :]
    # By component, the mean square of what multiplies the row in an entry.
    squares = model.weights**2 * np.prod([np.mean(f**2, axis=0) for f in others], axis=0)
    # The second term allows for the error of a mean that is taken from few rows.
    spread = old.var(axis=0) + np.mean(old**2, axis=0) / len(old)
    precision = np.maximum(noise / np.maximum(spread, 1e-100), 1e-10 * squares)
    for normal, rhs, count in _slice_sums(model, x, mode, with_normal=True):
        if reg is None:
            yield normal + np.diag(precision), rhs + precision * old.mean(axis=0)
        else:
            yield normal + np.diag(reg * count * squares), rhs


def _slice_sums(
    model: CPModel, x: SparseTensor, mode: int, with_normal: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """For each slice, the sums of k kᵀ and of x k over its entries, and their number.

    k is the product of the weights and of the entry's rows in the other modes.
    """
    others = np.delete(range(x.ndim), mode)
    for entries in _slices(x, mode):
        normal, rhs = np.zeros((model.rank, model.rank)), np.zeros(model.rank)
        for chunk in _chunks(entries):
            k = model.weights * np.prod([model.factors[m][x.coords[chunk, m]] for m in others], 0)
            normal += k.T @ k if with_normal else 0
            rhs += x.values[chunk] @ k
        yield normal, rhs, len(entries)


def _minimum(
    normal: np.ndarray, rhs: np.ndarray, slope: np.ndarray | float, nonnegative: bool
) -> np.ndarray:
    """For each row of `rhs`, the a with the least `a @ normal @ a / 2 − rhs @ a + slope @ |a|`."""
    sizes = np.sqrt(np.where(normal.diagonal() > 0, normal.diagonal(), 1))
    normal, rhs, slope = normal / np.outer(sizes, sizes), np.atleast_2d(rhs) / sizes, slope / sizes
    rows = rhs @ np.linalg.pinv(normal, 1e-13, hermitian=True)
    # With a bound or an l1 term, coordinate descent goes on from there until each row has settled.
    active = np.flatnonzero(np.any(slope) | (nonnegative & (rows < 0).any(axis=1)))
    for _ in range(_MOST_PASSES):
        if not len(active):
            break
        now, before, targets = rows[active], rows[active], rhs[active]
        for r in range(len(normal)):
            best = targets[:, r] - now @ normal[r] + now[:, r] * normal[r, r]
            signs = 1 if nonnegative else np.sign(best)
            now[:, r] = signs * np.maximum(signs * best - slope[r], 0)
        rows[active] = now
        active = active[np.abs(now - before).max(axis=1) > 1e-7 * np.abs(now).max(axis=1)]
    return rows / sizes


def _by_solver(
    model: CPModel, listing: Listing, options: Keywords, x: SparseTensor, mode: int
) -> np.ndarray:
    """The rows from the method's solver, for one whose objective is a sum over the slices."""
    weights, factors = model
    old = factors[mode]
    # A method that takes absent entries as unknown learns from the old rows what a row is like.
    # Any other would fit them to zeros, and spend its samples there.
    examples = old[:0] if listing.likelihood(options).absent_are_zeros else old
    first = np.vstack([examples, np.tile(old.mean(axis=0), (x.shape[mode], 1))])
    start = CPModel(weights, [*factors[:mode], first, *factors[mode + 1 :]])
    x = SparseTensor(x.coords + len(examples) * (np.arange(x.ndim) == mode), x.values, start.shape)
    fixed = [other for other in range(x.ndim) if other != mode]
    s = build_schedule(x, backend="numpy" if x.nnz <= _MOST_ON_HOST else "auto")
    with silenced(DegeneracyWarning):  # a few rows cannot show that
        result = listing.solver()(
            s, model.rank, init=start, fixed_modes=fixed, sort=False, **options
        )

    # Solvers move all scale into the weights. It is moved back into the new rows.
    fitted = result.model
    gained, had = np.asarray(fitted.weights, np.float64), weights.astype(np.float64)
    for other in fixed:
        gained = gained * np.einsum("ir,ir->r", np.asarray(fitted.factors[other]), factors[other])
        had = had * np.einsum("ir,ir->r", factors[other], factors[other])
    scale = np.divide(gained, had, out=np.zeros_like(had), where=had != 0)
    return np.asarray(fitted.factors[mode])[len(examples) :] * scale


def _projected_rows(model: TuckerModel, x: SparseTensor, mode: int) -> np.ndarray:
    """The least-squares rows of a Tucker factor, whether or not the others are orthonormal."""
    core = weighted = model.core.astype(np.float64)
    for other, factor in enumerate(model.factors):
        if other != mode:
            weighted = times_mode(weighted, factor.T @ factor, other)
    core, weighted = (
        np.moveaxis(a, mode, 0).reshape(core.shape[mode], -1) for a in (core, weighted)
    )
    product = ttmc(build_schedule(x, backend="numpy"), model.factors, mode)
    rhs = core @ product.reshape(len(product), -1).T
    return np.linalg.lstsq(core @ weighted.T, rhs)[0].T.astype(model.factors[mode].dtype)
