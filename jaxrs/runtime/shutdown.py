"""Letting the interpreter exit while daemon threads are solving.

A thread that comes back from XLA after the interpreter has begun to finalise is unwound through C++, which
aborts the process. So at exit the running solves are stopped, and each daemon thread is parked at its next
call of compiled code.
"""

import atexit
import functools
import sys
import threading
import time
import traceback
from collections.abc import Callable
from pathlib import Path

STOPS: set[Callable[[], None]] = set()  # one for each solve that is running
_EXITING = threading.Event()
_PACKAGE = str(Path(__file__).parents[1])
_PATIENCE, _POLL = 120.0, 0.02  # seconds; a compilation cannot be stopped
_QUIET_POLLS = 3  # in a row, since a thread may be between two calls


def _is_busy(thread: threading.Thread) -> bool:
    """Whether a daemon thread is inside jaxrs, and not waiting for another."""
    frame = sys._current_frames().get(thread.ident or 0)
    if not thread.daemon or frame is None or frame.f_code.co_filename == threading.__file__:
        return False
    return any(f.f_code.co_filename.startswith(_PACKAGE) for f, _ in traceback.walk_stack(frame))


def _settle() -> None:
    _EXITING.set()
    end, quiet = time.monotonic() + _PATIENCE, 0
    while quiet < _QUIET_POLLS and time.monotonic() < end:
        for stop in tuple(STOPS):
            stop()
        time.sleep(_POLL)
        quiet = 0 if any(map(_is_busy, threading.enumerate())) else quiet + 1


@functools.cache
def _register() -> None:
    """At first need, so that it runs before the exit handlers of what was imported earlier."""
    atexit.register(_settle)


def checkpoint() -> None:
    """A daemon thread goes no further than this, once the interpreter is exiting."""
    if threading.current_thread().daemon:
        _register()
        if _EXITING.is_set():
            threading.Event().wait()
