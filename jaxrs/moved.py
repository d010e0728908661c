"""The earlier paths of modules, which pickles and programs written for a release still name."""

import importlib
import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVES = {
    ("jaxrs", "jaxrs.runtime"): "checks compiled context progress records tracing workers",
    ("jaxrs.compiled", "jaxrs.runtime.compiled"): "folder keys",
    ("jaxrs.conic", "jaxrs.runtime"): "lanes results status",
    ("jaxrs.satisficing", "jaxrs.satisficing.rules"): (
        "assembly dense_blocks dual_forms dual_rule euclidean guarantee pieces primal_rule "
        "quadratic sensitivity stages"
    ),
}
PATHS = {
    f"{old}.{name}": f"{new}.{name}"
    for (old, new), names in _MOVES.items()
    for name in names.split()
}


class _Forwarder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return importlib.util.spec_from_loader(name, self) if name in PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(PATHS[module.__name__])


def install() -> None:
    """Make each earlier path import the very module that has its contents now."""
    sys.meta_path.insert(0, _Forwarder())
