"""Small array helpers that every layer uses. Most take NumPy's arrays as well as JAX's."""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxfh._engine.unstable import Shaped, Tracer

HostOrDevice = np.ndarray | Array
A = TypeVar("A", np.ndarray, Array)  # in a signature, all NumPy's or all JAX's
Index = int | HostOrDevice  # an integer that may be traced, or an array of them
Flag = bool | np.bool_ | HostOrDevice  # the same for truth values

_State = TypeVar("_State")
_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
_WIDE = frozenset([_DOUBLE, np.dtype(np.complex128)])


def _is_hidden(a: Array) -> bool:
    return isinstance(a, Tracer) or not (a.is_fully_addressable or a.is_fully_replicated)


def is_traced(*trees: object) -> bool:
    """Whether any value is hidden, by a JAX transformation or on another process."""
    return any(_is_hidden(a) for a in jax.tree.leaves(trees) if isinstance(a, Tracer | Array))


def on_host(array: object) -> np.ndarray:
    """A concrete array in NumPy, by a transfer that `jax.transfer_guard` allows."""
    return np.asarray(jax.device_get(array) if isinstance(array, Array) else array)


def on_device(array: ArrayLike) -> Array:
    """A JAX array, concrete even under `jit`, that later writes to `array` do not reach."""
    if isinstance(array, Array):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array))


def namespace(*arrays: object) -> ModuleType:
    """NumPy unless there is a JAX array, so that one formula can also run without compiling."""
    return jnp if any(isinstance(a, Array) for a in arrays) else np


def constant(array: A) -> A:
    """`stop_gradient`, which leaves a NumPy array as it is."""
    return lax.stop_gradient(array) if isinstance(array, Array) else array


def rounded(array: A) -> A:
    """The same numbers, whose last product XLA can no longer fuse into a later subtraction.

    Fused, s·a − s·b keeps the rounding error of one product, and so is not 0 where a equals b.
    A choice that no compiler may drop, and that changes only the sign of a NaN, prevents that.
    """
    return jnp.where(jnp.isnan(array), -array, array) if isinstance(array, Array) else array


def add(terms: Sequence[A]) -> A:
    """`sum` without its initial 0."""
    return sum(terms[1:], terms[0])


@jax.custom_jvp
def _divide(a: Array, b: Array) -> Array:
    return a / b


@_divide.defjvp
def _divide_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    quotient = _divide(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) / primals[1]


def ratio(a: A, b: A) -> A:
    """a/b, with a derivative that does not square b, and so stays in range."""
    return a / b if namespace(a, b) is np else cast(A, _divide(a, b))


def scan(
    step: Callable[..., tuple[_State, list[A]]], state: _State, rows: list[A], reverse: bool = False
) -> tuple[_State, list[A]]:
    """`lax.scan` over a list of arrays, which for NumPy's is a Python loop."""
    if namespace(*rows) is jnp:
        return lax.scan(step, state, rows, reverse=reverse)
    outputs, direction = [], -1 if reverse else 1
    for row in zip(*(a[::direction] for a in rows), strict=True):
        state, output = step(state, row)
        outputs.append(output)
    return state, [cast(A, np.stack(a[::direction])) for a in zip(*outputs, strict=True)]


def dot(a: A, b: A) -> A:
    """`a @ b` in full precision, where a GPU would otherwise round float32 to TF32."""
    xp = namespace(a, b)
    return a @ b if xp is np else xp.matmul(a, b, precision=lax.Precision.HIGHEST)


def total(array: A) -> A:
    """The sum over the last axis, as a product with ones, which XLA keeps as one operation."""
    return dot(array, namespace(array).ones(array.shape[-1], array.dtype))


def count_of(mask: A, dtype: DTypeLike) -> A:
    """The `total` of a mask, as a float."""
    return total(mask.astype(dtype))


def nan_unless(ok: A, dtype: DTypeLike) -> A:
    """1 where `ok` and NaN elsewhere: a factor that makes a value and its gradient NaN.

    `where(ok, value, nan)` would have gradient 0, and its literal trips `jax_debug_nans`.
    """
    xp = namespace(ok)
    return xp.sqrt(xp.where(ok, 1, -1).astype(dtype))


