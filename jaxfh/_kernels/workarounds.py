"""The ways in which the kernels steer XLA's CPU compiler. docs/contributing.md has their worth."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def materialise(value: Any) -> Any:
    """Return `value`, which XLA must compute once and store.

    JAX 0.10.2 fuses straight through `optimization_barrier` on the CPU. No version
    fuses through a loop, so this is a loop that runs zero times unknown to the compiler.
    """
    never = lax.optimization_barrier(jnp.zeros((), jnp.int32))
    return lax.fori_loop(
        jnp.zeros_like(never), never, lambda _, v: jax.tree.map(lax.add, v, v), value
    )


def unfolded(tables: Any) -> Any:
    """Closed-over nodes are constants, and XLA would spend seconds folding an unrolled kernel."""
    return lax.optimization_barrier(tables)


def threaded_scan(body: Callable[[Any, Any], Any], carry: Any, steps: Any) -> tuple[Any, Any]:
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

    count = jax.tree.leaves(steps)[0].shape[0]
    if count == 1:
        carry, output = body(carry, jax.tree.map(lambda a: a[0], steps))
        return carry, jax.tree.map(lambda a: a[None], output)
    return lax.scan(threaded, carry, (jnp.arange(count, dtype=jnp.int32), steps))


@jax.custom_batching.custom_vmap
def anywhere(mask: Array) -> Array:
    """`mask.any()`, over a `vmap`'s batch too: a batched `cond` would run both branches."""
    return mask.any()


@anywhere.def_vmap
def _anywhere_in_batch(_size: int, _batched: list[bool], mask: Array) -> tuple[Array, bool]:
    return anywhere(mask), False
