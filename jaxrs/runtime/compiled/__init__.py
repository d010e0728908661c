"""Compiled functions that outlive the process.

`stored` is `jax.jit` with a store on disk behind it. A call looks its executable up by a key that
needs no tracing (`keys`), in a folder that belongs to the user alone (`folder`). It does so under
an eager `grad` or `vmap` too (`calls`). Under the user's `jit`, or on a mesh, it is an ordinary `jit`.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax

from jaxrs.runtime.compiled import calls
from jaxrs.runtime.compiled.calls import Call
from jaxrs.runtime.context import is_plain, is_staged
from jaxrs_kernels import loops
from jaxrs_kernels.precision import precise

Function = TypeVar("Function", bound=Callable[..., Any])

_OPAQUE: ContextVar[bool] = ContextVar("opaque", default=False)


@contextlib.contextmanager
def opaque(wanted: bool = True) -> Iterator[None]:
    """Within this, a trace records each stored call by name, and does not enter it."""
    token = _OPAQUE.set(wanted)
    try:
        yield
    finally:
        _OPAQUE.reset(token)


def _on_a_mesh(leaves: list[Any]) -> bool:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves)
    return not all(mesh.empty for mesh in (jax.sharding.get_abstract_mesh(), *meshes))


def stored(function: Function, lasting: bool = False) -> Function:
    """`jax.jit(function)` for a function of jaxrs whose positional arguments are all pytrees.

    One that is `lasting` runs for long, so quicker code is worth a slower compilation.
    """
    jitted = loops.jit(precise(function))

    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        with opaque(False):
            return jitted(*arguments)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        named = Call(traced, structure, lasting=lasting)
        if is_plain(leaves):
            return named.run(leaves)
        recorded = is_staged() and not _OPAQUE.get()
        if recorded or jax.config.jax_disable_jit or _on_a_mesh(leaves):  # type: ignore[attr-defined]
            return traced(*arguments)
        shapes, effects = named.describe(calls.shapes_of(leaves))
        if effects:
            return traced(*arguments)
        results, tree = jax.tree.flatten(shapes)
        return jax.tree.unflatten(tree, calls.bind(named, leaves, results))

    return call  # type: ignore[return-value]


def whole_call(
    function: Callable[..., Any], batching: tuple[Any, ...], like: Any, arguments: tuple[Any, ...]
) -> Any:
    """A stored function's result, shaped as `like`, from a call that even `jit` does not enter.

    So it keeps its own rule for `batching`, which is as for a `Call`. On a mesh it is an ordinary call.
    """
    leaves, structure = jax.tree.flatten(arguments)
    if jax.config.jax_disable_jit or _on_a_mesh(leaves):  # type: ignore[attr-defined]
        return function(*arguments)
    results, tree = jax.tree.flatten(like)
    named = Call(function, structure, batching=batching)
    return jax.tree.unflatten(tree, calls.bind(named, leaves, calls.shapes_of(results)))


def stored_shapes(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.eval_shape` of the function, kept in the same store."""

    def shapes(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        with opaque(False):
            return Call(function, structure).describe(calls.shapes_of(leaves))[0]

    return shapes
