"""Pictures of frontiers, tuning runs and back-tests. They need matplotlib, from the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

import textwrap
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxrs.runtime.extras import extra
from jaxrs.runtime.status import Status
from jaxrs.satisficing.solving import Decision
from jaxrs.tuning.tuner import Tuned

__all__ = ["backtest", "frontier", "validation", "weights"]

_MOST_NAMED = 10
_NAME_WIDTH = 22  # a longer name is wrapped


def pyplot() -> ModuleType:
    with extra("plot"):
        import matplotlib.pyplot as plt
    return plt


def _legible(names: Sequence[str]) -> tuple[list[str], list[str]]:
    """The names as a legend can show them, and font families that have their characters.

    A character that no installed font has is written as its code point, with a warning.
    """
    from matplotlib import font_manager, rcParams

    def known(path: str) -> set[str]:
        try:
            return set(map(chr, font_manager.get_font(path).get_charmap()))
        except (OSError, RuntimeError):
            return set()

    fonts = list(rcParams["font.family"])
    missing = set("".join(names)) - known(font_manager.findfont(font_manager.FontProperties()))
    for font in font_manager.fontManager.ttflist:
        if missing and "last resort" not in font.name.lower() and missing & known(font.fname):
            missing -= known(font.fname)
            fonts.append(font.name)
    if missing:
        warnings.warn(
            f"No installed font has {''.join(sorted(missing))}, so the plot shows code points; "
            "install a font such as Noto Sans CJK.",
            stacklevel=3,
        )
    spelled = ("".join(f"<{ord(c):X}>" if c in missing else c for c in name) for name in names)
    return [textwrap.fill(name, _NAME_WIDTH).replace("$", r"\$") for name in spelled], fonts


def _target_axis(ax: Any, z0: ArrayLike | None) -> Any:
    ax = pyplot().subplots(layout="constrained")[1] if ax is None else ax
    ax.set(xlabel="target τ" if z0 is None else "target above the empirical optimum, τ − Z₀")
    ax.set_xscale("linear" if z0 is None else "log")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _solved(
    taus: ArrayLike, result: Decision, z0: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """The solved members in order of target, and their places on the axis."""
    places = np.asarray(taus) - (0.0 if z0 is None else np.asarray(z0))
    if places.shape != np.shape(result.status):
        raise ValueError("result must be the frontier at taus, one member for each target.")
    order = np.argsort(places)
    order = order[np.asarray(result.status)[order] == Status.SOLVED]
    return order, places[order]


def _stacked(ax: Any, places: Any, x: np.ndarray, labels: list[str]) -> None:
    """Weights, one row for each label: stacked if none is negative, and otherwise as lines."""
    labels, fonts = _legible(labels)
    if (x >= 0).all():
        if len(x) > _MOST_NAMED:
            ranked = np.argsort(-x.sum(axis=1))
            top, rest = ranked[: _MOST_NAMED - 1], ranked[_MOST_NAMED - 1 :]
            x = np.vstack([x[top], x[rest].sum(axis=0)])
            labels = [*(labels[i] for i in top), f"{len(rest)} others"]
        drawn = ax.stackplot(places, x, edgecolor="white", linewidth=0.3)
        ax.margins(0)
    else:
        drawn = ax.plot(places, x.T)
    beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False, "reverse": True}
    # A legend passes over a label that begins with an underscore, so its texts are set afterwards.
    legend = ax.legend(drawn, ["name"] * len(drawn), prop={"family": fonts}, **beside)
    for text, artist, label in zip(legend.get_texts()[::-1], drawn, labels, strict=True):
        text.set_text(label)
        artist.set_label(label)


def frontier(
    taus: ArrayLike, result: Decision, *, z0: ArrayLike | None = None, ax: Any = None
) -> Any:
    """Fragility against the target, or against `τ - z0` on a log axis. Failed targets are left out.

    Args:
        taus: The targets.
        result: What `jaxrs.frontier` gave for them.
        z0: The empirical optimum, to draw against `τ - z0`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ModuleNotFoundError: If matplotlib is not installed.
    """
    order, places = _solved(taus, result, z0)
    ax = _target_axis(ax, z0)
    ax.plot(places, np.asarray(result.k)[order], marker=".")
    ax.set(ylabel="fragility k", title="Fragility frontier", ylim=(0, None))
    return ax


def weights(
    taus: ArrayLike,
    result: Decision,
    names: Sequence[str] | None = None,
    *,
    z0: ArrayLike | None = None,
    ax: Any = None,
) -> Any:
    """The decision along a frontier: stacked if it is non-negative, otherwise as lines.

    Args:
        taus: The targets.
        result: What `jaxrs.frontier` gave for them.
        names: A name for each entry of the decision.
        z0: The empirical optimum, to draw against `τ - z0`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ModuleNotFoundError: If matplotlib is not installed.
    """
    order, places = _solved(taus, result, z0)
    x = np.asarray(result.x)[order].T
    labels = [f"x[{i}]" for i in range(len(x))] if names is None else list(map(str, names))
    ax = _target_axis(ax, z0)
    _stacked(ax, places, x, labels)
    ax.set(ylabel="weight", title="Weights along the frontier")
    return ax


def validation(tuned: Tuned, *, ax: Any = None) -> Any:
    """Validation loss over the tuner's sweep, with the path of its gradient steps.

    Args:
        tuned: What `jaxrs.tune` returned.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ModuleNotFoundError: If matplotlib is not installed.
    """
    history, z0 = tuned.history, float(tuned.z0)
    robust = tuned.radius is not None
    margins, losses = history.radius if robust else history.tau - z0, history.validation_loss
    margins, ax = np.asarray(margins), _target_axis(ax, z0)
    sweep = history.descent == 0
    if history.gamma is not None:
        sweep &= history.gamma == history.gamma[0]
    ax.plot(margins[sweep], losses[sweep], marker=".", label="sweep")
    for number in np.unique(history.descent[history.descent > 0]):
        path, label = history.descent == number, "gradient steps" if number == 1 else None
        ax.plot(margins[path], losses[path], "o-", color="C1", ms=4, lw=0.8, label=label)
    chosen = tuned.radius if robust else tuned.tau - z0
    best = max(float(chosen), margins.min()), float(tuned.validation_loss)
    ax.plot(*best, "*", color="C3", ms=13, label="chosen")
    ax.axhline(float(tuned.empirical_validation_loss), color="grey", ls="--", label="empirical")
    ax.set(ylabel="validation loss", title="Tuning the target")
    if robust:
        ax.set(xlabel="radius", title="Tuning the radius")
    ax.legend(frameon=False)
    return ax


def backtest(result: Any, *, axes: Any = None) -> Any:
    """Each strategy's wealth and drawdown over time, and satisficing's weights, targets and fragilities.

    Args:
        result: What `jaxrs.backtest` returned.
        axes: Three axes to draw on, or four with one for the targets; by default a new figure's.

    Returns:
        The first three axes.

    Raises:
        ModuleNotFoundError: If matplotlib is not installed.
    """
    from jaxrs.backtesting import calendar, summary

    if axes is None:
        axes = pyplot().subplots(4, 1, figsize=(10, 11), sharex=True, layout="constrained")[1]
    returns, held = result.returns, result.weights["satisficing"]
    dates = calendar.dates_of(returns.index)
    times = np.arange(len(returns)) if dates is None else dates
    for name, falls in summary.drawdown(returns).items():
        style = {"label": name, "lw": 1.8 if name == "satisficing" else 0.9}
        axes[0].semilogy(times, (1 + returns[name]).cumprod(), **style)
        axes[1].plot(times, -100 * falls, **style)
    axes[0].set(ylabel="wealth, after fees", title="Back-test")
    axes[0].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    for formatter in (axes[0].yaxis.set_major_formatter, axes[0].yaxis.set_minor_formatter):
        formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "125" else "")
    axes[1].set(ylabel="drawdown, %")
    _stacked(axes[2], times, held.to_numpy().T, [str(name) for name in held])
    axes[2].set(ylabel="weights of satisficing")
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    if len(axes) > 3 and result.targets is not None:
        targets, at = result.targets, times[returns.index.isin(result.targets.index)]
        curves = {"target, τ − Z₀": targets.tau - targets.z0, "fragility k": targets.k}
        for ax, colour, name in zip((axes[3], axes[3].twinx()), ("C0", "C3"), curves, strict=True):
            ax.step(at, curves[name].to_numpy(), color=colour, where="post", marker=".")
            ax.set_ylabel(name, color=colour)
    return axes[:3]
