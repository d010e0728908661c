"""Numbers, as people write them."""

import re
import unicodedata

import numpy as np
import pandas as pd

_MISSING = re.compile(
    r"|null|none|nil|nan|<na>|n[./]?[ad]\.?|#n/a( n/a)?|#nv|#(div/0|value|ref|num)!|--?|[–—.?]",
    re.IGNORECASE,
)
_MISSING_CODES = (-99.99, -999.0)
_NUMBER_LIKE = re.compile(
    r"[-+−–(]?\s*[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'’ ]*([eE][-+]?\d+)?\s*[%$€£¥]?[-)]?%?"
)
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+(?:%s\d*)?"
_VOTERS = 50_000  # cells that decide on the decimal mark


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def number_like(cell: str) -> bool:
    return _NUMBER_LIKE.fullmatch(cell) is not None


def _grouped(cells: pd.Series, grouping: str, decimal: str) -> pd.Series:
    return cells.str.fullmatch(_GROUPED % (re.escape(grouping), re.escape(decimal))).astype(bool)


def _decimal_mark(cells: pd.Series, delimiter: str) -> str:
    """The mark that some cell proves to be decimal: one that cannot be grouping thousands."""
    proven = []
    for mark, other in (".,", ",."):
        last = cells.str.contains(rf"{re.escape(mark)}\d*(?:[eE][-+]?\d+)?$")
        proven.append(int((last & cells.str.contains(r"\d") & ~_grouped(cells, mark, other)).sum()))
    if any(proven):
        return "." if proven[0] >= proven[1] else ","
    marked = cells[cells.str.contains(r"[.,]\d")]
    if marked.empty or (delimiter != ";" and not marked.str.contains(",").any()):
        return "."
    raise ValueError(
        f"{marked.iloc[0]!r} could have a decimal mark or a thousands mark; give --decimal . or "
        "--decimal ,"
    )


def _bare(text: str) -> str:
    """One cell a line, with plain minus signs and no units."""
    text = re.sub("[−–]", "-", unicodedata.normalize("NFKC", text))
    text = re.sub(r"%(?=\)?$)", "", re.sub("[$€£¥'’ ]", "", text), flags=re.MULTILINE)
    return re.sub(r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2", text, flags=re.MULTILINE)


def numbers(
    table: pd.DataFrame, delimiter: str, decimal: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The values, NaN where missing, and which carry a percent sign. The index holds line numbers."""
    raw = table.to_numpy().ravel()
    # As one string: on millions of cells, that is ten times as fast as pandas' string methods.
    text = _bare("\n".join(raw))
    cells = text.split("\n")
    voters = pd.Series(cells[:: 1 + len(cells) // _VOTERS], dtype=object)
    decimal = decimal or _decimal_mark(voters, delimiter)
    grouping = "," if decimal == "." else "."
    plain = text.replace(grouping, "").replace(decimal, ".").split("\n")
    values = pd.to_numeric(np.array(plain, object), errors="coerce").astype(float)
    marked = pd.Series({i: cell for i, cell in enumerate(cells) if grouping in cell}, dtype=object)
    values[marked.index[~_grouped(marked, grouping, decimal)].to_numpy(int)] = np.nan
    for place in np.flatnonzero(~np.isfinite(values)):
        if not is_missing(raw[place]):
            row, column = divmod(int(place), table.shape[1])
            raise ValueError(
                f"Line {table.index[row]}, column {table.columns[column]}: {raw[place]!r} is not a "
                "number; mend it, blank it, or leave the column out with --columns."
            )
    values[np.isin(values, _MISSING_CODES)] = np.nan
    percent = np.array(["%" in cell for cell in raw])
    parsed, signs = (
        pd.DataFrame(v.reshape(table.shape), table.index, table.columns) for v in (values, percent)
    )
    return parsed, signs
