"""What a method offers. Grids, tables, calibration and the public classes use only this.

A method is a subclass of `NodeSet`, which holds a caller's nodes. From them it makes a `Prepared`
axis, which gives the curve through any values and, if that is linear in them, its basis.
"""

import os
import sys
import warnings
from dataclasses import dataclass, field
from types import FrameType
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._axes.arrangement import Permutation, arrange, refuse_repeats
from jaxfh._axes.axis import Axis
from jaxfh._axes.probes import Probes, Rows
from jaxfh._curves.curve import Curve, Traits
from jaxfh._curves.extrapolation import FREE, Outside, filled
from jaxfh._curves.inversion import invert
from jaxfh._engine import arrays, sizes
from jaxfh._engine.arrays import (
    A,
    HostOrDevice,
    Index,
    PyTree,
    is_traced,
    on_device,
    on_host,
    only,
    take,
)
from jaxfh._engine.pytrees import Public, cached
from jaxfh._engine.sharding import around, jit_auto, spec_of
from jaxfh._engine.wrapping import as_primitive
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs.options import Extrapolate, GivenOptions, Scheme, on_axis
from jaxfh._pieces.band import Kind, Window, WindowedBasis
from jaxfh._pieces.polynomial import Beyond


class Tabulated(NamedTuple):
    """The leaves of a `Table`."""

    breaks: Array
    uneven: Array  # their `unevenness`
    series: Array
    weights: PyTree  # what `NodeSet.beyond` needs
    y: Array


_P = TypeVar("_P", bound="Prepared")


class Samples(NamedTuple):
    """A caller's values, and the slopes if there are any. Both are real, or both complex."""

    y: HostOrDevice
    slopes: HostOrDevice | None = None


@dataclass(frozen=True)
class Prepared:
    """A pytree with all that a method can work out from the nodes alone, in NumPy or in JAX.

    Its methods take values in the order of the sorted nodes, as real columns.
    """

    axis: Axis
    order: Permutation
    # A piecewise method has these two `with_basis`. Any other serves as its own windowed basis,
    # with a window that holds all nodes.
    windowed: WindowedBasis | None = field(default=None, kw_only=True)
    # The node behind each index of those windows, if that is not just the index.
    extension: HostOrDevice | None = field(default=None, kw_only=True)
    kind: ClassVar[Kind] = "linear"

    @property
    def x(self) -> Array:
        """The sorted nodes, in the dtype of the work."""
        return cast(Array, self.axis.x)

    @property
    def unsorting(self) -> Permutation:
        """The inverse of `order`. Padding gets the last place, which is beyond the `distinct`."""
        if self.order is None:
            return None
        places = jnp.arange(len(self.x), dtype=jnp.int32)
        return jnp.full_like(places, len(places) - 1).at[self.order].min(places)

    @property
    def distinct(self) -> Index:
        """The number of nodes that are not padding, and do not close a circle."""
        if self.order is None:
            return self.axis.distinct
        is_repeat = self.order[1:] == self.order[:-1]
        repeats: Index = arrays.namespace(is_repeat).sum(is_repeat, dtype=np.int32)
        return self.axis.distinct - repeats

    def columns(self, y: A, axis: int) -> A:
        """A caller's values as the methods below take them."""
        return take(arrays.to_columns(y, axis, self.x.dtype), self.order)

    def curve(self, y: Array, outside: Outside = FREE, plain_only: bool = False) -> Curve:
        """The curve through y, `continued`. With `plain_only` it compiles quickly."""
        raise NotImplementedError

    def through(self, y: Array, slopes: Array | None, outside: Outside) -> Curve:
        """The same with given slopes, which are None unless the method is `sloped`."""
        return self.curve(y, outside)

    def series(self, y: Array) -> Array:
        """The Chebyshev series of each piece, if the method is piecewise."""
        raise NotImplementedError

    def with_basis(self) -> Self:
        """The same, with all that grids and the methods below need."""
        return self

    @property
    def width(self) -> int:
        """As of a `WindowedBasis`."""
        return len(self.x)

    def window(self, t: Array, nu: int, outside: Outside) -> Window:
        """As of a `WindowedBasis`."""
        (rows,) = self.basis(t, only(nu), outside)
        first = jnp.zeros(t.shape, jnp.int32)
        return Window(rows=rows, start=first, piece=first)

    def basis(self, t: Array, orders: range, outside: Outside = FREE) -> list[Array]:
        """Derivatives of the `continued` basis of a linear method, for use in `as_primitive`."""
        raise NotImplementedError

    def lebesgue(self, t: Array, shift: Array, outside: Outside = FREE) -> Array:
        """The Lebesgue function at t + shift. Only a shift of 0 may leave the nodes."""
        raise NotImplementedError

    def lebesgue_beyond(self, t: Array, outside: Outside) -> Array:
        """The same where t is beyond a "rational" side, and else 1."""
        raise NotImplementedError


