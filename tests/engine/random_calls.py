"""Calls drawn at random, run with tiny tiles, beside the plain formula for one member at a time."""

import contextlib
import functools
import pkgutil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxfh
from jaxfh._api.registry import METHODS as NODES
from jaxfh._axes import arrangement
from jaxfh._axes.axis import axis_of
from jaxfh._engine import sizes, unstable
from jaxfh._inputs.options import Scheme
from jaxfh._local import joining
from jaxfh._rational import candidates, quotient, refinement
from jaxfh._rational.kernels.fractions import Style

TINY = {
    "FEW_POINTS": 8,
    "MATRIX_ENTRIES": 700,
    "COEFFICIENTS": 900,
    "POINTS": 20,
    "SEARCHES": 20,
    "NODES": 50,
    "KNOTS": 100,
    "ACCELERATOR_NODES": 100,
    "EXPANSIONS": 8,
    "NODES_PER_STEP": 6,
    "QUERIES_PER_STEP": 64,
    "PATCHED_QUERIES": 4,
}
CELLS = {"MANY_QUERIES": 1, "CELL_PAIRS": 0}
NAMES = "txy"
unoptimised = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
FACTOR = 1.1  # by which the program itself multiplies computed nodes and queries


@contextlib.contextmanager
def resized(**changes):
    """Other tiles and thresholds. JAX's caches know nothing of them, and so are emptied."""
    jax.clear_caches()
    try:
        with pytest.MonkeyPatch.context() as patch:
            for name, size in changes.items():
                patch.setattr(sizes, name, size)
            yield patch
    finally:
        jax.clear_caches()


def watch(patch, kernels):
    """The set of those of the kernels that get traced, each with its style if it has one."""
    seen = set()

    def watched(name, kernel):
        def call(*arguments, **named):
            seen.update([name, *(f"{name} {a.name}" for a in arguments if isinstance(a, Style))])
            return kernel(*arguments, **named)

        return call

    for name in {kernel.split()[0] for kernel in kernels}:
        home, _, attribute = f"jaxfh.{name}".rpartition(".")
        owner = pkgutil.resolve_name(home)
        patch.setattr(owner, attribute, watched(name, getattr(owner, attribute)))
    return seen


class Call(NamedTuple):
    route: str
    count: int  # of nodes
    queries: int
    channels: tuple
    narrow: str  # which of t, x and y are float32
    is_complex: bool
    options: dict
    nu: int
    batch: tuple  # the length of each vmap, outermost first
    mapped: tuple  # for each vmap, which of t, x and y it maps
    wrt: str
    mode: str
    repeats: bool
    computed: bool
    in_branch: bool
    cpu: bool  # or an accelerator's kernels
    sizes: dict


def draw(rng, **fixed):
    """A call with the `fixed` choices, whose others suit them."""

    def pick(name, *choices):
        chosen = choices[rng.integers(len(choices))]
        return fixed.pop(name, chosen)

    routes = *["interp"] * 9, "table", "table", "grid", "on_grid", "grid table", "inverse"
    route = pick("route", *routes, "table on_grid", "even table", "lebesgue")
    method = pick("method", *METHODS.get(route, ["rational"] * 3 + [*NODES]))
    special, rational = route in ("inverse", "even table", "lebesgue"), method == "rational"
    count = 27 if route == "even table" else pick("count", 5, 14, 21, 27)
    d = pick("d", *range(min(count, 6 if route == "even table" else 9)))
    given = {"d": d, "e": pick("e", *range(min(d, 4) + 1)), "balanced": pick("", False, True)}
    options = (
        {"method": "rational"} if pick("automatic", route != "even table", False, False) else given
    )
    if "method" in options and route in CURVES and pick("default", True, False):
        options = {}
    if not rational:
        options = {"method": method, "d": pick("degree", 2, 3, 4, 7, 12)}
        options |= {"d": 1} if method == "linear" else {}
    computed = pick("computed", False, False, route != "even table")
    if pick("periodic", False, False, False, not special):
        options = (
            options | {"period": count * FACTOR**computed} | ({"e": 0} if "e" in options else {})
        )
    batch = pick("batch", (), (7,), (7,), (11,), (3, 5), (2, 3, 2))
    narrow = pick("narrow", "", "", "", "txy", "txy", "t", "tx", "y")
    nu = pick("nu", *[0] * 6, *[] if special else [1, 2])
    wrt = pick("wrt", "", "y", "y", "y", "t", "x", "ty", "xy", "txy")
    mapped = tuple(pick("mapped", "txy", "txy", "xy", "xy", "tx", "ty", *"txy") for _ in batch)
    if route == "lebesgue":  # it has corners at the nodes, and y does not widen it
        wrt, narrow = "y", "txy" if narrow == "tx" else narrow
    if route == "even table":  # its nodes are concrete
        wrt, mapped = wrt.replace("x", ""), tuple(own.replace("x", "") or "y" for own in mapped)
    if narrow == "txy" and not NODES[method].traits.linear:  # rounding may change what is active
        wrt = wrt.strip("xy")
    call = Call(
        route=route,
        count=count,
        queries=pick("queries", 1, 2, 9, 37, 37, 163),
        channels=pick("channels", (), (), (), (2,), (3,), (2, 4)),
        narrow=narrow,
        is_complex=pick("is_complex", *[False] * 7, method != "monotone"),
        options=options,
        # The bound for a table's higher derivatives leaves float32 no digit to check.
        nu=0 if narrow == "txy" and (route == "table" or not rational) else nu,
        batch=batch,
        mapped=mapped,
        wrt=wrt,
        mode=pick("mode", "reverse", "reverse", "reverse", "reverse inside vmap", "forward"),
        repeats=pick("repeats", False, not rational and not special),
        computed=computed,
        in_branch=pick("in_branch", False, False, True),
        cpu=pick("cpu", *[True] * 5, False),
        sizes=TINY | (CELLS if pick("cells", False, True) else {}),
    )
    for name, choices in THRESHOLDS.items():
        call.sizes[name] = pick(name, *choices)
    assert not fixed
    return call


