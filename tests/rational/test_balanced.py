"""Balanced weights and their choice: against their definition, and beside the spline."""

import warnings
from functools import partial

import exact
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

import jaxfh
from jaxfh._inputs.options import Scheme
from jaxfh._rational import candidates, lebesgue, quotient

rational = partial(jaxfh.Interpolator, method="rational")
interp = partial(jaxfh.interp, method="rational")
U = np.linspace(0, 1, 100)
FAMILIES = {
    "even": lambda rng: U,
    "jittered": lambda rng: U + rng.uniform(-0.003, 0.003, 100),
    "mild": lambda rng: np.expm1(U * rng.uniform(0.5, 1.2)),
    "power": lambda rng: U ** rng.uniform(1.5, 5),
    "exponential": lambda rng: np.expm1(U * rng.uniform(2, 7)),
    "steep": lambda rng: np.expm1(U * rng.uniform(20, 30)),
    "sinh": lambda rng: np.sinh(rng.uniform(3, 9) * (U - rng.uniform(0.3, 0.7))),
    "jump": lambda rng: np.cumsum(np.where(rng.uniform(0.3, 0.7) > U, 1, rng.uniform(2, 30))),
    "random": lambda rng: np.sort(rng.random(100)),
}


def family(name, seed):
    x = FAMILIES[name](np.random.default_rng(seed))
    return (x - x[0]) / np.ptp(x)


def between(x):
    return (x[:-1, None] + np.diff(x)[:, None] * [0.2, 0.5, 0.8]).ravel()


def over_the_spline(got, x, f):
    t = between(x)
    return np.abs(got - f(t)).max() / np.abs(CubicSpline(x, f(x))(t) - f(t)).max()


def weights_of(r):
    """What it has `chosen`, less the method's name, which `jit` could not return."""
    return {name: option for name, option in r.chosen.items() if name != "method"}


def saturating(x):
    return np.sqrt(x) / (1 + x)


@pytest.mark.parametrize(
    ("kind", "n", "d", "e"),
    [
        ("logarithmic", 40, 12, 4),
        ("chebyshev", 14, 9, 9),
        ("random", 20, 3, 0),
        ("jittered", 1, 1, 1),
    ],
)
def test_against_multiple_precision(kind, n, d, e):
    x, y, options = exact.nodes(kind, n), exact.noise(n + 1), {"d": d, "e": e, "balanced": True}
    t = exact.hard_queries(x)
    expected, bound = exact.derivative(t, x, y, **options), exact.tolerance(x, **options)
    assert_allclose(jaxfh.interp(t, x, y, **options), expected, atol=bound, rtol=0)
    assert_allclose(jaxfh.reference.interp(t, x, y, **options), expected, atol=bound, rtol=0)


def test_on_even_nodes_it_is_the_papers():
    x = np.linspace(-1, 2, 30)
    ours, papers = (jax.tree.leaves(jaxfh.weights(x, balanced=b)) for b in (True, False))
    for a, b in zip(ours, papers, strict=True):
        assert_allclose(a, b, rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("x", "f", "limit"),
    [
        (np.logspace(-3, 0, 256), saturating, 1e-3),
        (np.logspace(-10, 3, 1000), saturating, 1e-3),
        (exact.nodes("chebyshev", 64), lambda x: np.sin(4 * x) + np.exp(x), 1e-6),
        (np.logspace(0, 3, 17), np.log, 5),
    ],
)
def test_beside_the_spline(x, f, limit):
    r = rational(x, f(x))
    assert over_the_spline(jaxfh.reference.interp(between(x), x, f(x), **r.chosen), x, f) < limit
    assert over_the_spline(r(between(x)), x, f) < limit
    assert (r.d, r.e, r.balanced) == (12, 4, None)


@pytest.mark.slow
def test_families_eager_and_traced():
    limits = {"steep": 5, "jump": 1, "random": 1e-3}
    cases = [(name, seed) for name in FAMILIES for seed in range(12)]
    x = np.stack([family(*case) for case in cases])
    t = np.stack([between(row) for row in x])

    def traced(t, x):
        r = rational(x[::-1], jax.numpy.sin(9 * x[::-1]))
        return r(t), weights_of(r)

    values, chosen = jax.jit(jax.vmap(traced))(t, x)
    for i, (name, _) in enumerate(cases):
        r = rational(x[i], np.sin(9 * x[i]))
        assert weights_of(r) == {key: column[i] for key, column in chosen.items()}
        assert_allclose(values[i], r(t[i]), rtol=0, atol=1e-8 if name == "random" else 1e-13)
        assert over_the_spline(values[i], x[i], lambda x: np.sin(9 * x)) < limits.get(name, 0.1)
    assert {*zip(chosen["d"].tolist(), chosen["balanced"].tolist(), strict=True)} >= {
        (12, False),
        (12, True),
        (8, True),
    }


@pytest.mark.parametrize("name", FAMILIES)
def test_the_papers_weights_stay_exactly_where_they_are_well_conditioned(name):
    for seed in range(20):
        x = family(name, seed)[: 100 if seed % 2 else 9 + 2 * seed]
        d = min(12, len(x) - 1)
        with np.errstate(all="ignore"):
            constant = (
                exact.lebesgue_estimate(x, d, 4)
                if seed < 4
                else lebesgue.estimate(candidates.build(x, Scheme(d, 4, False)))
            )
        assert rational(x, x).chosen["balanced"] == (not constant <= 1e3)


