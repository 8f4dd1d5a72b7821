"""The local method. One that limits its Taylor polynomials is a subclass with a `limiter`."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._axes import search
from jaxfh._axes.arrangement import Permutation
from jaxfh._axes.axis import Axis
from jaxfh._curves.curve import Curve, Traits
from jaxfh._curves.extrapolation import FREE, Outside
from jaxfh._engine.arrays import HostOrDevice, is_traced, on_device, on_host, take, to_columns
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.pytrees import STATIC, PyTree
from jaxfh._engine.sharding import jit_auto
from jaxfh._engine.unstable import at_source
from jaxfh._inputs import options
from jaxfh._inputs.options import Choices, Scheme
from jaxfh._local import assembly, building
from jaxfh._local.assembly import Limiter, Rule
from jaxfh._method.node_set import NodeSet, Tabulated
from jaxfh._method.prepared import Prepared
from jaxfh._pieces import band
from jaxfh._pieces.band import Band

DEGREES = range(2, 13)
_ON_THE_HOST = 2**19  # values, up to which NumPy builds a table before XLA has compiled


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Knots(Prepared):
    """An axis with its rule. Nothing else can be worked out without y, but for the basis."""

    rule: Rule = field(metadata=STATIC)
    band: Band | None = None

    def curve(self, y: Array, outside: Outside = FREE, seldom: bool = False) -> Curve:
        operation = building.Direct(range(1), self.rule, outside)
        return Curve(operation, {"axis": self.axis, "y": y}, self.x)

    def with_basis(self) -> Self:
        build = _band if isinstance(self.x, np.ndarray) else _band_by_jax
        return replace(self, band=build(self.axis, self.rule))

    def banded(self) -> Band:
        return cast(Band, self.band)

    def basis(self, t: Array, orders: range, outside: Outside = FREE) -> list[Array]:
        return band.dense(self.axis, self.banded(), t, orders, outside)

    def lebesgue(self, t: Array, shift: Array, outside: Outside = FREE) -> Array:
        queries, width = {"t": t + shift}, 8 * (self.rule.d + 2)
        return as_primitive(_amplification, outside, queries=queries, width=width, knots=self)[0]


def _band(axis: Axis, rule: Rule) -> Band:
    return assembly.band(axis, rule, building.series)


def _amplification(outside: Outside, t: Array, knots: Knots) -> list[Array]:
    if len(knots.x) <= 2 * knots.rule.d:  # a band may meet a node in two turns
        (rows,) = knots.basis(t, range(1), outside)
    else:
        _, (rows,) = band.sparse(knots.axis, knots.banded(), t, range(1), outside)
    return [jnp.abs(rows).sum(-1)]


def _tabulated(knots: Knots, y: PyTree, axis: int, dtype: np.dtype) -> Tabulated:
    y = take(y, knots.order, axis).astype(np.result_type(dtype, y.dtype))
    columns, breaks = to_columns(y, axis, knots.x.dtype), knots.axis.breaks.astype(dtype)
    series = assembly.pieces(knots.axis, columns, knots.rule, building.series).astype(dtype)
    return Tabulated(breaks, search.unevenness(breaks), series, None, knots.axis.at_breaks(y, axis))


_band_by_jax, _tabulated_by_jax = jit_auto("rule")(_band), jit_auto("axis", "dtype")(_tabulated)


class LocalNodes(NodeSet[Knots]):
    """Nodes under the local method."""

    traits = Traits(piecewise=True)
    limiter: ClassVar[Limiter | None] = None

    @classmethod
    def scheme_for(cls, count: int, given: Choices, where: str) -> Scheme:
        for name, value in ("e", given.e), ("balanced", given.balanced):
            if value is not None:
                raise ValueError(
                    f"{name} = {value!r} sets the weights of the rational method, and method = "
                    f"'{given.method}' has none{where}. Leave {name} out; d caps the degree."
                )
        d = max(DEGREES) if given.d is None else options.integer("d", given.d)
        if d not in DEGREES:
            raise ValueError(
                f"d = {d} is out of range for method = '{given.method}'{where}. Choose d between "
                f"{min(DEGREES)} and {max(DEGREES)}."
            )
        return Scheme(d, 0, False, options.period(given.period, where), given.method)

    @classmethod
    def prepare(cls, axis: Axis, order: Permutation, scheme: Scheme) -> Knots:
        return Knots(axis, order, Rule(scheme.d, cls.traits, cls.limiter))

    def tabulate(self, y: HostOrDevice, axis: int, dtype: np.dtype, strict: bool) -> Tabulated:
        if is_traced(self.x, y) or y.size > _ON_THE_HOST:
            knots = self.prepared(dtype)
            with at_source(self.x, y):
                return _tabulated_by_jax(knots, y, axis, dtype)
        with np.errstate(all="ignore"):
            return jax.tree.map(on_device, _tabulated(self.host(), on_host(y), axis, dtype))

    def chosen(self) -> dict[str, object]:
        return {"d": self.scheme.d, "e": None, "balanced": None, "method": self.scheme.method}

    def are_few(self, queries: float) -> bool:
        return building.are_few(queries, len(self.x), Rule(self.scheme.d, self.traits))
