"""Grids of the piecewise methods, and of several methods at once."""

import functools
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import wild
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline, RegularGridInterpolator

import jaxfh
from jaxfh.reference import _local as plain

EVEN = np.linspace(0, 1, 16)
FLOOR = np.maximum(sum(np.ix_(EVEN, EVEN, EVEN)) - 1.4, 0)


def mesh(*ts):
    return np.stack(np.meshgrid(*ts, indexing="ij"), -1)


def along(function, values, axis):
    return np.moveaxis(function(np.moveaxis(values, axis, 0)), 0, axis)


def in_turn(ts, axes, values, methods, periods):
    """One axis after another by the reference: the monotone ones last, and those backwards."""
    for i in sorted(range(len(ts)), key=lambda i: (methods[i] == "monotone", -i)):
        options = {"method": methods[i], "period": periods[i]}
        values = along(
            functools.partial(jaxfh.reference.interp, ts[i], axes[i], **options), values, i
        )
    return values


@pytest.mark.parametrize(
    ("methods", "periods"),
    [
        (("monotone", "monotone"), (None, None)),
        (("linear", "adaptive"), (None, None)),
        (("monotone", "local"), (64.0, None)),
        (("rational", "adaptive"), (None, 64.0)),
        (("local", "linear"), (64.0, None)),
    ],
    ids=str,
)
@pytest.mark.sample("('linear', 'adaptive')-(None, None)", "('monotone', 'local')-(64.0, None)")
def test_wild_grids_by_every_route(methods, periods):
    def routes(axes, values, ts):
        g = jaxfh.GridInterpolator(axes, values, method=methods, period=periods, d=(d, None))
        points = jnp.stack(jnp.meshgrid(*ts, indexing="ij"), -1)
        return g(points), g.on_grid(*ts), jax.lax.map(g, points[::5, 3]), g.tabulate()

    rng, traced, d = np.random.default_rng(len(str(methods))), jax.jit(routes), None
    for draw in range(6):
        axes, ts, values = [], [], wild.values(rng, 19 * 17 * 2).reshape(19, 17, 2)
        for i, count in enumerate(values.shape[:2]):
            x = np.arange(19.0) if methods[i] == "rational" else wild.nodes(rng, count)
            x = np.round((x - x[0]) / np.ptp(x) * 2**26) / 2**20 / (1 + draw % 2)  # closed or not
            if periods[i]:
                np.moveaxis(values, i, 0)[-1] = np.moveaxis(values, i, 0)[0]
            ts.append(np.round(wild.queries(rng, x, 11) * 2**21) / 2**21)
            axes.append(x[::-1] if draw % 3 == 1 else x)
        expected = in_turn(ts, axes, values, methods, periods)
        tolerance = 1e-11 * max(np.abs(expected).max(), np.abs(values).max())
        *got, table = (traced if draw else routes)(axes, values, ts)
        for ours, its in zip(got, [expected, expected, expected[::5, 3]], strict=True):
            assert_allclose(ours, its, rtol=0, atol=tolerance)
        if "rational" in methods:  # a table is exact only on that axis's nodes
            expected = in_turn(ts := [axes[0], ts[1]], axes, values, methods, periods)
        assert_allclose(
            pickle.loads(pickle.dumps(table))(mesh(*ts)), expected, rtol=0, atol=tolerance
        )


@pytest.mark.slow
def test_the_adaptive_grid_is_the_tensor_product_of_its_taylor_polynomials():
    rng = np.random.default_rng(0)
    axes, values = (
        [wild.nodes(rng, n, False) for n in (15, 18)],
        rng.normal(size=(15, 18)).cumsum(0),
    )

    def expanded(x, y):
        own = [
            np.r_[y[k, None], plain._taylor(x, y[:, None], k, 12, "adaptive")]
            for k in range(len(x))
        ]
        return np.concatenate(own)

    taylor = values
    for i in 1, 0:
        taylor = along(functools.partial(expanded, axes[i]), taylor, i)
    g = jaxfh.GridInterpolator(axes, values, method="adaptive")
    for nu, factorials in ((0, 0), 1), ((1, 0), 1), ((2, 3), 12):
        expected, below = factorials * taylor[nu[0] :: 4, nu[1] :: 4], [x - 1e-13 for x in axes]
        # The derivatives at the nodes are those from both sides, by windows and by a whole table.
        for got in g(mesh(*axes), nu), g.tabulate().on_grid(*axes, nu=nu):
            assert_allclose(got, expected, rtol=0, atol=1e-9 * np.abs(expected).max())
        got = g(mesh(*below)[1:4, 5], nu)
        assert_allclose(got, expected[1:4, 5], rtol=0, atol=1e-9 * np.abs(expected).max())


