"""The strength λ of one penalty, chosen from the data.

With m rows, a fit has f degrees of freedom, the squared residuals S and the penalty P. N is its
normal matrix, and q the number of directions that the penalty leaves free. Two scores judge it:

    REML = (m − q) log(S + P) + log det N − log det (the penalty's matrix)    (Wahba 1985)
    AICc = m log S + 2 m (f + 1)/(m − f − 2)              (Hurvich, Simonoff and Tsai 1998)

With a known variance σ², their first terms are (S + P)/σ² and S/σ², and the AICc's second is 2 f.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._calibration import solver
from jaxfh._calibration.solver import Reduced
from jaxfh._engine.arrays import add, argmin, count_of, dot, take, total
from jaxfh._engine.wrapping import one_at_a_time

MANY_ROWS = 40  # from which on the AICc is trusted, and the noise is examined
EXACT = 1e-10  # a share of the signal's squares, below which residuals are no noise
_DECADES = 15  # of λ that are searched, to each side of a middling one
_TRIALS = 31  # values of λ in each round of the search
_FOR_THE_NOISE = 1  # degrees of freedom that a fit must leave, unless the data are exact
_LEAST_LEFT = 1e-6  # the same if they are
_CLEARLY = 20  # lower an AICc must be to overrule REML, which can take a fast cycle for noise
_HANDICAP = 4  # in log S, of a curve that all but interpolates
_CAUTION = 1.4  # times cross-validation's charge, as it tends to overfit (after Kim and Gu 2004)
_LEAN = 1e-3  # in REML, of a decade of one among several λ: or rounding would set a flat one
_BARRED = 1e30  # times a fit's distance from what is allowed, in place of its score


class Evidence(NamedTuple):
    """What is known besides the residuals. Any that is None is not known."""

    rows: Array  # their number
    variance: Array | None  # of a weighted residual
    freedom: Array | None  # the degrees of freedom that are asked for
    most: Array | None = None  # a limit on them
    yields: Array | None = None  # whether that limit gives way to a clearly better fit


class Spectrum(NamedTuple):
    """A basis in which the normal matrix is diagonal for every λ (Demmler and Reinsch 1975).

    The penalty is Σ (fixed + λ varied) · c² in some coefficients c, with λ = 1 a middling one.
    Nothing here depends on the observed values, so curves that share their t can share it.
    """

    fixed: Array
    varied: Array
    unit: Array  # the factor by which the given weights became `varied`
    vectors: Array  # the basis, as columns of coefficients
    seen: Array  # the rows of the data for each vector
    of_data: Array  # the three parts of the diagonal
    of_fixed: Array
    of_varied: Array
    log_determinant: Array  # of the normal matrix at λ = 1, in the coefficients


class Scores(NamedTuple):
    """Of the fit at one λ, or at each of several."""

    decades: Array  # log10 λ
    freedom: Array
    squares: Array
    reml: Array
    aicc: Array
    rank: Array  # the score by which penalties are compared


def middling(norms: Array, weights: Array) -> Array:
    """The λ at which the data weigh as much as the geometric mean of the extreme `weights`."""
    some = weights > 0
    inverse, most, norm = jnp.where(some, jnp.stack([1 / weights, weights, norms]), 0).max(1)
    return norm * jnp.where(most > 0, jnp.sqrt(inverse) / jnp.sqrt(most), 1)


def _generalised_svd(matrix: Array, fixed: Array, varied: Array) -> tuple[Array, Array]:
    """The vectors of a `Spectrum`, and the diagonal of the triangular factor at λ = 1.

    The root at λ = 1 makes the normal matrix the identity. A rotation keeps it so, and makes the
    varied penalty diagonal too.
    """
    factors, r = solver.factorised(matrix, jnp.diag(jnp.sqrt(fixed + varied)))
    rows = jnp.sqrt(varied)[:, None] * factors.root
    _, rotation = jnp.linalg.eigh(dot(rows.T, rows))
    return dot(factors.root, rotation), jnp.diagonal(r)


def spectrum_of(matrix: Array, norms: Array, fixed: Array, varied: Array) -> Spectrum:
    """For data whose typical columns have the squared `norms`."""
    unit = middling(norms, varied)
    varied = varied * unit
    # A tiny ridge on what is free lets even a singular problem be solved.
    ridge = np.finfo(matrix.dtype).eps ** 1.5 * norms
    held = jnp.where(fixed + varied > 0, fixed, ridge)
    vectors, pivots = one_at_a_time(_generalised_svd, matrix, held, varied)
    seen = dot(matrix, vectors)
    return Spectrum(
        fixed=fixed,
        varied=varied,
        unit=unit,
        vectors=vectors,
        seen=seen,
        of_data=total(seen.T**2),
        of_fixed=dot(held, vectors**2),
        of_varied=dot(varied, vectors**2),
        log_determinant=2 * total(jnp.log(jnp.abs(pivots))),
    )


def diagonal(spectrum: Spectrum, decades: Array) -> Array:
    """The normal matrix at some λ."""
    return spectrum.of_data + spectrum.of_fixed + 10 ** decades[..., None] * spectrum.of_varied


def _scores(
    spectrum: Spectrum, data: Reduced, evidence: Evidence, decades: Array, alone: bool
) -> Scores:
    """At each of several λ. The varied penalty is `alone` if none is fixed."""
    rows = evidence.rows
    target = data.target[:, 0]
    eps = np.finfo(target.dtype).eps
    rounding = eps**2 * dot(target, target) + eps**4
    strength = 10 ** decades[:, None]

    normal = diagonal(spectrum, decades)
    solution = dot(target, spectrum.seen) / normal
    freedom = dot(1 / normal, spectrum.of_data)
    squares = total((dot(solution, spectrum.seen.T) - target) ** 2) + data.rest[0] + rounding
    objective = squares + dot(strength * solution**2, spectrum.of_varied)
    if not alone:  # a fixed penalty is diagonal only in its sum with the data
        objective += dot(dot(solution, spectrum.vectors.T) ** 2, spectrum.fixed)

    penalised = spectrum.fixed + spectrum.varied > 0
    prior = jnp.where(penalised, spectrum.fixed + strength * spectrum.varied, 1)
    reml = spectrum.log_determinant + total(jnp.log(normal / prior))
    if not alone:
        reml += _LEAN * decades
    if evidence.most is not None:
        # Through a model these scores hold only nearby. With very few rows a slight gain in them
        # can lead far off, so there each degree of freedom must also gain 1.
        reml += jnp.where(2 * rows < MANY_ROWS, freedom, 0)
    if evidence.variance is not None:
        variance = evidence.variance + rounding
        aicc = squares / variance + 2 * freedom
        return Scores(
            decades=decades,
            freedom=freedom,
            squares=squares,
            reml=reml + objective / variance,
            aicc=aicc,
            rank=aicc,
        )

    left = rows - freedom
    reml += (rows - count_of(~penalised, rows.dtype)) * jnp.log(objective)
    charge = 2 * (freedom + 1) / jnp.maximum(left - 2, _LEAST_LEFT)
    # The AICc forbids interpolating. Exact data need it, so cross-validation may step in.
    # With few rows it also ranks alone, since the AICc would hardly allow a bend.
    validated = 2 * jnp.log(rows / jnp.maximum(left, _LEAST_LEFT))
    for_ranking = jnp.where(
        rows < MANY_ROWS, _CAUTION * validated, jnp.minimum(charge, _HANDICAP + validated)
    )
    return Scores(
        decades=decades,
        freedom=freedom,
        squares=squares,
        reml=reml,
        aicc=rows * (jnp.log(squares) + charge),
        rank=rows * (jnp.log(squares) + for_ranking),
    )


def _most_freedom(scores: Scores, data: Reduced, evidence: Evidence) -> Array:
    """The limit on the degrees of freedom, given the scores of the whole range of λ."""
    most = jnp.full_like(evidence.rows, jnp.inf)
    if evidence.variance is None and evidence.freedom is None:
        leaves_enough = scores.freedom <= evidence.rows - _FOR_THE_NOISE
        is_exact = (leaves_enough & (scores.squares < EXACT * total(data.target[:, 0] ** 2))).any()
        most = evidence.rows - jnp.where(is_exact, _LEAST_LEFT, _FOR_THE_NOISE)
    if evidence.most is None:
        return most
    limited = jnp.minimum(most, evidence.most)
    if evidence.yields is None or evidence.freedom is not None:
        return limited

    # A line can be the best of all stiff curves through a fast cycle.
    both = jnp.stack([scores.reml, scores.aicc])
    within, beyond = (jnp.where(scores.freedom <= a, both, jnp.inf).min(1) for a in (limited, most))
    return jnp.where(evidence.yields & (beyond < within - _CLEARLY).any(), most, limited)


class _Search(NamedTuple):
    """Between two rounds."""

    best: Scores
    most: Array  # degrees of freedom
    by_aicc: Array  # whether it has overruled REML


def best_strength(
    spectrum: Spectrum,
    data: Reduced,
    evidence: Evidence,
    *,
    alone: bool = True,
    strongest: Array | None = None,
) -> Scores:
    """The λ of least REML, or with the freedom that is asked for. It is at most the `strongest`.

    The first round spans all λ, and each later one the neighbours of the best. The `reml` of the
    result is the least that was seen.
    """
    dtype = data.target.dtype
    wanted = evidence.freedom
    top = _DECADES if strongest is None else jnp.clip(jnp.log10(strongest), -_DECADES, _DECADES)

    def narrowed(last: _Search, width: Array) -> tuple[_Search, None]:
        is_first = width == _DECADES
        decades = last.best.decades + width * np.linspace(1, -1, _TRIALS, dtype=dtype)
        scores = _scores(spectrum, data, evidence, jnp.clip(decades, -_DECADES, top), alone)
        most = jnp.where(is_first, _most_freedom(scores, data, evidence), last.most)
        by_aicc = last.by_aicc

        if wanted is not None:
            criterion = jnp.abs(scores.freedom - jnp.minimum(wanted, most))
            reml = scores.reml + jnp.where(criterion > criterion.min(), jnp.inf, 0)
        else:
            too_free = scores.freedom > most
            reml = jnp.where(too_free, _BARRED * scores.freedom, scores.reml)
            aicc = jnp.where(too_free, _BARRED * scores.freedom, scores.aicc)
            # The AICc may only make the curve more flexible than REML would.
            of_reml = argmin(reml)
            is_stiffer = is_first & (np.arange(_TRIALS, dtype=np.int32) < of_reml)
            aicc = jnp.where(is_stiffer, jnp.inf, aicc)
            overrules = (aicc.min() < take(aicc, of_reml) - _CLEARLY) & (evidence.rows >= MANY_ROWS)
            by_aicc |= is_first & overrules
            criterion = jnp.where(by_aicc, aicc, reml)

        best = Scores(*take(jnp.stack(scores), argmin(criterion), 1))
        least = jnp.where(by_aicc & ~is_first, last.best.reml, reml.min())
        return _Search(best=best._replace(reml=least), most=most, by_aicc=by_aicc), None

    zero = jnp.zeros((), dtype)
    start = _Search(Scores(*[zero] * len(Scores._fields)), most=zero, by_aicc=jnp.bool(False))
    rounds = 3 if wanted is None else 7
    widths = _DECADES / (_TRIALS // 2) ** np.arange(rounds, dtype=dtype)
    end, _ = lax.scan(narrowed, start, jnp.asarray(widths))
    best = end.best
    if wanted is None:
        return best
    miss = jnp.abs(best.freedom - jnp.minimum(wanted, end.most))
    return best._replace(rank=jnp.where(miss > 0.01, _BARRED * miss, best.rank))


def balanced_weights(data: Reduced, norms: Array, weights: Array, evidence: Evidence) -> Array:
    """The sum of several rows of `weights`, each times its own λ. Those are improved in turn."""
    count = len(weights)
    if count == 1:
        return weights[0]
    unlimited = evidence._replace(freedom=None, most=None)

    def improved(step: Array, strengths: Array) -> Array:
        own = step % count
        others = strengths.at[own].set(0)
        spectrum = spectrum_of(data.matrix, norms, dot(others, weights), take(weights, own))
        best = best_strength(spectrum, data, unlimited, alone=False)
        return others.at[own].set(10**best.decades * spectrum.unit)

    start = jax.vmap(middling, (None, 0))(norms, weights)
    sweeps = 3
    return dot(lax.fori_loop(np.int32(0), np.int32(sweeps * count), improved, start), weights)


def student_factor(left: Array) -> Array:
    """Student's 97.5 % quantile over the normal one, for so many degrees of freedom.

    This is the Cornish–Fisher series (Abramowitz and Stegun 26.7.5). It is 3 % low at 1.5.
    Fewer count as 1.5, since a fit that leaves so few has much of the signal in its residuals.
    """
    z = 1.959963984540054
    terms = (
        (z**2 + 1) / 4,
        (5 * z**4 + 16 * z**2 + 3) / 96,
        (3 * z**6 + 19 * z**4 + 17 * z**2 - 15) / 384,
        (79 * z**8 + 776 * z**6 + 1482 * z**4 - 1920 * z**2 - 945) / 92160,
    )
    left = jnp.maximum(left, 1.5)
    return 1 + add([term / left**power for power, term in enumerate(terms, 1)])


def is_lost_to_rounding(sigma: Array, variance: Array, squares: Array, rows: Array) -> Array:
    """Whether some rows are so much more precise than others that the fit has failed.

    The rounding errors of those rows then outweigh the noise of the others. The weighted
    observations have a size of about 1 and this known `variance`, and the fit has these `squares`.
    """
    relative = sigma / sigma.min()
    informs = relative * jnp.sqrt(variance) < 1000  # a huge sigma only leaves its row out
    is_extreme = (variance < 1e-16) & (jnp.where(informs, relative, 0).max() > 1e7)
    return is_extreme & ~(squares < 2 * rows * variance)
