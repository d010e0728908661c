"""Control of a plain solve: Ctrl-C, and a limit on its time.

Compiled code cannot read a clock, so under a limit it runs in slices.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrs.conic.options import Options
from jaxrs.runtime import workers
from jaxrs.runtime.records import replace
from jaxrs.runtime.status import Status

_FIRST, _GROWTH = 12, 4  # the first slice's iterations, and the most that each multiplies them by
_THREADED = 1000  # with no more variables than this, more BLAS threads gain nothing


def within(
    seconds: float | None,
    plain: bool,
    attempt: Callable[[Options, Any], Any],
    chosen: Options,
    variables: int,
    result_of: Callable[[Any], Any] = lambda found: found,
) -> Any:
    """`attempt(options, last)`, which goes on from its last return, until it ends or the time is up.

    The clock starts after a first short slice, which may have to compile, and a second one sets the
    pace. The result's `iterations` are those of all the slices.
    """

    def run(limit: Any, last: Any) -> Any:
        limit = jax.device_put(np.array(limit, np.int32))
        with workers.stoppable(limit, variables > _THREADED):
            return attempt(replace(chosen, max_iter=limit), last)

    if seconds is None:
        return run(chosen.max_iter, None) if plain else attempt(chosen, None)
    if not plain:
        raise ValueError("time_limit is for plain calls; under jit, vmap or grad, use max_iter.")
    if not seconds > 0:
        raise ValueError(f"time_limit must be a positive number of seconds, but is {seconds!r}.")
    last, spent, steps, end = None, 0, _FIRST, np.inf
    while True:
        began, steps = time.monotonic(), min(steps, int(chosen.max_iter) - spent)
        first, last = last is None, run(steps, last)
        result = jax.block_until_ready(result_of(last))
        now, spent = time.monotonic(), spent + int(result.iterations)
        end = now + seconds if first else end
        affordable = steps if first else steps * (end - now) / (now - began)
        cut = (
            int(result.status) in (Status.INACCURATE, Status.MAX_ITER)
            and result.iterations >= steps
        )
        if not cut or spent >= chosen.max_iter or affordable < max(1, steps / _GROWTH**2):
            break
        steps = int(min(affordable, _GROWTH * steps))
    counted = jax.device_put(np.int32(spent))
    return jax.tree.map(lambda leaf: counted if leaf is result.iterations else leaf, last)
