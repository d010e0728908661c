"""What the solver asks of a program's matrices."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jax import Array

from jaxrs.conic.scalings import Rows, Scalings
from jaxrs_kernels import trees
from jaxrs_kernels.trees import Tree

Solve = Callable[[Tree], Tree]

# Every factorisation adds this share of its own diagonal, which keeps it positive definite under
# rounding. Both callers solve for corrections, so it slows them a little and moves no answer.
_DIAGONAL_SHARE = {"float64": 1e-15, "float32": 1e-6}


def diagonal_share(like: Array) -> float:
    return _DIAGONAL_SHARE[like.dtype.name]


class Regularisation(NamedTuple):
    """One form of the derivative's preconditioner."""

    epsilon: float  # its weights run from this to its reciprocal
    solves: int = 1  # each after the first is a step of iterative refinement


class System(eqx.Module):
    """The matrices `A` and `P`. Variables are a pytree, and rows an array for each cone group."""

    @abc.abstractmethod
    def matvec(self, x: Tree) -> Rows: ...

    @abc.abstractmethod
    def rmatvec(self, rows: Rows, like: Tree) -> Tree:
        """`Aᵀ rows`, shaped as the variables `like`."""

    def quadratic(self, x: Tree) -> Tree:
        return trees.zeros_like(x)

    @abc.abstractmethod
    def factor(self, roots: Scalings, shift: Tree) -> Solve:
        """A solver for `P + diag(shift) + Aᵀ Rᵀ R A`, where `R` has the blocks `roots`."""

    def portable(self) -> "System":
        """The same matrices, with a solver that needs no host."""
        return self

    @property
    def metric_range(self) -> float:
        """How far a metric may move, either way, before the solver suffers."""
        return 1e5

    @property
    def metric_rise(self) -> float:
        """How far the middle of that range may rise above the metric's start."""
        return 1.0

    @property
    def regularisations(self) -> tuple[Regularisation, ...]:
        """The derivative's preconditioners, in the order in which to try them."""
        return (Regularisation(1e-3),)
