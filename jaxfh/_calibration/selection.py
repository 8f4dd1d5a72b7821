"""Choosing d and e for a table."""

from dataclasses import dataclass

import numpy as np

from jaxfh._calibration.cross_validation import best_pair
from jaxfh._formula import conditioning, weights
from jaxfh._formula.choice import WELL_CONDITIONED
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers
from jaxfh._jax.arrays import is_traced, on_host
from jaxfh._jax.pytrees import Public

_HIGHEST = 20
_CHANNELS = 96  # of more than this, only the roughest take part


@dataclass(frozen=True)
class DegreeChoice(metaclass=Public):
    """What `select_degrees` returns.

    Attributes:
        d: The degree of the local polynomials.
        e: The number of extra polynomials at each end.
        error: An estimate of the largest interpolation error; None without y.
        lebesgue_constant: The factor by which these degrees can amplify errors in y.
    """

    d: int
    e: int
    error: float | None
    lebesgue_constant: float


def select_degrees(
    x: Numbers, y: Numbers | None = None, *, axis: int = 0, balanced: bool | None = None
) -> DegreeChoice:
    """Choose d ≤ 20 and e for concrete data, by cross-validation over all channels of y.

    Without y, choose the highest order d − e whose Lebesgue constant is at most about 100.
    The choice is among the paper's weights, or with `balanced=True` among balanced ones; pass
    that on together with d and e.

    Example:
        >>> choice = jaxfh.select_degrees(np.arange(40))
        >>> choice.d - choice.e, choice.error
        (12, None)
    """
    if is_traced(x, y):
        raise TypeError(
            "x or y is traced, but select_degrees needs their values. Call it outside jit, grad "
            "and vmap, and pass its d and e in."
        )
    nodes, balanced = on_host(inputs.nodes(x)), bool(options.balancing(balanced))
    if len(nodes) < 2:
        raise ValueError("x has one node, which leaves nothing to choose. Use d=0 and e=0.")
    order = np.argsort(nodes)
    points, error = nodes.astype(float)[order], None
    with np.errstate(all="ignore"):  # pairs that overflow are left out
        if y is None:
            d, e = _highest_order(points, balanced)
        else:
            values, axis = inputs.values(y, len(points), axis)
            rows = np.moveaxis(on_host(values), axis, 0)[order]
            d, e, error = _by_cross_validation(points, rows, balanced)
        constant = conditioning.survey(weights.line(points, d, e, balanced, d), refine=True)
    return DegreeChoice(d, e, error, constant)


def _highest_order(x: np.ndarray, balanced: bool) -> tuple[int, int]:
    full = [weights.line(x, d, d, balanced, d) for d in range(min(_HIGHEST, len(x) - 1) + 1)]
    for order in reversed(range(len(full))):
        constant, d = min(
            (conditioning.estimate(w._replace(zeta=w.zeta[:e], eta=w.eta[:e])), order + e)
            for e, w in enumerate(full[order:])
        )
        if constant <= WELL_CONDITIONED:
            break
    return d, d - order


def _by_cross_validation(x: np.ndarray, y: np.ndarray, balanced: bool) -> tuple[int, int, float]:
    if y.size == 0:
        raise ValueError("y has no channels, so nothing to validate on. Leave y out.")
    y, rounding = y.reshape(len(x), -1), float(np.finfo(y.dtype).eps)
    y = (np.concatenate([y.real, y.imag], 1) if np.iscomplexobj(y) else y).astype(float)
    if len(x) == 2:  # the line, and the error of predicting one node from the other
        return 1, 0, float(max(np.abs(y[1] - y[0]).max(), rounding * np.abs(y).max()))
    scale = np.abs(y).max() or 1.0
    roughness = np.abs(np.diff(y / scale, min(4, len(x) - 1), axis=0)).max(0)
    roughest = y[:, np.argsort(roughness)[-_CHANNELS:]] / scale
    d, e, error = best_pair(x, roughest, min(_HIGHEST, len(x) - 2), balanced)
    return d, e, float(max(error, rounding) * scale)