def over_spline(f, axes):
    ts = [np.linspace(0, 1, 3 * len(x) - 2) for x in axes]
    spline = values = f(*np.ix_(*axes))
    for i, (x, t) in enumerate(zip(axes, ts, strict=True)):
        spline = CubicSpline(x, spline, axis=i)(t)
    ours = jaxfh.GridInterpolator(axes, values, method="adaptive").on_grid(*ts)
    return np.abs(ours - f(*np.ix_(*ts))).max() / np.abs(spline - f(*np.ix_(*ts))).max()


@pytest.mark.slow
def test_adaptive_beside_the_spline():
    assert over_spline(lambda a, b: np.sin(5 * a + 3 * b), [np.linspace(0, 1, 48)] * 2) < 1e-5
    assert over_spline(lambda a, b, c: np.maximum(a + b + c - 1.4, 0), [EVEN] * 3) < 1.5


@pytest.mark.slow
def test_monotone_stays_between_the_corners_and_keeps_its_order():
    points = np.random.default_rng(0).random((3000, 3))
    cells = (points * 15).astype(int)[:, None] + np.array([*np.ndindex(2, 2, 2)])
    corners = FLOOR[tuple(np.moveaxis(cells, -1, 0))]
    table = jaxfh.GridInterpolator([EVEN] * 3, FLOOR, method="monotone").tabulate()
    got = table(points)
    assert ((got >= corners.min(1)) & (got <= corners.max(1))).all() and table.deviation() == 0
    x, points = np.linspace(0, 1, 40), points[:5, :2]
    g = jaxfh.GridInterpolator((x, x), np.exp(x[:, None] + 2 * x), method="monotone")
    expected = np.exp(points @ [1, 2])
    assert_allclose(g(points), expected, rtol=1e-12, atol=0)
    assert_allclose(g(points, (1, 1)), 2 * expected, rtol=1e-9, atol=0)
    assert_allclose(g.on_grid(*points.T, nu=(0, 1)).diagonal(), 2 * expected, rtol=1e-9, atol=0)


