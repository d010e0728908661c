"""What the driver asks of a method."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jax import Array

from jaxrs.conic.problem import Point, Problem, Scales
from jaxrs.conic.scalings import Scalings


class Start(NamedTuple):
    point: Point
    metric: Scalings


class Progress(NamedTuple):
    """What a block of steps has reached."""

    point: Point  # with `s` and `y` in their cones, and complementary
    drift: Callable[[], Point]  # where the iterates are heading, in the cones: maybe a certificate
    drifting: Array  # whether `drift` is worth examining this time
    metric: Scalings


class Method(eqx.Module):
    name: ClassVar[str]
    steps_per_check: ClassVar[int]
    default_max_iter: ClassVar[int]

    @abc.abstractmethod
    def init(self, problem: Problem, scales: Scales, start: Start | None) -> Any: ...

    @abc.abstractmethod
    def advance(
        self, problem: Problem, scales: Scales, state: Any, steps: Array, stalled: Array
    ) -> tuple[Any, Progress]:
        """Take a block of steps. `stalled` counts the blocks since the error last fell well."""
