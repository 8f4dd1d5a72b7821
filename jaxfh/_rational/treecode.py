"""r at many sorted points in O(n log n) time, by NumPy.

The sum over the nodes that lie far from a group of points is smooth there. So it is taken at a few
Chebyshev points and interpolated. Each half of the group inherits that polynomial, and adds to it
the nodes that are far from the half but not from the whole. The smallest groups add their near
nodes directly. This is a treecode with local expansions (Dutt, Gu and Rokhlin 1996).

A point is a `base` plus a `shift`, so that its distance from a node is not rounded.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from jaxfh._rational.weights import AnyWeights, OnCircle

_FAR = 3  # radii from a group's centre. The error then falls 3 + √8 times with each point.
_POINTS = np.cos(np.linspace(0, np.pi, 23))
_WEIGHTS = np.r_[0.5, np.ones(len(_POINTS) - 2), 0.5] * (-1) ** np.arange(len(_POINTS))
_DIRECT = 2**12  # pairs of a row of points and a node, up to which a group is not halved


class _Far(NamedTuple):
    """The sums over some nodes, at the Chebyshev points of an interval that they are far from."""

    centre: ndarray
    radius: float
    sums: ndarray

    def at(self, base: ndarray, shift: ndarray) -> ndarray:
        """By the barycentric formula of polynomial interpolation."""
        apart = (((base - self.centre) + shift) / self.radius)[..., None] - _POINTS
        terms = _WEIGHTS / np.where(apart == 0, 1e-100, apart)
        return terms @ self.sums / terms.sum(-1, keepdims=True)


def _ends_of(w: AnyWeights[ndarray]) -> list[tuple[int, int, ndarray]]:
    """For each end with a correction: its index, the first node of its rows, and those rows."""
    if isinstance(w, OnCircle) or len(w.zeta) == 0:
        return []
    return [(0, 0, w.zeta), (-1, len(w.x) - w.eta.shape[1], w.eta)]


def _on_a_circle(w: OnCircle[ndarray], apart: ndarray, shift: ndarray) -> ndarray:
    """What stands for 1/(t − x_j), as in `quotient`. The shift is added within half a turn."""
    turns = np.round(apart / w.period)
    angles = ((apart - turns * w.period) + shift) * (np.pi / w.period)
    is_odd = (len(w.x) - w.closed) % 2 == 1
    return (-1) ** turns / np.sin(angles) if is_odd else 1 / np.tan(angles)


class _Sums(NamedTuple):
    """Σ_j w_j(t) v_j/(t − x_j) for some columns v, or its form on a circle."""

    w: AnyWeights[ndarray]
    columns: ndarray

    def are_far(self, nodes: ndarray, centre: ndarray, radius: float) -> ndarray:
        """Whether the terms of these nodes have no pole near an interval."""
        apart = np.abs(self.w.x[nodes] - centre)
        if isinstance(self.w, OnCircle):
            apart = np.minimum(apart, self.w.period - apart)
        for end, first, rows in _ends_of(self.w):
            own = (nodes >= first) & (nodes < first + rows.shape[1])
            # Their pole at the end has a higher order, and so must be twice as far.
            apart[own] = np.minimum(apart[own], np.abs(self.w.x[end] - centre) / 2)
        return apart > _FAR * radius

    def directly(self, nodes: ndarray, base: ndarray, shift: ndarray) -> ndarray:
        """Over some of the nodes."""
        w = self.w
        columns = self.columns[nodes]
        weighted = w.xi[nodes, None] * columns
        apart = base[..., None] - w.x[nodes]
        if isinstance(w, OnCircle):
            return _on_a_circle(w, apart, shift[..., None]) @ weighted
        terms = (1 / w.per_unit) / (apart + shift[..., None])
        sums = terms @ weighted
        for end, first, rows in _ends_of(w):
            own = (nodes >= first) & (nodes < first + rows.shape[1])
            if own.any():
                per_z = (w.units[end] / ((base - w.x[end]) + shift))[..., None]
                for power, row in enumerate(rows[:, nodes[own] - first], 1):
                    sums += per_z**power * ((terms[..., own] * row) @ columns[own])
        return sums

    def of_group(self, nodes: ndarray, base: ndarray, shift: ndarray, outer: _Far) -> list[ndarray]:
        """Over all nodes, given those which the `outer` sums lack. The list is to be joined."""
        outermost = base + shift[:, [0, -1]]
        centre = outermost.min() + np.ptp(outermost)[None] / 2
        radius = np.abs((base - centre) + shift[:, [0, -1]]).max()
        is_far = self.are_far(nodes, centre, radius)
        near = nodes[~is_far]

        places = radius * _POINTS
        sums = outer.at(centre, places) + self.directly(nodes[is_far], centre, places)
        far = _Far(centre=centre, radius=radius, sums=sums)
        if len(base) == 1 or len(base) * len(near) <= _DIRECT:
            return [far.at(base, shift) + self.directly(near, base, shift)]
        half = len(base) // 2
        lower = self.of_group(near, base[:half], shift[:half], far)
        return lower + self.of_group(near, base[half:], shift[half:], far)


def values(w: AnyWeights[ndarray], y: ndarray, base: ndarray, shift: ndarray) -> ndarray:
    """r for columns y, at a row of monotone shifts from each of some ascending bases.

    It is NaN at the nodes themselves.
    """
    columns = np.c_[y, np.ones(len(y))]  # the last gives the denominator
    nodes = np.arange(int(w.axis.distinct))  # a repeat that closes a circle has no weight
    span = w.axis.edges[-1] - w.x[0]
    nothing = _Far(centre=w.x[:1], radius=2 * span, sums=np.zeros((len(_POINTS), columns.shape[1])))
    sums = np.concatenate(_Sums(w, columns).of_group(nodes, base[:, None], shift, nothing))
    return sums[..., :-1] / sums[..., -1:]
