"""How right are `k` and the derivatives in the target on stiff models, and is a wrong one flagged?

Each draw is also cut short by `max_iter`, so that there are wrong derivatives to catch.
"""

from pathlib import Path

import jax
import numpy as np

import jaxrs
from bench import common
from jaxrs.cli import market
from jaxrs.cli.experiments import GAMMAS, MARGINS, market_model
from jaxrs.runtime import workers

_DRAWS, _OFF = 100, 1e-2
_CUTS = (0.5, 1.0)  # of the iterations that the solve takes; at 1 it is SOLVED, but not refined


def check(seed: int) -> list[tuple[float, ...]]:
    """For the whole run and each cut: the errors in `k`, `dk/dτ` and `dx/dτ`, and the flag.

    That in `dx/dτ` is NaN where τ is near a kink, so that differences are no reference.
    """
    random, a = np.random.default_rng(seed), (2, 4, 6, 8, 10)[seed % 5]
    model = market_model(market.draw(100, 5000 + seed), a, random.choice(GAMMAS))
    margin = random.choice(MARGINS)
    tau, step = float(jaxrs.empirical(model).value) + margin, 1e-3 * margin

    def x_and_k(tau: jax.Array, **settings: float | None) -> jax.Array:
        found = jaxrs.satisfice(model, tau, **settings)
        return jax.numpy.append(found.x, found.k)

    exact = [
        jaxrs.satisfice(model, tau + side * step, tol=1e-10, max_iter=1500) for side in (-1, 0, 1)
    ]
    behind, middle, ahead = (np.append(found.x, found.k) for found in exact)
    # The k of an unfinished run holds a repair, which its differences would magnify.
    finished = all(int(found.status) <= jaxrs.Status.INACCURATE for found in exact)
    expected, kink = (ahead - behind) / (2 * step), (ahead - 2 * middle + behind) / step
    size = max(float(np.linalg.norm(expected[:-1])), 1e-2)
    smooth, rows = np.linalg.norm(kink[:-1]) < 5e-3 * size, []
    whole = int(common.all_solved(jaxrs.satisfice(model, tau)).iterations)
    for limit in (None, *(int(cut * whole) for cut in _CUTS)):
        error = (
            jax.jvp(lambda t, limit=limit: x_and_k(t, max_iter=limit), (tau,), (1.0,))[1] - expected
        )
        found = jaxrs.satisfice(model, tau, max_iter=limit, check_derivative=True)
        dx = np.linalg.norm(error[:-1]) / size if smooth else np.nan
        rows.append(
            (
                abs(found.k / middle[-1] - 1),
                abs(error[-1] / expected[-1]) if finished else np.nan,
                dx,
                found.derivative_trusted,
            )
        )
    return rows


def main(data: Path | None) -> None:
    k, dk, dx, trusted = np.array(list(workers.each(check, range(_DRAWS))), float).T
    print(
        f"{_DRAWS} SOLVED; {np.sum(np.isnan(dx[0]))} left out, where one-sided differences disagree"
    )
    print(
        f"largest errors: k {k[0].max():.0e}, dk/dτ {np.nanmax(dk[0]):.0e} on "
        f"{np.sum(~np.isnan(dk[0]))} finished references; median in dx/dτ {np.nanmedian(dx[0]):.0e}"
    )
    names = ["whole runs", *(f"cut at {cut:.0%}" for cut in _CUTS)]
    for name, errors, flagged in zip(names, dx, trusted == 0, strict=True):
        off, right = errors > _OFF, errors <= _OFF
        print(
            f"{name:12} flagged {np.sum(off & flagged)} of {off.sum()} that are off, and "
            f"{np.sum(right & flagged)} of {right.sum()} that are right"
        )
