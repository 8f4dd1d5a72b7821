"""The public table of a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxfh._grids import arguments, local_values
from jaxfh._inputs.conversion import Numbers
from jaxfh._jax.arrays import is_traced, on_host
from jaxfh._jax.pytrees import Frozen


class GridTable(Frozen):
    """What `GridInterpolator.tabulate` returns: a B-spline close to it, at a local cost per point.

    It is a pytree whose leaves are derived from the axes and values. To change the values,
    tabulate again.

    Example:
        >>> u = np.linspace(0, 1, 33)
        >>> table = jaxfh.GridInterpolator((u, u), np.sin(u[:, None] + u)).tabulate()
        >>> print(f"{table([0.3, 0.4]):.9f}", bool(table.deviation() < 1e-12))
        0.644217687 True
    """

    _leaves = ("_grid", "_knots", "_coefficients")
    _static = ("oversample", "_orders", "_even")

    _grid: Any  # the GridInterpolator, ascending, for queries beyond the ends and for `deviation`
    _knots: tuple[Array, ...]
    _coefficients: Array
    oversample: int
    _orders: tuple[int, ...]
    _even: tuple[bool, ...]

    def __call__(self, points: Numbers, nu: Sequence[int] | None = None) -> Array:
        """The derivative of orders `nu` at points (..., ndim), as from the `GridInterpolator`."""
        ndim = len(self._orders)
        return local_values.at_points(
            self, arguments.points(points, ndim), arguments.orders(nu, ndim)
        )

    def on_grid(self, *coordinates: Numbers, nu: Sequence[int] | None = None) -> Array:
        """All combinations of t0, t1, …, with shape t0.shape + t1.shape + … + channels."""
        ts, axes = arguments.coordinates(coordinates, len(self._orders)), self._grid.axes
        inside = not is_traced(ts, axes) and all(
            np.all((x.min() <= t) & (t <= x.max()))
            for t, x in zip(map(on_host, ts), map(on_host, axes), strict=True)
        )
        return local_values.on_grid(self, ts, arguments.orders(nu, len(ts)), inside)

    def deviation(self) -> Array:
        """The largest distance from the `GridInterpolator`, for each channel.

        It compares the two at one point in each of the table's cells, at about the cost of
        building the table.
        """
        return local_values.deviation(self)
