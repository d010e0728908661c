"""One row of `gpu`: compiled, and then timed as users run it, on the device and on the CPU."""

import contextlib
import importlib.util
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxrs
from bench import common, qp_peers
from bench.gpu_rows import ROWS, Answers, Row, Sizes
from jaxrs.runtime import workers
from jaxrs_kernels import loops

_CHECKED_A_CORE = 32
# With no GPU, the members or the samples, and the length of a window.
_FEW_MEMBERS, _FEW_SAMPLES, _SHORT_WINDOW = 2, 2000, 10
_BRIEF = 1.0  # seconds: a quicker run is repeated


class _CompiledError(Exception):
    """An executable was about to run."""


def _compile(run: Callable[[], Any]) -> None:
    """Its first executable. Nothing runs, so rows that wait for their turn hold no memory of the card."""
    with (
        mock.patch.object(workers, "waited", side_effect=_CompiledError),
        contextlib.suppress(_CompiledError),
    ):
        run()


def _timed(run: Callable[[], Any]) -> tuple[Any, float]:
    found, seconds = common.timed(run)
    return common.timed(run, 3) if seconds < _BRIEF else (found, seconds)


def _solved(row: Row, data: Any, batched: bool) -> Answers:
    if batched:
        return jaxrs.batch(row.solve, *data, progress=False)
    members = list(zip(*data, strict=True))
    if len(members) == 1:  # whose own work takes the cores
        each = [row.solve(*members[0])]
    else:
        each = list(workers.each(lambda member: row.solve(*member), members))
    return jax.tree.map(lambda *parts: np.stack(parts), *each)


def _peers(row: Row, data: Any) -> dict[str, Callable[[], Any]]:
    """Those that are installed, compiled for the whole batch. Their data go to the device, as ours do."""
    found = {}
    for module in filter(importlib.util.find_spec, row.peers):
        name, make = qp_peers.PEERS[module]
        try:
            solve = jax.jit(jax.vmap(make(*data[2].shape[:0:-1])))
            solve.lower(*data).compile()
        except Exception:  # a peer that does not suit this JAX costs its own line alone
            traceback.print_exc()
        else:
            found[name] = lambda solve=solve: jax.device_get(solve(*data))
    return found


def prepare(name: str, table: np.ndarray | None) -> Callable[[], Iterator[dict[str, Any]]]:
    """Compile a row. The function that comes back gives its figures, and then each peer's."""
    row, small = ROWS[name], jax.default_backend() == "cpu"
    jax.config.update("jax_enable_x64", row.float64)
    jax.config.update("jax_disable_most_optimizations", small)
    few = min(row.count, _FEW_MEMBERS if row.batched[0] else _FEW_SAMPLES)
    data = row.data(table, Sizes(few, _SHORT_WINDOW) if small else Sizes(row.count))
    members = len(data[0])
    checked = min(members, workers.cores() * (_CHECKED_A_CORE if row.batched[1] else 1))
    sample = np.linspace(0, members - 1, checked).astype(int)

    def on_device() -> Answers:
        with loops.known_platform("gpu"):
            return _solved(row, data, row.batched[0])

    def on_cpu() -> Answers:
        with jax.default_device(jax.devices("cpu")[0]), loops.known_platform("cpu"):
            return _solved(row, [part[sample] for part in data], row.batched[1])

    # Processor time, since other rows compile meanwhile and this one is paused while they are timed.
    began = time.process_time()
    _compile(on_device)
    compiling = time.process_time() - began
    on_cpu()
    peers = _peers(row, data)

    def measure() -> Iterator[dict[str, Any]]:
        # Plain calls may have more executables than the first.
        warming = 0.0 if row.batched[0] else common.timed(on_device)[1]
        (found, seconds), (expected, on_cores) = _timed(on_device), _timed(on_cpu)
        yield {
            "members": members,
            "solved": int(np.sum(found.status == jaxrs.Status.SOLVED)),
            "solves_a_second": members / seconds,
            "cpu_solves_a_second": sample.size / on_cores,
            "compile_seconds": compiling + max(warming - seconds, 0.0),
            "found": jax.tree.map(lambda part: part[sample], found),
            "expected": expected,
        }
        for peer, run in peers.items():
            run()  # in case it has work to do at its first call
            values, seconds = _timed(run)
            ours = found.values[:, : values.shape[1]]
            right = np.all(np.abs(values - ours) <= row.tolerance * np.abs(ours), axis=1)
            yield {"name": peer, "solves_a_second": members / seconds, "right": int(right.sum())}

    return measure
