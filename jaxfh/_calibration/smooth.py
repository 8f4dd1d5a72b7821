"""Smoothing in one call: the nodes, the penalty and the noise level all come from the data."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfh._api import registry
from jaxfh._api.interpolator import Interpolator
from jaxfh._api.registry import Method
from jaxfh._calibration import observations, placement, shapes
from jaxfh._calibration.penalised import Smoothed, by_channel
from jaxfh._calibration.problem import Job
from jaxfh._calibration.result import Calibration, Interpolant
from jaxfh._calibration.shapes import Bounds, Shapes
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine import arrays
from jaxfh._engine.arrays import PyTree, is_traced, on_device, on_host
from jaxfh._engine.devices import beside
from jaxfh._engine.unstable import at_source
from jaxfh._grids import arguments
from jaxfh._grids.rectilinear import GridInterpolator
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._inputs.options import Extrapolate, GivenOptions
from jaxfh._method import NodeSet, warn

_WORTH_MORE_NODES = 20  # the fall in AICc for which twice as many are kept


class _Attempt(NamedTuple):
    """A fit on some nodes."""

    template: Interpolant  # on those nodes, without values
    counts: list[int]
    shapes: tuple[str, ...]
    bounds: list[Queries | None]
    fit: Smoothed
    far: str  # a sentence if some t is far beyond them


def smooth(
    t: Numbers | tuple[Numbers, ...],
    observed: Numbers,
    *,
    x: int | Numbers | Sequence[int | Numbers | None] | None = None,
    method: Method | Sequence[Method | None] | None = None,
    sigma: Numbers | None = None,
    where: Numbers | None = None,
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
        x: The nodes, their number, or None for as many as the data need. On a surface, one for
            each axis.
        method: "local", "linear" or "rational". None is "local", unless `extrapolate` implies
            the last.
        sigma: The known standard deviations: a scalar, or of the shape of t or of `observed`.
            With None the noise is estimated. Along a curve it may then vary and be correlated.
        where: A boolean mask of the rows to use, of the shape of t or of `observed`. The others
            may hold NaN. An infinite sigma also leaves a row out.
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
        ValueError: If the observations do not determine the curve, or if x is None and its nodes
            leave a large part of the signal unfitted. Traced, the result is NaN instead.

    Warns:
        ConditioningWarning: If t lies far beyond given nodes, or a shape could not be met.

    Examples:
        >>> t = np.linspace(0, 3, 200)
        >>> c = jaxfh.smooth(t, np.sin(t) + 0.1 * np.random.default_rng(0).normal(size=200))
        >>> print(f"{c.curve(2.0):.1f} ± {c.standard_error(2.0):.2f}, noise {c.sigma:.1f}")
        0.9 ± 0.01, noise 0.1
    """
    is_grid = isinstance(t, tuple)
    ts = _coordinates(t)
    rows = np.shape(next(iter(ts.values())))
    observed = observations.observed_at(rows, observed, real=True)
    columns = ts | {"observed": observed}
    deviations = observations.deviations(sigma, columns, where, observations.BY_A_MASK)
    freedom = observations.freedom(degrees_of_freedom, [(), observed.shape[len(rows) :]])
    robust = options.flag("robust", robust)

    def per_axis(name: str, value: PyTree) -> Sequence[PyTree]:
        return options.per_axis(name, value, len(ts)) if is_grid else [value]

    xs = per_axis("x", x)
    pairs = zip(per_axis("period", period), per_axis("method", method), strict=True)
    asked = [
        GivenOptions(d=None, e=None, balanced=None, period=own_period, method=own_method)
        for own_period, own_method in pairs
    ]
    implied = arguments.implied(asked, extrapolate if is_grid else [extrapolate], default="local")
    growing = [own is None and freedom is None for own in xs]

    def attempt(counts: list[int]) -> _Attempt:
        """The fit with so many nodes on each axis for which the caller gave none."""
        axes = [
            _nodes(name, ts[name], deviations, len(ts), count if own is None else own, given)
            for name, own, count, given in zip(ts, xs, counts, implied, strict=True)
        ]
        names, limits = shapes.checked(shape, bounds, [None if is_grid else axes[0]])
        template = _template(axes, is_grid, extrapolate)
        rules = _rules(template)
        far = "".join(map(observations.beyond, axes, rules, ts.values(), [deviations] * len(ts)))
        dtype = arrays.working_dtype(*columns.values(), deviations, *(nodes.x for nodes in axes))
        job = Job(
            rules=rules,
            known=sigma is not None,
            robust=robust,
            shapes=names,
            judges_nodes=any(growing),
            eps=float(np.finfo(dtype).eps),
        )
        data = observations.padded([*ts.values()], deviations, [observed], dtype)
        operands = [nodes.prepared(dtype, basis=True) for nodes in axes], data, freedom, limits
        with at_source(operands):
            fit = by_channel(job, *operands)
        counts = [len(nodes.x) for nodes in axes]
        return _Attempt(
            template=template, counts=counts, shapes=names, bounds=limits, fit=fit, far=far
        )

    best = attempt([placement.first_count(math.prod(rows), len(ts))] * len(ts))
    if not is_traced(best.fit):
        best = _with_enough_nodes(best, attempt, growing, math.prod(rows))
        _report(best, degrees_of_freedom)

    fit = best.fit
    weights = fit.weights
    if weights.shape != observed.shape:  # it was padded
        padded = weights if is_traced(weights) else on_host(weights)
        weights = on_device(padded[: math.prod(rows)].reshape(observed.shape))
    result = Calibration._with(
        curve=best.template.with_values(fit.y),
        parameters=None,
        sigma=fit.sigma if sigma is None else on_device(observations.amount("sigma", sigma)),
        degrees_of_freedom=fit.freedom,
        weights=weights,
        converged=fit.converged,
        root=fit.root,
        noise=fit.noise if sigma is None and len(ts) == 1 else None,
        shape=best.shapes,
        bounds=best.bounds,
    )
    return beside(result, fit)


