"""Jitted work on a table in the caller's terms: any dtype, axis and sharding."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh import _kernels
from jaxfh._formula import periodic
from jaxfh._formula.extrapolation import RATIONAL, Outside, extend
from jaxfh._formula.inversion import SUMMED, invert
from jaxfh._formula.weights import Paper
from jaxfh._inputs.options import sides
from jaxfh._jax.arrays import from_columns, to_columns, working_dtype
from jaxfh._jax.sharding import around, spec_of, with_auto_axes
from jaxfh._nodes.paper_form import paper_in_dtype
from jaxfh._tables import integrals
from jaxfh._tables.integrals import Pieces, Rules

_WIDTH = 16  # numbers of working memory for a limit of an integral


def _outside(table: Any) -> Outside:
    return Outside(sides(table.extrapolate), table._narrow)


def _pieces(table: Any, dtype: Any) -> Pieces:
    if table._breaks.ndim != 1:
        raise ValueError("This Table is a batch, with leading axes. Use it under jax.vmap.")
    w = table._weights
    if table.period is None and _outside(table).has("rational"):
        form = paper_in_dtype(w, dtype)
    else:  # only the nodes matter
        form = Paper(*(jnp.asarray(a, dtype) for a in (w.x, w.h, w.zeta, w.xi, w.eta)))
    breaks, uneven, series = (
        jnp.asarray(a, dtype) for a in (table._breaks, table._uneven, table._coefficients)
    )
    return Pieces(breaks, uneven, series, form, to_columns(table._y, table.axis, dtype))


def _shaped(function: Callable[..., Array], table: Any, ts: list[Array], *extra: Array) -> Array:
    """Call `function(pieces, outside, *ts, *extra)` in one real dtype, and shape it like y."""
    dtype, outside = working_dtype(*ts, table._y), _outside(table)
    for t in ts:
        outside = outside.for_queries(t)

    def compute(table: Any, ts: list[Array], *extra: Array) -> Array:
        arrays = jnp.broadcast_arrays(*(jnp.asarray(t, dtype) for t in ts))
        out = function(_pieces(table, dtype), outside, *arrays, *(a.astype(dtype) for a in extra))
        return from_columns(out, table._y, table.axis)

    rank = max(map(jnp.ndim, ts))
    specs = [(None,) * (rank - jnp.ndim(t)) + spec_of(t) for t in ts]
    spec = max(specs, key=lambda spec: len(jax.tree.leaves(spec)))
    return with_auto_axes(compute, around(table._y, table.axis, spec), table, ts, *extra)


def _into_turn(t: Array, breaks: Array, period: float) -> Array:
    """t on a periodic table's pieces, but never on the empty last one of a closed table."""
    empty = breaks[-1] - breaks[-2] <= periodic.resolution(breaks[-1], period, breaks.dtype) / 2
    t = periodic.wrap(t, breaks[0].astype(t.dtype), period)
    return jnp.where(empty & (t >= breaks[-2].astype(t.dtype)), t - period, t)


@partial(jax.jit, static_argnums=2)
def derivative(table: Any, t: Array, nu: int) -> Array:
    """The nu-th derivative at t."""

    def function(p: Pieces, outside: Outside, t: Array) -> Array:
        if table.period is not None:
            t, outside = _into_turn(t, table._breaks, table.period), RATIONAL
        beyond = (p.w, p.y) if table.period is None and outside.has("rational") else None
        curve = _kernels.piecewise(p.breaks, p.uneven, p.series, beyond=beyond)
        return extend(curve, t, p.breaks, nu, outside, table._y)

    return _shaped(function, table, [t])


def _rules(table: Any, outside: Outside) -> Rules:
    return Rules(outside, table.period, table._y.dtype.kind == "c")


@jax.jit
def between(table: Any, a: Array, b: Array) -> Array:
    """The integral from a to b."""

    def function(p: Pieces, outside: Outside, a: Array, b: Array) -> Array:
        means, sums = integrals.running_sums(p)
        tables: dict[str, Any] = {"p": p, "means": means, "sums": sums}
        width, rules = _WIDTH * p.series.shape[2], _rules(table, outside)
        return _kernels.as_primitive(
            integrals.between, rules, queries={"a": a, "b": b}, width=width, **tables
        )[0]

    return _shaped(function, table, [a, b])


@jax.jit
def starts_and_means(table: Any) -> tuple[Array, Array]:
    """The integral up to each piece, and the series of the running mean within it."""

    def compute(table: Any) -> tuple[Array, Array]:
        means, (coarse, rest) = integrals.running_sums(_pieces(table, table._breaks.dtype))
        return (coarse + rest)[:-1], means

    return with_auto_axes(compute, (), table)


@jax.jit
def up_to(table: Any, starts: Array, means: Array, t: Array) -> Array:
    """The integral from the smallest node to t."""

    def function(p: Pieces, outside: Outside, t: Array, starts: Array, means: Array) -> Array:
        tables: dict[str, Any] = {"p": p, "means": means, "starts": starts}
        return _kernels.as_primitive(
            integrals.up_to, _rules(table, outside), queries={"t": t}, **tables
        )[0]

    return _shaped(function, table, [t], starts, means)


@jax.jit
def inverse(table: Any, v: Array) -> Array:
    """The t at which the table is v."""

    def function(p: Pieces, outside: Outside, v: Array) -> Array:
        curve = _kernels.piecewise(p.breaks, p.uneven, p.series)
        rules = outside._replace(narrow=outside.narrow or table._y.dtype == jnp.float32)
        return invert(curve, v, p.w.x, p.y[:, 0], rules)[..., None]

    return _shaped(function, table, [v])


@jax.jit
def quantile(table: Any, starts: Array, means: Array, v: Array) -> Array:
    """The t up to which the integral is v; NaN beyond its range, or if y changes sign."""

    def function(p: Pieces, outside: Outside, v: Array, starts: Array, means: Array) -> Array:
        curve = _kernels.piecewise(p.breaks, p.uneven, means, starts=starts)
        y = lax.stop_gradient(p.y)
        sign = jnp.sign(y.sum())
        # Where the integrand all but vanishes, rounding may turn the integral back.
        heights = sign * lax.cummax(sign * lax.stop_gradient(curve(p.w.x, range(1))[0][:, 0]))
        one_sign = (y * sign >= 0).all() & (sign != 0)
        rules = RATIONAL._replace(narrow=outside.narrow)
        return invert(curve, v, p.w.x, heights, rules, one_sign, SUMMED)[..., None]

    return _shaped(function, table, [v], starts, means)
