"""Jitted evaluation of a tensor product, at scattered points or on another grid.

A grid with only rational axes has no windows to speak of, and is contracted as a whole.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._curves.extrapolation import filled, nan_without_digits
from jaxfh._engine import sizes
from jaxfh._engine.arrays import dot, from_columns, nan_unless, only, take, to_columns, total
from jaxfh._engine.operation import Kernel, Operation, Workload
from jaxfh._engine.primitive import bind
from jaxfh._engine.sharding import Spec, jit_auto, spec_of, without
from jaxfh._grids import tensor_product
from jaxfh._grids.layout import GridAxis, laid_out, real_grid
from jaxfh._grids.tensor_product import Arrays, Orders, Outsides
from jaxfh._method import Prepared

Axes = Sequence[Prepared]


def finished(out: Array, ts: Arrays, ends: Arrays, rules: Outsides, nu: Orders, y: Array) -> Array:
    """Real columns with their fill values, in the shape of the channels of the values y."""
    out = filled(out, None if any(nu) else y, *zip(ts, ends, rules, strict=True))
    return from_columns(out, jax.ShapeDtypeStruct((1, *y.shape[len(ts) :]), y.dtype), 0)


def spread_out(ts: Arrays) -> list[Array]:
    """The coordinates of `on_grid`, shaped to broadcast to all their combinations."""
    spread = []
    for i, t in enumerate(ts):
        before = sum(other.ndim for other in ts[:i])
        after = sum(other.ndim for other in ts[i + 1 :])
        spread.append(t[(*[None] * before, ..., *[None] * after)])
    return spread


@dataclass(frozen=True)
class _Sum(Operation):
    """Σ b_i(t_0) b_j(t_1) … grid[i, j, …], given the `rows` b of each axis."""

    linear = frozenset({"grid"})
    query_rank = 1

    def results(self, grid: Array, **_: object) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(grid.shape[-1:], grid.dtype)]

    def plain(self, work: Workload, grid: Array, **_: object) -> Kernel:
        def function(rows: Arrays, grid: Array) -> list[Array]:
            # The first axis is a product of matrices. It leaves each point a grid of its own,
            # flattened with the columns first. The others are then summed from the last one on.
            out = dot(rows[0], lax.collapse(jnp.moveaxis(grid, -1, 1), 1))
            for own in reversed(rows[1:]):
                *points, length = own.shape
                out = total(out.reshape(*points, -1, length) * own[..., None, :])
            return [out]

        return Kernel(function, sizes.grid_tile(math.prod(grid.shape[1:]), work.cpu, stored=2))


@dataclass(frozen=True)
class _Contraction(Operation):
    """A grid with only rational axes. Its bases take less room than `_Sum`, and so larger tiles."""

    linear = frozenset({"grid"})

    nu: Orders
    rules: Outsides

    def results(self, grid: Array, **_: object) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(grid.shape[-1:], grid.dtype)]

    def plain(self, work: Workload, grid: Array, **_: object) -> Kernel:
        def function(ts: Arrays, axes: Axes, grid: Array) -> list[Array]:
            each = zip(axes, ts, self.nu, self.rules, strict=True)
            rows = [axis.basis(t, only(order), outside)[0] for axis, t, order, outside in each]
            (out,) = bind(_Sum(), {"rows": rows}, grid=grid)
            finite = jnp.isfinite(lax.collapse(grid, 0, -1)).all(0)  # a NaN spoils its column
            return [out + (nan_unless(finite, out.dtype) - 1)]

        return Kernel(function, sizes.grid_tile(sum(grid.shape[:-1]), work.cpu, stored=6))


def _unless_cancelled(out: Array, ts: Arrays, axes: Axes, rules: Outsides) -> Array:
    """NaN beyond several "rational" sides, if together they leave no digit. Each minds its own."""
    continued = [i for i, outside in enumerate(rules) if outside.has("rational")]
    if len(continued) < 2:
        return out
    first, *others = (axes[i].lebesgue_beyond(ts[i], rules[i]) for i in continued)
    return out * nan_without_digits(math.prod(others, start=first))[..., None]


def columns_at(ts: Arrays, axes: Axes, values: Array, nu: Orders, rules: Outsides) -> Array:
    """Real columns at points. Fill values and the mode False are left to `finished`."""
    return _unless_cancelled(_product_at(ts, axes, values, nu, rules), ts, axes, rules)


def _product_at(ts: Arrays, axes: Axes, values: Array, nu: Orders, rules: Outsides) -> Array:
    if any(axis.windowed for axis in axes):
        ts = [axis.axis.wrap(t) for axis, t in zip(axes, ts, strict=True)]
        return tensor_product.at_points(ts, [*map(GridAxis.of, axes)], values, nu, rules)
    grid = real_grid(values, len(axes), ts[0].dtype)
    for i, axis in enumerate(axes):
        grid = take(grid, axis.order, i)
    return bind(_Contraction(nu, rules), {"ts": list(ts)}, axes=list(axes), grid=grid)[0]


def spec_at_points(points: Array, values: Array, **_: object) -> Spec:
    """The Explicit mesh axes of a result at these points."""
    return spec_of(points)[:-1] + (None,) * (values.ndim - points.shape[-1])


@jit_auto("nu", "rules", spec=spec_at_points)
def at_points(points: Array, axes: Axes, values: Array, nu: Orders, rules: Outsides) -> Array:
    """The derivative of orders nu at points (..., ndim), in the dtype of the weights."""
    rules = tuple(outside.for_queries(points) for outside in rules)
    ts = jnp.unstack(points.astype(axes[0].x.dtype), axis=-1)
    out = columns_at(ts, axes, values, nu, rules)
    return finished(out, ts, [axis.x for axis in axes], rules, nu, values)


def columns_on_grid(ts: Arrays, axes: Axes, values: Array, nu: Orders, rules: Outsides) -> Array:
    """`columns_at` all combinations of the coordinates."""
    out = _product_on_grid(ts, axes, values, nu, rules)
    return _unless_cancelled(out, spread_out(ts), axes, rules)


def _product_on_grid(ts: Arrays, axes: Axes, values: Array, nu: Orders, rules: Outsides) -> Array:
    """Interpolate along one axis after another."""
    grid = real_grid(values, len(axes), ts[0].dtype)
    if any(axis.windowed and axis.windowed.kind != "linear" for axis in axes):
        ts = [axis.axis.wrap(t) for axis, t in zip(axes, ts, strict=True)]
        return tensor_product.on_grid(ts, *laid_out([*map(GridAxis.of, axes)], grid), nu, rules)
    for i, axis in reversed(list(enumerate(axes))):
        curve = axis.curve(take(to_columns(grid, i, grid.dtype), axis.order), rules[i])
        grid = from_columns(curve(ts[i], only(nu[i]))[0], grid, i)
    return grid


def spec_on_grid(ts: Arrays, values: Array, **_: object) -> Spec:
    """The Explicit mesh axes of a result on a grid. The first coordinate wins a shared one."""
    spec = spec_of(values)[len(ts) :]
    for t in reversed(ts):
        spec = spec_of(t) + without(spec, spec_of(t))
    return spec


@jit_auto("nu", "rules", spec=spec_on_grid)
def on_grid(ts: Arrays, axes: Axes, values: Array, nu: Orders, rules: Outsides) -> Array:
    """The derivative of orders nu at all combinations of the coordinates."""
    rules = tuple(outside.for_queries(t) for outside, t in zip(rules, ts, strict=True))
    ts = [jnp.asarray(t, axes[0].x.dtype) for t in ts]
    out = columns_on_grid(ts, axes, values, nu, rules)
    return finished(out, spread_out(ts), [axis.x for axis in axes], rules, nu, values)
