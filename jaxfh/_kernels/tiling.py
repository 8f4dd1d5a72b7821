"""Cutting an array of queries, or a batch of tables, into tiles that bound the memory."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._jax.arrays import take
from jaxfh._kernels import sizes
from jaxfh._kernels.workarounds import threaded_scan


def known(count: Any) -> float:
    """A size, which if it is symbolic counts as infinite."""
    return math.inf if jax.export.is_symbolic_dim(count) else count


def matrix_tile(width: int, cpu: bool) -> int:
    """Rows in a tile of a matrix: to stay in a CPU's cache, or to fill an accelerator."""
    width = max(width, 1)
    rows = min(sizes.MATRIX_ENTRIES // width, sizes.MATRIX_ROWS)
    return max(16, rows if cpu else sizes.ACCELERATOR_ENTRIES // width)


@dataclass(frozen=True)
class Tiling:
    """A cut of `count` rows into `steps` tiles of equal `size`."""

    count: Any
    steps: Any
    size: int

    @classmethod
    def plan(cls, count: Any, size: int, multiple: int = 1) -> "Tiling":
        """Tiles of about `size` rows, rounded up to a `multiple`."""
        if known(count) == math.inf:
            size = -(-min(size, sizes.SYMBOLIC_ROWS) // multiple) * multiple
            return cls(count, (count + size - 1) // size, size)
        steps = -(-count // size)
        # A few more tiles are cheaper than padding, which copies the queries and the results.
        steps = next((s for s in range(steps, 2 * steps) if count % (s * multiple) == 0), steps)
        return cls(count, steps, -(-count // (steps * multiple)) * multiple)

    def split(self, array: Array, zeros: bool = False) -> Array:
        """(count, …) to (steps, size, …), padded with the last row or with zeros."""
        padded, tail = self.steps * self.size, array.shape[1:]
        if known(padded) == math.inf:  # nothing could prove that a padding is not negative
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
        symbolic = known(self.count) == math.inf
        return take(rows, jnp.arange(self.count)) if symbolic else rows[: self.count]


Function = Callable[[Sequence[Array]], Sequence[Array]]


def in_tiles(
    function: Function,
    operands: Sequence[Array],
    size: float,
    rows: Sequence[bool],
    zeros: Sequence[bool],
    summed: Sequence[jax.ShapeDtypeStruct | None],
) -> Sequence[Array]:
    """Apply `function` to about `size` rows at a time of the operands that have `rows`.

    Those marked in `zeros` are padded with zeros. Results have rows, or are `summed` over them.
    """
    count = operands[rows.index(True)].shape[0]
    if known(count) <= size:
        return function(operands)
    tiling = Tiling.plan(count, int(size))

    def step(sums: list[Any], tile: dict[int, Array]) -> tuple[list[Any], list[Any]]:
        pairs = list(
            zip(sums, function([tile.get(i, a) for i, a in enumerate(operands)]), strict=True)
        )
        return [None if s is None else s + a for s, a in pairs], [
            a if s is None else None for s, a in pairs
        ]

    tiles = {i: tiling.split(a, zeros[i]) for i, a in enumerate(operands) if rows[i]}
    start = [None if s is None else jnp.zeros(s.shape, s.dtype) for s in summed]
    sums, outputs = threaded_scan(step, start, tiles)
    return [tiling.join(a) if s is None else s for s, a in zip(sums, outputs, strict=True)]


def to_blocks(array: Array, blocks: Sequence[int]) -> Array:
    """Leading axes to (blocks that exceed 1…, the rest), which moves nothing between devices.

    Any axis may be sharded, and with Auto axes nobody knows which. So each is first split
    into as many blocks as it could have shards, and only the inside of a block is tiled.
    """
    rank, tail = len(blocks), array.shape[len(blocks) :]
    inside = [n // b for n, b in zip(array.shape, blocks, strict=False)]
    halves = [n for pair in zip(blocks, inside, strict=True) for n in pair]
    array = jnp.moveaxis(array.reshape((*halves, *tail)), range(0, 2 * rank, 2), range(rank))
    return array.reshape(*(b for b in blocks if b > 1), math.prod(inside), *tail)


def from_blocks(array: Array, blocks: Sequence[int], shape: Sequence[int]) -> Array:
    """The inverse of `to_blocks`."""
    rank, tail = len(blocks), array.shape[1 + sum(b > 1 for b in blocks) :]
    array = array.reshape((*blocks, *(n // b for n, b in zip(shape, blocks, strict=True)), *tail))
    return jnp.moveaxis(array, range(rank), range(0, 2 * rank, 2)).reshape((*shape, *tail))


def fold_rows(
    absorb: Callable[..., Any], state: Any, weight: Array, *rest: Array, size: int
) -> Any:
    """`state = absorb(state, weight, *rest)` for tiles of about `size` rows; padding weighs 0."""
    tiling = Tiling.plan(weight.shape[0], size)
    tiles = [tiling.split(weight, zeros=True), *map(tiling.split, rest)]
    return threaded_scan(lambda state, tile: (absorb(state, *tile), None), state, tiles)[0]


def all_mapped(size: int, mapped: Sequence[Any], operands: Sequence[Any]) -> list[Any]:
    """In a rule of `custom_vmap`, the operands with the batch's axis on every leaf."""
    return jax.tree.map(
        lambda a, has: a if has else lax.broadcast(a, (size,)), list(operands), list(mapped)
    )


def until_done(
    step: Callable[..., Any], done: Callable[[Any], Array], size: int
) -> Callable[..., Any]:
    """A function of (x, state) that repeats `state = step(x, state)` until it is done.

    Under `vmap` each round takes `size` of the members that are not, so none waits for another.
    """

    @jax.custom_batching.custom_vmap
    def repeat(x: Array, state: Any) -> Any:
        return lax.while_loop(lambda state: ~done(state), lambda state: step(x, state), state)

    @repeat.def_vmap
    def repeat_in_batch(count: int, mapped: Any, *operands: Any) -> tuple[Any, Any]:
        x, states = all_mapped(count, mapped, operands)

        def round_(states: Any) -> Any:
            # Spare places go to members that are done, and their results are dropped.
            finished, index = lax.sort_key_val(done(states), jnp.arange(count, dtype=jnp.int32))
            finished, index = finished[:size], index[:size]
            new = jax.vmap(step)(*jax.tree.map(lambda a: take(a, index), (x, states)))
            index = jnp.where(finished, count, index)
            return jax.tree.map(lambda a, b: a.at[index].set(b, mode="drop"), states, new)

        states = lax.while_loop(lambda states: ~done(states).all(), round_, states)
        return states, jax.tree.map(lambda _: True, states)

    return repeat