@pytest.mark.quick
def test_linear_is_scipys():
    rng = np.random.default_rng(1)
    axes = [
        np.cumsum(rng.uniform(0.1, 1, n))[::step] for n, step in [(5, 1), (2, -1), (7, 1), (3, 1)]
    ]
    values, points = rng.normal(size=(5, 2, 7, 3, 2)) * (1 + 1j), rng.uniform(0, 2, (200, 4))
    expected = RegularGridInterpolator(axes, values, bounds_error=False, fill_value=None)(points)
    g = jaxfh.GridInterpolator(axes, values, method="linear")
    for got in g(points), g.tabulate()(points), jax.jit(lambda g: g(points))(g):
        assert_allclose(got, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("count", [3, 400])
@pytest.mark.parametrize(("method", "reach"), [("linear", 1), ("local", 7), ("adaptive", 7)])
@pytest.mark.sample("linear-1-3", "local-7-400", "adaptive-7-3")
def test_a_traced_nan_reaches_only_the_windows_that_hold_it(method, reach, count):
    x, rng = np.arange(40.0), np.random.default_rng(count)
    values, points = np.sin(x[:, None] / 5 + x / 7), rng.uniform(0, 39, (count, 2))
    points[:3] = 20 + np.array([[0.5, -0.5], [reach - 0.5, 0.1], [reach + 0.5, 0.1]])
    g, spoiled = jaxfh.GridInterpolator((x, x), values, method=method), values.copy()
    spoiled[20, 20], near = np.nan, (np.abs(points - 20) < reach).all(1)

    @jax.jit
    def results(values, points):
        out, pullback = jax.vjp(lambda values: g.with_values(values)(points), values)
        return out, jax.grad(lambda p: g.with_values(values)(p).sum())(points), pullback(out)[0]

    (out, slopes, gradient), whole = results(spoiled, points), results(values, points)
    assert_array_equal([np.isnan(out), np.isnan(slopes[:, 0])], [near] * 2)
    assert_allclose(out[~near], whole[0][~near], rtol=0, atol=1e-13)
    far = (np.abs(mesh(x, x) - 20) >= 2 * reach).any(-1)
    assert_allclose(gradient[far], whole[2][far], rtol=0, atol=1e-12)
    elsewhere = np.where(near[:, None], 1.5, points)
    assert all(np.isfinite(a).all() for a in results(spoiled, elsewhere))


@pytest.mark.parametrize("method", ["local", "adaptive"])
@pytest.mark.usefixtures("on_cpu")
def test_the_work_for_a_point_does_not_grow_with_the_grid(method):
    def largest_temporary(count):
        axes = np.linspace(1, 0, count), np.linspace(0, 1, count)
        g = jaxfh.GridInterpolator(axes, np.zeros((count,) * 2), method=method, period=(None, 1))
        program = jax.jit(lambda values, point: g.with_values(values)(point))
        return program.lower(g.values, np.zeros(2)).compile().memory_analysis().temp_size_in_bytes

    assert largest_temporary(300) < 8 * 300**2 / 10


@pytest.mark.parametrize("method", ["adaptive", "monotone"])
@pytest.mark.slow
def test_float32_fill_values_and_gradients(method):
    x = np.linspace(0, 1, 20, dtype=np.float32) ** 2
    points = np.float32([[0.3, 0.4], [-1, 0.5], [0.3, 2]])

    def total(x, values):
        settings = [(7.0, True), "clamp"]
        out = jaxfh.GridInterpolator((x, x), values, method=method, extrapolate=settings)(points)
        return out.sum(), out

    values = np.exp(x[:, None] + x)
    with jax.enable_x64(False):
        (in_x, in_values), out = jax.jit(jax.grad(total, (0, 1), has_aux=True))(x, values)
    assert_allclose(out, [np.exp(0.7), 7, np.exp(1.3)], rtol=1e-6, atol=0)
    # Scaling the values scales the result, and moving the nodes moves the points the other way.
    sums = (in_values * values).sum(), in_x.sum()
    assert_allclose(sums, [out[0] + out[2], -2 * out[0] - out[2]], rtol=1e-4, atol=0)


@pytest.mark.parametrize("method", ["adaptive", "monotone", "linear", "local"])
def test_traced_axes_under_strict_promotion(method):
    def results(x, values):
        g = jaxfh.GridInterpolator((x, x), values, method=method, period=(None, 2))
        return g((x, x)), g.tabulate().on_grid(x, x, nu=(1, 0))

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert [a.shape for a in jax.eval_shape(results, EVEN, FLOOR[0])] == [(16,), (16, 16)]


@pytest.mark.quick
def test_a_table_that_would_be_too_large_is_refused():
    g = jaxfh.GridInterpolator([np.arange(14)] * 5, np.zeros([14] * 5), method="adaptive")
    with pytest.raises(ValueError, match=r"56 × 56 × 56 × 56 × 56.*GiB"):
        g.tabulate()


@pytest.mark.quick
@pytest.mark.parametrize("method", ["rational", "local", ("linear", "local", "local")])
def test_a_grid_that_strays_warns(method):
    with pytest.warns(
        jaxfh.ConditioningWarning, match=r'values strays: at 0\.\d+, 0.02, 0.98 .*method="adaptive"'
    ):
        jaxfh.GridInterpolator([EVEN] * 3, FLOOR, method=method)


@pytest.mark.quick
def test_smooth_grids_stay_quiet():
    with warnings.catch_warnings(action="error"):
        for count in 2, 3, 5, 9, 16, 40:
            x = np.linspace(0, 1, count)
            a, b = np.ix_(x**1.5, x)
            waves = np.sin(count / 3 * (a + b))
            for values in waves, np.exp(9 * a * b), 0 * waves + 0.1, waves + 1e-16j * (a > b):
                for method in "rational", "local":
                    jaxfh.GridInterpolator((x**1.5, x), values, method=method)
        jaxfh.GridInterpolator([EVEN] * 3, FLOOR, method="adaptive")
