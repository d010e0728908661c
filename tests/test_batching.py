import json
import socket
import subprocess
import sys
import threading
import time

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs.cli import market
from jaxrs.runtime import workers
from tests.support import ROOT, close, solved

MODEL = jaxrs.models.portfolio(market.draw(100, 0), 2.0, jaxrs.Budgeted(3), rule="dual")
TARGET = -0.1
EXACT = jaxrs.models.portfolio(market.draw(100, 0), 2.0, jaxrs.Budgeted(3), rule="exact")
LEVELS = np.linspace(1, 2, 11)


def least_norm(level):
    program = jaxrs.ConeProgram(
        np.ones((1, 2)), jnp.array([level]), np.zeros(2), np.eye(2), [jaxrs.Zero(1)]
    )
    return jaxrs.solve(program)


def test_chunks_with_progress(capsys):
    found = solved(jaxrs.batch(least_norm, LEVELS, chunk_size=4, progress=True))
    close(found.x, np.outer(LEVELS, [0.5, 0.5]), rtol=1e-5)
    assert "/11" in capsys.readouterr().err and "11 SOLVED" in repr(found)
    with pytest.raises(ValueError, match="leading axis"):
        jaxrs.batch(least_norm, 1.0)


def test_work_is_shared_and_an_error_stops_it():
    started = []

    def work(item):
        started.append(threading.get_ident())
        if item == 5:
            raise KeyboardInterrupt
        time.sleep(0.02)
        return jnp.zeros(1).dtype

    assert set(workers.each(work, [0] * 4 * workers.cores())) == {np.dtype(float)}
    assert len(set(started)) == workers.cores()
    with pytest.raises(KeyboardInterrupt):
        list(workers.each(work, range(10_000)))
    assert len(started) < 100 * workers.cores()


@pytest.mark.slow
@pytest.mark.parametrize("function", ["of_program", "of_model", "of_exact"])
def test_both_kinds_of_mesh_equal_one_device(function):
    command = [sys.executable, "-m", "tests.mesh_worker", function]
    found = json.loads(subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)
    for way in ("explicit", "shard_map"):
        close(found[way], found["one device"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_sharding_gives_the_single_device_results(processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    extras = [[]] if processes == 1 else [[address, "0"], [address, "1"]]
    command = [sys.executable, "-m", "tests.sharded_worker"]
    children = [
        subprocess.Popen([*command, *extra], cwd=ROOT, stdout=subprocess.PIPE, text=True)
        for extra in extras
    ]
    try:
        outputs = [worker.communicate(timeout=600)[0] for worker in children]
    finally:
        for worker in children:
            worker.kill()
    assert [worker.returncode for worker in children] == [0] * processes
    single = solved(jaxrs.satisfice(MODEL, TARGET))
    for output in outputs:
        report = json.loads(output.splitlines()[-1])
        assert report["devices"] == 4 and report["share"] == 0.25
        close(report["k"], single.k, rtol=1e-6)
        close(report["exact"], solved(jaxrs.satisfice(EXACT, TARGET)).k, rtol=1e-5)
        close(report["x"], single.x, atol=1e-4)
        close(report["batch"], np.outer(LEVELS, [0.5, 0.5]), rtol=1e-5)
