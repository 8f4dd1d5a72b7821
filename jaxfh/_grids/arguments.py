"""The checks of what only grids take: values, points, and options for each axis."""

from collections.abc import Mapping, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._api import registry
from jaxfh._api.registry import Method
from jaxfh._axes.seam import agreeing
from jaxfh._engine.arrays import HostOrDevice, is_traced, on_host
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Queries
from jaxfh._inputs.options import Extrapolate, GivenOptions
from jaxfh._method import NodeSet

Settings = Extrapolate | list[Extrapolate]


_FOR_A_HOLE = (
    "A grid cannot have holes. Fill them, or fit a surface to the known cells alone with "
    "jaxfh.smooth((u[known], v[known]), values[known]), where u and v are each cell's coordinates."
)


def value_array(values: object, nodes: Sequence[NodeSet]) -> HostOrDevice:
    """Values of the right shape, unchecked for finiteness."""
    array = inputs.floats("values", values, real=False)
    shape = tuple(len(axis.x) for axis in nodes)
    if array.shape[: len(shape)] != shape:
        raise ValueError(
            f"values has shape {array.shape}, which does not start with the lengths of the axes, "
            f"{shape}. Order its dimensions as the axes, as np.meshgrid does with indexing='ij'."
        )
    for axis in nodes:
        axis.require_ordered(array, "values")
    return array


@jax.jit
def _stacked(coordinates: list[Array]) -> Array:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return jnp.stack(jnp.broadcast_arrays(*coordinates), -1)


def points(given: object, ndim: int) -> Queries:
    """An array of shape (..., ndim). As in SciPy, a tuple holds the coordinates of each axis."""
    if isinstance(given, tuple) and given:
        ts = [inputs.queries(t, f"points[{i}]") for i, t in enumerate(given)]
        try:
            jnp.broadcast_shapes(*map(np.shape, ts))
        except ValueError:
            raise ValueError(
                f"points is a tuple of coordinates with shapes {[np.shape(t) for t in ts]}. "
                "Pass shapes that broadcast, or one array with the coordinates on its last axis."
            ) from None
        array = _stacked(ts)
    else:
        array = inputs.queries(given, "points")
    if np.shape(array)[-1:] != (ndim,):
        raise ValueError(
            f"points has shape {np.shape(array)}, but the grid has {ndim} dimensions. "
            "Put the coordinates on the last axis."
        )
    return array


def coordinates(given: Sequence[object], ndim: int) -> list[Queries]:
    """The arguments of `on_grid`."""
    if len(given) != ndim:
        raise ValueError(
            f"on_grid got {len(given)} coordinates, but the grid has {ndim} dimensions. "
            "Pass one array for each, as separate arguments."
        )
    return [inputs.queries(t, f"t{i}") for i, t in enumerate(given)]


def orders(nu: Sequence[int] | None, ndim: int) -> tuple[int, ...]:
    """The order of the derivative along each axis."""
    if nu is None:
        return (0,) * ndim
    if not isinstance(nu, Sequence) and np.ndim(nu) == 0:
        raise TypeError(f"nu = {nu!r} does not say along which axis. Pass one order for each.")
    return tuple(map(options.order, options.per_axis("nu", nu, ndim)))


def checked_values(values: object, nodes: Sequence[NodeSet]) -> HostOrDevice:
    """The same, finite except on padding, and equal on the two sides of each seam."""
    array = value_array(values, nodes)
    used = reduce(np.logical_and.outer, (axis.in_use() for axis in nodes))
    used = used.reshape(used.shape + (1,) * (array.ndim - used.ndim))
    inputs.require_finite("values", array, used, _FOR_A_HOLE)
    for i, axis in enumerate(nodes):
        unpadded = array if is_traced(array) or used.all() else np.where(used, on_host(array), 0)
        agreed = agreeing(axis.x, unpadded, axis.scheme.period, i, f"values along axis {i}")
        if agreed is not unpadded:  # it was traced, and may now hold NaN
            array = agreed
    return array


def for_each_axis(given: Mapping[str, object], ndim: int) -> list[GivenOptions]:
    """From options that were each given once, or for each axis."""
    lists = {name: options.per_axis(name, value, ndim) for name, value in given.items()}
    return [GivenOptions(**{name: lists[name][i] for name in lists}) for i in range(ndim)]


def implied(
    given: Sequence[GivenOptions], extrapolate: object, default: Method
) -> list[GivenOptions]:
    """The options of each axis, with their method filled in."""
    if isinstance(extrapolate, list):
        settings = options.per_axis("extrapolate", extrapolate, len(given))
    else:  # one setting, for the axes that have ends
        settings = [extrapolate if axis.period is None else True for axis in given]
    return [registry.implied(*pair, default) for pair in zip(given, settings, strict=True)]


def extrapolation(extrapolate: Settings, periods: Sequence[float | None]) -> Settings:
    """A list with a setting for each axis, or one setting for all the axes that have ends."""
    if isinstance(extrapolate, list):
        settings = options.per_axis("extrapolate", extrapolate, len(periods))
        return [options.extrapolation(*pair) for pair in zip(settings, periods, strict=True)]
    setting = options.extrapolation(extrapolate, None if None in periods else periods[0])
    # The sides are compared as text, since 0.0 == False.
    if len(periods) == 2 and isinstance(setting, tuple) and repr(setting[0]) != repr(setting[1]):
        raise ValueError(
            f"extrapolate = {extrapolate!r} is ambiguous on a grid of two axes. For one setting on "
            f"each axis pass the list {[*setting]!r}. For below and above on both axes pass "
            f"{[setting, setting]!r}, with True for an axis that has a period."
        )
    return setting
