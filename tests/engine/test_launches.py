"""What a GPU would launch, and the benchmark's way of counting that."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxfh
from benchmarks.device.launches import launches, runs_in_a_loop

HLO = """
%one (a: f64[]) -> f64[] {
  %a = f64[] parameter(0)
  ROOT %b = f64[] fusion(%a), kind=kLoop, calls=%inside
}
%two (a: f64[]) -> f64[] {
  %s = ((f64[]), f64[]) fusion-start(%a), calls=%inside
  %d = f64[] fusion-done(%s)
  ROOT %b = (f64[], s32[]) custom-call(%d), custom_call_target="cusolver_gesvdj_ffi"
}
ENTRY %main (a: f64[]) -> f64[] {
  %t = (f64[]) tuple(%a)
  %c = f64[] conditional(%p, %t, %t), branch_computations={%two, %one}
  %w = (f64[]) while(%t), condition=%one, body=%two, backend_config={"known_trip_count":{"n":"10"}}
  ROOT %v = (f64[]) while(%t), condition=%one, body=%LAST
}
"""


def test_the_cheapest_branch_counts_and_each_step_of_a_loop():
    assert launches(HLO.replace("LAST", "one")) == 1 + 10 * 2 + 2
    assert launches(HLO.replace("LAST", "two")) == 1 + 10 * 2 + 3


def test_a_routine_is_found_only_in_a_loop_of_unknown_length():
    assert runs_in_a_loop(HLO.replace("LAST", "two"), "gesvd")
    assert not runs_in_a_loop(HLO.replace("LAST", "one"), "gesvd")


def for_cuda(f, *shapes):
    arguments = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
    return jax.jit(f).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def test_tiles_launch_no_sort():
    x = np.linspace(0, 1, 256)
    text = for_cuda(lambda t, y: jaxfh.interp(t, x, y), (2**20,), (256, 64))
    assert "stablehlo.while" in text
    assert "stablehlo.sort" not in text


@pytest.mark.parametrize("method", ["local", "adaptive", "monotone"])
@pytest.mark.sample("monotone", others="slow")
def test_no_loop_runs_over_degrees_or_terms(method):
    """The only one left looks for repeated nodes, and takes no step if there are none."""
    curve = partial(jaxfh.interp, method=method, d=5)
    gradient = jax.grad(lambda t, x, y: (curve(t, x, y) ** 2).sum(), 2)
    text = for_cuda(gradient, (999,), (30,), (30,))
    assert text.count("stablehlo.while") == 2  # forwards and backwards
