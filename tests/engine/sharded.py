"""Sharding over four simulated devices. `test_devices.py` runs it in a process of its own."""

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
        ("explicit, no context", (-1,), ()),
        ("auto", (-1,), ()),
        ("shard_map", (-1,), ()),
        ("explicit", (1531, 4), (9,)),
    ],
)
@pytest.mark.sample("explicit, no context-shape0-channels0", "shard_map-shape2-channels2")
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
        assert_allclose(a, b, rtol=0, atol=1e-13 * np.abs(b).max())
    for array in got[:2]:
        assert array.sharding.is_equivalent_to(t.sharding, array.ndim)
    assert collectives(forward) == []
    assert {kind for kind, _ in collectives(backward)} == {"all-reduce"}
    assert max(size for _, size in collectives(backward)) <= y.size


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.sample("AxisType.Explicit")
def test_sharded_batch_of_values(kind):
    mesh, batch = mesh_of(kind), exact.noise(4, 31)
    expected = jaxfh.reference.interp(T, X, batch.T, d=6, e=2).T
    with jax.set_mesh(mesh):
        y = jax.device_put(batch, P("q"))
        for out in jax.vmap(at, (None, 0))(T, y), jaxfh.interp(T, X, y, d=6, e=2, axis=1):
            assert_allclose(out, expected, rtol=0, atol=1e-13)
            assert out.sharding.is_equivalent_to(y.sharding, 2)


@pytest.mark.slow
def test_vmap_over_sharded_queries_with_traced_nodes():
    expected = R(T, nu=1)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        t = jax.device_put(T, P("q"))
        out = jax.jit(lambda r, t: jax.vmap(jax.grad(r))(t))(R, t)
    assert_allclose(out, expected, rtol=0, atol=1e-11)
    assert out.sharding.is_equivalent_to(t.sharding, 1)


def table_at(t, y):
    return R.with_values(y).tabulate()(t)


def integral_at(t, y):
    return R.with_values(y).integrate(0.0, t)


def grid_at(t, y):
    return jaxfh.GridInterpolator((X, X[:3]), y[:, None] + 0 * X[None, :3], d=(6, 0), e=(2, 0))(
        (t, t)
    )


def grid_table_at(t, y):
    return jaxfh.GridInterpolator((X,), y, d=6, e=2, extrapolate="clamp").tabulate(16)((t,))


@pytest.mark.parametrize("f", [table_at, integral_at])
@pytest.mark.sample("table_at")
def test_gradient_with_one_outside_query_on_one_device(f):
    t = np.r_[T[:7], 1.01]
    expected = jax.jit(jax.grad(lambda y: f(t, y).sum()))(Y)
    mesh = mesh_of(AxisType.Auto)
    mapped = jax.shard_map(f, mesh=mesh, in_specs=(P("q"), P()), out_specs=P("q"))
    assert_allclose(
        jax.jit(jax.grad(lambda y: mapped(t, y).sum()))(Y), expected, rtol=0, atol=1e-13
    )


@pytest.mark.parametrize("f", [table_at, grid_at, grid_table_at])
@pytest.mark.sample("table_at", "grid_at")
def test_tables_and_grids_shard(f):
    t = np.tile(T, 8)
    expected = np.tile(jaxfh.reference.interp(T, X, Y, d=6, e=2), 8)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        t = jax.device_put(t, P("q"))
        compiled = jax.jit(f).lower(t, Y).compile()
        out = compiled(t, Y)
    assert_allclose(out, expected, rtol=0, atol=1e-8)
    assert out.sharding.is_equivalent_to(t.sharding, 1)
    assert collectives(compiled) == []


