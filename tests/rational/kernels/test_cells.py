"""Far more queries than nodes are looked up in cells, and still get the interpolant's numbers."""

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from random_calls import resized

import jaxfh
from jaxfh._rational.kernels import cells

pytestmark = [
    pytest.mark.usefixtures("on_cpu"),
    pytest.mark.optimised,
    pytest.mark.filterwarnings("ignore::jaxfh.ConditioningWarning"),
]

EVEN = np.linspace(0, 1, 21)
PAPER = {"d": 6, "e": 2}
CONTINUED = PAPER | {"extrapolate": "rational"}


@pytest.fixture
def calls(monkeypatch):
    """Cells for a few thousand queries, in tiles of 2400. The list names the kernels that ran."""
    seen = []

    def watched(name, kernel):
        return lambda *arguments: seen.append(name) or kernel(*arguments)

    for name in "values", "gradients":
        monkeypatch.setattr(cells, name, watched(name, getattr(cells, name)))
    with resized(CELL_PAIRS=0, MANY_QUERIES=4, QUERIES=300, MANY_PAIRS=2**11):
        yield seen


def everywhere(x, beyond=True):
    """Queries at and beside nodes, all over every interval, and a little beyond the ends."""
    between = x[:-1, None] + np.diff(x)[:, None] * np.array([0.01, 0.25, 0.5, 0.63, 0.9], x.dtype)
    outside = [x[0] - (x[1] - x[0]) / 9, x[-1] + (x[-1] - x[-2]) / 9] * beyond
    return np.r_[x, exact.hard_queries(x), between.ravel(), outside].astype(x.dtype)


@pytest.mark.parametrize(
    ("x", "options", "count"),
    [
        (EVEN, PAPER, 800),
        (EVEN + 1e-5 * exact.noise(21), {"d": 0, "e": 0}, 5003),  # several tiles, halved cells
        (np.sort(np.r_[EVEN, 0.501]), {"d": 1, "e": 0}, 800),  # poles beside many cells
        (np.geomspace(1e-9, 1e3, 41), {"d": 4, "e": 1, "balanced": True}, 800),
        (np.float32(np.geomspace(1e-10, 1e10, 90)), {"d": 4, "e": 1, "balanced": True}, 800),
        (np.float32(2**23 + np.cumsum([1, 3, 2, 1, 1, 3, 3, 1])), {"d": 2, "e": 0}, 800),  # ulps
    ],
)
@pytest.mark.sample("x1-options1-5003")
def test_values_and_their_transpose(calls, x, options, count):
    t, y = np.resize(everywhere(x), count), exact.noise(len(x), 2).astype(x.dtype)
    matrix = jaxfh.reference.interp(t, x, np.eye(len(x)), **options)
    bound = 20 * np.finfo(x.dtype).eps * np.abs(matrix).sum(1).max()
    cotangent = exact.noise(count, 2, seed=1).astype(x.dtype)
    out, pullback = jax.vjp(lambda y: jaxfh.interp(t, x, y, **options), y)
    assert_array_equal(out[: len(x)], y)
    assert_allclose(out, matrix @ y, atol=bound, rtol=0)
    assert_allclose(pullback(cotangent)[0], matrix.T @ cotangent, atol=bound * count**0.5, rtol=0)
    assert {*calls} == {"values", "gradients"}


@pytest.mark.parametrize(("dtype", "gap"), [(np.float32, 1e-5), (np.float64, 1e-9)])
@pytest.mark.sample("float64-1e-09")
def test_poles_close_beside_a_node(calls, dtype, gap):
    x = np.r_[-12:0, 0, gap, 2 * gap, 1:16].astype(dtype)
    points = (gap * np.array([-38, -2, -400, 3, 40, 500])).astype(dtype)
    r, t = jaxfh.Interpolator(x, 0 * x, method="rational"), np.resize(points, 600)
    f = jax.jit(lambda y: r.with_values(y)(t)[:6])
    expected = jaxfh.reference.interp(points, x, np.eye(30), **r.chosen)
    size = np.abs(expected).sum(1, keepdims=True)  # each query has its own Lebesgue function
    columns = jax.lax.map(f, np.eye(30, dtype=dtype))
    (rows,) = jax.lax.map(jax.vjp(f, r.y)[1], np.eye(6, dtype=dtype))
    for got in columns.T, rows:  # a basis function is its own r, and swings as high as Λ
        assert (np.abs(got - expected) <= 20 * np.finfo(dtype).eps * size**2).all()
    assert {*calls} == {"values", "gradients"}


