"""Each evaluation, support, penalty and decision set, against independent formulations."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs import Ball, Box, Budgeted, Composite, Model, Status, empirical, losses, satisfice
from tests import oracle, planted
from tests.oracle import cp
from tests.support import central_difference, close, reference, solved

Z = np.random.default_rng(0).uniform(-1, 1, (5, 2))
LO, HI = np.array([-1.2, -1.5]), np.array([1.4, 1.1])
UNIT = Box(-np.ones(2), np.ones(2))


def residual(x, z):
    return x[0] * z[0] + x[1] - z[1]


def three_pieces(x, z):
    return jnp.array([x[0] * z[0] - z[1], 0.5 * z[1] - x[1] * z[0] + x[0], 0.2 * x[1] - 0.3])


def in_unit_box(x):
    return [cp.abs(x) <= 1]


def target_of(model, margin=0.05):
    return float(solved(empirical(model)).value) + margin


LOSSES = {
    "quadratic": losses.Quadratic(),
    "huber": losses.Huber(0.5),
    "squared_hinge": losses.SquaredHinge(),
    "logexp": losses.LogExp(),
}


def bounded_regression(loss, z, gamma, lo, hi, domain):
    return jaxrs.models.regression(
        z[:, :-1],
        z[:, -1],
        loss,
        Budgeted(gamma),
        Box(lo, hi),
        bound=1.0,
        domain=domain,
        rule="dual",
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", LOSSES)
def test_regression(name):
    loss = LOSSES[name]
    z, edge = np.random.default_rng(1).uniform(-1, 1, (2, 4)), np.full(4, 1.2)
    model = bounded_regression(loss, np.tile(z, (20, 1)), 2, -edge, edge, None)
    close(model.evaluation.domain, (-5.8, 5.8), rtol=1e-12)
    tau = target_of(model, 0.03)
    expected = oracle.affine_rule(
        oracle.loss_points(loss, -5.8, 5.8, 1500 if name == "huber" else 600),
        lambda x, z: x[:-1] @ z[:-1] + x[-1] - z[-1],
        4, in_unit_box, z, oracle.box(-edge, edge), oracle.budgeted(4, 2), tau=tau,
    )  # fmt: skip
    # The oracle's points are about 0.01 apart, which costs it a quarter of that squared.
    close(solved(satisfice(model, tau)).k, expected, rtol=5e-4, atol=2.5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", LOSSES)
def test_the_reference_regressions(name):
    data = reference("regression")
    cases = [case for case in data["cases"] if case["loss"] == name]
    assert cases
    for case in cases:
        model = bounded_regression(
            LOSSES[name],
            np.array(data["samples"]),
            case["gamma"],
            data["lo"],
            data["hi"],
            data["domain"],
        )
        close(solved(empirical(model)).value, case["z0"], atol=1e-6)
        close(solved(satisfice(model, case["tau"])).k, case["k"], rtol=1e-4)


@pytest.mark.slow
def test_custom_loss_on_a_polyhedron_with_a_general_penalty():
    H, h = np.array([[1.0, 1], [-1, 0], [0, -2]]), np.array([2.0, 1.1, 2.4])
    # A norm that steepens beyond a distance of one half.
    M = np.vstack([np.eye(2), -np.eye(2), [0, 0]])
    N = np.zeros((5, 1))
    s = np.array([-2.0] * 4 + [1])
    t = np.ones(5)
    loss = losses.Custom(planted.cosh_loss)
    decisions = [jaxrs.Simplex(2), Ball([0.5, 0.5], 0.4)]

    def model_of(domain):
        return Model(
            Composite(loss, residual, domain, rule="dual"),
            Z,
            decisions,
            jaxrs.Polyhedron(H, h),
            jaxrs.Polyhedral(M, N, s, t),
        )

    def constrain(x):
        return [x >= 0, cp.sum(x) == 1, cp.norm(x - 0.5) <= 0.4]

    tau = target_of(model_of((-4.5, 4.5)))
    expected = oracle.affine_rule(
        oracle.loss_points(loss, -4.5, 4.5, 1200),
        residual,
        2,
        constrain,
        Z,
        (H, h),
        (M, N, s, t),
        tau=tau,
    )
    close(solved(satisfice(model_of((-4.5, 4.5)), tau)).k, expected, rtol=2e-4)
    assert satisfice(model_of((-1.0, 1.0)), tau).status == Status.OUTSIDE_DOMAIN


@pytest.mark.slow
def test_max_affine_is_the_brute_force_optimum_and_differentiates_its_closure():
    def fragility(shift, tau, tol=None):
        evaluation = jaxrs.MaxAffine(lambda x, z: three_pieces(x, z) + shift)
        return solved_or_traced(satisfice(Model(evaluation, Z, UNIT, Box(LO, HI)), tau, tol=tol)).k

    def solved_or_traced(found):
        return found if isinstance(found.status, jax.core.Tracer) else solved(found)

    # Under L1 on a box, a convex loss is worst where each coordinate stays or goes to a side.
    tau = target_of(Model(jaxrs.MaxAffine(three_pieces), Z, UNIT))
    x, k, bounds = cp.Variable(2), cp.Variable(), cp.Variable(len(Z))
    rows = [*in_unit_box(x), cp.sum(bounds) <= tau * len(Z)]
    for sample, bound in zip(Z, bounds, strict=True):
        for z in map(np.array, itertools.product(*zip(LO, sample, HI, strict=True))):
            pieces = np.array(jax.jacfwd(three_pieces)(np.zeros(2), z)) @ x + np.array(
                three_pieces(np.zeros(2), z)
            )
            rows.append(pieces - k * np.abs(z - sample).sum() <= bound)
    close(
        fragility(np.zeros(3), tau),
        cp.Problem(cp.Minimize(k), rows).solve(solver="CLARABEL"),
        rtol=1e-5,
    )
    direction = np.array([1.0, -2.0, 0.5])
    expected = central_difference(
        lambda shift: fragility(shift, tau, 1e-10), np.zeros(3), direction, 1e-5
    )
    close(jax.grad(fragility)(np.zeros(3), tau) @ direction, expected, rtol=1e-4)


def test_no_decision_is_infeasible_at_any_target():
    apart = [UNIT, Box(np.full(2, 2.0), np.full(2, 3.0))]
    found = satisfice(Model(jaxrs.MaxAffine(three_pieces), Z, apart), 100.0)
    assert found.status == Status.INFEASIBLE and found.k == np.inf


@pytest.mark.slow
def test_worst_case_with_infinite_sides():
    lo, hi = np.array([-np.inf, -1.0]), np.array([1.0, np.inf])
    model = Model(jaxrs.MaxAffine(three_pieces), Z, UNIT, Box(lo, hi), jaxrs.LInf())
    arguments = (
        (np.eye(3), np.zeros(3)),
        three_pieces,
        2,
        in_unit_box,
        Z,
        oracle.box(lo, hi),
        oracle.budgeted(2, 1),
    )
    close(
        solved(jaxrs.worst_case(model, 0.7)).value,
        oracle.affine_rule(*arguments, radius=0.7),
        rtol=1e-5,
    )
    close(solved(satisfice(model, 0.9)).k, oracle.affine_rule(*arguments, tau=0.9), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("custom", [False, True])
def test_losses_of_several_arguments(custom):
    def pair(x, z):
        return three_pieces(x, z)[:2]

    share = np.linspace(1e-12, 1 - 1e-12, 800)
    rho = np.column_stack([share, 1 - share])
    loss = losses.Custom(lambda w: jnp.logaddexp(w[0], w[1])) if custom else losses.LogSumExp()
    model = Model(Composite(loss, pair, rule="dual"), Z[:2], UNIT, Box(LO, HI))
    depth = float(model.evaluation.loss.perspective_depth(*model.evaluation.domain))
    sigma = np.sum(rho * np.log(rho), axis=1)
    rho = rho[sigma <= depth + 1e-9]
    tau = target_of(model, 0.2)
    points = rho, np.sum(rho * np.log(rho), axis=1)
    expected = oracle.affine_rule(
        points, pair, 2, in_unit_box, Z[:2], oracle.box(LO, HI), oracle.budgeted(2, 2), tau=tau
    )
    close(solved(satisfice(model, tau)).k, expected, rtol=3e-3 if custom else 1e-4)


@pytest.mark.slow
def test_classification_moves_features_and_not_labels():
    features, labels = Z, np.array([1, 0, 0, 1, 1])
    model = jaxrs.models.classification(
        features, labels, losses.LogExp(), support=Box(LO, HI), bound=3.0, rule="dual"
    )
    found = solved(satisfice(model, tau := target_of(model)))
    margins = (2 * labels - 1) * (features @ found.x[:-1] + found.x[-1])
    close(model.losses(found.x), np.logaddexp(0, -margins), rtol=1e-12)
    checked = solved(jaxrs.audit(model, found.x, tau))
    assert 0 < checked.k <= found.k * (1 + 1e-5)
    close(checked.scenarios[:, -1], 2 * labels - 1)
    assert (checked.scenarios[:, :-1] >= LO - 1e-12).all() and (
        checked.scenarios[:, :-1] <= HI + 1e-12
    ).all()


def all_space_fragility(z, tau):
    """For least squares with no bound on the moves: the least `(1 + ‖w‖²) τ / (τ - mean loss)`."""
    z = z - z.mean(axis=0)
    w = cp.Variable(z.shape[1] - 1)
    room = 1 - cp.sum_squares((z[:, :-1] @ w - z[:, -1]) / np.sqrt(len(z) * tau))
    fragility = cp.quad_over_lin(cp.hstack([w, 1]), room)
    return cp.Problem(cp.Minimize(fragility)).solve(solver="CLARABEL")


def on_a_ball(z, centre, radius):
    return jaxrs.models.regression(
        z[:, :-1], z[:, -1], losses.Quadratic(), support=Ball(centre, radius)
    )


@pytest.mark.slow
def test_quadratic_form():
    formulations = pytest.importorskip("bench.formulations")
    z, centre = np.random.default_rng(2).normal(size=(40, 4)), np.array([0.5, -1, 0, 0.3])
    z[0] = centre
    tau = target_of(on_a_ball(z, centre, 5.0), 0.2)
    expected = formulations.ball_regression(z, centre, 5.0, tau).solve(solver="CLARABEL")
    close(solved(satisfice(on_a_ball(z, centre, 5.0), tau)).k, expected, rtol=1e-5)

    # A close fit, a wide ball and a tight target: the loss is thousands of times less than at x = 0.
    z[:, -1] = z[:, :-1] @ [1.0, -2.0, 0.5] + 0.05 * z[:, -1]
    model = on_a_ball(z, centre, 30.0)
    tau = 1.02 * float(empirical(model).value)
    found = solved(satisfice(model, tau, max_iter=2000))
    close(found.k, all_space_fragility(z, tau), rtol=1e-4)

    slope = jax.grad(lambda t: satisfice(model, t).k)(1.2 * tau)
    expected = central_difference(lambda t: all_space_fragility(z, t), 1.2 * tau, 1, 1e-2 * tau)
    close(slope, expected, rtol=1e-2)


def test_the_reference_quadratic_forms():
    data = reference("quadratic")
    model = on_a_ball(np.array(data["samples"]), np.zeros(4), data["ball"])
    for case in data["cases"]:
        k, slope = jax.value_and_grad(lambda tau: satisfice(model, tau).k)(case["tau"])
        close(k, case["k"], rtol=1e-4)
        close(slope, case["dk_dtau"], rtol=2e-3)


def test_quadratic_form_with_a_linear_part_on_all_of_space():
    A, b = np.array([[1.0, 0.5], [0.0, 2.0], [0.3, 0.0]]), np.array([0.4, -1.0])
    model = Model(jaxrs.QuadraticForm(lambda x, z: A @ z, lambda x, z: b @ z + 1), Z)
    found = solved(jaxrs.robust(model, 0.5))
    gradients = Z @ A.T @ A + b / 2
    gain = np.sum(gradients * np.linalg.solve(found.k * np.eye(2) - A.T @ A, gradients.T).T, axis=1)
    moves = np.linalg.solve(found.k * np.eye(2) - A.T @ A, gradients.T)
    close(found.value, np.mean(model.losses(np.zeros(0)) + gain) + found.k * 0.25, rtol=1e-5)
    close(np.mean(np.sum(moves**2, axis=0)), 0.25, rtol=1e-2)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: Model(jaxrs.MaxAffine(lambda x, z: x * x + z), Z, UNIT), "bi-affine"),
        (lambda: Model(jaxrs.MaxAffine(lambda x, z: jnp.abs(z)), Z, UNIT), "bi-affine"),
        (lambda: Model(jaxrs.MaxAffine(lambda x, z: x @ z), Z, jaxrs.Reals(3)), "3 entries"),
        (
            lambda: Model(jaxrs.MaxAffine(residual), Z, UNIT, penalty=jaxrs.SquaredL2()),
            "These have one",
        ),
        (lambda: Model(jaxrs.QuadraticForm(residual), Z, UNIT, UNIT), "no tractable form"),
        (lambda: Model(jaxrs.MaxAffine(residual), Z, Box(0, 1)), "decisions has no dimension"),
        (
            lambda: Model(jaxrs.MaxAffine(residual), Z, UNIT, jaxrs.Reals(3)),
            "support has dimension 3",
        ),
        (
            lambda: satisfice(
                Model(Composite(losses.Quadratic(), residual, rule="dual"), Z, jaxrs.Reals(2)), 1.0
            ),
            "domain",
        ),
        (lambda: jaxrs.models.classification(Z, [0, 1, 2, 1, 0], losses.LogExp()), "labels"),
        (lambda: Box(1, 0), "lo <= hi"),
        (lambda: jaxrs.Polyhedral([[1.0]], None, None, [0.0]), "N μ < t"),
    ],
)
def test_mistakes_are_named(make, named):
    with pytest.raises(ValueError, match=named):
        make()


@pytest.mark.slow
def test_a_logistic_loss_that_fades_to_nothing_is_solved():
    """The optimum is positive and at most exp(-200), so the value must be within 1e-7 of zero."""
    features = np.array([[2.0, 0.3], [3.0, -1.0], [-2.0, 0.5], [-2.5, -0.2]])
    model = jaxrs.models.classification(
        features, [1, 1, 0, 0], losses.LogExp(), bound=100.0, rule="dual"
    )
    found = solved(jaxrs.empirical(model))
    margins = np.array([1, 1, -1, -1]) * (features @ found.x[:-1] + found.x[-1])
    assert np.logaddexp(0, -margins).mean() <= found.value * (1 + 1e-6) <= 1e-7
