"""Observations of a curve or a grid, and their reduction to as many rows as there are values.

Any number of rows come down to a square matrix, by QR or by moments, in O(m + n²) memory.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes import search
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine import sizes
from jaxfh._engine.arrays import dot, nan_unless, static_size, take, total
from jaxfh._engine.lowering import Tiling, threaded_scan
from jaxfh._engine.primitive import as_primitive, linalg
from jaxfh._engine.pytrees import STATIC
from jaxfh._engine.workarounds import any_in_batch, fold_marked
from jaxfh._grids.contraction import columns_at
from jaxfh._method import Prepared
from jaxfh._pieces import chebyshev


class Reduced(NamedTuple):
    """The weighted squared residuals of any values y sum to |matrix y − target|² + rest."""

    matrix: Array
    target: Array  # with a column for each channel
    rest: Array

    def with_rows(self, rows: Array, observed: Array) -> "Reduced":
        """The same with more rows. Only `target` and `rest` depend on what was observed."""
        rows = jnp.concatenate([self.matrix, rows])
        q, r = jnp.split(linalg(lambda a: jnp.vstack(jnp.linalg.qr(a)), rows), [len(rows)])
        target = dot(q.T, right := jnp.concatenate([self.target, observed]))
        return Reduced(r, target, self.rest + total((right - dot(q, target)).T ** 2))

    def squares(self, y: Array) -> Array:
        """That sum, for the values of a single channel."""
        return total((dot(self.matrix, y) - self.target[:, 0]) ** 2) + self.rest[0]

    @classmethod
    def empty(cls, count: int, observed: Array) -> "Reduced":
        """Of no rows, for so many values and the channels of `observed`."""
        shapes = (count, count), (count, observed.shape[1]), observed.shape[1:]
        return cls(*(jnp.zeros(shape, observed.dtype) for shape in shapes))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    """Where and how well the observations were made. Values go by the sorted nodes, flattened."""

    axes: Sequence[Prepared]
    ts: Sequence[Array]  # each (m,)
    sigma: Array  # (m,): infinite for a row that is left out
    rules: tuple[Outside, ...] = field(metadata=STATIC)

    @classmethod
    def of(
        cls, rules: Sequence[Outside], axes: Sequence[Prepared], ts: Sequence[Array], sigma: Array
    ) -> "Design":
        """From flat coordinates of any dtype."""
        rules, dtype = tuple(map(Outside.for_queries, rules, ts)), axes[0].x.dtype
        ts = [t.astype(dtype) for t in ts]
        sigma = jnp.broadcast_to(sigma.astype(dtype).ravel(), ts[0].shape)
        # A fill value does not depend on y. A row that is left out borrows the t of another.
        for outside, nodes, t in zip(rules, axes, ts, strict=True):
            sigma = jnp.where(outside.mask(t, nodes.x, "fill"), jnp.inf, sigma)
        out = sigma == jnp.inf
        ts = [jnp.where(out, lax.stop_gradient(jnp.where(out, -jnp.inf, t).max()), t) for t in ts]
        for outside, nodes, t in zip(rules, axes, ts, strict=True):
            if outside.has("nan"):
                sigma *= nan_unless(~(outside.mask(t, nodes.x, "nan") | jnp.isnan(t)), dtype)
        return cls(axes, ts, sigma, rules)

    @property
    def count(self) -> int:
        """The number of values."""
        return math.prod(len(nodes.x) for nodes in self.axes)

    @property
    def is_long(self) -> bool:
        """Whether there are so many rows that moments pay."""
        rows = static_size(self.sigma.shape[0])
        return len(self.axes) == 1 and max(sizes.ROWS, 16 * self.count) < rows < math.inf

    def rows(self, ts: Sequence[Array]) -> Array:
        """The basis at some points."""
        out, *others = (
            n.basis(t, range(1), o)[0] for n, t, o in zip(self.axes, ts, self.rules, strict=True)
        )
        for rows in others:
            out = lax.collapse(out[..., None] * rows[..., None, :], ts[0].ndim)
        return out

    def fitted(self, y: Array) -> Array:
        """What columns of values give at the observations."""
        if len(self.axes) == 1:
            return self.axes[0].curve(y, self.rules[0])(self.ts[0], range(1))[0]
        axes = [replace(nodes, order=None) for nodes in self.axes]
        values = y.reshape(*(len(nodes.x) for nodes in axes), y.shape[1])
        return columns_at(self.ts, axes, values, (0,) * len(axes), self.rules)

    def variances(self, root: Array) -> Array:
        """Of a fit with this root, over each row's own. Among very many rows it counts as 0."""

        def of_rows(ts: Sequence[Array], design: Design, root: Array) -> list[Array]:
            return [(dot(design.rows(ts), root) ** 2).sum(-1)]

        if self.is_long:
            return jnp.zeros_like(self.sigma)
        run = partial(as_primitive, of_rows, queries={"ts": self.ts}, width=self.count)
        return run(design=self, root=root)[0] / self.sigma**2

    def reduced(self, observed: Array, exactly: Array | bool = False) -> Reduced:
        """By QR, which is as accurate as the problem allows; or if it `is_long`, mostly by moments.

        Then QR takes only the rows that moments cannot, or all of them to be done `exactly`.
        """

        def absorb(found: Reduced, tile: list[Array]) -> tuple[Reduced, None]:
            weight, observed, *ts = tile
            return found.with_rows(self.rows(ts) * weight, observed * weight), None

        if not self.is_long:
            split = Tiling.plan(observed.shape[0], max(sizes.ROWS, 2 * self.count)).split
            tiles = [split(1 / self.sigma[:, None], zeros=True), *map(split, [observed, *self.ts])]
            return threaded_scan(absorb, Reduced.empty(self.count, observed), tiles)[0]

        def absorb_some(found: Reduced, index: Array, real: Array) -> Reduced:
            sigma, *others = (take(a, index) for a in (self.sigma, observed, *self.ts))
            return absorb(found, [jnp.where(real, 1 / sigma, 0)[:, None], *others])[0]

        found, strays = _by_moments(self, observed, exactly)
        size = max(sizes.ROWS // 4, 2 * self.count)
        return fold_marked(absorb_some, found, strays.any(), lambda: strays, size)


def _series(design: Design) -> tuple[Array, Array]:
    """The Chebyshev series of a curve's basis on each interval, and whether it has converged."""
    nodes, dtype = design.axes[0], design.sigma.dtype
    breaks = nodes.axis.breaks
    if nodes.windowed:
        return nodes.series(jnp.eye(design.count, dtype=dtype)), jnp.ones(len(breaks) - 1, bool)
    places = chebyshev.sample_points(16).astype(dtype)
    t = breaks[:-1, None] + jnp.diff(breaks)[:, None] * places[None]
    series = chebyshev.from_samples(design.rows([t.ravel()]).reshape(*t.shape, design.count))
    return series, jnp.abs(series[:, -2:]).max((1, 2)) < np.finfo(dtype).eps ** 0.65


def _by_moments(design: Design, observed: Array, unused: Array | bool) -> tuple[Reduced, Array]:
    """Most rows by the normal equations, which lose what is under √eps of the rest; and the others.

    On an interval each basis function is a short series. So a sum over its rows needs only their
    moments, the sums of weight · T_k(s). The rows come in tiles, to keep the memory small.
    """
    (series, smooth), axis, (t,) = _series(design), design.axes[0].axis, design.ts
    (pieces, terms, count), breaks, eps = series.shape, axis.breaks, np.finfo(t.dtype).eps
    tiling, basis = Tiling.plan(len(t), sizes.POINTS), lax.collapse(series, 0, 2)

    def moments(length: int, function: Callable[..., list[Array]], *others: Array) -> list[Array]:
        """Those of the first result of function(interval, s, weight, *others), and the second."""

        def of_tile(t: Array, sigma: Array, *others: Array) -> list[Array]:
            piece = search.interval(breaks, search.key(t, breaks), search.unevenness(breaks))
            left, stretch = chebyshev.extent(breaks, piece)
            inside = (t >= breaks[0]) & (t <= breaks[-1]) & ((t < breaks[-1]) | (t > breaks[-2]))
            inside &= take(smooth & jnp.logical_not(unused), piece) & (sigma != 0)
            s = jnp.where(inside, (t - left) * stretch - 1, 0)
            values, other = function(piece, s, jnp.where(inside, sigma**-2, 0)[:, None], *others)
            return [chebyshev.moments(values, piece, s, length, pieces), other]

        def step(sums: Array, tile: list[Array]) -> tuple[Array, Array]:
            more, other = of_tile(axis.wrap(tile[0]), *tile[1:])
            return sums + more, other

        split = tiling.split
        tiles = [split(t), split(design.sigma, zeros=True), *map(split, others)]
        start = jnp.zeros_like(jax.eval_shape(of_tile, *(a[0] for a in tiles))[0])
        return [*threaded_scan(step, start, tiles)]

    sums, strays = moments(min(2 * terms, 24), lambda _, __, weight: [weight, weight[:, 0] == 0])
    sums, k = jnp.pad(sums[..., 0], ((0, 0), (0, terms))), np.arange(terms, dtype=np.int32)
    products = (take(sums, k[:, None] + k, 1) + take(sums, abs(k[:, None] - k), 1)) / 2
    gram = dot(basis.T, lax.collapse(dot(products, series), 0, 2))
    scale = jnp.sqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1))[:, None]
    vectors = linalg(lambda a: jnp.linalg.eigh(a)[1], gram := gram / scale / scale.T)
    squares = (vectors * dot(gram, vectors)).sum(0, keepdims=True)
    roots = jnp.sqrt(jnp.where(squares < 64 * eps, 0, squares))
    inverse = vectors / jnp.where(roots == 0, jnp.inf, roots) / scale

    def refined(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        curve = dot(basis, dot(inverse, last[0])).reshape(pieces, terms, observed.shape[1])

        def residuals(piece: Array, s: Array, weight: Array, own: Array) -> list[Array]:
            coefficients = [take(curve[:, k], piece) for k in range(terms)]
            own -= chebyshev.clenshaw(coefficients, s[:, None])[0]
            return [weight * own, (weight * own * own).T.sum(1)]

        pull, squares = moments(terms, residuals, observed)
        more = dot(dot(lax.collapse(pull, 0, 2).T, basis), inverse).T
        return last[0] + more, squares.sum(0) - (more**2).sum(0), last[2] + 1

    def goes_on(last: tuple[Array, Array, Array]) -> Array:
        """A second pass mends what a poor condition, or a very good fit, has cost the first."""
        target, rest, passes = last
        lost = (squares.min() < 0.01) | (rest < eps**0.5 * (target**2).sum(0))
        return (passes == 0) | ((passes == 1) & any_in_batch(lost))

    start = *Reduced.empty(count, observed)[1:], jnp.int32(0)
    target, rest, _ = lax.while_loop(goes_on, refined, start)
    found = Reduced((vectors * roots * scale).T, target, jnp.maximum(rest, 0))
    # Where some values are hardly determined, almost exact data would show the rounding errors.
    blurred = any_in_batch((squares.min() < eps**0.5) & (rest < eps**0.5 * (target**2).sum(0)))
    found = jax.tree.map(lambda a: jnp.where(blurred, 0, a), found)
    return found, (tiling.join(strays) | blurred) & (design.sigma != jnp.inf)


Descent = Callable[[Array | float, Array], Array]  # minus half the gradient, at (observed, y)


def solve_normal(descent: Descent, root: Array, right_side: Array) -> Array:
    """Solve the normal equations, given a root of their inverse, with every derivative."""
    return lax.custom_linear_solve(
        lambda y: -descent(0.0, y),
        right_side,
        lambda _, b: dot(root, dot(root.T, b)),
        symmetric=True,
    )


def with_derivatives(y: Array, descent: Descent, root: Array, observed: Array) -> Array:
    """The solution y, plus a Newton step of 0. That solves from anywhere, so it has them all."""
    slope = descent(observed, y)
    return y + solve_normal(descent, root, slope - lax.stop_gradient(slope))
