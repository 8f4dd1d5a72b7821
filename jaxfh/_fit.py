"""Calibration: the values that best explain observations, and their uncertainty."""

from typing import Any

import numpy as np
from jax import Array

from jaxfh import _fit_evaluation, _inputs, _options
from jaxfh._arrays import is_traced
from jaxfh._inputs import Numbers
from jaxfh._interpolator import Interpolator
from jaxfh._nodes import checked_weights, weights_of
from jaxfh._weights import Weights

_REMEDY = "Add observations, use fewer nodes, or pass smoothing > 0."


def fit(
    x: Numbers,
    t: Numbers,
    observed: Numbers,
    *,
    d: int | None = None,
    e: int | None = None,
    sigma: Numbers | None = None,
    smoothing: Numbers = 0.0,
) -> Interpolator:
    """The interpolant on the nodes x that fits the observations best, by least squares.

    Args:
        x: The nodes, as for `Interpolator`, with its degrees `d` and `e`.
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
    x = _inputs.nodes(x)
    degrees = _options.degrees(len(x), d, e)
    w, t = weights_of(x, degrees, "x"), _inputs.queries(t)
    observed = _inputs.floats("observed", observed, real=False)
    if observed.shape[: np.ndim(t)] != np.shape(t):
        raise ValueError(
            f"observed has shape {observed.shape}, which does not start with that of t, "
            f"{np.shape(t)}. Give one observation for each t, with any channels last."
        )
    _inputs.require_finite("observed", observed)
    sigma = 1.0 if sigma is None else sigma
    y = _checked(_fit_evaluation.fitted, w, t, sigma, smoothing, observed)
    return Interpolator._of(x=x, y=y, d=degrees.d, e=degrees.e, axis=0, extrapolate=True)


def fit_covariance(
    x: Numbers,
    t: Numbers,
    *,
    sigma: Numbers,
    d: int | None = None,
    e: int | None = None,
    smoothing: Numbers = 0.0,
) -> Array:
    """The covariance, of shape (n+1, n+1), of the y that `fit` gives for the same arguments.

    It does not depend on the observed values. `sigma` is a scalar or has the shape of t.
    With smoothing it is the posterior covariance, for a prior given by the penalty.
    """
    return _checked(
        _fit_evaluation.covariance, checked_weights(x, d, e), _inputs.queries(t), sigma, smoothing
    )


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
    w, _ = r._prepared()
    matrix = _inputs.floats("covariance", covariance)
    if matrix.shape != (len(w.x),) * 2:
        raise ValueError(
            f"covariance has shape {matrix.shape}, but r has {len(w.x)} nodes. "
            "Pass the result of fit_covariance for the same nodes."
        )
    _inputs.require_finite("covariance", matrix)
    return _fit_evaluation.standard_error(
        _inputs.queries(t), w, matrix, _options.order(nu), r.extrapolate
    )


def _checked(solver: Any, w: Weights, t: Any, sigma: Any, smoothing: Any, *observed: Any) -> Array:
    """Check the design, call the solver, and raise if concrete input determines nothing."""
    sigma, smoothing = _inputs.queries(sigma, "sigma"), _inputs.queries(smoothing, "smoothing")
    shapes = [(), np.shape(t), *(o.shape for o in observed)]
    if np.shape(sigma) not in shapes:
        raise ValueError(
            f"sigma has shape {np.shape(sigma)}. Broadcast it to one of the shapes {shapes}."
        )
    if np.ndim(smoothing) != 0:
        raise ValueError(f"smoothing has shape {np.shape(smoothing)}. Pass one number.")
    if np.size(t) == 0:
        raise ValueError("t is empty, so nothing determines y. Pass some observations.")
    _inputs.require_finite("t", t)
    problem = "it must be finite and positive. To ignore an observation, remove it."
    _inputs.require("sigma", sigma, lambda s: np.isfinite(s) & (s > 0), problem)
    problem = "it must be finite and not negative. Pass 0 for none."
    _inputs.require("smoothing", smoothing, lambda s: np.isfinite(s) & (s >= 0), problem)

    concrete = not is_traced(w, t, sigma, smoothing, observed)
    if concrete and smoothing == 0:
        x = np.asarray(w.x)
        distinct, holes = _fit_evaluation.coverage(x, np.asarray(t))
        if distinct < len(x):
            raise ValueError(
                f"The observations do not determine y: t has {distinct} distinct values, too few "
                f"for {len(x)} nodes. {_REMEDY}"
            )
        if holes.any():
            raise ValueError(
                "The observations do not determine y: t has no value beside a stretch of nodes "
                f"that starts at x = {x[holes.argmax()]}. {_REMEDY}"
            )
    out, determined = solver(w, t, sigma, smoothing, *observed)
    if concrete and not is_traced(determined) and not determined:
        raise ValueError(
            "The observations do not determine y: at these t the problem is singular to working "
            "precision. Add observations where there are few, use fewer nodes or lower degrees, "
            "or pass more smoothing."
        )
    return out
