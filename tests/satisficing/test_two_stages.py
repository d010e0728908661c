"""Two-stage models as they are typed in CVXPY, against a second stage for every vertex."""

import itertools
import pickle

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxrs
from jaxrs import Box, Status, audit, empirical, satisfice
from jaxrs.cvxpy import model as from_cvxpy
from jaxrs.satisficing import recourse, vertex_search
from tests.support import central_difference, close, slow, solved


class Transport:
    """Plants stock up, and then serve markets over routes that have capacities."""

    def __init__(self, seed, exactly=False, slack=None, plants=2, markets=3):
        random = np.random.default_rng(seed)
        self.stock = random.uniform(1, 2, plants)
        self.route = random.uniform(0.5, 3, (plants, markets))
        self.capacity = random.uniform(1.2, 2, self.route.shape) * 10 / plants
        self.samples, self.exactly, self.slack = random.uniform(3, 8, (4, markets)), exactly, slack
        self.lo, self.hi, self.most = np.ones(markets), np.full(markets, 10.0), 40.0

    def stage(self, x, z):
        y = cp.Variable(self.route.shape, nonneg=True)
        short = cp.Variable(len(self.lo), nonneg=True)
        served, cost = y.sum(axis=0), self.stock @ x + cp.sum(cp.multiply(self.route, y))
        if self.slack:
            served, cost = served + short, cost + self.slack * short.sum()
        return cost, [
            y <= self.capacity,
            y.sum(axis=1) <= x,
            served == z if self.exactly else served >= z,
        ]

    def model(self, samples=None):
        x, z = cp.Variable(len(self.stock), nonneg=True), cp.Parameter(len(self.lo))
        cost, rows = self.stage(x, z)
        problem = cp.Problem(cp.Minimize(cost), [*rows, x <= self.most])
        samples = self.samples if samples is None else samples
        return from_cvxpy(problem, x, z, samples, support=Box(self.lo, self.hi))

    def optimum(self, tau=None, x=None, affine=False):
        """`Z0`, or the least `k` of any decision or of a given one."""
        k, bounds, rows = cp.Variable(nonneg=True), cp.Variable(len(self.samples)), []
        if x is None:
            x = cp.Variable(len(self.stock), nonneg=True)
            rows = [x <= self.most]
        for bound, sample in zip(bounds, self.samples, strict=True):
            flows = {}
            for z in itertools.product(*zip(sample, self.lo, self.hi, strict=True)):
                cost, own = self.stage(x, z := np.array(z))
                moved, flows[*z] = (
                    np.abs(z - sample).sum(),
                    cp.hstack([v.flatten("C") for v in own[2].variables()]),
                )
                rows += own + ([cost <= bound + k * moved] if tau or not moved else [])
            for z, y in flows.items() if affine else ():
                alone = np.where(np.eye(len(z), dtype=bool), z, sample)
                rows.append(y - flows[*sample] == sum(flows[*v] - flows[*sample] for v in alone))
        if tau is None:
            return cp.Problem(cp.Minimize(cp.mean(bounds)), rows).solve(solver="HIGHS")
        return cp.Problem(cp.Minimize(k), [*rows, cp.mean(bounds) <= tau]).solve(solver="HIGHS")


@pytest.mark.parametrize("seed", slow(range(6), but=[0]))
def test_capacities_against_every_vertex(seed):
    case = Transport(seed, exactly=seed % 2)
    model, z0 = case.model(), case.optimum()
    close(solved(empirical(model)).value, z0, rtol=1e-4)
    found = solved(satisfice(model, tau := 1.05 * z0))
    true = case.optimum(tau, np.asarray(found.x) * (1 + 1e-6))
    audited = solved(audit(model, found.x, tau))
    close([audited.k, audited.lower], true, rtol=1e-4)
    assert true * (1 - 1e-4) <= found.k <= case.optimum(tau, affine=True) * (1 + 1e-4)
    moves = np.abs(audited.scenarios - case.samples).sum(axis=1)
    worst = model.losses(found.x * (1 + 1e-5), audited.scenarios)
    close(np.mean(worst - audited.k * moves), tau, rtol=1e-4)
    assert audit(model, 0.9 * found.x, 2 * tau).status == Status.INFEASIBLE


