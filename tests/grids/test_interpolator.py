"""Grids against the reference and multiple precision, one axis at a time."""

import exact
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfh

U, V = exact.nodes("jittered", 14), exact.nodes("equispaced", 6)
VALUES = exact.noise(15, 7)
G = jaxfh.GridInterpolator((U, V), VALUES, method="rational")


def rows(t, x, d, e):
    return jaxfh.reference.interp(t, x, np.eye(len(x)), d=d, e=e)


def test_three_dimensions_with_complex_channels():
    axes = U, V[::-1], np.array([0, 3, 1])
    values = exact.noise(15, 7, 3, 2) + 1j * exact.noise(15, 7, 3, 2, seed=1)
    g = jaxfh.GridInterpolator(axes, values, d=(9, 3, None), e=(4, 1, 0))
    points = 0.1 + 1.5 * np.abs(exact.noise(7, 1903, 3))
    degrees = (9, 4), (3, 1), (2, 0)
    a, b, c = (rows(points[..., i], axes[i], *degrees[i]) for i in range(3))
    expected = np.einsum("pqi,pqj,pqk,ijkc->pqc", a, b, c, values, optimize=True)
    assert_allclose(g(points), expected, rtol=0, atol=1e-12)
    expected = np.einsum("pi,qj,k,ijkc->pqc", a[:, 0], b[0, :4], c[0, 0], values)
    assert_allclose(
        g.on_grid(points[:, 0, 0], points[0, :4, 1], points[0, 0, 2]), expected, rtol=0, atol=1e-12
    )


@pytest.mark.quick
def test_exact_at_grid_points():
    assert_array_equal(G(tuple(np.meshgrid(U, V, indexing="ij"))), VALUES)
    assert_array_equal(G.on_grid(U, V), VALUES)
    assert G(np.zeros((0, 2))).shape == (0,)


def test_derivatives_on_lines_and_corners():
    g = G.with_values(np.outer(VALUES[:, 0], VALUES[0]))
    u, v = exact.hard_queries(U), exact.hard_queries(V)
    points = np.stack([np.tile(u, 2), np.r_[v, v[::-1]]], -1)
    expected = exact.derivative(points[:, 0], U, VALUES[:, 0], 12, 4, 1)
    expected *= exact.derivative(points[:, 1], V, VALUES[0], 6, 0, 1)
    bound = exact.tolerance(U, 12, 4, 1) * exact.tolerance(V, 6, 0, 1) / (20 * exact.EPS)
    assert_allclose(g(points, nu=(1, 1)), expected, rtol=0, atol=bound)
    assert_allclose(
        jax.jit(jax.vmap(jax.hessian(g)))(points)[:, 0, 1], expected, rtol=0, atol=bound
    )


