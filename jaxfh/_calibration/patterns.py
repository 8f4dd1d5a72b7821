"""Whether the residuals of a fit still hold a signal, as they do if it has too few nodes."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._calibration.neighbours import windows
from jaxfh._engine.arrays import argmin, count_of, dot, take

_LAGS = 32


class Pattern(NamedTuple):
    """What residuals show beyond chance."""

    neighbourly: Array  # the correlation of neighbours, over its standard error
    lasting: Array  # the sum of the squared correlations at all lags, less what chance allows
    share: Array  # of the residuals' variance that is clearly no noise

    @property
    def is_present(self) -> Array:
        """Whether more nodes are worth a try."""
        return (self.neighbourly > 3) | (self.lasting > 0)


def along_a_curve(errors: Array, real: Array, share: Array) -> Pattern:
    """For residuals in the order of t, of a fit with this share of the degrees of freedom.

    This is the test of Box and Pierce (1970). A fit takes the low frequencies out of even pure
    noise, so their correlations are put back first.
    """
    count = count_of(real, errors.dtype)
    errors = jnp.where(real, errors, 0)
    products = dot(errors, windows(errors, _LAGS + 1))[::-1]
    lags = np.arange(1, _LAGS + 1, dtype=errors.dtype)
    correlations = (1 - share) * products[1:] / products[0] + share * jnp.sinc(lags * share)

    tested = jnp.minimum(_LAGS, count // 4)
    by_chance = (tested + 4 * jnp.sqrt(2 * tested)) / count  # four deviations of χ²
    lasting = jnp.where(lags <= tested, correlations**2, 0).sum() - by_chance
    neighbourly = correlations[0] * jnp.sqrt(count)
    # A cycle with the share s has the correlations s cos(ω lag), whose mean square is s²/2.
    of_a_cycle = jnp.sqrt(2 * jnp.maximum(lasting, 0) / tested)
    of_neighbours = jnp.where(neighbourly > 5, correlations[0], 0)
    return Pattern(
        neighbourly=neighbourly, lasting=lasting, share=jnp.maximum(of_a_cycle, of_neighbours)
    )


def nearest_rows(ts: Sequence[Array], real: Array) -> Array:
    """The nearest other row of each, with every axis scaled to the same length."""
    points = jnp.stack([t / (t.max() - t.min()) for t in ts])
    index = jnp.arange(len(real), dtype=jnp.int32)

    def of_row(row: Array) -> Array:
        distances = ((points - take(points, row, 1)[:, None]) ** 2).sum(0)
        return argmin(jnp.where(real & (index != row), distances, jnp.inf))

    return jnp.minimum(lax.map(of_row, index), len(real) - 1)


def on_a_surface(errors: Array, real: Array, nearest: Array) -> Pattern:
    """From each residual and that of the nearest row. Most pairs come twice."""
    errors = jnp.where(real, errors, 0)
    correlation = dot(errors, take(errors, nearest)) / dot(errors, errors)
    neighbourly = correlation * jnp.sqrt(real.sum(dtype=errors.dtype) / 2)
    share = jnp.where(neighbourly > 5, correlation, 0)
    return Pattern(neighbourly, lasting=jnp.zeros_like(share), share=share)
