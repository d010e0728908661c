"""How right are `k` and the derivatives in the target, on fresh draws and stiff models?"""

from pathlib import Path

import jax
import numpy as np

import jaxrs
from bench import common
from jaxrs.cli import market
from jaxrs.cli.experiments import GAMMAS, MARGINS, market_model

_DRAWS = 100


def check(seed: int) -> tuple[float, ...]:
    """The risk aversion, and the errors in `k`, `dx/dτ` and `dk/dτ`; NaN where τ is near a kink."""
    random, a = np.random.default_rng(seed), (2, 4, 6, 8, 10)[seed % 5]
    model = market_model(market.draw(100, 5000 + seed), a, random.choice(GAMMAS))
    margin = random.choice(MARGINS)
    tau, step = jaxrs.empirical(model).value + margin, 1e-3 * margin

    def x_and_k(tau: jax.Array, tol: float | None = None) -> jax.Array:
        found = jaxrs.satisfice(model, tau, tol=tol)
        return jax.numpy.append(found.x, found.k)

    k = common.all_solved(jaxrs.satisfice(model, tau)).k
    behind, middle, ahead = (x_and_k(tau + side * step, 1e-10) for side in (-1, 0, 1))
    expected, kink = (ahead - behind) / (2 * step), (ahead - 2 * middle + behind) / step
    error = jax.jvp(x_and_k, (tau,), (1.0,))[1] - expected
    size = max(float(np.linalg.norm(expected[:-1])), 1e-2)
    smooth = np.linalg.norm(kink[:-1]) < 5e-3 * size
    return (
        a,
        float(abs(k / middle[-1] - 1)),
        float(np.linalg.norm(error[:-1])) / size if smooth else np.nan,
        float(abs(error[-1] / expected[-1])),
    )


def main(data: Path | None) -> None:
    a, k, dx, dk = np.array([check(seed) for seed in range(_DRAWS)]).T
    print(f"{_DRAWS} SOLVED; {np.sum(np.isnan(dx))} left out, where one-sided differences disagree")
    print(
        f"dx/dτ: median error {np.nanmedian(dx):.0e}; above 1e-2 at risk aversions {a[dx > 1e-2]}: {dx[dx > 1e-2]}"
    )
    print(f"largest errors: k {k.max():.0e}, dk/dτ {dk.max():.0e}")
