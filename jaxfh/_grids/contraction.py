"""Jitted evaluation of a tensor product, at scattered points or on another grid."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh import _kernels
from jaxfh._curves.evaluation import values_at
from jaxfh._formula.extrapolation import Outside, continued, filled, held, real_columns
from jaxfh._formula.quotient import AnyWeights, zero_or_nan
from jaxfh._jax.arrays import dot, from_columns, take, to_columns, total
from jaxfh._jax.sharding import spec_of, with_auto_axes

Axes = Sequence[tuple[AnyWeights, Any]]  # the weights of each axis, and the order of its nodes


def real_table(values: Array, ndim: int, dtype: Any) -> Array:
    """The values with one axis of real columns in place of their channels."""
    columns = to_columns(lax.collapse(values, 0, ndim), 0, dtype)
    return columns.reshape(*values.shape[:ndim], columns.shape[1])


def finished(
    out: Array, ts: Sequence[Array], ends: Sequence[Array], outsides: Any, nu: Any, values: Array
) -> Array:
    """Real columns with their fill values, in the shape of the values' channels.

    Where a point is outside along several axes NaN wins, and then the first axis.
    """
    unit = real_columns(values.dtype.kind == "c", out.shape[-1]) & (not any(nu))
    for kind in "fill", "nan":
        for t, x, outside in reversed(list(zip(ts, ends, outsides, strict=True))):
            out = filled(out, t, x, outside, kind, unit) if outside.has(kind) else out
    return from_columns(out, jax.ShapeDtypeStruct((1, *values.shape[len(ts) :]), values.dtype), 0)


def spread_out(ts: Sequence[Array]) -> list[Array]:
    """The coordinates of `on_grid`, shaped to broadcast to all their combinations."""
    ranks = [t.ndim for t in ts]
    return [
        t[(*[None] * sum(ranks[:i]), ..., *[None] * sum(ranks[i + 1 :]))] for i, t in enumerate(ts)
    ]


def _contract(nu: Any, outsides: Any, ts: Any, weights: Any, table: Array) -> list[Array]:
    first, *rest = (
        continued(partial(_kernels.basis, w), t, w.x, order, outside)
        for t, w, order, outside in zip(ts, weights, nu, outsides, strict=True)
    )
    out = dot(first, lax.collapse(jnp.moveaxis(table, -1, 1), 1))
    for rows in reversed(rest):
        out = total(out.reshape(*rows.shape[:-1], -1, rows.shape[-1]) * rows[..., None, :])
    return [out + zero_or_nan(lax.collapse(table, 0, -1))]


def columns_at(ts: Sequence[Array], axes: Axes, values: Array, nu: Any, outsides: Any) -> Array:
    """Contract the values with each axis's basis, for a tile of points at a time."""
    table = real_table(values, len(axes), ts[0].dtype)
    for axis, (_, order) in enumerate(axes):
        table = take(table, order, axis)
    width = max(math.prod(table.shape[1:]), len(table))
    tables = {"weights": tuple(w for w, _ in axes), "table": table}
    return _kernels.as_primitive(
        _contract, nu, outsides, queries={"ts": tuple(ts)}, width=width, **tables
    )[0]


def spec_for(points: Array, values: Array) -> tuple[Any, ...]:
    """The Explicit mesh axes of a result at these points."""
    return spec_of(points)[:-1] + (None,) * (values.ndim - points.shape[-1])


@partial(jax.jit, static_argnums=(3, 4))
def at_points(
    points: Array, axes: Axes, values: Array, nu: Any, outsides: tuple[Outside, ...]
) -> Array:
    """The derivative of orders nu at points (..., ndim), in the dtype of the weights."""
    rules = tuple(outside.for_queries(points) for outside in outsides)

    def compute(points: Array, axes: Axes, values: Array) -> Array:
        ts = jnp.unstack(points.astype(axes[0][0].x.dtype), axis=-1)
        out = columns_at(ts, axes, values, nu, rules)
        return finished(out, ts, [w.x for w, _ in axes], rules, nu, values)

    return with_auto_axes(compute, spec_for(points, values), points, axes, values)


def columns_on_grid(
    ts: Sequence[Array], axes: Axes, values: Array, nu: Any, outsides: Any
) -> Array:
    """Interpolate along one axis after another."""
    out = real_table(values, len(axes), ts[0].dtype)
    for axis, (w, order) in reversed(list(enumerate(axes))):
        t = held(ts[axis], w.x, outsides[axis].only("nan", "fill"))
        out = values_at(t, w, order, out, nu[axis], axis, outsides[axis].only("clamp", "linear"))
    return out


def spec_on_grid(ts: Sequence[Array], values: Array) -> tuple[Any, ...]:
    """The Explicit mesh axes of a result on a grid. The first coordinate wins a shared one."""
    spec = spec_of(values)[len(ts) :]
    for t in reversed(ts):
        taken = set(jax.tree.leaves(spec_of(t)))
        spec = spec_of(t) + tuple(None if taken & set(jax.tree.leaves(s)) else s for s in spec)
    return spec


@partial(jax.jit, static_argnums=(3, 4))
def on_grid(
    ts: list[Array], axes: Axes, values: Array, nu: Any, outsides: tuple[Outside, ...]
) -> Array:
    """The derivative of orders nu at all combinations of the coordinates."""
    rules = [outside.for_queries(t) for outside, t in zip(outsides, ts, strict=True)]

    def compute(ts: list[Array], axes: Axes, values: Array) -> Array:
        ts = [jnp.asarray(t, axes[0][0].x.dtype) for t in ts]
        out = columns_on_grid(ts, axes, values, nu, rules)
        return finished(out, spread_out(ts), [w.x for w, _ in axes], rules, nu, values)

    return with_auto_axes(compute, spec_on_grid(ts, values), ts, axes, values)
