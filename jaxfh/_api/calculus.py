"""What can be asked of a table, in the caller's terms: any dtype, axis and sharding."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._api.registry import LOCAL_TERMS, Method, named
from jaxfh._axes.arrangement import argsort, unpadded
from jaxfh._curves.curve import Traits
from jaxfh._curves.extrapolation import Outside, filled
from jaxfh._curves.inversion import invert, obstacles
from jaxfh._engine import arrays
from jaxfh._engine.arrays import HostOrDevice, from_columns, is_traced, on_device, on_host
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.pytrees import PyTree
from jaxfh._engine.sharding import Spec, around, jit_auto, spec_of
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs.conversion import Numbers
from jaxfh._inputs.options import Extrapolate
from jaxfh._pieces import chebyshev, integrals, roots
from jaxfh._pieces.lookup import as_curve, within_ends
from jaxfh._pieces.polynomial import Pieces

_FROM_Y = "p.series", "p.y", "means", "sums", "starts"  # of an integral's operands
_WIDTH = 16  # numbers of working memory for a limit of an integral
_ON_FLATS = ", or method='monotone' if y only has flat stretches."


class Tabular:
    """The fields of a `Table`."""

    _breaks: Array
    _uneven: Array
    _coefficients: Array
    _weights: PyTree  # what `NodeSet.beyond` needs, with the nodes as `x`; or None
    _y: Array  # sorted along its axis
    axis: int
    extrapolate: Extrapolate
    period: float | None = None
    _narrow: bool = False  # whether the nodes were given in float32
    method: Method | None = "rational"  # None if traced nodes decided

    @property
    def _traits(self) -> Traits:
        return named(self.method).traits

    @property
    def _x(self) -> Array:
        """The nodes that `_y` belongs to."""
        return self._breaks if self._weights is None else self._weights.x


def require_one_channel(y: HostOrDevice, method: str) -> None:
    """Raise unless y is one real value for each node."""
    if y.ndim != 1 or y.dtype.kind == "c":
        raise ValueError(
            f"y has shape {y.shape} and dtype {y.dtype}, but {method} needs one real value for "
            "each node. Interpolate one real channel at a time, or call under jax.vmap."
        )


def require_invertible(x: HostOrDevice, y: HostOrDevice, period: object, traits: Traits) -> None:
    """Raise unless y rises or falls along x as the method needs, as far as can be seen."""
    require_one_channel(y, "inverse")
    if period is not None:
        raise ValueError(
            f"period = {period} makes every value recur, so there is no inverse. "
            "Use solve(value) for all the t in one period."
        )
    if len(y) == 1:
        raise ValueError("x has one node, so r is constant and has no inverse. Give two or more.")
    if not is_traced(x, y):
        x = on_host(x)
        order = unpadded(x, argsort(x, x))
        x, y = x[order], on_host(y)[order]
        if obstacles(x, y, traits).any():
            # Name the place where y departs from the direction in which it sets out.
            first = (y != y[0]).argmax()
            wrong = obstacles(np.r_[x, np.inf], np.r_[y, y[first]], traits)[:-1]
            fault = "monotone: it" if traits.monotone else "strictly monotone: it stalls or"
            raise ValueError(
                f"y is not {fault} turns at x = {x[wrong.argmax()]}, so r has no inverse. Use "
                "solve(value) for every t with r(t) = value"
                + (". It must not be constant." if traits.monotone else _ON_FLATS)
            )


def _spec(table: Tabular, ts: list[Array], **_: object) -> Spec:
    """The Explicit mesh axes of a result, from those of the most sharded of the queries `ts`."""
    rank = max(map(jnp.ndim, ts))
    specs = [(None,) * (rank - jnp.ndim(t)) + spec_of(t) for t in ts]
    return around(table._y, table.axis, max(specs, key=lambda spec: len(jax.tree.leaves(spec))))


def _pieces(table: Tabular, ts: list[Array]) -> tuple[Pieces, list[Array]]:
    """The table's pieces, and the queries broadcast together, in one real dtype."""
    if table._breaks.ndim != 1:
        raise ValueError("This Table is a batch, with leading axes. Use it under jax.vmap.")
    dtype, period, stored = arrays.working_dtype(*ts, table._y), table.period, table._coefficients
    outside = Outside.of(table.extrapolate, bool(period), table._narrow)
    outside = reduce(Outside.for_queries, ts, outside)
    needed = outside.has("rational")
    beyond = named(table.method).beyond(table._weights, dtype) if needed else None
    given = table._breaks, table._uneven, stored, *ts
    breaks, uneven, series, *ts = (jnp.asarray(a, dtype) for a in given)
    y, narrow = arrays.to_columns(table._y, table.axis, dtype), stored.dtype == jnp.float32
    p = Pieces(breaks, uneven, series, y, None, beyond, table._traits, outside, period, narrow)
    return p, [*jnp.broadcast_arrays(*ts)]


