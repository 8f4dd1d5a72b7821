"""When a program is compiled: choose a kernel, and give it one member and one tile at a time.

A batch axis on which some table varies is an axis of members. Any other is an axis of queries.
"""

import math
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._engine import sizes
from jaxfh._engine.arrays import static_size, take
from jaxfh._engine.operation import Kernel, Params, Workload
from jaxfh._engine.pytrees import PyTree
from jaxfh._engine.unstable import Shaped, Target


def keeping_threads(counter: Array) -> Array:
    """A loop's counter, found in a way that lets the loop's body use every CPU core.

    JAX 0.12 compiles a whole loop into one single-threaded function unless the loop
    holds an operation that it cannot inline. Sorting two integers is the cheapest one.
    """
    return lax.sort(jnp.stack([counter, counter + 1]))[0]


def threaded_scan(body: Callable[..., PyTree], carry: PyTree, xs: PyTree) -> tuple[PyTree, PyTree]:
    """`lax.scan`, `keeping_threads`."""

    def threaded(carry: PyTree, step: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
        index, inputs = step
        always = keeping_threads(index) == index
        first, *rest = jax.tree.leaves(inputs)
        leaves = [jnp.where(always, first, jnp.zeros_like(first)), *rest]
        return body(carry, jax.tree.unflatten(jax.tree.structure(inputs), leaves))

    count = jax.tree.leaves(xs)[0].shape[0]
    if count == 1:
        carry, output = body(carry, jax.tree.map(lambda a: a[0], xs))
        return carry, jax.tree.map(lambda a: a[None], output)
    return lax.scan(threaded, carry, (jnp.arange(count, dtype=jnp.int32), xs))


@dataclass(frozen=True)
class Tiling:
    """A cut of `count` rows into `steps` tiles of equal `size`. The count may be symbolic."""

    count: int
    steps: int
    size: int

    @classmethod
    def plan(cls, count: int, size: int, multiple: int = 1) -> "Tiling":
        """Tiles of about `size` rows, rounded up to a `multiple`."""
        if static_size(count) == math.inf:
            size = -(-min(size, sizes.SYMBOLIC_ROWS) // multiple) * multiple
            return cls(count, (count + size - 1) // size, size)
        steps = -(-count // size)
        # A few more tiles are cheaper than padding, which copies the queries and the results.
        steps = next((s for s in range(steps, 2 * steps) if count % (s * multiple) == 0), steps)
        return cls(count, steps, -(-count // (steps * multiple)) * multiple)

    def split(self, array: Array, zeros: bool = False) -> Array:
        """(count, …) to (steps, size, …), padded with the last row or with zeros."""
        padded, tail = self.steps * self.size, array.shape[1:]
        if static_size(padded) == math.inf:  # JAX cannot prove that a padding is not negative
            rows = jnp.arange(padded)
            array = take(array, jnp.minimum(rows, self.count - 1))
            if zeros:
                real = (rows < self.count).reshape(padded, *[1] * len(tail))
                array = jnp.where(real, array, jnp.zeros_like(array))
        elif padded > self.count:
            widths = [(0, padded - self.count), *[(0, 0)] * len(tail)]
            array = jnp.pad(array, widths, "constant" if zeros else "edge")
        return array.reshape(self.steps, self.size, *tail)

    def join(self, tiles: Array) -> Array:
        """The inverse of `split`."""
        rows = tiles.reshape(self.steps * self.size, *tiles.shape[2:])
        symbolic = static_size(self.count) == math.inf
        return take(rows, jnp.arange(self.count)) if symbolic else rows[: self.count]


@dataclass(frozen=True)
class Tiled:
    """A function of a list of arrays, applied to a tile of their rows at a time."""

    function: Callable[[list[Array]], Sequence[Array]]
    has_rows: Sequence[bool]  # for each operand
    zeros: Container[int]  # the operands that are padded with zeros
    sums: dict[int, ShapeDtypeStruct]  # the results that are sums over rows

    def __call__(
        self, shape: Sequence[int], size: float, devices: int, operands: list[Array]
    ) -> list[Array]:
        """The results in tiles of about `size`, for rows of any `shape` that may be sharded."""
        blocks = [1 if static_size(n) == math.inf else math.gcd(n, devices) for n in shape]
        if size < math.inf:
            size = max(1, size // max(1, math.prod(blocks) // devices))
        run: Callable[[list[Array]], Sequence[Array]] = partial(self._in_one_block, size)
        for _ in (split := range(sum(b > 1 for b in blocks))):
            run = jax.vmap(run, [[0 if has else None for has in self.has_rows]])
        pairs = zip(operands, self.has_rows, strict=True)
        out = enumerate(run([_to_blocks(a, blocks) if has else a for a, has in pairs]))
        return [a.sum(split) if i in self.sums else _from_blocks(a, blocks, shape) for i, a in out]

    def _in_one_block(self, size: float, operands: list[Array]) -> Sequence[Array]:
        count = operands[self.has_rows.index(True)].shape[0]
        if static_size(count) <= size:
            return self.function(operands)
        tiling = Tiling.plan(count, int(size))

        def step(sums: dict[int, Array], tile: dict[int, Array]) -> tuple[PyTree, PyTree]:
            out = dict(enumerate(self.function([tile.get(i, a) for i, a in enumerate(operands)])))
            return {i: total + out.pop(i) for i, total in sums.items()}, out

        cut = (i for i, has in enumerate(self.has_rows) if has)
        tiles = {i: tiling.split(operands[i], i in self.zeros) for i in cut}
        start = {i: jnp.zeros(s.shape, s.dtype) for i, s in self.sums.items()}
        sums, rows = threaded_scan(step, start, tiles)
        return [sums[i] if i in sums else tiling.join(rows[i]) for i in range(len(sums | rows))]


def _to_blocks(array: Array, blocks: Sequence[int]) -> Array:
    """Split the leading axes into blocks, and flatten the inside of each. No data change device.

    Any axis may be sharded, and with Auto axes it is not known which. So each is split
    into as many blocks as it could have shards, and only the inside of a block is tiled.
    """
    rank, tail = len(blocks), array.shape[len(blocks) :]
    inside = [n // b for n, b in zip(array.shape, blocks, strict=False)]
    halves = [n for pair in zip(blocks, inside, strict=True) for n in pair]
    array = jnp.moveaxis(array.reshape((*halves, *tail)), range(0, 2 * rank, 2), range(rank))
    return array.reshape(*(b for b in blocks if b > 1), math.prod(inside), *tail)


def _from_blocks(array: Array, blocks: Sequence[int], shape: Sequence[int]) -> Array:
    """The inverse of `_to_blocks`."""
    rank, tail = len(blocks), array.shape[1 + sum(b > 1 for b in blocks) :]
    array = array.reshape((*blocks, *(n // b for n, b in zip(shape, blocks, strict=True)), *tail))
    return jnp.moveaxis(array, range(rank), range(0, 2 * rank, 2)).reshape((*shape, *tail))


def _working(dtype: np.dtype, target: Target) -> np.dtype:
    """The dtype in which a kernel holds an operand or a result."""
    return np.dtype(np.float64) if target.float64 and dtype == np.float32 else dtype


@partial(jax.jit, static_argnums=(0, 2))  # so that a second program need not trace it again
def lower(params: Params, operands: Sequence[Array], target: Target) -> list[Array]:
    """Compute the primitive with ordinary JAX operations."""
    operands = [a.astype(_working(a.dtype, target)) for a in operands]
    out = _compute(params, operands, target)
    return [a.astype(r.dtype) for a, r in zip(out, params.results, strict=True)]


def _kernel(params: Params, operands: Sequence[Array], work: Workload) -> Kernel:
    """The operation's kernel for this recipe, as a function of a flat list."""
    recipe, op = params.recipe, params.recipe.operation
    named = recipe.named([ShapeDtypeStruct(a.shape[params.rank :], a.dtype) for a in operands])
    if recipe.mode == "vjp" and recipe.inner and recipe.inner.mode == "primal":
        wrt = [recipe.names[i] for i in recipe.argnums]
        if own := op.vjp(work, frozenset(wrt), **named):

            def gradients(arrays: Sequence[Array]) -> list[Array]:
                found = own.function(arrays[len(recipe.names) :], **recipe.named(arrays))
                return [found[name] for name in wrt]

            return Kernel(gradients, own.tile)
    function, tile = (op.forward if recipe.mode == "primal" else op.plain)(work, **named)
    return Kernel(partial(recipe.run, function), tile)


def _with_axes(array: Array, batch: Sequence[int], axes: Sequence[int]) -> Array:
    """An operand with just these of its batch axes, in this order and at full length."""
    array = jnp.moveaxis(array, axes, range(len(axes)))
    array = array.reshape(array.shape[: len(axes)] + array.shape[len(batch) :])
    return jnp.broadcast_to(array, (*(batch[a] for a in axes), *array.shape[len(axes) :]))


def _for_members(
    function: Callable[[list[Array]], Sequence[Array]],
    mapped: Sequence[bool],
    operands: list[Array],
    alone: bool,
) -> Sequence[Array]:
    """`vmap`. A kernel that takes each member `alone` is spared it, and so keeps its branches."""
    if alone and static_size(operands[mapped.index(True)].shape[0]) == 1:
        own = [a[0] if varies else a for a, varies in zip(operands, mapped, strict=True)]
        return [a[None] for a in function(own)]
    return jax.vmap(function, [[0 if varies else None for varies in mapped]])(operands)


def _compute(params: Params, operands: Sequence[Array], target: Target) -> list[Array]:
    recipe, rank, results = params
    batch, shapes = params.batch_shape(operands), params.shapes(operands)
    if math.prod(batch) == 0 or all(math.prod(s.shape) == 0 for s in shapes):
        return [jnp.zeros(s.shape, s.dtype) for s in shapes]

    # Tell the axes of members from those of queries, and choose a kernel for their sizes.
    takes, gives = recipe.query_operands, recipe.query_results
    everything: list[Shaped] = [*operands, *shapes]
    tables = [a for a, is_query in zip(everything, takes + gives, strict=True) if not is_query]
    member_axes = [i for i in range(rank) if any(a.shape[i] != 1 for a in tables)]
    query_axes = [i for i in range(rank) if batch[i] != 1 and i not in member_axes]
    members, queries = ([batch[i] for i in axes] for axes in (member_axes, query_axes))
    mapped = [any(a.shape[i] != 1 for i in member_axes) for a in operands]
    varying = {name for name, varies in zip(recipe.names, mapped, strict=False) if varies}
    shared = bool(members) and varying <= recipe.operation.linear and any(takes)
    counts = static_size(math.prod(queries)), static_size(math.prod(members))
    work = Workload(target.cpu, *counts, shared, target.devices)
    function, tile = _kernel(params, operands, work)

    # Run it on tiles of queries, within tiles of members.
    if queries:
        # A sum over queries is linear in the tangents or cotangents, so they are padded with 0.
        zeros = range(len(recipe.names), len(operands))
        sums = {
            i: ShapeDtypeStruct(result.tail, _working(result.dtype, target))
            for i, result in enumerate(results)
            if not gives[i]
        }
        function = partial(Tiled(function, takes, zeros, sums), queries, tile, target.devices)
    if members:
        size = math.inf if shared or tile == math.inf else max(1, tile // min(work.queries, tile))
        if target.cpu and size < math.inf:
            widest = max(1, *(math.prod(a.shape[rank:]) for a in tables))
            size = min(size, max(1, sizes.DATA_ENTRIES // widest))
        function = partial(_for_members, function, mapped, alone=tile == 1)
        function = partial(Tiled(function, mapped, (), {}), members, size, target.devices)
    kinds = zip(operands, mapped, takes, strict=True)
    out = function([_with_axes(a, batch, member_axes * m + query_axes * q) for a, m, q in kinds])

    # Put the batch axes back in their order, and sum those that an operand was broadcast along.
    finished = []
    for array, is_query, result, shape in zip(out, gives, results, shapes, strict=True):
        axes = member_axes + query_axes * is_query
        array = jnp.moveaxis(array, [axes.index(a) for a in sorted(axes)], range(len(axes)))
        summed = [i for i, axis in enumerate(sorted(axes)) if result.summed[axis]]
        finished.append((array.sum(summed) if summed else array).reshape(shape.shape))
    return finished
