"""jaxrs from CVXPY: a solver, a differentiable JAX layer, and a solver for cvxpylayers."""

try:
    from jaxrs.cvxpy.interface import Interface
    from jaxrs.cvxpy.layer import Layer
    from jaxrs.cvxpy.solver import Solver
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"jaxrs.cvxpy needs cvxpy, cvxpylayers and diffcp, and {error.name} is missing. Install "
        'the extra "jaxrs[cvxpy]"; in a checkout, pip install ".[cvxpy]".',
        name=error.name,
    ) from error

__all__ = ["Interface", "Layer", "Solver"]
