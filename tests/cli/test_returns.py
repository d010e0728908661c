import gzip
import io
import itertools
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

from jaxrs.cli import returns
from jaxrs.cli.main import parser
from jaxrs.cli.reader import sources
from tests.support import close, external

CLEAN = "date,Café,B\n2024-01-31,1.5,-2.25\n2024-02-29,-0.5,3\n2024-03-31,2,0.75\n"
VALUES = np.array([[1.5, -2.25], [-0.5, 3], [2, 0.75]]) / 100


@pytest.fixture
def read(tmp_path):
    def from_content(content, *flags):
        path = tmp_path / "returns.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return returns.read(parser().parse_args(["portfolio", str(path), *flags]))

    return from_content


def with_dates(*dates, reverse=False):
    header, *rows = CLEAN.splitlines()
    rows = [date + row[10:] for date, row in zip(dates, rows, strict=True)]
    return "\n".join([header, *(rows[::-1] if reverse else rows)])


SAME = {
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "declared": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "padded": CLEAN.replace(",", " ,  "),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "trailing commas but the last": CLEAN.replace("\n", ",\n").replace("B,", "B")[:-2],
    "a late accent": (("a" * 999 + "\n") * 300 + CLEAN).encode("cp1252"),
    "titles": "Monthly returns, in percent\nSource: us,,\n\n" + CLEAN + "\nCopyright 2024\n",
    "units": CLEAN.replace("B\n", "B\n,%,%\n"),
    "remarks": CLEAN.replace("\n", ",seen\n"),
    "stacked": CLEAN + "\nAnnual\n,Café,B\n2024,9,9\n",
    "percent signs": 'date,Café,B\n2024-01,1.5%,−2.25 %\n2024-02,(0.5%),"3%"\n2024-03,+2%,.75%',
    "compact dates": with_dates("202401", "202402", "202403", reverse=True),
    "day first": with_dates("31.01.2024", "29.02.2024", "31.03.2024", reverse=True),
    "month first": with_dates("12/1/99", "1/1/00", "2/1/00", reverse=True),
    "named months": with_dates("Dec-68", "Jan-69", "Feb-69", reverse=True),
    "long dates": with_dates('"Jan 31, 2024"', "29 February 2024", "31-Mar-2024", reverse=True),
    "quarters": with_dates("2023Q4", "2024Q1", "2024Q2", reverse=True),
    "quarters first": with_dates("Q4 2023", "Q1 2024", "2Q2024", reverse=True),
    "German": with_dates("Dez. 2023", "März 2024", "Mai 2024", reverse=True),
    "French": with_dates("déc.-23", "juin-24", "juil.-24", reverse=True),
    "serial days": with_dates("45322", "45351", "45382", reverse=True),
    "hours": with_dates("1/13/24 9:00 AM", "1/13/24 1:00 PM", "1/14/24 8:00 AM", reverse=True),
    "trailing minus": CLEAN.replace("-2.25", "2.25-"),
    "en dashes": CLEAN.replace(",-", ",–"),
    "numbers in the title": "Assets:,2\nReport 2024,7,\nMarch 2024,,\n" + CLEAN,
    "summary above": "Statistic,Café,B\nMean,1,2\nLeast,-1,-2\nMost,2,3\n\n" + CLEAN,
    "summary below": CLEAN + "Mean,1,0.5\n\nCount,3\nCopyright 2024,,\n",
    "dates last": "Café,B,As of\n2,0.75,2024-03\n-0.5,3,2024-02\n1.5,-2.25,2024-01",
    "row numbers": "Index,Date,Café,B\n1,2024-03,2,0.75\n2,2024-02,-0.5,3\n3,2024-01,1.5,-2.25",
    "year and month": "Year,Month,Café,B\n2024,10,2,0.75\n2024,9,-0.5,3\n2023,12,1.5,-2.25",
    "year and date": CLEAN.replace("\n", ",2024\n").replace("B,2024", "B,Year"),
    "holidays": CLEAN.replace("2024-02-29", "2024-02-01,null,null\n2024-02-29") + "2024-04-01,,",
}


@pytest.mark.parametrize("name", SAME)
def test_ordinary_files_read_as_the_clean_one(read, name):
    table = read(SAME[name], "--percent").table
    assert list(table.columns) == ["Café", "B"]
    close(table, VALUES, rtol=1e-12)


SPELLINGS = """%d/%m/%Y %m/%d/%y %d.%m.%y %y-%m-%d %d-%b-%y %d%b%Y %m.%Y %m/%y %b%y %Y.%m %YM%m %G-W%V
%d%m%Y %m%d%Y %y%m%d %m%Y %Y年%m月%d日 %Y-%m-%dT%H:%M-05:00"""


