"""Rust's panel gives the same estimates however it is saved."""

import numpy as np
import pandas as pd
import pytest

import ddclang
from ddclang.data.files.writer import write_frame
from support.checks import flat

RUST = ddclang.load("rust1987")


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


def months(frame):
    days = (np.datetime64("1975-08") + frame["t"].to_numpy(int)).astype("M8[s]")
    return frame.assign(t=days)


def wide(frame):
    table = frame.pivot(index="id", columns="t", values=["mileage", "decision", "step"])
    return table.set_axis([f"{name}{t}" for name, t in table.columns], axis=1).reset_index()


def unkeyed(frame):
    return frame.assign(next_mileage=frame.groupby("id")["mileage"].shift(-1)).drop(
        columns=["id", "t"]
    )


def counted(frame):
    rows = unkeyed(frame).astype(object)
    return rows.groupby(list(rows), dropna=False).size().rename("n").reset_index()


def floats(frame):
    return frame.astype({"mileage": float, "step": float, "t": float})


FORMS = {
    "byte-order mark": lambda f: csv(f).encode("utf-8-sig"),
    "UTF-16": lambda f: csv(f, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "code page": lambda f: csv(f.assign(id="Büs " + f["id"].astype(str))).encode("cp1252"),
    "decimal commas": lambda f: csv(floats(f), sep=";", decimal=",").encode(),
    "title and blank rows": lambda f: ("Madison\n\n" + csv(f).replace("\n", "\n\n")).encode(),
    "case and spaces": lambda f: csv(f).upper().replace(",", " , ").encode(),
    "1.0 and NA": lambda f: csv(floats(f), na_rep="NA").encode(),
    "dots": lambda f: csv(f, na_rep=".").encode(),
    "unsorted": lambda f: csv(f.sample(frac=1, random_state=0)).encode(),
    "gaps": lambda f: csv(f.assign(t=f["t"] + 5 * (f["t"] > 50))).encode(),
    "months as dates": lambda f: csv(months(f), date_format="%d.%m.%Y").encode(),
    "wide": lambda f: csv(wide(f)).encode(),
    "no id or time": lambda f: csv(unkeyed(f)).encode(),
}


@pytest.fixture(scope="module")
def same(buses):
    clean = RUST.estimate(buses())

    def check(data, **options):
        fit = RUST.estimate(data, **options)
        assert fit.observations == 4292
        assert fit.loglik == pytest.approx(-3304.155, abs=1e-3)
        np.testing.assert_allclose(flat(fit.estimates), flat(clean.estimates), rtol=1e-9)
        np.testing.assert_allclose(flat(fit.std_errors), flat(clean.std_errors), rtol=1e-9)

    return check


@pytest.mark.parametrize("form", FORMS)
def test_text_as_people_save_it(buses, same, tmp_path, form):
    (path := tmp_path / "bus.csv").write_bytes(FORMS[form](buses()))
    same(path)


@pytest.mark.parametrize("ending", ["csv", "tsv", "csv.gz", "tsv.gz", "rds", "parquet", "xlsx"])
def test_each_format(buses, same, tmp_path, ending):
    write_frame(buses(), path := tmp_path / f"bus.{ending}")
    same(path)


def test_statas_labels_and_months(buses, same, tmp_path):
    frame = months(floats(buses()))
    frame["decision"] = frame["decision"].astype(object).map({"keep": 1, "replace": 2})
    labels = {"decision": {1: "Keep", 2: "Replace"}}
    path = tmp_path / "bus.dta"
    frame.to_stata(path, write_index=False, convert_dates={"t": "tm"}, value_labels=labels)
    same(path)


def test_weights_and_a_row_filter(buses, same):
    same(counted(buses()), weights="n")
    same(buses((1, 2, 3, 4)), where="group == 4")


def test_a_repeated_row_is_named(buses):
    with pytest.raises(ddclang.DataError, match="rows 7 and 4329"):
        RUST.estimate(pd.concat([buses(), buses().iloc[[7]]], ignore_index=True))
