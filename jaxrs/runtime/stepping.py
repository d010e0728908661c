"""Loops that run in Python for a plain call, and are traced otherwise.

In Python each solve is a plain call: it shares an executable, and Ctrl-C can stop it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.runtime import workers
from jaxrs_kernels import loops


def _stacked(results: list[Any]) -> Any:
    return jax.tree.map(lambda *fields: np.stack(fields), *results)


def _unstacked(items: Any) -> list[Any]:
    count = len(jax.tree.leaves(items)[0])
    return [jax.tree.map(lambda v, i=i: np.asarray(v)[i, ...], items) for i in range(count)]


class Stepping(NamedTuple):
    """The functions of `jax.lax` with these names. In Python, `map` uses every core."""

    plain: bool

    @property
    def xp(self) -> Any:
        return np if self.plain else jnp

    def scan(self, step: Callable[..., Any], carry: Any, items: Any) -> tuple[Any, Any]:
        if not self.plain or not (each := _unstacked(items)):
            return loops.scan(step, carry, items)
        results = []
        for item in each:
            carry, result = step(carry, item)
            results.append(result)
        return carry, _stacked(results)

    def map(self, function: Callable[[Any], Any], items: Any) -> Any:
        if self.plain:
            return _stacked(list(workers.each(function, _unstacked(items))))
        return jax.lax.map(function, items)

    def while_loop(self, going: Callable[..., Any], step: Callable[..., Any], state: Any) -> Any:
        if not self.plain:
            return loops.while_loop(going, step, state)
        while going(state):
            state = step(state)
        return state

    def when(self, condition: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
        if self.plain:
            return compute() if condition else otherwise
        return jax.lax.cond(condition, compute, lambda: otherwise)

    def where(self, condition: Any, first: Any, second: Any) -> Any:
        return jax.tree.map(lambda a, b: self.xp.where(condition, a, b), first, second)
