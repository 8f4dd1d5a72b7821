"""Curves through given slopes."""

import functools
import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
import wild
from numpy.testing import assert_allclose
from scipy.interpolate import CubicHermiteSpline

import jaxfh

METHODS = "local", "adaptive"
X = np.cumsum(1.1 ** np.arange(12)) / 8
R = jaxfh.Interpolator(X, np.sin(X), slopes=np.cos(X), method="local")


@functools.partial(jax.jit, static_argnames=("method", "d", "period"))
def routes(t, x, y, slopes, **options):
    """All the pieces at once, and those near each query."""

    def one(t, x, y, slopes):
        return jaxfh.interp(t, x, y, slopes=slopes, **options)

    copies = [a * np.ones((len(t), 1)) for a in (x, y, slopes)]
    return one(t, x, y, slopes), jax.lax.map(lambda a: one(*a), (t, *copies))


@pytest.mark.parametrize(
    ("count", "options"),
    [(40, {"method": "adaptive"}), (17, {"method": "local", "d": 5, "period": 1024.0})],
)
@pytest.mark.sample("17-options1")
def test_wild_tables(count, options):
    rng = np.random.default_rng(count)
    for _ in range(10):
        x, y, slopes = wild.nodes(rng, count), wild.values(rng, count), rng.normal(size=count)
        x = np.round((x - x[0]) / np.ptp(x) * 1000 * 2**20) / 2**20
        t, order = wild.queries(rng, x, 50), slice(None, None, rng.choice([1, -1]))
        x, y, slopes = x[order], y[order], slopes[order]
        expected = jaxfh.reference.interp(t, x, y, slopes=slopes, **options)
        eager = jaxfh.interp(t, x, y, slopes=slopes, **options)
        for got in eager, *routes(t, x, y, slopes, **options):
            assert_allclose(got, expected, rtol=0, atol=1e-11 * np.abs(np.r_[y, expected]).max())


