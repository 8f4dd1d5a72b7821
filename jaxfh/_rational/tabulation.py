"""Chebyshev pieces for r: which ones a table needs, their coefficients, and their check."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes import search
from jaxfh._axes.arrangement import Permutation, arrange
from jaxfh._engine import arrays, sizes
from jaxfh._engine.arrays import A, HostOrDevice, is_traced, on_device, on_host, take, to_columns
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.pytrees import PyTree, cached
from jaxfh._engine.sharding import jit_auto
from jaxfh._engine.unstable import at_source, own_settings
from jaxfh._inputs.options import Scheme
from jaxfh._method import NodeSet, Tabulated
from jaxfh._pieces import chebyshev
from jaxfh._rational import candidates, quotient, weights
from jaxfh._rational.kernels.dispatch import Barycentric, interpolant
from jaxfh._rational.kernels.matrix import even_samples
from jaxfh._rational.paper_form import Weights, paper_form, unordered
from jaxfh._rational.weights import AnyWeights, OnCircle, OnLine

MOST_NODES = 2**15  # unless they are concrete and equispaced
TOLERANCE = 450  # in units of eps · Λ · max|y|, which makes 1e-13 in float64

_LONG = 2048  # nodes, beyond which O(n²) work outweighs compilation
_TERMS_UNREFINED = 36  # where pieces cannot be halved
_MOST_TERMS = 26
_HALVINGS = 40
_BATCH = 128  # pieces sampled in one call, so that one compilation serves all
_FEW_PAIRS = 2**23  # for which NumPy is done before XLA has compiled


def _points(left: A, right: A, terms: int) -> tuple[A, A]:
    """The sample points as a base and a shift, so that they are not rounded."""
    shift = (right - left)[:, None] * chebyshev.sample_points(terms).astype(left.dtype)[None]
    return left[:, None] + 0 * shift, shift


@partial(jax.jit, static_argnums=(4, 5))
def _sampled(w: AnyWeights, y: Array, left: Array, right: Array, terms: int, few: bool) -> Array:
    base, shift = _points(left, right, terms)
    return chebyshev.from_samples(interpolant(w, y, plain_only=few)(base, range(1), shift=shift)[0])


def _even_weights(count: int, d: int, e: int, dtype: np.dtype) -> OnLine:
    """The weights of the nodes 0, 1, …: those of a short grid, with its middle repeated."""
    short = np.arange(4 * d + 2 + count % 2, dtype=float)
    h = weights.mean_unit(short, d)
    zeta, xi, eta = weights.zeta_xi_eta(weights.omegas(short, d, h, False, d), e, d)
    xi = np.r_[xi[:d], np.tile(xi[d : d + 2], (count - len(short)) // 2), xi[d:]]
    w = weights.scaled(np.arange(count, dtype=float), zeta, xi, eta, h)
    return OnLine(*(on_device(np.asarray(leaf, dtype)) for leaf in w))


def _at_once(w: AnyWeights, y: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`_sampled` for NumPy arrays, with the most terms."""
    if len(left) * (terms := _MOST_TERMS) * len(y) <= _FEW_PAIRS:
        y = w.axis.merged(y)
        batches = np.array_split(np.stack(_points(left, right, terms)), 1 + len(left) // 16, 1)
        with np.errstate(all="ignore"):
            samples = [quotient.basis(w, quotient.place(w, *points)) @ y for points in batches]
            return chebyshev.from_samples(np.concatenate(samples))
    ends = np.pad([left, right], ((0, 0), (0, -len(left) % _BATCH)), "edge").reshape(2, -1, _BATCH)
    with own_settings((w, y)), at_source():  # so that it runs even while a caller is being traced
        fixed = jax.tree.map(on_device, (w, y))
        found = [_sampled(*fixed, *map(on_device, a), terms, False) for a in ends.swapaxes(0, 1)]
    return np.concatenate([on_host(a) for a in found])[: len(left)]


_Known = Array | None  # only for concrete nodes
_Parts = tuple[AnyWeights, Permutation, Weights | None, OnLine | None, _Known, _Known, _Known]
_Built = tuple[Tabulated, Array]


class Layout(NamedTuple):
    """The plan of a table."""

    terms: int
    breaks: np.ndarray | None = None  # None for the nodes themselves
    lebesgue: float | None = None  # None where it must be estimated under the trace
    convolve: bool = False


def _plan(nodes: NodeSet, dtype: np.dtype, traced_y: bool) -> Layout:
    """The layout for these nodes. Traced ones cannot be inspected, and get many terms."""
    count, scheme = len(nodes.x), nodes.settled()
    x = None if is_traced(nodes.x) else on_host(nodes.x)
    if x is not None and not scheme.period and _convolves(x.astype(dtype), traced_y):
        # The intervals at the ends need the most terms, and are the same on a short grid.
        short = _refined(np.arange(4 * scheme.d + 64, dtype=dtype).tobytes(), dtype, dtype, scheme)
        terms = short.terms if short.breaks is None else _TERMS_UNREFINED
        return Layout(terms, None, short.lebesgue, convolve=True)
    if count > MOST_NODES:
        reason = "traced" if x is None else "periodic" if scheme.period else "not equispaced"
        raise ValueError(
            f"x has {count} nodes that are {reason}, on which a table takes O(n²) to build; the "
            f"limit is {MOST_NODES}. Split the data into shorter tables, or use concrete "
            "equispaced nodes such as those of np.linspace."
        )
    return Layout(_TERMS_UNREFINED) if x is None else _refined(x.tobytes(), x.dtype, dtype, scheme)


def _convolves(x: np.ndarray, traced_y: bool) -> bool:
    """Whether to sample by FFT. That ignores the rounding of x, so fewer nodes must have none."""
    if len(x) <= _LONG:
        return traced_y and len(x) > _LONG // 4 and bool(np.ptp(np.diff(np.sort(x))) == 0)
    even = np.linspace(float(x.min()), float(x.max()), len(x))
    return bool(np.abs(np.sort(x) - even).max() <= 4 * np.finfo(x.dtype).eps * np.abs(x).max())


def _probe(w: AnyWeights, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The size of each coefficient on each piece, for trial values of ±1."""
    probes = 8 if len(w.x) <= _LONG else 3
    signs = np.random.default_rng(0).choice([-1, 1], (len(w.x), probes)).astype(left.dtype)
    signs[0::2, 0], signs[1::2, 0] = 1, -1
    return np.abs(_at_once(w, signs, left, right)).max(2)


@lru_cache(maxsize=16)
def _refined(nodes: bytes, given: np.dtype, dtype: np.dtype, scheme: Scheme) -> Layout:
    """Halve each interval until the series of the probes have converged on all its pieces."""
    x, eps = np.frombuffer(nodes, given).astype(float), float(np.finfo(dtype).eps)
    with np.errstate(all="ignore"):
        w = candidates.build(arrange(x, scheme.period, given, False)[0].x, scheme)
        lebesgue = float(candidates.estimate(w))
        w = type(w)(*(np.asarray(leaf, dtype) for leaf in w))
    x = w.axis.edges
    if len(x) == 1:
        return Layout(3, w.axis.breaks, lebesgue)
    breaks, left, right, terms = [x], x[:-1], x[1:], 3
    peak = lebesgue  # the pieces may find a narrow one that the estimate missed
    for halvings in range(_HALVINGS):
        found = _probe(w, left, right).astype(float)
        peak = float(np.fmax.reduce(found[:, 0], initial=peak))
        height = np.maximum(found.sum(1, keepdims=True), 1)
        # Terms may reach a tenth of the tolerance, plus the rounding errors of r. Both scale with
        # the Lebesgue function, which is at least `height`, and more where halving fails to help.
        local = np.minimum(height * 2.0**halvings, lebesgue)
        converged = ~(found[:, 1:] + found[:, :-1] > eps * local * (TOLERANCE / 10 + 2 * height))
        done = converged[:, -2:].all(1)
        needed = np.cumprod(converged[done, ::-1], 1).sum(1)
        terms = max(terms, _MOST_TERMS + 1 - int(needed.min(initial=_MOST_TERMS)))
        middle = left + (right - left) / 2
        halve = ~done & (left < middle) & (middle < right)
        if not halve.any() or halve.sum() > 8 * len(x) + 1024:
            break
        breaks.append(middle[halve])
        left, right = np.r_[left[halve], middle[halve]], np.r_[middle[halve], right[halve]]
    refined = np.sort(np.concatenate(breaks)) if len(breaks) > 1 else None
    return Layout(terms if done.all() else _MOST_TERMS, refined, peak)


def _basis(nodes: NodeSet[Barycentric], plan: Layout, dtype: np.dtype) -> Array:
    """The series of the basis of concrete nodes, of shape (pieces, terms, nodes)."""
    w = nodes.host().w
    breaks = (w.axis.breaks if plan.breaks is None else plan.breaks).astype(dtype).astype(float)
    series = _at_once(w, np.eye(len(w.x)), breaks[:-1], breaks[1:])
    return on_device(series[:, : plan.terms].astype(dtype))


def _from_basis(basis: Array, y: Array) -> list[Array]:
    """The series through columns y. JAX could not transpose this outside the primitive."""
    # Taking a level out saves digits. It cancels, and so needs no derivative.
    level = lax.stop_gradient(y[:1])
    constant_term = np.eye(basis.shape[1], 1, dtype=y.dtype) * level
    return [arrays.dot(basis, y - level) + constant_term[None]]


def _verified(strict: bool, series: Array, y: Array, w: AnyWeights, known: _Known) -> list[Array]:
    """The series, with NaN in each channel whose last coefficients are too large."""
    fixed, y = lax.stop_gradient((series, y))
    lebesgue = candidates.estimate(w) if known is None else known
    scale = jnp.abs(y).max(0) if strict else jnp.abs(fixed).sum(1).max(0)
    tail = jnp.abs(fixed[:, -2:]).sum(1).max(0) / jnp.where(scale == 0, 1, scale)
    bound = TOLERANCE * float(np.finfo(y.dtype).eps) * lebesgue
    return [series * arrays.nan_unless(tail <= bound, series.dtype)]


@jit_auto("terms", "axis", "strict", "traced")
def _build(parts: _Parts, y: Array, terms: int, axis: int, strict: bool, traced: bool) -> _Built:
    """The table's leaves, and whether every channel with finite values is accurate."""
    w, order, paper, even, basis, refined, lebesgue = parts
    y = take(y, order, axis).astype(np.result_type(w.x.dtype, y.dtype))
    columns, breaks = to_columns(y, axis, w.x.dtype), w.axis.breaks if refined is None else refined
    if basis is not None:
        (series,) = as_primitive(_from_basis, linear=("y",), basis=basis, y=columns)
    elif even is None:
        # A traced build probably runs at every step of a model, and repays a fast kernel sooner.
        few = (len(breaks) - 1) * terms * len(columns) <= _FEW_PAIRS * (1 if traced else 4)
        series = _sampled(w, columns, breaks[:-1], breaks[1:], terms, few)
    else:
        fractions = jnp.asarray(chebyshev.sample_points(terms), columns.dtype)
        series = chebyshev.from_samples(even_samples(even, columns, fractions))
    tables: PyTree = {"series": series, "y": columns, "w": lax.stop_gradient(w), "known": lebesgue}
    (series,) = as_primitive(_verified, strict, linear=("series", "y"), **tables)
    if isinstance(w, OnCircle):  # its weights hold only the edges
        nothing, x = jnp.zeros((0, 0), w.x.dtype), w.axis.edges
        paper = unordered(x, w.period, nothing, jnp.zeros_like(x), nothing)
    table = breaks, search.unevenness(breaks), series, paper, w.axis.at_edges(y, axis)
    return table, (jnp.isfinite(series[0, 0]) | ~jnp.isfinite(columns).all(0)).all()


def tabulate(nodes: NodeSet[Barycentric], y: HostOrDevice, axis: int, strict: bool) -> Tabulated:
    """A table whose accuracy is verified."""
    dtype, scheme = arrays.working_dtype(nodes.x, y), nodes.settled()
    plan, found = _plan(nodes, dtype, is_traced(y)), nodes.prepared(dtype)
    even = _even_weights(len(nodes.x), scheme.d, scheme.e, dtype) if plan.convolve else None
    known = jax.tree.map(lambda a: on_device(np.asarray(a, dtype)), (plan.breaks, plan.lebesgue))
    fixed = is_traced(y) and not is_traced(nodes.x) and len(nodes.x) <= sizes.SHORT
    compute = partial(_basis, nodes, plan, dtype)
    basis = cached(nodes._cache, ("basis", dtype), (), compute) if fixed else None
    with at_source(nodes.x, y):
        paper = None if scheme.period else paper_form(nodes, dtype)
        parts = found.w, found.order, paper, even, basis, *known
        table, accurate = _build(parts, y, plan.terms, axis, strict, is_traced(nodes.x, y))
    if not is_traced(accurate) and not on_host(accurate):
        raise ValueError(
            f"No table can match the interpolant with d={scheme.d}, e={scheme.e} on these "
            "nodes x to rounding: it is too ill-conditioned. Use the degrees from "
            "jaxfh.select_degrees, or evaluate the Interpolator itself."
        )
    return *table[:3], replace(table[3], balanced=nodes.scheme.balanced), table[4]
