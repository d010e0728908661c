"""The exact rule's values and statuses. Most models have 8 samples of 3 coordinates."""

import itertools
import json

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from bench import families
from jaxrs import (
    L1,
    L2,
    Box,
    Budgeted,
    Composite,
    Model,
    Polyhedron,
    Reals,
    Status,
    audit,
    empirical,
    losses,
    models,
    robust,
    satisfice,
)
from jaxrs.cli import market
from jaxrs.satisficing.biaffine import from_array
from jaxrs.satisficing.exact import parts
from tests import vertices
from tests.awkward_composites import NORMS, RESCALED, Draw, verdicts
from tests.support import close, compilations, external, solved


def crossed(quick):
    return [
        pytest.param(loss, norm, marks=() if (loss, norm) in quick else pytest.mark.slow)
        for loss in vertices.LOSSES
        for norm in NORMS
    ]


@pytest.mark.parametrize(
    ("loss", "norm"),
    crossed([("linear", "budgeted"), ("exponential", "budgeted"), ("huber", "l1")]),
)
def test_against_every_vertex(loss, norm):
    for seed in range(4):
        draw = Draw(seed)
        model, z0 = draw.model(loss, norm), draw.expected(loss, norm)
        close(solved(empirical(model)).value, z0, atol=2e-6)
        found = solved(satisfice(model, tau := z0 + draw.margin))
        close(found.k, draw.expected(loss, norm, tau=tau), rtol=2e-5, atol=1e-6)
        close(solved(robust(model, 0.2)).value, draw.expected(loss, norm, radius=0.2), atol=1e-5)
        own = draw.expected(loss, norm, tau=tau, limits=[draw.x == np.asarray(found.x)])
        close([found.k, audit(model, found.x, tau).k], own, rtol=2e-5, atol=1e-6)
        assert satisfice(model, z0 - 1e-4).status == Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "norm"), [("logexp", "budgeted"), ("huber", "l1"), ("quadratic", "linf")]
)
def test_no_rule_is_tighter(loss, norm):
    for seed in range(4):
        draw = Draw(seed)
        tau = draw.expected(loss, norm) + draw.margin
        exact, tight, dual = (
            solved(satisfice(draw.model(loss, norm, rule), tau)).k
            for rule in ("exact", "tight", "dual")
        )
        assert exact <= tight * (1 + 1e-5) + 1e-7 and tight <= dual * (1 + 1e-5) + 1e-7


@pytest.mark.parametrize(
    ("loss", "norm"), [c for c in crossed([("huber", "l1")]) if c.values[0] in RESCALED]
)
def test_units_and_origins_change_nothing(loss, norm):
    for seed in range(4):
        assert verdicts(seed, loss, norm) == ["right", "right"], seed


def test_targets_at_the_extremes_and_an_unfinished_solve():
    model = Draw(0).model("exponential", "budgeted")
    z0 = float(solved(empirical(model)).value)
    edge, loose = solved(satisfice(model, z0)), solved(satisfice(model, 1e3))
    assert loose.k == 0 and solved(satisfice(model, z0 + 1e-3)).k < edge.k < np.inf
    assert audit(model, edge.x, z0).k <= edge.k * (1 + 1e-6)
    ks = []
    for limit in (1, 3, 6, 9):
        early = satisfice(model, z0 + 0.05, max_iter=limit)
        assert early.status == Status.MAX_ITER
        close(early.k, audit(model, early.x, z0 + 0.05).k, rtol=1e-8)
        ks.append(early.k)
    assert np.isfinite(ks[-1])


def test_frontiers_and_warm_starts_compile_nothing_more():
    draw = Draw(2)
    model, z0 = draw.model("exponential", "budgeted"), draw.expected("exponential", "budgeted")
    cold, taus = solved(satisfice(model, z0 + 0.021)), z0 + np.array([0.02, -0.01, 0.1, -0.02])
    with compilations() as compiled:
        warm = solved(satisfice(model, taus[0], warm_start=cold))
        found = jaxrs.frontier(model, taus)
        other = solved(satisfice(Draw(4).model("exponential", "budgeted"), 1.0, warm_start=cold))
    assert not compiled and warm.iterations < cold.iterations
    assert list(found.status) == [Status.SOLVED, Status.INFEASIBLE] * 2
    close([warm.k, found.k[0]], draw.expected("exponential", "budgeted", tau=taus[0]), rtol=1e-5)
    close(other.k, Draw(4).expected("exponential", "budgeted", tau=1.0), rtol=1e-5, atol=1e-7)


