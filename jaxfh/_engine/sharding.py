"""Explicit mesh axes, under which gathers, padding and loops would each need a sharding."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxfh._engine.arrays import PyTree, is_traced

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


def _explicit_mesh(arrays: PyTree) -> jax.sharding.AbstractMesh | None:
    """The mesh of the context or of some array, if it has Explicit axes."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def jit_auto(
    *static: str, spec: Callable[..., Spec] = lambda **_: ()
) -> Callable[[Callable[..., _T]], Callable[..., _T]]:
    """`jit` for a function in which the compiler chooses the shardings. Give all its arguments.

    `static` names the static arguments. `spec` gets all by name, and gives that of the result.
    """

    def decorate(function: Callable[..., _T]) -> Callable[..., _T]:
        names = list(inspect.signature(function).parameters)

        @wraps(function)
        def call(*by_position: PyTree, **by_name: PyTree) -> PyTree:
            named = dict(zip(names, by_position, strict=False)) | by_name
            # Under `disable_jit` or `debug_nans`, no `jit` has turned Python numbers into arrays.
            traced = {name: value for name, value in named.items() if name not in static}
            traced = jax.tree.map(jnp.asarray, traced)

            def run(traced: PyTree) -> PyTree:
                return function(**named | traced)

            mesh = _explicit_mesh(traced)
            if mesh is None:
                return run(traced)
            of_result = NamedSharding(mesh, PartitionSpec(*spec(**named)))
            with jax.sharding.use_abstract_mesh(mesh):
                auto = jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=of_result)
                return auto(traced)

        return jax.jit(call, static_argnames=static)

    return decorate
