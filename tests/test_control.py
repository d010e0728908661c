"""Stopping a solve, and the threads that it uses."""

import itertools
import signal
import subprocess
import sys
import threading
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import threadpoolctl

import jaxrs
from jaxrs.runtime import deadline, workers
from tests.support import ROOT, close, slow, solved

ENDLESS = """
import sys, jax, jaxrs, numpy as np
jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
if sys.argv[1] == "program":
    A = random.normal(size=(30, 9))
    program = jaxrs.ConeProgram(A, np.ones(30), -A.sum(0), cones=[jaxrs.Nonneg(30)])
    run = lambda **settings: jaxrs.solve(program, **settings)
else:
    model = jaxrs.models.portfolio(random.normal(0, 0.1, (16, 3)), 2.0, rule=sys.argv[1])
    run = lambda **settings: jaxrs.robust(model, 0.01, **settings)
run()
try:
    print("solving", flush=True)
    run(tol=1e-300, max_iter=10**9)
except KeyboardInterrupt:
    print(int(run().status))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it sends SIGINT")
@pytest.mark.parametrize("kind", slow(["program", "dual"], but=["program"]))
def test_ctrl_c_stops_a_solve_that_would_run_for_hours(kind):
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS, kind],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        try:
            assert child.stdout.readline() == "solving\n"
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(0.5)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120)[0] == "0\n"
        finally:
            child.kill()


def endless(**settings):
    """No iterate meets this tolerance, so only a limit ends the solve."""
    A = np.random.default_rng(0).normal(size=(30, 9))
    program = jaxrs.ConeProgram(A, np.ones(30), -A.sum(0), cones=[jaxrs.Nonneg(30)])
    return jaxrs.solve(program, **{"tol": 1e-300, "max_iter": 10**9, **settings})


@pytest.mark.parametrize("method", slow(["admm", "pdhg"], but=["admm"]))
@pytest.mark.parametrize("seconds", [1e-9, 0.05])
def test_a_time_limit_returns_the_best_point_so_far(method, seconds):
    """However far this machine gets in the time, a limit on iterations there gives the same point."""
    cut = endless(method=method, time_limit=seconds)
    assert cut.status == jaxrs.Status.MAX_ITER and 0 < cut.iterations < 10**9
    close(cut.x, endless(method=method, max_iter=int(cut.iterations)).x)


def test_a_time_limit_that_is_not_reached_changes_nothing():
    plain = solved(endless(tol=1e-6))
    for seconds in (3600, np.inf):
        limited = endless(tol=1e-6, time_limit=seconds)
        assert limited.iterations == plain.iterations
        close(limited.x, plain.x)
    with pytest.raises(ValueError, match="plain calls"):
        jax.jit(lambda: endless(time_limit=1).x)()
    with pytest.raises(ValueError, match="positive number"):
        endless(time_limit=0)


@pytest.mark.parametrize(("seconds", "iterations"), [(0.5, 50), (7.0, 300)])
def test_an_accelerator_turns_the_time_into_iterations(seconds, iterations, monkeypatch):
    """By a clock on which the pilot's 50 iterations take one second."""
    monkeypatch.setattr(deadline, "device", lambda: SimpleNamespace(platform="gpu"))
    monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    assert endless(time_limit=seconds).iterations == iterations


@pytest.mark.parametrize("rule", slow(["exact", "dual"], but=["exact"]))
def test_a_time_limit_returns_a_k_that_holds(rule, monkeypatch):
    returns = np.random.default_rng(0).normal(0.05, 0.1, (16, 3))
    model = jaxrs.models.portfolio(returns, 2.0, rule=rule)
    whole = solved(jaxrs.satisfice(model, 0.0))
    close(solved(jaxrs.satisfice(model, 0.0, time_limit=3600)).k, whole.k)
    monkeypatch.setattr(threading.Timer, "start", lambda timer: timer.function())  # up at once
    cut = jaxrs.satisfice(model, 0.0, time_limit=3600)
    assert cut.iterations < whole.iterations and cut.status != jaxrs.Status.SOLVED
    assert cut.k >= whole.k * (1 - 1e-4)


def test_blas_has_one_thread_in_workers_and_gets_its_others_back():
    def threads(_=None):
        return {pool["num_threads"] for pool in workers._blas().info()}

    threads()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()  # some libraries are built with one thread
        assert list(workers.each(threads, range(3))) == [{1}] * 3
        assert threads() == before and 2 in before


@pytest.mark.slow
def test_a_time_limit_for_data_on_another_device():
    script = """
import jax, jaxrs
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
program = jaxrs.ConeProgram([[-1.0]], [-1.0], [1.0], cones=[jaxrs.Nonneg(1)])
found = jaxrs.solve(jax.device_put(program, jax.devices()[1]), time_limit=60)
print(found.status, f"{found.x[0]:.3f}")
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT) == b"0 1.000\n"
