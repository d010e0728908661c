import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxrs
from jaxrs import Box, Budgeted, Composite, Model, Status, audit, losses
from tests import planted
from tests.support import close, solved

X = np.array([0.9, -0.4, 0.2])
Z = np.random.default_rng(0).uniform(-0.8, 0.8, (4, 3))


def model_of(loss, gamma, support):
    return Model(Composite(loss, lambda x, z: x @ z), Z, jaxrs.Reals(3), support, Budgeted(gamma))


def norm(moves, gamma):
    return -np.sort(-np.abs(moves)) @ np.clip(gamma - np.arange(3), 0, 1)


@pytest.mark.parametrize("gamma", [1, 1.5, 3])
@pytest.mark.parametrize("loss", [losses.Exponential(2.0), losses.Quadratic()])
def test_against_every_vertex(loss, gamma):
    """The penalty is linear between the planes where two moves tie, so their crossings suffice."""
    tau = np.mean(loss(Z @ X)) + 0.1

    def overshoot(k):
        worst = []
        for z in Z:
            lengths = np.concatenate([[0], 1 - z, 1 + z])
            points = np.clip(z + list(itertools.product([*lengths, *-lengths], repeat=3)), -1, 1)
            worst.append(np.max(loss(points @ X) - k * norm(points - z, gamma)))
        return np.mean(worst) - tau

    found = solved(audit(model_of(loss, gamma, Box(-1, 1)), X, tau))
    close(found.k, scipy.optimize.brentq(overshoot, 0, 100), rtol=1e-8)
    close(
        np.mean(loss(found.scenarios @ X) - found.k * norm(found.scenarios - Z, gamma)),
        tau,
        rtol=1e-8,
    )


def test_on_all_of_space():
    lipschitz = solved(audit(model_of(losses.Huber(0.3), 1, jaxrs.Reals(3)), X, 1.0))
    close(lipschitz.k, 0.3 * np.abs(X).sum(), rtol=1e-6)
    assert audit(model_of(losses.Quadratic(), 1, jaxrs.Reals(3)), X, 1.0).k == np.inf


def test_missed_and_loose_targets():
    model = model_of(losses.Quadratic(), 2, Box(-1, 1))
    assert audit(model, X, -1.0).status == Status.INFEASIBLE
    assert solved(audit(model, X, 10.0)).k == 0
    with pytest.raises(ValueError, match="audit needs"):
        audit(Model(jaxrs.QuadraticForm(lambda x, z: z), Z), [], 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("cone", planted.scalar_cones(), ids=lambda cone: type(cone.loss).__name__)
def test_the_cast_loss_is_exact_on_its_domain_and_lower_outside(cone):
    loss, w, y = cone.loss, np.linspace(-3, 3, 61), np.geomspace(1, 1e4, 4000)[:, None]
    depth = loss.perspective_depth(-0.2, 0.3)
    cast, true = np.min(depth * (y - 1) + y * loss(w / y), axis=0), np.asarray(loss(w))
    inside = (w > -0.201) & (w < 0.301)
    close(cast[inside], true[inside], atol=1e-12)
    assert (cast <= true + 1e-12).all() and cast[-1] < true[-1]

    # With one point for a support, the solver's own cone gives the cast loss as the robust value.
    for i in (5, 29, 32, 55):
        point = np.array([[w[i]]])
        evaluation = Composite(loss, lambda x, z: z[0], domain=(-0.2, 0.3), rule="dual")
        found = jaxrs.robust(Model(evaluation, point, support=Box(w[i], w[i])), 1.0)
        assert found.value <= true[i] + 1e-5 * (1 + abs(true[i]))
        if inside[i]:
            close(solved(found).value, true[i], rtol=1e-5, atol=1e-6)
        elif found.value < true[i] - 1e-4:
            assert found.status == Status.OUTSIDE_DOMAIN


def test_depths_on_infinite_domains():
    def pseudo_huber(w):
        return jax.numpy.sqrt(1 + w * w) - 1

    kinds = [
        losses.Huber(2.0),
        losses.LogExp(),
        losses.Exponential(0.0),
        losses.Quadratic(),
        losses.Custom(pseudo_huber),
    ]
    close(
        [loss.perspective_depth(-np.inf, np.inf) for loss in kinds], [2, 0, 0, np.inf, 1], atol=1e-6
    )
    close(losses.Exponential(2.0).perspective_depth(-np.inf, 0.0), 0.5, rtol=1e-12)
    assert losses.Custom(planted.cosh_loss).perspective_depth(0.0, np.inf) == np.inf


@pytest.mark.parametrize("n", [2, 8])
def test_the_depth_of_several_arguments_is_a_bound(n):
    """The loss bends along a diagonal that meets the box's edge far from any corner."""

    def loss(w):
        return w[1] ** 2 + jnp.logaddexp(40 * w[0], 12 * w[1] ** 2)

    points = np.random.default_rng(0).uniform(-1.5, 1.5, (20_000, n)).clip(-1, 1)
    true = jax.vmap(lambda u: u @ jax.grad(loss)(u) - loss(u))(points).max()
    bound = losses.Custom(loss).perspective_depth(-np.ones(n), np.ones(n))
    assert true <= bound <= (1.7 if n == 2 else 12) * true
