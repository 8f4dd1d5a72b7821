"""Far more queries than nodes: sum over the nodes at a few points, and interpolate between them.

Each node has a cell on either side, up to the middle of the interval, on which r is a polynomial
to rounding. Its variable s runs from 0 at the node to 1. So a node gives its y exactly, and a root
at a node keeps its relative accuracy.

Only poles near a cell can keep its polynomial from converging. They are the zeros of the
denominator, whatever y is, so the test is made on its reciprocal, less the zero at the nearest
node, which would hide a pole close beside it. Queries in a cell that fails the test, and those
beyond the ends, are not covered: they get the sums themselves. Benchmark: values, and uncovered.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial
from numpy.polynomial.chebyshev import chebvander

from jaxfh._axes import search
from jaxfh._engine import sizes
from jaxfh._engine.arrays import PyTree, power_of_two, take
from jaxfh._engine.branches import add_gradients, fold_marked
from jaxfh._engine.operation import Named, Workload
from jaxfh._pieces.chebyshev import moments, transformed
from jaxfh._rational import quotient
from jaxfh._rational.kernels.zones import anchor_factor
from jaxfh._rational.weights import AnyWeights, OnCircle

# Of (leaves to replace, t, shift or None): the results by sums over the nodes. With a shift, the
# denominator's reciprocal follows them.
Sums = Callable[[Named, Array, Array | None], list[Array]]

HIGHEST_ORDER = 2  # of a derivative, since each converges more slowly than the last
_TOLERANCE = 64  # for the last two terms, in eps. The first that is left out is far smaller.
_GROWTH = 8  # across a cell, beyond which its small values set the tolerance
_UNCOVERED_TILES = 32  # so one such query costs little, and many still get the fastest sums
_EVEN = 1e-3  # the `unevenness`, and so about the s, by which a query may miss its cell


def suit(work: Workload, nodes: int, passes: int) -> bool:
    """Whether cells pay for a call whose sums take so many `passes` of one channel on a line.

    Several members or devices would all wait for the uncovered queries of any one.
    """
    many = work.alone and sizes.MANY_QUERIES * nodes <= work.queries
    return many and nodes > 2 and work.queries * nodes * passes > sizes.CELL_PAIRS


def tile(nodes: int, gradient: bool) -> int:
    """Each tile takes its own samples, which must be a small part of its work."""
    return max(sizes.QUERIES * (2 if gradient else 8), 16 * sizes.MANY_QUERIES * nodes)


def _points(dtype: np.dtype) -> np.ndarray:
    """The s of a cell's samples: Chebyshev's points of the second kind."""
    return np.sin(np.linspace(0, np.pi / 2, 16 if dtype == np.float64 else 10)) ** 2


def _to_series(dtype: np.dtype) -> np.ndarray:
    """The matrix from a cell's samples to the coefficients of T_k(2s − 1)."""
    s = _points(dtype)
    return np.linalg.inv(chebvander(2 * s - 1, len(s) - 1))


def _to_powers(terms: int) -> np.ndarray:
    """The matrix from those to the coefficients of s, s², …"""
    columns = (Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).coef for k in range(terms))
    return np.stack([np.pad(column, (0, terms - len(column))) for column in columns], 1)[1:]


def _with_middles(x: Array) -> Array:
    """Sorted edges with one more between each two."""
    return jnp.append(jnp.stack([x[:-1], search.middles(x)], 1), x[-1:])


