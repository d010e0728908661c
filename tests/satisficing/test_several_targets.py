"""CVaR, and several targets on one decision, against a row for every vertex in CVXPY."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs import Box, Model, Status, satisfice
from tests.support import central_difference, close, slow, solved

Z = np.random.default_rng(3).normal([0.1, 0.03, 0.06], [0.2, 0.04, 0.1], (8, 3)).clip(-0.5, 0.5)
SUPPORT, SIMPLEX = Box(-0.6, 0.7), jaxrs.Simplex(3)


def worst(loss, k, samples=Z):
    """The mean penalised worst loss."""
    each = []
    for sample in samples:
        points = np.array(list(itertools.product(*((-0.6, v, 0.7) for v in sample))))
        each.append(cp.max(loss(points) - k * np.abs(points - sample).sum(axis=1)))
    return cp.mean(cp.hstack(each))


def least(objective, *rows):
    return cp.Problem(cp.Minimize(objective), rows).solve(solver="CLARABEL")


def tail(x, t):
    return lambda points: t + cp.pos(-points @ x - t) / 0.3


def test_cvar_with_a_cap_and_its_audit():
    model = jaxrs.models.cvar(Z, 0.7, support=SUPPORT, bounds=(0, 0.6))
    x, t, k = cp.Variable(3, nonneg=True), cp.Variable(), cp.Variable(nonneg=True)
    limits = cp.sum(x) == 1, x <= 0.6
    z0, plain = least(cp.mean(tail(x, t)(Z)), *limits), solved(jaxrs.empirical(model))
    close([plain.value, model.losses(plain.x).mean()], z0, atol=1e-6)
    found = solved(satisfice(model, tau := z0 + 0.1))
    close(found.k, least(k, worst(tail(x, t), k) <= tau, *limits), rtol=1e-4)
    for weights in (np.asarray(found.x), np.array([0.2, 0.5, 0.3])):
        expected = least(k, worst(tail(weights, t), k) <= tau)
        close(solved(jaxrs.audit(model, weights, tau)).k, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="between 0 and 1"):
        jaxrs.models.cvar(Z, 95)


def test_a_mean_and_a_cvar():
    models = [
        jaxrs.models.portfolio(Z, 0.0, support=SUPPORT),
        jaxrs.models.cvar(Z, 0.7, support=SUPPORT),
    ]
    x, t, k = cp.Variable(3, nonneg=True), cp.Variable(), cp.Variable(2, nonneg=True)
    best = [float(jaxrs.empirical(model).value) for model in models]
    taus = [best[0] + 0.05, best[1] + 0.1]
    rows = worst(lambda z: -z @ x, k[0]) <= taus[0], worst(tail(x, t), k[1]) <= taus[1]
    found = solved(satisfice(models, taus, weights=[1, 10]))
    close(found.k @ np.array([1, 10]), least(k @ [1, 10], cp.sum(x) == 1, *rows), rtol=1e-4)
    assert found.x.shape == (3,) and found.rule == "tight"
    assert satisfice(models, np.add(best, 1e-3)).status == Status.INFEASIBLE
    for arguments, options, message in [
        ((models, 0.1), {}, "one number a model"),
        ((models, taus), {"weights": [1, 0]}, "positive"),
        (([models[0], jaxrs.models.cvar(Z[:, :2], 0.7)], taus), {}, "one length"),
    ]:
        with pytest.raises(ValueError, match=message):
            satisfice(*arguments, **options)


def shortfalls(x, z):
    return jnp.concatenate([0.02 - x * z, jnp.zeros(3)])


# Each evaluation, its loss in CVXPY, and its penalty and support. Every one has an exact form.
KINDS = {
    "pieces": (
        jaxrs.MaxAffine(lambda x, z: jnp.array([-x @ z, -3 * x @ z])),
        lambda x, k: worst(lambda z: cp.maximum(-z @ x, -3 * z @ x), k),
        (SUPPORT, None),
    ),
    "scalar": (
        jaxrs.Composite(jaxrs.losses.LogExp(), lambda x, z: -10 * x @ z),
        lambda x, k: cp.mean(cp.logistic(-10 * Z @ x)) + 1e2 * cp.pos(10 * cp.norm(x) - k),
        (jaxrs.Reals(3), jaxrs.L2()),
    ),
    "recourse": (
        jaxrs.Recourse(np.vstack([np.eye(3)] * 2), [1, 2, 3], shortfalls),
        lambda x, k: worst(lambda z: cp.pos(0.02 - z @ cp.diag(x)) @ np.array([1, 2, 3]), k),
        (SUPPORT, None),
    ),
}


@pytest.mark.parametrize(
    "pair", slow(list(itertools.combinations_with_replacement(KINDS, 2))), ids="-".join
)
def test_each_pairing(pair):
    models = [Model(KINDS[name][0], Z, SIMPLEX, *KINDS[name][2]) for name in pair]
    x, k, weights = cp.Variable(3, nonneg=True), cp.Variable(2, nonneg=True), np.array([1.0, 3.0])
    taus = np.array([model.losses([0.5, 0.1, 0.4]).mean() for model in models]) + [0.002, 0.01]
    rows = [KINDS[name][1](x, own) <= tau for name, own, tau in zip(pair, k, taus, strict=True)]
    found = solved(satisfice(models, taus, weights=weights))
    close(found.k @ weights, least(k @ weights, cp.sum(x) == 1, *rows), rtol=1e-4)

    def answer(taus, **settings):
        found = satisfice(models, taus, weights=weights, **settings)
        return jnp.append(found.x, found.k)

    way = np.array([1.0, -0.7])
    expected = central_difference(lambda taus: answer(taus, tol=1e-9), taus, way, 1e-5)
    close(jax.jvp(answer, (taus,), (way,))[1], expected, atol=1e-2 * abs(expected).max() + 1e-8)
