"""The best of several penalties, and the fit that it gives.

Scores judge a curve only at the rows, and a high order can explode between them. So each fit also
has a doubt: its posterior variance, averaged over the whole range of the nodes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._calibration import solver, strength
from jaxfh._calibration.penalties import Penalty
from jaxfh._calibration.solver import Factors, Reduced
from jaxfh._calibration.strength import MANY_ROWS, Evidence, Scores, Spectrum
from jaxfh._engine.arrays import argmin, count_of, dot, take, total
from jaxfh._engine.branches import if_any

# `interior_point.nearest`, from a fit.
Nearest = Callable[[Array, Array], tuple[Array, Array, Array]]
_ROWS_PER_ORDER = 3
_DOUBT = 300  # times that of any other candidate of order 2, which none may exceed
_WITH_FEW_ROWS = 3  # the weight of log(doubt) beside a score, which then says little


class Candidates(NamedTuple):
    """Penalties, each of which is diagonalised with the data."""

    penalties: Penalty
    spectra: Spectrum
    extents: Array  # for each channel, the mean square of each vector of a spectrum


class Estimate(NamedTuple):
    """The fit under a penalty Σ weights · c² on the coefficients in a `basis`."""

    basis: Array
    weights: Array
    solution: Array  # the unknowns
    unconstrained: Array  # the same without any shape or bounds
    root: Array  # of the inverse of the normal matrix
    held: Array  # the root with any constraints that hold the solution
    feasible: Array  # whether the search for such a solution ended
    freedom: Array
    squares: Array  # the sum of the squared residuals
    score: Array  # the AICc


class Ranking(NamedTuple):
    """The best fit among those of all the candidate penalties."""

    best: Estimate
    chosen: Array  # the index of its candidate
    remls: Array  # of all candidates


def typical_sum(squares: Array) -> Array:
    """The sum of some squared lengths of rows, as if each had their geometric mean.

    The plain sum would follow a few very precise rows, and put λ out of the search's reach. Rows
    that are all but 0 are left out, unless nearly all are so beside those few.
    """
    largest = squares.max(-1, keepdims=True)
    is_some = squares > 0
    is_large = squares > 1e-20 * largest
    are_few = 10 * count_of(is_large, squares.dtype) < count_of(is_some, squares.dtype)
    counts = jnp.where(are_few[..., None], squares > 1e-32 * largest, is_large)
    count = count_of(counts, squares.dtype)
    logs = jnp.log(jnp.where(counts, squares, 1))
    return count * jnp.exp(total(logs) / jnp.maximum(count, 1))


def prepared(
    data: Reduced, penalties: Penalty, norms: Array, means: Array, evidence: Evidence
) -> Candidates:
    """The candidates for one channel of data.

    `norms` has the typical square of a column for each unknown. `means` has a row for each
    curve, with the weights of the unknowns in its mean.
    """

    def diagonalised(penalty: Penalty) -> tuple[Spectrum, Array]:
        rotated = data._replace(matrix=dot(data.matrix, penalty.basis))
        weights = strength.balanced_weights(rotated, norms, penalty.weights, evidence)
        spectrum = strength.spectrum_of(rotated.matrix, norms, jnp.zeros_like(weights), weights)
        return spectrum, dot(means, dot(penalty.basis, spectrum.vectors) ** 2)

    spectra, extents = lax.map(lambda p: if_any(p.price < jnp.inf, diagonalised, p), penalties)
    return Candidates(penalties=penalties, spectra=spectra, extents=extents)


def _estimate(data: Reduced, candidate: Candidates, scores: Scores) -> Estimate:
    """The fit of one candidate. Iterative refinement mends the rounding of its spectrum."""
    basis = candidate.penalties.basis
    spectrum = candidate.spectra
    weights = 10**scores.decades * spectrum.varied
    norms = jnp.sqrt(strength.diagonal(spectrum, scores.decades))
    factors = Factors(root=spectrum.vectors / norms, seen=spectrum.seen / norms)
    rotated = data._replace(matrix=dot(data.matrix, basis))
    coefficients = solver.solved(rotated, factors, lambda c: weights[:, None] * c, rounds=3)
    solution = dot(basis, coefficients[:, 0])
    root = dot(basis, factors.root)
    return Estimate(
        basis=basis,
        weights=weights,
        solution=solution,
        unconstrained=solution,
        root=root,
        held=root,
        feasible=jnp.bool(True),
        freedom=scores.freedom,
        squares=data.squares(solution),
        score=scores.rank,
    )


def _constrained(data: Reduced, evidence: Evidence, free: Estimate, nearest: Nearest) -> Estimate:
    """The fit with its constraints and their score, by which a stiff order may lose its place."""
    step, held, feasible = nearest(free.solution, free.root)
    squares = data.squares(free.solution + step)
    if evidence.variance is None:
        rise = evidence.rows * jnp.log((squares + 1e-30) / (free.squares + 1e-30))
    else:
        rise = (squares - free.squares) / evidence.variance
    freedom = (dot(data.matrix, held) ** 2).sum()
    score = free.score + rise + 2 * (freedom - free.freedom) + jnp.where(feasible, 0, 1e9)
    return free._replace(
        solution=free.solution + step, held=held, feasible=feasible, squares=squares, score=score
    )


def _best(
    candidates: Candidates, scores: Scores, ranks: Array, evidence: Evidence, highest: Array | float
) -> Array:
    """The index of the candidate of least score, among those without too much doubt."""
    rows = evidence.rows
    order = candidates.penalties.order
    price = candidates.penalties.price
    variance = evidence.variance
    if variance is None:
        variance = scores.squares / jnp.maximum(rows - scores.freedom, 1e-9)
    normal = strength.diagonal(candidates.spectra, scores.decades)
    doubts = total(candidates.extents / normal[:, None]) * variance[..., None]
    doubt = (doubts / doubts[0]).max(1)  # of the worst channel, beside the safest candidate

    # A higher order needs rows to fix what it leaves free, and more to tell the noise.
    free = count_of(candidates.spectra.varied == 0, rows.dtype)
    has_rows = (free + 1 <= rows) & ((order == 2) | (_ROWS_PER_ORDER * order <= rows))
    allowed = has_rows & (order <= highest) & (price < jnp.inf) & ~jnp.isnan(ranks)
    if evidence.freedom is None:
        least = jnp.where(allowed & (order == 2), doubt, 1).min()
        allowed &= ~(doubt > jnp.minimum(1, _DOUBT * least))
        ranks += jnp.where((rows < MANY_ROWS) & (doubt > 0), _WITH_FEW_ROWS * jnp.log(doubt), 0)
    return argmin(jnp.where(allowed, ranks + price, jnp.inf))


def ranked(
    data: Reduced,
    candidates: Candidates,
    evidence: Evidence,
    *,
    nearest: Nearest | None = None,
    highest: Array | float = np.inf,
    strongest: Callable[[Candidates], Array] | None = None,
) -> Ranking:
    """The best fit, up to the `highest` order. λ is at most the `strongest` for its candidate."""

    def searched(candidate: Candidates) -> tuple[Scores, Estimate | None]:
        limit = strongest(candidate) if strongest else None
        scores = strength.best_strength(candidate.spectra, data, evidence, strongest=limit)
        if nearest is None:
            return scores, None
        return scores, _constrained(data, evidence, _estimate(data, candidate, scores), nearest)

    def if_it_applies(candidate: Candidates) -> tuple[Scores, Estimate | None]:
        return if_any(candidate.penalties.price < jnp.inf, searched, candidate)

    scores, estimates = lax.map(if_it_applies, candidates)
    ranks = scores.rank if estimates is None else estimates.score
    index = _best(candidates, scores, ranks, evidence, highest)
    own = jax.tree.map(lambda a: take(a, index), (candidates, scores, estimates))
    best = _estimate(data, *own[:2]) if estimates is None else own[2]
    return Ranking(best=best, chosen=index, remls=scores.reml)


def is_determined(basis: Array, weights: Array, root: Array, norms: Array, eps: float) -> Array:
    """Whether the data fix all that the penalty leaves free, beyond their rounding errors."""
    free = jnp.where(weights[:, None] == 0, dot(basis.T, root), 0)
    return dot(norms, total(free**2)) < min(0.01 / eps, 1e10) ** 2
