"""Compile for a GPU that need not be present, and fail if launches or memory exceed their limits.

    python benchmarks/compile_for_gpu.py TARGET.txtpb [word ...]

TARGET is an XLA GpuTargetConfigProto. With words, only the rows that hold one are compiled.
docs/performance.md says what to install.
"""

import argparse
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"  # do not look for a real GPU

import jax
import numpy as np
from device.launches import launches, runs_in_a_loop
from jax import Array
from jax.experimental import topologies

import jaxfh

M = 2**20  # queries
N = 1024  # nodes
PIECEWISE = "local", "adaptive", "monotone"
AXES = [np.linspace(0, 1, 48)] * 3
Shapes = list[tuple[int, ...]]


class Case(NamedTuple):
    """A function of float64 arrays, and its limits."""

    name: str
    function: Callable
    shapes: Shapes
    launches: int
    gib: float = 1  # of temporary memory


def with_gradient(case: Case, launches: int, wrt: int | tuple[int, ...] = 0) -> list[Case]:
    """The case, and the value and gradient of its squared results. Its first array is y."""
    gradient = jax.value_and_grad(lambda *arrays: (case.function(*arrays) ** 2).sum(), wrt)
    name = f"{case.name}, gradient in {'y' if wrt == 0 else 'x and y'}"
    return [case, case._replace(name=name, function=gradient, launches=launches)]


def curve(method: str | None) -> Callable:
    return lambda y, x, t: jaxfh.interp(t, x, y, method=method)


def curves() -> Iterator[Case]:
    one: Shapes = [(N,), (N,), (M,)]
    for method in None, "rational":
        case = Case(f"{method or 'default'} curve", curve(method), one, 120)
        yield from with_gradient(case, 250)
    yield with_gradient(Case("default curve", curve(None), one, 120), 250, (0, 1))[1]
    for method in *PIECEWISE, "linear":
        yield from with_gradient(Case(f"{method} curve", curve(method), one, 80), 200)
    few = Case("few queries of a long local curve", curve("local"), [(M,), (M,), (N,)], 120)
    yield from with_gradient(few, 250)
    yield from with_gradient(
        Case("64 channels", curve("rational"), [(N, 64), *one[1:]], 1000, 2), 2000
    )


def batches() -> Iterator[Case]:
    own: Shapes = [(8192, 128)] * 3
    yield from with_gradient(Case("8192 default curves", jax.vmap(curve(None)), own, 120), 250)
    yield Case("8192 rational curves", jax.vmap(curve("rational")), own, 500)
    for method in PIECEWISE:
        yield Case(f"8192 {method} curves", jax.vmap(curve(method)), own, 120)
    shared = jax.vmap(curve(None), (0, None, 0))
    yield Case("8192 default curves on shared nodes", shared, [own[0], (128,), own[0]], 120)


def tables() -> Iterator[Case]:
    """Each call builds its table too, which takes most of the launches."""
    one: Shapes = [(N,), (N,), (M,)]
    uses = {
        "Table": (lambda r, t: r.tabulate()(t), 120, 250),
        "inverse": (lambda r, v: r.inverse(v), 120, 250),
        "integrate": (lambda r, t: r.integrate(0, t), 400, 800),
    }
    for name, (use, forward, backward) in uses.items():
        case = Case(
            name, lambda y, x, t, use=use: use(jaxfh.Interpolator(x, y), t), one, forward, 2
        )
        yield from with_gradient(case, backward)


def grid(method: str, tabulated: bool = False) -> Callable:
    def at(values: Array, points: Array) -> Array:
        g = jaxfh.GridInterpolator(AXES, values, method=method)
        return (g.tabulate() if tabulated else g)(points)

    return at


def grids() -> Iterator[Case]:
    shapes: Shapes = [(48, 48, 48), (M, 3)]
    for method in "rational", *PIECEWISE, "linear":
        # A point's share of the gradient through the limiter takes 29 kB, so 2 GiB are 16 tiles.
        backward = 1200 if method == "monotone" else 600
        yield from with_gradient(Case(f"{method} grid", grid(method), shapes, 250, 2), backward)
    yield from with_gradient(
        Case("adaptive GridTable", grid("adaptive", True), shapes, 250, 2), 600
    )
    built = jaxfh.GridInterpolator(AXES, np.ones(shapes[0]), method="rational").tabulate()
    table = jax.tree.map(np.asarray, built)
    yield Case("rational GridTable, built before", table, shapes[1:], 250, 2)


def calibrated(observed: Array) -> Array:
    t = np.linspace(0.1, 1, len(observed))
    start = jaxfh.Interpolator(np.linspace(0, 1, 32), np.zeros(32), method="local")
    return jaxfh.calibrate(lambda rate: rate.integrate(0, t), start, observed).curve.y


def fits() -> Iterator[Case]:
    """Their searches count as one step each."""
    x = np.linspace(0, 1, 64)
    yield Case("fit", lambda t, observed: jaxfh.fit(x, t, observed).y, [(M,)] * 2, 1000)
    yield Case("smooth", lambda t, y: jaxfh.smooth(t, y, x=x).curve.y, [(M,)] * 2, 1600)
    yield Case("calibrate", calibrated, [(200,)], 700)


def passes(case: Case, sharding: jax.sharding.Sharding) -> bool:
    """Compile a case, and print its row."""
    arguments = [jax.ShapeDtypeStruct(shape, float, sharding=sharding) for shape in case.shapes]
    program = jax.jit(case.function).lower(*arguments).compile()
    hlo = program.as_text()
    count = launches(hlo)
    mib = program.memory_analysis().temp_size_in_bytes / 2**20
    faults = {
        "launches": count > case.launches,
        "memory": mib > 1024 * case.gib,
        "an SVD in each step": runs_in_a_loop(hlo, "gesvd"),
    }
    failed = ", ".join(name for name, is_found in faults.items() if is_found)
    cells = case.name, count, case.launches, round(mib), round(1024 * case.gib)
    print(
        "|",
        *(f"{cell} |" for cell in cells),
        f"FAILED: {failed} |" if failed else "ok |",
        flush=True,
    )
    return not failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", type=Path)
    parser.add_argument("words", nargs="*", default=[""])
    given = parser.parse_args()
    target = given.target.read_text()
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    (device,) = topology.devices
    sharding = jax.sharding.NamedSharding(jax.sharding.Mesh([device], ("gpu",)), jax.P())
    print(f"JAX {jax.__version__}, compiled for {device.device_kind} in float64.\n")
    print("| call | launches | limit | temporary MiB | limit | |\n|---|---|---|---|---|---|")
    every = [*curves(), *batches(), *tables(), *grids(), *fits()]
    chosen = [case for case in every if any(word in case.name for word in given.words)]
    if not chosen:
        parser.error("no row holds any of these words")
    results = [passes(case, sharding) for case in chosen]
    raise SystemExit(not all(results))


if __name__ == "__main__":
    main()
