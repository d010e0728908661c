"""jaxrs from CVXPY: two-stage models, a solver, a differentiable JAX layer, and a solver for cvxpylayers."""

from typing import TYPE_CHECKING, Any

from jaxrs.runtime.extras import extra

with extra("cvxpy"):
    from jaxrs.cvxpy.layer import Layer
    from jaxrs.cvxpy.solver import Solver
    from jaxrs.cvxpy.stages import model

if TYPE_CHECKING:
    from jaxrs.cvxpy.interface import Interface

__all__ = ["Interface", "Layer", "Solver", "model"]


def __getattr__(name: str) -> Any:
    if name != "Interface":
        raise AttributeError(f"module 'jaxrs.cvxpy' has no attribute {name!r}")
    with extra("cvxpylayers"):
        from jaxrs.cvxpy.interface import Interface
    return Interface
