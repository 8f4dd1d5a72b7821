"""Timing of rivals in turns, so that a busy machine slows them alike."""

import time
from collections.abc import Callable
from typing import Any

import jax


def seconds(call: Callable[[], Any]) -> float:
    """The time of one call, until its result is ready."""
    start = time.perf_counter()
    result = call()
    if isinstance(result, jax.Array):  # the quickest way, for the shortest calls
        result.block_until_ready()
    else:
        jax.block_until_ready(result)
    return time.perf_counter() - start


def best(*calls: Callable[[], Any], rounds: int = 5, turn: float = 0.1) -> list[float]:
    """The best time of each call, which is repeated for `turn` seconds in each round."""
    for call in calls:
        seconds(call)  # compiles
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, own in zip(calls, times, strict=True):
            stop = time.perf_counter() + turn
            while time.perf_counter() < stop:
                own.append(seconds(call))
    return [min(own) for own in times]


def compiled(f: Callable, *arguments: Any) -> tuple[Callable[[], Any], float, int]:
    """A call of the compiled `f`, the seconds it took to compile, and its temporary bytes."""
    start = time.perf_counter()
    program = jax.jit(f).lower(*arguments).compile()
    took = time.perf_counter() - start
    return lambda: program(*arguments), took, program.memory_analysis().temp_size_in_bytes


def row(label: str, *cells: str) -> None:
    """Print one line of a table."""
    print(f"{label:34}" + "".join(f"{cell:>12}" for cell in cells), flush=True)


def ratio(ours: float, its: float) -> str:
    """jaxfh's figure over its peer's, so that below 1 jaxfh wins."""
    return f"{ours / its:.3g}"


def ms(duration: float) -> str:
    """Seconds as milliseconds, to three digits."""
    return f"{1e3 * duration:.3g} ms" if duration < 1 else f"{duration:.3g} s"
