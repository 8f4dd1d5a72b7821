"""The tensor product of interpolants, on a rectilinear grid."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh import _inputs, _options
from jaxfh._arrays import is_traced
from jaxfh._frozen import Frozen
from jaxfh._grid_evaluation import at_points, on_grid
from jaxfh._inputs import Numbers
from jaxfh._nodes import weights_of
from jaxfh._options import Extrapolate
from jaxfh._weights import Weights


class GridInterpolator(Frozen):
    """The interpolant of values on a grid, as a pytree with leaves `axes` and `values`.

    Args:
        axes: The nodes of each dimension, as x of `Interpolator`.
        values: Of shape (len(axes[0]), len(axes[1]), …) + channels.
        d, e: As for `Interpolator`; one for all axes, or one for each.
        extrapolate: As for `Interpolator`, along each axis.

    Example:
        >>> u, v = np.linspace(0, 1, 5), np.linspace(0, 2, 7)
        >>> g = jaxfh.GridInterpolator((u, v), np.outer(u**2, v))
        >>> print(f"{g([0.3, 2.0]):.4f} {g([0.3, 2.0], nu=(1, 1)):.4f}")
        0.1800 0.6000
    """

    _leaves = ("axes", "values")
    _static = ("d", "e", "extrapolate")

    axes: tuple[Array, ...]
    values: Array
    d: tuple[int, ...]
    e: tuple[int, ...]
    extrapolate: Extrapolate
    _weights: tuple[Weights | None, ...] | None = None  # kept only for concrete nodes

    def __init__(
        self,
        axes: Sequence[Numbers],
        values: Numbers,
        *,
        d: int | Sequence[int | None] | None = None,
        e: int | Sequence[int | None] | None = None,
        extrapolate: Extrapolate = True,
    ) -> None:
        if not (isinstance(axes, Sequence) or np.ndim(axes) == 2) or len(axes) == 0:
            raise ValueError(
                "axes must hold one array of nodes for each dimension. Pass (x, y, …)."
            )
        nodes = tuple(_inputs.nodes(x, f"axes[{i}]") for i, x in enumerate(axes))
        array = _value_array(values, nodes)
        _inputs.require_finite("values", array)
        pairs = zip(_per_axis("d", d, len(nodes)), _per_axis("e", e, len(nodes)), strict=True)
        degrees = [
            _options.degrees(len(nodes[i]), *pair, f" on axes[{i}]") for i, pair in enumerate(pairs)
        ]
        vars(self).update(
            axes=nodes,
            values=_inputs.on_device(array),
            d=tuple(pair.d for pair in degrees),
            e=tuple(pair.e for pair in degrees),
            extrapolate=_options.extrapolation(extrapolate),
            _weights=tuple(
                None if is_traced(x) else weights_of(x, degrees[i], f"axes[{i}]")
                for i, x in enumerate(nodes)
            ),
        )

    def __call__(self, points: Numbers, nu: Sequence[int] | None = None) -> Array:
        """The derivative of orders `nu` at points (..., ndim), of shape (...) + channels.

        As in SciPy, a tuple is read as one array of coordinates for each dimension.
        """
        ndim = len(self.axes)
        if isinstance(points, tuple):
            array = _stacked([_inputs.queries(t, f"points[{i}]") for i, t in enumerate(points)])
        else:
            array = _inputs.queries(points, "points")
        if np.shape(array)[-1:] != (ndim,):
            raise ValueError(
                f"points has shape {np.shape(array)}, but the grid has {ndim} dimensions. "
                "Put the coordinates on the last axis."
            )
        return at_points(array, *self._prepared(), self._orders(nu), self.extrapolate)

    def on_grid(self, *coordinates: Numbers, nu: Sequence[int] | None = None) -> Array:
        """All combinations of t0, t1, …, with shape t0.shape + t1.shape + … + channels."""
        if len(coordinates) != len(self.axes):
            raise ValueError(
                f"on_grid got {len(coordinates)} coordinates, but the grid has {len(self.axes)} "
                "dimensions. Pass one array for each, as separate arguments."
            )
        ts = [_inputs.queries(t, f"t{i}") for i, t in enumerate(coordinates)]
        return on_grid(ts, *self._prepared(), self._orders(nu), self.extrapolate)

    def with_values(self, values: Numbers) -> "GridInterpolator":
        """The same axes and options with new values, of which only the shape is checked."""
        array = _inputs.on_device(_value_array(values, self._nodes()))
        return self._of(**{**vars(self), "values": array})

    def _orders(self, nu: Any) -> tuple[int, ...]:
        if nu is None:
            return (0,) * len(self.axes)
        if not isinstance(nu, Sequence) and np.ndim(nu) == 0:
            raise TypeError(f"nu = {nu!r} does not say along which axis. Pass one order for each.")
        return tuple(map(_options.order, _per_axis("nu", nu, len(self.axes))))

    def _nodes(self) -> list[Any]:
        return [_inputs.node_array(x, f"axes[{i}]") for i, x in enumerate(self.axes)]

    def _prepared(self) -> tuple[list[Weights], Any]:
        """The weights and the values, from leaves that a tree operation may have replaced."""
        nodes = self._nodes()
        weights = [
            w or weights_of(x, _options.degrees(len(x), d, e))
            for w, x, d, e in zip(
                self._weights or [None] * len(nodes), nodes, self.d, self.e, strict=True
            )
        ]
        return weights, _value_array(self.values, nodes)


def _per_axis(name: str, value: Any, ndim: int) -> list[Any]:
    if not isinstance(value, Sequence) and np.ndim(value) == 0:
        return [value] * ndim
    if len(value) != ndim:
        raise ValueError(
            f"{name} has {len(value)} entries for {ndim} axes. Give one for each axis."
        )
    return list(value)


def _value_array(values: Any, nodes: Sequence[Any]) -> Any:
    array, shape = _inputs.floats("values", values, real=False), tuple(map(len, nodes))
    if array.shape[: len(shape)] != shape:
        raise ValueError(
            f"values has shape {array.shape}, which does not start with the lengths of the axes, "
            f"{shape}. Order its dimensions as the axes, as np.meshgrid does with indexing='ij'."
        )
    return array


def _stacked(coordinates: list[Any]) -> Array:
    try:
        with jax.numpy_dtype_promotion("standard"):
            return jnp.stack(jnp.broadcast_arrays(*coordinates), -1)
    except ValueError:
        raise ValueError(
            f"points is a tuple of coordinates with shapes {[np.shape(t) for t in coordinates]}. "
            "Pass shapes that broadcast, or one array with the coordinates on its last axis."
        ) from None
