"""How the samples are made: `python write.py VERSION`, with that version's release installed.

Version 1 is the release 15d82f9, version 2 is 85341ce, and version 3 is 29ef382.
"""

import gzip
import pickle
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxrs
from jaxrs import Box, losses, models
from jaxrs.cvxpy import Layer
from jaxrs.sklearn import SatisficingClassifier, SatisficingRegressor

jax.config.update("jax_enable_x64", True)
Z = np.random.default_rng(0).normal(0.05, 0.1, (8, 3))
X, y = Z[:, :2], Z[:, 2]


def pieces(x, z):
    return jnp.array([-x @ z, x @ z - 0.3])


def capped(x, z):
    return jnp.array([z[0] + z[2] - x[0], 0.0, -0.5])


built = {
    "portfolio": models.portfolio(Z, 2.0, jaxrs.Budgeted(2), rule="tight"),
    "squares": models.regression(X, y, losses.Quadratic()),
    "Huber": models.regression(X, y, losses.Huber(0.1), jaxrs.L2(), sample_weight=range(8)),
    "classes": models.classification(X, y > 0.05, losses.LogExp(), jaxrs.LInf(), bound=3.0),
    "pieces": jaxrs.Model(jaxrs.MaxAffine(pieces), Z, [Box(0, 1), jaxrs.Ball(np.ones(3), 1.0)]),
    "recourse": jaxrs.Model(jaxrs.Recourse([[1], [1]], [1], pieces), Z, jaxrs.Simplex(3)),
    "network": models.lot_sizing([1, 2], [5, 6], [[0, 1], [1, 0]], 3.0),
}
version = int(sys.argv[1])
if version >= 2:
    table = pd.DataFrame(Z, pd.period_range("2020-01", periods=8, freq="M"), list("abc"))
    limits = {"bounds": (-0.2, 0.8), "gross": 1.2, "previous": [0.2, 0.3, 0.5], "cost": 0.002}
    built["mandate"] = models.portfolio(table, 2.0, rule="exact", **limits)
    built["endless"] = models.regression(
        X, y, losses.Huber(0.1), None, jaxrs.Reals(3), rule="exact"
    )
if version >= 3:
    bounds = np.array([[1.0], [1.0], [-1.0]])
    stage = jaxrs.Recourse(bounds, [3.0], capped, cost=jnp.sum)
    built["capacity"] = jaxrs.Model(stage, Z, Box([0], [2]), Box(-1, 1), jaxrs.L1(scale=[1, 1, 0]))
    built["CVaR"] = models.cvar(Z, 0.75)
stored = {"X": X, "models": {}}
for name, model in built.items():
    tau = 0.02 + 1.1 * abs(float(jaxrs.empirical(model).value))
    found = jaxrs.satisfice(model, tau)
    stored["models"][name] = model, tau, found, np.asarray(model.losses(found.x))
model, tau, found, _ = stored["models"]["portfolio"]
program = models.markowitz(Z, 2.0)
stored["program"] = program, jaxrs.solve(program)
results = jaxrs.audit(model, found.x, tau + 1e-6), jaxrs.tune(model, 2, steps=0)
stored["results"] = [
    (result, jax.tree.map(np.asarray, jax.tree.leaves(result))) for result in results
]
fitted = SatisficingRegressor(steps=0).fit(X, y), SatisficingClassifier(steps=0).fit(X, y > 0.05)
stored["estimators"] = [(each, each.predict(X), each.get_params()) for each in fitted]
if version >= 2:
    x, P, point = cp.Variable(2), cp.Parameter((2, 2), PSD=True), cp.Parameter(2, nonneg=True)
    stored["layer"] = Layer(
        cp.Problem(cp.Minimize(cp.quad_form(x, P) - point @ x)), [P, point], [x]
    )
    stored["backtest"] = jaxrs.backtest(table, 2.0, 6, margin=0.01)
with gzip.open(f"version{version}.pickle.gz", "wb") as file:
    pickle.dump(stored, file)
