import gc
import os

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

os.environ.setdefault("MPLBACKEND", "agg")
# Test workers fill the cores already.
flags = os.environ.get("XLA_FLAGS", "")
os.environ["XLA_FLAGS"] = f"--xla_cpu_parallel_codegen_split_count=1 {flags}"
# The first platform does the work. Host callbacks need the CPU beside it.
named = os.environ.get("JAX_PLATFORMS") or "cpu"
platforms = ",".join(dict.fromkeys([*named.split(","), "cpu"]))
os.environ["JAX_PLATFORMS"] = platforms  # For the processes that tests start.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # They share a GPU.
jax.config.update("jax_platforms", platforms)
jax.config.update("jax_num_cpu_devices", 8)


def pytest_report_header():
    return f"JAX {jax.__version__} on {jax.devices()[0].device_kind}"


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("It needs the CPU's kernels, or several devices.")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "studies":
            item.add_marker("long")
        # A file's tests share compilations and fixtures, so they share a worker.
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.fixture(autouse=True, scope="module")
def quick_collections():
    """Python's collector would otherwise walk all of JAX's caches again and again."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def jax_settings():
    """A page may switch on the compilation cache, in a folder that is soon gone."""
    before = dict(jax.config.values)
    yield
    for name, value in before.items():
        if jax.config.values[name] != value:
            jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
