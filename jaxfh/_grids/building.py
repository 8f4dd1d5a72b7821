"""Building the table of a grid: all that can be worked out before the points are known.

Along a rational axis it is the B-spline through samples on a finer grid. Along a piecewise one it
is exact.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._engine import sizes
from jaxfh._engine.arrays import HostOrDevice, ceil_div, is_traced, only, take
from jaxfh._engine.sharding import jit_auto
from jaxfh._engine.wrapping import as_primitive
from jaxfh._grids import bspline
from jaxfh._grids.contraction import Axes
from jaxfh._grids.layout import GridAxis, along, column_count, laid_out, real_grid
from jaxfh._grids.tensor_product import Arrays
from jaxfh._method import NodeSet, Prepared
from jaxfh._pieces.band import Band, TaylorBasis

# The knots of B-splines; or the breaks and `series` of a band, and its `start` if it has one.
AxisKnots = Array | tuple[Array, ...]
MOST_BYTES = 2**30  # of coefficients; building takes about four times as much
_MARGIN = 64  # cells, over which the ends' influence on a periodic spline decays to rounding


class AxisPlan(NamedTuple):
    """The spline along one axis."""

    order: int
    parts: int  # of each interval
    length: int  # the number of coefficients
    even: bool


def _is_even(nodes: NodeSet, dtype: np.dtype) -> bool:
    """Whether taking the nodes for equispaced moves none by more than rounding does."""
    if is_traced(nodes.x):
        return False
    x = nodes.host().axis.edges[: nodes.host().axis.distinct + 1]
    apart = np.abs(x - np.linspace(x[0], x[-1], len(x))).max()
    return bool(apart <= 4 * np.finfo(dtype).eps * min(np.abs(x).max(), 8 * (x[-1] - x[0])))


def _band(nodes: Prepared) -> Band:
    """The basis of a piecewise axis once it is `laid_out`."""
    basis = nodes.windowed
    return basis if isinstance(basis, Band) else cast(TaylorBasis, basis).hermite


def _plan_of_axis(nodes: NodeSet, order: int, oversample: int, dtype: np.dtype) -> AxisPlan:
    prepared = nodes.prepared(dtype, basis=True)
    if prepared.windowed:
        band = _band(prepared)
        if band.start is None:
            length = len(band.breaks) * band.width // 2
        else:
            length = len(prepared.x if prepared.extension is None else prepared.extension)
        return AxisPlan(order=band.width, parts=1, length=length, even=False)

    intervals = len(nodes.x) if nodes.scheme.period else len(nodes.x) - 1
    if intervals == 0:
        return AxisPlan(order=1, parts=1, length=1, even=True)
    parts = max(oversample, ceil_div(order - 2, intervals))
    length = intervals * parts + order - 1
    return AxisPlan(order=order, parts=parts, length=length, even=_is_even(nodes, dtype))


def plan(
    axes: Sequence[NodeSet], values: HostOrDevice, oversample: int, dtype: np.dtype
) -> tuple[AxisPlan, ...]:
    """The size of the table. A point costs order^ndim coefficients, so 3-D has a lower order."""
    order = 8 if len(axes) <= 2 else 6
    plans = tuple(_plan_of_axis(nodes, order, oversample, dtype) for nodes in axes)
    shape = [*(own.length for own in plans), column_count(values, len(axes))]
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= MOST_BYTES:
        return plans
    cause = "This grid makes"
    remedy = "Call the grid itself, which needs no table, or use"
    if oversample > 1 and any(own.parts == oversample for own in plans):  # only a rational axis
        cause = f"oversample = {oversample} makes"
        remedy = "Use a smaller oversample,"
    raise ValueError(
        f"{cause} a table of {' × '.join(map(str, shape))} numbers, or {size / 2**30:.1f} GiB; the "
        f"limit is {MOST_BYTES // 2**30} GiB. {remedy} float32, or fewer nodes or channels in one "
        "table."
    )


def is_worth_keeping(axes: Axes, values: HostOrDevice) -> bool:
    """Whether a table would be the grid to rounding, quicker than that, and not too large."""
    kinds = [nodes.windowed.kind if nodes.windowed else None for nodes in axes]
    numbers = math.prod(values.shape[: len(axes)]) * column_count(values, len(axes))
    size = numbers * 4 ** kinds.count("expanding")
    return "expanding" in kinds and {*kinds} <= {"expanding", "linear"} and size <= sizes.KEPT_GRID


def _cells(nodes: Prepared, plan: AxisPlan) -> tuple[Array, int]:
    """The edges of a spline's cells, and how many of those are the margin before a period."""
    x, _, own = nodes.axis.unrolled(ceil_div(_MARGIN, plan.parts))
    return bspline.refine(x, plan.parts), own.start * plan.parts


def _knots(nodes: Prepared, plan: AxisPlan) -> AxisKnots:
    """What a table keeps of an axis."""
    if nodes.windowed:
        band = _band(nodes)
        if band.start is None:
            return band.breaks, band.series
        # As floats, since `grad` would refuse a table with an integer leaf.
        return band.breaks, band.series, band.start.astype(nodes.x.dtype)
    if plan.order == 1:
        return nodes.x
    edges, margin = _cells(nodes, plan)
    return bspline.knots_of(edges, plan.order)[margin : margin + plan.length + plan.order]


def _coefficients(nodes: Prepared, plan: AxisPlan, columns: Array) -> Array:
    """Those along an axis, for each column of a grid that is `laid_out`."""
    if nodes.windowed:
        return columns
    if plan.order == 1:
        return columns + 0 * nodes.x[0]
    edges, margin = _cells(nodes, plan)
    (samples,) = nodes.curve(columns, plain_only=True)(bspline.sites(edges, plan.order), only(0))
    (coefficients,) = as_primitive(
        bspline.solve, plan.order, linear=("samples",), edges=edges, samples=samples
    )
    return coefficients[margin : margin + plan.length]


class Built(NamedTuple):
    """The arrays of a `GridTable`."""

    axes: Arrays  # in ascending order
    values: Array  # the same
    knots: tuple[AxisKnots, ...]
    coefficients: Array  # of real columns
    failed: Array  # whether those are not finite, although the values are


@jit_auto("plans", "given")
def build(
    axes: Axes, values: Array, plans: tuple[AxisPlan, ...], given: tuple[np.dtype, ...]
) -> Built:
    """The table by these plans. Its axes keep the dtypes that they were `given`."""
    _, grid = laid_out([*map(GridAxis.of, axes)], real_grid(values, len(axes), axes[0].x.dtype))
    for i, nodes in enumerate(axes):
        values = take(values, nodes.order, i)

    # Periodic axes go first, so that their margins are added while the others are still coarse.
    for i in sorted(range(len(axes)), key=lambda i: not axes[i].axis.periodic):
        grid = along(partial(_coefficients, axes[i], plans[i]), grid, i)
    return Built(
        axes=tuple(nodes.x.astype(dtype) for nodes, dtype in zip(axes, given, strict=True)),
        values=values,
        knots=tuple(map(_knots, axes, plans)),
        coefficients=grid,
        failed=jnp.isfinite(values).all() & ~jnp.isfinite(grid).all(),
    )
