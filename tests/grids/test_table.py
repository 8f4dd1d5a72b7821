"""Tables of grids, against the grids that they stand for."""

import pickle

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import jaxfh
from jaxfh._engine import sizes

U, V = np.linspace(0, 1, 24), np.geomspace(2, 0.5, 20)
G = jaxfh.GridInterpolator((U, V), np.sin(3 * U[:, None] + V), extrapolate="rational")
TABLE = G.tabulate()
POINTS = np.random.default_rng(0).uniform([0, 0.5], [1, 2], (200, 2))


def test_even_and_descending_graded_axes():
    assert_allclose(TABLE.on_grid(U, V), G.values, atol=2e-14, rtol=0)
    assert_allclose(TABLE(POINTS), G(POINTS), atol=2e-12, rtol=0)
    assert_allclose(TABLE(POINTS[0]), G(POINTS)[0], atol=2e-12, rtol=0)
    mixed = -9 * np.cos(POINTS @ [3, 1])
    assert_allclose(TABLE(POINTS, nu=(2, 1)), mixed, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_deviation_measures_the_distance_and_falls_with_oversample():
    g, dense = (
        G.with_values(exact.noise(24, 20)),
        (np.linspace(0, 1, 500), np.linspace(0.5, 2, 500)),
    )
    coarse, fine = g.tabulate(), g.tabulate(oversample=4)
    assert 0.7 < coarse.deviation() / np.abs(coarse.on_grid(*dense) - g.on_grid(*dense)).max() < 1.1
    assert fine.deviation() < coarse.deviation() / 50


def test_three_dimensions_beside_the_cubic_spline_and_smooth_to_fourth_order():
    x = np.linspace(0, 1, 32)
    table = jaxfh.GridInterpolator(
        (x,) * 3, np.sin(7 * sum(np.ix_(x, x, x))), method="rational"
    ).tabulate()
    points = np.abs(exact.noise(200, 3))
    waves = CubicSpline(x, np.exp(7j * x))(points).prod(1)  # the tensor spline of a product
    truth = np.sin(7 * points.sum(1))
    assert np.abs(table(points) - truth).max() < 1e-3 * np.abs(waves.imag - truth).max()
    left, right = table([[x[9] - 1e-12, 0.3, 0.3], [x[9] + 1e-12, 0.3, 0.3]], nu=(4, 0, 0))
    assert_allclose(left, right, rtol=1e-7, atol=0)


@pytest.mark.slow
def test_four_dimensions_of_few_nodes_with_complex_channels_in_float32():
    axes = [np.float32(a) for a in ([0, 1], [0, 0.3, 1], [1, 0.5, 0], [0, 1])]
    values = np.complex64(exact.noise(2, 3, 3, 2, 2) + 1j * exact.noise(2, 3, 3, 2, 2, seed=1))
    g, points = (
        jaxfh.GridInterpolator(axes, values, method="rational", extrapolate="clamp"),
        np.float32(exact.noise(9, 9, 4)),
    )
    got = g.tabulate(1)(points)
    assert (got.dtype, got.shape) == (np.complex64, (9, 9, 2))
    assert_allclose(got, g(points), rtol=0, atol=3e-5)


@pytest.mark.parametrize(
    ("mode", "expected"),
    [
        ([(7.0, "linear")] * 2, [7, 7, 7, 3 * 3, 0.5]),
        ([(True, 5.0), (False, "clamp")], [np.nan, 0, np.nan, 5, 0.5]),
        ([("rational", 5.0), (False, "clamp")], [np.nan, 1.5, np.nan, 5, 0.5]),
    ],
)
@pytest.mark.sample("mode1-expected1")
def test_extrapolation(mode, expected):
    x = np.linspace(0, 1, 4)
    g = jaxfh.GridInterpolator((x, x), np.outer(x**2, 1 + x), method="rational", extrapolate=mode)
    points = np.array([[-1, -1], [-1, 0.5], [2, -1], [2, 2], [0.5, 1]])
    for grid in g, g.tabulate():
        assert_allclose(grid(points), expected, rtol=0, atol=1e-11)
        assert_allclose(np.diag(grid.on_grid(*points.T)), expected, rtol=0, atol=1e-11)


def test_runs_of_which_some_are_outside():
    points = np.random.default_rng(0).uniform([-0.02, 0.5], [1, 2.02], (1500, 2))
    assert_allclose(TABLE(points), np.sin(points @ [3, 1]), rtol=0, atol=1e-8)


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.sample("True")
def test_a_periodic_axis(closed):
    angle = np.linspace(0, 2 * np.pi, 33)[: 32 + closed]
    options = {"method": "rational", "period": (None, 2 * np.pi), "extrapolate": False}
    g = jaxfh.GridInterpolator((U, angle), np.outer(U, np.cos(angle)), **options)
    points = np.c_[np.linspace(0, 1.01, 30), np.linspace(-9, 9, 30)]
    expected = np.where(points[:, 0] > 1, np.nan, points[:, 0] * np.cos(points[:, 1]))
    assert_allclose([g(points), g.tabulate()(points)], [expected] * 2, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_built_under_jit_vmap_and_grad():
    def loss(values, through):
        return (through(G.with_values(values))(POINTS) ** 2).sum()

    batch = jnp.stack([G.values, G.values**2])
    got, expected = (
        jax.jit(jax.vmap(jax.grad(lambda v, f=f: loss(v, f))))(batch)
        for f in (lambda g: g.tabulate(4), lambda g: g)
    )
    assert_allclose(got, expected, rtol=0, atol=1e-3 * np.abs(expected).max())  # as for white noise
    assert_allclose((got * batch).sum((1, 2)), (expected * batch).sum((1, 2)), rtol=1e-11, atol=0)


def test_refusals():
    x = np.arange(300)
    g = jaxfh.GridInterpolator((x, x, x[:40]), np.zeros((300, 300, 40)), method="rational")
    with pytest.raises(ValueError, match=r"1201 × 1201 × 161.*1\.7 GiB.*smaller oversample"):
        g.tabulate(4)
    for oversample in 0, 1.5:
        with pytest.raises((ValueError, TypeError), match="oversample"):
            G.tabulate(oversample)
    crowded = jaxfh.GridInterpolator((2.0**52 + x[:9],), x[:9], d=2)
    with pytest.raises(ValueError, match="cannot be cut 2 times finer"):
        crowded.tabulate()
    with pytest.raises(ValueError, match="3 entries"):
        jaxfh.GridInterpolator((U, V), G.values, extrapolate=[True] * 3)
    with pytest.raises(ValueError, match="disagrees"):
        jaxfh.GridInterpolator((U, V), G.values, period=(1, None))


def test_the_deviation_is_the_same_for_values_of_either_sign():
    x = np.linspace(0, 1, 9)
    g = jaxfh.GridInterpolator((x,), np.outer(np.exp(4 * x), [1, -1]), d=3)
    up, down = g.tabulate(1).deviation()
    assert up == down > 0


@pytest.fixture
def tabulated(monkeypatch):
    """The grids whose table has been built."""
    found = []
    tabulate = jaxfh.GridInterpolator.tabulate
    monkeypatch.setattr(
        jaxfh.GridInterpolator, "tabulate", lambda g: found.append(g) or tabulate(g)
    )
    return found


@pytest.mark.parametrize(
    "options",
    [{}, {"period": (1.1, None), "extrapolate": 7.0}, {"method": ("linear", "adaptive")}],
)
@pytest.mark.sample("options0", others="slow")
def test_a_concrete_grid_keeps_its_table_when_a_call_is_compiled(tabulated, options):
    g = jaxfh.GridInterpolator((U, V), exact.noise(24, 20), **options)
    points = np.r_[POINTS, [[-0.1, 1], [0.5, 2.2], [U[3], V[5]]]]
    expected = g(points)
    stored = pickle.dumps(g)
    assert tabulated == []
    assert_allclose(jax.jit(lambda p: g(p))(points), expected, rtol=0, atol=1e-13)
    assert_allclose(jax.lax.map(lambda p: g(p), points), expected, rtol=0, atol=1e-13)
    assert len(tabulated) == 1
    assert pickle.dumps(g) == stored


def test_it_keeps_none_that_would_be_inexact_or_too_large(tabulated, monkeypatch):
    narrow = jaxfh.GridInterpolator((np.float32(U), np.float32(V)), np.float32(G.values))
    for g in G, narrow:
        jax.eval_shape(lambda p, g=g: g(p), POINTS)
    monkeypatch.setattr(sizes, "KEPT_GRID", 16 * G.values.size - 1)
    jax.eval_shape(lambda p: jaxfh.GridInterpolator((U, V), G.values)(p), POINTS)
    assert tabulated == []


def test_a_grid_whose_table_overflows_serves_without_one():
    values = np.ones((24, 20))
    values[:2, 0] = 1.7e308, -1.7e308
    g = jaxfh.GridInterpolator((U, V), values)
    with pytest.raises(ValueError, match="not finite"):
        g.tabulate()
    assert_allclose(jax.jit(lambda p: g(p))(np.array([0.9, 0.6])), 1, rtol=0, atol=1e-14)
