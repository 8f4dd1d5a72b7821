"""Calibration: the values that best explain observations, and their uncertainty."""

import jax
import numpy as np
from jax import Array

from jaxfh._calibration import solvers
from jaxfh._curves.interpolator import Interpolator
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._inputs.options import Method
from jaxfh._jax.arrays import HostOrDevice, is_traced, on_device, on_host, working_dtype
from jaxfh._jax.unstable import at_source
from jaxfh._nodes.node_set import NodeSet

_REMEDY = "Add observations, use fewer nodes, or pass smoothing > 0."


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
    sigma: Numbers | None = None,
    smoothing: Numbers = 0.0,
) -> Interpolator:
    """The interpolant on the nodes x that fits the observations best, by least squares.

    Args:
        x: The nodes, as for `Interpolator`, with its `d`, `e`, `balanced` and `period`.
        method: "rational" or "local".
        t: Where the observations were made, of any shape.
        observed: Real or complex, of shape t.shape + channels.
        sigma: Their standard deviations: a scalar, or of the shape of t or of `observed`.
        smoothing: The weight of the squared second differences of y.

    Raises:
        ValueError: If the observations do not determine y. Traced, y is NaN instead.

    Example:
        >>> t = np.linspace(0, 2, 50)
        >>> print(jaxfh.fit([0, 1, 2], t, 1 + t**2).y.round(8))
        [1. 2. 5.]
    """
    options.require_linear(method, "a fit by least squares")
    nodes, t = NodeSet.checked(x, d, e, balanced, period, method), inputs.queries(t)
    observed = inputs.floats("observed", observed, real=False)
    if observed.shape[: np.ndim(t)] != np.shape(t):
        raise ValueError(
            f"observed has shape {observed.shape}, which does not start with that of t, "
            f"{np.shape(t)}. Give one observation for each t, with any channels last."
        )
    inputs.require_finite("observed", observed)
    sigma = 1.0 if sigma is None else sigma
    arguments = _checked(nodes, t, sigma, smoothing, observed)
    with at_source(arguments):
        y = solvers.fitted(*arguments)
    _require_determined(y)
    return Interpolator._of(x=nodes.x, y=y, axis=0, extrapolate=True, **nodes.scheme._asdict())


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
    smoothing: Numbers = 0.0,
) -> Array:
    """The covariance, of shape (n+1, n+1), of the y that `fit` gives for the same arguments.

    It does not depend on the observed values. `sigma` is a scalar or has the shape of t.
    With smoothing it is the posterior covariance, for a prior given by the penalty.
    If it is beyond the range of float32 it comes in float64; traced, it is then NaN.
    """
    options.require_linear(method, "a covariance")
    nodes = NodeSet.checked(x, d, e, balanced, period, method)
    out, matrix, unit = solvers.covariance(*_checked(nodes, inputs.queries(t), sigma, smoothing))
    _require_determined(matrix)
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
    options.require_linear(r.method, "a standard error")
    t, nodes = inputs.queries(t), r._nodes()
    matrix = inputs.floats("covariance", covariance)
    if matrix.shape != (len(nodes.x),) * 2:
        raise ValueError(
            f"covariance has shape {matrix.shape}, but r has {len(nodes.x)} nodes. "
            "Pass the result of fit_covariance for the same nodes."
        )
    inputs.require_finite("covariance", matrix)
    w, order, _ = nodes.linear(working_dtype(t, nodes.x, matrix))
    return solvers.standard_error(t, w, order, matrix, options.order(nu), r._outside())


def _checked(
    nodes: NodeSet, t: Queries, sigma: Numbers, smoothing: Numbers, *observed: HostOrDevice
) -> list[object]:
    """The arguments for a solver. It raises if concrete ones cannot determine y."""
    sigma, smoothing = _amount("sigma", sigma), _amount("smoothing", smoothing)
    shapes = list(dict.fromkeys([(), np.shape(t), *(o.shape for o in observed)]))
    if np.shape(sigma) not in shapes:
        raise ValueError(
            f"sigma has shape {np.shape(sigma)}. Broadcast it to one of the shapes {shapes}."
        )
    if np.ndim(smoothing) != 0:
        raise ValueError(f"smoothing has shape {np.shape(smoothing)}. Pass one number.")
    if np.size(t) == 0:
        raise ValueError("t is empty, so nothing determines y. Pass some observations.")
    inputs.require_finite("t", t)
    problem = "it must be finite and positive. To ignore an observation, remove it."
    inputs.require("sigma", sigma, lambda s: np.isfinite(s) & (s > 0), problem)
    problem = "it must be finite and not negative. Pass 0 for none."
    inputs.require("smoothing", smoothing, lambda s: np.isfinite(s) & (s >= 0), problem)

    if not is_traced(nodes.x, t, sigma, smoothing, observed) and on_host(smoothing) == 0:
        w = nodes.host().w
        distinct, unknowns, holes = solvers.coverage(w, on_host(t))
        if distinct < unknowns:
            raise ValueError(
                f"The observations do not determine y: t has {distinct} distinct values, too few "
                f"for {unknowns:.0f} nodes. {_REMEDY}"
            )
        if holes.any():
            raise ValueError(
                "The observations do not determine y: t has no value beside a stretch of nodes "
                f"that starts at x = {w.x[holes.argmax()]}. {_REMEDY}"
            )
    dtype = working_dtype(nodes.x, t, sigma, smoothing, *observed)
    if type(smoothing) is float:  # beyond the dtype's range, the fit is a line anyway
        smoothing = min(smoothing, float(np.finfo(dtype).max))
    amounts = [on_device(dtype.type(a)) if type(a) is float else a for a in (sigma, smoothing)]
    return [*nodes.linear(dtype)[:2], t, *amounts, *observed]


def _amount(name: str, value: Numbers) -> Queries:
    """Like a query, but an integer such as 10**30 may be rounded."""
    return inputs.queries(float(value) if type(value) is int else value, name)


def _require_determined(result: Array) -> None:
    if not is_traced(result) and np.isnan(on_host(result)).any():
        raise ValueError(
            "The observations do not determine y: at these t the problem is singular to working "
            "precision. Values of t that differ only by rounding, or by whole periods, count as "
            "one. Add observations where there are few, or use fewer nodes or lower degrees; "
            "smoothing > 0 needs only two distinct t."
        )
