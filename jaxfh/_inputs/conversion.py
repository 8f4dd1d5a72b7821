"""Checks of arrays, which come out as floats of 32 bits or more, or raise an error."""

import datetime
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfh._engine import arrays
from jaxfh._engine.arrays import (
    A,
    Flag,
    HostOrDevice,
    is_traced,
    namespace,
    nan_unless,
    on_device,
    on_host,
)
from jaxfh._engine.devices import holds
from jaxfh._engine.unstable import at_source
from jaxfh._inputs.options import node_axis


def _first_entry(name: str, bad: np.ndarray) -> str:
    """The first offending entry, as in `y[3, 0]`."""
    index = np.unravel_index(np.argmax(bad), bad.shape)
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def _unit(value: object) -> object:
    """The unit of a quantity of astropy, pint, unyt or the like, also inside xarray or pandas."""
    for holder in value, getattr(value, "data", None), getattr(value, "dtype", None):
        for attribute in "unit", "units":
            # A static lookup does not mistake a labelled entry or a column for a unit.
            if inspect.getattr_static(holder, attribute, None) is not None:
                unit = getattr(holder, attribute, None)
                if not isinstance(unit, str | None) and str(unit) not in ("", "dimensionless"):
                    return unit
    return None


def _refuse_units_and_masks(name: str, value: object) -> None:
    """Raise for whatever `np.asarray` would drop in silence."""
    if isinstance(value, list | tuple):
        for i, item in enumerate(value):
            if type(item) not in (float, int):
                _refuse_units_and_masks(f"{name}[{i}]", item)
    elif type(value) is not np.ndarray and not isinstance(value, Array | np.generic):
        unit = _unit(value)
        if unit is not None:
            raise TypeError(
                f"{name} has the unit {unit}, which would be dropped. Convert nodes and queries to "
                f"one unit and pass plain numbers, as with {name}.to_value(unit) in astropy and "
                f"unyt, or {name}.m_as(unit) in pint."
            )
        mask = getattr(value, "mask", None)
        if isinstance(mask, np.ndarray | np.bool_) and mask.dtype == bool and mask.any():
            raise ValueError(
                f"{_first_entry(name, np.asarray(mask))} is masked, and masks are not supported. "
                "Remove the masked entries, together with their partners, or fill them."
            )


def _too_large(place: str, integer: object, dtype: np.dtype) -> ValueError:
    """The error for an integer that the conversion would move."""
    return ValueError(
        f"{place} = {integer} is too large to be exact in {dtype}. "
        "Subtract one origin from the nodes and the queries first."
    )


def _refuse_rounded(name: str, value: object) -> None:
    """Raise for a Python integer, alone or among floats, that no float equals."""
    if isinstance(value, list | tuple):
        for i, item in enumerate(value):
            if type(item) is not float:
                _refuse_rounded(f"{name}[{i}]", item)
    elif type(value) is int and abs(value) > 2**24:
        dtype = arrays.widest_dtype()
        if abs(value) > float(np.finfo(dtype).max) or int(dtype.type(float(value))) != value:
            raise _too_large(name, value, dtype)


Numbers = ArrayLike | Sequence[Any]
Queries = HostOrDevice | float

_READY = frozenset([np.dtype(np.float32), np.dtype(np.float64)])


def _as_array(name: str, value: object) -> HostOrDevice:
    if isinstance(value, Array):
        return value
    _refuse_units_and_masks(name, value)
    try:
        if is_traced(value):
            with at_source(value), jax.numpy_dtype_promotion("standard"):
                return jnp.asarray(value)
        return np.asarray(jax.device_get(value) if isinstance(value, list | tuple) else value)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} is not a rectangular array of numbers ({error}). Pass rows of equal length."
        ) from error


def floats(name: str, value: object, *, real: bool = True) -> HostOrDevice:
    """`value` as a NumPy or JAX array of floats, or of complex numbers unless `real`."""
    array = _as_array(name, value)
    dtype = jax.dtypes.canonicalize_dtype(_float_type(name, array, real))
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    with at_source(array), np.errstate(over="ignore"), jax.ensure_compile_time_eval():
        return array.astype(dtype)


