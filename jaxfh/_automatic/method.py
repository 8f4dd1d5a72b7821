"""The default method. Concrete nodes become those of the method that they decide on."""

from __future__ import annotations

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._automatic import decision
from jaxfh._automatic.deciding import Decide
from jaxfh._automatic.either import Either, for_rational, local_rule, values_for_rational
from jaxfh._axes.arrangement import Permutation
from jaxfh._axes.axis import Axis
from jaxfh._engine.arrays import HostOrDevice, is_traced, take, working_dtype
from jaxfh._engine.sharding import jit_auto, spec_of
from jaxfh._engine.unstable import at_source
from jaxfh._inputs.options import Scheme
from jaxfh._local.method import Knots, LocalNodes
from jaxfh._method import NodeSet, Samples, Tabulated
from jaxfh._rational import candidates
from jaxfh._rational.barycentric import Barycentric
from jaxfh._rational.kernels import traced_weights
from jaxfh._rational.method import RationalNodes

_COINCIDING = 1e5  # the ratio of two neighbouring gaps from which two nodes almost coincide


class AutomaticNodes(RationalNodes):
    """Nodes under the default method. Unless they are traced, use those that are `decided`."""

    @classmethod
    def prepare(cls, axis: Axis, order: Permutation, scheme: Scheme) -> Barycentric:
        if len(axis.x) <= 2 and scheme.period is None:  # a constant or a line, either way
            return super().prepare(axis, order, scheme._replace(balanced=False))
        knots = Knots(axis=axis, order=None, rule=local_rule(axis))
        if isinstance(axis.x, Array):
            w, (candidate, local) = traced_weights.weights_from(Decide(scheme), axis.x, scheme)
            return Either(
                axis=axis,
                order=order,
                w=for_rational(local, w),
                candidate=candidate,
                local=local,
                knots=knots,
            )

        paper = candidates.build(axis.x, scheme, candidate=0)
        at = decision.places(axis, paper.xi)
        paper_suits = decision.is_well_conditioned(paper, at)
        if paper_suits:
            return Barycentric(axis=axis, order=order, w=paper, candidate=0)
        balanced = candidates.build(axis.x, scheme, candidate=1)
        if decision.is_local(paper_suits, decision.is_well_conditioned(balanced, at), axis.x):
            return Either(
                axis=axis,
                order=order,
                w=balanced,
                candidate=1,
                local=np.ones((), np.int32),
                knots=knots,
            )
        return Barycentric(axis=axis, order=order, w=balanced, candidate=1)

    def decided(self) -> NodeSet:
        if is_traced(self.x) or not isinstance(self.host(), Either):
            return self
        return _FallbackNodes(self.x, self.scheme, self.name)

    @property
    def method(self) -> str | None:
        return None if is_traced(self.x) else "rational"

    def tabulate(self, given: Samples, axis: int, dtype: np.dtype, strict: bool) -> Tabulated:
        nodes = self.prepared(working_dtype(self.x, given.y))
        if not isinstance(nodes, Either):
            return super().tabulate(given, axis, dtype, strict)
        with at_source(self.x, given):
            values = Samples(_for_rational(nodes.local, given.y))
            table = super().tabulate(values, axis, dtype, strict)
            return _with_local_pieces(table, nodes, given.y, axis)

    def chosen(self) -> dict[str, object]:
        if is_traced(self.x):
            raise TypeError(
                f"{self.name} is traced, so the method that it decides on is not known yet. Read "
                "chosen from an Interpolator on concrete nodes, outside jit, grad and vmap."
            )
        return super().chosen()

    def warn_of_nodes(self) -> None:
        """Weights that would need a warning are not used."""

    def may_overshoot(self) -> bool:
        return False


class _FallbackNodes(LocalNodes):
    """Concrete nodes that have decided on the local curve."""

    def __init__(self, x: HostOrDevice, asked: Scheme, name: str) -> None:
        d = decision.local_degree(len(x))
        scheme = Scheme(d=d, e=0, balanced=False, period=asked.period, method="local")
        super().__init__(x, scheme, name)
        self.asked = asked

    def may_overshoot(self) -> bool:
        """A step between two nodes that almost coincide may be a jump, or a mistake."""
        return bool(decision.abrupt_intervals(self.host().axis, _COINCIDING).any())


_for_rational = jit_auto(spec=lambda y, **_: spec_of(y))(values_for_rational)


@jit_auto("axis")
def _with_local_pieces(table: Tabulated, nodes: Either, y: Array, axis: int) -> Tabulated:
    """The rational curve's table, or in its place a local curve's, with 0 for higher terms."""
    local = nodes.knots.series(nodes.columns(y, axis))
    local = jnp.pad(local, ((0, 0), (0, table.series.shape[1] - local.shape[1]), (0, 0)))
    series = jnp.where(nodes.local > 0, local, table.series)

    # The table's own nodes and values were those `for_rational`.
    values = take(y, nodes.order, axis).astype(np.result_type(series.dtype, y.dtype))
    return table._replace(
        breaks=nodes.axis.breaks,
        series=series,
        weights=replace(table.weights, x=nodes.axis.edges),
        y=nodes.axis.at_edges(values, axis),
    )
