"""The store of compiled code, through new processes where a process's memory would hide it."""

import gc
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrs
from jaxrs.runtime.compiled import executables, folder
from tests.support import ROOT, close, compilations, solved

# The least mean of `exp(bend w)` for `w = x - z` and `x >= 1` is at `x = 1`.
SCRIPT = """
import sys, jax, jaxrs, numpy as np
from tests.support import compilations
jax.config.update("jax_enable_x64", True)
bend, count = float(sys.argv[1]), int(sys.argv[2])
with compilations() as compiled:
    loss = jaxrs.losses.Custom(lambda w: jax.numpy.exp(bend * w))
    evaluation = jaxrs.Composite(loss, lambda x, z: x[0] - z[0])
    samples, box = np.linspace(0, 1, count)[:, None], jaxrs.Box([1], [2])
    model = jaxrs.Model(evaluation, samples, box)
    if sys.argv[3] == "solve":
        value = jaxrs.empirical(model).value
    elif sys.argv[3] == "differentiate":  # the value grows as `exp(bend shift)`
        shifted = lambda shift: jaxrs.empirical(jaxrs.Model(evaluation, samples - shift, box)).value
        value = jax.grad(shifted)(0.0) / bend
    else:
        value = np.mean(np.asarray(model.losses([1.0])))
print(repr(float(value)), sum("read_off" not in each["fun_name"] for each in compiled))
"""


def only(store):
    """An environment with this store, and no cache of JAX's."""
    return {**os.environ, "JAXRS_CACHE_DIR": str(store), "JAX_ENABLE_COMPILATION_CACHE": "0"}


def start(store, bend=1.0, count=10, job="score", jax_cache=None):
    environment = only(store)
    if jax_cache is not None:
        environment["JAX_ENABLE_COMPILATION_CACHE"] = "1"
        environment["JAX_COMPILATION_CACHE_DIR"] = str(jax_cache)
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, "-c", SCRIPT, str(bend), str(count), job]
    return subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True)


def finish(process):
    """The value, which is checked, and the number of compilations but those that read off a function."""
    value, compiled = process.communicate(timeout=300)[0].split()
    bend, count = float(process.args[3]), int(process.args[4])
    close(float(value), np.mean(np.exp(bend * (1 - np.linspace(0, 1, count)))), rtol=1e-5)
    return float(value), int(compiled)


@pytest.mark.slow
def test_two_processes_at_once_then_a_hit_with_the_same_bits(tmp_path):
    first, second = map(finish, [start(tmp_path, job="solve") for _ in range(2)])
    assert first[1] + second[1] > 0 and first[0] == second[0]
    assert finish(start(tmp_path, job="solve")) == (first[0], 0)
    assert finish(start(tmp_path, count=11, job="solve"))[1] == 0  # the same bucket


@pytest.mark.slow
def test_a_second_process_differentiates_the_results_of_stored_code(tmp_path):
    first, second = (finish(start(tmp_path, job="differentiate")) for _ in range(2))
    assert second[0] == first[0] and second[1] < first[1]


@pytest.mark.slow
def test_a_deleted_store_beside_the_cache_of_jax(tmp_path):
    store, cache = tmp_path / "store", tmp_path / "jax"
    finish(start(store, jax_cache=cache))
    shutil.rmtree(store)
    finish(start(store, jax_cache=cache))
    assert finish(start(store, jax_cache=cache))[1] == 0


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_many_shapes_leave_a_bounded_number_of_memory_maps(monkeypatch):
    def maps_after(counts):
        for count in counts:
            close(jaxrs.models.portfolio(np.full((count, 1), 0.1), 0.0).losses([1.0]), -0.1)
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    monkeypatch.setattr(executables, "MOST_LOADED", 4)
    with warnings.catch_warnings(action="ignore"):
        early = maps_after(range(1, 21))
        assert maps_after(range(21, 201)) < early + 200


@pytest.mark.slow
def test_other_losses_damage_and_untrusted_folders(tmp_path):
    store = tmp_path / "new" / "store"
    cold = finish(start(store))[1]
    assert cold > 0 and store.stat().st_mode & 0o077 == 0
    assert finish(start(store, bend=2.0))[1] > 0  # and its value is its own

    for entry in store.iterdir():
        entry.write_bytes(entry.read_bytes()[:-20])
    assert finish(start(store))[1] == cold
    assert finish(start(store))[1] == 0

    store.chmod(0o777)
    assert finish(start(store))[1] == cold


