"""Seeded models in awkward units, with answers from a linear program in plain units.

Under `L1` on a box, a piece's worst move treats each coordinate alone: it stays, or goes to a side.
So a `MaxAffine` is a linear program, which HiGHS solves here. A seller's `Recourse` is the same
loss, and its affine rule is exact, since its prices lie in a box.
"""

import itertools
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import jaxrs

SAMPLES = 16
FAMILIES = ("seller 1", "seller 2", "seller 3", "recourse 1", "recourse 2", "recourse 3", "cvar")
QUESTIONS = ("satisfice", "robust", "satisfice", "empirical", "too tight")
TWISTS = ("wide", "units", "sizes", "all", "origins", "origins")


class Plain(NamedTuple):
    """`max (x, 1) · tensor[i] · (z, 1)` on `lo <= z <= hi`, for `H x <= h`."""

    tensor: np.ndarray
    samples: np.ndarray
    lo: np.ndarray
    hi: np.ndarray
    H: np.ndarray
    h: np.ndarray


class Case(NamedTuple):
    model: jaxrs.Model
    question: str
    parameter: tuple
    expected: float  # k, or the value; infinite for a target that is out of reach
    plain: Plain
    units: tuple  # of x, of z and of the loss
    origins: tuple  # likewise


def program(plain, question, parameter=None, units=(1.0, 1.0, 1.0), origins=(0.0, 0.0, 0.0)):
    """The linear program, for data that have been multiplied by `units` and then moved."""
    tensor, samples, lo, hi, H, h = moved(in_units(plain, *units), *origins)
    x, k, bounds = cp.Variable(H.shape[1]), cp.Variable(nonneg=True), cp.Variable(len(samples))
    rows = [H @ x <= h]
    for piece in tensor:
        slopes = piece[:-1].T @ x + piece[-1]
        loss = samples @ slopes[:-1] + slopes[-1]
        if question != "empirical":
            up, down = (cp.Variable(len(lo), nonneg=True) for _ in range(2))
            # In units of the loss that they add, so that a far side leaves them of ordinary size.
            far = np.maximum(hi - origins[1], units[1]) / units[1]
            rows += [up / far >= slopes[:-1] - k, down >= -slopes[:-1] - k]
            loss += (hi - samples) / far @ up + (samples - lo) @ down
        rows.append(loss <= bounds)
    mean = cp.sum(bounds) / len(samples)
    if question == "satisfice":
        return cp.Problem(cp.Minimize(k), [*rows, mean <= parameter])
    return cp.Problem(cp.Minimize(mean + (parameter or 0) * k), rows)


def optimum(plain, question, parameter=None):
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return program(plain, question, parameter).solve(
        solver="HIGHS", small_matrix_value=1e-12, **tight
    )


def in_units(plain, x, z, loss):
    x, z = np.broadcast_to(x, plain.H.shape[1]), np.broadcast_to(z, plain.lo.shape)
    tensor = loss * plain.tensor / np.append(x, 1)[:, None] / np.append(z, 1)
    return Plain(tensor, z * plain.samples, z * plain.lo, z * plain.hi, plain.H / x, plain.h)


def moved(plain, x, z, loss):
    x, z = np.broadcast_to(x, plain.H.shape[1]), np.broadcast_to(z, plain.lo.shape)
    tensor = plain.tensor.copy()
    tensor[:, :, -1] -= tensor[:, :, :-1] @ z
    tensor[:, -1] -= x @ tensor[:, :-1]
    tensor[:, -1, -1] += loss
    return Plain(
        tensor, plain.samples + z, plain.lo + z, plain.hi + z, plain.H, plain.h + plain.H @ x
    )


def _seller(products, sizes, wide, random):
    """Each product loses `max(-margin x + short (z - x), cost x - price z)`."""
    cost = random.uniform(0.5, 1.5, products)
    price = cost + random.uniform(1, 3, products)
    short = random.uniform(0, 1, products) * (random.random() < 0.5)
    samples = sizes * random.uniform(0.5, 1.5, (SAMPLES, products))
    tensor, j = np.zeros((2**products, products + 1, products + 1)), np.arange(products)
    for piece, over in zip(tensor, itertools.product([0, 1], repeat=products), strict=True):
        piece[j, -1] = np.where(over, cost, cost - price - short)
        piece[-1, j] = np.where(over, -price, short)
    H, h = np.vstack([np.eye(products), -np.eye(products)]), np.append(3 * sizes, 0 * sizes)
    return Plain(tensor, samples, 0 * sizes, 2 * wide * sizes, H, h)


def _cvar(wealth, wide, random):
    """Two assets and a threshold, at the level one half."""
    tensor = np.zeros((2, 4, 3))
    tensor[:, 2, 2], tensor[1, [0, 1], [0, 1]] = [1, -1], -2
    H = np.array([[-1.0, 0, 0], [0, -1, 0], [1, 1, 0], [-1, -1, 0]])
    samples = random.normal([0.05, 0.02], [0.15, 0.05], (SAMPLES, 2))
    return Plain(
        tensor, samples, -np.ones(2), wide * np.ones(2), H, wealth * np.array([0, 0, 1, -1])
    )


