"""Checks of what a fit is given, as far as it is concrete."""

from typing import NamedTuple

import numpy as np

from jaxfh._calibration.least_squares import coverage
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine.arrays import HostOrDevice, is_traced, on_host
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._method import NodeSet

_REMEDY = "Add observations, use fewer nodes, or pass smoothing > 0."


class Checked(NamedTuple):
    """sigma and the smoothing as numbers, and a sentence if some t is far beyond the nodes."""

    sigma: Queries
    smoothing: Queries
    beyond: str = ""


def _amount(name: str, value: Numbers) -> Queries:
    """Like a query, but an integer such as 10**30 may be rounded."""
    return inputs.queries(float(value) if type(value) is int else value, name)


def _amounts(sigma: Numbers, smoothing: Numbers, shapes: list[tuple[int, ...]]) -> Checked:
    sigma, smoothing = _amount("sigma", sigma), _amount("smoothing", smoothing)
    if np.shape(sigma) not in shapes:
        raise ValueError(
            f"sigma has shape {np.shape(sigma)}. Broadcast it to one of the shapes {shapes}."
        )
    if np.ndim(smoothing) != 0:
        raise ValueError(f"smoothing has shape {np.shape(smoothing)}. Pass one number.")
    problem = "it must be positive. To leave an observation out, pass inf."
    inputs.require("sigma", sigma, lambda s: s > 0, problem)
    problem = "it must be finite and not negative. Pass 0 for none."
    inputs.require("smoothing", smoothing, lambda s: np.isfinite(s) & (s >= 0), problem)
    return Checked(sigma, smoothing)


def _used(sigma: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """For each entry of t or of the observations, whether any sigma of it is finite."""
    finite = np.isfinite(sigma).any(tuple(range(len(shape), sigma.ndim)))
    return np.broadcast_to(finite.reshape(finite.shape + (1,) * (len(shape) - finite.ndim)), shape)


def _beyond(x: np.ndarray, t: np.ndarray, outside: Outside) -> str:
    """A sentence if t passes an end by more than its gap. It raises where r would be NaN."""
    sentence = (
        f"t lies beyond the nodes: it spans {t.min():.6g} to {t.max():.6g}, and x only "
        f"{x[0]:.6g} to {x[-1]:.6g}. Extend x, or leave those observations out with sigma=inf."
    )
    outside = outside._replace(narrow=outside.narrow or t.dtype == np.float32)
    with np.errstate(over="ignore"):
        masks = outside.masks(t.astype(float), x)
    distances, far = (x[0] - t.min(), t.max() - x[-1]), False
    for (kind, _), mask, distance, beside in zip(
        outside.sides, masks, distances, (x[:2], x[-2:]), strict=True
    ):
        if kind == "nan" and mask.any():
            raise ValueError(f"extrapolate makes the curve NaN outside x, but {sentence}")
        far |= kind != "fill" and 0 < np.ptp(beside) < distance
    return sentence if far else ""


def checked(
    nodes: NodeSet, outside: Outside, t: Queries, amounts: list[Numbers], *observed: HostOrDevice
) -> Checked:
    """Raise if the concrete ones of these arguments are bad, or cannot determine y."""
    shapes = list(dict.fromkeys([(), np.shape(t), *(o.shape for o in observed)]))
    found = _amounts(amounts[0], amounts[1], shapes)
    if np.size(t) == 0:
        raise ValueError("t is empty, so nothing determines y. Pass some observations.")
    if is_traced(found.sigma):  # any row may be left out
        return found
    deviations = on_host(found.sigma)
    if deviations.size and not np.isfinite(deviations).any():
        raise ValueError("sigma is inf throughout, so nothing determines y. Keep some finite.")
    problem = "it must be finite. Remove that observation, or leave it out with sigma=inf."
    for name, array in zip(("t", "observed"), (t, *observed), strict=False):
        inputs.require(name, array, lambda a: np.isfinite(a) | ~_used(deviations, a.shape), problem)
    if is_traced(nodes.x, t) or not deviations.size:
        return found

    axis, points = nodes.host().axis, on_host(t)[_used(deviations, np.shape(t))]
    if not axis.periodic:
        found = found._replace(beyond=_beyond(np.unique(axis.x), points, outside))
    if not is_traced(found.smoothing, observed) and on_host(found.smoothing) == 0:
        distinct, unknowns, holes = coverage(axis, points)
        cause = ""
        if distinct < unknowns:
            cause = f"t has {distinct} distinct values, too few for {unknowns:.0f} nodes"
        elif holes.any():
            start = axis.x[holes.argmax()]
            cause = f"t has no value beside a stretch of nodes that starts at x = {start}"
        if cause:
            remedy = found.beyond or _REMEDY
            raise ValueError(f"The observations do not determine y: {cause}. {remedy}")
    return found


def require_determined(result: HostOrDevice, beyond: str) -> None:
    """Raise if a solver has given NaN."""
    if not is_traced(result) and np.isnan(on_host(result)).any():
        remedy = beyond or (
            "Values of t that differ only by rounding, or by whole periods, count as one. Add "
            "observations where there are few, or use fewer nodes or lower degrees; smoothing > 0 "
            "needs only two distinct t."
        )
        raise ValueError(
            "The observations do not determine y: at these t the problem is singular to working "
            f"precision. {remedy}"
        )
