"""The public table, and its antiderivative."""

from __future__ import annotations

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._api import calculus, registry, requirements
from jaxfh._api.interface import CurveInterface
from jaxfh._api.registry import Method
from jaxfh._curves.curve import Traits
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine.arrays import PyTree, to_columns, working_dtype
from jaxfh._engine.pytrees import Frozen
from jaxfh._engine.unstable import at_source
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._inputs.options import Extrapolate
from jaxfh._pieces.polynomial import Pieces


class Tabulable(CurveInterface):
    """A curve that is itself what its table holds, and so has an antiderivative as well."""

    def _table(self) -> Table:
        raise NotImplementedError

    def _table_and_order(self) -> tuple[Table, int]:
        return self._table(), 0

    def antiderivative(self) -> Antiderivative:
        """The integral from the smallest node, as a function of its upper limit.

        Returns:
            An `Antiderivative`.

        Raises:
            ValueError: As `Interpolator.tabulate` does.

        Examples:
            >>> f = jaxfh.Interpolator([0, 1, 2], [0, 1, 4]).antiderivative()
            >>> print(f"{f(1.5):.4f}")
            1.1250
        """
        own = self._table()
        with at_source(own):
            table, starts, means = calculus.antiderivative(own)
        return Antiderivative._of(_table=table, _starts=starts, _means=means)


class Table(Tabulable, Frozen):
    """What `Interpolator.tabulate` returns: the same function to rounding, as Chebyshev pieces.

    A query takes constant time on nearly equispaced nodes, and O(log n) on others. It is a pytree
    whose leaves are derived from x and y. To change y, tabulate again.

    Examples:
        >>> table = jaxfh.Interpolator([0, 1, 2], [0, 1, 4]).tabulate()
        >>> print(f"{table(1.5):.4f} {table.integrate(0, 1.5):.4f}")
        2.2500 1.1250
    """

    _leaves = ("_breaks", "_uneven", "_coefficients", "_weights", "_y")
    _static = ("axis", "extrapolate", "period", "_narrow", "method")

    _breaks: Array
    _uneven: Array  # their `unevenness`
    _coefficients: Array  # (pieces, terms, real columns)
    _weights: PyTree  # what `NodeSet.beyond` needs, with the nodes as `x`; or None
    _y: Array  # sorted along its axis
    axis: int
    extrapolate: Extrapolate
    period: float | None = None
    _narrow: bool = False  # whether the nodes were given in float32
    method: Method | None = "rational"  # None if traced nodes decided

    def __call__(self, t: Numbers, nu: int = 0) -> Array:
        """The curve, or one of its derivatives, at t.

        Args:
            t: Real queries, of any shape.
            nu: The order of the derivative, a static integer.

        Returns:
            An array with the shape and the extrapolation that the `Interpolator` gives.

        Raises:
            ValueError: If nu is negative, or the table is a batch and is used outside `vmap`.

        Examples:
            >>> table = jaxfh.Interpolator([0, 1, 2], [0, 1, 4]).tabulate()
            >>> print(f"{table(1.5, nu=1):.4f}")
            3.0000
        """
        return calculus.derivative(self, [inputs.queries(t)], options.order(nu))

    def _table(self) -> Table:
        return self

    @property
    def _traits(self) -> Traits:
        return registry.named(self.method).traits

    @property
    def _x(self) -> Array:
        """The nodes that `_y` belongs to."""
        return self._breaks if self._weights is None else self._weights.x

    def _pieces(self, *queries: Array) -> Pieces:
        """The same function, in the dtype and with the rules for these queries."""
        if self._breaks.ndim != 1:
            raise ValueError("This Table is a batch, with leading axes. Use it under jax.vmap.")
        dtype = working_dtype(*queries, self._y)
        outside = Outside.of(self.extrapolate, bool(self.period), self._narrow)
        outside = reduce(Outside.for_queries, queries, outside)
        beyond = None
        if outside.has("rational"):
            beyond = registry.named(self.method).beyond(self._weights, dtype)
        return Pieces(
            breaks=jnp.asarray(self._breaks, dtype),
            uneven=jnp.asarray(self._uneven, dtype),
            series=jnp.asarray(self._coefficients, dtype),
            y=to_columns(self._y, self.axis, dtype),
            beyond=beyond,
            traits=self._traits,
            outside=outside,
            period=self.period,
            narrow=self._coefficients.dtype == np.float32,
        )


class Antiderivative(CurveInterface, Frozen):
    """What `antiderivative` returns: a callable pytree that is 0 at the smallest node.

    Like every curve, it has `derivative`, `integrate`, `roots`, `solve` and `inverse`.

    Examples:
        >>> f = jaxfh.Interpolator([0, 1, 2], [0, 1, 4]).antiderivative()
        >>> print(f"{f(1.5) - f(0.3):.4f}")
        1.1160
    """

    _leaves = ("_table", "_starts", "_means")
    _static = ()

    _table: Table
    _starts: Array
    _means: Array

    def __call__(self, t: Numbers, nu: int = 0) -> Array:
        """The integral up to t, or one of its derivatives.

        Args:
            t: Real upper limits, of any shape.
            nu: The order of the derivative, a static integer. With 1 this is the curve.

        Returns:
            An array shaped like the curve's values at t.

        Raises:
            ValueError: If nu is negative, or this is a batch and is used outside `vmap`.

        Examples:
            >>> f = jaxfh.Interpolator([0, 1, 2], [0, 1, 4]).antiderivative()
            >>> print(f"{f(1.5):.4f} {f(1.5, nu=1):.4f}")
            1.1250 2.2500
        """
        nu = options.order(nu)
        if nu:
            return self._table(t, nu - 1)
        return calculus.up_to(self._table, [inputs.queries(t)], self._starts, self._means)

    def inverse(self, v: Numbers) -> Array:
        """The t up to which the integral is v. This samples from a tabulated density.

        Args:
            v: Real values, of any shape.

        Returns:
            An array of the shape of v, with NaN where t would lie beyond the end nodes.

        Raises:
            ValueError: If y is not one real value for each of two or more nodes. Also if y
                changes sign or is 0 throughout; traced, that gives NaN.

        Examples:
            >>> f = jaxfh.Interpolator([0, 1, 2], [0, 1, 4]).antiderivative()
            >>> print(f"{f.inverse(1.125):.4f}")
            1.5000
        """
        return super().inverse(v)

    def _table_and_order(self) -> tuple[Table, int]:
        return self._table, -1

    def _inverse(self, v: Queries) -> Array:
        requirements.density(self._table._y)
        return calculus.quantile(self._table, [v], self._starts, self._means)
