"""Sorted nodes with their weights, and the cache that an object keeps of them."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxfh._axes import periodic
from jaxfh._axes.periodic import Prepared
from jaxfh._axes.repeats import descends, host_argsort, refuse_repeats
from jaxfh._engine import arrays
from jaxfh._engine.arrays import A, HostOrDevice, Index, is_traced, on_device, on_host
from jaxfh._engine.pytrees import cached
from jaxfh._engine.sharding import jit_auto
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.options import Scheme
from jaxfh._local import assembly, expansion
from jaxfh._local.knots import Knots, Ring
from jaxfh._rational import choice, roughness, warning
from jaxfh._rational.kernels import ladder
from jaxfh._rational.kernels.ladder import build_weights
from jaxfh._rational.quotient import AnyWeights

Order = HostOrDevice | None  # the permutation that sorts the caller's nodes, if they need one


class Sorted(NamedTuple):
    """The weights or knots of nodes in ascending order."""

    w: Prepared
    order: Order
    rung: Index | None  # of the automatic choice; None where the caller chose

    @property
    def weights(self) -> AnyWeights:
        """`w`, where the method is known to be the rational one."""
        return cast(AnyWeights, self.w)

    @property
    def knots(self) -> Knots:
        """`w`, where it is known to be another."""
        return cast(Knots, self.w)


def _in_order(
    x: A, scheme: Scheme, given: np.dtype, argsort: Callable[[A, A | None], A] | None
) -> tuple[A, A | None]:
    """The sorted nodes, all NaN if the method cannot take them, and their permutation.

    Without `argsort` they are known to be in order. They were `given` in that dtype.
    """
    xp, period = arrays.namespace(x), scheme.period
    x = unwrapped = arrays.rounded(x)
    splits = scheme.method != "rational"
    valid, least = True, 0.0 if period is None else periodic.resolution(x, period, given)
    if period is not None:
        if argsort is None:  # they were wrapped before, which closed them exactly or not at all
            closed = xp.less_equal(periodic.mismatch(x, period), least)
        else:
            closed = periodic.is_closed(x, period, given)
        x = periodic.into_one_turn(x, period, closed)
        valid = xp.isfinite(least) & (closed | (x.min() + period - x.max() > least))
    order = None if argsort is None else argsort(x, descends(unwrapped) if splits else None)
    x = arrays.take(x, order)
    apart = xp.diff(x) > least
    if splits:
        apart |= xp.diff(x if period is None else arrays.take(unwrapped, order)) == 0
    valid = valid & xp.isfinite(x[0]) & xp.isfinite(x[-1]) & apart.all()
    return x * arrays.nan_unless(valid, x.dtype), order


def _knots(x: A, scheme: Scheme) -> Knots[A]:
    monotone = scheme.method == "monotone"
    if scheme.period is None:
        return Knots(x=x, d=scheme.d, monotone=monotone)
    period, closed = periodic.length_and_closing(x, scheme.period)
    return Ring(x=x, d=scheme.d, monotone=monotone, period=period, closed=closed)


def on_the_host(x: np.ndarray, scheme: Scheme) -> Sorted:
    """NumPy weights in float64, which need no compilation."""
    with np.errstate(all="ignore"):
        nodes, order = _in_order(x.astype(np.float64), scheme, x.dtype, host_argsort)
        w: Prepared
        if scheme.method != "rational":
            rung, w = None, _knots(nodes, scheme)
        elif scheme.balanced is None:
            rung, w = choice.choose(nodes, scheme)
        else:
            rung, w = None, choice.build(nodes, scheme)
    in_order = order is None or (np.diff(order) == 1).all()
    return Sorted(w, None if in_order else np.asarray(order, np.int32), rung)


def _to_device(found: Sorted, dtype: np.dtype) -> Sorted:
    def moved(leaf: np.ndarray) -> Array:
        return on_device(np.asarray(leaf, None if np.asarray(leaf).dtype.kind == "i" else dtype))

    with np.errstate(all="ignore"):
        w, order = jax.tree.map(moved, (found.w, found.order))
    return Sorted(w, order, found.rung)


@jit_auto("scheme", "dtype", "ascending")
def traced(x: Array, scheme: Scheme, dtype: np.dtype, ascending: bool) -> Sorted:
    """The weights in `dtype` by JAX, of nodes that may be known to be `ascending`."""
    argsort = None if ascending else ladder.argsort
    nodes, order = _in_order(x.astype(arrays.widest_dtype()), scheme, x.dtype, argsort)
    rational = scheme.method == "rational"
    w, rung = build_weights(nodes, scheme) if rational else (_knots(nodes, scheme), None)
    return Sorted(jax.tree.map(lambda leaf: leaf.astype(dtype), w), order, rung)


@jit_auto()
def with_basis(w: Prepared) -> Prepared:
    """Add what the basis functions need, by JAX."""
    return w.with_band(assembly.band(w, expansion.series)) if isinstance(w, Knots) else w


class NodeSet:
    """A caller's nodes and scheme, whose weights are built once for each precision."""

    def __init__(self, x: HostOrDevice, scheme: Scheme) -> None:
        self.x, self.scheme = x, scheme
        self.keeps_probes = False  # which are large, and of use only if more values will come
        self._probes: dict[None, roughness.Probes | None] = {}
        self._warning: str | None = None
        self._cache: dict[object, Sorted] = {}

    @classmethod
    def checked(
        cls, x: object, *choices: object, name: str = "x", where: str = "", warn: bool = True
    ) -> "NodeSet":
        """For the arguments x, d, e, balanced, period and method of a public function."""
        d, e, balanced, period, given = choices
        method = options.method_of(given, where)
        x = inputs.nodes(x, name, may_repeat=method != "rational")
        self = cls(x, options.scheme(len(x), d, e, balanced, period, method, where))
        if not is_traced(x):
            if self.scheme.period is not None:
                refuse_repeats(on_host(x), self.scheme.period, name, method != "rational")
            if warn and method == "rational":
                found = self.host()
                w, rung = found.weights, found.rung
                self._warning = warning.of_weights(w, self.scheme, rung, x.dtype, name)
                self.warn_if_ill_conditioned()
        return self

    @classmethod
    def of_leaf(cls, x: object, scheme: Scheme, name: str) -> "NodeSet":
        """For a leaf that a tree operation may have replaced. Its values are not checked."""
        x = inputs.node_array(x, name)
        if scheme.method == "rational":
            options.scheme(len(x), scheme.d, scheme.e, None, None)
        return cls(x, scheme)

    def warn_if_ill_conditioned(self) -> None:
        """Give the warning that `checked` has found, if any."""
        if self._warning:
            warning.warn(self._warning)

    def warn_if_rough(self, y: HostOrDevice, axis: int, name: str) -> None:
        """Warn if these nodes ruin the rational curve of concrete values."""
        if self.scheme.method != "rational" or self._warning or is_traced(self.x, y):
            return
        w, order, is_complex = self.host().weights, self.host().order, y.dtype.kind == "c"
        with np.errstate(all="ignore"):
            kept = self._probes if self.keeps_probes else {}
            if at := cached(kept, None, (), lambda: roughness.probes(w)):
                columns = arrays.take(arrays.to_columns(on_host(y), axis, np.float64), order)
                if ruin := roughness.ruin(w, at, columns, is_complex):
                    local = _knots(w.x, self.scheme._replace(d=max(options.LOCAL_DEGREES)))
                    strays = roughness.local_strays(local, columns, is_complex)
                    warning.warn(warning.of_ruin(ruin, name, strays, is_complex))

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

    def linear(self, dtype: np.dtype) -> Sorted:
        """`sorted`, with all that the basis functions need."""

        def compute() -> Sorted:
            found = self.sorted(dtype) if is_traced(self.x) else self.host()
            if not isinstance(w := found.w, Knots):
                return self.sorted(dtype)
            if is_traced(self.x):
                return found._replace(w=with_basis(w))
            with np.errstate(all="ignore"):
                return _to_device(found._replace(w=w.with_band(assembly.band(w))), dtype)

        return cached(self._cache, (dtype, "linear"), self.x, compute)

    def settled(self) -> Scheme:
        """The scheme, with any automatic choice written out if the nodes are concrete."""
        if self.scheme.balanced is not None or is_traced(self.x):
            return self.scheme
        balanced, d = choice.options(self.scheme, self.host().rung)
        return self.scheme._replace(d=int(d), balanced=bool(balanced))

    def chosen(self) -> dict[str, Any]:
        """d, e and `balanced` as they are used, and the method unless it is the default."""
        scheme = self.settled()
        if scheme.method != "rational":
            return {"d": scheme.d, "e": None, "balanced": None, "method": scheme.method}
        rung = self.sorted(self.x.dtype).rung if scheme.balanced is None else None
        balanced, d = choice.options(scheme, rung)
        return {"d": d, "e": scheme.e, "balanced": balanced}
