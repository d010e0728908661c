"""Seeded models for the exact rule, with answers from every vertex, and in awkward units and origins."""

import cvxpy as cp
import numpy as np

import jaxrs
from jaxrs import L1, Box, Budgeted, Composite, LInf, Model, losses
from jaxrs.satisficing.biaffine import from_array
from tests import vertices

NORMS = {"l1": (L1, 3), "linf": (LInf, 1), "budgeted": (lambda **k: Budgeted(1.6, **k), 1.6)}
CUBE = Box(np.full(3, -1.0), 1.0)


class Draw:
    """A loss of `(x, 1) · tensor · (z, 1)`, for `x` in a cube and `z` in a box."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.tensor, self.samples = 0.4 * random.normal(size=(4, 4)), random.uniform(-1, 1, (8, 3))
        self.lo, self.hi = -1 - random.random(3), 1 + random.random(3)
        self.margin, self.x = 10 ** random.uniform(-2, -0.7), cp.Variable(3)
        self.weights, self.scale = np.ones(8), np.ones(3)
        if seed % 2:
            self.weights, self.scale = random.permutation(8), random.permutation([0, 0.5, 2])

    def model(self, loss, norm, rule="exact", decisions=CUBE):
        evaluation = Composite(vertices.LOSSES[loss][0], from_array(self.tensor[None]), rule=rule)
        penalty, support = NORMS[norm][0](scale=self.scale), Box(self.lo, self.hi)
        return Model(
            evaluation, self.samples, decisions, support, penalty, sample_weight=self.weights
        )

    def expected(self, loss, norm, limits=None, **question):
        def argument(points):
            return (
                np.column_stack([points, np.ones(len(points))])
                @ self.tensor.T
                @ cp.hstack([self.x, 1])
            )

        limits = [cp.abs(self.x) <= 1] if limits is None else limits
        data = self.samples, self.lo, self.hi, NORMS[norm][1]
        question |= {"weights": self.weights, "scale": self.scale}
        return vertices.optimum(
            vertices.LOSSES[loss][1], argument, self.x, limits, *data, **question
        )


# Each loss for an argument in other units, and the power of that unit in the loss.
RESCALED = {
    "linear": (lambda unit: losses.Exponential(0.0), 1),
    "exponential": (lambda unit: losses.Exponential(2 / unit), 1),
    "quadratic": (lambda unit: losses.Quadratic(), 2),
    "hinge": (lambda unit: losses.SquaredHinge(), 2),
    "huber": (lambda unit: losses.Huber(0.4 * unit), 2),
    "logexp": (lambda unit: losses.LogExp(), 0),
}


def verdicts(seed, loss, norm):
    """At a target above Z0, and at one below: "right", "unfinished" or "false"."""
    draw, random = Draw(seed), np.random.default_rng(seed)
    tau, (rescaled, power) = draw.expected(loss, norm) + draw.margin, RESCALED[loss]
    expected = draw.expected(loss, norm, tau=tau)
    x_unit, z_unit = 10 ** random.uniform(-6, 6, (2, 3))
    unit = 10 ** (bool(power) * random.uniform(-4, 4))
    # The argument has the product of the two shifts, so they share the eight digits.
    x_origin, z_origin = 10 ** (8 * random.dirichlet([0.3, 0.3]))[:, None] * [x_unit, z_unit]
    # The plain (x, 1) is `back` times the new one.
    back_x, back_z = (
        np.block([[np.diag(1 / size), -(origin / size)[:, None]], [np.zeros(3), 1]])
        for size, origin in ((x_unit, x_origin), (z_unit, z_origin))
    )
    argument = from_array(unit * (back_x.T @ draw.tensor @ back_z)[None])
    model = Model(
        Composite(rescaled(unit), argument, rule="exact"),
        z_origin + z_unit * draw.samples,
        Box(x_origin - x_unit, x_origin + x_unit),
        Box(z_origin + z_unit * draw.lo, z_origin + z_unit * draw.hi),
        NORMS[norm][0](scale=draw.scale * z_unit),
        sample_weight=draw.weights,
    )
    met, missed = (jaxrs.satisfice(model, t * unit**power) for t in (tau, tau - 1.1 * draw.margin))
    right = met.status == jaxrs.Status.SOLVED
    right &= abs(met.k / unit**power - expected) <= 1e-4 * max(expected, 1e-2)
    return [
        "right" if good else "false" if int(found.status) in (0, 3, 4) else "unfinished"
        for found, good in ((met, right), (missed, missed.status == jaxrs.Status.INFEASIBLE))
    ]
