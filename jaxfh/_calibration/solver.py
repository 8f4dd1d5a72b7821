"""The one solver of least squares, for `fit`, `smooth` and each step of `calibrate`.

All minimise |A y − b|² + |P y|², where A and b are `Reduced` data and P is a penalty. The QR
factorisation of P stacked on A gives a root of the inverse normal matrix N = AᵀA + PᵀP, without
ever forming N (Björck, Numerical Methods for Least Squares Problems, 1996).
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxfh._engine.arrays import dot, total
from jaxfh._engine.wrapping import one_at_a_time

Descent = Callable[[Array | float, Array], Array]  # minus half the gradient, at (observed, y)


class Reduced(NamedTuple):
    """The weighted squared residuals of any values y sum to |matrix y − target|² + rest."""

    matrix: Array
    target: Array  # with a column for each channel
    rest: Array

    @classmethod
    def empty(cls, count: int, observed: Array) -> Self:
        """Of no rows, for so many values and the channels of `observed`."""
        channels = observed.shape[1]
        return cls(
            matrix=jnp.zeros((count, count), observed.dtype),
            target=jnp.zeros((count, channels), observed.dtype),
            rest=jnp.zeros(channels, observed.dtype),
        )

    def with_rows(self, rows: Array, observed: Array) -> Self:
        """The same with more rows. Only `target` and `rest` depend on what was observed."""
        rows = jnp.concatenate([self.matrix, rows])
        right = jnp.concatenate([self.target, observed])
        q, r = jnp.split(one_at_a_time(lambda a: jnp.vstack(jnp.linalg.qr(a)), rows), [len(rows)])
        target = dot(q.T, right)
        missed = total((right - dot(q, target)).T ** 2)
        return self._replace(matrix=r, target=target, rest=self.rest + missed)

    def squares(self, y: Array) -> Array:
        """That sum, for the values of a single channel."""
        return total((dot(self.matrix, y) - self.target[:, 0]) ** 2) + self.rest[0]


class Factors(NamedTuple):
    """What a solution needs of A and P."""

    root: Array  # times its transpose, it is N⁻¹
    seen: Array  # A · root


def factorised(matrix: Array, penalty: Array) -> tuple[Factors, Array]:
    """The factors, and the triangle R whose inverse is their root. Call it `one_at_a_time`.

    The penalty's rows go first, since Householder's method needs any huge rows there.
    """
    q, r = jnp.linalg.qr(jnp.vstack([penalty, matrix]))
    root = solve_triangular(r, jnp.eye(len(r), dtype=r.dtype))
    return Factors(root=root, seen=q[len(penalty) :]), r


def newton_step(factors: Factors, residual: Array, pull: Array) -> Array:
    """N⁻¹ (Aᵀ residual − pull): the step to the minimum, from a y with the `pull` PᵀP y."""
    return dot(factors.root, dot(factors.seen.T, residual) - dot(factors.root.T, pull))


def solved(
    data: Reduced, factors: Factors, pull: Callable[[Array], Array], rounds: int = 1
) -> Array:
    """The best y for each channel, where `pull(y)` is PᵀP y.

    Further rounds are iterative refinement, for factors that are not exact.
    """

    def refined(_: int, y: Array) -> Array:
        return y + newton_step(factors, data.target - dot(data.matrix, y), pull(y))

    zeros = jnp.zeros((len(factors.root), data.target.shape[1]), data.target.dtype)
    return lax.fori_loop(0, rounds, refined, zeros)


def solve_normal(descent: Descent, root: Array, right_side: Array) -> Array:
    """N⁻¹ · right_side, with every derivative. N y is −`descent` at y, with nothing observed."""
    return lax.custom_linear_solve(
        lambda y: -descent(0.0, y),
        right_side,
        lambda _, b: dot(root, dot(root.T, b)),
        symmetric=True,
    )


def with_derivatives(y: Array, descent: Descent, root: Array, observed: Array) -> Array:
    """The solution y, which is a constant, with its derivatives to any order.

    The problem is quadratic, so y + N⁻¹ descent(y) is its solution wherever the arrays move. At
    their present values the descent is 0, and so only its changes are kept.
    """
    slope = descent(observed, y)
    return y + solve_normal(descent, root, slope - lax.stop_gradient(slope))
