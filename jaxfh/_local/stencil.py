"""What the nodes alone say of each piece, as small matrices. Grids and bases are read by them.

A piece depends on a window of consecutive values, so the matrix from y to the pieces is banded.
It is found as a banded Jacobian is (Curtis, Powell and Reid 1974). Seed c is the values that are
1 at the indices c, c + width, … and else 0. Each window holds just one of those. So on any piece,
whatever is linear in y shows for each seed the factor of one value.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.tree_util import Partial

from jaxfh._axes.axis import Axis
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine import sizes
from jaxfh._engine.arrays import A, PyTree, constant, dot, namespace, shifted, take
from jaxfh._engine.operation import Kernel, Operation, Workload
from jaxfh._engine.primitive import bind
from jaxfh._engine.pytrees import STATIC
from jaxfh._local import joining, taylor
from jaxfh._local.joining import NEIGHBOURS, Rule
from jaxfh._local.taylor import Centres, Nodes, Runs
from jaxfh._pieces.band import Band, Kind, Spacing, Window


class _Seeds(NamedTuple, Generic[A]):
    """The seeds for some nodes, and how to read the results for them."""

    values: A  # (nodes, width): a column for each
    start: A  # (pieces,): of each piece's window
    of_entry: A  # (pieces, width): the seed that is 1 at each entry of that window

    @classmethod
    def of(cls, x: A, d: int, spare: int) -> "_Seeds[A]":
        """A piece takes the windows of degree d of its own nodes and of `spare` ones to each side.

        The first piece of a run also has the value before it, and the last one that after it.
        """
        xp = namespace(x)
        width = min(d + 2 + 2 * spare, len(x))
        runs = Runs.of(constant(x)[:, None], d)
        index = xp.arange(len(x), dtype=np.int32)
        lead = spare or (runs.before == 0).astype(np.int32)
        first = taylor.windows(index[:, None], runs, d).first - lead
        start = xp.clip(first[:-1, 0], 0, len(x) - width)
        return cls(
            values=(index[:, None] % width == index[None, :width]).astype(x.dtype),
            start=start,
            of_entry=(start[:, None] + index[None, :width]) % width,
        )


def _with_outermost(x: A, count: int) -> A:
    """The node behind each index on a line. Those to spare at a repeated end get the outermost."""
    xp = namespace(x)
    index = xp.arange(len(x), dtype=np.int32)
    nodes = xp.where(shifted(x, -1) == x[-1], count - 1, index)
    nodes = xp.where(shifted(x, 1) == x[0], 0, nodes)
    return xp.where(index == len(x) - 1, count - 1, nodes)


class _Matrices(NamedTuple):
    """From the values in a window to the Taylor polynomials of some nodes, which are its centres.

    A matrix has the axes (rows, centres, columns, centres). From JAX 0.10.2 to 0.12.2, XLA's CPU
    compiler is quick with plain products but not with batched ones.
    Benchmark: workarounds, unbatched_product.
    """

    first: Array  # to the value and each D, or without a cut to the coefficients
    maps: list[Array]  # those of a cut
    last: Array | None  # from its D to 0 and the coefficients

    def taylor(self, columns: Array, rule: Rule) -> Array:
        """The value and three coefficients, on the axes (4, centres, columns)."""
        rows = _times(self.first, columns[:, None])
        if rule.cut is None or self.last is None:
            return rows
        kept = rule.cut.kept(rows[1:], rows[0], [Partial(_times, a) for a in self.maps])
        value_first = np.eye(4, 1, dtype=rows.dtype)[..., None] * rows[:1]
        return _times(self.last, kept) + value_first


def _times(matrix: Array, a: Array) -> Array:
    product = dot(lax.collapse(lax.collapse(matrix, 2), 0, 2), lax.collapse(a, 0, 2))
    return product.reshape(*matrix.shape[:2], a.shape[2])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stencil:
    """The `TaylorBasis` of a rule that is not linear."""

    hermite: Band
    start: Array  # (pieces,): of each one's window
    matrices: _Matrices  # for each piece; its centres are its nodes, and a limiter's neighbours
    gaps: list[Array] | None  # beside those centres, for a limiter
    rule: Rule = field(metadata=STATIC)

    @property
    def width(self) -> int:
        """The number of consecutive values in a window."""
        return self.matrices.first.shape[-2]

    @property
    def kind(self) -> Kind:
        """When a grid applies it."""
        return "limited" if self.rule.limiter else "expanding"

    def window(self, t: Array, nu: int, outside: Outside) -> Window:
        """For the nu-th derivative of the `continued` curve."""
        window = self.hermite.window(t, nu, outside)  # whose indices count four to a node
        extra = None if window.extra is None else window.extra // 4
        return window._replace(start=take(self.start, window.piece), extra=extra)

    def expand(self, piece: Array, columns: Array) -> Array:
        """The polynomials at a piece's two nodes, from the columns in its window, and any extra."""
        matrices, gaps = jax.tree.map(lambda a: take(a, piece), (self.matrices, self.gaps))
        polynomials = matrices.taylor(columns[: self.width], self.rule)
        if self.rule.limiter:
            y = polynomials[0]
            old = polynomials[1:, NEIGHBOURS - 1 : NEIGHBOURS + 3]
            new = self.rule.limiter(y, gaps, list(old))
            polynomials = jnp.stack([y[NEIGHBOURS : NEIGHBOURS + 2], *new])
        rows = lax.collapse(polynomials.swapaxes(0, 1), 0, 2)
        if len(columns) > self.width:
            return jnp.concatenate([rows, columns[self.width :]])
        return rows

    def expanded(self, columns: Array) -> Array:
        """The polynomials of all nodes, from all the columns."""
        breaks = self.hermite.breaks
        node = jnp.arange(len(breaks), dtype=jnp.int32)
        ends_run = breaks == shifted(breaks, 1)  # such a node takes the piece on its left
        piece = jnp.clip(node - ends_run.astype(jnp.int32), 0, len(node) - 2)
        queries = {"piece": piece, "side": node - piece}
        (polynomials,) = bind(_AtNodes(), queries, stencil=self, columns=columns)
        return lax.collapse(polynomials, 0, 2)

    def at_node(self, columns: Array, piece: Array, side: Array) -> Array:
        """The value and the coefficients of a piece's left node (0) or right one (1)."""

        def of_node(matrix: Array) -> Array:
            rows = take(take(matrix, piece), side, 1)
            return take(rows, side if rows.shape[2] > 1 else 0, 2)[:, None, :, None]

        window = lax.dynamic_slice_in_dim(columns, take(self.start, piece), self.width)
        if self.rule.limiter:
            return take(self.expand(piece, window).reshape(2, 4, -1), side)
        return jax.tree.map(of_node, self.matrices).taylor(window, self.rule)[:, 0]


