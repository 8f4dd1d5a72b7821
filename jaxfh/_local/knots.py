"""The nodes of a local or monotone curve, which take the place of the rational method's weights."""

from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, Self, cast

import jax

from jaxfh._engine.arrays import A

_STATIC = {"static": True}


class Band(NamedTuple, Generic[A]):
    """The basis functions that live on each interval: those of some consecutive slots."""

    series: A  # (intervals, 8, width): their Chebyshev coefficients
    start: A  # (intervals,): the first of those slots
    nodes: A  # (slots,): the node whose value each slot holds


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Knots(Generic[A]):
    """Sorted nodes on a line, which may repeat."""

    x: A
    band: Band[A] | None = None  # where the basis is needed
    d: int = field(metadata=_STATIC)
    monotone: bool = field(metadata=_STATIC)
    # For each end, whether the curve keeps its value beyond it, or follows the tangent.
    holds: tuple[bool, bool] = field(default=(False, False), metadata=_STATIC)

    @property
    def basis(self) -> Band[A]:
        """The band, where it is known to be there."""
        return cast(Band[A], self.band)

    def with_band(self, band: Band[A] | None) -> Self:
        """The same nodes with this band."""
        return replace(self, band=band)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Ring(Knots[A]):
    """The same in one turn of a circle. `period` and `closed` are as in a `Circle`."""

    period: A
    closed: A
