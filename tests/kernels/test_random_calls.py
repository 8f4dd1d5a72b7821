"""Set JAXFH_DRAWS to the number of calls to draw. Each takes some seconds to compile."""

import os

import pytest
import random_calls

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXFH_DRAWS", 8))))
def test_against_the_plain_formula(seed):
    call, errors = random_calls.errors(seed)
    assert all(error <= 1 for error in errors), (call, errors)
