"""A function of one variable as the layers above see it: its derivatives, and its inverse."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._axes import search
from jaxfh._curves import inversion
from jaxfh._engine import sizes
from jaxfh._engine.arrays import add, take
from jaxfh._engine.operation import Kernel, Operation, Workload
from jaxfh._engine.primitive import JVPCall, ResultsAndTangents, WithTangents, bind
from jaxfh._engine.pytrees import PyTree
from jaxfh._engine.unstable import taylor_mode
from jaxfh._engine.workarounds import any_in_batch, materialise_pair
from jaxfh._rational import quotient
from jaxfh._rational.quotient import AnyWeights, Place


def by_autodiff(
    function: Callable[[Place], Array], w: AnyWeights, at: Place, orders: range
) -> list[Array]:
    """Consecutive derivatives in t of a function with one trailing axis for each query."""

    def of_delta(delta: Array) -> Array:
        return function(Place(at.k, delta))

    def up_to(delta: Array, order: int) -> list[Array]:
        if order == 0:
            return [of_delta(delta)]
        lower, higher = jax.jvp(lambda a: up_to(a, order - 1), (delta,), (jnp.ones_like(delta),))
        return [*lower, higher[-1]]

    # Nested forward mode compiles quickest at first, but it grows exponentially, and it forms
    # powers of distances that soon leave the range of float32.
    if orders.stop <= (2 if at.delta.dtype == jnp.float32 else 3):
        return up_to(at.delta, orders.stop - 1)[orders.start :]
    unit = quotient.local_unit(w, at)
    series = [unit, *[jnp.zeros_like(unit)] * (orders.stop - 2)]
    value, higher = taylor_mode(of_delta, (at.delta,), (series,))
    # One factor at a time, since a power of the unit alone may overflow.
    return [math.prod([1 / unit[..., None]] * nu, start=[value, *higher][nu]) for nu in orders]


@dataclass(frozen=True)
class Derivatives(WithTangents):
    """An operation with a result of shape (channels,) for each of its `orders`."""

    orders: range

    def jvp(self, call: JVPCall) -> ResultsAndTangents:
        out = call.bind(self.with_slopes(call))
        return out[: len(self.orders)], self.tangents(call, out, call.jvp_in_tables(self))

    def with_slopes(self, call: JVPCall) -> Self:
        """This operation, with one more order if the queries have tangents."""
        more = any(name in call.tangents for name in call.queries)
        return replace(self, orders=range(self.orders.start, self.orders.stop + more))

    def tangents(
        self, call: JVPCall, out: list[Array], in_tables: list[Array]
    ) -> list[Array | None]:
        """The tangents at fixed queries, plus each slope times the tangent of each query."""
        terms = [in_tables] if in_tables else []
        for name in sorted(call.queries.keys() & call.tangents.keys()):
            step = lax.expand_dims(call.tangents[name], [call.rank])
            terms.append([lax.mul(slope, step) for slope in out[1 : len(self.orders) + 1]])
        return [add(column) for column in zip(*terms, strict=True)]


@dataclass(frozen=True)
class Curve:
    """An operation with its tables."""

    operation: Derivatives
    tables: dict[str, PyTree]

    def __call__(self, t: Array, orders: range, **shift: Array) -> list[Array]:
        """Consecutive derivatives at t, or t + `shift`, each of shape t.shape + (channels,)."""
        return bind(replace(self.operation, orders=orders), {"t": t, **shift}, **self.tables)

    def solve(self, v: Array, x: Array, y: Array, earliest: bool) -> Array:
        """The t between the nodes x at which the one channel is v, given its monotone values y.

        Where several nodes have the value v it is the `earliest` of them, or else the last.
        """
        inverse, heights = _Inverse(self.operation, earliest), lax.stop_gradient(y)
        return bind(inverse, {"v": v}, nodes=x, heights=heights, **self.tables)[0]


def _bracket(v: Array, y: Array, earliest: bool) -> Array:
    """The interval whose monotone values y hold v; at the start of their range, the first."""
    rising = jnp.sign(y[-1] - y[0])
    if earliest:  # the last one, seen from the other end
        return len(y) - 2 - search.multisect(-y[::-1] * rising, -v * rising)
    return jnp.where((v - y[0]) * rising > 0, search.multisect(y * rising, v * rising), 0)


def _in_range(v: Array, y: Array) -> Array:
    return jnp.clip(v, jnp.minimum(y[0], y[-1]), jnp.maximum(y[0], y[-1]))


@dataclass(frozen=True)
class _Inverse(WithTangents):
    """The t at which a curve is v. It has the values `heights` at the `nodes`."""

    curve: Derivatives
    earliest: bool

    def results(self, v: Array, **_: object) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((), v.dtype)]

    def plain(self, work: Workload, **_: object) -> Kernel:
        store = work.cpu and work.queries * work.members > sizes.FEW_SEARCHES

        def function(v: Array, nodes: Array, heights: Array, **tables: PyTree) -> list[Array]:
            def value_and_slope(t: Array) -> list[Array]:
                both = [a[..., 0] for a in Curve(self.curve, tables)(t, range(2))]
                return materialise_pair(both) if store else both

            rising = jnp.sign(heights[-1] - heights[0])
            v = _in_range(v, heights) if self.earliest else v
            found = lax.while_loop(
                lambda state: any_in_batch(~state.done) & (state.steps < inversion.MOST_STEPS),
                lambda state: inversion.step(state, v, rising, *value_and_slope(state.t)),
                inversion.start(v, nodes, heights, _bracket(v, heights, self.earliest)),
            )
            return [found.t]

        return Kernel(function, sizes.SEARCHES if work.cpu else math.inf)

    def jvp(self, call: JVPCall) -> ResultsAndTangents:
        # r(t) = v gives r′ dt = dv − (the change of r at fixed t).
        (t,), tables = call.bind(self), dict(call.tables)
        samples = {name: tables.pop(name) for name in ("nodes", "heights")}
        at_root = call._replace(queries={"t": t}, tables=tables)
        slope = lax.squeeze(at_root.bind(replace(self.curve, orders=range(1, 2)))[0], [call.rank])
        change = call.tangents.get("v")
        for moved in at_root.jvp_in_tables(replace(self.curve, orders=range(1))):
            moved = lax.squeeze(moved, [call.rank])
            change = lax.neg(moved) if change is None else lax.sub(change, moved)

        # Where the curve is flat, t keeps its place between the nodes, whatever v and y do.
        found = lax.stop_gradient({"v": call.queries["v"], "t": t, "slope": slope})
        places = call._replace(queries=found, tables=samples)
        test = _Flat(self.earliest)
        flat = places.bind(test, nodes=lax.stop_gradient(samples["nodes"]))[0] != 0
        terms = places.jvp_in_tables(test)[1:]
        if change is not None:
            terms.append(lax.mul(change, jnp.where(flat, 0, 1 / jnp.where(flat, 1, slope))))
        return [t], [add(terms) if terms else None]


@dataclass(frozen=True)
class _Flat(Operation):
    """Two results that are 0 unless the curve is flat at t: 1, and t as a mean of two nodes."""

    earliest: bool

    def results(self, t: Array, **_: object) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((), t.dtype)] * 2

    def plain(self, work: Workload, **_: object) -> Kernel:
        def function(v: Array, t: Array, slope: Array, nodes: Array, heights: Array) -> list[Array]:
            v = _in_range(v, heights) if self.earliest else v
            padding = ((nodes[1:-1] == nodes[0]) & (heights[1:-1] == heights[0])).sum()
            interval = jnp.maximum(_bracket(v, heights, self.earliest), padding.astype(jnp.int32))
            flat = inversion.is_flat(v, slope, nodes, heights, interval).astype(v.dtype)
            low, high = take(nodes, interval), take(nodes, interval + 1)
            fraction = lax.stop_gradient((t - low) / jnp.where(high == low, 1, high - low))
            return [flat, flat * (low + fraction * (high - low))]

        return Kernel(function)
