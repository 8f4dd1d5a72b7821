"""The inverse of a monotone curve: Newton's method inside a bracket, and what lies beyond."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._axes import search
from jaxfh._curves.curve import Curve, Derivatives, Traits
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine import sizes
from jaxfh._engine.arrays import A, add, namespace, nan_unless, rounded, take
from jaxfh._engine.lowering import keeping_threads
from jaxfh._engine.operation import Kernel, Operation, Workload
from jaxfh._engine.primitive import JVPCall, ResultsAndTangents, WithTangents, bind
from jaxfh._engine.pytrees import PyTree
from jaxfh._engine.workarounds import any_in_batch, materialise_pair

MOST_STEPS = 128  # every second one at least halves the bracket
GIVEN, SUMMED = 4, 32  # the rounding errors of given values and of integrals, in eps


class Search(NamedTuple):
    """The state of each query's search."""

    t: Array
    low: Array
    high: Array
    stride: Array  # the length of the last step
    close: Array  # a Newton step this short leaves an error below rounding
    done: Array
    steps: Array


def _guess(v: Array, x: Array, y: Array, interval: Array) -> Array:
    """x as a cubic in y, by Neville's rule. It saves a step or two, unless it is of no use."""
    first = jnp.clip(interval - 1, 0, max(len(x) - 4, 0))
    xs, ys = ([take(a, first + i) for i in range(min(len(x), 4))] for a in (x, y))
    for j in range(1, len(ys)):
        shares = ((v - low) / (high - low) for low, high in zip(ys, ys[j:], strict=False))
        xs = [a + s * (b - a) for a, b, s in zip(xs, xs[1:], shares, strict=False)]
    return xs[0]


def _start(v: Array, x: Array, y: Array, interval: Array) -> Search:
    """Start at a `_guess`, or else on the chord of each interval. At a node that is exact."""
    low, high, first, last = (take(a, interval + i) for a in (x, y) for i in (0, 1))
    fraction = jnp.where(v == first, 0, (v - first) / (last - first))
    t = jnp.where(fraction >= 1, high, jnp.clip(low + fraction * (high - low), low, high))
    close = (high - low) * (0.1 * float(jnp.finfo(x.dtype).eps) ** 0.5)
    done = ~((fraction > 0) & (fraction < 1))
    better = _guess(v, x, y, interval)
    t = jnp.where(~done & (better > low) & (better < high), better, t)
    return Search(t, low, high, 2 * (high - low), close, done, jnp.int32(0))


def _step(s: Search, v: Array, rising: Array, value: Array, slope: Array) -> Search:
    """Newton's step if it stays in the bracket and is short enough; else halve the bracket."""
    beyond = (value - v) * rising > 0
    low, high = jnp.where(beyond, s.low, s.t), jnp.where(beyond, s.t, s.high)
    newton = s.t - (value - v) / slope
    trusted = (newton >= low) & (newton <= high) & (jnp.abs(newton - s.t) <= s.stride / 2)
    reached = s.done | (~trusted & (jnp.abs(value - v) <= jnp.finfo(v.dtype).eps * jnp.abs(v)))
    t = jnp.where(reached, s.t, jnp.where(trusted, newton, low + (high - low) / 2))
    stride = jnp.abs(t - s.t)
    done = ~(stride > jnp.where(trusted, s.close, s.close * jnp.finfo(v.dtype).eps ** 0.5))
    return Search(t + 0 * value, low, high, stride, s.close, done, s.steps + 1)


def _rounding(y: Array, end: int, eps: float) -> Array:
    """How far from the first or the last of the values y a rounding error can put a query."""
    rise = jnp.where(y == y[end], jnp.inf, jnp.abs(y - y[end])).min()  # past any padding
    # The rounding of the largest value counts too, unless y decays to nothing at this end.
    return eps * jnp.maximum(jnp.abs(y[end]), jnp.minimum(jnp.abs(y).max(), rise / eps**0.5))


