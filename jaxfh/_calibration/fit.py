"""Calibration: the values that best explain observations, their uncertainty, and the checks."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfh._api import registry
from jaxfh._api.interpolator import Interpolator
from jaxfh._api.registry import Method
from jaxfh._calibration import coverage, least_squares, observations
from jaxfh._engine.arrays import HostOrDevice, PyTree, is_traced, on_device, on_host, working_dtype
from jaxfh._engine.devices import beside
from jaxfh._engine.unstable import at_source
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._inputs.options import Extrapolate, GivenOptions
from jaxfh._method import NodeSet, warn

_REMEDY = "Add observations, use fewer nodes, pass smoothing > 0, or let jaxfh.smooth choose."
_ELSEWHERE = "For a shape, bounds or a surface, use jaxfh.smooth."


class _Checked(NamedTuple):
    """The arguments that `fit` and its covariance share."""

    nodes: NodeSet
    extrapolate: Extrapolate
    t: Queries
    sigma: Queries
    smoothing: Queries
    beyond: str  # a sentence if some t is far beyond the nodes

    @property
    def always_warns(self) -> bool:
        """Whether rows far beyond the nodes get a warning even if they do not bend the fit."""
        return self.extrapolate is True or options.continues_rationally(self.extrapolate)

    def solved(self, function: Callable[..., PyTree], *observed: HostOrDevice) -> PyTree:
        """The result of a function in `least_squares`."""
        smoothing = self.smoothing
        dtype = working_dtype(self.nodes.x, self.t, self.sigma, smoothing, *observed)
        if type(smoothing) is float:  # beyond the dtype's range, the fit is a line anyway
            smoothing = on_device(dtype.type(min(smoothing, float(np.finfo(dtype).max))))
        (t,), sigma, data = observations.padded([self.t], self.sigma, observed, dtype)
        operands = self.nodes.prepared(dtype, basis=True), t, sigma, smoothing, *data
        with at_source(operands):
            return function(self.nodes.outside(self.extrapolate), *operands)

    def require_determined(self, result: Array) -> None:
        """Raise if such a result is NaN, and say why."""
        if is_traced(result) or not np.isnan(on_host(result)).any():
            return
        nodes = self.nodes.host()
        t = on_host(self.t)
        t = t[observations.used(on_host(self.sigma), t.shape)]
        count = coverage.distinct(nodes, t)
        holes = coverage.holes(nodes, t)
        is_plain = on_host(self.smoothing) == 0
        if is_plain and count < nodes.distinct:
            cause = f"t has {count} distinct values, too few for {nodes.distinct:.0f} nodes"
        elif is_plain and holes.any():
            start = nodes.x[holes.argmax()]
            cause = f"t has no value beside a stretch of nodes that starts at x = {start}"
        else:
            cause = (
                "at these t the problem is singular to working precision, in which values of t "
                "that differ only by rounding, or by whole periods, count as one"
            )
        raise ValueError(f"The observations do not determine y: {cause}. {self.beyond or _REMEDY}")


def fit(
    x: Numbers,
    t: Numbers,
    observed: Numbers,
    *,
    method: Method | None = None,
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
    extrapolate: Extrapolate = True,
    sigma: Numbers | None = None,
    smoothing: Numbers = 0.0,
) -> Interpolator:
    """The interpolant on the nodes x that fits the observations best, by least squares.

    It is differentiable in all its arrays. To have the smoothing chosen for you, use `smooth`.

    Args:
        x: Real nodes in any order, of shape (n+1,).
        t: Where the observations were made, of any shape.
        observed: Real or complex, of shape `t.shape + channels`.
        method: None to let the nodes decide, or "rational", "local" or "linear".
        d: The degree of the local polynomials.
        e: The extra polynomials at each end, for the rational method.
        balanced: Whether to balance the rational weights. None may let the nodes decide.
        period: A static number, which makes the curve periodic.
        extrapolate: As for `Interpolator`. It holds for observations beyond the nodes too.
        sigma: The standard deviations: a scalar, or of the shape of t or of `observed`. An
            observation with sigma=inf is left out, and its t and its value may be NaN.
        smoothing: The weight of the squared second differences of y.

    Returns:
        An `Interpolator`, whose y has the shape `(n+1,) + channels`.

    Raises:
        ValueError: If the observations do not determine y. Traced, y is NaN instead.

    Warns:
        ConditioningWarning: If observations far beyond the nodes bend the fit.

    Examples:
        >>> t = np.linspace(0, 2, 50)
        >>> print(jaxfh.fit([0, 1, 2], t, 1 + t**2).y.round(8))
        [1. 2. 5.]
    """
    asked = GivenOptions(d=d, e=e, balanced=balanced, period=period, method=method)
    given, (observed,) = _checked(x, t, asked, extrapolate, sigma, smoothing, observed)
    y = given.solved(least_squares.fitted, observed)
    given.require_determined(y)
    r = Interpolator._on(given.nodes, y, given.extrapolate)
    if given.beyond and (given.always_warns or _bend_the_fit(r, given, observed)):
        warn(observations.EXTRAPOLATED + given.beyond)
    return beside(r, y)


def fit_covariance(
    x: Numbers,
    t: Numbers,
    *,
    sigma: Numbers,
    method: Method | None = None,
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
    extrapolate: Extrapolate = True,
    smoothing: Numbers = 0.0,
) -> Array:
    """The covariance of the y that `fit` gives for the same arguments, whatever is observed.

    With smoothing it is the posterior covariance, for a prior given by the penalty.

    Args:
        x: Real nodes in any order, of shape (n+1,).
        t: Where the observations were made, of any shape.
        sigma: Their standard deviations: a scalar, or of the shape of t.
        method: None to let the nodes decide, or "rational", "local" or "linear".
        d: The degree of the local polynomials.
        e: The extra polynomials at each end, for the rational method.
        balanced: Whether to balance the rational weights. None may let the nodes decide.
        period: A static number, which makes the curve periodic.
        extrapolate: As for `fit`.
        smoothing: The weight of the squared second differences of y.

    Returns:
        An array of shape (n+1, n+1). If it is beyond the range of float32 it comes in float64;
        traced, it is then NaN.

    Raises:
        ValueError: If the observations do not determine y, or no dtype can hold the result.

    Examples:
        >>> print(jaxfh.fit_covariance([0.5], np.linspace(0, 1, 100), sigma=0.2).round(8))
        [[0.0004]]
    """
    asked = GivenOptions(d=d, e=e, balanced=balanced, period=period, method=method)
    given, _ = _checked(x, t, asked, extrapolate, sigma, smoothing)
    out, matrix, unit = given.solved(least_squares.covariance)
    given.require_determined(matrix)
    if given.beyond and given.always_warns:
        warn(observations.EXTRAPOLATED + given.beyond)
    if is_traced(out) or np.isfinite(on_host(out)).all():
        return out
    if out.dtype == np.float64 or not jax.enable_x64.value:
        raise ValueError(
            f"sigma is about {on_host(unit):.0e}, and the covariance, which holds its square, is "
            f"beyond the range of {out.dtype}. Express y and sigma in a unit nearer to their size."
        )
    wide = on_host(matrix).astype(np.float64) * float(on_host(unit)) ** 2
    return beside(on_device(wide), out)


def standard_error(t: Numbers, r: Interpolator, covariance: Numbers, *, nu: int = 0) -> Array:
    """The standard deviation of a fitted curve at t, given the covariance of its y.

    Args:
        t: Real queries, of any shape.
        r: The `Interpolator` that `fit` returned.
        covariance: The result of `fit_covariance` for the same nodes, of shape (n+1, n+1).
        nu: The order of the derivative, a static integer.

    Returns:
        An array of the shape of t.

    Raises:
        TypeError: If r is not an `Interpolator`.
        ValueError: If its method is not linear in y, or the covariance has another shape.

    Examples:
        >>> t = np.linspace(0, 1, 100)
        >>> r = jaxfh.fit([0.5], t, np.ones(100), sigma=0.2)
        >>> covariance = jaxfh.fit_covariance([0.5], t, sigma=0.2)
        >>> print(f"{jaxfh.standard_error(0.3, r, covariance):.3f}")
        0.020
    """
    if not isinstance(r, Interpolator):
        raise TypeError(f"r is a {type(r).__name__}. Pass the Interpolator that fit returned.")
    registry.require_linear(r.method, "a standard error")
    t = inputs.queries(t)
    nodes = r._nodes()
    matrix = inputs.floats("covariance", covariance)
    if matrix.shape != (len(nodes.x),) * 2:
        raise ValueError(
            f"covariance has shape {matrix.shape}, but r has {len(nodes.x)} nodes. "
            "Pass the result of fit_covariance for the same nodes."
        )
    inputs.require_finite("covariance", matrix, remedy="Pass the result of fit_covariance.")
    prepared = nodes.prepared(working_dtype(t, nodes.x, matrix), basis=True)
    outside = nodes.outside(r.extrapolate)
    return least_squares.standard_error(t, prepared, matrix, options.order(nu), outside)


def _bend_the_fit(r: Interpolator, given: _Checked, observed: HostOrDevice) -> bool:
    """Whether the observations beyond the nodes move r by far more than the others' noise."""
    if is_traced(r, observed):
        return False
    x = on_host(r.x)
    points = on_host(given.t)
    inside = (points >= x.min()) & (points <= x[x < np.inf].max())
    with jax.ensure_compile_time_eval():
        # A fill value leaves out the rows beyond the nodes.
        y = given._replace(extrapolate=(0.0, 0.0)).solved(least_squares.fitted, observed)
        with_them = on_host(r(points[inside]))
        without = on_host(r.with_values(y)(points[inside]))
    noise = np.ma.masked_invalid(np.abs(on_host(observed)[inside] - without))
    limit = 4 * np.ma.median(noise, 0) + 1e-3 * np.abs(without).max(0, initial=0)
    return bool(np.ma.filled(np.abs(with_them - without) > limit, False).any())


