"""The inverse of a monotone curve, with its derivatives and what lies beyond its range."""

import math
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._axes import search
from jaxfh._curves import newton
from jaxfh._curves.curve import Curve, Derivatives, Traits
from jaxfh._curves.extrapolation import ENDS, Outside
from jaxfh._curves.newton import Search
from jaxfh._engine import sizes
from jaxfh._engine.arrays import A, PyTree, add, namespace, nan_unless, only, rounded, take
from jaxfh._engine.branches import any_in_batch
from jaxfh._engine.operation import Kernel, Operation, Workload
from jaxfh._engine.primitive import JVPCall, ResultsAndTangents, WithTangents, bind
from jaxfh._engine.workarounds import keeping_threads, materialise_pair

# The rounding errors of values, in eps.
_GIVEN = 4
_SUMMED = 32  # of integrals


def _rounding(y: Array, end: int, eps: float) -> Array:
    """How far from the first or the last of the values y a rounding error can put a query."""
    rise = jnp.where(y == y[end], jnp.inf, jnp.abs(y - y[end])).min()  # past any padding
    # The rounding of the largest value counts too, unless y decays to nothing at this end.
    largest = jnp.minimum(jnp.abs(y).max(), rise / eps**0.5)
    return eps * jnp.maximum(jnp.abs(y[end]), largest)


def _is_flat(v: Array, slope: Array, x: Array, y: Array, interval: Array) -> Array:
    """Whether the curve is so flat where it is v that its inverse has no derivative to speak of.

    There 1/slope is infinite or a rounding error. In reverse mode it would meet the other
    queries' shares in one sum, and even if it cancels later their digits would be lost.
    """
    eps = float(jnp.finfo(y.dtype).eps)
    width = take(x, interval + 1) - take(x, interval)
    first = take(y, interval)
    last = take(y, interval + 1)

    # Rounding v moves t by noise/slope. The curve is flat if its slope changes within that.
    noise = 2 * eps * jnp.maximum(jnp.abs(first), jnp.abs(last))
    rise = jnp.maximum(jnp.abs(last - first), noise)
    flat = jnp.abs(slope) * width <= jnp.sqrt(noise) * jnp.sqrt(rise)

    # A v at the end of the range often moves with y, so that its 1/slope cancels. Even the
    # small slope of a tail then counts as flat.
    at_end = jnp.minimum(jnp.abs(v - y[0]), jnp.abs(v - y[-1])) <= _SUMMED * eps * jnp.abs(v)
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
    """The t at which a curve of one order is v. It has the values `heights` at the `nodes`."""

    curve: Derivatives
    earliest: bool  # of several nodes with the value v; else the last

    def results(self, v: Array, **_: object) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((), v.dtype)]

    def plain(self, work: Workload, **_: object) -> Kernel:
        searches = work.queries * work.members
        # From JAX 0.10.2 to 0.12.2, XLA evaluates the curve anew for each array of the search's
        # state unless it is stored. Benchmark: workarounds, materialise_pair.
        store = work.cpu and searches > sizes.FEW_SEARCHES
        threads = work.cpu and searches > sizes.FEW_SEARCHES // 4
        with_slope = range(self.curve.orders.start, self.curve.orders.stop + 1)

        def function(v: Array, nodes: Array, heights: Array, **data: PyTree) -> list[Array]:
            rising = jnp.sign(heights[-1] - heights[0])
            v, interval = _bracket(v, heights, self.earliest)

            def goes_on(state: Search) -> Array:
                return any_in_batch(~state.done) & (state.steps < newton.MOST_STEPS)

            def step(state: Search) -> Search:
                both = [a[..., 0] for a in Curve(self.curve, data)(state.t, with_slope)]
                value, slope = materialise_pair(both) if store else both
                state = newton.step(state, v, rising, value, slope)
                return state._replace(steps=keeping_threads(state.steps)) if threads else state

            return [lax.while_loop(goes_on, step, newton.start(v, nodes, heights, interval)).t]

        return Kernel(function, tile=sizes.SEARCHES if work.cpu else math.inf)

    def jvp(self, call: JVPCall) -> ResultsAndTangents:
        # By the implicit function theorem, f(t) = v gives
        #     dt = (dv − df)/f′(t),
        # where df is the tangent of the curve at fixed t.
        (t,) = call.bind(self)
        data = dict(call.data)
        samples = {name: data.pop(name) for name in ("nodes", "heights")}
        at_root = call._replace(queries={"t": t}, data=data)
        (slope,) = at_root.bind(replace(self.curve, orders=only(self.curve.orders.stop)))
        slope = lax.squeeze(slope, [call.rank])

        change = call.tangents.get("v")
        for df in at_root.jvp_in_data(self.curve):  # there is none if the curve stays as it is
            df = lax.squeeze(df, [call.rank])
            change = lax.neg(df) if change is None else lax.sub(change, df)

        # Where the curve is flat, t instead keeps its place between the nodes as those move.
        solution = lax.stop_gradient({"v": call.queries["v"], "t": t, "slope": slope})
        at_solution = call._replace(queries=solution, data=samples)
        test = _Flat(self.earliest)
        flatness, _ = at_solution.bind(test, nodes=lax.stop_gradient(samples["nodes"]))
        terms = at_solution.jvp_in_data(test)[1:]
        if change is not None:
            flat = flatness != 0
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
            low = take(nodes, interval)
            high = take(nodes, interval + 1)
            fraction = lax.stop_gradient((t - low) / jnp.where(high == low, 1, high - low))
            return [flat, flat * (low + fraction * (high - low))]

        return Kernel(function)


