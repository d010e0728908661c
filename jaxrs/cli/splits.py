"""Moves in a table of prices that a split, and no loss, may explain."""

import re

import numpy as np
import pandas as pd

from jaxrs.cli.notes import Notes, some
from jaxrs.cli.reader import fields, layouts
from jaxrs.cli.reader.columns import Choices
from jaxrs.cli.reader.tables import Table

_FACTORS = re.compile(r"cfacpr|ajexdi|.*split.*|.*adj.*factor.*", re.IGNORECASE)
_RATIOS = np.log([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50, 100])
_LARGE, _NEAR = 0.15, 0.05  # in logarithms


def _refuse_unadjusted(
    table: Table, choices: Choices, returns: pd.DataFrame, large: np.ndarray
) -> None:
    """Where the file's own returns or split factors say that a large move did not happen."""
    rows = table.names, *table.heading
    headings = {fields.split(name)[1] or name for row in rows for name in row}
    for name in sorted(headings, reverse=True):
        if not (of_returns := fields.is_return(name)) and not _FACTORS.fullmatch(name):
            continue
        try:
            other = layouts.panel(table, choices._replace(field=name, columns=None), [])
        except ValueError:
            continue
        said = pd.DataFrame(other.values, other.dates, other.assets)
        if len(other.assets) == 1 == returns.shape[1]:
            said.columns = returns.columns
        said = said if of_returns else said.diff()
        said, moves = said.reindex_like(returns).to_numpy(), returns.to_numpy()
        differs = np.minimum(np.abs(said - moves), np.abs(said / 100 - moves)) > 0.1
        differs &= np.abs(np.expm1(np.minimum(said, 50)) - moves) > 0.1
        if len(wrong := np.argwhere(large & (differs if of_returns else np.abs(said) > 0))):
            row, column = wrong[0]
            by_field = f"use --field {name} with --fraction or --percent"
            advice = by_field if of_returns else "give adjusted prices"
            raise ValueError(
                f"{returns.columns[column]} moves by {moves[row, column]:.0%} at {returns.index[row]}, "
                f"but {name} shows that its prices are not adjusted for a split; {advice}."
            )


def check(table: Table, choices: Choices, returns: pd.DataFrame, notes: Notes) -> None:
    sizes = np.abs(np.log1p(returns.to_numpy()))
    if not (large := sizes > _LARGE).any():
        return
    if len(table.names) > returns.shape[1] + 1 or len(table.rows) > 1.5 * len(returns):
        _refuse_unadjusted(table, choices, returns, large)
    usual, (rows, columns) = np.median(sizes, axis=0), np.nonzero(large)
    moves = sizes[rows, columns]
    like = (np.abs(moves[:, None] - _RATIOS).min(axis=1) < _NEAR) & (moves > 8 * usual[columns])
    if like.any():
        places = (
            f"{returns.columns[j]} {returns.iat[i, j]:+.0%} at {returns.index[i]}"
            for i, j in zip(rows[like], columns[like], strict=True)
        )
        notes.append(f"These moves look like splits, and are used as they are: {some(places, 5)}.")
