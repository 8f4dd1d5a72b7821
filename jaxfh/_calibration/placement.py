"""How many nodes `smooth` takes, and where it puts them. This runs in NumPy or in JAX."""

import math

import numpy as np

from jaxfh._calibration.observations import rounded_up
from jaxfh._engine.arrays import A, constant, namespace, take

SAMPLE = 4096  # rows, at most, that stand for all
_QUANTILES = 31
_GRADING = 0.2  # the growth of the spacing from one interval to the next, before any stretching
_STRETCH = 1.8  # the most by which grading may widen the spacing elsewhere
_MOST = 1024  # nodes of a curve; a fit takes O(n³) time
_MOST_ON_A_GRID = 1300


def first_count(rows: int, ndim: int) -> int:
    """The nodes on each axis with which a fit starts."""
    rows = rounded_up(rows)
    if ndim > 1:
        return max(3, round(min(rows / 2, 300) ** (1 / ndim)))
    return 64 if rows <= 64 else min(max(round(4 * rows**0.4), 100), 256)


def next_counts(counts: list[int], growing: list[bool], rows: int) -> list[int] | None:
    """About twice as many nodes, if some axes are `growing` and more nodes can still help."""
    if len(counts) == 1:
        enough = counts[0] >= min(2 * rows, 0.75 * _MOST)
        return None if enough or not growing[0] else [min(2 * counts[0], _MOST)]
    factor = 2 ** (1 / max(sum(growing), 1))
    more = [round(n * factor) if grows else n for n, grows in zip(counts, growing, strict=True)]
    return more if more != counts and math.prod(more) <= min(rows, _MOST_ON_A_GRID) else None


def scattered(rows: int, count: int = SAMPLE) -> np.ndarray | None:
    """Some rows, in steps of the golden ratio, which no cycle in their order can keep pace with.

    None stands for all.
    """
    if rows <= count:
        return None
    return np.unique((np.arange(count) * (5**0.5 - 1) / 2 % 1 * rows).astype(np.int32))


def quantiles(ascending: A, low: A, high: A) -> A:
    """Those of the distinct t, from `low` to `high`. Rows that are left out come last, as inf."""
    xp = namespace(ascending, low, high)
    is_new = (ascending[1:] > ascending[:-1]) & (ascending[1:] < np.inf)
    ranks = xp.pad(xp.cumsum(is_new, dtype=np.int32), (1, 0))
    places = np.linspace(0, 1, _QUANTILES, dtype=ascending.dtype)[1:-1]
    places = places * ranks[-1].astype(ascending.dtype)
    # The last row whose rank is not beyond the place; the next one has another t.
    before = (ranks[:, None] <= places[None].astype(np.int32)).sum(0, dtype=np.int32) - 1
    after = xp.minimum(before + 1, len(ranks) - 1)
    left, right = (xp.minimum(take(ascending, i), high) for i in (before, after))
    inner = left + (right - left) * (places % 1)
    return xp.concatenate([low[None], inner, high[None]])


def _graded(places: A, count: int, finest: A) -> A:
    """`count` nodes from 0 to 1, for rows with these quantiles.

    Their density is the mean of the even one and the rows'. But the spacing grows only gently
    away from crowded rows, since a curve swings where a wide interval meets a narrow one.
    """
    xp = namespace(places)
    dtype = places.dtype
    widths = xp.diff(places)
    wanted = 2 * widths / (widths + 1 / len(widths)) / (count - 1)  # the spacing in each interval

    # The spacing at the ends of each interval, and where a ramp from there would reach its own.
    # Between those points it is taken as linear.
    ramps = xp.minimum(wanted / _GRADING, widths / 3)
    points = xp.stack([places[:-1], places[:-1] + ramps, places[1:] - ramps], 1).ravel()
    points = xp.concatenate([points, places[-1:]])
    distance = xp.maximum(places[None, :-1] - points[:, None], points[:, None] - places[None, 1:])
    graded = (wanted[None] + _GRADING * xp.maximum(distance, 0)).min(1)

    # Grading costs nodes. Of several floors on the spacing, take the lowest that can be afforded.
    floors = xp.maximum(np.logspace(0, -12, 49, dtype=dtype) / (count - 1), finest)
    spacings = xp.maximum(graded[None], floors[:, None])
    growths = xp.log(spacings[:, 1:] / spacings[:, :-1])
    growths = xp.where(xp.abs(growths) < 1e-20, 1e-20, growths)  # no 0/0 at an even spacing
    needs = xp.diff(points)[None] / spacings[:, :-1] * growths / xp.expm1(growths)  # ∫ dt/spacing
    affordable = (needs.sum(1) <= _STRETCH * (count - 1)).sum(dtype=np.int32)
    need, growth = (take(a, xp.maximum(affordable - 1, 0)) for a in (needs, growths))

    # Each node lies where that integral reaches its share.
    reached = xp.cumsum(need)
    goals = np.linspace(0, 1, count, dtype=dtype)[1:-1] * reached[-1]
    part = (reached[None, :-1] <= goals[:, None]).sum(1, dtype=np.int32)
    fraction = 1 - (take(reached, part) - goals) / take(need, part)
    fraction = xp.expm1(fraction * take(growth, part)) / xp.expm1(take(growth, part))
    return take(points, part) + fraction * take(xp.diff(points), part)


def spread_out(t: A, used: A, count: int, period: float | None, even: bool) -> A:
    """Nodes from the first t to the last, or over a period. Unless `even` they follow the rows."""
    xp = namespace(t, used)
    t = constant(t).ravel()
    used = used.ravel()
    if period is not None:
        return np.arange(count, dtype=t.dtype) / count * period
    low = xp.where(used, t, np.inf).min()
    high = xp.where(used, t, -np.inf).max()
    places = np.linspace(0, 1, count, dtype=t.dtype)[1:-1]
    if not even:
        span = xp.where(high > low, high - low, 1)
        some = scattered(len(t))
        ascending = xp.sort(xp.where(take(used, some), take(t, some), np.inf))
        finest = 64 * np.finfo(t.dtype).eps * xp.maximum(xp.abs(low), xp.abs(high)) / span
        with np.errstate(all="ignore"):  # if all t are equal, which the caller reports
            places = _graded((quantiles(ascending, low, high) - low) / span, count, finest)
    inner = low + (high - low) * places
    return xp.concatenate([low[None], inner.astype(t.dtype), high[None]])
