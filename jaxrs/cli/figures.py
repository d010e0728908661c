"""The study's pictures."""

from typing import Any

import pandas as pd

from jaxrs import plot
from jaxrs.cli import experiments

_DASHES = {"dual": "--", "tight": ":", "exact": "-"}


def portfolios(table: pd.DataFrame) -> Any:
    figure, axes = plot.pyplot().subplots(
        2, 4, figsize=(14, 7), sharex=True, sharey="row", layout="constrained"
    )
    fixed = {"empirical": "black", "Markowitz": "grey", "tuned": "C3", "tuned robust": "C4"}
    for (top, bottom), gamma in zip(axes.T, experiments.GAMMAS, strict=True):
        curves = []
        for name, colour in fixed.items():
            label = f"{name}, at Γ = 3" if name.startswith("tuned") else name
            curves.append((label, table[table.portfolio == name], colour, "--"))
        for margin, colour in zip(experiments.MARGINS, ("C9", "C0", "C2", "C1"), strict=True):
            rows = table[(table.gamma == gamma) & (table.margin == margin)]
            curves.append((f"τ = Z₀ + {margin}", rows, colour, "-"))
        for label, rows, colour, dashes in curves:
            style = {"color": colour, "ls": dashes, "marker": "."}
            top.plot(rows.risk_aversion, rows["mean"], label=label, **style)
            bottom.errorbar(
                rows.risk_aversion, rows.gain, rows.interval, capsize=2, elinewidth=0.7, **style
            )
        top.set(title=f"Γ = {gamma}")
        bottom.set(xlabel="risk aversion")
    axes[0, 0].set(ylabel="true certainty equivalent")
    axes[1, 0].set(ylabel="gain on the empirical portfolio, 95% interval")
    figure.legend(handles=axes[0, 0].lines, loc="outside lower center", ncols=8, frameon=False)
    figure.suptitle(f"Means over {table.solved.max()} draws of 100 returns")
    return figure


def rules(table: pd.DataFrame) -> Any:
    figure, ax = plot.pyplot().subplots(figsize=(6, 4), layout="constrained")
    for rule, label in (("primal", "non-affine primal rule"), ("dual", "affine dual rule")):
        ax.semilogx(table.tau, table[rule], marker=".", label=label)
    ax.set(
        xlabel="target τ", ylabel="fragility k (lower is better)", title="The paper's Appendix B"
    )
    ticks = [2, 3, 5, 10, 20, 40]
    ax.set_xticks(ticks, map(str, ticks))
    ax.minorticks_off()
    ax.legend(frameon=False)
    return figure


def lot_sizing(table: pd.DataFrame) -> Any:
    figure, ax = plot.pyplot().subplots(figsize=(6, 4), layout="constrained")
    for name, label in (("worst_case", "classical robust"), ("satisfice", "satisficing")):
        rows = table[(table.model == name) & (table.status == "SOLVED")]
        ax.semilogy(rows.nodes, rows.seconds, marker="o", label=label)
    ax.set(
        xlabel="nodes", ylabel="seconds, without compilation", title="Lot-sizing by the dual rule"
    )
    ax.set_xticks(table.nodes.unique())
    ax.legend(frameon=False)
    return figure


def tight_rule(table: pd.DataFrame) -> Any:
    figure, (left, right) = plot.pyplot().subplots(1, 2, figsize=(11, 4), layout="constrained")
    for (decisions, rule), rows in table.groupby(["decisions", "rule"]):
        style = {"color": "C0" if decisions == "long-only" else "C1", "marker": "."}
        style |= {"ls": _DASHES[rule], "label": f"{decisions}, {rule}"}
        left.semilogy(rows.risk_aversion, rows.k_over_audit, **style)
        if rule != "dual":
            errors = 2 * rows.standard_error
            right.errorbar(rows.risk_aversion, rows.gain, errors, capsize=2, **style)
    right.axhline(0, color="grey", lw=0.7)
    left.set(xlabel="risk aversion", ylabel="k over the audited fragility, median")
    right.set(xlabel="risk aversion", ylabel="certainty equivalent, less the dual rule's, ± 2 s.e.")
    for ax in (left, right):
        ax.legend(frameon=False)
    return figure
