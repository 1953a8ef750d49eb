"""The labels that a model puts first: for one user, for many, or as the nearest to another."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeGuard

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmttkrp._io.table.labels import MISSING_LABEL
from jaxmttkrp._methods.likelihoods import GAUSSIAN
from jaxmttkrp._methods.listing import Keywords
from jaxmttkrp._models.answers import label_frame, with_column
from jaxmttkrp._models.base import Labelled
from jaxmttkrp._models.lookup import UNSEEN, UnseenCount
from jaxmttkrp._models.tucker_views import core_norms, unit_core
from jaxmttkrp._tensor.model import TuckerModel
from jaxmttkrp._tensor.ranking import best_in_blocks, items_of_each
from jaxmttkrp._tensor.sampling import times_mode
from jaxmttkrp._util.checks import checked_int
from jaxmttkrp._util.errors import warn

# `top` averages up to this many predictions, and beyond that a sample of the omitted modes' cells.
_MOST_AVERAGED, _FEWEST_SAMPLES, _CHUNK = 1 << 24, 1024, 1 << 20
# What a solver leaves of the row of a label without entries is shorter than this share of the
# longest row, and points anywhere.
_NEGLIGIBLE = 1e-6


class Question(NamedTuple):
    """The arguments of `LabelledModel.top`, with modes by number."""

    mode: int
    given: Mapping[int, object]
    length: int
    each: int | None
    among: Iterable[object] | None
    without: object
    reading: Keywords


def top_frames(m: Labelled, question: Question) -> Iterator[pa.Table]:
    """The answer in one frame or more. The question is checked before the first is asked for."""
    mode, labels, count, each, among, without, reading = question
    count = checked_int("count", count, 1)
    if mode in labels or mode == each:
        raise ValueError(f"{m.mode_names[mode]!r} is the mode to rank, so it cannot be given")
    many = {
        other
        for other in (*labels, each)
        if other is not None and (other == each or _is_list(labels[other]))
    }
    if len(many) > 1:
        raise ValueError("only one mode can have many labels; give one label in each of the others")
    each = many.pop() if many else None
    given = {o: m._lookup.index(o, label) for o, label in labels.items() if o != each}
    candidates = _candidates(m, mode, among)
    seen = None if without is None else _seen(m, mode, given, each, without, reading)
    if each is None:
        kept = candidates if seen is None else np.setdiff1d(candidates, seen[1])
        best, predictions = _best_for_one(m, mode, given, kept, count)
        frame = label_frame(m, mode).take(best)
        return iter([with_column(frame, "prediction", pa.array(predictions))])
    users = _candidates(m, each, None)
    if each in labels:
        listed = labels[each]
        users = m._lookup.indices(each, listed if _is_list(listed) else [listed], strict=True)
    barred = _barred(users, candidates, seen)
    blocks = _best_for_each(m, mode, given, each, users, candidates, barred, count)
    return _frames(m, mode, each, blocks)


def similar_labels(m: Labelled, mode: int, label: object, count: int) -> pa.Table:
    """The other labels of a mode, by the cosine of their rows with that of `label`."""
    count, index = checked_int("count", count, 1), m._lookup.index(mode, label)
    # Each column is scaled by the square root of its weight. For a matrix, the cosines then do not
    # depend on the basis.
    if isinstance(m.model, TuckerModel):
        core, _, norms = unit_core(m.model)
        sizes = core_norms(core, mode)
    else:
        norms = [np.linalg.norm(factor.astype(float), axis=0) for factor in m.model.factors]
        sizes = np.abs(m.model.weights) * np.prod(norms, axis=0)
    rows = m.model.factors[mode] * (np.sqrt(sizes) / np.where(sizes > 0, norms[mode], 1))
    lengths = np.linalg.norm(rows, axis=1)
    directed = lengths > _NEGLIGIBLE * lengths.max()
    if not directed[index]:
        raise ValueError(f"the model's row for {label!r} is zero, so no other is similar to it")
    others = _candidates(m, mode, None)
    others = others[directed[others] & (others != index)]
    cosines = np.clip((rows @ rows[index])[others] / (lengths[others] * lengths[index]), -1, 1)
    best = np.argsort(-cosines, kind="stable")[:count]
    return with_column(label_frame(m, mode).take(others[best]), "cosine", pa.array(cosines[best]))


def _is_list(label: object) -> TypeGuard[Iterable[object]]:
    is_one = isinstance(label, str | bytes) or not getattr(label, "ndim", 1)
    return isinstance(label, Iterable) and not is_one


def _candidates(m: Labelled, mode: int, among: Iterable[object] | None) -> np.ndarray:
    """The indices to choose from, in ascending order."""
    if among is None:
        return np.flatnonzero(pc.not_equal(m._lookup.labels[mode], MISSING_LABEL).to_numpy(False))
    if not _is_list(among):
        raise TypeError(f"among must be a list of labels, not {among!r}")
    indices = m._lookup.indices(mode, among, strict=False)
    if lacking := np.count_nonzero(indices == UNSEEN):
        text = f"{lacking:,} of the {len(indices):,} candidates are not in {m.mode_names[mode]!r}"
        if lacking == len(indices):
            raise ValueError(text)
        warn(f"{text}, and are left out")
    return np.unique(indices[indices != UNSEEN])


def _best_for_one(
    m: Labelled, mode: int, given: dict[int, int], candidates: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    linear, predictions = _mean_predictions(m, mode, given)
    # Probabilities that round to 1 keep the order of the model's own values.
    best = candidates[np.lexsort((-linear[candidates], -predictions[candidates]))[:count]]
    return best, predictions[best]


def _best_for_each(
    m: Labelled,
    mode: int,
    given: dict[int, int],
    each: int,
    users: np.ndarray,
    candidates: np.ndarray,
    barred: tuple[np.ndarray, np.ndarray],
    count: int,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For a block of users at a time, the user, the item and the prediction of each answer."""
    weights, factors = m.model
    yield users[:0], candidates[:0], np.empty(0)  # an answer without rows still has its columns
    omitted = [o for o in range(len(factors)) if o not in (mode, each, *given)]
    if omitted and m._likelihood.prediction is not GAUSSIAN.prediction:
        for place, user in enumerate(users):
            own = slice(*barred[0].searchsorted([place, place + 1]))
            kept = np.delete(candidates, barred[1][own])
            best, predictions = _best_for_one(m, mode, given | {each: user}, kept, count)
            yield np.full(len(best), user), best, predictions
    elif len(candidates):
        if isinstance(m.model, TuckerModel):
            items = factors[mode][candidates] @ _core_at(m.model, given, mode, each)
        else:
            rows = [factors[o][i] for o, i in given.items()] + [factors[o].mean(0) for o in omitted]
            items = factors[mode][candidates] * math.prod(rows, start=weights)
        for span, best, linear in best_in_blocks(factors[each][users], items, count, barred):
            filled = linear > -np.inf
            askers = np.repeat(users[span], filled.sum(axis=1))
            yield askers, candidates[best[filled]], m._likelihood.prediction(linear[filled])


