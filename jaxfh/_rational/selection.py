"""`select_degrees`: choosing d and e for some data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from jaxfh._engine.arrays import is_traced, on_host
from jaxfh._engine.pytrees import Public
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers
from jaxfh._rational import lebesgue, validation
from jaxfh._rational.candidates import WELL_CONDITIONED
from jaxfh._rational.weights import line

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

    Examples:
        >>> choice = jaxfh.select_degrees([0, 1, 2], [0, 1, 4])
        >>> r = jaxfh.Interpolator([0, 1, 2], [0, 1, 4], d=choice.d, e=choice.e)
    """

    d: int
    e: int
    error: float | None
    lebesgue_constant: float


def select_degrees(
    x: Numbers, y: Numbers | None = None, *, axis: int = 0, balanced: bool | None = None
) -> DegreeChoice:
    """Choose d ≤ 20 and e for the rational method, by cross-validation on concrete data.

    Args:
        x: Two or more distinct real nodes in any order, of shape (n+1,).
        y: Their values, of which the channels are compared in their own units. Without y, the
            choice is the highest order d − e whose Lebesgue constant is at most about 100.
        axis: The axis of y that runs over the nodes.
        balanced: True to choose among balanced weights, and not the paper's. Pass that on
            together with d and e.

    Returns:
        A `DegreeChoice`.

    Raises:
        TypeError: If x or y is traced.
        ValueError: If there is only one node, or as `Interpolator` does for x and y.

    Examples:
        >>> choice = jaxfh.select_degrees(np.arange(40))
        >>> choice.d - choice.e, choice.error
        (12, None)
    """
    if is_traced(x, y):
        raise TypeError(
            "x or y is traced, but select_degrees needs their values. Call it outside jit, grad "
            "and vmap, and pass its d and e in."
        )
    given = on_host(inputs.nodes(x))
    balanced = bool(options.balancing(balanced))
    if len(given) < 2:
        raise ValueError("x has one node, which leaves nothing to choose. Use d=0 and e=0.")
    order = np.argsort(given)
    nodes = given.astype(float)[order]
    error = None
    with np.errstate(all="ignore"):  # pairs that overflow are left out
        if y is None:
            d, e = _highest_order(nodes, balanced)
        else:
            values, axis = inputs.values(y, np.ones(len(nodes), bool), axis)
            rows = np.moveaxis(on_host(values), axis, 0)[order]
            d, e, error = _by_cross_validation(nodes, rows, balanced)
        constant = lebesgue.survey(line(nodes, d, e, balanced, d), refine=True)
    return DegreeChoice(d=d, e=e, error=error, lebesgue_constant=constant)


def _highest_order(x: ndarray, balanced: bool) -> tuple[int, int]:
    """The best conditioned d and e of the highest order d − e that has a well conditioned pair."""
    highest = min(_HIGHEST, len(x) - 1)
    full = [line(x, d, d, balanced, d) for d in range(highest + 1)]

    def constant(d: int, e: int) -> ndarray:
        w = full[d]  # a lower e only has fewer rows
        return lebesgue.estimate(w._replace(zeta=w.zeta[:e], eta=w.eta[:e]))

    for order in range(highest, -1, -1):
        least, d = min((constant(d, d - order), d) for d in range(order, highest + 1))
        if least <= WELL_CONDITIONED:
            break
    return d, d - order


def _by_cross_validation(x: ndarray, y: ndarray, balanced: bool) -> tuple[int, int, float]:
    if y.size == 0:
        raise ValueError("y has no channels, so nothing to validate on. Leave y out.")
    rounding = float(np.finfo(y.dtype).eps)
    y = y.reshape(len(x), -1)
    y = (np.concatenate([y.real, y.imag], 1) if np.iscomplexobj(y) else y).astype(float)
    if len(x) == 2:  # the line, and the error of predicting one node from the other
        return 1, 0, float(max(np.abs(y[1] - y[0]).max(), rounding * np.abs(y).max()))
    scale = np.abs(y).max() or 1.0
    roughness = np.abs(np.diff(y / scale, min(4, len(x) - 1), axis=0)).max(0)
    roughest = y[:, np.argsort(roughness)[-_CHANNELS:]] / scale
    d, e, error = validation.best_pair(x, roughest, min(_HIGHEST, len(x) - 2), balanced)
    return d, e, float(max(error, rounding) * scale)
