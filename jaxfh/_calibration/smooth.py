"""Smoothing in one call: the nodes, the penalty and the noise level all come from the data."""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxfh._api import registry
from jaxfh._api.interpolator import Interpolator
from jaxfh._api.registry import Method
from jaxfh._calibration import observations, shapes
from jaxfh._calibration.penalised import Job, by_channel
from jaxfh._calibration.result import Calibration, Interpolant
from jaxfh._calibration.shapes import Bounds, Shapes
from jaxfh._engine import arrays
from jaxfh._engine.arrays import A, is_traced, on_device, on_host
from jaxfh._engine.pytrees import PyTree
from jaxfh._engine.unstable import at_source
from jaxfh._grids import arguments
from jaxfh._grids.rectilinear import GridInterpolator
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._inputs.options import Choices, Extrapolate
from jaxfh._method import NodeSet, warn

_SAMPLE = 4096  # rows, at most, whose quantiles place the nodes


def smooth(
    t: Numbers | tuple[Numbers, ...],
    observed: Numbers,
    *,
    x: int | Numbers | Sequence[int | Numbers | None] | None = None,
    method: Method | Sequence[Method | None] | None = None,
    sigma: Numbers | None = None,
    robust: bool = False,
    shape: Shapes = None,
    bounds: Bounds = None,
    degrees_of_freedom: Numbers | None = None,
    period: float | Sequence[float | None] | None = None,
    extrapolate: Extrapolate | list[Extrapolate] = True,
) -> Calibration:
    """A smooth curve or surface through noisy observations, with its uncertainty.

    It is differentiable in t, `observed` and `sigma`, at the smoothing and weights that it chose.

    Args:
        t: Where the observations were made, of any shape and in any order. A tuple holds one
            array for each dimension of a surface.
        observed: Real, of shape `t.shape + channels`. Each channel gets its own smoothing.
        x: The nodes, their number, or None for enough of them. On a surface, one for each axis.
        method: "local", "linear" or "rational". None is "local", unless `extrapolate` implies
            the last.
        sigma: The known standard deviations: a scalar, or of the shape of t or of `observed`.
            Infinity leaves a row out. With None the noise level is estimated.
        robust: Whether to discount outliers.
        shape: "increasing", "decreasing", "convex", "concave", or a tuple of them.
        bounds: (low, high), either of which may be None. Like the shape, they hold at every t
            between the ends of a piecewise curve.
        degrees_of_freedom: Sets the smoothing, in place of the data.
        period: As for `Interpolator` or `GridInterpolator`.
        extrapolate: As for `Interpolator` or `GridInterpolator`.

    Returns:
        A `Calibration`, whose curve is an `Interpolator`, or for a tuple a `GridInterpolator`.

    Raises:
        ValueError: If the observations do not determine the curve. Traced, it is NaN instead.

    Warns:
        ConditioningWarning: If t lies far beyond given nodes, or a shape could not be met.

    Examples:
        >>> t = np.linspace(0, 3, 200)
        >>> c = jaxfh.smooth(t, np.sin(t) + 0.1 * np.random.default_rng(0).normal(size=200))
        >>> print(f"{c.curve(2.0):.1f} ± {c.standard_error(2.0):.2f}, noise {c.sigma:.1f}")
        0.9 ± 0.01, noise 0.1
    """
    is_grid = isinstance(t, tuple)
    named = {f"t[{i}]": a for i, a in enumerate(t)} if isinstance(t, tuple) else {"t": t}
    ts = {name: inputs.queries(a, name) for name, a in named.items()}
    if len(sizes := {np.shape(a) for a in ts.values()}) != 1 or (is_grid and () in sizes):
        raise ValueError(
            f"t is a tuple of coordinates with the shapes {[*map(np.shape, ts.values())]}. Pass "
            "arrays of one shape, one for each dimension; for a curve, pass a list or an array."
        )
    observed = observations.observed_at(rows := sizes.pop(), observed, real=True)
    deviations = observations.deviations(sigma, ts | {"observed": observed})
    given: dict[str, PyTree] = {"x": x, "method": method, "period": period}
    xs, methods, lengths = (
        options.per_axis(name, value, len(ts)) if is_grid else [value]
        for name, value in given.items()
    )
    asked = [Choices(None, None, None, *own) for own in zip(lengths, methods, strict=True)]
    implied = arguments.implied(asked, extrapolate if is_grid else [extrapolate], default="local")
    axes = [
        _nodes(name, ts[name], deviations, len(ts), xs[i], implied[i]) for i, name in enumerate(ts)
    ]
    names, limits = shapes.checked(shape, bounds, [None if is_grid else axes[0]])
    periods = [nodes.scheme.period for nodes in axes]
    template: Interpolant
    if is_grid:
        template = GridInterpolator._on(axes, None, arguments.extrapolation(extrapolate, periods))
        rules = template._outsides()
    else:
        setting = options.extrapolation(extrapolate, periods[0])
        template, rules = Interpolator._on(axes[0], None, setting), (axes[0].outside(setting),)
    far = "".join(map(observations.beyond, axes, rules, ts.values(), [deviations] * len(ts)))
    freedom = observations.freedom(degrees_of_freedom, [(), observed.shape[len(rows) :]])

    dtype = arrays.working_dtype(*ts.values(), observed, deviations, *(nodes.x for nodes in axes))
    known, robust = sigma is not None, options.flag("robust", robust)
    job = Job(rules, known, robust, names, float(np.finfo(dtype).eps))
    data = observations.padded([*ts.values()], deviations, [observed], dtype)
    operands = [nodes.prepared(dtype, basis=True) for nodes in axes], data, (freedom, limits)
    with at_source(operands):
        y, root, noise, freedom, weights, converged = by_channel(job, *operands)
    if not is_traced(y):
        _report(on_host(y), on_host(converged), degrees_of_freedom, far)
    if weights.shape != observed.shape:  # it was padded
        weights = weights if is_traced(weights) else on_host(weights)
        weights = on_device(weights[: math.prod(rows)].reshape(observed.shape))
    found = on_device(deviations) if known else noise, freedom, weights, converged, root
    return Calibration._unflatten((), (template.with_values(y), None, *found))


