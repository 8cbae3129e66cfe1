"""Files with no header, and agents that several columns name."""

from pathlib import Path

import pandas as pd
import pytest
import scipy.io

import ddclang
from ddclang import DataError
from ddclang.options import DataOptions
from support.checks import ddc

FOLDER = Path(__file__).parent / "work"
WORK = ddclang.load(FOLDER / "work.ddc")
NUMBERS = pd.read_csv(FOLDER / "headerless.txt", sep=" ", header=None)
BY_PLACE = {"no_header": True, "id": "c1", "time": "c2", "columns": {"z": "c3", "d": "c4"}}


def read(data, **options):
    return WORK.kind.read(data, DataOptions(**options))


CHECKSUM = read(FOLDER / "work.csv").checksum


@pytest.mark.parametrize(
    "arguments",
    [
        "headerless.txt --no-header --id c1 --time c2 --column z=c3 --column d=c4",
        "headerless.txt --no-header --column id=c1 --column t=c2 --column z=c3 --column d=c4>0",
        "two_keys.csv --id shop,line",
    ],
)
def test_the_command_gives_the_fit_of_the_plain_file(arguments):
    name, *flags = arguments.split()
    fit = ddc("estimate", FOLDER / "work.ddc", FOLDER / name, *flags, "--json").json
    assert fit["estimates"] == pytest.approx({"a": 0.4782, "b": 0.3251, "p": 0.5413}, abs=5e-5)
    assert (fit["observations"], fit["warnings"]) == (480, [])


@pytest.mark.parametrize(
    ("top", "row"),
    [
        ("", "{},{},{},{}"),
        ("\n\n", "{}, {}, {}, {}"),
        ("sep=;\n", "{};{};{},0;{};1,5"),
        ("# id t z d\n", "  {}   {}\t{} {}  "),
        ("\ufeff", "{}\t{}\t{}\t{}\tNew York, 1"),
        ("", "{} {} {},0 {}"),
        ("", '"{}"|"{}"|{}|{}|'),
        ("", "{:.7e} {:.7e} {:.7e} {:.7e}"),
    ],
)
def test_the_separator_is_found_with_no_header_to_go_by(tmp_path, top, row):
    lines = [row.format(*cells) for cells in NUMBERS.to_numpy().tolist()]
    (path := tmp_path / "data").write_text(top + "\n".join(lines) + "\n\n", encoding="utf-8")
    panel = read(path, **BY_PLACE)
    assert (panel.checksum, panel.rows[0]) == (CHECKSUM, 1 + top.count("\n"))


def test_workbooks_matrices_and_frames_go_by_place_too(tmp_path):
    NUMBERS.to_excel(tmp_path / "data.xlsx", header=False, index=False, startrow=2)
    scipy.io.savemat(tmp_path / "data.mat", {"panel": NUMBERS.to_numpy(), "beta": 0.9})
    for data in (tmp_path / "data.xlsx", tmp_path / "data.mat", FOLDER / "work.sav", NUMBERS):
        assert read(data, **BY_PLACE).checksum == CHECKSUM
    for data in (tmp_path / "data.xlsx", FOLDER / "headerless.txt"):
        with pytest.raises(DataError, match=r"first row is all numbers.* `no_header=True`"):
            read(data)
    NUMBERS.to_excel(tmp_path / "data.xlsx", header=False, index=False, startcol=1)
    with pytest.raises(DataError, match="the table starts at `c2`"):
        read(tmp_path / "data.xlsx", **BY_PLACE)
    with pytest.raises(DataError, match="look like a row of its data"):
        read(pd.read_csv(FOLDER / "headerless.txt", sep=" "), **BY_PLACE)


@pytest.mark.parametrize("row", ["1 2 1", "1 2 1 1 1", "Total"])
def test_a_row_of_another_width_is_refused(tmp_path, row):
    (path := tmp_path / "data.txt").write_text(f"1 1 2 1\n{row}\n1 3 2 1\n1 4 2 0\n")
    with pytest.raises(DataError, match=r"row 2: \d cells?, but most rows have 4"):
        read(path, **BY_PLACE)


def test_several_columns_name_an_agent():
    frame = pd.read_csv(FOLDER / "two_keys.csv")
    for id_ in ("shop,line", "Shop, line", ["shop", "line"]):
        assert read(frame, id=id_).checksum == CHECKSUM
    with_comma = frame.rename(columns={"shop": "shop, town"})
    for id_ in ("shop, town,line", ["shop, town", "line"]):
        assert read(with_comma, id=id_).checksum == CHECKSUM
    whole = frame.assign(**{"shop,line": frame["shop"]})
    assert read(whole, id="shop,line", where="line == 0").ids.tolist() == sorted(set(frame["shop"]))


def test_the_parts_of_an_id_are_kept_apart_and_must_be_there():
    frame = pd.DataFrame({"a": ["1", "11", "x, y", "x"], "b": ["11", "1", "z", "y, z"]})
    frame = frame.assign(t=1, z=0, d="out")
    assert len(set(read(frame, id="a,b").ids)) == 4
    with pytest.raises(DataError, match="row 1, column `a,b`: the id, or a part of it, is missing"):
        read(frame.assign(b=["1", None, "2", "3"]), id="a,b")
    with pytest.raises(DataError, match="no column `c`"):
        read(frame, id="a,c")


def test_a_command_with_a_data_option_reads_as_estimate_does(tmp_path):
    text = WORK.text.replace("categorical([p / 2, p / 2, 1 - p])", "empirical(z)")
    (model := tmp_path / "counted.ddc").write_text(text)
    flags = ["--no-header", "--id", "c1", "--time", "c2", "--column", "z=c3", "--column", "d=c4"]
    bare = ddc("solve", model, "--data", FOLDER / "headerless.txt", *flags, "--json")
    assert (
        bare.json["rows"]
        == ddc("solve", model, "--data", FOLDER / "work.csv", "--json").json["rows"]
    )
    assert "add `--data FILE`" in ddc("simulate", model, "--no-header").err
