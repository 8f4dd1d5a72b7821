"""Observations of a curve or a grid, and their reduction to as many rows as there are values.

Any number of rows come down to a square matrix, by QR or by moments, in O(m + n²) memory.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes import search
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine import sizes
from jaxfh._engine.arrays import dot, nan_unless, static_size, take
from jaxfh._engine.lowering import Tiling, threaded_scan
from jaxfh._engine.primitive import linalg
from jaxfh._engine.pytrees import STATIC
from jaxfh._engine.workarounds import fold_marked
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

        def factors(matrix: Array) -> Array:
            return jnp.concatenate(jnp.linalg.qr(matrix))

        both = linalg(factors, jnp.concatenate([self.matrix, rows]))
        (q, r), right = (
            jnp.split(both, [len(both) - len(self.matrix)]),
            jnp.concatenate([self.target, observed]),
        )
        target = dot(q.T, right)
        return Reduced(r, target, self.rest + ((right - dot(q, target)) ** 2).sum(0))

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
        ts, sigma = (
            [t.astype(dtype) for t in ts],
            jnp.broadcast_to(sigma.astype(dtype).ravel(), ts[0].shape),
        )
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
        """Whether there are so many rows that `by_moments` pays."""
        rows = static_size(self.sigma.shape[0])
        return len(self.axes) == 1 and max(sizes.ROWS, 16 * self.count) < rows < math.inf

    def rows(self, ts: Sequence[Array]) -> Array:
        """The basis at some points."""
        out, *others = (
            n.basis(t, range(1), o)[0] for n, t, o in zip(self.axes, ts, self.rules, strict=True)
        )
        for rows in others:
            out = lax.collapse(out[:, :, None] * rows[:, None], 1)
        return out

    def fitted(self, y: Array) -> Array:
        """What columns of values give at the observations."""
        if len(self.axes) == 1:
            return self.axes[0].curve(y, self.rules[0])(self.ts[0], range(1))[0]
        axes = [replace(nodes, order=None) for nodes in self.axes]
        values = y.reshape(*(len(nodes.x) for nodes in axes), y.shape[1])
        return columns_at(self.ts, axes, values, (0,) * len(axes), self.rules)

    def by_qr(self, observed: Array) -> Reduced:
        """A tile of rows at a time, which is as accurate as the problem allows."""

        def absorb(found: Reduced, tile: list[Array]) -> tuple[Reduced, None]:
            weight, observed, *ts = tile
            return found.with_rows(self.rows(ts) * weight, observed * weight), None

        split = Tiling.plan(observed.shape[0], max(sizes.ROWS, 2 * self.count)).split
        tiles = [split(1 / self.sigma[:, None], zeros=True), *map(split, [observed, *self.ts])]
        return threaded_scan(absorb, Reduced.empty(self.count, observed), tiles)[0]

    def by_moments(self, observed: Array) -> Reduced:
        """Through the normal equations, which lose what is under √eps of the rest.

        On an interval, the product of two basis functions is a short polynomial. So the sum over
        its observations is one over a few points, onto which their weights have been spread.
        """
        breaks, t, eps = (
            self.axes[0].axis.breaks,
            self.axes[0].axis.wrap(self.ts[0]),
            np.finfo(observed.dtype).eps,
        )
        places = chebyshev.sample_points(16 if self.axes[0].reader else 24).astype(t.dtype)
        basis = self.rows([(breaks[:-1, None] + jnp.diff(breaks)[:, None] * places).ravel()])
        tails = chebyshev.from_samples(basis.reshape(-1, len(places), self.count))[:, -2:]
        piece = search.interval(breaks, search.key(t, breaks), search.unevenness(breaks))
        smooth = take(jnp.abs(tails).max((1, 2)) < eps**0.5 / 10, piece)
        stray, (left, stretch) = (
            ~(smooth & (t >= breaks[0]) & (t < breaks[-1])),
            chebyshev.extent(breaks, piece),
        )
        s, weight = jnp.where(stray, 0, (t - left) * stretch - 1), self.sigma[:, None] ** -2

        def summed(values: Array, term: Callable[[Array, Array], Array]) -> Array:
            def add_strays(sums: Array, index: Array, real: Array) -> Array:
                rows = self.rows([take(t, index)])
                return sums + dot(
                    rows.T, term(rows, jnp.where(real[:, None], take(values, index), 0))
                )

            inside = jnp.where(stray[:, None], 0, values)
            spread = chebyshev.spread(inside, piece, s, 2 * places - 1, len(tails))
            sums = dot(basis.T, term(basis, lax.collapse(spread, 0, 2)))
            some = stray & (weight[:, 0] != 0)
            return fold_marked(add_strays, sums, some.any(), lambda: some, sizes.PATCHED_QUERIES)

        gram = summed(weight, jnp.multiply)
        scale = jnp.sqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1))[:, None]
        vectors = linalg(lambda a: jnp.linalg.eigh(a)[1], gram := gram / scale / scale.T)
        squares = (vectors * dot(gram, vectors)).sum(0, keepdims=True)
        roots = jnp.sqrt(jnp.where(squares < 64 * eps, 0, squares))
        matrix, inverse = (
            (vectors * roots * scale).T,
            vectors / jnp.where(roots == 0, jnp.inf, roots) / scale,
        )

        def refined(target: Array, _: None) -> tuple[Array, Array]:
            residual = observed - self.fitted(dot(inverse, target))
            more = dot(inverse.T, summed(weight * residual, lambda _, values: values))
            return target + more, (weight * residual**2).sum(0) - (more**2).sum(0)

        target, rests = lax.scan(refined, Reduced.empty(self.count, observed).target, length=2)
        return Reduced(matrix, target, jnp.maximum(rests[-1], 0))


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
