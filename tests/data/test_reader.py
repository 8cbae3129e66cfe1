import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from ddclang.errors import DataError, OptionError
from ddclang.ir.variables import REALS, Domain, integers

LONG = "id,t,x,d\n2,1,5,keep\n1,2,1,replace\n1,1,0,keep\n1,4,3,\n2,2,,keep\n"


def test_rows_are_sorted_and_only_consecutive_periods_are_joined(read):
    panel = read(LONG)
    assert panel.ids.tolist() == [1, 2]
    assert panel.agent.tolist() == [0, 0, 0, 1, 1]
    assert panel.period.tolist() == [1, 2, 4, 1, 2]
    assert panel.rows.tolist() == [4, 3, 5, 2, 6]
    assert panel.codes["x"].tolist() == [0, 1, 3, 5, -1]
    assert panel.codes["d"].tolist() == [0, 1, -1, 0, 0]
    assert panel.moves["x"].tolist() == [1, -1, -1, -1, -1]
    assert panel.has_move.tolist() == [True, False, False, True, False]
    assert "1 gap between" in panel.warnings[0]


def test_place_names_rows_as_the_user_sees_them(read):
    panel = read(LONG)
    assert panel.place([0]).endswith("data.csv, row 4")
    assert panel.place([0, 3, 4]).endswith("data.csv, rows 2, 4 and 6")
    assert panel.place(panel.codes["d"] == 1).endswith("row 3")
    frame = pd.DataFrame({"x": range(8), "d": "keep"}, index=range(10, 18))
    assert read(frame).place(range(8)) == "the data frame, rows 10, 11, 12, 13, 14 and 3 more"


def test_an_agent_taken_twice_becomes_two(read):
    panel = read(LONG)
    drawn = panel.take_agents([1, 0, 1])
    assert drawn.agents == 3
    assert drawn.agent.tolist() == [0, 0, 1, 1, 1, 2, 2]
    assert drawn.codes["x"].tolist() == [5, -1, 0, 1, 3, 5, -1]
    assert drawn.checksum != panel.checksum == panel.take_agents([0, 1]).checksum
    assert pickle.loads(pickle.dumps(drawn)).checksum == drawn.checksum


def test_a_panel_needs_no_pandas():
    code = "import sys, ddclang.data.panel; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_frame_is_left_alone_and_its_index_can_hold_the_keys(read, tmp_path):
    expected = read(LONG).checksum
    frame = pd.read_csv(tmp_path / "data.csv")
    for form in (frame, frame.set_index(["id", "t"]), frame.convert_dtypes(), frame.astype(object)):
        before = form.copy()
        assert read(form).checksum == expected
        pd.testing.assert_frame_equal(form, before)


def test_which_columns_are_read(read, bus, variable):
    more = [
        variable("eps", "shock", REALS),
        variable("kind", "trait", integers(1, 2), hidden=True),
        variable("step", "noise", integers(0, 2)),
        variable("luck", "noise", REALS),
        variable("y", "observe", REALS),
    ]
    panel = read("id,t,x,d,step,y,eps\n1,1,0,keep,2,0.25,?\n1,2,2,keep,,NA,?\n", bus + more)
    assert list(panel.codes) == ["x", "d", "step"]
    np.testing.assert_equal(panel.numbers, {"y": [0.25, np.nan]})
    with pytest.raises(DataError, match=r'no column `y`.*columns={"y": COL}'):
        read(LONG, bus + more)


def test_columns_can_be_renamed(read):
    text = LONG.replace("id,t,x,d", "Bus,Month,miles,d")
    options = {"id": "bus", "time": "month", "columns": {"x": "miles"}}
    assert read(text, **options).checksum == read(LONG).checksum
    with pytest.raises(DataError, match=r"no column `buss`: did you mean `Bus`"):
        read(text, **options | {"id": "buss"})
    with pytest.raises(OptionError, match="reads no `z`"):
        read(LONG, columns={"z": "x"})


def test_a_name_in_another_case_can_be_another_variable(read, variable):
    variables = [variable("T", "state", integers(0, 9))]
    assert read("id,T,t\n1,7,1\n1,3,2\n", variables).moves["T"].tolist() == [3, -1]
    assert "no time column" in read("id,T\n1,7\n1,3\n", variables).warnings[0]


@pytest.mark.parametrize(
    ("text", "moves", "agents", "warning"),
    [
        ("x,d\n1,keep\n2,keep\n", [-1, -1], 2, "no moves were used"),
        ("x,d,next_x\n1,keep,4\n2,keep,\n", [4, -1], 2, None),
        ("t,x,d\n2,1,keep\n1,2,keep\n", [1, -1], 1, None),
        ("t,x,d\n1,1,keep\n2,2,keep\n1,2,keep\n", [-1, -1, -1], 3, "--id"),
        ("id,x,d\n1,1,keep\n2,5,keep\n1,2,keep\n", [2, -1, -1], 2, "order of the file"),
        ("id,x,d,next_x\n1,1,keep,3\n1,5,keep,\n", [3, -1], 1, None),
        ("id,t,x,d,next_x\n1,1,1,keep,3\n1,2,5,keep,6\n", [3, 6], 1, "differs"),
    ],
)
def test_moves_without_both_keys(read, text, moves, agents, warning):
    panel = read(text)
    assert (panel.moves["x"].tolist(), panel.agents) == (moves, agents)
    assert panel.has_move.tolist() == [move >= 0 for move in moves]
    assert warning in panel.warnings[0] if warning else not panel.warnings


