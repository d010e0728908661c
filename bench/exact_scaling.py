"""How do the exact rule's time and memory grow with the samples?"""

from pathlib import Path

import numpy as np

import jaxrs
from bench import common
from jaxrs.cli import market

_DRAWS = 3  # but one of the largest size


def measure(samples: int) -> list[float]:
    """Mean seconds and steps, and the process's peak. Each `k` is held against the audit afterwards."""
    rows, checks = [], []
    for seed in range(max(1, _DRAWS // (1 + samples // 200_000))):
        returns = market.draw(samples, seed) + np.random.default_rng(seed).normal(
            0, 0.01, (samples, 8)
        )
        model = common.model_of(returns, 2.0, 3.0, -0.9, 0.6, "exact")
        tau = float(common.all_solved(jaxrs.empirical(model)).value) + 0.02
        jaxrs.satisfice(model, tau, max_iter=1)
        found, seconds = common.timed(lambda m=model, t=tau: jaxrs.satisfice(m, t))
        rows.append((seconds, int(common.all_solved(found).iterations)))
        checks.append((model, found.x, tau, found.k))
        del found
    peak = common.peak_memory_mb()
    assert all(common.right(jaxrs.audit(*case).k, k) for *case, k in checks)
    return [*np.mean(rows, axis=0), peak]


def main(data: Path | None) -> None:
    rows, before = [], None
    for samples in (10_000, 100_000, 1_000_000):
        seconds, steps, peak = common.in_new_process(measure, samples)
        rows.append(
            [f"{samples:,}", seconds, seconds / before if before else "", steps, f"{peak:,.0f} MB"]
        )
        before = seconds
    common.table(
        ["samples of 8 assets", "seconds", "over the row before", "steps", "whole process"], rows
    )
