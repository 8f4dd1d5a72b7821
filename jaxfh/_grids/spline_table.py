"""The public table of a grid. It hands queries beyond its ends to the grid itself."""

from collections.abc import Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._axes.axis import wrap
from jaxfh._curves.extrapolation import FREE
from jaxfh._engine.arrays import is_traced, on_host, working_dtype
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.pytrees import Frozen
from jaxfh._engine.sharding import jit_auto
from jaxfh._engine.workarounds import patched
from jaxfh._grids import arguments, bspline, contraction
from jaxfh._grids.arguments import Grid
from jaxfh._grids.contraction import Arrays, Axes, Orders, Outsides, spec_at_points, spec_on_grid
from jaxfh._grids.tensor_product import AxisKnots, SplineAxis, axis_edges, spline, spline_on_grid
from jaxfh._inputs.conversion import Numbers


class GridTable(Frozen):
    """What `GridInterpolator.tabulate` returns: a B-spline close to it, at a local cost per point.

    It is a pytree whose leaves are derived from the axes and values. To change the values,
    tabulate again.

    Example:
        >>> u = np.linspace(0, 1, 33)
        >>> table = jaxfh.GridInterpolator((u, u), np.sin(u[:, None] + u)).tabulate()
        >>> print(f"{table([0.3, 0.4]):.9f}", bool(table.deviation() < 1e-12))
        0.644217687 True
    """

    _leaves = ("_grid", "_knots", "_coefficients")
    _static = ("oversample", "_orders", "_even")

    _grid: Grid  # ascending; for queries beyond the ends and for `deviation`
    _knots: tuple[AxisKnots, ...]
    _coefficients: Array
    oversample: int
    _orders: tuple[int, ...]
    _even: tuple[bool, ...]

    def __call__(self, points: Numbers, nu: Sequence[int] | None = None) -> Array:
        """The derivative of orders `nu` at points (..., ndim), as from the `GridInterpolator`."""
        ndim = len(self._orders)
        return _at_points(self, arguments.points(points, ndim), arguments.orders(nu, ndim))

    def on_grid(self, *coordinates: Numbers, nu: Sequence[int] | None = None) -> Array:
        """All combinations of t0, t1, …, with shape t0.shape + t1.shape + … + channels."""
        ts, axes = arguments.coordinates(coordinates, len(self._orders)), self._grid.axes
        inside = not is_traced(ts, axes) and all(
            np.all((x.min() <= t) & (t <= x.max()))
            for t, x in zip(map(on_host, ts), map(on_host, axes), strict=True)
        )
        return _on_grid(self, ts, arguments.orders(nu, len(ts)), inside)

    def deviation(self) -> Array:
        """The largest distance from the `GridInterpolator`, for each channel.

        It compares the two at one point in each of the table's cells, at about the cost of
        building the table.
        """
        return _deviation(self)


class _Call:
    """A table's arrays and rules for given coordinates, all in one dtype."""

    def __init__(self, table: GridTable, ts: Arrays, nu: Orders) -> None:
        grid, dtype = table._grid, working_dtype(*ts, table._coefficients)
        if table._coefficients.ndim != len(ts) + 1:
            raise ValueError("This GridTable is a batch, with leading axes. Use it under jax.vmap.")
        self.rules = tuple(o.for_queries(t) for o, t in zip(grid._outsides(), ts, strict=True))
        self.knots = jax.tree.map(lambda a: a.astype(dtype), table._knots)
        self.coefficients = table._coefficients.astype(dtype)
        self.ends = list(map(axis_edges, self.knots, table._orders))
        self.axes = list(map(SplineAxis, table._orders, table._even, nu, self.rules))
        self.ts = [jnp.asarray(t, dtype) for t in ts]
        self.open_axes: list[int] = []
        for i, period in enumerate(grid.period):
            if period is not None:
                self.ts[i] = wrap(self.ts[i], self.ends[i][0], period)
            elif self.rules[i].has("own"):
                self.open_axes.append(i)

    def beyond(self, ts: Arrays) -> Array:
        """Where the grid's own function is wanted, along any of the `open_axes`."""
        masks = (self.rules[i].mask(ts[i], self.ends[i], "own") for i in self.open_axes)
        return reduce(jnp.logical_or, masks)


def _axes(grid: Grid, dtype: np.dtype) -> Axes:
    """The grid's axes, prepared afresh so that a branch which seldom runs can hold that work."""
    return [nodes.by_jax(dtype, ascending=True).with_basis() for nodes in grid._nodes()]


def _from_grid(nu: Orders, rules: Outsides, ts: Arrays, mask: Array, grid: Grid) -> list[Array]:
    def exactly(*ts: Array) -> list[Array]:
        return [contraction.columns_at(ts, _axes(grid, ts[0].dtype), grid.values, nu, rules)]

    columns = contraction.real_table(grid.values, len(ts), ts[0].dtype).shape[-1]
    return patched([jnp.zeros((*mask.shape, columns), ts[0].dtype)], mask, exactly, *ts)


@jit_auto("nu", spec=lambda table, points, nu: spec_at_points(points, table._grid.values))
def _at_points(table: GridTable, points: Array, nu: Orders) -> Array:
    call, grid = _Call(table, jnp.unstack(points, axis=-1), nu), table._grid
    out = spline(call.axes, call.knots, call.coefficients, call.ts)
    if call.open_axes:
        mask, run = call.beyond(call.ts), partial(as_primitive, _from_grid, nu, call.rules)
        (others,) = run(queries={"ts": call.ts, "mask": mask}, linear=("grid.values",), grid=grid)
        out = jnp.where(mask[..., None], others, out)
    return contraction.finished(out, call.ts, call.ends, call.rules, nu, grid.values)


@jit_auto("nu", "inside", spec=lambda table, ts, **_: spec_on_grid(ts, table._grid.values))
def _on_grid(table: GridTable, ts: Arrays, nu: Orders, inside: bool) -> Array:
    """The coordinates may be known to be `inside`, which spares the grid's own evaluation."""
    call, grid = _Call(table, ts, nu), table._grid
    out = spline_on_grid(call.axes, call.knots, call.coefficients, call.ts)
    spread = contraction.spread_out(call.ts)
    if call.open_axes and not inside:
        axes = _axes(grid, out.dtype)
        others = contraction.columns_on_grid(call.ts, axes, grid.values, nu, call.rules)
        out = jnp.where(call.beyond(spread)[..., None], others, out)
    return contraction.finished(out, spread, call.ends, call.rules, nu, grid.values)


@jit_auto()
def _deviation(table: GridTable) -> Array:
    grid, ts = table._grid, []
    for knots, order in zip(table._knots, table._orders, strict=True):
        edges = axis_edges(knots, order)
        ts.append(bspline.probes(edges, order) if order > 1 else edges)
    nu, rules = (0,) * len(ts), (FREE,) * len(ts)
    exact = contraction.columns_on_grid(ts, _axes(grid, ts[0].dtype), grid.values, nu, rules)
    call = _Call(table, ts, nu)
    apart = spline_on_grid(call.axes, call.knots, call.coefficients, call.ts) - exact
    return jnp.abs(contraction.finished(apart, ts, ts, rules, nu, grid.values)).max(range(len(ts)))
