"""From a file to texts of delimited cells: size, compression, archives, workbooks and Parquet."""

import gzip
import importlib
import io
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import pandas as pd

from jaxrs.cli.notes import Notes, some
from jaxrs.cli.reader import dates
from jaxrs.runtime.extras import extra

MAX_BYTES = 50_000_000
_CELL_BYTES = 8  # what a cell of a workbook or of a Parquet file counts for
_DATA = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".parquet", ".gz")
# What spreadsheets save. Among more code pages, a few accents in a table of numbers decide nothing.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


class Source(NamedTuple):
    text: str
    name: str = ""  # of a workbook's sheet
    typed: bool = False  # written here, with commas and decimal points
    hidden: bool = False


def _require_small(size: int, path: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} holds more than {MAX_BYTES // 10**6} MB; cut it to the rows you need."
        )


@contextmanager
def _unpacking(path: str, kind: str) -> Iterator[None]:
    """Readers of binary formats raise errors of many types on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except ImportError as error:
        raise ModuleNotFoundError(f"{path} needs a newer library. {error}") from None
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is a damaged {kind} ({error}); save or extract it as CSV."
        ) from None


def _looks(book: Any, name: str, engine: str) -> tuple[bool, list[tuple[int, int, str]]]:
    """Whether a sheet is hidden, and the row, column and number format of each of its cells."""
    if engine == "openpyxl":
        book[name].reset_dimensions()  # which the file may state wrongly
        cells = (cell for row in book[name].iter_rows() for cell in row)
        filled = (cell for cell in cells if isinstance(cell.value, int | float))
        formats = [(cell.row - 1, cell.column - 1, cell.number_format) for cell in filled]
        return book[name].sheet_state != "visible", formats
    sheet = book.sheet_by_name(name)
    formats = [book.format_map[xf.format_key].format_str for xf in book.xf_list]
    places = ((i, j) for i in range(sheet.nrows) for j in range(sheet.row_len(i)))
    return sheet.visibility > 0, [(i, j, formats[sheet.cell_xf_index(i, j)]) for i, j in places]


def _workbook(data: bytes, path: str, engine: str) -> list[Source]:
    with extra("files"):
        importlib.import_module(engine)
    options = {"logfile": sys.stderr, "formatting_info": True} if engine == "xlrd" else {}
    found = []
    with (
        _unpacking(path, "workbook"),
        pd.ExcelFile(io.BytesIO(data), engine, engine_kwargs=options) as file,
    ):
        sheets = file.parse(None, header=None, dtype=object, na_filter=False)
        looks = [_looks(file.book, name, engine) for name in sheets]
    _require_small(_CELL_BYTES * sum(sheet.size for sheet in sheets.values()), path)
    for (name, sheet), (hidden, formats) in zip(sheets.items(), looks, strict=True):
        cells = sheet.to_numpy(copy=True)
        for i, j, form in formats:
            # A sign that is quoted, escaped or only spaced for scales nothing.
            percent = "%" in form and "%" in re.sub(r'"[^"]*"|[\\_*].', "", form)
            if percent and type(cells[i, j]) in (int, float):
                cells[i, j] = f"{100 * cells[i, j]:.15g}%"
        text = pd.DataFrame(cells).to_csv(header=False, index=False)
        found.append(Source(text, str(name), True, hidden))
    return found


def _parquet(data: bytes, path: str) -> list[Source]:
    with extra("files"):
        import pyarrow.parquet
    with _unpacking(path, "Parquet file"):
        about = pyarrow.parquet.read_metadata(io.BytesIO(data))
        unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    _require_small(max(unpacked, _CELL_BYTES * about.num_rows * about.num_columns), path)
    with _unpacking(path, "Parquet file"):
        table = pd.read_parquet(io.BytesIO(data))
        counted = table.index.name is None and pd.api.types.is_integer_dtype(table.index)
        counted = counted and not all(map(dates.looks_like, table.index[[0, -1]].astype(str)))
        return [Source(table.to_csv(index=not counted), typed=True)]


def _member(archive: zipfile.ZipFile, wanted: str | None, path: str, notes: Notes) -> str:
    files = (entry.filename for entry in archive.infolist() if not entry.is_dir())
    names = [name for name in files if not PurePosixPath(name).name.startswith(".")]
    fitting = [name for name in names if name.lower().endswith(_DATA)] or names
    if wanted is not None:
        fitting = [name for name in names if wanted in (name, PurePosixPath(name).name)]
    if len(fitting) != 1:
        raise ValueError(f"{path} holds {some(names) or 'no file'}; name one with --inside.")
    notes.append(
        f"Read {fitting[0]} from the archive{'; --inside picks another' * (len(names) > 1)}."
    )
    return fitting[0]


def _decoded(data: bytes, encoding: str | None, notes: Notes) -> str:
    if encoding is None:
        import chardet

        telling = re.sub(rb"[\t-~]{200,}", b" ", data)  # it looks at the start alone
        encoding = chardet.detect(telling, include_encodings=_ENCODINGS)["encoding"] or "utf-8"
        if not (data.isascii() or encoding.lower().startswith("utf")):
            notes.append(f"The file was read as {encoding}; --encoding overrides.")
    try:
        text = data.decode(encoding).rstrip("\x00\x1a").replace("\ufeff", "")
    except (LookupError, UnicodeDecodeError) as error:
        raise ValueError(
            f"The file cannot be read as {encoding} ({error}); set --encoding."
        ) from None
    if "\x00" in text:
        raise ValueError("The file is not text; save it as CSV.")
    return text


def read(path: str, inside: str | None, encoding: str | None, notes: Notes) -> list[Source]:
    """The file, or standard input for "-". Nothing larger than the limit is ever unpacked."""
    if path == "-":
        data = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    if inside is not None and not data.startswith((b"PK", b"\x1f\x8b")):
        raise ValueError(f"--inside is for a zip archive, which {path} is not.")
    for _ in range(3):  # at most an archive, a gzip file in it, and a workbook in that
        _require_small(len(data), path)
        if data.startswith(b"\x1f\x8b"):
            with _unpacking(path, "gzip file"):
                data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with _unpacking(path, "zip archive or workbook"):
                archive = zipfile.ZipFile(io.BytesIO(data))
            if "xl/workbook.xml" in archive.namelist():
                _require_small(sum(entry.file_size for entry in archive.infolist()), path)
                return _workbook(data, path, "openpyxl")
            name = _member(archive, inside, path, notes)
            with _unpacking(path, "zip archive"), archive.open(name) as member:
                data = member.read(MAX_BYTES + 1)
    _require_small(len(data), path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return _workbook(data, path, "xlrd")
    if data.startswith(b"PAR1") and b"\x00" in data[:1000]:
        return _parquet(data, path)
    return [Source(_decoded(data, encoding, notes))]
