"""Input checks that raise on concrete data and return a flag on traced data.

Concrete data are checked in NumPy, since every JAX operation outside `jit` is a compilation.
"""

from collections.abc import Iterable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Flag = Any  # a boolean scalar of NumPy or of JAX


def _is_known(value: Any) -> bool:
    if isinstance(value, jax.core.Tracer):
        return False
    whole = not isinstance(value, jax.Array) or value.is_fully_addressable
    return whole or value.is_fully_replicated


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or `None` while it is traced or partly in another process."""
    return np.asarray(value) if _is_known(value) else None


def host(*trees: Any) -> tuple[Any, ...]:
    """The array library that suits some pytrees, and then the pytrees, ready for it.

    The library is NumPy if every leaf is concrete, and `jax.numpy` otherwise. So one formula serves
    a check before any compilation and the same check under a transformation.
    """
    library: ModuleType = np if all(map(_is_known, jax.tree.leaves(trees))) else jnp
    return library, *jax.tree.map(library.asarray, trees)


def all_of(flags: Iterable[Any]) -> Any:
    """Where all of some flags, or of some arrays of flags, hold."""
    xp, flags = host(list(flags))
    return xp.all(xp.stack(flags), axis=0)


def all_finite(tree: Any) -> Flag:
    xp, leaves = host(jax.tree.leaves(tree))
    return xp.all(xp.isfinite(xp.concatenate([np.zeros(1), *(leaf.ravel() for leaf in leaves)])))


def require(condition: Any, message: str) -> Flag:
    """Raise `ValueError` if the condition is known to fail; else return whether it holds."""
    xp, condition = host(condition)
    if xp is np and not condition.all():
        raise ValueError(message)
    return xp.all(condition)


def require_finite(value: Any, name: str) -> Flag:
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
    return np.True_


def require_positive(value: Any, message: str) -> Flag:
    """Like `require`, for a number that must be finite and above zero."""
    _, value = host(value)
    return require((value > 0) & (value < np.inf), message)


def require_weights(values: Any, name: str) -> Flag:
    """Like `require`, for weights or scales: finite, not negative, and not all zero."""
    xp, values = host(values)
    return (
        require_finite(values, name)
        & require(values >= 0, f"{name} must not be negative.")
        & require(xp.any(values > 0), f"{name} is all zero; at least one entry must be positive.")
    )


def has_float64() -> bool:
    return jnp.result_type(float) == jnp.float64


def require_float64(subject: str) -> None:
    if not has_float64():
        raise ValueError(
            f"{subject} needs float64, which JAX has switched off. Add this line at start-up: "
            'jax.config.update("jax_enable_x64", True)'
        )


def on_device(value: Any) -> Any:
    """A pytree of JAX arrays. Concrete leaves stay concrete under `jit`, and nothing is compiled."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda v: v if isinstance(v, jax.Array) else jax.device_put(v), value)


def is_table(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "iloc")


def _require_numeric_columns(table: Any) -> None:
    for column, dtype in table.dtypes.items():
        if getattr(dtype, "kind", "O") not in "biuf":
            raise TypeError(f"its column {column!r} holds {dtype}; drop it, or make it the index")


def as_float(value: Any, name: str, ndim: int | None = None) -> Array:
    """A real array. Concrete input stays concrete under `jit`, so that it can be checked."""
    dtype = jnp.result_type(float)
    try:
        if np.ma.is_masked(value):
            raise TypeError("some of its entries are masked; fill them in, or leave them out")
        if hasattr(value, "toarray"):
            raise TypeError(f"it is sparse, of shape {value.shape}; give its .toarray()")
        if is_table(value):
            _require_numeric_columns(value)
            value = value.to_numpy(dtype, na_value=np.nan)
        if isinstance(value, jax.Array) and value.dtype == dtype and not value.weak_type:
            array = value
        else:
            xp = np if all(map(_is_known, jax.tree.leaves(value))) else jnp
            given = xp.asarray(value)
            if not (jnp.issubdtype(given.dtype, jnp.number) or given.dtype == bool):
                raise TypeError(f"it holds {given.dtype}")
            if xp.iscomplexobj(given):
                raise TypeError("it is complex")
            array = on_device(given.astype(dtype))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers ({error}).") from None
    if ndim is not None and array.ndim != ndim:
        kind = ("a scalar", "a vector", "a matrix")[ndim]
        hint = " To solve a batch, use jax.vmap." if array.ndim > ndim else ""
        raise ValueError(f"{name} must be {kind}, but has shape {array.shape}.{hint}")
    return array


def as_finite(value: Any, name: str, ndim: int | None = None) -> Array:
    require_finite(array := as_float(value, name, ndim), name)
    return array


def as_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, but is {value!r}.")
    return int(value)


def require_known(given: Any, known: Any) -> None:
    """Refuse keywords that are no settings, and list those that are."""
    if unknown := [name for name in given if name not in known]:
        listed = ", ".join(map(repr, unknown))
        raise ValueError(f"There is no setting {listed}; the settings are {', '.join(known)}.")
