"""The main job: tune the satisficing portfolio on a table of returns."""

import argparse
import json
import sys
from typing import Any

import numpy as np
import pandas as pd

import jaxrs
from jaxrs.cli import limits, report
from jaxrs.cli.notes import Notes
from jaxrs.models.finance import variables
from jaxrs.runtime import workers
from jaxrs.runtime.status import require_solved

MOST_BYTES = 4e9


def require_room(
    periods: int, assets: int, mandate: dict[str, Any], rule: str, solves: int
) -> None:
    """Refuse a table whose solves would need too much memory."""
    size, exact = variables(assets, mandate), rule in ("auto", "exact")
    each = (400 if exact else 3000) * periods * assets + 480 * assets**2 + 320 * size**2
    at_once = min(solves, workers.cores())
    if (needed := each * at_once) > MOST_BYTES:
        other = "" if exact else ", or --rule exact"
        raise ValueError(
            f"{periods} rows of {assets} assets would need about {needed / 1e9:.0f} GB, and the limit is "
            f"{MOST_BYTES / 1e9:.0f} GB; use --last or --columns{other}."
        )


def _solve(
    model: jaxrs.Model, arguments: argparse.Namespace
) -> tuple[dict[str, Any], jaxrs.Tuned | None]:
    ridge = {} if arguments.ridge is None else {"ridge": arguments.ridge}
    if arguments.tau is None:
        split = {"shuffle": arguments.shuffle, "seed": arguments.seed}
        tuned = jaxrs.tune(model, arguments.folds, **split, **ridge)
        require_solved(tuned.status, "The solve at the tuned target")
        names = "x empirical_x tau z0 k ridge validation_loss empirical_validation_loss"
        return {name: getattr(tuned, name).tolist() for name in names.split()}, tuned
    plain = jaxrs.empirical(model)
    require_solved(plain.status, "The empirical problem")
    found = jaxrs.satisfice(model, arguments.tau, **ridge)
    if found.status == jaxrs.Status.INFEASIBLE:
        raise ValueError(
            f"The target {arguments.tau:g} is INFEASIBLE: it is below the empirical optimum "
            f"Z0 = {plain.value:.6g}. Give a larger --tau, or leave it out to tune it."
        )
    require_solved(found.status, "The solve")
    values = {
        "x": found.x,
        "empirical_x": plain.x,
        "tau": arguments.tau,
        "z0": plain.value,
        "k": found.k,
        "ridge": arguments.ridge or 0.0,
    }
    return {name: np.asarray(value).tolist() for name, value in values.items()}, None


def run(table: pd.DataFrame, notes: Notes, arguments: argparse.Namespace) -> None:
    report.check_outputs(arguments)
    names = list(table.columns)
    penalty = None if arguments.gamma is None else jaxrs.Budgeted(arguments.gamma)
    mandate = limits.keywords(arguments, names)
    solves = arguments.folds if arguments.tau is None else 1
    require_room(len(table), len(names), mandate, arguments.rule, solves)
    if arguments.previous is None and (arguments.cost or arguments.turnover is not None):
        raise ValueError("--turnover and --cost need --previous, the weights that are held now.")
    model = jaxrs.models.portfolio(
        table, arguments.risk_aversion, penalty, rule=arguments.rule, **mandate
    )
    # Someone at a terminal can check what was read while the solver compiles.
    shown, stream = len(notes) * sys.stderr.isatty(), sys.stderr if arguments.json else sys.stdout
    if shown:
        print(*notes, sep="\n", file=stream, flush=True)
    found, tuned = _solve(model, arguments)
    if tuned is not None:
        order = "shuffled" if arguments.shuffle else "in time order"
        targets = np.unique(tuned.history.tau).size
        notes.append(f"Tuned on {arguments.folds} folds, {order}, at {targets} targets.")
    result = {
        "weights": dict(zip(names, found.pop("x"), strict=True)),
        "empirical_weights": dict(zip(names, found.pop("empirical_x"), strict=True)),
        **found,
        "status": jaxrs.Status.SOLVED.name,
        "risk_aversion": arguments.risk_aversion,
        "gamma": arguments.gamma,
        "rule": "exact" if arguments.rule == "auto" else arguments.rule,
        "samples": len(table),
        "notes": notes,
    }
    result["worst_case"] = report.worst_case(model, result)
    print(*notes[shown:], "", sep="\n", file=stream)
    text = f"{report.table(result)}\n\n{report.explanation(result)}"
    print(json.dumps(result, indent=2) if arguments.json else text)
    if arguments.output is not None:
        report.write_weights(arguments.output, result)
    if arguments.plot is not None:
        report.draw(arguments.plot, model, result, tuned)
        print(f"Drew {arguments.plot}", file=sys.stderr)
