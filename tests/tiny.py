"""Seeded programs with a tiny entry inside a cone, whose answers are known in closed form.

Each has two variables, two inequalities and one cone, so that a kind shares one compilation.
"""

import numpy as np

import jaxrs
from tests.awkward import Case

KINDS = {
    "square": jaxrs.SOC(4),
    "norm": jaxrs.SOC(4),
    "matrix": jaxrs.PSD(3),
    "exponential": jaxrs.Exp(),
    "power": jaxrs.Power(0.5),
}


def _epigraph(kind, tiny, size):
    """Rows on `(t, u, 1)` that lie in the cone if `t` is at least some function of `u`; its value at 1."""
    t, u, one = np.eye(3)
    small, root = tiny[0] * one + tiny[1] * u, np.sqrt(2)
    square = size**2 + sum(tiny) ** 2
    if kind == "square":
        return [one + t, one - t, 2 * small, 2 * size * u], square
    if kind == "norm":
        return [t, small, size * u, 0 * one], square**0.5
    if kind == "matrix":
        return [t, root * small, root * size * u, one, 0 * one, one], square
    if kind == "exponential":
        if tiny[1]:
            return [np.log(size) * u, one, t + small], size - sum(tiny)
        return [small, u, t / size], size * np.exp(sum(tiny))
    return [t + small, one, size * u], size**2 - sum(tiny)


def draw(kind, seed):
    """The least `t` at `u >= 1`; with a cap on `t` below that; and with a gain on `t`."""
    random = np.random.default_rng([list(KINDS).index(kind), seed])
    tiny = 10 ** random.uniform(-17, -7) * np.eye(2)[seed // 4 % 2]
    rows, least = _epigraph(kind, tiny, 10 ** random.uniform(0.1, 5))
    ending = ("SOLVED", "SOLVED", "INFEASIBLE", "UNBOUNDED")[seed % 4]
    cap = [[0, 0, 1], [-1, 0, 3 * least], [-1, 0, least / 2], [0, 0, 1]][seed % 4]
    rows = np.vstack([[0, 1, -1], cap, *rows])
    c = np.array([-1.0 if ending == "UNBOUNDED" else 1.0, 0.0])
    return Case(
        {"A": -rows[:, :2], "b": rows[:, 2], "c": c, "P": np.zeros((2, 2))}, ending, least, least
    )


def cones_of(kind):
    return [jaxrs.Nonneg(2), KINDS[kind]]
