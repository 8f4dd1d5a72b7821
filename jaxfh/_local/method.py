"""The local method. A subclass may change its Taylor series, by a `limiter` or a `cut`."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from numpy.polynomial.chebyshev import chebvander

from jaxfh._axes import search
from jaxfh._axes.arrangement import Permutation
from jaxfh._axes.axis import Axis
from jaxfh._axes.probes import FRACTIONS, Rows
from jaxfh._curves.curve import Curve, Derivatives, Traits
from jaxfh._curves.extrapolation import FREE, Outside
from jaxfh._engine import arrays, sizes
from jaxfh._engine.arrays import A, is_traced, namespace, on_device, on_host, take
from jaxfh._engine.operation import Kernel, Names, Operation, Workload, pulled_back
from jaxfh._engine.primitive import as_primitive, bind
from jaxfh._engine.pytrees import STATIC, PyTree
from jaxfh._engine.sharding import jit_auto
from jaxfh._engine.unstable import at_source
from jaxfh._inputs import options
from jaxfh._inputs.options import GivenOptions, Scheme
from jaxfh._local import batched, joining, neighbourhood, stencil, taylor
from jaxfh._local.batched import side_by_side
from jaxfh._local.joining import Expand, Limiter, Rule
from jaxfh._local.taylor import Cut
from jaxfh._method import NodeSet, Prepared, Samples, Tabulated, are_few
from jaxfh._pieces.band import Band, Spacing, WindowedBasis, spacing_of
from jaxfh._pieces.lookup import as_curve
from jaxfh._pieces.polynomial import Evaluation, Pieces, exactly

_ON_THE_HOST = 2**19  # values, up to which NumPy builds a table before XLA has compiled


@dataclass(frozen=True)
class _Build(Operation):
    """The `joining.series` of x, y and any slopes."""

    rule: Rule

    def results(self, x: Array, y: Array, **_: object) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((x.shape[0] - 1, self.rule.terms, y.shape[1]), y.dtype)]

    def is_linear(self, names: set[str]) -> bool:
        return self.rule.is_linear(names)

    def plain(self, work: Workload, y: Array, **_: object) -> Kernel:
        return Kernel(lambda **given: [joining.series(rule=self.rule, **given)], _tile(work, y))

    def _batched(self, x: Array, y: Array) -> Array:
        found = joining.joined(x[:, None], y, self.rule, batched.coefficients)
        return jnp.moveaxis(found, -1, 1)

    def forward(self, work: Workload, y: Array, **_: object) -> Kernel:
        if self.rule.sloped:
            return self.plain(work, y)
        return Kernel(lambda x, y, **_: [side_by_side(self._batched)(x, y)], _tile(work, y))

    def vjp(self, work: Workload, wrt: Names, y: Array, **_: object) -> Kernel | None:
        def gradients(x: Array, y: Array, out: Array) -> dict[str, Array]:
            found = zip("xy", jax.vjp(self._batched, x, y)[1](out), strict=True)
            return {name: gradient for name, gradient in found if name in wrt}

        function = side_by_side(gradients, may_share="x" not in wrt)
        kernel = Kernel(lambda out, x, y, **_: function(x, y, out[0]), _tile(work, y))
        return None if self.rule.sloped else kernel


def _tile(work: Workload, y: Array) -> float:
    return max(1, sizes.KNOTS // max(1, math.prod(y.shape))) if work.cpu else math.inf


def series(x: A, y: A, rule: Rule, slopes: A | None = None) -> A:
    """`joining.series`, which for JAX is one operation."""
    if namespace(x, y, slopes) is np:
        return joining.series(x, y, rule, slopes)
    return cast(A, bind(_Build(rule), {}, x=x, y=y, slopes=slopes)[0])


def _all_pieces(rule: Rule, axis: Axis, y: Array, slopes: Array | None, band: Band | None) -> Array:
    if band is None:
        return joining.pieces(axis, y, rule, series, slopes)
    return as_primitive(_from_band, rule.reach, linear=("y",), axis=axis, band=band, y=y)[0]


def _from_band(reach: int, axis: Axis, band: Band, y: Array) -> list[Array]:
    """The series through columns y. JAX could not transpose this outside the primitive."""
    slots = take(axis.merged(y), axis.unrolled(reach)[1])
    return [band.through(slots, axis.at_breaks(y)[:-1])]


@dataclass(frozen=True)
class Direct(Derivatives):
    """The curve through y. It builds all the pieces, or for few queries only their own."""

    rule: Rule
    outside: Outside

    def results(self, y: Array, **_: object) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(y.shape[1:], y.dtype)] * len(self.orders)

    def is_linear(self, names: set[str]) -> bool:
        return self.rule.is_linear(names)

    def _pieces(self, axis: Axis, found: Array, y: Array) -> Pieces:
        arrays = axis.breaks, search.unevenness(axis.breaks), found, axis.at_breaks(y)
        return Pieces(*arrays, traits=self.rule.traits, outside=self.outside)

    def _near(self, style: Evaluation, expand: Expand, t: Array, **tables: PyTree) -> list[Array]:
        def of_one(t: Array, ends: Array, values: Array, found: Array) -> list[Array]:
            return exactly(whole, whole.only(ends[:, 0], found, values), 0, t, self.orders, style)

        axis, y, slopes, band = (tables[name] for name in ("axis", "y", "slopes", "band"))
        whole, flat = self._pieces(axis, y, y), axis.wrap(t.reshape(-1))
        piece = search.multisect(whole.breaks, search.key(flat, whole.breaks))
        ends, values = (neighbourhood.ends(a, piece) for a in (whole.breaks[:, None], whole.y))
        x, nodes, inner = axis.unrolled(self.rule.reach)
        y, slopes = jax.tree.map(lambda a: take(axis.merged(a), nodes), (y, slopes))
        if band:
            found = band.through(y, values[:, 0], piece)
        else:
            found = neighbourhood.series(x, y, slopes, self.rule, piece + inner.start, expand)
        out = jax.vmap(of_one)(flat, ends, values, found)
        return [a.reshape(*t.shape, y.shape[1]) for a in out]

    def _whole(self, t: Array, axis: Axis, y: Array, **others: PyTree) -> list[Array]:
        p = self._pieces(axis, _all_pieces(self.rule, axis, y, **others), y)
        return as_curve(p)(axis.wrap(t), self.orders)

    def _kernel(self, style: Evaluation, expand: Expand, work: Workload, y: Array) -> Kernel:
        if not are_few(work.queries, y.shape[0]):
            return Kernel(self._whole)
        most = sizes.NEIGHBOURHOODS if work.cpu else sizes.ACCELERATOR_ENTRIES // 1024
        # Each tile of a gradient adds up a whole table, so there must not be too many.
        tile = max(most // max(y.shape[1], 1), 1, y.shape[0] // 64 * (style == "plain"))
        expand = taylor.coefficients if self.rule.sloped else expand
        return Kernel(partial(self._near, style, expand), tile)

    def plain(self, work: Workload, y: Array, **_: object) -> Kernel:
        return self._kernel("plain", taylor.coefficients, work, y)

    def forward(self, work: Workload, y: Array, **_: object) -> Kernel:
        several = work.queries >= sizes.FEW_QUERIES
        expand: Expand = neighbourhood.unrolled if several else taylor.coefficients
        return self._kernel("fused", expand, work, y)

    def vjp(self, work: Workload, wrt: Names, y: Array, **_: object) -> Kernel:
        return pulled_back(self._kernel("plain", batched.coefficients, work, y), wrt)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Knots(Prepared):
    """An axis with its rule. Nothing else can be worked out without y, but for the basis."""

    rule: Rule = field(metadata=STATIC)

    def curve(self, y: Array, outside: Outside = FREE, plain_only: bool = False) -> Curve:
        return self.through(y, None, outside)

    def through(self, y: Array, slopes: Array | None, outside: Outside) -> Curve:
        operation = Direct(range(1), self.rule._replace(sloped=slopes is not None), outside)
        tables: PyTree = {"axis": self.axis, "y": y, "slopes": slopes}
        return Curve(operation, tables | {"band": self.band(slopes)})

    def band(self, slopes: Array | None) -> Band | None:
        """The matrices of the pieces, if they are at hand and quicker than the rule."""
        return cast(Band | None, self.windowed if self.rule.has_band and slopes is None else None)

    def series(self, y: Array) -> Array:
        return _all_pieces(self.rule, self.axis, y, None, self.band(None))

    def with_basis(self) -> Self:
        build = _reader if isinstance(self.x, np.ndarray) else _reader_by_jax
        reader, slots = build(self.axis, self.rule, spacing_of(self.axis.breaks))
        if self.order is not None and not self.axis.periodic:  # padding stands for the last node
            slots = np.arange(len(self.x), dtype=np.int32) if slots is None else slots
            slots = namespace(self.order).minimum(slots, self.distinct - 1)
        return replace(self, windowed=reader, extension=slots)

    def _sparse(self, t: Array, nu: int, outside: Outside) -> tuple[Array, Array]:
        """The nodes that each t needs, and a derivative of their basis functions."""
        reader = cast(WindowedBasis, self.windowed)
        window = reader.window(self.axis.wrap(t), nu, outside)
        slots = window.indices(reader.width)
        return slots if self.extension is None else take(
            jnp.asarray(self.extension), slots
        ), window.rows

    def basis(self, t: Array, orders: range, outside: Outside = FREE) -> list[Array]:
        def dense(nodes: Array, rows: Array) -> Array:
            nothing = jnp.broadcast_to(0 * rows[..., :1], (*t.shape, len(self.x)))  # or NaN
            place = (jnp.arange(t.shape[0], dtype=jnp.int32)[:, None], nodes) if t.ndim else nodes
            return self.axis.merged(nothing.at[place].add(rows), -1)

        return [dense(*self._sparse(t, nu, outside)) for nu in orders]

    def lebesgue(self, t: Array, shift: Array, outside: Outside = FREE) -> Array:
        queries, width = {"t": t + shift}, 8 * (self.rule.d + 2)
        return as_primitive(_amplification, outside, queries=queries, width=width, knots=self)[0]


def _reader(axis: Axis, rule: Rule, spacing: Spacing) -> PyTree:
    return stencil.reader(axis, rule, spacing, series)


def _amplification(outside: Outside, t: Array, knots: Knots) -> list[Array]:
    if len(knots.x) <= 2 * knots.rule.reach:  # a window may meet a node twice
        (rows,) = knots.basis(t, range(1), outside)
    else:
        _, rows = knots._sparse(t, 0, outside)
    return [jnp.abs(rows).sum(-1)]


def _tabulated(knots: Knots, given: PyTree, axis: int, dtype: np.dtype) -> Tabulated:
    y = take(given.y, knots.order, axis).astype(np.result_type(dtype, given.y.dtype))
    columns, breaks = arrays.to_columns(y, axis, knots.x.dtype), knots.axis.breaks.astype(dtype)
    rule = knots.rule._replace(sloped=given.slopes is not None)
    slopes = knots.columns(given.slopes, axis) if rule.sloped else None
    found = _all_pieces(rule, knots.axis, columns, slopes, knots.band(slopes)).astype(dtype)
    return breaks, search.unevenness(breaks), found, None, knots.axis.at_breaks(y, axis)


_reader_by_jax = jit_auto("rule", "spacing")(_reader)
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
        low, high = cls.degrees[0], cls.degrees[-1]
        d = high if given.d is None else options.integer("d", given.d)
        if d not in cls.degrees:
            remedy = f"Choose d between {low} and {high}" if low < high else "Leave d out"
            raise ValueError(
                f"d = {d} is out of range for method = '{given.method}'{where}. {remedy}."
            )
        return Scheme(d, 0, False, options.period(given.period, where), given.method)

    @classmethod
    def prepare(cls, axis: Axis, order: Permutation, scheme: Scheme) -> Knots:
        return Knots(axis, order, Rule(scheme.d, cls.traits, cls.limiter, cls.cut))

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
            found = _tabulated(self.host(), jax.tree.map(on_host, given), axis, dtype)
        return jax.tree.map(on_device, found)

    def amplifying(self) -> tuple[np.ndarray, Rows] | None:
        if self.traits.monotone or not self.traits.linear or len(self.x) < 3:
            return None
        knots = self.host(basis=True)
        band = cast(Band, knots.windowed)

        def in_windows(pieces: np.ndarray, fractions: np.ndarray) -> np.ndarray:
            polynomials = chebvander(2 * fractions - 1, band.series.shape[1] - 1)
            return (polynomials[..., None, :] @ np.asarray(band.series)[pieces])[..., 0, :]

        def basis(pieces: np.ndarray, fractions: np.ndarray) -> np.ndarray:
            slots = np.asarray(band.start)[pieces, None] + np.arange(band.width)
            nodes = slots if knots.extension is None else knots.extension[slots]
            rows = np.zeros((len(pieces), len(self.x)))
            np.add.at(rows, (np.arange(len(pieces))[:, None], nodes), in_windows(pieces, fractions))
            return rows

        everywhere = in_windows(np.arange(len(band.series))[:, None], FRACTIONS)
        return np.argsort(np.abs(everywhere).sum(2).max(1))[-8:], basis

    def chosen(self) -> dict[str, object]:
        return {"method": self.method, "d": self.scheme.d, "e": None, "balanced": None}
