"""What is asked of a model. The three main questions differ by data alone.

With a bound `υ_s` on each sample's penalised worst loss, and `k` the price of moving a sample:

| question  | minimise                  | subject to     | samples move |
|-----------|---------------------------|----------------|--------------|
| empirical | `mean υ`                  |                | no           |
| satisfice | `k`                       | `mean υ <= τ`  | yes          |
| robust    | `mean υ + k radius^power` |                | yes          |

So one executable answers them all. A target that does not bind, as when `k` is zero, leaves many
decisions. The robust question at a radius beyond every move then finds the least `mean υ` among them.
"""

import enum
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.runtime.records import replace


class Adversary(enum.Enum):
    """Who moves the samples. This decides the program's shape."""

    ABSENT = enum.auto()  # nobody: the empirical problem alone, which is far smaller
    PRICED = enum.auto()  # one who pays `k` times the penalty
    LIMITED = enum.auto()  # one who pays nothing, but keeps the penalty within the radius


class Question(eqx.Module):
    parameter: Any  # the target or the radius
    satisficing: Any  # a flag
    moving: Any  # a flag
    z0: Any  # the empirical optimum, where it is known, and otherwise NaN
    ridge: Any
    adversary: Adversary = eqx.field(static=True)

    def loosened(self, flag: Array, radius: Array) -> "Question":
        """Where the flag holds, the robust question at this radius."""
        parameter = jnp.where(flag, radius, self.parameter)
        return replace(self, parameter=parameter, satisficing=self.satisficing & ~flag)


_ZERO, _UNKNOWN = np.zeros(()), np.array(np.nan)


def empirical(adversary: Adversary) -> Question:
    return Question(_ZERO, np.False_, np.False_, _UNKNOWN, _ZERO, adversary)


def satisfice(tau: Any, ridge: Any = _ZERO, z0: Any = _UNKNOWN) -> Question:
    return Question(tau, np.True_, np.True_, z0, ridge, Adversary.PRICED)


def robust(radius: Any, ridge: Any = _ZERO, adversary: Adversary = Adversary.PRICED) -> Question:
    return Question(radius, np.False_, np.True_, _UNKNOWN, ridge, adversary)
