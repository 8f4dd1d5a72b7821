"""From nodes and values to a table whose accuracy is verified."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._api.node_set import NodeSet, Sorted
from jaxfh._api.table import Table
from jaxfh._axes import periodic, search
from jaxfh._engine import arrays
from jaxfh._engine.arrays import HostOrDevice, is_traced, on_device, on_host, take
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.sharding import jit_auto
from jaxfh._engine.unstable import at_source
from jaxfh._inputs.options import Extrapolate
from jaxfh._rational import choice, layout
from jaxfh._rational.layout import TOLERANCE, by_convolution, directly, even_weights
from jaxfh._rational.paper_form import paper_form, with_order
from jaxfh._rational.quotient import AnyWeights
from jaxfh._rational.weights import Line, Paper

# What concrete nodes add: their `even_weights`, refined breaks, and the Lebesgue constant.
_Known = tuple[Line | None, Array | None, Array | None]


def tabulate(
    nodes: NodeSet, y: HostOrDevice, axis: int, extrapolate: Extrapolate, *, strict: bool
) -> Table:
    """Build a table. It must be accurate relative to max|y| if `strict`, else to max|r|."""
    dtype, scheme = arrays.working_dtype(nodes.x, y), nodes.scheme
    plan, found, even = layout.plan(nodes, dtype), nodes.sorted(dtype)._replace(rung=None), None
    if plan.convolve:
        even = even_weights(len(nodes.x), nodes.settled().d, scheme.e, dtype)
    known = jax.tree.map(lambda a: on_device(np.asarray(a, dtype)), (plan.breaks, plan.lebesgue))
    with at_source(nodes.x, y):
        form = None if scheme.period else paper_form(nodes, dtype)
        leaves, form, accurate = _build(
            found, y, form, (even, *known), plan.terms, axis, strict, is_traced(nodes.x, y)
        )
    if not is_traced(accurate) and not on_host(accurate):
        raise ValueError(
            f"No table can match the interpolant with d={nodes.settled().d}, e={scheme.e} on these "
            "nodes x to rounding: it is too ill-conditioned. Use the degrees from "
            "jaxfh.select_degrees, or evaluate the Interpolator itself."
        )
    return Table._of(
        **leaves,
        _weights=with_order(form, None, scheme.balanced),
        axis=axis,
        extrapolate=extrapolate,
        period=scheme.period,
        _narrow=nodes.x.dtype == np.float32,
    )


def _verified(
    strict: bool, series: Array, y: Array, w: AnyWeights, lebesgue: Array | None
) -> list[Array]:
    """The series, with NaN in each channel whose last coefficients are too large."""
    fixed, y = lax.stop_gradient((series, y))
    lebesgue = choice.estimate(w) if lebesgue is None else lebesgue
    scale = jnp.abs(y).max(0) if strict else jnp.abs(fixed).sum(1).max(0)
    tail = jnp.abs(fixed[:, -2:]).sum(1).max(0) / jnp.where(scale == 0, 1, scale)
    bound = TOLERANCE * float(np.finfo(y.dtype).eps) * lebesgue
    return [series * arrays.nan_unless(tail <= bound, series.dtype)]


@jit_auto("terms", "axis", "strict", "traced")
def _build(
    found: Sorted,
    y: Array,
    form: Paper,
    known: _Known,
    terms: int,
    axis: int,
    strict: bool,
    traced: bool,
) -> tuple[dict[str, Array], Paper, Array]:
    """The table's leaves, and whether every channel with finite values is accurate."""
    (w, order), (even, breaks, lebesgue) = (found.weights, found.order), known
    y = take(y, order, axis).astype(np.result_type(w.x.dtype, y.dtype))
    columns, x = arrays.to_columns(y, axis, w.x.dtype), periodic.edges(w)
    if isinstance(w, periodic.Circle):  # the table is that of one closed turn
        nothing, y = jnp.zeros((0, 0), x.dtype), periodic.merge_repeat(w, y, axis)
        form = Paper(x, w.period, nothing, jnp.zeros_like(x), nothing)
        y = jnp.concatenate([y, lax.slice_in_dim(y, 0, 1, axis=axis)], axis)
    if breaks is None:
        breaks = x if len(x) > 1 else jnp.tile(x, 2)
    if even is None:
        series = directly(w, columns, breaks, terms, traced)
    else:
        series = by_convolution(even, columns, terms)
    (series,) = as_primitive(
        _verified,
        strict,
        linear=("series", "y"),
        series=series,
        y=columns,
        w=lax.stop_gradient(w),
        lebesgue=lebesgue,
    )
    uneven = search.unevenness(breaks)
    leaves = {"_breaks": breaks, "_uneven": uneven, "_coefficients": series, "_y": y}
    return leaves, form, (jnp.isfinite(series[0, 0]) | ~jnp.isfinite(columns).all(0)).all()
