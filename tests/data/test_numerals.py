"""Value labels that are numbers, as Stata's `encode` and R's factors leave them."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from ddclang.ir.variables import integers

FROM_ZERO = {1: "0", 2: "1", 3: "2"}


@pytest.fixture(params=["dta", "sav"])
def saved(request, tmp_path):
    """Saves three periods of one agent, with the value labels given for each column."""

    def save(labels, **columns):
        frame = pd.DataFrame({"id": 1, "t": [1, 2, 3], "x": [1, 3, 2], "d": [0, 1, 0], **columns})
        path = tmp_path / f"data.{request.param}"
        write = pyreadstat.write_dta if request.param == "dta" else pyreadstat.write_sav
        write(frame.dropna(axis=1, how="all"), str(path), variable_value_labels=labels)
        return path

    return save


def test_labels_that_are_numbers_are_read_with_a_warning(read, saved):
    panel = read(saved({"x": FROM_ZERO}))
    assert panel.codes["x"].tolist() == [0, 2, 1]
    (warning,) = panel.warnings
    assert (warning.code, warning.names) == ("numeric-labels", ("x",))
    assert "`0` for the code 1. The labels were read" in warning


@pytest.mark.parametrize("labels", [{1: "10", 2: "20", 3: "30"}, {1: "0", 2: "1", 3: "2 or more"}])
def test_codes_are_read_with_a_warning_where_the_labels_cannot_be(read, saved, labels):
    panel = read(saved({"x": labels}))
    assert panel.codes["x"].tolist() == [1, 3, 2]
    assert "The codes were read" in panel.warnings[0]


@pytest.mark.parametrize("labels", [{1: "1", 2: "2", 3: "3"}, {1: "low", 2: "mid", 3: "high"}])
def test_labels_that_leave_no_doubt_give_no_warning(read, saved, labels):
    panel = read(saved({"x": labels}))
    assert (panel.codes["x"].tolist(), panel.warnings) == ([1, 3, 2], ())


def test_an_encoded_missing_value_is_missing(read, saved):
    assert read(saved({"x": {1: "0", 2: "7", 3: "NA"}})).codes["x"].tolist() == [0, -1, 7]


def test_the_labels_option_maps_either_reading(read, saved):
    path = saved({"d": {1: "0", 2: "1"}}, d=[1, 2, 1])
    for codes in ({0: "replace", 1: "keep"}, {1: "replace", 2: "keep"}):
        assert read(path, labels={"d": codes}).codes["d"].tolist() == [1, 0, 1]


def test_times_weights_instruments_and_filters_follow_the_labels(read, saved):
    alphabetical = {1: "10", 2: "11", 3: "9"}
    labels = {"t": alphabetical, "w": FROM_ZERO, "z": FROM_ZERO}
    path = saved(labels, w=[2, 3, 3], z=[3, 1, 2])
    panel = read(path, weights="w", extras=["z"])
    assert panel.codes["x"].tolist() == [2, 1, 3]
    assert panel.weights.tolist() == [2, 1, 2]
    assert panel.extras["z"].tolist() == [1, 2, 0]
    assert {warning.names[0] for warning in panel.warnings} == {"t", "w", "z"}
    assert read(path, where="z >= 1").codes["x"].tolist() == [2, 1]


def test_a_horizon_takes_the_codes_of_years_unless_it_is_told_the_first(read, saved):
    path = saved({"t": {1: "1991", 2: "1992", 3: "1993"}})
    assert read(path, horizon=5).period.tolist() == [1, 2, 3]
    assert read(path, horizon=5, first_period=1990).period.tolist() == [2, 3, 4]


def test_wide_columns_that_were_encoded_one_by_one(read, saved, variable):
    labels = {"x1": {1: "0", 2: "4"}, "x2": {1: "4", 2: "5"}}
    path = saved(labels, id=[1, 2, 3], t=np.nan, x=np.nan, x1=[1, 2, 1], x2=[1, 2, 2])
    panel = read(path, [variable("x", "state", integers(0, 9))])
    assert panel.codes["x"].tolist() == [0, 4, 4, 5, 0, 5]
