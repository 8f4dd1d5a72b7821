"""The tensor product of interpolants, on a rectilinear grid."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._api import registry
from jaxfh._api.overshoot import warn_of_overshoot
from jaxfh._api.registry import Method
from jaxfh._axes.arrangement import agreeing
from jaxfh._engine.arrays import HostOrDevice, is_traced, on_device, on_host, working_dtype
from jaxfh._engine.pytrees import Frozen
from jaxfh._engine.unstable import at_source
from jaxfh._grids import arguments, building, contraction
from jaxfh._grids.arguments import Grid, Settings
from jaxfh._grids.spline_table import GridTable
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._inputs.options import Extrapolate, GivenOptions, Scheme
from jaxfh._method import NodeSet

_FOR_A_HOLE = (
    "A grid cannot have holes. Fill them, or fit a surface to the known cells alone with "
    "jaxfh.smooth((u[known], v[known]), values[known]), where u and v are each cell's coordinates."
)


class GridInterpolator(Grid, Frozen):
    """The interpolant of values on a grid, as a pytree with the leaves `axes` and `values`.

    `method`, `d`, `e`, `balanced` and `period` are as for `Interpolator`. Give each of them once
    for all axes, or as a sequence with one entry for each.

    Args:
        axes: The nodes of each dimension, each like the x of an `Interpolator`.
        values: Real or complex, of shape `(len(axes[0]), len(axes[1]), …) + channels`.
        method: "adaptive", "rational", "local", "monotone" or "linear". None is "adaptive", or
            "rational" on an axis that has `d`, `e`, `balanced` or `extrapolate="rational"`.
        d: The degree of the local polynomials.
        e: The extra polynomials at each end, for the rational method.
        balanced: Whether to balance the rational weights. None may let the nodes decide.
        period: A static number, which makes an axis periodic.
        extrapolate: As for `Interpolator`, along each axis that has ends. A list holds one
            setting for each axis. A tuple is a pair for below and above, which on two axes must
            be in such a list unless its sides are equal. Where a point is outside along several
            axes, NaN wins, and then the first axis's fill value.

    Raises:
        ValueError: If the values do not match the axes, or as `Interpolator` does.

    Warns:
        ConditioningWarning: If the values are so rough that a rational or a local axis strays.

    Examples:
        >>> u, v = np.linspace(0, 1, 5), np.linspace(0, 2, 7)
        >>> g = jaxfh.GridInterpolator((u, v), np.outer(u**2, v))
        >>> print(f"{g([0.3, 2.0]):.4f}")
        0.1800
    """

    _leaves = ("axes", "values")
    _static = ("d", "e", "extrapolate", "balanced", "period", "method")

    def __init__(
        self,
        axes: Sequence[Numbers],
        values: Numbers,
        *,
        method: Method | Sequence[Method | None] | None = None,
        d: int | Sequence[int | None] | None = None,
        e: int | Sequence[int | None] | None = None,
        balanced: bool | Sequence[bool | None] | None = None,
        period: float | Sequence[float | None] | None = None,
        extrapolate: Extrapolate | list[Extrapolate] = True,
    ) -> None:
        if not (isinstance(axes, Sequence) or np.ndim(axes) == 2) or len(axes) == 0:
            raise ValueError(
                "axes must hold one array of nodes for each dimension. Pass (x, y, …)."
            )
        given = {"d": d, "e": e, "balanced": balanced, "period": period, "method": method}
        choices = [options.per_axis(name, value, len(axes)) for name, value in given.items()]
        implied = arguments.implied([*map(GivenOptions, *choices)], extrapolate, default="adaptive")
        nodes = tuple(registry.checked(x, implied[i], f"axes[{i}]") for i, x in enumerate(axes))
        array = arguments.value_array(values, nodes)
        used = reduce(np.logical_and.outer, (axis.in_use() for axis in nodes))
        used = used.reshape(used.shape + (1,) * (array.ndim - used.ndim))
        inputs.require_finite("values", array, used, _FOR_A_HOLE)
        for i, axis in enumerate(nodes):
            seen = array if is_traced(array) or used.all() else np.where(used, on_host(array), 0)
            agreed = agreeing(axis.x, seen, axis.scheme.period, i, f"values along axis {i}")
            array = array if agreed is seen else agreed
        warn_of_overshoot(nodes, array, range(len(nodes)), "values")
        settings = arguments.extrapolation(extrapolate, [axis.scheme.period for axis in nodes])
        self._set(**vars(self._on(nodes, on_device(array), settings)))

    @classmethod
    def _on(
        cls, nodes: Sequence[NodeSet], values: Array | None, extrapolate: Settings
    ) -> GridInterpolator:
        """From checked arguments. Without values it is only good for `with_values`."""
        schemes, axes = _by_field([axis.scheme for axis in nodes]), tuple(axis.x for axis in nodes)
        return cls._of(
            axes=axes, values=values, extrapolate=extrapolate, _node_sets=tuple(nodes), **schemes
        )

    def __call__(self, points: Numbers, nu: Sequence[int] | None = None) -> Array:
        """The interpolant, or one of its derivatives, at scattered points.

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
            >>> print(f"{g([1.5, 0.5]):.4f} {g([1.5, 0.5], nu=(1, 1)):.4f}")
            1.1250 3.0000
        """
        ndim = len(self.axes)
        array, orders = arguments.points(points, ndim), arguments.orders(nu, ndim)
        return contraction.at_points(array, *self._prepared(array), orders, self._outsides())

    def on_grid(self, *coordinates: Numbers, nu: Sequence[int] | None = None) -> Array:
        """The interpolant, or one of its derivatives, at all combinations of some coordinates.

        Args:
            *coordinates: The queries t0, t1, … along each axis, of any shapes.
            nu: The order of the derivative along each axis.

        Returns:
            An array of shape `t0.shape + t1.shape + … + channels`.

        Raises:
            ValueError: If there is not one array of coordinates for each dimension.

        Examples:
            >>> g = jaxfh.GridInterpolator(([0, 1, 2], [0, 1]), [[0, 0], [0, 1], [0, 4]])
            >>> g.on_grid([0.5, 1, 1.5], [0, 1]).shape
            (3, 2)
        """
        ts = arguments.coordinates(coordinates, len(self.axes))
        orders = arguments.orders(nu, len(ts))
        return contraction.on_grid(ts, *self._prepared(*ts), orders, self._outsides())

    @property
    def chosen(self) -> dict[str, tuple[Any, ...]]:
        """The options that are in use, after any automatic choice.

        Returns:
            `method`, `d`, `e` and `balanced`, each with an entry for each axis.

        Examples:
            >>> g = jaxfh.GridInterpolator(([0, 1, 2], [0, 1]), [[0, 0], [0, 1], [0, 4]])
            >>> g.chosen["method"]
            ('adaptive', 'adaptive')
        """
        each = [axis.chosen() for axis in self._nodes()]
        return {name: tuple(own[name] for own in each) for name in each[0]}

    def with_values(self, values: Numbers) -> GridInterpolator:
        """The same axes and options with new values, of which only the shape is checked.

        Args:
            values: The new values, whose shape starts with the lengths of the axes.

        Returns:
            A new `GridInterpolator`.

        Raises:
            ValueError: If the values do not match the axes.

        Examples:
            >>> g = jaxfh.GridInterpolator(([0, 1, 2], [0, 1]), [[0, 0], [0, 1], [0, 4]])
            >>> print(f"{g.with_values(2 * g.values)([1.5, 0.5]):.4f}")
            2.2500
        """
        array = on_device(arguments.value_array(values, self._nodes()))
        return self._of(**self._attributes() | {"values": array, "_node_sets": self._node_sets})

    def tabulate(self, oversample: int = 2) -> GridTable:
        """A table of this grid, in which the cost of a point does not grow with the grid.

        Along a rational axis it is a B-spline through samples of the grid, and along a piecewise
        one it is exact. With a monotone axis the table only holds the grid.

        Args:
            oversample: Into how many cells each interval of a rational axis is cut.

        Returns:
            A `GridTable`.

        Raises:
            ValueError: If its coefficients would take more than 1 GiB, or the axes cannot be cut
                that finely in their dtype.

        Examples:
            >>> g = jaxfh.GridInterpolator(([0, 1, 2], [0, 1]), [[0, 0], [0, 1], [0, 4]])
            >>> print(f"{g.tabulate()([1.5, 0.5]):.4f}")
            1.1250
        """
        oversample = options.integer("oversample", oversample)
        if oversample < 1:
            raise ValueError(f"oversample = {oversample} is out of range. Pass 1 or more.")
        nodes, (axes, values) = self._nodes(), self._prepared()
        if any(axis.windowed and axis.windowed.kind == "limited" for axis in axes):
            with at_source(self):
                grid, ones = jax.tree.map(jnp.copy, self), (1,) * len(axes)  # it may be donated
            return GridTable._unflatten((oversample, ones, (False,) * len(axes)), (grid, (), None))
        plans = building.plan(nodes, values, oversample, axes[0].x.dtype)
        given = tuple(axis.x.dtype for axis in nodes)
        with at_source(self):
            built = building.build(axes, values, plans, given)
        ascending, values, knots, coefficients, failed = built
        if not is_traced(failed) and on_host(failed):
            raise ValueError(
                f"The axes cannot be cut {oversample} times finer in {coefficients.dtype}, or the "
                "interpolant is not finite on them. Subtract an origin, or use float64."
            )
        settled = _by_field([axis.settled() for axis in nodes])
        return GridTable._of(
            _grid=self._of(axes=ascending, values=values, extrapolate=self.extrapolate, **settled),
            _knots=knots,
            _coefficients=coefficients,
            oversample=oversample,
            _orders=tuple(plan.order for plan in plans),
            _even=tuple(plan.even for plan in plans),
        )

    def _set(self, **attributes: Any) -> None:
        lacking = {"balanced": False, "period": None, "method": "rational"}  # in earlier releases
        super()._set(**{k: (v,) * len(attributes["d"]) for k, v in lacking.items()} | attributes)

    def _prepared(self, *queries: Queries) -> tuple[contraction.Axes, HostOrDevice]:
        """The axes for these queries, and the values."""
        nodes = self._nodes()
        values = arguments.value_array(self.values, nodes)
        dtype = working_dtype(*queries, values, *(axis.x for axis in nodes))
        return [axis.prepared(dtype, basis=True) for axis in nodes], values


def _by_field(schemes: Sequence[Scheme]) -> dict[str, tuple[Any, ...]]:
    return dict(zip(Scheme._fields, zip(*schemes, strict=True), strict=True))
