"""Optional dependencies."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def extra(name: str) -> Iterator[None]:
    """Around imports that need an extra, so that a failure says what to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        advice = f'Install the extra "jaxrs[{name}]"; in a checkout, pip install ".[{name}]".'
        raise ModuleNotFoundError(f"{error.name} is missing. {advice}", name=error.name) from error
