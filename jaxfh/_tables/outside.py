"""Queries beyond the ends, which cost O(n) each, at no cost to a call that has none."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

_TILES = 64
_SMALLEST_TILE = 256


@jax.custom_batching.custom_vmap
def _anywhere(mask: Array) -> Array:
    """`mask.any()`, over a `vmap`'s batch too: a batched `cond` would run both branches."""
    return mask.any()


@_anywhere.def_vmap
def _anywhere_in_batch(_size: int, _batched: list[bool], mask: Array) -> tuple[Array, bool]:
    return _anywhere(mask), False


def replace_where(mask: Array, out: Array, t: Array, costly: Callable[[Array], Array]) -> Array:
    """`where(mask, costly(t), out)`, calling `costly` on few more queries than need it."""

    def if_any(function: Callable[..., Array], mask: Array, out: Array, t: Array) -> Array:
        # Reverse mode would store the residuals of a branch even when it is not taken.
        return lax.cond(_anywhere(mask), jax.checkpoint(function), lambda _, o, t: o, mask, out, t)

    def at_once(mask: Array, out: Array, t: Array) -> Array:
        return jnp.where(mask[..., None], costly(t), out)

    def in_tiles(mask: Array, out: Array, t: Array) -> Array:
        """Move the masked queries to the front, so that most tiles have none."""
        size = max(_SMALLEST_TILE, -(-t.size // _TILES))
        flat, tiles = mask.ravel(), -(-t.size // size)
        before = jnp.cumsum(flat.astype(jnp.int32))
        places = jnp.where(
            flat, before - 1, before[-1] + jnp.arange(t.size, dtype=before.dtype) - before
        )

        def moved(array: Array) -> Array:
            rows = array.reshape(t.size, *array.shape[t.ndim :])
            padded = jnp.concatenate([rows, rows[: tiles * size - t.size]])
            return (
                padded.at[places]
                .set(rows, unique_indices=True)
                .reshape(tiles, size, *rows.shape[1:])
            )

        done = lax.map(lambda tile: if_any(at_once, *tile), [moved(a) for a in (mask, out, t)])
        return lax.collapse(done, 0, 2)[places].reshape(out.shape)

    return if_any(at_once if t.size <= 4 * _SMALLEST_TILE else in_tiles, mask, out, t)
