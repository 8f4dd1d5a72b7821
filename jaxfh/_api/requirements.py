"""What roots and inverses need of a curve. Each function raises if it sees that this is lacking."""

import numpy as np
from jax import Array

from jaxfh._axes.arrangement import argsort, unpadded
from jaxfh._curves.curve import Traits
from jaxfh._curves.inversion import obstacles
from jaxfh._engine.arrays import HostOrDevice, is_traced, on_host


def one_channel(y: HostOrDevice, method: str) -> None:
    """One real value for each node."""
    if y.ndim != 1 or y.dtype.kind == "c":
        raise ValueError(
            f"y has shape {y.shape} and dtype {y.dtype}, but {method} needs one real value for "
            "each node. Interpolate one real channel at a time, or call under jax.vmap."
        )


def one_open_curve(y: HostOrDevice, period: float | None) -> None:
    """One channel on two or more nodes, and no period."""
    one_channel(y, "inverse")
    if period is not None:
        raise ValueError(
            f"period = {period} makes every value recur, so there is no inverse. "
            "Use solve(value) for all the t in one period."
        )
    if len(y) == 1:
        raise ValueError("x has one node, so r is constant and has no inverse. Give two or more.")


def _first_turn(x: np.ndarray, y: np.ndarray, traits: Traits) -> float | None:
    """The sorted node at which y departs from the direction in which it sets out, if any."""
    if not obstacles(x, y, traits).any():
        return None
    # `obstacles` takes the direction from the last value, so the first new one is put there.
    first_new = (y != y[0]).argmax()
    wrong = obstacles(np.r_[x, np.inf], np.r_[y, y[first_new]], traits)[:-1]
    return x[wrong.argmax()]


def invertible(x: HostOrDevice, y: HostOrDevice, period: float | None, traits: Traits) -> None:
    """y that rises or falls along x as the method needs."""
    one_open_curve(y, period)
    if is_traced(x, y):
        return
    x = on_host(x)
    order = unpadded(x, argsort(x, x))
    turn = _first_turn(x[order], on_host(y)[order], traits)
    if turn is None:
        return
    fault = "strictly monotone: it stalls or turns"
    remedy = ", or method='monotone' if y only has flat stretches."
    if traits.monotone:
        fault = "monotone: it turns"
        remedy = ". It must not be constant."
    raise ValueError(
        f"y is not {fault} at x = {turn}, so r has no inverse. "
        f"Use solve(value) for every t with r(t) = value{remedy}"
    )


def monotone_derivative(x: Array, heights: Array, order: int) -> None:
    """A derivative whose `heights` at sorted nodes rise or fall strictly."""
    if is_traced(x, heights):
        return
    turn = _first_turn(on_host(x), on_host(heights), Traits())
    if turn is not None:
        raise ValueError(
            f"The derivative of order {order} is not strictly monotone: it stalls or turns at "
            f"x = {turn}, so it has no inverse. Use solve(value) for every t at which it is value."
        )


def density(y: HostOrDevice) -> None:
    """Values of one sign, whose integral is monotone."""
    one_channel(y, "inverse")
    has_one_sign = is_traced(y) or len({*np.sign(on_host(y))} - {0}) == 1
    if len(y) == 1 or not has_one_sign:
        raise ValueError(
            "y changes sign, is 0 throughout or has one node, so its integral has no inverse. "
            "Give two or more values of one sign, as of a density."
        )
