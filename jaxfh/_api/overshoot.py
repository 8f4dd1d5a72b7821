"""The warning that a curve or a grid has values which its method does not suit.

A method that is linear in the values amplifies their roughness near its ends and in its gaps, and
at a corner of a grid the factors of all axes multiply. So this looks at the places that amplify
the most, on every face, edge and corner. There it warns if all of these are large:

- the Lebesgue function;
- how far the interpolant overshoots beyond the values around it;
- how far the roughness could have moved it. A smooth peak that hides in a gap lacks only this.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Generic, NamedTuple

import numpy as np
from numpy import ndarray

from jaxfh._axes.arrangement import Permutation
from jaxfh._axes.probes import Probes
from jaxfh._engine.arrays import A, HostOrDevice, dot, is_traced, namespace, on_host, take
from jaxfh._engine.devices import holds
from jaxfh._method import NodeSet, warn

_AMPLIFYING = 20.0  # the Lebesgue function from which the method is to blame
_RUINOUS = 0.1  # of the range of the values
_ORDER = 12  # of the differences that measure roughness

Probed = dict[int, Probes]  # by axis. Along the other axes, the places are the nodes.


class _Overshoot(NamedTuple):
    """The worst place among some."""

    harm: float  # as a share of the range
    place: list[float]
    value: float
    low: float  # of the values around it
    high: float
    at_spike: bool


def _combinations(probes: Sequence[Probes]) -> Iterator[Probed]:
    """Each set of axes that together amplify enough."""
    for count in range(1, len(probes) + 1):
        for axes in itertools.combinations(range(len(probes)), count):
            if math.prod(probes[i].lebesgue.max(initial=0) for i in axes) > _AMPLIFYING:
                yield {i: probes[i] for i in axes}


def _real_columns(values: A, dimensions: Sequence[int], orders: Sequence[Permutation]) -> A:
    """The values with their sorted axes first, and then one axis of real columns."""
    xp = namespace(values)
    data = xp.moveaxis(values, dimensions, range(len(orders)))
    for i, order in enumerate(orders):
        data = take(data, order, i)
    if data.dtype.kind == "c":
        data = xp.stack([data.real, data.imag], -1)
    return data.reshape(*data.shape[: len(orders)], -1).astype(float)


def _ranges(data: A, is_complex: bool) -> A:
    """That of each column. The two parts of a complex channel share the larger one."""
    xp = namespace(data)
    columns = data.reshape(-1, data.shape[-1])
    size = xp.maximum(xp.ptp(columns, axis=0), 1e-6 * xp.abs(columns).max(0))
    return size.reshape(-1, 2).max(1).repeat(2) if is_complex else size


def _roughness(x: ndarray, data: ndarray, axis: int) -> ndarray:
    """At each node, a high divided difference over the sum of its absolute factors.

    That is about as large as the noise. It is 0 across a repeated node.
    """
    order = min(_ORDER, len(x) - 1)
    differences = np.moveaxis(data, axis, -1)
    sums = np.ones(len(x))
    for j in range(1, order + 1):
        widths = (x[j:] - x[:-j]) / np.ptp(x)
        differences = np.diff(differences) / widths
        sums = (sums[1:] + sums[:-1]) / widths
    centred = np.clip(np.arange(len(x)) - order // 2, 0, len(sums) - 1)
    rough = np.nan_to_num(np.abs(differences / sums), posinf=0)
    return np.moveaxis(rough[..., centred], -1, axis)


def _along(matrix: A, data: A, axis: int) -> A:
    xp = namespace(data)
    return xp.moveaxis(dot(xp.moveaxis(data, axis, -1), matrix.T), -1, axis)


class _AtProbes(NamedTuple, Generic[A]):
    """At the places that are at a probe along each of some axes."""

    value: A
    low: A  # of the values around it
    high: A
    overshoots: A  # beyond those; 0 where the method is not to blame

    @classmethod
    def of(cls, data: A, probed: Probed) -> "_AtProbes[A]":
        xp = namespace(data)
        value = low = high = data
        lebesgue = xp.ones((1,) * data.ndim)
        for i, probes in probed.items():
            value = _along(xp.asarray(probes.rows), value, i)
            low = xp.minimum(take(low, probes.left, i), take(low, probes.right, i))
            high = xp.maximum(take(high, probes.left, i), take(high, probes.right, i))
            lebesgue = _along(xp.asarray(probes.lebesgue)[:, None], lebesgue, i)
        overshoots = xp.where(lebesgue > _AMPLIFYING, xp.maximum(low - value, value - high), 0)
        return cls(value=value, low=low, high=high, overshoots=overshoots)


def _overshoots_far(
    dimensions: Sequence[int], values: A, orders: Sequence[Permutation], combinations: list[Probed]
) -> A:
    """The first test, which most values pass. It can run on their device."""
    data = _real_columns(values, dimensions, orders)
    limits = _RUINOUS * _ranges(data, values.dtype.kind == "c")
    each = [(_AtProbes.of(data, probed).overshoots > limits).any() for probed in combinations]
    return namespace(values).stack(each).any()


def _worst(
    xs: Sequence[ndarray], data: ndarray, ranges: ndarray, probed: Probed
) -> _Overshoot | None:
    """The worst of the places that are at a probe along each of the `probed` axes."""
    value, low, high, overshoots = _AtProbes.of(data, probed)
    moved = np.max([_roughness(xs[i], data, i) for i in probed], axis=0)
    for i, probes in probed.items():
        moved = _along(np.abs(probes.rows), moved, i)
    harm = np.nan_to_num(np.minimum(overshoots, moved) / ranges)
    at = np.unravel_index(harm.argmax(), harm.shape)
    if harm[at] <= _RUINOUS:
        return None
    return _Overshoot(
        harm=harm[at],
        place=[(probed[i].t if i in probed else x)[at[i]] for i, x in enumerate(xs)],
        value=value.item(at),
        low=low.item(at),
        high=high.item(at),
        at_spike=any(probes.at_spike[at[i]] for i, probes in probed.items()),
    )


def _message(overshoot: _Overshoot, name: str, is_complex: bool) -> str:
    place = ", ".join(f"{t:.6g}" for t in overshoot.place)
    cause = "Its method amplifies noise, rounding and kinks near the ends and gaps of the nodes"
    remedy = 'Pass method="adaptive", which suits rough tables'
    if overshoot.at_spike:
        cause = "The values step between two nodes that almost coincide"
        parts = ", with the real and imaginary parts as two channels" if is_complex else ""
        remedy = f'Remove one of them, or pass method="monotone"{parts}'
    return (
        f"The interpolant of {name} strays: at {place} it is {overshoot.value:.3g}, among values "
        f"between {overshoot.low:.3g} and {overshoot.high:.3g}. {cause}. {remedy}."
    )


def warn_of_overshoot(
    axes: Sequence[NodeSet], values: HostOrDevice, dimensions: Sequence[int], name: str
) -> None:
    """Look at concrete values, which have the nodes of the axes along these `dimensions`."""
    if is_traced(values, [nodes.x for nodes in axes]) or values.size == 0:
        return
    is_complex = values.dtype.kind == "c"
    with np.errstate(all="ignore"):
        combinations = list(_combinations([nodes.probes() for nodes in axes]))
        if not combinations:
            return
        orders = [nodes.host().order for nodes in axes]
        if not holds(_overshoots_far, values, orders, combinations, static=(tuple(dimensions),)):
            return
        xs = [np.asarray(nodes.host().x) for nodes in axes]
        data = _real_columns(on_host(values), dimensions, orders)
        ranges = _ranges(data, is_complex)
        of_each = [_worst(xs, data, ranges, probed) for probed in combinations]
    overshoots = [overshoot for overshoot in of_each if overshoot is not None]
    if overshoots:
        warn(_message(max(overshoots), name, is_complex))
