"""Control of a plain solve: Ctrl-C, and a limit on its time.

Compiled code can neither be interrupted nor read a clock. But a CPU reads `Controls.halted` from memory
before each block, so the host can raise that flag while the solve runs. Any other device's memory is
out of reach, and there a pilot run turns the seconds into a count of iterations.
"""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrs.runtime import workers
from jaxrs.runtime.context import device, is_plain, is_staged, traced_leaves
from jaxrs.runtime.controls import Options
from jaxrs.runtime.records import replace

Found = TypeVar("Found")

_PILOT = 50  # iterations
_THREADED = 1000  # with no more variables than this, more BLAS threads gain nothing


def _by_pilot_run(seconds: float, attempt: Callable[[Options], Found], chosen: Options) -> Found:
    def run(limit: float) -> Found:
        limit = max(1, min(limit, int(chosen.max_iter)))
        return jax.block_until_ready(attempt(replace(chosen, max_iter=np.array(limit, np.int32))))

    run(1)  # which may have to compile
    began = time.monotonic()
    pilot = run(_PILOT)
    affordable = _PILOT * (seconds / (time.monotonic() - began) - 1)
    return run(affordable) if affordable > _PILOT else pilot


def within(
    seconds: float | None,
    data: Any,
    attempt: Callable[[Options], Found],
    chosen: Options,
    variables: int,
) -> Found:
    """`attempt(options)`, cut short when the time is up. Compilation does not count.

    `data` is what the attempt reads besides the options.
    """
    if seconds is not None and (is_staged() or traced_leaves((data, chosen))):
        raise ValueError("time_limit is for plain calls; under jit, vmap or grad, use max_iter.")
    if seconds is not None and not seconds > 0:
        raise ValueError(f"time_limit must be a positive number of seconds, but is {seconds!r}.")
    if not is_plain((data, chosen)) or device().platform != "cpu":
        return attempt(chosen) if seconds is None else _by_pilot_run(seconds, attempt, chosen)
    with workers.stoppable(seconds, variables > _THREADED) as halted:
        return attempt(replace(chosen, halted=halted))