@pytest.mark.slow
def test_gradients_in_the_leaves():
    point, direction = np.array([U[3], V[-1]]), exact.noise(15, seed=2)
    gradient = jax.jit(jax.grad(lambda g: g(point)))(G)
    assert len(jax.tree.leaves(gradient)) == 3
    assert_allclose(gradient.values, np.outer(np.eye(15)[3], np.eye(7)[-1]), rtol=0, atol=1e-14)
    expected = exact.derivative_in_nodes(point[:1], U, VALUES[:, -1], 12, 4, direction)
    assert_allclose(
        gradient.axes[0] @ direction, expected, rtol=0, atol=exact.tolerance(U, 12, 4, 1)
    )
    assert np.isnan(
        jax.jit(lambda u: jaxfh.GridInterpolator((u, V), VALUES, method="rational")(point))(U // 1)
    )


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_traced_value_that_is_not_finite_spoils_its_channel_alone(bad):
    values = np.stack([VALUES, VALUES], -1)
    values[3, 2, 0] = bad
    found = jax.jit(lambda values: G.with_values(values)([U[9], V[5]]))(values)
    assert_allclose(found, [np.nan, VALUES[9, 5]], rtol=1e-15, atol=0)


@pytest.mark.parametrize(
    ("mode", "expected"),
    [("rational", 13.5), (True, 12), (0.5, 0.5), (False, np.nan), ("clamp", 6), ("linear", 12)],
)
def test_extrapolation(mode, expected):
    x = np.arange(3)
    g = jaxfh.GridInterpolator((x, x), np.outer(x**2, x), extrapolate=mode)
    assert_allclose([g([3, 1.5]), g.on_grid(3, 1.5)], expected, rtol=1e-13, atol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxfh.GridInterpolator((U, V), VALUES.T), "values has shape"),
        (
            lambda: jaxfh.GridInterpolator((U, V // 1), VALUES, method="rational"),
            r"axes\[1\] has a repeated",
        ),
        (lambda: jaxfh.GridInterpolator((U, V), VALUES * np.nan), r"values\[0, 0\]"),
        (lambda: jaxfh.GridInterpolator((U, V), VALUES, d=8), r"d = 8.*axes\[1\]"),
        (lambda: jaxfh.GridInterpolator((U, V), VALUES, e=[1]), "e has 1 entries"),
        (lambda: jaxfh.GridInterpolator(U, U), "axes must"),
        (lambda: G([1, 2, 3]), "points has shape"),
        (lambda: G((U, V)), "points is a tuple"),
        (lambda: G([1, 2], nu=1), "which axis"),
        (lambda: G.on_grid(U), "1 coordinates"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_warning_names_the_axis():
    with pytest.warns(jaxfh.ConditioningWarning, match=r"axes\[1\]"):
        jaxfh.GridInterpolator((V, exact.nodes("logarithmic", 14)), VALUES.T, balanced=False)


@pytest.mark.parametrize(("shape", "count"), [((64, 64), 10**6), ((32, 32, 32), 10**5)])
@pytest.mark.slow
@pytest.mark.usefixtures("on_cpu")
def test_memory(shape, count):
    g = jaxfh.GridInterpolator([np.arange(n) for n in shape], np.zeros(shape), method="rational")
    gradient = jax.jit(jax.value_and_grad(lambda values, p: (g.with_values(values)(p) ** 2).sum()))
    compiled = gradient.lower(g.values, jax.ShapeDtypeStruct((count, len(shape)), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200e6


@pytest.mark.quick
def test_a_pair_of_unequal_sides_is_ambiguous_on_two_axes():
    def grid(extrapolate):
        return jaxfh.GridInterpolator([[0, 1]] * 2, np.ones((2, 2)), extrapolate=extrapolate)

    spellings = r"\['clamp', False\].*\[\('clamp', False\), \('clamp', False\)\]"
    with pytest.raises(ValueError, match=f"ambiguous.*{spellings}"):
        grid(("clamp", False))
    with pytest.raises(ValueError, match="ambiguous"):
        grid((0.0, False))
    points = [[-1, 0], [2, 0], [0, -1], [0, 2]]
    assert_allclose(grid(["clamp", False])(points), [1, 1, np.nan, np.nan], rtol=0, atol=1e-14)
    assert_allclose(grid([("clamp", False)] * 2)(points), [1, np.nan] * 2, rtol=0, atol=1e-14)
    assert_allclose(grid((7.0, 7.0))(points), 7, rtol=0, atol=0)


@pytest.mark.quick
def test_the_remedies_for_a_hole_and_for_a_large_table_can_work():
    with pytest.raises(ValueError, match=r"values\[0, 1\] is nan.*jaxfh.smooth"):
        jaxfh.GridInterpolator([[0, 1]] * 2, [[0, np.nan], [0, 0]])
    large = jaxfh.GridInterpolator([np.arange(130)] * 3, np.zeros((130,) * 3), method="adaptive")
    with pytest.raises(ValueError, match="Call the grid itself") as caught:
        large.tabulate()
    assert "oversample" not in str(caught.value)


def test_beyond_a_corner_the_first_axis_fills():
    axes, fills = ([0, 1], [0, 1]), [(1.0, 2.0), (3.0, 4.0)]
    g = jaxfh.GridInterpolator(axes, np.zeros((2, 2)), method="linear", extrapolate=fills)
    assert g(np.array([[-1, 2], [2, -1], [0.5, 2]])).tolist() == [1, 2, 4]


def test_the_two_sides_of_a_seam_share_their_gradient():
    g = jaxfh.GridInterpolator(([0, 1, 2],), np.zeros(3), method="linear", period=2)
    gradient = jax.jit(jax.grad(lambda values: g.with_values(values)([0.25])))(g.values)
    assert_allclose(gradient, [0.375, 0.25, 0.375], rtol=0, atol=1e-15)
