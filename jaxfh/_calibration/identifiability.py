"""Unknowns of a model that the observations cannot tell: a season's level, or a parameter."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._calibration.channels import Channel
from jaxfh._calibration.solver import Reduced
from jaxfh._calibration.unknowns import mean_weights
from jaxfh._engine.arrays import dot
from jaxfh._engine.branches import any_in_batch

_FIRM = 1000  # the weight of a row that holds a mean, over that of the data
_VAGUE = 0.6  # a standard error over its parameter, and a bend of the model over its slope


def members(channels: Sequence[Channel], count: int) -> np.ndarray:
    """A row for each channel, which marks its values among all unknowns."""
    return np.array([np.isin(np.arange(count), channel.places) for channel in channels])


def means(channels: Sequence[Channel], count: int) -> Array:
    """A row for each channel, with the weights of all unknowns in its mean."""
    zeros = jnp.zeros(count, channels[0].axes[0].x.dtype)
    return jnp.stack([zeros.at[c.places].set(mean_weights(c.axes)) for c in channels])


def level_rows(channels: Sequence[Channel], matrix: Array, unknowns: Array, eps: float) -> Array:
    """A row for each periodic channel, which holds its mean if the data do not; else it is 0.

    They do not if other unknowns can undo a change of its level. In a sum the trend can. In a
    product it can too, with the help of a change of the channel's own amplitude.
    """
    periodic = [c for c in channels if all(nodes.axis.periodic for nodes in c.axes)]
    count = len(unknowns)
    rows = jnp.zeros((len(periodic), count), matrix.dtype)
    if not periodic:
        return rows
    tolerance = max(1e-5, 300 * eps)

    def hold(rows: Array, channel: tuple[Array, Array, Array]) -> tuple[Array, None]:
        index, is_own, mean = channel
        known = jnp.concatenate([matrix, rows])  # a mean that is held can undo nothing
        own = jnp.where(is_own, known, 0)
        level = own.sum(1, keepdims=True)
        amplitude = dot(own, unknowns - dot(mean, unknowns))
        others = jnp.column_stack([known - own, amplitude])
        lengths = jnp.linalg.norm(others, axis=0)
        ridge = Reduced.empty(count + 1, level)
        ridge = ridge._replace(matrix=tolerance / 100 * jnp.eye(count + 1, dtype=level.dtype))
        unexplained = ridge.with_rows(others / jnp.where(lengths > 0, lengths, 1), level).rest[0]
        size = jnp.linalg.norm(own)
        weight = jnp.where(unexplained < (tolerance * size) ** 2, _FIRM * size, 0)
        return rows.at[index].set(weight * mean), None

    each = (
        jnp.arange(len(periodic), dtype=jnp.int32),
        jnp.asarray(members(periodic, count)),
        means(periodic, count),
    )
    return lax.scan(hold, rows, each, reverse=True)[0]


def runaways(
    residuals: Callable[[Array], Array], unknowns: Array, residual: Array, errors: Array
) -> Array:
    """Which parameters are too vague for a band. They are the last unknowns, with these `errors`.

    The band takes the model as linear in each parameter. That is harmless for an offset of 0 ± 1.
    It is false for a capacity of 1000 ± 1000, where the model bends within one standard error.
    """
    first = len(unknowns) - len(errors)
    is_vague = errors > _VAGUE * jnp.abs(unknowns[first:])
    steps = jnp.pad(jnp.diag(jnp.where(is_vague, errors, 0)), ((0, 0), (first, 0)))

    def bends(step: Array) -> Array:
        up, down = lax.map(residuals, jnp.stack([unknowns + step, unknowns - step])) - residual
        return ~(jnp.linalg.norm(up + down) < _VAGUE * jnp.linalg.norm(up - down))

    return is_vague & lax.cond(
        any_in_batch(is_vague), lambda: lax.map(bends, steps), lambda: is_vague
    )
