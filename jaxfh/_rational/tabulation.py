"""Building the table of r, and checking its accuracy."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes import search
from jaxfh._axes.arrangement import Permutation
from jaxfh._engine import sizes
from jaxfh._engine.arrays import (
    HostOrDevice,
    dot,
    is_traced,
    nan_unless,
    on_device,
    on_host,
    take,
    to_columns,
    working_dtype,
)
from jaxfh._engine.pytrees import cached
from jaxfh._engine.sharding import jit_auto
from jaxfh._engine.unstable import at_source
from jaxfh._engine.wrapping import as_primitive
from jaxfh._method import NodeSet, Tabulated
from jaxfh._pieces import chebyshev
from jaxfh._rational import lebesgue, refinement, sampling, weights
from jaxfh._rational.barycentric import Barycentric
from jaxfh._rational.kernels import convolution
from jaxfh._rational.paper_form import Weights, paper_form, unordered
from jaxfh._rational.refinement import Layout
from jaxfh._rational.weights import AnyWeights, OnCircle, OnLine


class _OfNodes(NamedTuple):
    """All that a table takes from its nodes. The last four are known only for concrete ones."""

    w: AnyWeights
    order: Permutation
    paper: Weights | None  # on a line
    even: OnLine | None  # the weights of the nodes 0, 1, …, if it is sampled by convolution
    basis: Array | None  # the series of the basis functions, if they are few and y is traced
    breaks: Array | None  # if they are not just the nodes
    lebesgue: Array | None


def _even_weights(count: int, d: int, e: int, dtype: np.dtype) -> OnLine:
    """The weights of the nodes 0, 1, …: those of a short grid, with its middle repeated."""
    short = np.arange(4 * d + 2 + count % 2, dtype=float)
    h = weights.mean_unit(short, d)
    zeta, xi, eta = weights.zeta_xi_eta(weights.omegas(short, d, h, False, d), e, d)
    xi = np.r_[xi[:d], np.tile(xi[d : d + 2], (count - len(short)) // 2), xi[d:]]
    w = weights.scaled(np.arange(count, dtype=float), zeta, xi, eta, h)
    return jax.tree.map(lambda leaf: on_device(np.asarray(leaf, dtype)), w)


def _basis(nodes: NodeSet[Barycentric], layout: Layout, dtype: np.dtype) -> Array:
    """The series of the basis of concrete nodes, of shape (pieces, terms, nodes)."""
    w = nodes.host().w
    breaks = w.axis.breaks if layout.breaks is None else layout.breaks
    breaks = breaks.astype(dtype).astype(float)
    series = sampling.at_once(w, np.eye(len(w.x)), breaks[:-1], breaks[1:])
    return on_device(series[:, : layout.terms].astype(dtype))


def _from_basis(basis: Array, y: Array) -> list[Array]:
    """The series through columns y. JAX could not transpose this outside the primitive."""
    # Taking a level out saves digits. It cancels, and so needs no derivative.
    level = lax.stop_gradient(y[:1])
    constant_term = np.eye(basis.shape[1], 1, dtype=y.dtype) * level
    return [dot(basis, y - level) + constant_term[None]]


def _series(nodes: _OfNodes, breaks: Array, y: Array, terms: int, traced: bool) -> Array:
    """The series through columns y, in the quickest way that these nodes allow."""
    if nodes.basis is not None:
        return as_primitive(_from_basis, linear=("y",), basis=nodes.basis, y=y)[0]
    if nodes.even is not None:
        fractions = jnp.asarray(chebyshev.sample_points(terms), y.dtype)
        return chebyshev.from_samples(convolution.even_samples(nodes.even, y, fractions))
    # A traced build probably runs at every step of a model, and repays a fast kernel sooner.
    pairs = (len(breaks) - 1) * terms * len(y)
    are_few = pairs <= sampling.FEW_PAIRS * (1 if traced else 4)
    return sampling.by_jax(nodes.w, y, breaks[:-1], breaks[1:], terms=terms, plain_only=are_few)


def _verified(
    strict: bool, series: Array, y: Array, w: AnyWeights, constant: Array | None
) -> list[Array]:
    """The series, with NaN in each channel whose last coefficients are too large."""
    fixed, y = lax.stop_gradient((series, y))
    if constant is None:
        constant = lebesgue.estimate(w)
    scale = jnp.abs(y).max(0) if strict else jnp.abs(fixed).sum(1).max(0)
    tail = jnp.abs(fixed[:, -2:]).sum(1).max(0) / jnp.where(scale == 0, 1, scale)
    bound = refinement.TOLERANCE * float(np.finfo(y.dtype).eps) * constant
    return [series * nan_unless(tail <= bound, series.dtype)]


@jit_auto("terms", "axis", "strict", "traced")
def _build(
    nodes: _OfNodes, y: Array, terms: int, axis: int, strict: bool, traced: bool
) -> tuple[Tabulated, Array]:
    """The table's leaves, and whether every channel with finite values is accurate."""
    w = nodes.w
    y = take(y, nodes.order, axis).astype(np.result_type(w.x.dtype, y.dtype))
    columns = to_columns(y, axis, w.x.dtype)
    breaks = w.axis.breaks if nodes.breaks is None else nodes.breaks
    (series,) = as_primitive(
        _verified,
        strict,
        linear=("series", "y"),
        series=_series(nodes, breaks, columns, terms, traced),
        y=columns,
        w=lax.stop_gradient(w),
        constant=nodes.lebesgue,
    )

    paper = nodes.paper
    if isinstance(w, OnCircle):  # nothing lies beyond it, so its weights hold only the edges
        empty = jnp.zeros((0, 0), w.x.dtype)
        x = w.axis.edges
        paper = unordered(x=x, h=w.period, zeta=empty, xi=jnp.zeros_like(x), eta=empty)
    leaves = Tabulated(
        breaks=breaks,
        uneven=search.unevenness(breaks),
        series=series,
        weights=paper,
        y=w.axis.at_edges(y, axis),
    )
    return leaves, (jnp.isfinite(series[0, 0]) | ~jnp.isfinite(columns).all(0)).all()


