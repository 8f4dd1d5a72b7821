"""Ways to steer XLA's CPU compiler. docs/contributing.md says how much time each saves."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._engine.arrays import take
from jaxfh._engine.tiling import static_size

_Tree = TypeVar("_Tree")


def materialise(value: _Tree) -> _Tree:
    """Return `value`, which XLA must compute once and store.

    JAX 0.10.2 fuses straight through `optimization_barrier` on the CPU. No version
    fuses through a loop, so this is a loop of zero steps, with that count hidden from the compiler.
    """
    never = lax.optimization_barrier(jnp.zeros((), jnp.int32))
    return lax.fori_loop(np.int32(0), never, lambda _, v: jax.tree.map(lax.add, v, v), value)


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


@any_in_batch.def_vmap
def _any_over_members(_size: int, _batched: list[bool], mask: Array) -> tuple[Array, bool]:
    return any_in_batch(mask), False


def take_flat(array: Array, index: Array, column: int | None = None) -> Array:
    """`array[index]` or `array[index, column]`, as a gather that still fuses under `vmap`.

    That takes a single index into the rows of all members, laid end to end.
    """

    def plainly(array: Array, index: Array) -> Array:
        return take(array, index if column is None else (index, column))

    def from_members(
        size: int, batched: list[bool], array: Array, index: Array
    ) -> tuple[Array, bool]:
        if not batched[0]:
            return take_flat(array, index, column), True
        if static_size(array.size) >= 2**31:  # a single index might overflow
            return jax.vmap(plainly, (0, 0 if batched[1] else None))(array, index), True
        index = index if batched[1] else index[None]
        rows = index + array.shape[1] * lax.broadcasted_iota(jnp.int32, (size, *index.shape[1:]), 0)
        if column is None:
            return take(lax.collapse(array, 0, 2), rows), True
        return take(lax.collapse(array, 0, 3), rows * array.shape[2] + column), True

    gather = jax.custom_batching.custom_vmap(plainly)
    gather.def_vmap(from_members)
    return gather(array, index)
