"""The tensor product of interpolants, on a rectilinear grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._api import registry
from jaxfh._api.overshoot import warn_of_overshoot
from jaxfh._api.registry import Method
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine.arrays import HostOrDevice, is_traced, on_device, on_host, working_dtype
from jaxfh._engine.pytrees import Frozen, cached
from jaxfh._engine.sharding import is_split
from jaxfh._engine.unstable import at_source, is_staged_apart, own_settings
from jaxfh._grids import arguments, building, contraction
from jaxfh._grids.arguments import Settings
from jaxfh._grids.spline_table import GridTable
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._inputs.options import Extrapolate, Scheme
from jaxfh._method import NodeSet


class GridInterpolator(Frozen):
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

    axes: tuple[Array, ...]
    values: Array
    d: tuple[int, ...]
    e: tuple[int, ...]
    extrapolate: Settings
    balanced: tuple[bool | None, ...]
    period: tuple[float | None, ...]
    method: tuple[Method, ...]

    _node_sets: tuple[NodeSet, ...] | None = None  # kept once they are built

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
        once = {"d": d, "e": e, "balanced": balanced, "period": period, "method": method}
        given = arguments.for_each_axis(once, len(axes))
        given = arguments.implied(given, extrapolate, default="adaptive")
        nodes = [registry.checked(x, given[i], f"axes[{i}]") for i, x in enumerate(axes)]
        array = arguments.checked_values(values, nodes)
        warn_of_overshoot(nodes, array, range(len(nodes)), "values")
        settings = arguments.extrapolation(extrapolate, [axis.scheme.period for axis in nodes])
        self._set(**vars(self._on(nodes, on_device(array), settings)))

    @classmethod
    def _on(
        cls, nodes: Sequence[NodeSet], values: Array | None, extrapolate: Settings
    ) -> GridInterpolator:
        """From checked arguments. Without values it is only good for `with_values`."""
        return cls._of(
            axes=tuple(axis.x for axis in nodes),
            values=values,
            extrapolate=extrapolate,
            _node_sets=tuple(nodes),
            **_by_field([axis.scheme for axis in nodes]),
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
        array = arguments.points(points, len(self.axes))
        orders = arguments.orders(nu, len(self.axes))
        table = self._for_repeated_calls(array)
        if table is not None:
            return table(array, orders)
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
        """The options that are in use, after the nodes have decided.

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
        nodes = self._nodes()
        axes, values = self._prepared()
        if any(axis.windowed and axis.windowed.kind == "limited" for axis in axes):
            with at_source(self):
                copy = jax.tree.map(jnp.copy, self)  # since the table may be donated
            return GridTable._of(
                _grid=copy,
                _knots=(),
                _coefficients=None,
                oversample=oversample,
                _orders=(1,) * len(axes),
                _even=(False,) * len(axes),
            )

        plans = building.plan(nodes, values, oversample, axes[0].x.dtype)
        with at_source(self):
            built = building.build(axes, values, plans, tuple(axis.x.dtype for axis in nodes))
        if not is_traced(built.failed) and on_host(built.failed):
            raise ValueError(
                f"The axes cannot be cut {oversample} times finer in {built.coefficients.dtype}, "
                "or the interpolant is not finite on them. Subtract an origin, or use float64."
            )
        ascending = self._of(
            axes=built.axes,
            values=built.values,
            extrapolate=self.extrapolate,
            **_by_field([axis.settled() for axis in nodes]),
        )
        return GridTable._of(
            _grid=ascending,
            _knots=built.knots,
            _coefficients=built.coefficients,
            oversample=oversample,
            _orders=tuple(plan.order for plan in plans),
            _even=tuple(plan.even for plan in plans),
        )

    def _set(self, **attributes: Any) -> None:
        """A grid that an earlier release stored may lack some options, which it gets here."""
        ndim = len(attributes["d"])
        defaults = {"balanced": False, "period": None, "method": "rational"}
        super()._set(**{name: (value,) * ndim for name, value in defaults.items()} | attributes)

    def _nodes(self) -> tuple[NodeSet, ...]:
        if self._node_sets is not None:
            return self._node_sets
        nodes = []
        for i, x in enumerate(self.axes):
            scheme = Scheme(**{name: getattr(self, name)[i] for name in Scheme._fields})
            nodes.append(registry.of_leaf(x, scheme, f"axes[{i}]"))
        if all(isinstance(x, Array) for x in self.axes):  # a NumPy leaf could be written to
            vars(self)["_node_sets"] = tuple(nodes)
        return tuple(nodes)

    def _for_repeated_calls(self, points: Queries) -> GridTable | None:
        """A table that is built once, if a concrete grid is being compiled and that gains."""
        if is_traced(self) or is_split(self.values) or not is_staged_apart():
            return None
        leaves = [*self.axes, self.values]
        if not all(isinstance(leaf, Array) for leaf in leaves):  # NumPy's could be written to
            return None
        if working_dtype(points, *leaves) != working_dtype(*leaves):  # a cast adds no digits
            return None

        def build() -> GridTable | None:
            axes, values = self._prepared()
            if not building.is_worth_keeping(axes, values):
                return None
            try:
                with own_settings(leaves), at_source():
                    table = self.tabulate()
            except ValueError:  # it overflows somewhere, and the grid still serves elsewhere
                return None
            # JAX 0.10.2 has tied it to any mesh of this context, which it must outlast.
            return jax.tree.map(lambda leaf: on_device(on_host(leaf)), table)

        return cached(vars(self), f"_table_{working_dtype(*leaves)}", (), build)

    def _outsides(self) -> tuple[Outside, ...]:
        given = self.extrapolate
        each = given if isinstance(given, list) else [given] * len(self.axes)
        return tuple(nodes.outside(own) for nodes, own in zip(self._nodes(), each, strict=True))

    def _prepared(self, *queries: Queries) -> tuple[contraction.Axes, HostOrDevice]:
        """The axes for these queries, and the values."""
        nodes = self._nodes()
        values = arguments.value_array(self.values, nodes)
        dtype = working_dtype(*queries, values, *(axis.x for axis in nodes))
        return [axis.prepared(dtype, basis=True) for axis in nodes], values


def _by_field(schemes: Sequence[Scheme]) -> dict[str, tuple[Any, ...]]:
    return dict(zip(Scheme._fields, zip(*schemes, strict=True), strict=True))
