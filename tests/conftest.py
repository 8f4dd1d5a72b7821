import jax
import pytest

from jaxfh import _primitives

jax.config.update("jax_num_cpu_devices", 4)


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
    target = _primitives.Target
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_primitives, "Target", lambda cpu, devices: target(False, devices))
        yield
    jax.clear_caches()
