"""Operations that give consecutive derivatives in t, so that the slope of each is the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._formula import quotient
from jaxfh._formula.quotient import AnyWeights, Place
from jaxfh._jax.arrays import add
from jaxfh._jax.unstable import jet
from jaxfh._primitive import JVPCall, Operation, ResultsAndTangents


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
    value, higher = jet(of_delta, (at.delta,), (series,))
    # One factor at a time, since a power of the unit alone may overflow.
    return [math.prod([1 / unit[..., None]] * nu, start=[value, *higher][nu]) for nu in orders]


@dataclass(frozen=True)
class Derivatives(Operation):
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
