"""What does tuning gain, by the true loss, and what does it cost?

`ridges` shows how the default ridge was chosen, on other seeds than these.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxrs
from bench import common, families
from jaxrs.cli import market
from jaxrs.tuning.tuner import RIDGE

AVERSION, SAMPLES, _DRAWS, _FIXED, _BAD = 4.0, 100, 200, 0.005, 1.5e-3


def papers_market(seeds: range) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The draws, and the true loss of a portfolio for each."""
    return (
        np.stack([market.draw(SAMPLES, seed) for seed in seeds]),
        lambda x: np.expm1(-AVERSION * market.certainty_equivalent(x, AVERSION)) / AVERSION,
    )


def factor_market(seeds: range) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Each draw has assets of its own, and 20,000 more periods that stand for the truth."""
    whole = np.stack([families.factor_returns(20_000 + SAMPLES, 8, seed) for seed in seeds]).clip(
        -0.9
    )
    return (
        whole[:, :SAMPLES],
        lambda x: (
            np.expm1(-AVERSION * whole[:, SAMPLES:] @ x[..., None]).mean(axis=(1, 2)) / AVERSION
        ),
    )


def with_interval(gains: np.ndarray) -> str:
    return f"{1e3 * gains.mean():.2f} ± {1e3 * 1.96 * gains.std(ddof=1) / gains.size**0.5:.2f}"


def _decisions(returns: Any, ridge: Any) -> tuple[Any, ...]:
    """The tuned one; at a fixed margin; and the least fragile at the tuned target, with the audit."""
    model = jaxrs.models.portfolio(returns, AVERSION)
    tuned = jaxrs.tune(model, ridge=ridge)
    others = jax.lax.map(
        lambda tau: jaxrs.satisfice(model, tau), jax.numpy.stack([tuned.z0 + _FIXED, tuned.tau])
    )
    return tuned, others, jaxrs.audit(model, tuned.x, tuned.tau).k


def decisions(draws: np.ndarray, ridge: float) -> tuple[Any, ...]:
    return jaxrs.batch(_decisions, draws, np.full(len(draws), ridge), chunk_size=2, progress=False)


def _cost(draws: np.ndarray) -> None:
    def solve(returns: Any, tau: Any) -> Any:
        return jaxrs.satisfice(jaxrs.models.portfolio(returns, AVERSION), tau).status

    def tune(returns: Any) -> Any:
        return (tuned := jaxrs.tune(jaxrs.models.portfolio(returns, AVERSION))).z0, tuned.status

    many, one = common.compiled(jax.vmap(tune), draws), common.compiled(solve, draws[0], 0.0)
    (z0, statuses), seconds = common.timed(lambda: many(draws), 2)
    times = [
        common.timed(lambda pair=pair: one(*pair), 3)[1]
        for pair in zip(draws, np.asarray(z0) + _FIXED, strict=True)
    ]
    assert not statuses.any()
    print(
        f"a tuning under jit and vmap: {seconds / sum(times):.0f} solves of {1e3 * np.mean(times):.1f} ms"
    )


def main(data: Path | None) -> None:
    rows = []
    for name, build, count in (
        ("the paper's", papers_market, _DRAWS),
        ("a factor market", factor_market, 100),
    ):
        draws, loss = build(range(count))
        tuned, others, audited = decisions(draws, RIDGE)
        common.all_solved(tuned)
        least, plain = others.k[:, 1], loss(tuned.empirical_x)
        assert common.right(tuned.k, audited).all()
        gains, fixed = plain - loss(tuned.x), plain - loss(others.x[:, 0])
        excess = np.max(tuned.k / least - 1, where=least > 1e-2 * np.median(least), initial=0)
        rows.append(
            [
                f"{name}, {count}",
                *map(with_interval, (gains, fixed)),
                f"{np.mean(gains < -_BAD):.1%}",
                f"{excess:.2%}",
            ]
        )
    heading = [
        "market, draws",
        "tuned",
        f"a margin of {_FIXED}",
        f"tuned loses over {_BAD}",
        "most excess in `k`",
    ]
    common.table(heading, rows)
    _cost(papers_market(range(8))[0])
