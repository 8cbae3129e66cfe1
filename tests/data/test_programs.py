"""Files that other programs saved. Those in samples/ come from the two scripts there."""

import bz2
import datetime
import gzip
import io
import lzma
import pickle
import shutil
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import scipy.io
import zstandard

from ddclang.data.files import source
from ddclang.errors import DataError, Error, OptionError
from ddclang.ir.variables import REALS

SAMPLES = Path(__file__).parent / "samples"
FRAME = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2, 2],
        "t": pd.to_datetime(["2001-03-01", "2001-04-01", "2001-05-01"] * 2),
        "x": [0, 1, 2, 5, np.nan, 0],
        "d": ["keep", "keep", "replace", "keep", "replace", None],
        "y": [0.5, 1234.5, np.nan, -1, 0.1, 2],
    }
)
CSV = FRAME.to_csv(index=False).encode()
APRIL = 't == "2001-04-01"'
WHOLE = [
    *("kinds.rds", "raw.rds", "ascii.rds", "data_table.rds", "workspace.RData", "panel.sav"),
    *("panel.zsav", "panel.sas7bdat", "panel.xpt", "panel.xls", "formulas.xlsx", "struct73.mat"),
    "from_r.xlsx",
]


@pytest.fixture
def bus(bus, variable):
    return [*bus, variable("y", "observe", REALS)]


@pytest.fixture
def assert_is_the_panel(read):
    def check(data, **options):
        panel = read(data, **options)
        assert (panel.checksum, panel.warnings) == (read(FRAME).checksum, ())
        april = read(data, **options, where=f'{options.get("time", "t")} == "2001-04-01"')
        assert (april.numbers["y"].tolist(), april.warnings) == ([1234.5, 0.1], ())

    return check


