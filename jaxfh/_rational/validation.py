"""Judging every pair of degrees (d, e) on given values, by leave-one-out cross-validation."""

import numpy as np
from numpy import ndarray

from jaxfh._rational import candidates
from jaxfh._rational.weights import end_units, in_unit, mean_unit, omegas, zeta_xi_eta

PROBES = np.array([0.25, 0.5, 0.75])  # fractions of an interval
_ALL_NODES = 256  # up to which each is left out in turn
_BESIDE_ENDS = 24
_STRETCHES = 48
_NEIGHBOURS = 4  # held-out nodes on each side of a probe that judge a pair there


def _held_out_nodes(x: ndarray, y: ndarray) -> ndarray:
    """The inner nodes. Of very many, only those near the ends and two in each stretch."""
    inner = np.arange(1, len(x) - 1)
    if len(inner) <= _ALL_NODES:
        return inner
    # In each stretch take the node with the widest gaps, and that with the roughest y.
    gap = x[2:] - x[:-2]
    h = mean_unit(x, 0)
    differences = y
    for k in range(1, 7):
        differences = np.diff(differences, axis=0) * (h / (x[k:] - x[:-k]))[:, None]
    rough = np.pad(np.abs(differences).max(1), 2) * (gap / h) ** 6
    picks = [inner[:_BESIDE_ENDS], inner[-_BESIDE_ENDS:]]
    for stretch in np.array_split(inner, _STRETCHES):
        picks.append(stretch[[gap[stretch - 1].argmax(), rough[stretch - 1].argmax()]])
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
    columns = np.concatenate([y, np.ones((len(y), 1))], 1)  # the last gives the denominator
    added_sums = []
    added_sizes = []
    for (rows, nodes), z in zip(ends, (distance[:, :1], distance[:, -1:]), strict=True):
        powers = z ** -np.arange(1.0, nodes.shape[1] + 1)
        added = rows * powers[..., None] / np.take_along_axis(distance, nodes, 1)[:, None]
        added_sums.append(added @ columns[nodes])
        added_sizes.append(np.abs(added).sum(2))

    terms = xi / distance
    sums = np.cumsum(np.concatenate([(terms @ columns)[:, None], sum(added_sums)], 1), 1)
    sizes = np.cumsum(np.c_[np.abs(terms).sum(1), sum(added_sizes)], 1)
    values = sums[..., :-1] / sums[..., -1:]
    return values.swapaxes(0, 1), (sizes / abs(sums[..., -1])).T


def leave_one_out(x: ndarray, y: ndarray, held: ndarray, d: int, balanced: bool) -> ndarray:
    """The largest error over channels at each held node, for e = 0 … d: shape (d+1, held).

    Removing a node changes ξ only within d + 1 places of it, and the sign of all that follow.
    """
    n = len(x) - 1
    h = mean_unit(x, d)
    k = held[:, None]

    def remaining(places: ndarray) -> ndarray:
        """The nodes in these places once node k is gone."""
        return places + (places >= k)

    def xi_of(x: ndarray) -> ndarray:
        return zeta_xi_eta(omegas(x, d, h, balanced, d), 0, d)[1]

    # A row of ξ for each held node, in which those near it are built anew.
    xi = xi_of(x) * np.sign(k - np.arange(n + 1))
    reach = d + balanced
    width = min(n, 4 * reach + 2)
    start = np.clip(k - width // 2, 0, n - width)
    window = remaining(start + np.arange(width))
    anew = (-1) ** start * xi_of(x[window])
    near = np.where(np.abs(window - k) <= reach, anew, np.take_along_axis(xi, window, 1))
    np.put_along_axis(xi, window, near, 1)

    first = remaining(np.arange(d + 1))
    last = remaining(np.arange(n - 1 - d, n))
    zeta = _all_rows(x[first], d, h, balanced)[0]
    eta = _all_rows(x[last], d, h, balanced)[2] * (-1) ** (n - 1 - d)
    distance = (x[k] - x) / h
    np.put_along_axis(distance, k, np.inf, 1)
    values, _ = _for_every_e(distance, xi, [(zeta, first[:, :d]), (eta, last[:, 1:])], y)
    return np.abs(values - y[held]).max(2)


def at_probes(
    x: ndarray, y: ndarray, intervals: ndarray, d: int, balanced: bool
) -> tuple[ndarray, ndarray]:
    """r and the Lebesgue function for e = 0 … d, at a few points in each of some intervals."""
    nodes = np.arange(len(x))[None]
    h = mean_unit(x, d)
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
    eps = np.finfo(float).eps
    held = _held_out_nodes(x, y)
    intervals = np.union1d(held - 1, held)
    degrees = range(highest + 1)

    # Each of these has a row for each pair.
    pairs = np.array([(d, e) for d in degrees for e in range(d + 1)])
    errors = np.concatenate([leave_one_out(x, y, held, d, balanced) for d in degrees]) + eps
    probed = [at_probes(x, y, intervals, d, balanced) for d in degrees]
    values, lebesgue = (np.concatenate(arrays) for arrays in zip(*probed, strict=True))
    usable = np.isfinite(errors.sum(1) + values.sum((1, 2)) + lebesgue.sum(1))
    # With a node left out this pair is the plain polynomial, so its errors would mislead.
    usable &= (pairs != (len(x) - 3, 0)).any(1)
    pairs, errors, values, lebesgue = (a[usable] for a in (pairs, errors, values, lebesgue))

    following = np.searchsorted(held, intervals + 1).repeat(len(PROBES))
    around = np.clip(following[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS), 0, len(held) - 1)
    nearby = np.sqrt((errors[:, around] ** 2).mean(2))
    largest = errors.max(1)
    # The exponents are empirical, and the result is not sensitive to them.
    doubt = largest[:, None] * np.sqrt(nearby) * lebesgue**0.125
    consensus = _weighted_median(values, 1 / doubt)

    apart = np.abs(values - consensus).max((1, 2)) + 0.3 * eps * lebesgue.max(1)
    score = np.sqrt(largest * (apart + 0.01 * largest))
    best = np.argmin(score * np.where(lebesgue.max(1) > candidates.HOPELESS / 2, 3, 1))
    return int(pairs[best, 0]), int(pairs[best, 1]), float(largest[best])
