"""What the programs look like to JAX's persistent cache."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import hashlib, jax, jaxfh, numpy as np

def loss(t, x, y):
    return jaxfh.Interpolator(x, y, extrapolate="clamp").integrate(x[0], t).sum()

mesh = jax.sharding.AbstractMesh((1, 1, 1), tuple("abc"), (jax.sharding.AxisType.Auto,) * 3)
sharded = jax.shard_map(
    lambda t, y: jaxfh.interp(t, [0, 1], y),
    mesh=mesh, in_specs=(jax.P(tuple("abc")), jax.P()), out_specs=jax.P(tuple("abc")),
)
t, x = np.zeros(9), np.zeros(5)
for f, arguments in (jax.grad(loss, (0, 1, 2)), (t, x, x)), (sharded, (t, x[:2])):
    traced = jax.jit(f).trace(*arguments)
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    print(hashlib.sha256(text.encode()).hexdigest())
"""


@pytest.mark.slow
def test_the_same_call_gives_the_same_program_in_every_process():
    """Python orders a set of strings by their hashes, which differ between processes."""
    environments = [os.environ | {"PYTHONHASHSEED": seed} for seed in "14"]  # two orders
    command = [sys.executable, "-c", SCRIPT]
    (digests,) = {subprocess.check_output(command, env=e, text=True) for e in environments}
    assert len(digests.split()) == 2