@pytest.mark.parametrize(
    ("count", "options", "tabulated"),
    [
        (31, {"d": 3}, False),
        (3, {}, False),
        (31, {"extrapolate": "clamp"}, True),
        (31, {"period": 1.1}, True),
    ],
)
@pytest.mark.sample("31-options0-False")
def test_weights_and_tables_that_hold_empty_arrays(count, options, tabulated):
    """JAX 0.11.2 crashes if one of them is used in a `shard_map`."""
    x, t = np.linspace(0, 1, count), T[:8]
    r = jaxfh.Interpolator(x, x, **options)

    def f(t, y):
        return (r.with_values(y).tabulate() if tabulated else r.with_values(y))(t)

    mapped = jax.shard_map(f, mesh=mesh_of(AxisType.Auto), in_specs=(P("q"), P()), out_specs=P("q"))
    gradient = jax.jit(jax.grad(lambda y: mapped(t, y).sum()))(x)
    rows = jaxfh.reference.interp(t, x, np.eye(count), **r.chosen, period=r.period)
    assert_allclose(gradient, rows.sum(0), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_fit_of_many_observations_on_each_device():
    t = np.tile(np.linspace(0, 1, 5000), 4)
    f = jax.shard_map(
        lambda t: jaxfh.fit([0, 0.5, 1], t, t**2).y,
        mesh=mesh_of(AxisType.Auto),
        in_specs=P("q"),
        out_specs=P("q"),
    )
    assert_allclose(jax.jit(f)(t), [0, 0.25, 1] * 4, rtol=0, atol=1e-13)


def test_an_unflattened_object_moves_between_meshes():
    r, expected = jax.tree.map(lambda a: a, R), jaxfh.reference.interp(T[:8], X, Y, d=6, e=2)
    for devices in jax.devices("cpu")[:2], jax.devices("cpu")[2:]:
        with jax.set_mesh(jax.make_mesh((2,), ("q",), devices=devices)):
            assert_allclose(r(jax.device_put(T[:8], P("q"))), expected, rtol=0, atol=1e-13)
    assert_allclose(r(T[:8]), expected, rtol=0, atol=1e-13)


def test_tiles_follow_the_devices_of_the_call():
    shape = jax.ShapeDtypeStruct((2**16,), float)
    assert "<4x16384x" not in jax.jit(grid_at).lower(shape, Y).as_text()

    mesh = jax.sharding.AbstractMesh((8,), ("q",), axis_types=(AxisType.Auto,))
    wide = jax.ShapeDtypeStruct((2**17,), float, sharding=NamedSharding(mesh, P("q")))
    assert "<8x16384xf64>" in jax.export.export(jax.jit(grid_at))(wide, Y).mlir_module()


@pytest.mark.slow
def test_outer_traced_nodes_inside_shard_map_and_after_it():
    def f(x, y):
        r = jaxfh.Interpolator(x, y, d=6, e=2)
        inside = jax.shard_map(
            lambda t: jaxfh.interp(t, x, y, d=6, e=2) + r(t),
            mesh=mesh_of(AxisType.Auto),
            in_specs=P("q"),
            out_specs=P("q"),
        )
        return inside(T[:8]) + r(T[:8])

    expected = 3 * jaxfh.reference.interp(T[:8], X, Y, d=6, e=2)
    assert_allclose(jax.jit(f)(X, Y), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("style", ["explicit", "auto", "shard_map"])
@pytest.mark.slow
def test_monotone_with_sharded_queries_and_traced_nodes(style):
    def f(t, x, y):
        return jaxfh.interp(t, x, y, method="monotone")

    def gradient(f):
        return jax.jit(jax.grad(lambda *arrays: (f(*arrays) ** 2).sum(), (1, 2)))

    expected, mesh = (
        gradient(f)(T, X, Y),
        mesh_of(AxisType[style.replace("shard_map", "auto").title()]),
    )
    if style == "shard_map":
        f = jax.shard_map(f, mesh=mesh, in_specs=(P("q"), P(), P()), out_specs=P("q"))
    with jax.set_mesh(mesh):
        t = jax.device_put(T, P("q"))
        forward = jax.jit(f).lower(t, X, Y).compile()
        out, got = forward(t, X, Y), gradient(f)(t, X, Y)
    assert_allclose(out, jaxfh.reference.interp(T, X, Y, method="monotone"), rtol=0, atol=1e-12)
    assert_allclose(got, expected, rtol=0, atol=1e-12 * np.abs(expected).max())
    assert out.sharding.is_equivalent_to(t.sharding, 1)
    assert collectives(forward) == []


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.sample("AxisType.Explicit")
def test_local_with_a_sharded_batch_of_values(kind):
    batch = exact.noise(4, 31)
    expected = jaxfh.reference.interp(T, X, batch.T, method="local").T
    with jax.set_mesh(mesh_of(kind)):
        y = jax.device_put(batch, P("q"))
        mapped = jax.vmap(lambda y: jaxfh.interp(T, X, y, method="local"))(y)
        for out in mapped, jaxfh.interp(T, X, y, method="local", axis=1):
            assert_allclose(out, expected, rtol=0, atol=1e-12)
            assert out.sharding.is_equivalent_to(y.sharding, 2)


EAGER = {
    "fit": lambda t, y: jaxfh.fit([0, 0.5, 1], t, y),
    "fit_covariance": lambda t, y: jaxfh.fit_covariance([0, 0.5, 1], t, sigma=0.1),
    "smooth": lambda t, y: jaxfh.smooth(t, y, x=6, sigma=0.1),
    "a local curve": lambda t, y: jaxfh.Interpolator(X, y, method="local")(0.3),
    "roots": lambda t, y: jaxfh.Interpolator(X, y, method="local").roots(),
}


@pytest.mark.parametrize("name", EAGER)
@pytest.mark.parametrize("place", ["one device", "replicated"])
@pytest.mark.sample("one device-fit", "one device-a local curve", "one device-roots", others="slow")
def test_eager_results_lie_where_their_inputs_do(name, place):
    target = jax.devices("cpu")[2]
    if place == "replicated":
        target = NamedSharding(jax.make_mesh((2,), ("q",), devices=jax.devices("cpu")[2:]), P(None))
    t, y = jax.device_put((X, np.sin(5 * X)), target)
    found, expected = (jax.tree.leaves(EAGER[name](*a)) for a in ((t, y), (X, np.sin(5 * X))))
    for got, wanted in zip(found, expected, strict=True):
        assert got.devices() == y.devices()
        assert_allclose(got, wanted, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"period": 1.0}, {"d": 12, "e": 0}])
