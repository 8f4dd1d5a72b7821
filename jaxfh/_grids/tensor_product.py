"""A grid read through a window on each axis, so that a point's cost does not grow with the grid."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast, get_args

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._curves.extrapolation import Outside
from jaxfh._engine import arrays, sizes
from jaxfh._engine.arrays import dot, take
from jaxfh._engine.operation import Kernel, Names, Operation, Workload
from jaxfh._engine.primitive import bind
from jaxfh._engine.workarounds import any_in_batch
from jaxfh._grids import many_points
from jaxfh._grids.factor import Factors, ahead, along, laid_out, real_grid
from jaxfh._pieces.band import Band, Kind, TaylorBasis, Window, WindowedBasis

# One entry for each axis of the grid.
Arrays = Sequence[Array]
Orders = tuple[int, ...]  # of the derivative
Outsides = tuple[Outside, ...]


def _evaluated(reader: WindowedBasis, window: Window, t: Array, columns: Array) -> Array:
    """The curve at one t, as a single row, from the columns in its window."""
    if reader.kind != "limited":
        return dot(columns.T, window.rows)[None]
    if not isinstance(reader, Band):
        columns, reader = (
            (own := cast(TaylorBasis, reader)).expand(window.piece, columns),
            own.corners,
        )
    # Rounding must not take it beyond the piece's two values.
    out, left, right = dot(columns.T, window.rows), columns[0], columns[reader.width // 2]
    within = jnp.clip(out, jnp.minimum(left, right), jnp.maximum(left, right))
    within = jnp.where((t < reader.breaks[0]) | (t > reader.breaks[-1]), out, within)
    if window.extra is not None:  # the last node may be a jump
        within = jnp.where(t == reader.breaks[-1], out, within)
    return arrays.with_value(within, out)[None]


def _at_one(factors: Factors, values: Array, ts: Arrays, windows: Sequence[Window]) -> Array:
    """The real columns at one point."""
    ndim, readers = len(ts), [factor.windowed for factor in factors]
    if all(f.places is None and w.extra is None for f, w in zip(factors, windows, strict=True)):
        corner = [w.start for w in windows] + [jnp.int32(0)] * (values.ndim - ndim)
        shape = (*(reader.width for reader in readers), *values.shape[ndim:])
        out = lax.dynamic_slice(values, corner, shape, allow_negative_indices=False)
    else:
        index = [
            f.to_read(w.indices(f.windowed.width)) for f, w in zip(factors, windows, strict=True)
        ]
        out = take(values, jnp.ix_(*index))
        for i, factor in enumerate(factors):
            out = factor.merged(out, index[i], i)
    # Each step takes the last axis and puts its result first, so that nothing need be transposed.
    out = jnp.moveaxis(real_grid(out, ndim, ts[0].dtype), -1, 0)
    for kind in get_args(Kind):
        for i, reader in reversed([*enumerate(readers)]):
            found = columns = lax.collapse(out, 0, -1).T
            if reader.kind == kind == "expanding":
                found = cast(TaylorBasis, reader).expand(windows[i].piece, columns)
            elif kind != "expanding" and (reader.kind == "limited") == (kind == "limited"):
                found = _evaluated(reader, windows[i], ts[i], columns)
            out = found.reshape(len(found), *out.shape[:-1])
        out = jnp.moveaxis(out, -1, 0)
    return out.ravel()


@dataclass(frozen=True)
class Tensor(Operation):
    """A derivative of a grid at points with the coordinates `ts`; with a limited axis, values."""

    nu: Orders
    rules: Outsides
    kinds: tuple[Kind, ...]

    def results(self, ts: Arrays, values: Array, **_: object) -> list[ShapeDtypeStruct]:
        columns = math.prod(values.shape[len(ts) :]) * (1 + (values.dtype.kind == "c"))
        return [ShapeDtypeStruct((columns,), ts[0].dtype)]

    def is_linear(self, names: set[str]) -> bool:
        return names == {"values"} and {*self.kinds} == {"linear"}

    def _windows(self, ts: Arrays, factors: Factors) -> list[Window]:
        each = zip(factors, ts, self.nu, self.rules, strict=True)
        return [factor.windowed.window(t, nu, outside) for factor, t, nu, outside in each]

    def _read(self, by_runs: bool, ts: Arrays, factors: Factors, values: Array) -> list[Array]:
        windows = self._windows(ts, factors)
        if by_runs and all(w.extra is None for w in windows):
            return [many_points.by_runs(real_grid(values, len(ts), ts[0].dtype), windows)]
        one = partial(_at_one, factors, values)
        return [(jax.vmap(one) if ts[0].ndim else one)(ts, windows)]

    def _after_laying_out(self, ts: Arrays, factors: Factors, values: Array) -> list[Array]:
        factors, table = laid_out(factors, real_grid(values, len(ts), ts[0].dtype))
        return [at_points(ts, factors, table, self.nu, self.rules)]

    def _kernel(
        self, work: Workload, fast: bool, ts: Arrays, factors: Factors, values: Array
    ) -> Kernel:
        (columns,) = self.results(ts, values)[0].shape
        expanding = len(ahead([f.windowed for f in factors]))
        width = max(math.prod(f.windowed.width for f in factors) * columns, 1)
        size = math.prod(values.shape[: len(ts)]) * columns * 4**expanding
        placed = any(f.places is not None for f in factors)
        if (placed or expanding) and size <= min(work.queries * width / 4, sizes.LAID_OUT):
            return Kernel(self._after_laying_out, work.queries)
        by_runs = fast and work.cpu and len(ts) > 1 and not placed and self.is_linear({"values"})
        if by_runs and work.queries >= sizes.FEW_POINTS:
            points = max(sizes.FEW_POINTS, sizes.POINTS // max(columns, 1))
            return Kernel(partial(self._read, True), points)
        # Each tile of a gradient adds up a whole grid, so it must not be smaller than one.
        tile = sizes.matrix_tile(width, work.cpu)
        return Kernel(partial(self._read, False), max(tile, math.prod(values.shape) // width))

    def plain(self, work: Workload, ts: Arrays, factors: Factors, values: Array) -> Kernel:
        return self._kernel(work, False, ts, factors, values)

    def forward(self, work: Workload, ts: Arrays, factors: Factors, values: Array) -> Kernel:
        return self._kernel(work, True, ts, factors, values)

    def vjp(
        self, work: Workload, wrt: Names, factors: Factors, values: Array, **_: object
    ) -> Kernel | None:
        shape, window = values.shape[: len(factors)], math.prod(f.windowed.width for f in factors)
        in_runs = all(f.places is None and f.windowed.width > 2 for f in factors)
        pays = work.queries >= sizes.FEW_POINTS and math.prod(shape) <= sizes.DENSE * window
        if not (self.is_linear({*wrt}) and in_runs and pays):
            return None

        def gradient(out: Arrays, ts: Arrays, factors: Factors, values: Array) -> dict[str, Array]:
            def by_products() -> Array:
                found = many_points.spread(self._windows(ts, factors), shape, out[0])
                return jax.vjp(lambda a: real_grid(a, len(ts), found.dtype), values)[1](found)[0]

            def by_windows() -> Array:  # in which a NaN stays
                return jax.vjp(partial(self._read, False, ts, factors), values)[1](list(out))[0]

            spoiled = any_in_batch(~jnp.isfinite(out[0]))
            return {"values": lax.cond(spoiled, by_windows, by_products)}

        width = math.prod(values.shape[1:]) + window
        return Kernel(gradient, sizes.matrix_tile(width, work.cpu))


def _differentiated(
    function: Callable[[Arrays, Orders], Array], factors: Factors, ts: Arrays, nu: Orders
) -> Array:
    """`function(ts, nu)`. After a limited axis no derivative is linear, so JAX then takes them."""
    if not any(nu) or all(factor.windowed.kind != "limited" for factor in factors):
        return function(ts, nu)
    i = next(i for i, order in enumerate(nu) if order)
    lower = tuple(order - (k == i) for k, order in enumerate(nu))

    def moved(t: Array) -> Array:
        return _differentiated(function, factors, [*ts[:i], t, *ts[i + 1 :]], lower)

    return jax.jvp(moved, [ts[i]], [jnp.ones_like(ts[i])])[1]


def at_points(ts: Arrays, factors: Factors, values: Array, nu: Orders, rules: Outsides) -> Array:
    """Real columns at points within their turns. Fill values and NaN are left to the caller."""

    def function(ts: Arrays, nu: Orders) -> Array:
        operation = Tensor(nu, rules, tuple(factor.windowed.kind for factor in factors))
        return bind(operation, {"ts": list(ts)}, factors=list(factors), values=values)[0]

    return _differentiated(function, factors, ts, nu)


def on_grid(ts: Arrays, factors: Factors, table: Array, nu: Orders, rules: Outsides) -> Array:
    """The same at all combinations of the coordinates, from a table that is `laid_out`."""

    def function(ts: Arrays, nu: Orders) -> Array:
        out = table
        for i in sorted(range(len(ts)), key=lambda i: (factors[i].windowed.kind == "limited", -i)):
            own = partial(at_points, [ts[i].ravel()], [factors[i]], nu=(nu[i],), rules=(rules[i],))
            out = along(own, out, i)
        return out.reshape(*itertools.chain(*(t.shape for t in ts)), table.shape[-1])

    return _differentiated(function, factors, ts, nu)
