"""The basis of a piecewise method, in which each interval has only a few functions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._axes import search
from jaxfh._axes.axis import Axis
from jaxfh._curves.extrapolation import Outside, continued
from jaxfh._engine.arrays import take
from jaxfh._pieces.polynomial import Pieces, on_pieces, with_jumps


class Band(NamedTuple):
    """The basis functions that live on each interval: those of some consecutive slots."""

    series: Array  # (intervals, terms, width): their Chebyshev coefficients
    start: Array  # (intervals,): the first of those slots
    nodes: Array  # (slots,): the node whose value each slot holds


def _slots(start: Array, series: Array) -> Array:
    offsets = jnp.arange(series.shape[2], dtype=jnp.int32)
    return start[..., None] + lax.expand_dims(offsets, range(start.ndim))


def in_band(
    breaks: Array, series: Array, starts: Array, t: Array, orders: range, outside: Outside
) -> tuple[Array, list[Array]]:
    """The first slot that each t needs, and derivatives of the basis functions from there on."""
    piece = search.multisect(breaks, search.key(t, breaks))
    start, p = take(starts, piece).astype(jnp.int32), Pieces(breaks, breaks[0], series, breaks)

    def only(step: int) -> Array:
        """1 in one slot. Floats are compared, since integers can make JAX 0.12.1 abort."""
        slot = jnp.clip(piece + step, 0, len(series))[..., None]
        return (_slots(start, series).astype(t.dtype) == slot.astype(t.dtype)).astype(t.dtype)

    def at(inside: Array, orders: range) -> list[Array]:
        out = on_pieces(p, piece, inside, orders, True)
        if 0 in orders and not outside.has("own"):
            sides, on_last = outside.masks(t, breaks), inside >= breaks[-1]
            out[0] = with_jumps(out[0], sides, on_last, [only(-1), only(2)], only(1))
        return out

    return start, continued(at, t, breaks, orders, outside, piecewise=True)


def sparse(
    axis: Axis, band: Band, t: Array, orders: range, outside: Outside
) -> tuple[Array, list[Array]]:
    """The nodes that each t needs, and derivatives of their basis functions."""
    start, rows = in_band(axis.breaks, band.series, band.start, axis.wrap(t), orders, outside)
    return take(band.nodes, _slots(start, band.series)), rows


def dense(axis: Axis, band: Band, t: Array, orders: range, outside: Outside) -> list[Array]:
    """Derivatives of all the basis functions, of shape t.shape + (nodes,)."""
    nodes, rows = sparse(axis, band, t, orders, outside)
    nothing = jnp.broadcast_to(0 * rows[0][..., :1], (*t.shape, len(axis.x)))  # NaN for a NaN
    place = (jnp.arange(t.shape[0], dtype=jnp.int32)[:, None], nodes) if t.ndim else nodes
    return [axis.merged(nothing.at[place].add(a), -1) for a in rows]
