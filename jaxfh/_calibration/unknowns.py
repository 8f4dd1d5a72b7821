"""The unknowns of a fit: one for each sorted node, although some nodes need none."""

from collections.abc import Callable, Sequence
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxfh._engine.arrays import take, total
from jaxfh._grids.layout import along
from jaxfh._method import Prepared

Dimensions = Sequence[Prepared | None]  # of an array of values: its nodes, or None for channels


def is_spare(nodes: Prepared) -> Array:
    """A column that marks padding, and the repeat that closes a circle. They have no unknown."""
    return (jnp.arange(len(nodes.x), dtype=jnp.int32) >= nodes.distinct)[:, None]


def last(nodes: Prepared) -> Array:
    """The node at which the curve ends."""
    return jnp.asarray(0 if nodes.axis.periodic else nodes.distinct - 1, jnp.int32)


def completed(nodes: Prepared, unknowns: Array) -> Array:
    """Columns of sorted values, in which the spare nodes have those of the `last`."""
    return jnp.where(is_spare(nodes), take(unknowns, last(nodes))[None], unknowns)


def inward(nodes: Prepared, y: Array) -> Array:
    """Unknowns from a caller's values."""
    return jnp.where(is_spare(nodes), 0, take(y, nodes.order))


def outward(nodes: Prepared, unknowns: Array) -> Array:
    """A caller's values from the unknowns."""
    return take(completed(nodes, unknowns), nodes.unsorting)


def on_each_axis(
    function: Callable[[Prepared, Array], Array], axes: Sequence[Prepared], columns: Array
) -> Array:
    """Apply function(nodes, columns) along each axis of columns of flattened values."""
    out = columns.reshape(*(len(nodes.x) for nodes in axes), -1)
    for i, nodes in enumerate(axes):
        out = along(partial(function, nodes), out, i)
    return out.reshape(columns.shape)


def shares(nodes: Prepared) -> Array:
    """The weights of the trapezoid rule for the mean of a curve. They sum to 1."""
    count = len(nodes.x)
    x, _ = nodes.axis.extended(jnp.arange(-1, count + 1, dtype=jnp.int32))
    widths = jnp.where(is_spare(nodes)[:, 0], 0, x[2:] - x[:-2])
    length = total(widths)
    return jnp.where(length > 0, widths / jnp.where(length > 0, length, 1), 1 / count)


def mean_weights(axes: Sequence[Prepared]) -> Array:
    """The weights of flattened values in the mean of a curve or a surface."""
    weights = jnp.ones(1, axes[0].x.dtype)
    for nodes in axes:
        weights = jnp.kron(weights, shares(nodes))
    return weights
