"""A function of one variable as the layers above see it: its derivatives, and its inverse."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._formula import inversion
from jaxfh._jax.arrays import add, take
from jaxfh._kernels import search, sizes
from jaxfh._kernels.orders import Derivatives
from jaxfh._kernels.workarounds import any_in_batch, materialise_pair
from jaxfh._primitive import JVPCall, Kernel, Operation, Workload, bind


@dataclass(frozen=True)
class Curve:
    """A formula with its tables."""

    formula: Derivatives
    tables: dict[str, Any]

    def __call__(self, t: Array, orders: range, shift: Array | None = None) -> list[Array]:
        """Consecutive derivatives, each of shape t.shape + (channels,)."""
        queries = {"t": t} if shift is None else {"t": t, "shift": shift}
        return bind(replace(self.formula, orders=orders), queries, **self.tables)

    def solve(self, v: Array, x: Array, y: Array) -> Array:
        """The t between the nodes x at which the one channel is v, given its monotone values y."""
        samples = {"nodes": x, "heights": lax.stop_gradient(y)}
        return bind(_Inverse(self.formula), {"t": v}, **samples, **self.tables)[0]


def _bracket(v: Array, y: Array) -> Array:
    """The interval whose monotone values y hold v; at the start of their range, the first."""
    rising = jnp.sign(y[-1] - y[0])
    return jnp.where((v - y[0]) * rising > 0, search.multisect(y * rising, v * rising), 0)


@dataclass(frozen=True)
class _Inverse(Operation):
    """Its query, named t like every other, is the value to find."""

    curve: Derivatives

    def results(self, **operands: Any) -> list[jax.ShapeDtypeStruct]:
        return [operands["t"]]

    def plain(self, work: Workload, **operands: Any) -> Kernel:
        def function(t: Array, nodes: Array, heights: Array, **tables: Any) -> list[Array]:
            def value_and_slope(at: Array) -> list[Array]:
                both = [a[..., 0] for a in Curve(self.curve, tables)(at, range(2))]
                return materialise_pair(both) if work.cpu and not work.single else both

            rising = jnp.sign(heights[-1] - heights[0])
            start = inversion.start(t, nodes, heights, _bracket(t, heights))
            found = lax.while_loop(
                lambda state: any_in_batch(~state.done) & (state.steps < inversion.MOST_STEPS),
                lambda state: inversion.step(state, t, rising, *value_and_slope(state.t)),
                start,
            )
            return [found.t]

        return Kernel(function, sizes.SEARCHES if work.cpu else math.inf)

    def jvp(self, call: JVPCall) -> tuple[list[Array], list[Array | None]]:
        # r(t) = v gives r′ dt + (the change of r at fixed t) = dv.
        (t,) = call.bind(self)
        samples = {name: call.tables[name] for name in ("nodes", "heights")}
        curve = call._replace(tables={k: a for k, a in call.tables.items() if k not in samples})
        (slope,) = curve.bind(replace(self.curve, orders=range(1, 2)), t=t)
        slope = lax.squeeze(slope, [call.rank])
        change = call.tangents.get("t")
        if shares := curve.jvp_in_tables(replace(self.curve, orders=range(1)), t=t):
            share = lax.squeeze(shares[0], [call.rank])
            change = lax.neg(share) if change is None else lax.sub(change, share)

        # Where the curve is flat, t keeps its place between the nodes, whatever v and y do.
        found = lax.stop_gradient({"t": call.queries["t"], "root": t, "slope": slope})
        places = call._replace(queries=found, tables=samples)
        flat = places.bind(_Flat(), nodes=lax.stop_gradient(samples["nodes"]))[0] != 0
        terms = (places.jvp_in_tables(_Flat()) or [])[1:]
        if change is not None:
            terms.append(lax.mul(change, jnp.where(flat, 0, 1 / jnp.where(flat, 1, slope))))
        return [t], [add(terms) if terms else None]


@dataclass(frozen=True)
class _Flat(Operation):
    """1 where a root is on a flat place and else 0; and that times the root, moving with x."""

    def results(self, **operands: jax.ShapeDtypeStruct) -> list[jax.ShapeDtypeStruct]:
        return [operands["t"]] * 2

    def plain(self, work: Workload, **operands: jax.ShapeDtypeStruct) -> Kernel:
        def function(
            t: Array, root: Array, slope: Array, nodes: Array, heights: Array
        ) -> list[Array]:
            interval = _bracket(t, heights)
            flat = inversion.is_flat(t, slope, nodes, heights, interval).astype(t.dtype)
            low, high = take(nodes, interval), take(nodes, interval + 1)
            fraction = lax.stop_gradient((root - low) / (high - low))
            return [flat, flat * (low + fraction * (high - low))]

        return Kernel(function)
