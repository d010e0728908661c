"""Progress bars."""

import sys

from tqdm import tqdm


def bar(total: int, description: str, wanted: bool | None) -> tqdm:
    """A bar on standard error. By default it shows only on a terminal."""
    shown = sys.stderr.isatty() if wanted is None else wanted
    return tqdm(total=total, desc=description, disable=not shown, leave=False, file=sys.stderr)
