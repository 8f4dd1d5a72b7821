"""The uses of JAX's least stable modules. Look here when a new JAX breaks."""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import jet
from jax.extend import core
from jax.interpreters import ad, batching, mlir

taylor_mode = jet.jet
Tracer = jax.core.Tracer
Shaped = Array | jax.ShapeDtypeStruct | jax.core.ShapedArray


class Target(NamedTuple):
    """What a computation is being compiled for."""

    cpu: bool
    devices: int  # over which the compiler may spread it
    float64: bool  # whether to compute in it, whatever the operands and JAX's setting are


@contextlib.contextmanager
def own_settings(arrays: object, float64: bool = False) -> Iterator[None]:
    """A context with float64 on if these arrays need it, and without the caller's mesh or modes.

    A kernel is traced when the program is compiled, and a caller's `with` may have ended by then.
    """
    wide = any(a.dtype.name in ("float64", "complex128") for a in jax.tree.leaves(arrays))
    with (
        jax.enable_x64(float64 or wide or jax.enable_x64.value),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.disable_jit(False),
        jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())),
    ):
        yield


def _staged_for(trace: object) -> str | None:
    """What a trace stages a function for, such as "scan"; None if it stages nothing."""
    frame = getattr(trace, "frame", None)
    return None if frame is None else frame.debug_info.traced_for


class _Traces(NamedTuple):
    """The transformations that are active. JAX has no public type for them."""

    active: list[Any]  # from the inside out
    source: Any  # the innermost that owns one of some tracers, or else the outermost
    to_leave: int  # how many of them work on those tracers can step out of

    @classmethod
    def around(cls, tracers: Sequence[Tracer]) -> Self:
        with core.take_current_trace() as current:
            active = [current]
        while getattr(active[-1], "parent_trace", None) is not None:
            active.append(active[-1].parent_trace)
        owners = {tracer._trace for tracer in tracers}
        source = next((trace for trace in active if trace in owners), active[-1])

        # Work on tracers must stay in its branch. Outside, it would be differentiated even when
        # the branch is not taken, and a gradient of 0 times the NaN of a bad input is NaN.
        to_leave = active.index(source)
        if tracers:
            is_branch = [_staged_for(trace) in ("cond", "switch") for trace in active]
            to_leave = min(to_leave, [*is_branch, True].index(True))
        return cls(active=active, source=source, to_leave=to_leave)


def _tracers_in(trees: object) -> list[Tracer]:
    return [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, Tracer)]


def is_staged_apart(*trees: object) -> bool:
    """Whether `at_source` would leave a function that is being staged, such as a loop's body."""
    traces = _Traces.around(_tracers_in(trees))
    return any(map(_staged_for, traces.active[: traces.to_leave]))


@contextlib.contextmanager
def at_source(*trees: object) -> Iterator[bool]:
    """Step out of every transformation that none of these arrays belongs to, such as a `scan`.

    What is computed from them in this context is valid for as long as they are, and is not
    repeated in each step of a loop. The context's value says whether it got all the way out,
    which a branch or a `shard_map` can prevent.
    """
    tracers = _tracers_in(trees)
    active, source, to_leave = _Traces.around(tracers)

    # The mesh of a `shard_map` stays in force until its body ends, and so work must stay inside.
    mesh = jax.sharding.get_abstract_mesh()
    same_mesh = mesh.empty
    if tracers:
        meshes = [jax.typeof(a).sharding.mesh for a in tracers if a._trace is source]
        same_mesh = any(own.manual_axes == mesh.manual_axes for own in meshes)
    can_leave = same_mesh and all(tracer._trace in active for tracer in tracers)

    trace = active[to_leave if can_leave else 0]
    with core.set_current_trace(trace):
        yield can_leave and trace is source


def _vary_alike(arrays: Sequence[Array]) -> list[Array]:
    """Inside `shard_map`, let all arrays vary over the same mesh axes.

    The transpose of this cast adds up the devices' shares of a gradient. It stays outside
    the primitive, where no branch that only some devices take can hold it.
    """
    varying = [jax.typeof(a).manual_axis_type.varying for a in arrays]
    union = frozenset().union(*varying)
    return [
        a if own == union else lax.pcast(a, tuple(sorted(union - own, key=str)), to="varying")
        for a, own in zip(arrays, varying, strict=True)
    ]


def _devices(context: Any) -> int:
    if hasattr(context, "manual_axes"):  # under shard_map
        return math.prod(n for a, n in context.mesh.shape.items() if a not in context.manual_axes)
    return getattr(context, "num_devices", 1)


