"""A costly function for the few queries that need it, at no cost to a call that has none."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._jax.arrays import take
from jaxfh._kernels import sizes
from jaxfh._kernels.workarounds import any_in_batch
from jaxfh._primitive.tiling import static_size

_TILES = 64


def patched(
    out: Sequence[Array], mask: Array, function: Callable[..., Sequence[Array]], *queries: Array
) -> list[Array]:
    """`out`, with `function(*queries)` where the `mask` is set. Use within `as_primitive`."""

    def compacted(out: Sequence[Array]) -> list[Array]:
        """Move those queries to the front, and skip the tiles without any."""
        size = max(sizes.PATCHED_QUERIES, -(-mask.size // _TILES))
        starts = jnp.arange(0, mask.size, size, dtype=jnp.int32)
        places = jnp.cumsum(mask, dtype=jnp.int32) - 1
        front = jnp.zeros(len(starts) * size, jnp.int32)
        targets = jnp.where(mask, places, len(front))
        front = front.at[targets].set(jnp.arange(mask.size, dtype=jnp.int32), mode="drop")
        unused = [jnp.zeros((size, *a.shape[1:]), a.dtype) for a in out]

        @jax.checkpoint  # or reverse mode would store the residuals of a branch not taken
        def tile(step: tuple[Array, list[Array]]) -> list[Array]:
            needed = any_in_batch(step[0] <= places[-1])
            return lax.cond(needed, lambda: list(function(*step[1])), lambda: unused)

        done = lax.map(tile, (starts, [take(q, front).reshape(-1, size) for q in queries]))
        return [take(lax.collapse(a, 0, 2), jnp.maximum(places, 0)) for a in done]

    @jax.checkpoint
    def mend(out: list[Array]) -> list[Array]:
        many = 4 * sizes.PATCHED_QUERIES < static_size(mask.size) < float("inf")
        others = compacted(out) if many else function(*queries)
        return [jnp.where(mask[..., None], a, b) for a, b in zip(others, out, strict=True)]

    return lax.cond(any_in_batch(mask), mend, lambda out: out, list(out))
