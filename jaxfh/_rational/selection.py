"""Choosing d and e for a table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from jaxfh._engine.arrays import is_traced, on_host
from jaxfh._engine.pytrees import Public
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers
from jaxfh._rational import candidates
from jaxfh._rational.candidates import HOPELESS, WELL_CONDITIONED
from jaxfh._rational.weights import end_units, in_unit, line, mean_unit, omegas, zeta_xi_eta

_HIGHEST = 20
_CHANNELS = 96  # of more than this, only the roughest take part


@dataclass(frozen=True)
class DegreeChoice(metaclass=Public):
    """What `select_degrees` returns.

    Attributes:
        d: The degree of the local polynomials.
        e: The number of extra polynomials at each end.
        error: An estimate of the largest interpolation error; None without y.
        lebesgue_constant: The factor by which these degrees can amplify errors in y.

    Examples:
        >>> choice = jaxfh.select_degrees([0, 1, 2], [0, 1, 4])
        >>> r = jaxfh.Interpolator([0, 1, 2], [0, 1, 4], d=choice.d, e=choice.e)
    """

    d: int
    e: int
    error: float | None
    lebesgue_constant: float


def select_degrees(
    x: Numbers, y: Numbers | None = None, *, axis: int = 0, balanced: bool | None = None
) -> DegreeChoice:
    """Choose d ≤ 20 and e for the rational method, by cross-validation on concrete data.

    Args:
        x: Two or more distinct real nodes in any order, of shape (n+1,).
        y: Their values, of which the channels are compared in their own units. Without y, the
            choice is the highest order d − e whose Lebesgue constant is at most about 100.
        axis: The axis of y that runs over the nodes.
        balanced: True to choose among balanced weights, and not the paper's. Pass that on
            together with d and e.

    Returns:
        A `DegreeChoice`.

    Raises:
        TypeError: If x or y is traced.
        ValueError: If there is only one node, or as `Interpolator` does for x and y.

    Examples:
        >>> choice = jaxfh.select_degrees(np.arange(40))
        >>> choice.d - choice.e, choice.error
        (12, None)
    """
    if is_traced(x, y):
        raise TypeError(
            "x or y is traced, but select_degrees needs their values. Call it outside jit, grad "
            "and vmap, and pass its d and e in."
        )
    nodes, balanced = on_host(inputs.nodes(x)), bool(options.balancing(balanced))
    if len(nodes) < 2:
        raise ValueError("x has one node, which leaves nothing to choose. Use d=0 and e=0.")
    order = np.argsort(nodes)
    points, error = nodes.astype(float)[order], None
    with np.errstate(all="ignore"):  # pairs that overflow are left out
        if y is None:
            d, e = _highest_order(points, balanced)
        else:
            values, axis = inputs.values(y, np.ones(len(points), bool), axis)
            rows = np.moveaxis(on_host(values), axis, 0)[order]
            d, e, error = _by_cross_validation(points, rows, balanced)
        constant = candidates.survey(line(points, d, e, balanced, d), refine=True)
    return DegreeChoice(d, e, error, constant)


def _highest_order(x: ndarray, balanced: bool) -> tuple[int, int]:
    full = [line(x, d, d, balanced, d) for d in range(min(_HIGHEST, len(x) - 1) + 1)]
    for order in reversed(range(len(full))):
        cut = (w._replace(zeta=w.zeta[:e], eta=w.eta[:e]) for e, w in enumerate(full[order:]))
        constant, d = min((candidates.estimate(w), order + len(w.zeta)) for w in cut)
        if constant <= WELL_CONDITIONED:
            break
    return d, d - order


def _by_cross_validation(x: ndarray, y: ndarray, balanced: bool) -> tuple[int, int, float]:
    if y.size == 0:
        raise ValueError("y has no channels, so nothing to validate on. Leave y out.")
    y, rounding = y.reshape(len(x), -1), float(np.finfo(y.dtype).eps)
    y = (np.concatenate([y.real, y.imag], 1) if np.iscomplexobj(y) else y).astype(float)
    if len(x) == 2:  # the line, and the error of predicting one node from the other
        return 1, 0, float(max(np.abs(y[1] - y[0]).max(), rounding * np.abs(y).max()))
    scale = np.abs(y).max() or 1.0
    roughness = np.abs(np.diff(y / scale, min(4, len(x) - 1), axis=0)).max(0)
    roughest = y[:, np.argsort(roughness)[-_CHANNELS:]] / scale
    d, e, error = best_pair(x, roughest, min(_HIGHEST, len(x) - 2), balanced)
    return d, e, float(max(error, rounding) * scale)


_ALL_NODES = 256
_BESIDE_ENDS = 24
_GROUPS = 48
PROBES = np.array([0.25, 0.5, 0.75])
_NEIGHBOURS = 4  # held-out nodes on each side of a probe that judge a pair there


def _held_out_nodes(x: ndarray, y: ndarray) -> ndarray:
    """The inner nodes. Of a long table, only those near the ends and two in each stretch."""
    inner = np.arange(1, len(x) - 1)
    if len(inner) <= _ALL_NODES:
        return inner
    # In each stretch take the node with the widest gaps, and that with the roughest y.
    gap = x[2:] - x[:-2]
    differences, h = y, mean_unit(x, 0)
    for k in range(1, 7):
        differences = np.diff(differences, axis=0) * (h / (x[k:] - x[:-k]))[:, None]
    rough = np.pad(np.abs(differences).max(1), 2) * (gap / h) ** 6
    picks = [inner[:_BESIDE_ENDS], inner[-_BESIDE_ENDS:]]
    for group in np.array_split(inner, _GROUPS):
        picks.append(group[[gap[group - 1].argmax(), rough[group - 1].argmax()]])
    return np.unique(np.concatenate(picks))


def _all_rows(x: ndarray, d: int, h: ndarray, balanced: bool) -> tuple[ndarray, ...]:
    """ζ, ξ and η for e = d, in the unit h, of each row of nodes."""
    zeta, xi, eta = zeta_xi_eta(omegas(x, d, h, balanced, d), d, d)
    ratios = np.where(balanced, np.abs(end_units(x, d)) / h, 1)
    return in_unit(zeta, ratios[..., 0]), xi, in_unit(eta, ratios[..., 1])


def _for_every_e(
    distance: ndarray, xi: ndarray, ends: list[tuple[ndarray, ndarray]], y: ndarray
) -> tuple[ndarray, ndarray]:
    """r and the Lebesgue function for e = 0 … d, at points with these distances to the nodes.

    `ends` holds ζ and η for e = d, each with its nodes' indices. Each step of e adds one of
    their rows, and inside the interval the additions to a weight all have its sign. So all e
    together cost about what `quotient.value` takes for one.
    """
    columns = np.concatenate([y, np.ones((len(y), 1))], 1)
    terms = xi / distance
    sums, magnitudes = [], []
    for (weights, nodes), z in zip(ends, (distance[:, :1], distance[:, -1:]), strict=True):
        powers = z ** -np.arange(1.0, nodes.shape[1] + 1)
        extra = weights * powers[..., None] / np.take_along_axis(distance, nodes, 1)[:, None]
        sums.append(extra @ columns[nodes])
        magnitudes.append(np.abs(extra).sum(2))
    total = np.cumsum(np.concatenate([(terms @ columns)[:, None], sum(sums)], 1), 1)
    magnitude = np.cumsum(np.c_[np.abs(terms).sum(1), sum(magnitudes)], 1)
    return (total[..., :-1] / total[..., -1:]).swapaxes(0, 1), (magnitude / abs(total[..., -1])).T


def leave_one_out(x: ndarray, y: ndarray, held: ndarray, d: int, balanced: bool) -> ndarray:
    """The largest error over channels at each held node, for e = 0 … d: shape (d+1, held).

    Removing a node changes ξ only within d + 1 places of it, and the sign of all that follow.
    """
    n, h, k = len(x) - 1, mean_unit(x, d), held[:, None]

    def remaining(places: ndarray) -> ndarray:
        return places + (places >= k)

    xi = zeta_xi_eta(omegas(x, d, h, balanced, d), 0, d)[1] * np.sign(k - np.arange(n + 1))
    reach = d + balanced
    width = min(n, 2 * (reach + d + balanced) + 2)
    start = np.clip(k - width // 2, 0, n - width)
    window = remaining(start + np.arange(width))
    local = (-1) ** start * zeta_xi_eta(omegas(x[window], d, h, balanced, d), 0, d)[1]
    changed = np.where(np.abs(window - k) <= reach, local, np.take_along_axis(xi, window, 1))
    np.put_along_axis(xi, window, changed, 1)

    distance = (x[k] - x) / h
    np.put_along_axis(distance, k, np.inf, 1)
    first, last = remaining(np.arange(d + 1)), remaining(np.arange(n - 1 - d, n))
    zeta = _all_rows(x[first], d, h, balanced)[0]
    eta = _all_rows(x[last], d, h, balanced)[2] * (-1) ** (n - 1 - d)
    values, _ = _for_every_e(distance, xi, [(zeta, first[:, :d]), (eta, last[:, 1:])], y)
    return np.abs(values - y[held]).max(2)


def at_probes(
    x: ndarray, y: ndarray, intervals: ndarray, d: int, balanced: bool
) -> tuple[ndarray, ndarray]:
    """r and the Lebesgue function for e = 0 … d, at a few points in each of some intervals."""
    nodes, h = np.arange(len(x))[None], mean_unit(x, d)
    zeta, xi, eta = _all_rows(x, d, h, balanced)
    shift = (np.diff(x)[intervals, None] * PROBES).reshape(-1, 1)
    distance = ((x[intervals.repeat(len(PROBES)), None] - x) + shift) / h
    return _for_every_e(distance, xi, [(zeta, nodes[:, :d]), (eta, nodes[:, len(x) - d :])], y)


def _weighted_median(values: ndarray, weights: ndarray) -> ndarray:
    order = np.argsort(values, 0)
    running = np.cumsum(np.take_along_axis(weights[..., None], order, 0), 0)
    middle = (running < running[-1] / 2).sum(0, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, middle, 0), 0)


def best_pair(x: ndarray, y: ndarray, highest: int, balanced: bool) -> tuple[int, int, float]:
    """d ≤ highest < n, e, and the estimate of their error, for y of largest magnitude 1.

    Leaving a node out doubles a gap and never tests the outermost intervals. So a pair is
    also judged by its distance, between the nodes, from a consensus of the pairs that do well.
    """
    eps, held = np.finfo(float).eps, _held_out_nodes(x, y)
    intervals, degrees = np.union1d(held - 1, held), range(highest + 1)
    errors = np.concatenate([leave_one_out(x, y, held, d, balanced) for d in degrees]) + eps
    probed = [at_probes(x, y, intervals, d, balanced) for d in degrees]
    values, lebesgue = (np.concatenate(arrays) for arrays in zip(*probed, strict=True))
    usable = np.isfinite(errors.sum(1) + values.sum((1, 2)) + lebesgue.sum(1))
    pairs = np.array([(d, e) for d in degrees for e in range(d + 1)])
    # With a node left out this pair is the plain polynomial, so its errors would mislead.
    usable &= (pairs != (len(x) - 3, 0)).any(1)
    pairs, errors, values, lebesgue = (a[usable] for a in (pairs, errors, values, lebesgue))

    following = np.searchsorted(held, intervals + 1).repeat(len(PROBES))
    around = np.clip(following[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS), 0, len(held) - 1)
    nearby, largest = np.sqrt((errors[:, around] ** 2).mean(2)), errors.max(1)
    # The exponents are empirical, and the choice is not sensitive to them.
    doubt = largest[:, None] * np.sqrt(nearby) * lebesgue**0.125
    consensus = _weighted_median(values, 1 / doubt)
    apart = np.abs(values - consensus).max((1, 2)) + 0.3 * eps * lebesgue.max(1)
    score = np.sqrt(largest * (apart + 0.01 * largest))
    best = np.argmin(score * np.where(lebesgue.max(1) > HOPELESS / 2, 3, 1))
    return int(pairs[best, 0]), int(pairs[best, 1]), float(largest[best])
