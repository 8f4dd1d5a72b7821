"""The door for arrays: they come out as floats of 32 bits or more, or raise an error."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfh._arrays import is_traced
from jaxfh._options import node_axis

Numbers = ArrayLike | Sequence[Any]

_READY = frozenset(map(np.dtype, (np.float32, np.float64)))


def _place(name: str, bad: np.ndarray) -> str:
    """The first offending entry, as in `y[3, 0]`."""
    index = np.unravel_index(np.argmax(bad), bad.shape)
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def _refuse_masked(name: str, value: Any) -> None:
    if isinstance(value, list | tuple):
        for i, item in enumerate(value):
            if not isinstance(item, float | int):
                _refuse_masked(f"{name}[{i}]", item)
    elif np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        raise ValueError(
            f"{_place(name, np.ma.getmaskarray(value))} is masked, and masks are not supported. "
            "Remove the masked entries, together with their partners, or fill them."
        )


def _as_array(name: str, value: Any) -> Any:
    if isinstance(value, Array):
        return value
    _refuse_masked(name, value)
    try:
        return jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} is not a rectangular array of numbers ({error}). Pass rows of equal length."
        ) from error


def floats(name: str, value: Any, *, real: bool = True) -> Any:
    """`value` as a NumPy or JAX array of floats, or of complex numbers unless `real`."""
    array = _as_array(name, value)
    dtype = array.dtype
    target: type
    if dtype.kind in "mM":
        raise TypeError(
            f"{name} has dtype {dtype}, which has no numeric unit. Convert it to numbers, as in "
            f"({name} - start) / np.timedelta64(1, 's')."
        )
    if dtype.kind == "c":
        if real:
            raise TypeError(
                f"{name} is complex but must be real. Pass {name}.real if that is meant."
            )
        target = np.complex64 if dtype.itemsize == 8 else np.complex128
    elif dtype.kind in "iub":
        target = np.float64
    elif jnp.issubdtype(dtype, jnp.floating):
        target = np.float32 if dtype.itemsize <= 4 else np.float64
    else:
        raise TypeError(
            f"{name} has dtype {dtype} but must hold numbers. "
            f"Convert it with np.asarray({name}, dtype=float)."
        )
    canonical = jax.dtypes.canonicalize_dtype(target)
    if dtype == canonical and not getattr(array, "weak_type", False):
        return array
    with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
        return array.astype(canonical)


def positions(name: str, value: Any) -> Any:
    """Real `floats`, refusing integers such as timestamps that the conversion would move."""
    original = _as_array(name, value)
    array = floats(name, original)
    if original.dtype.kind in "iu" and not is_traced(original):
        whole = np.asarray(original)
        with np.errstate(invalid="ignore"):
            moved = np.asarray(array).astype(whole.dtype) != whole
        if moved.any():
            raise ValueError(
                f"{_place(name, moved)} = {whole[moved][0]} is too large to be exact in "
                f"{array.dtype}. Subtract one origin from the nodes and the queries first."
            )
    return array


def queries(t: Any, name: str = "t") -> Any:
    """Real queries. A Python number stays weakly typed, so it does not widen float32."""
    if isinstance(t, Array) or type(t) is np.ndarray:
        if t.dtype in _READY:
            return t
        if getattr(t, "weak_type", False) and t.dtype.kind == "i":
            with jax.numpy_dtype_promotion("standard"):
                return t * 1.0
    elif type(t) in (float, int):
        return float(t)
    return positions(name, t)


def on_device(array: Any) -> Array:
    """A JAX array, concrete even under `jit`, that later writes to `array` do not reach."""
    if isinstance(array, Array):
        return array
    with jax.ensure_compile_time_eval():
        return jnp.asarray(np.array(array))


def require(name: str, array: Any, test: Any, problem: str) -> None:
    """Raise `problem` for the first entry of a concrete array that fails the `test`."""
    if not is_traced(array):
        array = np.asarray(array)
        bad = ~test(array)
        if bad.any():
            raise ValueError(f"{_place(name, bad)} is {array[bad][0]}, but {problem}")


def require_finite(name: str, array: Any) -> None:
    """Raise if a concrete array holds NaN or infinity."""
    problem = "it must be finite. Remove that sample, or replace it with a finite number."
    require(name, array, np.isfinite, problem)


def node_array(x: Any, name: str = "x") -> Any:
    """Nodes of the right type and shape, with their values unchecked."""
    x = positions(name, x)
    if x.ndim != 1 or x.size == 0:
        raise ValueError(
            f"{name} has shape {x.shape}, but must be one-dimensional with at least one node. "
            "Flatten a single set of nodes; for a batch of sets, call under jax.vmap."
        )
    return x


def nodes(x: Any, name: str = "x") -> Array:
    """Nodes, which if concrete are finite and distinct."""
    x = node_array(x, name)
    require_finite(name, x)
    if not is_traced(x):
        concrete = np.asarray(x)
        order = np.argsort(concrete, kind="stable")
        # A smaller difference is subnormal, and XLA flushes it to 0.
        same = np.diff(concrete[order]) < np.finfo(x.dtype).tiny
        if same.any():
            i, j = order[np.argmax(same) :][:2]
            raise ValueError(
                f"{name} has a repeated node: {name}[{i}] and {name}[{j}] are both {concrete[i]} "
                f"in {x.dtype}. Remove duplicates or average their values; if rounding merged "
                "them, subtract an origin or use float64."
            )
    return on_device(x)


def value_array(y: Any, count: int, axis: int, name: str = "y") -> Any:
    """Values for `count` nodes along a non-negative `axis`, unchecked for finiteness."""
    y = floats(name, y, real=False)
    if y.ndim <= axis or y.shape[axis] != count:
        raise ValueError(
            f"{name} has shape {y.shape}, but its length along axis {axis} must be {count}, the "
            "number of nodes in x. Give one value for each node, or put the nodes on that axis."
        )
    return y


def values(y: Any, count: int, axis: Any) -> tuple[Any, int]:
    """Values for `count` nodes, finite if concrete, and their non-negative axis."""
    y = floats("y", y, real=False)
    axis = node_axis(axis, y.ndim)
    require_finite("y", value_array(y, count, axis))
    return y, axis
