"""Explicit mesh axes, under which gathers, padding and loops would each need a sharding."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec


def spec_of(array: Any) -> tuple[Any, ...]:
    """The Explicit mesh axes of each array axis, or None."""
    return tuple(jax.typeof(array).sharding.spec)


def around(y: Array, axis: int, queries: tuple[Any, ...]) -> tuple[Any, ...]:
    """The spec of y with that of the `queries` in place of `axis`. They win a shared mesh axis."""
    taken = set(jax.tree.leaves(queries))
    kept = tuple(None if taken & set(jax.tree.leaves(s)) else s for s in spec_of(y))
    return kept[:axis] + queries + kept[axis + 1 :]


def with_auto_axes(function: Callable[..., Any], spec: tuple[Any, ...], *arguments: Any) -> Any:
    """Call `function` with the compiler choosing its shardings, except the result's `spec`."""
    # Under `disable_jit` or `debug_nans`, no `jit` has turned Python numbers into arrays.
    arguments = jax.tree.map(jnp.asarray, arguments)
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    sharding = NamedSharding(mesh, PartitionSpec(*spec))
    with jax.sharding.use_abstract_mesh(mesh):
        auto = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=sharding)
        return auto(*arguments)
