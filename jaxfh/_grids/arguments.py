"""What only grids take: points and options for each axis, and the fields that hold them."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._api import registry
from jaxfh._api.registry import Method
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine.arrays import HostOrDevice
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._inputs.options import Extrapolate, GivenOptions, Scheme
from jaxfh._method import NodeSet

Settings = Extrapolate | list[Extrapolate]


def value_array(values: object, nodes: Sequence[NodeSet]) -> HostOrDevice:
    """Values of the right shape, unchecked for finiteness."""
    array, shape = inputs.floats("values", values, real=False), tuple(len(a.x) for a in nodes)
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


class Grid:
    """The fields of a `GridInterpolator`, and its nodes."""

    axes: tuple[Array, ...]
    values: Array
    d: tuple[int, ...]
    e: tuple[int, ...]
    extrapolate: Settings
    balanced: tuple[bool | None, ...]
    period: tuple[float | None, ...]
    method: tuple[Method, ...]
    _node_sets: tuple[NodeSet, ...] | None = None

    def __call__(self, points: Numbers, nu: Sequence[int] | None = None) -> Array:
        raise NotImplementedError

    def on_grid(self, *coordinates: Numbers, nu: Sequence[int] | None = None) -> Array:
        raise NotImplementedError

    def _nodes(self) -> tuple[NodeSet, ...]:
        if self._node_sets is not None:
            return self._node_sets
        schemes = map(Scheme, self.d, self.e, self.balanced, self.period, self.method)
        names = (f"axes[{i}]" for i in range(len(self.axes)))
        nodes = tuple(map(registry.of_leaf, self.axes, schemes, names))
        if all(isinstance(x, Array) for x in self.axes):  # a NumPy leaf could be written to
            vars(self)["_node_sets"] = nodes
        return nodes

    def _outsides(self) -> tuple[Outside, ...]:
        given = self.extrapolate
        each = given if isinstance(given, list) else [given] * len(self.axes)
        return tuple(nodes.outside(own) for nodes, own in zip(self._nodes(), each, strict=True))