@jit_auto(
    "nu", "axis", "outside", spec=lambda t, given, axis, **_: around(given.y, axis, spec_of(t))
)
def values_at(
    t: Array, nodes: Prepared, given: Samples, nu: int, axis: int, outside: Outside
) -> Array:
    """The nu-th derivative of the curve through the samples."""
    y = cast(Array, given.y)
    columns = jax.tree.map(lambda a: nodes.columns(a, axis), given)
    outside = outside.for_queries(t)
    t = jnp.asarray(t, nodes.x.dtype)
    (out,) = nodes.through(columns.y, columns.slopes, outside)(t, only(nu))
    out = filled(out, None if nu else y, (t, nodes.x, outside))
    return arrays.from_columns(out, y, axis)


def _rows(nu: int, outside: Outside, t: Array, nodes: Prepared) -> list[Array]:
    return nodes.basis(t, only(nu), outside)


@jit_auto("nu", "outside", spec=lambda t, **_: (*spec_of(t), None))
def basis_at(t: Array, nodes: Prepared, nu: int, outside: Outside) -> Array:
    """The nu-th derivative of the basis, with columns in the caller's order."""
    queries = {"t": jnp.asarray(t, nodes.x.dtype)}
    (rows,) = as_primitive(_rows, nu, outside, queries=queries, nodes=nodes)
    return take(rows, nodes.unsorting, t.ndim)


@jit_auto("outside", "traits", spec=lambda v, **_: spec_of(v))
def inverse_at(v: Array, nodes: Prepared, y: Array, outside: Outside, traits: Traits) -> Array:
    """The t at which the curve through real y of shape (n+1,) is v."""
    y = take(y, nodes.order).astype(nodes.x.dtype)
    return invert(nodes.curve(y[:, None]), v, nodes.x, y, outside, traits)


class ConditioningWarning(UserWarning, metaclass=Public):
    """The nodes amplify errors by far too much, or a fit is not to be trusted."""


def warn(message: str) -> None:
    """Warn at the user's line."""
    folder = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(folder):
        frame = frame.f_back
        level += 1
    warnings.warn(message, ConditioningWarning, stacklevel=level)