def positions(name: str, value: object) -> HostOrDevice:
    """Real `floats`, refusing integers such as timestamps that the conversion would move."""
    _refuse_rounded(name, value)
    original = _as_array(name, value)
    array = floats(name, original)
    if original.dtype.kind not in "iu":
        return array
    if is_traced(original):
        with at_source(original):
            return array * nan_unless(array.astype(original.dtype) == original, array.dtype)
    whole = on_host(original)
    with np.errstate(invalid="ignore"):
        moved = on_host(array).astype(whole.dtype) != whole
    if moved.any():
        raise _too_large(_first_entry(name, moved), whole[moved][0], array.dtype)
    return array


def queries(t: object, name: str = "t") -> Queries:
    """Real queries. A Python number stays weakly typed, so it does not widen float32."""
    if isinstance(t, Array) or type(t) is np.ndarray:
        if t.dtype in _READY:
            return t
        if getattr(t, "weak_type", False) and t.dtype.kind == "i":
            return _weak_float(t)
    elif type(t) is float or type(t) is int:
        _refuse_rounded(name, t)
        return float(t)
    return positions(name, t)


def _float_type(name: str, array: HostOrDevice, real: bool) -> type:
    """The type that holds these numbers, with at least 32 bits. It raises if they are none."""
    dtype = array.dtype
    item = array.item(0) if dtype.kind == "O" and array.size else 0  # as with a time zone
    if dtype.kind in "mM" or isinstance(item, datetime.date | datetime.timedelta):
        raise TypeError(
            f"{name} has dtype {dtype} and holds datetimes, which have no numeric unit. Convert "
            f"it to numbers, as in ({name} - start) / np.timedelta64(1, 's')."
        )
    if dtype.kind == "c":
        if real:
            raise TypeError(
                f"{name} is complex but must be real. Pass {name}.real if that is meant."
            )
        return np.complex64 if dtype.itemsize == 8 else np.complex128
    if jnp.issubdtype(dtype, jnp.floating):
        return np.float32 if dtype.itemsize <= 4 else np.float64
    if dtype.kind not in "iub":
        raise TypeError(
            f"{name} has dtype {dtype} but must hold numbers. "
            f"Convert it with np.asarray({name}, dtype=float)."
        )
    return np.float64


@jax.jit
def _weak_float(integer: Array) -> Array:
    """A weakly typed integer as a weakly typed float, or NaN if no float equals it."""
    with jax.numpy_dtype_promotion("standard"):
        t = integer * 1.0
        is_exact = t.astype(integer.dtype) == integer
        return t * jnp.sqrt(jnp.where(is_exact, 1.0, -1.0))


def require(name: str, array: Queries, test: Callable[..., np.ndarray], problem: str) -> None:
    """Raise `problem` for the first entry of a concrete array that fails the `test`."""
    if not is_traced(array):
        array = on_host(array)
        bad = ~test(array)
        if bad.any():
            raise ValueError(f"{_first_entry(name, bad)} is {array[bad][0]}, but {problem}")


def _finite_where_used(array: A, used: A) -> A:
    return namespace(array).isfinite(array) | ~used


def _all_finite(array: A, used: A) -> Flag:
    return _finite_where_used(array, used).all()


def require_finite(
    name: str,
    array: Queries,
    used: np.ndarray | bool = True,
    remedy: str = "Remove that sample, or replace it with a finite number.",
) -> None:
    """Raise if a concrete array holds NaN or infinity where it is `used`."""
    mask = np.asarray(used)
    if not is_traced(array) and not holds(_all_finite, array, mask):
        require(name, array, lambda a: _finite_where_used(a, mask), f"it must be finite. {remedy}")


def _refuse_merged(name: str, given: np.ndarray, rounded: np.ndarray) -> None:
    """Raise if rounding has made a repeat or an infinity, as of a jump or of padding."""
    overflows = np.isfinite(given) & np.isinf(rounded)
    if overflows.any():
        raise ValueError(
            f"{_first_entry(name, overflows)} is {given[overflows][0]}, but it must be finite in "
            f"{rounded.dtype}. Express the nodes in a larger unit, or use float64."
        )
    order = np.argsort(given, stable=True)
    lower = order[:-1]
    upper = order[1:]
    merged = (given[lower] != given[upper]) & (rounded[lower] == rounded[upper])
    if merged.any():
        i, j = order[merged.argmax() :][:2]
        raise ValueError(
            f"{name} has a repeated node after rounding: {name}[{i}] = {given[i]} and {name}[{j}] "
            f"= {given[j]} are the same in {rounded.dtype}. Subtract an origin from the nodes and "
            "the queries, or use float64 by setting JAX_ENABLE_X64=1."
        )


