"""What can be asked of a table, in the caller's terms: any dtype, axis and sharding.

Each question is about its derivative of some `order`, where −1 is its antiderivative.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._api import requirements
from jaxfh._api.registry import LOCAL_TERMS
from jaxfh._curves.extrapolation import ENDS, Outside, filled
from jaxfh._curves.inversion import invert
from jaxfh._engine.arrays import from_columns, is_traced, on_device, on_host, only
from jaxfh._engine.devices import beside
from jaxfh._engine.sharding import Spec, around, jit_auto, spec_of
from jaxfh._engine.unstable import at_source
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._pieces import chebyshev, integrals, roots
from jaxfh._pieces.lookup import as_curve, within_ends
from jaxfh._pieces.polynomial import Pieces

if TYPE_CHECKING:
    from jaxfh._api.table import Table


def _spec(table: Table, ts: list[Array], **_: object) -> Spec:
    """The Explicit mesh axes of a result, from those of the most sharded of the queries `ts`."""
    rank = max(map(jnp.ndim, ts))
    specs = [(None,) * (rank - jnp.ndim(t)) + spec_of(t) for t in ts]
    return around(table._y, table.axis, max(specs, key=lambda spec: len(jax.tree.leaves(spec))))


def _with_pieces(table: Table, ts: list[Array]) -> tuple[Pieces, list[Array]]:
    """The table's pieces, and the queries broadcast together, in one real dtype."""
    p = table._pieces(*ts)
    return p, [*jnp.broadcast_arrays(*(jnp.asarray(t, p.breaks.dtype) for t in ts))]


# Values and integrals.


@jit_auto("order", spec=_spec)
def derivative(table: Table, ts: list[Array], order: int) -> Array:
    """Its values at [t]."""
    p, (t,) = _with_pieces(table, ts)
    (out,) = as_curve(p)(p.wrap(t), only(order))
    out = filled(out, None if order else table._y, (t, p.breaks, p.outside))
    return from_columns(out, table._y, table.axis)


@jit_auto("order", spec=_spec)
def between(table: Table, ts: list[Array], order: int) -> Array:
    """Its integral between [a, b]."""
    p, (a, b) = _with_pieces(table, ts)
    out = integrals.between(p, table._y.dtype.kind == "c", order, a, b)
    return from_columns(out, table._y, table.axis)


@jit_auto()
def antiderivative(table: Table) -> tuple[Table, Array, Array]:
    """A copy that can be donated, the integral up to each piece, and the running means' series."""
    p = table._pieces()
    starts = integrals.up_to_breaks(p)[:-1]
    return jax.tree.map(jnp.copy, table), starts, chebyshev.running_mean(p.series)


@jit_auto(spec=_spec)
def up_to(table: Table, ts: list[Array], starts: Array, means: Array) -> Array:
    """The values at [t] of that `antiderivative`."""
    p, (t,) = _with_pieces(table, ts)
    out = integrals.up_to(p, table._y.dtype.kind == "c", t, means, starts)
    return from_columns(out, table._y, table.axis)


# Inverses.


@jit_auto("narrow", spec=_spec)
def inverse_of_values(table: Table, ts: list[Array], narrow: bool) -> Array:
    """The t at which the table is [v]. Its values are `narrow` if they were given in float32."""
    p, (v,) = _with_pieces(table, ts)
    outside = p.outside._replace(narrow=p.outside.narrow or narrow)
    return invert(within_ends(p), v, table._x.astype(v.dtype), p.y[:, 0], outside, p.traits)


@jit_auto(spec=_spec)
def quantile(table: Table, ts: list[Array], starts: Array, means: Array) -> Array:
    """The t at which the `antiderivative` is [v]."""
    p, (v,) = _with_pieces(table, ts)
    return integrals.quantile(v, p, table._x.astype(v.dtype), means, starts)


