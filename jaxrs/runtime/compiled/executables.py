"""Executables and shapes: from this process's memory, from the store on disk, or made anew."""

import collections
import contextlib
import gc
import pickle
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxrs.runtime import memory, progress, shutdown
from jaxrs.runtime.compiled import folder, keys
from jaxrs.runtime.context import device

# An executable holds up to 750 memory maps, and a process on Linux may usually have 65,530.
MOST_LOADED = 48
# One compilation at a time: threads that want the same executable wait for the first.
_LOCK = threading.RLock()
# XLA's older CPU emitters compile sooner, and their code is slower. Only JAX 0.10 still has them.
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}
UNOPTIMISED: dict[str, Any] = {**_QUICK, "xla_backend_optimization_level": 0}
# XLA leaves AVX-512 unused unless it is asked. The newer emitters gain by it, where a CPU has it.
_LASTING: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# XLA's Triton products fail to compile for some shapes of a sliced operand. cuBLAS takes them all.
ON_GPU: dict[str, Any] = {"xla_gpu_enable_triton_gemm": False}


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


def remembered(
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


def _fitting(executable: Any) -> Any:
    """The compiler's own count of the memory is exact, and catches what an estimate let through."""
    if (sizes := executable.memory_analysis()) is not None:
        size = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
        memory.require(size, "This call", on_device=True)
    return executable


def _dump(executable: Any) -> tuple[Any, ...]:
    code, *structures = serialize_executable.serialize(executable)
    # A pickled tree is whole, where its pickled structure would lose the marks that equinox leaves.
    return code, *(jax.tree.unflatten(tree, [0] * tree.num_leaves) for tree in structures)


def _load(parts: tuple[Any, ...]) -> Any:
    code, *trees = parts
    if b"lapack" in code:
        # JAX binds the LAPACK routines when it first lowers one; an executable would crash without.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
    place = device()
    inputs, outputs = map(jax.tree.structure, trees)
    run = serialize_executable.deserialize_and_load(code, inputs, outputs, place.client, [place])
    _fitting(run)
    # In JAX 0.12.1 an unpickled array type equals no other, since its layout is compared by identity,
    # and derivatives then refuse the results. An array's one shard is the same buffer, typed afresh.
    return lambda *leaves: jax.tree.map(lambda result: result.addressable_data(0), run(*leaves))


def compiled(
    key: str | None, name: str, function: Callable[..., Any], types: Any, lasting: bool
) -> Any:
    """The function of arrays, compiled for these types; with more effort if it is `lasting`."""

    def build() -> Any:
        def flat(*leaves: Any) -> Any:
            return function(*leaves)

        # An executable that JAX's own cache supplies is serialised without its kernels. So one that
        # is to be stored gets a name which that cache cannot know.
        kept = key is not None and folder.usable() is not None
        flat.__name__ = f"{name}_{uuid.uuid4().hex}" if kept else name
        options = ON_GPU if device().platform == "gpu" else _LASTING if lasting else _QUICK
        with progress.announced("compiling; later runs will load the code from disk"):
            return _fitting(jax.jit(flat).lower(*types).compile(dict(options)))

    return remembered(key, build, _dump, _load)


@jax.tree_util.register_static
class _Shelves:
    """What this process holds, with the latest used last."""

    def __init__(self) -> None:
        self.kinds: dict[str, Any] = collections.defaultdict(collections.OrderedDict)


@jax.jit
def _shelves() -> _Shelves:
    """Only ever traced. JAX keeps the result with the trace, so `jax.clear_caches` frees it."""
    return _Shelves()


def held(kind: str, signature: Hashable, make: Callable[[], Any]) -> Any:
    """What `make` returns, kept in memory among the latest `MOST_LOADED` of its kind."""
    shutdown.checkpoint()
    signature = signature, keys.settings()
    with _LOCK:
        shelf = _shelves.eval_shape().kinds[kind]
        if signature not in shelf:
            shelf[signature] = make()
        shelf.move_to_end(signature)
        while len(shelf) > MOST_LOADED:
            shelf.popitem(last=False)
        return shelf[signature]
