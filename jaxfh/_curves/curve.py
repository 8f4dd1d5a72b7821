"""A function of one variable as an operation, whose tangent in t is its next derivative."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from jax import Array, lax

from jaxfh._engine.arrays import PyTree, add
from jaxfh._engine.primitive import JVPCall, ResultsAndTangents, WithTangents, bind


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
        # For f(t, data) the tangent of f⁽ᵏ⁾ is f⁽ᵏ⁺¹⁾ dt, plus its tangent at fixed t.
        # One call gives the slopes together with the results.
        count = len(self.orders)
        moving = sorted(call.queries.keys() & call.tangents.keys())  # t and its shift
        with_slopes = range(self.orders.start, self.orders.stop + 1) if moving else self.orders
        out = call.bind(replace(self, orders=with_slopes))

        at_fixed_t = call.jvp_in_data(self)
        terms = [at_fixed_t] if at_fixed_t else []
        for name in moving:
            dt = lax.expand_dims(call.tangents[name], [call.rank])
            terms.append([lax.mul(slope, dt) for slope in out[1 : count + 1]])
        return out[:count], [add(of_order) for of_order in zip(*terms, strict=True)]


@dataclass(frozen=True)
class Curve:
    """An operation with its data. A subclass may do some of the work outside the operation."""

    operation: Derivatives
    data: dict[str, PyTree]

    def __call__(self, t: Array, orders: range, **shift: Array) -> list[Array]:
        """Consecutive derivatives at t, or t + `shift`, each of shape t.shape + (channels,)."""
        return bind(replace(self.operation, orders=orders), {"t": t, **shift}, **self.data)