def _evaluation(family, tensor, rows, origins):
    def pieces(x, z, tensor=tensor):
        return (x @ tensor[:, :-1] + tensor[:, -1]) @ np.eye(len(z) + 1, len(z)) @ z + (
            x @ tensor[:, :-1, -1].T + tensor[:, -1, -1]
        )

    a, m, level = origins
    if not family.startswith("recourse"):
        return jaxrs.MaxAffine(lambda x, z: pieces(x - a, z - m) + level)
    # One variable for each product, above both of its pieces. `rows` are the rows' own units.
    n = tensor.shape[1] - 1
    own = np.eye(n + 1)[:n, :, None] + np.eye(n + 1)[:n, None, :]
    rhs = rows[:, None, None] * np.concatenate([own * tensor[0], own * tensor[-1]])
    B = rows[:, None] * np.vstack([np.eye(n)] * 2)
    return jaxrs.Recourse(
        B,
        np.ones(n),
        lambda x, z: pieces(x - a, z - m, rhs),
        cost=lambda x: level + 0 * x[0],
        rule="dual",
    )


def draw(family, seed):
    """The questions and the twists come round in turn as the seed counts up."""
    random = np.random.default_rng([FAMILIES.index(family), seed])
    question, twist = QUESTIONS[seed % 5], TWISTS[seed % 6]
    wide = 10 ** random.uniform(3, 8) if twist in ("wide", "all") else 1.0
    varied = twist in ("sizes", "all")
    if family == "cvar":
        plain = _cvar(1.0, wide, random)
    else:
        products = int(family[-1])
        sizes = np.append(10 ** (varied * random.uniform(-5.5, 0, products - 1)), 1.0)
        plain = _seller(products, sizes, wide, random)
    z0 = optimum(plain, "empirical")
    margin = 10 ** random.uniform(-2.5, -0.5)

    n_x = plain.H.shape[1]
    x, z, loss, rows = np.ones(n_x), 1.0, 1.0, np.ones(2 * n_x)
    if twist in ("units", "all", "origins"):
        x, z, loss, rows = (10 ** random.uniform(-6, 6, np.shape(v)) for v in (x, z, loss, rows))
    elif varied:  # as in a large business
        x, loss = (size := 10 ** random.uniform(2, 9)) * x, size
        z = 1.0 if family == "cvar" else size
    tensor, samples, lo, hi, H, h = in_units(plain, x, z, loss)
    if twist == "all":
        unit = in_units(plain._replace(tensor=np.ones_like(tensor)), x, z, loss).tensor
        tensor = tensor + 1e-16 * unit * random.normal(size=tensor.shape)
    a, m, level = origins = 0 * x, 0 * lo, 0.0
    if twist == "origins":
        powers = random.uniform(2, 8, 3)
        if family == "cvar":  # whose loss has a product of x and z, and so of their shifts
            powers[:2] = 7 * random.dirichlet([1, 1])
        a, m, level = origins = tuple(
            0.3 * unit * 10**power * random.choice([-1, 1], np.shape(like))
            for unit, power, like in zip((x, z, loss), powers, origins, strict=True)
        )
    decisions = (
        jaxrs.Polyhedron(H, h + H @ a) if family == "cvar" else jaxrs.Box(a, a + x * plain.h[:n_x])
    )
    evaluation = _evaluation(family, tensor, rows, origins)
    model = jaxrs.Model(evaluation, samples + m, decisions, jaxrs.Box(lo + m, hi + m))

    if question == "empirical":
        parameter, expected = (), loss * z0
    elif question == "robust":
        parameter, expected = (z * margin,), loss * optimum(plain, question, margin)
    elif question == "satisfice":
        parameter = (level + loss * (z0 + margin),)
        expected = loss / z * optimum(plain, question, z0 + margin)
    else:
        question, parameter, expected = "satisfice", (level + loss * (z0 - margin / 100),), np.inf
    return Case(model, question, parameter, expected, plain, (x, z, loss), origins)


def judge(case, status, value):
    """ "right", "unfinished", or "false" for a claim that does not hold."""
    if status not in ("SOLVED", "INFEASIBLE", "UNBOUNDED"):
        return "unfinished"
    if case.expected == np.inf:
        return "right" if status == "INFEASIBLE" else "false"
    _, z, loss = case.units
    unit = loss / z if case.question == "satisfice" else loss
    value -= 0 if case.question == "satisfice" else case.origins[2]
    close = abs(value - case.expected) <= 1e-4 * max(abs(case.expected), 1e-2 * unit)
    return "right" if status == "SOLVED" and close else "false"


def answer(case, **settings):
    """The status, the number asked for, and the iterations."""
    found = getattr(jaxrs, case.question)(case.model, *case.parameter, **settings)
    value = found.k if case.question == "satisfice" else found.value
    return jaxrs.Status(int(found.status)).name, float(value), int(found.iterations)
