"""Compiling a plain call sooner, where compilation is most of its time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

# XLA's older CPU emitters compile in six tenths of the time, and their code is a twentieth slower.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}


def is_plain(arguments: Any) -> bool:
    """Whether a call runs at once, outside every transformation."""
    # Under `jit`, a new array is traced even if no argument is.
    leaves = [jnp.negative(1), *jax.tree.leaves(arguments)]
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@functools.cache
def _options() -> dict[str, Any] | None:
    try:
        jax.jit(abs, compiler_options=_OLDER_EMITTERS).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return None  # later releases have removed them
    return _OLDER_EMITTERS


@functools.cache
def sooner(function: Callable[..., Any]) -> Callable[..., Any]:
    """A jitted function whose first argument is static. Only a plain call can take options."""
    options = _options()
    return jax.jit(function, static_argnums=0, compiler_options=options) if options else function
