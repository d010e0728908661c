"""Stopping a solve, and the threads that it uses."""

import signal
import subprocess
import sys

import numpy as np
import pytest
import threadpoolctl

import jaxrs
from jaxrs.runtime import workers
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


@pytest.mark.parametrize("rule", slow(["exact", "dual"], but=["exact"]))
def test_a_time_limit_returns_a_k_that_holds(rule):
    returns = np.random.default_rng(0).normal(0.05, 0.1, (16, 3))
    model = jaxrs.models.portfolio(returns, 2.0, rule=rule)
    whole = solved(jaxrs.satisfice(model, 0.0))
    close(solved(jaxrs.satisfice(model, 0.0, time_limit=60)).k, whole.k, rtol=1e-4)
    cut = jaxrs.satisfice(model, 0.0, tol=1e-12, time_limit=1e-9)
    assert cut.iterations == 24 and cut.status != jaxrs.Status.SOLVED  # two short slices
    assert cut.k >= whole.k * (1 - 1e-4)


def test_blas_has_one_thread_in_workers_and_gets_its_others_back():
    def threads(_=None):
        return {pool["num_threads"] for pool in workers._blas().info()}

    threads()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()  # some libraries are built with one thread
        assert list(workers.each(threads, range(3))) == [{1}] * 3
        assert threads() == before and 2 in before
