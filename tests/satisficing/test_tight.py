"""The tight rule lies between the decision's true fragility and the paper's rule."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs import Box, Budgeted, Composite, Model, audit, empirical, losses, satisfice
from jaxrs.cli import market
from tests import oracle, planted
from tests.support import central_difference, close, near, portfolio_reference, slow, solved

LOSSES = {
    "exponential": losses.Exponential(1.5),
    "quadratic": losses.Quadratic(),
    "huber": losses.Huber(0.5),
    "hinge": losses.SquaredHinge(),
    "logexp": losses.LogExp(),
    "custom": losses.Custom(planted.cosh_loss),
}
SIGNED = Box(-np.ones(3), np.ones(3))


def residual(x, z):
    return x[:2] @ z[:2] + x[2] - z[2]


def both_rules(loss, penalty, seed):
    """Each rule's `k`, after checking it against the audit of its own decision."""
    random, found = np.random.default_rng(seed), []
    samples = random.uniform(-1, 1, (7, 3))
    support = Box(-random.uniform(1, 1.5, 3), random.uniform(1, 1.5, 3))
    margin = random.uniform(0.02, 0.3)
    for rule in ("tight", "dual"):
        model = Model(Composite(loss, residual, rule=rule), samples, SIGNED, support, penalty)
        tau = float(solved(empirical(model)).value) + margin
        best = solved(satisfice(model, tau))
        if rule == "tight":
            assert best.k >= solved(audit(model, best.x, tau)).k * (1 - 1e-4) - 1e-7
        found.append(float(best.k))
    return found


@pytest.mark.parametrize("name", slow(LOSSES, but=["hinge"]))
def test_between_the_audit_and_the_dual_rule(name):
    """A budget of one is `LInf`, and one of all the coordinates is `L1`."""
    for seed, gamma in enumerate([1, 1.5, 3] * 3):
        tight, dual = both_rules(LOSSES[name], Budgeted(gamma), seed)
        assert tight <= dual * (1 + 1e-4) + 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(("norm", "gamma"), [(jaxrs.L1(), 3), (jaxrs.LInf(), 1)])
def test_the_other_norms_have_rows_of_their_own(norm, gamma):
    for seed in range(3):
        tight, dual = both_rules(LOSSES["quadratic"], norm, seed)
        assert tight <= dual * (1 + 1e-4)
        close(tight, both_rules(LOSSES["quadratic"], Budgeted(gamma), seed)[0], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("mixed", [False, True])
def test_recourse_against_every_vertex(mixed):
    B, d = np.array([[1.0, 0], [0.5, 1], [1, 0], [0, 1]]), np.array([2.0, 1.5])
    prices, unit = oracle.vertices(B, d)[0], Box(np.zeros(2), np.ones(2))
    for seed in range(4):
        random, k = np.random.default_rng(seed), {}
        F = np.eye(4, 2) @ (np.abs(random.normal(size=(2, 2))) * [[1, 1], [1, -1 if mixed else 1]])
        samples = random.random((3, 2))

        def rhs(x, z, F=F):
            return F @ z - np.eye(4, 2) @ x

        for rule in ("dual", "tight"):
            model = Model(
                jaxrs.Recourse(B, d, rhs, cost=lambda x: 0.8 * x.sum(), rule=rule),
                samples,
                unit,
                unit,
            )
            tau = float(solved(empirical(model)).value) + 0.2
            found = solved(satisfice(model, tau))
            k[rule], x = float(found.k), np.asarray(found.x)
        assert (model.evaluation.directions is None) == mixed
        worst = [
            max(
                0.8 * x.sum()
                + np.max(prices @ rhs(x, np.array(z)))
                - k["tight"] * np.abs(z - sample).sum()
                for z in itertools.product(*zip([0, 0], sample, [1, 1], strict=True))
            )
            for sample in samples
        ]
        assert np.mean(worst) <= tau + 1e-5 and k["tight"] <= k["dual"] * (1 + 1e-4) + 1e-12


def portfolio(returns, a=2.0, gamma=3.0, support=None, **options):
    return jaxrs.models.portfolio(returns, a, Budgeted(gamma), support, rule="tight", **options)


@pytest.mark.slow
def test_the_papers_portfolio():
    data, ratios = portfolio_reference(), []
    for case in data["cases"]:
        model = portfolio(data["samples"], case["a"], case["gamma"], Box(data["lo"], data["hi"]))
        found = solved(satisfice(model, case["tau"]))
        assert found.k <= case["k"] * (1 + 1e-4)
        ratios.append(found.k / audit(model, found.x, case["tau"]).k)
    assert min(ratios) >= 1 - 1e-4 and np.median(ratios) < 1.01 and max(ratios) < 1.04


@pytest.mark.slow
def test_a_side_is_left_out_only_where_it_cannot_matter():
    returns = market.draw(16, 3)[:, :4]
    budget = jaxrs.Polyhedron(None, None, np.ones((1, 4)), [1.0])
    # The same set, but its bounds do not show that the weights are positive.
    hidden = jaxrs.Polyhedron(-np.eye(4), np.zeros(4)) & budget
    plain, general = portfolio(returns), portfolio(returns, decisions=hidden)
    short = portfolio(returns, decisions=budget & Box(np.full(4, -0.3), 0.8))
    close(plain.evaluation.directions, -np.ones(4))
    assert general.evaluation.directions is None and short.evaluation.directions is None
    tau = float(empirical(plain).value) + 0.01
    found = solved(satisfice(plain, tau))
    # The general form's featured domain is wider, since it is derived from a box.
    assert found.k <= solved(satisfice(general, tau)).k * (1 + 1e-4) <= 1.05 * found.k


@pytest.mark.slow
def test_derivatives_under_jit_and_vmap():
    model = jaxrs.models.regression(
        *np.split(np.random.default_rng(0).normal(size=(12, 3)), [2], axis=1)[:1],
        np.random.default_rng(1).normal(size=12), losses.Quadratic(), bound=1.0, rule="tight",
    )  # fmt: skip

    def x_and_k(tau, tol=None):
        found = satisfice(model, tau, tol=tol)
        return jnp.append(found.x, found.k)

    taus = float(empirical(model).value) + np.array([0.05, 0.2])
    for tau, slope in zip(taus, jax.jit(jax.vmap(jax.jacfwd(x_and_k)))(taus), strict=True):
        expected = central_difference(lambda t: x_and_k(t, 1e-10), tau, 1.0, 1e-5)
        near(slope[:-1], expected[:-1], 1e-3)
        close(slope[-1], expected[-1], rtol=1e-4)
    close(solved(jaxrs.frontier(model, taus)).k, [x_and_k(tau)[-1] for tau in taus], rtol=1e-4)
    radius = -1 / float(slope[-1])
    close(solved(jaxrs.robust(model, radius)).value, tau + radius * x_and_k(tau)[-1], rtol=1e-4)


def test_an_unknown_rule_is_named():
    with pytest.raises(ValueError, match="rule must be .* 'tight' or 'dual'"):
        Composite(losses.Huber(), residual, rule="primal")
