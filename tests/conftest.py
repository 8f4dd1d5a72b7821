import jax
import pytest

from jaxfh._jax import unstable


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture(scope="class", params=["native", "accelerator"])
def kernel(request):
    """The kernels of the default device, which is a GPU if there is one; then the GPU's."""
    if request.param == "native":
        yield
        return
    target = unstable.Target
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(unstable, "Target", lambda cpu, *rest: target(False, *rest))
        yield
    jax.clear_caches()
