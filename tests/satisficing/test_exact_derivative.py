"""The exact rule's derivatives, against differences of its own solves, which `test_exact` checks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs import L2, Box, Budgeted, Composite, Model, Polyhedron, losses, models, robust, satisfice
from jaxrs.cli import market
from jaxrs.satisficing.biaffine import Biaffine
from tests.support import central_difference, close, near, solved

RANDOM = np.random.default_rng(3)
DATA = {
    "samples": RANDOM.normal(0.05, 0.2, (8, 3)),
    "weights": RANDOM.uniform(0.5, 1.5, 8),
    "tensor": -np.diag([1.0, 1, 1, 0]) + 0.05 * RANDOM.normal(size=(4, 4)),
    "lo": np.array([-0.7, -0.9, -0.8]),
    "scale": np.array([1.0, 1.2, 0.9]),
    "row": np.array([1.0, 1.1, 0.9]),
    "total": np.array(1.0),
    "a": np.array(2.0),
    "gamma": np.array(1.6),
    "parameter": np.array(0.1),
}


def model_of(p):
    evaluation = Composite(losses.Exponential(p["a"]), Biaffine(p["tensor"][None]), rule="exact")
    decisions = Polyhedron(-np.eye(3), np.zeros(3), p["row"][None], p["total"][None])
    penalty = Budgeted(p["gamma"], scale=p["scale"])
    return Model(
        evaluation, p["samples"], decisions, Box(p["lo"], 0.8), penalty, sample_weight=p["weights"]
    )


def agrees_with_differences(figures, at, step=1e-4):
    at, random = jax.tree.map(jnp.asarray, at), np.random.default_rng(0)
    jacobian = jax.jacrev(figures)(at)
    for name, value in at.items():
        way = {key: random.normal(size=v.shape) * (key == name) for key, v in at.items()}
        expected = central_difference(lambda p: figures(p, tol=1e-9), at, way, step)
        found = np.tensordot(jacobian[name], way[name], value.ndim)
        close(found, expected, atol=3e-3 * np.abs(expected).max() + 2e-5)


@pytest.mark.parametrize("question", [satisfice, pytest.param(robust, marks=pytest.mark.slow)])
def test_in_all_the_data(question):
    def figures(p, **settings):
        found = question(model_of(p), p["parameter"], **settings)
        return jnp.append(
            found.x, found.k if question is satisfice else jnp.stack([found.k, found.value])
        )

    agrees_with_differences(figures, DATA)


@pytest.mark.slow
def test_through_second_order_cones():
    X = RANDOM.normal(size=(8, 2))

    def figures(p, **settings):
        ball = jaxrs.Ball(np.array([0.3, 0.0, 0.5]), p["radius"])
        model = models.regression(
            p["X"], X @ [2, -1], losses.Huber(p["delta"]), L2(), decisions=ball, rule="exact"
        )
        plain = jaxrs.empirical(model, **settings)
        found = satisfice(model, plain.value + 0.02, **settings)
        return jnp.concatenate([plain.x, found.x, found.k[None]])

    agrees_with_differences(figures, {"X": X, "radius": 1.0, "delta": 0.7}, 1e-2)


def test_forward_mode_on_the_axis_of_a_cone():
    """Nothing moves in the empirical problem, so the slack of `k >= |slopes|` has no sideways part."""
    X, y = np.split(np.random.default_rng(0).normal(size=(8, 3)), [2], axis=1)

    def fit(y):
        return jaxrs.empirical(models.regression(X, y, losses.Huber(10.0), L2())).x

    close(jax.jacfwd(fit)(y[:, 0]), np.linalg.pinv(np.column_stack([X, np.ones(8)])), atol=1e-5)


@pytest.mark.slow
def test_forward_mode_under_jit_and_a_second_derivative():
    model = model_of(DATA)

    def figures(tau, **settings):
        found = satisfice(model, tau, **settings)
        return jnp.append(found.x, found.k)

    slope = jax.jit(jax.jacfwd(figures))
    near(slope(0.1), central_difference(lambda t: figures(t, tol=1e-9), 0.1, 1, 1e-4), 1e-3)
    near(jax.jacfwd(jax.jacrev(figures))(0.1), central_difference(slope, 0.1, 1, 1e-4), 1e-2)
    for tau in (-1.0, 50.0):  # out of reach, and so loose that k is zero
        close(slope(tau), 0)


@pytest.mark.slow
def test_the_check_flags_a_kink_and_a_solution_that_is_not_unique():
    """The least of `(x - z)²` for `x <= 1` is at `min(z, 1)`; a second variable may count for nothing."""

    def trusted(level, probe=(1.0, 0.0), **settings):
        tensor = np.array([[[0.0, 1], [0, 0], [-1, 0]]])
        evaluation = Composite(losses.Quadratic(), Biaffine(jnp.asarray(tensor)), rule="exact")
        model = Model(evaluation, [[level - 0.5], [level + 0.5]], Box([-1, -1], [1, 1]))
        return jaxrs.empirical(
            model, check_derivative=np.array(probe), **settings
        ).derivative_trusted

    assert trusted(0.5) and trusted(1.5)
    assert not trusted(1.0) and not trusted(0.5, max_iter=3) and not trusted(0.5, (0.0, 1.0))
    assert solved(satisfice(model_of(DATA), 0.1, check_derivative=True)).derivative_trusted


@pytest.mark.slow
def test_a_solve_that_ran_into_rounding_keeps_its_derivative():
    def decision(a, **settings):
        return robust(model_of({**DATA, "a": a}), 0.1, **settings).x

    expected = central_difference(lambda a: decision(a, tol=1e-9), 2.0, 1, 1e-3)
    near(jax.jacfwd(lambda a: decision(a, tol=1e-14, max_iter=60))(2.0), expected, 1e-2)


@pytest.mark.slow
def test_tied_rows_that_are_nearly_active_do_not_bend_the_derivative():
    """A kink lies within a hundredth of the margin, and a hundred samples meet it together.

    So the steps must be tiny, and `x` is barely determined: at `tol=1e-8` a difference can be 80% off.
    """
    model = models.portfolio(market.draw(100, 102), 4.0, Budgeted(8**0.5), rule="exact")
    plain = solved(jaxrs.empirical(model))
    tau = float(plain.value + np.std(model.losses(plain.x)))

    def fine(tau):
        return solved(satisfice(model, tau, tol=1e-9)).x

    steps = 1.6e-5, 1.8e-5, 2e-5
    expected = np.median([central_difference(fine, tau, 1, step) for step in steps], axis=0)
    found = jax.jvp(lambda tau: satisfice(model, tau).x, (tau,), (1.0,))[1]
    assert np.linalg.norm(found - expected) < 1e-2 * np.linalg.norm(expected)


def test_a_robust_solve_refines_far_enough_to_be_trusted():
    for seed in range(10):
        model = model_of({**DATA, "samples": np.random.default_rng(seed).normal(0.05, 0.2, (8, 3))})
        found = solved(robust(model, 0.1, max_iter=40, check_derivative=True))
        assert found.derivative_trusted and found.iterations < 40
        solved(robust(model, 0.1, tol=1e-10))


@pytest.mark.slow
def test_a_long_short_portfolio_whose_worst_losses_are_enormous():
    returns = np.random.default_rng(101).normal(0.1, 0.2, (60, 6))
    model = models.portfolio(returns, 10.0, Budgeted(1), bounds=(-0.3, 0.8), rule="exact")
    tau = float(jaxrs.empirical(model).value) + 5e-4
    # Rounding leaves this model a gap of about 1e-9, which a solve then meets or misses by chance.
    expected = central_difference(lambda t: solved(satisfice(model, t, tol=3e-9)).x, tau, 1, 5e-6)
    near(jax.jacfwd(lambda t: satisfice(model, t).x)(tau), expected, 1e-3)
    assert satisfice(model, tau, check_derivative=True).derivative_trusted
