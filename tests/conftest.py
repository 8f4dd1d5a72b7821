import gc
import os

import jax
import pytest

from jaxfh._engine import unstable


def pytest_configure(config):
    """Nearly all the time goes into compiling, so workers and later runs share their programs."""
    gc.set_threshold(50_000)  # tracing makes millions of small objects
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # or the workers' threads would fight
    # On a GPU each worker, and each process that a test starts, would reserve most of the memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if hasattr(config, "cache"):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(config.cache.mkdir("jax"))  # for children too
    jax.config.update("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test with a `sample`, all other cases are a `sweep`, or what `others` says."""
    for item in items:
        sample = item.get_closest_marker("sample")
        if sample is not None and item.callspec.id not in sample.args:
            item.add_marker(sample.kwargs.get("others", "sweep"))


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """A `sample` must name cases that exist, or a renamed one would silently stop running."""
    made = yield
    for item in made if isinstance(made, list) else ():
        sample = item.get_closest_marker("sample")
        if sample is not None:
            cases = {case.callspec.id for case in made}
            assert sample.args and {*sample.args} <= cases, f"{item.originalname} has {cases}"
    return made


@pytest.fixture(autouse=True, scope="module")
def _compilation(request):
    """LLVM's optimisations take a quarter of the time. A module marked `optimised` keeps them."""
    optimised = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not optimised)
    gc.collect()
    gc.freeze()  # or each check for leaks would search all that has been imported
    yield
    jax.clear_caches()  # or the compiled code of all modules would fill the memory


@pytest.fixture
def nnx():
    """Flax imports private names of JAX, so for a while after a JAX release it may not load."""
    try:
        from flax import nnx
    except ImportError as error:
        if not str(error.name).startswith("jax._src."):
            raise
        pytest.skip(f"Flax does not load with JAX {jax.__version__}: {error}")
    return nnx


@pytest.fixture
def on_cpu():
    """For a test of the CPU's own kernels or memory, which a GPU would not reach."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture(scope="class", params=["native", "accelerator"])
def kernel(request):
    """The kernels of the default device, which is a GPU if there is one; then the GPU's."""
    if request.param == "native":
        yield
        return
    target = unstable.Target
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(unstable, "Target", lambda cpu, **rest: target(cpu=False, **rest))
        yield
    jax.clear_caches()
