"""`tucker_als` against dense orthogonal iteration in float64, and against pyttb."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._ops.unfolding import Unfolding
from jaxmttkrp._solvers import tucker
from jaxmttkrp._solvers.tucker import METHOD, products, singular

SWEEPS = 3
# By order, a shape with a long mode and its ranks.
CASES = {
    2: ((90, 9), (3, 3)),
    3: ((8, 150, 7), (4, 3, 5)),
    4: ((5, 6, 4, 80), (2, 3, 2, 4)),
    5: ((70, 3, 4, 3, 4), (3, 2, 2, 3, 2)),
}


def problem(shape, ranks, density=0.3):
    rng = np.random.default_rng(0)
    dense = rng.normal(1, 1, shape) * (rng.random(shape) < density)
    return dense, [rng.normal(size=pair) for pair in zip(shape, ranks, strict=True)]


def times(dense, matrices, skip=None):
    for mode, matrix in enumerate(matrices):
        if mode != skip:
            dense = np.moveaxis(np.tensordot(matrix, dense, (1, mode)), 0, mode)
    return dense


def oracle(dense, start, sweeps=SWEEPS, fixed=()):
    """Each sweep's fit, from the full model."""
    factors, fits = list(start), []
    for _ in range(sweeps):
        for mode in sorted(set(range(dense.ndim)) - set(fixed)):
            y = np.moveaxis(times(dense, [f.T for f in factors], mode), mode, 0)
            factors[mode] = np.linalg.svd(y.reshape(len(y), -1))[0][:, : start[mode].shape[1]]
        model = times(dense, [f @ f.T for f in factors])
        fits.append(1 - np.linalg.norm(dense - model) / np.linalg.norm(dense))
    return fits


def assert_sound(result, dense, tol):
    """The factors are orthonormal, and the fit is that of the model."""
    core, factors = jax.tree.map(lambda a: np.asarray(a, float), result.model)
    for factor in factors:
        np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=min(tol, 1e-5))
    error = np.linalg.norm(dense - times(core, factors)) / np.linalg.norm(dense)
    assert result.fit == pytest.approx(1 - error, abs=tol)


def assert_like_the_oracle(order, tol, **scheduling):
    dense, start = problem(*CASES[order])
    s = jm.build_schedule(dense, **scheduling)
    result = jm.tucker_als(s, CASES[order][1], init=start, max_iters=SWEEPS, tol=0)
    np.testing.assert_allclose(result.fits, oracle(dense, start), atol=tol)
    assert_sound(result, dense, tol)


def on_host(dense):
    return jm.build_schedule(dense, backend="numpy")


@pytest.fixture
def nothing_stored(monkeypatch):
    """Limits under which a small mode is treated as a long one is."""
    for name, value in ("WINDOW_BYTES", 0), ("FEWEST_ROWS", 17), ("STORED_BYTES", 0):
        monkeypatch.setattr(products, name, value)
    # Programs are kept by their method, so these get one of their own.
    fresh = METHOD._replace(step=lambda *args: METHOD.step(*args))
    monkeypatch.setattr(tucker, "METHOD", fresh)


@pytest.mark.parametrize("order", CASES)
@pytest.mark.parametrize("route", ["stored", "by columns", "iterated"])
def test_fits_agree_with_the_oracle(x64, request, monkeypatch, order, route):
    if route != "stored":
        request.getfixturevalue("nothing_stored")
    if route == "iterated":
        monkeypatch.setattr(singular, "LARGEST_GRAM", 0)
        monkeypatch.setattr(singular, "SPARE_VECTORS", 0)
    assert_like_the_oracle(order, 1e-7 if route == "iterated" else 1e-11, backend="numpy")


@pytest.mark.parametrize(
    ("name", "devices", "iterated"),
    [
        ("llvm", 1, False),
        pytest.param("llvm", 2, True, marks=pytest.mark.slow),
        pytest.param("xla", 1, True, marks=pytest.mark.slow),
        pytest.param("xla", 2, False, marks=pytest.mark.slow),
    ],
)
def test_a_long_mode_under_jax(nothing_stored, monkeypatch, name, devices, iterated):
    if iterated:
        monkeypatch.setattr(singular, "LARGEST_GRAM", 0)
    mesh = jax.sharding.Mesh(np.array(jax.devices("cpu")[:devices]), ("shards",))
    assert_like_the_oracle(3, 5e-5, backend=name, mesh=mesh if devices > 1 else None)


@pytest.mark.slow
@pytest.mark.parametrize("order", CASES)
def test_every_back_end(backend, order):
    assert_like_the_oracle(order, 1e-5, backend=backend)


def test_fits_agree_with_pyttb(x64):
    pyttb = pytest.importorskip("pyttb")
    dense, start = problem(*CASES[3])
    options = {"init": [f.copy(order="F") for f in start], "stoptol": 0, "printitn": 0}
    *_, theirs = pyttb.tucker_als(pyttb.tensor(dense), CASES[3][1], maxiters=SWEEPS, **options)
    ours = jm.tucker_als(on_host(dense), CASES[3][1], init=start, max_iters=SWEEPS, tol=0)
    assert ours.fit == pytest.approx(theirs["fit"], abs=1e-9)


@pytest.mark.parametrize("init", ["cp", "random"])
@pytest.mark.parametrize("size", [1, 1e25, 1e-25])
@pytest.mark.parametrize("true_ranks", [(1, 1, 1), (2, 3, 2)])
def test_a_tensor_of_lower_rank_is_recovered(init, size, true_ranks):
    _, factors = problem((80, 6, 5), true_ranks)
    dense = times(np.random.default_rng(1).normal(size=true_ranks), factors) * size
    result = jm.tucker_als(on_host(dense), (7, 3, 2), init=init)
    assert result.converged
    assert 0.998 < result.fit <= 1
    assert_sound(result, dense, 2e-3)


