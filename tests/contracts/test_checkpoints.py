"""The way to checkpoint a table, with Orbax, and a trainable y in Flax NNX."""

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfh

X, T = np.linspace(1, 3, 9), np.linspace(1, 3, 40)


@pytest.mark.parametrize("e", [0, 4])
@pytest.mark.slow
def test_checkpoint_the_interpolator_and_tabulate_after(e, tmp_path):
    r = jaxfh.Interpolator(X, np.sin(X), e=e)
    skeleton = jax.eval_shape(lambda: jaxfh.Interpolator(X, 0 * X, e=e))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "curve", {"curve": r})
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "curve", {"curve": skeleton})["curve"]
    assert_array_equal(restored.tabulate()(T), r.tabulate()(T))


def test_flax_trains_y(nnx):
    class Curve(nnx.Module):
        def __init__(self):
            self.y = nnx.Param(jax.numpy.zeros(len(X)))

        def __call__(self, t):
            return jaxfh.interp(t, X, self.y[...])

    model = Curve()
    optimiser = nnx.Optimizer(model, optax.sgd(1.0, momentum=0.8), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimiser):
        optimiser.update(model, nnx.grad(lambda m: ((m(T) - T**2) ** 2).mean())(model))

    for _ in range(300):
        step(model, optimiser)
    assert_allclose(model.y[...], X**2, rtol=0, atol=1e-8)
