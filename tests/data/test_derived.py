"""Derived columns, against pandas and against loops written out."""

import numpy as np
import pandas as pd
import pytest

import ddclang
from ddclang import DataError, OptionError
from ddclang.options import DataOptions

MODEL = ddclang.parse("""
    const scale = 10
    const fee[d] = [3, 7]
    param a = 0.5
    state z in 0..2
    shock eps[d] ~ gumbel()
    action d in {none, work}
    payoff = (d == work) * a * z + eps[d]
    next z ~ categorical([0.3, 0.3, 0.4])
    discount 0.9
""")
NAN = np.nan
# In the order of the panel. The first agent lacks period 4.
ROWS = pd.DataFrame(
    {
        "id": [1, 1, 1, 1, 2, 2],
        "t": [1, 2, 3, 5, 2, 3],
        "z": [0, 1, 2, 1, 0, 2],
        "d": ["work", "none", "work", None, "none", "work"],
        "x": [4, NAN, 0, -1, 9, 16],
    }
)
SHUFFLED = ROWS.iloc[[4, 2, 0, 5, 3, 1]]


def read(data=SHUFFLED, extras=(), model=MODEL, **options):
    return model.kind.read(data, DataOptions(**options), extras)


def derived(text, data=SHUFFLED, before=(), **options):
    return read(data, ["y"], columns={**dict(before), "y": text}, **options).extras["y"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x", [4, NAN, 0, -1, 9, 16]),
        ("x > 0", [1, NAN, 0, 0, 1, 1]),
        ("not x > 0 or z == 1", [0, 1, 1, 1, 0, 0]),
        ("x > 0 and z == 1", [0, NAN, 0, 0, 0, 0]),
        ("x^0 + 0 * x", [1, NAN, 1, 1, 1, 1]),
        ("max(x, 1)", [4, NAN, 1, 1, 9, 16]),
        ("x in {0, 9}", [0, NAN, 1, 0, 1, 0]),
        ("lag(z)", [NAN, 0, 1, NAN, NAN, 0]),
        ("lag(z, 2)", [NAN, NAN, 0, 2, NAN, NAN]),
        ("lead(z + t)", [3, 5, NAN, NAN, 5, NAN]),
        ("lead(lag(z))", [0, 1, NAN, NAN, 0, NAN]),
        ("missing(lag(x))", [1, 0, 1, 1, 1, 0]),
        ("missing(d)", [0, 0, 0, 1, 0, 0]),
        ("lag(d) == work", [NAN, 1, 0, NAN, NAN, 0]),
        ("d != none", [1, 0, 1, NAN, 0, 1]),
        ("if x > 0 then sqrt(x) else 0", [2, NAN, 0, 0, 3, 4]),
        ("if x < 0 then NA else x / scale", [0.4, NAN, 0, NAN, 0.9, 1.6]),
        ("if missing(x) then 0 else x", [4, 0, 0, -1, 9, 16]),
        ("match d { work: 5, else: z }", [5, 1, 5, NAN, 0, 5]),
        ("fee[d] * 2", [14, 6, 14, NAN, 6, 14]),
        ("z * 0.1 + 0.2 == 0.3", [0, 1, 0, 1, 0, 0]),
        ("scale", [10] * 6),
    ],
)
def test_an_expression_has_its_value_in_each_row(text, expected):
    np.testing.assert_allclose(derived(text), expected)


def test_lags_agree_with_a_merge_on_a_ragged_panel_of_months():
    rng = np.random.default_rng(0)
    months = pd.period_range("1999-01", periods=30, freq="M")
    frame = pd.DataFrame([(i, m) for i in "abcdefg" for m in months], columns=["id", "month"])
    frame = frame.assign(z=0, d="work", x=rng.normal(size=len(frame))).sample(120, random_state=1)
    for text, periods in (("lag(x)", 1), ("lag(x, 12)", 12), ("lead(x, 3)", -3)):
        moved = frame.assign(month=frame["month"] + periods)
        merged = frame[["id", "month"]].merge(moved, how="left").sort_values(["id", "month"])
        np.testing.assert_array_equal(derived(text, frame, time="month"), merged["x"])


