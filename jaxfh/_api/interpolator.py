"""The interpolant as an object."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from types import EllipsisType
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxfh._api import calculus, recent, registry, requirements
from jaxfh._api.overshoot import warn_of_overshoot
from jaxfh._api.registry import Method
from jaxfh._api.table import Table, Tabulable
from jaxfh._axes.seam import agreeing
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine import arrays
from jaxfh._engine.arrays import is_traced, on_device, take, working_dtype
from jaxfh._engine.pytrees import Frozen, cached
from jaxfh._engine.sharding import around, is_split, jit_auto
from jaxfh._engine.unstable import is_staged_apart
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._inputs.options import Extrapolate, GivenOptions, Scheme
from jaxfh._method import NodeSet, Prepared, Samples, are_few, inverse_at, values_at

_T = TypeVar("_T")
_in_order = jit_auto("axis", spec=lambda array, axis, **_: around(array, axis, (None,)))(take)


class Interpolator(Tabulable, Frozen):
    """The interpolant of some samples, as a pytree with the leaves x, y and any slopes.

    It is immutable, and keeps each argument as an attribute, with x and y in the order given.

    Args:
        x: Real nodes in any order, of shape (n+1,). They must be distinct, unless a piecewise
            method is given. Then a repeated node splits the curve, and a node of +inf is padding.
        y: Real or complex values of any shape, with the nodes along `axis`. Each channel, and
            each part of a complex one, is treated on its own.
        slopes: dy/dx at the nodes, of the shape of y, for "adaptive" and "local".
        method: With None the nodes decide: the paper's interpolant where it is well conditioned,
            as on all even nodes; else balanced weights if they are; else a local curve. But any
            of `d`, `e` and `balanced` implies "rational", which gives exact samples the most
            digits. The others are piecewise, and take neither `e` nor `balanced`: "adaptive" for
            kinks and noise; "local" for values that are trained or fitted; "monotone" where
            overshoot is forbidden, for real y; "linear" where the model says so.
        d: The degree of the local polynomials, up to min(n, 64). Default: min(12, n). In the
            piecewise methods it is the highest degree, from 2 to 12, or 1 for "linear".
        e: The extra polynomials at each end, up to d; 0 is classic Floater–Hormann.
            Default: 4 if d ≥ 8 and there is no period, else 0.
        balanced: False for the paper's weights, True for balanced ones, which suit graded
            nodes. None is False if d or e is given, and else lets the nodes decide.
        period: A static number, which makes the interpolant periodic, with no ends.
        axis: The axis of y that runs over the nodes.
        extrapolate: Outside the nodes, True or "linear" follows the end tangents, False gives NaN,
            "clamp" holds the end values, and a float is returned as it is. "rational" implies that
            method, and continues its function for as long as a digit is left. A pair is for below
            and above.

    Raises:
        ValueError: If x or y is not finite, the method does not allow a repeated node, shapes do
            not match or an option is out of range. Traced bad values give NaN instead.
        TypeError: If an array has a unit, x holds dates or complex numbers, or an option is traced.

    Warns:
        ConditioningWarning: If the rational method was chosen and does not suit the nodes or y, or
            if y steps between two nodes that almost coincide.

    Examples:
        >>> x = np.linspace(0, 1, 11)
        >>> r = jaxfh.Interpolator(x, np.sin(x))
        >>> print(f"{r(0.3):.6f} {jax.grad(r)(0.3):.6f}")
        0.295520 0.955336
    """

    _leaves = ("x", "y", "slopes")
    _static = ("d", "e", "axis", "extrapolate", "balanced", "period", "method")

    x: Array
    y: Array
    slopes: Array | None = None  # and then it is no leaf
    d: int
    e: int
    axis: int
    extrapolate: Extrapolate
    balanced: bool | None = False  # as in objects stored by release 0.1.0
    period: float | None = None
    method: Method | None = "rational"  # as in objects stored before there were others

    _node_set: NodeSet | None = None  # kept once it is built
    _called_once = False  # as by `interp`, so that a table could not be kept

    def __init__(
        self,
        x: Numbers,
        y: Numbers,
        *,
        slopes: Numbers | None = None,
        method: Method | None = None,
        d: int | None = None,
        e: int | None = None,
        balanced: bool | None = None,
        period: float | None = None,
        axis: int = 0,
        extrapolate: Extrapolate = True,
    ) -> None:
        given = registry.implied(
            GivenOptions(d=d, e=e, balanced=balanced, period=period, method=method), extrapolate
        )
        nodes = registry.checked(x, given)
        self._complete(nodes, y, slopes, axis, extrapolate)

    def _complete(
        self, nodes: NodeSet, y: Numbers, slopes: Numbers | None, axis: int, extrapolate: object
    ) -> None:
        """Check all but the nodes, and set the fields."""
        used = nodes.in_use()
        period = nodes.scheme.period
        values, axis = inputs.values(y, used, axis)
        nodes.require_ordered(values)
        self._set(
            x=nodes.x,
            y=on_device(agreeing(nodes.x, values, period, axis, "y")),
            axis=axis,
            extrapolate=options.extrapolation(extrapolate, period),
            _node_set=nodes,
            **nodes.asked._asdict(),
        )
        if slopes is not None:
            slopes, _ = inputs.values(self._checked(values, slopes).slopes, used, axis, "slopes")
            self._set(slopes=on_device(agreeing(nodes.x, slopes, period, axis, "slopes")))
        if nodes.may_overshoot():
            warn_of_overshoot([nodes], values, [axis], "y")

    @classmethod
    def _on(cls, nodes: NodeSet, y: Array | None, extrapolate: Extrapolate) -> Interpolator:
        """From checked arguments. Without y it is only good for `with_values`."""
        scheme = nodes.asked._asdict()
        return cls._of(x=nodes.x, y=y, axis=0, extrapolate=extrapolate, _node_set=nodes, **scheme)

    def __call__(self, t: Numbers, nu: int = 0) -> Array:
        """The curve, or one of its derivatives, at t.

        Args:
            t: Real queries, of any shape.
            nu: The order of the derivative, a static integer.

        Returns:
            An array of shape `y.shape[:axis] + t.shape + y.shape[axis+1:]`.

        Raises:
            TypeError: If t is not real, or nu is not a static integer.
            ValueError: If nu is negative.

        Examples:
            >>> r = jaxfh.Interpolator([0, 1, 2], [0, 1, 4])
            >>> print(r([0.5, 1.5]).round(6), r(1.5, nu=1).round(6))
            [0.25 2.25] 3.0
        """
        t = inputs.queries(t)
        nu = options.order(nu)
        if self._wants_table(t):
            return self._table(t)(t, nu)
        nodes, given, outside = self._prepared(t)
        nodes = self._for_repeated_calls(t, nu) or nodes
        return values_at(t, nodes, given, nu, self.axis, outside)

    @property
    def chosen(self) -> dict[str, Any]:
        """The options that are in use, after the nodes have decided.

        Returns:
            The arguments `method`, `d`, `e` and `balanced` that would give this curve.

        Raises:
            TypeError: If the method is left to nodes that are traced.

        Examples:
            >>> jaxfh.Interpolator(np.arange(30) ** 2, np.zeros(30)).chosen
            {'method': 'rational', 'd': 12, 'e': 4, 'balanced': True}
        """
        return self._nodes().chosen()

    def with_values(
        self, y: Numbers, *, slopes: Numbers | EllipsisType | None = ...
    ) -> Interpolator:
        """The same nodes and options with new values, of which only the shapes are checked.

        It reuses the work on the nodes, so this is the way to train y.

        Args:
            y: The new values, with the nodes along the same axis.
            slopes: Needed if this curve has slopes: new ones, its own, or None for none.

        Returns:
            A new `Interpolator`.

        Raises:
            ValueError: If y has not one value for each node, or the method takes no slopes.
            TypeError: If this curve has slopes and `slopes` is left out.

        Examples:
            >>> r = jaxfh.Interpolator([0, 1, 2], np.zeros(3))
            >>> print(jax.grad(lambda y: r.with_values(y)(0.5))(r.y).round(6))
            [ 0.375  0.75  -0.125]
        """
        if slopes is ... and "slopes" in vars(self):
            raise TypeError(
                "slopes is missing: this curve has slopes, which may not suit the new y. Pass the "
                "new ones, slopes=r.slopes to keep the old ones, or slopes=None for none."
            )
        given = self._checked(y, None if slopes is ... else slopes)
        leaves = {name: on_device(a) for name, a in given._asdict().items() if a is not None}
        kept = {name: getattr(self, name) for name in ("x", "_node_set", *self._static)}
        return self._of(**kept, **leaves)

    def tabulate(self) -> Table:
        """The same function as Chebyshev pieces, which are quick for any number of nodes.

        It works under `jit`, `vmap` and `grad`. The pieces of a piecewise method are its curve.

        Returns:
            A `Table`.

        Raises:
            ValueError: For more than 32,768 nodes of a rational curve, or traced ones of the
                default, unless they are concrete and equispaced. Also if the pieces cannot reach
                1e-13 · Λ · max|y|, for the Lebesgue constant Λ; traced, that gives NaN.

        Examples:
            >>> x = np.linspace(0, 1, 11)
            >>> table = jaxfh.Interpolator(x, np.sin(x)).tabulate()
            >>> print(f"{table(0.3):.6f}")
            0.295520
        """
        return self._new_table(0.0, strict=True)  # not the one that is kept: it may be donated

    def _nodes(self) -> NodeSet:
        if self._node_set is not None:
            return self._node_set
        scheme = Scheme(**{name: getattr(self, name) for name in Scheme._fields})
        nodes = registry.of_leaf(self.x, scheme, "x")
        if isinstance(self.x, Array):  # a NumPy leaf could be written to
            vars(self)["_node_set"] = nodes
        return nodes

    def _checked(self, y: Numbers, slopes: Numbers | None) -> Samples:
        """Values and slopes for these nodes, of the right shapes."""
        values = inputs.value_array(y, len(self._nodes().x), self.axis)
        self._nodes().require_ordered(values)
        if slopes is None:
            return Samples(values)
        registry.require_sloped(self.method)
        return Samples(y=values, slopes=inputs.slope_array(slopes, values))

    def _samples(self) -> Samples:
        """The leaves, which a tree operation may have replaced."""
        return self._checked(self.y, self.slopes)

    def _kept(self, name: str, dtype: np.dtype, compute: Callable[[], _T]) -> _T:
        """`compute()`, once for each dtype unless a leaf is NumPy's and so could be written to."""
        leaves = [self.x, self.y] if self.slopes is None else [self.x, self.y, self.slopes]
        if not all(isinstance(leaf, Array) for leaf in leaves):
            return compute()
        key = f"_{name}_{dtype.itemsize}_{arrays.widest_dtype().itemsize}"
        return cached(vars(self), key, leaves, compute)

    def _prepared(self, t: Queries) -> tuple[Prepared, Samples, Outside]:
        """The nodes for these queries, y, and the rules for the ends. Traced, y is sorted once."""

        def prepare() -> tuple[Prepared, Samples, Outside]:
            nodes = self._nodes()
            given = self._samples()
            prepared = nodes.for_samples(working_dtype(t, nodes.x, *given), given)
            if prepared.order is not None and is_traced(nodes.x, given):
                given = jax.tree.map(lambda a: _in_order(a, prepared.order, self.axis), given)
                prepared = replace(prepared, order=None)
            return prepared, given, nodes.outside(self.extrapolate)

        return self._kept("prepared", working_dtype(t), prepare)

    def _for_repeated_calls(self, t: Queries, nu: int) -> Prepared | None:
        """The nodes with a table that is built once, if a concrete curve is being compiled."""
        nodes = self._nodes()
        y = self._samples().y
        if nu > 1 or is_traced(nodes.x, y) or is_split(y) or not is_staged_apart():
            return None
        if nodes.outside(self.extrapolate).has("rational"):  # a table ends at the nodes
            return None
        dtype = working_dtype(t, nodes.x, y)
        return self._kept(
            "repeated", dtype, lambda: recent.for_repeated_calls(nodes, dtype, y, self.axis)
        )

    def _inverse(self, v: Queries) -> Array:
        y = self._samples().y
        traits = self._nodes().traits
        requirements.invertible(self._nodes().x, y, self.period, traits)
        narrow = y.dtype == np.float32
        if traits.piecewise:
            return calculus.inverse_of_values(self._table(v), [v], narrow)
        nodes, given, outside = self._prepared(v)  # a rational curve is quicker without its table
        return inverse_at(v, nodes, given.y, outside._replace(narrow=narrow), traits)

    def _wants_table(self, t: Queries) -> bool:
        """Whether to look t up in a table of all the pieces, which must be the curve itself."""
        nodes = self._nodes()
        if not nodes.traits.piecewise:
            return False
        given = self._samples()
        if is_split(given.y):  # a table would gather split channels on every device
            return False
        if not is_traced(nodes.x, given):
            if not self._called_once:  # the table is kept for later calls
                return True
            if not is_traced(t):  # one compiled call is quicker than building it first
                return is_staged_apart(nodes.x, given)
        if not are_few(arrays.static_size(np.size(t)), len(nodes.x)):
            return True
        return is_staged_apart(nodes.x, given)  # then it is built once, before any loop

    def _new_table(self, t: Queries, strict: bool = False) -> Table:
        nodes = self._nodes()
        given = self._samples()
        leaves = nodes.tabulate(given, self.axis, working_dtype(t, nodes.x, *given), strict)
        return Table._of(
            _breaks=leaves.breaks,
            _uneven=leaves.uneven,
            _coefficients=leaves.series,
            _weights=leaves.weights,
            _y=leaves.y,
            axis=self.axis,
            extrapolate=self.extrapolate,
            period=self.period,
            _narrow=nodes.x.dtype == np.float32,
            method=nodes.method,
        )

    def _table(self, t: Queries = 0.0) -> Table:
        dtype = working_dtype(t, self.x, self.y, self.slopes)
        return self._kept("table", dtype, lambda: self._new_table(t))
