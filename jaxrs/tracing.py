"""A user's function as a pytree, with the arrays that it closes over as leaves."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core


def _hidden_constants(jaxpr: Any) -> Iterator[bytes]:
    """The values that a printed jaxpr leaves out: literals, and constants of inner calls."""
    for equation in jaxpr.eqns:
        values = [v.val for v in equation.invars if isinstance(v, core.Literal)]
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                values += getattr(inner, "consts", [])
                yield from _hidden_constants(inner)
        yield from (np.asarray(value).tobytes() for value in values)


class _Graph:
    """A jaxpr compared by content, so that tracing a function again does not recompile."""

    def __init__(self, jaxpr: Any):
        self.jaxpr, self.content = jaxpr, (str(jaxpr), *_hidden_constants(jaxpr))

    def __hash__(self) -> int:
        return hash(self.content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Graph) and self.content == other.content


class Traced(eqx.Module):
    """A function from `arguments` numbers to one. With one argument, it maps over arrays."""

    constants: list[Array]
    graph: _Graph = eqx.field(static=True)
    arguments: int = eqx.field(static=True)

    def __init__(self, f: Callable[[Array], Array], arguments: int):
        traced = jax.make_jaxpr(f)(jnp.zeros(arguments if arguments > 1 else ()))
        if [aval.size for aval in traced.out_avals] != [1]:
            raise ValueError(f"The Custom loss must map {arguments} argument(s) to one number.")
        self.constants = [jnp.asarray(c) for c in traced.consts]
        self.graph, self.arguments = _Graph(traced.jaxpr), arguments

    def __call__(self, w: Array) -> Array:
        def call(t: Array) -> Array:
            (out,) = jax.core.eval_jaxpr(self.graph.jaxpr, self.constants, t.astype(float))
            return jnp.reshape(out, ()).astype(t.dtype)

        return call(w) if self.arguments > 1 else jnp.vectorize(call)(w)