def define(
    name: str,
    *,
    shapes: Callable[..., Sequence[jax.ShapeDtypeStruct]],
    lowering: Callable[..., Sequence[Array]],
    jvp: Callable[..., Any],
    transpose: Callable[..., Any],
    batch: Callable[..., Any],
    wants_float64: Callable[..., bool],
) -> Callable[[Sequence[Array], Hashable], list[Array]]:
    """Register a primitive, and return `bind(operands, params)` for it.

    It has a list of results, and one hashable parameter, which is each rule's first argument.
    The rules see None for a zero tangent, and a `ShapeDtypeStruct` for an operand in which
    to transpose. `lowering(params, operands, target)` is traced when the program is compiled.
    If `wants_float64(params)`, that happens with float64 on, where the hardware has it.
    """
    primitive = core.Primitive(name)
    primitive.multiple_results = True
    compiled = jax.jit(lambda params, *a: primitive.bind(*a, params=params), static_argnums=0)

    def bind(operands: Sequence[Array], params: Hashable) -> list[Array]:
        return primitive.bind(*_vary_alike(operands), params=params)

    def impl(*operands: Array, params: Hashable) -> Any:
        # On finding a NaN, JAX would run `compiled` again without `jit`, which leads back here.
        with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
            out = compiled(params, *operands)
        if jax.debug_nans.value and any(jnp.isnan(a).any() for a in out):
            raise FloatingPointError(f"invalid value (nan) encountered in {name}")
        if jax.debug_infs.value and any(jnp.isinf(a).any() for a in out):
            raise FloatingPointError(f"invalid value (inf) encountered in {name}")
        return out

    def abstract_eval(*avals: Any, params: Hashable) -> list[Any]:
        # The results belong to the operands' mesh, if they have one, and are not split over it.
        like = next((a for a in avals if not a.sharding.mesh.empty), avals[0])
        sharding = like.sharding.update(spec=jax.P())
        return [
            like.update(shape=s.shape, dtype=s.dtype, sharding=sharding, weak_type=False)
            for s in shapes(params, avals)
        ]

    def jvp_rule(primals: Sequence[Array], tangents: Sequence[Any], *, params: Hashable) -> Any:
        given = [None if isinstance(t, ad.Zero) else t for t in tangents]
        out, out_tangents = jvp(params, primals, given)
        return out, [
            ad.Zero(jax.typeof(result).to_tangent_aval()) if tangent is None else tangent
            for result, tangent in zip(out, out_tangents, strict=True)
        ]

    def transpose_rule(cotangents: Sequence[Any], *operands: Any, params: Hashable) -> Any:
        given = [
            jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype) if ad.is_undefined_primal(a) else a
            for a in operands
        ]
        return transpose(params, given, [ad.instantiate_zeros(c) for c in cotangents])

    def batch_rule(_: Any, operands: list[Array], axes: Sequence[Any], *, params: Hashable) -> Any:
        mapped = any(axis is not None for axis in axes)
        out = batch(params, operands, axes) if mapped else bind(operands, params)
        return out, [0 if mapped else None] * len(out)

    def lower(context: Any, *operands: Any, params: Hashable, cpu: bool, has_float64: bool) -> Any:
        float64 = has_float64 and wants_float64(params)
        devices = _devices(context.module_context.axis_context)
        target = Target(cpu=cpu, devices=devices, float64=float64)
        # Kernels see shapes without mesh axes, which JAX has already checked.
        bare = [jax.core.ShapedArray(a.shape, a.dtype) for a in context.avals_in]

        def kernel(*arrays: Array) -> Sequence[Array]:
            with own_settings(bare, float64):
                return lowering(params, arrays, target)

        # Some of JAX's rules need float64 on while they emit code too. But an export hands its
        # platform and symbolic sizes to every function, in integers as wide as the setting was.
        with own_settings(()) if context.dim_var_values else own_settings(bare, float64):
            return mlir.lower_fun(kernel)(context.replace(avals_in=bare), *operands)

    primitive.def_impl(impl)
    primitive.def_abstract_eval(abstract_eval)
    ad.primitive_jvps[primitive] = jvp_rule
    ad.primitive_transposes[primitive] = transpose_rule
    batching.fancy_primitive_batchers[primitive] = batch_rule
    mlir.register_lowering(primitive, partial(lower, cpu=True, has_float64=True), platform="cpu")
    mlir.register_lowering(primitive, partial(lower, cpu=False, has_float64=True), platform="gpu")
    mlir.register_lowering(primitive, partial(lower, cpu=False, has_float64=False))
    return bind
