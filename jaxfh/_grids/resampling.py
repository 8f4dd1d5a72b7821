"""From a grid's interpolant to the B-spline through its samples on a finer grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._engine.arrays import HostOrDevice, is_traced, on_host, take
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.sharding import jit_auto
from jaxfh._grids import bspline
from jaxfh._grids.contraction import Arrays, Axes, real_table
from jaxfh._grids.tensor_product import AxisKnots
from jaxfh._method import NodeSet, Prepared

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


def plan(
    axes: Sequence[NodeSet], values: HostOrDevice, oversample: int, dtype: np.dtype
) -> tuple[AxisPlan, ...]:
    """The size of the table. A point costs order^ndim coefficients, so 3-D has a lower order."""
    order, plans = 8 if len(axes) <= 2 else 6, []
    for nodes in axes:
        intervals = len(nodes.x) - (nodes.scheme.period is None)
        if band := nodes.prepared(dtype, basis=True).band:  # its coefficients are the values
            plans.append(AxisPlan(band.series.shape[2], 1, len(band.nodes), False))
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
        raise ValueError(
            f"oversample = {oversample} makes a table of {shape} numbers, or {size / 2**30:.1f} "
            f"GiB; the limit is {MOST_BYTES // 2**30} GiB. Use a smaller oversample, float32, or "
            "fewer nodes or channels in one table."
        )
    return tuple(plans)


def _along_first_axis(nodes: Prepared, plan: AxisPlan, columns: Array) -> tuple[AxisKnots, Array]:
    """The knots, and the coefficients for each column of sorted values."""
    if band := nodes.band:
        pieces = nodes.axis.breaks, band.series, band.start.astype(nodes.x.dtype)
        return pieces, take(nodes.axis.merged(columns), band.nodes) + 0 * nodes.x[0]
    if plan.order == 1:
        return nodes.x, columns + 0 * nodes.x[0]
    x, _, own = nodes.axis.unrolled(-(-_MARGIN // plan.parts))
    edges, margin = bspline.refine(x, plan.parts), own.start * plan.parts
    (samples,) = nodes.curve(columns, seldom=True)(bspline.sites(edges, plan.order), range(1))
    solve = bspline.solve, plan.order
    (coefficients,) = as_primitive(*solve, linear=("samples",), edges=edges, samples=samples)
    knots, stop = bspline.knots_of(edges, plan.order), margin + plan.length
    return knots[margin : stop + plan.order], coefficients[margin:stop]


@jit_auto("plans", "given")
def build(
    axes: Axes, values: Array, plans: tuple[AxisPlan, ...], given: tuple[np.dtype, ...]
) -> tuple[Arrays, Array, tuple[AxisKnots, ...], Array]:
    """The axes and values in ascending order, the knots, and the coefficients of real columns.

    The sorted axes keep the dtypes in which they were `given`.
    """
    for i, nodes in enumerate(axes):
        values = take(values, nodes.order, i)
    table, knots = real_table(values, len(axes), axes[0].x.dtype), {}
    # Periodic axes go first, so that their margins are added while the others are still coarse.
    for i in sorted(range(len(axes)), key=lambda i: not axes[i].axis.periodic):
        table = jnp.moveaxis(table, i, 0)
        knots[i], columns = _along_first_axis(axes[i], plans[i], lax.collapse(table, 1))
        table = jnp.moveaxis(columns.reshape(len(columns), *table.shape[1:]), 0, i)
    ascending = tuple(nodes.x.astype(dtype) for nodes, dtype in zip(axes, given, strict=True))
    return ascending, values, tuple(knots[i] for i in range(len(axes))), table


def require_finite(coefficients: Array, values: HostOrDevice, oversample: int) -> None:
    """Raise if concrete, finite values gave coefficients that are not."""
    if is_traced(coefficients) or np.isfinite(on_host(coefficients)).all():
        return
    if np.isfinite(on_host(values)).all():
        raise ValueError(
            f"The axes cannot be cut {oversample} times finer in {coefficients.dtype}, or the "
            "interpolant is not finite on them. Subtract an origin, or use float64."
        )
