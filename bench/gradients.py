"""How fast and how right is the gradient in the target, beside cvxpylayers?"""

from pathlib import Path
from typing import Any

import cvxpy as cp
import jax
import numpy as np
from cvxpylayers.jax import CvxpyLayer

import jaxrs
from bench import common, formulations

_WEIGHTS = np.linspace(-1, 1, 8)


def main(data: Path | None) -> None:
    samples, lo, hi, cases = common.portfolio_cases(data)
    cases = [case for case in cases if "dx_dtau" in case][:3]

    def ours(tau: Any, model: jaxrs.Model) -> Any:
        return jaxrs.satisfice(model, tau).x @ _WEIGHTS

    gradient = common.compiled(
        jax.value_and_grad(ours), 0.0, common.model_of(samples, 1, 1, lo, hi)
    )
    rows: list[list[Any]] = []
    for number, case in enumerate(cases):
        arguments, tau = (samples, case["a"], case["gamma"], lo, hi), jax.numpy.asarray(case["tau"])
        model, expected = common.model_of(*arguments), np.array(case["dx_dtau"]) @ _WEIGHTS
        (_, slope), base = common.timed(lambda m=model, c=case: gradient(c["tau"], m), 3)
        rows.append([number + 1, "jaxrs", base, "", f"{abs(slope / expected - 1):.2%}"])
        # diffcp takes about a minute, so it runs on the first case only.
        for solver in ("MOREAU", "DIFFCP")[: 1 if number else 2]:
            target = cp.Parameter()
            problem, x = formulations.portfolio(*arguments, target)
            settings = {"solve_method": "Clarabel"} if solver == "DIFFCP" else None
            layer = CvxpyLayer(problem, [target], [x], solver=solver, solver_args=settings)
            theirs = jax.value_and_grad(lambda t, layer=layer: layer(t)[0] @ _WEIGHTS)
            (_, slope), seconds = common.timed(
                lambda f=theirs, t=tau: f(t), 3 if solver == "MOREAU" else 1
            )
            rows.append(
                ["", solver.title(), seconds, seconds / base, f"{abs(slope / expected - 1):.2%}"]
            )
    common.table(["case", "solver", "seconds", "over ours", "error"], rows)
