"""Shapes and bounds that hold for every t, as linear constraints on the Bézier points of pieces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._api import registry
from jaxfh._calibration import interior_point
from jaxfh._engine.arrays import dot, is_traced, on_host
from jaxfh._engine.pytrees import STATIC
from jaxfh._engine.wrapping import as_solver
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._method import NodeSet, Prepared
from jaxfh._pieces import chebyshev

Shape = Literal["increasing", "decreasing", "convex", "concave"]
Shapes = Shape | Sequence[Shape] | None
Bounds = tuple[Numbers | None, Numbers | None] | None
Limits = Sequence[Array | None]  # the same once they are checked


def _checked_shapes(shape: Shapes) -> tuple[str, ...]:
    if shape is None:
        return ()
    names = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    are_known = all(isinstance(name, str) and name in get_args(Shape) for name in names)
    given = {*map(str, names)}
    opposed = {"increasing", "decreasing"} <= given or {"convex", "concave"} <= given
    if opposed or not are_known:
        raise ValueError(
            f"shape = {shape!r} is not known, or contradicts itself. Pass 'increasing' or "
            "'decreasing', 'convex' or 'concave', or a tuple with one of each pair."
        )
    return names


def _checked_bounds(bounds: Bounds) -> list[Queries | None]:
    if bounds is None:
        return [None, None]
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise ValueError(f"bounds = {bounds!r} is no pair. Pass (low, high); either may be None.")
    limits = [None if bound is None else inputs.queries(bound, "bounds") for bound in bounds]
    low, high = (
        default if limit is None or is_traced(limit) else on_host(limit)
        for limit, default in zip(limits, (-np.inf, np.inf), strict=True)
    )
    if any(np.ndim(limit) for limit in limits if limit is not None) or not low < high:
        raise ValueError(f"bounds = {bounds!r} is no range. Pass two numbers, the lower one first.")
    return limits


def checked(
    shape: Shapes, bounds: Bounds, curves: Sequence[NodeSet | None]
) -> tuple[tuple[str, ...], list[Queries | None]]:
    """The shapes, and the two bounds, for curves with these nodes; None stands for a grid."""
    names = _checked_shapes(shape)
    limits = _checked_bounds(bounds)
    if not names and all(limit is None for limit in limits):
        return names, limits
    for nodes in curves:
        if nodes is None or not registry.named(nodes.asked.method).traits.piecewise:
            raise ValueError(
                "shape and bounds are for piecewise curves, and not for a grid or the rational "
                "method. Leave them out, or use a curve with method='local'."
            )
        if names and nodes.scheme.period:
            raise ValueError(f"shape = {shape!r} leaves a periodic curve constant. Leave it out.")
    return names, limits


def _bends(points: Array, gaps: Array) -> Array:
    """Each step of the Bézier points less the one before, in the unit of the shorter.

    A repeated node starts afresh.
    """
    steps = lax.collapse(jnp.diff(points, axis=1), 0, 2)
    gaps = jnp.repeat(gaps[:, None], points.shape[1] - 1, 0)
    shorter = jnp.minimum(gaps[1:], gaps[:-1])
    gaps = jnp.where(gaps == 0, 1, gaps)
    return shorter / gaps[1:] * steps[1:] - shorter / gaps[:-1] * steps[:-1]


def margins(nodes: Prepared, y: Array, shapes: Sequence[str], bounds: Limits) -> Array:
    """Numbers that must not be negative, for columns of sorted values.

    A curve has every shape, and keeps every bound, that the polygon of its Bézier points does.
    """
    series = nodes.series(y)
    points = chebyshev.transformed(np.linalg.inv(chebyshev.of_bernstein(series.shape[1]).T), series)
    polygon = jnp.concatenate([lax.collapse(points, 0, 2), nodes.axis.at_breaks(y)[-1:]])
    rises = jnp.diff(polygon, axis=0)
    bends = _bends(points, jnp.diff(nodes.axis.breaks))
    of_shape = {"increasing": rises, "decreasing": -rises, "convex": bends, "concave": -bends}
    parts = [of_shape[name] for name in shapes]
    low, high = bounds
    if low is not None:
        parts.append(polygon - low)
    if high is not None:
        parts.append(high - polygon)
    return jnp.concatenate(parts)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constraints:
    """Shapes and bounds on several curves, whose flattened values lead the unknowns."""

    nodes: Sequence[Prepared]
    bounds: Limits
    layout: tuple[tuple[tuple[int, ...], int], ...] = field(metadata=STATIC)  # y's shape, its axis
    shapes: tuple[str, ...] = field(metadata=STATIC)

    @property
    def values(self) -> int:
        """The number of unknowns that are values."""
        return sum(math.prod(shape) for shape, _ in self.layout)

    def margins(self, unknowns: Array) -> Array:
        """Those of all curves, for values in the order of the caller's nodes."""
        parts = []
        for nodes, (shape, axis) in zip(self.nodes, self.layout, strict=True):
            y, unknowns = jnp.split(unknowns, [math.prod(shape)])
            columns = nodes.columns(y.reshape(shape), axis)
            parts.append(margins(nodes, columns, self.shapes, self.bounds).ravel())
        return jnp.concatenate(parts)


def _projected(
    differentiable: bool, constraints: Constraints, centre: Array, root: Array, steps: Array
) -> list[Array]:
    constraints, centre, root, fixed = lax.stop_gradient((constraints, centre, root, steps))
    rows = jax.jacfwd(constraints.margins)(centre)
    at_centre = constraints.margins(centre)

    def correction(step: Array) -> Array:
        size = jnp.abs(centre + step)[: constraints.values].max()
        change, _, ended = interior_point.nearest(root, rows, at_centre + dot(rows, step), size)
        return jnp.where(ended, change, -step)  # the centre itself keeps to them

    return [steps + lax.map(correction, fixed.T).T]


@jax.jit
def kept_to(constraints: Constraints, centres: Array, roots: Array, steps: Array) -> Array:
    """For each of some fits, random steps from it, moved to the nearest that are allowed.

    Such a draw is the constrained fit to perturbed data (Bardsley and others 2014).
    """

    def of_fit(centre: Array, root: Array, steps: Array) -> Array:
        (kept,) = as_solver(
            _projected, wide=True, constraints=constraints, centre=centre, root=root, steps=steps
        )
        return kept

    return jax.vmap(of_fit)(centres, roots, steps)
