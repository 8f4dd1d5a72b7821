"""The weights of a robust fit: Huber's at first, which are safe, and then Tukey's, which reject."""

import jax.numpy as jnp
from jax import Array

from jaxfh._calibration.neighbours import Neighbours, resolution, running_median
from jaxfh._calibration.placement import scattered
from jaxfh._engine.arrays import take, total

HUBER_ROUNDS = 6
ROUNDS = 15
_HUBER = 1.345  # standard deviations; with either constant, normal errors cost 5 % in variance
_TUKEY = 4.685
_WILD = 100  # standard deviations, beyond which a row adds no more to the weighted squares
_MEDIAN = 0.6745  # of the size of a normal number
_FOR_A_MEDIAN = 2**16  # rows, which give it to 0.5 %; sorting a million would outlast their fit
_NEAR = 13  # rows whose median is the local scale
_SENTINEL = 1000  # times all smaller residuals, from which on the largest stand for no reading


def median(values: Array, used: Array) -> Array:
    """The upper median of those that are used."""
    return take(jnp.sort(jnp.where(used, values, jnp.inf)), used.sum(dtype=jnp.int32) // 2)


def effective_rows(weights: Array, robust: bool) -> Array:
    """How many rows the weighted squares stand for. Tukey's weights shrink normal errors too."""
    return total(weights) * (0.828 if robust else 1)


def studentised(residual: Array, weights: Array, variance: Array) -> Array:
    """Each row's miss by the fit of the others, over its standard deviation in units of the noise.

    The fit has this `variance` there, which is taken four times, since its tails are heavy. Or
    else good rows at an end, once dropped, would stay out.
    """
    unexplained = jnp.maximum(1 - weights * variance, 1e-3)
    return residual / jnp.sqrt(unexplained * (unexplained + 4 * variance))


def _scales(sizes: Array, observed: Array, used: Array, nearby: Neighbours) -> Array:
    """The standard deviation by which each residual is judged.

    The median of all rows collapses if most are fitted exactly, as on a baseline of zeros. So
    the scale is also at least about that of the `nearby` rows, and of any rounding.
    """
    local = running_median(take(sizes, nearby.indices), nearby.real, _NEAR)
    local = jnp.zeros_like(local).at[nearby.indices].set(local)

    # A run of sentinels must not set its own scale.
    is_largest = used & (sizes > sizes.max(where=used, initial=0) / 2)
    others = sizes.max(where=used & ~is_largest, initial=0)
    are_sentinels = (others > 0) & (4 * is_largest.sum() < used.sum())
    local = jnp.where(are_sentinels & (local > _SENTINEL * others), 0, local)

    step = resolution(take(observed, nearby.indices), nearby.linked)
    some = scattered(len(sizes), _FOR_A_MEDIAN)
    overall = median(take(sizes, some), take(used, some))
    return jnp.maximum(jnp.maximum(overall, local / 1.5) / _MEDIAN, step / 2)


def reweighed(
    residual: Array,
    observed: Array,
    used: Array,
    *,
    nearby: Neighbours,
    variance: Array | None,
    eps: float,
    late: Array,
) -> Array:
    """Weights that discount outliers. The noise is no less than any known one, or rounding."""
    least = eps**0.6 if variance is None else jnp.sqrt(variance)
    sizes = jnp.abs(residual)
    sizes /= jnp.maximum(_scales(sizes, observed, used, nearby), least)
    huber = _HUBER / jnp.maximum(sizes, _HUBER) * _WILD / jnp.maximum(sizes, _WILD)
    tukey = (1 - jnp.minimum(sizes / _TUKEY, 1) ** 2) ** 2
    return jnp.where(used, jnp.where(late, tukey, huber), 0)
