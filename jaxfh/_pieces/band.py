"""The basis functions of the local method at queries. For use within `as_primitive`."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._axes import periodic, search
from jaxfh._engine.arrays import take
from jaxfh._local import assembly, ends
from jaxfh._local.knots import Knots, Ring
from jaxfh._pieces.series import Pieces, on_pieces


def in_band(
    breaks: Array, series: Array, starts: Array, t: Array, orders: range, holds: ends.Holds | None
) -> tuple[Array, list[Array]]:
    """The first slot that each t needs, and derivatives of the basis functions from there on.

    `holds` is None on a circle, where t must be within the turn.
    """
    piece = search.multisect(breaks, ends.search_key(t, breaks))
    start, p = take(starts, piece).astype(jnp.int32), Pieces(breaks, breaks[0], series)

    def at(t: Array, orders: range) -> list[Array]:
        return on_pieces(orders, True, p, piece, t)

    if holds is None:
        return start, at(t, orders)

    def only(step: int) -> Array:
        """1 in one slot. Floats are compared, since integers can make JAX 0.12.1 abort."""
        slot = jnp.clip(piece + step, 0, len(series))[..., None]
        return (_slots(start, series).astype(t.dtype) == slot.astype(t.dtype)).astype(t.dtype)

    values = ends.Values(only(-1), only(2), only(1))
    return start, ends.extended(at, t, breaks, values, orders, holds)


def _slots(start: Array, series: Array) -> Array:
    offsets = jnp.arange(series.shape[2], dtype=jnp.int32)
    return start[..., None] + lax.expand_dims(offsets, range(start.ndim))


def sparse(w: Knots, t: Array, orders: range) -> tuple[Array, list[Array]]:
    """The nodes that each t needs, and derivatives of their basis functions."""
    t, holds = (periodic.wrap(t, w.x[0], w.period), None) if isinstance(w, Ring) else (t, w.holds)
    start, rows = in_band(assembly.breaks(w), w.basis.series, w.basis.start, t, orders, holds)
    return take(w.basis.nodes, _slots(start, w.basis.series)), rows


def dense(w: Knots, t: Array, orders: range) -> list[Array]:
    """Derivatives of all the basis functions, of shape t.shape + (nodes,)."""
    nodes, rows = sparse(w, t, orders)
    nothing = jnp.broadcast_to(0 * rows[0][..., :1], (*t.shape, len(w.x)))  # NaN for a NaN
    place = (jnp.arange(t.shape[0], dtype=jnp.int32)[:, None], nodes) if t.ndim else nodes
    return [periodic.merge_repeat(w, nothing.at[place].add(a), -1) for a in rows]


def amplification(t: Array, shift: Array, w: Knots) -> list[Array]:
    """The Lebesgue function at t + shift."""
    if isinstance(w, Ring) and len(w.x) <= 2 * w.d:  # a band may meet a node in two turns
        return [jnp.abs(dense(w, t + shift, range(1))[0]).sum(-1)]
    return [jnp.abs(sparse(w, t + shift, range(1))[1][0]).sum(-1)]