CURVES = "interp", "table", "inverse", "lebesgue"
METHODS = {
    "lebesgue": ["rational", "local"],
    "grid table": [*NODES][1:],  # which are exact
    "table on_grid": [*NODES][1:],
    "even table": ["rational"],
}
THRESHOLDS = {
    "QUERIES": (150, 150, 700),
    "FEW_PAIRS": (2**6, 2**6, 2**11),
    "MANY_PAIRS": (2**7, 2**7, 2**20),
    "FEW_NODES": (30, 2**10),
    "FEW_CELLS": (0, 96),
    "FEW_SEARCHES": (8, 2**11),
}


def nodes(rng, call):
    """Even, almost even, uneven or graded, which the kernels search in different ways."""
    count, kind = call.count, rng.choice(6, p=[0.45, 0.1, 0.15, 0.1, 0.1, 0.1])
    x = np.arange(count, dtype=float)
    if call.route == "even table":
        return x
    if kind in (1, 2):
        x[rng.integers(1, count - 1)] += 0.2 if kind == 1 else 0.4
    elif kind == 3:
        x[1:-1] += rng.uniform(-0.3, 0.3, count - 2)
    elif kind == 4:
        x[1:-1] += 0.08 * count * np.sin(np.pi * x[1:-1] / (count - 1))
    elif kind == 5 and "period" in call.options:
        x *= count / (count - 1)  # a closed table
    if kind == 0 and "period" not in call.options and rng.random() < 0.4:
        x -= rng.integers(count // 2)  # a node at 0, which is also what pads an array
        x[-2:] += 2 * rng.integers(2)  # and perhaps a gap
    for k in rng.integers(1, count - 2, rng.integers(3) * call.repeats):
        x[k + 1] = x[k]
    return x


def arrays(call, rng):
    """t, x and y with the batch's axes first, of length 1 where they are not mapped."""
    t, x, y = (
        [n if name in own else 1 for n, own in zip(call.batch, call.mapped, strict=True)]
        for name in NAMES
    )
    period, last = call.options.get("period"), call.count - 1
    # Half of the queries are nodes of an even grid or exactly between two, where ties are. But
    # rounding would decide on which side of a jump a wrapped one lies.
    low, high = (-last, 2 * last) if period else (-0.5, last + 0.5)
    t = rng.uniform(low, high, (*t, call.queries))
    ties = 0 if period and call.repeats else 0.5
    t = np.where(rng.random(t.shape) < ties, np.round(2 * t) / 2, t)
    x = np.reshape([nodes(rng, call) for _ in np.ndindex(*x)], (*x, -1))
    y = rng.uniform(-1, 1, (2, *y, *call.channels, call.count))
    y = y[0] + 1j * y[1] if call.is_complex else y[0]
    if period:
        y[..., -1] = y[..., 0]
    if rng.random() < 0.25 and call.route != "even table":
        order = rng.permutation(call.count)
        x, y = x[..., order], y[..., order]
    y = np.moveaxis(y, -1, len(call.batch))
    return [
        a.astype(np.complex64 if a.dtype.kind == "c" else np.float32) if name in call.narrow else a
        for a, name in zip((t, x, y), NAMES, strict=True)
    ]


def ours(call, t, x, y):
    t, x = (FACTOR * t, FACTOR * x) if call.computed else (t, x)
    if call.route == "interp":
        return jaxfh.interp(t, x, y, nu=call.nu, **call.options)
    if call.route in ("table", "even table"):
        x = x if call.route == "table" else np.arange(call.count, dtype=x.dtype)
        return jaxfh.Interpolator(x, y, **call.options).tabulate()(t, call.nu)
    if call.route == "lebesgue":
        return jnp.tensordot(jaxfh.lebesgue_function(t, x, **call.options), y[0], 0)
    if call.route == "inverse":  # there and back
        rising = x + y.reshape(len(x), -1)[:, 0].real / 1000
        r = jaxfh.Interpolator(x, rising, extrapolate="linear", **call.options)
        return jnp.tensordot(r(r.inverse(t)), y[0], 0)
    grid = jaxfh.GridInterpolator((x,), y, **call.options)
    grid = grid.tabulate() if "table" in call.route else grid
    return grid.on_grid(t, nu=(call.nu,)) if "on_grid" in call.route else grid((t,), (call.nu,))


def in_order(x, scheme):
    if scheme.period:
        closed = arrangement.is_closed(x, scheme.period, np.float32)
        x = arrangement.into_one_turn(x, scheme.period, closed)
    order = jnp.argsort(x)
    return x[order], order


def rational(scheme, x, y):
    w = candidates.build(x, scheme)
    y = w.axis.merged(y)

    def between(t):
        return quotient.basis(w, quotient.place(w, t)) @ y

    def with_tangents(t):
        end = jnp.where(t < x[0], x[0], jnp.where(t > x[-1], x[-1], t))
        value, slope = jax.jvp(between, (end,), (jnp.ones_like(end),))
        return value + slope * (t - end)[:, None]

    return between if scheme.period else with_tangents


def piecewise(scheme, x, y):
    axis = axis_of(x, scheme.period)
    pieces = functools.partial(
        joining.pieces, rule=NODES[scheme.method].prepare(axis, None, scheme).rule
    )
    parts = (y.real, y.imag) if y.dtype.kind == "c" else (y,)
    series = sum(pieces(axis, a) * unit for a, unit in zip(parts, (1, 1j), strict=False))
    breaks = axis.breaks

    def curve(t):
        t = axis.wrap(t)
        k = jnp.clip(jnp.searchsorted(breaks, t, "right") - 1, 0, len(series) - 1)
        s = (2 * (t - breaks[k]) / (breaks[k + 1] - breaks[k]) - 1)[:, None]
        end, n = jnp.where(t < breaks[0], -1.0, 1.0)[:, None], np.arange(8)
        terms = [s**0, s]
        for _ in range(6):
            terms.append(2 * s * terms[-1] - terms[-2])
        outside, tangent = (t < breaks[0]) | (t > breaks[-1]), end**n * (1 + n**2 * (end * s - 1))
        terms = jnp.where(outside[:, None], tangent, jnp.concatenate(terms, 1))
        return jnp.einsum("tk,tkc->tc", terms[:, : series.shape[1]], series[k])

    return curve


def formula(scheme, x, y):
    """The curve of real or complex columns, with no primitive, tile or kernel."""
    x, order = in_order(x, scheme)
    return (rational if scheme.method == "rational" else piecewise)(scheme, x, y[order])


def lebesgue_function(scheme, t, x):
    return jnp.abs(formula(scheme, x, jnp.eye(len(x)))(t)).sum(1)


def plain(call, scheme, t, x, y):
    """`ours` under ordinary autodiff, in float64."""
    if call.route in ("inverse", "lebesgue"):
        return jnp.tensordot(
            t if call.route == "inverse" else lebesgue_function(scheme, t, x), y[0], 0
        )
    curve = formula(scheme, x, y.reshape(len(x), -1))
    for _ in range(call.nu):
        curve = functools.partial(lambda f, t: jax.jvp(f, (t,), (jnp.ones_like(t),))[1], curve)
    return curve(t).reshape(len(t), *y.shape[1:])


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
        return [out, *pullback(cotangent.astype(out.dtype))]

    return run


def by_kernels(call, kernels, inputs, cotangent, tangents):
    """The library's results, and which of the kernels it traced."""

    def batched(f, names):
        for own in reversed(call.mapped):
            f = jax.vmap(f, [0 if name in own + "c" else None for name in names])
        return f

    def squeezed(a, name):
        return a[tuple(slice(None) if name in own else 0 for own in call.mapped)]

    def program(taken, *arguments):
        def f(t, x, y):
            if not call.in_branch:
                return ours(call, t, x, y)
            nothing = jnp.zeros((len(t), *y.shape[1:]), jnp.result_type(t, x, y))
            return jax.lax.cond(taken, lambda: ours(call, t, x, y), lambda: nothing)

        if call.mode == "reverse inside vmap":
            return batched(differentiated(call, f), "txyctxy")(*arguments)
        return differentiated(call, batched(f, NAMES))(*arguments)

    (t, x, y), target = map(squeezed, inputs, NAMES), unstable.Target
    rest, program = [cotangent, *map(squeezed, tangents, NAMES)], jax.jit(program)
    with resized(**call.sizes) as patch:
        patch.setattr(unstable, "Target", lambda cpu, **rest: target(cpu and call.cpu, **rest))
        patch.setattr(refinement, "_LONG", 26)
        patch.setattr(sizes, "SHORT", 26)
        seen = watch(patch, kernels)
        for result in program(False, t, 0 * x, y * np.nan, *rest) if call.in_branch else ():
            assert_array_equal(result, 0)
        return program(True, t, x, y, *rest), seen


def by_formula(call, inputs, cotangent, tangents):
    """The plain results of each member, and the largest Lebesgue function of any."""

    @functools.cache
    def compiled(scheme):
        return unoptimised(differentiated(call, functools.partial(plain, call, scheme)))

    members, lebesgue, factor = [], 1, FACTOR**call.computed
    scaled = [
        a * factor if name in "tx" else a
        for a, name in zip(inputs + tangents, NAMES * 2, strict=True)
    ]
    for index in np.ndindex(call.batch):
        own = [
            a[tuple(np.minimum(index, np.array(a.shape[: len(index)], int) - 1))]
            for a in (*scaled[:3], cotangent, *scaled[3:])
        ]
        chosen = jaxfh.Interpolator(own[1], 0 * own[1], **call.options).chosen
        scheme = Scheme(**chosen, period=call.options.get("period"))
        own = [a.astype(np.result_type(a, float)) for a in own]
        members.append(compiled(scheme)(*own))
        linear = chosen | ({} if NODES[scheme.method].traits.linear else {"method": "local"})
        units = np.eye(call.count)
        if scheme.period:  # the table may be closed
            units[own[1].argmax()] = units[own[1].argmin()]
        t = factor * np.linspace(-0.5, call.count - 0.5, 4 * call.count)
        rows = jaxfh.reference.interp(t, own[1], units, **linear, period=scheme.period)
        lebesgue = max(lebesgue, np.abs(rows).sum(1).max())
    return members, float(lebesgue)


def is_rational(call):
    return call.options.get("method") == "rational"


def errors(call, rng, kernels=()):
    """Each result's distance from the plain formula over its bound, and the kernels that ran."""
    inputs = arrays(call, rng)
    tangents = [rng.uniform(-1, 1, a.shape).astype(a.dtype) for a in inputs]
    cotangent = rng.uniform(-1, 1, (*call.batch, call.queries, *call.channels))
    got, seen = by_kernels(call, kernels, inputs, cotangent, tangents)
    (members, lebesgue), found = by_formula(call, inputs, cotangent, tangents), []
    for i, result in enumerate(got):
        expected = np.stack([member[i] for member in members])
        expected = expected.reshape(call.batch + expected.shape[1:])
        names = NAMES if i == 0 or call.mode == "forward" else call.wrt[i - 1]
        if len(names) == 1 and names in "tx":
            expected = expected * FACTOR**call.computed
        if i and call.mode == "reverse":  # members that share an argument add up their gradients
            expected = expected.sum(
                tuple(k for k, own in enumerate(call.mapped) if names not in own)
            )
        dtype = np.float32 if {*names} <= {*call.narrow} else np.float64
        assert (result.shape, result.real.dtype) == (expected.shape, dtype), call
        moves = i and {*call.wrt} & {*names} & {*"tx"}
        order = call.nu + bool(moves)
        # The bounds of docs/limits.md, beside the size of the result.
        in_pieces = "table" in call.route or not ("e" in call.options or is_rational(call))
        bound = 450 * 100.0**order if in_pieces else 20 * 8.0**order
        bound *= np.finfo(dtype).eps * lebesgue * max(np.abs(expected).max(), 1)
        found.append(float(np.abs(result - expected).max() / bound))
    return found, seen
