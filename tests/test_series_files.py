"""However a series is saved, it reads as the clean file does, or stops with the cause."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smcdar_jax.cli.series import Options, read_series
from smcdar_jax.errors import InputError
from smcdar_jax.tables.rows import MAX_LINES
from smcdar_jax.tables.text import MAX_CELLS

VALUES = np.round(np.random.default_rng(0).normal(900, 700, 30), 2)
COUNTS = np.round(VALUES)
FIELDS = {
    "v": VALUES.tolist(),
    "comma": [f"{v}".replace(".", ",") for v in VALUES],
    "english": [f"{v:,.2f}" for v in VALUES],
    "german": [f"{v:,.2f}".translate(str.maketrans(",.", ".,")) for v in VALUES],
    "french": [f"{v:,.2f}".translate(str.maketrans(",.", "\u202f,")) for v in VALUES],
    "swiss": [f"{v:,.2f}".replace(",", "'") for v in VALUES],
    "fortran": [f"{v:.8E}".replace("E", "D") for v in VALUES],
    "minus": [f"{v}".replace("-", "−") for v in VALUES],
    "money": [f"${v:,.2f}" if v > 0 else f"(${-v:,.2f})" for v in VALUES],
    "i": range(1, 31),
    "year": range(1990, 2020),
    "day": pd.date_range("2020-01-20", periods=30),
    "workday": pd.bdate_range("2020-01-20", periods=30),
    "month": pd.date_range("1967-10-01", periods=30, freq="MS"),
    "hour": pd.date_range("2020-01-20", periods=30, freq="h"),
    "quarter": pd.period_range("1990Q1", periods=30, freq="Q"),
    "week": [day.isocalendar() for day in pd.date_range("2020-11-02", periods=30, freq="7D")],
    "fraction": [1990 + k / 12 for k in range(30)],
}


def lines(pattern):
    return [pattern.format(**{k: v[row] for k, v in FIELDS.items()}) for row in range(30)]


def text(header, pattern, footer=""):
    return "\n".join([*([header] if header else []), *lines(pattern), footer])


def edited(header, pattern, line, new):
    """The file with one line, counted from 1, replaced, or deleted if `new` is None."""
    rows = text(header, pattern).split("\n")
    rows[line - 1 : line] = [] if new is None else [new]
    return "\n".join(rows)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("series") / "series.dat"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, Options(**options))

    return read


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("", "{v}"),
        ("", "{comma}"),
        ("", "{english}"),
        ("", "{german}"),
        ("", "{french}"),
        ("", "{year},{v}"),
        ("", "{year} {comma}"),
        ("", "{year};{comma}"),
        ("", "{day:%Y-%m-%d},{v}"),
        ("", "  {i:4d}   {fortran}"),
        ("ring width", "{minus}"),
        ("width, mm", "{comma}"),
        ("% change", "{v}"),
        ("flow", "{swiss}"),
        ("flow", '"{english}"'),
        ("flow,", "{v},"),
        ("flow", "{v}\n"),
        ("flow", "{v}  # checked"),
        ("# year flow", "{year} {v}"),
        ("year flow", "{year} {comma}"),
        ("year, flow", "{year},\t{v}"),
        ("year|flow", "{year}|{v}"),
        ("flow\tyear", "{v}\t{year}"),
        ("year\tflow", "{year}\t{french}"),
        ("sep=;\nyear;flow", "{year};{german}"),
        ("year,flow", '{year},"{money}"'),
        ("year,flow", '{year},"{comma}"'),
        ('"","x"', '"{i}",{v}'),
        ('"","year","x"', '"{i}",{year},{v}'),
        ('"year" "x"', '"{i}" {year} {v}'),
        (",0", "{i},{v}"),
        ("year,2020", "{year},{v}"),
        ("station,year,flow", "4711,{year},{v}"),
        ("site,flow,remark", 'A,{v},"dry,\nthen wet"'),
        ("week,flow", "Week {i},{v}"),
        ("River flows\nLatitude,37.4\n\nyear,flow\n,(m3/s)", "{year},{v}"),
        ("2024\n# from the 1998 survey\n\nyear,flow", "{year},{v}"),
        ("\n\n,,\n,year,flow", ",{year},{v}"),
        ("t,flow", "{fraction:.2f},{v}"),
        ("date,flow", "{day:%d/%m/%Y},{v}"),
        ("date,flow", "{day:%m/%d/%y},{v}"),
        ("date;flow", "{day:%d.%m.%Y};{comma}"),
        ("date,flow", "{day:%Y%m%d},{v}"),
        ("date,flow", '"{day:%b %d, %Y}",{v}'),
        ("date,flow", "{workday:%Y-%m-%d},{v}"),
        ("date,flow", "{month:%b-%y},{v}"),
        ("date,flow", "{month:%B %Y},{v}"),
        ("date,flow", "{month:%Y%m},{v}"),
        ("date,flow", "{quarter},{v}"),
        ("year,month,flow", "{month:%Y},{month.month},{v}"),
        ("year,month,flow", "{month:%Y},{month:%b},{v}"),
        ("time,flow", "{hour:%Y-%m-%d %H:%M:%S},{v}"),
        ("date time flow", "{hour:%Y-%m-%d %H:%M} {v}"),
        ("year,week,flow", "{week.year},{week.week},{v}"),
        ("day,month,year,flow", "{day.day},{day.month},{day.year},{v}"),
        ("index,time", "{i},{v}"),
    ],
)
def test_layouts_give_the_clean_values(read, header, pattern):
    series = read(text(header, pattern, "\n\n"))
    np.testing.assert_array_equal(series.values, VALUES)
    assert not any("not understood" in note for note in series.notes)


@pytest.mark.parametrize("newline", ["\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((e, "Größe") for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850")),
        ("cp1251", "Ширина"),
        ("cp932", "年輪幅"),
    ],
)
def test_encodings_and_line_ends(read, encoding, name, newline):
    content = text(f" {name} ;other", "{comma};{english}").replace("\n", newline).encode(encoding)
    series = read(content, column=name.upper())
    np.testing.assert_array_equal(series.values, VALUES)
    assert series.column == name


def test_utf_8_is_never_taken_for_a_code_page(read):
    assert read(text("site,débit", "Baë Düsü-Soçmînô,{v}")).column == "débit"


def test_a_stretch_far_down_a_file_has_its_own_delimiter(read):
    series = read("filler\n" * 30_000 + text("year;flow", "{year};{comma}"), first_line=30_001)
    np.testing.assert_array_equal(series.values, VALUES)


def test_description_says_what_was_read(read):
    description = read(text("Title\nyear,flow", "{year},{v}")).description
    assert description.startswith("30 values from column 'flow' of ")
    assert description.endswith("lines 3 to 32")


@pytest.mark.parametrize(
    ("content", "expected", "note"),
    [
        (text("year,flow", "{year},{v}", "Total,12345"), VALUES, "line 32 as a total"),
        (text("site,flow", "A,{v}", "\nMean,900"), VALUES, "line 33 as a total"),
        (text("flow", "{v}", "\nSource: survey of 1998"), VALUES, "line 33"),
        (text("year,flow\n1989,NA", "{year},{v}"), VALUES, "line 2, at the start"),
        (text("year,flow", "{year},{v}", "2020,"), VALUES, "line 32, at the end"),
        (text("flow\nabc", "{v}"), VALUES, "Left out line 1"),
        ("\n".join(["date,flow", *lines("{day:%d/%m/%Y},{v}")[::-1]]), VALUES, "reversed"),
        ("\n".join(lines("{year},{v}")[::-1]), VALUES, "reversed"),
        (edited("d,x", "{workday:%F},{v}", 4, None), np.delete(VALUES, 2), "holidays"),
        ("\n".join(f'"{count:,.0f}"' for count in COUNTS), COUNTS, "--decimal"),
        ("x\n1.5\n2.5\n-999\n3.5", [1.5, 2.5, -999, 3.5], "code for a missing value"),
        (text("year,flow", "{year},{v}", "\nSource: NOAA, 2020"), VALUES, "line 33 as a total"),
        ("\n".join(["day,flow", *lines("{i},{v}")[::-1]]), VALUES, "reversed"),
        ("t\tx\n1\t2.400\n2\t1.600\n3\t1.900", [2.4, 1.6, 1.9], "--decimal"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_is_assumed_or_left_out_is_noted(read, content, expected, note):
    series = read(content)
    np.testing.assert_array_equal(series.values, expected)
    assert note in " ".join(series.notes)


@pytest.mark.parametrize(
    ("header", "pattern", "line", "new", "message"),
    [
        ("flow", "{v}", 9, "", "line 9 is empty"),
        ("flow", "{v}", 9, "#N/A", "line 9: .* missing"),
        ("flow", "{v}", 9, "nan", "line 9: .* missing"),
        ("flow", "{v}", 9, "1e999", "line 9: .* infinite"),
        ("flow", "{v}", 9, "# 12.5", "line 9 .* commented out"),
        ("flow", "{v}", 9, "12,5", "line 9: .* decimal mark"),
        ("flow", "{v}", 9, "12%", "line 9: .* same unit"),
        ("flow", "{v}", 3, "oops", "line 3: .* not a number: 'oops'"),
        ("flow", "{v}", 2, "1.2.", "line 2: .* not a number"),
        ("flow", "{v}", 2, "about 988.5", "line 2: .* not a number.*--header"),
        ("flow", "{v}", 31, "********", "line 31: .* not a number"),
        ("year,flow,remark", "{year},{v}", 9, "1997,12,5", "line 9 has 3 cells"),
        ("flow,remark", '{v},"', 2, '1.5,"', "line 2 opens a quote"),
        ("day,flow", "{i},{v}", 9, None, "line 9: .* rows are missing"),
        ("year,week,x", "{week.year},{week.week},{v}", 9, None, "line 9: .* rows are missing"),
        ("flow", "{v}", 31, "<0.5", "line 31: .* not a number"),
        ("year,flow", "{year},{v}", 9, "1997,", "line 9: .* missing"),
        ("year,flow", "{year},{v}", 2, "1990,abc", "line 2: .* not a number"),
        ("year,flow", "{year},{v}", 9, "1997,1,234.5", "line 9 has 3 cells"),
        ("year,flow", "{year},{v}", 9, '1997,"12', "line 9 opens a quote"),
        ("year,flow", "{year},{v}", 9, None, "line 9: .* '1996' to '1998', so rows are missing"),
        ("year,flow", "{year},{v}", 9, "", "line 10: .* rows are missing"),
        ("year,flow", "{year},{v}", 9, "1996,5", "line 9: .* repeats"),
        ("year,flow", "{year},{v}", 9, "1980,5", "line 9: .* out of order"),
        ("year,flow", "{year},{v}", 31, ",5", "line 31: .* missing or cannot be read"),
        ("year flow", "{year} {v}", 9, "1997", "line 9: .* missing"),
        ("year x flow", "{year} a {v}", 9, "1997 5", "line 9 has 2 cells"),
        ('"","x"', '"{i}",{v}', 9, None, "line 9: .* rows are missing"),
        ("date,flow", "{day:%d/%m/%Y},{v}", 9, None, "line 9: .* rows are missing"),
        ("date,flow", "{month:%b-%y},{v}", 9, None, "line 9: .* rows are missing"),
        ("year,month,x", "{month:%Y},{month:%m},{v}", 9, None, "line 9: .* rows are missing"),
    ],
)
def test_a_bad_row_is_named(read, header, pattern, line, new, message):
    with pytest.raises(InputError, match=message):
        read(edited(header, pattern, line, new))


THREE_DIGITS = "x\n1,234\n5,678\n2,500\n"


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (THREE_DIGITS, "line 2.*--decimal", {"decimal": ","}, [1.234, 5.678, 2.5]),
        (THREE_DIGITS, "1234 or 1.234", {"decimal": "."}, [1234, 5678, 2500]),
        ("x\n987\n1.002\n950\n", "line 3.*--decimal", {"decimal": ","}, [987, 1002, 950]),
        (text("a,b", "{v},{fortran}"), "'a', 'b'.*--column", {"column": " B"}, VALUES),
        (text("", "{v},{fortran}"), "line 1.*--column", {"column": "2"}, VALUES),
        (text("0", "{v}"), "line 1.*--header", {"header": True}, VALUES),
        (text("0,1", "{i},{v}"), "line 1.*--header", {"header": True}, VALUES),
        (text("30", "{v}"), "--no-header", {"header": False}, [30, *VALUES]),
        (text("x", "{v}", f"{VALUES.sum():.2f}"), "--lines :31", {"last_line": 31}, VALUES),
        (text("", "Week 1,7"), "line 8: '1,7'.*--delimiter", {"delimiter": ","}, [7] * 30),
        ("1,5\n7,25\n3,5\n2,75", "--delimiter none", {"decimal": ","}, [1.5, 7.25, 3.5, 2.75]),
        ("A 0,43\nA 0,46\nA 0,7", "--delimiter", {"delimiter": "space"}, [0.43, 0.46, 0.7]),
        ("1,5\n1,7\n4,2\n9,1", "--delimiter none", {"delimiter": "none"}, [1.5, 1.7, 4.2, 9.1]),
        ("year,x\n1,5\n2,3\n4,8", "--ignore-times", {"ignore_times": True}, [5, 3, 8]),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 25 else "",
)
def test_ambiguity_stops_and_the_named_option_settles_it(read, content, message, options, expected):
    with pytest.raises(InputError, match=message):
        read(content)
    np.testing.assert_array_equal(read(content, **options).values, expected)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("a,b\n", {}, "no column of numbers"),
        (text("year,flow", "{year},"), {}, "index or times"),
        (text("year,flow", "{year},{comma}"), {"column": "flow"}, "line 2 has 3 cells"),
        (text("index,flow", "{i},{comma}"), {"column": "flow"}, "line 2 has 3 cells"),
        (text("year,flow", "{year},{v}"), {"column": "level"}, "one of 'year', 'flow'"),
        (text("x,x", "{v},{v}"), {"column": "x"}, "columns 1 and 2"),
        ("1\n2", {"encoding": "nonsense"}, "no text encoding"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), {}, "not text"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), {}, "old .xls"),
        (b"PK\x03\x04 cut short", {}, "damaged workbook"),
        (b"\x93NUMPY\x01\x00 cut short", {}, "damaged npy"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 25 else "",
)
def test_unusable_files_are_refused(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def test_workbooks(read):
    rows = [["Flows"], [], ["date", "flow"], *zip(FIELDS["month"], VALUES, strict=True)]
    series = read(workbook(About=[["Made in", 2020]], Data=[*rows, ["Total", 5.0]]))
    np.testing.assert_array_equal(series.values, VALUES)
    assert "sheet 'Data'" in series.description
    both = workbook(Old=[[v] for v in COUNTS], New=rows)
    with pytest.raises(InputError, match=r"'Old', 'New'.*--sheet"):
        read(both)
    np.testing.assert_array_equal(read(both, sheet="old").values, COUNTS)
    np.testing.assert_array_equal(read(both, column="flow").values, VALUES)
    with pytest.raises(InputError, match="line 3 is empty"):
        read(workbook(Data=[[1.5], [2.5], [], [3.5]]))


def test_arrays(read):
    records = np.rec.fromarrays([np.arange(30), VALUES], names="year,flow")
    indexed = np.column_stack([np.arange(30), VALUES])
    for array in (VALUES, VALUES[:, None], VALUES[None], VALUES.astype(">f8"), indexed, records):
        np.testing.assert_array_equal(read(npy(array)).values, VALUES)
    for array, message in [
        (np.array([1, np.nan, 2]), "line 2: .* missing"),
        (VALUES.astype(object), "pickled"),
        (VALUES + 1j, "real numbers"),
    ]:
        with pytest.raises(InputError, match=message):
            read(npy(array))


def test_standard_input_gzip_and_a_single_line(read, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(npy(VALUES))))
    np.testing.assert_array_equal(read_series("-").values, VALUES)
    np.testing.assert_array_equal(read(gzip.compress(text("x", "{v}").encode())).values, VALUES)
    np.testing.assert_array_equal(read(", ".join(lines("{v}"))).values, VALUES)


def test_size_limits(read, monkeypatch):
    with pytest.raises(InputError, match="limit is 1,000,000 rows"):
        read("1\n" * (MAX_LINES + 1))
    with pytest.raises(InputError, match="too many cells"):
        read("1," * (MAX_CELLS + 1), delimiter=",")
    with pytest.raises(InputError, match="limit of 20,000 columns"):
        read(("1.5," * 20_001 + "\n") * 2)
    claim = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(claim, header)
    with pytest.raises(InputError, match="limit"):
        read(claim.getvalue())
    for module in ("text", "rows"):
        monkeypatch.setattr(f"smcdar_jax.tables.{module}.MAX_BYTES", 1000)
    large, packed = b"1\n" * 2000, io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", large)
    for content in (large, gzip.compress(large), packed.getvalue()):
        with pytest.raises(InputError, match="limit"):
            read(content)
    stream = io.BytesIO(large)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(stream))
    with pytest.raises(InputError, match=r"standard input.*limit"):
        read_series("-")
    assert stream.tell() < len(large)


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=3, max_size=40),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", ".")]),
)
def test_any_floats_survive(read, values, style):
    delimiter, mark = style
    rows = [f"{k}{delimiter}{value:.17e}".replace(".", mark) for k, value in enumerate(values)]
    series = read("\n".join([f"t{delimiter}x", *rows]), column="x", last_line=99)
    assert series.values.tolist() == values


@given(st.text(alphabet='0123456789,;. \t\n\n"#-e/x', max_size=60))
def test_any_text_gives_finite_values_or_a_message(read, content):
    try:
        assert np.isfinite(read(content).values).all()
    except InputError as error:
        assert str(error).startswith("Cannot read")
