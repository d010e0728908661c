"""A table of returns from a user's file, with an account of what was used and what was not."""

import argparse
import re
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxrs.cli import splits
from jaxrs.cli.flags import KINDS
from jaxrs.cli.notes import Notes, as_label, as_text, printable, some
from jaxrs.cli.reader import layouts, sources, tables
from jaxrs.cli.reader.columns import Choices
from jaxrs.cli.reader.layouts import Panel

# Where several portfolios are optimal, the last bit of a return can pick one. Rounding makes
# percent, fractions and prices give the same bits.
DECIMALS = 12
# An asset with no price in so many rows at the end has stopped trading; fewer may be a holiday.
_HOLIDAY = 8
_MOST_DAILY = 0.1  # the root mean square of daily returns that are surely fractions
_SAYS_LOG = re.compile(
    r"(?<![a-z])(log(arithmic)?(?![a-z])|(log|ln)[ _.-]?(ret|diff|\())", re.IGNORECASE
)
_SAYS_YEARS = re.compile(r"(\w+[ _])?(years?|dates?)|yr|jahr|année|año|anno|jaar", re.IGNORECASE)
_RISK_FREE = re.compile(
    r"(?<![a-z])(rfr?|risk.?free|t.?bills?|libor|sofr|euribor|fed.?funds|dgs\d+|tb3ms)(?![a-z])",
    re.I,
)
_BENCHMARK = re.compile(
    r"^\^|(?<![a-z])(mkt(rf)?|market|benchmark|index|s&p|sp500|spx|msci|ftse|nikkei|stoxx)(?![a-z])",
    re.I,
)


@dataclass
class Returns:
    table: pd.DataFrame  # fractions, oldest first
    notes: Notes
    yearly: bool = False  # whether the rows' labels are years, by a heading that says so

    def dated(self) -> pd.DataFrame:
        """The table, with any years as periods."""
        return (
            self.table.set_axis(pd.PeriodIndex(self.table.index, freq="Y"))
            if self.yearly
            else self.table
        )


def _is_daily(panel: Panel) -> bool:
    days = pd.to_datetime(pd.Series(panel.dates), format="ISO8601", errors="coerce", utc=True)
    return bool(days.diff().median() < pd.Timedelta(days=4))


def _kind(panel: Panel, given: str | None, log: bool, notes: Notes) -> str:
    present = np.isfinite(panel.values)
    data, signed = panel.values[present], panel.percent[present]
    if signed.any():
        if given in ("prices", "fraction"):
            raise ValueError(f"The numbers carry percent signs, which contradicts --{given}.")
        if given is None and not signed[data != 0].all():
            raise ValueError(
                "Only some numbers carry a percent sign; if all are percent, give --percent."
            )
        return "percent"
    if given is not None:
        if given != "prices" and data.size >= 30 and data.min() > 0:
            notes.append("No return is negative; if these are prices, give --prices.")
        return given
    if data.size and data.min() > 0 and not log:
        raise ValueError(
            "No number is negative, so these could be prices or returns; give --prices, or "
            "--percent or --fraction for returns."
        )
    largest = np.abs(data).max(initial=0)
    size = np.sqrt(np.sum(np.minimum(np.abs(data), 1e6) ** 2) / max(data.size, 1))
    # A logarithm can pass one in earnest, where a simple return cannot pass minus one.
    if size > 0.5 if log else largest >= 1 or size > 0.25:
        raise ValueError(
            f"Returns as large as {largest:g} could be percent or fractions; give --percent or "
            "--fraction."
        )
    if size > _MOST_DAILY and not log and _is_daily(panel):
        raise ValueError(
            f"As fractions, these daily returns would vary by {size * 252**0.5:.0%} a year; give "
            "--percent, or --fraction if they do."
        )
    notes.append("The returns are small, so they were read as fractions; --percent overrides.")
    return "fraction"


