"""Tables, integrals, inverses and roots of the piecewise methods."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import wild
from numpy.testing import assert_allclose, assert_array_equal

import jaxfh

METHODS = "local", "monotone"
# Padding, a line, a jump from 2 to 4, a line, a corner, a steeper line, and padding.
X, Y = np.array([[0, 0, 1, 2, 2, 3, 3, 4, 5, 5], [0, 0, 1, 2, 4, 5, 5, 7, 9, 9.0]])


def quadrature(a, b, x, y, **options):
    edges = np.unique(np.clip(np.r_[a, x, b], a, b))
    points, weights = np.polynomial.legendre.leggauss(4)
    half = np.diff(edges)[:, None] / 2
    values = jaxfh.reference.interp(edges[:-1, None] + half * (points + 1), x, y, **options)
    return (values * half * weights).sum()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.sample("monotone")
def test_integrals_of_wild_tables(method):
    @jax.jit
    def integrals(t, x, y):
        r = jaxfh.Interpolator(x, y, method=method)
        return r.integrate(t[0], t), r.antiderivative()(t) - r.antiderivative()(t[0])

    rng = np.random.default_rng(0)
    for _ in range(6):
        x, y = wild.nodes(rng, 20), rng.normal(size=20)
        t = wild.queries(rng, x, 8)
        expected = [quadrature(t[0], b, x, y, method=method) for b in t]
        assert_allclose(integrals(t, x, y), [expected] * 2, rtol=0, atol=1e-10)


@pytest.mark.parametrize("x", [[0, 1, 2, 2, 3], [0, 1, 2, 2, 3, 4]], ids=["open", "closed"])
def test_a_periodic_sawtooth(x):
    r = jaxfh.Interpolator(x, [0, 1, 2, -2, -1, 0][: len(x)], method="local", period=4)
    for curve in r, pickle.loads(pickle.dumps(r.tabulate())):
        assert_allclose(curve([-2, 3.5, 5.5, 400]), [-2, -0.5, 1.5, 0], rtol=0, atol=1e-14)
        assert_allclose(curve.integrate(-7, [2, 10]), 1.5, rtol=0, atol=1e-13)
        assert_allclose(curve.roots(), [0], rtol=1e-13, atol=0)
        assert_allclose(curve.solve(-1.5), [2.5], rtol=1e-13, atol=0)
        assert curve.solve(2).size == 0


@pytest.mark.parametrize(
    "options",
    [{"method": "local"}, {"method": "monotone", "extrapolate": "clamp"}, {"period": 10.1}],
)
def test_a_nan_spoils_only_the_integrals_over_it(options):
    x, options = np.linspace(0, 10, 101), {"method": "local"} | options
    a, b = np.array([[4, 5], [5, 4], [-1, 5], [4, 11], [0.05, 9.95], [9.9, 10.2]]).T

    @jax.jit
    def integrals(y):
        r = jaxfh.Interpolator(x, y, **options)
        gradient = jax.grad(lambda b: r.integrate(4.0, b))(5.0)
        return jnp.r_[r.integrate(a, b), r.antiderivative()(5.0), gradient]

    clean = integrals(np.sin(x))
    if options == {"method": "local"}:
        assert_allclose(clean[0], np.cos(4) - np.cos(5), rtol=0, atol=1e-13)
    wraps = [2, 6] if "period" in options else []
    spoils = {
        0: [2, 4, 6] + [3, 5] * bool(wraps),
        20: [2, 4, 6],
        75: [3, 4],
        100: [3, 4, 5, *wraps],
    }
    for (node, spoiled), bad in zip(spoils.items(), [np.nan, np.inf] * 2, strict=True):
        expected = np.where(np.isin(range(8), spoiled), np.nan, clean)
        got = integrals(np.where(np.arange(101) == node, bad, np.sin(x)))
        assert_allclose(np.where(np.isinf(got), np.nan, got), expected, rtol=0, atol=1e-13)


def test_a_table_has_no_limit_on_nodes():
    x = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 50_000))
    table = jax.jit(lambda x: jaxfh.Interpolator(x, jnp.sin(x / 50), method="local").tabulate())(x)
    t = np.linspace(x[0], x[-1], 999)
    assert_allclose(table(t), np.sin(t / 50), rtol=0, atol=1e-9)


@jax.jit
@jax.grad
def gradient_of_inverses(r, v):
    return r.inverse(v).sum()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_inverse_across_repeats(method, sign):
    v, expected = np.array([-1, 0, 0.5, 2, 3, 4, 5, 8, 9, 11]), [-1, 0, 0.5, 2, 2, 2, 3, 4.5, 5, 6]
    r = jaxfh.Interpolator(X, sign * Y, method=method)
    assert_allclose(
        [r.inverse(sign * v), r.tabulate().inverse(sign * v)], [expected] * 2, rtol=1e-13, atol=0
    )

    # Moving the table moves all three. Raising it does not move the one in the jump.
    gradient = gradient_of_inverses(r, sign * v[[2, 4, 7]])
    assert_allclose([gradient.x.sum(), sign * gradient.y.sum()], [3, -1.5], rtol=1e-13, atol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_padding_changes_nothing_at_the_ends_of_an_inverse(method):
    def at_ends(x, y):
        r = jaxfh.Interpolator(x, y, method=method, extrapolate=False)
        v = jnp.array([0, -1e-17, 3])
        found = [jax.jvp(r.inverse, (v,), (v**0,))]
        area = r.with_values(y + 1).antiderivative()
        return [*found, jax.jvp(area.inverse, (jnp.array([0, -1e-17, 7.5]),), (v**0,))]

    x = np.array([0, 0, 0, 1, 2, 3, 3.0])
    expected = [[[0, 0, 3], [1, 1, 1]], [[0, 0, 3], [1, 1, 0.25]]]
    assert_allclose(jax.jit(at_ends)(x, x), expected, rtol=1e-13, atol=1e-15)
    r = jaxfh.Interpolator([0, 0, 1, 2, 3], [1, 1, 2, 3, 4], method=method)
    assert_allclose(jax.grad(r.inverse)(1.0), 1, rtol=1e-13, atol=0)


@pytest.mark.parametrize("sign", [1, -1])
def test_monotone_inverse_gives_the_smallest_t(sign):
    x, y = np.arange(9.0), sign * np.array([0, 0, 0, 1, 2, 2, 2, 5, 5.0])
    r = jaxfh.Interpolator(x, y, method="monotone")
    v = sign * np.r_[0, 2, 5, np.linspace(0.01, 4.99, 50)]
    for t in r.inverse(v), jax.jit(jaxfh.Interpolator.inverse)(r, v):
        assert_array_equal(t[:3], [0, 4, 7])
        assert_allclose(r(t), v, rtol=0, atol=1e-14)
    slopes = jax.vmap(jax.grad(r.inverse))(v)
    assert_allclose(slopes, np.r_[0, 0, 0, 1 / r(r.inverse(v[3:]), 1)], rtol=1e-9, atol=0)
    assert np.isnan(r.inverse(sign * np.array([-1, 6.0]))).all()  # the tangents are flat


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.sample("float64-monotone")
def test_a_flat_tangent_is_flat_for_ever(dtype, method):
    """The polynomial through these values has the slope 0 at the last node."""
    far = np.full(2, np.inf, dtype)

    @jax.jit
    def beyond(x, y):
        r, mirror = (jaxfh.Interpolator(a, y, method=method) for a in (x, -x))
        table = r.tabulate()
        values = jnp.r_[r(far), mirror(-far), table(far[0]), table(far.astype(float))]
        area = table.integrate(x[-1], x[-1] + np.float64(1e30)) / 1e30
        return values, jnp.r_[r.inverse(1.1 * y[-1]), mirror.inverse(1.1 * y[-1])], area

    rng = np.random.default_rng(0)
    for _ in range(60):
        x = (np.arange(5) * 10 ** rng.uniform(-3, 3)).astype(dtype)
        y = ((rng.uniform(0, 9) + np.array([0, 0.7, 0.75, 0.85, 1])) * rng.lognormal()).astype(
            dtype
        )
        values, inverse, area = beyond(x, y)
        assert_array_equal(values, y[-1])
        assert np.isnan(inverse).all()
        assert_allclose(area, y[-1], rtol=1e-15, atol=0)

    x, y = np.arange(5, dtype=dtype), np.array([0, 0.7, 0.75, 0.85, 1], dtype)
    r = jaxfh.Interpolator(x, y, method=method)
    assert np.isnan(r.inverse(1.1))
    assert r(np.inf) == jaxfh.interp(np.inf, x, y, method=method) == 1
    # A slope that is small only beside the values is no rounding error.
    high = x + dtype(0.1 / np.finfo(dtype).eps)
    assert jaxfh.interp(np.inf, x, high, method=method) == np.inf


def test_what_has_no_inverse():
    x, flat, turning = np.arange(4.0), np.array([0, 1, 1, 2.0]), np.array([0, 0, 2, 1.0])
    for method, y, message in [
        ("local", flat, "stalls or turns at x = 1.0.*method='monotone'"),
        ("monotone", turning, "turns at x = 2.0"),
        ("monotone", 0 * x, "not be constant"),
    ]:
        r = jaxfh.Interpolator(x, y, method=method)
        with pytest.raises(ValueError, match=message):
            r.inverse(0.0)
        assert np.isnan(jax.jit(lambda r: r.inverse(0.0))(r))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.sample("float64")
def test_samples_never_fall_between_two_zeros(dtype):
    @jax.jit
    def samples(x, y):
        cumulative = jaxfh.Interpolator(x, y, method="monotone").antiderivative()
        heights = cumulative(x)  # the values that are hardest to place, and their neighbours
        v = [heights, *(jnp.nextafter(heights, heights[end]) for end in (0, -1))]
        v = jnp.concatenate([*v, jnp.linspace(0, 1, 100, dtype=dtype) * heights[-1]])
        t = cumulative.inverse(v)
        return t, (cumulative(t) - v) / heights[-1]

    rng = np.random.default_rng(0)
    for _ in range(40):
        x, y = wild.nodes(rng, 40).astype(dtype), np.maximum(rng.normal(size=40), 0).astype(dtype)
        t, missed = map(np.asarray, samples(x, y))
        empty = (y[:-1] == 0) & (y[1:] == 0)
        assert not ((t[:, None] > x[:-1]) & (t[:, None] < x[1:]) & empty).any()
        assert np.abs(missed).max() < 200 * np.finfo(dtype).eps


@pytest.mark.quick
@pytest.mark.parametrize("method", METHODS)
def test_roots_across_repeats(method):
    r = jaxfh.Interpolator(X, Y, method=method)
    found = {0: [0], 1.5: [1.5], 2: [], 3: [], 4: [2], 5: [3], 9: [5], 10: []}
    for value, expected in found.items():
        assert_allclose(r.solve(value), expected, strict=False, rtol=1e-13, atol=0)
        assert len(r.solve(value)) == len(expected)
    assert r.derivative().roots().size == 0
    with pytest.raises(ValueError, match="every point is a root"):
        r.derivative(2).roots()


@pytest.mark.quick
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("e", [np.sin(np.pi), 0, -np.sin(np.pi)])
def test_a_root_at_a_repeat_is_found_once(method, e):
    def roots(x, y, **options):
        return jaxfh.Interpolator(x, y, method=method, **options).roots().tolist()

    for left, right in (-1, 0.01), (-0.01, 1), (1, 0.01), (-0.01, -1):
        for x in [0, 1, 1, 2], [-1, 0, 0, 1]:
            assert roots(x, [left, e, e, right]) == roots(x, [left, e, -e, right]) == [x[1]]
    assert roots([0, 1, 1], [-1, e, e]) == [1]
    assert roots([0, 0, 1], [e, e, 1]) == [0]
    assert roots([0, 1, 1, 2], [-1, 5, e, 1])[1:] == [1]
    assert roots([0, 1, 1, 2], [-1, e, 5, 6]) == [np.nextafter(1, 0)] * int(e > 0)
    assert roots([0, 0, 1, 1, 2], [e, e, 0.01, -1, e], period=2) == [0]


@pytest.mark.quick
def test_roots_of_a_smooth_table_and_of_its_derivatives():
    x = np.linspace(0.1, 10, 150)
    r = jaxfh.Interpolator(x, np.sin(x), method="local")
    assert_allclose(r.roots(), np.pi * np.arange(1, 4), rtol=0, atol=1e-12)
    assert_allclose(r.derivative().roots(), np.pi * np.arange(0.5, 3), rtol=0, atol=1e-11)
    assert_allclose(
        r.derivative(4).solve(0.5), np.pi * np.array([1, 5, 13, 17]) / 6, rtol=0, atol=1e-5
    )


@pytest.mark.quick
def test_the_nodes_of_a_plateau_stand_for_its_roots():
    r = jaxfh.Interpolator(np.arange(6), [-1, 0, 0, 0, 2, -2], method="monotone")
    assert_allclose(r.roots()[:3], [1, 2, 3], rtol=1e-13, atol=0)
    assert len(r.roots()) == 4


def test_many_queries_know_which_end_is_flat():
    """They share one test of each end. Each channel is flat at one end, behind padding."""
    rows, far = np.r_[0, 0, 0:5, 4, 4], np.tile([-np.inf, np.inf], 1500)
    x, y = np.arange(5.0)[rows], np.array([0, 0.7, 0.75, 0.85, 1])[rows]
    r = jaxfh.Interpolator(x, np.stack([y, 1e-20 * y[::-1]], -1), method="monotone")
    expected = np.tile([[-np.inf, 1e-20], [1, -np.inf]], (1500, 1))
    for curve in r, r.tabulate():
        assert_array_equal(curve(far), expected)