def test_a_column_may_use_an_earlier_one_and_its_own_header():
    before = {"x": "x + 1", "step": "x - lag(x)", "z": "2 - z"}
    found = derived("step * 10 + z", before=before)
    np.testing.assert_array_equal(found, [NAN, NAN, NAN, NAN, NAN, 70])
    with pytest.raises(OptionError, match="only those before it"):
        read(columns={"z": "w + 0", "w": "x * 0"})


def test_headers_win_over_expressions_and_may_trade_places():
    frame = ROWS.rename(columns={"x": "z-1"})
    np.testing.assert_array_equal(derived("z-1", frame), ROWS["x"])
    swapped = read(ROWS.rename(columns={"z": "d", "d": "z"}), columns={"z": "d", "d": "z"})
    assert swapped.checksum == read().checksum


def test_the_models_labels_stand_for_the_files_codes():
    coded = ROWS.assign(d=[2, 1, 2, -9, 1, 2])
    labels = {"d": {1: "none", 2: "work", -9: "NA"}}
    np.testing.assert_array_equal(
        derived("lag(d) == work", coded, labels=labels), [NAN, 1, 0, NAN, NAN, 0]
    )
    assert len(read(coded, labels=labels, where="d == work")) == 3
    for text in ("x > 0", "if x > 0 then work else none", 'if x > 0 then "work" else "none"'):
        assert read(columns={"d": text}).codes["d"].tolist() == [1, -1, 0, 0, 1, 1]
    either = read(coded.assign(d=coded["d"] * 5), labels={"d": {5: "none", 10: "work", -45: "NA"}})
    assert either.codes["d"].tolist() == [1, 0, 1, -1, 0, 1]


def test_a_code_for_missing_is_not_computed_with_in_silence():
    coded = ROWS.assign(z=[0, -9, 2, 1, 0, 2])
    labels = {"z": {-9: "NA"}}
    np.testing.assert_array_equal(derived("z + 1", coded, labels=labels), [1, NAN, 3, 2, 1, 3])
    panel = read(coded, columns={"z": "max(z, 0)"}, labels=labels)
    assert "code-in-expression" in [warning.code for warning in panel.warnings]


def test_derived_columns_serve_as_keys_and_in_where():
    packed = ROWS.assign(key=ROWS["id"] * 100 + ROWS["t"]).drop(columns=["id", "t"])
    columns = {"who": "floor(key / 100)", "t": "key % 100", "before": "lag(z)"}
    panel = read(packed, columns=columns, id="who", where="not missing(before)", cluster="who")
    assert (panel.rows.tolist(), panel.cluster.tolist()) == ([1, 2, 5], [0, 0, 1])
    assert read(where="lag(z) == 0").rows.tolist() == [1, 5]
    with pytest.raises(OptionError, match="cannot use them"):
        read(columns={"t": "lag(z)"})


def test_a_lag_reaches_rows_that_where_leaves_out():
    frame = pd.concat([ROWS, pd.DataFrame({"id": ["Total"], "t": ["all"], "z": [6]})])
    found = derived("lag(z)", frame.reset_index(drop=True), where='id != "Total" and t >= 3')
    np.testing.assert_array_equal(found, [1, NAN, 0])


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("log(x)", r"rows 2 and 3: the derived column `y` fails, since `log\(x\)`"),
        ("1 / z", "rows 0 and 4: the derived column `y` fails"),
        ("lead(sqrt(x - 1))", "row 2: "),
        ("missing(sqrt(x))", "row 3: "),
        ("exp(x * 100)", "rows 4 and 5"),
        ("d + 1", "rows 0, 2 and 5, column `d`: `work` is not a number"),
        ("match z { 0: 1, 1: 2 }", "rows 2 and 5: .* no entry"),
        ("x +", "no column `x \\+`"),
    ],
)
def test_a_failure_is_named_with_its_row(text, said):
    with pytest.raises(DataError, match=said):
        derived(text)