class NodeSet(Generic[_P]):
    """Nodes in the caller's order, with their scheme. They are prepared once for each precision."""

    traits: ClassVar[Traits]

    def __init__(self, x: HostOrDevice, scheme: Scheme, name: str = "x") -> None:
        self.x = x
        self.scheme = scheme
        self.name = name  # in messages
        self.asked = scheme  # what an object stores, even if these nodes have `decided` on another
        self.reused = False  # whether more values will come, so that it pays to keep more
        self.last: dict[object, _P | None] = {}  # if so, those `for_repeated_calls` of the last y
        self._cache: dict[object, object] = {}

    # What every method says.

    @classmethod
    def scheme_for(cls, count: int, given: GivenOptions, where: str) -> Scheme:
        """The checked options for `count` nodes. Errors say `where` they were given."""
        raise NotImplementedError

    @classmethod
    def prepare(cls, axis: Axis, order: Permutation, scheme: Scheme) -> _P:
        """The prepared axis, in NumPy or in JAX as the nodes are."""
        raise NotImplementedError

    def tabulate(self, given: Samples, axis: int, dtype: np.dtype, strict: bool) -> Tabulated:
        """The pieces, accurate relative to max|y| if `strict`, and else to the curve's maximum."""
        raise NotImplementedError

    def chosen(self) -> dict[str, object]:
        """The options in use, as arguments that would give the same curve."""
        raise NotImplementedError

    # What a method may add.

    def decided(self) -> "NodeSet":
        """These nodes under the method that serves them, if they have a say and are concrete."""
        return self

    @property
    def method(self) -> str | None:
        """The name of that method, or None if it is not known yet."""
        return self.scheme.method

    def settled(self) -> Scheme:
        """The scheme, with all that concrete nodes have decided written out."""
        return self.scheme

    @classmethod
    def beyond(cls, weights: PyTree, dtype: np.dtype) -> Beyond | None:
        """The curve outside a table's pieces, if it is not piecewise."""
        return None

    def for_samples(self, dtype: np.dtype, given: Samples) -> _P:
        """The nodes as they are best `prepared` for the curve through these samples."""
        return self.prepared(dtype)

    def for_repeated_calls(self, dtype: np.dtype, y: np.ndarray, axis: int) -> _P | None:
        """Concrete nodes, prepared for quick values and slopes of just this y, if they can be."""
        return None

    def warn_of_nodes(self) -> None:
        """Warn if concrete nodes do not suit the method."""

    def may_overshoot(self) -> bool:
        """Whether to check the values of a curve against the `probes`. A grid always does."""
        return False

    def amplifying(self) -> tuple[np.ndarray, Rows] | None:
        """For concrete nodes, the intervals that may amplify the most, and the basis in any."""
        return None

    # What all methods share.

    @classmethod
    def checked(cls, x: object, given: GivenOptions, name: str = "x") -> Self:
        """For the arguments of a public function."""
        x = inputs.nodes(x, name, cls.traits.piecewise, may_pad=given.period is None)
        scheme = cls.scheme_for(len(x), given, on_axis(name))
        if scheme.period is not None and not is_traced(x):
            refuse_repeats(on_host(x), scheme.period, name, cls.traits.piecewise)
        return cls(x, scheme, name)

    def probes(self) -> Probes:
        """The places at which concrete nodes amplify errors the most."""

        def compute() -> Probes:
            amplifying = self.amplifying()
            if amplifying is None:
                return Probes.none(len(self.x))
            return Probes.among(self.host().axis, *amplifying)

        return cached(self._cache if self.reused else {}, "probes", (), compute)  # they are large

    def in_use(self) -> np.ndarray:
        """Which nodes are known not to be padding."""
        may_pad = self.traits.piecewise and self.scheme.period is None
        if may_pad and not is_traced(self.x):
            return on_host(self.x) < np.inf
        return np.full(len(self.x), not may_pad)

    def require_ordered(self, y: HostOrDevice, name: str = "y") -> None:
        """Raise for complex values if the method needs to compare them."""
        if self.traits.monotone and not self.traits.linear and y.dtype.kind == "c":
            raise TypeError(
                f"{name} is complex, but method = '{self.scheme.method}' needs values that have an "
                "order. Pass method='adaptive', or the real and imaginary parts as two channels."
            )

    def outside(self, extrapolate: Extrapolate = True) -> Outside:
        """The rules for the ends, from a checked `extrapolate`."""
        return Outside.of(extrapolate, bool(self.scheme.period), self.x.dtype == np.float32)

    def host(self, basis: bool = False) -> _P:
        """Concrete nodes prepared by NumPy in float64, which needs no compilation."""

        @np.errstate(all="ignore")
        def compute() -> _P:
            if basis:
                return self.host().with_basis()
            x = on_host(self.x)
            axis, order = arrange(
                x.astype(float), self.scheme.period, x.dtype, self.traits.piecewise
            )
            order = np.asarray(order, np.int32)
            is_sorted = (np.diff(order) == 1).all()
            return self.prepare(axis, None if is_sorted else order, self.scheme)

        return cached(self._cache, ("host", basis), (), compute)

    def by_jax(self, dtype: np.dtype, ascending: bool = False) -> _P:
        """The nodes prepared afresh by JAX. They may be known to be `ascending`."""
        return _by_jax(self.x, type(self), self.scheme, dtype, ascending)

    def prepared(self, dtype: np.dtype, basis: bool = False) -> _P:
        """The nodes for work in `dtype`, which is at least as wide as their own."""

        def compute() -> _P:
            if is_traced(self.x):
                return self.prepared(dtype).with_basis() if basis else self.by_jax(dtype)
            with np.errstate(all="ignore"):
                wide = jax.tree.map(np.asarray, self.host(basis))
                return jax.tree.map(on_device, _cast(wide, dtype))

        return cached(self._cache, (dtype, basis), self.x, compute)


def _cast(nodes: _P, dtype: np.dtype) -> _P:
    return jax.tree.map(lambda a: a if a.dtype.kind == "i" else a.astype(dtype), nodes)


@jit_auto("method", "scheme", "dtype", "ascending")
def _by_jax(
    x: Array, method: type[NodeSet], scheme: Scheme, dtype: np.dtype, ascending: bool
) -> PyTree:
    wide = x.astype(arrays.widest_dtype())
    axis, order = arrange(wide, scheme.period, x.dtype, method.traits.piecewise, ascending)
    return _cast(method.prepare(axis, order, scheme), dtype)


def are_few(queries: float, nodes: int) -> bool:
    """Whether it is quicker to build a piece for each of so many queries than all the pieces."""
    return queries * sizes.NODES_PER_QUERY < nodes
