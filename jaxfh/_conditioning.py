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
_LIMIT_FOR_CHOSEN = 1e8
WELL_CONDITIONED = 100.0
_FALLBACKS = ((12, 4), (8, 4), (6, 3), (4, 2), (2, 0), (1, 0), (0, 0))
_ALL_INTERVALS = 128
_GROUPS = 16


class ConditioningWarning(UserWarning):
    """The degrees amplify errors in y, rounding included, by a large factor on these nodes."""

    __module__ = "jaxfh"


def end_weights(t: Any, w: Weights) -> tuple[Any, Any, Any]:
    """w_j(t) for a vector t: the factor of every ξ_j, and the first and last d nodes' extras."""
    xp = namespace(t)
    lower, upper = (End(w.e).stacked((t - x) / w.h) for x in (w.x[0], w.x[-1]))
    alpha, beta = lower[:, :1], upper[:, :1]
    return alpha * beta, beta * dot(lower[:, 1:], w.zeta), alpha * dot(upper[:, 1:], w.eta)


def _suspect_intervals(w: Weights) -> Any:
    """The outermost intervals, and in each of a few stretches the one with the least weight."""
    xp, n = namespace(w.x), len(w.x) - 1
    if n <= _ALL_INTERVALS:
        return xp.arange(n)
    strength = (xp.abs(w.xi[:-1]) + xp.abs(w.xi[1:])) / xp.diff(w.x)
    groups = xp.pad(strength, (0, -n % _GROUPS), "edge").reshape(_GROUPS, -1)
    weakest = xp.minimum(groups.argmin(1) + groups.shape[1] * xp.arange(_GROUPS), n - 1)
    return xp.concatenate([weakest, np.array([0, 1, n - 2, n - 1], weakest.dtype)])


def estimate(w: Weights) -> Any:
    """A lower bound of the Lebesgue constant that is usually close. Takes NumPy weights too."""
    xp, x, d = namespace(w.x), w.x, w.d
    intervals = _suspect_intervals(w)
    left, gap, rest = x[intervals], x[intervals + 1] - x[intervals], len(x) - d
    largest = xp.ones((), x.dtype)
    for fraction in (0.25, 0.5, 0.75) if len(x) > 1 else ():
        shift = fraction * gap
        common, lower, upper = end_weights(left + shift, w)
        weights = common * w.xi[None]
        weights += xp.pad(lower, ((0, 0), (0, rest)))
        weights += xp.pad(upper, ((0, 0), (rest, 0)))
        weights /= ((left[:, None] - x[None]) + shift[:, None]) / w.h
        largest = xp.maximum(largest, (xp.abs(weights).sum(1) / xp.abs(weights.sum(1))).max())
    return largest


def concrete_estimate(w: Weights) -> float:
    """`estimate` for NumPy weights; infinite where they overflow."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(estimate(w), nan=np.inf, posinf=np.inf))


def _frames_inside_package() -> int:
    frame: FrameType | None = sys._getframe(1)
    folder, count = os.path.dirname(__file__) + os.sep, 0
    while frame is not None and frame.f_code.co_filename.startswith(folder):
        frame, count = frame.f_back, count + 1
    return count


def warn_if_ill_conditioned(w: Weights, degrees: Degrees, name: str) -> None:
    """Warn, at the user's line, if NumPy weights are too ill-conditioned for their degrees."""
    constant = concrete_estimate(w)
    if constant <= (_LIMIT_FOR_CHOSEN if degrees.chosen else _LIMIT_FOR_DEFAULTS):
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
