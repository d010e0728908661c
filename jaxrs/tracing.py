"""A user's function as a pytree, with the arrays that it closes over as leaves."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxrs import checks


def _hidden_constants(jaxpr: Any) -> Iterator[bytes]:
    """The values that a printed jaxpr leaves out: literals, and constants of inner calls."""
    for equation in jaxpr.eqns:
        values = [v.val for v in equation.invars if isinstance(v, core.Literal)]
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                values += getattr(inner, "consts", [])
                yield from _hidden_constants(inner)
        yield from (np.asarray(value).tobytes() for value in values)


def _with_derivatives(traced: Any) -> Any:
    """A jaxpr of the function's first two derivatives, which show its custom derivative rules."""

    def moved(f: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *arguments: jax.jvp(f, arguments, arguments)

    def jet(constants: list[Array], *arguments: Array) -> Any:
        return moved(moved(lambda *v: jax.core.eval_jaxpr(traced.jaxpr, constants, *v)))(*arguments)

    arguments = [np.zeros(aval.shape, aval.dtype) for aval in traced.in_avals]
    return jax.make_jaxpr(jet)(traced.consts, *arguments)


class _Graph:
    """A jaxpr compared by content, so that tracing a function again does not recompile."""

    def __init__(self, traced: Any):
        self.jaxpr, text = traced.jaxpr, str(traced.jaxpr)
        digest = hashlib.sha256(text.encode() + b"".join(_hidden_constants(traced.jaxpr)))
        if "custom_jvp" in text:
            jet = _with_derivatives(traced)
            digest.update(str(jet.jaxpr).encode() + b"".join(_hidden_constants(jet.jaxpr)))
            known = (checks.concrete(value) for value in jet.consts)
            digest.update(b"".join(value.tobytes() for value in known if value is not None))
        self.fingerprint = digest.hexdigest()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Graph) and self.fingerprint == other.fingerprint


class Traced(eqx.Module):
    """A function from real arrays of fixed `shapes` to one flat array of `outputs` numbers."""

    constants: list[Array]
    graph: _Graph = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    outputs: int = eqx.field(static=True)

    def __init__(self, f: Callable[..., Any], *shapes: tuple[int, ...]):
        arguments = [np.zeros(shape, jnp.result_type(float)) for shape in shapes]
        traced = jax.make_jaxpr(lambda *v: jnp.asarray(f(*v), float).ravel())(*arguments)
        self.constants = checks.on_device(list(traced.consts))
        self.graph, self.shapes, self.outputs = _Graph(traced), shapes, traced.out_avals[0].size

    def __call__(self, *arguments: Array) -> Array:
        exact = (argument.astype(float) for argument in arguments)
        return jax.core.eval_jaxpr(self.graph.jaxpr, self.constants, *exact)[0]
