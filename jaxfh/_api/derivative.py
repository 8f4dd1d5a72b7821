"""A derivative as an object, and the methods that it shares with every curve."""

from jax import Array

from jaxfh._engine.pytrees import Frozen
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers


class Solvable:
    """A function of t that has derivatives and roots."""

    def __call__(self, t: Numbers, nu: int = 0) -> Array:
        raise NotImplementedError

    def _solve(self, value: Numbers, nu: int) -> Array:
        raise NotImplementedError

    def derivative(self, nu: int = 1) -> "Derivative":
        """The nu-th derivative, as a function of t that has `roots` and `solve`."""
        curve, lower = (self._curve, self.nu) if isinstance(self, Derivative) else (self, 0)
        return Derivative._of(_curve=curve, nu=lower + options.order(nu))

    def solve(self, value: Numbers) -> Array:
        """Every t between the end nodes at which it is `value`, sorted. Needs concrete scalar y."""
        return self._solve(value, 0)

    def roots(self) -> Array:
        """`solve(0)`: every real root between the end nodes, each once."""
        return self.solve(0)


class Derivative(Solvable, Frozen):
    """What `derivative` returns: a callable pytree with the leaves of its curve.

    Example:
        >>> x = np.linspace(0, 3, 31)
        >>> print(jaxfh.Interpolator(x, np.sin(x)).derivative().roots().round(8))
        [1.57079633]
    """

    _leaves = ("_curve",)
    _static = ("nu",)

    _curve: Solvable
    nu: int

    def __call__(self, t: Numbers, nu: int = 0) -> Array:
        """The derivative at t, or its own nu-th derivative, with the shape of the curve's."""
        return self._curve(t, self.nu + options.order(nu))

    def _solve(self, value: Numbers, nu: int) -> Array:
        return self._curve._solve(value, self.nu + nu)