def _frames(
    m: Labelled, mode: int, each: int, blocks: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]
) -> Iterator[pa.Table]:
    name, askers, answers = m.mode_names[each], label_frame(m, each), label_frame(m, mode)
    askers = askers.rename_columns([name, f"{name}_name"]) if askers.num_columns > 1 else askers
    for users, items, predictions in blocks:
        frame, columns = askers.take(users), answers.take(items)
        for title, column in zip(columns.column_names, columns.columns, strict=True):
            frame = with_column(frame, title, column)
        yield with_column(frame, "prediction", pa.array(predictions.astype(m.model[0].dtype)))


def _mean_predictions(
    m: Labelled, mode: int, given: dict[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """For each label of `mode`, its mean model value and mean prediction over the other modes."""
    if isinstance(m.model, TuckerModel):
        linear = m.model.factors[mode] @ _core_at(m.model, given, mode)[:, 0]
        return linear, linear
    factors, weights = m.model.factors, m.model.weights
    for other, index in given.items():
        weights = weights * factors[other][index]
    omitted = [f for other, f in enumerate(factors) if other != mode and other not in given]
    linear = factors[mode] @ math.prod((f.mean(axis=0) for f in omitted), start=weights)
    if m._likelihood.prediction is GAUSSIAN.prediction or not omitted:
        return linear, m._likelihood.prediction(linear)
    # The mean of probabilities is not the probability of the mean, so each must be worked out.
    lengths, most = list(map(len, omitted)), max(_MOST_AVERAGED // len(linear), _FEWEST_SAMPLES)
    if math.prod(lengths) <= most:
        cells = np.indices(lengths).reshape(len(lengths), -1).T
    else:
        cells = np.random.default_rng(0).integers(lengths, size=(most, len(lengths)))
    sums, size = np.zeros(len(linear)), max(_CHUNK // max(len(linear), len(weights)), 1)
    for start in range(0, len(cells), size):
        rows = (f[i] for f, i in zip(omitted, cells[start : start + size].T, strict=True))
        values = factors[mode] @ math.prod(rows, start=weights).T
        sums += m._likelihood.prediction(values).sum(axis=1, dtype=np.float64)
    return linear, (sums / len(cells)).astype(linear.dtype)


def _core_at(model: TuckerModel, given: dict[int, int], *kept: int) -> np.ndarray:
    """The core as a matrix of the kept modes, with each other mode at its given or mean row."""
    core = model.core
    for mode, factor in enumerate(model.factors):
        if mode not in kept:
            row = factor[given[mode]] if mode in given else factor.mean(axis=0)
            core = times_mode(core, row[None, :], mode)
    return np.moveaxis(core, kept[0], 0).reshape(model.rank[kept[0]], -1)


def _seen(
    m: Labelled,
    mode: int,
    given: dict[int, int],
    each: int | None,
    table: object,
    reading: Keywords,
) -> tuple[np.ndarray | None, np.ndarray]:
    """In rows with the given labels, the indices of `each`, if it matters, and those of `mode`.

    A film seen in any month is seen.
    """
    asked = [*given] if each is None else [*given, each]
    matched = [other for other in asked if not m._lookup.specs[other].unit] or asked
    modes = [mode, *matched]
    seen = [np.empty((len(modes), 0), np.int32)]
    unseen = UnseenCount([m.mode_names[i] for i in modes])
    for found in m._lookup.rows(table, modes, reading):
        kept = ~unseen.add(found)
        for other, column in zip(modes, found.indices, strict=True):
            if other in given:
                kept &= column == given[other]
        seen.append(np.array([column[kept] for column in found.indices], np.int32))
    if unseen.rows == unseen.total > 0:
        warn(f"the table of what to leave out (without) matches nothing in the model: {unseen}")
    columns = np.concatenate(seen, axis=1)
    return columns[-1] if each in matched else None, columns[0]


def _barred(
    users: np.ndarray, candidates: np.ndarray, seen: tuple[np.ndarray | None, np.ndarray] | None
) -> tuple[np.ndarray, np.ndarray]:
    """What was seen, as pairs of places in `users` and in `candidates`."""
    if seen is None:
        return users[:0], candidates[:0]
    kept = np.isin(seen[1], candidates)
    items = np.searchsorted(candidates, seen[1][kept])
    if seen[0] is None:  # all have seen the same
        items = np.unique(items)
        return items_of_each(0 * users, 0 * items, items)
    return items_of_each(users, seen[0][kept], items)
