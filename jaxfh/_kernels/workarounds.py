"""The ways in which the kernels steer XLA's CPU compiler. docs/contributing.md has their worth."""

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


def hide_constants(tables: _Tree) -> _Tree:
    """Closed-over nodes are constants, and XLA would spend seconds folding an unrolled kernel."""
    return lax.optimization_barrier(tables)


@jax.custom_batching.custom_vmap
def any_in_batch(mask: Array) -> Array:
    """`mask.any()`, over a `vmap`'s batch too: a batched `cond` would run both branches."""
    return mask.any()


@any_in_batch.def_vmap
def _any_over_members(_size: int, _batched: list[bool], mask: Array) -> tuple[Array, bool]:
    return any_in_batch(mask), False
