"""The ways in which the kernels steer XLA's CPU compiler. docs/contributing.md has their worth."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

_Tree = TypeVar("_Tree")


def materialise(value: _Tree) -> _Tree:
    """Return `value`, which XLA must compute once and store.

    JAX 0.10.2 fuses straight through `optimization_barrier` on the CPU. No version
    fuses through a loop, so this is a loop that runs zero times unknown to the compiler.
    """
    never = lax.optimization_barrier(jnp.zeros((), jnp.int32))
    return lax.fori_loop(
        jnp.zeros_like(never), never, lambda _, v: jax.tree.map(lax.add, v, v), value
    )


def pack(halves: Sequence[Array]) -> Array:
    """One or two real arrays as one. A fusion has one output, so only then do they share work."""
    return halves[0] if len(halves) == 1 else lax.complex(*halves)


def unpack(packed: Array) -> list[Array]:
    """The inverse of `pack`."""
    return [packed.real, packed.imag] if jnp.iscomplexobj(packed) else [packed]


def materialise_pair(halves: Sequence[Array]) -> list[Array]:
    """One or two real arrays, computed together and once."""
    return unpack(materialise(pack(halves)))


def hide_constants(tables: _Tree) -> _Tree:
    """Closed-over nodes are constants, and XLA would spend seconds folding an unrolled kernel."""
    return lax.optimization_barrier(tables)


def while_without_hoisting(
    goes_on: Callable[[_Tree], Array], body: Callable[[_Tree], _Tree], state: _Tree
) -> _Tree:
    """`lax.while_loop`, for a long body that seldom runs twice.

    XLA moves what does not change out of a loop, as dozens of small fusions that each take time
    to compile. It leaves the branches of a `cond` whole.
    """
    return lax.while_loop(goes_on, lambda s: lax.cond(goes_on(s), body, lambda s: s, s), state)


@jax.custom_batching.custom_vmap
def any_in_batch(mask: Array) -> Array:
    """`mask.any()`, over a `vmap`'s batch too: a batched `cond` would run both branches."""
    return mask.any()


@any_in_batch.def_vmap
def _any_over_members(_size: int, _batched: list[bool], mask: Array) -> tuple[Array, bool]:
    return any_in_batch(mask), False
