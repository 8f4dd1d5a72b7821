"""Calls drawn at random, run with tiny tiles, beside the plain formula for one member at a time."""

import contextlib
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfh
from jaxfh._formula import choice, periodic, quotient
from jaxfh._inputs.options import Scheme
from jaxfh._kernels import sizes

TINY = {
    "FEW_PAIRS": 2**6,
    "FEW_POINTS": 8,
    "QUERIES": 150,
    "MATRIX_ENTRIES": 700,
    "COEFFICIENTS": 900,
    "POINTS": 20,
    "SEARCHES": 20,
    "NODES": 50,
    "NODES_PER_STEP": 6,
    "QUERIES_PER_STEP": 64,
    "PATCHED_QUERIES": 4,
}
CELLS = {"MANY_QUERIES": 1, "CELL_PAIRS": 0}
NAMES = "txy"


@contextlib.contextmanager
def resized(**changes):
    """Other tiles and thresholds. JAX's caches know nothing of them, and so are emptied."""
    jax.clear_caches()
    try:
        with pytest.MonkeyPatch.context() as patch:
            for name, size in changes.items():
                patch.setattr(sizes, name, size)
            yield
    finally:
        jax.clear_caches()


class Call(NamedTuple):
    route: str
    count: int  # of nodes
    queries: int
    channels: tuple
    dtype: type
    is_complex: bool
    options: dict
    nu: int
    batch: tuple  # the length of each vmap, outermost first
    mapped: tuple  # for each vmap, which of t, x and y it maps
    wrt: str
    mode: str
    sizes: dict