def _is_flat(v: Array, slope: Array, x: Array, y: Array, interval: Array) -> Array:
    """Whether the curve is so flat where it is v that its inverse has no derivative to speak of.

    There 1/slope is infinite or a rounding error. In reverse mode it would meet the other
    queries' shares in one sum, and even if it cancels later their digits would be lost.
    """
    eps = float(jnp.finfo(y.dtype).eps)
    low, high, first, last = (take(a, interval + i) for a in (x, y) for i in (0, 1))
    noise = 2 * eps * jnp.maximum(jnp.abs(first), jnp.abs(last))
    # Rounding v moves t by noise/slope. The curve is flat if its slope changes within that.
    rise = jnp.maximum(jnp.abs(last - first), noise)
    flat = jnp.abs(slope) * (high - low) <= jnp.sqrt(noise) * jnp.sqrt(rise)
    # A v at the end of the range often moves with y, so that its 1/slope cancels. Even the
    # small slope of a tail then counts as flat.
    at_end = jnp.minimum(jnp.abs(v - y[0]), jnp.abs(v - y[-1])) <= SUMMED * eps * jnp.abs(v)
    mean_slope = jnp.minimum(jnp.abs(y[-1] - y[0]), jnp.abs(v)) / (x[-1] - x[0])
    return flat | (at_end & (jnp.abs(slope) <= eps**0.5 * mean_slope))


def _bracket(v: Array, y: Array, earliest: bool) -> tuple[Array, Array]:
    """v, and the interval whose monotone values y hold it; at their start, the first."""
    rising = jnp.sign(y[-1] - y[0])
    if earliest:  # the last one, seen from the other end
        v = jnp.clip(v, jnp.minimum(y[0], y[-1]), jnp.maximum(y[0], y[-1]))
        return v, len(y) - 2 - search.multisect(-y[::-1] * rising, -v * rising)
    return v, jnp.where((v - y[0]) * rising > 0, search.multisect(y * rising, v * rising), 0)


@dataclass(frozen=True)
class _Inverse(WithTangents):
    """The t at which a curve is v. It has the values `heights` at the `nodes`."""

    curve: Derivatives
    earliest: bool  # of several nodes with the value v; else the last

    def results(self, v: Array, **_: object) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((), v.dtype)]

    def plain(self, work: Workload, **_: object) -> Kernel:
        # Or XLA would evaluate the curve anew for each array of the search's state.
        store = work.cpu and work.queries * work.members > sizes.FEW_SEARCHES
        threads = work.cpu and work.queries * work.members > sizes.FEW_SEARCHES // 4

        def function(v: Array, nodes: Array, heights: Array, **tables: PyTree) -> list[Array]:
            def step(state: Search) -> Search:
                both = [a[..., 0] for a in Curve(self.curve, tables)(state.t, range(2))]
                state = _step(state, v, rising, *(materialise_pair(both) if store else both))
                return state._replace(steps=keeping_threads(state.steps)) if threads else state

            rising = jnp.sign(heights[-1] - heights[0])
            v, interval = _bracket(v, heights, self.earliest)
            found = lax.while_loop(
                lambda state: any_in_batch(~state.done) & (state.steps < MOST_STEPS),
                step,
                _start(v, nodes, heights, interval),
            )
            return [found.t]

        return Kernel(function, sizes.SEARCHES if work.cpu else math.inf)

    def jvp(self, call: JVPCall) -> ResultsAndTangents:
        # r(t) = v gives r′ dt = dv − (the change of r at fixed t).
        (t,), tables = call.bind(self), dict(call.data)
        samples = {name: tables.pop(name) for name in ("nodes", "heights")}
        at_root = call._replace(queries={"t": t}, data=tables)
        slope = lax.squeeze(at_root.bind(replace(self.curve, orders=range(1, 2)))[0], [call.rank])
        change = call.tangents.get("v")
        for moved in at_root.jvp_in_data(replace(self.curve, orders=range(1))):
            moved = lax.squeeze(moved, [call.rank])
            change = lax.neg(moved) if change is None else lax.sub(change, moved)

        # Where the curve is flat, t keeps its place between the nodes, whatever v and y do.
        found = lax.stop_gradient({"v": call.queries["v"], "t": t, "slope": slope})
        places = call._replace(queries=found, data=samples)
        test = _Flat(self.earliest)
        flat = places.bind(test, nodes=lax.stop_gradient(samples["nodes"]))[0] != 0
        terms = places.jvp_in_data(test)[1:]
        if change is not None:
            terms.append(lax.mul(change, jnp.where(flat, 0, 1 / jnp.where(flat, 1, slope))))
        return [t], [add(terms) if terms else None]


