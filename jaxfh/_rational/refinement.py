"""Which pieces a table of r needs on some nodes, and how many terms, whatever the values are."""

from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from jaxfh._axes.arrangement import arrange
from jaxfh._engine.arrays import is_traced, on_host
from jaxfh._inputs.options import Scheme
from jaxfh._method import NodeSet
from jaxfh._rational import candidates, lebesgue, sampling
from jaxfh._rational.sampling import MOST_TERMS
from jaxfh._rational.weights import AnyWeights

MOST_NODES = 2**15  # unless they are concrete and equispaced
TOLERANCE = 450  # in units of eps · Λ · max|y|, which makes 1e-13 in float64

_LONG = 2048  # nodes, beyond which O(n²) work outweighs compilation
_TERMS_UNREFINED = 36  # where pieces cannot be halved
_HALVINGS = 40


class Layout(NamedTuple):
    """The plan of a table."""

    terms: int
    breaks: np.ndarray | None = None  # None for the nodes themselves
    lebesgue: float | None = None  # None where it must be estimated under the trace
    convolve: bool = False


def _trial_sizes(w: AnyWeights, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The largest size of each coefficient on each piece, for some trial values of ±1."""
    trials = 8 if len(w.x) <= _LONG else 3
    signs = np.random.default_rng(0).choice([-1, 1], (len(w.x), trials)).astype(left.dtype)
    signs[:, 0] = (-1) ** np.arange(len(w.x))
    return np.abs(sampling.at_once(w, signs, left, right)).max(2).astype(float)


def _negligible(sizes: np.ndarray, constant: float, halvings: int, eps: float) -> np.ndarray:
    """For each two neighbouring terms of each piece, whether they are too small to matter.

    They may reach a tenth of the tolerance, plus the rounding errors of r. Both scale with the
    Lebesgue function. That is at least the `height`, and more where halving fails to help.
    """
    height = np.maximum(sizes.sum(1, keepdims=True), 1)
    local = np.minimum(height * 2.0**halvings, constant)
    return ~(sizes[:, 1:] + sizes[:, :-1] > eps * local * (TOLERANCE / 10 + 2 * height))


@lru_cache(maxsize=16)
def _refined(nodes: bytes, given: np.dtype, dtype: np.dtype, scheme: Scheme) -> Layout:
    """Halve each interval until the series of the trials have converged on all its pieces."""
    with np.errstate(all="ignore"):
        axis, _ = arrange(np.frombuffer(nodes, given).astype(float), scheme.period, given, False)
        w = candidates.build(axis.x, scheme)
        constant = float(lebesgue.estimate(w))
        w = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), w)
    x = w.axis.edges
    if len(x) == 1:
        return Layout(terms=3, breaks=w.axis.breaks, lebesgue=constant)

    breaks = [x]
    left = x[:-1]
    right = x[1:]
    terms = 3
    peak = constant  # the pieces may find a narrow one that the estimate missed
    for halvings in range(_HALVINGS):
        sizes = _trial_sizes(w, left, right)
        peak = float(np.fmax.reduce(sizes[:, 0], initial=peak))
        negligible = _negligible(sizes, constant, halvings, float(np.finfo(dtype).eps))
        done = negligible[:, -2:].all(1)
        spare = np.cumprod(negligible[done, ::-1], 1).sum(1)  # pairs at the end of each series
        terms = max(terms, MOST_TERMS + 1 - int(spare.min(initial=MOST_TERMS)))

        middle = left + (right - left) / 2
        halve = ~done & (left < middle) & (middle < right)
        if not halve.any() or halve.sum() > 8 * len(x) + 1024:
            break
        breaks.append(middle[halve])
        left = np.r_[left[halve], middle[halve]]
        right = np.r_[middle[halve], right[halve]]
    return Layout(
        terms=terms if done.all() else MOST_TERMS,
        breaks=np.sort(np.concatenate(breaks)) if len(breaks) > 1 else None,
        lebesgue=peak,
    )


def _convolves(x: np.ndarray, traced_y: bool) -> bool:
    """Whether to sample by FFT. That ignores the rounding of x, so fewer nodes must have none."""
    if len(x) <= _LONG:
        return traced_y and len(x) > _LONG // 4 and bool(np.ptp(np.diff(np.sort(x))) == 0)
    even = np.linspace(float(x.min()), float(x.max()), len(x))
    return bool(np.abs(np.sort(x) - even).max() <= 4 * np.finfo(x.dtype).eps * np.abs(x).max())


def layout_for(nodes: NodeSet, dtype: np.dtype, traced_y: bool) -> Layout:
    """The layout for these nodes. Traced ones cannot be inspected, and get many terms."""
    scheme = nodes.settled()
    x = None if is_traced(nodes.x) else on_host(nodes.x)
    if x is not None and not scheme.period and _convolves(x.astype(dtype), traced_y):
        # The intervals at the ends need the most terms, and are the same on a short grid.
        short = _refined(np.arange(4 * scheme.d + 64, dtype=dtype).tobytes(), dtype, dtype, scheme)
        terms = short.terms if short.breaks is None else _TERMS_UNREFINED
        return Layout(terms=terms, lebesgue=short.lebesgue, convolve=True)
    if len(nodes.x) > MOST_NODES:
        reason = "traced" if x is None else "periodic" if scheme.period else "not equispaced"
        raise ValueError(
            f"x has {len(nodes.x)} nodes that are {reason}, on which a table takes O(n²) to build; "
            f"the limit is {MOST_NODES}. Split the data into shorter tables, or use concrete "
            "equispaced nodes such as those of np.linspace."
        )
    if x is None:
        return Layout(terms=_TERMS_UNREFINED)
    return _refined(x.tobytes(), x.dtype, dtype, scheme)
