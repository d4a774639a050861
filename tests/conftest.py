"""Tracing and compiling take nearly all of the tests' time, so most of these settings make those cheaper."""

import collections
import gc
import os
import time
from importlib.metadata import version
from pathlib import Path

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent.parent / ".pytest_cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")
# Each worker has one core, so threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

import jax

from jswitch.releases import enable_x64

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 100, 100)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = collections.Counter()
    for item in items:
        if (marker := item.get_closest_marker("quick_case")) and seen[item.function] != marker.args[0]:
            item.add_marker(pytest.mark.slow)
        seen[item.function] += 1


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and time.time() > float(os.environ.get("SLOW_TESTS_DEADLINE", "inf")):
        pytest.skip("the time for slow tests is over; `make test-all` runs them all")


def pytest_sessionfinish():
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def release_programs_of_a_module(request):
    # For the module's own fixtures, which are set up before those of a test.
    optimize_for(request.node)
    yield
    # Each compiled program maps memory, and Linux ends a process that holds 65,530 such maps.
    jax.clear_caches()
    gc.collect()


@pytest.fixture(autouse=True)
def optimize_only_where_it_pays(request):
    optimize_for(request.node)


def optimize_for(node):
    is_disabled = not node.get_closest_marker("long_running")
    if is_disabled != jax.config.read("jax_disable_most_optimizations"):
        jax.config.update("jax_disable_most_optimizations", is_disabled)
        # JAX would otherwise reuse the programs that it compiled under the other setting.
        jax.clear_caches()


def pytest_terminal_summary(terminalreporter):
    """Keep `make test` short as the suite grows: name each test that has outgrown it."""
    for report in terminalreporter.stats.get("passed", []):
        if report.duration > 15 and "slow" not in report.keywords:
            terminalreporter.write_line(f"{report.nodeid} took {report.duration:.0f} s. Shorten it, or mark it slow.")


@pytest.fixture
def usual_promotion():
    """For tests of code that is not ours, such as NumPyro's samplers and the examples of a user's own functions."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture
def float32():
    """JAX's default precision, which users have unless they ask for more."""
    with enable_x64(False):
        yield
