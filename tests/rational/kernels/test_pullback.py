"""Gradients in the nodes for many queries, which have a kernel of their own on the CPU."""

import exact
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfh

pytestmark = pytest.mark.optimised

COPIES = 101  # of the queries, to pass the size below which plain autodiff is used


@pytest.mark.parametrize(
    ("kind", "n", "d", "e", "channels", "dtype", "copies"),
    [
        ("equispaced", 90, 12, 4, 1, np.float64, 101),
        ("jittered", 14, 12, 7, 2, np.float64, 601),  # the ends overlap
        ("chebyshev", 20, 3, 0, 3, np.float64, 101),
        ("logarithmic", 20, 1, 1, 1, np.float64, 101),  # many nodes within h of an end
        ("jittered", 30, 8, 4, 1, np.float32, 301),
    ],
)
@pytest.mark.sample("jittered-14-12-7-2-float64-601", "logarithmic-20-1-1-1-float64-101")
def test_each_query_against_multiple_precision(kind, n, d, e, channels, dtype, copies):
    """The first, second and last case are large enough for unrolled sums."""
    x, y = exact.nodes(kind, n).astype(dtype), exact.noise(n + 1, channels).astype(dtype)
    points, direction = exact.hard_queries(x).astype(dtype), exact.noise(n + 1, seed=1)
    slopes = np.stack([exact.derivative_in_nodes(points, x, c, d, e, direction) for c in y.T], 1)
    bound = exact.tolerance(x, d, e, 1) / exact.EPS * np.finfo(dtype).eps
    t, mix = np.tile(points, copies), exact.noise(channels, seed=2).astype(dtype)

    @jax.jit
    def of_query(i):
        return jax.grad(lambda x: jaxfh.interp(t, x, y, d=d, e=e)[i] @ mix)(x)

    got = np.array([of_query(i) for i in range(len(points))])
    assert_allclose(got @ direction, slopes @ mix, atol=bound * channels, rtol=0)


@pytest.mark.slow
def test_any_units_and_several_tiles():
    x, y, direction = exact.nodes("jittered", 20), exact.noise(21), exact.noise(21, seed=1)
    x -= x[0]
    points = exact.hard_queries(x)
    cotangent = exact.noise(len(points))
    expected = exact.derivative_in_nodes(points, x, y, 4, 1, direction) @ cotangent
    t = np.tile(points, 3901)

    @jax.jit
    def along(unit, size, weight):
        def total(x):
            return jaxfh.interp(t * unit, x, y * size, d=4, e=1) @ weights

        weights = np.tile(cotangent, 3901) * weight
        return jax.grad(total)(x * unit) @ direction / 3901

    for unit, size, weight in 2.0 ** np.array([[0, 0, 0], [-100, -900, 0], [100, 900, -1000]]):
        got = along(unit, size, weight) * unit / (size * weight)
        assert abs(got - expected) < exact.tolerance(x, 4, 1, 1) * len(points) ** 0.5
    assert np.isnan(along(0.0, 1.0, 1.0))  # repeated nodes


@pytest.mark.quick
def test_every_leaf_of_the_weights_and_y_agree_with_forward_mode():
    x, y, t = exact.nodes("jittered", 20), exact.noise(21), np.linspace(-0.1, 2.9, 1700)
    leaves, tree = jax.tree.flatten(jaxfh.weights(x, d=5, e=2))
    order = leaves.pop(1)

    def values(y, x, *rest):
        return jaxfh.evaluate(t, tree.unflatten([x, order, *rest]), y)

    arguments, cotangent = (y, *leaves), exact.noise(len(t))
    gradients = jax.jit(lambda *a: jax.vjp(values, *a)[1](cotangent))(*arguments)
    along = jax.jit(lambda *tangents: jax.jvp(values, arguments, tangents)[1] @ cotangent)
    for i, (a, g) in enumerate(zip(arguments, gradients, strict=True)):
        tangents = [np.zeros_like(b) for b in arguments]
        tangents[i] = a * exact.noise(*np.shape(a), seed=i)
        assert_allclose(np.vdot(g, tangents[i]), along(*tangents), rtol=1e-10, atol=0)


@pytest.mark.slow
def test_further_transformations():
    x, y, direction = exact.nodes("jittered", 20), exact.noise(21), exact.noise(21, seed=1)
    points = exact.hard_queries(x)
    t, cotangent = np.tile(points, COPIES), exact.noise(len(points)) / len(points) ** 0.5
    weights = np.tile(cotangent, COPIES) / COPIES
    first, second = (
        exact.derivative_in_nodes(points, x, y, 2, 0, direction, times=k) for k in (1, 2)
    )

    def values(x):
        return jaxfh.interp(t, x, y, d=2, e=0)

    def pullback(cotangent, x=x):
        return jax.vjp(values, x)[1](cotangent)[0]

    def check(f, expected, nu):
        assert_allclose(jax.jit(f)(), expected, atol=exact.tolerance(x, 2, 0, nu), rtol=0)

    both = np.stack([weights, -weights])
    check(lambda: jax.vmap(pullback)(both) @ direction, first @ cotangent * np.array([1, -1]), 1)
    check(lambda: jax.linear_transpose(pullback, t)(direction)[0][: len(points)], first, 1)
    curvature = jax.grad(lambda x: pullback(weights, x) @ direction)
    check(lambda: curvature(x) @ direction, second @ cotangent, 2)


@pytest.mark.slow
def test_gradient_in_y_of_a_batch_that_mixes_even_and_uneven_nodes():
    """Midpoints of even nodes have two anchors, and the two passes cut the batch differently."""
    x, t = np.tile(np.arange(33.0), (64, 1)), np.resize(np.arange(32) + 0.5, 1000)
    x[0, 16] += 0.4
    batch = jax.vmap(lambda x, y: jaxfh.interp(t, x, y))
    gradient = jax.grad(lambda y: batch(x, y).sum())(np.sin(x))
    uneven, even = (jaxfh.reference.interp(t, row, np.eye(33), d=12).sum(0) for row in x[:2])
    assert_allclose(gradient, [uneven] + [even] * 63, atol=1e-10, rtol=0)