def test_a_tensor_of_zeros():
    model = jm.tucker_als(on_host(jm.SparseTensor([[0, 0, 0]], [0.0], (80, 3, 3))), 2).model
    assert not model.core.any()
    np.testing.assert_allclose(model.factors[0].T @ model.factors[0], np.eye(2), atol=1e-5)


def test_the_default_start_finds_the_heaviest_blocks():
    # The wide blocks have the larger sums and draw a positive start, but the small ones weigh more.
    dense = np.zeros((52, 52, 52))
    for start, side, value in (0, 20, 1), (20, 20, 1), (40, 3, 22), (43, 3, 21), (46, 3, 5):
        dense[(slice(start, start + side),) * 3] = value
    best = 1 - np.sqrt(1 - 27 * (22**2 + 21**2) / np.sum(dense**2))
    for key in range(3):
        assert jm.tucker_als(on_host(dense), 2, key).fit == pytest.approx(best, abs=1e-4)


def test_columns_are_sorted_and_lean_positive():
    dense, _ = problem(*CASES[3])
    core, factors = jm.tucker_als(on_host(dense), 3, max_iters=1, init="random").model
    for mode, factor in enumerate(factors):
        weights = np.linalg.norm(np.moveaxis(core, mode, 0).reshape(3, -1), axis=1)
        assert (np.diff(weights) <= 0).all()
        assert (factor.max(axis=0) >= -factor.min(axis=0)).all()


@pytest.mark.parametrize("fixed", [[1], [2], [0, 1, 2]])
def test_fixed_modes(x64, fixed):
    dense, start = problem(*CASES[3])
    start = [np.linalg.qr(factor)[0] for factor in start]
    result = jm.tucker_als(on_host(dense), CASES[3][1], 0, start, SWEEPS, 0, fixed_modes=fixed)
    np.testing.assert_allclose(result.fits, oracle(dense, start, fixed=fixed), atol=1e-11)
    assert_sound(result, dense, 1e-11)
    for mode in fixed:
        np.testing.assert_allclose(result.model.factors[mode], start[mode], atol=1e-12)


def test_a_checkpoint_resumes_exactly(tmp_path):
    s, path, seen = on_host(problem(*CASES[3])[0]), tmp_path / "run.npz", []
    jm.tucker_als(s, (4, 3, 5), max_iters=2, tol=0, checkpoint=path)
    watch = {"checkpoint": path, "callback": lambda sweep, _: seen.append(sweep)}
    resumed = jm.tucker_als(s, (4, 3, 5), max_iters=4, tol=0, **watch)
    assert seen == [3, 4]
    np.testing.assert_allclose(resumed.fits, jm.tucker_als(s, (4, 3, 5), 0, "cp", 4, 0).fits, 1e-6)
    with pytest.raises(ValueError, match="different rank"):
        jm.tucker_als(s, (4, 3, 4), checkpoint=path)


@pytest.mark.slow
def test_under_jit_vmap_and_grad(x64):
    dense, start = problem(*CASES[3])
    x = jm.as_tensor(dense)
    s = jm.build_schedule(x, variable_values=True)

    def fit(values):
        return jm.tucker_als(s.with_values(values), CASES[3][1], 0, start, 2, 0).fit

    step = np.random.default_rng(1).normal(size=x.nnz) * 1e-6
    change = np.zeros(x.shape)
    change[tuple(x.coords.T)] = step
    above, below = (oracle(dense + sign * change, start, 2)[-1] for sign in (1, -1))
    assert jax.jit(jax.grad(fit))(x.values) @ step == pytest.approx((above - below) / 2, rel=1e-4)
    keys = jax.random.split(jax.random.key(0), 2)
    fits = jax.jit(jax.vmap(lambda key: jm.tucker_als(s, 2, key, max_iters=2).fit))(keys)
    assert fits[1] == pytest.approx(jm.tucker_als(on_host(dense), 2, keys[1], max_iters=2).fit)


def test_a_long_mode_is_never_stored_whole():
    length, rng = 400_000, np.random.default_rng(0)
    coords = rng.integers((length, 3000, 3000), size=(5000, 3))
    s = jm.build_schedule(jm.SparseTensor(coords, np.ones(5000), (length, 3000, 3000)))

    def update(s, factors):
        return singular.leading_vectors(s, Unfolding(s, factors, 0), factors[0], jnp.ones((2, 144)))

    factors = [jax.ShapeDtypeStruct(pair, "f4") for pair in zip(s.shape, (2, 12, 12), strict=True)]
    sizes = jax.jit(update).lower(s, factors).compile().memory_analysis()
    assert sizes.temp_size_in_bytes < length * 144 * 4 / 8


def test_refusals():
    s = on_host(problem(*CASES[3])[0])
    with pytest.raises(ValueError, match=r"rank 8 of mode 2 is above .* 7.* such as \(8, 8, 7\)"):
        jm.tucker_als(s, 8)
    with pytest.raises(ValueError, match="one per mode, 3, not 2"):
        jm.tucker_als(s, [2, 2])
    with pytest.raises(ValueError, match="a rank must be"):
        jm.tucker_als(s, [2, 0, 2])
    with pytest.raises(ValueError, match=r"init has rank \(4, 3, 5\)"):
        jm.tucker_als(s, 2, init=problem(*CASES[3])[1])
    wide = on_host(jm.SparseTensor([[0] * 6], [1.0], (1000,) * 6))
    with pytest.raises(jm.TooLargeError, match="a core of shape"):
        jm.tucker_als(wide, 1000)
