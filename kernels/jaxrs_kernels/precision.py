"""Products in full precision.

On a recent GPU, JAX's default for a float32 product is TF32, which keeps ten bits of each factor.
That is far short of any tolerance here.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def precise(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The function, with every product that it traces in full precision.

    A custom derivative rule is traced later than its function, so it needs this too.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return call
