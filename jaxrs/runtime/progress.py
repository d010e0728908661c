"""Progress bars, and word of a long wait."""

import contextlib
import sys
import threading
from collections.abc import Iterator

from tqdm import tqdm

PATIENCE = 2.0  # seconds


@contextlib.contextmanager
def announced(work: str) -> Iterator[None]:
    """On a terminal, say what is being done if it takes long."""
    timer = threading.Timer(PATIENCE, tqdm.write, [f"jaxrs: {work}", sys.stderr])
    if sys.stderr is not None and sys.stderr.isatty():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def bar(total: int, description: str, wanted: bool | None) -> tqdm:
    """A bar on standard error. By default it shows only on a terminal."""
    shown = sys.stderr.isatty() if wanted is None else wanted
    return tqdm(total=total, desc=description, disable=not shown, leave=False, file=sys.stderr)
