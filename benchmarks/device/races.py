"""The calls that are timed on a device, each with its peers."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfh

HAS_INTERPAX = importlib.util.find_spec("interpax") is not None
if HAS_INTERPAX:
    import interpax

RANDOM = np.random.default_rng(0)
Rivals = dict[str, Callable]


class Race(NamedTuple):
    """Functions of the same arguments, of which the first is y. jaxfh comes first."""

    name: str
    rivals: Rivals
    arguments: tuple[object, ...]

    def with_gradient(self) -> list["Race"]:
        def gradient(f: Callable) -> Callable:
            return jax.grad(lambda *arrays: (f(*arrays) ** 2).sum())

        rivals = {name: gradient(f) for name, f in self.rivals.items()}
        return [self, Race("its gradient in y", rivals, self.arguments)]


def copying(arguments: object, results: object) -> Callable[[], Array]:
    """The floor: a call that reads and writes as many bytes as these arrays have together."""
    size = sum(array.nbytes for array in jax.tree.leaves((arguments, results)))
    return partial(jax.jit(jnp.copy), jax.device_put(RANDOM.random(size // 16)))


def _of_curves(fixed: np.ndarray | None = None, matrix: bool = False, **options: object) -> Rivals:
    """Functions of (y, t) on `fixed` nodes, or else of (y, t, x)."""

    def linear(y: Array, t: Array, x: Array = fixed) -> Array:
        of_one = partial(jnp.interp, t, x)
        return of_one(y) if y.ndim == 1 else jax.vmap(of_one, 1, 1)(y)

    def spline(y: Array, t: Array, x: Array = fixed) -> Array:
        return interpax.interp1d(t, jnp.asarray(x), y, method="cubic2")

    rivals: Rivals = {"jaxfh": lambda y, t, x=fixed: jaxfh.interp(t, x, y, **options)}
    rivals["jnp.interp"] = linear
    if HAS_INTERPAX:
        rivals["interpax"] = spline
    if matrix:
        xi = np.asarray(jaxfh.weights(fixed, d=8, e=0).xi)

        def barycentric(y: Array, t: Array) -> Array:
            terms = xi / (t[:, None] - fixed)
            return ((terms @ y).T / terms.sum(1)).T

        rivals["the matrix expression"] = barycentric
    return rivals


def _curves(scale: int) -> Iterator[Race]:
    x = np.linspace(0, 1, 1024)
    y = np.sin(5 * x)
    t = RANDOM.random(2**14 * scale)
    yield from Race(
        f"{len(t):,} queries on 1024 nodes", _of_curves(x, True), (y, t)
    ).with_gradient()

    t = RANDOM.random(2**18 * scale)
    local = _of_curves(x, method="local")
    yield from Race(f"{len(t):,} queries of a local curve", local, (y, t)).with_gradient()
    table = jaxfh.Interpolator(x, y).tabulate()
    rivals = _of_curves(x) | {"jaxfh": lambda _, t: table(t)}
    if HAS_INTERPAX:
        built = interpax.Interpolator1D(jnp.asarray(x), jnp.asarray(y), method="cubic2")
        rivals["interpax"] = lambda _, t: built(t)
    yield Race(f"{len(t):,} queries of a Table", rivals, (y, t))

    x = x[::4]
    arguments = np.sin(x[:, None] * np.arange(64)), RANDOM.random(2**13 * scale) * x[-1]
    name = f"{len(arguments[1]):,} queries of 64 channels on 256 nodes"
    yield from Race(name, _of_curves(x, True), arguments).with_gradient()


def _batches(scale: int) -> Iterator[Race]:
    count = 512 * scale
    x = np.expm1(np.linspace(0, 1, 128) * RANDOM.uniform(0.1, 1, (count, 1)))
    x /= x[:, -1:]
    arguments = np.sin(5 * x), RANDOM.random(x.shape)
    for nodes, rivals, own in ("shared", _of_curves(x[0], True), ()), ("own", _of_curves(), (x,)):
        mapped = {name: jax.vmap(f) for name, f in rivals.items()}
        name = f"{count} curves with 128 queries and {nodes} nodes"
        yield from Race(name, mapped, (*arguments, *own)).with_gradient()


def _grids(scale: int) -> Iterator[Race]:
    axes = [jnp.linspace(0, 1, 48)] * 3
    values = np.sin(7 * sum(np.ix_(*axes)))
    arguments = values, RANDOM.random((2**15 * scale, 3))
    grid = jaxfh.GridInterpolator(axes, values)
    traced: Rivals = {"jaxfh": lambda values, points: grid.with_values(values)(points)}
    table = grid.tabulate()
    fixed: Rivals = {"jaxfh": lambda _, points: table(points)}
    if HAS_INTERPAX:
        traced["interpax"] = lambda v, p: interpax.interp3d(*p.T, *axes, v, method="cubic2")
        spline = interpax.Interpolator3D(*axes, jnp.asarray(values), method="cubic2")
        fixed["interpax"] = lambda _, points: spline(*points.T)
    count = len(arguments[1])
    yield from Race(f"{count:,} points on a grid of 48³", traced, arguments).with_gradient()
    yield Race(f"{count:,} points of its GridTable", fixed, arguments)


def every(on_cpu: bool) -> Iterator[Race]:
    """With sizes to suit the device."""
    scale = 1 if on_cpu else 16
    for races in _curves, _batches, _grids:
        yield from races(scale)
