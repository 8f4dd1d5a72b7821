"""The table of a grid. Beyond a side with the mode "rational" it hands queries to the grid."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._axes.axis import wrap
from jaxfh._curves.extrapolation import FREE
from jaxfh._engine.arrays import is_traced, on_host, working_dtype
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.pytrees import Frozen, cached
from jaxfh._engine.sharding import jit_auto
from jaxfh._engine.workarounds import patched
from jaxfh._grids import arguments, bspline, contraction, tensor_product
from jaxfh._grids.arguments import Grid
from jaxfh._grids.bspline import Splines
from jaxfh._grids.building import AxisKnots
from jaxfh._grids.contraction import Axes, spec_at_points, spec_on_grid
from jaxfh._grids.factor import Factor, real_grid
from jaxfh._grids.tensor_product import Arrays, Orders, Outsides
from jaxfh._inputs.conversion import Numbers
from jaxfh._pieces.band import Band, Spacing, spacing_of


class GridTable(Frozen):
    """What `GridInterpolator.tabulate` returns: the grid or close to it, at a fixed cost a point.

    It is a pytree whose leaves are derived from the axes and values. To change the values,
    tabulate again.

    Examples:
        >>> u = np.linspace(0, 1, 33)
        >>> table = jaxfh.GridInterpolator((u, u), np.sin(u[:, None] + u)).tabulate()
        >>> print(f"{table([0.3, 0.4]):.9f}", bool(table.deviation() < 1e-12))
        0.644217687 True
    """

    _leaves = ("_grid", "_knots", "_coefficients")
    _static = ("oversample", "_orders", "_even")

    _grid: Grid  # ascending; for queries beyond the ends and for `deviation`
    _knots: tuple[AxisKnots, ...]  # none if an axis is limited: the table then only holds the grid
    _coefficients: Array
    oversample: int
    _orders: tuple[int, ...]
    _even: tuple[bool, ...]

    def __call__(self, points: Numbers, nu: Sequence[int] | None = None) -> Array:
        """The table, or one of its derivatives, at scattered points.

        Args:
            points: Of shape (..., ndim). As in SciPy, a tuple is read as one array of coordinates
                for each dimension, and these broadcast.
            nu: The order of the derivative along each axis.

        Returns:
            An array of shape `points.shape[:-1] + channels`.

        Raises:
            ValueError: If points or nu has not one entry for each dimension.

        Examples:
            >>> g = jaxfh.GridInterpolator(([0, 1, 2], [0, 1]), [[0, 0], [0, 1], [0, 4]])
            >>> print(f"{g.tabulate()([1.5, 0.5], nu=(1, 0)):.4f}")
            1.5000
        """
        if not self._knots:
            return self._grid(points, nu)
        array, ndim = arguments.points(points, len(self._knots)), len(self._knots)
        return _at_points(self, array, arguments.orders(nu, ndim), self._spacings())

    def on_grid(self, *coordinates: Numbers, nu: Sequence[int] | None = None) -> Array:
        """The table, or one of its derivatives, at all combinations of some coordinates.

        Args:
            *coordinates: The queries t0, t1, … along each axis, of any shapes.
            nu: The order of the derivative along each axis.

        Returns:
            An array of shape `t0.shape + t1.shape + … + channels`.

        Raises:
            ValueError: If there is not one array of coordinates for each dimension.

        Examples:
            >>> g = jaxfh.GridInterpolator(([0, 1, 2], [0, 1]), [[0, 0], [0, 1], [0, 4]])
            >>> g.tabulate().on_grid([0.5, 1, 1.5], [0, 1]).shape
            (3, 2)
        """
        if not self._knots:
            return self._grid.on_grid(*coordinates, nu=nu)
        ts, axes = arguments.coordinates(coordinates, len(self._orders)), self._grid.axes
        inside = not is_traced(ts, axes) and all(
            np.all((x.min() <= t) & (t <= x.max()))
            for t, x in zip(map(on_host, ts), map(on_host, axes), strict=True)
        )
        return _on_grid(self, ts, arguments.orders(nu, len(ts)), self._spacings(), inside)

    def deviation(self) -> Array:
        """The largest distance from the `GridInterpolator`, among one probe in each of the cells.

        It costs about as much as building the table.

        Returns:
            An array with the shape of the channels.

        Raises:
            ValueError: If the table is a batch, and is used outside `vmap`.

        Examples:
            >>> g = jaxfh.GridInterpolator(([0, 1, 2], [0, 1]), [[0, 0], [0, 1], [0, 4]])
            >>> print(g.tabulate().deviation() < 1e-12)
            True
        """
        if not self._knots:
            return jnp.zeros_like(self._grid.values.real[(0,) * len(self._orders)])
        return _deviation(self)

    def _spacings(self) -> tuple[Spacing, ...]:
        """What the breaks of each piecewise axis show, if they are concrete."""

        def spacing(knots: AxisKnots) -> Spacing:
            known = isinstance(knots, tuple) and not is_traced(knots) and knots[0].ndim == 1
            return spacing_of(on_host(knots[0])) if known else "any"

        return cached(vars(self), "_known", (), lambda: tuple(map(spacing, self._knots)))


def _reader(knots: AxisKnots, order: int, even: bool, spacing: Spacing) -> Band | Splines:
    if isinstance(knots, tuple):
        return Band(knots[0], knots[1], knots[2] if len(knots) > 2 else None, spacing)
    return Splines(knots, order, even)


class _Call:
    """A table's arrays and rules for given coordinates, all in one dtype."""

    def __init__(self, table: GridTable, ts: Arrays, spacings: Sequence[Spacing]) -> None:
        grid, dtype = table._grid, working_dtype(*ts, table._coefficients)
        if table._coefficients.ndim != len(ts) + 1:
            raise ValueError("This GridTable is a batch, with leading axes. Use it under jax.vmap.")
        self.rules = tuple(o.for_queries(t) for o, t in zip(grid._outsides(), ts, strict=True))
        knots = jax.tree.map(lambda a: a.astype(dtype), table._knots)
        readers = list(map(_reader, knots, table._orders, table._even, spacings))
        self.coefficients = table._coefficients.astype(dtype)
        self.ends, self.factors = [r.breaks for r in readers], list(map(Factor, readers))
        self.ts = [jnp.asarray(t, dtype) for t in ts]
        self.open_axes: list[int] = []
        for i, period in enumerate(grid.period):
            if period is not None:
                self.ts[i] = wrap(self.ts[i], self.ends[i][0], period)
            elif self.rules[i].has("rational"):
                self.open_axes.append(i)

    def beyond(self, ts: Arrays) -> Array:
        """Where the grid's own function is wanted, along any of the `open_axes`."""
        masks = (self.rules[i].mask(ts[i], self.ends[i], "rational") for i in self.open_axes)
        return reduce(jnp.logical_or, masks)


