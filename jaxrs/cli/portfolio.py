"""The main job: tune the satisficing portfolio on a table of returns, and report it."""

import argparse
import csv
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

import jaxrs
from jaxrs import plot
from jaxrs.cli.flags import positive
from jaxrs.cli.returns import Returns
from jaxrs.conic.status import require_solved

# Samples times assets; the solver needs about 3 kB for each, in each fold.
MOST_ENTRIES = 250_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model = parser.add_argument_group("the model")
    model.add_argument("--risk-aversion", type=float, default=4.0, metavar="A", help="default 4")
    model.add_argument("--gamma", type=float, help="the budgeted norm's Γ (default: the ℓ1 norm)")
    model.add_argument("--tau", "--target", type=float, help="use this target, and do not tune")
    model.add_argument("--folds", type=positive, default=5, metavar="N", help="default 5")
    model.add_argument(
        "--shuffle",
        action=argparse.BooleanOptionalAction,
        help="shuffle the folds (default: time order for a file)",
    )
    model.add_argument("--seed", type=int, default=0, help="for shuffling and drawing (default 0)")
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print one JSON object")
    output.add_argument("--output", type=Path, metavar="CSV", help="write the weights to a file")
    output.add_argument(
        "--plot",
        nargs="?",
        const="portfolio.png",
        type=Path,
        metavar="FILE",
        help="draw the frontier, the weights and the tuning (default portfolio.png)",
    )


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


def _table(report: dict[str, Any]) -> str:
    rows = [("", "satisficing", "empirical")]
    rows += [
        (name, f"{weight:.4f}", f"{report['empirical_weights'][name]:.4f}")
        for name, weight in report["weights"].items()
    ]
    rows += [
        ("", "", ""),
        ("target tau", f"{report['tau']:.6f}", ""),
        ("empirical optimum Z0", "", f"{report['z0']:.6f}"),
        ("fragility k", f"{report['k']:.6f}", ""),
    ]
    if "validation_loss" in report:
        losses = report["validation_loss"], report["empirical_validation_loss"]
        rows.append(("validation loss", f"{losses[0]:.6f}", f"{losses[1]:.6f}"))
    width = max(len(row[0]) for row in rows)
    return "\n".join(f"{a:<{width}}  {b:>12}  {c:>12}".rstrip() for a, b, c in rows)


def _as_text(name: str) -> str:
    """A leading apostrophe stops a spreadsheet from reading a name as a formula, number or date."""
    risky = not name[:1].isalpha() or name.upper() in ("TRUE", "FALSE")
    months = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
    return f"'{name}" if risky or (name.upper().startswith(months) and name[-1].isdigit()) else name


def write_weights(path: Path, report: dict[str, Any]) -> None:
    with open(path, "w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(["asset", "weight", "empirical_weight"])
        for name, weight in report["weights"].items():
            writer.writerow([_as_text(name), weight, report["empirical_weights"][name]])


def _draw(
    path: Path, model: jaxrs.Model, report: dict[str, Any], tuned: jaxrs.Tuned | None
) -> None:
    z0 = report["z0"]
    spread = float(np.std(model.samples)) or 1.0
    margins = np.geomspace(1e-3, 10, 32) * spread if tuned is None else tuned.history.tau - z0
    taus = z0 + np.geomspace(margins.min(), margins.max(), 32)
    frontier = jaxrs.frontier(model, taus)
    panels = 2 if tuned is None else 3
    figure, axes = plot.pyplot().subplots(1, panels, figsize=(5 * panels, 4), layout="constrained")
    plot.frontier(taus, frontier, z0=z0, ax=axes[0])
    plot.weights(taus, frontier, list(report["weights"]), z0=z0, ax=axes[1])
    for ax in axes[:2]:
        ax.axvline(report["tau"] - z0, color="black", ls=":", lw=1)
    if tuned is not None:
        plot.validation(tuned, ax=axes[2])
    figure.savefig(path, dpi=120)


def run(returns: Returns, arguments: argparse.Namespace) -> None:
    table, notes = returns.table, returns.notes
    _check_outputs(arguments)
    if table.size > MOST_ENTRIES:
        raise ValueError(
            f"{len(table)} rows of {table.shape[1]} assets are more than {MOST_ENTRIES:,} returns; "
            "use --last or --columns."
        )
    penalty = None if arguments.gamma is None else jaxrs.Budgeted(arguments.gamma)
    # Where several portfolios are optimal, the last bit of a return can pick one. Rounding makes
    # percent, fractions and prices give the same bits.
    model = jaxrs.models.portfolio(table.to_numpy().round(12), arguments.risk_aversion, penalty)
    found, tuned = _solve(model, arguments)
    if tuned is not None:
        order = "shuffled" if arguments.shuffle else "in time order"
        notes.append(
            f"Tuned on {arguments.folds} folds, {order}, at {len(tuned.history.tau)} targets."
        )
    report = {
        "weights": dict(zip(table.columns, found.pop("x"), strict=True)),
        "empirical_weights": dict(zip(table.columns, found.pop("empirical_x"), strict=True)),
        **found,
        "status": jaxrs.Status.SOLVED.name,
        "risk_aversion": arguments.risk_aversion,
        "gamma": arguments.gamma,
        "samples": len(table),
        "notes": notes,
    }
    print("\n".join(notes) + "\n", file=sys.stderr if arguments.json else sys.stdout)
    print(json.dumps(report, indent=2) if arguments.json else _table(report))
    if arguments.output is not None:
        write_weights(arguments.output, report)
    if arguments.plot is not None:
        _draw(arguments.plot, model, report, tuned)
        print(f"Drew {arguments.plot}", file=sys.stderr)
