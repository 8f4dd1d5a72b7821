"""The public table and its antiderivative."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh import _inputs, _options
from jaxfh._arrays import from_columns, is_traced, real_dtype, result_dtype, to_columns
from jaxfh._frozen import Frozen
from jaxfh._inputs import Numbers
from jaxfh._options import Extrapolate
from jaxfh._sharding import around, spec_of, with_auto_axes
from jaxfh._tables import pieces, roots
from jaxfh._tables.pieces import Pieces
from jaxfh._weights import Weights, in_dtype


class Table(Frozen):
    """What `Interpolator.tabulate` returns: the same function, in constant time per query.

    It is a pytree whose leaves are derived from x and y. To change y, tabulate again.
    """

    _leaves = ("_breaks", "_uneven", "_coefficients", "_weights", "_y")
    _static = ("axis", "extrapolate")

    _breaks: Array
    _uneven: Array
    _coefficients: Array
    _weights: Weights  # without `order`, an integer leaf that `grad` would refuse
    _y: Array  # sorted along its axis
    axis: int
    extrapolate: Extrapolate

    def __call__(self, t: Numbers, nu: int = 0) -> Array:
        """The nu-th derivative at t, with the shape and extrapolation of the `Interpolator`."""
        return _derivative(self, _inputs.queries(t), _options.order(nu))

    def antiderivative(self) -> "Antiderivative":
        """The integral from the smallest node, as a function of its upper limit."""
        return _antiderivative(self)

    def integrate(self, a: Numbers, b: Numbers) -> Array:
        """The integral from a to b, which broadcast, and take the place of t in the shape."""
        lower, upper = _inputs.queries(a, "a"), _inputs.queries(b, "b")
        try:
            np.broadcast_shapes(np.shape(lower), np.shape(upper))
        except ValueError:
            raise ValueError(
                f"a has shape {np.shape(lower)} and b {np.shape(upper)}. Make them broadcast."
            ) from None
        return _between(self, lower, upper)

    def roots(self) -> Array:
        """Every real root between the end nodes, sorted, each once. Needs concrete scalar y."""
        if is_traced(self):
            raise TypeError(
                "x or y is traced, but the number of roots depends on their values. "
                "Call roots outside jit, grad and vmap."
            )
        y = np.asarray(self._y)
        if y.ndim != 1 or np.iscomplexobj(y):
            raise ValueError(
                f"y has shape {y.shape} and dtype {y.dtype}, but roots needs one real value for "
                "each node. Interpolate one real channel at a time."
            )
        series = np.asarray(self._coefficients)[..., 0]
        if not np.isfinite(series).all():
            raise ValueError("x or y holds a NaN, an infinity or a repeated node. Remove it.")
        if not y.any() and len(y) > 1:
            raise ValueError("y is 0 at every node, so every point is a root. Test for that first.")
        x = np.asarray(self._weights.x)
        found = roots.find(np.asarray(self._breaks), series, x, y) if len(y) > 1 else x[y == 0]
        return _inputs.on_device(found)

    def _pieces(self, dtype: Any) -> Pieces:
        if self._breaks.ndim != 1:
            raise ValueError("This Table is a batch, with leading axes. Use it under jax.vmap.")
        order = jnp.arange(len(self._weights.x), dtype=jnp.int32)
        w = in_dtype(replace(self._weights, order=order), dtype)
        breaks, series = jnp.asarray(self._breaks, dtype), jnp.asarray(self._coefficients, dtype)
        return Pieces(breaks, self._uneven, series, w, to_columns(self._y, self.axis, dtype))


class Antiderivative(Frozen):
    """What `antiderivative` returns: a callable pytree that is 0 at the smallest node."""

    _leaves = ("_table", "_starts", "_means")
    _static = ()

    _table: Table
    _starts: Array
    _means: Array

    def __call__(self, t: Numbers, nu: int = 0) -> Array:
        """The integral up to t, or its nu-th derivative, with the table's shape."""
        nu = _options.order(nu)
        return self._table(t, nu - 1) if nu else _integral(self, _inputs.queries(t))


def _shaped(function: Callable[..., Array], table: Table, t: Array, *extra: Array) -> Array:
    """Call `function(pieces, t, *extra)` in one real dtype, and give it the shape of y."""
    dtype = real_dtype(result_dtype(t, table._y))

    def compute(table: Table, t: Array, *extra: Array) -> Array:
        out = function(table._pieces(dtype), *(jnp.asarray(a, dtype) for a in (t, *extra)))
        return from_columns(out, table._y, table.axis)

    return with_auto_axes(compute, around(table._y, table.axis, spec_of(t)), table, t, *extra)


@partial(jax.jit, static_argnums=2)
def _derivative(table: Table, t: Array, nu: int) -> Array:
    return _shaped(partial(pieces.derivative, nu=nu, extrapolate=table.extrapolate), table, t)


@jax.jit
def _antiderivative(table: Table) -> Antiderivative:
    starts, means = pieces.integrated(table._pieces(table._breaks.dtype))
    return Antiderivative._of(_table=table, _starts=starts, _means=means)


@jax.jit
def _integral(f: Antiderivative, t: Array) -> Array:
    function = partial(pieces.integral, extrapolate=f._table.extrapolate)
    return _shaped(function, f._table, t, f._starts, f._means)


@jax.jit
def _between(table: Table, a: Array, b: Array) -> Array:
    dtype = real_dtype(result_dtype(a, b, table._y))
    limits = jnp.stack(jnp.broadcast_arrays(jnp.asarray(a, dtype), jnp.asarray(b, dtype)))
    lower, upper = jnp.unstack(_integral(_antiderivative(table), limits), axis=table.axis)
    return upper - lower