def _axes(grid: Grid, dtype: np.dtype) -> Axes:
    """The grid's axes, prepared afresh so that a branch which seldom runs can hold that work."""
    return [nodes.by_jax(dtype, ascending=True).with_basis() for nodes in grid._nodes()]


def _from_grid(nu: Orders, rules: Outsides, ts: Arrays, mask: Array, grid: Grid) -> list[Array]:
    def exactly(*ts: Array) -> list[Array]:
        return [contraction.columns_at(ts, _axes(grid, ts[0].dtype), grid.values, nu, rules)]

    columns = real_grid(grid.values, len(ts), ts[0].dtype).shape[-1]
    return patched([jnp.zeros((*mask.shape, columns), ts[0].dtype)], mask, exactly, *ts)


@jit_auto("nu", "known", spec=lambda table, points, **_: spec_at_points(points, table._grid.values))
def _at_points(table: GridTable, points: Array, nu: Orders, known: Sequence[Spacing]) -> Array:
    call, grid = _Call(table, jnp.unstack(points, axis=-1), known), table._grid
    out = tensor_product.at_points(call.ts, call.factors, call.coefficients, nu, call.rules)
    if call.open_axes:
        mask, run = call.beyond(call.ts), partial(as_primitive, _from_grid, nu, call.rules)
        (others,) = run(queries={"ts": call.ts, "mask": mask}, linear=("grid.values",), grid=grid)
        out = jnp.where(mask[..., None], others, out)
    return contraction.finished(out, call.ts, call.ends, call.rules, nu, grid.values)


@jit_auto("nu", "known", "inside", spec=lambda table, ts, **_: spec_on_grid(ts, table._grid.values))
def _on_grid(
    table: GridTable, ts: Arrays, nu: Orders, known: Sequence[Spacing], inside: bool
) -> Array:
    """The coordinates may be known to be `inside`, which spares the grid's own evaluation."""
    call, grid = _Call(table, ts, known), table._grid
    out = tensor_product.on_grid(call.ts, call.factors, call.coefficients, nu, call.rules)
    spread = contraction.spread_out(call.ts)
    if call.open_axes and not inside:
        axes = _axes(grid, out.dtype)
        others = contraction.columns_on_grid(call.ts, axes, grid.values, nu, call.rules)
        out = jnp.where(call.beyond(spread)[..., None], others, out)
    return contraction.finished(out, spread, call.ends, call.rules, nu, grid.values)


@jit_auto()
def _deviation(table: GridTable) -> Array:
    grid, known = table._grid, cast(list[Spacing], ["any"] * len(table._knots))
    readers = map(_reader, table._knots, table._orders, table._even, known)
    ts = [bspline.probes(r.breaks, r.width) if r.width > 1 else r.breaks for r in readers]
    nu, rules, call = (0,) * len(ts), (FREE,) * len(ts), _Call(table, ts, known)
    exact = contraction.columns_on_grid(ts, _axes(grid, ts[0].dtype), grid.values, nu, call.rules)
    apart = tensor_product.on_grid(call.ts, call.factors, call.coefficients, nu, call.rules) - exact
    return jnp.abs(contraction.finished(apart, ts, ts, rules, nu, grid.values)).max(range(len(ts)))
