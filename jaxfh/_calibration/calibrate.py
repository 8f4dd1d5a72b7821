"""Calibration through any model, in one call."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxfh._api.interpolator import Interpolator
from jaxfh._calibration import observations, shapes
from jaxfh._calibration.result import Calibration, values_of
from jaxfh._calibration.shapes import Bounds, Constraints, Shapes
from jaxfh._calibration.solution import Solution, solved
from jaxfh._calibration.steps import Task
from jaxfh._calibration.unknowns import inward, outward
from jaxfh._engine import arrays
from jaxfh._engine.arrays import PyTree, is_traced, on_device
from jaxfh._engine.pytrees import Frozen
from jaxfh._grids.rectilinear import GridInterpolator
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._method import NodeSet, Prepared, warn


def calibrate(
    model: Callable[..., Numbers],
    curve: PyTree,
    observed: Numbers,
    *,
    parameters: PyTree = None,
    sigma: Numbers | None = None,
    where: Numbers | None = None,
    robust: bool = False,
    shape: Shapes = None,
    bounds: Bounds = None,
    degrees_of_freedom: Numbers | None = None,
    max_steps: int = 100,
) -> Calibration:
    """The smooth curve, and any parameters, with which a model best explains the observations.

    Each call compiles the model. For many calls, wrap this one in `jax.jit`.

    Args:
        model: A JAX function that gives the shape of `observed`, and has forward or reverse
            derivatives. It is called as `model(curve)`, or `model(curve, parameters)`.
        curve: The start: an `Interpolator` or a `GridInterpolator` with real values, or a tuple
            or a dict of them. Each channel and axis gets its own smoothing.
        observed: Real numbers, of any shape.
        parameters: The start of further unknowns, as a pytree. They are not smoothed.
        sigma: The known standard deviations: a scalar, or of the shape of `observed`. With None
            the noise level is estimated.
        where: A boolean mask of the rows to use, of the shape of `observed`. The others may hold
            NaN. An infinite sigma also leaves a row out.
        robust: Whether to discount outliers.
        shape: "increasing", "decreasing", "convex", "concave" or a tuple of them, for all curves.
        bounds: (low, high) for all curves, either of which may be None.
        degrees_of_freedom: Sets the smoothing, in place of the data. It counts the parameters.
        max_steps: The most Jacobians to take.

    Returns:
        A `Calibration`. It cannot be differentiated in the observations.

    Raises:
        ValueError: If the model gives NaN at the start, or the observations do not determine the
            result or one of the parameters. Traced, the result is NaN instead.
        RuntimeError: If the model raises an error at a step of the search.

    Warns:
        ConditioningWarning: If the search does not converge.

    Examples:
        >>> t, x = np.linspace(0.1, 2, 20), np.linspace(0, 2, 9)
        >>> start = jaxfh.Interpolator(x, np.zeros(9), method="local")
        >>> c = jaxfh.calibrate(lambda rate: rate.integrate(0, t), start, t**2)
        >>> print(f"{c.curve(1.5):.4f}")
        3.0000
    """
    curves, structure = jax.tree.flatten(curve, is_leaf=lambda a: isinstance(a, Frozen))
    axes = [*map(_axes, curves or [None])]
    observed = inputs.floats("observed", observed)
    columns: dict[str, Queries] = {"observed": observed}
    deviations = observations.deviations(sigma, columns, where, observations.BY_A_MASK)
    lines = [r._nodes() if isinstance(r, Interpolator) else None for r in curves]
    names, limits = shapes.checked(shape, bounds, lines)
    freedom = observations.freedom(degrees_of_freedom, [()])
    max_steps = options.integer("max_steps", max_steps)
    if max_steps < 1:
        raise ValueError(f"max_steps = {max_steps} allows no step. Pass 1 or more.")

    values = [inputs.floats("curve", values_of(r)) for r in curves]
    dtype = arrays.working_dtype(*values, observed, deviations, *jax.tree.leaves(parameters))
    parameters = jax.tree.map(partial(inputs.floats, "parameters"), parameters)
    others, unflattened = ravel_pytree(jax.tree.map(partial(jnp.asarray, dtype=dtype), parameters))
    prepared = [_prepared(own, dtype) for own in axes]
    task = Task(
        shapes=tuple(a.shape for a in values),
        known=sigma is not None,
        robust=options.flag("robust", robust),
        max_steps=max_steps,
        eps=float(np.finfo(dtype).eps),
    )
    in_callers_order = partial(task.mapped, outward, prepared)

    def arguments(flat: Array) -> tuple[PyTree, ...]:
        """Those of the model."""
        *own, rest = task.split(flat)
        moved = jax.tree.unflatten(
            structure, [r.with_values(y) for r, y in zip(curves, own, strict=True)]
        )
        return (moved,) if parameters is None else (moved, unflattened(rest))

    def predicted(unknowns: Array) -> Array:
        out = inputs.floats("the model's result", model(*arguments(in_callers_order(unknowns))))
        if out.shape != observed.shape:
            raise ValueError(
                f"model gives the shape {out.shape}, but observed has {observed.shape}. "
                "Return one prediction for each observation."
            )
        return jnp.asarray(out, dtype).ravel()

    @jax.jit  # anew at each call, since the model may close over anything
    def search(*given: PyTree) -> Solution:
        start, data, sigma, freedom, limits = jax.tree.map(partial(jnp.asarray, dtype=dtype), given)
        constraints = None
        if names or jax.tree.leaves(limits):
            nodes = [own[r.axis] for r, own in zip(curves, prepared, strict=True)]
            layout = tuple((np.shape(r.y), r.axis) for r in curves)
            constraints = Constraints(nodes=nodes, bounds=limits, layout=layout, shapes=names)
        solution = solved(
            task,
            prepared,
            constraints,
            predicted,
            start=task.mapped(inward, prepared, jnp.concatenate([a.ravel() for a in start])),
            observed=data.ravel(),
            sigma=jnp.broadcast_to(sigma, data.shape).ravel(),
            freedom=freedom,
        )
        solution = _without_derivatives(solution)
        return solution._replace(
            unknowns=in_callers_order(solution.unknowns),
            root=jax.vmap(in_callers_order, 1, 1)(solution.root),
            weights=solution.weights.reshape(data.shape),
        )

    try:
        solution = jax.block_until_ready(
            search([*values, others], observed, deviations, freedom, limits)
        )
    except jax.errors.JaxRuntimeError as error:
        raise RuntimeError(
            "calibrate was stopped by the error above while it ran the model. The search tries "
            "steps that may be wild, and shortens any at which the model gives NaN or infinity. "
            "So let the model do that rather than raise: in diffrax, pass throw=False."
        ) from error
    if not is_traced(solution):
        _report(jax.device_get(solution), parameters, max_steps)
    curve, parameters = (*arguments(solution.unknowns), None)[:2]
    return Calibration._with(
        curve=curve,
        parameters=parameters,
        sigma=solution.sigma if sigma is None else on_device(observations.amount("sigma", sigma)),
        degrees_of_freedom=solution.freedom,
        weights=solution.weights,
        converged=solution.converged,
        root=solution.root,
        noise=None,
        shape=names,
        bounds=limits,
    )


def _report(solution: Solution, parameters: PyTree, max_steps: int) -> None:
    """Raise or warn if a concrete solution is not to be trusted."""
    if solution.has_bad_start:
        raise ValueError(
            "model gives NaN or infinity at the start, or its derivative does. Start from a curve "
            "and parameters at which both are finite."
        )
    if solution.is_lost:
        raise ValueError(observations.TOO_UNEVEN)
    if solution.runaways.any():
        name = _name(parameters, int(solution.runaways.argmax()))
        raise ValueError(
            f"The observations do not determine {name}: its standard error is about its own size "
            "or more, and the model is far from linear over that range. The curve and its band "
            "would hold for only one of its values. Fix that parameter in the model, or add "
            "observations that depend on it."
        )
    if solution.is_undetermined:
        raise ValueError(
            "The observations do not determine the result: the model cannot tell some straight "
            "lines or parameters apart, has too few rows to tell the noise, or cannot have the "
            "degrees_of_freedom that were asked for. Add observations, pass sigma, or fix a "
            "parameter."
        )
    if not solution.converged:
        warn(
            f"calibrate did not converge in max_steps = {max_steps}, or found no step that "
            "helps. Allow more steps, start nearer, or have the model compute more accurately."
        )


def _name(parameters: PyTree, index: int) -> str:
    """Of one number among the flattened parameters."""
    names = [
        f"parameters{jax.tree_util.keystr(path)}{list(entry) or ''}"
        for path, leaf in jax.tree.leaves_with_path(parameters)
        for entry in np.ndindex(np.shape(leaf))
    ]
    return names[index]


def _prepared(dimensions: list[NodeSet | None], dtype: np.dtype) -> list[Prepared | None]:
    """The penalty of a surface needs the basis."""
    is_surface = sum(nodes is not None for nodes in dimensions) > 1
    return [nodes.prepared(dtype, basis=is_surface) if nodes else None for nodes in dimensions]


def _axes(curve: object) -> list[NodeSet | None]:
    """The nodes of each dimension of its values."""
    if isinstance(curve, GridInterpolator):
        return [*curve._nodes(), *[None] * (np.ndim(curve.values) - len(curve.axes))]
    if not isinstance(curve, Interpolator) or curve.slopes is not None:
        raise TypeError(
            f"curve holds {curve!r:.80}. Pass an Interpolator without slopes or a "
            "GridInterpolator, or a tuple or a dict of them."
        )
    return [curve._nodes() if i == curve.axis else None for i in range(np.ndim(curve.y))]


@jax.custom_jvp
def _without_derivatives(solution: Solution) -> Solution:
    return solution


@_without_derivatives.defjvp
def _refuse(*_: PyTree) -> PyTree:
    raise TypeError(
        "calibrate cannot be differentiated. Use error_of for the effect of the noise, smooth for "
        "a gradient in the observations, or jax.lax.stop_gradient on its arguments."
    )
