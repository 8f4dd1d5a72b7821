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
from jaxfh._engine.arrays import A, Index, dot, namespace, take
from jaxfh._engine.primitive import linalg
from jaxfh._engine.pytrees import STATIC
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

    This is de Boor's recurrence, whose last nu steps differentiate.
    """
    xp = namespace(knots, t)
    offsets = np.arange(1, 2 * order - 1, dtype=np.int32).reshape(-1, *[1] * t.ndim)
    near = take(knots, cell + offsets)
    rest: list[tuple[int, int]] = [(0, 0)] * t.ndim
    out = (float(nu < order) + 0 * t)[None]
    for j in range(1, order):
        left, right = near[order - 1 - j : order - 1], near[order - 1 : order - 1 + j]
        share = out / (right - left)
        down, up = (-j, j) if j >= order - nu else (right - t, t - left)
        out = xp.pad(share * down, [(0, 1), *rest]) + xp.pad(share * up, [(1, 0), *rest])
    return out


def even_values(fraction: Array, order: int, nu: int) -> Array:
    """`values` on cells of width 1, as polynomials, which need no gather and no division."""
    knots, start = np.arange(1.0 - order, order + 1), np.zeros(())
    out = jnp.zeros((order, *fraction.shape), fraction.dtype) * fraction
    for power in reversed(range(order - nu)):
        column = values(knots, 0, start, order, nu + power) / math.factorial(power)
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
        edges, order, inside = self.breaks, self.width, clip(t, self.breaks)
        if order == 1:
            cell = jnp.zeros(t.shape, jnp.int32)
            return Window((float(nu == 0) + 0 * inside)[..., None], cell, None, cell)
        if self.even:
            cell = search.index_below(search.position(inside, edges), len(edges) - 2)
        else:
            cell = search.bisect(edges, inside)

        def at(t: Array, orders: range) -> list[Array]:
            t = clip(t, edges)
            if self.even:
                fraction = search.position(t, edges) - cell.astype(t.dtype)
                stretch = [(len(edges) - 1) / (edges[-1] - edges[0])]
                rows = [
                    math.prod(stretch * k, start=even_values(fraction, order, k)) for k in orders
                ]
            else:
                rows = [values(self.knots, cell, t, order, k) for k in orders]
            return [jnp.moveaxis(a, 0, -1) for a in rows]

        (rows,) = continued(at, t, edges, range(nu, nu + 1), outside, piecewise=True)
        return Window(rows, cell, None, cell)


def _site_layout(cells: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Every edge, and the middles of the outermost cells, as cells and fractions of them."""
    extra = np.arange(order // 2 - 1) + 0.5
    places = np.sort(np.r_[np.arange(cells + 1), extra, cells - extra])
    cell = np.minimum(places, cells - 1).astype(np.int32)
    return cell, places - cell


def sites(edges: Array, order: int) -> Array:
    """Where to sample: as many points as there are coefficients. Needs order − 2 cells."""
    cell, fraction = _site_layout(len(edges) - 1, order)
    left, right = edges[cell], edges[cell + 1]
    return jnp.where(fraction == 1, right, left + fraction.astype(edges.dtype) * (right - left))


def probes(edges: Array, order: int) -> Array:
    """The point of each cell that is farthest from the `sites`."""
    cell = np.arange(len(edges) - 1)
    halved = np.minimum(cell, cell[::-1]) < order // 2 - 1
    fraction = np.where(halved, np.where(cell < len(cell) / 2, 0.2, 0.8), 0.5)
    return edges[:-1] + jnp.diff(edges) * fraction.astype(edges.dtype)


def solve(order: int, edges: Array, samples: Array) -> list[Array]:
    """The coefficients of the splines through columns of samples at the `sites`.

    The matrix is banded and totally positive, so its blocks need no pivoting between them.
    """
    count, blocks = len(samples), -(-len(samples) // _BLOCK)
    cell = _site_layout(len(edges) - 1, order)[0]
    rows, padding = np.arange(count), np.arange(count, blocks * _BLOCK)
    columns = cell + np.arange(order)[:, None] - (rows // _BLOCK - 1) * _BLOCK
    band = jnp.zeros((blocks * _BLOCK, 3 * _BLOCK), samples.dtype)
    entries = values(knots_of(edges, order), cell, sites(edges, order), order, 0)
    band = band.at[rows, columns].set(entries)
    band = band.at[padding, _BLOCK + padding % _BLOCK].set(1).reshape(blocks, _BLOCK, 3, _BLOCK)
    right = jnp.pad(samples, ((0, len(padding)), (0, 0))).reshape(blocks, _BLOCK, -1)

    def eliminate(last: Pair, block: Pair) -> tuple[Pair, Pair]:
        before, own, after = jnp.unstack(block[0], axis=1)
        pivot, rest = own - dot(before, last[0]), block[1] - dot(before, last[1])
        inverse = linalg(jnp.linalg.inv, pivot)

        def divided(right: Array) -> Array:
            rough = dot(inverse, right)  # one correction makes it as accurate as a solve
            return rough + dot(inverse, right - dot(pivot, rough))

        solved = divided(after), divided(rest)
        return solved, solved

    def substitute(later: Array, block: Pair) -> Pair:
        solved = block[1] - dot(block[0], later)
        return solved, solved

    nothing = jnp.zeros_like(right[0])
    start = jnp.zeros((_BLOCK, _BLOCK), samples.dtype), nothing
    _, upper = lax.scan(eliminate, start, (band, right))
    return [lax.collapse(lax.scan(substitute, nothing, upper, reverse=True)[1], 0, 2)[:count]]
