"""Calibration: the values that best explain observations, their uncertainty, and the checks."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfh._api import registry
from jaxfh._api.interpolator import Interpolator
from jaxfh._api.registry import Method
from jaxfh._calibration import least_squares
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine.arrays import HostOrDevice, is_traced, on_device, on_host, working_dtype
from jaxfh._engine.unstable import at_source
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._inputs.options import Choices, Extrapolate
from jaxfh._method import NodeSet, warn

_REMEDY = "Add observations, use fewer nodes, or pass smoothing > 0."
_EXTRAPOLATED = "Fitting the extrapolation bends the curve between the nodes too, and "


class _Checked(NamedTuple):
    """sigma and the smoothing as numbers, and a sentence if some t is far beyond the nodes."""

    sigma: Queries
    smoothing: Queries
    beyond: str = ""


def fit(
    x: Numbers,
    t: Numbers,
    observed: Numbers,
    *,
    method: Method = "rational",
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
    extrapolate: Extrapolate = True,
    sigma: Numbers | None = None,
    smoothing: Numbers = 0.0,
) -> Interpolator:
    """The interpolant on the nodes x that fits the observations best, by least squares.

    Args:
        x: The nodes, as for `Interpolator`, with its `d`, `e`, `balanced` and `period`.
        method: "rational", "local" or "linear".
        extrapolate: As for `Interpolator`. It holds for observations beyond the nodes too.
        t: Where the observations were made, of any shape.
        observed: Real or complex, of shape t.shape + channels.
        sigma: Their standard deviations: a scalar, or of the shape of t or of `observed`. An
            observation with sigma=inf is left out, and its t and its value may be NaN.
        smoothing: The weight of the squared second differences of y.

    Raises:
        ValueError: If the observations do not determine y. Traced, y is NaN instead.

    Example:
        >>> t = np.linspace(0, 2, 50)
        >>> print(jaxfh.fit([0, 1, 2], t, 1 + t**2).y.round(8))
        [1. 2. 5.]
    """
    registry.require_linear(method, "a fit by least squares")
    nodes, t = registry.checked(x, Choices(d, e, balanced, period, method)), inputs.queries(t)
    observed = inputs.floats("observed", observed, real=False)
    if observed.shape[: np.ndim(t)] != np.shape(t):
        raise ValueError(
            f"observed has shape {observed.shape}, which does not start with that of t, "
            f"{np.shape(t)}. Give one observation for each t, with any channels last."
        )
    extrapolate = options.extrapolation(extrapolate, nodes.scheme.period)
    outside, sigma = nodes.outside(extrapolate), 1.0 if sigma is None else sigma
    given = _checked(nodes, outside, t, [sigma, smoothing], observed)
    operands = _operands(nodes, t, given, observed)
    with at_source(operands):
        y = least_squares.fitted(outside, *operands)
    _require_determined(y, given.beyond)
    r = Interpolator._of(x=nodes.x, y=y, axis=0, extrapolate=extrapolate, **nodes.scheme._asdict())
    if given.beyond and (extrapolate is True or _bend_the_fit(r, t, given, observed)):
        warn(_EXTRAPOLATED + given.beyond)
    return r


def fit_covariance(
    x: Numbers,
    t: Numbers,
    *,
    sigma: Numbers,
    method: Method = "rational",
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
    extrapolate: Extrapolate = True,
    smoothing: Numbers = 0.0,
) -> Array:
    """The covariance, of shape (n+1, n+1), of the y that `fit` gives for the same arguments.

    It does not depend on the observed values. `sigma` is a scalar or has the shape of t.
    With smoothing it is the posterior covariance, for a prior given by the penalty.
    If it is beyond the range of float32 it comes in float64; traced, it is then NaN.
    """
    registry.require_linear(method, "a covariance")
    nodes, t = registry.checked(x, Choices(d, e, balanced, period, method)), inputs.queries(t)
    outside = nodes.outside(options.extrapolation(extrapolate, nodes.scheme.period))
    given = _checked(nodes, outside, t, [sigma, smoothing])
    out, matrix, unit = least_squares.covariance(outside, *_operands(nodes, t, given))
    _require_determined(matrix, given.beyond)
    if given.beyond and extrapolate is True:
        warn(_EXTRAPOLATED + given.beyond)
    if is_traced(out) or np.isfinite(on_host(out)).all():
        return out
    if out.dtype == np.float64 or not jax.enable_x64.value:
        raise ValueError(
            f"sigma is about {on_host(unit):.0e}, and the covariance, which holds its square, is "
            f"beyond the range of {out.dtype}. Express y and sigma in a unit nearer to their size."
        )
    return on_device(on_host(matrix).astype(np.float64) * float(on_host(unit)) ** 2)


def standard_error(t: Numbers, r: Interpolator, covariance: Numbers, *, nu: int = 0) -> Array:
    """The standard deviation of r(t, nu), of shape t.shape, if y has this covariance.

    Example:
        >>> t = np.linspace(0, 1, 100)
        >>> r = jaxfh.fit([0.5], t, np.ones(100), sigma=0.2)
        >>> covariance = jaxfh.fit_covariance([0.5], t, sigma=0.2)
        >>> print(f"{jaxfh.standard_error(0.3, r, covariance):.3f}")
        0.020
    """
    if not isinstance(r, Interpolator):
        raise TypeError(f"r is a {type(r).__name__}. Pass the Interpolator that fit returned.")
    registry.require_linear(r.method, "a standard error")
    t, nodes = inputs.queries(t), r._nodes()
    matrix = inputs.floats("covariance", covariance)
    if matrix.shape != (len(nodes.x),) * 2:
        raise ValueError(
            f"covariance has shape {matrix.shape}, but r has {len(nodes.x)} nodes. "
            "Pass the result of fit_covariance for the same nodes."
        )
    inputs.require_finite("covariance", matrix)
    found = nodes.prepared(working_dtype(t, nodes.x, matrix), basis=True)
    return least_squares.standard_error(
        t, found, matrix, options.order(nu), nodes.outside(r.extrapolate)
    )


def _operands(nodes: NodeSet, t: Queries, given: _Checked, *observed: HostOrDevice) -> list[object]:
    """The arrays for a solver."""
    sigma, smoothing, _ = given
    dtype = working_dtype(nodes.x, t, sigma, smoothing, *observed)
    if type(smoothing) is float:  # beyond the dtype's range, the fit is a line anyway
        smoothing = min(smoothing, float(np.finfo(dtype).max))
    amounts = [on_device(dtype.type(a)) if type(a) is float else a for a in (sigma, smoothing)]
    return [nodes.prepared(dtype, basis=True), t, *amounts, *observed]


def _bend_the_fit(r: Interpolator, t: Queries, given: _Checked, observed: HostOrDevice) -> bool:
    """Whether the observations beyond the nodes move r by far more than the others' noise."""
    if is_traced(r, observed):
        return False
    nodes, x, points = r._nodes(), on_host(r.x), on_host(t)
    inside = (points >= x.min()) & (points <= x.max())
    with jax.ensure_compile_time_eval():
        y = least_squares.fitted(nodes.outside((0.0, 0.0)), *_operands(nodes, t, given, observed))
        ours, theirs = (on_host(curve(points[inside])) for curve in (r, r.with_values(y)))
    noise = np.ma.masked_invalid(np.abs(on_host(observed)[inside] - theirs))
    limit = 4 * np.ma.median(noise, 0) + 1e-3 * np.abs(theirs).max(0, initial=0)
    return bool(np.ma.filled(np.abs(ours - theirs) > limit, False).any())


def _amounts(sigma: Numbers, smoothing: Numbers, shapes: list[tuple[int, ...]]) -> _Checked:
    given = (float(a) if type(a) is int else a for a in (sigma, smoothing))  # 10**30 may be rounded
    sigma, smoothing = map(inputs.queries, given, ("sigma", "smoothing"))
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
    return _Checked(sigma, smoothing)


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


def _checked(
    nodes: NodeSet, outside: Outside, t: Queries, amounts: list[Numbers], *observed: HostOrDevice
) -> _Checked:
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
        distinct, unknowns, holes = least_squares.coverage(nodes.host(), points)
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


def _require_determined(result: HostOrDevice, beyond: str) -> None:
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
