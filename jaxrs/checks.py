"""Input checks that raise on concrete data and return a flag on traced data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or `None` while it is traced or partly in another process."""
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, jax.Array) and not (
        value.is_fully_addressable or value.is_fully_replicated
    ):
        return None
    return np.asarray(value)


def require(condition: Any, message: str) -> Array:
    """Raise `ValueError` if the condition is known to fail; else return whether it holds."""
    known = concrete(condition)
    if known is not None and not known.all():
        raise ValueError(message)
    return jnp.all(jnp.asarray(condition))


def require_finite(value: Any, name: str) -> Array:
    """Like `require`, naming the first entry that is NaN or infinite."""
    known = concrete(value)
    if known is None:
        return jnp.all(jnp.isfinite(value))
    bad = np.argwhere(~np.isfinite(known))
    if len(bad):
        entry = known[tuple(bad[0])]
        place = f" at index {bad[0].tolist()}" if known.ndim else ""
        kind = "NaN" if np.isnan(entry) else str(entry)
        raise ValueError(f"{name} holds {kind}{place}; remove it or fill in a finite number.")
    return jnp.asarray(True)


def has_float64() -> bool:
    return jnp.result_type(float) == jnp.float64


def require_float64(subject: str) -> None:
    if not has_float64():
        raise ValueError(
            f"{subject} needs float64, which JAX has switched off. Add this line at start-up: "
            'jax.config.update("jax_enable_x64", True)'
        )


def as_float(value: Any, name: str, ndim: int | None = None, dtype: DTypeLike = float) -> Array:
    """A real array. Concrete input stays concrete under `jit`, so that it can be checked."""
    try:
        with jax.ensure_compile_time_eval():
            traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
            array = jnp.asarray(value if traced else np.asarray(value))
            if jnp.iscomplexobj(array):
                raise TypeError("it is complex")
            array = array.astype(jnp.result_type(dtype))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers ({error}).") from None
    if ndim is not None and array.ndim != ndim:
        kind = ("a scalar", "a vector", "a matrix")[ndim]
        hint = " To solve a batch, use jax.vmap." if array.ndim > ndim else ""
        raise ValueError(f"{name} must be {kind}, but has shape {array.shape}.{hint}")
    return array


def as_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, but is {value!r}.")
    return int(value)