def test_a_repeated_period_names_both_rows(read):
    with pytest.raises(DataError, match="rows 3 and 7: both are id `1` in period `2`"):
        read(LONG + "1,2.0,0,keep\n")


def test_a_horizon_makes_time_the_models_t(read):
    assert read("id,t,x,d\n1,3,0,keep\n1,4,0,keep\n", horizon=4).period.tolist() == [3, 4]
    with pytest.raises(DataError, match=r"row 5, column `t`: `4`.*from 1 to 3"):
        read(LONG, horizon=3)
    with pytest.raises(DataError, match="`time"):
        read("id,x,d\n1,0,keep\n", horizon=3)


def test_a_trait_is_constant(read, variable):
    variables = [variable("k", "trait", integers(1, 2))]
    assert read("id,t,k\n1,1,\n1,2,2\n2,1,\n", variables).codes["k"].tolist() == [1, 1, -1]
    with pytest.raises(DataError, match="rows 2 and 4: the trait `k` changes"):
        read("id,t,k\n1,1,1\n1,2,\n1,3,2\n", variables)


def test_a_wide_file_equals_the_long_one(read, bus, variable):
    variables = [*bus, variable("k", "trait", integers(1, 2))]
    long = read("id,t,x,d,k\n1,9,0,0,2\n1,10,1,1,2\n1,11,3,,2\n2,9,5,0,1\n", variables)
    wide = "id,k,X10,x9,x11,d_9,d_10\n2,1,NA,5,NA,0,\n1,2,1,0,3,0,1\n3,1,,,,,\n"
    assert read(wide, variables).checksum == long.checksum
    assert read("x1,x2,d1,d2\n1,2,0,0\n3,4,1,1\n").moves["x"].tolist() == [2, -1, 4, -1]
    with pytest.raises(DataError, match="row 3, column `x2`: `44`"):
        read("x1,x2,d1,d2\n1,2,0,0\n3,44,1,1\n")
    with pytest.raises(DataError, match="only one for `d`"):
        read("x1,x2,d\n1,2,0\n")


@pytest.mark.parametrize(
    ("ids", "agents", "warning"),
    [
        (["007", "7"], 2, "different agents"),
        (["7", "7.0"], 1, None),
        (["NA", "ZA"], 2, "taken as an id"),
        (["1.1", "1.10"], 2, None),
        (["9007199254740993", "9007199254740992"], 2, None),
        (["1" * 25, "1" * 24 + "2"], 2, None),
    ],
)
def test_ids_are_neither_merged_nor_lost(read, ids, agents, warning):
    panel = read(f"id,t,x,d\n{ids[0]},1,0,keep\n{ids[1]},2,0,keep\n")
    assert panel.agents == agents
    assert warning in panel.warnings[0] if warning else not panel.warnings


@pytest.mark.parametrize(
    ("row", "message"),
    [(",1", "id is missing"), ("NA,1", "id is missing"), ("3,.", "period is missing")],
)
def test_a_row_needs_its_keys(read, row, message):
    with pytest.raises(DataError, match=f"row 7, column .*{message}"):
        read(f"{LONG}{row},0,keep\n")


def test_weights_and_extras(read):
    text = "id,t,x,d,w,z,town\n1,2,0,keep,0,1.5,b\n1,1,0,keep,2.5,NA,a\n"
    panel = read(text, weights="w", extras=["z", "town", "id"])
    assert panel.weights.tolist() == [2.5, 0]
    np.testing.assert_equal(panel.extras, {"z": [np.nan, 1.5], "town": [0, 1], "id": [1, 1]})
    for bad in ("-1", "", "many"):
        with pytest.raises(DataError, match="row 3, column `w`"):
            read(text.replace("2.5", bad), weights="w")


def cells(*values):
    return "id,t,v\n" + "".join(f"1,{t},{value}\n" for t, value in enumerate(values, 1))


def numbers(*values):
    return Domain("set", size=len(values), listed=values)


