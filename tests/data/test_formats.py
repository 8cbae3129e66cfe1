import gzip
import sys
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from rdata.conversion.to_r import build_r_object
from rdata.parser import RObjectType

from ddclang.data.files.writer import write_frame
from ddclang.errors import DataError, Error, OptionError
from ddclang.ir.variables import REALS, Domain

CLEAN = "id,t,x,d,y\n1,1,0,keep,0.5\n1,2,1,replace,1234.5\n2,1,5,keep,\n"
EXTENSIONS = [".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".dta", ".xlsx", ".rds"]


@pytest.fixture
def bus(bus, variable):
    return [*bus, variable("y", "observe", REALS)]


@pytest.fixture
def frame():
    decisions = ["keep", "replace", "keep"]
    y = [0.5, 1234.5, np.nan]
    return pd.DataFrame({"id": [1, 1, 2], "t": [1, 2, 1], "x": [0, 1, 5], "d": decisions, "y": y})


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        ("Données\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n") + "\x1a",
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        'Buses: id, t and "more\n\n,,,,\n' + CLEAN.replace("\n", "\n\n") + ",,,,\n  \n",
        CLEAN.replace("id,t,x,d,y", " ID , T,X\xa0,D,Y").replace("keep", " Keep "),
        CLEAN.replace(",1,", ",1.0,").replace(",\n", ",.\n"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("5\n", "5,\n"),
        CLEAN.replace("\n", ',"a, ""b""\nc"\n'),
        '"id" "t" "x" "d" "y"\n"1" 1 1 0 "keep" 0.5\n"2" 1 2 1 "replace" 1234.5\n"3" 2 1 5 0 NA\n',
    ],
)
def test_a_file_as_people_save_it_equals_the_clean_one(read, frame, content):
    panel = read(content)
    assert (panel.checksum, panel.warnings) == (read(frame).checksum, ())


def test_rows_are_numbered_as_in_the_file(read):
    with pytest.raises(DataError, match="row 7, column `x`"):
        read("Title\n\n" + CLEAN.replace("2,1,5", "\n2,1,55"))


def test_ragged_rows(read):
    with pytest.raises(DataError, match="row 3: 6 cells, but the header has 5"):
        read(CLEAN.replace("1234.5", "1234,5"))
    assert "row 2: fewer cells" in read(CLEAN.replace(",0.5", "")).warnings[0]


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_an_ambiguous_decimal_mark(read, cell, point, comma):
    text = f"x;d;y\n0;keep;{cell}\n"
    with pytest.raises(DataError, match=r"row 2, column `y`.*`decimal"):
        read(text)
    assert read(text, decimal=".").numbers["y"][0] == point
    assert read(text, decimal=",").numbers["y"][0] == comma
    assert read(text + "0;keep;0.5\n").numbers["y"][0] == point
    assert read(text + "0;keep;0,5\n").numbers["y"][0] == comma


def test_a_code_page_or_separator_can_be_named(read, variable):
    variables, content = [variable("d", "action", ["да", "нет"])], "d\nнет\n".encode("cp1251")
    with pytest.raises(DataError, match="`encoding"):
        read(content, variables)
    assert read(content, variables, encoding="cp1251").codes["d"].tolist() == [1]
    with pytest.raises(DataError, match="`sep"):
        read(CLEAN.replace(",", "~"))
    assert read(CLEAN.replace(",", "~"), sep="~").checksum == read(CLEAN).checksum
    for option in ("sep", "encoding", "decimal"):
        with pytest.raises(OptionError, match=f"`{option}"):
            read(CLEAN, **{option: "bad"})


