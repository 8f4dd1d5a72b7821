"""Explicit mesh axes, under which gathers, padding and loops would each need a sharding."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxfh._engine.arrays import is_traced
from jaxfh._engine.pytrees import PyTree

Spec = tuple[str | tuple[str, ...] | None, ...]  # the mesh axes of each array axis
_T = TypeVar("_T")


def spec_of(array: Array) -> Spec:
    """The Explicit mesh axes of each array axis, or None."""
    return tuple(jax.typeof(array).sharding.spec)


def is_split(array: object) -> bool:
    """Whether an array is known to be spread over several devices."""
    if not isinstance(array, Array):
        return False
    return any(spec_of(array)) or not (is_traced(array) or array.is_fully_replicated)


def without(spec: Spec, taken: Spec) -> Spec:
    """`spec`, less the mesh axes that another part of the same array has `taken`."""
    names = set(jax.tree.leaves(taken))
    return tuple(None if names & set(jax.tree.leaves(axes)) else axes for axes in spec)


def around(y: Array, axis: int, queries: Spec) -> Spec:
    """The spec of y with that of the `queries` in place of `axis`. They win a shared mesh axis."""
    kept = without(spec_of(y), queries)
    return kept[:axis] + queries + kept[axis + 1 :]


def with_auto_axes(function: Callable[..., _T], spec: Spec, *arguments: PyTree) -> _T:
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


def jit_auto(
    *static: str, spec: Callable[..., Spec] = lambda **_: ()
) -> Callable[[Callable[..., _T]], Callable[..., _T]]:
    """A decorator: `jit` around `with_auto_axes`, for a function that is called by position.

    `static` names the static arguments. `spec` gets all arguments by name.
    """

    def decorate(function: Callable[..., _T]) -> Callable[..., _T]:
        names = list(inspect.signature(function).parameters)

        @wraps(function)
        def call(*arguments: PyTree) -> _T:
            named = dict(zip(names, arguments, strict=True))
            traced = {name: a for name, a in named.items() if name not in static}
            return with_auto_axes(lambda traced: function(**named | traced), spec(**named), traced)

        return jax.jit(call, static_argnames=static)

    return decorate
