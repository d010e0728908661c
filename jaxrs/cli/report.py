"""A solved portfolio as a printed table, a CSV file and a picture."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

import jaxrs
from jaxrs import plot
from jaxrs.cli.notes import as_text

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
