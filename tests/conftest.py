"""Settings that keep the suite short. Most of its time goes to tracing and compiling."""

import contextlib
import gc
import os

os.environ.setdefault("MPLBACKEND", "Agg")
# In the environment, so that subprocesses have them too.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import pytest

from jaxrs.runtime.compiled import executables
from jaxrs.satisficing.lowering import padding

if jax.__version__.startswith("0.10."):  # its older emitters compile sooner
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="session")
def compilation_cache(tmp_path_factory):
    """One new store, and one new cache of JAX's, for this run's workers and subprocesses."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["JAXRS_CACHE_DIR"] = str(base / "store")
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(base / "jax-cache"))
    jax.config.update("jax_compilation_cache_dir", folder)


@pytest.fixture(autouse=True, scope="session")
def shared_executables_are_optimised():
    """Most tests run these, as users do. Code for one shape alone is used too briefly to repay it."""
    compiled = executables.compiled

    def with_effort(key, name, function, types, lasting):
        with _optimised(any(each.shape in padding._TIERS for each in types)):
            return compiled(key, name, function, types, lasting)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(executables, "compiled", with_effort)
        yield


@contextlib.contextmanager
def _optimised(wanted):
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", before and not wanted)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def optimised():
    """Compile as users do, for tests that spend longer solving than compiling."""
    with _optimised(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_executables():
    """Each compiled kernel takes memory mappings, of which a process has a limited number."""
    yield
    jax.clear_caches()
    gc.collect()
