"""Compile for a GPU that need not be present, and check memory and loops.

    python benchmarks/compile_for_gpu.py TARGET.txtpb

TARGET is an XLA GpuTargetConfigProto. docs/performance.md says what to install.
"""

import argparse
import os
import re
from collections.abc import Callable
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"  # do not look for a real GPU

import jax
from jax.experimental import topologies

import jaxfh

M, N = 2**20, 1024


def loss(t: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return (jaxfh.interp(t, x, y) ** 2).sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", type=Path)
    target = parser.parse_args().target.read_text()
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    device = topology.devices[0]
    sharding = jax.sharding.NamedSharding(jax.sharding.Mesh([device], ("gpu",)), jax.P())
    print(f"JAX {jax.__version__}, compiled for {device.device_kind}; m = {M}, n = {N}, float64")

    def check(name: str, f: Callable, channels: int) -> bool:
        shapes = (M,), (N + 1,), (N + 1, channels)
        arguments = [jax.ShapeDtypeStruct(s, "float64", sharding=sharding) for s in shapes]
        compiled = jax.jit(f).lower(*arguments).compile()
        per_query = compiled.memory_analysis().temp_size_in_bytes / M
        loops = len(re.findall(r" while\(", compiled.as_text()))
        ok = per_query < 512 and loops == 0 if channels == 1 else per_query < 8 * N / 2
        verdict = "ok" if ok else "FAILED"
        print(f"{name:14}{channels:3} channels {per_query:6.0f} B a query {loops} loops  {verdict}")
        return ok

    cases = {"value": jaxfh.interp, "gradient in y": jax.value_and_grad(loss, 2)}
    results = [check(name, f, channels) for channels in (1, 64) for name, f in cases.items()]
    raise SystemExit(not all(results))


if __name__ == "__main__":
    main()
