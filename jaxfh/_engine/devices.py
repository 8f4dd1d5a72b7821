"""Keeping concrete arrays, and the work on them, on the devices where the caller put them."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
from jax import Array
from jax.sharding import NamedSharding

from jaxfh._engine.arrays import Flag, PyTree, is_traced, on_device, on_host
from jaxfh._engine.sharding import jit_auto
from jaxfh._engine.unstable import at_source, own_settings

_Tree = TypeVar("_Tree")


def _is_remote(array: object) -> bool:
    """Whether NumPy could read it only from a copy."""
    if not isinstance(array, Array):
        return False
    return not array.is_fully_replicated or any(d.platform != "cpu" for d in array.devices())


@jit_auto("test", "static")
def _tested(test: Callable[..., Array], static: tuple[Hashable, ...], arrays: PyTree) -> Array:
    return test(*static, *arrays)


def holds(test: Callable[..., Flag], *arrays: PyTree, static: tuple[Hashable, ...] = ()) -> bool:
    """`test(*static, *arrays)` of concrete arrays, of which only the verdict leaves a device.

    The test must take NumPy's arrays too, which spares a CPU its compilation.
    """
    if not any(map(_is_remote, jax.tree.leaves(arrays))):
        return bool(test(*static, *jax.tree.map(on_host, arrays)))
    with own_settings(()), at_source():
        return bool(on_host(_tested(test, static, jax.tree.map(on_device, arrays))))


def beside(tree: _Tree, *sources: object) -> _Tree:
    """Concrete arrays, moved to the devices to which any of the `sources` is committed."""
    if is_traced(tree, sources):
        return tree
    arrays = (leaf for leaf in jax.tree.leaves(sources) if isinstance(leaf, Array))
    sharding = next((array.sharding for array in arrays if array.committed), None)
    if sharding is None:
        return tree
    if isinstance(sharding, NamedSharding):  # each of its devices gets the whole array
        sharding = sharding.update(spec=jax.P())

    def moved(leaf: PyTree) -> PyTree:
        is_placed = isinstance(leaf, Array) and leaf.committed
        return leaf if is_placed else jax.device_put(leaf, sharding)

    with jax.ensure_compile_time_eval():
        return jax.tree.map(moved, tree)
