"""The local method. A subclass may change its Taylor series, by a `limiter` or a `cut`."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebvander

from jaxfh._axes import search
from jaxfh._axes.arrangement import Permutation
from jaxfh._axes.axis import Axis
from jaxfh._axes.probes import FRACTIONS, Rows
from jaxfh._curves.curve import Curve, Traits
from jaxfh._curves.extrapolation import FREE, Outside
from jaxfh._engine import arrays, sizes
from jaxfh._engine.arrays import PyTree, is_traced, namespace, on_device, on_host, only, take
from jaxfh._engine.devices import beside
from jaxfh._engine.pytrees import STATIC
from jaxfh._engine.sharding import jit_auto
from jaxfh._engine.unstable import at_source
from jaxfh._engine.wrapping import as_primitive
from jaxfh._inputs import options
from jaxfh._inputs.options import GivenOptions, Scheme
from jaxfh._local import direct, stencil
from jaxfh._local.joining import Limiter, Rule
from jaxfh._local.taylor import Cut
from jaxfh._method import NodeSet, Prepared, Samples, Tabulated
from jaxfh._pieces.band import Band, Spacing, WindowedBasis, spacing_of

_ON_THE_HOST = 2**19  # values, up to which NumPy builds a table before XLA has compiled


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Knots(Prepared):
    """An axis with its rule. Nothing else can be worked out without y, but for the basis."""

    rule: Rule = field(metadata=STATIC)

    def curve(self, y: Array, outside: Outside = FREE, plain_only: bool = False) -> Curve:
        return self.through(y, None, outside)

    def through(self, y: Array, slopes: Array | None, outside: Outside) -> Curve:
        rule = self.rule._replace(sloped=slopes is not None)
        data = {"axis": self.axis, "y": y, "slopes": slopes, "band": self.band(slopes)}
        return Curve(direct.Direct(orders=only(0), rule=rule, outside=outside), data)

    def band(self, slopes: Array | None) -> Band | None:
        """The matrices of the pieces, if they are at hand and quicker than the rule."""
        return cast(Band | None, self.windowed if self.rule.has_band and slopes is None else None)

    def series(self, y: Array) -> Array:
        return direct.all_pieces(self.rule, self.axis, y, None, self.band(None))

    def with_basis(self) -> Self:
        build = _windowed if isinstance(self.x, np.ndarray) else _windowed_by_jax
        windowed, extension = build(self.axis, self.rule, spacing_of(self.axis.breaks))
        if self.order is not None and not self.axis.periodic:  # padding stands for the last node
            if extension is None:
                extension = np.arange(len(self.x), dtype=np.int32)
            extension = namespace(self.order).minimum(extension, self.distinct - 1)
        return replace(self, windowed=windowed, extension=extension)

    def _sparse(self, t: Array, nu: int, outside: Outside) -> tuple[Array, Array]:
        """The nodes that each t needs, and a derivative of their basis functions."""
        basis = cast(WindowedBasis, self.windowed)
        window = basis.window(self.axis.wrap(t), nu, outside)
        nodes = window.indices(basis.width)
        if self.extension is not None:
            nodes = take(jnp.asarray(self.extension), nodes)
        return nodes, window.rows

    def basis(self, t: Array, orders: range, outside: Outside = FREE) -> list[Array]:
        def dense(nodes: Array, rows: Array) -> Array:
            zeros = jnp.broadcast_to(0 * rows[..., :1], (*t.shape, len(self.x)))  # or NaN
            place = (jnp.arange(t.shape[0], dtype=jnp.int32)[:, None], nodes) if t.ndim else nodes
            return self.axis.merged(zeros.at[place].add(rows), -1)

        return [dense(*self._sparse(t, nu, outside)) for nu in orders]

    def lebesgue(self, t: Array, shift: Array, outside: Outside = FREE) -> Array:
        width = 8 * (self.rule.d + 2)
        queries = {"t": t + shift}
        return as_primitive(_amplification, outside, queries=queries, width=width, knots=self)[0]


def _amplification(outside: Outside, t: Array, knots: Knots) -> list[Array]:
    if len(knots.x) <= 2 * knots.rule.reach:  # a window may meet a node twice
        (rows,) = knots.basis(t, only(0), outside)
    else:
        _, rows = knots._sparse(t, 0, outside)
    return [jnp.abs(rows).sum(-1)]


def _windowed(axis: Axis, rule: Rule, spacing: Spacing) -> PyTree:
    return stencil.windowed_basis(axis, rule, spacing, direct.series)


def _tabulated(knots: Knots, given: PyTree, axis: int, dtype: np.dtype) -> Tabulated:
    y = take(given.y, knots.order, axis).astype(np.result_type(dtype, given.y.dtype))
    columns = arrays.to_columns(y, axis, knots.x.dtype)
    rule = knots.rule._replace(sloped=given.slopes is not None)
    slopes = knots.columns(given.slopes, axis) if rule.sloped else None
    series = direct.all_pieces(rule, knots.axis, columns, slopes, knots.band(slopes))
    breaks = knots.axis.breaks.astype(dtype)
    return Tabulated(
        breaks=breaks,
        uneven=search.unevenness(breaks),
        series=series.astype(dtype),
        weights=None,
        y=knots.axis.at_breaks(y, axis),
    )


_windowed_by_jax = jit_auto("rule", "spacing")(_windowed)
_tabulated_by_jax = jit_auto("axis", "dtype")(_tabulated)


class LocalNodes(NodeSet[Knots]):
    """Nodes under the local method."""

    traits = Traits(piecewise=True, sloped=True)
    degrees = range(2, 13)  # that d may be; the default is the last
    limiter: ClassVar[Limiter | None] = None
    cut: ClassVar[Cut | None] = None

    @classmethod
    def scheme_for(cls, count: int, given: GivenOptions, where: str) -> Scheme:
        for name, value in ("e", given.e), ("balanced", given.balanced):
            if value is not None:
                raise ValueError(
                    f"{name} = {value!r} sets the weights of the rational method, and method = "
                    f"'{given.method}' has none{where}. Leave {name} out."
                )
        low = cls.degrees[0]
        high = cls.degrees[-1]
        d = high if given.d is None else options.integer("d", given.d)
        if d not in cls.degrees:
            remedy = f"Choose d between {low} and {high}" if low < high else "Leave d out"
            raise ValueError(
                f"d = {d} is out of range for method = '{given.method}'{where}. {remedy}."
            )
        period = options.period(given.period, where)
        return Scheme(d=d, e=0, balanced=False, period=period, method=given.method)

    @classmethod
    def prepare(cls, axis: Axis, order: Permutation, scheme: Scheme) -> Knots:
        rule = Rule(d=scheme.d, traits=cls.traits, limiter=cls.limiter, cut=cls.cut)
        return Knots(axis=axis, order=order, rule=rule)

    def for_samples(self, dtype: np.dtype, given: Samples) -> Knots:
        """Fixed nodes repay their basis, since a piece is then only a product with traced y."""
        pays = Rule(self.scheme.d, self.traits).has_band and len(self.x) <= sizes.BANDED
        fixed = is_traced(given.y) and given.slopes is None and not is_traced(self.x)
        return self.prepared(dtype, basis=pays and fixed)

    def tabulate(self, given: Samples, axis: int, dtype: np.dtype, strict: bool) -> Tabulated:
        if is_traced(self.x, given) or given.y.size > _ON_THE_HOST:
            knots = self.for_samples(dtype, given)
            with at_source(self.x, given):
                return _tabulated_by_jax(knots, given, axis, dtype)
        with np.errstate(all="ignore"):
            leaves = _tabulated(self.host(), jax.tree.map(on_host, given), axis, dtype)
        return beside(jax.tree.map(on_device, leaves), self.x, given)

    def amplifying(self) -> tuple[np.ndarray, Rows] | None:
        if self.traits.monotone or not self.traits.linear or len(self.x) < 3:
            return None
        knots = self.host(basis=True)
        band = cast(Band, knots.windowed)

        def in_windows(pieces: np.ndarray, fractions: np.ndarray) -> np.ndarray:
            polynomials = chebvander(2 * fractions - 1, band.series.shape[1] - 1)
            return (polynomials[..., None, :] @ np.asarray(band.series)[pieces])[..., 0, :]

        def basis(pieces: np.ndarray, fractions: np.ndarray) -> np.ndarray:
            indices = np.asarray(band.start)[pieces, None] + np.arange(band.width)
            nodes = indices if knots.extension is None else knots.extension[indices]
            rows = np.zeros((len(pieces), len(self.x)))
            np.add.at(rows, (np.arange(len(pieces))[:, None], nodes), in_windows(pieces, fractions))
            return rows

        everywhere = in_windows(np.arange(len(band.series))[:, None], FRACTIONS)
        lebesgue = np.abs(everywhere).sum(2).max(1)
        return np.argsort(lebesgue)[-8:], basis

    def chosen(self) -> dict[str, object]:
        return {"method": self.method, "d": self.scheme.d, "e": None, "balanced": None}