def draw(rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    count = pick(5, 14, 21, 27)
    d = int(rng.integers(min(count, 9)))
    given = {"d": d, "e": int(rng.integers(min(d, 4) + 1)), "balanced": pick(False, True)}
    options = pick({}, given, given)
    if pick(False, False, False, True):
        options = options | {"e": 0, "period": count + 0.0} if options else {"period": count + 0.0}
    batch = pick((), (7,), (7,), (11,), (3, 5), (2, 3, 2))
    call = Call(
        route=pick(*["interp"] * 12, "table", "grid", "on_grid"),
        count=count,
        queries=pick(1, 9, 37, 37, 163),
        channels=pick((), (), (), (2,), (3,), (2, 4)),
        dtype=pick(np.float64, np.float64, np.float32),
        is_complex=pick(*[False] * 7, True),
        options=options,
        nu=pick(*[0] * 6, 1, 2),
        batch=batch,
        mapped=tuple(pick("txy", "txy", "xy", "xy", "tx", "ty", "t", "x", "y") for _ in batch),
        wrt=pick("", "y", "y", "y", "t", "x", "ty", "xy", "txy"),
        mode=pick("reverse", "reverse", "reverse", "reverse inside vmap", "forward"),
        sizes=TINY | {"QUERIES": pick(150, 150, 700), "FEW_PAIRS": pick(2**6, 2**6, 2**11)},
    )
    call.sizes.update(MANY_PAIRS=pick(2**7, 2**7, 2**20), FEW_NODES=pick(30, 2**10))
    call.sizes.update(pick({}, CELLS), FEW_CELLS=pick(0, 96), FEW_SEARCHES=pick(8, 2**11))
    # The bound for a table's higher derivatives leaves float32 no digit to check.
    return call._replace(nu=0) if (call.route, call.dtype) == ("table", np.float32) else call


def nodes(rng, count, period):
    """Even, almost even, uneven or graded, which the kernels search in different ways."""
    x, kind = np.arange(count, dtype=float), rng.choice(6, p=[0.45, 0.1, 0.15, 0.1, 0.1, 0.1])
    if kind in (1, 2):
        x[rng.integers(1, count - 1)] += 0.2 if kind == 1 else 0.4
    elif kind == 3:
        x[1:-1] += rng.uniform(-0.3, 0.3, count - 2)
    elif kind == 4:
        x[1:-1] += 0.08 * count * np.sin(np.pi * x[1:-1] / (count - 1))
    elif kind == 5 and period:
        x *= count / (count - 1)  # a closed table
    return x


def arrays(call, rng):
    """t, x and y with the batch's axes first, of length 1 where they are not mapped."""
    t, x, y = (
        [n if name in own else 1 for n, own in zip(call.batch, call.mapped, strict=True)]
        for name in NAMES
    )
    period, last = call.options.get("period"), call.count - 1
    # Half of the queries are nodes of an even grid or exactly between two, where ties are.
    low, high = (-last, 2 * last) if period else (-0.5, last + 0.5)
    t = rng.uniform(low, high, (*t, call.queries))
    t = np.where(rng.random(t.shape) < 0.5, np.round(2 * t) / 2, t)
    x = np.reshape([nodes(rng, call.count, period) for _ in np.ndindex(*x)], (*x, -1))
    y = rng.uniform(-1, 1, (2, *y, *call.channels, call.count))
    y = y[0] + 1j * y[1] if call.is_complex else y[0]
    if period:
        y[..., -1] = y[..., 0]
    if rng.random() < 0.25:
        order = rng.permutation(call.count)
        x, y = x[..., order], y[..., order]
    y = np.moveaxis(y, -1, len(call.batch))
    kind = np.result_type(call.dtype, np.complex64) if call.is_complex else call.dtype
    return call.dtype(t), call.dtype(x), y.astype(kind)


def ours(call, t, x, y):
    if call.route == "interp":
        return jaxfh.interp(t, x, y, nu=call.nu, **call.options)
    if call.route == "table":
        return jaxfh.Interpolator(x, y, **call.options).tabulate()(t, call.nu)
    grid = jaxfh.GridInterpolator((x,), y, **call.options)
    return grid((t,), (call.nu,)) if call.route == "grid" else grid.on_grid(t, nu=(call.nu,))


def plain(scheme, nu, t, x, y):
    """The formula under ordinary autodiff, in float64, with no primitive, tile or search."""
    if scheme.period:
        x = periodic.into_one_turn(
            x, scheme.period, periodic.is_closed(x, scheme.period, np.float32)
        )
    order = jnp.argsort(x)
    w, y = choice.build(x[order], scheme), y[order]
    y = periodic.merge_repeat(w, y, 0) if scheme.period else y

    def derivative(order, t):
        if order:
            return jax.jvp(functools.partial(derivative, order - 1), (t,), (jnp.ones_like(t),))[1]
        return jnp.tensordot(quotient.basis(w, quotient.place(w, t)), y, 1)

    return derivative(nu, t)


def differentiated(call, f):
    """A function of (t, x, y, cotangent, tangents): the result, and its derivatives in `wrt`."""

    def run(t, x, y, cotangent, *tangents):
        def moved(*moving):
            return f(
                *({"t": t, "x": x, "y": y} | dict(zip(call.wrt, moving, strict=True))).values()
            )

        moving = [(t, x, y)[NAMES.index(name)] for name in call.wrt]
        if not moving:
            return [f(t, x, y)]
        if call.mode == "forward":
            return list(jax.jvp(moved, moving, [tangents[NAMES.index(n)] for n in call.wrt]))
        out, pullback = jax.vjp(moved, *moving)
        return [out, *pullback(cotangent)]

    return run


def errors(seed):
    """The call for this seed, and each result's distance from the plain formula over its bound."""
    rng = np.random.default_rng(seed)
    call = draw(rng)
    inputs = arrays(call, rng)
    tangents = [rng.uniform(-1, 1, a.shape).astype(a.dtype) for a in inputs]
    shape = (*call.batch, call.queries, *call.channels)
    cotangent = rng.uniform(-1, 1, shape).astype(inputs[2].dtype)

    def batched(f, names):
        for own in reversed(call.mapped):
            f = jax.vmap(f, [0 if name in own + "c" else None for name in names])
        return f

    def squeezed(a, name):
        return a[tuple(slice(None) if name in own else 0 for own in call.mapped)]

    inside = call.mode == "reverse inside vmap"
    f = functools.partial(ours, call)
    f = (
        batched(differentiated(call, f), "txyctxy")
        if inside
        else differentiated(call, batched(f, NAMES))
    )
    with resized(**call.sizes):
        got = jax.jit(f)(*map(squeezed, inputs, NAMES), cotangent, *map(squeezed, tangents, NAMES))

    @functools.cache
    def formula(scheme):
        return jax.jit(differentiated(call, functools.partial(plain, scheme, call.nu)))

    members, lebesgue = [], 1
    for index in np.ndindex(call.batch):
        own = [
            a[tuple(np.minimum(index, np.array(a.shape[: len(index)], int) - 1))]
            for a in (*inputs, cotangent, *tangents)
        ]
        chosen = jaxfh.Interpolator(own[1], 0 * own[1], **call.options).chosen
        scheme = Scheme(**chosen, period=call.options.get("period"))
        members.append(formula(scheme)(*(a.astype(np.result_type(a, float)) for a in own)))
        lebesgue = max(lebesgue, conditioning_of(own[1], scheme))

    found = []
    for i, result in enumerate(got):
        expected = np.stack([member[i] for member in members])
        expected = expected.reshape(call.batch + expected.shape[1:])
        if i and call.mode == "reverse":  # members that share an argument add up their gradients
            expected = expected.sum(
                tuple(k for k, own in enumerate(call.mapped) if call.wrt[i - 1] not in own)
            )
        assert (result.shape, result.real.dtype) == (expected.shape, call.dtype), call
        moves = i and ({*call.wrt} & {*"tx"} if call.mode == "forward" else call.wrt[i - 1] in "tx")
        order = call.nu + bool(moves)
        # The bounds of docs/limits.md, beside the size of the result.
        bound = 450 * 100.0**order if call.route == "table" else 20 * 8.0**order
        bound *= np.finfo(call.dtype).eps * lebesgue * max(np.abs(expected).max(), 1)
        found.append(float(np.abs(result - expected).max() / bound))
    return call, found


def conditioning_of(x, scheme):
    """The Lebesgue constant, up to half a spacing beyond the ends."""
    x = np.sort(x).astype(float)
    if scheme.period:
        x = periodic.into_one_turn(
            x, scheme.period, periodic.is_closed(x, scheme.period, np.float32)
        )
    w = choice.build(x, scheme)
    t = np.linspace(-0.5, len(x) - 0.5, 4 * len(x))
    return np.abs(quotient.amplification(w, quotient.place(w, t))).max()
