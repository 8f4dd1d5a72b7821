"""Ways to steer XLA's CPU compiler, and to spare most queries the work that only a few need."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._engine import sizes
from jaxfh._engine.arrays import Index, dot, static_size, take
from jaxfh._engine.pytrees import PyTree

_TILES = 64  # at most, of the queries that are `patched`
_Tree = TypeVar("_Tree")


def materialise(value: _Tree) -> _Tree:
    """Return `value`, which XLA must compute once and store.

    JAX 0.10.2 fuses straight through `optimization_barrier` on the CPU. No version
    fuses through a loop, so this is a loop of zero steps, with that count hidden from the compiler.
    """
    never = lax.optimization_barrier(jnp.zeros((), jnp.int32))
    return lax.fori_loop(np.int32(0), never, lambda _, v: jax.tree.map(lax.add, v, v), value)


def few_dots(rows: Array, vector: Array) -> Array:
    """`rows @ vector`, for a few rows in the step of a loop.

    From 0.12.2 on, JAX is twice as fast with a product for each row. Before, it is far slower.
    """
    if jax.__version_info__ < (0, 12, 2):
        return dot(rows, vector)
    return jnp.stack([dot(row, vector) for row in rows])


def pack(halves: Sequence[Array]) -> Array:
    """One or two real arrays as one. A fusion has one output, so only then do they share work."""
    return halves[0] if len(halves) == 1 else lax.complex(*halves)


def unpack(packed: Array) -> list[Array]:
    """The inverse of `pack`."""
    return [packed.real, packed.imag] if jnp.iscomplexobj(packed) else [packed]


def materialise_pair(halves: Sequence[Array]) -> list[Array]:
    """One or two real arrays, computed together and once."""
    return unpack(materialise(pack(halves)))


@jax.custom_batching.custom_vmap
def any_in_batch(mask: Array) -> Array:
    """`mask.any()`, over a `vmap`'s batch too: a batched `cond` would run both branches."""
    return mask.any()


any_in_batch.def_vmap(lambda _size, _batched, mask: (any_in_batch(mask), False))


@jax.custom_batching.custom_vmap
def is_shared(common: PyTree, own: PyTree) -> Array:
    """Whether the members of a `vmap` differ in their `own` arrays, and not in the `common` ones.

    The answer is a constant, so XLA drops the branch that it rules out.
    """
    return jnp.bool(False)


@is_shared.def_vmap
def _is_shared_in_batch(_size: int, batched: PyTree, common: PyTree, own: PyTree) -> PyTree:
    differs = any(jax.tree.leaves(batched[0]))
    return (is_shared(common, own) if differs else jnp.bool(True)), False


def take_flat(array: Array, index: Index, column: int | None = None) -> Array:
    """`array[index]` or `array[index, column]`, as a gather that still fuses under `vmap`.

    That takes a single index into the rows of all members, laid end to end.
    """

    def plainly(array: Array, index: Index) -> Array:
        return take(array, index if column is None else (index, column))

    def of_members(size: int, batched: list[bool], array: Array, index: Array) -> PyTree:
        if not batched[0]:
            return take_flat(array, index, column), True
        if static_size(array.size) >= 2**31:  # a single index might overflow
            return jax.vmap(plainly, (0, 0 if batched[1] else None))(array, index), True
        index = index if batched[1] else index[None]
        rows = index + array.shape[1] * lax.broadcasted_iota(jnp.int32, (size, *index.shape[1:]), 0)
        if column is None:
            return take(lax.collapse(array, 0, 2), rows), True
        return take(lax.collapse(array, 0, 3), rows * array.shape[2] + column), True

    if isinstance(index, int):
        return plainly(array, index)
    gather = jax.custom_batching.custom_vmap(plainly)
    gather.def_vmap(of_members)
    return gather(array, index)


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
    step: Callable[..., _Tree], state: _Tree, some: Array, marked: Callable[[], Array], size: int
) -> _Tree:
    """`state = step(state, indices, real)` for tiles of the indices that are `marked()`.

    Unless there may be `some`, not even the marks are computed. The last tile is filled with
    repeats that are not `real`. Unlike `patched`, this works in place, and has no derivatives.
    """

    def once(carry: tuple[Array, _Tree]) -> tuple[Array, _Tree]:
        front, places = _to_front(marked() & carry[0], size)  # tied to the loop, to stay inside it

        def tile(i: Array, state: _Tree) -> _Tree:
            real = i * size + jnp.arange(size, dtype=jnp.int32) <= places[-1]
            indices = lax.dynamic_slice_in_dim(front, i * size, size)
            return step(state, jnp.where(real, indices, indices[0]), real)

        return ~carry[0], lax.fori_loop(jnp.int32(0), places[-1] // size + 1, tile, carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (some, state))[1]  # a `cond` would copy


def _zeros_for(function: Callable[..., _Tree], operands: PyTree) -> _Tree:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *operands))


def if_any(wanted: Array, function: Callable[..., _Tree], *operands: PyTree) -> _Tree:
    """`function(*operands)`, or zeros if no member of a `vmap` has it `wanted`."""
    function = jax.jit(function)  # so that its shapes and its results share one trace
    return lax.cond(
        any_in_batch(wanted), lambda: function(*operands), lambda: _zeros_for(function, operands)
    )


def only_if(wanted: Array, function: Callable[..., _Tree], size: int, *operands: PyTree) -> _Tree:
    """`function(*operands)` where it is `wanted`, and else zeros. This has no derivatives.

    Under `vmap` a `cond` would run for every member. This takes `size` wanted ones at a time.
    """
    function = jax.jit(function)  # so that its shapes and its results share one trace

    @jax.custom_batching.custom_vmap
    def run(wanted: Array, operands: PyTree) -> _Tree:
        return lax.cond(wanted, lambda: function(*operands), lambda: _zeros_for(function, operands))

    @run.def_vmap
    def in_rounds(count: int, mapped: PyTree, wanted: Array, operands: PyTree) -> PyTree:
        axes = jax.tree.map(lambda own: 0 if own else None, mapped[1])

        def step(out: _Tree, index: Array, _: Array) -> _Tree:
            some = jax.tree.map(lambda a, own: take(a, index) if own else a, operands, mapped[1])
            found = jax.vmap(function, axes, axis_size=len(index))(*some)
            return jax.tree.map(lambda a, b: a.at[index].set(b), out, found)

        of_all = jax.vmap(function, axes, axis_size=count)
        if mapped[0]:
            nothing = _zeros_for(of_all, operands)
            out = fold_marked(step, nothing, wanted.any(), lambda: wanted, min(size, count))
        else:
            out = only_if(wanted, of_all, size, *operands)
        return out, jax.tree.map(lambda _: True, out)

    return run(wanted, operands)
