"""The checks of observations that every calibration shares, and their padding to a few sizes."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._curves.extrapolation import Outside
from jaxfh._engine.arrays import (
    HostOrDevice,
    PyTree,
    ceil_div,
    is_traced,
    on_device,
    on_host,
    working_dtype,
)
from jaxfh._engine.devices import beside
from jaxfh._engine.sharding import is_split
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._method import NodeSet

TOO_UNEVEN = (
    "sigma spans more than seven decades, and no fit came within it: the rounding errors of the "
    "precise rows outweigh the others. Raise its smallest entries, as by "
    "np.maximum(sigma, 1e-6 * np.max(sigma))."
)
BY_A_MASK = "the boolean mask where="
EXTRAPOLATED = "Fitting the extrapolation bends the curve between the nodes too, and "


def amount(name: str, value: Numbers) -> Queries:
    """A real number or array, which unlike a position may be rounded."""
    return inputs.queries(float(value) if type(value) is int else value, name)


def observed_at(shape: tuple[int, ...], observed: Numbers, real: bool) -> HostOrDevice:
    """Observations for a t of this shape."""
    array = inputs.floats("observed", observed, real=real)
    if array.shape[: len(shape)] != shape:
        raise ValueError(
            f"observed has shape {array.shape}, which does not start with that of t, "
            f"{shape}. Give one observation for each t, with any channels last."
        )
    return array


def used(sigma: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """For each entry of t or of the observations, whether any sigma of it is finite."""
    finite = np.isfinite(sigma).any(tuple(range(len(shape), sigma.ndim)))
    return np.broadcast_to(finite.reshape(finite.shape + (1,) * (len(shape) - finite.ndim)), shape)


def _of_a_shape(name: str, array: Queries, arrays: dict[str, Queries]) -> None:
    shapes = list(dict.fromkeys([(), *map(np.shape, arrays.values())]))
    if np.shape(array) not in shapes:
        raise ValueError(
            f"{name} has shape {np.shape(array)}. Broadcast it to one of the shapes {shapes}."
        )


def _masked(sigma: Queries, where: Numbers, arrays: dict[str, Queries]) -> Queries:
    """sigma, made infinite in the rows that the mask leaves out."""
    mask = where if isinstance(where, Array) else np.asarray(where)
    if mask.dtype != bool:
        raise TypeError(
            f"where has dtype {mask.dtype}, but must be a boolean mask of the rows to keep, such "
            "as np.isfinite(observed). To weigh rows, pass sigma."
        )
    _of_a_shape("where", mask, arrays)
    if not is_traced(mask) and mask.size and not on_host(mask).any():
        raise ValueError("where is False throughout, so nothing determines y. Keep some rows.")

    dtype = working_dtype(sigma, *arrays.values())
    xp = jnp if is_traced(sigma, mask) else np
    if xp is np:
        sigma = on_host(sigma)
        mask = on_host(mask)
    # Channels come last, so whichever lacks them gets axes at its end.
    shape = max(np.shape(sigma), mask.shape, key=len)
    sigma, mask = (
        xp.reshape(a, np.shape(a) + (1,) * (len(shape) - np.ndim(a))) for a in (sigma, mask)
    )
    return xp.where(mask, xp.asarray(sigma, dtype), dtype.type(np.inf))


def deviations(
    sigma: Numbers | None,
    arrays: dict[str, Queries],
    where: Numbers | None = None,
    remedy: str = "sigma=inf",
) -> Queries:
    """sigma, or 1; and infinity outside any mask.

    Raise if it is bad, or if a concrete array is not finite in a row that is used.
    """
    sizes = amount("sigma", 1.0 if sigma is None else sigma)
    _of_a_shape("sigma", sizes, arrays)
    if where is not None:
        sizes = _masked(sizes, where, arrays)
    problem = "it must be positive. To leave an observation out, pass inf."
    inputs.require("sigma", sizes, lambda s: s > 0, problem)
    first = next(iter(arrays))
    if np.size(arrays[first]) == 0:
        raise ValueError(f"{first} is empty, so nothing determines y. Pass some observations.")
    if is_traced(sizes):  # then any row may be left out
        return sizes

    known = on_host(sizes)
    if known.size and not np.isfinite(known).any():
        raise ValueError("sigma is inf throughout, so nothing determines y. Keep some finite.")
    problem = f"it must be finite. Remove that observation, or leave it out with {remedy}."
    for name, array in arrays.items():
        inputs.require(name, array, lambda a: np.isfinite(a) >= used(known, a.shape), problem)
    return sizes


def freedom(given: Numbers | None, shapes: Sequence[tuple[int, ...]]) -> Queries | None:
    """The degrees of freedom that are asked for."""
    if given is None:
        return None
    wanted = amount("degrees_of_freedom", given)
    if np.shape(wanted) not in shapes:
        raise ValueError(f"degrees_of_freedom has shape {np.shape(wanted)}. Pass one number.")
    problem = "it must be at least 1. Pass None to have the data choose it."
    inputs.require("degrees_of_freedom", wanted, lambda a: np.isfinite(a) & (a >= 1), problem)
    return wanted


def beyond(nodes: NodeSet, outside: Outside, t: Queries, sigma: Queries) -> str:
    """A sentence if a concrete t passes an end by more than its gap. It raises where r is NaN."""
    if is_traced(nodes.x, t, sigma) or nodes.scheme.period or not np.size(sigma):
        return ""
    x = np.unique(nodes.host().x)
    points = on_host(t)
    kept = used(on_host(sigma), np.shape(t))
    if not kept.all():
        points = points[kept]
    extremes = np.array([points.min(), points.max()], float)
    sentence = (
        f"t lies beyond the nodes: it spans {extremes[0]:.6g} to {extremes[1]:.6g}, and x only "
        f"{x[0]:.6g} to {x[-1]:.6g}. Extend x, or leave those observations out with sigma=inf."
    )
    outside = outside._replace(narrow=outside.narrow or points.dtype == np.float32)
    with np.errstate(over="ignore"):
        masks = outside.masks(extremes, x)
    distances = x[0] - extremes[0], extremes[1] - x[-1]
    gaps = np.ptp(x[:2]), np.ptp(x[-2:])
    is_far = False
    for side, mask, distance, gap in zip(outside.sides, masks, distances, gaps, strict=True):
        if side.kind == "nan" and mask.any():
            raise ValueError(f"extrapolate makes the curve NaN outside x, but {sentence}")
        is_far |= side.kind != "fill" and 0 < gap < distance
    return sentence if is_far else ""


def rounded_up(rows: int) -> int:
    """The next of a few sizes, of which there are four to an octave."""
    step = max(8, 2 ** rows.bit_length() // 8)
    return ceil_div(rows, step) * step


def padded(
    ts: Sequence[Queries], sigma: Queries, observed: Sequence[HostOrDevice], dtype: np.dtype
) -> PyTree:
    """Concrete observations, flat and with some rows that are left out, so that programs recur."""
    if is_traced(ts, sigma, observed) or any(map(is_split, [*ts, sigma, *observed])):
        return ts, on_device(dtype.type(sigma)) if type(sigma) is float else sigma, observed
    shape = np.shape(ts[0])
    rows = np.size(ts[0])

    def pad(array: Queries, filler: float) -> HostOrDevice:
        own = np.asarray(array, dtype) if type(array) is float else on_host(array)
        channels = own.shape[len(shape) :]
        out = np.empty((rounded_up(rows), *channels), own.dtype)
        out[:rows].reshape(shape + channels)[...] = own
        out[rows:] = filler
        with jax.ensure_compile_time_eval():
            return jax.device_put(out)  # `on_device` would copy it once more

    flat = [pad(t, 0) for t in ts], pad(sigma, np.inf), [pad(a, 0) for a in observed]
    return beside(flat, ts, sigma, observed)
