"""The paper's affine dual rule as a linear program over points of the dual set, in CVXPY.

It shares nothing with the package's reformulation. It is exact for a polytope's vertices, and off
by the square of the spacing for points along a curve.
"""

import itertools

import jax
import numpy as np
import pytest

cp = pytest.importorskip("cvxpy")


def loss_points(loss, lo, hi, count=500):
    """Slopes and conjugate values around the dual set of a scalar loss cast on `[lo, hi]`."""

    def tangents(u):
        value, slope = map(np.asarray, jax.vmap(jax.value_and_grad(loss))(u))
        return slope, u * slope - value

    depth = tangents(np.array([lo, hi], float))[1].max()
    fine = np.sinh(np.linspace(-4, 4, 400_001))
    inside = np.flatnonzero(tangents(fine)[1] <= depth + 1e-12)
    slope, height = tangents(fine[inside[np.linspace(0, inside.size - 1, count).astype(int)]])
    return np.append(slope, slope[[0, -1]])[:, None], np.append(height, [depth, depth])


def vertices(B, d):
    """Of `{ρ >= 0 : Bᵀρ = d}`."""
    found = []
    for basis in map(list, itertools.combinations(range(len(B)), len(d))):
        if abs(np.linalg.det(B[basis])) > 1e-9:
            found.append(np.eye(len(B))[basis].T @ np.linalg.solve(B[basis].T, d))
    points = np.array([rho for rho in found if rho.min() > -1e-12])
    return points, np.zeros(len(points))


def budgeted(n, gamma):
    eye = np.eye(n)
    M, N = np.vstack([eye, -eye, 0 * eye, np.zeros(n)]), np.vstack([-eye, -eye, eye, np.ones(n)])
    return M, N, np.zeros(3 * n + 1), np.concatenate([np.zeros(2 * n), np.ones(n), [gamma]])


def box(lo, hi):
    n = len(lo)
    H, h = np.vstack([np.eye(n), -np.eye(n)]), np.concatenate([hi, np.negative(lo)])
    return H[np.isfinite(h)], h[np.isfinite(h)]


def affine_rule(points, inner, n_x, constrain, samples, support, penalty, *, tau=None, radius=None):
    """The least `k` at `tau`, or the classical worst case at `radius`.

    The evaluation is `max ρ·inner(x, z) - σ` over the `points`, a pair of arrays `(ρ, σ)`.
    """
    (rho, sigma), (H, h), (M, N, s, t) = points, support, penalty
    features = np.column_stack([np.ones(len(rho)), rho, sigma])
    x, k, bounds = cp.Variable(n_x), cp.Variable(nonneg=True), cp.Variable(len(samples))

    def weighted(z):
        values = [rho @ np.atleast_1d(inner(e, z)) for e in [*np.eye(n_x), np.zeros(n_x)]]
        return (np.array(values[:-1]) - values[-1]).T @ x + values[-1]

    def rule(count):
        return features @ cp.Variable((features.shape[1], count))

    rows = constrain(x)
    for z, bound in zip(samples, bounds, strict=True):
        gradient = cp.vstack([weighted(z + e) - weighted(z) for e in np.eye(len(z))]).T
        beta, mu, eta = rule(len(h)), rule(N.shape[1]), rule(1)
        price = k * np.ones((len(rho), 1)) if radius is None else rule(1)
        paid = beta @ (h - H @ z) + eta[:, 0] + (radius or 0) * price[:, 0]
        rows += [weighted(z) - sigma + paid <= bound, beta >= 0, eta >= 0, price >= 0]
        rows.append((gradient - beta @ H) @ M.T + mu @ N.T + eta @ s[None] <= price @ t[None])
    mean = cp.sum(bounds) / len(samples)
    problem = (
        cp.Problem(cp.Minimize(mean), rows)
        if tau is None
        else cp.Problem(cp.Minimize(k), [*rows, mean <= tau])
    )
    return problem.solve(solver="CLARABEL", canon_backend="SCIPY")
