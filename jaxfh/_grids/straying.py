"""The warning that a grid's values are too rough for a method that is linear in them.

Such a method amplifies roughness near its ends, and at a corner the factors of all axes multiply.
"""

from collections.abc import Sequence

import numpy as np

from jaxfh._engine.arrays import is_traced, take
from jaxfh._grids.factor import real_table
from jaxfh._method import NodeSet, warn

_FAR = 0.2  # beyond the range of the values, as a share of it
_AMPLIFYING = 3.0  # the Lebesgue function, below which a curve can only follow its values
_PROBES = 4  # on an axis, at most


def _probes(nodes: NodeSet) -> np.ndarray:
    """The few rows of the basis that amplify the most."""
    rows = np.zeros((0, len(nodes.x))) if is_traced(nodes.x) else nodes.amplifying()
    heights = np.abs(rows).sum(1)
    most = np.argsort(-heights)[: min(_PROBES, len(nodes.x) // 3)]
    return rows[most[heights[most] > _AMPLIFYING]]


def warn_of_straying(axes: Sequence[NodeSet], values: np.ndarray) -> None:
    """Look at the places that amplify the most, on every face, edge and corner."""
    with np.errstate(all="ignore"):
        probes = [_probes(nodes) for nodes in axes]
    if not (values.size and any(map(len, probes))) or is_traced([nodes.x for nodes in axes]):
        return
    table = real_table(values, len(axes), np.dtype(float))
    for i, nodes in enumerate(axes):
        table = take(table, nodes.host().order, i)
    blocks, grid = [table], tuple(range(len(axes)))
    for i, rows in enumerate(probes):
        blocks += [np.moveaxis(np.tensordot(rows, a, (1, i)), 0, i) for a in blocks if len(rows)]
    (low, *lows), (high, *highs) = ([f(a, grid) for a in blocks] for f in (np.min, np.max))
    lowest, highest = np.min(lows, 0), np.max(highs, 0)
    size = np.maximum(high - low, 1e-3 * np.maximum(high, -low))
    if values.dtype.kind == "c":  # one part may be only the other's rounding errors
        size = size.reshape(-1, 2).max(1).repeat(2)
    if (strays := np.maximum(low - lowest, highest - high) > _FAR * size).any():
        c = strays.argmax()
        warn(
            f"values lies between {low[c]:.4g} and {high[c]:.4g}, but the interpolant reaches "
            f"{min(lowest[c], low[c]):.4g} to {max(highest[c], high[c]):.4g}: its method amplifies "
            'noise, kinks and cliffs near the edges and gaps of a grid. Pass method="adaptive".'
        )
