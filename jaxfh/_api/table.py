"""The public table, the methods that an `Interpolator` shares with it, and their antiderivative."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._api import calculus
from jaxfh._api.calculus import Tabular
from jaxfh._api.derivative import Solvable
from jaxfh._engine.arrays import is_traced, on_host
from jaxfh._engine.pytrees import Frozen
from jaxfh._engine.unstable import at_source
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers, Queries


class Integrable(Solvable):
    """A function of t that has a table, and so integrals and an inverse."""

    def _table(self) -> Table:
        raise NotImplementedError

    def _inverse(self, v: Queries) -> Array:
        raise NotImplementedError

    def _solve(self, value: Numbers, nu: int) -> Array:
        return calculus.solutions(self._table(), value, nu)

    def integrate(self, a: Numbers, b: Numbers) -> Array:
        """The integral from a to b. Outside the nodes it integrates the extrapolation.

        Each call sums all the pieces of the curve's table. For many calls, keep `antiderivative()`.

        Args:
            a: The lower limits, of any shape. They may be infinite.
            b: The upper limits, which broadcast with a.

        Returns:
            An array shaped like the curve's values, with the limits in the place of t.

        Raises:
            ValueError: If a and b do not broadcast, or as `Interpolator.tabulate` does.

        Examples:
            >>> r = jaxfh.Interpolator([0, 1, 2], [0, 1, 4])
            >>> print(r.integrate(0, [0.3, 1.5]).round(6))
            [0.009 1.125]
        """
        lower, upper = inputs.queries(a, "a"), inputs.queries(b, "b")
        try:
            jnp.broadcast_shapes(np.shape(lower), np.shape(upper))
        except ValueError:
            raise ValueError(
                f"a has shape {np.shape(lower)} and b {np.shape(upper)}. Make them broadcast."
            ) from None
        return calculus.between(self._table(), [lower, upper])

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
        with at_source(own := self._table()):
            table, starts, means = calculus.antiderivative(own)
        return Antiderivative._of(_table=table, _starts=starts, _means=means)

    def inverse(self, v: Numbers) -> Array:
        """The t at which the curve is v, for y that rises or falls strictly along x.

        It lies between the two nodes whose values bracket v, and is differentiable in v, y and x.
        With "monotone" or "linear", y may have flat stretches, and the smallest t is given.

        Args:
            v: Real values, of any shape. Beyond the range of y it follows the tangent. There
                `extrapolate="clamp"` gives the end node, and the other settings give NaN.

        Returns:
            An array of the shape of v.

        Raises:
            ValueError: If y is not one real value for each of two or more nodes, or there is a
                period. Also if y is not monotone; traced, that gives NaN.

        Examples:
            >>> r = jaxfh.Interpolator([0, 1, 2], [0, 1, 4])
            >>> print(f"{r.inverse(2.0):.6f}")
            1.414214
        """
        return self._inverse(inputs.queries(v, "v"))


class Table(Tabular, Integrable, Frozen):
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

    def _inverse(self, v: Queries) -> Array:
        calculus.require_invertible(self._x, self._y, self.period, self._traits)
        return calculus.inverse(self, [v], self._y.dtype == np.float32)


class Antiderivative(Frozen):
    """What `antiderivative` returns: a callable pytree that is 0 at the smallest node.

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
        if nu := options.order(nu):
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
        y = self._table._y
        calculus.require_one_channel(y, "inverse")
        if len(y) == 1 or not (is_traced(y) or len({*np.sign(on_host(y))} - {0}) == 1):
            raise ValueError(
                "y changes sign, is 0 throughout or has one node, so its integral has no inverse. "
                "Give two or more values of one sign, as of a density."
            )
        return calculus.quantile(self._table, [inputs.queries(v, "v")], self._starts, self._means)
