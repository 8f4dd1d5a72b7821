"""Building the table of a grid: all that can be worked out before the points are known.

Along a rational axis it is the B-spline through samples on a finer grid. Along a piecewise one it
is exact.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._engine.arrays import HostOrDevice, is_traced, take
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.sharding import jit_auto
from jaxfh._grids import bspline
from jaxfh._grids.contraction import Axes
from jaxfh._grids.factor import Factor, laid_out, real_grid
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
    """What reads a piecewise axis once it is `laid_out`."""
    return (
        nodes.windowed
        if isinstance(nodes.windowed, Band)
        else cast(TaylorBasis, nodes.windowed).corners
    )


def plan(
    axes: Sequence[NodeSet], values: HostOrDevice, oversample: int, dtype: np.dtype
) -> tuple[AxisPlan, ...]:
    """The size of the table. A point costs order^ndim coefficients, so 3-D has a lower order."""
    order, plans = 8 if len(axes) <= 2 else 6, []
    for nodes in axes:
        intervals = len(nodes.x) - (nodes.scheme.period is None)
        if (found := nodes.prepared(dtype, basis=True)).windowed:
            band, slots = _band(found), found.x if found.extension is None else found.extension
            length = len(band.breaks) * band.width // 2 if band.start is None else len(slots)
            plans.append(AxisPlan(band.width, 1, length, False))
        elif intervals == 0:
            plans.append(AxisPlan(1, 1, 1, True))
        else:
            parts = max(oversample, -(-(order - 2) // intervals))
            length = intervals * parts + order - 1
            plans.append(AxisPlan(order, parts, length, _is_even(nodes, dtype)))
    columns = math.prod(values.shape[len(axes) :]) * (1 + (values.dtype.kind == "c"))
    size = math.prod(p.length for p in plans) * columns * np.dtype(dtype).itemsize
    if size > MOST_BYTES:
        shape = " × ".join(map(str, [*(p.length for p in plans), columns]))
        cause = "This grid makes"
        remedy = "Call the grid itself, which needs no table, or use"
        if oversample > 1 and any(p.parts == oversample for p in plans):  # only a rational axis
            cause = f"oversample = {oversample} makes"
            remedy = "Use a smaller oversample,"
        raise ValueError(
            f"{cause} a table of {shape} numbers, or {size / 2**30:.1f} GiB; the limit is "
            f"{MOST_BYTES // 2**30} GiB. {remedy} float32, or fewer nodes or channels in one table."
        )
    return tuple(plans)


def _along_first_axis(nodes: Prepared, plan: AxisPlan, columns: Array) -> tuple[AxisKnots, Array]:
    """The knots, and the coefficients for each column of a table that is `laid_out`."""
    if nodes.windowed:
        band = _band(nodes)
        start = () if band.start is None else (band.start.astype(nodes.x.dtype),)
        return (band.breaks, band.series, *start), columns
    if plan.order == 1:
        return nodes.x, columns + 0 * nodes.x[0]
    x, _, own = nodes.axis.unrolled(-(-_MARGIN // plan.parts))
    edges, margin = bspline.refine(x, plan.parts), own.start * plan.parts
    (samples,) = nodes.curve(columns, plain_only=True)(bspline.sites(edges, plan.order), range(1))
    solve = bspline.solve, plan.order
    (coefficients,) = as_primitive(*solve, linear=("samples",), edges=edges, samples=samples)
    knots, stop = bspline.knots_of(edges, plan.order), margin + plan.length
    return knots[margin : stop + plan.order], coefficients[margin:stop]


@jit_auto("plans", "given")
def build(
    axes: Axes, values: Array, plans: tuple[AxisPlan, ...], given: tuple[np.dtype, ...]
) -> tuple[Arrays, Array, tuple[AxisKnots, ...], Array, Array]:
    """The axes and values in ascending order, the knots, and the coefficients of real columns.

    Last is whether that failed for finite values. The axes keep the dtypes that they were `given`.
    """
    table, knots = real_grid(values, len(axes), axes[0].x.dtype), {}
    _, table = laid_out([*map(Factor.of, axes)], table)
    for i, nodes in enumerate(axes):
        values = take(values, nodes.order, i)
    # Periodic axes go first, so that their margins are added while the others are still coarse.
    for i in sorted(range(len(axes)), key=lambda i: not axes[i].axis.periodic):
        table = jnp.moveaxis(table, i, 0)
        knots[i], columns = _along_first_axis(axes[i], plans[i], lax.collapse(table, 1))
        table = jnp.moveaxis(columns.reshape(len(columns), *table.shape[1:]), 0, i)
    ascending = tuple(nodes.x.astype(dtype) for nodes, dtype in zip(axes, given, strict=True))
    failed = jnp.isfinite(values).all() & ~jnp.isfinite(table).all()
    return ascending, values, tuple(knots[i] for i in range(len(axes))), table, failed