@pytest.mark.quick
@pytest.mark.parametrize("method", METHODS)
def test_it_passes_through_them_and_two_nodes_give_hermites_cubic(method):
    y, slopes = np.random.default_rng(0).normal(size=(2, 3, 12))
    r = jaxfh.Interpolator(X, y * (1 + 1j), slopes=slopes, axis=1, method=method)
    assert_allclose([r(X), r(X, 1)], [r.y, slopes], rtol=0, atol=1e-12)
    t, cubic = np.linspace(1, 3, 9), CubicHermiteSpline([1, 3], [2, -1], [5, 4])
    r = jaxfh.Interpolator([1, 3], [2, -1], slopes=[5, 4], method=method)
    assert_allclose(r(t), cubic(t), rtol=0, atol=1e-14)
    assert_allclose(r.integrate(1, 2), cubic.integrate(1, 2), rtol=1e-14, atol=0)
    assert_allclose(r.roots(), cubic.roots(extrapolate=False), rtol=1e-13, atol=0)
    for f in jaxfh.interp, jaxfh.reference.interp:  # one node, and its padding, give a tangent
        line = f(t, [2, np.inf], [1, np.inf], slopes=[3, np.nan], method=method)
        assert_allclose(line, 3 * t - 5, rtol=0, atol=1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_errors_beside_hermites_spline(method):
    x, t = np.linspace(0, 9, 31), np.linspace(0, 9, 400)
    noise = np.random.default_rng(1).normal(size=(2, 31))
    for size, limit in (0, 1e-4), (1e-3, 1.5):
        y, slopes = [np.sin(x), np.cos(x)] + size * noise
        both = (
            jaxfh.interp(t, x, y, slopes=slopes, method=method),
            CubicHermiteSpline(x, y, slopes)(t),
        )
        assert np.divide(*np.abs(both - np.sin(t)).max(1)) < limit


@pytest.mark.slow
def test_gradients_match_differences_of_the_reference():
    rng, t = np.random.default_rng(2), np.linspace(0, 3, 30)
    arrays, steps = {"x": X, "y": rng.normal(size=12), "slopes": rng.normal(size=12)}, np.cos(X * 9)
    r = jaxfh.Interpolator(**arrays, method="adaptive")
    gradient = jax.jit(jax.grad(lambda r: r(t).sum()))(r)
    for name in arrays:
        moved = [arrays | {name: arrays[name] + h * steps} for h in (1e-7, -1e-7)]
        above, below = (jaxfh.reference.interp(t, **a, method="adaptive").sum() for a in moved)
        assert_allclose(getattr(gradient, name) @ steps, (above - below) / 2e-7, rtol=1e-6, atol=0)


def test_the_local_curve_is_linear_in_values_and_slopes_together():
    def f(y, slopes):
        return R.with_values(y, slopes=slopes)(1.3)

    in_y, in_slopes = jax.jit(jax.linear_transpose(f, X, X))(1.0)
    assert_allclose(in_y @ R.y + in_slopes @ R.slopes, np.sin(1.3), rtol=1e-11, atol=0)
    with pytest.raises(ValueError, match="together with any slopes"):
        jax.linear_transpose(lambda y: f(y, X), X)(1.0)


@pytest.mark.quick
def test_they_are_a_leaf_only_where_they_are_given():
    plain = jaxfh.Interpolator(X, np.sin(X), method="local")
    assert plain.slopes is None and "slopes" not in repr(plain) and "slopes=float64[12]" in repr(R)
    assert len(jax.tree.leaves(plain, is_leaf=lambda a: a is None)) == 2
    assert jax.tree.structure(R.with_values(X, slopes=None)) == jax.tree.structure(plain)
    copies = pickle.loads(pickle.dumps(R)), eqx.combine(*eqx.partition(R, eqx.is_array))
    for r in *copies, plain.with_values(R.y, slopes=R.slopes):
        assert len(jax.tree.leaves(r)) == 3 and r(1.3) == R(1.3) != plain(1.3)
    exported = jax.export.export(jax.jit(lambda r: r.slopes))(R).serialize()
    assert (jax.export.deserialize(exported).call(R) == R.slopes).all()


def test_float32_and_the_inverse():
    x = np.float32(X)
    with jax.enable_x64(False):
        r = jaxfh.Interpolator(x, np.exp(x), slopes=np.exp(x), method="adaptive")
        got = jax.jit(lambda r: r.inverse(2.0))(r)
    assert got.dtype == np.float32
    assert_allclose(got, np.log(2), rtol=1e-6, atol=0)


ONES, LOCAL = np.ones(12), {"method": "local"}
REFUSALS = [
    *(
        (lambda m=m: jaxfh.interp(1, X, X, slopes=X, method=m), "'adaptive' or 'local'")
        for m in ("rational", "monotone", "linear")
    ),
    (lambda: jaxfh.Interpolator(X, X).with_values(X, slopes=X), "'adaptive' or 'local'"),
    (lambda: jaxfh.interp(1, X, X, slopes=1.0, **LOCAL), r"slopes has shape \(\), but y"),
    (lambda: jaxfh.interp(1, X, X, slopes=1j * X, **LOCAL), "slopes is complex"),
    (lambda: jaxfh.interp(1, X, X, slopes=X * np.nan, **LOCAL), r"slopes\[0\] is nan"),
    (lambda: jaxfh.interp(1, X, ONES, slopes=X, period=np.ptp(X), **LOCAL), "slopes disagrees"),
    (lambda: R.with_values(X), "slopes is missing.*slopes=None"),
    (lambda: jaxfh.reference.interp(1, X, X, slopes=X), "'local' or 'adaptive'"),
]


@pytest.mark.quick
@pytest.mark.parametrize(("call", "message"), REFUSALS)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("method", ["local", "adaptive"])
@pytest.mark.parametrize("size", [1.0, 1e-30])
def test_roots_follow_the_slopes(method, size):
    def curve(x, y, slopes, **options):
        y, slopes = size * np.array(y), size * np.array(slopes)
        return jaxfh.Interpolator(x, y, slopes=slopes, method=method, **options)

    x = np.arange(8.0)
    arches = curve(x[:4], [0, 0, 0, 0], [1, -1, 1, -1])
    assert_allclose(arches.roots(), x[:4], rtol=0, atol=1e-14)
    assert_allclose(arches.derivative().roots(), [0.5, 1.5, 2.5], rtol=0, atol=0.05)

    sine = x, np.sin(np.pi * x), np.pi * np.cos(np.pi * x)
    assert_allclose(curve(*sine).roots(), x, rtol=0, atol=1e-14)
    assert_allclose(curve(*sine).tabulate().roots(), x, rtol=0, atol=1e-14)
    assert_allclose(curve(*sine, period=8).roots(), x, rtol=0, atol=1e-14)
    split = (a[[0, 1, 2, 3, 3, 4, 5, 6, 7]] for a in sine)
    assert_allclose(curve(*split).roots(), x, rtol=0, atol=1e-14)

    # Hermite's cubic t (1 − t) (1 − 2t) is 0 in the middle too.
    wave = curve([0, 1], [0, 0], [1, 1])
    assert_allclose(wave.roots(), [0, 0.5, 1], rtol=0, atol=1e-14)
    turns = 0.5 + np.array([-1, 1]) / 12**0.5
    assert_allclose(wave.derivative().roots(), turns, rtol=0, atol=1e-14)

    assert curve([2], [0], [3]).derivative().solve(3 * size).tolist() == [2]
    assert curve([2], [0], [3]).derivative().roots().size == 0
    with pytest.raises(ValueError, match="every point is a root"):
        curve(x, 0 * x, 0 * x).roots()
