"""A tensor product of B-splines, or of local basis functions, at points or on a grid."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes import search
from jaxfh._curves.extrapolation import Outside, clip, continued
from jaxfh._engine import sizes
from jaxfh._engine.arrays import add, take, total
from jaxfh._engine.lowering import threaded_scan
from jaxfh._engine.operation import Kernel, Operation, Workload
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.sizes import matrix_tile
from jaxfh._grids import bspline
from jaxfh._grids.contraction import Arrays
from jaxfh._pieces.polynomial import in_band

# The knots of B-splines. A local axis has its breaks, and the `series` and `start` of its band.
AxisKnots = Array | tuple[Array, Array, Array]
_Knots = Sequence[AxisKnots]
_UNROLLED = 64  # runs of coefficients that one fusion can hold


class SplineAxis(NamedTuple):
    """What is static about one axis of a call."""

    order: int
    even: bool
    nu: int
    outside: Outside


def axis_edges(knots: AxisKnots, order: int) -> Array:
    """The edges of an axis's cells."""
    return knots[0] if isinstance(knots, tuple) else knots[order - 1 : len(knots) - order + 1]


def _rows(axis: SplineAxis, knots: AxisKnots, t: Array) -> tuple[Array, Array]:
    """The first coefficient that each t needs, and the factors of those, on a first axis."""
    edges = axis_edges(knots, axis.order)
    if isinstance(knots, tuple):
        start, (factors,) = in_band(*knots, t, range(axis.nu, axis.nu + 1), axis.outside)
        return start, jnp.moveaxis(factors, -1, 0)
    if axis.order == 1:  # a single node
        return jnp.zeros(t.shape, jnp.int32), (float(axis.nu == 0) + 0 * clip(t, edges))[None]
    inside = clip(t, edges)
    if axis.even:
        cell = search.index_below(search.position(inside, edges), len(edges) - 2)
    else:
        cell = search.bisect(edges, inside)

    def at(t: Array, orders: range) -> list[Array]:
        t = clip(t, edges)
        if axis.even:
            fraction = search.position(t, edges) - cell.astype(t.dtype)
            stretch = (len(edges) - 1) / (edges[-1] - edges[0])
            values = partial(bspline.even_values, fraction, axis.order)
            rows = [math.prod([stretch] * nu, start=values(nu)) for nu in orders]
        else:
            rows = [bspline.values(knots, cell, t, axis.order, nu) for nu in orders]
        return [jnp.moveaxis(a, 0, -1) for a in rows]

    (rows,) = continued(at, t, edges, range(axis.nu, axis.nu + 1), axis.outside, piecewise=True)
    return cell, jnp.moveaxis(rows, -1, 0)


@dataclass(frozen=True)
class Spline(Operation):
    """The spline at points whose coordinates are `ts`."""

    axes: tuple[SplineAxis, ...]

    def results(self, coefficients: Array, **_: object) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(coefficients.shape[-1:], coefficients.dtype)]

    def is_linear(self, names: set[str]) -> bool:
        return names == {"coefficients"}

    def _rows(self, knots: _Knots, ts: Arrays) -> list[Arrays]:
        return [*zip(*map(_rows, self.axes, knots, ts), strict=True)]

    def plain(self, work: Workload, coefficients: Array, **_: object) -> Kernel:
        shape = coefficients.shape
        window = (*(axis.order for axis in self.axes), shape[-1])

        def function(ts: Arrays, knots: _Knots, coefficients: Array) -> list[Array]:
            def one(cells: Arrays, rows: Arrays) -> Array:
                corner = (*cells, jnp.int32(0))
                out = lax.dynamic_slice(coefficients, corner, window, allow_negative_indices=False)
                for factors in rows:
                    out = add([f * a for f, a in zip(factors, out, strict=True)])
                return out

            return [(jax.vmap(one, (0, 1)) if ts[0].ndim else one)(*self._rows(knots, ts))]

        # Each tile of a gradient adds up a whole table, so it must not be smaller than one.
        width = max(math.prod(window), 1)
        return Kernel(function, max(matrix_tile(width, work.cpu), math.prod(shape) // width))

    def forward(self, work: Workload, coefficients: Array, **_: object) -> Kernel:
        if work.queries < sizes.FEW_POINTS or not work.cpu:
            return self.plain(work, coefficients)
        *shape, channels = coefficients.shape
        strides = [math.prod(shape[i + 1 :]) * channels for i in range(len(shape))]
        *orders, last = (axis.order for axis in self.axes)
        unrolled = 2 if math.prod(orders[-2:]) <= _UNROLLED else 1
        looped = max(len(orders) - unrolled, 0)

        def function(ts: Arrays, knots: _Knots, coefficients: Array) -> list[Array]:
            cells, rows = self._rows(knots, ts)
            corner = add([cell * stride for cell, stride in zip(cells, strides, strict=True)])

            def run(start: Array) -> Array:
                flat, length = coefficients.reshape(-1), (last * channels,)
                return lax.dynamic_slice(flat, (start,), length, allow_negative_indices=False)

            def window(index: Array, axis: int) -> Array:
                """XLA fuses gathers of runs along the last axis, but not of whole windows."""
                if axis == len(orders):
                    return jax.vmap(run)(index)
                parts = (window(index + k * strides[axis], axis + 1) for k in range(orders[axis]))
                return add([f[:, None] * a for f, a in zip(rows[axis], parts, strict=True)])

            def add_window(out: Array, place: Array) -> tuple[Array, None]:
                factor = math.prod(take(rows[i], place[i])[:, None] for i in range(looped))
                index = corner + add([place[i] * strides[i] for i in range(looped)])
                return out + factor * window(index, looped), None

            if looped:
                places = np.array(list(itertools.product(*map(range, orders[:looped]))), np.int32)
                start = jnp.zeros((len(corner), last * channels), coefficients.dtype)
                runs, _ = threaded_scan(add_window, start, jnp.asarray(places))
            else:
                runs = window(corner, 0)
            runs = runs.reshape(-1, last, channels).swapaxes(1, 2)
            return [total(runs * rows[-1].T[:, None])]

        return Kernel(function, max(sizes.FEW_POINTS, sizes.POINTS // channels))


def _along(axis: SplineAxis, index: int, t: Array, knots: AxisKnots, table: Array) -> list[Array]:
    (cell, rows), first = _rows(axis, knots, t), jnp.moveaxis(table, index, 0)
    rows = rows.reshape(*rows.shape, *[1] * (first.ndim - 1))
    return [add([rows[k] * take(first, cell + k) for k in range(axis.order)])]


def spline_on_grid(axes: Sequence[SplineAxis], knots: _Knots, out: Array, ts: Arrays) -> Array:
    """The same at all combinations of the coordinates, from the coefficients `out`."""
    for i, t in reversed(list(enumerate(ts))):
        run = partial(as_primitive, _along, axes[i], i, linear=("table",))
        (out,) = run(queries={"t": t}, knots=knots[i], table=out)
        out = jnp.moveaxis(out, range(t.ndim), range(i, i + t.ndim))
    return out
