"""The functions that take nodes: `interp`, the basis, and the Lebesgue function and constant."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._api import registry
from jaxfh._api.interpolator import Interpolator
from jaxfh._api.registry import Method
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine.arrays import is_traced, on_device, on_host, working_dtype
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.sharding import jit_auto, spec_of
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers
from jaxfh._inputs.options import Choices, Mode
from jaxfh._method import NodeSet, Prepared, basis_at

MOST_NODES = 2**17  # of all the sets that are kept; a node takes 50 to 2000 bytes
MOST_SETS = 64
_CANDIDATES = 32  # intervals whose maximum is refined
_ZOOM_POINTS = 17
_ZOOMS = 5

ExtrapolateWithArrays = Mode | tuple[Mode | Numbers, Mode | Numbers]
Fills = list[Array | None]  # below and above; None where the side is static

_NAMES = "extrapolate[0]", "extrapolate[1]"
_kept: OrderedDict[Hashable, NodeSet] = OrderedDict()  # the least recently used first
_lock = threading.Lock()


def interp(
    t: Numbers,
    x: Numbers,
    y: Numbers,
    *,
    slopes: Numbers | None = None,
    method: Method = "rational",
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
    nu: int = 0,
    axis: int = 0,
    extrapolate: ExtrapolateWithArrays = True,
) -> Array:
    """Build an `Interpolator` and call it at t, in one step.

    Unlike an object's, its fill values in `extrapolate=(below, above)` may be traced, and may
    be arrays with one value for each channel. The result is differentiable in them.

    The weights of recent concrete nodes are kept, so a second call with the same ones is quick.

    Example:
        >>> print(f"{jaxfh.interp(1.5, [0, 1, 2], [0, 1, 4]):.4f}")
        2.2500
    """
    static, fills, r = cast(object, extrapolate), [], Interpolator._of(_called_once=True)
    if isinstance(extrapolate, tuple | list) and len(extrapolate) == 2:  # 0.0 stands for an array
        fills = [*map(_fill, _NAMES, extrapolate)]
        static = tuple(extrapolate[i] if fills[i] is None else 0.0 for i in (0, 1))
    nodes = _recent(x, Choices(d, e, balanced, period, method))
    r._complete(nodes, y, slopes, axis, static)
    _require_fit(fills, r.y, r.axis)
    out = r(t := inputs.queries(t), nu)
    if nu or all(fill is None for fill in fills):
        return out
    x = nodes.prepared(working_dtype(out)).x
    return _with_fills(out, t, x, fills, r.axis, nodes.outside(r.extrapolate))


def _recent(x: object, given: Choices) -> NodeSet:
    """`registry.checked`. The result must not reach the user, who might donate its arrays.

    Nodes are recognised by their values, so writing to an array cannot mislead this.
    """
    x = inputs.node_array(x)
    if is_traced(x) or len(x) > MOST_NODES:
        return registry.checked(x, given)
    data = on_host(x).tobytes()
    key = data, x.dtype, registry.named(given.method).scheme_for(len(x), given, "")
    with _lock:
        if (nodes := _kept.get(key)) is not None:
            _kept.move_to_end(key)
    if nodes is not None and not cast(Array, nodes.x).is_deleted():
        nodes.warn_of_nodes()
        return nodes
    nodes = registry.checked(np.frombuffer(data, x.dtype), given)
    nodes.reused = True
    with _lock:
        _kept[key] = nodes
        while len(_kept) > MOST_SETS or sum(a.x.size for a in _kept.values()) > MOST_NODES:
            _kept.popitem(last=False)
    return nodes


def _is_static(side: object) -> bool:
    if isinstance(side, Array):  # only if it stands for a mode, so that a number is not recompiled
        known = not is_traced(side) and side.ndim == 0
        return known and (side.dtype == bool or bool(np.isnan(on_host(side))))
    if isinstance(side, np.ndarray | np.generic):
        return side.ndim == 0 and side.dtype.kind != "c"
    return not isinstance(side, list | tuple | complex) and not getattr(side, "ndim", 0)


def _fill(name: str, side: object) -> Array | None:
    if _is_static(side):
        return None
    if isinstance(side, Array | np.ndarray) and side.dtype.kind == "b":
        raise TypeError(
            f"{name} is an array of booleans or a traced one, but True and False must be static. "
            "Close over the mode, or pass numbers to fill with."
        )
    return on_device(inputs.floats(name, side, real=False))


def _require_fit(fills: Fills, y: Array, axis: int) -> None:
    """Raise unless each fill value is a scalar or has the channels of y, and y can hold it."""
    channels = y.shape[:axis] + y.shape[axis + 1 :]
    for name, fill in zip(_NAMES, fills, strict=False):
        if fill is not None and fill.shape not in ((), channels):
            raise ValueError(
                f"{name} has shape {fill.shape}, but the channels of y have shape {channels}. "
                "Pass one fill value, or one for each channel."
            )
        if fill is not None and fill.dtype.kind == "c" and y.dtype.kind != "c":
            raise TypeError(
                f"{name} is complex but y is real. Pass a real fill value, or complex y."
            )


@jit_auto("axis", "outside", spec=lambda out, **_: spec_of(out))
def _with_fills(out: Array, t: Array, x: Array, fills: Fills, axis: int, outside: Outside) -> Array:
    masks = outside.for_queries(t).masks(jnp.asarray(t, x.dtype), x)
    own = range(axis, axis + t.ndim)
    for fill, mask in zip(fills, masks, strict=True):
        if fill is not None:
            fill = (lax.expand_dims(fill, own) if fill.ndim else fill).astype(out.dtype)
            out = jnp.where(lax.broadcast_in_dim(mask, out.shape, own), fill, out)
    return out


def basis(
    t: Numbers,
    x: Numbers,
    *,
    method: Method = "rational",
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
    nu: int = 0,
) -> Array:
    """The nu-th derivatives of the basis functions at t, of shape t.shape + (n+1,).

    Example:
        >>> print(jaxfh.basis(0.5, [0, 1, 2]).round(6))
        [ 0.375  0.75  -0.125]
    """
    registry.require_linear(method, "a basis")
    t, nodes = inputs.queries(t), registry.checked(x, Choices(d, e, balanced, period, method))
    found = nodes.prepared(working_dtype(t, nodes.x), basis=True)
    return basis_at(t, found, options.order(nu), nodes.outside())


def lebesgue_function(
    t: Numbers,
    x: Numbers,
    *,
    method: Method = "rational",
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
) -> Array:
    """The sum of the absolute basis functions at t, of shape t.shape."""
    registry.require_linear(method, "the Lebesgue function")
    t, given = inputs.queries(t), Choices(d, e, balanced, period, method)
    nodes = registry.checked(x, given, warn=False)
    return _function(t, nodes.prepared(working_dtype(t, nodes.x), basis=True), nodes.outside())


def lebesgue_constant(
    x: Numbers,
    *,
    method: Method = "rational",
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
) -> Array:
    """The maximum of the Lebesgue function between the end nodes, as a scalar.

    It takes O(n²) time. Beyond about 1/eps only its being that large is meaningful.

    Example:
        >>> x = np.arange(65)
        >>> print(f"{jaxfh.lebesgue_constant(x):.0f} {jaxfh.lebesgue_constant(x, e=0):.0f}")
        11 1087
    """
    registry.require_linear(method, "the Lebesgue constant")
    nodes = registry.checked(x, Choices(d, e, balanced, period, method), warn=False)
    return _constant(nodes.prepared(nodes.x.dtype, basis=True))


@jit_auto("outside", spec=lambda t, **_: spec_of(t))
def _function(t: Array, nodes: Prepared, outside: Outside) -> Array:
    t = jnp.asarray(t, nodes.x.dtype)
    return nodes.lebesgue(t, jnp.zeros_like(t), outside)


@jit_auto()
def _constant(nodes: Prepared) -> Array:
    return as_primitive(_maximum, nodes=nodes)[0]


def _maximum(nodes: Prepared) -> list[Array]:
    """Sample every interval, then zoom in on the maxima of the highest ones."""
    x = nodes.axis.edges
    n = len(x) - 1
    if n == 0:
        return [1 + 0 * x[0]]

    def sample(nodes: Prepared, intervals: Array, fractions: Array) -> Array:
        left, right = nodes.axis.edges[intervals, None], nodes.axis.edges[intervals + 1, None]
        shift = (right - left) * fractions
        return nodes.lebesgue(jnp.broadcast_to(left, shift.shape), shift)

    def fractions(count: int) -> Array:
        return (jnp.arange(count, dtype=x.dtype)[None] + 0.5) / count

    intervals = jnp.arange(n)
    if n > _CANDIDATES:
        heights = sample(lax.stop_gradient(nodes), intervals, fractions(6 if n <= 4096 else 1))
        intervals = lax.top_k(heights.max(1), _CANDIDATES)[1]

    def zoom(centre: Array, width: Array) -> tuple[Array, Array]:
        points = jnp.clip(centre + width * (fractions(_ZOOM_POINTS) - 0.5), 0, 1)
        heights = sample(nodes, intervals, points)
        return jnp.take_along_axis(points, heights.argmax(1, keepdims=True), 1), heights.max()

    widths = (2 / _ZOOM_POINTS) ** jnp.arange(_ZOOMS, dtype=x.dtype)
    return [lax.scan(zoom, jnp.full_like(x[intervals, None], 0.5), widths)[1][-1]]