def test_eager_interp_fetches_only_a_verdict_on_remote_values(monkeypatch, options):
    """Sharded values stand for those on a GPU, since NumPy can read neither without a copy."""
    values = np.sin(2 * np.pi * X[:, None] + np.arange(8))
    sharding = NamedSharding(mesh_of(AxisType.Auto), P(None, "q"))
    fetched = []
    get = jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda a: fetched.append(a.size) or get(a))

    def at(values):
        return jaxfh.interp(T[:5], X, jax.device_put(values, sharding), **options)

    expected = jaxfh.reference.interp(T[:5], X, values, **options)
    assert_allclose(at(values), expected, rtol=0, atol=1e-12)
    assert 1 in fetched and max(fetched) <= len(X)

    values[-1, 3] += 0.5
    if "period" in options:
        with pytest.raises(ValueError, match=r"y disagrees by 0\.5"):
            at(values)
    values[3, 5] += 0.5
    if "d" in options:
        with pytest.warns(jaxfh.ConditioningWarning, match="strays"):
            at(values)
    values[3, 5] = np.nan
    with pytest.raises(ValueError, match=r"y\[3, 5\] is nan"):
        at(values)


@pytest.mark.parametrize("style", ["explicit", "shard_map"])
@pytest.mark.parametrize("kind", ["curve", "grid"])
@pytest.mark.sample("curve-explicit", "grid-shard_map", others="slow")
def test_a_table_that_is_built_under_a_mesh_outlives_it(kind, style):
    r = jaxfh.Interpolator(X, Y)
    g = jaxfh.GridInterpolator((X,), Y)

    def f(t):
        return r(t) if kind == "curve" else g(t[:, None])

    expected = jaxfh.reference.interp(T, X, Y, method=None if kind == "curve" else "adaptive")
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        t = jax.device_put(T, P("q"))
        mapped = f if style == "explicit" else jax.shard_map(f, out_specs=P("q"))
        compiled = jax.jit(mapped).lower(t).compile()
        assert_allclose(compiled(t), expected, rtol=0, atol=1e-12)
    assert collectives(compiled) == []
    assert_allclose(jax.jit(f)(T), expected, rtol=0, atol=1e-12)