@jit_auto("order")
def _at_nodes(table: Table, order: int) -> Array:
    """A derivative at the nodes. The first of a repeated node has that from the left."""
    p = lax.stop_gradient(table._pieces())
    (heights,) = within_ends(p)(lax.stop_gradient(table._x), only(order))
    if table._x.shape == p.breaks.shape:
        from_left = chebyshev.differentiated(p.breaks, p.series, order).sum(1)[:-1]
        is_open = jnp.diff(p.breaks) > 0
        ends_run = (is_open[:-1] & ~is_open[1:])[:, None]
        heights = heights.at[1:-1].set(jnp.where(ends_run, from_left, heights[1:-1]))
    return heights[:, 0]


@jit_auto("order", spec=_spec)
def _inverse_of_derivative(table: Table, ts: list[Array], heights: Array, order: int) -> Array:
    p, (v,) = _with_pieces(table, ts)
    x = table._x.astype(v.dtype)
    # A derivative at an end is uncertain by the rounding of y, over a power of the gap there.
    # Up to that far beyond its range, a v still gets the end node.
    fixed, y = lax.stop_gradient((x, p.y))
    gaps = jnp.abs(fixed - fixed[np.array(ENDS), None])
    gaps = jnp.where(gaps > 0, gaps, jnp.inf).min(1)
    rounding = 64 * float(jnp.finfo(heights.dtype).eps) * jnp.abs(y).max()
    heights = heights.astype(v.dtype)
    mean_rise = jnp.abs(heights[-1] - heights[0]) / len(heights)
    errors = jnp.minimum(rounding * (32 / gaps) ** order, mean_rise / 16)

    outside = Outside(narrow=p.outside.narrow)
    traits = p.traits._replace(monotone=False)
    return invert(within_ends(p, order), v, x, heights, outside, traits, errors=errors)


def inverse(table: Table, v: Queries, order: int) -> Array:
    """The t at which a derivative is v. It raises if there is seen to be no inverse."""
    if order == 0:
        requirements.invertible(table._x, table._y, table.period, table._traits)
        return inverse_of_values(table, [v], table._y.dtype == np.float32)

    requirements.one_open_curve(table._y, table.period)
    if table._traits.piecewise and order >= table._coefficients.shape[-2] // 2:
        raise ValueError(
            f"With method = '{table.method}', the derivative of order {order} jumps at the nodes, "
            "so it has no inverse. Use solve(value), or a smoother method."
        )
    with at_source(table):
        heights = _at_nodes(table, order)
    requirements.monotone_derivative(table._x, heights, order)
    return _inverse_of_derivative(table, [v], heights, order)


# Roots.


def _roots(table: Table, level: float, order: int) -> np.ndarray | None:
    breaks, series, x, y = map(on_host, (table._breaks, table._coefficients, table._x, table._y))
    if not np.isfinite(series).all():
        raise ValueError("x or y holds a NaN, an infinity or a repeated node. Remove it.")
    series = series[..., 0]
    periodic = table.period is not None
    if order < 0:
        return roots.of_integral(breaks, series, level, periodic)
    if len(y) == 1:
        return x[(0 * y if order else y) == level]
    if periodic and x[-1] == x[-2]:  # the data were closed, so the last piece is empty
        breaks, series, x, y = (a[:-1] for a in (breaks, series, x, y))

    if table._traits.piecewise:
        return roots.of_exact(x, series, y, level, order, periodic)
    if table.method is None and not series[:, LOCAL_TERMS:].any():  # its nodes decided on pieces
        return roots.of_exact(x, series[:, :LOCAL_TERMS], y, level, order, periodic)
    return roots.of_smooth(breaks, x, series, y, level, order, periodic)


def solutions(table: Table, value: Numbers, order: int) -> Array:
    """Each t at which a derivative is `value`, found by NumPy."""
    if is_traced(table):
        raise TypeError(
            "x or y is traced, but the number of roots depends on their values. "
            "Call roots and solve outside jit, grad and vmap."
        )
    level = inputs.number("value", value)
    requirements.one_channel(table._y, "solve")
    places = _roots(table, level, order)
    if places is None:
        what = f"y is {level:g} at every node"
        if order:
            name = "derivative" if order > 0 else "integral"
            what = f"The {name} is {level:g} throughout, to rounding"
        raise ValueError(f"{what}, so every point is a root. Test for that first.")
    return beside(on_device(places), table)
