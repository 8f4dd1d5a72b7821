"""Shapes and bounds that hold for every t, as linear constraints on the Bézier points of pieces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxfh._api import registry
from jaxfh._engine.arrays import dot, is_traced, on_host
from jaxfh._engine.primitive import as_solver, linalg
from jaxfh._engine.pytrees import STATIC
from jaxfh._engine.workarounds import any_in_batch
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._method import NodeSet, Prepared
from jaxfh._pieces import chebyshev

Shape = Literal["increasing", "decreasing", "convex", "concave"]
Shapes = Shape | Sequence[Shape] | None
Bounds = tuple[Numbers | None, Numbers | None] | None
Limits = Sequence[Array | None]  # the same once they are checked
_MOST_STEPS = 120


def checked(
    shape: Shapes, bounds: Bounds, curves: Sequence[NodeSet | None]
) -> tuple[tuple[str, ...], list[Queries | None]]:
    """The shapes, and the two bounds, for curves with these nodes; None stands for a grid."""
    names = tuple(shape) if isinstance(shape, tuple | list) else () if shape is None else (shape,)
    given = {*map(str, names)}
    opposed = {"increasing", "decreasing"} <= given or {"convex", "concave"} <= given
    if opposed or not all(isinstance(name, str) and name in get_args(Shape) for name in names):
        raise ValueError(
            f"shape = {shape!r} is not known, or contradicts itself. Pass 'increasing' or "
            "'decreasing', 'convex' or 'concave', or a tuple with one of each pair."
        )
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise ValueError(f"bounds = {bounds!r} is no pair. Pass (low, high); either may be None.")
    limits = [a if a is None else inputs.queries(a, "bounds") for a in bounds or (None, None)]
    low, high = (
        end if a is None or is_traced(a) else on_host(a)
        for a, end in zip(limits, (-np.inf, np.inf), strict=True)
    )
    if any(np.ndim(a) for a in limits if a is not None) or not low < high:
        raise ValueError(f"bounds = {bounds!r} is no range. Pass two numbers, the lower one first.")
    for nodes in curves if names or any(a is not None for a in limits) else ():
        if nodes is None or not registry.named(nodes.asked.method).traits.piecewise:
            raise ValueError(
                "shape and bounds are for piecewise curves, and not for a grid or the rational "
                "method. Leave them out, or use a curve with method='local'."
            )
        if names and nodes.scheme.period:
            raise ValueError(f"shape = {shape!r} leaves a periodic curve constant. Leave it out.")
    return names, limits


def margins(nodes: Prepared, y: Array, shapes: Sequence[str], bounds: Limits) -> Array:
    """Numbers that must not be negative, for columns of sorted values."""
    series, gaps = nodes.series(y), jnp.diff(nodes.axis.breaks)[:, None]
    points = chebyshev.transformed(np.linalg.inv(chebyshev.of_bernstein(series.shape[1]).T), series)
    polygon = jnp.concatenate([lax.collapse(points, 0, 2), nodes.axis.at_breaks(y)[-1:]])
    # Each step against the one before, in the unit of the shorter. A repeated node starts afresh.
    steps = lax.collapse(jnp.diff(points, axis=1), 0, 2)
    gaps = jnp.repeat(gaps, points.shape[1] - 1, 0)
    shorter, gaps = jnp.minimum(gaps[1:], gaps[:-1]), jnp.where(gaps == 0, 1, gaps)
    rises = jnp.diff(polygon, axis=0)
    bends = shorter / gaps[1:] * steps[1:] - shorter / gaps[:-1] * steps[:-1]
    of_shape = {"increasing": rises, "decreasing": -rises, "convex": bends, "concave": -bends}
    room = [sign * (polygon - a) for sign, a in zip((1, -1), bounds, strict=True) if a is not None]
    return jnp.concatenate([*(of_shape[name] for name in shapes), *room])


class _Iterate(NamedTuple):
    point: Array
    slack: Array
    force: Array
    infeasible: Array  # the share that is left of the first violation
    steps: Array


def nearest(root: Array, rows: Array, margins: Array, size: Array) -> tuple[Array, Array, Array]:
    """The shortest step, in the metric of a fit's `root`, with margins + rows · step ≥ 0.

    Also the root of the fit with the constraints that hold it, and whether the search ended. The
    values have about this `size`. It is Mehrotra's interior-point method.
    """
    eps, count = np.finfo(root.dtype).eps, len(rows)
    real, rows = jnp.abs(rows).max(1) > 1000 * eps, dot(rows, root)  # others are 0 but for rounding
    lengths = jnp.where(real, jnp.linalg.norm(rows, axis=1), 1)
    rows = jnp.where(real[:, None], rows / lengths[:, None], 0)
    margins = (margins + 8 * eps * size) / lengths
    worst = -jnp.where(real, margins, 0).min(initial=0)
    margins = jnp.minimum(margins / jnp.where(worst > 0, worst, 1), 1e12)
    margins = jnp.where(real & (worst > 0), margins, 1)

    def factor(s: _Iterate) -> tuple[Array, Array]:
        stiffness = s.force / (s.slack + 1e-12 * s.force)
        normal = jnp.eye(len(root), dtype=root.dtype) + dot(rows.T, stiffness[:, None] * rows)
        return stiffness, linalg(jnp.linalg.cholesky, normal)

    def goes_on(s: _Iterate) -> Array:
        gap = dot(s.slack, s.force) > 1e-8 * (1 + dot(s.point, s.point))
        return (gap | (s.infeasible > eps)) & (worst > 0)

    def step(s: _Iterate) -> _Iterate:
        (stiffness, lower), missing = factor(s), dot(rows, s.point) + margins - s.slack

        def towards(products: Array) -> tuple[Array, list[Array]]:
            pull = stiffness * (products / s.force - s.slack - missing)
            right = dot(rows.T, s.force + pull) - s.point
            point = linalg(lambda a, b: cho_solve((a, True), b), lower, right)
            slack, force = dot(rows, point) + missing, pull - stiffness * dot(rows, point)
            longest = jnp.maximum((-slack / s.slack).max(), (-force / s.force).max())
            return 1 / jnp.maximum(longest / 0.995, 1), [point, slack, force]

        (length, (_, slack, force)), mean = towards(0 * s.slack), dot(s.slack, s.force) / count
        reached = dot(s.slack + length * slack, s.force + length * force) / count
        aim = mean * jnp.maximum(reached / mean, 0.03) ** 3
        length, change = towards(aim - length * slack * force)
        point, slack, force = (a + length * b for a, b in zip(s, change, strict=False))
        moved = _Iterate(point, slack, force, s.infeasible * (1 - length), s.steps)
        return jax.tree.map(partial(jnp.where, goes_on(s)), moved, s)._replace(steps=s.steps + 1)

    point, slack = jnp.zeros_like(root[0]), jnp.maximum(margins, 0) + 10
    start = _Iterate(point, slack, 100 / slack, jnp.ones_like(worst), jnp.int32(0))
    s = lax.while_loop(lambda s: any_in_batch(goes_on(s)) & (s.steps < _MOST_STEPS), step, start)
    held = linalg(lambda a, b: solve_triangular(a, b, lower=True), factor(s)[1], root.T).T
    return dot(root, s.point) * worst, jnp.where(worst > 0, held, root), ~goes_on(s)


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
        change, _, ended = nearest(root, rows, at_centre + dot(rows, step), size)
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