@pytest.mark.slow
def test_no_decision_serves_the_support():
    case = Transport(0)
    case.most = 14.0
    assert case.samples.sum(axis=1).max() < 28
    assert (
        empirical(case.model()).status == satisfice(case.model(), 1e3).status == Status.INFEASIBLE
    )
    case.hi = np.full(3, np.inf)
    with pytest.raises(ValueError, match="No decision .* risen"):
        case.model()


@pytest.mark.slow
def test_beyond_the_sizes_for_corners_and_for_proofs(monkeypatch):
    monkeypatch.setattr(recourse, "_MOST_CORNER_VARIABLES", 0)
    monkeypatch.setattr(vertex_search, "MOST_COORDINATES", 0)
    case = Transport(1, exactly=True)
    model, z0 = case.model(), case.optimum()
    plain = solved(empirical(model))
    assert z0 * (1 - 1e-4) <= plain.value and plain.x.sum() >= 30 * (1 - 1e-5)
    x, tau = plain.x * 1.01, 1.1 * z0
    audited, true = audit(model, x, tau), case.optimum(tau, np.asarray(x))
    assert audited.lower <= true * (1 + 1e-6) <= audited.k * (1 + 1e-5) < np.inf
    assert (audited.status == Status.SOLVED) == (audited.k <= audited.lower * (1 + 1e-5))


@pytest.mark.slow
@pytest.mark.parametrize("need", ["none", "by the target", "by the support", "by the samples"])
def test_a_very_dear_slack(need):
    """Where the worst case needs the slack, `k` is near its cost."""
    for seed in range(12):
        case = Transport(seed, slack=1e6)
        if total := {"by the support": 9, "by the samples": 6}.get(need):
            case.capacity *= total / case.capacity.sum(axis=0)
        model, z0 = case.model(), case.optimum()
        close(solved(empirical(model)).value, z0, rtol=1e-4)
        tau = 1.1 * Transport(seed).optimum() if need == "none" else 1.05 * z0
        close(solved(satisfice(model, tau)).k, case.optimum(tau, affine=True), rtol=1e-4)


@pytest.mark.slow
def test_derivatives_and_pickles():
    case = Transport(0)
    tau = 1.05 * case.optimum()
    model = pickle.loads(pickle.dumps(case.model()))

    def k(data, **settings):
        return satisfice(case.model(data[0]), data[1], **settings).k

    at, way = (case.samples, tau), (np.random.default_rng(0).normal(size=case.samples.shape), 1.0)
    close(satisfice(model, tau).k, k(at), rtol=1e-9)
    expected = central_difference(lambda data: k(data, tol=1e-9), at, way, 1e-4)
    close(jax.jvp(k, (at,), (way,))[1], expected, rtol=1e-2)


DEMANDS = np.random.default_rng(0).uniform(2, 8, (10, 3))
COST, PRICE = np.array([1.0, 2.0, 1.5]), np.array([3.0, 2.5, 4.0])


def newsvendors():
    x, z, sold = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Variable(3, nonneg=True)
    return x, z, {
        "minima": (COST @ x - PRICE @ cp.minimum(x, z), []),
        "shortages": (COST @ x - PRICE @ z + PRICE @ cp.pos(z - x), []),
        "bounds": (COST @ x - PRICE @ sold, [sold <= x, sold <= z]),
        "a budget in a norm": (COST @ x - PRICE @ cp.minimum(x, z), [cp.norm1(x - 5) <= 100]),
    }  # fmt: skip