def _checked(
    x: Numbers,
    t: Numbers,
    given: GivenOptions,
    extrapolate: object,
    sigma: Numbers | None,
    smoothing: Numbers,
    *observed: Numbers,
) -> tuple[_Checked, list[HostOrDevice]]:
    """Raise if the concrete ones of these arguments are bad."""
    registry.require_linear(given.method, "a fit by least squares", _ELSEWHERE)
    if isinstance(x, tuple) and any(map(np.ndim, x)):
        raise ValueError(f"x is a tuple of axes, but fit gives a curve. {_ELSEWHERE}")
    nodes = registry.checked(x, registry.implied(given, extrapolate))
    points = inputs.queries(t)
    data = [observations.observed_at(np.shape(points), a, real=False) for a in observed]
    setting = options.extrapolation(extrapolate, nodes.scheme.period)
    arrays = {"t": points, "observed": data[0]} if data else {"t": points}
    deviations = observations.deviations(sigma, arrays)

    strength = observations.amount("smoothing", smoothing)
    if np.ndim(strength):
        raise ValueError(f"smoothing has shape {np.shape(strength)}. Pass one number.")
    problem = "it must be finite and not negative. Pass 0 for none."
    inputs.require("smoothing", strength, lambda s: np.isfinite(s) & (s >= 0), problem)
    checked = _Checked(
        nodes=nodes,
        extrapolate=setting,
        t=points,
        sigma=deviations,
        smoothing=strength,
        beyond=observations.beyond(nodes, nodes.outside(setting), points, deviations),
    )
    return checked, data