@pytest.mark.parametrize("name", WHOLE)
def test_each_format_gives_the_panel_and_is_refused_when_cut(name, assert_is_the_panel, read):
    assert_is_the_panel(SAMPLES / name)
    content = (SAMPLES / name).read_bytes()
    assert read(content).checksum == read(FRAME).checksum  # under the name data.csv
    with pytest.raises(DataError, match="damaged"):
        read(content[: len(content) * 2 // 3 + 1])


@pytest.mark.parametrize(
    ("name", "header"),
    [
        *(("kinds.rds", f"d_{kind}") for kind in ("factor", "addna", "logical", "foreign")),
        *(("kinds.rds", f"d_{kind}") for kind in ("labelled", "tagged", "spss", "letter", "coded")),
        *(
            ("kinds.rds", f"x_{kind}")
            for kind in ("integer64", "factor", "text", "range", "matrix")
        ),
        *(("kinds.rds", f"t_{kind}") for kind in ("idate", "berlin", "evening", "fields")),
        ("panel.sav", "d_letter"),
        ("panel.sav", "t_clock"),
        ("panel.sas7bdat", "d_format"),
        ("panel.sas7bdat", "t_clock"),
        ("formulas.xlsx", "y_saved"),
    ],
)
def test_a_column_means_what_its_program_shows(name, header, assert_is_the_panel):
    options = {"time": header} if header[0] == "t" else {"columns": {header[0]: header}}
    assert_is_the_panel(SAMPLES / name, **options)


def test_a_text_code_and_its_label_both_choose_rows_and_take_labels(read):
    kinds = SAMPLES / "kinds.rds"
    assert (
        len(read(kinds, where="d_letter == K")) == len(read(kinds, where="d_letter == keep")) == 3
    )
    swapped = read(kinds, columns={"d": "d_letter"}, labels={"d": {"K": "replace", "R": "keep"}})
    assert swapped.codes["d"].tolist() == [1, 1, 0, 1, 0, -1]


def test_r_keeps_long_ids_sequences_and_latin_text(read):
    kinds = SAMPLES / "kinds.rds"
    assert read(kinds, id="id_long").ids.tolist() == [2**53, 2**53 + 1]
    assert read(kinds, columns={"x": "sequence"}).codes["x"].tolist() == [1, 2, 3, 4, 5, 6]
    assert read(kinds, id="latin", time="sequence").ids.tolist() == ["café"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        *(
            ("kinds.rds", {"columns": {"x": header}}, f"column `{header}`: it is a list, a matrix")
            for header in ("lists", "wide", "nested", "complex")
        ),
        ("kinds.rds", {"time": "t_infinite"}, "row 6, column `t_infinite`: `inf` is stored as"),
        ("kinds.rds", {"time": "t_odd_zone"}, "`Mars/Olympus` is not known"),
        ("vector.rds", {}, "does not hold a data frame"),
        ("two.rda", {}, "the data frames `panel`.* `first` could each be the data.*`sheet"),
        ("formulas.xlsx", {"columns": {"y": "y_unsaved"}}, "`y_unsaved`: a formula has no saved"),
        ("from_r.xlsx", {"columns": {"y": "y_unsaved"}}, "`y_unsaved`: a formula has no saved"),
        ("struct73.mat", {"sheet": "variables"}, "has no columns `x`"),
        ("formats.sas7bcat", {}, "is a SAS catalog"),
    ],
)
def test_what_cannot_be_read_is_named(name, options, message, read):
    with pytest.raises(DataError, match=message):
        read(SAMPLES / name, **options)


def test_a_doubt_about_a_column_is_a_warning(read, tmp_path):
    assert "`furlongs`" in read(SAMPLES / "kinds.rds", columns={"x": "x_odd"}).warnings[0]
    assert "no saved value" in read(SAMPLES / "panel.xls", columns={"y": "y_formula"}).warnings[0]
    alone = Path(shutil.copy(SAMPLES / "panel.sas7bdat", tmp_path))
    assert (
        "format `CHOICE` are not in the file" in read(alone, columns={"d": "d_format"}).warnings[0]
    )


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the zone cannot be changed here")
def test_r_times_with_no_zone_are_this_computers(read, assert_is_the_panel, monkeypatch):
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
            time.tzset()
            assert_is_the_panel(SAMPLES / "kinds.rds", time="t_no_zone")
            patch.setenv("TZ", "UTC0")
            time.tzset()
            warnings = read(SAMPLES / "kinds.rds", time="t_no_zone").warnings
            assert "the first is 2001-02-28T23" in warnings[0]
    finally:
        time.tzset()


def test_sheet_chooses_among_a_files_tables(read, tmp_path):
    assert len(read(SAMPLES / "two.rda", sheet="first")) == 3
    with pytest.raises(OptionError, match="no data frame `third`"):
        read(SAMPLES / "two.rda", sheet="third")
    one = (SAMPLES / "panel.xpt").read_bytes()
    library_header = 240
    two = one + one[library_header:].replace(b"BUSES", b"COPY ")
    with pytest.raises(DataError, match=r"data sets `BUSES`.* `COPY`"):
        read(two)
    assert read(two, sheet="buses").checksum == read(FRAME).checksum


def test_an_spss_portable_file(assert_is_the_panel, tmp_path):
    coded = FRAME.assign(t=FRAME["t"].dt.date, d=FRAME["d"].fillna(""))
    pyreadstat.write_por(coded, str(tmp_path / "panel.por"))
    assert_is_the_panel(tmp_path / "panel.por")


def matlab_vectors():
    vectors = {name: FRAME[name].to_numpy() for name in ("id", "x", "y")}
    vectors["t"] = np.array([day.toordinal() + 366.0 for day in FRAME["t"]])
    vectors["d"] = FRAME["d"].fillna("").to_numpy(dtype=object)
    return vectors


def test_matlab_vectors_structs_and_versions(assert_is_the_panel, tmp_path):
    vectors = matlab_vectors()
    records = np.rec.fromarrays([v.astype(object) for v in vectors.values()], names=list(vectors))
    letters = vectors | {"d": vectors["d"].astype(str)}
    for saved, version in [
        (vectors | {"other": np.ones((3, 3)), "options": {"tolerance": 1}}, "5"),
        ({"buses": vectors, "beta": 0.9}, "5"),
        ({"buses": records}, "5"),
        (letters, "5"),
        (letters, "4"),
    ]:
        scipy.io.savemat(tmp_path / "panel.mat", saved, format=version, do_compression=True)
        assert_is_the_panel(tmp_path / "panel.mat")


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.zeros((2, 3)), "`x` is a matrix, 2 by 3"),
        (np.zeros(5), "`x` has 5 values, but `id` has 6"),
        ({"a": 1}, "`x` is not a vector"),
    ],
)
def test_matlab_variables_that_are_no_column(x, message, read, tmp_path):
    scipy.io.savemat(tmp_path / "panel.mat", matlab_vectors() | {"x": x})
    with pytest.raises(DataError, match=message):
        read(tmp_path / "panel.mat")