@pytest.mark.parametrize("name", FAMILIES)
def test_it_reproduces_polynomials_in_any_unit(name):
    p = np.polynomial.Chebyshev(exact.noise(9), domain=[0, 1])
    for seed, unit in enumerate([1.0, 2.0**-900, 2.0**900]):
        x = family(name, seed)
        w = candidates.build(x * unit, Scheme(12, 4, True))
        got = quotient.value(w, p(x)[:, None], quotient.place(w, between(x) * unit))[:, 0]
        assert_allclose(got, p(between(x)), rtol=0, atol=200 * exact.EPS * lebesgue.estimate(w))


@pytest.mark.parametrize("count", [3, 6, 9, 13])
def test_few_nodes_over_three_decades(count):
    x = np.logspace(0, 3, count)
    r = rational(x, np.log(x))
    assert (
        over_the_spline(jaxfh.reference.interp(between(x), x, np.log(x), **r.chosen), x, np.log) < 3
    )


@pytest.mark.quick
@pytest.mark.slow
def test_gradient_in_the_nodes_of_a_lower_degree():
    x, y = exact.nodes("logarithmic", 24), exact.noise(25)
    t, direction, r = exact.hard_queries(x), x * exact.noise(25, seed=1), rational(x, y)
    assert weights_of(r) == {"d": 8, "e": 4, "balanced": True}
    got = jax.jit(jax.jacrev(lambda x: interp(t, x, y)))(x) @ direction
    assert_allclose(
        got,
        exact.derivative_in_nodes(t, x, y, direction=direction, **weights_of(r)),
        rtol=0,
        atol=1e-11,
    )


@pytest.mark.slow
def test_everything_in_float32_over_nine_decades():
    x = np.logspace(-6, 3, 300, dtype=np.float32)
    t, y = np.r_[x, between(x)].astype(np.float32), saturating(x)
    exactly = saturating(t.astype(float))

    def uses(x):
        r = rational(x, y)
        return r(t), r.tabulate()(t), r(t, 1) * t

    with jax.enable_x64(False):
        traced = jax.jit(uses)(x)
    for values, tabled, slopes in traced, uses(x):
        assert values.dtype == tabled.dtype == np.float32
        assert_array_equal(values[:300], y)
        assert_allclose([values, tabled], [exactly] * 2, rtol=0, atol=2e-6)
        assert_allclose(slopes, exactly * (0.5 - t / (1 + t)), rtol=0, atol=3e-4)
    assert_allclose(jaxfh.evaluate(t, jaxfh.weights(x), y), exactly, rtol=0, atol=2e-6)
    assert_allclose(rational(x, y).solve(0.4), [0.25, 4], rtol=1e-5, atol=0)


@pytest.mark.slow
def test_public_weights_and_the_functions_follow_the_choice():
    x, y = exact.nodes("logarithmic", 24).astype(np.float32), exact.noise(25)
    t, chosen = between(x).astype(float), {"d": 8, "e": 4, "balanced": True}
    rows = jaxfh.reference.interp(t, x, np.eye(25), **chosen)
    w = jaxfh.weights(x)
    assert (w.d, w.e) == (12, 4)
    assert_allclose(jaxfh.evaluate(t, w, y), rows @ y, rtol=0, atol=1e-13)
    assert_allclose(jaxfh.basis(t, x, method="rational"), rows, rtol=0, atol=1e-13)
    assert_allclose(
        jaxfh.lebesgue_function(t, x, method="rational"), np.abs(rows).sum(1), rtol=1e-12, atol=0
    )
    assert_allclose(jaxfh.fit(x, t, rows @ y, method="rational").y, y, rtol=0, atol=1e-11)
    with pytest.raises(ValueError, match="chosen"):
        jaxfh.reference.interp(t, x, y, method="rational")


@pytest.mark.usefixtures("kernel")
class TestWithFloat64Off:
    @pytest.mark.sample("native")
    def test_the_choice_is_the_same_under_jit(self):
        gaps = np.random.default_rng(0).lognormal(0, 1.5, (15, 12))
        x = np.float32([np.logspace(0, 13, 12), *np.cumsum(gaps, 1)])
        t = np.float32([between(row) for row in x])

        def results(t, x):
            r = rational(x, jax.numpy.log(x))
            return r(t), weights_of(r)

        with jax.enable_x64(False):
            values, chosen = jax.jit(jax.vmap(results))(t, x)
            for i, (eager, own) in enumerate(map(results, t, x)):
                assert own == {key: column[i] for key, column in chosen.items()}
                bound = exact.tolerance(x[i].astype(float), **own) * 2**29 * np.log(x[i, -1])
                assert_allclose(values[i], eager, atol=bound, rtol=0, equal_nan=False)

    @pytest.mark.sample("native")
    def test_the_gradient_in_the_nodes(self):
        x, y = np.logspace(0, 13, 12, dtype=np.float32), np.float32(exact.noise(12))
        t, direction = np.float32(between(x)[::3]), x * exact.noise(12, seed=1)
        with jax.enable_x64(False):
            chosen = weights_of(rational(x, y))
            gradient = jax.jit(jax.grad(lambda x: interp(t, x, y).sum()))(x)
        expected = exact.derivative_in_nodes(t, x, y, direction=direction, **chosen).sum()
        assert_allclose(np.asarray(gradient) @ direction, expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("wide", [False, True])
def test_given_degrees_on_traced_float32_nodes_over_many_decades(wide):
    x, options = np.logspace(0, 13, 12, dtype=np.float32), {"d": 6, "e": 1, "balanced": True}
    with jax.enable_x64(wide), warnings.catch_warnings(action="ignore"):
        traced = jax.jit(lambda x: jaxfh.weights(x, **options))(x)
        eager = jaxfh.weights(x, **options)
    for got, expected in zip(jax.tree.leaves(traced), jax.tree.leaves(eager), strict=True):
        assert_allclose(got, expected, rtol=1e-6, atol=1e-37, equal_nan=False)