@dataclass(frozen=True)
class _Flat(Operation):
    """Two results that are 0 unless the curve is flat at t: 1, and t as a mean of two nodes."""

    earliest: bool

    def plain(self, work: Workload, **_: object) -> Kernel:
        def function(v: Array, t: Array, slope: Array, nodes: Array, heights: Array) -> list[Array]:
            v, interval = _bracket(v, heights, self.earliest)
            padding = ((nodes[1:-1] == nodes[0]) & (heights[1:-1] == heights[0])).sum()
            interval = jnp.maximum(interval, padding.astype(jnp.int32))
            flat = _is_flat(v, slope, nodes, heights, interval).astype(v.dtype)
            low, high = take(nodes, interval), take(nodes, interval + 1)
            fraction = lax.stop_gradient((t - low) / jnp.where(high == low, 1, high - low))
            return [flat, flat * (low + fraction * (high - low))]

        return Kernel(function)


def obstacles(x: A, y: A, traits: Traits) -> A:
    """For each interval of sorted nodes, whether y does there what leaves it without an inverse."""
    xp = namespace(x, y)
    rises = xp.diff(y) * xp.sign(y[-1] - y[0])
    may_stall = (y[-1] != y[0]) & ((xp.diff(x) == 0) | traits.monotone)
    return ~((rises > 0) | ((rises == 0) & may_stall))


def invert(
    curve: Curve, v: Array, x: Array, y: Array, outside: Outside, traits: Traits, summed: bool
) -> Array:
    """The t with curve(t) = v, for sorted nodes x with the values y.

    The piecewise methods give the smallest t at which the curve has reached v. It is NaN if y has
    `obstacles`, unless y is an integral that was `summed`, which its caller checks.
    """
    eps = float(jnp.finfo(jnp.float32 if outside.for_queries(v).narrow else x.dtype).eps)
    v, y = rounded(jnp.asarray(v, x.dtype)), rounded(y)
    fixed = lax.stop_gradient(y)
    rising = jnp.sign(fixed[-1] - fixed[0])
    slack = [(SUMMED if summed else GIVEN) * _rounding(fixed, end, eps) for end in (0, -1)]
    masks = [(fixed[0] - v) * rising > slack[0], (v - fixed[-1]) * rising > slack[1]]
    # Queries outside the range are solved on the steepest interval, and the result is dropped.
    # A slope of 0 would make their gradient NaN.
    steepest = jnp.abs(jnp.diff(fixed)).argmax()
    safe = take(fixed, steepest) / 2 + take(fixed, steepest + 1) / 2
    inside = jnp.where(masks[0] | masks[1] | jnp.isnan(v), safe, v)
    inverse = _Inverse(curve.operation, earliest=traits.piecewise)
    (t,) = bind(inverse, {"v": inside}, nodes=x, heights=fixed, **curve.data)
    for (kind, _), mask, end in zip(outside.sides, masks, (0, -1), strict=True):
        other = x[end] if kind in ("clamp", "linear") else v * nan_unless(~mask, v.dtype)
        if kind == "linear":
            slope = curve(x[end], range(1, 2))[0][0]
            # A tangent that is flat, or turns back, never gets there. A piecewise curve has set
            # a flat one to 0. In another it is a rounding error, far below the chord's slope.
            flat: Array | float = 0.0
            if not traits.piecewise:
                beside = 1 if end == 0 else -2
                chord = (fixed[beside] - fixed[end]) / (x[beside] - x[end])
                flat = float(jnp.finfo(x.dtype).eps) ** 0.5 * jnp.abs(chord)
            gets_there = ~mask | (slope * rising > flat)
            slope = jnp.where(mask, slope, 1) * nan_unless(gets_there, v.dtype)
            other += jnp.where(mask, v - y[end], 0) / jnp.where(mask, slope, 1)
        t = jnp.where(mask, other, t)
    t = jnp.where(jnp.isnan(v), v, t)
    valid = jnp.isfinite(x[0]) & (summed or ~obstacles(x, fixed, traits).any())
    return t * nan_unless(valid, t.dtype)
