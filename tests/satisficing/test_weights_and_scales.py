"""Weights, scales, the Euclidean norm and products of sets, against formulations in CVXPY."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxrs
from jaxrs import L1, L2, Box, Composite, MaxAffine, Model, Reals, empirical, losses, satisfice
from tests.oracle import cp
from tests.support import central_difference, close, solved

Z = np.random.default_rng(0).normal(0.03, 0.1, (11, 3))
WEIGHTS, SCALE = np.array([2.0, 1, 0, 3, 1, 1, 0, 2, 1, 4, 1]), np.array([0.5, 2.0, 0.0])
DECISIONS = jaxrs.Product(jaxrs.Simplex(3), Reals(1))
H, BOUND = np.vstack([np.eye(3), -np.eye(3), -np.ones(3)]), np.array([0.4] * 6 + [0.6])


def cvar(x, z):
    return jnp.array([x[3], -4 * x[:3] @ z - 3 * x[3]])


def cvar_model(penalty, weights=WEIGHTS, samples=Z, polyhedral=False):
    support = jaxrs.Polyhedron(H, BOUND) if polyhedral else Box(-0.4, 0.4)
    return Model(MaxAffine(cvar), samples, DECISIONS, support, penalty, sample_weight=weights)


def cvar_oracle(dual_norm, scale, sides, *, tau=None, radius=None, limited=False):
    x, t, k, bounds = cp.Variable(3, nonneg=True), cp.Variable(), cp.Variable(), cp.Variable(len(Z))
    rows = [cp.sum(x) == 1, bounds >= t]
    for z, bound in zip(Z, bounds, strict=True):
        beta = cp.Variable(sides, nonneg=True)
        price = cp.norm(cp.multiply(scale, -4 * x - H[:sides].T @ beta), dual_norm)
        loss = -4 * x @ z - 3 * t + beta @ (BOUND - H @ z)[:sides]
        rows += [loss + radius * price <= bound, k == 0] if limited else [loss <= bound, price <= k]
    mean = WEIGHTS @ bounds / WEIGHTS.sum()
    if tau is None:
        return cp.Problem(cp.Minimize(mean + radius * k), rows).solve(solver="CLARABEL")
    return cp.Problem(cp.Minimize(k), [*rows, mean <= tau]).solve(solver="CLARABEL")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("norm", "dual_norm", "polyhedral"), [(L1, "inf", False), (L2, 2, False), (L2, 2, True)]
)
def test_weighted_cvar_with_a_scale(norm, dual_norm, polyhedral):
    for scale in (SCALE + [0, 0, 1], np.array([0.0, 2.0, 0.7])):
        model = cvar_model(norm(scale=scale), polyhedral=polyhedral)
        posed = (dual_norm, scale, 6 + polyhedral)
        z0 = float(solved(empirical(model)).value)
        close(z0, cvar_oracle(*posed, radius=0), atol=1e-6)
        found = solved(satisfice(model, z0 + 0.02))
        close(found.k, cvar_oracle(*posed, tau=z0 + 0.02), rtol=1e-4)
        close(solved(jaxrs.robust(model, 0.02)).value, cvar_oracle(*posed, radius=0.02), rtol=1e-4)
        if polyhedral:
            expected = cvar_oracle(*posed, radius=0.3, limited=True)
            close(solved(jaxrs.worst_case(model, 0.3)).value, expected, rtol=1e-4)
            continue
        checked = solved(jaxrs.audit(model, found.x, z0 + 0.02))
        close(checked.k, found.k, rtol=1e-4)
        moves = np.asarray(checked.scenarios - Z)
        assert not moves[:, scale == 0].any() and not moves[WEIGHTS == 0].any()


@pytest.mark.slow
def test_whole_weights_are_repeats_and_a_weightless_sample_may_lie_anywhere():
    wild = np.where(WEIGHTS[:, None] > 0, Z, 50.0)
    weighted = jaxrs.models.portfolio(wild, 3.0, sample_weight=WEIGHTS, rule="dual")
    repeated = jaxrs.models.portfolio(np.repeat(Z, WEIGHTS.astype(int), axis=0), 3.0, rule="dual")
    tau = float(solved(empirical(repeated)).value) + 0.01
    expected = solved(satisfice(repeated, tau))
    for found in (satisfice(weighted, tau), jax.jit(satisfice)(weighted, tau)):
        close(solved(found).k, expected.k, rtol=1e-5)
        close(found.x, expected.x, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["budgeted", "squared"])
def test_a_scale_is_the_model_in_rescaled_data(kind):
    scale = np.array([0.3, 4.0, 1.0])

    def model_of(unit, penalty):
        def residual(x, z):
            return x[:2] @ (unit * z)[:2] + x[2] - (unit * z)[2]

        if kind == "squared":
            return Model(
                jaxrs.QuadraticForm(residual), Z / unit, Reals(3), None, jaxrs.SquaredL2(**penalty)
            )
        evaluation = Composite(losses.Huber(0.1), residual, rule="dual")
        box = Box(-0.5 / unit, 0.5 / unit)
        return Model(evaluation, Z / unit, Reals(3), box, jaxrs.Budgeted(2, **penalty))

    scaled = model_of(np.ones(3), {"scale": scale})
    rescaled = model_of(scale, {"scale": np.ones(3)})
    tau = 1.3 * float(empirical(scaled).value)
    close(solved(satisfice(scaled, tau)).k, solved(satisfice(rescaled, tau)).k, rtol=1e-5)


@pytest.mark.slow
def test_a_scale_on_a_ball():
    """One sample and no decision: the worst move is searched for around the circle."""
    scale, sample = np.array([0.5, 2.0]), np.array([0.2, -0.1])
    model = Model(
        jaxrs.QuadraticForm(lambda x, z: z[0] + 0.5 * z[1] + 1), [sample],
        support=jaxrs.Ball(0.0, 1.0), penalty=jaxrs.SquaredL2(scale=scale),
    )  # fmt: skip
    k, (r, angle) = float(solved(satisfice(model, 3.0)).k), np.ogrid[0:1:501j, 0:6.2832:2001j]
    z = r * np.cos(angle), r * np.sin(angle)
    cost = sum(((z[j] - sample[j]) / scale[j]) ** 2 for j in range(2))
    close(np.max((z[0] + 0.5 * z[1] + 1) ** 2 - k * cost), 3.0, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["logistic", "huber"])
def test_lipschitz_losses_under_the_euclidean_norm(kind):
    X, y, x = 10 * Z[:, :2], 10 * Z[:, 2], cp.Variable(3)
    options = {
        "penalty": L2(scale=[0.5, 2.0, 1.0][: 2 + (kind == "huber")]),
        "sample_weight": WEIGHTS,
        "rule": "dual",
    }
    if kind == "logistic":
        model = jaxrs.models.classification(X, y > 0.3, losses.LogExp(), **options)
        argument = -cp.multiply(np.where(y > 0.3, 1, -1), X @ x[:2] + x[2])
        loss, slope, constant = cp.logistic, cp.multiply([0.5, 2.0], x[:2]), 1.0
    else:
        model = jaxrs.models.regression(X, y, losses.Huber(0.4), **options)
        argument, slope, constant = X @ x[:2] + x[2] - y, cp.hstack([0.5 * x[0], 2 * x[1], 1]), 0.4

        def loss(w):
            return cp.huber(w, 0.4) / 2

    def least(objective, *rows):
        return cp.Problem(cp.Minimize(objective), list(rows)).solve(solver="CLARABEL")

    share, k = WEIGHTS / WEIGHTS.sum(), constant * cp.norm(slope)
    mean = share @ loss(argument)
    close(solved(jaxrs.robust(model, 0.05)).value, least(mean + 0.05 * k), rtol=1e-4)
    found = solved(satisfice(model, tau := least(mean) + 0.002))
    close(found.k, least(k, mean <= tau), rtol=1e-4)
    close(solved(jaxrs.audit(model, found.x, tau)).k, found.k, rtol=1e-4)
    if kind == "logistic":
        expected = least(share @ loss(argument + 0.05 * k))
        close(solved(jaxrs.worst_case(model, 0.05)).value, expected, rtol=1e-4)


AT = {"weights": WEIGHTS + 1, "scale": SCALE + 0.6, "total": np.ones(1)}


def score(p, kind, samples, tol=None):
    if kind == "euclidean":
        model = jaxrs.models.regression(
            10 * samples[:, :2], 10 * samples[:, 2] * p["total"], losses.Huber(0.5),
            L2(scale=p["scale"]), sample_weight=p["weights"], rule="dual",
        )  # fmt: skip
    else:
        budget = jaxrs.Polyhedron(None, None, np.ones((1, 3)), p["total"]) & Box(np.zeros(3), 2)
        model = jaxrs.models.portfolio(
            samples, 8.0, jaxrs.LInf(scale=p["scale"]), Box(-0.4, 0.4), decisions=budget,
            sample_weight=p["weights"], rule=kind,
        )  # fmt: skip
    found = jaxrs.robust(model, 0.01, tol=tol)
    return found.value + found.x @ np.arange(3.0)


def differences(way, *case):
    """A median over steps, since rounding can stall a fine solve or leave its x a little off."""
    steps = np.linspace(1e-3, 5e-3, 5)
    return np.median(
        [central_difference(lambda p: score(p, *case, 1e-10), AT, way, h) for h in steps]
    )


def ways():
    random = np.random.default_rng(1)
    return {n: {key: random.normal(size=v.shape) * (key == n) for key, v in AT.items()} for n in AT}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tight", "dual", "euclidean"])
def test_derivatives_in_weights_scales_and_equalities(kind):
    gradient = jax.grad(score)(AT, kind, Z)
    for name, only in ways().items():
        close(gradient[name] @ only[name], differences(only, kind, Z), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 4, 7, 8])  # whose differences agree over the steps
def test_a_small_slope_along_directions_of_little_curvature(seed):
    """The linearised conditions have singular values down to 1e-8, and this slope lies along them."""
    samples, way = np.random.default_rng(seed).normal(0.03, 0.1, Z.shape), ways()["scale"]
    expected = differences(way, "dual", samples)
    close(jax.grad(score)(AT, "dual", samples)["scale"] @ way["scale"], expected, rtol=3e-3)
    close(jax.jvp(lambda p: score(p, "dual", samples), (AT,), (way,))[1], expected, rtol=3e-3)


@pytest.mark.slow
def test_bad_traced_weights_and_scales_are_invalid():
    def status(weights, scale):
        return satisfice(cvar_model(L1(scale=scale), weights), 1.0).status

    weights, scales = np.array([WEIGHTS, -WEIGHTS, WEIGHTS]), np.array([SCALE, SCALE, -SCALE])
    assert list(jax.vmap(status)(weights, scales)) == [0, *[jaxrs.Status.INVALID_INPUT] * 2]


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: cvar_model(L1(), -WEIGHTS), "sample_weight must not be negative"),
        (lambda: cvar_model(L1(), np.nan * WEIGHTS), "sample_weight holds NaN"),
        (lambda: cvar_model(L1(), 0 * WEIGHTS), "sample_weight is all zero"),
        (lambda: cvar_model(L1(), WEIGHTS[1:]), "sample_weight has 10 entries"),
        (lambda: L2(scale=-SCALE), "scale must not be negative"),
        (lambda: jaxrs.LInf(scale=[1, np.nan]), "scale holds NaN"),
        (lambda: jaxrs.Budgeted(2, scale=[0, 0]), "scale is all zero"),
        (lambda: cvar_model(L1(scale=[1, 2])), "scale has 2 entries"),
        (lambda: jaxrs.models.portfolio(Z, 1.0, L2(), Reals(3)), "These have one"),
        (
            lambda: jaxrs.models.regression(Z[:, :2], Z[:, 2], losses.Huber(), L2(), Box(-1, 1)),
            "on Reals",
        ),
        (lambda: jaxrs.Product(Box(0, 1)), "dimension"),
        (lambda: jaxrs.Polyhedron(H, BOUND, A=H), "both A and b"),
        (lambda: Model(MaxAffine(lambda x, z: x[4] * z[0]), Z, DECISIONS), "past the end"),
        (lambda: Model(MaxAffine(lambda x, z: z[jnp.array([0, 3])]), Z), "past the end"),
        (
            lambda: cvar_model(L1(), None, pd.DataFrame(Z).assign(day=pd.Timestamp(0))),
            "column 'day'",
        ),
        (lambda: cvar_model(L1(), None, pd.DataFrame(Z).assign(name="a")), "column 'name'"),
        (
            lambda: empirical(cvar_model(L1()), tolerance=1),
            "'tolerance'; the settings are method, tol",
        ),
        (lambda: jaxrs.Recourse([[1.0], [-1.0]], [1.0], cvar, rule="primal"), "complete recourse"),
    ],
)
def test_mistakes_are_named(make, named):
    with pytest.raises(ValueError, match=named):
        make()


def test_a_model_prints_readably():
    assert repr(cvar_model(L1(scale=SCALE))).splitlines() == [
        "Model",
        "  evaluation  MaxAffine(pieces=<bi-affine, 2 outputs>)",
        "  samples     11 × 3, weighted",
        "  decisions   Product(Simplex(n=3), Reals(n=1))",
        "  support     Box(lo=-0.4, hi=0.4)",
        "  penalty     L1(scale=[0.5, 2, 0])",
    ]
