"""Numbers, as people write them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

_MISSING = re.compile(
    r"|null|none|nil|nan|<na>|n[./]?[ad]\.?|#n/a( n/a)?|#nv|#(div/0|value|ref|num)!|--?|[–—.?]",
    re.IGNORECASE,
)
MISSING_CODES = (-99.99, -999.0)
COMMON_GAPS = ["", "null", "NULL", "NA", "N/A", "#N/A", "#N/A N/A", "NaN", "nan", "-", "."]
_NUMBER_LIKE = re.compile(
    r"[-+−–(]?\s*[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'’ ]*([eE][-+]?\d+)?\s*[%$€£¥]?[-)]?%?"
)
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+(?:%s\d*)?"


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def number_like(cell: str) -> bool:
    return _NUMBER_LIKE.fullmatch(unicodedata.normalize("NFKC", cell)) is not None


def _grouped(cells: pd.Series, grouping: str, decimal: str) -> pd.Series:
    return cells.str.fullmatch(_GROUPED % (re.escape(grouping), re.escape(decimal))).astype(bool)


def decimal_mark(voters: Iterable[str], delimiter: str) -> str:
    """The mark that some cell proves to be decimal: one that cannot be grouping thousands."""
    cells, proven = pd.Series(_bare("\n".join(voters)).split("\n"), dtype=object), []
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


def numbers(raw: list[str], decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, and which carry a percent sign. A gap is NaN, and anything else infinite."""
    raw = [" ".join(cell.split()) for cell in raw]
    # As one string: on many cells, that is ten times as fast as pandas' string methods.
    text, grouping = _bare("\n".join(raw)), "," if decimal == "." else "."
    plain = text.replace(grouping, "").replace(decimal, ".").split("\n")
    values = pd.to_numeric(np.array(plain, object), errors="coerce").astype(float)
    if grouping in text:
        grouped = re.compile(_GROUPED % (re.escape(grouping), re.escape(decimal))).fullmatch
        values[[grouping in cell and not grouped(cell) for cell in text.split("\n")]] = np.nan
    for place in np.flatnonzero(~np.isfinite(values)):
        values[place] = np.nan if is_missing(raw[place]) else np.inf
    return values, np.array(["%" in cell for cell in raw])
