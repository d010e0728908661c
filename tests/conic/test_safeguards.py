"""Each of the splitting solver's safeguards, on a case that fails without it."""

import numpy as np
import pytest
import scipy.sparse

import jaxrs
from jaxrs import ConeProgram, Nonneg, Status, satisfice, solve
from jaxrs.cli import market
from jaxrs.cli.experiments import market_model
from jaxrs.conic.equilibration import equilibrate
from jaxrs.conic.program import lower
from jaxrs.conic.termination import Componentwise
from tests import awkward
from tests.support import close, external, solved

# Each of these needs one safeguard to finish in time.
SAFEGUARDS = {
    "the metric's restart": ("linear", 1194),
    "the drift as a certificate": ("linear", 1090),
    "far bounds weighed down": ("linear", 1193),
    "negligible entries left out": ("quadratic", 1026),
    "a size between near and far bounds": ("conic", 1114),
}


@pytest.mark.parametrize("safeguard", SAFEGUARDS)
def test_programs_that_need_a_safeguard(safeguard):
    family, seed = SAFEGUARDS[safeguard]
    case = awkward.draw(family, seed)
    found = solve(ConeProgram(**case.data, cones=awkward.cones_of(family)), "admm", max_iter=5000)
    assert awkward.judge(case, Status(int(found.status)).name, found.objective) == "right"


@pytest.mark.slow
def test_a_graph_partition_needs_another_limit_on_the_condition():
    file = np.load(external("problems/gpp100.npz"))
    A = scipy.sparse.coo_array((file["A_data"], (file["A_row"], file["A_col"])))
    solved(
        solve(
            ConeProgram(A, file["b"], file["c"], cones=[jaxrs.PSD(100)]),
            max_iter=3000,
        )
    )


def test_terms_that_cancel_do_not_pass_for_size():
    """Far along the ray `x1 = x2`, missing `x1 - x2 >= 1` by 1 is tiny beside the row's terms."""
    problem = lower(ConeProgram([[-1.0, 1.0]], [-1.0], [0.0, 0.0], cones=[Nonneg(1)]))[0]
    far = problem.origin()._replace(x=np.full(2, 1e9))
    assert Componentwise(problem, equilibrate(problem)).errors(problem, far, 1e-6).primal > 0.1


def near_z0(seed, aversion, margin):
    model = market_model(market.draw(24, seed), aversion, 3.0)
    return model, float(jaxrs.empirical(model, tol=1e-8).value) + margin


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        pytest.param((26, 10, 1e-4), id="the metric's range rises"),
        pytest.param((10, 10, 1e-5), id="a broken block is thrown away and the metric narrows"),
    ],
)
def test_stiff_portfolios(case, optimised):
    model, tau = near_z0(*case)
    found = solved(satisfice(model, tau, max_iter=3000))
    assert jaxrs.audit(model, found.x, tau).k <= found.k


@pytest.mark.slow
def test_rounding_in_the_dual_residual_does_not_hold_up_a_fine_tolerance(optimised):
    """A derivative's refinement aims at this tolerance. With no leeway it takes 2,600 steps."""
    cases = (1, 2, 1e-4), (2, 2, 1e-3), (21, 6, 1e-4), (25, 10, 1e-5)
    assert sum(solved(satisfice(*near_z0(*case), tol=1e-10)).iterations for case in cases) < 2000


@pytest.mark.slow
def test_a_pass_that_is_taken_up_again_keeps_the_best_point(optimised):
    """No solve reaches this tolerance, so the trial stalls, and the next pass is cut short."""
    model, tau = near_z0(3, 2, 1e-2)
    expected = solved(satisfice(model, tau, tol=1e-9))
    for limit in range(240, 1200, 12):
        close(satisfice(model, tau, tol=1e-16, max_iter=limit).x, expected.x, atol=1e-5)