@dataclass(frozen=True)
class _AtNodes(Operation):
    def results(self, columns: Array, **_: object) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((4, columns.shape[1]), columns.dtype)]

    def _kernel(self, differentiable: bool, work: Workload, columns: Array) -> Kernel:
        def function(piece: Array, side: Array, stencil: Stencil, columns: Array) -> list[Array]:
            if differentiable:  # or a NaN that no query reads would still reach a gradient
                columns = jnp.where(jnp.isfinite(columns), columns, 0)
            one = partial(stencil.at_node, columns)
            return [(jax.vmap(one) if piece.ndim else one)(piece, side)]

        most = sizes.EXPANSIONS if work.cpu else sizes.ACCELERATOR_NODES
        return Kernel(function, tile=max(most // max(columns.shape[1], 1), 1))

    def plain(self, work: Workload, columns: Array, **_: object) -> Kernel:
        return self._kernel(True, work, columns)

    def forward(self, work: Workload, columns: Array, **_: object) -> Kernel:
        return self._kernel(False, work, columns)


def _stencil_of(x: PyTree, own: slice, hermite: Band, rule: Rule) -> Stencil:
    """For the pieces of x that are the axis's `own`."""
    xp = namespace(x)
    nodes = Nodes.of(x[:, None])
    d = min(rule.d, len(x) - 1)
    spare = 1 if rule.limiter else 0
    beside = NEIGHBOURS if rule.limiter else 0
    offsets = np.arange(-beside, beside + 2, dtype=np.int32)[None]
    centres = xp.clip(xp.arange(len(x) - 1, dtype=np.int32)[own, None] + offsets, 0, len(x) - 1)

    def identity(count: int) -> Array:
        """For each node, on the axes (rows, nodes, columns)."""
        return xp.broadcast_to(np.eye(count, dtype=x.dtype)[:, None], (count, len(x), count))

    def by_piece(matrices: Array) -> Array:
        """From those axes to (pieces, rows, centres, columns, 1)."""
        return xp.moveaxis(take(matrices, centres, 1), 1, 0)[..., None]

    def block_diagonal(matrices: Array) -> Array:
        """The same with a last axis of centres, each of which takes only its own columns."""
        return by_piece(matrices) * np.eye(offsets.size, dtype=x.dtype)[None, None, :, None]

    seeds = _Seeds.of(x, max(rule.d, 4 * spare), spare)
    steps, _ = taylor.steps(Centres.all(nodes, d), seeds.values, d)
    maps = []
    last = None
    if rule.cut and d > 3:  # what is linear before the cut, within it and after it
        rows = [*steps.difference]
        columns = d
        for function in rule.cut.maps:
            matrices = function(steps.gains, identity(columns))
            maps.append(block_diagonal(matrices))
            columns = len(matrices)
        coefficients, _ = taylor.multiplied(steps._replace(difference=identity(d)))
        last = block_diagonal(xp.stack([0 * coefficients[0], *coefficients]))
    else:
        rows, _ = taylor.multiplied(steps)
    first = by_piece(xp.stack([seeds.values, *rows]))
    first = xp.take_along_axis(first, seeds.of_entry[own, None, None, :, None], 3)
    return Stencil(
        hermite=hermite,
        start=seeds.start[own],
        matrices=_Matrices(first=first, maps=maps, last=last),
        gaps=[take(gap, centres) for gap in nodes.gaps] if rule.limiter else None,
        rule=rule,
    )


def windowed_basis(
    axis: Axis, rule: Rule, spacing: Spacing, build: Callable[..., PyTree]
) -> PyTree:
    """That of an axis, and the node behind each of its indices. `build` is `joining.series`."""
    x, nodes, own = axis.unrolled(rule.reach if rule.d > 1 else 0)
    if rule.has_band:
        seeds = _Seeds.of(x, rule.d, spare=0)
        by_seed = build(x, seeds.values, rule)[own]
        series = namespace(x).take_along_axis(by_seed, seeds.of_entry[own, None], 2)
        if spacing == "any" and not axis.periodic:
            nodes = _with_outermost(x, len(axis.x))
        band = Band(breaks=axis.breaks, series=series, start=seeds.start[own], spacing=spacing)
        return band, nodes

    hermite = Band(
        breaks=axis.breaks,
        series=joining.hermite_basis(x, rule)[own],
        start=None,
        spacing=spacing,
        kind="limited" if rule.limiter else "linear",
    )
    if rule.d == 1:  # a line needs only the values
        return hermite, nodes
    return _stencil_of(x, own, hermite, rule), nodes
