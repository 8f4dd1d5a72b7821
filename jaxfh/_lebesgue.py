"""The Lebesgue function and constant: by how much the interpolant amplifies errors in y."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh import _inputs
from jaxfh._arrays import result_dtype
from jaxfh._barycentric import absolute_basis_sum
from jaxfh._inputs import Numbers
from jaxfh._nodes import checked_weights
from jaxfh._sharding import spec_of, with_auto_axes
from jaxfh._weights import Weights, in_dtype

_CANDIDATES = 32  # intervals whose maximum is refined
_ZOOM_POINTS = 17
_ZOOMS = 5


def lebesgue_function(
    t: Numbers, x: Numbers, *, d: int | None = None, e: int | None = None
) -> Array:
    """The sum of the absolute basis functions at t, of shape t.shape."""
    return _function(_inputs.queries(t), checked_weights(x, d, e, warn=False))


def lebesgue_constant(x: Numbers, *, d: int | None = None, e: int | None = None) -> Array:
    """The maximum of the Lebesgue function between the end nodes, as a scalar.

    It takes O(n²) time. Beyond about 1/eps only its being that large is meaningful.

    Example:
        >>> x = np.arange(65)
        >>> print(f"{jaxfh.lebesgue_constant(x):.0f} {jaxfh.lebesgue_constant(x, e=0):.0f}")
        11 1087
    """
    return _constant(checked_weights(x, d, e, warn=False))


@jax.jit
def _function(t: Array, w: Weights) -> Array:
    def compute(t: Array, w: Weights) -> Array:
        w = in_dtype(w, result_dtype(t, w.x))
        return absolute_basis_sum(jnp.asarray(t, w.x.dtype), w)

    return with_auto_axes(compute, spec_of(t), t, w)


@jax.jit
def _constant(w: Weights) -> Array:
    return with_auto_axes(_maximum, (), w)


def _maximum(w: Weights) -> Array:
    """Sample every interval, then zoom in on the maxima of the highest ones."""
    x, n = w.x, len(w.x) - 1
    if n == 0:
        return absolute_basis_sum(x[0], w)

    def sample(w: Weights, intervals: Array, fractions: Array) -> Array:
        left, right = w.x[intervals, None], w.x[intervals + 1, None]
        shift = (right - left) * fractions
        return absolute_basis_sum(jnp.broadcast_to(left, shift.shape), w, shift)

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
    return lax.scan(zoom, jnp.full_like(x[intervals, None], 0.5), widths)[1][-1]
