"""A Python function that compiled code calls by name, through XLA's foreign function interface.

JAX's own callbacks put the function's address in the executable, which then cannot be stored. They
also copy large arguments on the threads that the callbacks occupy, and can wait for ever. The
structures here are those of `xla/ffi/api/c_api.h`, version 0.3. XLA is told that version, and refuses
the function if it no longer keeps to it.
"""

import atexit
import ctypes
import functools
import math
import threading
import traceback
from collections.abc import Callable
from ctypes import POINTER, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax
import numpy as np

_VERSION, _METADATA = (0, 3), 1
_DTYPES: dict[int, Any] = {8: ctypes.c_uint32, 9: ctypes.c_uint64, 12: ctypes.c_double}


def _structure(**fields: Any) -> Any:
    return type(
        "Structure", (ctypes.Structure,), {"_fields_": [("size", c_size_t), *fields.items()]}
    )


_Buffer = _structure(more=c_void_p, dtype=c_int, data=c_void_p, rank=c_int64, dims=POINTER(c_int64))
_Buffers = _structure(more=c_void_p, count=c_int64, kinds=c_void_p, each=POINTER(POINTER(_Buffer)))
_Metadata = _structure(version=_structure(more=c_void_p, major=c_int, minor=c_int))
_Extension = _structure(kind=c_int, more=c_void_p, metadata=POINTER(_Metadata))
_Frame = _structure(
    more=POINTER(_Extension),
    api=c_void_p,
    context=c_void_p,
    stage=c_int,
    inputs=_Buffers,
    outputs=_Buffers,
)
_HANDLERS: list[Any] = []  # XLA holds only their addresses
_USED, _EXITING = threading.Event(), threading.Event()


@atexit.register
def _abandon_running_calls() -> None:
    """Let the process exit while compiled code that calls Python is still running.

    That code cannot finish without the interpreter, and the CPU client's destructor would wait for
    it. So the client is never freed, and XLA's thread is parked at its next call.
    """
    if _USED.is_set():
        _EXITING.set()
        ctypes.pythonapi.Py_IncRef(ctypes.py_object((jax.devices("cpu")[0].client, _HANDLERS)))


def _flat(buffer: Any) -> np.ndarray:
    size, kind = int(math.prod(buffer.dims[: buffer.rank])), _DTYPES[buffer.dtype]
    return (
        np.frombuffer((kind * size).from_address(buffer.data), kind) if size else np.zeros(0, kind)
    )


def on_cpu(name: str, function: Callable[..., np.ndarray]) -> Callable[..., Any]:
    """`function` of vectors, for traced code. Its result is like its last argument, or NaN if it raises.

    It is given XLA's own buffers, so it must keep none of them.
    """

    @ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))
    def handler(pointer: Any) -> None:
        frame = pointer[0]
        if frame.more and frame.more[0].kind == _METADATA:
            version = frame.more[0].metadata[0].version
            version.size, version.major, version.minor = ctypes.sizeof(version), *_VERSION
            return
        _USED.set()
        if _EXITING.is_set():
            threading.Event().wait()
        result = _flat(frame.outputs.each[0][0])
        try:
            result[:] = function(*(_flat(v[0]) for v in frame.inputs.each[: frame.inputs.count]))
        except BaseException:  # none can pass through XLA, which would read it as a broken pointer
            traceback.print_exc()
            result[:] = np.nan

    @functools.wraps(function)
    def call(*vectors: Any) -> Any:
        _USED.set()
        like = jax.ShapeDtypeStruct(vectors[-1].shape, vectors[-1].dtype)
        return jax.ffi.ffi_call(name, like, vmap_method="sequential")(*vectors)

    _HANDLERS.append(handler)
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    return call