@pytest.mark.parametrize("name", slow(newsvendors()[2], but=["minima"]))
def test_a_newsvendor_however_it_is_typed(name):
    x, z, forms = newsvendors()
    problem = cp.Problem(cp.Minimize(forms[name][0]), forms[name][1])
    model = from_cvxpy(problem, x, z, DEMANDS, support=Box(0, 10))
    assert model.evaluation.parts is not None
    k, ends = cp.Variable(nonneg=True), (DEMANDS, 0 * DEMANDS, 0 * DEMANDS + 10)
    rows = [cp.minimum(x[None], end) @ np.diag(-PRICE) - k * np.abs(end - DEMANDS) for end in ends]
    mean = COST @ x + cp.sum(cp.maximum(*rows)) / 10
    tau = cp.Problem(cp.Minimize(mean)).solve(solver="HIGHS") + 2
    found = solved(satisfice(model, tau))
    least = cp.Problem(cp.Minimize(k), [mean <= tau]).solve(solver="HIGHS")
    close([found.k, solved(audit(model, found.x, tau)).k], least, rtol=1e-4)
    close(model.losses(found.x), COST @ found.x - np.minimum(found.x, DEMANDS) @ PRICE, atol=1e-9)


@pytest.mark.slow
def test_a_second_order_stage_with_a_round_limit():
    x, z = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.norm(z - x)), [cp.norm(x) <= 6])
    model = from_cvxpy(problem, x, z, DEMANDS)
    mean = cp.mean(cp.norm(DEMANDS - x[None], axis=1))
    z0 = cp.Problem(cp.Minimize(mean), problem.constraints).solve(solver="CLARABEL")
    close(solved(empirical(model)).value, z0, rtol=1e-4)
    assert 0 < solved(satisfice(model, 1.1 * z0)).k <= 1 + 1e-4


def test_what_cannot_be_held_is_named():
    x, y, z = cp.Variable(3, name="x"), cp.Variable(3, name="y"), cp.Parameter(3, name="z")
    for objective, rows, named in [
        (z @ y, [y >= x], r"z @ y, which multiplies"),
        (cp.sum(y), [cp.multiply(z, y) >= x], "which multiplies"),
        (cp.sum(cp.exp(z - x)), [], r"exp\("),
        (-cp.norm1(z - x), [], "convex"),
        (cp.sum(cp.multiply(z, z) + x), [], "multiplies|not affine"),
        (cp.sum(x + z + cp.Variable(3, integer=True)), [], "whole number"),
        (cp.sum(x + z + cp.Parameter(3, name="p")), [], "p lacks"),
    ]:
        with pytest.raises(ValueError, match=named):
            from_cvxpy(cp.Problem(cp.Minimize(objective), rows), x, z, DEMANDS)


@pytest.mark.slow
def test_the_audit_of_a_network():
    costs = np.array([1.0, 1.5, 1.2]), 6.0, np.array([[0, 1, 2], [3, 0, 1], [1, 2, 0.0]])
    model, x = jaxrs.models.lot_sizing(*costs, 10.0, demands=DEMANDS[:3]), np.array([7.0, 4, 6])
    k, bounds, rows = cp.Variable(nonneg=True), cp.Variable(3), []
    for bound, sample in zip(bounds, DEMANDS, strict=False):
        for z in map(np.array, itertools.product(*zip(sample, [10] * 3, strict=True))):
            y, late = cp.Variable((3, 3), nonneg=True), cp.Variable(3, nonneg=True)
            cost = costs[0] @ x + 6 * late.sum() + cp.sum(cp.multiply(costs[2], y))
            rows += [x + y.sum(0) - y.sum(1) + late >= z, cost <= bound + k * (z - sample).sum()]
    expected = cp.Problem(cp.Minimize(k), [*rows, cp.mean(bounds) <= 45]).solve(solver="HIGHS")
    close(solved(audit(model, x, 45.0)).k, expected, rtol=1e-6)
