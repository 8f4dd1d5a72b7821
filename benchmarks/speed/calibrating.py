"""`fit` and `smooth`: their time over that of SciPy's splines."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import make_lsq_spline, make_smoothing_spline

import jaxfh
from benchmarks.speed.problems import RANDOM
from benchmarks.speed.timing import best, compiled, ms, ratio, row, seconds


def many_rows() -> None:
    """The rows are in no order. SciPy needs them sorted, so it is timed with and without that."""

    def spline(t: np.ndarray, observed: np.ndarray, sort: bool) -> object:
        order = np.argsort(t) if sort else slice(None)
        return make_lsq_spline(t[order], observed[order], np.pad(x, 3, "edge"), method="norm-eq")

    row("10^6 rows on 256 nodes", "first call", "jaxfh", "SciPy", "ours/its", "if sorted")
    x, t = np.linspace(0, 1, 256), RANDOM.random(10**6)
    observed = np.sin(20 * t) + 0.1 * RANDOM.normal(size=t.size)
    ordered = [a[np.argsort(t)] for a in (t, observed)]
    peers = partial(spline, t, observed, True), partial(spline, *ordered, False)
    cases = {
        "fit, local": partial(jaxfh.fit, x, t, observed, method="local"),
        "fit, rational": partial(jaxfh.fit, x, t, observed),
        "smooth": partial(jaxfh.smooth, t, observed, x=x),
    }
    for label, call in cases.items():
        first, (a, b, c) = seconds(call), best(call, *peers)
        row(label, ms(first), ms(a), ms(b), ratio(a, b), ratio(a, c))


def many_curves() -> None:
    row("smooth: 200 curves of 300 rows", "first call", "jaxfh", "SciPy", "ours/its")
    ts = np.sort(RANDOM.random((200, 300)))
    for label, t, axis in ("the same t", ts[0], None), ("each its own t", ts, 0):
        observed = np.sin(7 * t) + 0.1 * RANDOM.normal(size=ts.shape)
        some = [*zip(np.broadcast_to(t, ts.shape)[:10], observed, strict=False)]
        batched = jax.jit(jax.vmap(jaxfh.smooth, (axis, 0)))
        first = seconds(call := partial(batched, jnp.asarray(t), jnp.asarray(observed)))
        a, b = best(call, lambda some=some: [make_smoothing_spline(*c) for c in some], rounds=3)
        row(label, ms(first), ms(a), ms(20 * b), ratio(a, 20 * b))


def fewer_rows() -> None:
    row("eager: 500 rows, then fewer", "first call", "median", "largest")
    t = RANDOM.random(500)
    observed = np.sin(7 * t) + 0.1 * RANDOM.normal(size=500)
    for label, f in ("fit", partial(jaxfh.fit, np.linspace(0, 1, 20))), ("smooth", jaxfh.smooth):
        first, *rest = (seconds(partial(f, t[:m], observed[:m])) for m in range(500, 460, -3))
        row(label, ms(first), ms(np.median(rest)), ms(max(rest)))


def yield_curve() -> None:
    """The forward rates behind the prices of 40 bonds with yearly coupons."""
    years = np.arange(1.0, 31)
    maturities = RANDOM.integers(1, 31, (40, 1))
    flows = 3.0 * (years <= maturities) + 100 * (years == maturities)
    start = jaxfh.Interpolator(np.linspace(0, 30, 16), np.full(16, 0.03), method="local")

    def prices(rate: jaxfh.Interpolator) -> jax.Array:
        return flows @ jnp.exp(-rate.integrate(0, years))

    observed = prices(start.with_values(0.04 - 0.02 * np.exp(-start.x / 5)))
    observed += 0.05 * RANDOM.normal(size=len(flows))
    jax.clear_caches()
    _, jacobian, _ = compiled(jax.jacfwd(lambda y: prices(start.with_values(y))), start.y)
    jax.clear_caches()
    first = seconds(partial(jaxfh.calibrate, prices, start, observed))
    row("calibrate: a yield curve", "first call", "its Jacobian", "ours/its")
    row("16 nodes, 40 bonds", ms(first), ms(jacobian), ratio(first, jacobian))


def calibration() -> None:
    many_rows()
    many_curves()
    fewer_rows()
    yield_curve()
