"""How near is each rule's `k` to the audited fragility of its own decision, and how fast is it?"""

import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxrs
from bench import common
from jaxrs import Box, Budgeted, losses, models
from jaxrs.cli import market

_DRAWS, _LIMIT = 12, 3000
# Each case is a function from the rule to the model, and the target's margin over Z0.
Cases = Iterator[tuple[Callable[..., jaxrs.Model], float]]


def _portfolios(samples: Any, lo: float, hi: float, cases: list[dict[str, Any]]) -> Cases:
    for case in cases:
        arguments = samples, case["a"], Budgeted(case["gamma"]), Box(lo, hi)
        yield functools.partial(models.portfolio, *arguments), case["tau"] - case["z0"]


def _with_exact_domain(returns: Any, a: float, penalty: Any, **options: Any) -> jaxrs.Model:
    """The derived domain sees only each weight's bounds. With the budget, at most 2.4 is long."""
    lo, hi = np.array([returns.min(), returns.max()]) + np.ptp(returns) * np.array([-0.1, 0.1])
    domain = 1.4 * lo - 2.4 * hi, 1.4 * hi - 2.4 * lo
    loss = jaxrs.Composite(losses.Exponential(a), lambda x, z: -x @ z, domain, rule=options["rule"])
    return jaxrs.Model(loss, returns, options["decisions"], Box(lo, hi), penalty)


def _long_short(build: Callable[..., jaxrs.Model]) -> Cases:
    decisions = jaxrs.Polyhedron(None, None, np.ones((1, 8)), [1.0]) & Box(np.full(8, -0.3), 0.8)
    for seed in range(_DRAWS):
        arguments = market.draw(100, seed), 3.0, Budgeted((1, 3, 6, 8)[seed % 4])
        model = functools.partial(build, *arguments, decisions=decisions)
        yield model, (0.005, 0.01, 0.04)[seed % 3]


def _learning(loss: losses.Loss, labelled: bool = False) -> Cases:
    for seed in range(_DRAWS):
        random = np.random.default_rng(seed)
        features = random.uniform(-1, 1, (40, 4))
        values = features @ random.uniform(-0.8, 0.8, 4) + 0.3 * random.normal(size=40)
        build = models.classification if labelled else models.regression
        arguments = features, values > 0 if labelled else values, loss, Budgeted(1 + seed % 4)
        yield (
            functools.partial(build, *arguments, bound=3.0 if labelled else 1.0),
            (0.01, 0.03, 0.1)[seed % 3],
        )


def _compare(name: str, cases: Cases) -> None:
    rows: dict[str, list[tuple[float, ...]]] = {"dual": [], "tight": []}
    unsolved = dict.fromkeys(rows, 0)
    for build, margin in cases:
        for rule, found in rows.items():
            model = build(rule=rule)
            tau = float(common.all_solved(jaxrs.empirical(model)).value) + margin
            first = jaxrs.satisfice(model, tau, max_iter=_LIMIT)
            if int(first.status) != jaxrs.Status.SOLVED:
                unsolved[rule] += 1
                continue
            best, seconds = common.timed(lambda m=model, t=tau: jaxrs.satisfice(m, t))
            ratio = common.all_solved(best).k / jaxrs.audit(model, best.x, tau).k
            found.append((float(ratio), int(best.iterations), seconds))
    for rule, found in rows.items():
        if unsolved[rule]:
            print(f"{name:24} {rule:5}  {unsolved[rule]} not SOLVED in {_LIMIT} iterations")
        if not found:
            continue
        ratios, iterations, seconds = np.transpose(found)
        print(
            f"{name:24} {rule:5}  k over the audit: median {np.median(ratios):.3f}, from "
            f"{ratios.min():.4f} to {ratios.max():.3f}, {np.sum(ratios > 1.02)} of {len(ratios)} "
            f"above 1.02; medians of {np.median(iterations):.0f} iterations and "
            f"{np.median(seconds):.3f} s",
            flush=True,
        )


def main(data: Path | None) -> None:
    _compare("the paper's portfolio", _portfolios(*common.portfolio_cases(data)))
    if data is not None and (data / "reference/industry.json").exists():
        content = json.loads((data / "reference/industry.json").read_text())
        table = common.french_table(data, Path(content["file"]).name)
        samples = table.loc[str(content["first"]) : str(content["last"])].to_numpy()
        _compare(
            "ten industries", _portfolios(samples, content["lo"], content["hi"], content["cases"])
        )
    _compare("long-short portfolios", _long_short(models.portfolio))
    _compare("the same, exact domain", _long_short(_with_exact_domain))
    _compare("Huber regression", _learning(losses.Huber(0.5)))
    _compare("log-exp classification", _learning(losses.LogExp(), labelled=True))
    _compare("regression, cast square", _learning(losses.Quadratic()))
