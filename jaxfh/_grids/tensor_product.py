"""A grid read through a window on each axis, so that a point's cost does not grow with the grid."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jaxfh._curves.extrapolation import Outside
from jaxfh._engine import sizes
from jaxfh._engine.operation import Kernel, Operation, Workload
from jaxfh._engine.primitive import bind
from jaxfh._grids import one_point, runs
from jaxfh._grids.layout import GridAxes, along, column_count, expandable, laid_out, real_grid
from jaxfh._pieces.band import Kind

# One entry for each axis of the grid.
Arrays = Sequence[Array]
Orders = tuple[int, ...]  # of the derivative
Outsides = tuple[Outside, ...]


@dataclass(frozen=True)
class Tensor(Operation):
    """A derivative of a grid at points with the coordinates `ts`; with a limited axis, values."""

    nu: Orders
    rules: Outsides
    kinds: tuple[Kind, ...]

    def results(self, ts: Arrays, values: Array, **_: object) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((column_count(values, len(ts)),), ts[0].dtype)]

    def is_linear(self, names: set[str]) -> bool:
        return names == {"values"} and {*self.kinds} == {"linear"}

    def _read(self, by_runs: bool, ts: Arrays, axes: GridAxes, values: Array) -> list[Array]:
        each = zip(axes, ts, self.nu, self.rules, strict=True)
        windows = [axis.basis.window(t, nu, outside) for axis, t, nu, outside in each]
        if by_runs and all(window.extra is None for window in windows):
            return [runs.by_runs(real_grid(values, len(ts), ts[0].dtype), windows)]
        at_one = partial(one_point.columns, axes, values)
        return [jax.vmap(at_one)(ts, windows) if ts[0].ndim else at_one(ts, windows)]

    def _after_laying_out(self, ts: Arrays, axes: GridAxes, values: Array) -> list[Array]:
        axes, grid = laid_out(axes, real_grid(values, len(ts), ts[0].dtype))
        return [at_points(ts, axes, grid, self.nu, self.rules)]

    def _kernel(self, work: Workload, axes: GridAxes, values: Array, fastest: bool) -> Kernel:
        columns = column_count(values, len(axes))
        block = max(math.prod(axis.basis.width for axis in axes) * columns, 1)
        is_scattered = any(axis.places is not None for axis in axes)

        # For enough points it is quicker to prepare the whole grid once than each block.
        expansions = len(expandable(axes))
        size = math.prod(values.shape[: len(axes)]) * columns * 4**expansions
        if (is_scattered or expansions) and size <= min(work.queries * block / 4, sizes.LAID_OUT):
            return Kernel(self._after_laying_out, tile=work.queries)

        is_linear = self.is_linear({"values"})
        has_runs = len(axes) > 1 and not is_scattered and is_linear
        is_quick = work.queries >= sizes.FEW_POINTS
        if work.single:
            is_quick = runs.suits_one([axis.basis.width for axis in axes])
        if fastest and work.cpu and has_runs and is_quick:
            points = max(sizes.FEW_POINTS, sizes.POINTS // max(columns, 1))
            return Kernel(partial(self._read, True), tile=points)

        tile = sizes.grid_tile(block, work.cpu, stored=1 if fastest or is_linear else 2.5)
        # Each tile of a gradient adds up a whole grid, so it must not be smaller than one.
        tile = max(tile, math.prod(values.shape) // block)
        return Kernel(partial(self._read, False), tile)

    def plain(self, work: Workload, axes: GridAxes, values: Array, **_: object) -> Kernel:
        return self._kernel(work, axes, values, fastest=False)

    def forward(self, work: Workload, axes: GridAxes, values: Array, **_: object) -> Kernel:
        return self._kernel(work, axes, values, fastest=True)


def _differentiated(
    function: Callable[[Arrays, Orders], Array], axes: GridAxes, ts: Arrays, nu: Orders
) -> Array:
    """`function(ts, nu)`. After a limited axis no derivative is linear, so JAX then takes them."""
    if not any(nu) or all(axis.basis.kind != "limited" for axis in axes):
        return function(ts, nu)
    i = next(i for i, order in enumerate(nu) if order)
    lower = (*nu[:i], nu[i] - 1, *nu[i + 1 :])

    def along_axis(t: Array) -> Array:
        return _differentiated(function, axes, [*ts[:i], t, *ts[i + 1 :]], lower)

    _, derivative = jax.jvp(along_axis, [ts[i]], [jnp.ones_like(ts[i])])
    return derivative


def at_points(ts: Arrays, axes: GridAxes, values: Array, nu: Orders, rules: Outsides) -> Array:
    """Real columns at points within their turns. Fill values and NaN are left to the caller."""

    def function(ts: Arrays, nu: Orders) -> Array:
        operation = Tensor(nu=nu, rules=rules, kinds=tuple(axis.basis.kind for axis in axes))
        return bind(operation, {"ts": list(ts)}, axes=list(axes), values=values)[0]

    return _differentiated(function, axes, ts, nu)


def on_grid(ts: Arrays, axes: GridAxes, grid: Array, nu: Orders, rules: Outsides) -> Array:
    """The same at all combinations of the coordinates, from a grid that is `laid_out`."""
    # In the order of `one_point`: from the last axis to the first, and the limited ones after all.
    backwards = range(len(axes))[::-1]
    order = sorted(backwards, key=lambda i: axes[i].basis.kind == "limited")

    def function(ts: Arrays, nu: Orders) -> Array:
        out = grid
        for i in order:
            curve = partial(at_points, [ts[i].ravel()], [axes[i]], nu=(nu[i],), rules=(rules[i],))
            out = along(curve, out, i)
        return out.reshape(*itertools.chain(*(t.shape for t in ts)), grid.shape[-1])

    return _differentiated(function, axes, ts, nu)
