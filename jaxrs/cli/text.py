"""From a file's bytes to rows of cells: compression, encodings, delimiters and stacked tables."""

import codecs
import csv
import gzip
import io
import re
import sys
import zlib
from collections import Counter
from dataclasses import dataclass

MAX_BYTES = 50_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER_LIKE = re.compile(
    r"[-+−(]?\s*[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'’ ]*([eE][-+]?\d+)?\s*[%$€£¥]?\)?"
)


@dataclass
class Block:
    """One table: its title, its header if it has one, and its rows with their line numbers."""

    title: str
    header: list[str] | None
    rows: list[list[str]]
    lines: list[int]


def read_bytes(path: str) -> bytes:
    """The file, or standard input for "-", unzipped, and never more than the limit."""
    if path == "-":
        data = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    if len(data) <= MAX_BYTES and data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}).") from None
    if len(data) > MAX_BYTES:
        raise ValueError(
            f"{path} holds more than {MAX_BYTES // 10**6} MB; cut it to the rows you need."
        )
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or a zip archive; save or extract it as CSV.")
    return data


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2000].count(0) > len(data[:2000]) // 4:
        encoding = "utf-16-be" if data[:2000:2].count(0) > data[1:2000:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not an encoding that Python knows.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"The file is not {encoding} at byte {error.start}; set --encoding."
            ) from None
        text = data.decode("cp1252", errors="replace")
        notes.append("The file is not UTF-8, so it was read as Windows-1252; --encoding overrides.")
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if "\x00" in text:
        raise ValueError("The file is not text; save it as CSV.")
    return text


def number_like(cell: str) -> bool:
    return _NUMBER_LIKE.fullmatch(cell) is not None


def _cells(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.splitlines())
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, [" ".join(cell.split()) for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num} is not CSV ({error}); look for a stray quote."
        ) from None


def _delimiter(text: str) -> str:
    """The one that splits most lines into numbers. Commas come late, as they may be decimal."""
    sample = "\n".join(text[:400_000].splitlines()[:400])
    for delimiter in "\t;|, ":
        rows = [row for _, row in _cells(sample, delimiter) if any(row)]
        split = sum(len(row) > 1 and any(map(number_like, row[1:])) for row in rows)
        if split and split >= min(len(rows) / 3, 20):
            return delimiter
    return ","


def _is_data(row: list[str], missing: frozenset[str]) -> bool:
    values = [cell for cell in row[1:] if cell.lower() not in missing]
    if not values:
        short = len(row) > 1 and len(row[0]) < 30 and len(row[0].split()) <= 3
        return number_like(row[0]) or (
            short and bool(re.search(r"\d[-/.]|[-/.]\d|^\w+ \d{4}$", row[0]))
        )
    return any(map(number_like, values)) and (
        not row[0]
        or any(map(str.isdigit, row[0]))
        or 2 * sum(map(number_like, values)) > len(values)
    )


def blocks(text: str, missing: frozenset[str]) -> tuple[str, list[Block], list[int]]:
    """The delimiter, the tables, and the lines that hold text outside any table."""
    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    delimiter = declared[1] if declared else _delimiter(text)
    found: list[Block] = []
    above: list[tuple[int, list[str]]] = []
    prose: list[int] = []
    for line, row in _cells(text, delimiter)[bool(declared) :]:
        if not any(row):
            continue
        if row[0].startswith("#") and found or not _is_data(row, missing):
            above.append((line, row))
            continue
        width = max(i for i, cell in enumerate(row) if cell) + 1
        headers = [
            i for i, (_, cells) in enumerate(above) if sum(map(bool, cells)) >= max(width - 1, 1)
        ]
        headers = [
            i for i in headers if len(above[i][1]) >= width and not (found and len(above[i][1]) < 2)
        ]
        # A row of units may follow the header, and repeats itself where names do not.
        headers.sort(key=lambda i: len(set(above[i][1][1:width])))
        units = above[headers[-1] + 1 :] if headers else []
        prose += [number for number, _ in units]
        del above[len(above) - len(units) :]
        header = above.pop()[1] if headers else None
        repeated = found and header == found[-1].header and not above
        if not found or (header is not None and not repeated):
            title = " ".join(filter(None, above[-1][1])) if above else ""
            found.append(Block(title, header, [], []))
        prose += [number for number, _ in above]
        above = []
        found[-1].rows.append(row)
        found[-1].lines.append(line)
    for block in found:
        _square_up(block)
    return delimiter, found, prose + [number for number, _ in above]


def _square_up(block: Block) -> None:
    """Drop empty columns at the right, and give a header with no corner cell its blank."""
    usual = Counter(map(len, block.rows)).most_common(1)[0][0]
    if (
        block.header is not None
        and len(block.header) == usual - 1
        and any(r[-1] for r in block.rows)
    ):
        block.header.insert(0, "")
    if block.header is not None:
        while not block.header[-1]:
            block.header.pop()
    width = usual if block.header is None else len(block.header)
    for row in block.rows:
        while len(row) > width and not row[-1]:
            row.pop()
