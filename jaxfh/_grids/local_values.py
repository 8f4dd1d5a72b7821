"""Jitted evaluation of a grid's table, which hands queries beyond its ends to the grid."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfh import _kernels
from jaxfh._formula import bspline, periodic
from jaxfh._formula.extrapolation import RATIONAL, Outside
from jaxfh._grids import contraction
from jaxfh._jax.arrays import add, take, working_dtype
from jaxfh._jax.sharding import with_auto_axes
from jaxfh._nodes.node_set import traced


class _Call:
    """A table's arrays and rules for given coordinates, all in one dtype."""

    def __init__(self, table: Any, ts: Sequence[Array], nu: tuple[int, ...]) -> None:
        grid, dtype = table._grid, working_dtype(*ts, table._coefficients)
        if table._coefficients.ndim != len(ts) + 1:
            raise ValueError("This GridTable is a batch, with leading axes. Use it under jax.vmap.")
        self.rules = tuple(o.for_queries(t) for o, t in zip(grid._outsides(), ts, strict=True))
        self.knots = [k.astype(dtype) for k in table._knots]
        self.coefficients = table._coefficients.astype(dtype)
        self.ends = [
            bspline.edges_of(*pair) for pair in zip(self.knots, table._orders, strict=True)
        ]
        self.axes = list(map(_kernels.SplineAxis, table._orders, table._even, nu, self.rules))
        self.ts = [
            jnp.asarray(t, dtype)
            if period is None
            else periodic.wrap(jnp.asarray(t, dtype), x[0], period)
            for t, x, period in zip(ts, self.ends, grid.period, strict=True)
        ]
        self.continues = [
            p is None and o.has("rational") for p, o in zip(grid.period, self.rules, strict=True)
        ]

    def beyond(self, ts: Sequence[Array]) -> Array:
        """Where the grid's rational function is wanted."""
        masks = [
            mask
            for t, x, rule, continues in zip(ts, self.ends, self.rules, self.continues, strict=True)
            for side, mask in zip(rule.sides, rule.masks(t, x), strict=True)
            if continues and side.kind == "rational"
        ]
        return reduce(jnp.logical_or, masks)


def _axes(grid: Any, dtype: Any) -> contraction.Axes:
    """Weights that are built where they are used, and not outside a branch that seldom runs."""
    pairs = zip(grid.axes, grid._schemes(), strict=True)
    return [traced(x, scheme, dtype, True)[:2] for x, scheme in pairs]


def _from_grid(
    nu: Any, rules: tuple[Outside, ...], columns: int, ts: Any, mask: Array, grid: Any
) -> list[Array]:
    def exactly(*ts: Array) -> list[Array]:
        return [contraction.columns_at(ts, _axes(grid, ts[0].dtype), grid.values, nu, rules)]

    return _kernels.patched([jnp.zeros((*mask.shape, columns), ts[0].dtype)], mask, exactly, *ts)


@partial(jax.jit, static_argnums=2)
def at_points(table: Any, points: Array, nu: tuple[int, ...]) -> Array:
    """The derivative of orders nu at points (..., ndim)."""

    def compute(table: Any, points: Array) -> Array:
        call = _Call(table, jnp.unstack(points, axis=-1), nu)
        out = _kernels.spline(call.axes, call.knots, call.coefficients, call.ts)
        if any(call.continues):
            queries: dict[str, Any] = {"ts": tuple(call.ts), "mask": call.beyond(call.ts)}
            static = nu, call.rules, out.shape[-1]
            (others,) = _kernels.as_primitive(
                _from_grid, *static, queries=queries, grid=table._grid
            )
            out = jnp.where(queries["mask"][..., None], others, out)
        return contraction.finished(out, call.ts, call.ends, call.rules, nu, table._grid.values)

    return with_auto_axes(compute, contraction.spec_for(points, table._grid.values), table, points)


def _along(axis: Any, index: int, t: Array, knots: Array, coefficients: Array) -> list[Array]:
    cell, rows = _kernels.spline_rows(axis, knots, t)
    first = jnp.moveaxis(coefficients, index, 0)
    rows = rows.reshape(*rows.shape, *[1] * (first.ndim - 1))
    return [add([rows[k] * take(first, cell + k) for k in range(axis.order)])]


def _columns_on_grid(call: _Call) -> Array:
    out = call.coefficients
    for i in reversed(range(len(call.ts))):
        t, tables = call.ts[i], {"knots": call.knots[i], "coefficients": out}
        (out,) = _kernels.as_primitive(_along, call.axes[i], i, queries={"t": t}, **tables)
        out = jnp.moveaxis(out, range(t.ndim), range(i, i + t.ndim))
    return out


@partial(jax.jit, static_argnums=(2, 3))
def on_grid(table: Any, ts: list[Array], nu: tuple[int, ...], inside: bool) -> Array:
    """The derivative at all combinations of the coordinates, which may be known to be `inside`."""

    def compute(table: Any, ts: list[Array]) -> Array:
        call, grid = _Call(table, ts, nu), table._grid
        out, spread = _columns_on_grid(call), contraction.spread_out(call.ts)
        if any(call.continues) and not inside:
            others = contraction.columns_on_grid(
                call.ts, _axes(grid, out.dtype), grid.values, nu, call.rules
            )
            out = jnp.where(call.beyond(spread)[..., None], others, out)
        return contraction.finished(out, spread, call.ends, call.rules, nu, grid.values)

    return with_auto_axes(compute, contraction.spec_on_grid(ts, table._grid.values), table, ts)


@jax.jit
def deviation(table: Any) -> Array:
    """The largest distance from the grid's interpolant, over a point in every cell."""

    def compute(table: Any) -> Array:
        grid, ts = table._grid, []
        for knots, order in zip(table._knots, table._orders, strict=True):
            edges = bspline.edges_of(knots, order)
            ts.append(bspline.probes(edges, order) if order > 1 else edges)
        nu, rules = (0,) * len(ts), (RATIONAL,) * len(ts)
        exact = contraction.columns_on_grid(ts, _axes(grid, ts[0].dtype), grid.values, nu, rules)
        apart = _columns_on_grid(_Call(table, ts, nu)) - exact
        return jnp.abs(contraction.finished(apart, ts, ts, rules, nu, grid.values)).max(
            range(len(ts))
        )

    return with_auto_axes(compute, (), table)
