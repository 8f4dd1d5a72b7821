"""Jitted work on a table in the caller's terms: any dtype, axis and sharding."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._axes import periodic
from jaxfh._curves.extrapolation import RATIONAL, Outside, extend, with_fills
from jaxfh._curves.inversion import SUMMED, invert
from jaxfh._engine.arrays import from_columns, to_columns, working_dtype
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.pytrees import PyTree
from jaxfh._engine.sharding import Spec, around, jit_auto, spec_of
from jaxfh._inputs.fills import Fills
from jaxfh._inputs.options import sides
from jaxfh._local import ends
from jaxfh._pieces import integrals
from jaxfh._pieces.integrals import Arrays, Rules
from jaxfh._pieces.queries import Joined, from_pieces
from jaxfh._pieces.series import Pieces, as_curve
from jaxfh._rational.paper_form import paper_in_dtype
from jaxfh._rational.weights import Paper

if TYPE_CHECKING:
    from jaxfh._api.table import Table

_FROM_Y = "table.0.series", "table.2", "means", "sums", "starts"  # of an integral's operands
_WIDTH = 16  # numbers of working memory for a limit of an integral


def _spec(table: "Table", ts: list[Array], **_: object) -> Spec:
    """The Explicit mesh axes of a result, from those of the most sharded of the queries `ts`."""
    rank = max(map(jnp.ndim, ts))
    specs = [(None,) * (rank - jnp.ndim(t)) + spec_of(t) for t in ts]
    return around(table._y, table.axis, max(specs, key=lambda spec: len(jax.tree.leaves(spec))))


def _prepared(table: "Table", ts: list[Array]) -> tuple[Arrays, Rules, list[Array]]:
    """The table's arrays, its rules, and the queries broadcast together, in one real dtype."""
    if table._breaks.ndim != 1:
        raise ValueError("This Table is a batch, with leading axes. Use it under jax.vmap.")
    dtype, w, stored = working_dtype(*ts, table._y), table._weights, table._coefficients
    outside = Outside(sides(table.extrapolate, table.method), table._narrow)
    for t in ts:
        outside = outside.for_queries(t)
    if w is None:
        form = None
    elif table.period is None and outside.has("rational"):
        form = paper_in_dtype(w, dtype)
    else:  # only the nodes matter
        form = Paper(*(jnp.asarray(a, dtype) for a in (w.x, w.h, w.zeta, w.xi, w.eta)))
    arrays = table._breaks, table._uneven, stored, *ts
    breaks, uneven, series, *ts = (jnp.asarray(a, dtype) for a in arrays)
    pieces, y = Pieces(breaks, uneven, series), to_columns(table._y, table.axis, dtype)
    rules = Rules(outside, table.period, table._y.dtype.kind == "c", stored.dtype == jnp.float32)
    return (pieces, form, y), rules, [*jnp.broadcast_arrays(*ts)]


def _into_turn(t: Array, breaks: Array, period: float) -> Array:
    """t on a periodic table's pieces, but never on the empty last one of a closed table."""
    empty = breaks[-1] - breaks[-2] <= periodic.resolution(breaks[-1], period, breaks.dtype) / 2
    t = periodic.wrap(t, breaks[0].astype(t.dtype), period)
    return jnp.where(empty & (t >= breaks[-2].astype(t.dtype)), t - period, t)


@jit_auto("nu", spec=_spec)
def derivative(table: "Table", ts: list[Array], nu: int, fills: Fills) -> Array:
    """The nu-th derivative at [t]. `fills` take the place of static fill values of 0."""
    (p, w, y), (outside, period, is_complex, narrow), (t,) = _prepared(table, ts)
    if w is None:
        joined = Joined(p, y, None if period is None else jnp.asarray(period, t.dtype))
        curve = from_pieces(joined, table.method == "monotone", ends.holds(outside), narrow)
        outside = outside.around_pieces()
    elif period is not None:
        curve, t = as_curve(p), _into_turn(t, table._breaks, period)
    else:
        curve = as_curve(p._replace(beyond=(w, y)) if outside.has("rational") else p)
    out = extend(curve, t, p.breaks, nu, outside, is_complex)
    out = out if nu else with_fills(out, t, p.breaks, outside, fills, table._y, table.axis)
    return from_columns(out, table._y, table.axis)


@jit_auto(spec=_spec)
def between(table: "Table", ts: list[Array]) -> Array:
    """The integral between the limits [a, b]."""
    arrays, rules, (a, b) = _prepared(table, ts)
    (means, sums), width = integrals.running_sums(arrays[0]), _WIDTH * arrays[2].shape[1]
    tables: dict[str, PyTree] = {"table": arrays, "means": means, "sums": sums}
    queries = {"a": a, "b": b}
    (out,) = as_primitive(
        integrals.between, rules, queries=queries, width=width, linear=_FROM_Y, **tables
    )
    return from_columns(out, table._y, table.axis)


@jit_auto()
def antiderivative(table: "Table") -> tuple["Table", Array, Array]:
    """A copy that can be donated, the integral up to each piece, and the running means' series."""
    means, sums = integrals.running_sums(_prepared(table, [])[0][0])
    (starts,) = as_primitive(integrals.starts_of, linear=_FROM_Y, sums=sums)
    return jax.tree.map(jnp.copy, table), starts, means


@jit_auto(spec=_spec)
def up_to(table: "Table", ts: list[Array], starts: Array, means: Array) -> Array:
    """The integral from the smallest node to [t]."""
    arrays, rules, (t,) = _prepared(table, ts)
    means, starts = means.astype(t.dtype), starts.astype(t.dtype)
    (out,) = as_primitive(
        integrals.up_to,
        rules,
        queries={"t": t},
        linear=_FROM_Y,
        table=arrays,
        means=means,
        starts=starts,
    )
    return from_columns(out, table._y, table.axis)


@jit_auto("narrow", spec=_spec)
def inverse(table: "Table", ts: list[Array], narrow: bool) -> Array:
    """The t at which the table is [v]. Its values are `narrow` if they were given in float32."""
    (p, w, y), rules, (v,) = _prepared(table, ts)
    outside = rules.outside._replace(narrow=rules.outside.narrow or narrow)
    curve, x = integrals.within_ends(p, w, y, rules), table._x.astype(v.dtype)
    return invert(curve, v, x, y[:, 0], outside, table.method)


@jit_auto(spec=_spec)
def quantile(table: "Table", ts: list[Array], starts: Array, means: Array) -> Array:
    """The t up to which the integral is [v]; NaN beyond its range, or if y changes sign."""
    (p, _, y), (outside, *_), (v,) = _prepared(table, ts)
    means, starts = means.astype(v.dtype), starts.astype(v.dtype)
    curve = as_curve(p._replace(series=means, starts=starts))
    x, y = table._x.astype(v.dtype), lax.stop_gradient(y[:, 0])
    sign = jnp.sign(y.sum())
    # Where the integrand all but vanishes, rounding may turn the integral back.
    heights = sign * lax.stop_gradient(curve(x, range(1))[0][:, 0])
    if table.method == "monotone":  # nor may it make the integral grow between two zeros
        heights = heights.at[1:].set(jnp.where((y[1:] == 0) & (y[:-1] == 0), 0, heights[1:]))
    heights = sign * lax.cummax(heights)
    one_sign = (y * sign >= 0).all() & (sign != 0)
    outside = RATIONAL._replace(narrow=outside.narrow)
    return invert(curve, v, x, heights, outside, table.method, one_sign, SUMMED)