@pytest.mark.parametrize(
    ("domain", "values", "labels", "expected"),
    [
        (["keep", "replace"], [" KEEP ", "Replace", "NA", "."], {}, [0, 1, -1, -1]),
        (["keep", "replace"], ["0", "1.0", "TRUE", "false"], {}, [0, 1, 1, 0]),
        (["keep", "replace"], ["1", "2.0"], {1: "keep", "2": "Replace"}, [0, 1]),
        (["keep", "replace"], ["K", "replace", "-9"], {"k": "keep", -9: "NA"}, [0, 1, -1]),
        (["yes", "no"], ["true", "false"], {}, [0, 1]),
        (["none", "NA", "some"], ["None", "NA", "", "."], {}, [0, 1, -1, -1]),
        (["a", "A"], ["A", "a"], {}, [1, 0]),
        (numbers(1, 0), ["true", "no", "1"], {}, [0, 1, 0]),
        (numbers(0.1, 2.5), ["2.50", "1e-1"], {}, [1, 0]),
        (integers(-1, 1), ["−1", "+1", "low"], {"low": 0}, [0, 2, 1]),
        (integers(0, 1), ["1", "2"], {1: 0, 2: 1}, [0, 1]),
        (integers(0, 127), ["127"], {}, [127]),
    ],
)
def test_values(read, variable, domain, values, labels, expected):
    panel = read(cells(*values), [variable("v", "action", domain)], labels={"v": labels})
    assert panel.codes["v"].tolist() == expected


@pytest.mark.parametrize(
    ("domain", "values", "message"),
    [
        (["keep", "replace"], [1, 2], 'labels={"v": {1: "keep", 2: "replace"}}'),
        (["a", "b", "c"], [1, 2], 'labels={"v": {0: "a", 1: "b", 2: "c"}}'),
        (["yes", "no"], [0, 1], 'labels={"v": {1: "yes", 0: "no"}}'),
        (["keep", "replace"], [0, 1, 2], "row 4, column `v`: `2` is not one"),
        (["keep", "replace"], ["keep", "replce"], "did you mean `replace`"),
        (integers(0, 9), [1, 2.5], "row 3, column `v`: `2.5` is not one"),
        (integers(0, 9), [10], "`10` is not one of the values of `v`, 0..9"),
        (Domain("grid", 0, 1, 3), ["inf"], "not a number"),
        (Domain("interval", 0, 1, closed=(False, True)), [1, 0], "row 3"),
        (Domain("counts"), [3, 0.5], "row 3"),
    ],
)
def test_values_that_are_refused(read, variable, domain, values, message):
    with pytest.raises(DataError, match=message):
        read(cells(*values), [variable("v", "action", domain)])


def test_a_code_that_the_labels_option_omits_is_not_taken_as_a_position(read):
    with pytest.raises(DataError, match="`0` is not one"):
        read("x,d\n1,1\n1,0\n", labels={"d": {1: "keep", 2: "replace"}})
    with pytest.raises(OptionError, match="`kept` is not a value of `d`"):
        read(LONG, labels={"d": {1: "kept"}})


def test_a_grid_takes_the_nearest_point(read, variable):
    panel = read(cells(0.2, 0.3, 1, 7, -1), [variable("v", "state", Domain("grid", 0, 1, 3))])
    assert panel.codes["v"].tolist() == [0, 1, 2, 2, 0]
    assert "2 values lie far beyond the ends" in panel.warnings[0]


GROUPS = (
    "id,t,x,d,group,town,day\n1,1,0,0,1,Oslo,1980-01-01\n2,1,1,1,2,New York,1981-01-01\n"
    "3,1,2,1,4,oslo,1982-01-01\n4,1,3,1,,Rome,\n"
)


@pytest.mark.parametrize(
    ("where", "ids"),
    [
        ("group == 4", [3]),
        ("not group in {1, 2}", [3]),
        ("group not in 2..3 and x > -1", [1, 3]),
        ("group == 1 or x % 2 == 1", [1, 2, 4]),
        ("town == OSLO", [1, 3]),
        ("'New York' == town", [2]),
        ('town in {Rome, "new york"}', [2, 4]),
        ('day >= "1981-01-01"', [2, 3]),
    ],
)
def test_where(read, where, ids):
    assert read(GROUPS, where=where).ids.tolist() == ids


def test_where_reports_rows_it_cannot_judge_and_spares_the_rows_it_drops(read):
    panel = read(GROUPS + "5,1,99,junk,9,,\n", where="group < 9")
    assert panel.ids.tolist() == [1, 2, 3]
    assert "missing in 1 row" in panel.warnings[0]


@pytest.mark.parametrize(
    ("where", "error", "message"),
    [
        ("grop == 4", OptionError, "did you mean `group`"),
        ("town == Olso", OptionError, "never holds `Olso`"),
        ("group ==", OptionError, "^where:1"),
        ("__import__('os')", OptionError, "cannot be used"),
        ("town > 3", DataError, "not a number"),
        ("group == 7", DataError, "no row"),
    ],
)
def test_where_errors(read, where, error, message):
    with pytest.raises(error, match=message):
        read(GROUPS, where=where)


def test_a_blank_row_among_separate_observations_is_reported(read):
    panel = read("x,d,note\n1,keep,\n,,lost\n2,keep,\n\n")
    assert len(panel) == 2
    assert "row 3: left out" in panel.warnings[0]