def polyhedron(H, h, A=np.zeros((2, 3)), b=(0, 0)):  # noqa: B008
    """Always with eight inequalities, six of them the cube's, and two equalities."""
    return Polyhedron(np.vstack([H, np.eye(3), -np.eye(3)]), np.append(h, np.ones(6)), A, b)


def test_sets_with_no_interior_repeated_equalities_and_empty_sets():
    draw, ones = Draw(0), np.ones(3)
    limits = [cp.abs(draw.x) <= 1, cp.sum(draw.x) == 0.5]
    tau = draw.expected("exponential", "budgeted", limits) + 0.05
    expected = draw.expected("exponential", "budgeted", limits, tau=tau)
    for flat in (
        polyhedron([ones, -ones], [0.5, -0.5]),
        polyhedron([ones] * 2, [9, 1e20], [ones, 2 * ones], [0.5, 1]),
    ):
        found = solved(satisfice(draw.model("exponential", "budgeted", decisions=flat), tau))
        close([found.k, found.x.sum()], [expected, 0.5], rtol=1e-5)
    for empty in (
        polyhedron([ones, -ones], [0.5, -0.501]),
        polyhedron([ones, -ones], [9, -3.1]),
        polyhedron([ones] * 2, [9, 9], [ones, ones], [0.5, 0.6]),
    ):
        model = draw.model("exponential", "budgeted", decisions=empty)
        for found in (empirical(model), satisfice(model, 100.0), robust(model, 0.1)):
            assert found.status == Status.INFEASIBLE and np.isnan(found.x).all()


@pytest.mark.slow
def test_a_ball_in_a_product():
    for seed in range(4):
        draw = Draw(seed)
        decisions = jaxrs.Product(jaxrs.Ball([0.1, 0.2], 0.3), Box([-1], [1]))
        limits = [cp.norm(draw.x[:2] - [0.1, 0.2]) <= 0.3, cp.abs(draw.x[2]) <= 1]
        model = draw.model("logexp", "l1", decisions=decisions)
        close(
            z0 := solved(empirical(model)).value, draw.expected("logexp", "l1", limits), atol=1e-6
        )
        tau = float(z0) + 0.01
        close(
            solved(satisfice(model, tau)).k,
            draw.expected("logexp", "l1", limits, tau=tau),
            rtol=2e-5,
        )


@pytest.mark.slow
def test_a_loss_that_falls_for_ever_and_a_model_with_no_decision():
    draw = Draw(0)
    free = draw.model("linear", "l1", decisions=Reals(3))
    assert empirical(free).status == Status.UNBOUNDED
    z0 = draw.expected("linear", "l1")
    close(
        solved(satisfice(free, z0 - 1)).k, draw.expected("linear", "l1", [], tau=z0 - 1), rtol=1e-5
    )
    # Here the loss fades towards -1/2 along a ray, and no gradient shows where that ends.
    fading = draw.model("exponential", "l1", decisions=Reals(3))
    assert satisfice(fading, -0.501).status == Status.INFEASIBLE
    alone = Model(
        Composite(losses.Exponential(1.0), lambda x, z: -z[0], rule="exact"),
        [[0.1]],
        None,
        Box(-0.5, 0.5),
    )
    close(solved(satisfice(alone, 0.2)).k, (np.expm1(0.5) - 0.2) / 0.6, rtol=1e-8)


