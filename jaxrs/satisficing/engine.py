"""What a way of answering questions must supply. `solving` is its only caller."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrs.runtime.controls import Controls
from jaxrs.runtime.implicit import Check
from jaxrs.runtime.results import failed_value
from jaxrs.runtime.status import has_answer
from jaxrs_kernels import trees

Values = tuple[Array, Array, Array]  # x, k and the value


def reported(values: Values, status: Array) -> Values:
    """The values if the status comes with an answer, and else those that stand for its failure."""
    failed = failed_value(status)
    return trees.where(has_answer(status), values, (values[0] * jnp.nan, jnp.abs(failed), failed))


class Answer(NamedTuple):
    """What a solve found, in the model's own units. Nothing here has a derivative."""

    x: Array
    k: Array
    value: Array
    status: Array
    iterations: Array
    start: Any  # for a later run; only the engine knows what it holds
    solution: Any  # for the derivative and its check, likewise
    target_at_fault: (
        Array  # whether it is INFEASIBLE for that reason, and not for want of decisions
    )


class Engine(NamedTuple):
    """An engine's functions. None is differentiated but `implicit`.

    Attributes:
        options: Checks the user's `method`, `tol`, `max_iter` and `verbose`, and fills in defaults.
        start_shapes: The shapes of a start. One that is all NaN is a cold start, as `None` is.
        entries: About how many numbers an iteration on an instance touches.
        run: Solves an instance from a start.
        implicit: Given whether the question is satisficing, whether it may have a ridge, the instance
            and its solution: values whose derivatives in the instance are those of the answer.
        check: Whether the gradient of `cotangent · x` at a solution of an instance can be trusted.
        small: Up to this many numbers in the samples, compiling takes far longer than solving. Such
            a model's plain calls share one executable, even where a smaller one would serve.
    """

    options: Callable[..., Controls]
    start_shapes: Callable[[Any], Any]
    entries: Callable[[Any], int]
    run: Callable[[Any, Any, Any], Answer]
    implicit: Callable[..., Values]
    check: Callable[[Any, Any, Array], Check]
    small: int
