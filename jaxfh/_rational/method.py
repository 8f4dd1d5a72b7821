"""The rational method, and the two public functions that show its weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jax import Array

from jaxfh._axes.arrangement import Permutation
from jaxfh._axes.axis import Axis
from jaxfh._axes.probes import Rows
from jaxfh._curves.curve import Traits
from jaxfh._curves.extrapolation import TANGENTS
from jaxfh._engine import arrays
from jaxfh._engine.arrays import (
    HostOrDevice,
    Index,
    is_traced,
    on_device,
    take,
    to_columns,
    widest_dtype,
)
from jaxfh._engine.pytrees import cached
from jaxfh._engine.sharding import around, jit_auto, spec_of
from jaxfh._engine.unstable import at_source
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers
from jaxfh._inputs.options import GivenOptions, Scheme
from jaxfh._method import NodeSet, Samples, Tabulated, values_at, warn
from jaxfh._pieces.polynomial import Beyond
from jaxfh._rational import candidates, conditioning, kept, lebesgue, quotient, tabulation
from jaxfh._rational.barycentric import Barycentric
from jaxfh._rational.kernels import traced_weights
from jaxfh._rational.paper_form import Continuation, Weights, from_paper, paper_form

MAX_DEGREE = 64


def _require_degrees(count: int, d: int, e: int, where: str) -> None:
    most = min(count - 1, MAX_DEGREE)
    if not 0 <= d <= most:
        raise ValueError(
            f"d = {d} is out of range{where}: it is at most {MAX_DEGREE}, and less than the "
            f"number of nodes, {count}. Choose d between 0 and {most}."
        )
    if not 0 <= e <= d:
        raise ValueError(f"e = {e} is out of range{where}. Choose e between 0 and d = {d}.")


class RationalNodes(NodeSet[Barycentric]):
    """Nodes under the paper's method."""

    traits = Traits()

    def __init__(self, x: HostOrDevice, scheme: Scheme, name: str = "x") -> None:
        _require_degrees(len(x), scheme.d, scheme.e, "")  # x may be a leaf that was replaced
        super().__init__(x, scheme, name)

    @classmethod
    def scheme_for(cls, count: int, given: GivenOptions, where: str) -> Scheme:
        balanced = options.balancing(given.balanced, where)
        period = options.period(given.period, where)
        if balanced is None and (given.d is not None or given.e is not None):
            balanced = False
        d = min(12, count - 1) if given.d is None else options.integer("d", given.d)
        default_e = 4 if d >= 8 and period is None else 0
        e = default_e if given.e is None else options.integer("e", given.e)
        _require_degrees(count, d, e, where)
        if e and period is not None:
            raise ValueError(
                f"e = {e} corrects the ends, but with a period there are none{where}. Leave e out."
            )
        return Scheme(d=d, e=e, balanced=balanced, period=period, method=given.method)

    @classmethod
    def prepare(cls, axis: Axis, order: Permutation, scheme: Scheme) -> Barycentric:
        candidate: Index | None = None
        if isinstance(axis.x, Array):
            w, candidate = traced_weights.build_weights(axis.x, scheme)
        elif scheme.balanced is None:
            w, candidate = candidates.choose(axis.x, scheme)
        else:
            w = candidates.build(axis.x, scheme)
        return Barycentric(axis=axis, order=order, w=w, candidate=candidate)

    def tabulate(self, given: Samples, axis: int, dtype: np.dtype, strict: bool) -> Tabulated:
        return tabulation.tabulate(self, given.y, axis, strict)

    def for_repeated_calls(self, dtype: np.dtype, y: np.ndarray, axis: int) -> Barycentric | None:
        host = self.host()
        polynomials = kept.polynomials(host.w, take(to_columns(y, axis, dtype), host.order))
        if polynomials is None:
            return None
        return kept.WithPolynomials(**vars(self.prepared(dtype)), kept=polynomials)

    def chosen(self) -> dict[str, object]:
        scheme = self.settled()
        candidate = self.prepared(self.x.dtype).candidate if scheme.balanced is None else None
        balanced, d = candidates.options(scheme, candidate)
        return {"method": "rational", "d": d, "e": scheme.e, "balanced": balanced}

    def settled(self) -> Scheme:
        if self.scheme.balanced is not None or is_traced(self.x):
            return self.scheme
        balanced, d = candidates.options(self.scheme, self.host().candidate)
        return self.scheme._replace(d=int(d), balanced=bool(balanced))

    @classmethod
    def beyond(cls, weights: Weights, dtype: np.dtype) -> Beyond:
        same = weights.x.dtype == dtype
        return Continuation(weights if same else paper_form(_of(weights), dtype))

    def _ill_conditioning(self) -> str | None:
        return cached(self._cache, "warning", (), lambda: conditioning.of_nodes(self))

    def warn_of_nodes(self) -> None:
        message = None if is_traced(self.x) else self._ill_conditioning()
        if message:
            warn(message)

    def may_overshoot(self) -> bool:
        return True

    def amplifying(self) -> tuple[np.ndarray, Rows] | None:
        if len(self.x) < 3 or self._ill_conditioning():  # of which there has been a warning
            return None
        w = self.host().w
        gaps = np.diff(w.axis.edges)

        def basis(intervals: np.ndarray, fractions: np.ndarray) -> np.ndarray:
            return quotient.basis(w, quotient.Place(k=intervals, delta=gaps[intervals] * fractions))

        stretches = int(np.clip(2**15 // len(w.x), 4, 128))
        return np.unique(lebesgue.likely_peaks(w, stretches)), basis


def _of(w: Weights) -> RationalNodes:
    """The nodes of some weights, to build those again in a wider dtype. A cast adds no digits."""
    return RationalNodes(w.x, Scheme(w.d, w.e, w.balanced))


def weights(
    x: Numbers, *, d: int | None = None, e: int | None = None, balanced: bool | None = None
) -> Weights:
    """The rational method's weights ζ, ξ and η, for reuse with `evaluate`.

    Args:
        x: Distinct real nodes in any order, of shape (n+1,).
        d: The degree of the local polynomials, up to min(n, 64). Default: min(12, n).
        e: The extra polynomials at each end, up to d. Default: 4 if d ≥ 8, else 0.
        balanced: False for the paper's weights, True for balanced ones. None is False if d or e
            is given, and else lets the nodes decide.

    Returns:
        The `Weights`, in ascending order of x.

    Raises:
        ValueError: If d or e is out of range, or a concrete node is repeated or not finite.

    Examples:
        >>> w = jaxfh.weights(np.arange(20))
        >>> w.zeta.shape, w.xi.shape, w.eta.shape
        ((4, 12), (20,), (4, 12))
    """
    nodes = RationalNodes.checked(
        x, GivenOptions(d=d, e=e, balanced=balanced, period=None, method="rational")
    )
    nodes.warn_of_nodes()
    order = nodes.prepared(widest_dtype()).order
    order = on_device(np.arange(len(nodes.x), dtype=np.int32) if order is None else order)
    with at_source(nodes.x):
        paper = paper_form(nodes, nodes.x.dtype, wide=True)
    return replace(paper, order=order, balanced=nodes.scheme.balanced)


def evaluate(t: Numbers, w: Weights, y: Numbers, *, nu: int = 0) -> Array:
    """The rational interpolant at t, from existing weights. Outside the nodes it is the tangent.

    Args:
        t: Real queries, of any shape.
        w: The result of `weights`.
        y: Real or complex values, with the nodes on the first axis as `weights` got them.
        nu: The order of the derivative, a static integer.

    Returns:
        An array of shape `t.shape + y.shape[1:]`.

    Raises:
        TypeError: If w is not a `Weights`.
        ValueError: If y has not one finite value for each node, or w is a batch outside `vmap`.

    Examples:
        >>> print(f"{jaxfh.evaluate(1.5, jaxfh.weights([0, 1, 2]), [0, 1, 4]):.4f}")
        2.2500
    """
    if not isinstance(w, Weights):
        raise TypeError(f"w is a {type(w).__name__}. Pass the result of jaxfh.weights(x).")
    if w.x.ndim != 1:
        raise ValueError(f"w is a batch, with nodes of shape {w.x.shape}. Call under jax.vmap.")
    values, _ = inputs.values(y, np.ones(len(w.x), bool), 0)
    return _from_weights(inputs.queries(t), w, values, options.order(nu))


@jit_auto("nu", spec=lambda t, y, **_: around(y, 0, spec_of(t)))
def _from_weights(t: Array, w: Weights, y: Array, nu: int) -> Array:
    dtype = arrays.working_dtype(t, w.x, y)
    line = from_paper(w) if w.x.dtype == dtype else _of(w).prepared(dtype).w
    return values_at(
        t, Barycentric(axis=line.axis, order=w.order, w=line), Samples(y), nu, 0, TANGENTS
    )
