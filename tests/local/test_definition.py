"""Every route to a piecewise curve beside the reference, on wild tables."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import wild
from numpy.testing import assert_allclose, assert_array_equal

import jaxfh

CURVED = "local", "monotone", "adaptive"
METHODS = *CURVED, "linear"


@functools.partial(jax.jit, static_argnames=("method", "d", "period"))
def routes(t, x, y, **options):
    """All the pieces at once; those near each query; and one query at a time from a table."""

    def near(arguments):
        return jaxfh.interp(*arguments, **options)

    r, copies = jaxfh.Interpolator(x, y, **options), jnp.ones((len(t), 1))
    return r(t), jax.lax.map(near, (t, copies * x, copies * y)), jax.lax.map(r, t)


def assert_matches(got, t, x, y, **options):
    expected = jaxfh.reference.interp(t, x, y, **options)
    for out in got:
        assert_allclose(out, expected, rtol=0, atol=1e-11 * np.abs(np.r_[y, expected]).max())


@pytest.mark.parametrize(
    ("method", "count", "d"),
    [(m, *a) for m in CURVED for a in [(45, None), (20, 3), (4, None), (1, None)]]
    + [("linear", 45, None), ("linear", 1, 1)],
)
@pytest.mark.sample(
    "local-4-None", "local-1-None", "monotone-45-None", "adaptive-20-3", "linear-45-None"
)
def test_on_a_line(method, count, d):
    rng = np.random.default_rng(count)
    for _ in range(12):
        x, y = wild.nodes(rng, count), wild.values(rng, count)
        t, order = wild.queries(rng, x, 60), slice(None, None, rng.choice([1, 1, -1]))
        x, y, options = x[order], y[order], {"method": method, "d": d}
        got = jaxfh.interp(t, x, y, **options), *routes(t, x, y, **options)
        assert_matches(got, t, x, y, **options)


@pytest.mark.parametrize(("method", "count"), [*((m, 40) for m in METHODS), ("local", 3)])
@pytest.mark.sample("local-3")
def test_on_a_circle(method, count):
    rng, options = np.random.default_rng(count), {"method": method, "period": 8.0}
    for closed in [True, False] * 6:
        x, y = wild.nodes(rng, count, count > 3), wild.values(rng, count)
        x = np.round((x - x[0]) / np.ptp(x) * (8 if closed else 7.5) * 2**30) / 2**30 - 3
        y[-1] = y[0] if closed else y[-1]
        t = wild.queries(rng, x, 60)
        t = np.round(t * 2**31) / 2**31 + 8 * rng.integers(-2, 3, 60)  # so that wrapping is exact
        got = jaxfh.interp(t, x, y, **options), *routes(t, x, y, **options)
        assert_matches(got, t, x, y, **options)


@pytest.mark.quick
def test_monotone_keeps_the_shape():
    rng, fractions = np.random.default_rng(0), np.linspace(0, 1, 40, endpoint=False)
    traced = jax.jit(functools.partial(jaxfh.interp, method="monotone"))
    for _ in range(150):
        x, y = wild.nodes(rng, 30), np.stack([wild.values(rng, 30) for _ in range(3)], 1)
        real = np.diff(x) > 0
        t = x[:-1, None] + np.diff(x)[:, None] * fractions
        left, right = y[:-1, None][real], y[1:, None][real]
        for out in jaxfh.interp(t, x, y, method="monotone"), traced(t, x, y):
            out = np.asarray(out)[real]
            assert ((out >= np.minimum(left, right)) & (out <= np.maximum(left, right))).all()
            rounding = 4e-15 * np.maximum(np.abs(left), np.abs(right))
            assert (np.diff(out, axis=1) * np.sign(right - left) >= -rounding).all()
            assert_array_equal(out[:, :1], left)
        # The bounds above are also enforced on the values. The slopes are the pieces' own.
        slopes = np.asarray(jaxfh.interp(t, x, y, method="monotone", nu=1))[real]
        assert (
            slopes * np.sign(right - left) * np.diff(x)[real, None, None] >= -50 * rounding
        ).all()


@pytest.mark.quick
def test_monotone_is_continuous_where_a_rise_changes_sign():
    for f in jaxfh.interp, jaxfh.reference.interp:
        tables = ([4, 0, e, 5, 2, 0, 2] for e in (-1e-12, 0, 1e-12))
        got = [f(0.5, np.arange(7.0), y, method="monotone") for y in tables]
        assert_allclose(got, got[1], rtol=0, atol=1e-10)


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.sample("False")
def test_monotone_is_continuous_at_every_tie(even):
    """Small whole numbers make flats, equal secants and limits that are just reached."""
    rng = np.random.default_rng(5)
    x = np.cumsum(np.ones(12) if even else rng.choice([0, 1, 1, 2, 5], 12))
    rises = rng.choice([-3, -1, 0, 0, 1, 1, 2, 3, 6], (12, 3000))
    y = np.cumsum(np.where(np.arange(3000) % 2, rises, np.abs(rises)), 0) * 1.0
    t, moved = np.linspace(x[0] - 1, x[-1] + 1, 150), y + 1e-11 * rng.uniform(-1, 1, y.shape)
    f = functools.partial(jaxfh.interp, t, x, method="monotone")
    assert_allclose([f(moved), jax.jit(f)(moved)], [f(y)] * 2, rtol=0, atol=1e-7)


@pytest.mark.slow
def test_monotone_is_continuous_along_lines_through_y():
    """Halving the steepest part of each line would close in on a jump, and keep its height."""
    rng = np.random.default_rng(6)
    x, t = np.arange(9.0), np.linspace(0, 8, 33)
    ends = np.cumsum(rng.lognormal(0, 1.2, (2, 9, 2000)) * rng.choice([1, 1, 1, -1], (9, 2000)), 1)
    low, high = ends
    for _ in range(36):
        middle = (low + high) / 2
        a, b, c = (jaxfh.interp(t, x, y, method="monotone") for y in (low, middle, high))
        first = np.abs(b - a).max(0) > np.abs(c - b).max(0)
        low, high = np.where(first, low, middle), np.where(first, middle, high)
    assert_allclose(a, c, rtol=0, atol=1e-6)


@pytest.mark.quick
def test_resolved_monotone_data_get_the_local_curve():
    x, t = np.linspace(0.2, 3, 25) ** 1.5, np.linspace(0, 5.5, 200)
    y = np.stack([np.exp(x), np.log(1 + x), -((x + 1) ** 3), np.arctan(x - 2)], 1)
    local, monotone = (jaxfh.interp(t, x, y, method=method) for method in CURVED[:2])
    assert_allclose(monotone, local, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("method", CURVED)
def test_three_derivatives_are_continuous(method):
    rng = np.random.default_rng(1)
    x = np.cumsum(rng.uniform(0.5, 2, 30))
    r = jaxfh.Interpolator(x, np.cumsum(rng.normal(0.5, 1, 30)), method=method)
    jumps = [np.abs(r(x[1:-1], nu) - r(x[1:-1] - 1e-12, nu)).max() for nu in range(5)]
    assert max(jumps[:4]) < 1e-7
    assert jumps[4] > 1


@pytest.mark.quick
@pytest.mark.parametrize("method", METHODS)
def test_a_repeat_splits_the_curve(method):
    x, y = [0, 0, 1, 2, 2, 3, 4, 4, 5, 6, 6, 6], [9, 0, 1, 2, 2, 1, 0, 7, 8, 9, 9, -1]
    t = np.array([-1, 0, 1.5, 2, 3.5, 4, 5.5, 6, 7])
    r = jaxfh.Interpolator(x, y, method=method)
    assert_allclose(r(t), [8, 0, 1.5, 2, 0.5, 7, 8.5, -1, 0], rtol=0, atol=1e-14)
    assert_allclose(r(t, 1), [1, 1, 1, -1, -1, 1, 1, 1, 1], rtol=0, atol=1e-13)
    assert_allclose(jaxfh.interp(t, x[::-1], y[::-1], method=method), r(t), rtol=1e-13, atol=0)
    shuffled = [5, 9, 0, 1, 3, 4, 2, 10, 6, 7, 8, 11]  # the repeats keep their order
    assert_allclose(
        jaxfh.interp(t, np.take(x, shuffled), np.take(y, shuffled), method=method),
        r(t),
        rtol=1e-13,
        atol=0,
    )


@pytest.mark.parametrize(
    ("extrapolate", "values", "slopes"),
    [
        ("linear", [-3, 8], [2, 4]),
        ("clamp", [-1, 4], [0, 0]),
        (False, [np.nan] * 2, [np.nan] * 2),
        ((5.0, True), [5, 8], [0, 4]),
    ],
)
@pytest.mark.sample("extrapolate3-values3-slopes3")
def test_beyond_the_ends(extrapolate, values, slopes):
    x = np.r_[1, np.linspace(1, 2, 40), 2, 2]
    y, t = np.r_[-1, x[1:] ** 2], np.array([0.0, 3])

    def f(t, x, y):
        return jaxfh.interp(t, x, y, method="local", extrapolate=extrapolate)

    r = jaxfh.Interpolator(x, y, method="local", extrapolate=extrapolate)
    near = jax.jit(jax.value_and_grad(f))
    for got in (r(t), r(t, 1)), np.transpose([near(a, x, y) for a in t]):
        assert_allclose(got, [values, slopes], rtol=0, atol=1e-10)
    assert_allclose([r(a) for a in t], values, rtol=0, atol=1e-10)
    assert np.isnan([r(np.nan), r(np.full(2, np.nan))[0]]).all()


def test_infinite_queries_and_slopes():
    r = jaxfh.Interpolator([0, 1, 2, 3], [0, 0, 1, 2], method="monotone")
    assert_array_equal([r([-np.inf, np.inf]), [r(-np.inf), r(np.inf)]], [[0, np.inf]] * 2)
    steep = jaxfh.interp([0.5e-200] * 2, [0, 1e-200], [0, 1e200], method="local")
    assert_allclose(steep, 0.5e200, rtol=1e-13, atol=0)


@pytest.mark.slow
def test_channels_axes_and_traced_fills():
    rng = np.random.default_rng(2)
    x, y = wild.nodes(rng, 35), rng.normal(size=(2, 35, 3)) * (1 + 2j)
    t = wild.queries(rng, x, 12).reshape(3, 4)
    expected = np.moveaxis(jaxfh.reference.interp(t, x, y.swapaxes(0, 1), method="local"), 2, 0)
    expected[:, t < x[0]] = 2 * y[:, :1]

    def f(t, x, y):
        return jaxfh.interp(t, x, y, method="local", axis=1, extrapolate=(2 * y[:, 0], True))

    assert_allclose([f(t, x, y), jax.jit(f)(t, x, y)], [expected] * 2, rtol=0, atol=1e-11)
    assert_allclose(
        [jax.jit(f)(a, x, y) for a in t[0]], expected[:, 0].swapaxes(0, 1), rtol=0, atol=1e-11
    )
    assert jax.jit(f)(t, x, y[:0]).shape == (0, 3, 4, 3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("queries", [1, 50])
@pytest.mark.sample("1-adaptive", "50-monotone", "50-linear")
def test_gradients_match_differences_of_the_reference(method, queries):
    rng = np.random.default_rng(3)
    x = np.cumsum(np.where(np.arange(36) == 20, 0, rng.lognormal(0, 0.7, 36)))
    y, t = np.cumsum(rng.normal(0.7, 1, 36)), rng.uniform(x[12], x[-1] + 1, queries)
    steps = [rng.normal(size=len(a)) for a in (t, x, y)]
    steps[1][20] = steps[1][19]  # the repeat moves as one
    arrays = {"t": t, "x": x, "y": y}
    gradient = jax.grad(lambda *a: jaxfh.interp(*a, method=method).sum(), (0, 1, 2))
    for name, step, got in zip(arrays, steps, jax.jit(gradient)(t, x, y), strict=True):
        moved = [arrays | {name: arrays[name] + h * step} for h in (1e-6, -1e-6)]
        above, below = (jaxfh.reference.interp(**a, method=method).sum() for a in moved)
        assert_allclose(got @ step, (above - below) / 2e-6, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.sample("linear")
def test_a_batch_of_wild_tables_has_finite_and_consistent_gradients(method):
    rng = np.random.default_rng(4)
    x, y = (np.stack([f(rng, 30) for _ in range(300)]) for f in (wild.nodes, wild.values))
    t = np.stack([wild.queries(rng, own, 25) for own in x])

    def total(t, x, y):
        out = jax.vmap(functools.partial(jaxfh.interp, method=method))(t, x, y)
        return out.sum(), out

    with jax.debug_nans(True):
        (dt, dx, dy), out = jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))(t, x, y)
    for i in range(0, 300, 37):
        assert_matches([out[i]], t[i], x[i], y[i], method=method)
    # Shifting y shifts every value, scaling y scales them, and shifting x with t does nothing.
    assert (np.abs(dy.sum(1) - 25) < 1e-11 * np.abs(dy).sum(1)).all()
    assert (np.abs((dy * y).sum(1) - out.sum(1)) <= 1e-11 * np.abs(dy * y).sum(1)).all()
    size = np.abs(dx).sum(1) + np.abs(y).max(1)
    assert (np.abs(dx.sum(1) + dt.sum(1)) <= 1e-9 * size).all()


@pytest.mark.parametrize("queries", [1, 40])
def test_bad_traced_input_gives_nan(queries):
    f = jax.jit(functools.partial(jaxfh.interp, method="monotone", extrapolate="clamp"))
    x = np.arange(40.0)
    for bad in np.nan, np.inf:
        spoiled = np.where(x == 30, bad, x)
        for nodes in (spoiled * -1, np.r_[spoiled[:35] * -1, [np.inf] * 5]):
            assert np.isnan([f(np.full(queries, t), nodes, x) for t in (-3.0, 1.0)]).all()
        assert not np.isfinite(f(np.full(queries, 28.5), x, spoiled)).any()
        assert_allclose(f(np.full(queries, 3.5), x, spoiled), 3.5, rtol=1e-13, atol=0)


def test_interp_in_a_loop_builds_outer_tables_before_it():
    def walk(x):
        def step(t, _):
            return jaxfh.interp(t, x, x, method="local"), None

        return jax.lax.scan(step, 0.5, length=9)[0]

    (loop,) = (e for e in jax.make_jaxpr(walk)(np.arange(99.0)).eqns if e.primitive.name == "scan")
    assert "Lookup" in str(loop)
    assert "_Build" not in str(loop)


X, LOCAL, MONOTONE = np.arange(5.0), {"method": "local"}, {"method": "monotone"}
REFUSALS = [
    (lambda: jaxfh.interp(1, X, X, method="cubic"), "'cubic' is not known.*'local'"),
    (lambda: jaxfh.interp(1, X, X, e=0, **LOCAL), "e = 0 sets the weights of the rational"),
    (lambda: jaxfh.interp(1, X, X, balanced=False, **MONOTONE), "Leave balanced out"),
    (lambda: jaxfh.interp(1, X, X, d=1, **LOCAL), "between 2 and 12"),
    (lambda: jaxfh.interp(1, X, X, d=13, **LOCAL), "between 2 and 12"),
    (lambda: jaxfh.interp(1, X, X, d=2, method="linear"), "Leave d out"),
    (lambda: jaxfh.interp(1, [0, 1, 1], [0, 1, 2]), "repeated node.*method='adaptive'"),
    (lambda: jaxfh.interp(1, [0, 1e-320, 1], [0, 1, 2], **LOCAL), "repeated node"),
    (lambda: jaxfh.interp(1, [0, 1, 5], [0, 1, 2], period=4, **LOCAL), "same with the period"),
    (lambda: jaxfh.interp(1, [0, 4, 4], [0, 0, 2], period=4, **LOCAL), "disagrees by 2"),
    (lambda: jaxfh.interp(1, X, 1j * X, **MONOTONE), "y is complex"),
    (lambda: jaxfh.Interpolator(X, X, **MONOTONE).with_values(1j * X), "y is complex"),
    (lambda: jaxfh.basis(1, X, **MONOTONE), "not linear in y"),
    (lambda: jaxfh.basis(1, X, method="adaptive"), "not linear in y.*method='local'"),
    (lambda: jaxfh.fit(X, X, X, method="adaptive"), "not linear in y.*method='local'"),
    (lambda: jaxfh.lebesgue_function(1, X, **MONOTONE), "not linear in y"),
    (lambda: jaxfh.lebesgue_constant(X, **MONOTONE), "not linear in y"),
    (lambda: jaxfh.fit(X, X, X, **MONOTONE), "not linear in y"),
    (lambda: jaxfh.fit_covariance(X, X, sigma=1, **MONOTONE), "not linear in y"),
    (
        lambda: jaxfh.standard_error(1, jaxfh.Interpolator(X, X, **MONOTONE), np.eye(5)),
        "not linear",
    ),
    (lambda: jaxfh.GridInterpolator((X,), 1j * X, **MONOTONE), "values is complex"),
    (lambda: jaxfh.reference.interp(1, X, X, e=0, **LOCAL), "no e or balanced"),
    (lambda: jaxfh.reference.interp(1, X, X, method="cubic"), "not known"),
]


@pytest.mark.quick
@pytest.mark.parametrize(("call", "message"), REFUSALS)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.quick
def test_chosen_gives_the_same_curve():
    r = jaxfh.Interpolator(X, X**3, method="monotone", d=2)
    assert r.chosen == {"d": 2, "e": None, "balanced": None, "method": "monotone"}
    assert_allclose(jaxfh.reference.interp(0.7, X, X**3, **r.chosen), r(0.7), rtol=1e-13, atol=0)