def tabulate(nodes: NodeSet[Barycentric], y: HostOrDevice, axis: int, strict: bool) -> Tabulated:
    """A table whose accuracy is verified."""
    dtype = working_dtype(nodes.x, y)
    scheme = nodes.settled()
    layout = refinement.layout_for(nodes, dtype, is_traced(y))
    prepared = nodes.prepared(dtype)
    even = _even_weights(len(nodes.x), scheme.d, scheme.e, dtype) if layout.convolve else None
    basis = None
    if is_traced(y) and not is_traced(nodes.x) and len(nodes.x) <= sizes.SHORT:
        basis = cached(nodes._cache, ("basis", dtype), (), partial(_basis, nodes, layout, dtype))

    def if_known(value: np.ndarray | float | None) -> Array | None:
        return None if value is None else on_device(np.asarray(value, dtype))

    with at_source(nodes.x, y):
        of_nodes = _OfNodes(
            w=prepared.w,
            order=prepared.order,
            paper=None if scheme.period else paper_form(nodes, dtype),
            even=even,
            basis=basis,
            breaks=if_known(layout.breaks),
            lebesgue=if_known(layout.lebesgue),
        )
        leaves, accurate = _build(of_nodes, y, layout.terms, axis, strict, is_traced(nodes.x, y))
    if not is_traced(accurate) and not on_host(accurate):
        raise ValueError(
            f"No table can match the interpolant with d={scheme.d}, e={scheme.e} on these "
            "nodes x to rounding: it is too ill-conditioned. Use the degrees from "
            "jaxfh.select_degrees, or evaluate the Interpolator itself."
        )
    return leaves._replace(weights=replace(leaves.weights, balanced=nodes.scheme.balanced))
