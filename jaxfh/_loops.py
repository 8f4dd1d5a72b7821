"""Loops over tiles of queries, and two ways of steering XLA's CPU compiler."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# On the CPU, queries go in tiles whose temporaries stay under 32 MiB. Beyond that size glibc
# maps fresh pages at every call, and the page faults cost more than the arithmetic.
QUERY_TILE = 2**17


def materialise(value: Any) -> Any:
    """Return `value`, which XLA must compute once and store.

    JAX 0.10.2 fuses straight through `optimization_barrier` on the CPU. No version
    fuses through a loop, so this is a loop that runs zero times unknown to the compiler.
    """
    never = lax.optimization_barrier(jnp.zeros((), jnp.int32))
    return lax.fori_loop(
        jnp.zeros_like(never), never, lambda _, v: jax.tree.map(lax.add, v, v), value
    )


def scan(body: Callable[[Any, Any], Any], carry: Any, steps: Any) -> tuple[Any, Any]:
    """`lax.scan` whose body keeps the use of every CPU core.

    JAX 0.12 compiles a whole loop into one single-threaded function unless the loop
    holds an operation that it cannot inline. Sorting two integers is the cheapest one.
    """

    def threaded(carry: Any, step: Any) -> Any:
        index, inputs = step
        always = lax.sort(jnp.stack([index, index + 1]))[0] == index
        first, *rest = jax.tree.leaves(inputs)
        leaves = [jnp.where(always, first, jnp.zeros_like(first)), *rest]
        return body(carry, jax.tree.unflatten(jax.tree.structure(inputs), leaves))

    count = len(jax.tree.leaves(steps)[0])
    if count == 1:
        carry, output = body(carry, jax.tree.map(lambda a: a[0], steps))
        return carry, jax.tree.map(lambda a: a[None], output)
    # The checkpoint makes reverse mode store a step's inputs and nothing else.
    step = jax.checkpoint(threaded, prevent_cse=False)
    return lax.scan(step, carry, (jnp.arange(count), steps))


@dataclass(frozen=True)
class Tiling:
    """A cut of queries into equal tiles that moves nothing between devices.

    Any axis of the queries may be sharded, and with Auto axes nobody knows which. So
    each axis is first split into as many `blocks` as it could have shards, and only the
    inside of a block is padded and cut.
    """

    shape: tuple[int, ...]
    blocks: tuple[int, ...]
    steps: int
    size: int

    @classmethod
    def plan(cls, shape: tuple[int, ...], size: int, devices: int, multiple: int = 1) -> "Tiling":
        """Tiles of about `size` queries on each device, rounded up to a `multiple`."""
        blocks = tuple(math.gcd(length, devices) for length in shape)
        inside = math.prod(shape) // math.prod(blocks)
        steps = -(-inside // max(1, size // max(1, math.prod(blocks) // devices)))
        # A few more tiles are cheaper than padding, which copies the queries and the results.
        steps = next((s for s in range(steps, 2 * steps) if inside % (s * multiple) == 0), steps)
        return cls(shape, blocks, steps, -(-inside // (steps * multiple)) * multiple)

    def split(self, array: Array, mode: str = "edge") -> Array:
        """`shape + tail` to `(steps,) + blocks + (size,) + tail`, padded as by `jnp.pad`."""
        rank, tail = len(self.shape), array.shape[len(self.shape) :]
        halves = [n for pair in zip(self.blocks, self._inside, strict=True) for n in pair]
        array = jnp.moveaxis(array.reshape(*halves, *tail), range(0, 2 * rank, 2), range(rank))
        array = array.reshape(*self.blocks, math.prod(self._inside), *tail)
        widths = [(0, 0)] * array.ndim
        widths[rank] = (0, self.steps * self.size - array.shape[rank])
        if widths[rank][1]:
            array = jnp.pad(array, widths, mode)
        return jnp.moveaxis(array.reshape(*self.blocks, self.steps, self.size, *tail), rank, 0)

    def join(self, tiles: Array) -> Array:
        """The inverse of `split`."""
        rank, tail = len(self.shape), tiles.shape[len(self.shape) + 2 :]
        array = jnp.moveaxis(tiles, 0, rank).reshape(*self.blocks, self.steps * self.size, *tail)
        array = lax.slice_in_dim(array, 0, math.prod(self._inside), axis=rank)
        array = array.reshape(*self.blocks, *self._inside, *tail)
        return jnp.moveaxis(array, range(rank), range(0, 2 * rank, 2)).reshape(self.shape + tail)

    @property
    def _inside(self) -> tuple[int, ...]:
        return tuple(n // b for n, b in zip(self.shape, self.blocks, strict=True))


def map_tiles(
    function: Callable[..., Any], *queries: Array, size: int, devices: int | None = None
) -> Any:
    """Apply a pointwise `function` to about `size` queries at a time.

    The first array has the shape of the queries; the others may have trailing axes.
    """
    if queries[0].size <= size:
        return function(*queries)
    tiling = Tiling.plan(queries[0].shape, size, devices or jax.device_count())
    _, tiles = scan(
        lambda _, tile: (None, function(*tile)), None, [tiling.split(q) for q in queries]
    )
    return jax.tree.map(tiling.join, tiles)
