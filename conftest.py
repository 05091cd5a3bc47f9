"""Settings for the tests and for the examples in docstrings."""

import gc
import os
import tempfile
from importlib.metadata import version

# Nearly all of the suite's time is compiling, so optimise less. Four devices test sharding.
if not os.environ.get("JAXPROX_TEST_AS_USER"):
    os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=4"
    if version("jaxlib").startswith("0.10."):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
        os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["MPLBACKEND"] = "agg"
# With a worker on each core, LAPACK's threads would spin while they wait for one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Files and workers share many programs. The cache lasts for one run only.
if "JAXPROX_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory()
    os.environ["JAXPROX_TEST_CACHE"] = _cache.name

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxprox as jp

jax.config.update("jax_compilation_cache_dir", os.environ["JAXPROX_TEST_CACHE"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


# Tracing makes millions of objects and few cycles, so collecting often finds little.
gc.set_threshold(100_000)

_IN_CI = {}


def pytest_itemcollected(item):
    case = item.callspec.id if hasattr(item, "callspec") else None
    for name in ("slow", "exhaustive"):
        if any(case in mark.args for mark in item.iter_markers(f"{name}_for")):
            item.add_marker(name)
    function = item.nodeid.partition("[")[0]
    if grid := item.get_closest_marker("grid"):
        chosen = case in grid.args if grid.args else function not in _IN_CI
        item.add_marker("slow" if chosen else "exhaustive")
    _IN_CI[function] = _IN_CI.get(function) or not item.get_closest_marker("exhaustive")


@pytest.fixture
def functions_in_ci():
    """For each test function that was collected, whether CI runs a case of it."""
    return _IN_CI


@pytest.fixture
def compiles(caplog):
    """The number of programs that a call compiles, and its result."""

    def count(function, *args, **options):
        caplog.clear()
        with jax.log_compiles():
            result = function(*args, **options)
        return caplog.text.count("Compiling"), result

    # The control: were JAX to reword its log, every count would be zero.
    assert count(jax.jit(lambda x: x + 1), 1.0)[0] == 1
    return count


@pytest.fixture(autouse=True)
def _precision(request, doctest_namespace):
    """Tests run with float64 allowed; examples run as a new user would run them, without."""
    modules = {name: getattr(jp, name) for name in ("losses", "operators", "penalties", "solvers")}
    doctest_namespace.update(modules, jax=jax, jnp=jnp, jp=jp, optax=optax)
    with jax.enable_x64(not isinstance(request.node, pytest.DoctestItem)):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled kernel takes memory maps, of which Linux allows a process 65,530."""
    yield
    jax.clear_caches()
    gc.unfreeze()
    gc.collect()


@pytest.fixture(autouse=True)
def _spare_the_collector():
    """Tracing makes many objects, and each collection would walk all that earlier tests left."""
    gc.freeze()
