"""What the local method's linearity gives: its basis, fits and grids."""

import pickle

import jax
import numpy as np
import pytest
import wild
from numpy.testing import assert_allclose

import jaxfh

LOCAL = {"method": "local"}


def rows(t, x, **options):
    return jaxfh.reference.interp(t, x, np.eye(len(x)), **LOCAL, **options)


@pytest.mark.parametrize(("count", "d"), [(40, 12), (15, 2), (12, 5), (3, 12), (1, 12)])
@pytest.mark.sample("40-12", "1-12")
def test_basis_on_a_line(count, d):
    @jax.jit
    def traced(t, x):
        return jaxfh.basis(t, x, d=d, **LOCAL), jaxfh.lebesgue_function(t, x, d=d, **LOCAL)

    rng = np.random.default_rng(count)
    for _ in range(15):
        x = wild.nodes(rng, count)
        t, x = wild.queries(rng, x, 80), x[:: rng.choice([1, -1])]
        expected, (basis, lebesgue) = rows(t, x, d=d), traced(t, x)
        size = np.abs(expected).sum(1)
        for got in basis, jaxfh.basis(t, x, d=d, **LOCAL):
            assert_allclose(got, expected, rtol=0, atol=1e-12 * size.max())
            assert np.count_nonzero(got, axis=1).max() <= d + 2
        assert_allclose(lebesgue, size, rtol=0, atol=1e-12 * size.max())


