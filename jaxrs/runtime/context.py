"""Where a call runs, and the context that the solver is traced in.

Under `vmap` over an explicit mesh axis, JAX can join only values that know their mesh, and a
constant does not. So the solver is traced on the mesh of its arguments with those axes made
automatic, which leaves the placing to the compiler.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs_kernels import loops
from jaxrs_kernels.precision import precise

Function = TypeVar("Function", bound=Callable[..., Any])


def device() -> Any:
    """Where a new array goes. Unlike `jax.default_backend`, it heeds `jax.default_device`."""
    return _device_under(jax.config.jax_default_device)  # type: ignore[attr-defined]


@functools.cache
def _device_under(default: Any) -> Any:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.zeros(())).device


def platform() -> str:
    """The platform whose branches are compiled: one that is promised, or else the device's."""
    return loops.promised_platform() or device().platform


def is_staged() -> bool:
    """Whether operations are being recorded, as under `jit`, where even a new array is traced."""
    return isinstance(jax.device_put(np.zeros(())), jax.core.Tracer)


def is_plain(arguments: Any) -> bool:
    """Whether a call runs at once, outside every transformation, on one device."""
    first = jax.device_put(np.zeros(()))
    if isinstance(first, jax.core.Tracer) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return False
    return all(
        not isinstance(leaf, jax.Array)
        or (not isinstance(leaf, jax.core.Tracer) and leaf.sharding == first.sharding)
        for leaf in jax.tree.leaves(arguments)
    )


def is_placed(tree: Any) -> bool:
    """Whether some concrete array is on several devices, or on one that is not the default."""
    known = (leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, jax.core.Tracer))
    default = {device()}
    return any(isinstance(v, jax.Array) and v.sharding.device_set != default for v in known)


def fixed(tree: Any) -> Any:
    """`jax.lax.stop_gradient`, at no cost for the leaves that are not traced."""
    return jax.tree.map(
        lambda v: jax.lax.stop_gradient(v) if isinstance(v, jax.core.Tracer) else v, tree
    )


def traced_leaves(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]


def for_custom_rule(tree: Any) -> Any:
    """Under `jit`, a copy: a custom derivative there fails on a NumPy array that `vmap` has wrapped."""
    if not is_staged():
        return tree
    return jax.tree.map(lambda v: jnp.copy(v) if isinstance(v, jax.core.Tracer) else v, tree)


def _mesh_of(arguments: Any) -> Any:
    if jax.sharding.get_abstract_mesh().empty:
        for leaf in jax.tree.leaves(arguments):
            mesh = jax.typeof(leaf).sharding.mesh if isinstance(leaf, jax.core.Tracer) else None
            if mesh is not None and not mesh.empty and not mesh.manual_axes:
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def in_context(function: Function) -> Function:
    """The function, traced on that mesh and with full precision.

    A derivative rule is traced later than the function that it belongs to, so it needs this too.
    """

    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        with _mesh_of(arguments):
            return precise(function)(*arguments)

    return traced  # type: ignore[return-value]


def on_auto_axes(function: Function) -> Function:
    """A function of arrays alone, in the context, and with any explicit mesh axis made automatic."""

    @functools.wraps(function)
    def placed(*arguments: Any) -> Any:
        if not (axes := jax.sharding.get_abstract_mesh().explicit_axes):
            return function(*arguments)
        whole = jax.sharding.PartitionSpec()
        return jax.sharding.auto_axes(function, axes=axes, out_sharding=whole)(*arguments)

    return in_context(placed)  # type: ignore[return-value]