def stata_with_format(counts, written):
    """Return the panel with `t` as these counts, in a format that pandas need not know."""
    frame = FRAME.assign(t=np.tile(np.array(counts, dtype=float), 2))
    frame.to_stata(plain := io.BytesIO(), write_index=False, version=118)
    return plain.getvalue().replace(b"%10.0g", written.encode().ljust(6, b"\0"), 1)


DAYS = np.array([15035, 15066, 15096])
LEAP_SECONDS = 22  # from 1972 to 2001


@pytest.mark.parametrize(
    ("written", "counts"),
    [
        ("%td", DAYS),
        ("%-td", DAYS),
        ("%d", DAYS),
        ("%tm", [494, 495, 496]),
        ("%tc", DAYS * 86_400_000),
        ("%tC", (DAYS * 86_400 + LEAP_SECONDS) * 1000),
        ("%tC", ((DAYS + 1) * 86_400 + LEAP_SECONDS) * 1000 - 1),
    ],
)
def test_statas_times(written, counts, assert_is_the_panel):
    assert_is_the_panel(stata_with_format(counts, written))


@pytest.mark.parametrize(
    ("written", "counts", "middle"),
    [
        ("%tw", [2131, 2132, 2133], "2001-01-01"),
        ("%tq", [163, 164, 165], "2001-01-01"),
        ("%th", [82, 83, 84], "2001-07-01"),
        ("%ty", [2000, 2001, 2002], "2001"),
    ],
)
def test_statas_longer_periods(written, counts, middle, read):
    content = stata_with_format(counts, written)
    assert read(content).checksum == read(FRAME).checksum
    assert read(content, where=f't == "{middle}"').numbers["y"].tolist() == [1234.5, 0.1]


def test_years_as_numbers_take_a_period_in_years(read):
    content = stata_with_format([1990, 1992, 1994], "%ty")
    assert read(content, period="2 years").checksum == read(FRAME).checksum


def test_bytes_in_an_unused_column_change_no_other(read, variable):
    stream = io.BytesIO()
    noted = FRAME.assign(note="café")
    noted.to_stata(stream, write_index=False, version=118, convert_strl=["note"])
    broken = stream.getvalue().replace("é".encode(), b"\xe9\xe9")
    assert read(broken).checksum == read(FRAME).checksum
    mixed = "d,note\nété,".encode() + "café\n".encode("cp1252")
    assert read(mixed, [variable("d", "action", ["hiver", "été"])]).codes["d"].tolist() == [1]


def workbook(epoch_1904=False, formats=None, **columns):
    book = openpyxl.Workbook()
    if epoch_1904:
        book.epoch = datetime.datetime(1904, 1, 1)
    frame = FRAME.astype(object).assign(**columns)
    book.active.append(list(frame))
    for row in frame.astype(object).where(frame.notna(), None).to_numpy():
        book.active.append(list(row))
    for cell, written in (formats or {}).items():
        book.active[cell].number_format = written
    book.save(stream := io.BytesIO())
    return stream.getvalue()


SERIALS = np.array([36951, 36982, 37012] * 2)


def test_a_workbooks_serial_dates(assert_is_the_panel, read):
    assert_is_the_panel(workbook(t=SERIALS))
    assert_is_the_panel(workbook(t=SERIALS + 0.75))
    assert_is_the_panel(workbook(t=SERIALS - 1462, epoch_1904=True))
    assert_is_the_panel(workbook(t=SERIALS, formats={"B2": "yyyy-mm-dd"}))
    assert read(workbook(t=[36951, 36958, 36965] * 2)).checksum == read(FRAME).checksum


@pytest.mark.parametrize("epoch", ["1899-12-30", "1960-01-01", "1970-01-01"])
def test_serial_dates_in_text_say_how_they_were_read(epoch, read):
    months = np.arange("2000-01", "2004-01", dtype="M8[M]").astype("M8[D]")
    serials = (months - np.datetime64(epoch)).astype(int)
    frame = pd.DataFrame({"id": 1, "t": serials, "x": 0, "d": "keep", "y": range(48)})
    april = read(frame.to_csv(index=False), where=APRIL)
    assert april.numbers["y"].tolist() == [15]
    assert f"makes {serials[0]} the date 2000-01-01" in april.warnings[0]


