"""Which pieces a table has, and how many terms. That depends on the nodes, never on y."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxfh._formula import conditioning, periodic
from jaxfh._formula.quotient import AnyWeights
from jaxfh._inputs.options import Scheme
from jaxfh._jax.arrays import is_traced, on_host
from jaxfh._nodes.node_set import NodeSet, on_the_host
from jaxfh._tables import sampling

MOST_NODES = 2**15  # unless they are concrete and equispaced
TOLERANCE = 450  # in units of eps · Λ · max|y|, which makes 1e-13 in float64

_LONG = 2048  # nodes, beyond which O(n²) work outweighs compilation
_TERMS_UNREFINED = 36  # where pieces cannot be halved
_MOST_TERMS = 26
_HALVINGS = 40


class Layout(NamedTuple):
    """The plan of a table."""

    terms: int
    breaks: np.ndarray | None = None  # None for the nodes themselves
    lebesgue: float | None = None  # None where it must be estimated under the trace
    convolve: bool = False


def plan(nodes: NodeSet, dtype: np.dtype) -> Layout:
    """The layout for these nodes. Traced ones cannot be inspected, and get many terms."""
    count, scheme = len(nodes.x), nodes.settled()
    x = None if is_traced(nodes.x) else on_host(nodes.x)
    if x is not None and count > _LONG and not scheme.period and _is_equispaced(x.astype(dtype)):
        # The intervals at the ends need the most terms, and are the same on a short grid.
        short = _refined(np.arange(4 * scheme.d + 64, dtype=dtype).tobytes(), dtype, dtype, scheme)
        terms = short.terms if short.breaks is None else _TERMS_UNREFINED
        return Layout(terms, None, short.lebesgue, convolve=True)
    if count > MOST_NODES:
        reason = "traced" if x is None else "periodic" if scheme.period else "not equispaced"
        raise ValueError(
            f"x has {count} nodes that are {reason}, on which a table takes O(n²) to build; the "
            f"limit is {MOST_NODES}. Split the data into shorter tables, or use concrete "
            "equispaced nodes such as those of np.linspace."
        )
    return Layout(_TERMS_UNREFINED) if x is None else _refined(x.tobytes(), x.dtype, dtype, scheme)


def _is_equispaced(x: np.ndarray) -> bool:
    even = np.linspace(float(x.min()), float(x.max()), len(x))
    return bool(np.abs(np.sort(x) - even).max() <= 4 * np.finfo(x.dtype).eps * np.abs(x).max())


def _probe(w: AnyWeights, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The size of each coefficient on each piece, for trial values of ±1."""
    probes = 8 if len(w.x) <= _LONG else 3
    signs = np.random.default_rng(0).choice([-1, 1], (len(w.x), probes)).astype(left.dtype)
    signs[0::2, 0], signs[1::2, 0] = 1, -1
    return np.abs(sampling.at_once(w, signs, left, right, _MOST_TERMS)).max(2)


@lru_cache(maxsize=16)
def _refined(nodes: bytes, given: np.dtype, dtype: np.dtype, scheme: Scheme) -> Layout:
    """Halve each interval until the series of the probes have converged on all its pieces."""
    w, eps = on_the_host(np.frombuffer(nodes, given), scheme).weights, float(np.finfo(dtype).eps)
    with np.errstate(all="ignore"):
        lebesgue = float(conditioning.estimate(w))
        w = type(w)(*(np.asarray(leaf, dtype) for leaf in w))
    x = periodic.edges(w)
    if len(x) == 1:
        return Layout(3, np.repeat(x, 2), lebesgue)
    breaks, left, right, terms = [x], x[:-1], x[1:], 3
    peak = lebesgue  # the pieces may find a narrow one that the estimate missed
    for halvings in range(_HALVINGS):
        sizes = _probe(w, left, right).astype(float)
        peak = float(np.fmax.reduce(sizes[:, 0], initial=peak))
        height = np.maximum(sizes.sum(1, keepdims=True), 1)
        # Terms may reach a tenth of the tolerance, plus the rounding errors of r. Both scale with
        # the Lebesgue function, which is at least `height`, and more where halving fails to help.
        local = np.minimum(height * 2.0**halvings, lebesgue)
        converged = ~(sizes[:, 1:] + sizes[:, :-1] > eps * local * (TOLERANCE / 10 + 2 * height))
        done = converged[:, -2:].all(1)
        needed = np.cumprod(converged[done, ::-1], 1).sum(1)
        terms = max(terms, _MOST_TERMS + 1 - int(needed.min(initial=_MOST_TERMS)))
        middle = left + (right - left) / 2
        halve = ~done & (left < middle) & (middle < right)
        if not halve.any() or halve.sum() > 8 * len(x) + 1024:
            break
        breaks.append(middle[halve])
        left, right = np.r_[left[halve], middle[halve]], np.r_[middle[halve], right[halve]]
    refined = np.sort(np.concatenate(breaks)) if len(breaks) > 1 else None
    return Layout(terms if done.all() else _MOST_TERMS, refined, peak)
