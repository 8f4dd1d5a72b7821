"""Check jaxfh on the device that JAX finds, and time it beside its peers.

    python benchmarks/on_device.py

It prints Markdown, and exits with an error if a result is wrong. It needs only jaxfh, and also
times interpax's spline if that is installed.
"""

import importlib.metadata
import os
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from device import checks, races
from speed.timing import best, ms, ratio

import jaxfh


def row(*cells: object) -> None:
    print("|", *(f"{cell} |" for cell in cells), flush=True)


def heading(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def describe() -> None:
    device = jax.devices()[0]
    runtime = " ".join(device.client.platform_version.split())
    print(f"Device: {device.device_kind} ({runtime}), beside {os.cpu_count()} CPU cores.")
    versions = f"jaxfh {jaxfh.__version__}, JAX {jax.__version__}, NumPy {np.__version__}"
    if races.HAS_INTERPAX:
        versions += f", interpax {importlib.metadata.version('interpax')}"
    print(f"{versions}.")


def check() -> list[str]:
    """Print each check's error, and return the names of those that fail."""
    heading("check", "error", "limit", "")
    every = [*checks.every(np.float64), *checks.every(np.float32)]
    with ThreadPoolExecutor(os.cpu_count()) as pool:  # compiling takes nearly all the time
        compiling = [pool.submit(jax.jit(c.function).lower(*c.arguments).compile) for c in every]
    failed = []
    for own, program in zip(every, compiling, strict=True):
        for outcome in own.outcomes(program.result()(*own.arguments)):
            row(outcome.name, f"{outcome.error:.1e}", f"{outcome.limit:.0e}", outcome.verdict)
            if outcome.verdict != "ok":
                failed.append(outcome.name)
    return failed


def race(own: races.Race) -> None:
    """Print a row for jaxfh, one for each peer, and one for a copy of the same bytes."""
    arguments = jax.device_put(own.arguments)
    calls = {}
    costs = {}
    for name, function in own.rivals.items():
        start = time.perf_counter()
        program = jax.jit(function).lower(*arguments).compile()
        took = time.perf_counter() - start
        memory = program.memory_analysis()
        moved = memory.argument_size_in_bytes + memory.output_size_in_bytes
        calls[name] = lambda program=program: program(*arguments)
        costs[name] = f"{took:.1f} s", f"{(moved + memory.temp_size_in_bytes) / 2**20:.0f} MiB"
    calls["a copy"] = races.copying(arguments, calls["jaxfh"]())
    times = best(*calls.values(), rounds=3)
    for name, seconds in zip(calls, times, strict=True):
        work = own.name if name == "jaxfh" else ""
        row(work, name, ms(seconds), ratio(times[0], seconds), *costs.get(name, ("", "")))


def main() -> None:
    start = time.perf_counter()
    describe()
    failed = check()
    heading("work, in float64", "by", "time", "jaxfh's over this", "to compile", "peak memory")
    for own in races.every(on_cpu=jax.default_backend() == "cpu"):
        race(own)
    print(f"\nThis took {time.perf_counter() - start:.0f} s.")
    if failed:
        raise SystemExit(f"WRONG: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
