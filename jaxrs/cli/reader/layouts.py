"""From a table in any layout to one value for each date and asset.

A *wide* table has a column of dates, and one column or several fields for each asset. A table *side
by side* has a column of dates for each asset. A *long* table has a row for each date and asset.
"""

import itertools
import re
import unicodedata
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxrs.cli.notes import Notes, some
from jaxrs.cli.reader import columns, dates, fields
from jaxrs.cli.reader.columns import Choices, Dates
from jaxrs.cli.reader.tables import Table

# Names of a long table's column of assets. The first kind is preferred to the second.
_IDENTIFIERS = (
    re.compile(r"<?(\w+[ _])?(ticker|tic|symbol|permno|isin|cusip|sedol|ric|gvkey|secid)>?", re.I),
    re.compile(
        r"(\w+[ _]?)?(asset|id|code|name|security|stock|instrument|company|fund|variable)", re.I
    ),
)
_MOST_CELLS = 20_000_000  # dates times assets, once they are aligned


@dataclass
class Panel:
    """Values by date, oldest first, and asset. NaN is a gap, and infinity a cell that is no number."""

    values: np.ndarray
    percent: np.ndarray  # which of them carry a percent sign
    assets: list[str]
    labels: np.ndarray  # the dates as written
    dates: np.ndarray  # as ISO 8601 where that is certain, else as written
    lines: np.ndarray  # of each value
    places: list[int]  # each asset's column in the table


def _calendar(found: Dates) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's place in time, and the distinct dates, as written and in standard form."""
    _, first, rank = np.unique(found.stamps.to_numpy(), return_index=True, return_inverse=True)
    labels = found.labels.iloc[first]
    return rank, labels.to_numpy(), dates.standard(labels, found.stamps.iloc[first]).to_numpy()


def _wide(table: Table, found: Dates, choices: Choices, notes: Notes) -> Panel:
    if (twice := found.stamps.duplicated()).any():
        line = twice.idxmax()
        raise ValueError(
            f"Line {line} repeats the date {found.labels[line]}; give one row for each date, or, "
            "for a long table, name its column of assets with --by."
        )
    if not found.stamps.is_monotonic_increasing:
        notes.append("The rows were put in order of time, oldest first.")
    places = [j for j in _filled(table) if j not in found.places]
    names = [table.names[place] or f"asset {j + 1}" for j, place in enumerate(places)]
    rank, labels, standard = _calendar(found)
    order = np.argsort(rank)
    chosen = columns.assets(table, places, names, choices, notes, order)
    used = list(chosen.values())
    values, percent = table.numbers(used, choices.decimal)
    lines = np.broadcast_to(np.array(table.lines)[order, None], values.shape)
    return Panel(values[order], percent[order], list(chosen), labels, standard, lines, used)


def _filled(table: Table) -> list[int]:
    """The columns that have a name or a cell."""
    unsure = [j for j, name in enumerate(table.names) if not name and not any(table.sample[j])]
    empty = {j for j, column in table.texts(unsure).items() if not any(column)} if unsure else set()
    return [j for j in range(len(table.names)) if j not in empty]


def _aligned(
    found: Dates,
    asset: np.ndarray,
    names: list[str],
    cells: tuple[np.ndarray, ...],
    places: list[int],
    notes: Notes,
) -> Panel:
    """From one entry for each date and asset: its value, its percent sign and its line."""
    rank, labels, standard = _calendar(found)
    if len(labels) * len(names) > _MOST_CELLS:
        raise ValueError(f"{len(labels)} dates of {len(names)} assets are too many; use --columns.")
    given = ~np.isnan(cells[0])
    rank, asset, cells = rank[given], asset[given], tuple(part[given] for part in cells)
    shape = len(labels), len(names)
    grids = np.full(shape, np.nan), np.zeros(shape, bool), np.zeros(shape, np.int32)
    for grid, part in zip(grids, cells, strict=True):
        grid[rank, asset] = part
    if (differs := grids[0][rank, asset] != cells[0]).any():
        i = differs.argmax()
        raise ValueError(
            f"{names[asset[i]]} is given twice for {labels[rank[i]]}, with different values, on "
            f"lines {cells[2][i]} and {grids[2][rank[i], asset[i]]}; remove one."
        )
    if repeats := len(rank) - np.count_nonzero(grids[2]):
        notes.append(f"Left out as exact repeats: {repeats} values.")
    return Panel(grids[0], grids[1], names, labels, standard, grids[2], places)


def _side_by_side(table: Table, starts: list[int], choices: Choices, notes: Notes) -> Panel:
    places = [j for j in _filled(table) if j > starts[0] and j not in starts]
    owner = {place: starts[np.searchsorted(starts, place) - 1] for place in places}
    names = [
        table.names[j] or table.names[owner[j]] or f"asset {i + 1}" for i, j in enumerate(places)
    ]
    if len(set(names)) < len(names) and not any(map(fields.is_field, names)):
        # As prices beside their returns have. They are numbered as pandas would.
        names = [
            f"{name}.{n}" if (n := names[:i].count(name)) else name for i, name in enumerate(names)
        ]
        if choices.columns is None:
            raise ValueError(f"Names come twice; pick from {some(names, 60)} with --columns.")
    chosen = columns.assets(table, places, names, choices, notes)
    used = list(chosen.values())
    values, percent = table.numbers(used, choices.decimal)
    owners = [owner[place] for place in used]
    labels = table.texts(sorted(set(owners)))[owners].to_numpy()
    asset, row = np.nonzero(~np.isnan(values.T))
    lines = np.array(table.lines)[row]
    column = pd.Series(labels[row, asset], lines, object)
    if (stamps := dates.read(column, True, choices.dayfirst)) is None:
        raise ValueError("The columns of dates cannot all be read; write them as 2024-01-31.")
    notes.append(f"Aligned {len(starts)} columns of dates by date, not by row.")
    cells = values[row, asset], percent[row, asset], lines
    return _aligned(Dates(starts, column, stamps), asset, list(chosen), cells, used, notes)