def _coordinates(t: Numbers | tuple[Numbers, ...]) -> dict[str, Queries]:
    """The checked coordinates of the rows, by the names that errors give them."""
    if not isinstance(t, tuple):
        return {"t": inputs.queries(t)}
    ts = {f"t[{i}]": inputs.queries(a, f"t[{i}]") for i, a in enumerate(t)}
    sizes = [np.shape(a) for a in ts.values()]
    if len(set(sizes)) != 1 or () in sizes:
        raise ValueError(
            f"t is a tuple of coordinates with the shapes {sizes}. Pass arrays of one shape, one "
            "for each dimension; for a curve, pass a list or an array."
        )
    return ts


def _template(
    axes: list[NodeSet], is_grid: bool, extrapolate: Extrapolate | list[Extrapolate]
) -> Interpolant:
    periods = [nodes.scheme.period for nodes in axes]
    if is_grid:
        return GridInterpolator._on(axes, None, arguments.extrapolation(extrapolate, periods))
    return Interpolator._on(axes[0], None, options.extrapolation(extrapolate, periods[0]))


def _rules(template: Interpolant) -> tuple[Outside, ...]:
    if isinstance(template, GridInterpolator):
        return template._outsides()
    return (template._nodes().outside(template.extrapolate),)


def _with_enough_nodes(
    first: _Attempt, attempt: Callable[[list[int]], _Attempt], growing: list[bool], rows: int
) -> _Attempt:
    """Double the nodes while the residuals of some channel ask for it.

    A doubling that gains nothing is not kept. But the next may gain, if a cycle is very fast.
    """
    best = last = first
    while True:
        verdict = jax.device_get(last.fit.verdict)
        asks = verdict.wants_nodes if last is best else verdict.needs_nodes
        counts = placement.next_counts(last.counts, growing, rows)
        if counts is None or not asks.any():
            return best
        last = attempt(counts)
        old, new = jax.device_get((best.fit, last.fit))
        gains = new.score < old.score - _WORTH_MORE_NODES
        mends = old.verdict.unfitted & ~new.verdict.unfitted & (new.score < old.score)
        fails = np.isnan(new.freedom) & ~new.verdict.unfitted
        if (gains | mends).any() and not fails.any():
            best = last


def _report(result: _Attempt, freedom: Numbers | None) -> None:
    """Raise or warn if a concrete fit is not to be trusted."""
    fit = result.fit
    if on_host(fit.is_lost).any():
        raise ValueError(observations.TOO_UNEVEN)
    if on_host(fit.verdict.unfitted).any():
        raise ValueError(
            "x is None, but the nodes that smooth takes by itself leave a large part of the signal "
            "unfitted: the residuals still follow a pattern. Pass x, with four or more nodes for "
            "each cycle. For a cycle that repeats, pass its period. To keep only the slow part "
            f"and take the rest for noise, pass x={result.counts[0]}."
        )
    if np.isnan(on_host(fit.y)).any():
        asked = f", or cannot have degrees_of_freedom = {freedom}" * (freedom is not None)
        raise ValueError(
            f"The observations do not determine the curve{asked}. It takes enough different t to "
            "fix a line, between any two repeated nodes or along each axis, and one more row to "
            "tell the noise. Add observations, or pass sigma. If a few t lie 100,000 times farther "
            "out than the rest, leave those out. " + result.far
        )
    if result.far:
        warn(observations.EXTRAPOLATED + result.far)
    if not on_host(fit.converged).all():
        warn("smooth did not converge, so shape or bounds may not hold exactly. Use fewer nodes.")


def _nodes(
    name: str, t: Queries, sigma: Queries, ndim: int, x: Numbers, given: GivenOptions
) -> NodeSet:
    """The nodes of the axis with the coordinate `name`, from themselves or from their number."""
    registry.require_linear(given.method, "smooth")
    own = name.replace("t", "x")
    if isinstance(x, Sequence) or np.ndim(x):
        return registry.checked(x, given, own)
    count = options.integer(own, x)
    if count < 2:
        raise ValueError(f"{own} = {count} is too few nodes. Pass 2 or more, or None.")

    xp = jnp if is_traced(t, sigma) else np
    places, sigma = (xp.asarray(a if xp is jnp else on_host(a)) for a in (t, sigma))
    even = ndim > 1 or not registry.named(given.method).traits.piecewise
    with at_source(places, sigma):
        in_any_channel = xp.isfinite(sigma).any(tuple(range(places.ndim, np.ndim(sigma))))
        used = xp.broadcast_to(in_any_channel, places.shape)
        nodes = placement.spread_out(places, used, count, options.period(given.period, ""), even)
    if xp is jnp:
        nodes *= arrays.nan_unless((jnp.diff(nodes) > 0).all(), nodes.dtype)
    elif nodes[0] == nodes[-1]:
        raise ValueError(
            f"The observations do not determine a curve: {name} is {nodes[0]} in every row. "
            "Add observations at other places."
        )
    elif not (np.diff(nodes) > 0).all():  # the curve would jump there
        raise ValueError(
            f"{name} spans only {nodes[0]} to {nodes[-1]}, where {count} nodes round together in "
            f"{nodes.dtype}. Subtract an origin from {name}, or use float64."
        )
    return registry.checked(nodes, given, own)