class _Cells(NamedTuple):
    """Cell 2i reaches up from edge i, and cell 2i + 1 down from edge i + 1.

    A spare one follows for the queries beyond the ends. Its polynomial is never used.
    """

    x: Array  # the edges
    base: Array  # of each cell, where s is 0
    width: Array  # with the sign of its direction

    @classmethod
    def of(cls, w: AnyWeights, queries: int) -> "_Cells":
        x = w.axis.edges
        if isinstance(w, OnCircle):  # a closed circle's empty last interval would look uneven
            x = jnp.append(x[:-1], x[-1] + w.closed * (x[-2] - x[-3]))
        if queries >= sizes.MANY_QUERIES // 2 * len(x) ** 2:  # cheap, and fewer cells will fail
            x = _with_middles(x)
        half = jnp.diff(_with_middles(x)).reshape(-1, 2).max(1)  # the two differ by rounding
        base = jnp.stack([x[:-1], x[1:]], 1)
        width = jnp.stack([half, -half], 1)
        return cls(x=x, base=jnp.append(base, x[:1]), width=jnp.append(width, half[:1]))

    def sampled(self, w: AnyWeights, sums: Sums, leaves: Named) -> tuple[Array, Array]:
        """The results side by side, of shape (cells, terms, columns), and which cells fail."""
        shift = self.width[:, None] * _points(self.x.dtype).astype(self.x.dtype)
        base = jnp.broadcast_to(self.base[:, None], shift.shape)
        *out, reciprocal = sums(leaves, base, shift)
        factor = anchor_factor(w, quotient.place(w, base, shift))
        probe = jnp.abs(lax.stop_gradient(reciprocal) / factor)
        tail = jnp.abs(transformed(_to_series(probe.dtype)[-2:], probe[..., None])).sum((1, 2))
        size = jnp.minimum(probe.max(1), _GROWTH * probe.min(1))
        converged = tail < _TOLERANCE * jnp.finfo(probe.dtype).eps * size
        return jnp.concatenate(out, -1), ~converged

    def place(self, w: AnyWeights, t: Array) -> tuple[Array, Array]:
        """The cell and the s of each query."""
        x = self.x
        spare = len(self.base) - 1
        t = w.axis.wrap(t)

        def if_inside(cell: Array) -> Array:
            return jnp.where((t < x[0]) | (t > x[-1]), spare, cell)

        def by_rounding() -> Array:
            return if_inside(search.index_below(2 * search.position(t, x), spare - 1))

        def by_search() -> Array:
            return if_inside(search.bisect(_with_middles(x), t))

        cell = lax.cond(search.unevenness(x) < _EVEN, by_rounding, by_search)
        per_width = 1 / jnp.where(self.width == 0, 1, self.width)
        return cell, (t - take(self.base, cell)) * take(per_width, cell)


def _over_uncovered(
    step: Callable[..., PyTree], state: PyTree, cell: Array, failed: Array
) -> PyTree:
    """`fold_marked` over the queries that no cell covers."""
    spare = len(failed) - 1
    return fold_marked(
        step,
        state,
        maybe=failed.any() | (cell.max() == spare),
        marks=lambda: take(failed, cell) | (cell == spare),
        size=max(len(cell) // _UNCOVERED_TILES, sizes.FEW_QUERIES),
    )


def _polynomials(samples: Array, cell: Array, s: Array) -> Array:
    """The polynomial through the samples of each query's cell, at its s."""
    _, terms, columns = samples.shape
    size = power_of_two(jnp.where(jnp.isfinite(samples), jnp.abs(samples), 0).max((0, 1)))
    scaled = samples / size
    # As one matrix, these two steps would lose digits to cancellation.
    series = transformed(_to_series(s.dtype), scaled - scaled[:, :1])
    powers = jnp.concatenate([samples[:, :1], transformed(_to_powers(terms), series)], 1)
    if columns == 1:
        powers = powers[..., 0]
        size = size[0]
    else:
        s = s[:, None]
    at_node, *rest = (take(powers, (cell, k)) for k in range(terms))

    def horner(coefficients: list[Array]) -> Array:
        return reduce(lambda inner, c: inner * (s * s) + c, coefficients[::-1])

    # The odd and the even powers are two chains that run at once.
    rise = (horner(rest[0::2]) + s * horner(rest[1::2])) * s * size
    return (at_node + rise).reshape(len(cell), columns)


def values(sums: Sums, t: Array, w: AnyWeights) -> Array:
    """The results of the `sums` at t, side by side."""
    cells = _Cells.of(w, len(t))
    samples, failed = cells.sampled(w, sums, {})
    cell, s = cells.place(w, t)

    def mend(out: Array, indices: Array, _: Array) -> Array:
        own = jnp.concatenate(sums({}, take(t, indices), None), -1)
        return out.at[indices].set(own, mode="promise_in_bounds")

    return _over_uncovered(mend, _polynomials(samples, cell, s), cell, failed)


def gradients(sums: Sums, leaves: Named, cotangent: Array, t: Array, w: AnyWeights) -> Named:
    """The gradients in these leaves of Σ cotangent · `values`: the same steps, transposed."""
    cells = _Cells.of(w, len(t))
    _, pull_back, failed = jax.vjp(lambda a: cells.sampled(w, sums, a), leaves, has_aux=True)
    cell, s = cells.place(w, t)
    matrix = _to_series(s.dtype).T
    in_samples = transformed(matrix, moments(cotangent, cell, 2 * s - 1, len(matrix), len(failed)))
    unused = failed.at[-1].set(True)  # as the spare cell is
    (of_covered,) = pull_back(jnp.where(unused[:, None, None], 0, in_samples))

    step = add_gradients(lambda leaves, t: sums(leaves, t, None), leaves, t, cotangent)
    return _over_uncovered(step, of_covered, cell, failed)
