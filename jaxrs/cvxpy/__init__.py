"""jaxrs from CVXPY: two-stage models, a solver, a differentiable JAX layer, and a solver for cvxpylayers."""

from typing import TYPE_CHECKING, Any

try:
    from jaxrs.cvxpy.layer import Layer
    from jaxrs.cvxpy.solver import Solver
    from jaxrs.cvxpy.stages import model
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"jaxrs.cvxpy needs cvxpy, and {error.name} is missing. Install the extra "
        '"jaxrs[cvxpy]"; in a checkout, pip install ".[cvxpy]".',
        name=error.name,
    ) from error

if TYPE_CHECKING:
    from jaxrs.cvxpy.interface import Interface

__all__ = ["Interface", "Layer", "Solver", "model"]


def __getattr__(name: str) -> Any:
    if name != "Interface":
        raise AttributeError(f"module 'jaxrs.cvxpy' has no attribute {name!r}")
    try:
        from jaxrs.cvxpy.interface import Interface
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            'Interface serves cvxpylayers, which is missing. Install the extra "jaxrs[cvxpylayers]".',
            name=error.name,
        ) from error
    return Interface
