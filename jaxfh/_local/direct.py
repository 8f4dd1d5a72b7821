"""The pieces of a local curve, and its values, as operations: which kernel serves a call."""

import math
from dataclasses import dataclass
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxfh._axes import search
from jaxfh._axes.axis import Axis
from jaxfh._curves.curve import Derivatives
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine import sizes
from jaxfh._engine.arrays import A, namespace, take
from jaxfh._engine.operation import Kernel, Named, Names, Operation, Workload, pulled_back
from jaxfh._engine.primitive import bind
from jaxfh._engine.wrapping import as_primitive
from jaxfh._local import batched, joining, neighbourhood, taylor
from jaxfh._local.joining import Expand, Rule
from jaxfh._method import are_few
from jaxfh._pieces.band import Band
from jaxfh._pieces.lookup import as_curve
from jaxfh._pieces.polynomial import FUSED, Evaluation, Pieces, exactly


def _plain_expansion(work: Workload) -> Expand:
    return partial(taylor.coefficients, unroll=not work.cpu)


def _members_per_tile(work: Workload, y: Array) -> float:
    most = sizes.KNOTS if work.cpu else sizes.ACCELERATOR_NODES
    return max(1, most // max(1, math.prod(y.shape)))


@dataclass(frozen=True)
class _Build(Operation):
    """The `joining.series` of x, y and any slopes."""

    rule: Rule

    def results(self, x: Array, y: Array, **_: object) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((x.shape[0] - 1, self.rule.terms, y.shape[1]), y.dtype)]

    def is_linear(self, names: set[str]) -> bool:
        return self.rule.is_linear(names)

    def plain(self, work: Workload, y: Array, **_: object) -> Kernel:
        def function(x: Array, y: Array, slopes: Array | None) -> list[Array]:
            return [joining.series(x, y, self.rule, slopes, _plain_expansion(work))]

        return Kernel(function, tile=_members_per_tile(work, y))

    def _batched(self, x: Array, y: Array) -> Array:
        series = joining.joined(x[:, None], y, self.rule, batched.coefficients)
        return jnp.moveaxis(series, -1, 1)

    def forward(self, work: Workload, y: Array, **_: object) -> Kernel:
        if self.rule.sloped or not work.cpu:
            return self.plain(work, y)

        def function(x: Array, y: Array, slopes: None) -> list[Array]:
            return [batched.side_by_side(self._batched)(x, y)]

        return Kernel(function, tile=_members_per_tile(work, y))

    def vjp(self, work: Workload, wrt: Names, y: Array, **_: object) -> Kernel | None:
        if self.rule.sloped or not work.cpu:
            return None

        def gradients(x: Array, y: Array, cotangent: Array) -> Named:
            _, pull_back = jax.vjp(self._batched, x, y)
            in_x, in_y = pull_back(cotangent)
            return {name: own for name, own in (("x", in_x), ("y", in_y)) if name in wrt}

        def function(cotangents: list[Array], x: Array, y: Array, slopes: None) -> Named:
            return batched.side_by_side(gradients, may_share="x" not in wrt)(x, y, *cotangents)

        return Kernel(function, tile=_members_per_tile(work, y))


def series(x: A, y: A, rule: Rule, slopes: A | None = None) -> A:
    """`joining.series`, which for JAX is one operation."""
    if namespace(x, y, slopes) is np:
        return joining.series(x, y, rule, slopes)
    return cast(A, bind(_Build(rule), {}, x=x, y=y, slopes=slopes)[0])


def _from_band(reach: int, axis: Axis, band: Band, y: Array) -> list[Array]:
    """The series through columns y. JAX could not transpose this outside the primitive."""
    extended = take(axis.merged(y), axis.unrolled(reach).nodes)
    return [band.through(extended, axis.at_breaks(y)[:-1])]


def all_pieces(rule: Rule, axis: Axis, y: Array, slopes: Array | None, band: Band | None) -> Array:
    """The series between all the axis's breaks: by the matrices of a `band`, if there is one."""
    if band is None:
        return joining.pieces(axis, y, rule, series, slopes)
    return as_primitive(_from_band, rule.reach, linear=("y",), axis=axis, band=band, y=y)[0]


@dataclass(frozen=True)
class Direct(Derivatives):
    """The curve through y. It builds all the pieces, or for few queries only their own."""

    rule: Rule
    outside: Outside

    def results(self, y: Array, **_: object) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(y.shape[1:], y.dtype)] * len(self.orders)

    def is_linear(self, names: set[str]) -> bool:
        return self.rule.is_linear(names)

    def _pieces(self, axis: Axis, series: Array, y: Array) -> Pieces:
        return Pieces(
            breaks=axis.breaks,
            uneven=search.unevenness(axis.breaks),
            series=series,
            y=axis.at_breaks(y),
            traits=self.rule.traits,
            outside=self.outside,
        )

    def _near(
        self,
        style: Evaluation,
        expand: Expand,
        t: Array,
        axis: Axis,
        y: Array,
        slopes: Array | None,
        band: Band | None,
    ) -> list[Array]:
        """Each query from a piece of its own."""
        whole = self._pieces(axis, series=y, y=y)  # only its ends are read, and never its series
        flat = axis.wrap(t.reshape(-1))
        piece = search.multisect(whole.breaks, search.key(flat, whole.breaks))
        breaks = neighbourhood.ends(whole.breaks[:, None], piece)[..., 0]
        values = neighbourhood.ends(whole.y, piece)

        x, nodes, own = axis.unrolled(self.rule.reach)
        y, slopes = jax.tree.map(lambda a: take(axis.merged(a), nodes), (y, slopes))
        if band:
            series = band.through(y, values[:, 0], piece)
        else:
            series = neighbourhood.series(x, y, slopes, self.rule, piece + own.start, expand)

        def of_one(t: Array, breaks: Array, series: Array, values: Array) -> list[Array]:
            return exactly(whole, whole.only(breaks, series, values), 0, t, self.orders, style)

        out = jax.vmap(of_one)(flat, breaks, series, values)
        return [a.reshape(*t.shape, y.shape[1]) for a in out]

    def _whole(
        self, t: Array, axis: Axis, y: Array, slopes: Array | None, band: Band | None
    ) -> list[Array]:
        p = self._pieces(axis, all_pieces(self.rule, axis, y, slopes, band), y)
        return as_curve(p)(axis.wrap(t), self.orders)

    def _kernel(self, style: Evaluation, expand: Expand, work: Workload, y: Array) -> Kernel:
        nodes, channels = y.shape
        if not are_few(work.queries, nodes):
            return Kernel(self._whole)
        most = sizes.NEIGHBOURHOODS if work.cpu else sizes.ACCELERATOR_ENTRIES // 1024
        tile = max(most // max(channels, 1), 1)
        if style.plain:  # each tile of a gradient adds up all of y, so they must be few
            tile = max(tile, nodes // 64)
        return Kernel(partial(self._near, style, expand), tile)

    def plain(self, work: Workload, y: Array, **_: object) -> Kernel:
        return self._kernel(Evaluation.plain_for(work), _plain_expansion(work), work, y)

    def forward(self, work: Workload, y: Array, **_: object) -> Kernel:
        return self._kernel(FUSED, _plain_expansion(work), work, y)

    def vjp(self, work: Workload, wrt: Names, y: Array, **_: object) -> Kernel | None:
        if self.rule.sloped or not work.cpu:
            return None
        return pulled_back(
            self._kernel(Evaluation.plain_for(work), batched.coefficients, work, y), wrt
        )
