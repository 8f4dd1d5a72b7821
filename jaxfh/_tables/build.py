"""From weights and values to a table whose accuracy is verified."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._arrays import is_traced, nan_unless, real_dtype, result_dtype, take, to_columns
from jaxfh._conditioning import estimate
from jaxfh._nodes import weights_of
from jaxfh._options import Degrees, Extrapolate
from jaxfh._search import unevenness
from jaxfh._sharding import with_auto_axes
from jaxfh._tables import layout, sampling
from jaxfh._tables.table import Table
from jaxfh._weights import Weights, in_dtype


def tabulate(w: Weights, y: Array, axis: int, extrapolate: Extrapolate, *, strict: bool) -> Table:
    """Build a table. It must be accurate relative to max|y| if `strict`, else to max|r|."""
    dtype = real_dtype(result_dtype(w.x, y))
    if dtype != w.x.dtype and not is_traced(w):  # the layout is for the wider type
        wider = weights_of(np.asarray(w.x, dtype), Degrees(w.d, w.e, True))
        w = replace(wider, order=w.order)
    plan = layout.plan(w)
    even = None
    if plan.convolve:
        even = weights_of(np.arange(len(w.x), dtype=w.x.dtype), Degrees(w.d, w.e, True))
    static = plan.terms, axis, extrapolate, strict
    table, accurate = _build(w, y, plan.breaks, even, plan.lebesgue, *static)
    if not is_traced(table) and not accurate:
        raise ValueError(
            f"No table can match the interpolant with d={w.d}, e={w.e} on these nodes x to "
            "rounding: it is too ill-conditioned. Use the degrees from jaxfh.select_degrees, "
            "or evaluate the Interpolator itself."
        )
    return table


@partial(jax.jit, static_argnums=(5, 6, 7, 8))
def _build(
    w: Weights,
    y: Array,
    breaks: Array | None,
    even: Weights | None,
    lebesgue: Array | None,
    terms: int,
    axis: int,
    extrapolate: Extrapolate,
    strict: bool,
) -> tuple[Table, Array]:
    def compute(w: Weights, y: Array, breaks: Any, even: Any, lebesgue: Any) -> tuple[Table, Array]:
        dtype = result_dtype(w.x, y)
        w = in_dtype(w, real_dtype(dtype))
        y = take(y, w.order, axis).astype(dtype)
        columns = to_columns(y, axis, w.x.dtype)
        if breaks is None:
            breaks = w.x if len(w.x) > 1 else jnp.tile(w.x, 2)
        if even is None:
            series = sampling.directly(w, columns, breaks[:-1], breaks[1:], terms)
        else:
            series = sampling.by_convolution(even, columns, terms)

        if lebesgue is None:
            lebesgue = estimate(jax.lax.stop_gradient(w))
        scale = jnp.abs(columns).max(0) if strict else jnp.abs(series).sum(1).max(0)
        bound = layout.TOLERANCE * float(np.finfo(dtype).eps) * lebesgue * scale
        tail = jnp.abs(series[:, -2:]).sum(1).max(0)
        series = series * nan_unless(tail <= bound, series.dtype)[None, None]
        table = Table._of(
            _breaks=breaks,
            _uneven=unevenness(breaks),
            _coefficients=series,
            _weights=replace(w, order=None),  # type: ignore[arg-type]
            _y=y,
            axis=axis,
            extrapolate=extrapolate,
        )
        return table, ((tail <= bound) | ~jnp.isfinite(columns).all(0)).all()

    return with_auto_axes(compute, (), w, y, breaks, even, lebesgue)
