"""What every curve of one variable offers, and a derivative as an object.

Each such curve is a derivative of some order of a `Table`: the order is 0 for an `Interpolator`,
and −1 for an `Antiderivative`. `calculus` does the work for any order.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._api import calculus
from jaxfh._engine.pytrees import Frozen
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers, Queries

if TYPE_CHECKING:
    from jaxfh._api.table import Table


class CurveInterface:
    """A function of t with derivatives, integrals, roots and an inverse."""

    def __call__(self, t: Numbers, nu: int = 0) -> Array:
        raise NotImplementedError

    def _table_and_order(self) -> tuple[Table, int]:
        """The table of which this is a derivative, and the order of that."""
        raise NotImplementedError

    def _inverse(self, v: Queries) -> Array:
        table, order = self._table_and_order()
        return calculus.inverse(table, v, order)

    def _differentiated(self, nu: int) -> Derivative:
        return Derivative._of(_curve=self, nu=nu)

    def derivative(self, nu: int = 1) -> Derivative:
        """A derivative, as a function of t that has all the methods of a curve.

        Args:
            nu: Its order, a static integer.

        Returns:
            A `Derivative`.

        Raises:
            ValueError: If nu is negative.

        Examples:
            >>> slope = jaxfh.Interpolator([0, 1, 2], [0, 1, 4]).derivative()
            >>> print(f"{slope(1.5):.4f}")
            3.0000
        """
        return self._differentiated(options.order(nu))

    def integrate(self, a: Numbers, b: Numbers) -> Array:
        """The integral from a to b. Outside the nodes it integrates the extrapolation.

        Each call sums all the pieces of the curve's table. For many calls, keep `antiderivative()`.
        A jump in a curve adds nothing to the integral of its derivative.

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
        lower = inputs.queries(a, "a")
        upper = inputs.queries(b, "b")
        try:
            jnp.broadcast_shapes(np.shape(lower), np.shape(upper))
        except ValueError:
            raise ValueError(
                f"a has shape {np.shape(lower)} and b {np.shape(upper)}. Make them broadcast."
            ) from None
        table, order = self._table_and_order()
        return calculus.between(table, [lower, upper], order)

    def inverse(self, v: Numbers) -> Array:
        """The t at which the curve is v, for y that rises or falls strictly along x.

        It lies between the two nodes whose values bracket v, and is differentiable in v, y and x.
        With "monotone" or "linear", y may have flat stretches, and the smallest t is given.
        For a `Derivative`, its own values at the nodes take the place of y.

        Args:
            v: Real values, of any shape. Beyond the range of y it follows the tangent. There
                `extrapolate="clamp"` gives the end node, and the other settings give NaN.
                A `Derivative` gives NaN there with every setting.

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

    def solve(self, value: Numbers) -> Array:
        """Each t between the end nodes at which this function is `value`.

        Args:
            value: One concrete real number.

        Returns:
            A sorted array of shape (k,), which holds each solution once.

        Raises:
            TypeError: If x, y or the value is traced, since k depends on them.
            ValueError: If y is not one real value for each node, or every t is a solution.

        Examples:
            >>> print(jaxfh.Interpolator([0, 1, 2], [1, 0, 1]).solve(0.25).round(6))
            [0.5 1.5]
        """
        table, order = self._table_and_order()
        return calculus.solutions(table, value, order)

    def roots(self) -> Array:
        """The roots between the end nodes, as from `solve(0)`.

        Returns:
            A sorted array of shape (k,), which holds each root once.

        Raises:
            TypeError: If x or y is traced, since k depends on them.
            ValueError: If y is not one real value for each node, or every t is a root.

        Examples:
            >>> print(jaxfh.Interpolator([0, 1, 2], [-2, -1, 2]).roots().round(6))
            [1.414214]
        """
        return self.solve(0)


class Derivative(CurveInterface, Frozen):
    """What `derivative` returns: a callable pytree with the leaves of its curve.

    Like every curve, it has `derivative`, `integrate`, `roots`, `solve` and `inverse`.

    Attributes:
        nu: The order of the derivative.

    Examples:
        >>> x = np.linspace(0, 3, 31)
        >>> print(jaxfh.Interpolator(x, np.sin(x)).derivative().roots().round(8))
        [1.57079633]
    """

    _leaves = ("_curve",)
    _static = ("nu",)

    _curve: CurveInterface
    nu: int

    def __call__(self, t: Numbers, nu: int = 0) -> Array:
        """The derivative at t, or a further derivative of it.

        Args:
            t: Real queries, of any shape.
            nu: The further order, a static integer.

        Returns:
            An array shaped like the curve's values at t.

        Raises:
            ValueError: If nu is negative.

        Examples:
            >>> slope = jaxfh.Interpolator([0, 1, 2], [0, 1, 4]).derivative()
            >>> print(f"{slope(1.5, nu=1):.4f}")
            2.0000
        """
        return self._curve(t, self.nu + options.order(nu))

    def _table_and_order(self) -> tuple[Table, int]:
        table, order = self._curve._table_and_order()
        return table, order + self.nu

    def _inverse(self, v: Queries) -> Array:
        return super()._inverse(v) if self.nu else self._curve._inverse(v)

    def _differentiated(self, nu: int) -> Derivative:
        return self._curve._differentiated(self.nu + nu)
