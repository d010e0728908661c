import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs import Box, Model, Recourse, losses, satisfice
from jaxrs.cli import experiments
from tests import oracle
from tests.support import close, reference, solved

Z = np.array([[0.2, 0.5], [0.7, 0.1], [0.4, 0.9]])
UNIT = Box(np.zeros(2), np.ones(2))
# Buy y >= 0 of two goods to cover two shortages; the first good covers some of both.
B, D = np.array([[1.0, 0], [0.5, 1], [1, 0], [0, 1]]), np.array([2.0, 1.5])


def shortage(x, z):
    return np.eye(4, 2) @ (z - x)


def in_unit_box(x):
    return [x >= 0, x <= 1]


@pytest.mark.slow
def test_the_dual_rule_is_never_worse_than_the_primal():
    dual, primal = (experiments.appendix_b(rule) for rule in ("dual", "primal"))
    k = {
        tau: [solved(satisfice(model, tau)).k for model in (dual, primal)]
        for tau in (2, 3, 5, 10, 20, 40)
    }
    assert all(ours <= theirs * (1 + 1e-5) for ours, theirs in k.values())
    assert k[5][0] < 0.95 * k[5][1]


@pytest.mark.parametrize("rule", ["dual", "primal"])
def test_the_reference_recourse(rule):
    for case in reference("linear")["cases"]:
        found = satisfice(experiments.appendix_b(rule), case["tau"])
        close(solved(found).k, case[f"k_{rule}"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["dual", "primal"])
def test_derivatives_of_a_recourse(rule):
    """A shortage costs `price` for each unit, and stock 1. With demand up to 4 and one sample at 1,
    a stock of `τ` leaves `k = price (4 - τ) / 3`."""

    def answer(tau, price):
        recourse = Recourse(
            [[1.0], [1.0]], price[None], lambda x, z: np.eye(2, 1) @ (z - x), cost=sum, rule=rule
        )
        found = satisfice(Model(recourse, [[1.0]], Box([0], [4]), Box(0, 4)), tau)
        return jnp.append(found.x, found.k)

    close(jax.jacrev(answer, (0, 1))(2.5, jnp.array(6.0)), [[1, -2], [0, 0.5]], atol=1e-3)


def test_linear_recourse_with_a_first_stage_cost():
    model = Model(
        Recourse(B, D, shortage, cost=lambda x: 0.8 * x.sum(), rule="dual"),
        Z,
        UNIT,
        UNIT,
        jaxrs.Budgeted(1.5),
    )
    rho, sigma = oracle.vertices(B, D)
    expected = oracle.affine_rule(
        (np.column_stack([rho, sigma + 1]), sigma),
        lambda x, z: np.append(shortage(x, z), 0.8 * x.sum()),
        2, in_unit_box, Z, oracle.box([0, 0], [1, 1]), oracle.budgeted(2, 1.5), tau=1.2,
    )  # fmt: skip
    close(solved(satisfice(model, 1.2)).k, expected, rtol=1e-5)


@pytest.mark.slow
def test_conic_recourse():
    """`min {y : (y, z - x) in SOC}` is a Euclidean distance, whose dual set is a disc."""
    evaluation = Recourse(
        np.eye(3, 1), [1.0], lambda x, z: np.eye(3, 2, -1) @ (z - x), [jaxrs.SOC(3)], rule="dual"
    )
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    disc = np.column_stack([np.cos(angles), np.sin(angles)]), 0 * angles
    expected = oracle.affine_rule(
        disc,
        lambda x, z: z - x,
        2,
        in_unit_box,
        Z,
        oracle.box([0, 0], [1, 1]),
        oracle.budgeted(2, 2),
        tau=0.5,
    )
    close(solved(satisfice(Model(evaluation, Z, UNIT, UNIT), 0.5)).k, expected, rtol=1e-4)


@pytest.mark.slow
def test_disutility_of_a_two_stage_cost_keeps_its_guarantee():
    loss = losses.Exponential(0.5)
    model = Model(
        Recourse(B, D, shortage, cost=lambda x: 0.8 * x.sum(), loss=loss, rule="dual"),
        Z,
        UNIT,
        UNIT,
    )
    plain = solved(jaxrs.empirical(model))
    prices = oracle.vertices(B, D)[0]

    def true_loss(x, z):
        return loss(0.8 * x.sum() + np.max(prices @ shortage(x, z)))

    close(plain.value, np.mean([true_loss(plain.x, z) for z in Z]), rtol=1e-5)
    found = solved(satisfice(model, plain.value + 0.2))
    corners = [[np.array([a, b]) for a in (0, z[0], 1) for b in (0, z[1], 1)] for z in Z]
    worst = [
        max(true_loss(found.x, corner) - found.k * np.abs(corner - z).sum() for corner in some)
        for z, some in zip(Z, corners, strict=True)
    ]
    assert found.k > 0 and np.mean(worst) <= plain.value + 0.2 + 1e-5


@pytest.mark.slow
def test_lot_sizing():
    formulations = pytest.importorskip("bench.formulations")
    network = experiments.network(5, 3)
    model = jaxrs.models.lot_sizing(*network, rule="dual")
    close(
        solved(satisfice(model, 250.0)).k,
        formulations.lot_sizing(*network, 250.0).solve(solver="CLARABEL"),
        rtol=1e-5,
    )
    order, emergency, transport, _ = network
    cheapest = np.min(emergency[:, None] + transport, axis=0)
    close(
        model.losses(np.zeros(5), np.ones((1, 5))),
        [np.minimum(cheapest, emergency).sum()],
        rtol=1e-5,
    )


@pytest.mark.slow
def test_the_reference_networks():
    data = reference("lot_sizing")
    for case in data["cases"]:
        costs = (case[name] for name in ("order_cost", "emergency_cost", "transport_cost"))
        model = jaxrs.models.lot_sizing(*costs, data["capacity"], rule="dual")
        close(solved(satisfice(model, case["tau"])).k, case["k"], rtol=1e-4)
        close(solved(jaxrs.worst_case(model, case["budget"])).value, case["worst_case"], rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((B, -D), "not bounded"),
        ((B, [1.0]), "B has shape"),
    ],
)
def test_bad_recourse_is_refused(arguments, named):
    with pytest.raises(ValueError, match=named):
        Recourse(*arguments, shortage)
