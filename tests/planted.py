"""Cone programs with a known, unique and strictly complementary optimum."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrs
from jaxrs import losses


def cosh_loss(w):
    return jnp.cosh(w) + 0.3 * w


def ridge_loss(w):
    return jnp.sum(w**2) + jnp.logaddexp(w[0], -w[1])


def svec(matrix):
    column, row = np.triu_indices(len(matrix))
    return matrix[row, column] * np.where(row == column, 1, np.sqrt(2))


def smat(v):
    n = int(np.sqrt(2 * len(v)))
    column, row = np.triu_indices(n)
    matrix = np.zeros((n, n))
    matrix[row, column] = matrix[column, row] = v / np.where(row == column, 1, np.sqrt(2))
    return matrix


def complementary_pair(cone, random):
    """A slack and a multiplier on the boundaries of the cone and its dual, from their formulas."""
    m, (a, b) = cone.rows, random.uniform(0.5, 1.5, 2)
    if isinstance(cone, jaxrs.Zero):
        return np.zeros(m), random.normal(size=m)
    if isinstance(cone, jaxrs.Nonneg):
        active, sizes = np.arange(m) % 3 == 0, random.uniform(0.5, 1.5, m)
        return sizes * ~active, sizes * active
    if isinstance(cone, jaxrs.SOC):
        u = random.normal(size=m - 1)
        u /= np.linalg.norm(u)
        return a * np.append(1, u), b * np.append(1, -u)
    if isinstance(cone, jaxrs.PSD):
        n = int(np.sqrt(2 * m))
        q, sizes = np.linalg.qr(random.normal(size=(n, n)))[0], random.uniform(0.5, 1.5, n)
        return (svec(q * (sizes * part) @ q.T) for part in (np.arange(n) > 0, np.arange(n) == 0))
    if isinstance(cone, jaxrs.Exp):
        u = random.normal()
        return a * np.array([u, 1, np.exp(u)]), b * np.array([-np.exp(u), (u - 1) * np.exp(u), 1])
    if isinstance(cone, jaxrs.Power):
        alpha, sign = float(cone.alpha), random.choice([-1, 1])
        z = a**alpha * b ** (1 - alpha)
        return np.array([a, b, sign * z]), np.array([alpha * z / a, (1 - alpha) * z / b, -sign])
    u = random.uniform(0.1, 0.6, m - 2)
    value, slope = jax.value_and_grad(lambda w: cone.loss(w.squeeze()))(u)
    return a * np.array([*u, value, 1]), b * np.array([*-slope, 1, slope @ u - value])


def planted(cones, n, seed, quadratic=True):
    """The data `A, b, c, P` and the optimum `x, y, s`."""
    random = np.random.default_rng(seed)
    pairs = [complementary_pair(cone, random) for cone in cones]
    s, y = (np.concatenate(parts) for parts in zip(*pairs, strict=True))
    A, x, root = (random.normal(size=shape) for shape in ((len(s), n), n, (n, n)))
    P = root.T @ root / n + 0.1 * np.eye(n) if quadratic else None
    c = -A.T @ y - (P @ x if quadratic else 0)
    return {"A": A, "b": A @ x + s, "c": c, "P": P}, (x, y, s)


def standard_cones():
    """In no order, with sizes that share a group through padding."""
    return [
        jaxrs.SOC(4),
        jaxrs.Exp(),
        jaxrs.Nonneg(4),
        jaxrs.PSD(3),
        jaxrs.Power(0.3),
        jaxrs.Zero(2),
        jaxrs.SOC(3),
        jaxrs.PSD(2),
        jaxrs.Power(0.8),
        jaxrs.Exp(),
    ]


def scalar_cones(a=0.7, delta=0.4):
    kinds = [losses.Exponential(a), losses.Quadratic(), losses.Huber(delta), losses.SquaredHinge()]
    return [jaxrs.Perspective(loss) for loss in (*kinds, losses.LogExp(), losses.Custom(cosh_loss))]


def vector_cones():
    return [
        jaxrs.Perspective(losses.LogSumExp(), 3),
        jaxrs.Perspective(losses.Custom(ridge_loss), 2),
    ]


FAMILIES = {"standard": standard_cones, "scalar": scalar_cones, "vector": vector_cones}
