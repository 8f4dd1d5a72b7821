"""Compile for a GPU that need not be present, and check memory and loops.

    python benchmarks/compile_for_gpu.py TARGET.txtpb

TARGET is an XLA GpuTargetConfigProto. docs/performance.md says what to install.
"""

import argparse
import os
import re
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"  # do not look for a real GPU

import jax
import numpy as np
from jax.experimental import topologies

import jaxfh
from jaxfh._engine import sizes

M, N = 2**20, 1024
sizes.CELL_PAIRS = sys.maxsize  # or a gradient would be traced for the cells of this machine's CPU


def walk(f: Callable, x: jax.Array, y: jax.Array) -> jax.Array:
    """Single queries in a loop, each of which depends on the last."""
    return jax.lax.scan(lambda t, _: (f(t, x, y), None), 0.3, length=1000)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", type=Path)
    target = parser.parse_args().target.read_text()
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    device = topology.devices[0]
    sharding = jax.sharding.NamedSharding(jax.sharding.Mesh([device], ("gpu",)), jax.P())
    print(f"JAX {jax.__version__}, compiled for {device.device_kind}; m = {M}, n = {N}, float64")

    def check(name: str, f: Callable, *shapes: tuple[int, ...], fused: bool = False) -> bool:
        """A `fused` kernel has no loop. No kernel may store half of the queries × nodes matrix."""
        arguments = [jax.ShapeDtypeStruct(s, "float64", sharding=sharding) for s in shapes]
        compiled = jax.jit(f).lower(*arguments).compile()
        per_query = compiled.memory_analysis().temp_size_in_bytes / M
        loops = len(re.findall(r" while\(", compiled.as_text()))
        ok = per_query < 1024 and loops == 0 if fused else per_query < 8 * N / 2
        print(
            f"{name:34}{per_query:6.0f} B a query {loops} loops  {'ok' if ok else 'FAILED'}",
            flush=True,
        )
        return ok

    def squares(f: Callable, wrt: int | tuple[int, ...]) -> Callable:
        return jax.value_and_grad(lambda *arrays: (f(*arrays) ** 2).sum(), wrt)

    rational = partial(jaxfh.interp, method="rational")
    one, many = [(M,), (N + 1,), (N + 1,)], [(M,), (N + 1,), (N + 1, 64)]
    batch, batched = [(64, M // 64), (64, N + 1), (64, N + 1)], jax.vmap(rational)
    x = np.linspace(0, 1, 32)
    table = jaxfh.GridInterpolator(
        (x, x, x), np.zeros((32,) * 3), method="rational", extrapolate=False
    ).tabulate()
    table = jax.tree.map(np.asarray, table)
    results = [
        check("value", rational, *one, fused=True),
        check("gradient in y", squares(rational, 2), *one, fused=True),
        check("gradient in x and y", squares(rational, (1, 2)), *one, fused=True),
        check("64 tables, value", batched, *batch, fused=True),
        check("64 tables, gradient in x and y", squares(batched, (1, 2)), *batch, fused=True),
        check("64 channels, value", rational, *many),
        check("64 channels, gradient in y", squares(rational, 2), *many),
        check("the default, value", jaxfh.interp, *one),
        check("the default, gradient in y", squares(jaxfh.interp, 2), *one),
        check("a 3-D GridTable", lambda points: table(points), (M, 3)),
    ]
    long, small = [(M,), (100_000,), (100_000,)], [(M // 128, 128)] * 3
    for method in "local", "adaptive", "monotone":
        f = partial(jaxfh.interp, method=method)
        results += [
            check(f"{method}, 100,000 nodes", f, *long),
            check("  its gradient in x and y", squares(f, (1, 2)), *long),
            check("  few queries, and their gradient", squares(f, (1, 2)), (M // 64,), *long[1:]),
            check("  8192 tables of 128 nodes", jax.vmap(f), *small),
            check("  their gradient in x and y", squares(jax.vmap(f), (1, 2)), *small),
            check("  shared nodes", jax.vmap(f, (0, None, 0)), small[0], (128,), small[0]),
            check("  a scan, and its gradient", squares(partial(walk, f), 1), *one[1:]),
        ]
    for method in "local", "adaptive", "monotone", "linear":
        grid = partial(jaxfh.GridInterpolator, [np.linspace(0, 1, 48)] * 3, method=method)
        f, shapes = (lambda values, points, g=grid: g(values)(points)), [(48, 48, 48), (M, 3)]
        results += [
            check(f"{method}, a grid of 48³", f, *shapes),
            check("  its gradient in the values", squares(f, 0), *shapes),
            check("  one point, and its gradient", squares(f, (0, 1)), shapes[0], (3,)),
        ]
    raise SystemExit(not all(results))


if __name__ == "__main__":
    main()
