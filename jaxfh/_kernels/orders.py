"""Formulas that give consecutive derivatives in t, so that each one's slope is the next."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._jax.arrays import add
from jaxfh._jax.unstable import jet
from jaxfh._kernels.primitive import Call
from jaxfh._kernels.recipes import Formula


def by_autodiff(function: Callable[[Array], Array], t: Array, orders: range) -> list[Array]:
    """Consecutive derivatives of a function that treats each t on its own."""
    if orders.stop > 3:  # nested forward mode grows exponentially
        series = [jnp.ones_like(t), *[jnp.zeros_like(t)] * (orders.stop - 2)]
        value, derivatives = jet(function, (t,), (series,))
        return [value, *derivatives][orders.start :]

    def up_to(t: Array, order: int) -> list[Array]:
        if order == 0:
            return [function(t)]
        lower, higher = jax.jvp(lambda t: up_to(t, order - 1), (t,), (jnp.ones_like(t),))
        return [*lower, higher[-1]]

    return up_to(t, orders.stop - 1)[orders.start :]


@dataclass(frozen=True)
class Ordered(Formula):
    """A formula with a result of shape (channels,) for each of its `orders`."""

    orders: range

    def jvp(self, call: Call) -> tuple[list[Array], list[Array | None]]:
        out = call.apply(self.with_slopes(call))
        return out[: len(self.orders)], self.tangents(call, out, call.through_tables(self))

    def with_slopes(self, call: Call) -> "Ordered":
        """This formula, with one more order if the queries move."""
        more = any(name in call.tangents for name in call.queries)
        return replace(self, orders=range(self.orders.start, self.orders.stop + more))

    def tangents(
        self, call: Call, out: list[Array], shares: list[Array] | None
    ) -> list[Array | None]:
        """The tables' `shares`, plus each slope times the movement of the queries."""
        columns = [] if shares is None else [shares]
        for name in call.queries.keys() & call.tangents.keys():
            step = lax.expand_dims(call.tangents[name], [call.rank])
            columns.append([lax.mul(slope, step) for slope in out[1 : len(self.orders) + 1]])
        return [add(column) for column in zip(*columns, strict=True)]
