"""A costly function for the few queries that need it, at no cost to a call that has none."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._engine import sizes
from jaxfh._engine.arrays import take
from jaxfh._engine.tiling import static_size
from jaxfh._engine.workarounds import any_in_batch

_TILES = 64
_State = TypeVar("_State")


def _to_front(mask: Array, size: int) -> tuple[Array, Array]:
    """The indices at which the mask is set, padded with 0 to whole tiles; and the place of each."""
    places = jnp.cumsum(mask, dtype=jnp.int32) - 1
    front = jnp.zeros(-(-mask.size // size) * size, jnp.int32)
    targets = jnp.where(mask, places, len(front))
    return front.at[targets].set(jnp.arange(mask.size, dtype=jnp.int32), mode="drop"), places


def patched(
    out: Sequence[Array], mask: Array, function: Callable[..., Sequence[Array]], *queries: Array
) -> list[Array]:
    """`out`, with `function(*queries)` where the `mask` is set. Use within `as_primitive`."""

    def compacted(out: Sequence[Array]) -> list[Array]:
        """Move those queries to the front, and skip the tiles without any."""
        size = max(sizes.PATCHED_QUERIES, -(-mask.size // _TILES))
        starts = jnp.arange(0, mask.size, size, dtype=jnp.int32)
        front, places = _to_front(mask, size)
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


def fold_marked(
    step: Callable[[_State, Array, Array], _State],
    state: _State,
    some: Array,
    marked: Callable[[], Array],
    size: int,
) -> _State:
    """`state = step(state, indices, real)` for tiles of the indices that are `marked()`.

    Unless there may be `some`, not even the marks are computed. The last tile is filled with
    repeats that are not `real`. Unlike `patched`, this works in place, and has no derivatives.
    """

    def once(carry: tuple[Array, _State]) -> tuple[Array, _State]:
        front, places = _to_front(marked() & carry[0], size)  # tied to the loop, to stay inside it

        def tile(i: Array, state: _State) -> _State:
            real = i * size + jnp.arange(size, dtype=jnp.int32) <= places[-1]
            indices = lax.dynamic_slice_in_dim(front, i * size, size)
            return step(state, jnp.where(real, indices, indices[0]), real)

        return ~carry[0], lax.fori_loop(jnp.int32(0), places[-1] // size + 1, tile, carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (some, state))[1]  # a `cond` would copy
