"""What is written stays text, reads back, and costs nothing when the disk is full."""

import csv
import errno
import io
import os
import sys
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import ddclang
from ddclang.cli import main
from ddclang.data.files.writer import write_frame
from ddclang.errors import OptionError
from ddclang.ir.variables import REALS
from support.checks import ddc

IDS = ["=1+1", "+a", "-b", "@c", "'=1+1", "'quoted'", "-5", "a\r=1"]
MODEL = """param a = 1
state x in 0..1
shock eps[d] ~ gumbel()
action d in {0, 1}
payoff = a * d * (x - 0.5) + eps[d]
next x ~ bernoulli(0.5)
discount 0.5
"""


@pytest.mark.parametrize("extension", [".csv", ".tsv.gz", ".parquet", ".dta", ".xlsx", ".rds"])
@pytest.mark.parametrize(
    "ids", [IDS[:-1], [2**40, 2**40 + 1], [2**53, 2**53 + 1]], ids=["text", "long", "longer"]
)
def test_ids_and_numbers_read_back_exactly(ids, extension, read, variable, tmp_path):
    y = np.random.default_rng(0).normal(size=len(ids)) / 3
    write_frame(pd.DataFrame({"id": ids, "t": 1, "y": y}), path := tmp_path / f"out{extension}")
    panel = read(path, [variable("y", "observe", REALS)])
    assert dict(zip(panel.ids.tolist(), panel.numbers["y"], strict=True)) == dict(
        zip(ids, y, strict=True)
    )


def test_no_cell_of_a_csv_file_starts_a_formula(tmp_path):
    write_frame(pd.DataFrame({"=id": pd.Categorical(IDS), "y": -1.5}), tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        cells = [row[0] for row in csv.reader(file)]
    assert cells == ["'=id", "'=1+1", "'+a", "'-b", "'@c", "''=1+1", "'quoted'", "-5", "a\r=1"]


def test_text_that_a_workbook_cannot_hold_is_refused(tmp_path):
    with pytest.raises(OptionError, match="control characters"):
        write_frame(pd.DataFrame({"id": ["a\x01"]}), tmp_path / "out.xlsx")


def test_posterior_ids_stay_text(tmp_path):
    text = "hidden trait kind in {0, 1}\n" + MODEL.replace("(x - 0.5)", "(x - kind)")
    (model := tmp_path / "m.ddc").write_text(text)
    frame = ddclang.parse(text).simulate(2, 30)
    frame["id"] = np.where(frame["id"] == frame["id"].min(), "=1+1", "b")
    frame.to_csv(data := tmp_path / "data.csv", index=False)
    types = tmp_path / "types.csv"
    ddc("estimate", model, data, "--posterior", types, "--fix", "kind_shares", "--se", "none")
    assert pd.read_csv(types)["id"].tolist() == ["'=1+1", "b"]


@contextmanager
def no_room():
    """Let no file grow past a few bytes. Python ignores the signal, so a write fails."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.ddc").write_text(MODEL.replace(" = ", "   =  "))
    ddclang.load("m.ddc")
    return "m.ddc"


@pytest.mark.parametrize(
    "command",
    [
        *(f"simulate m.ddc --agents 3 --out old.{end}" for end in ("csv", "csv.gz", "parquet")),
        *(f"simulate m.ddc --agents 3 --out old.{end}" for end in ("dta", "xlsx", "rds")),
        "solve m.ddc --out old.json",
        "solve m.ddc --plot old.pdf",
        "show m.ddc --out old.tex",
        "fmt m.ddc",
        "new other.ddc",
        "montecarlo m.ddc --reps 2 --agents 20 --checkpoint folder",
    ],
)
@pytest.mark.filterwarnings("ignore:.*WorksheetWriter")  # openpyxl's own scratch file
def test_a_full_disk_is_an_error_and_loses_no_file(command, model, tmp_path):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    if (target := command.split()[-1]).startswith("old"):
        (tmp_path / target).write_text("earlier")
    before = files()
    with no_room():
        run = ddc(*command.split())
    assert run.status == 2
    assert run.err.startswith(f"error: cannot write {target}")
    assert "Free some space" in run.err
    assert files() == before


class FullStream(io.StringIO):
    def write(self, text):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_full_standard_output_is_an_error_and_the_file_is_still_saved(model, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stdout", FullStream())
    monkeypatch.setattr(sys, "stderr", errors := io.StringIO())
    with pytest.raises(SystemExit, match="2"):
        main(["solve", model, "--out", "values.csv"])
    assert errors.getvalue().startswith("error: cannot write standard output: No space left")
    assert len(pd.read_csv(tmp_path / "values.csv")) == 2
