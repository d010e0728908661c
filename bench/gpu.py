"""Is the main job right on this machine's GPU, and how fast is it?

Each row has a process of its own, so that a crash or a hang costs that row alone. Several compile at
once, but only one runs on the card, and the others are paused meanwhile. With no GPU the rows run at small
sizes on the CPU, through the accelerator's branches.
"""

import contextlib
import json
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxrs
from bench import common, gpu_rows, gpu_timing
from jaxrs.cli import returns
from jaxrs.cli.main import parser
from jaxrs.runtime import workers

# JAX reads this when it first looks for devices. Without it, one process takes most of the card.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

REPORT = Path("gpu.json")
_SECONDS, _SECONDS_A_ROW = 460, 200  # for the whole run, and for compiling or timing one row
_HEADING = "row", "solved", "solves a second", "over all cores", "compilation", "check"


def _read(path: Path) -> np.ndarray:
    """Returns as fractions, or else in percent."""

    def table(*flags: str) -> Any:
        words = ["read", str(path), "--encoding", "utf-8-sig", *flags]
        return returns.read(parser().parse_args(words))

    try:
        found = table()
    except ValueError:
        found = table("--percent")
    print(*found.notes, sep="\n")
    if len(found.table) < gpu_rows.WINDOW:
        sys.exit(f"{path} has {len(found.table)} returns, and a window needs {gpu_rows.WINDOW}.")
    return found.table.to_numpy()


def _bandwidth() -> float:
    """Gigabytes a second, read and written by one pass over an array far larger than a cache."""
    array, add = jnp.zeros(2**27), jax.jit(lambda v: v + 1, donate_argnums=0)

    def passes() -> Any:
        nonlocal array
        for _ in range(4):
            array = add(array)
        return array

    return 8 * array.nbytes / common.timed(passes, 3)[1] / 1e9


def _serve(name: str, table: np.ndarray | None, store: str, pipe: Any) -> None:
    os.environ["JAXRS_CACHE_DIR"] = f"{store}/jaxrs"
    jax.config.update("jax_compilation_cache_dir", f"{store}/jax")
    tqdm.set_lock(threading.RLock())  # its own would outlive a process that is killed
    measure = gpu_timing.prepare(name, table)
    pipe.send("compiled")
    pipe.recv()
    for figures in measure():
        pipe.send(figures)
    pipe.send(None)


def measurements(names: Sequence[str], table: Any) -> Iterator[dict[str, Any] | str]:
    """For each row in turn, what was measured, or why nothing was."""
    end, spawn = time.monotonic() + _SECONDS, multiprocessing.get_context("spawn")
    waiting, started = list(names), []

    def received(pipe: Any) -> Any:
        if not pipe.poll(max(0, min(_SECONDS_A_ROW, end - time.monotonic()))):
            raise TimeoutError
        return pipe.recv()

    def signal_others(number: int) -> None:
        for process, _ in started[1:]:
            if process.is_alive():
                os.kill(process.pid, number)

    with tempfile.TemporaryDirectory() as store, contextlib.ExitStack() as cleanup:
        for _ in names:
            while waiting and len(started) < max(2, workers.cores()) and time.monotonic() < end:
                ours, theirs = spawn.Pipe()
                process = spawn.Process(target=_serve, args=(waiting.pop(0), table, store, theirs))
                process.start()
                theirs.close()
                cleanup.callback(process.kill)
                started.append((process, ours))
            if not started:
                yield "not reached in time"
                continue
            process, pipe = started[0]
            figures, ending = [], ""
            try:
                received(pipe)
                signal_others(signal.SIGSTOP)
                pipe.send("go")
                while each := received(pipe):
                    figures.append(each)
            except TimeoutError:
                ending = "ran out of time"
            except (EOFError, ConnectionError):
                ending = "failed with the error above"
            process.kill()
            process.join()
            signal_others(signal.SIGCONT)
            del started[0]
            # A peer that fails costs its own line alone.
            yield figures[0] | {"peers": figures[1:]} if figures else ending


def _check(found: gpu_rows.Answers, expected: gpu_rows.Answers, tolerance: float) -> str:
    """A member is right if both sides solve it, with the same values. NaN is wrong."""
    solved = (found.status == jaxrs.Status.SOLVED) & (expected.status == jaxrs.Status.SOLVED)
    allowed = tolerance * np.maximum(np.abs(expected.values), 1e-2)
    wrong = ~(solved & np.all(np.abs(found.values - expected.values) <= allowed, axis=1))
    return f"WRONG in {wrong.sum()} of {wrong.size}" if wrong.any() else "right"


def _print(*cells: Any) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def main(data: Path | None, names: Sequence[str] = tuple(gpu_rows.ROWS)) -> None:
    table, device = None if data is None else _read(data), jax.devices()[0]
    report: dict[str, Any] = {"jaxrs": jaxrs.__version__, "jax": jax.__version__}
    report |= {"device": device.device_kind, "platform": device.platform, "cores": workers.cores()}
    report |= {"data": data and data.name, "gigabytes_a_second": _bandwidth(), "rows": {}}
    if device.platform == "cpu":
        print("No GPU: small sizes on the CPU, through the accelerator's branches. These times say")
        print("nothing of a GPU.")
    print(f"{report['cores']} cores; the device moves {report['gigabytes_a_second']:,.0f} GB/s.\n")
    _print(*_HEADING)
    _print(*["---"] * len(_HEADING))
    for name, row in zip(names, measurements(names, table), strict=True):
        if isinstance(row, str):
            row = {"check": row}
            _print(name, *[""] * 4, row["check"])
        else:
            sides, rate = (row.pop("found"), row.pop("expected")), row["solves_a_second"]
            row["check"] = _check(*sides, gpu_rows.ROWS[name].tolerance)
            figures = f"{rate:,.2f}", f"{rate / row['cpu_solves_a_second']:.2f}"
            solved, compiling = f"{row['solved']} of {row['members']}", row["compile_seconds"]
            _print(name, solved, *figures, f"{compiling:.0f} s", row["check"])
            for peer in row["peers"]:
                right, rate = f"{peer['right']} of {row['members']}", peer["solves_a_second"]
                _print(f"those by {peer['name']}", right, f"{rate:,.2f}", *[""] * 3)
        report["rows"][name] = row
        REPORT.write_text(json.dumps(report, indent=2))
    print(f"\nWrote {REPORT}.")
    if failed := [name for name, row in report["rows"].items() if row["check"] != "right"]:
        sys.exit(f"Not shown to be right: {'; '.join(failed)}.")
