"""What the solver asks of a program's matrices."""

import abc
from collections.abc import Callable

import equinox as eqx

from jaxrs.conic.scalings import Rows, Scalings
from jaxrs_kernels import trees
from jaxrs_kernels.trees import Tree

Solve = Callable[[Tree], Tree]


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
    def regularisation(self) -> tuple[float, int]:
        """For the derivative's preconditioner: the `ε` whose reciprocal its weights run up to, and how
        many solves it may take, by iterative refinement, where one is not enough."""
        return 1e-3, 1
