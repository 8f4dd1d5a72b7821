"""Export for accelerators; and, in processes of their own, several devices and several hosts."""

import os
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfh

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    "cases",
    [
        pytest.param("not sweep", marks=pytest.mark.slow),
        pytest.param("sweep", marks=pytest.mark.sweep),
    ],
)
def test_four_devices(cases):
    options = ["-q", "-p", "no:cacheprovider", "-m", cases]
    command = [sys.executable, "-m", "pytest", *options, HERE / "sharded.py"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=1200)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)  # only the first host would write to it
    environment |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(HERE.parent.parent)}
    hosts = [
        subprocess.Popen([sys.executable, HERE / "one_host.py", address, str(i)], env=environment)
        for i in range(2)
    ]
    try:
        assert [host.wait(timeout=600) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()


def assert_exports(f, *shapes, loops=True):
    arguments = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    exported = jax.export.export(jax.jit(f), platforms=["cuda", "rocm", "tpu"])(*arguments)
    text = exported.mlir_module()
    dots = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in dots)
    assert "callback" not in text
    assert loops or "stablehlo.while" not in text


def with_gradients(f, arguments):
    return jax.value_and_grad(lambda *a: (f(*a) ** 2).sum(), arguments)


@pytest.mark.parametrize(("batch", "channels"), [((), 1), ((), 64), ((16,), 1)])
@pytest.mark.sample("batch0-1")
@pytest.mark.slow
def test_export(batch, channels):
    rational = partial(jaxfh.interp, method="rational")
    shapes = (*batch, 2**20), (*batch, 1025), (*batch, 1025, channels)
    for method in rational, jaxfh.interp:
        f = jax.vmap(method) if batch else method
        for g in f, with_gradients(f, (0, 1, 2)):
            assert_exports(g, *shapes, loops=channels > 1 or method is not rational)


@pytest.mark.slow
def test_tables_and_grids_export():
    x = np.linspace(0, 1, 31, dtype=np.float32)

    def uses(t, y):
        g = jaxfh.GridInterpolator((x, x), y[:, None] * y[None], method="rational")
        return jaxfh.Interpolator(x, y).tabulate()(t) + g((t, t)) + g.tabulate()((t, t))

    assert_exports(with_gradients(uses, (0, 1)), (5000,), (31,))


@pytest.mark.slow
def test_export_of_traced_nodes_with_float64_off():
    """Their weights are built in float64 all the same, except for a TPU."""
    x = np.float32(np.arange(30) + 0.3 * np.sin(np.arange(60).reshape(2, 30)))
    t, f = np.float32(np.full((2, 3), 7.5)), jax.jit(jax.vmap(lambda t, x: jaxfh.interp(t, x, x)))
    with jax.enable_x64(False):
        queries = jax.ShapeDtypeStruct(jax.export.symbolic_shape("2, m"), np.float32)
        np.testing.assert_allclose(
            jax.export.export(f)(queries, x).call(t, x), t, rtol=1e-6, atol=0
        )
        assert "f64" not in jax.export.export(f, platforms=["tpu"])(t, x).mlir_module()