def _report(y: np.ndarray, converged: np.ndarray, freedom: object, far: str) -> None:
    if np.isnan(y).any():
        asked = f", or cannot have degrees_of_freedom = {freedom}" * (freedom is not None)
        raise ValueError(
            f"The observations do not determine the curve{asked}. It takes enough different t to "
            "fix a line, between any two repeated nodes or along each axis, and one more row to "
            "tell the noise. Add observations, or pass sigma. " + far
        )
    if far:
        warn(observations.EXTRAPOLATED + far)
    if not converged.all():
        warn("smooth did not converge, so shape or bounds may not hold exactly. Use fewer nodes.")


def _spread_out(t: A, used: A, count: int, period: float | None, even: bool) -> A:
    """Nodes from the first t to the last, half way between even ones and the quantiles."""
    xp, t, used = arrays.namespace(t, used), arrays.constant(t).ravel(), used.ravel()
    places = np.arange(count, dtype=t.dtype) / (count - (period is None))
    low, high = xp.where(used, t, np.inf).min(), xp.where(used, t, -np.inf).max()
    if period is not None:
        return places * period
    inner = low + (high - low) * places[1:-1]
    if not even:
        some = xp.sort(xp.where(used, t, np.inf)[:: -(-len(t) // _SAMPLE)])
        ranks = places[1:-1] * xp.maximum((some < np.inf).sum() - 1, 0).astype(t.dtype)
        quantiles = xp.interp(ranks, xp.arange(len(some), dtype=t.dtype), xp.minimum(some, high))
        inner = inner / 2 + quantiles / 2
    return xp.concatenate([low[None], inner.astype(t.dtype), high[None]])


def _nodes(name: str, t: Queries, sigma: Queries, ndim: int, x: PyTree, given: Choices) -> NodeSet:
    registry.require_linear(given.method, "smooth")
    own = name.replace("t", "x")
    if x is None:
        rows = observations.rounded_up(np.size(t))
        count = min(rows, max(100, min(round(4 * rows**0.4), 256)))
        x = count if ndim == 1 else max(3, round(min(rows / 2, 300) ** (1 / ndim)))
    elif isinstance(x, Sequence) or np.ndim(x):
        return registry.checked(x, given, own)
    if (count := options.integer(own, x)) < 2:
        raise ValueError(f"{own} = {count} is too few nodes. Pass 2 or more, or None.")
    xp, period = jnp if is_traced(t, sigma) else np, options.period(given.period, "")
    t, sigma = (xp.asarray(a) if xp is jnp else on_host(a) for a in (t, sigma))
    with at_source(t, sigma):
        finite = xp.isfinite(sigma).any(tuple(range(t.ndim, sigma.ndim))) | xp.zeros(t.shape, bool)
        even = ndim > 1 or not registry.named(given.method).traits.piecewise
        found = _spread_out(t, finite, count, period, even)
    if xp is np and found[0] == found[-1]:
        raise ValueError(
            f"The observations do not determine a curve: {name} is {found[0]} in every row. "
            "Add observations at other places."
        )
    if xp is np and (np.diff(found) == 0).any():  # the curve would jump there
        raise ValueError(
            f"{name} spans only {found[0]} to {found[-1]}, where {count} nodes round together in "
            f"{found.dtype}. Subtract an origin from {name}, or use float64."
        )
    if xp is jnp:
        found = found * arrays.nan_unless((jnp.diff(found) > 0).all(), found.dtype)
    return registry.checked(found, given, own)
