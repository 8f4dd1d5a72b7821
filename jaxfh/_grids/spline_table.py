"""The table of a grid. Beyond a side with the mode "rational" it hands queries to the grid."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._axes.axis import wrap
from jaxfh._curves.extrapolation import FREE, Outside
from jaxfh._engine.arrays import is_traced, on_host, working_dtype
from jaxfh._engine.branches import patched
from jaxfh._engine.pytrees import Frozen, cached
from jaxfh._engine.sharding import jit_auto
from jaxfh._engine.wrapping import as_primitive
from jaxfh._grids import arguments, bspline, contraction, tensor_product
from jaxfh._grids.bspline import Splines
from jaxfh._grids.building import AxisKnots
from jaxfh._grids.contraction import Axes, spec_at_points, spec_on_grid
from jaxfh._grids.layout import GridAxis, column_count
from jaxfh._grids.tensor_product import Arrays, Orders, Outsides
from jaxfh._inputs.conversion import Numbers
from jaxfh._pieces.band import Band, Spacing, spacing_of

if TYPE_CHECKING:
    from jaxfh._grids.rectilinear import GridInterpolator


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

    _grid: GridInterpolator  # ascending; for queries beyond the ends and for `deviation`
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
        ndim = len(self._knots)
        array = arguments.points(points, ndim)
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
        ts = arguments.coordinates(coordinates, len(self._knots))
        axes = self._grid.axes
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


def _basis(knots: AxisKnots, order: int, even: bool, spacing: Spacing) -> Band | Splines:
    if not isinstance(knots, tuple):
        return Splines(knots=knots, width=order, even=even)
    start = knots[2] if len(knots) > 2 else None
    return Band(breaks=knots[0], series=knots[1], start=start, spacing=spacing)


class _Call:
    """A table's arrays and rules for given coordinates, all in one dtype."""

    def __init__(self, table: GridTable, ts: Arrays, spacings: Sequence[Spacing]) -> None:
        if table._coefficients.ndim != len(ts) + 1:
            raise ValueError("This GridTable is a batch, with leading axes. Use it under jax.vmap.")
        dtype = working_dtype(*ts, table._coefficients)
        knots = jax.tree.map(lambda a: a.astype(dtype), table._knots)
        bases = list(map(_basis, knots, table._orders, table._even, spacings))
        self.axes = [GridAxis(basis) for basis in bases]
        self.breaks = [basis.breaks for basis in bases]
        self.coefficients = table._coefficients.astype(dtype)
        self.rules = tuple(map(Outside.for_queries, table._grid._outsides(), ts))
        self.ts = [jnp.asarray(t, dtype) for t in ts]
        self.open_axes: list[int] = []  # beyond which the grid's own function goes on
        for i, period in enumerate(table._grid.period):
            if period is not None:
                self.ts[i] = wrap(self.ts[i], self.breaks[i][0], period)
            elif self.rules[i].has("rational"):
                self.open_axes.append(i)

    def beyond(self, ts: Arrays) -> Array:
        """Where the grid's own function is wanted, along any of the `open_axes`."""
        masks = (self.rules[i].mask(ts[i], self.breaks[i], "rational") for i in self.open_axes)
        return reduce(jnp.logical_or, masks)


def _axes(grid: GridInterpolator, dtype: np.dtype) -> Axes:
    """The grid's axes, prepared afresh so that a rare branch can hold that work."""
    return [nodes.by_jax(dtype, ascending=True).with_basis() for nodes in grid._nodes()]


def _from_grid(
    nu: Orders, rules: Outsides, ts: Arrays, mask: Array, grid: GridInterpolator
) -> list[Array]:
    """The grid's own columns where the mask is set, and else 0."""

    def exactly(*ts: Array) -> list[Array]:
        return [contraction.columns_at(ts, _axes(grid, ts[0].dtype), grid.values, nu, rules)]

    zeros = jnp.zeros((*mask.shape, column_count(grid.values, len(ts))), ts[0].dtype)
    return patched([zeros], mask, exactly, *ts)


@jit_auto("nu", "known", spec=lambda table, points, **_: spec_at_points(points, table._grid.values))
def _at_points(table: GridTable, points: Array, nu: Orders, known: Sequence[Spacing]) -> Array:
    call = _Call(table, jnp.unstack(points, axis=-1), known)
    grid = table._grid
    out = tensor_product.at_points(call.ts, call.axes, call.coefficients, nu, call.rules)
    if call.open_axes:
        mask = call.beyond(call.ts)
        queries = {"ts": call.ts, "mask": mask}
        (exact,) = as_primitive(
            _from_grid, nu, call.rules, queries=queries, linear=("grid.values",), grid=grid
        )
        out = jnp.where(mask[..., None], exact, out)
    return contraction.finished(out, call.ts, call.breaks, call.rules, nu, grid.values)


@jit_auto("nu", "known", "inside", spec=lambda table, ts, **_: spec_on_grid(ts, table._grid.values))
def _on_grid(
    table: GridTable, ts: Arrays, nu: Orders, known: Sequence[Spacing], inside: bool
) -> Array:
    """The coordinates may be known to be `inside`, which spares the grid's own evaluation."""
    call = _Call(table, ts, known)
    grid = table._grid
    out = tensor_product.on_grid(call.ts, call.axes, call.coefficients, nu, call.rules)
    spread = contraction.spread_out(call.ts)
    if call.open_axes and not inside:
        axes = _axes(grid, out.dtype)
        exact = contraction.columns_on_grid(call.ts, axes, grid.values, nu, call.rules)
        out = jnp.where(call.beyond(spread)[..., None], exact, out)
    return contraction.finished(out, spread, call.breaks, call.rules, nu, grid.values)


@jit_auto()
def _deviation(table: GridTable) -> Array:
    grid = table._grid
    ndim = len(table._knots)
    unknown = cast(list[Spacing], ["any"] * ndim)
    bases = map(_basis, table._knots, table._orders, table._even, unknown)
    ts = [bspline.probes(b.breaks, b.width) if b.width > 1 else b.breaks for b in bases]

    call = _Call(table, ts, unknown)
    nu = (0,) * ndim
    exact = contraction.columns_on_grid(ts, _axes(grid, ts[0].dtype), grid.values, nu, call.rules)
    own = tensor_product.on_grid(call.ts, call.axes, call.coefficients, nu, call.rules)
    apart = contraction.finished(own - exact, ts, ts, (FREE,) * ndim, nu, grid.values)
    return jnp.abs(apart).max(range(ndim))
