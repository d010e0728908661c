"""The main job: tune the satisficing portfolio on a table of returns."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

import jaxrs
from jaxrs import plot
from jaxrs.cli import report
from jaxrs.cli.notes import Notes
from jaxrs.conic.status import require_solved

# Samples times assets; the solver needs about 3 kB for each, in each fold.
MOST_ENTRIES = 250_000


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Fail before the solve, not after it."""
    source = Path(getattr(arguments, "file", "-")).resolve()
    for flag, path in (("--output", arguments.output), ("--plot", arguments.plot)):
        if path is not None and path.resolve() == source:
            raise ValueError(f"{flag} would overwrite the input file; choose another name.")
        if path is not None and (path.is_dir() or not path.parent.is_dir()):
            raise ValueError(f"{flag} {path} must name a file in a folder that exists.")
    if arguments.plot is not None:
        plot.pyplot()
        if arguments.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise ValueError(f"--plot {arguments.plot} must end in .png, .svg or .pdf.")


def _solve(
    model: jaxrs.Model, arguments: argparse.Namespace
) -> tuple[dict[str, Any], jaxrs.Tuned | None]:
    if arguments.tau is None:
        tuned = jaxrs.tune(model, arguments.folds, shuffle=arguments.shuffle, seed=arguments.seed)
        require_solved(tuned.status, "The solve at the tuned target")
        names = (
            "x",
            "empirical_x",
            "tau",
            "z0",
            "k",
            "validation_loss",
            "empirical_validation_loss",
        )
        return {name: getattr(tuned, name).tolist() for name in names}, tuned
    plain = jaxrs.empirical(model)
    require_solved(plain.status, "The empirical problem")
    found = jaxrs.satisfice(model, arguments.tau)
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
    }
    return {name: np.asarray(value).tolist() for name, value in values.items()}, None


def run(samples: np.ndarray, names: list[str], notes: Notes, arguments: argparse.Namespace) -> None:
    _check_outputs(arguments)
    if samples.size > MOST_ENTRIES:
        raise ValueError(
            f"{len(samples)} rows of {len(names)} assets are more than {MOST_ENTRIES:,} returns; "
            "use --last or --columns."
        )
    penalty = None if arguments.gamma is None else jaxrs.Budgeted(arguments.gamma)
    model = jaxrs.models.portfolio(samples, arguments.risk_aversion, penalty, rule=arguments.rule)
    # Someone at a terminal can check what was read while the solver compiles.
    shown, stream = len(notes) * sys.stderr.isatty(), sys.stderr if arguments.json else sys.stdout
    if shown:
        print(*notes, sep="\n", file=stream, flush=True)
        print("Solving. The first run for a table of this shape compiles first.", file=sys.stderr)
    found, tuned = _solve(model, arguments)
    if tuned is not None:
        order = "shuffled" if arguments.shuffle else "in time order"
        notes.append(
            f"Tuned on {arguments.folds} folds, {order}, at {len(tuned.history.tau)} targets."
        )
    result = {
        "weights": dict(zip(names, found.pop("x"), strict=True)),
        "empirical_weights": dict(zip(names, found.pop("empirical_x"), strict=True)),
        **found,
        "status": jaxrs.Status.SOLVED.name,
        "risk_aversion": arguments.risk_aversion,
        "gamma": arguments.gamma,
        "rule": arguments.rule,
        "samples": len(samples),
        "notes": notes,
    }
    print(*notes[shown:], "", sep="\n", file=stream)
    print(json.dumps(result, indent=2) if arguments.json else report.table(result))
    if arguments.output is not None:
        report.write_weights(arguments.output, result)
    if arguments.plot is not None:
        report.draw(arguments.plot, model, result, tuned)
        print(f"Drew {arguments.plot}", file=sys.stderr)
