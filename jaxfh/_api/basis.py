"""The basis of a linear method, and how much it amplifies errors."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._api import registry
from jaxfh._api.registry import Method
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine.arrays import working_dtype
from jaxfh._engine.sharding import jit_auto, spec_of
from jaxfh._engine.wrapping import as_primitive
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers
from jaxfh._inputs.options import GivenOptions
from jaxfh._method import Prepared, basis_at

_HIGHEST = 32  # intervals whose maximum is refined
_ZOOM_POINTS = 17
_ZOOMS = 5


def basis(
    t: Numbers,
    x: Numbers,
    *,
    method: Method | None = None,
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
    nu: int = 0,
) -> Array:
    """The basis functions at t: the factor of each y in the curve, or in one of its derivatives.

    Args:
        t: Real queries, of any shape.
        x: Real nodes in any order, of shape (n+1,).
        method: None to let the nodes decide, or "rational", "local" or "linear".
        d: The degree of the local polynomials.
        e: The extra polynomials at each end, for the rational method.
        balanced: Whether to balance the rational weights. None may let the nodes decide.
        period: A static number, which makes the curve periodic.
        nu: The order of the derivative, a static integer.

    Returns:
        An array of shape `t.shape + (n+1,)`, with its columns in the order of x.

    Raises:
        ValueError: If the method is not linear in y, or as `Interpolator` does for its arguments.

    Examples:
        >>> print(jaxfh.basis(0.5, [0, 1, 2]).round(6))
        [ 0.375  0.75  -0.125]
    """
    registry.require_linear(method, "a basis")
    t = inputs.queries(t)
    nodes = registry.checked(
        x, registry.implied(GivenOptions(d=d, e=e, balanced=balanced, period=period, method=method))
    )
    prepared = nodes.prepared(working_dtype(t, nodes.x), basis=True)
    return basis_at(t, prepared, options.order(nu), nodes.outside())


def lebesgue_function(
    t: Numbers,
    x: Numbers,
    *,
    method: Method | None = None,
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
) -> Array:
    """The factor by which errors in y can grow at t: the sum of the absolute basis functions.

    Args:
        t: Real queries, of any shape.
        x: Real nodes in any order, of shape (n+1,).
        method: None to let the nodes decide, or "rational", "local" or "linear".
        d: The degree of the local polynomials.
        e: The extra polynomials at each end, for the rational method.
        balanced: Whether to balance the rational weights. None may let the nodes decide.
        period: A static number, which makes the curve periodic.

    Returns:
        An array of the shape of t.

    Raises:
        ValueError: If the method is not linear in y, or as `Interpolator` does for its arguments.

    Examples:
        >>> print(f"{jaxfh.lebesgue_function(0.5, [0, 1, 2]):.4f}")
        1.2500
    """
    registry.require_linear(method, "the Lebesgue function")
    t = inputs.queries(t)
    given = registry.implied(
        GivenOptions(d=d, e=e, balanced=balanced, period=period, method=method)
    )
    nodes = registry.checked(x, given, warn=False)
    return _function(t, nodes.prepared(working_dtype(t, nodes.x), basis=True), nodes.outside())


def lebesgue_constant(
    x: Numbers,
    *,
    method: Method | None = None,
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
) -> Array:
    """The maximum Λ of `lebesgue_function` between the end nodes.

    For the rational method it takes O(n²) time. Beyond about 1/eps, its digits mean nothing.

    Args:
        x: Real nodes in any order, of shape (n+1,).
        method: None to let the nodes decide, or "rational", "local" or "linear".
        d: The degree of the local polynomials.
        e: The extra polynomials at each end, for the rational method.
        balanced: Whether to balance the rational weights. None may let the nodes decide.
        period: A static number, which makes the curve periodic.

    Returns:
        A scalar array.

    Raises:
        ValueError: If the method is not linear in y, or as `Interpolator` does for its arguments.

    Examples:
        >>> x = np.arange(65)
        >>> print(f"{jaxfh.lebesgue_constant(x):.0f} {jaxfh.lebesgue_constant(x, e=0):.0f}")
        11 1087
    """
    registry.require_linear(method, "the Lebesgue constant")
    given = registry.implied(
        GivenOptions(d=d, e=e, balanced=balanced, period=period, method=method)
    )
    nodes = registry.checked(x, given, warn=False)
    return _constant(nodes.prepared(nodes.x.dtype, basis=True))


@jit_auto("outside", spec=lambda t, **_: spec_of(t))
def _function(t: Array, nodes: Prepared, outside: Outside) -> Array:
    t = jnp.asarray(t, nodes.x.dtype)
    return nodes.lebesgue(t, jnp.zeros_like(t), outside)


@jit_auto()
def _constant(nodes: Prepared) -> Array:
    return as_primitive(_maximum, nodes=nodes)[0]


def _maximum(nodes: Prepared) -> list[Array]:
    """Sample every interval, then zoom in on the maxima of the highest ones."""
    x = nodes.axis.edges
    n = len(x) - 1
    if n == 0:
        return [1 + 0 * x[0]]

    def sample(nodes: Prepared, intervals: Array, fractions: Array) -> Array:
        left = nodes.axis.edges[intervals, None]
        right = nodes.axis.edges[intervals + 1, None]
        shift = (right - left) * fractions
        return nodes.lebesgue(jnp.broadcast_to(left, shift.shape), shift)

    def fractions(count: int) -> Array:
        return (jnp.arange(count, dtype=x.dtype)[None] + 0.5) / count

    intervals = jnp.arange(n)
    if n > _HIGHEST:
        heights = sample(lax.stop_gradient(nodes), intervals, fractions(6 if n <= 4096 else 1))
        _, intervals = lax.top_k(heights.max(1), _HIGHEST)

    def zoom(centre: Array, width: Array) -> tuple[Array, Array]:
        points = jnp.clip(centre + width * (fractions(_ZOOM_POINTS) - 0.5), 0, 1)
        heights = sample(nodes, intervals, points)
        return jnp.take_along_axis(points, heights.argmax(1, keepdims=True), 1), heights.max()

    widths = (2 / _ZOOM_POINTS) ** jnp.arange(_ZOOMS, dtype=x.dtype)
    _, maxima = lax.scan(zoom, jnp.full_like(x[intervals, None], 0.5), widths)
    return [maxima[-1]]
