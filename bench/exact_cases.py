"""Does the exact rule solve every family, and are its derivatives right?

Stored cases have a reference `k`. A fresh draw has none, so its `k` is held against its own audit,
and against a solve at a hundredth of the tolerance.
"""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxrs
from bench import common, families
from jaxrs.runtime import workers
from jaxrs.runtime.records import replace

_SEEDS, _DIFFERENTIATED = (101, 102), ("paper", "long-short", "regression")


def _solved(case: families.Case) -> tuple[bool, int]:
    model = case.build(rule="exact")
    found = jaxrs.satisfice(model, case.tau)
    best = jaxrs.satisfice(model, case.tau, tol=1e-8).k if np.isnan(case.k) else case.k
    audited = jaxrs.audit(model, found.x, case.tau).k
    right = found.status == jaxrs.Status.SOLVED and audited <= found.k <= best * (1 + 1e-4)
    return bool(right), int(found.iterations)


def _derivative_errors(case: families.Case) -> list[float]:
    """Of `dx` and `dk`, in τ and along a random change of the samples; NaN at a kink.

    There differences of two step sizes disagree, or else those to the two sides do.
    """
    model, errors = case.build(rule="exact"), []
    margin = case.tau - float(jaxrs.empirical(model).value)
    way = np.random.default_rng(0).normal(size=model.samples.shape) * np.std(model.samples, axis=0)
    way *= min(1.0, margin / float(np.std(model.losses(jaxrs.empirical(model).x))))

    def answer(t: Any, **settings: Any) -> Any:
        moved = replace(model, samples=model.samples + t[1] * way)
        found = jaxrs.satisfice(moved, case.tau + t[0] * margin, **settings)
        return found.x, found.k

    middle = answer(np.zeros(2), tol=1e-9)
    for direction in np.eye(2):
        slopes = jax.jvp(answer, (np.zeros(2),), (direction,))[1]
        ends = {h: answer(h * direction, tol=1e-9) for h in (-3e-3, -1e-3, 1e-3, 3e-3)}
        for part, slope in enumerate(slopes):
            fine, coarse = ((ends[h][part] - ends[-h][part]) / (2 * h) for h in (1e-3, 3e-3))
            size = max(np.linalg.norm(fine), 1e-3 * np.linalg.norm(ends[1e-3][part]))
            bend = (ends[1e-3][part] - 2 * middle[part] + ends[-1e-3][part]) / 1e-3
            smooth = max(np.linalg.norm(fine - coarse), np.linalg.norm(bend) / 10) < 2e-3 * size
            errors.append(np.linalg.norm(slope - fine) / size if smooth else np.nan)
    return errors


def main(data: Path | None) -> None:
    path, rows, differentiated = data and data / "reference/exact.json", [], []
    references = json.loads(path.read_text()) if path and path.exists() else {}
    for name in families.NAMES:
        stored = list(families.stored(references[name])) if references else []
        drawn = [case for seed in _SEEDS for case in families.drawn(name, seed)]
        right, steps = np.transpose(list(workers.each(_solved, stored + drawn)))
        counts = (f"{part.sum()} of {part.size}" for part in np.split(right, [len(stored)]))
        rows.append([name, *counts, f"{np.median(steps):.0f}", steps.max()])
        differentiated += drawn if name in _DIFFERENTIATED else []
    common.table(["family", "stored cases right", "fresh ones", "median steps", "most"], rows)
    errors = np.transpose(list(workers.each(_derivative_errors, differentiated)))
    names = (f"`{part}` in {datum}" for datum in ("τ", "the samples") for part in "xk")
    rows = [
        [
            name,
            np.sum(~np.isnan(each)),
            f"{np.nanmedian(each):.0e}",
            f"{np.nanmax(each):.0e}",
            np.sum(each > 1e-2),
        ]
        for name, each in zip(names, errors, strict=True)
    ]
    common.table(
        [f"derivative, {errors.shape[1]} cases", "smooth", "median error", "largest", "above 1e-2"],
        rows,
    )
