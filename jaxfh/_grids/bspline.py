"""B-splines along one axis: their knots, their values, and the spline through given samples.

A spline of order k on c cells has c + k − 1 coefficients. Its knots are the cells' edges and
k − 1 more beyond each end, so cell i lies between knots[i + k − 1] and knots[i + k].
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes import search
from jaxfh._curves.extrapolation import Outside, clip, continued
from jaxfh._engine.arrays import A, Index, ceil_div, dot, namespace, only, take
from jaxfh._engine.pytrees import STATIC
from jaxfh._engine.wrapping import one_at_a_time
from jaxfh._pieces.band import Kind, Window

Pair = tuple[Array, Array]
_BLOCK = 16  # rows of the banded system that are eliminated together; at least the order


def refine(x: Array, parts: int) -> Array:
    """The edges of the cells, with each interval of x cut into equal parts."""
    fractions = np.arange(parts, dtype=x.dtype)[None] / parts
    return jnp.concatenate([(x[:-1, None] + jnp.diff(x)[:, None] * fractions).ravel(), x[-1:]])


def knots_of(edges: Array, order: int) -> Array:
    """The edges, continued with the spacing of the outermost cells."""
    steps = np.arange(1, order, dtype=edges.dtype)
    below = edges[0] - (edges[1] - edges[0]) * steps
    above = edges[-1] + (edges[-1] - edges[-2]) * steps
    return jnp.concatenate([below[::-1], edges, above])


def values(knots: A, cell: Index, t: A, order: int, nu: int) -> A:
    """The nu-th derivatives of the B-splines that live on each cell, on a new first axis.

    This is the Cox–de Boor recurrence. A spline B of order j that lives from `left` to `right`
    gives (right − t) B/(right − left) to one of order j + 1, and (t − left) B/(right − left) to the
    next. In the last nu steps the factors are −j and j, which differentiates.
    """
    xp = namespace(knots, t)
    offsets = np.arange(1, 2 * order - 1, dtype=np.int32).reshape(-1, *[1] * t.ndim)
    near = take(knots, cell + offsets)
    other_axes: list[tuple[int, int]] = [(0, 0)] * t.ndim
    out = (float(nu < order) + 0 * t)[None]
    for j in range(1, order):
        left = near[order - 1 - j : order - 1]
        right = near[order - 1 : order - 1 + j]
        share = out / (right - left)
        differentiates = j >= order - nu
        down = share * (-j if differentiates else right - t)
        up = share * (j if differentiates else t - left)
        out = xp.pad(down, [(0, 1), *other_axes]) + xp.pad(up, [(1, 0), *other_axes])
    return out


def even_values(fraction: Array, order: int, nu: int) -> Array:
    """`values` on cells of width 1, as polynomials, which need no gather and no division."""
    knots = np.arange(1.0 - order, order + 1)
    out = jnp.zeros((order, *fraction.shape), fraction.dtype) * fraction
    for power in reversed(range(order - nu)):  # Horner's rule, for the Taylor series at 0
        column = values(knots, 0, np.zeros(()), order, nu + power) / math.factorial(power)
        out = out * fraction + column.astype(fraction.dtype).reshape(-1, *[1] * fraction.ndim)
    return out


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Splines:
    """The `WindowedBasis` of an axis of B-splines. With the order 1 it has a single node."""

    knots: Array
    width: int = field(metadata=STATIC)  # their order
    even: bool = field(metadata=STATIC)
    kind: ClassVar[Kind] = "linear"

    @property
    def breaks(self) -> Array:
        """The edges of the cells."""
        return self.knots[self.width - 1 : len(self.knots) - self.width + 1]

    def window(self, t: Array, nu: int, outside: Outside) -> Window:
        """For the nu-th derivative of the `continued` spline."""
        edges = self.breaks
        inside = clip(t, edges)
        if self.width == 1:
            cell = jnp.zeros(t.shape, jnp.int32)
            return Window(rows=(float(nu == 0) + 0 * inside)[..., None], start=cell, piece=cell)
        if self.even:
            cell = search.index_below(search.position(inside, edges), len(edges) - 2)
        else:
            cell = search.bisect(edges, inside)

        def derivative(t: Array, k: int) -> Array:
            if not self.even:
                return values(self.knots, cell, t, self.width, k)
            fraction = search.position(t, edges) - cell.astype(t.dtype)
            stretch = (len(edges) - 1) / (edges[-1] - edges[0])
            return math.prod([stretch] * k, start=even_values(fraction, self.width, k))

        def at(t: Array, orders: range) -> list[Array]:
            return [jnp.moveaxis(derivative(clip(t, edges), k), 0, -1) for k in orders]

        (rows,) = continued(at, t, edges, only(nu), outside, piecewise=True)
        return Window(rows=rows, start=cell, piece=cell)


def _site_layout(cells: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Every edge, and the middles of the outermost cells, as cells and fractions of them."""
    extra = np.arange(order // 2 - 1) + 0.5
    places = np.sort(np.r_[np.arange(cells + 1), extra, cells - extra])
    cell = np.minimum(places, cells - 1).astype(np.int32)
    return cell, places - cell


def sites(edges: Array, order: int) -> Array:
    """Where to sample: as many points as there are coefficients. Needs order − 2 cells."""
    cell, fraction = _site_layout(len(edges) - 1, order)
    left = edges[cell]
    right = edges[cell + 1]
    return jnp.where(fraction == 1, right, left + fraction.astype(edges.dtype) * (right - left))


def probes(edges: Array, order: int) -> Array:
    """The point of each cell that is farthest from the `sites`."""
    cell = np.arange(len(edges) - 1)
    halved = np.minimum(cell, cell[::-1]) < order // 2 - 1
    fraction = np.where(halved, np.where(cell < len(cell) / 2, 0.2, 0.8), 0.5)
    return edges[:-1] + jnp.diff(edges) * fraction.astype(edges.dtype)


def _collocation_blocks(order: int, edges: Array, blocks: int) -> Array:
    """The B-splines at the `sites`, as a block tridiagonal matrix that an identity fills up.

    Its axes are (block, row, which of the three, column).
    """
    cell, _ = _site_layout(len(edges) - 1, order)
    rows = np.arange(len(cell))
    first_column = (rows // _BLOCK - 1) * _BLOCK  # of each row's three blocks
    columns = cell + np.arange(order)[:, None] - first_column
    entries = values(knots_of(edges, order), cell, sites(edges, order), order, 0)
    band = jnp.zeros((blocks * _BLOCK, 3 * _BLOCK), edges.dtype).at[rows, columns].set(entries)
    padding = np.arange(len(cell), blocks * _BLOCK)
    band = band.at[padding, _BLOCK + padding % _BLOCK].set(1)
    return band.reshape(blocks, _BLOCK, 3, _BLOCK)


def solve(order: int, edges: Array, samples: Array) -> list[Array]:
    """The coefficients of the splines through columns of samples at the `sites`.

    This is the block Thomas algorithm. It turns each L c_{i−1} + D c_i + U c_{i+1} = b into
    c_i + U′ c_{i+1} = b′, from the first on, and then finds the c from the last on. The matrix is
    totally positive, so it needs no pivoting between blocks (de Boor and Pinkus 1977).
    """
    count = len(samples)
    blocks = ceil_div(count, _BLOCK)
    matrix = _collocation_blocks(order, edges, blocks)
    right = jnp.pad(samples, ((0, blocks * _BLOCK - count), (0, 0))).reshape(blocks, _BLOCK, -1)

    def eliminate(previous: Pair, equation: Pair) -> tuple[Pair, Pair]:
        previous_upper, previous_b = previous
        row, b = equation
        lower, diagonal, upper = jnp.unstack(row, axis=1)
        pivot = diagonal - dot(lower, previous_upper)
        inverse = one_at_a_time(jnp.linalg.inv, pivot)

        def divided(a: Array) -> Array:
            rough = dot(inverse, a)  # one correction makes it as accurate as a solve
            return rough + dot(inverse, a - dot(pivot, rough))

        reduced = divided(upper), divided(b - dot(lower, previous_b))
        return reduced, reduced

    def substitute(following: Array, reduced: Pair) -> Pair:
        upper, b = reduced
        solved = b - dot(upper, following)
        return solved, solved

    zeros = jnp.zeros_like(right[0])
    start = jnp.zeros((_BLOCK, _BLOCK), samples.dtype), zeros
    _, reduced = lax.scan(eliminate, start, (matrix, right))
    _, coefficients = lax.scan(substitute, zeros, reduced, reverse=True)
    return [lax.collapse(coefficients, 0, 2)[:count]]
