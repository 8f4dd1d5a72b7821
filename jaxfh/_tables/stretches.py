"""The roots of a local or monotone curve, on each stretch where it is continuous."""

import itertools

import numpy as np
from numpy import ndarray

from jaxfh._tables import roots

_CONTINUOUS = 3  # derivatives, at a node that is not repeated


def solve(
    x: ndarray, series: ndarray, y: ndarray, value: float, nu: int, periodic: bool
) -> ndarray | None:
    """`roots.solve` for pieces between the nodes x. Where stretches meet, the right one counts."""
    series = np.pad(series, ((0, 0), (0, 2)))  # the last two terms are taken for rounding errors
    cuts = np.flatnonzero((np.diff(x) == 0) | (nu > _CONTINUOUS))
    if not len(cuts):
        return roots.solve(x, series, x, y, value, nu, periodic)
    found, everywhere = [x[:0]], True
    for first, last in itertools.pairwise(np.unique(np.r_[0, cuts, cuts + 1, len(x) - 1])):
        nodes = x[first : last + 1]
        if nodes[0] < nodes[-1]:
            own = roots.solve(
                nodes, series[first:last], nodes, y[first : last + 1], value, nu, False
            )
            everywhere, own = everywhere and own is None, nodes if own is None else own
            keeps_end = nu > 0 and nodes[-1] == x[-1] and not periodic
            found.append(own if keeps_end else own[own < nodes[-1]])
    if x[0] == x[-1]:
        return x[-1:][(0 * y if nu else y)[-1:] == value]
    if nu == 0 and y[-1] == y.dtype.type(value) and not periodic:
        found.append(x[-1:])
    together = np.unique(np.concatenate(found))
    if periodic:
        together = roots.once_at_seam(together, np.unique(x), float(np.finfo(y.dtype).eps))
    return None if everywhere else np.unique(together)
