"""A linear-time estimate of the Lebesgue constant, and the warning that rests on it."""

import os
import sys
import warnings
from types import FrameType
from typing import Any

import numpy as np

from jaxfh._arrays import dot, namespace
from jaxfh._options import Degrees
from jaxfh._sums import End
from jaxfh._weights import Weights, build

_LIMIT_FOR_DEFAULTS = 1e3
LIMIT_FOR_CHOSEN = 1e8
WELL_CONDITIONED = 100.0
_FALLBACKS = ((12, 4), (8, 4), (6, 3), (4, 2), (2, 0), (1, 0), (0, 0))
_ALL_INTERVALS = 128
_STRETCHES = 16


class ConditioningWarning(UserWarning):
    """The degrees amplify errors in y, rounding included, by a large factor on these nodes."""

    __module__ = "jaxfh"


def _suspect_intervals(w: Weights, stretches: int) -> Any:
    """The outermost intervals, and in each stretch the one with the least weight."""
    xp, n = namespace(w.x), len(w.x) - 1
    if n <= max(_ALL_INTERVALS, stretches):
        return xp.arange(n)
    strength = (xp.abs(w.xi[:-1]) + xp.abs(w.xi[1:])) / xp.diff(w.x)
    groups = xp.pad(strength, (0, -n % stretches), "edge").reshape(stretches, -1)
    weakest = xp.minimum(groups.argmin(1) + groups.shape[1] * xp.arange(stretches), n - 1)
    return xp.concatenate([weakest, np.array([0, 1, n - 2, n - 1], weakest.dtype)])


def _heights(w: Weights, intervals: Any, fraction: float) -> Any:
    """The Lebesgue function at one `fraction` of the way through each of some intervals."""
    xp, x, rest = namespace(w.x), w.x, len(w.x) - w.d
    left = x[intervals, None]
    distance = ((left - x[None]) + fraction * (x[intervals + 1, None] - left)) / w.h
    lower, upper = End(w.e).stacked(distance[:, 0]), End(w.e).stacked(distance[:, -1])
    alpha, beta = lower[:, :1], upper[:, :1]
    terms = alpha * beta * w.xi[None]
    terms += xp.pad(beta * dot(lower[:, 1:], w.zeta), ((0, 0), (0, rest)))
    terms += xp.pad(alpha * dot(upper[:, 1:], w.eta), ((0, 0), (rest, 0)))
    terms /= distance
    return xp.abs(terms).sum(1) / xp.abs(terms.sum(1))


def estimate(w: Weights) -> Any:
    """A lower bound of the Lebesgue constant that is usually close. Takes NumPy weights too."""
    xp, intervals = namespace(w.x), _suspect_intervals(w, _STRETCHES)
    return xp.stack([_heights(w, intervals, f) for f in (0.25, 0.5, 0.75)]).max(initial=1)


def concrete_estimate(w: Weights, *, thorough: bool = False) -> float:
    """`estimate` for NumPy weights; infinite where they overflow."""
    with np.errstate(all="ignore"):
        constant = estimate(w)
        if thorough:
            intervals = _suspect_intervals(w, 32 * _STRETCHES)
            batches = np.array_split(intervals, _STRETCHES)
            middles = np.concatenate([_heights(w, batch, 0.5) for batch in batches])
            highest = intervals[np.argsort(middles)[-_STRETCHES:]]
            heights = [_heights(w, highest, f) for f in np.linspace(0, 1, 65)[1:-1]]
            constant = np.max(heights, initial=constant)
    return float(np.nan_to_num(constant, nan=np.inf, posinf=np.inf))


def _frames_inside_package() -> int:
    frame: FrameType | None = sys._getframe(1)
    folder, count = os.path.dirname(__file__) + os.sep, 0
    while frame is not None and frame.f_code.co_filename.startswith(folder):
        frame, count = frame.f_back, count + 1
    return count


def warn_if_ill_conditioned(w: Weights, degrees: Degrees, name: str) -> None:
    """Warn, at the user's line, if NumPy weights are too ill-conditioned for their degrees."""
    constant = concrete_estimate(w)
    if constant <= (LIMIT_FOR_CHOSEN if degrees.chosen else _LIMIT_FOR_DEFAULTS):
        return
    for d, e in (pair for pair in _FALLBACKS if pair[0] <= degrees.d):
        with np.errstate(all="ignore"):
            better = concrete_estimate(build(w.x, d, e))
        if better <= WELL_CONDITIONED:
            break
    size = f"about {constant:.1e}" if constant < 1e15 else "above 1e+15"
    warnings.warn(
        f"d={degrees.d}, e={degrees.e} is ill-conditioned on the nodes {name}: the Lebesgue "
        f"constant, by which errors in the values are amplified, is {size}. Use d={d}, e={e}, "
        f"which has about {better:.2g}, or let jaxfh.select_degrees choose.",
        ConditioningWarning,
        stacklevel=_frames_inside_package() + 1,
    )