def test_a_long_column_of_decimals_is_exact_and_checked(read, tmp_path):
    y = np.random.default_rng(0).normal(size=3000)
    write_frame(pd.DataFrame({"x": 0, "d": "keep", "y": y}), tmp_path / "long.csv")
    text = (tmp_path / "long.csv").read_text()
    np.testing.assert_array_equal(read(text).numbers["y"], y)
    np.testing.assert_array_equal(read(text + "0,keep,#N/A\n").numbers["y"], [*y, np.nan])
    with pytest.raises(DataError, match="row 3002, column `y`: `oops`"):
        read(text + "0,keep,oops\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\n \n", "is empty"),
        (b"id,t,x,d,y\n", "no rows"),
        (b"id,t,x,d,y\n,,,,\n", "no rows"),
        (bytes(range(256)) * 9, "not a data file"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "Excel"),
        (b"1,1,0,keep,2\n", "no columns `x`, `d`, `y`"),
        (b"x,d,y,x\n1,keep,1,2\n", "columns 1 and 4 could both be `x`"),
        (b'x,d,y\n1,keep,1\n1,"keep,1\n1,keep,1\n', 'row 3: a `"` opens'),
    ],
)
def test_files_that_are_refused(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_paths_that_are_refused(read, tmp_path):
    read(CLEAN)
    with pytest.raises(DataError, match=r"did you mean `data\.csv`"):
        read(tmp_path / "dta.csv")
    with pytest.raises(DataError, match="is a folder"):
        read(tmp_path)
    with pytest.raises(DataError, match="not `list`"):
        read([1, 2])


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_what_is_written_reads_back(read, frame, tmp_path, extension):
    frame.loc[0, "d"] = None
    frame["x"] = pd.array([0, None, 5], dtype="Int64")
    path = tmp_path / f"panel{extension}"
    write_frame(frame, path)
    assert read(path).checksum == read(frame).checksum
    if extension not in (".csv", ".tsv"):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        with pytest.raises(DataError, match="damaged"):
            read(path)


def test_a_parquet_column_that_lacks_rows_is_refused(read, frame, tmp_path):
    write_frame(frame, path := tmp_path / "panel.parquet")
    content = path.read_bytes()
    footer = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    # The footer's count of rows, in Thrift's compact form, goes from 3 to 4.
    path.write_bytes(
        content[:footer] + content[footer:].replace(b"\x16\x06\x19", b"\x16\x08\x19", 1)
    )
    with pytest.raises(DataError, match="3 of its 4 rows"):
        read(path)


def test_a_write_that_is_refused_leaves_nothing(frame, tmp_path):
    with pytest.raises(OptionError, match="must end in"):
        write_frame(frame, tmp_path / "panel.doc")
    with pytest.raises(OptionError, match="called `long`"):
        write_frame(frame.assign(long=1), tmp_path / "panel.dta")
    assert not list(tmp_path.iterdir())


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_frame(pd.DataFrame({"=a": ["=1+1", "007"]}), tmp_path / "text.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "text.xlsx").active["A"]
    assert [(c.value, c.data_type) for c in cells] == [("=a", "s"), ("=1+1", "s"), ("007", "s")]


def test_a_missing_extra_is_named(read, frame, tmp_path, monkeypatch):
    write_frame(frame, tmp_path / "panel.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(Error, match=r"pip install.*formats"):
        read(tmp_path / "panel.xlsx")


@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels_months_and_single_precision(read, frame, variable, tmp_path, version):
    path = tmp_path / "panel.dta"
    months = pd.to_datetime(["1980-12-01", "1981-01-01", "1980-12-01"])
    coded = frame.assign(t=months, d=[2, 1, 2], k=np.float32(0.1))
    labels = {"d": {1: "Replace", 2: "Keep"}, "x": {0: "new"}}
    coded.to_stata(path, convert_dates={"t": "tm"}, value_labels=labels, version=version)
    assert read(path).checksum == read(frame).checksum
    assert len(read(path, where="d == keep")) == len(read(path, where="d == 2")) == 2
    tenth = variable("k", "trait", Domain("set", size=2, listed=(0.0, 0.1)))
    assert read(path, [tenth]).codes["k"].tolist() == [1, 1, 1]

    other = [variable("d", "action", ["stay", "go"])]
    with pytest.raises(DataError, match=r"`2` \(`Keep`\) is not one"):
        read(path, other)
    assert read(path, other, labels={"d": {"keep": "stay", 1: "go"}}).codes["d"].tolist() == [
        0,
        1,
        0,
    ]


def test_excel_finds_the_sheet_and_the_header(read, frame, tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="About")
        frame.to_excel(book, sheet_name="Buses", startrow=2, startcol=1, index=False)
    panel = read(path)
    assert panel.checksum == read(frame).checksum
    assert panel.place([0]).endswith("sheet `Buses`, row 4")
    with pd.ExcelWriter(path, mode="a") as book:
        frame.head(1).to_excel(book, sheet_name="More")
    with pytest.raises(DataError, match="`sheet"):
        read(path)
    assert (len(read(path, sheet="more")), len(read(path, sheet=2))) == (1, 3)


def test_r_factors_and_dates(read, frame, tmp_path):
    def with_class(data, converter):
        return build_r_object(
            RObjectType.INT if data.attributes["class"] == "factor" else RObjectType.REAL,
            value=data.values,
            is_object=True,
            attributes=converter.convert_to_r_attributes(data.attributes),
        )

    class Vector(SimpleNamespace):
        pass

    levels = np.array(["replace", "keep"])
    columns = {name: frame[name].to_numpy() for name in ("id", "x", "y")} | {
        "t": Vector(values=np.array([0.0, 31, 0]), attributes={"class": "Date"}),
        "d": Vector(
            values=np.ma.array([2, 1, 1], mask=[0, 0, 1], dtype=np.int32),
            attributes={"levels": levels, "class": "factor"},
        ),
    }

    def data_frame(_, converter):
        attributes = {"names": np.array(list(columns)), "class": "data.frame"}
        return build_r_object(
            RObjectType.VEC,
            value=[converter.convert_to_r_object(column) for column in columns.values()],
            is_object=True,
            attributes=converter.convert_to_r_attributes(
                attributes | {"row.names": np.arange(1, 4, dtype=np.int32)}
            ),
        )

    path = tmp_path / "panel.rds"
    rdata.write_rds(path, frame, constructor_dict={Vector: with_class, pd.DataFrame: data_frame})
    frame.loc[2, "d"] = None
    assert read(path).checksum == read(frame).checksum
