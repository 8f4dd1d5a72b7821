"""Sharding over four simulated devices, and export for accelerators."""

import contextlib
import math
import re

import exact
import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxfh

X, Y = np.linspace(0, 1, 31), exact.noise(31)
T = np.abs(exact.noise(4 * 1531))
R = jaxfh.Interpolator(X, Y, d=6, e=2)
COLLECTIVES = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"


def mesh_of(kind):
    return jax.make_mesh((4,), ("q",), axis_types=(kind,), devices=jax.devices("cpu"))


def at(t, y):
    return R.with_values(y)(t)


def gradients(f):
    return jax.grad(lambda t, y: (f(t, y) ** 2).sum(), (0, 1))


def collectives(compiled):
    """The kind of each collective, and the size of its largest array."""
    found = re.findall(rf"= (.*?) ({COLLECTIVES})(?:-start)?\(", compiled.as_text())
    return [
        (
            kind,
            max(
                math.prod(map(int, filter(None, s.split(","))))
                for s in re.findall(r"\[(.*?)]", types)
            ),
        )
        for types, kind in found
    ]


@pytest.mark.parametrize(
    ("style", "shape", "channels"),
    [
        ("explicit", (-1,), ()),
        ("explicit, no context", (-1,), ()),
        ("auto", (-1,), ()),
        ("shard_map", (-1,), ()),
        ("explicit", (1531, 4), (9,)),
    ],
)
def test_sharded_queries(style, shape, channels):
    mesh = mesh_of(AxisType.Auto if style == "auto" else AxisType.Explicit)
    spec = P(*[None] * (len(shape) - 1), "q")
    whole, y = T.reshape(shape), exact.noise(31, *channels)
    expected = at(whole, y), *jax.jit(gradients(at))(whole, y)
    t = jax.device_put(whole, NamedSharding(mesh, spec))
    f = at
    if style == "shard_map":
        f = jax.shard_map(at, mesh=mesh, in_specs=(spec, P()), out_specs=spec)
    with contextlib.nullcontext() if "no context" in style else jax.set_mesh(mesh):
        forward, backward = (jax.jit(g).lower(t, y).compile() for g in (f, gradients(f)))
        got = forward(t, y), *backward(t, y)
    for a, b in zip(got, expected, strict=True):
        assert_allclose(a, b, atol=1e-13 * np.abs(b).max())
    for array in got[:2]:
        assert array.sharding.is_equivalent_to(t.sharding, array.ndim)
    assert collectives(forward) == []
    assert {kind for kind, _ in collectives(backward)} == {"all-reduce"}
    assert max(size for _, size in collectives(backward)) <= y.size


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_sharded_batch_of_values(kind):
    mesh, batch = mesh_of(kind), exact.noise(4, 31)
    expected = jaxfh.reference.interp(T, X, batch.T, d=6, e=2).T
    with jax.set_mesh(mesh):
        y = jax.device_put(batch, P("q"))
        for out in jax.vmap(at, (None, 0))(T, y), jaxfh.interp(T, X, y, d=6, e=2, axis=1):
            assert_allclose(out, expected, atol=1e-13)
            assert out.sharding.is_equivalent_to(y.sharding, 2)


def test_vmap_over_sharded_queries_with_traced_nodes():
    expected = R(T, nu=1)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        t = jax.device_put(T, P("q"))
        out = jax.jit(lambda r, t: jax.vmap(jax.grad(r))(t))(R, t)
    assert_allclose(out, expected, atol=1e-11)
    assert out.sharding.is_equivalent_to(t.sharding, 1)


def assert_exports(f, *arguments, loops=True):
    text = jax.export.export(jax.jit(f), platforms=["cuda", "rocm", "tpu"])(
        *arguments
    ).mlir_module()
    dots = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in dots)
    assert "callback" not in text
    assert loops or "stablehlo.while" not in text


@pytest.mark.parametrize("channels", [1, 64])
def test_export(channels):
    shapes = (2**20,), (1025,), (1025, channels)
    arguments = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    gradient = jax.value_and_grad(lambda *a: (jaxfh.interp(*a) ** 2).sum(), (0, 1, 2))
    for f in jaxfh.interp, gradient:
        assert_exports(f, *arguments, loops=channels > 1)


def table_at(t, y):
    return R.with_values(y).tabulate()(t)


def grid_at(t, y):
    return jaxfh.GridInterpolator((X, X), y[:, None] * y[None])((t, t))


@pytest.mark.parametrize("f", [table_at, grid_at])
def test_tables_and_grids_export_and_shard(f):
    assert_exports(gradients(f), T, Y)
    expected = f(T, Y)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        t = jax.device_put(T, P("q"))
        for g in f, jax.shard_map(f, in_specs=(P("q"), P()), out_specs=P("q")):
            out = jax.jit(g)(t, Y)
            assert_allclose(out, expected, atol=1e-12)
            assert out.sharding.is_equivalent_to(t.sharding, 1)
