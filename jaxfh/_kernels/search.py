"""Finding each query's place among sorted edges: by a guess if they are even, else by halving."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._jax.arrays import take
from jaxfh._kernels.workarounds import any_in_batch

EVEN = 0.49


def position(t: Array, edges: Array) -> Array:
    """Where t would be, counted in edges, if they were evenly spaced."""
    span = edges[-1] - edges[0]
    return (t - edges[0]) * ((len(edges) - 1) / jnp.where(span > 0, span, 1))


def index_below(place: Array, last: int) -> Array:
    """A place rounded down into 0 … last. A NaN gets some valid index."""
    return lax.clamp(jnp.int32(0), place.astype(jnp.int32), jnp.int32(last))


def bisect(edges: Array, t: Array) -> Array:
    """The interval that holds t, or the outermost one."""
    t, edges = lax.stop_gradient((t, edges))
    low, length = jnp.zeros(t.shape, jnp.int32), len(edges) - 1
    while length > 1:
        half = length // 2
        low += jnp.where(t >= take(edges, low + half), jnp.int32(half), 0)
        length -= half
    return low


def guess(edges: Array, t: Array) -> Array:
    """The same for edges within half a spacing of their places, so that only one is in doubt."""
    edge = index_below(position(t, edges) + 0.5, len(edges) - 2)
    return jnp.maximum(edge - (t < take(edges, edge)).astype(jnp.int32), 0)


def interval(edges: Array, t: Array, uneven: Array) -> Array:
    """The quicker of the two, given the `unevenness` of the edges."""
    return lax.cond(any_in_batch(~(uneven < EVEN)), bisect, guess, *lax.stop_gradient((edges, t)))


def nearest(x: Array, t: Array, uneven: Array) -> Array:
    """The nearest node; or on almost even nodes one that is at most three times as far."""
    t, x = lax.stop_gradient((t, x))
    if len(x) == 1:
        return jnp.zeros(t.shape, jnp.int32)

    def search() -> Array:
        low = bisect(x, t)
        return low + (t - take(x, low) > take(x, low + 1) - t).astype(jnp.int32)

    def rounded() -> Array:
        return index_below(position(t, x) + 0.5, len(x) - 1)

    return lax.cond(any_in_batch(~(uneven < 0.25)), search, rounded)
