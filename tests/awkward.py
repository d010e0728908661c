"""Seeded programs in awkward units, with answers that are planted and so owe nothing to a solver.

Every program of a family has the same shapes, so that they share one compilation.
"""

from typing import NamedTuple

import numpy as np

import jaxrs
from tests import planted

VARIABLES, EQUALITIES, INEQUALITIES = 10, 3, 12
FAMILIES = ("linear", "quadratic", "conic")
ENDINGS = ("SOLVED", "SOLVED", "INFEASIBLE", "UNBOUNDED")
TWISTS = ("units", "noise", "far bounds", "all", "lopsided")


class Case(NamedTuple):
    data: dict
    status: str
    value: float
    size: float  # of the objective's terms, which the value's error is held against


def cones_of(family):
    """In SCS's order. The last rows of the inequalities bound each variable on both sides."""
    curved = [jaxrs.SOC(3), jaxrs.SOC(4), jaxrs.Exp(), jaxrs.Exp()] if family == "conic" else []
    return [jaxrs.Zero(EQUALITIES), jaxrs.Nonneg(INEQUALITIES + 2 * VARIABLES), *curved]


def _well_scaled(family, ending, far, random):
    n, cones = VARIABLES, cones_of(family)
    pairs = [planted.complementary_pair(cone, random) for cone in cones]
    s, y = (np.concatenate(parts) for parts in zip(*pairs, strict=True))
    present = random.random((len(s), n)) < random.uniform(0.15, 1)
    # A row of nothing but noise would be a real constraint, in small units.
    present[np.arange(len(s)), random.integers(2, n, len(s))] = True
    A = random.normal(size=present.shape) * present
    first = EQUALITIES + INEQUALITIES
    lower, upper = slice(first, first + n), slice(first + n, first + 2 * n)
    x = random.uniform(0.5, 2, n) * (random.random(n) < 0.7)
    A[lower], A[upper] = -np.eye(n), np.eye(n)
    distances = np.where(random.random((2, n)) < random.random(), far, 3.0)
    s[lower], y[lower] = np.where(x > 0, distances[0], 0), (x == 0) * random.uniform(0.5, 1.5, n)
    s[upper], y[upper] = distances[1], 0
    root = random.normal(size=(n // 2, n)) * (family == "quadratic")
    b = A @ x + s
    if ending == "INFEASIBLE":  # a positive combination of a few rows reads 0 <= -1
        rows = EQUALITIES + random.permutation(INEQUALITIES)[: random.integers(2, 6)]
        weights = random.uniform(0.5, 1.5, len(rows) - 1)
        A[rows[0]], b[rows[0]] = -weights @ A[rows[1:]], -weights @ b[rows[1:]] - 1
    c = -A.T @ y - root.T @ root @ x
    if ending == "UNBOUNDED":  # one variable may follow another upwards, and gains by it
        A[:, 0] = -A[:, 1]
        A[EQUALITIES:first, 0] -= random.random(INEQUALITIES) < 0.3
        A[lower], A[upper, :2], root[:, 0] = -np.eye(n), 0, -root[:, 1]
        b, c[0] = A @ x + s, -c[1] - 1
    return A, b, c, root.T @ root, x


def _lopsided(rows, random):
    """One cone's rows made 1e6 apart, by a map that keeps the cone."""
    first, power = [-13, -10, -6, -3][random.integers(4)], random.choice([-6, 6])
    one, two, three = range(first, first + 3)
    if first < -6:  # the sum and the difference of a second-order cone's first rows
        u = (rows[one] + rows[two]) * 10 ** (power / 2)
        v = (rows[one] - rows[two]) / 10 ** (power / 2)
        rows[one], rows[two] = (u + v) / 2, (u - v) / 2
    else:
        rows[one] += np.log(10.0**power) * rows[two]
        rows[three] *= 10.0**power
    return rows[:, :-1], rows[:, -1]


def draw(family, seed):
    """The endings and the twists come round in turn as the seed counts up."""
    random = np.random.default_rng([FAMILIES.index(family), seed])
    ending, twist = ENDINGS[seed % 4], TWISTS[seed // 4 % 5]
    far = 10 ** random.uniform(3, 10) if twist in ("far bounds", "all") else 3.0
    A, b, c, P, x = _well_scaled(family, ending, far, random)
    value, size = x @ P @ x / 2 + c @ x, x @ P @ x / 2 + np.abs(c) @ x
    if twist in ("noise", "all"):
        b, c = (v + 1e-15 * random.normal(size=v.shape) for v in (b, c))
        # Noise in A could close a ray at 1e15, which would change the right answer.
        if ending != "UNBOUNDED":
            A = A + 1e-16 * random.normal(size=A.shape) * (random.random(A.shape) < random.random())
    if twist == "lopsided" and family == "conic":
        A, b = _lopsided(np.column_stack([A, b]), random)
    if twist in ("units", "all", "lopsided"):
        counts = [cone.rows for cone in cones_of(family)[2:]]
        counts = [1] * (len(b) - sum(counts)) + counts
        rows = np.repeat(10 ** random.uniform(-6, 6, len(counts)), counts)
        columns, cost = 10 ** random.uniform(-6, 6, len(c)), 10 ** random.uniform(-6, 6)
        A, b, c = rows[:, None] * A * columns, rows * b, cost * columns * c
        P, value, size = cost * P * np.outer(columns, columns), cost * value, cost * size
    return Case({"A": A, "b": b, "c": c, "P": P}, ending, value, size)


def judge(case, status, value):
    """ "right", "unfinished", or "false" for a claim that does not hold."""
    if status not in ENDINGS:
        return "unfinished"
    off = not abs(value - case.value) <= 1e-4 * max(abs(case.value), 1e-2 * case.size)
    return "false" if status != case.status or (status == "SOLVED" and off) else "right"
