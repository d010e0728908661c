"""One table of prices, written as providers write it, must give the same returns."""

import csv
import gzip
import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxrs
from jaxrs.cli import returns
from jaxrs.cli.main import main
from tests.support import close, external

NAMES = ["ACME", "LOW", "Öl AG", "BRK.B", "7203", "Zed, Inc.", "X"]


def prices_of(random):
    """With holidays that differ by asset."""
    days = pd.bdate_range("2019-12-02", periods=random.integers(30, 70))
    names = list(random.permutation(NAMES)[: random.integers(2, 5)])
    moves = random.normal(0, 0.02, (len(days), len(names)))
    prices = pd.DataFrame((50 * np.exp(moves.cumsum(axis=0))).round(2), days, names)
    return prices.mask(random.random(prices.shape) < 0.05)


def wide(prices, fields):
    return [["Date", *prices]] + [[day, *row] for day, row in prices.iterrows()]


def quotes(price, fields):
    others = {"Volume": price // 1 * 977, "Close": price + 1 if "Adj Close" in fields else price}
    return [others.get(field, price if field == "Adj Close" else price + 2) for field in fields]


def bars(prices, fields):
    return [
        [day, *(v for price in row for v in quotes(price, fields))]
        for day, row in prices.iterrows()
    ]


def suffixed(prices, fields):
    return [
        ["Date", *(f"{name}_{field.lower()}" for name in prices for field in fields)],
        *bars(prices, fields),
    ]


def ticker_then_field(prices, fields):
    tickers, count = [name for name in prices for _ in fields], prices.shape[1]
    top = [["Ticker", *tickers], ["Price", *fields * count], ["Date", *[""] * len(tickers)]]
    return top + bars(prices, fields)


def field_then_ticker(prices, fields):
    ticker, field, *rest = ticker_then_field(prices, fields)
    order = [0, *1 + np.argsort(field[1:], kind="stable")]
    return [[row[j] for j in order] for row in (field, ticker, *rest)]


def blocks(prices, gap):
    series = [
        [[day, price, *gap] for day, price in prices[name].dropna().items()] for name in prices
    ]
    blank = ["", "", *gap]
    return [
        [cell for one in series for cell in (one[i] if i < len(one) else blank)]
        for i in range(max(map(len, series)))
    ]


def beside_each(prices, fields):
    return [[cell for name in prices for cell in ("Date", name)], *blocks(prices, [])]


def terminal(prices, fields):
    top = [cell for name in prices for cell in (name, "", "")]
    return [top, ["Date", "PX_LAST", ""] * prices.shape[1], *blocks(prices, [""])]


def long_by_date(prices, fields):
    rows = [
        [day, name, *quotes(price, fields)]
        for (day, name), price in prices.stack().dropna().items()
    ]
    return [["date", "symbol", *fields], *rows]


def long_by_asset(prices, fields):
    rows = [[name, day, price] for name in prices for day, price in prices[name].dropna().items()]
    return [["Asset", "Day", "Value"], *rows]


LAYOUTS = [
    wide,
    suffixed,
    ticker_then_field,
    field_then_ticker,
    beside_each,
    terminal,
    long_by_date,
    long_by_asset,
]
FIELDS = [["Close", "Volume"], ["Open", "High", "Low", "Close", "Adj Close", "Volume"]]
SPELLINGS = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%Y", "%Y%m%d", "%Y-%m-%d 00:00:00-05:00"]


def written(seed):
    """A file's bytes, and the returns in it."""
    random = np.random.default_rng(seed)
    prices, layout = prices_of(random), LAYOUTS[seed % len(LAYOUTS)]
    delimiter, spelling = random.choice([",", ";", "\t", "|"]), random.choice(SPELLINGS)
    decimal = random.choice([".", ","]) if delimiter == ";" else "."

    def spell(cell):
        if isinstance(cell, pd.Timestamp):
            return cell.strftime(spelling)
        return (
            cell
            if isinstance(cell, str)
            else f"{cell:.2f}".replace("nan", "").replace(".", decimal)
        )

    text = io.StringIO()
    rows = layout(prices, FIELDS[random.integers(2)])
    csv.writer(text, delimiter=delimiter).writerows([map(spell, row) for row in rows])
    content = text.getvalue().encode(random.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    packing = random.integers(4)
    if packing == 0:
        content = gzip.compress(content, mtime=0)
    if packing == 1:
        content = zipped({"data/prices.csv": content, "README.txt": "Prices."})
    return content, prices.dropna().pct_change().iloc[1:]


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


@pytest.fixture
def read(tmp_path, capsys):
    """`jaxrs read`: the table or `None`, and standard error."""

    def run(content, *flags):
        path = tmp_path / "file"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        status = main(["read", str(path), *flags])
        printed = capsys.readouterr()
        if status:
            assert status == 1 and printed.err.count("\n") == 1 and not printed.out
            return None, printed.err
        table = pd.read_csv(io.StringIO(printed.out), index_col=0)
        return table.rename(columns=lambda name: name.removeprefix("'")), printed.err

    return run


def assert_same(table, expected):
    assert sorted(table.columns) == sorted(expected.columns)
    assert list(table.index) == list(expected.index.astype(str))
    close(table[expected.columns], expected, atol=1e-11)


def test_every_layout_in_any_spelling(read):
    for seed in range(160):
        content, expected = written(seed)
        table, notes = read(content, "--prices")
        assert table is not None, (seed, notes)
        assert_same(table, expected)


@pytest.mark.slow
def test_damage_gives_a_result_or_one_line(read):
    refused = 0
    for seed in range(240):
        random, content = np.random.default_rng(seed), bytearray(written(seed)[0])
        for place in random.integers(len(content), size=random.integers(6)):
            content[place : place + random.integers(40)] = (
                random.choice(list(b'\n",;.-0x\xff'), 2).astype("u1").tobytes()
            )
        table, _ = read(bytes(content[: random.integers(len(content) * 2)]), "--prices")
        refused += table is None
        assert table is None or np.isfinite(table.to_numpy()).all()
    assert 0 < refused < 240


def test_the_reference_files(read):
    index = external("files/index.json")
    for entry in json.loads(index.read_text()):
        table, notes = read((index.parent / entry["file"]).read_bytes(), *entry["flags"])
        if table is None:
            assert entry["refusal_names"] in notes
        else:
            clean = pd.read_csv(index.parent / entry["clean"], index_col=0)
            clean = clean.rename(columns={"any name": table.columns[0]})
            # Months that the entry expects nobody to know are dates to us.
            assert_same(
                table,
                clean
                if "--order" not in entry.get("refusal_names", "")
                else clean.set_axis(table.index),
            )


@pytest.mark.parametrize("kind", ["excel", "parquet"])
@pytest.mark.parametrize("layout", ["wide", "levels", "long"])
def test_workbooks_and_parquet(read, kind, layout):
    prices = prices_of(np.random.default_rng(0)).rename_axis("Date")
    table = {
        "wide": prices,
        "levels": pd.concat({"Close": prices, "Volume": prices * 7}, axis=1),
        "long": prices.melt(var_name="ticker", value_name="close", ignore_index=False),
    }[layout]
    content = io.BytesIO()
    getattr(table, f"to_{kind}")(content)
    assert_same(read(content.getvalue(), "--prices")[0], prices.dropna().pct_change().iloc[1:])
    assert "damaged" in read(content.getvalue()[:-40], "--prices")[1]


BARS = "Date,Open,Close,Adj Close,Volume\n2024-01-02,9,10,20,7\n2024-01-03,9,11,25,8\n"
LONG = "date,id,a,b\n2024-01-02,P,10,1\n2024-01-03,P,11,3\n2024-01-02,Q,10,2\n2024-01-03,Q,12,4\n"


@pytest.mark.parametrize(
    ("content", "flags", "expected"),
    [
        (BARS, ["--prices"], [[0.25]]),
        (BARS, ["--prices", "--field", "close"], [[0.1]]),
        (BARS, ["--prices", "--columns", "Close"], [[0.1]]),
        ("Date,LOW,OPEN\n2024-01-02,10,20\n2024-01-03,11,25\n", ["--prices"], [[0.1, 0.25]]),
        (LONG + "2024-01-03,Q,12,4\n", ["--prices", "--field", "a"], [[0.1, 0.2]]),
        (LONG, ["--prices", "--field", "b", "--columns", "Q"], [[1.0]]),
        ("d,A\n2021,oops\n2022,0\n2023,10\n2024,11", ["--prices", "--last", "1"], [[0.1]]),
        ('d,"A, B",C\n2023,10,x\n2024,11,0', ["--prices", "--columns", '"A, B"'], [[0.1]]),
        ("d,A\n2023,-1.2\n2024,0.1", ["--log", "--fraction"], np.expm1([[-1.2], [0.1]])),
        ("d,log A\n2023,-2\n2024,10", ["--log", "--percent"], np.expm1([[-0.02], [0.1]])),
        ("d,log A\n2023,-2\n2024,10", ["--no-log", "--percent"], [[-0.02], [0.1]]),
        (zipped({"a.csv": "x", "b.csv": BARS}), ["--prices", "--inside", "b.csv"], [[0.25]]),
    ],
    ids=lambda value: (
        " ".join(value) if isinstance(value, list) and isinstance(value[0], str) else ""
    ),
)
def test_flags_settle_a_choice(read, content, flags, expected):
    close(read(content, *flags)[0], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("content", "flags", "named"),
    [
        (LONG, ["--prices"], "--field"),
        (
            LONG + "2024-01-03,Q,13,4\n",
            ["--prices", "--field", "a"],
            "Q is given twice for 2024-01-03",
        ),
        ("d,A_logret\n2023,-0.02\n2024,0.1", ["--fraction"], "--log"),
        ("d,A\n2022,0\n2023,10\n2024,11", ["--prices", "--last", "2"], "Line 2, column A"),
        (zipped({"a.csv": BARS, "b.csv": BARS}), ["--prices"], "--inside"),
        (zipped({"a.csv": b"0" * 50_000_001}), [], "more than 50 MB"),
    ],
    ids=range(6),
)
def test_doubt_is_refused_by_name(read, content, flags, named):
    table, message = read(content, *flags)
    assert table is None and named in message


def test_a_first_row_with_no_number_is_no_header(read):
    rows = [f"2024-01-{day},{name},{day}" for name in "AB" for day in (15, 16, 17, 18)]
    table, notes = read("\n".join(["Date,Ticker,Close", "2024-01-12,A,about 9", *rows]), "--prices")
    close(table["A"], [1 / 15, 1 / 16, 1 / 17], atol=1e-11)
    assert "assets in Ticker" in notes and "lines 2." in notes


def test_rates_and_benchmarks_are_pointed_out(read):
    notes = read("d,A,Mkt-RF,RF\n2023,-2,1,0.1\n2024,3,-1,0.1", "--percent")[1]
    assert "RF looks like a risk-free rate" in notes and "Mkt-RF looks like a benchmark" in notes


def test_running_out_of_memory_is_one_line(read, monkeypatch):
    monkeypatch.setattr(returns, "read", lambda _: np.empty(2**55))
    assert "Out of memory" in read(BARS)[1]


def test_reading_keeps_names_as_text_and_loads_no_jax():
    code = "import sys; from jaxrs.cli.main import main; main(['read', '-']); assert 'jax' not in sys.modules"
    done = subprocess.run(
        [sys.executable, "-c", code],
        input="d,=A1,007\n2024,0.1,-0.1",
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.splitlines() == ["date,'=A1,'007", "2024,0.1,-0.1"]


@pytest.mark.filterwarnings("ignore:No installed font", "error:Glyph", "error:constrained_layout")
def test_plots_show_every_name():
    pytest.importorskip("matplotlib")
    names = ["_cash", "贵州茅台", "The Very Long Name Of A Fund " * 4]
    found = jaxrs.Decision(np.full((2, 3), 1 / 3), np.ones(2), None, np.zeros(2, int), np.ones(2))
    ax = jaxrs.plot.weights([1.0, 2.0], found, names)
    ax.figure.canvas.draw()
    long, chinese, hidden = (text.get_text() for text in ax.get_legend().get_texts())
    assert hidden == "_cash" and long.split() == names[2].split()
    assert chinese.replace("\n", "") in (names[1], "<8D35><5DDE><8305><53F0>")


def bars_of(random, days=40):
    close = 50 * np.exp(random.normal(0, 0.02, days).cumsum())
    opening = np.append(50, close[:-1]) * np.exp(
        random.normal(0, random.choice([0.002, 0.03]), days)
    )
    high, low = (
        f(opening, close) * (1 + s * 0.01 * random.random(days))
        for f, s in ((np.maximum, 1), (np.minimum, -1))
    )
    columns = [
        close,
        opening,
        high,
        low,
        random.integers(1e5, 1e7, days),
        1.1 * np.append(50, close[:-1]),
    ]
    return pd.DataFrame(np.transpose(columns), pd.bdate_range("2023-03-01", periods=days)).round(2)


def test_bars_under_any_headings_give_the_close_or_a_refusal(read):
    words, outcomes = ["Otwarcie", "終値", "Hacim", "zork", "Максимум", "qux", "Último"], []
    for seed in range(60):
        random = np.random.default_rng(seed)
        table = bars_of(random, random.choice([12, 40])).iloc[:, : random.integers(4, 7)]
        table.columns = random.permutation(words)[: table.shape[1]]
        expected, name = table.iloc[:, :1].pct_change()[1:], table.columns[0]
        content = (
            table[random.permutation(table.columns)][:: random.choice([1, -1])].to_csv().encode()
        )
        found, notes = read(content, "--prices")
        outcomes.append(found is None)
        assert "--field" in notes
        assert_same(
            read(content, "--prices", "--field", name)[0] if found is None else found, expected
        )
    assert 0 < np.mean(outcomes) < 0.7
    assert "and no nosuch" in read(content, "--prices", "--field", "nosuch")[1]


@pytest.mark.parametrize("apart", [0.002, 0.02, 0.3])
def test_share_classes_are_assets_or_refused_with_the_flag(read, apart):
    for seed in range(10):
        random = np.random.default_rng(seed)
        close = bars_of(random).iloc[:, 0]
        table = pd.DataFrame(
            {
                name: close * (1 + i * apart + 5e-4 * random.normal(size=40))
                for i, name in enumerate("ABCD")
            }
        )
        found, notes = read(content := table.to_csv().encode(), "--prices")
        if found is None:
            assert "--columns" in notes and apart < 0.01
            found = read(content, "--prices", "--columns", "A,B,C,D")[0]
        assert_same(found, table.pct_change()[1:])


@pytest.mark.parametrize(
    ("labels", "flags"),
    [
        (["lut 2022", "sty 2022", "gru 2021"], []),
        (["февраля 2022", "января 2022", "декабря 2021"], []),
        (["helmikuu 22", "tammikuu 22", "marraskuu 21"], ["--order", "newest-first"]),
    ],
)
def test_the_order_of_time_is_known_or_asked_for(read, labels, flags):
    content = "when,A\n" + "".join(
        f"{label},{price}\n" for label, price in zip(labels, [6, 4, 2], strict=True)
    )
    close(read(content.encode(), "--prices", *flags)[0], [[1], [0.5]])
    found, notes = read(
        content.encode(), "--prices", *([] if flags else ["--order", "oldest-first"])
    )
    assert found is None and "--order" in notes


@pytest.mark.parametrize(
    ("name", "values"), [("Return", [0, 0.02, 0.0, 0.01]), ("Split factor", [3, 3, 1, 1])]
)
def test_a_split_is_no_loss(read, name, values):
    table = pd.DataFrame(
        {"Close": [90, 91.8, 30.6, 30.9], name: values}, pd.bdate_range("2023-03-01", periods=4)
    )
    found, notes = read(table.to_csv().encode(), "--prices")
    assert found is None and name in notes
    assert "look like splits" in read(table[["Close"]].to_csv().encode(), "--prices")[1]


def test_a_workbook_as_it_looks(read):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.sheet_state = "hidden"
    for sheet, size in ((book.active, 0.5), (book.create_sheet("shown"), 0.0306)):
        sheet.append(["Date", "A"])
        for day in range(1, 4):
            sheet.append([f"2024-01-0{day}", size * (-1) ** day])
            sheet.cell(day + 1, 2).number_format = "0.00%"
    book.active = 1
    book.save(content := io.BytesIO())
    for flags in ([], ["--percent"], ["--fraction"]):
        close(read(content.getvalue(), *flags)[0], [[-0.0306], [0.0306], [-0.0306]], atol=1e-15)
    close(read(content.getvalue(), "--table", "1")[0].abs(), 0.5)


def test_control_characters_never_pass(read):
    found, notes = read(b"Date,A\x1b]0;x\x07B\n2024-01-02,10\n2024-01-03,11\n", "--prices")
    assert list(found) == ["A ]0;x B"] and "\x1b" not in notes
