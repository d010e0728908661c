"""Whole processes that must end. Each is killed, and its test fails, if it does not."""

import subprocess
import sys

import pytest

from tests.support import ROOT

OPENING = """
import os, threading, jax, jax.numpy as jnp, numpy as np, scipy.sparse
if hasattr(os, "sched_setaffinity"):  # XLA's pool then has two threads, which two solves can fill
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jaxrs
jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
"""
SCRIPTS = {
    "tune lot-sizing": """
places = random.uniform(0, 10, (6, 2))
costs = random.uniform(8, 10, 6), 19.0, np.linalg.norm(places[:, None] - places, axis=2)
model = jaxrs.models.lot_sizing(*costs, 20.0, demands=random.uniform(0, 20, (32, 6)))
print(jaxrs.tune(model, 2, steps=0, tol=1e-4).status)
""",
    "tune a newsvendor": """
B, price = np.vstack([np.eye(12)] * 2), random.uniform(2, 3, 12)
stage = jaxrs.Recourse(B, price, lambda x, z: jnp.append(-x, -z), cost=jnp.sum)
model = jaxrs.Model(stage, random.uniform(5, 15, (32, 12)), jaxrs.Box(np.zeros(12), 20))
print(jaxrs.tune(model, 2, steps=0).status)
""",
    "batch CVaR with weights": """
def decide(returns, weights):
    tail = jaxrs.MaxAffine(lambda x, z: jnp.array([x[-1], x[-1] - 10 * (x[:-1] @ z + x[-1])]))
    decisions = jaxrs.Product(jaxrs.Simplex(10), jaxrs.Reals(1))
    model = jaxrs.Model(tail, returns, decisions, penalty=jaxrs.Budgeted(3), sample_weight=weights)
    return jaxrs.satisfice(model, 0.1).status
print(jaxrs.batch(decide, random.normal(0, 0.1, (64, 60, 10)), random.uniform(1, 2, (64, 60))).max())
""",
    "a thread that outlives the main one": """
def late():
    threading.main_thread().join()
    print(jaxrs.solve(jaxrs.ConeProgram([[-1.0]], [-1.0], [1.0], cones=[jaxrs.Nonneg(1)])).status)
jaxrs.solve
threading.Thread(target=late).start()
""",
    "an exit while daemon threads solve": """
A, began = random.normal(size=(60, 30)), threading.Barrier(4)
program = jaxrs.ConeProgram(A, np.ones(60), -A.sum(0), cones=[jaxrs.Nonneg(60)])
def work(tol):
    jaxrs.solve(program, max_iter=1)
    began.wait()
    while True:
        jaxrs.solve(program, tol=tol, max_iter=10**9)
for tol in (1e-6, 1e-6, 1e-300):
    threading.Thread(target=work, args=[tol], daemon=True).start()
began.wait()
threading.Event().wait(0.2)
print(0)
""",
    "an exit during a sparse solve": """
A = scipy.sparse.diags_array(list(random.normal(size=(3, 6000))), offsets=[0, -1, -6000], shape=(12000, 6000))
program = jaxrs.ConeProgram(A, np.ones(12000), -A.tocsr().sum(0), cones=[jaxrs.Nonneg(12000)])
jax.jit(lambda program: jaxrs.solve(program, tol=1e-300, max_iter=600).x)(program)
print(0)
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_it_ends(name):
    command = [sys.executable, "-c", OPENING + SCRIPTS[name]]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout) == (0, "0\n"), done.stderr