def node_array(x: object, name: str = "x") -> HostOrDevice:
    """Nodes of the right type and shape, of which the conversion has merged none."""
    _refuse_rounded(name, x)
    given = _as_array(name, x)
    x = positions(name, given)
    if any(map(jax.export.is_symbolic_dim, x.shape)):
        raise TypeError(
            f"{name} has the symbolic shape {x.shape}, but the weights need the number of nodes. "
            "Export for a fixed number of nodes; that of the queries may be symbolic."
        )
    if x.ndim != 1 or x.size == 0:
        raise ValueError(
            f"{name} has shape {x.shape}, but must be one-dimensional with at least one node. "
            "Flatten a single set of nodes; for a batch of sets, call under jax.vmap."
        )
    if given.dtype.kind == "f" and given.dtype.itemsize > x.dtype.itemsize and not is_traced(x):
        _refuse_merged(name, on_host(given), on_host(x))
    return x


def nodes(x: object, name: str = "x", may_repeat: bool = False, may_pad: bool = False) -> Array:
    """Nodes, which if concrete are distinct unless they `may_repeat`, and finite.

    If they may both repeat and pad, all but one may be +inf.
    """
    x = node_array(x, name)
    if not is_traced(x):
        concrete = on_host(x)
        used = concrete != np.inf
        require_finite(name, x, used)
        if not (may_repeat and may_pad and used.any()):
            problem = (
                "it must be finite. Remove that sample. If it is padding, pass a piecewise method "
                "such as 'adaptive', no period, and at least one finite node."
            )
            require(name, x, np.isfinite, problem)
        order = np.argsort(concrete, kind="stable")[: used.sum()]
        # A smaller difference is subnormal, and XLA flushes it to 0.
        gaps = np.diff(concrete[order])
        same = (gaps < np.finfo(x.dtype).tiny) & ~((gaps == 0) & may_repeat)
        if same.any():
            i, j = order[np.argmax(same) :][:2]
            raise ValueError(
                f"{name} has a repeated node: {name}[{i}] and {name}[{j}] are both {concrete[i]} "
                f"in {x.dtype}. Remove duplicates or average their values; if rounding merged "
                "them, subtract an origin or use float64. If they are padding, a corner or a jump, "
                "pass method='adaptive' or another piecewise one, where a repeat splits the curve."
            )
    return on_device(x)


def value_array(y: object, count: int, axis: int, name: str = "y") -> HostOrDevice:
    """Values for `count` nodes along a non-negative `axis`, unchecked for finiteness."""
    y = floats(name, y, real=False)
    if y.ndim <= axis or y.shape[axis] != count:
        raise ValueError(
            f"{name} has shape {y.shape}, but its length along axis {axis} must be {count}, the "
            "number of nodes in x. Give one value for each node, or put the nodes on that axis."
        )
    return y


def slope_array(slopes: object, y: HostOrDevice) -> HostOrDevice:
    """Slopes of the shape of y, and complex if that is. They are unchecked for finiteness."""
    array = floats("slopes", slopes, real=False)
    if array.shape != y.shape:
        raise ValueError(
            f"slopes has shape {array.shape}, but y has {y.shape}. Give one slope for each value."
        )
    if array.dtype.kind == y.dtype.kind:
        return array
    if array.dtype.kind == "c":
        raise TypeError("slopes is complex but y is real. Pass real slopes, or complex y.")
    with at_source(array), jax.ensure_compile_time_eval():
        return array.astype(np.result_type(array.dtype, np.complex64))


def values(y: object, used: np.ndarray, axis: object, name: str = "y") -> tuple[HostOrDevice, int]:
    """Values, which if concrete are finite for the nodes that are `used`, and their axis."""
    y = floats(name, y, real=False)
    axis = node_axis(axis, y.ndim)
    y = value_array(y, len(used), axis, name)
    require_finite(name, y, used.reshape(-1, *[1] * (y.ndim - 1 - axis)))
    return y, axis


def number(name: str, value: object) -> float:
    """One concrete, finite, real number."""
    if is_traced(value):
        raise TypeError(f"{name} is traced, but its value is needed. Call this outside jit.")
    array = floats(name, value)
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}. Pass one number at a time.")
    require(name, array, np.isfinite, "it must be finite. Pass a finite number.")
    return float(on_host(array))
