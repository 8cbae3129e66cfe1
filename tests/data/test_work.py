"""One simulated panel, as several programs saved it, through the commands."""

from pathlib import Path

import pytest

import ddclang
from support.checks import ddc

FOLDER = Path(__file__).parent / "work"
WORK = ddclang.load(FOLDER / "work.ddc")


@pytest.mark.parametrize(
    "name",
    [
        *("work.csv", "labelled.dta", "labelled.rds", "integer64.rds", "zstd.rds"),
        *("berlin_monthly.rds", "london_monthly.rds", "london_daily.rds"),
        *("unused_addna.rds", "unused_inf_date.rds", "unused_scale.rds"),
        *("work.mat", "work.sav", "work.xpt"),
    ],
)
def test_every_file_gives_the_same_fit(name):
    fit = WORK.estimate(FOLDER / name, se="none")
    assert fit.estimates == pytest.approx({"a": 0.4782, "b": 0.3251, "p": 0.5413}, abs=5e-5)
    assert (fit.observations, list(fit.warnings)) == (480, [])


def test_rows_are_chosen_by_the_date_in_the_files_time_zone():
    berlin, plain = (
        WORK.estimate(FOLDER / name, where='t >= "2002-01-01"', se="none")
        for name in ("berlin_monthly.rds", "monthly.csv")
    )
    assert (berlin.observations, berlin.estimates) == (240, plain.estimates)


def test_statas_years_are_periods_of_a_horizon():
    formatted, plain = (
        ddc("estimate", FOLDER / "years.ddc", FOLDER / name, "--first-period", 1990, "--json")
        for name in ("year_ty.dta", "year_plain.dta")
    )
    assert (formatted.status, formatted.json["estimates"]) == (0, plain.json["estimates"])


def test_a_loaded_table_has_thousands_separators():
    rows = ddc("solve", FOLDER / "fees.ddc", "--json").json["rows"]
    assert [row["value"] for row in rows] == [950.5, 2400, 12500]


def test_a_loaded_table_has_a_column_named_na():
    assert ddc("check", FOLDER / "na.ddc").status == 0
    assert ddclang.load(FOLDER / "na.ddc").constants["f"] == [1, 3]
