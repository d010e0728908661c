"""What all results have in common."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.runtime import checks
from jaxrs.runtime.records import Stored
from jaxrs.runtime.status import Status


def _describe(name: str, value: Any, advice: Callable[[Status], str]) -> str:
    if isinstance(value, tuple):
        return f"{jax.tree.leaves(value)[0].shape[-1]} points"
    if not isinstance(value, jax.Array | np.ndarray):
        return str(value)
    known = checks.concrete(value)
    if known is None:
        return f"traced, of shape {value.shape}"
    if name != "status":
        return np.array2string(known, precision=6, threshold=24, edgeitems=3, max_line_width=76)
    if known.ndim == 0:
        status = Status(int(known))
        return status.name + ("" if status == Status.SOLVED else f". {advice(status)}")
    codes, counts = np.unique(known, return_counts=True)
    return ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))


class Result(Stored):
    """A pytree of arrays that prints one field a line, with statuses by name."""

    def _advice(self, status: Status) -> str:
        return status.advice

    def __repr__(self) -> str:
        shown = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)
            if field.repr and not field.name.startswith("_")
            if getattr(self, field.name) is not None
        }
        width = max(map(len, shown))
        lines = [
            f"  {name:<{width}}  "
            + _describe(name, value, self._advice).replace("\n", "\n" + " " * (width + 4))
            for name, value in shown.items()
        ]
        return "\n".join([type(self).__name__, *lines])


def failed_value(status: Array) -> Array:
    """The value of a minimisation that has no answer."""
    unbounded = jnp.where(status == int(Status.UNBOUNDED), -jnp.inf, jnp.nan)
    return jnp.where(status == int(Status.INFEASIBLE), jnp.inf, unbounded)


def alike(a: Any, b: Any) -> bool:
    """Whether two pytrees have the same structure and shapes."""
    first, second = ((jax.tree.structure(t), [v.shape for v in jax.tree.leaves(t)]) for t in (a, b))
    return first == second


def derivative_probe(check_derivative: bool | ArrayLike, n: int) -> Array | None:
    """The cotangent that the `check_derivative` setting asks for."""
    if check_derivative is False:
        return None
    if check_derivative is True:
        check_derivative = np.random.default_rng(0).normal(size=n)
    probe = checks.as_float(check_derivative, "check_derivative", 1)
    if probe.size != n:
        raise ValueError(f"check_derivative has {probe.size} entries, but x has {n}.")
    return jax.lax.stop_gradient(probe)


def first_entries(x: Array, count: int) -> Array:
    """`x[:count]`, with nothing to compile."""
    return x if count == x.size else checks.on_device(checks.host(x)[1][:count])
