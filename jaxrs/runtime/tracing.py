"""A user's function as a pytree, with the arrays that it closes over as leaves."""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxrs.runtime import checks
from jaxrs.runtime.compiled import keys
from jaxrs_kernels.precision import precise


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _bits(value: Any) -> Any:
    return jax.random.key_data(value) if is_key(value) else value


def _hidden_constants(jaxpr: Any) -> Iterator[bytes]:
    """The values that a printed jaxpr leaves out: literals, and constants of inner calls."""
    for equation in jaxpr.eqns:
        values = [v.val for v in equation.invars if isinstance(v, core.Literal)]
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                values += getattr(inner, "consts", [])
                yield from _hidden_constants(inner)
        yield from (np.asarray(_bits(value)).tobytes() for value in values)


def _with_derivatives(traced: Any) -> Any:
    """A jaxpr of the function's first two derivatives, which show its custom derivative rules."""

    def moved(f: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *arguments: jax.jvp(f, arguments, arguments)

    def jet(constants: list[Array], *arguments: Array) -> Any:
        return moved(moved(lambda *v: jax.core.eval_jaxpr(traced.jaxpr, constants, *v)))(*arguments)

    arguments = [np.zeros(aval.shape, aval.dtype) for aval in traced.in_avals]
    return jax.make_jaxpr(jet)(traced.consts, *arguments)


class Graph:
    """A jaxpr compared by content, so that tracing a function again does not recompile.

    A function's identity would be no key, since it may read a global that has changed.
    """

    def __init__(self, traced: Any, differentiated: bool = True):
        self.jaxpr, text = traced.jaxpr, str(traced.jaxpr)
        # The text does not show what a callback does, nor all of a long array among its options.
        unknown = "callback" in text or "..." in text
        text = str(uuid.uuid4()) if unknown else re.sub(r" at 0x[0-9a-f]+", "", text)
        digest = hashlib.sha256(text.encode() + b"".join(_hidden_constants(traced.jaxpr)))
        if differentiated and "custom_jvp" in text:
            jet = _with_derivatives(traced)
            digest.update(str(jet.jaxpr).encode() + b"".join(_hidden_constants(jet.jaxpr)))
            known = (checks.concrete(value) for value in jet.consts)
            digest.update(b"".join(value.tobytes() for value in known if value is not None))
        self.digest = digest.hexdigest()
        self.fingerprint = None if unknown or keys.NAMELESS in text else self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self.digest == other.digest


@precise
def _trace(f: Callable[..., Any], shapes: tuple[tuple[int, ...], ...]) -> Any:
    arguments = [np.zeros(shape, jnp.result_type(float)) for shape in shapes]
    return jax.make_jaxpr(lambda *v: jnp.asarray(f(*v), float).ravel())(*arguments)


class _Function(Graph):
    """A graph that pickles as the function that it came from."""

    def __init__(self, f: Callable[..., Any], shapes: tuple[tuple[int, ...], ...], traced: Any):
        super().__init__(traced)
        self.source = f, shapes, checks.has_float64()

    def __getstate__(self) -> Any:
        return self.source

    def __setstate__(self, source: Any) -> None:
        f, shapes, float64 = source
        with jax.enable_x64(float64):
            _Function.__init__(self, f, shapes, _trace(f, shapes))


class Traced(eqx.Module):
    """A function from real arrays of fixed `shapes` to one flat array of `outputs` numbers."""

    constants: list[Array]
    graph: Graph = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    outputs: int = eqx.field(static=True)

    def __init__(self, f: Callable[..., Any], *shapes: tuple[int, ...]):
        traced = _trace(f, shapes)
        self.constants = checks.on_device(list(traced.consts))
        self.graph, self.shapes = _Function(f, shapes, traced), shapes
        self.outputs = traced.out_avals[0].size

    def __call__(self, *arguments: Array) -> Array:
        exact = (argument.astype(float) for argument in arguments)
        return jax.core.eval_jaxpr(self.graph.jaxpr, self.constants, *exact)[0]
