"""The fast build of the pieces and its gradient, beside autodiff of the plain formula."""

import jax
import numpy as np
import pytest
import wild
from numpy.testing import assert_allclose

from jaxfh._api.registry import METHODS
from jaxfh._engine import sizes
from jaxfh._local import joining
from jaxfh._local import method as local

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize(
    ("axes", "count", "d", "method"),
    [((0, 0), 40, 12, "adaptive"), ((0, None), 9, 5, "local"), ((None, 0), 30, 12, "monotone")],
)
def test_tiles_of_members_with_and_without_repeats(kernel, monkeypatch, axes, count, d, method):
    monkeypatch.setattr(sizes, "KNOTS", 10 * count)
    rng = np.random.default_rng(count)
    x = np.stack([wild.nodes(rng, count, repeats=i % 11 < 2) for i in range(23)])
    y, out = rng.normal(0.5, 1, (23, count, 2)).cumsum(1), rng.normal(size=(23, count - 1, 8, 2))
    x, y = (a[0] if axis is None else a for a, axis in zip((x, y), axes, strict=True))

    method = METHODS[method]
    rule = joining.Rule(d, method.traits, method.limiter, method.cut)

    def results(series, **options):
        def one(x, y, out):
            found, pullback = jax.vjp(lambda x, y: series(x, y, rule), x, y)
            return found, *pullback(out)

        return jax.jit(jax.vmap(one, (*axes, 0)), compiler_options=options)(x, y, out)

    plain = results(joining.series, xla_backend_optimization_level=0)
    for got, expected in zip(results(local.series), plain, strict=True):
        size = np.abs(expected).max(tuple(range(1, expected.ndim)), keepdims=True)
        assert_allclose(got / size, expected / size, rtol=0, atol=1e-11)
