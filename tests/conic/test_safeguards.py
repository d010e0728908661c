"""Each of the splitting solver's safeguards, on a case that fails without it."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxrs
from jaxrs import ConeProgram, Nonneg, Status, satisfice, solve
from jaxrs.cli import market
from jaxrs.cli.experiments import market_model
from jaxrs.conic.equilibration import equilibrate
from jaxrs.conic.program import lower
from jaxrs.conic.termination import Componentwise
from jaxrs.satisficing.lowering import padding
from tests import awkward
from tests.support import close, solved

# Each of these needs one safeguard to finish in time.
SAFEGUARDS = {
    "the metric's restart": ("linear", 3126),
    "ever longer waits for it": ("conic", 3110),
    "the drift as a certificate": ("linear", 3075),
    "a limit on a block's gain": ("linear", 3030),
    "far bounds weighed down": ("conic", 3074),
    "far bounds cut short in a size": ("conic", 3194),
    "a size between near and far bounds": ("conic", 3010),
    "a third fit": ("conic", 4252),
    "negligible entries left out": ("conic", 4073),
    "noise that spoils no certificate": ("quadratic", 3086),
    "noise that shows in the user's units": ("linear", 3065),
}
OF_PDHG = {
    "noise that shows in the user's units": ("linear", 3065),
    "a least weight under curvature": ("quadratic", 3007),
    "a restart in any case": ("linear", 3058),
}


def verdict(family, seed, method, limit):
    case = awkward.draw(family, seed)
    found = solve(ConeProgram(**case.data, cones=awkward.cones_of(family)), method, max_iter=limit)
    return awkward.judge(case, Status(int(found.status)).name, found.objective)


@pytest.mark.parametrize("safeguard", SAFEGUARDS)
def test_programs_that_need_a_safeguard(safeguard):
    assert verdict(*SAFEGUARDS[safeguard], "admm", 3000) == "right"


@pytest.mark.slow
@pytest.mark.parametrize("safeguard", OF_PDHG)
def test_programs_that_need_a_safeguard_of_pdhg(safeguard):
    assert verdict(*OF_PDHG[safeguard], "pdhg", 10_000) == "right"


@pytest.mark.slow
def test_pdhg_weighs_down_dense_rows():
    """Without the rescaling by norms, these take 75,000 steps."""
    n, steps = 150, 0
    b = np.concatenate([np.full(8, n / 4), np.ones(n), np.zeros(n)])
    for random in map(np.random.default_rng, range(6)):
        A = np.vstack([random.uniform(0.5, 1, (8, n)), np.eye(n), -np.eye(n)])
        c = -random.uniform(0, 1, n)
        found = solved(solve(ConeProgram(A, b, c, cones=[Nonneg(b.size)]), "pdhg"))
        close(found.objective, scipy.optimize.linprog(c, A, b).fun, rtol=1e-5)
        steps += found.iterations
    assert steps < 50_000


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_a_column_in_extreme_units_is_not_taken_for_noise(unit):
    units = np.where(np.arange(awkward.VARIABLES) == 4, unit, 1.0)
    for seed in range(8, 408, 20):  # which have an optimum, in plain units
        case = awkward.draw("linear", seed)
        data = case.data | {"A": case.data["A"] * units, "c": case.data["c"] * units}
        found = solve(ConeProgram(**data, cones=awkward.cones_of("linear")))
        assert awkward.judge(case, Status(int(found.status)).name, found.objective) == "right"


@pytest.mark.slow
def test_a_variable_that_no_loss_sees_takes_its_neighbours_unit():
    """A seller's stock is at most the second variable, which is in units of its own."""
    pieces = jaxrs.MaxAffine(lambda x, z: jnp.array([-2 * x[0], x[0] - 3 * z[0]]))
    demands, found = np.random.default_rng(0).uniform(1, 3, (16, 1)), []
    for unit in (1.0, 1e-9, 1e9):
        limits = jaxrs.Polyhedron([[1, -1 / unit], [0, 1 / unit], [-1, 0]], [0, 1.5, 0])
        model = jaxrs.Model(pieces, demands, limits, jaxrs.Box(0, 4))
        found.append(solved(satisfice(model, -2.5, max_iter=150)).k)
    close(found, found[0], rtol=1e-4)


def test_terms_that_cancel_do_not_pass_for_size():
    """Far along the ray `x1 = x2`, missing `x1 - x2 >= 1` by 1 is tiny beside the row's terms."""
    problem = lower(ConeProgram([[-1.0, 1.0]], [-1.0], [0.0, 0.0], cones=[Nonneg(1)]))[0]
    far = problem.origin()._replace(x=np.full(2, 1e9))
    assert Componentwise(problem, equilibrate(problem)).errors(problem, far, 1e-6).primal > 0.1


@pytest.fixture(autouse=True)
def at_their_own_sizes(monkeypatch):
    """The iteration is chaotic, and the cases were picked without padding."""
    monkeypatch.setattr(padding, "shared_sizes", lambda instance: None)


def near_z0(seed, aversion, margin):
    model = market_model(market.draw(24, seed), aversion, 3.0)
    return model, float(jaxrs.empirical(model, tol=1e-8).value) + margin


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        pytest.param((4, 10, 1e-4), id="the metric's range rises"),
        pytest.param((12, 10, 1e-5), id="a broken block is thrown away and the metric narrows"),
    ],
)
def test_stiff_portfolios(case, optimised):
    model, tau = near_z0(*case)
    found = solved(satisfice(model, tau, max_iter=1500))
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