@pytest.mark.parametrize("spelling", SPELLINGS.split())
def test_dates_sort_across_years_and_centuries(read, spelling):
    months = pd.date_range("1998-06-30", periods=30, freq="ME")
    rows = [f"{month.strftime(spelling)},{i - 9}" for i, month in enumerate(months)]
    for ordered in (rows, rows[::-1]):
        table = read("\n".join(["Date,A", *ordered]), "--percent").table
        close(100 * table.A, np.arange(30) - 9, atol=1e-12)


@pytest.mark.parametrize(
    "header", ["date,7203,6758", ",1,2", ",Index,DAY", "As of,NA,Month", "Date,1.5,2.5"]
)
def test_assets_may_have_any_names(read, header):
    table = read(CLEAN.replace("date,Café,B", header), "--percent").table
    assert list(table) == header.split(",")[1:]
    close(table, VALUES, rtol=1e-12)


def test_what_is_left_out_is_named(read):
    expected = {
        "summary below": "summaries, with no date: lines 5, 7",
        "summary above": "Table 2 of 2",
        "year and date": "part of the date: columns Year",
        "row numbers": "the first column",
        "holidays": "2 rows (2024-02-01, 2024-04-01)",
    }
    for name, words in expected.items():
        assert words in " ".join(read(SAME[name], "--percent").notes)


@pytest.mark.parametrize("hole", ["", "null", "-99.99", "#N/A", "#DIV/0!", "ND"])
def test_missing_values_are_reported(read, hole):
    content = CLEAN.replace("-0.5", hole)
    found = read(content, "--percent")
    close(found.table, VALUES[[0, 2]], rtol=1e-12)
    assert any("Café" in note and "2024-02-29" in note for note in found.notes)
    assert list(read(content, "--percent", "--missing", "columns").table) == ["B"]


def test_prices_and_last(read):
    content = 'Date,A,B\n2024-01-04,"1,210.00",\n2024-01-03,"1,100.00",\n2024-01-02,"1,250.00",\n'
    close(read(content, "--prices").table, [[-0.12], [0.1]], rtol=1e-12)
    close(read(content, "--prices", "--last", "1").table, [[0.1]], rtol=1e-12)
    closed = content + "2024-01-01,.,\n2023-12-29,1000,\n"
    close(read(closed, "--prices").table, [[0.25], [-0.12], [0.1]], rtol=1e-12)


def test_no_header_and_no_dates(read):
    for header in ("", "0,1\n", "Index,B\n"):
        table = read(header + "0.01,-0.02\n0.03,0.04\n0.02,0\n").table
        close(table, [[0.01, -0.02], [0.03, 0.04], [0.02, 0]])


@pytest.mark.parametrize(
    ("content", "flags", "named"),
    [
        (CLEAN, [], "--percent or --fraction"),
        (CLEAN.replace(",-", ","), [], "--prices"),
        (CLEAN, ["--prices"], "Line 2, column B"),
        (CLEAN, ["--fraction"], "--percent"),
        (CLEAN.replace("-0.5", "oops"), ["--percent"], "Line 3, column Café: 'oops'"),
        (CLEAN.replace("-0.5", "-0,5"), ["--percent"], "Line 3 has 4 fields"),
        (CLEAN.replace("02-29", "01-31"), ["--percent"], "repeats the date"),
        (CLEAN.replace("02-29", "02-31"), ["--percent"], "Line 3"),
        (with_dates("01/02/2024", "01/03/2023", "02/01/2024"), ["--percent"], "--dayfirst"),
        ("d;A\n2020;1.234\n2021;2.345", ["--prices"], "--decimal"),
        ("Date,Open,High,Low\n2024-01,2,3,1\n2024-02,2,3,1", ["--prices"], "--columns"),
        (",2024-01,2024-02,2024-03\nA,1,2,-3\nB,1,2,3", ["--percent"], "along the header"),
        (CLEAN, ["--table", "2"], "has 1"),
        ("", [], "no table"),
        ("d,A\n2024-01-02,0.2\n2024-01-03,-0.25\n2024-01-04,0.1", [], "a year; give --percent"),
        (CLEAN, ["--encoding", "klingon"], "--encoding"),
        (b"PK\x03\x04", [], "save or extract it as CSV"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], [], "damaged"),
    ],
)
def test_doubt_is_refused_by_name(read, content, flags, named):
    with pytest.raises(ValueError, match=named):
        read(content, *flags)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_clean_file_saved_again(read, encoding):
    values = np.random.default_rng(0).normal(0, 3, (40, 3)).round(2)
    table = pd.DataFrame(values, pd.date_range("2020", periods=40), ["Nestlé", "Müller €", "B"])
    for (separator, mark), end in itertools.product(
        [",.", ";,", "\t.", "|."], ["\n", "\r\n", "\r"]
    ):
        text = table.to_csv(sep=separator, decimal=mark, lineterminator=end)
        found = read(text.encode(encoding), "--percent").table
        assert list(found) == list(table)
        close(found, values / 100, rtol=1e-12)