@pytest.mark.parametrize("x", [EVEN, EVEN[:-1], exact.nodes("jittered", 18) / 3])
@pytest.mark.slow
def test_periodic_values_and_their_transpose(calls, x):
    t = np.resize(everywhere(x), 900) + np.repeat([0, -3, 1], 300)
    y, cotangent = np.cos(14 * np.pi * x), exact.noise(900)
    r = jaxfh.Interpolator(x, y, d=4, period=1.0)
    out, pullback = jax.vjp(lambda y: r.with_values(y)(t), y)
    matrix = jaxfh.basis(t, x, d=4, period=1.0)
    assert_allclose(out, jaxfh.reference.interp(t, x, y, d=4, period=1.0), atol=2e-14, rtol=0)
    assert_allclose(pullback(cotangent)[0], cotangent @ matrix, atol=1e-13, rtol=0)
    assert {*calls} == {"values", "gradients"}


@pytest.mark.slow
def test_derivatives_in_queries_and_nodes(calls):
    x, y, direction = exact.nodes("jittered", 20), exact.noise(21), exact.noise(21, seed=1)
    points = np.r_[exact.hard_queries(x), x[-1] + 0.01]
    t, cotangent = np.tile(points, 20), exact.noise(20, len(points))
    slope_and_curvature = jax.jvp(lambda t: jaxfh.interp(t, x, y, nu=1, **CONTINUED), (t,), (t**0,))
    for nu, got in enumerate(slope_and_curvature, 1):
        expected = exact.derivative(points, x, y, nu=nu, **PAPER)
        assert_allclose(got[: len(points)], expected, atol=exact.tolerance(x, 6, 2, nu), rtol=0)

    gradient = jax.jit(jax.grad(lambda x: jaxfh.interp(t, x, y, **CONTINUED) @ cotangent.ravel()))(
        x
    )
    expected = exact.derivative_in_nodes(points, x, y, 6, 2, direction) @ cotangent.sum(0)
    assert abs(gradient @ direction - expected) < exact.tolerance(x, 6, 2, 1) * len(t) ** 0.5
    assert {*calls} == {"values", "gradients"}


def test_a_root_at_a_node_keeps_its_relative_accuracy_in_any_unit(calls):
    x, near = EVEN - 0.5, np.geomspace(1e-25, 0.02, 400)
    t, sizes = np.r_[near, -near], np.array([1, 1e305, 1e-270])
    y = (x + x**3)[:, None] * sizes
    assert_allclose(
        jaxfh.interp(t, x, y, **PAPER) / sizes, np.c_[3 * (t + t**3,)], rtol=1e-13, atol=0
    )
    assert calls == ["values"]


@pytest.mark.slow
def test_what_is_not_a_number_stays_visible(calls):
    t, y = np.r_[np.nan, np.inf, np.linspace(0, 1, 798)], np.c_[EVEN, EVEN]
    f = jax.jit(lambda x, y: jaxfh.interp(t, x, y, **PAPER))
    y[3, 1] = np.inf
    assert_allclose(f(EVEN, y)[2:, 0], t[2:], rtol=0, atol=1e-15)
    assert_array_equal(f(EVEN, y)[:2, 0], [np.nan, np.inf])
    assert np.isnan(f(EVEN, y)[:, 1]).all()
    assert np.isnan(f(np.r_[0, EVEN[:-1]], y)).all()
    assert np.isnan(jax.grad(lambda y: f(EVEN, y)[2:].sum())(np.c_[EVEN, EVEN])).all()
    assert {*calls} == {"values", "gradients"}


@pytest.mark.parametrize("options", [{}, {"extrapolate": "clamp"}, {"period": 1.05}])
def test_a_table_spreads_its_gradient_like_the_interpolant(options):
    t, cotangent = np.resize(everywhere(EVEN), 5003), exact.noise(5003, 2)
    r = jaxfh.Interpolator(EVEN, np.zeros((21, 2)), d=6, **options)
    inside = np.clip(t, 0, 1) if "extrapolate" in options else t
    matrix = jaxfh.reference.interp(inside, EVEN, np.eye(21), d=6, e=0, period=r.period)
    with resized(QUERIES=1000, PATCHED_QUERIES=16):
        got = jax.grad(lambda y: jnp.vdot(r.with_values(y).tabulate()(t), cotangent))(r.y)
    bound = 450 * exact.EPS * np.abs(matrix).sum(1).max()
    assert_allclose(got, matrix.T @ cotangent, atol=bound * 5003**0.5, rtol=0)
