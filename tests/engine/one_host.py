"""One of two processes that share arrays. `test_devices.py` starts it: ADDRESS INDEX."""

import sys

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxfh

address, index = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
mesh = jax.make_mesh((2,), ("hosts",), axis_types=(jax.sharding.AxisType.Auto,))


def spread(array, *spec):
    sharding = jax.NamedSharding(mesh, jax.P(*spec))
    return jax.make_array_from_callback(array.shape, sharding, lambda where: array[where])


def check(got, expected):
    for shard in got.addressable_shards:
        assert_allclose(shard.data, expected[shard.index], rtol=0, atol=1e-12)


x, t = np.arange(6), np.arange(4)
y = np.stack([x**2, 1.0 * x], 1)
expected = np.stack([t**2, t], 1)
check(jaxfh.interp(spread(t, "hosts"), spread(x), spread(y)), expected)
check(jaxfh.interp(t, x, spread(y, None, "hosts")), expected)
check(jaxfh.interp(t, spread(x, "hosts"), y, d=2), expected)
check(jaxfh.fit([0, 5], spread(1.0 * t, "hosts"), spread(2.0 * t, "hosts")).y, np.array([0, 10]))
