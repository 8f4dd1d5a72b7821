"""Cutting many rows into tiles, and looping over those, so that memory stays bounded."""

import itertools
import math
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._engine import sizes
from jaxfh._engine.arrays import PyTree, ceil_div, static_size, take
from jaxfh._engine.unstable import Target
from jaxfh._engine.workarounds import keeping_threads


def threaded_scan(
    body: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], carry: PyTree, xs: PyTree
) -> tuple[PyTree, PyTree]:
    """`lax.scan`, whose body may use every CPU core. A single step needs no loop."""
    count = jax.tree.leaves(xs)[0].shape[0]
    if count == 1:
        carry, output = body(carry, jax.tree.map(lambda a: a[0], xs))
        return carry, jax.tree.map(lambda a: a[None], output)

    def threaded(carry: PyTree, step: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
        index, inputs = step
        leaves, structure = jax.tree.flatten(inputs)
        # An input must depend on the sort in `keeping_threads`, or that would be dead code.
        always = keeping_threads(index) == index
        leaves[0] = jnp.where(always, leaves[0], jnp.zeros_like(leaves[0]))
        return body(carry, jax.tree.unflatten(structure, leaves))

    return lax.scan(threaded, carry, (jnp.arange(count, dtype=jnp.int32), xs))


@dataclass(frozen=True)
class Tiling:
    """A cut of `count` rows into `steps` tiles of equal `size`. The count may be symbolic."""

    count: int
    steps: int
    size: int

    @classmethod
    def plan(cls, count: int, size: int, multiple: int = 1, cpu: bool = True) -> Self:
        """Tiles of about `size` rows, rounded up to a `multiple`."""
        if static_size(count) == math.inf:
            size = ceil_div(min(size, sizes.SYMBOLIC_ROWS), multiple) * multiple
            return cls(count=count, steps=(count + size - 1) // size, size=size)

        # On a CPU a few more tiles are cheaper than padding, which copies queries and results.
        fewest = ceil_div(count, size)
        exact = [steps for steps in range(fewest, 2 * fewest) if count % (steps * multiple) == 0]
        steps = exact[0] if exact and cpu else fewest
        return cls(count=count, steps=steps, size=ceil_div(count, steps * multiple) * multiple)

    def split(self, array: Array, zeros: bool = False) -> Array:
        """(count, …) to (steps, size, …), padded with the last row or with zeros."""
        padded = self.steps * self.size
        tail = array.shape[1:]
        if static_size(padded) == math.inf:  # JAX cannot prove that a padding is not negative
            rows = jnp.arange(padded)
            array = take(array, jnp.minimum(rows, self.count - 1))
            if zeros:
                is_real = (rows < self.count).reshape(padded, *[1] * len(tail))
                array = jnp.where(is_real, array, jnp.zeros_like(array))
        elif padded > self.count:
            widths = [(0, padded - self.count), *[(0, 0)] * len(tail)]
            array = jnp.pad(array, widths, "constant" if zeros else "edge")
        return array.reshape(self.steps, self.size, *tail)

    def join(self, tiles: Array) -> Array:
        """The inverse of `split`."""
        rows = tiles.reshape(self.steps * self.size, *tiles.shape[2:])
        if static_size(self.count) == math.inf:
            return take(rows, jnp.arange(self.count))
        return rows[: self.count]


@dataclass(frozen=True)
class _Blocks:
    """Rows of some `shape`, split into blocks so that no loop crosses from one device to another.

    Any axis may be sharded, and with Auto axes it is not known which. So each is split into as
    many blocks as it could have shards. On one device there is a single block.
    """

    shape: Sequence[int]
    counts: Sequence[int]  # of blocks along each axis

    @classmethod
    def on(cls, devices: int, shape: Sequence[int]) -> Self:
        counts = [1 if static_size(n) == math.inf else math.gcd(n, devices) for n in shape]
        return cls(shape=shape, counts=counts)

    @property
    def outer(self) -> list[int]:
        """The counts of the axes that have more than one block."""
        return [count for count in self.counts if count > 1]

    @property
    def inner(self) -> list[int]:
        """The shape of one block."""
        return [n // count for n, count in zip(self.shape, self.counts, strict=True)]

    def split(self, array: Array) -> Array:
        """(*shape, …) to (*outer, rows of a block, …). No data change device."""
        rank = len(self.shape)
        tail = array.shape[rank:]
        interleaved = itertools.chain(*zip(self.counts, self.inner, strict=True))
        array = array.reshape((*interleaved, *tail))
        array = jnp.moveaxis(array, range(0, 2 * rank, 2), range(rank))
        return array.reshape(*self.outer, math.prod(self.inner), *tail)

    def join(self, array: Array) -> Array:
        """The inverse of `split`."""
        rank = len(self.shape)
        tail = array.shape[len(self.outer) + 1 :]
        array = array.reshape((*self.counts, *self.inner, *tail))
        array = jnp.moveaxis(array, range(rank), range(0, 2 * rank, 2))
        return array.reshape((*self.shape, *tail))


@dataclass(frozen=True, kw_only=True)
class Tiled:
    """A function of a list of arrays, applied to a tile of their rows at a time."""

    function: Callable[[list[Array]], Sequence[Array]]
    has_rows: Sequence[bool]  # for each operand
    shape: Sequence[int]  # of the rows, which may be sharded
    size: float  # about the rows in a tile
    target: Target
    zeros: Container[int] = ()  # the operands that are padded with zeros
    sums: dict[int, ShapeDtypeStruct] = field(default_factory=dict)  # results summed over rows

    def __call__(self, operands: list[Array]) -> list[Array]:
        """The results for all rows."""
        blocks = _Blocks.on(self.target.devices, self.shape)
        size = self.size
        if size < math.inf:  # the blocks of one device share its memory
            blocks_per_device = max(1, math.prod(blocks.counts) // self.target.devices)
            size = max(1, size // blocks_per_device)

        run: Callable[[list[Array]], Sequence[Array]] = partial(self._in_one_block, size)
        block_axes = range(len(blocks.outer))
        for _ in block_axes:
            run = jax.vmap(run, [[0 if has else None for has in self.has_rows]])

        pairs = zip(operands, self.has_rows, strict=True)
        results = run([blocks.split(a) if has else a for a, has in pairs])
        return [
            result.sum(block_axes) if i in self.sums else blocks.join(result)
            for i, result in enumerate(results)
        ]

    def _in_one_block(self, size: float, operands: list[Array]) -> Sequence[Array]:
        """Below, operands and results are held in dicts by their positions."""
        with_rows = [i for i, has in enumerate(self.has_rows) if has]
        count = operands[with_rows[0]].shape[0]
        if static_size(count) <= size:
            return self.function(operands)
        tiling = Tiling.plan(count, int(size), cpu=self.target.cpu)

        def step(sums: dict[int, Array], tile: dict[int, Array]) -> tuple[PyTree, PyTree]:
            results = self.function([tile.get(i, whole) for i, whole in enumerate(operands)])
            rows = {i: result for i, result in enumerate(results) if i not in sums}
            return {i: sums[i] + results[i] for i in sums}, rows

        tiles = {i: tiling.split(operands[i], zeros=i in self.zeros) for i in with_rows}
        start = {i: jnp.zeros(shape.shape, shape.dtype) for i, shape in self.sums.items()}
        sums, rows = threaded_scan(step, start, tiles)
        results = sums | {i: tiling.join(rows[i]) for i in rows}
        return [results[i] for i in sorted(results)]
