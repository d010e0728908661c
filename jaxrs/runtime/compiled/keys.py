"""Names for compiled code, which cover everything that could change it.

That is the function, its arguments' structure, static fields and shapes, the source of jaxrs, the
versions of the libraries, JAX's and XLA's settings, and the processor. Arguments that hold code
from outside jaxrs get no name, unless that code gives a `fingerprint` of itself.
"""

import enum
import functools
import hashlib
import os
import platform
import sys
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib.version
import numpy as np

from jaxrs.runtime.context import device
from jaxrs_kernels import loops

NAMELESS = "<code from outside jaxrs>"
# Settings that report on a compilation, say where to keep it, or that a stored function overrides.
_IDLE = ("log", "cache", "traceback", "explain", "pprint", "dump", "default_matmul_precision")


class _ForeignError(Exception):
    """Something whose behaviour a name cannot cover."""


@functools.cache
def _setting_names() -> list[str]:
    return sorted(name for name in jax.config.values if not any(word in name for word in _IDLE))


def settings() -> tuple[Any, ...]:
    """The values of JAX's settings in this thread, and any promise of a platform."""
    values = jax.config.values
    return loops.promised_platform(), *(repr(values[name]) for name in _setting_names())


def _processor() -> str:
    try:
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
    except OSError:  # with no list of its features, only this very machine is known to match
        return f"{platform.processor()} {platform.node()}"
    wanted = ("model", "flags", "Features", "CPU part", "vendor_id", "cpu family")
    return "".join(line for line in first if line.startswith(wanted))


def _source(folder: Traversable) -> bytes:
    """A digest of the modules below a folder, which may be in a zip archive."""
    digest = hashlib.sha256()
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir() and entry.name != "__pycache__":
            digest.update(_source(entry))
        elif entry.name.endswith((".py", ".pyc")):
            digest.update(entry.read_bytes())
    return digest.digest()


# Read at import, since a later edit to the files is not in the code that runs.
_SOURCE = [_source(resources.files(package)).hex() for package in ("jaxrs", "jaxrs_kernels")]


@functools.cache
def _surroundings(device: Any) -> str:
    versions = [module.__version__ for module in (jax, jaxlib.version, np, equinox)]
    machine = device.device_kind, device.client.platform_version, platform.machine(), _processor()
    flags = os.environ.get("XLA_FLAGS"), jax.device_count()
    return repr((_SOURCE, sys.version, versions, machine, flags))


def _describe(value: Any) -> str:
    if value is None or isinstance(value, bool | int | float | str | enum.Enum):
        return repr(value)
    if isinstance(value, tuple | list):
        return f"({','.join(map(_describe, value))})"
    if isinstance(value, dict):  # a sparse matrix keeps its shape in one
        return "dict" + _describe(list(value.items()))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe([value.node_data(), *value.children()])
    if hasattr(value, "fingerprint") and not isinstance(value, type):
        if value.fingerprint is None:
            raise _ForeignError
        return _describe(value.fingerprint)
    home = getattr(value, "__module__", None) or ""
    name = getattr(value, "__qualname__", "<")
    if home.split(".")[0] in ("builtins", "jax", "jaxrs", "jaxrs_kernels") and "<" not in name:
        return f"{home}.{name}"
    if type(value).__module__.startswith("equinox"):  # its mark for a field that is absent
        return repr(value)
    raise _ForeignError


def of(*parts: Any) -> str | None:
    """The name of an entry, or `None` if it must not be kept."""
    try:
        call = _describe([parts, settings()])
    except _ForeignError:
        return None
    return hashlib.sha256((_surroundings(device()) + call).encode()).hexdigest()
