"""Membership, polar membership and orthogonality, checked without the projections themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs import losses
from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.scalings import Matrices
from jaxrs.satisficing.biaffine import Biaffine
from jaxrs.satisficing.rules import dual_forms
from tests import planted
from tests.support import close, slow

COUNT = 400
GRID = np.concatenate([-np.geomspace(1e-6, 1e6, 1500), np.geomspace(1e-6, 1e6, 1500)])
CURVED = {
    "exp": jaxrs.Exp(),
    "power 0.1": jaxrs.Power(0.1),
    "power 0.5": jaxrs.Power(0.5),
    "power 0.85": jaxrs.Power(0.85),
    "linear": jaxrs.Perspective(losses.Exponential(0.0)),
    **{type(cone.loss).__name__: cone for cone in planted.scalar_cones()},
}


def vectors(rows, seed):
    """Magnitudes from 1e-8 to 1e8: overall in the first half, and entry by entry in the second."""
    random = np.random.default_rng(seed)
    exponents = random.uniform(-8, 8, (COUNT, rows))
    exponents[: COUNT // 2] = exponents[: COUNT // 2, :1]
    return random.normal(size=(COUNT, rows)) * 10**exponents


def unit_rows(rays):
    rays = rays[np.isfinite(rays).all(axis=1)]
    rays = rays / np.abs(rays).max(axis=1, keepdims=True)
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


def boundary_rays(cone):
    """Rays that generate a three-row cone, and rays that generate its dual."""
    if isinstance(cone, jaxrs.Power):
        alpha, t, sign = float(cone.alpha), np.abs(GRID) ** 4, np.sign(GRID)
        z = t**alpha
        primal = np.stack([t, t**0, sign * z], axis=1)
        return unit_rows(primal), unit_rows(
            np.stack([alpha * z / t, (1 - alpha) * z, -sign], axis=1)
        )
    loss = jnp.exp if isinstance(cone, jaxrs.Exp) else cone.loss
    value, slope = map(np.asarray, jax.vmap(jax.value_and_grad(loss))(GRID))
    one, order = np.ones_like(GRID), [0, 2, 1] if isinstance(cone, jaxrs.Exp) else [0, 1, 2]
    with np.errstate(all="ignore"):
        primal = np.vstack([np.stack([GRID, value, one], axis=1), [0, 1, 0]])
        dual = np.vstack([np.stack([-slope, one, GRID * slope - value], axis=1), [0, 0, 1]])
    return unit_rows(primal[:, order]), unit_rows(dual[:, order])


def check_moreau(v, s, primal, dual, tolerance):
    """`primal` and `dual` hold unit rays for each vector, or for all."""
    size = np.linalg.norm(v, axis=1, keepdims=True)
    s, y = s / size, (s - v) / size
    assert np.min(dual @ s[..., None]) >= -tolerance
    assert np.min(primal @ y[..., None]) >= -tolerance
    assert np.max(np.abs(np.sum(s * y, axis=1))) <= tolerance


def project_all(cone, v):
    return np.asarray(jax.vmap(lambda row: jaxrs.project(cone, row))(v))


@pytest.mark.parametrize("name", slow(CURVED, but=["exp", "power 0.1", "Huber"]))
def test_three_row_cones(name):
    v = vectors(3, 0)
    check_moreau(v, project_all(CURVED[name], v), *boundary_rays(CURVED[name]), 1e-9)


def test_exponential_cone_recovers_planted_projections():
    random = np.random.default_rng(1)
    u = random.uniform(-30, 30, COUNT)
    s = unit_rows(np.stack([u, u**0, np.exp(u)], axis=1))
    y = unit_rows(np.stack([-np.exp(u), (u - 1) * np.exp(u), u**0], axis=1))
    s, y = (part * 10 ** random.uniform(-8, 8, (COUNT, 1)) for part in (s, y))
    error = np.linalg.norm(project_all(jaxrs.Exp(), s - y) - s, axis=1)
    assert np.max(error / np.linalg.norm(s - y, axis=1)) <= 1e-12


def skewed_metrics(rows, seed, spread):
    random = np.random.default_rng(seed)
    rotations = np.linalg.qr(random.normal(size=(COUNT, rows, rows)))[0]
    return spread ** random.uniform(-1, 1, (COUNT, rows, 1)) * rotations


def check_in_metrics(group, primal, dual, spread, tolerance):
    rows = primal.shape[1]
    v, D = vectors(rows, 2), skewed_metrics(rows, 3, spread)
    inverse = np.linalg.inv(D)

    @jax.jit
    def slack(w):
        prepared = group.prepare(Matrices(*(np.moveaxis(m, 0, -1) for m in (D, inverse))))
        return (
            group.multiplier(prepared, w, group.locate(prepared, w, group.first_guess(w), True)) - w
        )

    rays = [
        part / np.linalg.norm(part, axis=2, keepdims=True)
        for part in (primal @ D.mT, dual @ inverse)
    ]
    check_moreau(v, np.asarray(slack(-v.T)).T, *rays, tolerance)


@pytest.mark.parametrize(
    "name", ["exp", "power 0.1", "Huber", "LogExp", "SquaredHinge", "Quadratic"]
)
def test_skewed_metrics(name):
    (group,) = Layout([CURVED[name]] * COUNT).groups(jnp.float64)
    check_in_metrics(group, *boundary_rays(CURVED[name]), 300.0, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss", [losses.Exponential(4.0), losses.Exponential(0.5), losses.SquaredHinge()]
)
def test_cast_cones_in_skewed_metrics(loss):
    domain = jnp.asarray(-0.5), jnp.asarray(0.8)
    scalar = jax.jit(dual_forms.scalar)
    cone = scalar(loss, Biaffine(jnp.ones((1, 1, 1))), domain, jnp.asarray(0.2)).cone
    depth = float(loss.perspective_depth(*domain))
    u = np.linspace(float(cone.lo), float(cone.hi), 3000)
    value, slope = map(np.asarray, jax.vmap(jax.value_and_grad(loss))(u))
    points = np.stack([u**0, slope, u * slope - value], axis=1)
    points = np.vstack([points, [1, slope[0], depth], [1, slope[-1], depth]])
    faces = [[depth, 0, -1], [-slope[0], 1, 0], [slope[-1], -1, 0]]
    normals = np.vstack([np.stack([value, -u, u**0], axis=1), faces])
    check_in_metrics(
        cone, normals @ np.asarray(cone.cobasis), points @ np.asarray(cone.basis).T, 300.0, 1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("cone", planted.vector_cones(), ids=["log-sum-exp", "custom"])
def test_several_arguments(cone):
    random, n = np.random.default_rng(4), cone.rows - 2
    u = random.normal(size=(3000, n)) * 10 ** random.uniform(-1, 3, (3000, 1))
    value, slope = map(np.asarray, jax.vmap(jax.value_and_grad(cone.loss))(u))
    primal = unit_rows(np.column_stack([u, value, value**0]))
    dual = unit_rows(np.column_stack([-slope, value**0, np.sum(u * slope, axis=1) - value]))
    v = vectors(cone.rows, 5)
    check_moreau(v, project_all(cone, v), primal, dual, 1e-6)
    (group,) = Layout([cone] * COUNT).groups(jnp.float64)
    check_in_metrics(group, primal, dual, 10.0, 1e-5)


@pytest.mark.parametrize(
    "cone", [jaxrs.Nonneg(4), jaxrs.SOC(1), jaxrs.SOC(5), jaxrs.PSD(3)], ids=repr
)
def test_self_dual_cones(cone):
    def depth_inside(v):
        if isinstance(cone, jaxrs.PSD):
            return np.linalg.eigvalsh(planted.smat(v))[0]
        return v.min() if isinstance(cone, jaxrs.Nonneg) else v[0] - np.linalg.norm(v[1:])

    v = vectors(cone.rows, 6)
    size = np.linalg.norm(v, axis=1, keepdims=True)
    s = project_all(cone, v) / size
    assert min(map(depth_inside, [*s, *(s - v / size)])) >= -1e-14
    assert np.max(np.abs(np.sum(s * (s - v / size), axis=1))) <= 1e-14


def test_zero_cone():
    close(jaxrs.project(jaxrs.Zero(2), [1.0, -2.0]), 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cone",
    [
        jaxrs.SOC(3),
        jaxrs.PSD(3),
        jaxrs.Exp(),
        jaxrs.Power(0.3),
        CURVED["Huber"],
        planted.vector_cones()[0],
    ],
    ids=["soc", "psd", "exp", "power", "huber", "log-sum-exp"],
)
def test_jacobians_are_exact_and_finite_at_kinks(cone):
    random = np.random.default_rng(7)
    s, y = planted.complementary_pair(cone, random)
    tied = planted.svec(np.diag([1.0, 1.0, -1.0])) if cone.rows == 6 else np.eye(cone.rows)[0]
    special, generic = np.array([s, -y, 0 * s, tied]), random.normal(size=(40, cone.rows))
    jacobians = jax.vmap(jax.jacfwd(lambda v: jaxrs.project(cone, v)))(
        np.vstack([special, generic])
    )
    assert np.abs(jacobians).max() <= 1 + 1e-4
    direction = random.normal(size=cone.rows)
    shifted = np.vstack([special, generic + 1e-4 * direction, generic - 1e-4 * direction])
    edges, ahead, behind = np.split(project_all(cone, shifted), [4, 44])
    close(edges[:3], [s, 0 * s, 0 * s], atol=1e-5 if cone.rows == 5 else 1e-12)
    close(jacobians[4:] @ direction, (ahead - behind) / 2e-4, atol=1e-4)


@pytest.mark.slow
def test_a_projection_onto_the_flat_face_of_a_loss_of_several_arguments():
    """`s` is a recession direction, and `y` is inside the dual face that is orthogonal to it."""
    cone = jaxrs.Perspective(losses.Custom(lambda w: jnp.logaddexp(w[0], w[1])), 2)
    drawn = np.random.default_rng(0).uniform([-2, 0.1], [2, 0.9], (100, 2))
    for level, share in [(0.7, 0.3), (-1.5, 0.5), (2.0, 0.9), *drawn]:
        s, y = level * np.array([1.0, 1, 1, 0]), np.array([-share, share - 1, 1, 1])
        close(jaxrs.project(cone, s - y), s, atol=2e-7)
