"""The curves and surfaces among the unknowns of a model, and their joint penalty."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxfh._calibration.penalties import Penalty, of_curve
from jaxfh._calibration.thin_plate import GRID_ORDERS, of_grid
from jaxfh._calibration.unknowns import Dimensions
from jaxfh._engine.arrays import take
from jaxfh._method import Prepared


class Channel(NamedTuple):
    """One curve or surface among the unknowns of a model."""

    axes: list[Prepared]
    places: np.ndarray  # of its values among all unknowns


def _by_channel(shape: tuple[int, ...], dimensions: Dimensions) -> np.ndarray:
    """The places of an array's values when it is flattened, in a row for each channel."""
    with_nodes = [i for i, nodes in enumerate(dimensions) if nodes]
    places = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    places = np.moveaxis(places, with_nodes, range(-len(with_nodes), 0))
    return places.reshape(-1, math.prod(shape[i] for i in with_nodes))


def channels_of(
    shapes: Sequence[tuple[int, ...]], axes: Sequence[Dimensions]
) -> list[list[Channel]]:
    """Those of each array, if the unknowns are arrays of these shapes, flattened and joined."""
    of_arrays = []
    start = 0
    for shape, dimensions in zip(shapes, axes, strict=True):
        own = [nodes for nodes in dimensions if nodes]
        of_arrays.append(
            [Channel(axes=own, places=start + row) for row in _by_channel(shape, dimensions)]
        )
        start += math.prod(shape)
    return of_arrays


def of_several(arrays: Sequence[Sequence[Channel]], count: int) -> Penalty:
    """Candidates for `count` unknowns, of which those after the channels are free."""
    has_grid = any(len(array[0].axes) > 1 for array in arrays)
    blocks: list[Penalty] = []
    for array in arrays:
        axes = array[0].axes
        block = of_grid(axes) if len(axes) > 1 else of_curve(axes[0])
        if has_grid and len(axes) == 1:  # all share the order
            index = np.array(GRID_ORDERS, np.int32) - 2
            block = Penalty(*(take(a, index) for a in block))
        blocks += [block] * len(array)
    places = np.concatenate([channel.places for array in arrays for channel in array])
    free = jnp.eye(count - len(places), dtype=blocks[0].basis.dtype)

    def joined(bases: list[Array], weights: list[Array]) -> tuple[Array, Array]:
        back = np.argsort(np.r_[places, len(places) : count]).astype(np.int32)
        basis = take(take(block_diag(*bases, free), back), back, 1)
        return basis, take(block_diag(*weights, free[:0]), back, 1)

    basis, weights = jax.vmap(joined)([b.basis for b in blocks], [b.weights for b in blocks])
    return blocks[0]._replace(basis=basis, weights=weights)