def _require_log_flag(table: tables.Table, panel: Panel, kind: str | None, notes: Notes) -> None:
    rows = [*table.heading, table.names]
    headings = [row[place] for row in rows for place in set(panel.places) if place < len(row)]
    # LOG alone, beside other names, is a ticker.
    said = [n for n in headings if _SAYS_LOG.search(n) and (n != "LOG" or len(panel.assets) == 1)]
    said += re.findall(r"\blog(?:arithmic)?[ -]returns?", table.title, re.IGNORECASE)
    message = "give --log if these are log returns, or --no-log if they are not."
    if said and kind != "prices":
        raise ValueError(f"The heading says {said[0]!r}; {message}")
    if said:
        notes.append(f"The heading says {said[0]!r}; {message}")


def _complete(
    panel: Panel, prices: bool, last: int | None, policy: str, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns to use, which have no gap.

    Prices lose their dates with a gap before returns are taken, so a move across one is kept.
    """
    gaps, labels, assets = np.isnan(panel.values), panel.labels, np.array(panel.assets, object)
    rows = np.arange(len(gaps))
    if policy != "error" and (empty := gaps.all(axis=1)).any():
        notes.append(
            f"Left out for having no values: {empty.sum()} rows ({some(labels[empty], 3)})."
        )
        rows = rows[~empty]
    wanted = len(rows) if last is None else last + prices
    window = rows[-wanted:]
    refused = gaps[window] & (policy in ("error", "leading"))
    if policy == "leading":  # but for empty columns, and the rows before every asset has begun
        refused &= ~refused.all(axis=0)
        refused[: np.argmin(refused.any(axis=1))] = False
    if refused.any():
        row, column = np.argwhere(refused)[0]
        raise ValueError(
            f"{assets[column]} has no value at {labels[window[row]]}; give --missing rows or "
            "--missing columns to leave such out."
        )
    recent = rows[-max(wanted, _HOLIDAY) :] if prices else window
    useless = gaps[window].any(0) if policy == "columns" else (~gaps[recent]).sum(0) <= prices
    if useless.any():
        notes.append(
            f"Left out for missing values: {useless.sum()} columns ({some(assets[useless], 60)})."
        )
    gaps = gaps[:, ~useless]
    kept = rows if prices else window
    kept = kept[~gaps[kept].any(axis=1)][-wanted:]
    if len(kept) <= prices or useless.all():
        raise ValueError("No complete row of returns is left; try --missing, --columns or --last.")
    if len(partial := np.setdiff1d(rows[rows >= min(kept[0], window[0])], kept)):
        across = " Returns run across those after the first date used." * prices
        notes.append(
            f"Left out for missing values in {some(assets[~useless][gaps[partial].any(axis=0)])}: "
            f"{len(partial)} rows ({some(labels[partial], 3)}); --missing columns leaves out the "
            f"columns instead.{across}"
        )
    return kept, np.flatnonzero(~useless)


def _as_returns(
    table: tables.Table, panel: Panel, rows: np.ndarray, columns: np.ndarray, kind: str, log: bool
) -> np.ndarray:
    values = panel.values[np.ix_(rows, columns)]

    def require(good: np.ndarray, problem: str) -> None:
        if not good.all():
            row, column = np.argwhere(~good)[0]
            asset, line = columns[column], panel.lines[rows[row], columns[column]]
            cell = table.row(table.lines.index(line))[panel.places[asset]]
            shown = cell if np.isfinite(values[row, column]) else repr(cell)
            raise ValueError(f"Line {line}, column {panel.assets[asset]}: {shown} {problem}")

    require(
        np.isfinite(values),
        "is not a number; mend it, blank it, or leave the column out with --columns.",
    )
    if kind == "prices":
        require(values > 0, "is no price; if these are returns, leave out --prices.")
        require((values > 1e-150) & (values < 1e150), "is no price.")
        return values[1:] / values[:-1] - 1
    fractions = values / 100 if kind == "percent" else values
    if log:
        require(fractions < 100, "is too large for a log return.")
        return np.expm1(fractions)
    if kind == "percent":
        require(fractions >= -1, "is a loss of more than 100%.")
    require(fractions >= -1, "is a loss of more than everything; is it --percent?")
    return fractions


def _point_out(table: pd.DataFrame, notes: Notes) -> None:
    """Columns that are seldom meant as assets."""
    spread = table.std(ddof=0)
    steady = (table.min() >= 0) & (spread < 0.1 * spread.median()) & (len(table) >= 10)
    named = {name for name in table if _RISK_FREE.search(name) and not _BENCHMARK.search(name)}
    rates = [name for name in table if name in named or steady[name]]
    indices = [name for name in table if _BENCHMARK.search(name) and name not in rates]
    for names, what in ((rates, "a risk-free rate"), (indices, "a benchmark")):
        if 0 < len(names) < table.shape[1]:
            notes.append(
                f"{some(names)} looks like {what}, and is used as an asset; --columns leaves it out."
            )


def _chosen_table(found: list[tables.Table], number: int | None, notes: Notes) -> tables.Table:
    number = number or tables.main_table(found) + 1
    if number > len(found):
        raise ValueError(f"--table {number} was given, but the file has {len(found)}.")
    table = found[number - 1]
    title = f', "{table.title}"' if table.title else ""
    others = "; --table picks another" if len(found) > 1 else ""
    span = f"lines {table.lines[0]} to {table.lines[-1]}"
    notes.append(f"Table {number} of {len(found)}{title}, {span}{others}.")
    if table.remarks:
        notes.append(f"Left out as text, with no numbers: lines {some(table.remarks)}.")
    if table.summaries:
        notes.append(f"Left out as summaries, with no date: lines {some(table.summaries)}.")
    return table


def read(arguments: argparse.Namespace, unbroken: bool = False) -> Returns:
    """With `unbroken`, no return after the first may be left out unless `--missing` says so."""
    notes: Notes = []
    log, given = bool(arguments.log), arguments.kind
    if log and given == "prices":
        raise ValueError("--log is for returns, and contradicts --prices.")
    texts = sources.read(arguments.file, arguments.inside, arguments.encoding, notes)
    if arguments.encoding and texts[0].typed:
        raise ValueError(f"--encoding is for text, which {arguments.file} is not.")
    found = [table for source in texts for table in tables.find(source)]
    del texts
    if not found:
        raise ValueError(f"{arguments.file} holds no table of numbers.")
    chosen = _chosen_table(found, arguments.table, notes)
    flags = {name: getattr(arguments, name) for name in Choices._fields}
    flags["kind"] = given or ("fraction" if log else None)
    panel = layouts.panel(chosen, Choices(**flags), notes)
    if chosen.typed and given == "fraction":  # a workbook's 3.06% is a fraction too
        panel.values = np.where(panel.percent, panel.values / 100, panel.values)
        panel.percent = np.zeros_like(panel.percent)
    if np.isnan(panel.values).all():
        raise ValueError("Every value in the table is missing.")
    if arguments.log is None:
        _require_log_flag(chosen, panel, given, notes)
    kind = _kind(panel, given, log, notes)
    prices = kind == "prices"
    policy = arguments.missing or ("leading" if unbroken and not prices else "rows")
    rows, columns = _complete(panel, prices, arguments.last, policy, notes)
    table = pd.DataFrame(
        _as_returns(chosen, panel, rows, columns, kind, log),
        panel.dates[rows[prices:]],
        [panel.assets[j] for j in columns],
    )
    if prices:
        splits.check(chosen, Choices(**flags), table, notes)
    total = int((~np.isnan(panel.values)).any(axis=1).sum()) - prices
    if (arguments.last or 0) > total:
        notes.append(f"--last {arguments.last} was given, but there are only {total} returns.")
    span = f"{panel.labels[rows[int(prices)]]} to {panel.labels[rows[-1]]}"
    meaning = KINDS[kind].replace("returns", "log returns" if log else "returns")
    notes.append(f"Used {len(table)} of {total} rows, {span}, read as {meaning}.")
    notes.append(f"Used {table.shape[1]} columns: {some(table.columns, 200)}.")
    _point_out(table, notes)
    yearly = any(map(_SAYS_YEARS.fullmatch, chosen.names)) or "annual" in chosen.title.lower()
    yearly &= bool(table.index.str.fullmatch(r"[12]\d{3}").all())
    return Returns(table, list(map(printable, notes)), yearly)


def write(returns: Returns) -> None:
    """The returns as CSV on standard output, and the notes on standard error."""
    print(*returns.notes, sep="\n", file=sys.stderr)
    table = returns.table.round(DECIMALS).rename(index=as_label, columns=as_text)
    table.to_csv(sys.stdout, index_label="date", lineterminator="\n")
