"""The warnings about ill-conditioned weights and rough values, and the remedies they name."""

import os
import sys
import warnings
from types import FrameType

import numpy as np

from jaxfh._engine.arrays import Flag, Index
from jaxfh._engine.pytrees import Public
from jaxfh._inputs.options import Scheme
from jaxfh._rational import choice
from jaxfh._rational.quotient import AnyWeights
from jaxfh._rational.roughness import Ruin

_FALLBACKS = ((12, 4), (8, 4), (6, 3), (4, 2), (2, 0), (1, 0), (0, 0))


class ConditioningWarning(UserWarning, metaclass=Public):
    """On these nodes, errors or roughness in the data are amplified by a large factor."""


def warn(message: str) -> None:
    """Warn at the user's line."""
    frame: FrameType | None = sys._getframe()
    folder, count = os.path.dirname(os.path.dirname(__file__)) + os.sep, 0
    while frame is not None and frame.f_code.co_filename.startswith(folder):
        frame, count = frame.f_back, count + 1
    warnings.warn(message, ConditioningWarning, stacklevel=count + 1)


def _constant(w: AnyWeights, balanced: Flag) -> float:
    """The Lebesgue constant, with more probes for balanced weights, which might have poles."""
    with np.errstate(all="ignore"):
        return choice.survey(w) if balanced else float(choice.estimate(w))


def _remedy(x: np.ndarray, scheme: Scheme) -> str:
    """The highest degrees that are well-conditioned, or failing that the least bad."""
    tried = []
    for d, e in (pair for pair in _FALLBACKS if pair[0] <= scheme.d):
        for balanced in False, True:
            other = Scheme(d, 0 if scheme.period else e, balanced, scheme.period)
            with np.errstate(all="ignore"):
                tried.append((_constant(choice.build(x, other), balanced), other))
        if min(tried)[0] <= choice.WELL_CONDITIONED:
            break
    constant, best = min(tried)
    return f"Use d={best.d}, e={best.e}, balanced={best.balanced}, which has about {constant:.2g}"


def of_weights(
    w: AnyWeights, scheme: Scheme, rung: Index | None, dtype: np.dtype, name: str
) -> str | None:
    """The message about NumPy weights, if they are ill-conditioned."""
    balanced, d = choice.options(scheme, rung)
    limit = choice.HOPELESS
    if balanced:
        limit = min(limit, 0.1 / float(np.finfo(dtype).eps))
    elif rung is not None:
        limit = choice.PAPER_LIMIT  # should the choice's few probes have missed a peak
    constant = _constant(w, balanced)
    if constant <= limit:
        return None
    size = f"about {constant:.1e}" if constant < 1e15 else "above 1e+15"
    if balanced and constant == np.inf:
        size = "unbounded, as the denominator changes sign and the interpolant has poles"
    return (
        f"d={d}, e={scheme.e}, balanced={balanced} is ill-conditioned on the nodes {name}: the "
        f"Lebesgue constant, by which errors in the values are amplified, is {size}. "
        f"{_remedy(w.x, scheme)}; or thin out nodes that almost coincide, or let "
        'jaxfh.select_degrees choose, or pass method="local" unless y steps between such nodes.'
    )


def of_ruin(ruin: Ruin, name: str, local_strays: bool, is_complex: bool) -> str:
    """The message that rough values have ruined the curve, with a remedy that suits them."""
    remedy = 'Pass method="local", which suits rough tables.'
    if local_strays and name != "x":  # a grid
        remedy = 'Make nodes that almost coincide equal or thin them out, and pass method="local".'
    elif local_strays:
        parts = ", with the real and imaginary parts as two channels" * is_complex
        remedy = f'Pass method="monotone", which stays between neighbouring values{parts}.'
    return (
        f"The uneven nodes {name} amplify the noise, rounding or kinks of these values, and the "
        f"rational curve strays: at {ruin.t:.6g} it is {ruin.value:.3g}, between values of "
        f"{ruin.left:.3g} and {ruin.right:.3g}. {remedy}"
    )
