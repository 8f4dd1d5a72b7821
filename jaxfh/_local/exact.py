"""The table of a local or monotone curve, whose pieces are that curve itself."""

import numpy as np
from jax import Array

from jaxfh._api.node_set import NodeSet, Order
from jaxfh._api.table import Table
from jaxfh._axes import search
from jaxfh._engine.arrays import HostOrDevice, is_traced, on_device, on_host, take, to_columns
from jaxfh._engine.sharding import jit_auto
from jaxfh._engine.unstable import at_source
from jaxfh._inputs.options import Extrapolate
from jaxfh._local import assembly
from jaxfh._local.knots import Knots
from jaxfh._pieces import queries

_ON_THE_HOST = 2**19  # values, up to which NumPy is done before XLA has compiled


def tabulate(
    nodes: NodeSet, y: HostOrDevice, axis: int, extrapolate: Extrapolate, dtype: np.dtype
) -> Table:
    """Build the table in `dtype`."""
    if is_traced(nodes.x, y) or y.size > _ON_THE_HOST:
        w, order, _ = nodes.sorted(dtype)
        with at_source(nodes.x, y):
            leaves = _by_jax(w, order, y, axis)
    else:
        leaves = _by_numpy(nodes.host().knots, nodes.host().order, on_host(y), axis, dtype)
    return Table._of(
        **leaves,
        _weights=None,
        axis=axis,
        extrapolate=extrapolate,
        period=nodes.scheme.period,
        _narrow=nodes.x.dtype == np.float32,
        method=nodes.scheme.method,
    )


@jit_auto("axis")
def _by_jax(w: Knots, order: Order, y: Array, axis: int) -> dict[str, Array]:
    y = take(y, order, axis).astype(np.result_type(w.x.dtype, y.dtype))
    breaks, uneven, series, *_ = queries.join(w, to_columns(y, axis, w.x.dtype)).p
    y = assembly.at_breaks(w, y, axis)
    return {"_breaks": breaks, "_uneven": uneven, "_coefficients": series, "_y": y}


def _by_numpy(
    w: Knots, order: Order, y: np.ndarray, axis: int, dtype: np.dtype
) -> dict[str, Array]:
    """The same, computed in float64."""
    y = take(y, order, axis).astype(np.result_type(dtype, y.dtype))
    with np.errstate(all="ignore"):
        series = assembly.pieces(w, to_columns(y, axis, np.float64)).astype(dtype)
        breaks = assembly.breaks(w).astype(dtype)
        uneven, y = search.unevenness(breaks), assembly.at_breaks(w, y, axis)
    leaves = {"_breaks": breaks, "_uneven": uneven, "_coefficients": series, "_y": y}
    return {name: on_device(leaf) for name, leaf in leaves.items()}
