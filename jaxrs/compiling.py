"""Compiling sooner, where compilation is most of the time.

JAX 0.10 still has XLA's older CPU emitters. They compile in six tenths of the time, and their code
is up to a tenth slower. Later releases have neither them nor the option that selects them.
"""

import functools
import gc
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

_OPTION = "xla_cpu_use_fusion_emitters"
_AVAILABLE = jax.__version__.startswith("0.10.")


def prefer_older_emitters() -> None:
    """Use them in the whole process, unless XLA has flags already. Call this before JAX runs."""
    if _AVAILABLE:
        os.environ.setdefault("XLA_FLAGS", f"--{_OPTION}=false")


def collect_garbage_seldom() -> None:
    """Tracing makes millions of objects that live on, and Python would scan them again and again."""
    gc.set_threshold(200_000, 50, 100)


def is_plain(arguments: Any) -> bool:
    """Whether a call runs at once, outside every transformation."""
    # Under `jit`, a new array is traced even if no argument is.
    leaves = [jnp.negative(1), *jax.tree.leaves(arguments)]
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@functools.cache
def with_older_emitters(function: Callable[..., Any]) -> Callable[..., Any]:
    """A jitted function whose first argument is static. JAX allows this only in a plain call."""
    if not _AVAILABLE:
        return function
    return jax.jit(function, static_argnums=0, compiler_options={_OPTION: False})
