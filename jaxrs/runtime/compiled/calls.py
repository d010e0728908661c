"""A stored function under JAX's transformations.

To JAX such a call is one primitive, which it never looks into. Its batch, its derivative and its
transpose are again calls, each named by the function and the steps that lead to it. So an eager
`grad` or `vmap` finds its executables in the store too, and traces no solver.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxrs.runtime import workers
from jaxrs.runtime.compiled import executables, keys
from jaxrs.runtime.context import is_plain, platform
from jaxrs_kernels import loops
from jaxrs_kernels.trees import merged, partition

Mask = tuple[bool, ...]


@dataclasses.dataclass(frozen=True)
class Shape:
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def fingerprint(self) -> tuple[Any, ...]:
        return self.shape, self.dtype.name


def shapes_of(leaves: Sequence[Any]) -> tuple[Shape, ...]:
    return tuple(Shape(kind.shape, kind.dtype) for kind in map(jax.typeof, leaves))


def as_types(shapes: Sequence[Shape]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in shapes]


def _is_real(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _batched(function: Callable[..., Any], axes: tuple[int | None, ...]) -> Callable[..., Any]:
    return jax.vmap(function, axes)


def _pushed(function: Callable[..., Any], moving: Mask) -> Callable[..., Any]:
    """From the inputs and the tangents of those that move, to the tangents of the real outputs."""

    def tangents(*leaves: Any) -> list[Any]:
        inputs, directions = leaves[: len(moving)], leaves[len(moving) :]
        point, still = partition(moving, inputs)

        def of(*varied: Any) -> list[Any]:
            return list(filter(_is_real, function(*merged(moving, varied, still))))

        return jax.jvp(of, tuple(point), directions)[1]

    return tangents


def _transposed(
    function: Callable[..., Any], linear: Mask, shapes: tuple[Shape, ...], used: Mask
) -> Callable[..., Any]:
    """From the known inputs and the cotangents of the used outputs, to those of the linear inputs."""

    def cotangents(*leaves: Any) -> list[Any]:
        known, given = leaves[: linear.count(False)], leaves[linear.count(False) :]

        def of(*unknown: Any) -> list[Any]:
            return list(compress(function(*merged(linear, unknown, known)), used))

        return list(jax.linear_transpose(of, *as_types(shapes))(list(given)))

    return cotangents


@dataclasses.dataclass(frozen=True, repr=False)
class Call:
    """A function of pytrees, as one from a list of arrays to another, after some transformations."""

    function: Callable[..., Any]
    structure: Any  # of its arguments
    steps: tuple[tuple[Any, ...], ...] = ()  # each a transformation above, and its arguments
    lasting: bool = False  # whether it runs for longer than it takes to compile
    batching: tuple[Any, ...] = (_batched,)  # the step for `vmap`, less its axes

    def __repr__(self) -> str:
        name = keys.of("call", self.function, self.structure, self.steps)
        return name or f"{keys.NAMELESS} {hash(self)}"

    def then(self, *step: Any) -> "Call":
        return dataclasses.replace(self, steps=(*self.steps, step))

    def whole(self, *leaves: Any) -> Any:
        return self.function(*jax.tree.unflatten(self.structure, leaves))

    def flat(self) -> Callable[..., list[Any]]:
        return functools.reduce(
            lambda function, step: step[0](function, *step[1:]),
            self.steps,
            lambda *leaves: jax.tree.leaves(self.whole(*leaves)),
        )

    def run(self, leaves: Sequence[Any]) -> Any:
        """Plain arguments through the stored executable. With no steps, the result is a pytree."""
        shapes = shapes_of(leaves)

        def make() -> Any:
            key = keys.of("executable", self.function, self.structure, self.steps, shapes)
            function, name = self.flat() if self.steps else self.whole, self.function.__name__
            with loops.known_platform(platform()):
                return executables.compiled(key, name, function, as_types(shapes), self.lasting)

        executable = executables.held("executable", (self, shapes), make)
        return workers.waited(lambda: executable(*leaves))

    def describe(self, shapes: tuple[Shape, ...]) -> tuple[Any, bool]:
        """The shapes of the untransformed function's result, and whether it has effects."""

        def trace() -> tuple[Any, bool]:
            traced, found = jax.make_jaxpr(self.whole, return_shape=True)(*as_types(shapes))
            return jax.tree.map(lambda v: Shape(v.shape, v.dtype), found), bool(traced.effects)

        def make() -> Any:
            with loops.known_platform(platform()):
                key = keys.of("shapes", self.function, self.structure, shapes)
                return executables.remembered(key, trace)

        return executables.held("shapes", (self, shapes), make)


_call = Primitive("jaxrs_call")
_call.multiple_results = True


def bind(call: Call, leaves: Sequence[Any], results: Sequence[Shape]) -> list[Any]:
    return _call.bind(*leaves, call=call, results=tuple(results))


@_call.def_impl
def _evaluate(*leaves: Any, call: Call, results: Any) -> list[Any]:
    return jax.tree.leaves(call.run(leaves)) if is_plain(leaves) else call.flat()(*leaves)


@_call.def_abstract_eval
def _types(*leaves: Any, call: Call, results: Any) -> list[Any]:
    return [jax.core.ShapedArray(each.shape, each.dtype) for each in results]


def _lower(context: Any, *leaves: Any, call: Call, results: Any) -> Any:
    return mlir.lower_fun(call.flat(), multiple_results=True)(context, *leaves)


def _batch(axis: Any, leaves: Any, axes: Any, *, call: Call, results: Any) -> tuple[Any, Any]:
    if all(each is None for each in axes):
        return bind(call, leaves, results), [None] * len(results)
    shapes = [Shape((axis.size, *each.shape), each.dtype) for each in results]
    return bind(call.then(*call.batching, tuple(axes)), leaves, shapes), [0] * len(results)


def _jvp(primals: Any, tangents: Any, *, call: Call, results: Any) -> tuple[Any, Any]:
    moving, real = tuple(type(t) is not ad.Zero for t in tangents), tuple(map(_is_real, results))
    values = bind(call, primals, results)
    leaves = *primals, *compress(tangents, moving)
    moved = bind(call.then(_pushed, moving), leaves, list(compress(results, real)))
    zeros = [ad.Zero(jax.typeof(v).to_tangent_aval()) for v in values if not _is_real(v)]
    return values, merged(real, moved, zeros)


def _transpose(cotangents: Any, *leaves: Any, call: Call, results: Any) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, leaves))
    used = tuple(type(each) is not ad.Zero for each in cotangents)
    unknown, known = partition(linear, leaves)
    shapes = tuple(Shape(leaf.aval.shape, leaf.aval.dtype) for leaf in unknown)
    given = *known, *compress(cotangents, used)
    found = bind(call.then(_transposed, linear, shapes, used), given, shapes)
    return merged(linear, found, [None] * len(known))


mlir.register_lowering(_call, _lower)
batching.fancy_primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
