"""Settings that keep the suite short. Most of its time goes to tracing and compiling."""

import gc
import os

os.environ.setdefault("MPLBACKEND", "Agg")
# In the environment, so that subprocesses have them too.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import pytest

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


@pytest.fixture
def optimised():
    """Compile as users do, for tests that spend longer solving than compiling."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(autouse=True, scope="module")
def release_executables():
    """Each compiled kernel takes memory mappings, of which a process has a limited number."""
    yield
    jax.clear_caches()
    gc.collect()