def test_a_workbook_is_read_as_it_looks(read):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [
        ["date", "A", "B"],
        *([f"2024-0{i + 1}", *v] for i, v in enumerate(VALUES * [1, 100])),
    ]:
        book.active.append(row)
    book.active["B9"] = ""
    for column, form in (("B", "0.00%"), ("C", "0.00_%")):
        for cell in book.active[column]:
            cell.number_format = form
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(stale := io.BytesIO(), "w") as target:
        for name in source.namelist():
            target.writestr(
                name, re.sub(rb'(dimension ref=)"\S+"', rb'\1"A1:C2"', source.read(name))
            )
    for content in (saved, stale):
        close(read(content.getvalue(), "--percent").table, VALUES, rtol=1e-12)


def test_prices_and_returns_side_by_side_name_a_flag_that_works(read):
    content = "date,A,,date,A\n" + "".join(
        f"2024-01-0{i},{price},,2024-01-0{i},{change}\n"
        for i, price, change in [(2, 100, ""), (3, 110, 0.1), (4, 99, -0.1)]
    )
    with pytest.raises(ValueError, match="--columns"):
        read(content, "--prices")
    close(read(content, "--prices", "--columns", "A").table, [[0.1], [-0.1]], rtol=1e-12)
    close(read(content, "--fraction", "--columns", "A.1").table, [[0.1], [-0.1]], rtol=1e-12)


def test_size_limit_applies_after_unzipping(read):
    with pytest.raises(ValueError, match="more than 50 MB"):
        read(gzip.compress(b"0" * (sources.MAX_BYTES + 1), 1))


@pytest.mark.parametrize(
    ("name", "flag", "assets"),
    [
        ("10_Industry_Portfolios.CSV", "--percent", 10),
        ("49_Industry_Portfolios_user_trimmed.CSV", "--percent", 49),
        ("stock_prices_20.csv.gz", "--prices", 20),
    ],
)
def test_providers_files(read, name, flag, assets):
    table = read(external(f"csv/{name}").read_bytes(), flag, "--last", "120").table
    assert table.shape == (120, assets) and np.abs(table).max(axis=None) < 1


NOTICE = "\n\n".join(
    ["NOTICE", *['Since May 4, 2009, "levels" are, say, 1.5', "2024-04-30,9,9"] * 6]
)


def test_a_cell_of_many_lines_is_one_cell(read):
    quoted = '"' + NOTICE.replace('"', '""') + '"'
    for content in (f"{CLEAN}\n{quoted},,\n", f"{quoted}\n{CLEAN}"):
        close(read(content, "--percent").table, VALUES)
    with pytest.raises(ValueError, match="Line 29, column B"):
        read(f"{quoted}\n{CLEAN}".replace("0.75", "0.75x"), "--percent")


def test_a_column_that_is_left_out_may_run_past_the_last_date(read):
    content = CLEAN + ",,0.75\n" * 3
    close(read(content, "--percent", "--columns", "Café").table, VALUES[:, :1])
    with pytest.raises(ValueError, match="Line 5"):
        read(content, "--percent", "--columns", "B")


def test_plain_ascii_needs_no_note(read):
    assert not [n for n in read(CLEAN.replace("é", "e"), "--percent").notes if "--encoding" in n]


@pytest.mark.parametrize(
    ("name", "clean", "flags"),
    [
        ("index_export_notice.xlsx", "index_export_clean.csv", []),
        ("filled_down.csv", "filled_down_clean.csv", ["--columns", "North,South"]),
    ],
)
def test_saved_files_read_as_their_clean_twins(read, name, clean, flags):
    found, expected = (
        read(external(f"cases/{each}").read_bytes(), "--prices", *flags).table
        for each in (name, clean)
    )
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(("heading", "yearly"), [("Year", True), ("date", True), ("", False)])
def test_a_column_of_years_goes_by_its_heading(read, heading, yearly):
    content = with_dates("1990", "1991", "1992").replace("date", heading)
    assert isinstance(read(content, "--percent").dated().index, pd.PeriodIndex) == yearly