def obstacles(x: A, y: A, traits: Traits) -> A:
    """For each interval of sorted nodes, whether y does there what leaves it without an inverse."""
    xp = namespace(x, y)
    rises = xp.diff(y) * xp.sign(y[-1] - y[0])
    may_stall = (y[-1] != y[0]) & ((xp.diff(x) == 0) | traits.monotone)
    return ~((rises > 0) | ((rises == 0) & may_stall))


def _along_tangent(
    curve: Curve, v: Array, x: Array, y: Array, end: int, mask: Array, piecewise: bool
) -> Array:
    """The distance from an `end` at which its tangent is v, where the mask is set.

    A tangent that is flat, or turns back, never gets there, and gives NaN.
    """
    fixed = lax.stop_gradient(y)
    slope = curve(x[end], only(1))[0][0]
    # A piecewise curve has set a flat one to 0. In another it is a rounding error, far below the
    # chord's slope.
    least: Array | float = 0.0
    if not piecewise:
        beside = 1 if end == 0 else -2
        chord = (fixed[beside] - fixed[end]) / (x[beside] - x[end])
        least = float(jnp.finfo(x.dtype).eps) ** 0.5 * jnp.abs(chord)
    gets_there = ~mask | (slope * jnp.sign(fixed[-1] - fixed[0]) > least)
    slope = jnp.where(mask, slope, 1) * nan_unless(gets_there, v.dtype)
    return jnp.where(mask, v - y[end], 0) / jnp.where(mask, slope, 1)


def invert(
    curve: Curve,
    v: Array,
    x: Array,
    y: Array,
    outside: Outside,
    traits: Traits,
    *,
    summed: bool = False,
    errors: Array | None = None,
) -> Array:
    """The t with curve(t) = v, for sorted nodes x with the values y.

    The piecewise methods give the smallest t at which the curve has reached v. It is NaN if y has
    `obstacles`, unless y is an integral that was `summed`, which its caller checks. The first and
    the last y may have `errors` beyond their rounding.
    """
    eps = float(jnp.finfo(jnp.float32 if outside.for_queries(v).narrow else x.dtype).eps)
    v = rounded(jnp.asarray(v, x.dtype))
    y = rounded(y)
    fixed = lax.stop_gradient(y)
    rising = jnp.sign(fixed[-1] - fixed[0])
    slack = [(_SUMMED if summed else _GIVEN) * _rounding(fixed, end, eps) for end in ENDS]
    if errors is not None:
        slack = [slack[end] + errors[end] for end in ENDS]
    before = (fixed[0] - v) * rising > slack[0]
    after = (v - fixed[-1]) * rising > slack[1]

    # Queries outside the range are solved on the steepest interval, and the result is dropped.
    # A slope of 0 would make their gradient NaN.
    steepest = jnp.abs(jnp.diff(fixed)).argmax()
    safe = take(fixed, steepest) / 2 + take(fixed, steepest + 1) / 2
    inside = jnp.where(before | after | jnp.isnan(v), safe, v)
    inverse = _Inverse(curve.operation, earliest=traits.piecewise)
    (t,) = bind(inverse, {"v": inside}, nodes=x, heights=fixed, **curve.data)

    for side, mask, end in zip(outside.sides, (before, after), ENDS, strict=True):
        if side.kind == "linear":
            beyond = x[end] + _along_tangent(curve, v, x, y, end, mask, traits.piecewise)
        elif side.kind == "clamp":
            beyond = x[end]
        else:
            beyond = v * nan_unless(~mask, v.dtype)
        t = jnp.where(mask, beyond, t)
    t = jnp.where(jnp.isnan(v), v, t)
    valid = jnp.isfinite(x[0]) & (summed or ~obstacles(x, fixed, traits).any())
    return t * nan_unless(valid, t.dtype)
