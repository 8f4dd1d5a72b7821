"""Finding each query's place among sorted edges, with no traffic between devices."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._arrays import take


def _position(t: Array, edges: Array) -> Array:
    """Where t would be, counted in edges, if they were evenly spaced."""
    span = edges[-1] - edges[0]
    return (t - edges[0]) * ((len(edges) - 1) / jnp.where(span > 0, span, 1))


def unevenness(edges: Array) -> Array:
    """The largest distance of an edge from its place on an even grid, in spacings."""
    edges = lax.stop_gradient(edges)
    return jnp.abs(_position(edges, edges) - jnp.arange(len(edges), dtype=edges.dtype)).max()


def count_edges(t: Array, edges: Array, uneven: Array) -> Array:
    """How many edges are ≤ t, given their `unevenness`. A NaN gets some valid count."""
    shape = t.shape
    # With a last axis of length 1, XLA's time to compile the bisection doubles at every step.
    t, edges = lax.stop_gradient((t.squeeze(), edges))
    last = len(edges) - 1

    def guess() -> Array:
        # Every edge is within half a spacing of its place, so only one is in doubt.
        index = jnp.clip(_position(t, edges) + 0.5, 0, last).astype(jnp.int32)
        index = jnp.clip(index, 0, last)
        return index + (t >= take(edges, index)).astype(jnp.int32)

    def bisect() -> Array:
        low, length = jnp.zeros_like(t, jnp.int32), len(edges)
        while length > 1:
            half = length // 2
            low += jnp.where(t >= take(edges, low + half), jnp.int32(half), 0)
            length -= half
        return low + (t >= take(edges, low)).astype(jnp.int32)

    return lax.cond(uneven < 0.49, guess, bisect).reshape(shape)
