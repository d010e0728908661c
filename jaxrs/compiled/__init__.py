"""Compiled functions that outlive the process.

`stored` is `jax.jit` with a store on disk behind it. A plain call, one outside every JAX
transformation, looks its executable up by a key that needs no tracing (`keys`), in a folder that
belongs to the user alone (`folder`). Any other call is an ordinary `jax.jit`.
"""

import contextlib
import dataclasses
import functools
import gc
import pickle
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxrs.compiled import folder, keys
from jaxrs_kernels import loops

Function = TypeVar("Function", bound=Callable[..., Any])

# One compilation at a time: threads that want the same executable wait for the first.
_LOCK = threading.RLock()
# XLA's older CPU emitters compile in six tenths of the time. Only JAX 0.10 still has them.
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}


def is_plain(arguments: Any) -> bool:
    """Whether a call runs at once, outside every transformation, on one device."""
    # Under `jit`, a new array is traced even if no argument is.
    first = jax.device_put(np.zeros(()))
    if isinstance(first, jax.core.Tracer) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return False
    return all(
        not isinstance(leaf, jax.Array)
        or (not isinstance(leaf, jax.core.Tracer) and leaf.sharding == first.sharding)
        for leaf in jax.tree.leaves(arguments)
    )


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes millions of objects that live on, and Python would scan them again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _remembered(
    key: str | None,
    make: Callable[[], Any],
    dump: Callable[[Any], Any] = lambda value: value,
    load: Callable[[Any], Any] = lambda value: value,
) -> Any:
    """What `make` returns, from the store if it is there. The store's faults are never errors."""
    with _without_collection():
        if key is not None and (content := folder.read(key)) is not None:
            with contextlib.suppress(Exception):
                return load(pickle.loads(content))
        value = make()
        if key is not None and folder.usable() is not None:
            with contextlib.suppress(Exception):  # host callbacks cannot be serialised
                folder.write(key, pickle.dumps(dump(value)))
        return value


def _device() -> Any:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.zeros(())).device


def _dump(executable: Any) -> tuple[Any, ...]:
    code, *structures = serialize_executable.serialize(executable)
    # A pickled tree is whole, where its pickled structure would lose the marks that equinox leaves.
    return code, *(jax.tree.unflatten(tree, [0] * tree.num_leaves) for tree in structures)


def _load(parts: tuple[Any, ...]) -> Any:
    code, *trees = parts
    if b"lapack" in code:
        # JAX binds the LAPACK routines when it first lowers one; an executable would crash without.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
    device = _device()
    inputs, outputs = map(jax.tree.structure, trees)
    run = serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
    # In JAX 0.12.1 an unpickled array type equals no other, since its layout is compared by identity,
    # and derivatives then refuse the results. An array's one shard is the same buffer, typed afresh.
    return lambda *leaves: jax.tree.map(lambda result: result.addressable_data(0), run(*leaves))


@jax.tree_util.register_static
class _Shelf:
    """What this process has loaded."""

    def __init__(self) -> None:
        self.entries: dict[Any, Any] = {}


@jax.jit
def _shelf() -> _Shelf:
    """Only ever traced. JAX keeps the result with the trace, so `jax.clear_caches` frees it."""
    return _Shelf()


def _by_signature(build: Callable[..., Any]) -> Callable[..., Any]:
    """Call `build(structure, types)` once for each kind of argument."""

    def get(leaves: list[Any], structure: Any) -> Any:
        types = tuple(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in map(jax.typeof, leaves))
        signature = build, structure, types, keys.settings()
        with _LOCK:
            entries = _shelf.eval_shape().entries
            if signature not in entries:
                entries[signature] = build(structure, types)
            return entries[signature]

    return get


def stored(function: Function) -> Function:
    """`jax.jit(function)` for a function of jaxrs whose positional arguments are all pytrees."""
    traced = jax.jit(function)

    @_by_signature
    def executable(structure: Any, types: tuple[Any, ...]) -> Any:
        def flat(*leaves: Any) -> Any:
            with loops.known_platform(_device().platform):
                return function(*jax.tree.unflatten(structure, leaves))

        def build() -> Any:
            flat.__name__ = function.__name__
            return jax.jit(flat).lower(*types).compile(dict(_QUICK))

        key = keys.of("executable", function, structure, types)
        return _remembered(key, build, _dump, _load)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not is_plain(arguments):
            return traced(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        return executable(leaves, structure)(*leaves)

    return call  # type: ignore[return-value]


@dataclasses.dataclass(frozen=True)
class Shape:
    shape: tuple[int, ...]
    dtype: np.dtype


def stored_shapes(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.eval_shape` of the function, kept in the same store."""

    @_by_signature
    def shapes(structure: Any, types: tuple[Any, ...]) -> Any:
        def build() -> Any:
            found = jax.eval_shape(function, *jax.tree.unflatten(structure, types))
            return jax.tree.map(lambda leaf: Shape(leaf.shape, leaf.dtype), found)

        return _remembered(keys.of("shapes", function, structure, types), build)

    return lambda *arguments: shapes(*jax.tree.flatten(arguments))