@pytest.mark.parametrize("count", [4, 30])
@pytest.mark.parametrize("closed", [False, True])
def test_basis_on_a_circle(count, closed):
    x = np.arange(count) + 0.3 * np.sin(np.arange(count))
    x[2] = x[1]
    t, options = np.linspace(-count, 2 * count, 101) + 0.01, {"period": count + 0.0}
    expected = rows(t, x, **options)
    if closed:
        x, expected = (
            np.r_[x, count],
            np.c_[expected[:, :1] / 2, expected[:, 1:], expected[:, :1] / 2],
        )
    assert_allclose(jaxfh.basis(t, x, **LOCAL, **options), expected, rtol=0, atol=1e-12)
    lebesgue = jaxfh.lebesgue_function(t, x, **LOCAL, **options)
    assert_allclose(lebesgue, np.abs(expected).sum(1), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_derivatives_of_the_basis():
    x, t = np.linspace(0, 1, 20) ** 2, np.linspace(-0.1, 1.1, 30)
    slopes = jaxfh.basis(t, x, nu=1, **LOCAL) @ x**2
    assert_allclose(slopes, 2 * np.clip(t, 0, 1), rtol=0, atol=1e-11)
    moved = jax.grad(lambda x: (jaxfh.basis(t, x, **LOCAL) @ np.sin(np.arange(20))).sum())(x)
    expected = jax.grad(lambda x: jaxfh.interp(t, x, np.sin(np.arange(20)), **LOCAL).sum())(x)
    assert_allclose(moved, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


def test_lebesgue_constant():
    x = np.r_[0:20, 30:50, 49.0]
    expected = np.abs(rows(np.r_[0:1:1e-4, 1:49:0.01], x)).sum(1).max()
    assert_allclose(jaxfh.lebesgue_constant(x, **LOCAL), expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("period", [None, 1.1])
@pytest.mark.sample("None")
def test_a_fit_with_a_jump_and_its_error_band(period):
    rng, options = np.random.default_rng(0), {"period": period}
    x, t = np.r_[np.linspace(0, 0.5, 9), np.linspace(0.5, 1, 9)], rng.uniform(0, 1.1, 300)
    t = t if period else t * 1.05 / 1.1  # some lie beyond the nodes, by less than a gap
    observed, design = np.sin(4 * t) + (t > 0.5) + 0.1 * rng.normal(size=300), rows(t, x, **options)
    r = jaxfh.fit(x, t, observed, **LOCAL, **options)
    assert r.method == "local"
    assert_allclose(r.y, np.linalg.lstsq(design, observed)[0], rtol=0, atol=1e-11)
    covariance = jaxfh.fit_covariance(x, t, sigma=0.1, **LOCAL, **options)
    assert_allclose(covariance, 0.01 * np.linalg.inv(design.T @ design), rtol=0, atol=1e-12)
    band = np.sqrt(((design @ covariance) * design).sum(1))
    assert_allclose(jaxfh.standard_error(t, r, covariance), band, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_smoothing_does_not_reach_across_a_repeat():
    x, t = np.array([0, 1, 2, 3, 3, 4, 5, 6.0]), np.linspace(0.1, 5.9, 30)

    def fitted(x, observed):
        return jaxfh.fit(x, t, observed, smoothing=1e6, **LOCAL).y

    observed = np.where(t < 3, t, 10 - 2 * t)
    y, tangent = jax.jit(lambda *a: jax.jvp(fitted, a, (0 * x, observed)))(x, observed)
    assert_allclose([y, tangent], [[0, 1, 2, 3, 4, 2, 0, -2]] * 2, rtol=0, atol=1e-8)
    with pytest.raises(ValueError, match="do not determine y"):  # nothing sees the middle one
        jaxfh.fit([0, 1, 3, 3, 3, 5, 6], t, observed, **LOCAL)


@pytest.mark.parametrize("extrapolate", [True, "clamp", (False, 7.0)])
@pytest.mark.sample("clamp")
def test_a_grid_and_its_exact_table(extrapolate):
    rng = np.random.default_rng(1)
    u, v = np.r_[0, 0, np.cumsum(rng.uniform(0.2, 1, 18))], np.r_[0:4, 3:9, 8, 8][::-1]
    values, ts = rng.normal(size=(20, 12, 2)), [wild.queries(rng, np.sort(x), 12) for x in (u, v)]
    points = np.stack(np.meshgrid(*ts, indexing="ij"), -1)
    g = jaxfh.GridInterpolator((u, v), values, extrapolate=[extrapolate] * 2, **LOCAL)
    table = pickle.loads(pickle.dumps(g.tabulate()))

    held = [
        t if extrapolate is True else np.clip(t, 0, x.max())
        for t, x in zip(ts, (u, v), strict=True)
    ]
    factors = [rows(t, x) for t, x in zip(held, (u, v), strict=True)]
    if extrapolate is not True:  # the first node is a jump, below which the first value holds
        factors[0][0], factors[1][0] = np.eye(20)[0], np.eye(12)[-1]
    expected = np.einsum("ai,bj,ijc->abc", *factors, values)
    if extrapolate == (False, 7.0):
        expected[-1], expected[:, -1], expected[0], expected[:, 0] = 7, 7, np.nan, np.nan
    for f in g, table:
        assert_allclose([f(points), f.on_grid(*ts)], [expected] * 2, rtol=0, atol=1e-11)
    if extrapolate is True:
        assert_allclose(table(points, (1, 2)), g.on_grid(*ts, nu=(1, 2)), rtol=0, atol=1e-8)
        assert table.deviation().max() < 1e-13


@pytest.mark.slow
def test_a_grid_with_both_methods_and_a_period():
    axes = np.linspace(0, 1, 12), np.linspace(0, 2 * np.pi, 31), np.linspace(0, 1, 15) ** 2
    points = np.random.default_rng(0).uniform([-0.05, -7, 0], [1, 7, 1], (100, 3))

    def f(u, v, w):
        return u**3 * np.cos(v) * w**2

    def both(axes, values):
        options = {"method": ("rational", "local", "local"), "period": (None, 2 * np.pi, None)}
        g = jaxfh.GridInterpolator(
            axes, values, d=(5, 12, 12), extrapolate=["rational", True, True], **options
        )
        assert g.chosen["method"] == options["method"]
        return g(points), g.tabulate()(points)

    values = f(*np.meshgrid(*axes, indexing="ij"))
    assert_allclose(jax.jit(both)(axes, values), [f(*points.T)] * 2, rtol=0, atol=1e-9)


def test_the_gradient_of_a_grid_table_as_an_object():
    x, t = np.linspace(0, 1, 20), np.linspace(0, 1, 7)
    table = jaxfh.GridInterpolator((x,), x**2, **LOCAL).tabulate()
    gradient = jax.grad(lambda table: table((t,)).sum())(table)
    assert_allclose(gradient._coefficients[:, 0], rows(t, x).sum(0), rtol=0, atol=1e-13)


def test_a_traced_nan_on_fixed_nodes_stays_on_its_side_of_a_repeat():
    x, t = np.array([0.0, 1, 2, 3, 3, 4, 5, 6]), np.array([2.5, 3.5])
    y = np.where(x == 5, np.nan, x)
    got = jax.jit(lambda y: jaxfh.interp(t, x, y, method="local"))(y)
    assert_allclose(got, [2.5, np.nan], rtol=0, atol=1e-14)
