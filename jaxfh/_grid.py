"""The tensor product of interpolants, on a rectilinear grid."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh import _inputs, _options
from jaxfh._arrays import dot, from_columns, is_traced, real_dtype, result_dtype, take, to_columns
from jaxfh._evaluation import sorted_basis, values_at
from jaxfh._frozen import Frozen
from jaxfh._inputs import Numbers
from jaxfh._loops import map_tiles
from jaxfh._nodes import weights_of
from jaxfh._options import Extrapolate
from jaxfh._sharding import spec_of, with_auto_axes
from jaxfh._weights import Weights, in_dtype

_TILE = 2**19  # numbers in the largest temporary array of a tile of points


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
        return _at_points(array, *self._prepared(), self._orders(nu), self.extrapolate)

    def on_grid(self, *coordinates: Numbers, nu: Sequence[int] | None = None) -> Array:
        """The values at all combinations of t0, t1, …, of shape t0.shape + t1.shape + … + channels."""
        if len(coordinates) != len(self.axes):
            raise ValueError(
                f"on_grid got {len(coordinates)} coordinates, but the grid has {len(self.axes)} "
                "dimensions. Pass one array for each, as separate arguments."
            )
        ts = [_inputs.queries(t, f"t{i}") for i, t in enumerate(coordinates)]
        return _on_grid(ts, *self._prepared(), self._orders(nu), self.extrapolate)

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


@partial(jax.jit, static_argnums=(3, 4))
def _at_points(
    points: Array, weights: list[Weights], values: Array, nu: tuple[int, ...], mode: Extrapolate
) -> Array:
    dtype = real_dtype(result_dtype(points, values, *(w.x for w in weights)))
    ndim = len(weights)

    def compute(points: Array, weights: list[Weights], values: Array) -> Array:
        weights = [in_dtype(w, dtype) for w in weights]
        flat = jax.lax.collapse(values, 0, ndim)
        columns = to_columns(flat, 0, dtype)
        table = columns.reshape(*values.shape[:ndim], columns.shape[1])
        for axis, w in enumerate(weights):
            table = jnp.moveaxis(take(jnp.moveaxis(table, axis, 0), w.order), 0, axis)

        def tile(*ts: Array) -> Array:
            first, *rest = (sorted_basis(*args, mode) for args in zip(ts, weights, nu, strict=True))
            out = dot(first, jax.lax.collapse(table, 1))
            for rows in rest:
                out = out.reshape(*rows.shape, out.shape[-1] // rows.shape[-1])
                out = jnp.einsum("...j,...jc->...c", rows, out, precision="highest")
            return out

        size = max(32, _TILE // max(table.size // len(table), *table.shape))
        out = map_tiles(tile, *jnp.unstack(points.astype(dtype), axis=-1), size=size)
        return from_columns(out, flat, 0)

    spec = spec_of(points)[:-1] + (None,) * (values.ndim - ndim)
    return with_auto_axes(compute, spec, points, weights, values)


@partial(jax.jit, static_argnums=(3, 4))
def _on_grid(
    ts: list[Array], weights: list[Weights], values: Array, nu: tuple[int, ...], mode: Extrapolate
) -> Array:
    values = values.astype(result_dtype(*ts, values, *(w.x for w in weights)))
    for axis in reversed(range(len(weights))):
        values = values_at(ts[axis], weights[axis], values, nu[axis], axis, mode)
    return values
