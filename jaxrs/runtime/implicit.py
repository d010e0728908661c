"""Giving a solver's answer its implicit derivative, so that no iteration is differentiated."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxrs.runtime.compiled import stored
from jaxrs.runtime.context import for_custom_rule, on_auto_axes, traced_leaves
from jaxrs.runtime.records import Static
from jaxrs_kernels.trees import Tree


class Check(NamedTuple):
    residual: Array  # of the linear solve, relative to its right-hand side
    trusted: Array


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
def _tangents(implicit: Static, inputs: Tree, solution: Tree, direction: Tree) -> Tree:
    # The checkpoint keeps a forward pass from computing what only an unused derivative needs.
    function = jax.checkpoint(functools.partial(*implicit.value), prevent_cse=False)
    return _towards(lambda data: on_auto_axes(function)(data, solution), inputs, direction)


def with_derivative_of(
    implicit: tuple[Any, ...], inputs: Tree, solution: Tree, values: Tree
) -> Tree:
    """`values`, with the derivative in `inputs` of `function(*options, inputs, solution)`.

    `implicit` is `(function, *options)`. It is traced only if a derivative is asked for.
    """
    if not traced_leaves(inputs):
        return values

    @jax.custom_jvp
    def attached(inputs: Tree, solution: Tree, values: Tree) -> Tree:
        return values

    @functools.partial(attached.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Tree, Tree]:
        moved = _tangents(Static(implicit), primals[0], primals[1], _direction(tangents[0]))
        return attached(*primals), moved

    return attached(for_custom_rule(inputs), solution, values)
