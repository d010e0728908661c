"""Giving a solver's answer its implicit derivative, so that no iteration is differentiated."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxrs.runtime.compiled import stored
from jaxrs.runtime.context import for_custom_rule, on_auto_axes, traced_leaves
from jaxrs.runtime.lanes import at_solution
from jaxrs.runtime.records import Static
from jaxrs_kernels.trees import Tree

# At the end of a parameter's range the solution or its multipliers are often not unique, and only one
# of them gives the one-sided derivative. So a solve that is differentiated in such a parameter moves it
# this far inside, relative to its size: well within the tolerance, and well beyond what is refined.
INWARD = 1e-7


@jax.custom_jvp
def _switched(data: Tree, value: Array, otherwise: Array) -> Array:
    return otherwise


_switched.defjvp(lambda primals, _: (jnp.asarray(primals[1]), jnp.zeros_like(primals[1])))


def when_differentiated(data: Tree, value: float, otherwise: Any = 0.0) -> Any:
    """A constant that is `value` where a derivative in the data is being taken."""
    if not (traced := traced_leaves(data)):
        return otherwise
    numbers = (np.asarray(v, jnp.result_type(float)) for v in (value, otherwise))
    return jax.lax.stop_gradient(_switched(for_custom_rule(traced), *numbers))


class Check(NamedTuple):
    residual: Array  # of the linear solve, relative to its right-hand side
    trusted: Array


def checked(
    check: Callable[..., Check], entries: int, inputs: Tree, solution: Tree, cotangent: Array
) -> Check:
    """The result of a stored function that tests the gradient of `cotangent · x` at a solution."""
    like = Check._make([np.zeros((), cotangent.dtype), np.False_])
    return at_solution(check, entries, like, solution, inputs, cotangent)


def _direction(tangent: Tree) -> Tree:
    return jax.tree.map(lambda t: None if isinstance(t, SymbolicZero) else t, tangent)


def _towards(function: Callable[[Tree], Tree], point: Tree, direction: Tree) -> Tree:
    moving = jax.tree.map(lambda _, t: t is not None, point, direction)
    varied, fixed = eqx.partition(point, moving)
    return jax.jvp(lambda part: function(eqx.combine(part, fixed)), (varied,), (direction,))[1]


def along(function: Callable[[Tree], Tree], point: Tree, tangent: Tree) -> Tree:
    """The derivative in the data that move. The rest cost nothing, in time or in compilation."""
    return _towards(function, point, _direction(tangent))


@stored
def _tangents(solution: Tree, implicit: Static, inputs: Tree, direction: Tree) -> Tree:
    # The checkpoint keeps a forward pass from computing what only an unused derivative needs.
    function = jax.checkpoint(functools.partial(*implicit.value), prevent_cse=False)
    return _towards(lambda data: on_auto_axes(function)(data, solution), inputs, direction)


def with_derivative_of(
    implicit: tuple[Any, ...], entries: int, inputs: Tree, solution: Tree, values: Tree
) -> Tree:
    """`values`, with the derivative in `inputs` of `function(*options, inputs, solution)`.

    `implicit` is `(function, *options)`. It is traced only if a derivative is asked for.
    `entries` is the solve's size, as `lanes` counts it.
    """
    if not traced_leaves(inputs):
        return values

    @jax.custom_jvp
    def attached(inputs: Tree, solution: Tree, values: Tree) -> Tree:
        return values

    @functools.partial(attached.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Tree, Tree]:
        inputs, solution, values = primals
        arguments = solution, Static(implicit), inputs, _direction(tangents[0])
        return attached(*primals), at_solution(_tangents, entries, values, *arguments)

    return attached(for_custom_rule(inputs), solution, values)
