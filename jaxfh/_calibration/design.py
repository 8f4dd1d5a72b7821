"""Observations of a curve or a grid, and their reduction to as many rows as there are values.

Any number of rows come down to a square matrix, by QR or by moments, in O(m + n²) memory.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._calibration import moments
from jaxfh._calibration.solver import Reduced
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine import sizes
from jaxfh._engine.arrays import dot, nan_unless, only, power_of_two, static_size, take
from jaxfh._engine.branches import fold_marked
from jaxfh._engine.pytrees import STATIC
from jaxfh._engine.tiling import Tiling, threaded_scan
from jaxfh._engine.wrapping import as_primitive
from jaxfh._grids.contraction import columns_at
from jaxfh._method import Prepared
from jaxfh._pieces import chebyshev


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
        rules = tuple(map(Outside.for_queries, rules, ts))
        dtype = axes[0].x.dtype
        ts = [t.astype(dtype) for t in ts]
        sigma = jnp.broadcast_to(sigma.astype(dtype).ravel(), ts[0].shape)
        for outside, nodes, t in zip(rules, axes, ts, strict=True):  # a fill does not depend on y
            sigma = jnp.where(outside.mask(t, nodes.x, "fill"), jnp.inf, sigma)
        left_out = sigma == jnp.inf

        def harmless(t: Array) -> Array:
            """A row that is left out may have any t, and so borrows that of another."""
            borrowed = lax.stop_gradient(jnp.where(left_out, -jnp.inf, t).max())
            return jnp.where(left_out, borrowed, t)

        ts = [harmless(t) for t in ts]
        for outside, nodes, t in zip(rules, axes, ts, strict=True):
            if outside.has("nan"):
                sigma *= nan_unless(~(outside.mask(t, nodes.x, "nan") | jnp.isnan(t)), dtype)
        return cls(axes=axes, ts=ts, sigma=sigma, rules=rules)

    @property
    def count(self) -> int:
        """The number of values."""
        return math.prod(len(nodes.x) for nodes in self.axes)

    @property
    def is_long(self) -> bool:
        """Whether there are so many rows that moments pay."""
        rows = static_size(self.sigma.shape[0])
        return len(self.axes) == 1 and max(sizes.ROWS, 16 * self.count) < rows < math.inf

    def in_own_unit(self) -> tuple["Design", Array]:
        """The same with its least sigma near 1, so that squares stay in range; and that unit."""
        unit = power_of_two(self.sigma.min())
        return replace(self, sigma=self.sigma / unit), unit

    def rows(self, ts: Sequence[Array]) -> Array:
        """The basis at some points: on a grid, the Kronecker product of those of the axes."""
        each = zip(self.axes, ts, self.rules, strict=True)
        product, *others = (nodes.basis(t, only(0), outside)[0] for nodes, t, outside in each)
        for rows in others:
            product = lax.collapse(product[..., None] * rows[..., None, :], ts[0].ndim)
        return product

    def fitted(self, y: Array) -> Array:
        """What columns of values give at the observations."""
        if len(self.axes) == 1:
            return self.axes[0].curve(y, self.rules[0])(self.ts[0], only(0))[0]
        axes = [replace(nodes, order=None) for nodes in self.axes]
        values = y.reshape(*(len(nodes.x) for nodes in axes), y.shape[1])
        return columns_at(self.ts, axes, values, (0,) * len(axes), self.rules)

    def variances(self, root: Array) -> Array:
        """Of a fit with this root, over each row's own. Among very many rows it counts as 0."""

        def of_rows(ts: Sequence[Array], design: Design, root: Array) -> list[Array]:
            return [(dot(design.rows(ts), root) ** 2).sum(-1)]

        if self.is_long:
            return jnp.zeros_like(self.sigma)
        queries = {"ts": self.ts}
        (squares,) = as_primitive(
            of_rows, queries=queries, width=self.count, design=self, root=root
        )
        return squares / self.sigma**2

    def _series(self) -> tuple[Array, Array]:
        """The Chebyshev series of a curve's basis on each interval, and where it has converged."""
        (nodes,) = self.axes
        dtype = self.sigma.dtype
        breaks = nodes.axis.breaks
        if nodes.windowed:
            return nodes.series(jnp.eye(self.count, dtype=dtype)), jnp.ones(len(breaks) - 1, bool)
        places = chebyshev.sample_points(16).astype(dtype)
        t = breaks[:-1, None] + jnp.diff(breaks)[:, None] * places[None]
        series = chebyshev.from_samples(self.rows([t.ravel()]).reshape(*t.shape, self.count))
        return series, jnp.abs(series[:, -2:]).max((1, 2)) < np.finfo(dtype).eps ** 0.65

    def reduced(self, observed: Array, exactly: Array | bool = False) -> Reduced:
        """By QR, which is as accurate as the problem allows; or if it `is_long`, mostly by moments.

        Then QR takes only the rows that moments cannot, or all of them to be done `exactly`.
        """

        def absorb(data: Reduced, tile: list[Array]) -> tuple[Reduced, None]:
            weight, observed, *ts = tile
            return data.with_rows(self.rows(ts) * weight, observed * weight), None

        if not self.is_long:
            split = Tiling.plan(observed.shape[0], max(sizes.ROWS, 2 * self.count)).split
            tiles = [split(1 / self.sigma[:, None], zeros=True), *map(split, [observed, *self.ts])]
            data, _ = threaded_scan(absorb, Reduced.empty(self.count, observed), tiles)
            return data

        def absorb_some(data: Reduced, indices: Array, is_real: Array) -> Reduced:
            sigma, *others = (take(a, indices) for a in (self.sigma, observed, *self.ts))
            data, _ = absorb(data, [jnp.where(is_real, 1 / sigma, 0)[:, None], *others])
            return data

        series, converged = self._series()
        usable = converged & jnp.logical_not(exactly)
        rows = moments.Observed(t=self.ts[0], sigma=self.sigma, observed=observed)
        data, left = moments.reduced(self.axes[0].axis, series, usable, rows)
        size = max(sizes.ROWS // 4, 2 * self.count)
        return fold_marked(absorb_some, data, maybe=left.any(), marks=lambda: left, size=size)
