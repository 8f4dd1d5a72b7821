"""What is summed: the definition that every kernel and derivative rule shares.

A query t is held as its nearest node a, the anchor, and an offset: t = a + δ with δ ≠ 0.
For a node x_j, let u = t − x_j and g = a − x_j. Going forward, the sums are

    out[i, c] = Σ_j (query_factor[i] · node_factor[j]) K(i, j) values[j, c],

and transposed they run over i, with values[i, c] and out[j, c].
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._arrays import dot, namespace

UNROLLED_RANK = 9  # the longest factor whose dot products are written out, so that they fuse


class Operands(NamedTuple):
    """The arrays of a sum, for queries of shape Q and N nodes."""

    anchor: Array  # Q
    offset: Array  # Q; t = stop_gradient(anchor) + offset
    x: Array  # (N,)
    query_factor: Array  # Q + (rank,); or Q + (1,), the z from which `Term.end` makes it
    node_factor: Array  # (N, rank)
    values: Array  # (N, channels); transposed, Q + (channels,)


class End(NamedTuple):
    """The factors of an end correction, or their Taylor coefficients of some order in z."""

    e: int
    order: int = 0

    def _ingredients(self, z: Any) -> tuple[Any, Any, Any, list[tuple[int, int, float, float]]]:
        xp, (e, order) = namespace(z), self
        near = xp.abs(z) < 1
        # Where one of these two is 1, the other is at most 1: no overflow, and no pole.
        small, reciprocal = xp.where(near, z, 1), 1 / xp.where(near, 1, z)
        rows = []  # their exponents, and the binomial coefficients for near and for far
        for p in range(e + 1):
            far = (-1.0) ** order * math.comb(max(p + order - 1, 0), order)
            rows.append((max(e - p - order, 0), p + order, float(math.comb(e - p, order)), far))
        return near, small, reciprocal, rows

    def factors(self, z: Array, count: int | None = None) -> list[Array]:
        """z^−p for p = 0 … e, or the first `count` of them, all times z^e where |z| < 1."""
        near, small, reciprocal, rows = self._ingredients(z)
        factors = []
        for up, down, *binomials in rows[:count]:
            factor = small**up * reciprocal**down
            factors.append(factor * jnp.where(near, *binomials) if self.order else factor)
        return factors

    def stacked(self, z: Any) -> Any:
        """The `factors` on a last axis, in O(log e) operations. Takes NumPy arrays too."""
        xp = namespace(z)
        near, small, reciprocal, rows = self._ingredients(z[..., None])
        up, down, *binomials = np.array(rows).T[(slice(None), *[None] * z.ndim)]
        out = xp.where(near, *(b.astype(z.dtype) for b in binomials))
        for base, exponents in (small, up.astype(int)), (reciprocal, down.astype(int)):
            for bit in range(int(exponents.max()).bit_length()):
                out = out * xp.where(exponents >> bit & 1 == 1, base ** (1 << bit), 1)
        return out


@dataclass(frozen=True)
class Term:
    """The function K, from a family that is closed under derivatives in t, a and x_j.

    Power 0 is δ/u, which is 1 at the anchor. A power q ≥ 1 is 1/u^q, or g/u^q with `gap`,
    and 0 at the anchor. None of them has a pole near t, which is why derivatives keep
    their digits at the nodes. `absolute` multiplies K by the sign of u. With an `end`, the
    kernels compute the query's factor themselves, which saves storing it.
    """

    power: int = 0
    gap: bool = False
    absolute: bool = False
    end: End | None = None

    def factors(self, query_factor: Array) -> list[Array]:
        """The entries of the query's factor, each of shape Q."""
        if self.end is None:
            return list(jnp.unstack(query_factor, axis=-1))
        return self.end.factors(query_factor[..., 0])

    def fraction(self, anchor: Array, offset: Array, x: Array) -> tuple[Array | None, Array]:
        """K as a numerator, None for 1, and a denominator. Power 0 leaves out its δ."""
        gap = anchor - x
        u = gap + offset
        if self.power == 0:
            return None, jnp.abs(u) if self.absolute else u
        denominator = u**self.power
        if self.absolute:
            denominator = jnp.where(u < 0, -denominator, denominator)
        # Large enough to stand for infinity at the anchor, small enough to multiply four.
        huge = 2.0**200 if u.dtype == jnp.float64 else 2.0**120
        return gap if self.gap else None, jnp.where(gap == 0, huge, denominator)


def displacement(anchor: Array, offset: Array) -> Array:
    """δ = t − a: the value of `offset`, with the derivative in the anchor as well."""
    return offset - (anchor - lax.stop_gradient(anchor))


def term_matrix(
    term: Term, anchor: Array, offset: Array, x: Array, query_factor: Array, node_factor: Array
) -> Array:
    """Every term of a sum, of shape Q + (N,). Plain autodiff of it is right to any order."""
    anchor, offset = anchor[..., None], offset[..., None]
    x = lax.expand_dims(x, range(anchor.ndim - 1))
    at_anchor = anchor == x
    signed = (lax.stop_gradient(anchor) - x) + offset
    u = jnp.where(at_anchor, 1, signed)  # the anchor's pole must not reach a derivative
    if term.power == 0:
        matrix = jnp.where(at_anchor, 1, displacement(anchor, offset) / u)
    else:
        matrix = jnp.where(at_anchor, 0, (anchor - x if term.gap else 1) / u**term.power)
    if term.absolute:
        matrix = jnp.where(signed < 0, -matrix, matrix)
    factors = term.end.stacked(query_factor[..., 0]) if term.end else query_factor
    return matrix * dot(factors, node_factor.T)
