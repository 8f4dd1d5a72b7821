"""A function of one variable as the layers above see it: its derivatives, and its inverse."""

import math
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._formula import inversion
from jaxfh._jax.arrays import add, take
from jaxfh._jax.pytrees import PyTree
from jaxfh._kernels import search, sizes
from jaxfh._kernels.slopes import Derivatives
from jaxfh._kernels.workarounds import any_in_batch, materialise_pair
from jaxfh._primitive import JVPCall, Kernel, Operation, ResultsAndTangents, Workload, bind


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
class _Inverse(Operation):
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