@pytest.mark.parametrize("kind", ["read-only", "shared", "a file", "none"])
def test_a_folder_that_cannot_be_used_is_done_without(tmp_path, monkeypatch, kind):
    (tmp_path / "file").touch()
    tmp_path.chmod({"read-only": 0o500, "shared": 0o770}.get(kind, 0o700))
    place = {"a file": tmp_path / "file" / "store", "none": ""}.get(kind, tmp_path)
    monkeypatch.setenv("JAXRS_CACHE_DIR", str(place))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jax.clear_caches()
    model = jaxrs.models.portfolio([[0.1], [0.3]], 0.0)
    close(model.losses([1.0]), [-0.1, -0.3])
    assert os.listdir(tmp_path) == ["file"]


def test_the_store_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXRS_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(folder, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        folder.write(key, bytes(1000))
        os.utime(tmp_path / f"{key}.jaxrs", (age, age))
    assert folder.read("a") == bytes(1000)
    folder.write("d", bytes(1000))
    assert [key for key in "abcd" if folder.read(key)] == ["a", "c", "d"]


def test_building_checking_and_reading_compile_nothing_and_questions_share_one_executable(
    monkeypatch,
):
    monkeypatch.setenv("JAXRS_CACHE_DIR", "")
    jax.clear_caches()
    returns = np.random.default_rng(0).normal(0.05, 0.1, (10, 2))
    with compilations() as compiled:
        model = jaxrs.models.portfolio(returns, 2.0, jaxrs.Budgeted(1.5))
        jaxrs.models.classification(returns, returns[:, 0] > 0.05, jaxrs.losses.LogExp(), bound=2)
        jaxrs.models.regression(
            returns, returns[:, 0], jaxrs.losses.Huber(), sample_weight=range(10)
        )
        jaxrs.models.markowitz(returns, 1.0)
        assert not compiled
        z0 = float(solved(jaxrs.empirical(model)).value)
        assert len(compiled) == 1  # which also shows that a compilation is seen
        found = solved(jaxrs.satisfice(model, z0 + 0.01))
        solved(jaxrs.robust(model, 0.1, tol=1e-7, warm_start=found))
        solved(jaxrs.frontier(model, z0 + np.array([0.01, 0.02])))
        other = jaxrs.models.portfolio(np.vstack([returns, -returns[:3]]), 1.0, jaxrs.Budgeted(1))
        assert jaxrs.satisfice(other, -1.0).status.item() == jaxrs.Status.INFEASIBLE
        assert "SOLVED" in repr(found) and "Budgeted(gamma=1.5)" in repr(model)
    assert len(compiled) == 1


# The least `‖x‖₁` with `x >= lower`, for a diagonal that a sparse factorisation serves if it is long.
SPARSE = """
import sys, jax, jaxrs, numpy as np, scipy.sparse
from tests.support import compilations
jax.config.update("jax_enable_x64", True)
lower = np.random.default_rng(int(sys.argv[1])).uniform(1, 2, n := int(sys.argv[2]))
program = jaxrs.ConeProgram(-scipy.sparse.eye_array(n), -lower, np.ones(n), cones=[jaxrs.Nonneg(n)])
with compilations() as compiled:
    found = jaxrs.solve(program)
print(np.allclose(found.x, lower, rtol=1e-4), program.sparse, len(compiled) > 0)
"""


@pytest.mark.slow
@pytest.mark.parametrize("size", [10, 5000])
def test_a_sparse_program_is_stored(size, tmp_path):
    for seed in (0, 1):
        command = [sys.executable, "-c", SPARSE, str(seed), str(size)]
        printed = subprocess.check_output(command, cwd=ROOT, env=only(tmp_path), text=True)
        assert printed.split() == ["True", str(size > 10), str(seed == 0)]


# The nearest point of `x >= 0` follows the entries of `b` that are positive.
LAYER = """
import sys, cvxpy as cp, jax, numpy as np
from jaxrs.cvxpy import Layer
from tests.support import compilations
jax.config.update("jax_enable_x64", True)
b, x, at = cp.Parameter(6), cp.Variable(6), np.random.default_rng(int(sys.argv[1])).normal(size=6)
layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - b)), [x >= 0]), [b], [x])
with compilations() as compiled:
    (slope,) = jax.vjp(layer, at)[1]((np.ones(6),))
ours = [each for each in compiled if each["fun_name"].startswith("jit(_")]
print(np.allclose(slope, at > 0, atol=1e-6), len(ours) > 0)
"""


@pytest.mark.slow
def test_all_the_parts_of_a_layer_are_stored(tmp_path):
    for seed in (0, 1):
        command = [sys.executable, "-c", LAYER, str(seed)]
        printed = subprocess.check_output(command, cwd=ROOT, env=only(tmp_path), text=True)
        assert printed.split() == ["True", str(seed == 0)]
