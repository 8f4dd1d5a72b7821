import jax
import pytest

import jaxfh  # noqa: F401  (enables float64)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    jax.clear_caches()
