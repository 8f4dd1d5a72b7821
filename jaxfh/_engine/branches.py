"""Sparing most queries, or most members of a batch, the work that only a few of them need."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._engine import sizes
from jaxfh._engine.arrays import PyTree, ceil_div, static_size, take

_MOST_TILES = 64  # of the queries that are `patched`
_Tree = TypeVar("_Tree")


@jax.custom_batching.custom_vmap
def any_in_batch(mask: Array) -> Array:
    """`mask.any()`, over a `vmap`'s batch too.

    In every version of JAX, a `cond` whose predicate differs between members runs both branches.
    Benchmark: workarounds, any_in_batch.
    """
    return mask.any()


@any_in_batch.def_vmap
def _any_in_outer_batch(_size: int, _batched: PyTree, mask: Array) -> tuple[Array, bool]:
    return any_in_batch(mask), False


@jax.custom_batching.custom_vmap
def is_shared(common: PyTree, own: PyTree) -> Array:
    """Whether the members of a `vmap` differ in their `own` arrays, and not in the `common` ones.

    The answer is a constant, so XLA drops the branch that it rules out.
    """
    return jnp.bool(False)


@is_shared.def_vmap
def _is_shared_in_batch(_size: int, batched: PyTree, common: PyTree, own: PyTree) -> PyTree:
    common_differ = any(jax.tree.leaves(batched[0]))
    answer = is_shared(common, own) if common_differ else jnp.bool(True)
    return answer, False


def _to_front(mask: Array, size: int) -> tuple[Array, Array]:
    """Stream compaction: the indices at which the mask is set, and the place of each among those.

    The indices are padded with 0 to whole tiles of this `size`.
    """
    places = jnp.cumsum(mask, dtype=jnp.int32) - 1
    length = ceil_div(mask.size, size) * size
    targets = jnp.where(mask, places, length)  # which is out of range, and so is dropped
    indices = jnp.arange(mask.size, dtype=jnp.int32)
    return jnp.zeros(length, jnp.int32).at[targets].set(indices, mode="drop"), places


def patched(
    out: Sequence[Array], mask: Array, function: Callable[..., Sequence[Array]], *queries: Array
) -> list[Array]:
    """`out`, with `function(*queries)` where the `mask` is set. Use within `as_primitive`."""

    def compacted(out: Sequence[Array]) -> list[Array]:
        """Move those queries to the front, and skip the tiles without any."""
        size = max(sizes.PATCHED_QUERIES, ceil_div(mask.size, _MOST_TILES))
        starts = jnp.arange(0, mask.size, size, dtype=jnp.int32)
        front, places = _to_front(mask, size)
        unused = [jnp.zeros((size, *a.shape[1:]), a.dtype) for a in out]

        @jax.checkpoint  # or reverse mode would store the residuals of a branch not taken
        def of_tile(tile: tuple[Array, list[Array]]) -> list[Array]:
            start, own = tile
            is_needed = any_in_batch(start <= places[-1])
            return lax.cond(is_needed, lambda: list(function(*own)), lambda: unused)

        tiles = [take(query, front).reshape(-1, size) for query in queries]
        results = lax.map(of_tile, (starts, tiles))
        return [take(lax.collapse(a, 0, 2), jnp.maximum(places, 0)) for a in results]

    @jax.checkpoint
    def mend(out: list[Array]) -> list[Array]:
        are_many = 4 * sizes.PATCHED_QUERIES < static_size(mask.size) < math.inf
        patches = compacted(out) if are_many else function(*queries)
        return [jnp.where(mask[..., None], new, old) for new, old in zip(patches, out, strict=True)]

    return lax.cond(any_in_batch(mask), mend, lambda out: out, list(out))


def fold_marked(
    step: Callable[[_Tree, Array, Array], _Tree],
    state: _Tree,
    *,
    maybe: Array,
    marks: Callable[[], Array],
    size: int,
) -> _Tree:
    """`state = step(state, indices, is_real)`, for tiles of the indices at which `marks()` is set.

    Unless there `maybe` some, not even the marks are computed. The last tile is filled with
    repeats, which are not real. Unlike `patched`, this works in place, and has no derivatives.
    """

    def fold(state: _Tree) -> _Tree:
        front, places = _to_front(marks(), size)
        last = places[-1]

        def tile(i: Array, state: _Tree) -> _Tree:
            is_real = i * size + jnp.arange(size, dtype=jnp.int32) <= last
            indices = lax.dynamic_slice_in_dim(front, i * size, size)
            return step(state, jnp.where(is_real, indices, indices[0]), is_real)

        return lax.fori_loop(jnp.int32(0), last // size + 1, tile, state)

    return lax.cond(maybe, fold, lambda state: state, state)


def add_gradients(
    function: Callable[[_Tree, Array], Sequence[Array]], point: _Tree, t: Array, cotangent: Array
) -> Callable[[_Tree, Array, Array], _Tree]:
    """The step for `fold_marked` that adds up the gradients of Σ cotangent · function(point, t)."""

    def step(gradients: _Tree, indices: Array, is_real: Array) -> _Tree:
        _, pull_back = jax.vjp(lambda moved: function(moved, take(t, indices)), point)
        (more,) = pull_back([jnp.where(is_real[:, None], take(cotangent, indices), 0)])
        return jax.tree.map(jnp.add, gradients, more)

    return step


def _zeros_for(function: Callable[..., _Tree], operands: PyTree) -> _Tree:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *operands))


def if_any(wanted: Array, function: Callable[..., _Tree], *operands: PyTree) -> _Tree:
    """`function(*operands)`, or zeros if no member of a `vmap` has it `wanted`."""
    function = jax.jit(function)  # so that its shapes and its results share one trace
    return lax.cond(
        any_in_batch(wanted), lambda: function(*operands), lambda: _zeros_for(function, operands)
    )


def only_if(wanted: Array, function: Callable[..., _Tree], size: int, *operands: PyTree) -> _Tree:
    """`if_any`, which under `vmap` takes only the wanted members, `size` at a time.

    This has no derivatives.
    """
    function = jax.jit(function)

    @jax.custom_batching.custom_vmap
    def run(wanted: Array, operands: PyTree) -> _Tree:
        return if_any(wanted, function, *operands)

    @run.def_vmap
    def in_rounds(count: int, mapped: PyTree, wanted: Array, operands: PyTree) -> PyTree:
        wanted_differs, differs = mapped
        axes = jax.tree.map(lambda own: 0 if own else None, differs)
        of_all = jax.vmap(function, axes, axis_size=count)

        def step(out: _Tree, members: Array, _: Array) -> _Tree:
            some = jax.tree.map(lambda a, own: take(a, members) if own else a, operands, differs)
            results = jax.vmap(function, axes, axis_size=len(members))(*some)
            return jax.tree.map(lambda old, new: old.at[members].set(new), out, results)

        if wanted_differs:
            out = _zeros_for(of_all, operands)
            tile = min(size, count)
            out = fold_marked(step, out, maybe=wanted.any(), marks=lambda: wanted, size=tile)
        else:
            out = only_if(wanted, of_all, size, *operands)
        return out, jax.tree.map(lambda _: True, out)

    return run(wanted, operands)
