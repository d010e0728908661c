"""What is asked of a model. The three main questions differ by data alone.

With a bound `υ_s` on each sample's penalised worst loss, and `k` the price of moving a sample:

| question  | minimise                  | subject to     | samples move |
|-----------|---------------------------|----------------|--------------|
| empirical | `mean υ`                  |                | no           |
| satisfice | `k`                       | `mean υ <= τ`  | yes          |
| robust    | `mean υ + k radius^power` |                | yes          |

So one executable answers them all.
"""

import enum
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array


class Adversary(enum.Enum):
    """Who moves the samples. This decides the program's shape."""

    ABSENT = enum.auto()  # nobody: the empirical problem alone, which is far smaller
    PRICED = enum.auto()  # one who pays `k` times the penalty
    LIMITED = enum.auto()  # one who pays nothing, but keeps the penalty within the radius


class Question(eqx.Module):
    parameter: Array  # the target or the radius
    satisficing: Any  # a flag
    moving: Any  # a flag
    z0: Any  # the empirical optimum, where it is known, and otherwise NaN
    adversary: Adversary = eqx.field(static=True)


def empirical(adversary: Adversary) -> Question:
    return Question(np.zeros(()), np.False_, np.False_, np.array(np.nan), adversary)  # type: ignore[arg-type]


def satisfice(tau: Any, z0: Any = None) -> Question:
    return Question(
        tau, np.True_, np.True_, np.array(np.nan) if z0 is None else z0, Adversary.PRICED
    )


def robust(radius: Any, adversary: Adversary = Adversary.PRICED) -> Question:
    return Question(radius, np.False_, np.True_, np.array(np.nan), adversary)
