"""Sorted nodes with their weights, and the cache that an object keeps of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfh import _kernels
from jaxfh._formula import choice, periodic
from jaxfh._formula.quotient import AnyWeights
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.options import Scheme
from jaxfh._jax import arrays
from jaxfh._jax.arrays import A, HostOrDevice, Index, is_traced, on_device, on_host
from jaxfh._jax.pytrees import cached
from jaxfh._jax.sharding import jit_auto
from jaxfh._nodes.repeats import refuse_repeats
from jaxfh._nodes.warning import warn_if_ill_conditioned

Order = HostOrDevice | None  # the permutation that sorts the caller's nodes, if they need one


class Sorted(NamedTuple):
    """The weights of nodes in ascending order."""

    w: AnyWeights
    order: Order
    rung: Index | None  # of the automatic choice; None where the caller chose


def _in_order(
    x: A, scheme: Scheme, given: np.dtype, argsort: Callable[[A], A] | None
) -> tuple[A, A | None]:
    """The sorted nodes, all NaN if one is repeated or not finite, and their permutation.

    Without `argsort` they are known to be in order. They were `given` in that dtype.
    """
    xp, period = arrays.namespace(x), scheme.period
    valid, least = True, 0.0 if period is None else periodic.resolution(x, period, given)
    if period is not None:
        if argsort is None:  # they were wrapped before, which closed them exactly or not at all
            closed = xp.less_equal(periodic.mismatch(x, period), least)
        else:
            closed = periodic.is_closed(x, period, given)
        x = periodic.into_one_turn(x, period, closed)
        valid = xp.isfinite(least) & (closed | (x.min() + period - x.max() > least))
    order = None if argsort is None else argsort(x)
    x = arrays.take(x, order)
    valid = valid & xp.isfinite(x[0]) & xp.isfinite(x[-1]) & (xp.diff(x) > least).all()
    return x * arrays.nan_unless(valid, x.dtype), order


def on_the_host(x: np.ndarray, scheme: Scheme) -> Sorted:
    """NumPy weights in float64, which need no compilation."""
    with np.errstate(all="ignore"):
        nodes, order = _in_order(x.astype(np.float64), scheme, x.dtype, np.argsort)
        if scheme.balanced is None:
            rung, w = choice.choose(nodes, scheme)
        else:
            rung, w = None, choice.build(nodes, scheme)
    in_order = order is None or (np.diff(order) == 1).all()
    return Sorted(w, None if in_order else np.asarray(order, np.int32), rung)


def _to_device(found: Sorted, dtype: np.dtype) -> Sorted:
    w = found.w
    with np.errstate(all="ignore"):
        rounded = type(w)(*(np.asarray(leaf, dtype) for leaf in w))
    w, order = jax.tree.map(on_device, (rounded, found.order))
    return Sorted(w, order, found.rung)


@jit_auto("scheme", "dtype", "ascending")
def traced(x: Array, scheme: Scheme, dtype: np.dtype, ascending: bool) -> Sorted:
    """The weights in `dtype` by JAX, of nodes that may be known to be `ascending`."""
    argsort = None if ascending else _kernels.argsort
    nodes, order = _in_order(x.astype(arrays.widest_dtype()), scheme, x.dtype, argsort)
    w, rung = _kernels.build_weights(nodes, scheme)
    return Sorted(jax.tree.map(lambda leaf: leaf.astype(dtype), w), order, rung)


class NodeSet:
    """A caller's nodes and scheme, whose weights are built once for each precision."""

    def __init__(self, x: HostOrDevice, scheme: Scheme) -> None:
        self.x, self.scheme = x, scheme
        self._cache: dict[np.dtype | None, Sorted] = {}

    @classmethod
    def checked(
        cls, x: object, *choices: object, name: str = "x", where: str = "", warn: bool = True
    ) -> "NodeSet":
        """For the arguments x, d, e, balanced and period of a public function."""
        x = inputs.nodes(x, name)
        d, e, balanced, period = choices
        self = cls(x, options.scheme(len(x), d, e, balanced, period, where))
        if not is_traced(x):
            if self.scheme.period is not None:
                refuse_repeats(on_host(x), self.scheme.period, name)
            if warn:
                warn_if_ill_conditioned(self.host().w, self.scheme, self.host().rung, x.dtype, name)
        return self

    @classmethod
    def of_leaf(cls, x: object, scheme: Scheme, name: str) -> "NodeSet":
        """For a leaf that a tree operation may have replaced. Its values are not checked."""
        x = inputs.node_array(x, name)
        options.scheme(len(x), scheme.d, scheme.e, None, None)
        return cls(x, scheme)

    def host(self) -> Sorted:
        """`on_the_host`, for concrete nodes."""
        return cached(self._cache, None, (), lambda: on_the_host(on_host(self.x), self.scheme))

    def sorted(self, dtype: np.dtype) -> Sorted:
        """The weights for work in `dtype`, which is at least as wide as the nodes' own."""

        def compute() -> Sorted:
            if is_traced(self.x):
                return traced(self.x, self.scheme, dtype, False)
            return _to_device(self.host(), dtype)

        return cached(self._cache, dtype, self.x, compute)

    def settled(self) -> Scheme:
        """The scheme, with any automatic choice written out if the nodes are concrete."""
        if self.scheme.balanced is not None or is_traced(self.x):
            return self.scheme
        balanced, d = choice.options(self.scheme, self.host().rung)
        return self.scheme._replace(d=int(d), balanced=bool(balanced))

    def chosen(self) -> dict[str, Any]:
        """d, e and `balanced` as they are used."""
        scheme = self.settled()
        rung = self.sorted(self.x.dtype).rung if scheme.balanced is None else None
        balanced, d = choice.options(scheme, rung)
        return {"d": d, "e": scheme.e, "balanced": balanced}