@jit_auto("nu", spec=_spec)
def derivative(table: Tabular, ts: list[Array], nu: int) -> Array:
    p, (t,) = _pieces(table, ts)
    (out,) = as_curve(p)(p.wrap(t), range(nu, nu + 1))
    out = filled(out, None if nu else table._y, (t, p.breaks, p.outside))
    return from_columns(out, table._y, table.axis)


@jit_auto(spec=_spec)
def between(table: Tabular, ts: list[Array]) -> Array:
    p, (a, b) = _pieces(table, ts)
    sums = integrals.running_sums(p)
    run = partial(as_primitive, integrals.between, table._y.dtype.kind == "c", linear=_FROM_Y)
    (out,) = run(queries={"a": a, "b": b}, width=_WIDTH * p.y.shape[1], p=p, sums=sums)
    return from_columns(out, table._y, table.axis)


@jit_auto()
def antiderivative(table: Tabular) -> tuple[Tabular, Array, Array]:
    """A copy that can be donated, the integral up to each piece, and the running means' series."""
    sums = integrals.running_sums(p := _pieces(table, [])[0])
    (starts,) = as_primitive(integrals.starts_of, linear=_FROM_Y, sums=sums)
    return jax.tree.map(jnp.copy, table), starts, chebyshev.running_mean(p.series)


@jit_auto(spec=_spec)
def up_to(table: Tabular, ts: list[Array], starts: Array, means: Array) -> Array:
    p, (t,) = _pieces(table, ts)
    run = partial(as_primitive, integrals.up_to, table._y.dtype.kind == "c", linear=_FROM_Y)
    (out,) = run(queries={"t": t}, p=p, means=means, starts=starts)
    return from_columns(out, table._y, table.axis)


@jit_auto("narrow", spec=_spec)
def inverse(table: Tabular, ts: list[Array], narrow: bool) -> Array:
    """The t at which the table is [v]. Its values are `narrow` if they were given in float32."""
    p, (v,) = _pieces(table, ts)
    outside = p.outside._replace(narrow=p.outside.narrow or narrow)
    return invert(within_ends(p), v, table._x.astype(v.dtype), p.y[:, 0], outside, p.traits, False)


@jit_auto(spec=_spec)
def quantile(table: Tabular, ts: list[Array], starts: Array, means: Array) -> Array:
    p, (v,) = _pieces(table, ts)
    return integrals.quantile(v, p, table._x.astype(v.dtype), means, starts)


def solutions(table: Tabular, value: Numbers, nu: int) -> Array:
    """Each t at which the nu-th derivative is `value`, found by NumPy."""
    if is_traced(table):
        raise TypeError(
            "x or y is traced, but the number of roots depends on their values. "
            "Call roots and solve outside jit, grad and vmap."
        )
    level, y = inputs.number("value", value), on_host(table._y)
    require_one_channel(y, "solve")
    breaks, series, x = map(on_host, (table._breaks, table._coefficients, table._x))
    if not np.isfinite(series).all():
        raise ValueError("x or y holds a NaN, an infinity or a repeated node. Remove it.")
    if len(y) == 1:
        return on_device(x[(0 * y if nu else y) == level])
    if table.period is not None and x[-1] == x[-2]:  # the empty piece of a closed periodic table
        breaks, series, x, y = breaks[:-1], series[:-1], x[:-1], y[:-1]
    find = roots.of_exact if table._traits.piecewise else partial(roots.of_smooth, breaks)
    if table.method is None and not series[:, LOCAL_TERMS:].any():  # its nodes decided on pieces
        find, series = roots.of_exact, series[:, :LOCAL_TERMS]
    found = find(x, series[..., 0], y, level, nu, table.period is not None)
    if found is None:
        slope = f"The derivative is {level:g} throughout, to rounding"
        what = slope if nu else f"y is {level:g} at every node"
        raise ValueError(f"{what}, so every point is a root. Test for that first.")
    return on_device(found)