def test_a_failure_counts_only_in_a_row_that_is_used():
    np.testing.assert_allclose(derived("sqrt(x)", where="x >= 0"), [2, 0, 3, 4])
    with pytest.raises(DataError, match="row 3: the derived column `y`"):
        derived("sqrt(x)", where="y > 1")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("xx + 1", "no column `xx`"),
        ("a * x", "is a parameter"),
        ("lag(x, -1)", "whole number"),
        ("lag(x, z)", "no fixed number"),
        ("log(x, 2)", "takes 1 argument"),
        ("mean(x)", "cannot be used"),
        ("x == NA", "write `missing"),
        ("z == work", "is a label"),
    ],
)
def test_a_mistake_in_an_expression_is_explained(text, said):
    with pytest.raises(OptionError, match=said):
        derived(text)


def test_a_column_that_nothing_uses_is_refused():
    with pytest.raises(OptionError, match="reads no `zz`"):
        read(columns={"zz": "x + 1"})


def test_a_lag_needs_one_row_for_each_agent_and_period():
    twice = pd.concat([ROWS.assign(group=1), ROWS.assign(group=2)], ignore_index=True)
    with pytest.raises(DataError, match="rows 0 and 6: both are one agent"):
        derived("lag(z)", twice, where="group == 1")
    found = derived("lag(z)", twice, where="group == 1", id=["group", "id"])
    np.testing.assert_array_equal(found, derived("lag(z)"))
    with pytest.raises(DataError, match="no id or time column"):
        derived("lag(z)", ROWS.drop(columns=["id", "t"]))


def test_a_wide_file_has_an_expression_for_each_period():
    wide = pd.DataFrame({"h1": [0, NAN], "h2": [5, 0], "h3": [0, 8], "k": [1, 2]})
    panel = read(wide, columns={"d": "h > 0", "z": "k * (lag(d) == work)"})
    assert panel.period.tolist() == [1, 2, 3, 2, 3]
    assert panel.codes["d"].tolist() == [0, 1, 0, 0, 1]
    assert panel.codes["z"].tolist() == [-1, 0, 1, -1, 0]


def test_in_a_game_a_lag_is_the_same_players():
    game = ddclang.load("pesendorfer_schmidt_dengler2008")
    frame = game.simulate(agents=5, periods=6, seed=1)
    (state,), (action,) = (
        [v.name for v in vs] for vs in (game.kind.program.states, game.kind.program.actions)
    )
    expected = read(frame, model=game, where="t > 1").checksum
    long = frame.drop(columns=state).sample(frac=1, random_state=0)
    wide = long.pivot(index=["id", "t"], columns="player", values=action).add_prefix(action)
    for data in (long, wide):
        for columns in ({state: f"lag({action})"}, {}):
            assert read(data, model=game, columns=columns, where="t > 1").checksum == expected


def test_a_right_side_that_could_mean_two_things_gets_a_warning():
    hidden = read(extras=["y"], columns={"z": "2 - z", "y": "z"})
    np.testing.assert_array_equal(hidden.extras["y"], ROWS["z"])
    by_place = {"id": "c1", "t": "c2", "z": "2", "d": "c4"}
    for panel in (hidden, read(no_header=True, columns=by_place)):
        assert "column-ambiguous" in [warning.code for warning in panel.warnings]
    with pytest.raises(DataError, match=r"did you mean `size \(m\)`"):
        read(ROWS.rename(columns={"z": "size (m)"}), columns={"z": "size (mm)"})


def test_a_stray_number_among_dates_does_not_empty_the_lags():
    dated = ROWS.assign(
        t=["2001-01-01", "2001-02-01", "2001-03-01", "7", "2001-02-01", "2001-03-01"]
    )
    with pytest.raises(DataError, match="is not a period"):
        derived("lag(z)", dated, where="x != -1")
