"""A function of one variable as the layers above see it: its derivatives, and its inverse."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._formula import inversion
from jaxfh._kernels import search
from jaxfh._kernels.fractions import stored
from jaxfh._kernels.orders import Ordered
from jaxfh._kernels.primitive import Call, pointwise
from jaxfh._kernels.recipes import Formula, Plan, Work
from jaxfh._kernels.workarounds import anywhere

_TILE = 2**15  # a slow query delays only its own tile


@dataclass(frozen=True)
class Curve:
    """A formula with its tables."""

    formula: Ordered
    tables: dict[str, Any]

    def __call__(self, t: Array, orders: range, shift: Array | None = None) -> list[Array]:
        """Consecutive derivatives, each of shape t.shape + (channels,)."""
        queries = {"t": t} if shift is None else {"t": t, "shift": shift}
        return pointwise(replace(self.formula, orders=orders), queries, **self.tables)

    def solve(self, v: Array, x: Array, y: Array) -> Array:
        """The t between the nodes x at which the one channel is v, given its monotone values y."""
        bracket = lax.stop_gradient((x, y))
        return pointwise(_Inverse(self.formula), {"t": v}, bracket=bracket, **self.tables)[0]


@dataclass(frozen=True)
class _Inverse(Formula):
    """Its query, named t like every other, is the value to find."""

    curve: Ordered

    def results(self, **operands: Any) -> list[jax.ShapeDtypeStruct]:
        return [operands["t"]]

    def plain(self, work: Work, **operands: Any) -> Plan:
        def function(t: Array, bracket: tuple[Array, Array], **tables: Any) -> list[Array]:
            def value_and_slope(at: Array) -> list[Array]:
                both = [a[..., 0] for a in Curve(self.curve, tables)(at, range(2))]
                return stored(both) if work.cpu and not work.single else both

            x, y = bracket
            rising = jnp.sign(y[-1] - y[0])
            low = search.bisect(y * rising, t * rising)
            start = inversion.start(t, x, y, low)
            found = lax.while_loop(
                lambda state: anywhere(~state.done) & (state.steps < inversion.MOST_STEPS),
                lambda state: inversion.step(state, t, rising, *value_and_slope(state.t)),
                start,
            )
            return [found.t]

        return Plan(function, _TILE if work.cpu else math.inf)

    def jvp(self, call: Call) -> tuple[list[Array], list[Array | None]]:
        # r(t) = v gives r′ dt + (the change of r at fixed t) = dv.
        (t,) = call.apply(self)
        curve = call._replace(tables={k: a for k, a in call.tables.items() if k != "bracket"})
        (slope,) = curve.apply(replace(self.curve, orders=range(1, 2)), t=t)
        change = call.tangents.get("t")
        if shares := curve.through_tables(replace(self.curve, orders=range(1)), t=t):
            share = lax.squeeze(shares[0], [call.rank])
            change = lax.neg(share) if change is None else lax.sub(change, share)
        return [t], [None if change is None else lax.div(change, lax.squeeze(slope, [call.rank]))]