def power_of_two(magnitude: A) -> A:
    """The power of two just below `magnitude`, or 1 for 0: a constant that scales exactly."""
    xp, info = namespace(magnitude), np.finfo(magnitude.dtype)
    magnitude = xp.where(magnitude == 0, 1, constant(magnitude))
    bits = xp.clip(magnitude, info.tiny, 1 / info.tiny).view(f"int{info.bits}")
    return (bits >> info.nmant << info.nmant).view(info.dtype)


def take(array: A, index: Index | tuple[Index, ...] | None, axis: int = 0) -> A:
    """Index from an axis on, with indices known to be in range. None takes everything."""
    if index is None:
        return array
    indices: tuple[Index | slice, ...] = index if isinstance(index, tuple) else (index,)
    xp, where = namespace(array, *indices), (slice(None),) * (axis % array.ndim) + indices
    if xp is np:
        return array[where]
    return xp.asarray(array).at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


def shifted(array: A, by: int) -> A:
    """Each entry's next (1) or previous (−1) neighbour on the first axis; at the end, itself."""
    parts = [array[1:], array[-1:]] if by > 0 else [array[:1], array[:-1]]
    return namespace(array).concatenate(parts)


def take_runs(rows: A, starts: range, length: int) -> A:
    """For each start, `length` entries from there on, of its own row or of the only one.

    Entries beyond the ends of a row are 0.
    """
    before, after = max(-min(starts), 0), max(max(starts) + length - rows.shape[-1], 0)
    padded = namespace(rows).pad(rows, [*[(0, 0)] * (rows.ndim - 1), (before, after)])
    corners = np.array([(i % rows.shape[-2], s + before) for i, s in enumerate(starts)], np.int32)
    if isinstance(rows, np.ndarray):
        return np.stack([padded[..., i, s : s + length] for i, s in corners], -2)
    numbers = lax.GatherDimensionNumbers((1,), (0,), (0, 1))
    return lax.gather(padded, corners, numbers, (1, length), mode="promise_in_bounds")


def argmin(array: A) -> A:
    """`argmin` along the last axis, from two plain minima.

    JAX 0.12.1 can take many minutes to compile its own if some members of a batch share the
    array. Nor can JAX export one that was traced with float64 on, if the program has it off.
    """
    xp, count = namespace(array), array.shape[-1]
    larger = array > array.min(-1, keepdims=True)
    return xp.where(larger, np.int32(count), xp.arange(count, dtype=np.int32)).min(-1)


def chosen_by(condition: Array, one: _State, other: _State) -> _State:
    """`where` for two pytrees of one structure, and a single condition."""
    return lax.cond(condition, lambda: one, lambda: other)  # it compiles faster than a `where` each


def with_value(value: Array, differentiable: Array) -> Array:
    """Exactly `value`, with the derivatives and any NaN of a close `differentiable`."""
    return lax.stop_gradient(value) + (differentiable - lax.stop_gradient(differentiable))


def working_dtype(*arrays: object) -> np.dtype:
    """The real type to which floats promote in JAX, where Python numbers widen nothing."""
    for array in arrays:
        if getattr(array, "dtype", None) in _WIDE and not getattr(array, "weak_type", False):
            return widest_dtype()
    return _SINGLE


def widest_dtype() -> np.dtype:
    """float64 if JAX has it enabled."""
    return _DOUBLE if jax.enable_x64.value else _SINGLE


def to_columns(y: A, axis: int, dtype: DTypeLike) -> A:
    """`y` as a real matrix with `axis` first; a complex channel becomes two columns."""
    xp = namespace(y)
    y = xp.moveaxis(y, axis, 0)
    if y.dtype.kind == "c":
        y = xp.stack([y.real, y.imag], -1)
    return y.reshape(y.shape[0], math.prod(y.shape[1:])).astype(dtype)


def from_columns(columns: Array, y: Shaped, axis: int) -> Array:
    """The inverse of `to_columns`, with the leading axes of `columns` in place of `axis`."""
    lead = columns.shape[:-1]
    channels = y.shape[:axis] + y.shape[axis + 1 :]
    if y.dtype.kind == "c":
        columns = lax.complex(*jnp.unstack(columns.reshape(*lead, *channels, 2), axis=-1))
    out = columns.reshape(lead + channels)
    return jnp.moveaxis(out, range(len(lead)), range(axis, axis + len(lead)))


def static_size(count: int) -> float:
    """A size, which counts as infinite if it is symbolic."""
    return math.inf if jax.export.is_symbolic_dim(count) else count
