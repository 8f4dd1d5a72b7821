"""Queries as an anchor, their nearest node, and an offset from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._arrays import power_of_two, take
from jaxfh._search import count_edges, unevenness


class Queries(NamedTuple):
    """Queries placed among the nodes, in a unit that keeps products of distances in range."""

    t: Array  # before any shift
    shift: Array | None
    nearest: Array  # index of the nearest node
    anchor: Array  # that node
    offset: Array  # t minus the anchor, never 0
    hit: Array  # whether r(t) is that node's y, to far below rounding
    x: Array  # all nodes
    per_unit: Array  # the power of two that t and x were multiplied by


def place(t: Array, x: Array, shift: Array | None = None) -> Queries:
    """Place t + shift, a sum that is never rounded, among the sorted nodes x."""
    fixed = lax.stop_gradient(x)
    if len(x) == 1:
        closest = per_unit = jnp.ones((), x.dtype)
        nearest = jnp.zeros_like(t, jnp.int32)
    else:
        gaps = jnp.diff(fixed)
        per_unit = 1 / power_of_two(jnp.sqrt(gaps.min()) * jnp.sqrt(fixed[-1] - fixed[0]))
        closest = gaps.min() * per_unit
        middles = fixed[:-1] + gaps / 2
        middles = jnp.where(middles > fixed[:-1], middles, fixed[1:])  # for adjacent floats
        nearest = count_edges(t if shift is None else t + shift, middles, unevenness(middles))
    t, x = t * per_unit, x * per_unit
    anchor = take(x, nearest)
    offset = t - lax.stop_gradient(anchor)
    if shift is not None:
        shift = shift * per_unit
        offset += shift
    # Stepping eps² off a node changes no digit, and spares the kernels a test for 0/0.
    tiny = closest * float(jnp.finfo(x.dtype).eps) ** 2
    hit = jnp.abs(offset) < tiny
    offset += jnp.where(hit, 2 * tiny, 0)
    if len(x) == 1:
        hit = jnp.isfinite(offset)
    return Queries(t, shift, nearest, anchor, offset, hit, x, per_unit)
