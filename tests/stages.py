"""Seeded two-stage models, and linear programs with a second stage for every vertex of every sample.

Two stocks serve three markets. The draws have equalities, capacities, held coordinates, infinite sides,
shifted origins and costs from 1e-3 to 1e8. The oracle works at the plain origin.
"""

import itertools

import cvxpy as cp
import numpy as np

from jaxrs import L1, Box, Status, audit, empirical, satisfice
from jaxrs.cvxpy import model as from_cvxpy

_TIGHT = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class Case:
    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.unit = 10 ** random.uniform(-3, 3)
        self.stock, self.route = random.uniform(1, 2, 2), random.uniform(0.5, 3, (2, 3))
        self.capacity, self.most = random.uniform(4.5, 10, (2, 3)), random.uniform(14, 22)
        self.samples, self.exactly = random.uniform(3, 8, (4, 3)), seed % 2
        self.slack = 10 ** random.uniform(1, 5) if seed // 2 % 2 else None
        self.scale = np.where(np.arange(3) < random.choice([0, 0, 1, 2]), 0.0, 1.0)
        endless = (self.scale == 0) | (bool(self.slack) and random.random() < 0.5)
        self.lo, self.hi = np.ones(3), np.where(endless & (random.random(3) < 0.6), np.inf, 10.0)
        self.origin = random.choice([0.0, 1e3, 1e6])

    def stage(self, x, z, level=1.0):
        """The cost, in the unit, and the rows. At a level of zero, those of a direction."""
        y, short = cp.Variable((2, 3), nonneg=True), cp.Variable(3, nonneg=True)
        served, cost = y.sum(axis=0), self.stock @ x + cp.sum(cp.multiply(self.route, y))
        if self.slack:
            served, cost = served + short, cost + self.slack * short.sum()
        rows = [y <= level * self.capacity, y.sum(axis=1) <= x]
        return cost, [*rows, served == z if self.exactly else served >= z]

    def model(self):
        x, z, at = cp.Variable(2), cp.Parameter(3), self.origin
        cost, rows = self.stage(x - at, z - at)
        problem = cp.Problem(cp.Minimize(self.unit * cost), [*rows, x >= at, x <= at + self.most])
        support, penalty = Box(self.lo + at, self.hi + at), L1(scale=self.scale)
        return from_cvxpy(problem, x, z, self.samples + at, support=support, penalty=penalty)

    def optimum(self, tau=None, x=None):
        """`Z0`, or the least `k` of any decision or of a given one; infinite if there is none."""
        k, bounds, rows = cp.Variable(nonneg=True), cp.Variable(4), []
        if x is None:
            x = cp.Variable(2, bounds=[0, self.most])
        for bound, sample in zip(bounds, self.samples, strict=True):
            ends = (
                np.where(np.isinf(e) | (self.scale == 0), sample, e) for e in (self.lo, self.hi)
            )
            for z in map(np.array, set(itertools.product(*zip(sample, *ends, strict=True)))):
                (cost, own), moved = self.stage(x, z), np.abs(z - sample).sum()
                rows += own + ([cost <= bound + k * moved] if tau is not None or not moved else [])
        for direction in np.eye(3)[np.isinf(self.hi) & (self.scale > 0)]:
            cost, own = self.stage(np.zeros(2), direction, 0.0)
            rows += [*own, cost <= k]
        goal = cp.Minimize(cp.mean(bounds) if tau is None else k)
        rows += [] if tau is None else [cp.mean(bounds) <= tau / self.unit]
        return self.unit * cp.Problem(goal, rows).solve(solver="HIGHS", **_TIGHT)


def _judged(found, exists, holds):
    if found.status == Status.INFEASIBLE:
        return "false INFEASIBLE" if exists else "right"
    if found.status == Status.SOLVED:
        return "right" if exists and holds() else "false SOLVED"
    return "unfinished" if found.status <= Status.MAX_ITER else "false status"


def verdicts(seed):
    """For `Z0`, and for a target below it and two above it."""
    case = Case(seed)
    model, z0 = case.model(), case.optimum()
    plain = empirical(model)
    yield _judged(plain, z0 < np.inf, lambda: abs(plain.value - z0) <= 1e-4 * z0)
    for tau in np.array([0.97, 1.05, 1.5]) * (z0 if z0 < np.inf else 100 * case.unit):
        found, least = satisfice(model, tau), case.optimum(tau)
        near = {"rtol": 1e-4, "atol": 1e-4 * case.unit}

        def agrees(found=found, tau=tau, least=least, near=near):
            """A stock that is short by the solver's tolerance counts as there."""
            x, audited = np.asarray(found.x) - case.origin, audit(model, found.x, tau)
            true = case.optimum(tau, x), case.optimum(tau * (1 + 1e-6), x + 1e-5)
            safe = all(k <= found.k or np.isclose(k, found.k, **near) for k in (least, min(true)))
            between = np.isclose(audited.k, np.clip(audited.k, min(true), max(true)), **near)
            return safe and audited.status == Status.SOLVED and between

        yield _judged(found, least < np.inf, agrees)
