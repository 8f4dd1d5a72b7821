"""A local or monotone curve at and beyond its ends, where nodes may be repeated too."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._curves.extrapolation import Derivatives, Outside, clip
from jaxfh._engine.arrays import with_value
from jaxfh._local.knots import Knots

Holds = tuple[bool, bool]
_Nodes = TypeVar("_Nodes")


def holds(outside: Outside) -> Holds:
    """For each end, whether the curve keeps its value there, or follows the tangent."""
    below, above = (side.kind not in ("linear", "rational") for side in outside.sides)
    return below, above


def handed_over(w: _Nodes, outside: Outside) -> tuple[_Nodes, Outside]:
    """Give `Knots` the rules that their kernels apply themselves, and return the other rules."""
    if not isinstance(w, Knots):
        return w, outside
    return replace(w, holds=holds(outside)), outside.around_pieces()


def search_key(t: Array, breaks: Array) -> Array:
    """t, moved into the pieces that are not empty."""
    t, first, last = lax.stop_gradient((t, breaks[0], breaks[-1]))
    # Next to 0 lies a subnormal number, which XLA takes for 0.
    before = jnp.minimum(jnp.nextafter(last, first), last - jnp.finfo(last.dtype).tiny)
    return jnp.maximum(jnp.minimum(t, before), first)


def flat_below(level: Array, rise: Array, narrow: bool) -> Array:
    """The slope below which an end's tangent is flat, for a piece level + rise · s on [−1, 1].

    Such a slope is a rounding error of the values, and tiny beside the piece's own. If it were
    followed, the tangent would reach every value in the end.
    """
    eps = float(jnp.finfo(jnp.float32 if narrow else rise.dtype).eps)
    return jnp.clip(64 * eps * jnp.abs(level), eps**0.75 * jnp.abs(rise), eps**0.5 * jnp.abs(rise))


def rise(slope: Array, distance: Array, follows: Array) -> Array:
    """slope · distance where the curve `follows` its tangent. A flat one stays 0 at infinity."""
    follows &= ~((slope == 0) & jnp.isinf(distance))
    return jnp.where(follows, slope, 0) * jnp.where(follows, distance, 0)


class Values(NamedTuple):
    """The values that a curve has at its ends. It jumps there if the outermost pieces differ."""

    first: Array
    last: Array
    reached: Array | None  # by each query's piece at its right end; only derivatives need it


def extended(
    at: Derivatives, t: Array, breaks: Array, values: Values, orders: range, hold: Holds
) -> list[Array]:
    """Derivatives of a curve that is given `at` points within the breaks."""
    inside, sides = clip(t, breaks), (t < breaks[0], t > breaks[-1])
    needs_slope = orders.start == 0 and not all(hold)
    computed = range(orders.start, max(orders.stop, 2 * needs_slope))
    out = dict(zip(computed, at(inside, computed), strict=True))
    if 0 in out:
        below, above = (jnp.broadcast_to(value, out[0].shape) for value in values[:2])
        if values.reached is not None:  # a query on the last node feels that node move
            on_last = with_value(above, above + (out[0] - values.reached))
            above = jnp.where(sides[1][..., None], above, on_last)
        out[0] = jnp.where((t >= breaks[-1])[..., None], above, out[0])
        out[0] = jnp.where(sides[0][..., None], below, out[0])
    if needs_slope:
        follows = (sides[0] & (not hold[0])) | (sides[1] & (not hold[1]))
        out[0] += rise(out[1], (t - inside)[..., None], follows[..., None])
    for nu in (nu for nu in orders if nu):
        flat = (sides[0] & (hold[0] or nu > 1)) | (sides[1] & (hold[1] or nu > 1))
        out[nu] *= (~flat)[..., None].astype(t.dtype)
    return [out[nu] for nu in orders]
