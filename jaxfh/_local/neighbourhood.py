"""A few pieces of a long curve, each built from its neighbours alone.

Arrays have the axes (nodes, channels, pieces), so that the work vectorises over the pieces.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._engine.arrays import PyTree, rounded, take
from jaxfh._local import joining, taylor
from jaxfh._local.joining import NEIGHBOURS, Expand, Rule
from jaxfh._local.taylor import Centres, Nodes, Runs


def _middle(tree: PyTree, beside: int) -> PyTree:
    """A piece's two nodes and so many more to each side, out of more."""
    return jax.tree.map(lambda a: a[len(a) // 2 - 1 - beside : len(a) // 2 + 1 + beside], tree)


def _block(columns: PyTree, start: Array, length: int) -> tuple[Array, PyTree]:
    """For each start some consecutive nodes, moved to lie within the axis; and their entries."""
    count = len(jax.tree.leaves(columns)[0])
    length = min(length, count)
    start = jnp.clip(start.ravel(), 0, count - length)

    def read(start: Array) -> PyTree:
        cut = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
        return jax.tree.map(lambda a: cut(a, start, length), columns)

    index = start[None, None] + np.arange(length, dtype=np.int32)[:, None, None]
    return index, jax.vmap(read, out_axes=2)(start)


def _run(x: Array, piece: Array, reach: int) -> tuple[Array, Array]:
    """The first and the last node of each piece's run, as far as it can reach."""
    index, near = _block(lax.stop_gradient(x), piece - reach, 2 * reach + 2)
    is_empty = near[1:] == near[:-1]
    other = index[:-1]  # the pieces around
    first = jnp.where(is_empty & (other < piece), other + 1, index[:1]).max(0, keepdims=True)
    last = jnp.where(is_empty & (other >= piece), other, index[-1:]).min(0, keepdims=True)
    return first, last


def _around(a: Array, piece: Array, beside: int) -> Array:
    """The columns at each piece's two nodes, and at so many more to each side."""
    offsets = np.arange(-beside, beside + 2, dtype=np.int32)[:, None]
    return take(a, jnp.clip(piece[None] + offsets, 0, len(a) - 1)).mT


def ends(a: Array, piece: Array) -> Array:
    """Columns at the two ends of each piece, on the axes (pieces, 2, channels)."""
    return jnp.moveaxis(_around(a, piece, 0), 2, 0)


def series(
    x: Array, y: Array, slopes: Array | None, rule: Rule, piece: Array, expand: Expand
) -> Array:
    """`joining.series` for some pieces."""
    x = x[:, None]
    # A limiter looks at more values than the piece's two, and at one more polynomial on each side.
    beside = NEIGHBOURS if rule.limiter else 0
    spare = 1 if rule.limiter else 0
    values = rounded(_around(y, piece, beside))  # so that flats are exactly flat
    if rule.d == 1:
        return jnp.moveaxis(joining.straight(_around(x, piece, 0), values)[0], 0, 2)
    nodes = Nodes.inner(_around(x, piece, beside + 2), rule.sloped)
    d = rule.degree(len(x))

    # The centres, and the block of nodes that holds all their windows.
    first, last = _run(x, piece[None, None], rule.reach)
    own = piece[None, None] + np.arange(-spare, spare + 2, dtype=np.int32)[:, None, None]
    own = jnp.clip(own, first, last)
    runs = Runs(before=own - first, after=last - own)
    start = taylor.windows(own, runs, d).first[0]
    columns = [x, y] if slopes is None else [x, y, slopes]
    index, (block_x, block_y, *block_slopes) = _block(columns, start, d + 2 + 2 * spare)
    centres = Centres(
        nodes=_middle(nodes, spare),
        runs=runs,
        rows=own - index[:1],
        x=block_x,
        # A window must end within the block as well as within its run, or its width is not known.
        after=jnp.where(index < first, 0, jnp.minimum(last, index[-1:]) - index),
    )

    coefficients = expand(centres, block_y, _middle(values, spare), d, rule.cut, *block_slopes)
    if rule.limiter:
        coefficients = rule.limiter(values, nodes.gaps, coefficients)
    values, nodes = _middle((values, nodes), 0)
    slopes = None if slopes is None else _around(slopes, piece, 0)
    return jnp.moveaxis(joining.curved(values, coefficients, nodes, slopes)[0], 0, 2)
