"""select_degrees against the true errors of all pairs."""

import exact
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import FloaterHormannInterpolator

import jaxfh
from jaxfh._rational import quotient, weights
from jaxfh._rational.validation import leave_one_out


def runge(u):
    return 1 / (1 + (10 * u - 5) ** 2)


def plain(t, x, y, d, e):
    """The formula in NumPy. The reference would take seconds for all pairs of degrees."""
    w = weights.line(x, d, e, False, d)
    with np.errstate(all="ignore"):
        return np.nan_to_num(quotient.basis(w, quotient.place(w, t)) @ y, nan=np.inf)


def test_leave_one_out_is_the_reference_without_that_node():
    x, y, held = exact.nodes("jittered", 40), exact.noise(41, 1), np.array([1, 2, 9, 20, 38, 39])
    for d, e in (0, 0), (5, 0), (7, 3):
        without = [
            jaxfh.reference.interp(x[k], np.delete(x, k), np.delete(y, k), d=d, e=e) for k in held
        ]
        assert_allclose(
            leave_one_out(x, y, held, d, False)[e], abs(without - y[held, 0]), rtol=1e-10, atol=0
        )


@pytest.mark.parametrize(
    ("kind", "f", "noise"),
    [
        ("equispaced", runge, 0),
        ("equispaced", runge, 1e-3),
        ("chebyshev", runge, 0),
        ("logarithmic", lambda u: np.log(u + 1e-3), 0),
        ("random", runge, 0),
    ],
)
@pytest.mark.sample("equispaced-runge-0", "random-runge-0")
def test_close_to_the_best_pair(kind, f, noise):
    x = exact.nodes(kind, 32)
    x = (x - x[0]) / np.ptp(x)
    y, t = f(x) + noise * exact.noise(33), (x[:-1] + np.diff(x) * [[0.2], [0.5], [0.8]]).ravel()
    errors = {
        (d, e): np.abs(plain(t, x, y, d, e) - f(t)).max() for d in range(21) for e in range(d + 1)
    }
    choice = jaxfh.select_degrees(x[::-1], [y[::-1]], axis=1)
    assert errors[choice.d, choice.e] <= 5 * min(errors.values())
    assert 0.1 < choice.error / errors[choice.d, choice.e] < 100
    constant = jaxfh.lebesgue_constant(x, d=choice.d, e=choice.e)
    assert_allclose(choice.lebesgue_constant, constant, rtol=0.01, atol=0)


def test_long_table_with_a_narrow_feature():
    def f(t):
        return np.tanh((t - 1234.5) / 6)

    x, t = np.arange(3000.0), np.arange(2999) + 0.5
    choice = jaxfh.select_degrees(x, f(x))
    error = np.abs(jaxfh.interp(t, x, f(x), d=choice.d, e=choice.e) - f(t)).max()
    assert error <= 5 * np.abs(FloaterHormannInterpolator(x, f(x), d=8)(t) - f(t)).max()
    assert choice.error >= error


def test_without_values():
    even, graded = (jaxfh.select_degrees(exact.nodes(k, 64)) for k in ("equispaced", "logarithmic"))
    assert even.error is None
    assert even.d - even.e >= 8 > 2 >= graded.d - graded.e
    assert max(even.lebesgue_constant, graded.lebesgue_constant) < 110


@pytest.mark.parametrize("count", [2, 3, 4, 6])
def test_few_nodes(count):
    x = np.arange(count)
    for y in None, 0 * x, np.exp(1j * x / 9):
        choice = jaxfh.select_degrees(x, y)
        assert 0 <= choice.e <= choice.d < count
        assert y is None or 0 <= choice.error < 1


def test_bad_input():
    with pytest.raises(TypeError, match="traced"):
        jax.jit(jaxfh.select_degrees)(np.arange(5.0))
    with pytest.raises(ValueError, match="one node"):
        jaxfh.select_degrees([1])
    with pytest.raises(ValueError, match=r"y\[1\] is nan"):
        jaxfh.select_degrees([1, 2], [1, np.nan])


def test_among_balanced_weights():
    x, held = exact.nodes("logarithmic", 60), np.array([1, 2, 9, 30, 58, 59])
    y, t = np.log(x), np.sqrt(x[1:] * x[:-1])
    for d, e in (0, 0), (7, 3):
        options = {"d": d, "e": e, "balanced": True}
        without = [
            jaxfh.reference.interp(x[k], np.delete(x, k), np.delete(y, k), **options) for k in held
        ]
        got = leave_one_out(x, y[:, None], held, d, True)[e]
        assert_allclose(got, abs(without - y[held]), rtol=1e-5, atol=0)

    def error(balanced):
        choice = jaxfh.select_degrees(x, y, balanced=balanced)
        got = jaxfh.reference.interp(t, x, y, d=choice.d, e=choice.e, balanced=balanced)
        return np.abs(got - np.log(t)).max()

    assert error(True) < 1e-5 < 1e-4 < error(None)


def test_the_error_is_no_finer_than_the_data():
    x = np.linspace(1, 3, 17, dtype=np.float32)
    assert 5e-8 < jaxfh.select_degrees(x, (x - 1) * (3 - x)).error < 1e-6
