"""A solved portfolio as a printed table, a CSV file and a picture."""

import argparse
import csv
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

import jaxrs
from jaxrs import plot
from jaxrs.cli.notes import as_text, some

Report = dict[str, Any]  # what --json prints


def table(report: Report) -> str:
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


def write_weights(path: Path, report: Report) -> None:
    with open(path, "w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(["asset", "weight", "empirical_weight"])
        for name, weight in report["weights"].items():
            writer.writerow([as_text(name), weight, report["empirical_weights"][name]])


def draw(path: Path, model: jaxrs.Model, report: Report, tuned: jaxrs.Tuned | None) -> None:
    z0 = report["z0"]
    spread = float(np.std(model.samples)) or 1.0
    margins = np.geomspace(1e-3, 10, 32) * spread if tuned is None else tuned.history.tau - z0
    taus = z0 + np.geomspace(margins.min(), margins.max(), 32)
    frontier = jaxrs.frontier(model, taus, ridge=report["ridge"])
    panels = 2 if tuned is None else 3
    figure, axes = plot.pyplot().subplots(1, panels, figsize=(5 * panels, 4), layout="constrained")
    plot.frontier(taus, frontier, z0=z0, ax=axes[0])
    plot.weights(taus, frontier, list(report["weights"]), z0=z0, ax=axes[1])
    for ax in axes[:2]:
        ax.axvline(max(report["tau"] - z0, margins.min()), color="black", ls=":", lw=1)
    if tuned is not None:
        plot.validation(tuned, ax=axes[2])
    figure.savefig(path, dpi=120)


def check_outputs(arguments: argparse.Namespace) -> None:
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


def worst_case(model: jaxrs.Model, report: Report) -> Report:
    """The periods and the assets that the worst case moves, most of all first."""
    # A solver's decision meets its target only to its tolerance.
    x = np.array(list(report["weights"].values()))
    tau = max(report["tau"], float(np.mean(model.losses(x))))
    moves = (model.labelled(jaxrs.audit(model, x, tau).scenarios) - np.asarray(model.samples)).abs()
    periods, assets = (
        moves.sum(axis=axis).sort_values(ascending=False, kind="stable") for axis in (1, 0)
    )
    return {
        name: [str(label) for label in sums.index[sums > 1e-12]]
        for name, sums in (("periods", periods), ("assets", assets))
    }


def explanation(report: Report) -> str:
    periods, assets = report["worst_case"].values()
    text = (
        f"If returns drift from the data by an average of one percentage point a period, as the penalty "
        f"measures it, the expected disutility stays within {report['k'] * 100:,.2f} of the target for each "
        "10,000 invested."
    )
    if periods:
        text += f" The worst case moves {len(periods)} of the {report['samples']} periods"
        text += f" ({some(periods, 5)}), in {some(assets)}."
    return textwrap.fill(text, 88)
