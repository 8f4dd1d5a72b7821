"""The Lebesgue function and constant: by how much the interpolant amplifies errors in y."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._api import methods
from jaxfh._api.node_set import NodeSet
from jaxfh._axes import periodic
from jaxfh._axes.periodic import Prepared
from jaxfh._engine.arrays import working_dtype
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.sharding import jit_auto, spec_of
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs.conversion import Numbers
from jaxfh._inputs.options import Method, require_linear

_CANDIDATES = 32  # intervals whose maximum is refined
_ZOOM_POINTS = 17
_ZOOMS = 5


def lebesgue_function(
    t: Numbers,
    x: Numbers,
    *,
    method: Method = "rational",
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
) -> Array:
    """The sum of the absolute basis functions at t, of shape t.shape."""
    require_linear(method, "the Lebesgue function")
    t, nodes = inputs.queries(t), NodeSet.checked(x, d, e, balanced, period, method, warn=False)
    return _function(t, nodes.linear(working_dtype(t, nodes.x)).w)


def lebesgue_constant(
    x: Numbers,
    *,
    method: Method = "rational",
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
) -> Array:
    """The maximum of the Lebesgue function between the end nodes, as a scalar.

    It takes O(n²) time. Beyond about 1/eps only its being that large is meaningful.

    Example:
        >>> x = np.arange(65)
        >>> print(f"{jaxfh.lebesgue_constant(x):.0f} {jaxfh.lebesgue_constant(x, e=0):.0f}")
        11 1087
    """
    require_linear(method, "the Lebesgue constant")
    nodes = NodeSet.checked(x, d, e, balanced, period, method, warn=False)
    return _constant(nodes.linear(nodes.x.dtype).w)


@jit_auto(spec=lambda t, w: spec_of(t))
def _function(t: Array, w: Prepared) -> Array:
    t = jnp.asarray(t, w.x.dtype)
    return methods.lebesgue(w, t, jnp.zeros_like(t))


@jit_auto()
def _constant(w: Prepared) -> Array:
    return as_primitive(_maximum, w=w)[0]


def _maximum(w: Prepared) -> list[Array]:
    """Sample every interval, then zoom in on the maxima of the highest ones."""
    x = periodic.edges(w)
    n = len(x) - 1
    if n == 0:
        return [1 + 0 * x[0]]

    def sample(w: Prepared, intervals: Array, fractions: Array) -> Array:
        left, right = periodic.edges(w)[intervals, None], periodic.edges(w)[intervals + 1, None]
        shift = (right - left) * fractions
        return methods.lebesgue(w, jnp.broadcast_to(left, shift.shape), shift)

    def fractions(count: int) -> Array:
        return (jnp.arange(count, dtype=x.dtype)[None] + 0.5) / count

    intervals = jnp.arange(n)
    if n > _CANDIDATES:
        heights = sample(lax.stop_gradient(w), intervals, fractions(6 if n <= 4096 else 1))
        intervals = lax.top_k(heights.max(1), _CANDIDATES)[1]

    def zoom(centre: Array, width: Array) -> tuple[Array, Array]:
        points = jnp.clip(centre + width * (fractions(_ZOOM_POINTS) - 0.5), 0, 1)
        heights = sample(w, intervals, points)
        return jnp.take_along_axis(points, heights.argmax(1, keepdims=True), 1), heights.max()

    widths = (2 / _ZOOM_POINTS) ** jnp.arange(_ZOOMS, dtype=x.dtype)
    return [lax.scan(zoom, jnp.full_like(x[intervals, None], 0.5), widths)[1][-1]]