def test_serial_dates_in_mid_month_and_whole_ids_with_a_point(read):
    panel = read(FRAME.assign(t=SERIALS + 14, id=FRAME["id"] * 1.0).to_csv(index=False))
    assert (panel.checksum, panel.ids.tolist()) == (read(FRAME).checksum, [1, 2])


def test_a_formula_with_no_value_spoils_only_its_own_column(assert_is_the_panel, read):
    content = workbook(z=[1, 2, "=1+2", 4, 5, 6])
    assert_is_the_panel(content)
    with pytest.raises(DataError, match="row 4, column `z`: a formula has no saved value"):
        read(content, columns={"y": "z"})


def test_a_workbooks_numbers_stay_as_they_are(read):
    mixed = workbook(y=[1.234, "0,5", "1.234,5", 2, 3, 4])
    for options in ({}, {"decimal": ","}):
        assert read(mixed, **options).numbers["y"].tolist() == [1.234, 0.5, 1234.5, 2, 3, 4]
    no_date = workbook(y=[123456789, 1, 2, 3, 4, 5], formats={"E2": "yyyy-mm-dd"})
    assert read(no_date).numbers["y"][0] == 123456789


def zipped(**files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def zstd_frames(content):
    return zstandard.compress(content[:50]) + zstandard.compress(content[50:])


PACKERS = [gzip.compress, bz2.compress, lzma.compress, zstd_frames, lambda raw: zipped(data=raw)]


@pytest.mark.parametrize("pack", PACKERS)
def test_compressed_files(pack, read, monkeypatch):
    for name in ("panel.sav", "formulas.xlsx"):
        assert read(pack((SAMPLES / name).read_bytes())).checksum == read(FRAME).checksum
    assert read(pack(CSV)).checksum == read(FRAME).checksum
    with pytest.raises(DataError, match="cut short"):
        read(pack(CSV)[:-5])
    monkeypatch.setattr(source, "ALWAYS_ALLOWED", 10_000)
    with pytest.raises(DataError, match="unpacks to more than 200 times"):
        read(pack(CSV + b"\n" * 1_000_000))


def test_a_format_that_compresses_itself_is_bounded_too(read, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "ALWAYS_ALLOWED", 10_000)
    zeros = dict.fromkeys("xdy", np.zeros(1_000_000, dtype=np.int8))
    scipy.io.savemat(tmp_path / "zeros.mat", zeros, do_compression=True)
    pd.DataFrame(zeros).to_parquet(tmp_path / "zeros.parquet")
    (tmp_path / "zeros.xlsx").write_bytes(
        zipped(**{"[Content_Types].xml": b"", "xl/workbook.xml": bytes(1_000_000)})
    )
    for name in ("zeros.mat", "zeros.parquet", "zeros.xlsx"):
        with pytest.raises(DataError, match="unpacks to more than"):
            read(tmp_path / name)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps(FRAME), "is a Python pickle"),
        (gzip.compress(pickle.dumps(FRAME)), "is a Python pickle"),
        (b"ARROW1\0\0", "is a Feather file"),
        (zipped(mimetype=b"", content=b""), r"such as \.ods"),
        (zipped(a=CSV, b=CSV), "zip archive of `a`.* `b`"),
        (b"<html><table><tr><td>x</td></tr></table></html>", "is HTML"),
        (gzip.compress(gzip.compress(CSV)), "compressed twice"),
    ],
    ids=["pickle", "packed pickle", "feather", "ods", "two files", "html", "twice"],
)
def test_a_sound_file_that_is_not_read_is_not_called_damaged(content, message, read):
    with pytest.raises(DataError, match=message) as raised:
        read(content)
    assert "damaged" not in str(raised.value)


@pytest.mark.parametrize(
    ("package", "content"),
    [
        ("pyreadstat", "panel.sav"),
        ("pyreadstat", "panel.xpt"),
        ("rdata", "workspace.RData"),
        ("xlrd", "panel.xls"),
        ("h5py", "struct73.mat"),
        ("zstandard", "../work/zstd.rds"),
    ],
)
def test_a_missing_library_is_named(package, content, read, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(Error, match=rf"`{package}`.*pip install.*formats"):
        read(SAMPLES / content)