@pytest.mark.parametrize(
    ("penalty", "dual"),
    [
        (L2(), cp.norm2),
        pytest.param(L1(), cp.norm_inf, marks=pytest.mark.slow),
        pytest.param(
            Budgeted(1.5),
            lambda g: cp.maximum(cp.norm_inf(g), cp.norm1(g) / 1.5),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_all_of_space(penalty, dual):
    """There `k` is the Lipschitz constant times the dual norm of the slopes."""
    random, x = np.random.default_rng(0), cp.Variable(3)
    X, y = random.normal(size=(8, 2)), random.normal(size=8)
    model = models.regression(
        X, y + X @ [2, -1], losses.Huber(0.4), penalty, Reals(3), rule="exact"
    )
    loss = cp.mean(cp.huber(X @ x[:2] + x[2] - y - X @ [2, -1], 0.4)) / 2
    for margin in (1e-3, 0.1, 10):
        tau = cp.Problem(cp.Minimize(loss)).solve(**vertices.SETTINGS) + margin
        least = cp.Problem(cp.Minimize(0.4 * dual(cp.hstack([x[:2], 1]))), [loss <= tau])
        close(solved(satisfice(model, tau)).k, least.solve(**vertices.SETTINGS), rtol=1e-5)


@pytest.mark.slow
def test_some_sides_infinite():
    """For a Lipschitz loss, a side at 1e5 is as good as none."""
    for seed, (loss, norm) in enumerate(
        [("huber", "budgeted"), ("huber", "budgeted"), ("logexp", "l1")]
    ):
        draw = Draw(seed)
        draw.lo[0], draw.hi[1] = -1e5, 1e5
        tau = draw.expected(loss, norm) + 0.05
        far = solved(satisfice(draw.model(loss, norm), tau)).k
        draw.lo[0], draw.hi[1] = -np.inf, np.inf
        found = solved(satisfice(model := draw.model(loss, norm), tau))
        close([far, audit(model, found.x, tau).k], found.k, rtol=1e-4, atol=1e-9)
    returns = np.random.default_rng(0).normal(0.05, 0.1, (8, 3))
    open_above, closed = (
        models.portfolio(returns, 2.0, support=Box(-1, hi), rule="exact") for hi in (np.inf, 1)
    )
    close(solved(satisfice(open_above, 0.0)).k, solved(satisfice(closed, 0.0)).k, rtol=1e-5)


def test_what_is_not_served_names_what_is():
    draw, X = Draw(0), np.eye(3)
    model = draw.model("huber", "l1")
    with pytest.raises(ValueError, match='worst_case, use rule="dual"'):
        jaxrs.worst_case(model, 0.1)
    with pytest.raises(ValueError, match="leave out method"):
        satisfice(model, 1.0, method="pdhg")
    with pytest.raises(ValueError, match="needs a Composite with a scalar loss"):
        Model(Composite(losses.LogSumExp(), from_array(np.ones((2, 1, 4))), rule="exact"), X)
    with pytest.raises(ValueError, match="on a Box or Reals"):
        models.portfolio(X, 1.0, support=jaxrs.Simplex(3), rule="exact")
    with pytest.raises(ValueError, match="under L1, LInf"):
        models.portfolio(
            X, 1.0, jaxrs.Polyhedral(np.vstack([X, -X]), None, None, np.ones(6)), rule="exact"
        )
    with pytest.raises(ValueError, match="only where the loss is Lipschitz"):
        satisfice(models.portfolio(X, 1.0, support=Reals(3), rule="exact"), 1.0)
    with pytest.raises(ValueError, match="exact already"):
        models.regression(X, X[0], losses.Quadratic(), jaxrs.SquaredL2(), rule="exact")
    assert models.regression(X, X[0], losses.Quadratic(), rule="exact").evaluation.rule == "exact"


@pytest.mark.slow
def test_a_batch_under_jit_keeps_its_failures_apart():
    returns = np.random.default_rng(0).normal(0.05, 0.1, (8, 3))

    def one(a, tau):
        return satisfice(models.portfolio(returns, a, Budgeted(2), rule="exact"), tau)

    cases = np.array([[1, 0], [4, 0.05], [4, -1], [np.nan, 0]])
    for found in (jax.jit(jax.vmap(one))(*cases.T), jaxrs.batch(one, *cases.T)):
        assert list(found.status) == [0, 0, Status.INFEASIBLE, Status.INVALID_INPUT]
        close(found.k[:2], [one(*case).k for case in cases[:2]], rtol=1e-5)
    swept = jax.jit(jaxrs.frontier)(
        models.portfolio(returns, 4.0, Budgeted(2), rule="exact"), jnp.array([0.05, -1])
    )
    close(swept.k, [found.k[1], np.inf], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("family", families.NAMES)
def test_the_reference_cases(family, optimised):
    for case in families.stored(json.loads(external("reference/exact.json").read_text())[family]):
        found = solved(satisfice(model := case.build(rule="exact"), case.tau))
        assert audit(model, found.x, case.tau).k <= found.k <= case.k * (1 + 1e-4)


@pytest.mark.slow
def test_nearly_linear_losses_on_daily_returns(optimised):
    """Every sample then has the same worst vertex, and many others nearly as bad."""
    for case in families.drawn("daily", 5):
        assert solved(satisfice(case.build(rule="exact"), case.tau)).iterations < 300


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_many_samples_forget_no_scenario(seed, optimised):
    """A few rare samples decide the flattest direction, and their vertices must stay in the pool."""
    returns = market.draw(10_000, seed) + np.random.default_rng(seed).normal(0, 0.01, (10_000, 8))
    model = models.portfolio(returns, 2.0, Budgeted(3), Box(-0.9, 0.6), rule="exact")
    tau = empirical(model).value + 0.02
    found = solved(satisfice(model, tau, max_iter=100))
    close(found.k, audit(model, found.x, tau).k, rtol=1e-8)


@pytest.mark.slow
def test_samples_taken_in_parts(optimised):
    """Copies of a few samples, in parts that overlap, are the same distribution as those few."""
    returns = np.random.default_rng(0).normal(0.05, 0.2, (7, 3))
    copies = np.tile(returns, (5003, 1))
    assert len(copies) > 2 * parts.SIZE and len(copies) % 3

    def answers(table, tau):
        model = models.portfolio(table, 3.0, Budgeted(2), Box(-0.6, 0.7), rule="exact")
        found, fixed = satisfice(model, tau), robust(model, 0.02)
        return jnp.array([*found.x, found.k, fixed.value]), found.status + fixed.status

    z0 = float(empirical(models.portfolio(returns, 3.0, rule="exact")).value)
    sloped = jax.jit(
        lambda table, tau: jax.jvp(lambda t: answers(table, t), (tau,), (1.0,), has_aux=True)
    )
    kink = 0.02  # within 2e-5 of one, where the slopes depend on the last μ
    for margin in (0.002, kink, 0.03, 0.05):
        (values, slopes, status), expected = (sloped(t, z0 + margin) for t in (copies, returns))
        assert status == expected[2] == 0
        close(values, expected[0], atol=1e-4)
        if margin != kink:
            close(slopes, expected[1], rtol=1e-2, atol=1e-3)


@pytest.mark.slow
def test_coefficients_that_end_at_zero(optimised):
    """Under `LInf` a worst move goes either way in each of those, so thousands of vertices tie."""
    for seed in (101, 1, 2, 3, 4):
        for case in itertools.islice(families.drawn("classification", seed), 6):
            solved(satisfice(case.build(rule="exact"), case.tau, max_iter=150))


@pytest.mark.parametrize("seed", range(3))
def test_no_crawl_along_a_cone_among_many_inequalities(seed):
    """Near the target that a constant meets, the path runs along the cone `k >= |(w, 1)|`."""
    random, x = np.random.default_rng(seed), cp.Variable(4)
    X, y = random.normal(size=(60, 3)), random.normal(size=60)
    y += X @ [0.3, -0.2, 0]
    model = models.regression(X, y, losses.Huber(1.0), L2(), bound=10.0)
    loss = cp.mean(cp.huber(X @ x[:3] + x[3] - y)) / 2
    z0, constant = (
        cp.Problem(cp.Minimize(loss), rows).solve(**vertices.SETTINGS)
        for rows in ([], [x[:3] == 0])
    )
    for tau in z0 + (constant - z0) * np.array([0.9, 0.99, 1.01]):
        least = cp.Problem(cp.Minimize(cp.norm2(cp.hstack([x[:3], 1]))), [loss <= tau])
        found = solved(satisfice(model, tau, max_iter=60))
        close(found.k, least.solve(**vertices.SETTINGS), rtol=1e-5)


@pytest.mark.slow
def test_small_weights_that_tie_just_short_of_no_fragility(optimised):
    """A fee keeps three assets held, and the other 27 are bought in tiny and equal amounts."""
    for seed in range(3):
        returns = families.factor_returns(60, 30, seed)
        previous = np.pad([0.2, 0.3, 0.5], (0, 27))
        model = models.portfolio(returns, 4.0, previous=previous, cost=0.002)
        z0, limit = jaxrs.empirical(model).value, np.expm1(-4 * model.support.lo[0]) / 4
        ks = [solved(satisfice(model, limit - gap * (limit - z0))).k for gap in (1e-2, 1e-3)]
        # The least fragility falls linearly to zero at the loss of the worst corner.
        close(ks[0] / ks[1], 10, rtol=1e-2)
