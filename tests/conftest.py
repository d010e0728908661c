import os
import subprocess
import sys

# Compilation is most of the suite's time. It is far shorter unoptimised, and with XLA's older CPU
# emitters where they still exist. Set XLA_FLAGS, even to nothing, to test with other settings.
_QUICK, _OLDER = "--xla_backend_optimization_level=0", " --xla_cpu_use_fusion_emitters=false"
if "XLA_FLAGS" not in os.environ:
    trial = [sys.executable, "-c", "import jax; jax.devices()"]
    known = subprocess.run(trial, env={**os.environ, "XLA_FLAGS": _OLDER}, capture_output=True)
    os.environ["XLA_FLAGS"] = _QUICK + _OLDER * (known.returncode == 0)
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="session")
def compilation_cache(tmp_path_factory):
    """One cache for this run's workers and subprocesses."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "jax-cache")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)


@pytest.fixture(autouse=True, scope="module")
def release_executables():
    """Each compiled kernel takes memory mappings, of which a process has a limited number."""
    yield
    jax.clear_caches()