def _identifier(table: Table, found: Dates, choices: Choices) -> pd.Series | None:
    """A long table's column of assets, or `None` if the table is wide."""
    others = [j for j in range(len(table.names)) if j not in found.places]
    if choices.by is not None:
        if choices.by not in table.names:
            raise ValueError(f"--by names {choices.by}, but the table has {some(table.names, 60)}.")
        return table.texts([place := table.names.index(choices.by)])[place]
    repeating = found.stamps.nunique() <= 0.75 * len(found.stamps)

    def preference(place: int) -> int:
        name = table.names[place]
        return next((i for i, words in enumerate(_IDENTIFIERS) if words.fullmatch(name)), 2)

    def may_name_assets(place: int) -> bool:
        rank, sample = preference(place), table.sample[place]
        if fields.is_field(table.names[place]) or not (repeating or rank == 0):
            return False
        return rank < 2 or columns.is_text(sample) or dates.is_whole(sample)

    candidates = list(filter(may_name_assets, others))
    if not candidates or len(others) < 2:
        return None
    ranked = []
    for place, column in table.texts(candidates).items():
        clashes = pd.DataFrame({"date": found.stamps, "asset": column}).duplicated().mean()
        if 1 < column.nunique() <= len(column) / 2 and clashes < 0.25:
            numbered = not columns.is_text(table.sample[place])
            ranked.append((preference(place), numbered, clashes, place, column))
    return min(ranked, key=lambda entry: entry[:4])[-1] if ranked else None


def _one_spelling(assets: pd.Series, stamps: pd.Series, notes: Notes) -> pd.Series:
    """Names that differ only in case, accents' encoding or a last full stop, and that share no
    date, are one asset."""
    counts, kept, respelled = assets.value_counts(), {}, {}  # type: ignore[var-annotated]
    for name in counts.index:
        usual = kept.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if usual != name and not stamps[assets == name].isin(stamps[assets == usual]).any():
            respelled[name] = usual
    if respelled:
        notes.append(f"Taken for one asset: {some(f'{a} and {b}' for a, b in respelled.items())}.")
    return assets.replace(respelled) if respelled else assets


def _long(table: Table, found: Dates, assets: pd.Series, choices: Choices, notes: Notes) -> Panel:
    others = [j for j in _filled(table) if j not in found.places and j != assets.name]
    places = columns.with_values(table, others, notes)
    options = [columns.name_of(table, place) for place in places]
    best = fields.choose(options, choices.kind, choices.field)
    if best is None and choices.field is None and len(options) == 1:
        best = 0
    if best is None:
        present = some(options, 20) or "none"
        missing = f", and no {choices.field}" if choices.field else ""
        raise ValueError(
            f"This long table has the values {present}{missing}; name one with --field."
        )
    values, percent = (part[:, 0] for part in table.numbers([places[best]], choices.decimal))
    if (unnamed := (assets == "") & ~np.isnan(values)).any():
        raise ValueError(f"Line {unnamed.idxmax()} has a value but no asset; mend or remove it.")
    notes.append(
        f"Read as a long table, with the assets in {columns.name_of(table, int(assets.name))} and "
        f"the values in {options[best]}; --by and --field pick others."
    )
    assets = _one_spelling(assets, found.stamps, notes)
    every = dict.fromkeys(filter(None, assets.unique()), places[best])
    names = list(columns.picked(every, columns.wanted_names(choices)))
    asset = pd.Index(names, dtype=object).get_indexer(assets)
    kept = asset >= 0
    found = Dates(found.places, found.labels[kept], found.stamps[kept])
    cells = values[kept], percent[kept], np.array(table.lines)[kept]
    return _aligned(found, asset[kept], names, cells, [places[best]] * len(names), notes)


def _without_idle_rows(table: Table, choices: Choices, notes: Notes) -> Table:
    """Less the rows with no date that only columns left out by `--columns` have a cell in."""
    wanted = set(columns.wanted_names(choices) or ())
    names, first = table.names, table.sample.iloc[0]
    dated = [
        j for j, cell in enumerate(first) if (dates.is_spelled if j else dates.looks_like)(cell)
    ]
    if not (wanted and dated and wanted <= set(names)):
        return table
    used = {*dated, *(j for j, name in enumerate(names) if name in wanted)}
    if not (idle := (table.texts(sorted(used)) == "").all(axis=1)).any():
        return table
    notes.append(
        f"Left out for having no date and no chosen value: lines {some(idle.index[idle])}."
    )
    rows = list(itertools.compress(table.rows, ~idle))
    return replace(table, rows=rows, lines=idle.index[~idle].tolist())


def panel(table: Table, choices: Choices, notes: Notes) -> Panel:
    table = _without_idle_rows(table, choices, notes)
    if choices.by is None and (starts := columns.beside_each(table)):
        return _side_by_side(table, starts, choices, notes)
    found = columns.of_dates(table, choices, notes)
    if (assets := _identifier(table, found, choices)) is not None:
        return _long(table, found, assets, choices, notes)
    return _wide(table, found, choices, notes)
