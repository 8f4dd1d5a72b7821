"""The plain formula, in NumPy and under ordinary autodiff, against multiple precision."""

import exact
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfh._inputs.options import Scheme
from jaxfh._rational import candidates, quotient

pytestmark = pytest.mark.quick

CASES = [
    ("jittered", Scheme(6, 3, False)),
    ("logarithmic", Scheme(6, 2, True)),
    ("jittered", Scheme(4, 0, True, 2.2)),
]


def options_of(scheme):
    return {name: getattr(scheme, name) for name in ("d", "e", "balanced", "period")}


def plain(t, x, y, scheme):
    w = candidates.build(x, scheme)
    return quotient.value(w, y[:, None], quotient.place(w, t))[..., 0]


@pytest.mark.parametrize(("kind", "scheme"), CASES)
def test_in_numpy(kind, scheme):
    x, y = exact.nodes(kind, 14), exact.noise(15)
    t, options = exact.hard_queries(x), options_of(scheme)
    got, w = plain(t, x, y, scheme), candidates.build(x, scheme)
    assert type(got) is np.ndarray
    for values in got, quotient.basis(w, quotient.place(w, t)) @ y:
        assert_allclose(
            values, exact.derivative(t, x, y, **options), rtol=0, atol=exact.tolerance(x, **options)
        )
    assert_array_equal(plain(x, x, y, scheme), y)


@pytest.mark.parametrize(("kind", "scheme"), CASES[1:])
def test_ordinary_autodiff_is_right_at_the_nodes(kind, scheme):
    x, y = exact.nodes(kind, 14), exact.noise(15)
    t, options, direction = exact.hard_queries(x), options_of(scheme), exact.noise(15, seed=1)

    def along_t(f):
        return lambda t, x: jax.jvp(lambda t: f(t, x), (t,), (np.ones(len(t)),))[1]

    @jax.jit
    def derivatives(t, x):
        slope = along_t(lambda t, x: plain(t, x, jax.numpy.asarray(y), scheme))
        return along_t(slope)(t, x), jax.jvp(lambda x: slope(t, x), (x,), (direction,))[1]

    curvature, mixed = derivatives(t, x)
    bound = exact.tolerance(x, nu=2, **options)
    assert_allclose(curvature, exact.derivative(t, x, y, nu=2, **options), atol=bound, rtol=0)
    expected = exact.derivative_in_nodes(t, x, y, direction=direction, nu=1, **options)
    assert_allclose(mixed, expected, atol=bound, rtol=0)
