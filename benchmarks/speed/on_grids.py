"""Grids and their tables beside interpax's splines."""

from collections.abc import Callable
from functools import partial
from typing import Any

import interpax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.interpolate import RegularGridInterpolator

import jaxfh
from benchmarks.speed.in_models import HEADINGS, compare
from benchmarks.speed.problems import RANDOM
from benchmarks.speed.timing import best, compiled, ms, ratio, row, seconds


def rivals(shape: tuple[int, ...]) -> tuple[jaxfh.GridInterpolator, Any]:
    """The rational grid and the spline of sin 7(x + y + …) on the unit cube."""
    axes = [jnp.linspace(0, 1, n) for n in shape]
    values = jnp.sin(7 * sum(jnp.meshgrid(*axes, indexing="ij")))
    kind = interpax.Interpolator2D if len(shape) == 2 else interpax.Interpolator3D
    ours = jaxfh.GridInterpolator(axes, values, method="rational")
    return ours, kind(*axes, values, method="cubic2")


@jax.jit
def cubic(spline: Any, points: Array) -> Array:
    return spline(*points.T)


def walk(f: Callable, start: Array, length: int = 10_000) -> Array:
    """Points one at a time, each of which depends on the last."""

    def step(point: Array, _: None) -> tuple[Array, None]:
        return (point + start + 0.01 * f(point)) % 1.0, None

    return jax.lax.scan(step, start, length=length)[0]


def traced_values(shape: tuple[int, ...]) -> None:
    """The piecewise methods beside interpax's cubic; a gradient beside JAX's multilinear one."""
    axes = [np.linspace(0, 1, n) for n in shape]
    values, points = (
        jnp.sin(7 * sum(np.ix_(*axes))),
        jnp.asarray(RANDOM.random((10**5, len(shape)))),
    )

    def ours(method: str) -> Callable:
        return jaxfh.GridInterpolator(axes, values, method=method).with_values

    def spline(values: Array) -> Callable:
        kind = interpax.Interpolator2D if len(shape) == 2 else interpax.Interpolator3D
        return lambda points, f=kind(*axes, values, method="cubic"): f(*points.T)  # noqa: B008

    def multilinear(values: Array) -> Callable:
        return lambda point: RegularGridInterpolator(axes, values)(point)[0]

    def scan(grid: Callable) -> Callable:
        return lambda values: walk(grid(values), points[0], 500).sum()

    def at_once(grid: Callable) -> Callable:
        return lambda values, points: grid(values)(points)

    row(f"traced values, {shape}", *HEADINGS)
    for method in "local", "adaptive", "monotone", "linear":
        compare(f"{method}, 500 steps", scan(ours(method)), scan(spline), values)
        compare("  100,000 points", at_once(ours(method)), at_once(spline), values, points)
    gradients = (jax.grad(scan(grid)) for grid in (ours("local"), multilinear))
    compare("local, the gradient of 500 steps", *gradients, values)


def fixed_grids() -> None:
    """Each row has a new grid, and so its time to compile includes its table."""
    row("closed-over grids", *HEADINGS)
    for shape in (512, 512), (48, 48, 48):
        rational, spline = rivals(shape)
        grid = partial(jaxfh.GridInterpolator, rational.axes, rational.values)
        points = jnp.asarray(RANDOM.random((10**5, len(shape))))

        def its(points: Array, spline: Callable = spline) -> Array:
            return spline(*points.T)

        compare(f"{shape}, 100,000 points", grid(), its, points)
        compare(f"{shape}, scan", partial(walk, grid()), partial(walk, its), points[0])


def grid_methods() -> None:
    traced_values((512, 512))
    traced_values((48, 48, 48))


def grids() -> None:
    def loss(values: Array, g: jaxfh.GridInterpolator, points: Array) -> Array:
        return (g.with_values(values)(points) ** 2).sum()

    row("grids: shape, points", "jaxfh", "interpax", "ours/its", "gradient", "its memory")
    for shape, m in ((64, 64), 10**6), ((32, 32, 32), 10**5):
        (g, spline), points = rivals(shape), jnp.asarray(RANDOM.random((m, len(shape))))
        gradient, _, memory = compiled(jax.value_and_grad(loss), g.values, g, points)
        a, b, c = best(partial(g, points), partial(cubic, spline, points), gradient, rounds=3)
        row(f"{shape}, {m}", ms(a), ms(b), ratio(a, b), ms(c), f"{memory / 1e6:.0f} MB")


def grid_tables() -> None:
    row(
        "grid tables: 10^5 points",
        "first build",
        "jaxfh",
        "interpax",
        "ours/its",
        "error/its",
        "scan/its",
    )
    for shape in (64, 64), (256, 256), (32, 32, 32), (96, 96, 96):
        (g, spline), points = rivals(shape), jnp.asarray(RANDOM.random((10**5, len(shape))))
        build, table = seconds(lambda g=g: (g.tabulate(),)), g.tabulate()
        ours, theirs = partial(table, points), partial(cubic, spline, points)
        a, b = best(ours, theirs)
        errors = [np.abs(f() - np.sin(7 * points.sum(1))).max() for f in (ours, theirs)]
        c, d = best(
            compiled(walk, table, points[0])[0],
            compiled(lambda s, start: walk(lambda p: s(*p), start), spline, points[0])[0],
        )
        ratios = ratio(a, b), f"{errors[0] / errors[1]:.0e}", ratio(c, d)
        row(f"{shape}", ms(build), ms(a), ms(b), *ratios)
