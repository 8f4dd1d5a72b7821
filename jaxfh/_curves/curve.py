"""A function of one variable as an operation, whose tangent in t is its next derivative."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from jax import Array, lax

from jaxfh._engine.arrays import add
from jaxfh._engine.primitive import JVPCall, ResultsAndTangents, WithTangents, bind
from jaxfh._engine.pytrees import PyTree


class Traits(NamedTuple):
    """All that shared code may ask about a method."""

    piecewise: bool = False  # a polynomial between two nodes, which may then repeat
    linear: bool = True  # in y, so that it has a basis
    monotone: bool = False  # between two nodes
    sloped: bool = False  # whether it can pass through given slopes


@dataclass(frozen=True)
class Derivatives(WithTangents):
    """An operation with a result of shape (channels,) for each of its `orders`."""

    orders: range

    def jvp(self, call: JVPCall) -> ResultsAndTangents:
        out = call.bind(self.with_slopes(call))
        return out[: len(self.orders)], self.tangents(call, out, call.jvp_in_data(self))

    def with_slopes(self, call: JVPCall) -> Self:
        """This operation, with one more order if the queries have tangents."""
        more = any(name in call.tangents for name in call.queries)
        return replace(self, orders=range(self.orders.start, self.orders.stop + more))

    def tangents(self, call: JVPCall, out: list[Array], fixed: list[Array]) -> list[Array | None]:
        """The tangents at `fixed` queries, plus each slope times the tangent of each query."""
        terms = [fixed] if fixed else []
        for name in sorted(call.queries.keys() & call.tangents.keys()):
            step = lax.expand_dims(call.tangents[name], [call.rank])
            terms.append([lax.mul(slope, step) for slope in out[1 : len(self.orders) + 1]])
        return [add(column) for column in zip(*terms, strict=True)]


@dataclass(frozen=True)
class Curve:
    """An operation with its tables. A subclass may do some of the work outside the operation."""

    operation: Derivatives
    data: dict[str, PyTree]

    def __call__(self, t: Array, orders: range, **shift: Array) -> list[Array]:
        """Consecutive derivatives at t, or t + `shift`, each of shape t.shape + (channels,)."""
        return bind(replace(self.operation, orders=orders), {"t": t, **shift}, **self.data)
