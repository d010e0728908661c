"""Running independent solves on every core.

One solve gains nothing from a second core, but XLA releases Python's lock while it runs. So each
core gets a thread that takes the next piece of work when it comes free.
"""

import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxrs import checks

Item = TypeVar("Item")


def cores() -> int:
    """How many this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def each(function: Callable[[Item], Any], items: Iterable[Item]) -> Generator[Any, None, None]:
    """The function's results, in order.

    An error, or Ctrl-C, cancels the work that has not begun, and is raised once the rest has ended.
    """
    wide, device = checks.has_float64(), jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(item: Item) -> Any:
        # JAX's context managers hold only in the thread that entered them.
        with jax.enable_x64(wide), jax.default_device(device):
            return jax.block_until_ready(function(item))

    pool = ThreadPoolExecutor(cores() if jax.default_backend() == "cpu" else 1)
    try:
        yield from pool.map(run, items)
    finally:
        pool.shutdown(cancel_futures=True)
