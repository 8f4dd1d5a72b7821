"""Whether observations reach all the nodes of a fit. It is for NumPy's arrays or JAX's."""

import jax.numpy as jnp
import numpy as np

from jaxfh._axes import search
from jaxfh._engine.arrays import A, PyTree, namespace, take
from jaxfh._method import Prepared

_HOLE = 3  # nodes in a row with no observation beside them


def distinct(nodes: Prepared, t: A) -> A:
    """The number of different points among the t."""
    xp = namespace(t)
    return 1 + (xp.diff(xp.sort(nodes.axis.wrap(t))) > 0).sum()


def _counts_below(edges: PyTree, t: PyTree) -> tuple[PyTree, PyTree]:
    """For each edge, how many t lie before it, and how many before it or on it."""
    xp = namespace(t)
    last_reached = np.searchsorted(edges, t, "right") - 1 if xp is np else search.bisect(edges, t)
    first_of_repeats = xp.searchsorted(edges, edges)
    is_on_edge = t == take(edges, last_reached)
    last_passed = xp.where(is_on_edge, take(first_of_repeats, last_reached) - 1, last_reached)

    def running_count(last: PyTree) -> PyTree:
        if xp is np:
            return np.bincount(last + 1, minlength=len(edges)).cumsum()
        return jnp.bincount(last + 1, length=len(edges)).cumsum()

    return running_count(last_reached), running_count(last_passed)


def holes(nodes: Prepared, t: A) -> A:
    """For each node, whether a stretch without observations starts at it."""
    xp = namespace(t)
    axis = nodes.axis
    index = xp.arange(len(axis.x), dtype=np.int32)
    x = xp.where((index < nodes.distinct) | axis.periodic, axis.x, np.inf)
    edges = xp.pad(x, 1, constant_values=(-np.inf, np.inf))
    before, up_to = _counts_below(edges, axis.wrap(t))

    # No t lies strictly between the two edges around the stretch.
    is_empty = up_to[: -_HOLE - 1] == before[_HOLE + 1 :]
    first = index[: max(len(x) - _HOLE + 1, 0)]
    if axis.periodic:  # a hole across the seam is left to the test of rank
        is_empty &= (first > 0) & (first < len(first) - 1)
    return is_empty & (first + _HOLE <= nodes.distinct)
