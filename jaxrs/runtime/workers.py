"""Running solves on threads: on every core, and where Ctrl-C can stop them.

One solve gains nothing from a second core, but XLA releases Python's lock while it runs. So each
core gets a thread that takes the next piece of work when it comes free.
"""

import collections
import contextlib
import ctypes
import functools
import math
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future
from contextvars import ContextVar, copy_context
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import threadpoolctl
from jax import Array

from jaxrs.runtime import shutdown
from jaxrs.runtime.context import device
from jaxrs_kernels import loops

Item = TypeVar("Item")


_QUOTAS = (
    ("/sys/fs/cgroup/cpu.max",),
    tuple(f"/sys/fs/cgroup/cpu/cpu.cfs_{name}_us" for name in ("quota", "period")),
)
# JAX's contexts that change a result or its checks. They hold only in the thread that entered them.
_CONTEXTS = (
    "enable_x64 default_device default_matmul_precision numpy_rank_promotion numpy_dtype_promotion "
    "debug_nans debug_infs disable_jit default_prng_impl threefry_partitionable log_compiles"
)
# In a worker, how to stop each solve that its pool is running.
_STOPS: ContextVar[list[Callable[[], None]] | None] = ContextVar("stops", default=None)
_WATCH: ContextVar[tuple[Array, float, bool] | None] = ContextVar("watch", default=None)


@functools.cache
def _quota(sources: tuple[tuple[str, ...], ...] = _QUOTAS) -> float:
    """The cores that a container may use, by either version of Linux's control groups."""
    for paths in sources:
        with contextlib.suppress(OSError, ValueError):  # a quota of "max" is none
            allowed, period = map(int, " ".join(Path(path).read_text() for path in paths).split())
            if allowed > 0:
                return math.ceil(allowed / period)
    return math.inf


def cores() -> int:
    """How many this process may use."""
    present = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(present or 1, _quota()))


def _threads() -> int:
    """On an accelerator, one thread's work runs while the other's results come back."""
    return cores() if device().platform == "cpu" else 2


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (JAX's LAPACK is SciPy's, and must be loaded to be found)

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _OneThread:
    """Holds BLAS to one thread. Its others spin while they wait, which a busy machine pays for dearly."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limits = _blas().limit(limits=1)
            self.users += 1

    def __exit__(self, *error: Any) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limits.restore_original_limits()


_ONE_THREAD = _OneThread()


def each(
    function: Callable[[Item], Any], items: Iterable[Item], blas_threads: bool = False
) -> Generator[Any, None, None]:
    """The function's results, in order. Within a worker they are found in turn.

    An error, or Ctrl-C, cancels the work that has not begun and stops the solves that have. It is
    raised once the rest has ended.
    """
    if _STOPS.get() is not None:
        yield from map(function, items)
        return
    values = {name: getattr(jax.config, f"jax_{name}") for name in _CONTEXTS.split()}
    stops: list[Callable[[], None]] = []
    promised = loops.promised_platform()
    tasks = collections.deque((item, Future[Any]()) for item in items)
    futures = collections.deque(future for _, future in tasks)

    def work() -> None:
        _STOPS.set(stops)
        with contextlib.ExitStack() as stack, contextlib.suppress(IndexError):  # no task is left
            for name, value in values.items():
                stack.enter_context(getattr(jax, name)(value))
            stack.enter_context(loops.known_platform(promised))
            while True:
                item, future = tasks.popleft()
                try:
                    future.set_result(jax.block_until_ready(function(item)))
                except BaseException as error:
                    future.set_exception(error)

    # Not an executor, which refuses all work once the main thread has ended.
    threads: list[threading.Thread] = []
    with contextlib.nullcontext() if blas_threads else _ONE_THREAD:
        try:
            try:
                for _ in range(min(_threads(), len(tasks))):
                    (thread := threading.Thread(target=work)).start()
                    threads.append(thread)
            except RuntimeError:  # by then, Python 3.12.0 to 3.12.2 start no thread either
                copy_context().run(work)
            while futures:
                yield futures.popleft().result()
        finally:
            tasks.clear()
            for stop in tuple(stops):
                stop()
            for thread in threads:
                thread.join()


@contextlib.contextmanager
def stoppable(seconds: float | None, blas_threads: bool) -> Iterator[Array]:
    """A flag in a CPU's memory. Within this, `waited` raises it on Ctrl-C, or once an executable has
    run for so many seconds."""
    flag = jax.device_put(np.zeros((), bool))
    token = _WATCH.set((flag, min(seconds or math.inf, threading.TIMEOUT_MAX), blas_threads))
    try:
        yield flag
    finally:
        _WATCH.reset(token)


def waited(run: Callable[[], Any]) -> Any:
    shutdown.checkpoint()
    if (watch := _WATCH.get()) is None:
        return run()
    flag, seconds, blas_threads = watch

    def stop() -> None:
        ctypes.c_bool.from_address(flag.unsafe_buffer_pointer()).value = True

    def watched(_: None) -> Any:
        stops: Any = _STOPS.get()
        stops.append(stop)
        shutdown.STOPS.add(stop)
        timer = threading.Timer(seconds, stop)
        try:
            if seconds < threading.TIMEOUT_MAX:
                timer.start()
            return jax.block_until_ready(run())
        finally:
            timer.cancel()
            stops.remove(stop)
            shutdown.STOPS.discard(stop)

    (result,) = each(watched, [None], blas_threads)
    return result
