"""Queries beyond the ends, which cost O(n) each, at no cost to a call that has none."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._extrapolation import clip, is_outside

_TILES = 64
_SMALLEST_TILE = 256


@jax.custom_batching.custom_vmap
def _anywhere(mask: Array) -> Array:
    """`mask.any()`, over a `vmap`'s batch too: a batched `cond` would run both branches."""
    return mask.any()


@_anywhere.def_vmap
def _anywhere_in_batch(_size: int, _batched: list[bool], mask: Array) -> tuple[Array, bool]:
    return _anywhere(mask), False


def by_side(
    t: Array, ends: Array, inside: Callable[[Array], Array], outside: Callable[[Array], Array]
) -> Array:
    """`inside(t)` within the sorted `ends`, and `outside(t)` for few more t than lie beyond."""
    beyond = is_outside(t, ends)

    def in_tiles(t: Array, out: Array) -> Array:
        """Move the queries beyond the ends to the front, and skip the tiles without any."""
        size = max(_SMALLEST_TILE, -(-t.size // _TILES))
        flat, starts = beyond.ravel(), jnp.arange(0, t.size, size, dtype=jnp.int32)
        places = jnp.cumsum(flat.astype(jnp.int32)) - 1
        targets = jnp.where(flat, places, len(starts) * size)
        front = jnp.full(len(starts) * size, ends[0]).at[targets].set(t.ravel(), mode="drop")
        unused = jnp.zeros_like(out, shape=(size, out.shape[-1]))

        def tile(step: tuple[Array, Array]) -> Array:
            needed = _anywhere(step[0] <= places[-1])
            return lax.cond(needed, jax.checkpoint(outside), lambda _: unused, step[1])

        done = lax.map(tile, (starts, front.reshape(-1, size)))
        return lax.collapse(done, 0, 2)[places].reshape(out.shape)

    # Without the checkpoints, reverse mode would store the residuals of a branch not taken.
    @jax.checkpoint
    def both(t: Array) -> Array:
        out = inside(clip(t, ends))
        others = outside(t) if t.size <= 4 * _SMALLEST_TILE else in_tiles(t, out)
        return jnp.where(beyond[..., None], others, out)

    return lax.cond(_anywhere(beyond), both, inside, t)
