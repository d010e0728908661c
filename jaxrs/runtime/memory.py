"""The most memory that a builder or a solve may take, and the refusal of one that would take more."""

import contextlib
import functools
import os
from pathlib import Path

from jaxrs.runtime.context import device

_SHARE = 0.8  # of what there is
_GROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_UNKNOWN = 16e9  # bytes, where the system does not say
_SMALL = 1e6  # bytes, which need no look at the limit


@functools.cache
def _of_machine() -> float:
    """The physical memory, or a container's share of it."""
    if not hasattr(os, "sysconf"):
        return _UNKNOWN
    sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _GROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # a limit of "max" is none
            sizes.append(int(Path(path).read_text()))
    return min(sizes)


def _of_process() -> float:
    """That, or what is left of a limit on this process's address space."""
    with contextlib.suppress(ImportError, OSError):
        import resource

        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            return min(_of_machine(), most - pages * resource.getpagesize())
    return _of_machine()


def limit(on_device: bool) -> float:
    """In bytes."""
    if given := os.environ.get("JAXRS_MEMORY_GB"):
        return 1e9 * float(given)
    card = device().memory_stats() if on_device else None
    return _SHARE * (card or {}).get("bytes_limit", _of_process())


def require(size: float, subject: str, on_device: bool = False) -> None:
    """Raise `ValueError` if so many bytes are past the limit, of the host or of the device."""
    if size > _SMALL and size > (most := limit(on_device)):
        raise ValueError(
            f"{subject} would need about {size / 1e9:,.1f} GB of memory, and the limit is "
            f"{most / 1e9:,.1f} GB. Make it smaller, or set another limit in JAXRS_MEMORY_GB."
        )


def require_numbers(count: float, subject: str, on_device: bool = False) -> None:
    """The same for so many numbers of eight bytes."""
    require(8.0 * count, subject, on_device)
