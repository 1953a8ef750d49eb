"""`cp_complete` on planted tensors with most entries hidden."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._solvers import completion
from tests.backends.layouts import laid_out
from tests.support import assert_close, dense_model, on_host, planted, random_factors


def entries(dense, mask):
    return jm.SparseTensor(np.argwhere(mask), dense[mask], dense.shape)


def error(model, dense, mask):
    return np.linalg.norm((dense_model(*model) - dense)[mask]) / np.linalg.norm(dense[mask])


@pytest.mark.parametrize(("name", "signed"), [("xla", True), ("numpy", True), ("numpy", False)])
def test_a_tenth_of_an_exact_tensor_gives_the_rest(name, signed):
    rng = np.random.default_rng(name == "xla")
    factors = [rng.standard_normal((n, 3)) if signed else rng.random((n, 3)) for n in (30, 25, 20)]
    dense = dense_model(np.ones(3), factors)
    seen = rng.random(dense.shape) < 0.1
    result = jm.cp_complete(jm.build_schedule(entries(dense, seen), backend=name), 3)
    assert error(result.model, dense, ~seen) < 0.01
    assert jm.match_score(result, factors) > 0.99
    assert np.diff(result.objectives).max() < 1e-7
    assert result.fit == pytest.approx(1 - error(result.model, dense, seen), abs=1e-5)
    assert result.validation_errors is None


def test_the_pilot_of_long_factors_takes_the_first_step_of_conjugate_gradients(monkeypatch):
    factors, dense = planted((15, 14, 13), 2)
    s = on_host(entries(dense, np.random.default_rng(0).random(dense.shape) < 0.3))
    monkeypatch.setattr(completion.ridge, "CG_STEPS", 1)
    expected = completion.pilot.centred_start(s, 2, np.zeros(2, np.uint32))
    monkeypatch.setattr(completion.pilot, "_LONG_FACTOR", 0)
    monkeypatch.delattr(completion.ridge, "_cg_step")
    start = completion.pilot.centred_start(s, 2, np.zeros(2, np.uint32))
    assert_close(dense_model(*start), dense_model(*expected), 1e-8)
    assert jm.match_score(start, factors) > 0.95


def test_a_stored_zero_is_an_observation():
    coords = [[0, 0], [0, 1], [1, 0], [1, 1]]
    absent = jm.cp_complete(on_host(jm.SparseTensor(coords[:3], [1, 2, 3])), 1, reg=0)
    stored = jm.cp_complete(on_host(jm.SparseTensor(coords, [1, 2, 3, -0.0])), 1, reg=0)
    assert dense_model(*absent.model)[1, 1] == pytest.approx(6, rel=1e-2)
    left, values, right = np.linalg.svd([[1, 2], [3, 0]])
    assert_close(dense_model(*stored.model), values[0] * np.outer(left[:, 0], right[0]), 1e-2)


def test_with_every_entry_stored_it_is_ridge_als():
    dense = np.random.default_rng(0).standard_normal((6, 5, 4))
    options = {"init": random_factors(dense.shape, 2), "reg": 0.2, "max_iters": 5, "tol": 0}
    ours, plain = (solver(on_host(dense), 2, **options) for solver in (jm.cp_complete, jm.cp_als))
    assert_close(dense_model(*ours.model), dense_model(*plain.model), 1e-8)
    penalty = 0.2 * np.sum(ours.model.weights**2) / np.sum(dense**2)
    assert ours.objectives[-1] == pytest.approx((1 - ours.fit) ** 2 + penalty)


@pytest.mark.parametrize(("layout", "variable"), [("dense", False), ("chunked", True)])
def test_padding_is_no_observation(layout, variable):
    x, s = laid_out(layout, variable)
    options = {"init": random_factors(x.shape, 2), "reg": 0.1, "max_iters": 2}
    result = jax.jit(lambda s: jm.cp_complete(s, 2, **options))(s)
    assert_close(result.objectives, jm.cp_complete(on_host(x), 2, **options).objectives, 1e-4)
    assert not any(f[-2].any() for f in result.model.factors), "an empty slice predicts zero"


def test_it_returns_the_best_model_on_held_out_entries():
    _, dense = planted((15, 14, 13), 2)
    rng = np.random.default_rng(0)
    noisy, draw = dense + rng.standard_normal(dense.shape), rng.random(dense.shape)
    held = entries(noisy, draw > 0.8)
    s = on_host(entries(noisy, draw < 0.3))
    result = jm.cp_complete(s, 6, init="random", reg=0, validation=held)
    best = result.validation_errors.argmin()
    assert result.converged
    assert result.iterations == best + 6
    assert result.fit == result.fits[best]
    misses = jm.predict(result, held.coords) - held.values
    assert np.sqrt(np.mean(misses**2)) == pytest.approx(result.validation_errors[best])


def test_the_default_curbs_overfitting():
    _, dense = planted((15, 14, 13), 2)
    rng = np.random.default_rng(0)
    seen = rng.random(dense.shape) < 0.2
    s = on_host(entries(dense + 0.7 * rng.standard_normal(dense.shape), seen))
    default, none = (error(jm.cp_complete(s, 4, reg=reg).model, dense, ~seen) for reg in (None, 0))
    assert default < min(0.6, none)


def test_bad_validation_is_refused():
    s = on_host(np.ones((2, 2)))
    with pytest.raises(ValueError, match="does not fit in"):
        jm.cp_complete(s, 1, validation=np.ones((3, 2)))
    with pytest.raises(TypeError, match="not a schedule"):
        jm.cp_complete(s, 1, validation=s)


def ratings(shape=(80, 60), seen=0.3):
    """Stars without noise (a mean, offsets and one taste), the same with noise, and a mask."""
    rng = np.random.default_rng(0)
    users, items = (rng.normal(0, [0.4, 0.7], (length, 2)) for length in shape)
    truth = 3.5 + users[:, :1] + items[:, 0] + np.outer(users[:, 1], items[:, 1])
    return truth, truth + rng.normal(0, 0.5, shape), rng.random(shape) < seen


def rmse(model, truth, mask):
    return np.sqrt(np.mean((dense_model(*model) - truth)[mask] ** 2))


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (-3.5, 1e-20), (1e4, 1), (0, -1e20)])
def test_spare_components_fade_whatever_the_values_origin_and_unit(offset, scale):
    truth, noisy, seen = ratings()
    truth, noisy = (truth + offset) * scale, (noisy + offset) * scale
    result = jm.cp_complete(on_host(entries(noisy, seen)), 10)
    assert result.model.rank == 10
    assert rmse(result.model, truth, ~seen) < 0.6 * truth.std()
    assert result.model.weights[5] < 0.05 * truth.std() * truth.size**0.5
    assert np.max(np.diff(result.objectives) / result.objectives[1:]) < 1e-9


def test_single_precision_copes_with_extreme_values_under_strict_jit():
    truth, noisy, seen = ratings((30, 20), 0.6)
    s = jm.build_schedule(entries(noisy, seen), variable_values=True)
    run = jax.jit(lambda s, values: jm.cp_complete(s.with_values(values), 4, nonnegative=[0]).model)
    for offset, scale in [(0, 1e25), (0, 1e-25), (1000, 1)]:
        values = jax.device_put(((noisy[seen] + offset) * scale).astype(s.dtype))
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            weights, factors = jax.tree.map(np.float64, run(s, values))
        assert factors[0].min() >= 0
        assert rmse((weights / scale, factors), truth + offset, ~seen) < 0.7 * truth.std()


def test_the_noise_is_the_expected_squared_error():
    rng = np.random.default_rng(0)
    dense, seen = rng.standard_normal((5, 4, 3, 3)), rng.random((5, 4, 3, 3)) < 0.6
    s, options = on_host(entries(dense, seen)), completion.Options()
    state = completion.init(s, jm.CPModel(np.ones(2), random_factors(s.shape, 2)), options)
    state = completion.step(s, state, options)
    weights, means = state.model
    seconds = [mean**2 + state.extra[f"variances{mode}"] for mode, mean in enumerate(means)]
    variance = dense_model(weights**2, seconds) - dense_model(weights**2, [a**2 for a in means])
    expected = ((dense - dense_model(weights, means)) ** 2 + variance)[seen].sum()
    assert state.extra["noise"] == pytest.approx(expected / np.sum(dense[seen] ** 2))


def test_an_empty_slice_predicts_a_typical_value():
    _, noisy, seen = ratings()
    seen[0] = seen[:, 0] = False
    found = dense_model(*jm.cp_complete(on_host(entries(noisy, seen)), 4).model)
    assert_close(found[0], found[1:].mean(axis=0), 1e-9)
    assert found[0, 0] == pytest.approx(noisy[seen].mean(), abs=0.1)


@pytest.mark.parametrize("value", [0, 4])
@pytest.mark.parametrize("coords", [[[1, 1]], [[0, 0], [0, 1], [1, 0], [2, 2]]])
def test_equal_values_are_predicted_everywhere(coords, value):
    x = jm.SparseTensor(coords, np.full(len(coords), value), (3, 3))
    assert dense_model(*jm.cp_complete(on_host(x), 2).model) == pytest.approx(value, abs=1e-3)


@pytest.mark.parametrize("reg", [None, 1e-6])
def test_nonnegative_factors_with_zeros_are_found(reg):
    rng = np.random.default_rng(0)
    factors = [np.maximum(rng.normal(0.5, 1, (n, 3)), 0) for n in (16, 15, 14)]
    dense, seen = dense_model(np.ones(3), factors), rng.random((16, 15, 14)) < 0.3
    result = jm.cp_complete(on_host(entries(dense, seen)), 3, reg=reg, nonnegative=True)
    assert min(array.min() for array in jax.tree.leaves(result.model)) >= 0
    assert error(result.model, dense, ~seen) < 0.01
    assert np.diff(result.objectives).max() < 1e-9


def test_a_bounded_mode_solves_each_rows_nonnegative_least_squares():
    from scipy.optimize import nnls

    rng = np.random.default_rng(0)
    dense, seen = rng.standard_normal((9, 30)), rng.random((9, 30)) < 0.5
    basis = rng.random((30, 4))
    options = {"nonnegative": [0], "fixed_modes": [1], "reg": 0, "tol": 0, "max_iters": 20}
    result = jm.cp_complete(
        on_host(entries(dense, seen)), 4, init=[np.ones((9, 4)), basis], **options
    )
    rows = [nnls(basis[known], row[known])[0] for row, known in zip(dense, seen, strict=True)]
    assert_close(dense_model(*result.model), rows @ basis.T, 1e-6)


def test_a_new_row_with_few_entries_is_drawn_towards_the_models_own():
    truth, noisy, seen = ratings()
    is_new = np.arange(len(seen))[:, None] < 12
    seen = np.where(is_new, np.arange(seen.shape[1]) % 6 == np.arange(len(seen))[:, None] % 6, seen)
    refit = jm.cp_complete(on_host(entries(noisy, seen)), 6).model
    weights, (users, items) = jm.cp_complete(on_host(entries(noisy, seen & ~is_new)), 6).model
    start = jm.CPModel(weights, [np.where(is_new, 0, users), items])
    guesses = np.zeros_like(truth)
    for user in range(12):
        x = on_host(entries(noisy, seen & (np.arange(len(seen))[:, None] == user)))
        model = jm.cp_complete(x, 6, init=start, fixed_modes=[1], sort=False).model
        assert_close((model.factors[0] * model.weights)[12:], (users * weights)[12:], 1e-9)
        guesses[user] = dense_model(*model)[user]
    held = is_new & ~seen
    assert np.sqrt(np.mean((guesses - noisy)[held] ** 2)) < 1.05 * rmse(refit, noisy, held)


def resumed(tmp_path, name, **options):
    """A run that goes on from three sweeps that version 1 wrote. They are never written again."""
    rng = np.random.default_rng(0)
    coords = np.argwhere(rng.random((12, 10, 3)) < 0.5)
    values = 3 + np.sin(coords[:, 0]) + np.cos(coords[:, 1] * 2.0) + rng.normal(0, 0.3, len(coords))
    s, path = on_host(jm.SparseTensor(coords, values, (13, 10, 3))), tmp_path / "run.npz"
    path.write_bytes((Path(__file__).parent / "version1" / f"complete-{name}.npz").read_bytes())
    with np.load(path) as stored:
        fits = stored["history_fit"].tolist()
    result = jm.cp_complete(s, 3, max_iters=6, tol=0, checkpoint=path, **options)
    assert result.fits[:3].tolist() == fits
    return s, result


def test_a_given_reg_gives_the_weights_of_version_1(tmp_path):
    s, result = resumed(tmp_path, "reg", reg=0.01)
    for run in result, jm.cp_complete(s, 3, max_iters=6, tol=0, reg=0.01):
        assert_close(run.model.weights, [37.450720399488, 21.091683350405, 9.926453741665], 1e-9)


def test_a_default_run_of_version_1_goes_on_from_its_model(tmp_path):
    _, result = resumed(tmp_path, "default")
    assert result.fits[3] == pytest.approx(result.fits[2], abs=0.01)
    assert dense_model(*result.model)[12].mean() == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("form", ["nan", "list", "jax", "masked", "mask", "both"])
def test_a_dense_array_may_mark_its_missing_entries(form, monkeypatch):
    monkeypatch.setattr(completion, "as_schedule", on_host)
    dense, seen = np.arange(12.0).reshape(3, 4), np.arange(12).reshape(3, 4) % 5 != 1
    gaps, spoiled = np.where(seen, dense, np.nan), np.where(seen, dense, np.inf)
    arguments = {
        "nan": {"x": gaps},
        "list": {"x": gaps.tolist()},
        "jax": {"x": jax.device_put(gaps)},
        "masked": {"x": np.ma.array(spoiled, mask=~seen)},
        "mask": {"x": spoiled, "mask": seen.astype(float)},
        "both": {"x": np.where(dense == 1, np.nan, dense), "mask": seen | (dense == 1)},
    }[form]
    options = {"rank": 1, "init": "random", "max_iters": 2}
    found = jm.cp_complete(**arguments, validation=np.where(seen, np.nan, dense), **options)
    expected = jm.cp_complete(entries(dense, seen), validation=entries(dense, ~seen), **options)
    assert_close(found.validation_errors, expected.validation_errors, 1e-6)


@pytest.mark.parametrize(
    ("x", "mask", "cause"),
    [
        (np.full((2, 2), np.nan), None, "every entry is missing"),
        (np.ones((2, 2)), np.ones(2), "mask has shape"),
        (np.ones((2, 2)), np.full((2, 2), 0.5), "only true"),
        (jm.as_tensor(np.ones((2, 2))), np.ones((2, 2)), "needs a dense array"),
    ],
)
def test_bad_masks_are_refused(x, mask, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jm.cp_complete(x, 1, mask=mask)


def test_summed_repeats_are_warned_of(monkeypatch):
    monkeypatch.setattr(completion, "as_schedule", on_host)
    with pytest.warns(UserWarning, match="repeated entries were summed") as caught:
        jm.cp_complete(jm.SparseTensor([[0, 0], [0, 0], [1, 1]], [5, 4, 3]), 1, init="random")
    assert caught[0].filename == __file__


def test_validation_is_matched_by_label():
    dense = planted((12, 9), 2, signed=False)[1]
    held = np.random.default_rng(0).random(dense.shape) < 0.2
    held[0] = False

    def table(mask, modes, more=()):
        rows = [(f"u{i:02}", f"f{j}", dense[i, j]) for i, j in np.argwhere(mask)] + list(more)
        columns = dict(
            zip(("user", "film", "stars"), map(list, zip(*rows, strict=True)), strict=True)
        )
        return jm.from_table(columns, modes, value="stars")

    def errors(validation):
        result = jm.cp_complete(s, 2, init="random", max_iters=3, validation=validation)
        return result.validation_errors

    s = on_host(table(~held, ["user", "film"]))
    expected = errors(entries(dense, held))
    assert_close(errors(table(held, ["user", "film"])), expected)
    assert_close(errors(table(held, ["film", "user"])), expected)
    with pytest.warns(UserWarning, match="1 of validation's .* entries are left out"):
        assert_close(errors(table(held, ["user", "film"], [("new", "f1", 9.0)])), expected)
    with pytest.raises(ValueError, match="every entry of validation has a label that the tensor"):
        errors(table(held & False, ["user", "film"], [("new", "f1", 9.0)]))


@pytest.mark.parametrize(
    ("solver", "options"), [(jm.cp_complete, {}), (jm.cp_gcp, {"absent": "unknown"})]
)
def test_a_right_start_keeps_its_size_however_sparse_the_tensor(solver, options):
    shape, rng = (3000,) * 6, np.random.default_rng(0)
    x = jm.SparseTensor(rng.integers(0, 3000, (100, 6)), 3 + rng.random(100) / 100, shape)
    start = np.array([3.0]), [np.ones((3000, 1))] * 6
    result = solver(on_host(x), 1, init=start, fixed_modes=range(6), max_iters=1, **options)
    assert_close(jm.predict(result, x.coords), np.full(100, 3.0), 1e-9)
