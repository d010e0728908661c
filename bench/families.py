"""Families of models that the exact rule serves: stored cases with their answers, and fresh draws."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import jaxrs
from jaxrs import losses, models
from jaxrs.cli import market

NAMES = ("paper", "long-short", "daily", "industries", "regression", "classification")
_LOSSES = {"quadratic": losses.Quadratic, "huber": losses.Huber, "logexp": losses.LogExp}


class Case(NamedTuple):
    build: Callable[..., jaxrs.Model]  # from the rule
    tau: float
    k: float = np.nan


def _builder(family: dict[str, Any], case: dict[str, Any]) -> Callable[..., jaxrs.Model]:
    table, (least, most) = np.array(family["samples"]), family["bounds"]
    penalty = jaxrs.L1() if case["gamma"] >= table.shape[1] else jaxrs.Budgeted(case["gamma"])
    rest = penalty, jaxrs.Box(family["lo"], family["hi"])
    if family["model"] == "portfolio":
        bounds = (least, most) if least else None
        return functools.partial(models.portfolio, table, case.get("a", 0.0), *rest, bounds=bounds)
    loss = _LOSSES[case["loss"]]()
    if family["model"] == "regression":
        return functools.partial(
            models.regression, table[:, :-1], table[:, -1], loss, *rest, bound=most
        )
    return functools.partial(
        models.classification, table, np.array(family["labels"]), loss, *rest, bound=most
    )


def stored(family: dict[str, Any]) -> Iterator[Case]:
    return (Case(_builder(family, case), case["tau"], case["k"]) for case in family["cases"])


def factor_returns(periods: int, assets: int, seed: int, deviation: float = 0.05) -> np.ndarray:
    """Returns with one common factor and heavy tails."""
    random = np.random.default_rng(seed)
    common = random.standard_t(5, (periods, 1)) * random.uniform(0.4, 1.1, assets)
    own = random.standard_t(5, (periods, assets)) * random.uniform(0.4, 0.9, assets)
    return deviation * (0.8 * (common + own) + random.normal(4 * deviation, 0.05, assets))


def _family(name: str, seed: int) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    random = np.random.default_rng(seed)
    if name in ("regression", "classification"):
        table = random.normal(size=(100, 5) if name == "regression" else (300, 15))
        values = table @ random.normal(size=table.shape[1]) + random.normal(size=len(table))
        family: dict[str, Any] = {"model": name, "labels": values > 0, "bounds": (-10, 10)}
        table = np.column_stack([table, values]) if name == "regression" else table
        kinds = [
            {"loss": loss}
            for loss in (("quadratic", "huber") if name == "regression" else ("logexp",))
        ]
        margin = 0.1 * np.ptp(table, axis=0)
        return family | {
            "samples": table,
            "lo": table.min(0) - margin,
            "hi": table.max(0) + margin,
        }, kinds
    table, aversions = {
        "paper": (market.draw(100, seed), (1, 2, 4, 6)),
        "long-short": (random.normal(0.1, 0.2, (60, 6)), (3, 6, 10)),
        "daily": (factor_returns(250, 20, seed, 0.012), (0, 2, 20)),
        "industries": (factor_returns(240, 49, seed), (2, 6)),
    }[name]
    margin, bounds = 0.1 * np.ptp(table), (-0.3, 0.8) if name == "long-short" else (0, 1)
    ends = {"lo": table.min() - margin, "hi": table.max() + margin}
    return {"model": "portfolio", "samples": table, "bounds": bounds, **ends}, [
        {"a": a} for a in aversions
    ]


def drawn(name: str, seed: int) -> Iterator[Case]:
    """Targets lie a hundredth, a tenth and a whole deviation of the empirical loss above Z0."""
    family, kinds = _family(name, seed)
    n = family["samples"].shape[1]
    for kind, gamma in itertools.product(kinds, (1, n**0.5, n)):
        build = _builder(family, kind | {"gamma": gamma})
        plain = jaxrs.empirical(model := build(rule="exact"))
        spread = float(np.std(model.losses(plain.x)))
        yield from (Case(build, float(plain.value) + share * spread) for share in (0.01, 0.1, 1))
