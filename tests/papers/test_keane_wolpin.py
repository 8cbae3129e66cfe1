"""Keane and Wolpin's models, against values from separate solvers."""

import pytest

import ddclang

START = {"t": 1, "xa": 0, "xb": 0, "s": 10, "enrolled": 1}
THREE = {
    **dict.fromkeys(["a_aa", "b_bb", "b_aa"], 0),
    **{"a0": 8, "a_s": 0.07, "a_a": 0.055, "b0": 7.9, "b_s": 0.07, "b_a": 0.055, "b_b": 0.06},
    **{"edu0": 5000, "tuition": 5000, "reentry": 20_000, "home0": 21_500},
    **{"sd_a": 1, "sd_b": 1, "sd_edu": 7000, "sd_home": 8500},
}
CORRELATED = """mvnormal([0, 0, 0, 0],
    [[1, 0.5, 0, 0], [0.5, 1, 0, 0], [0, 0, 1, -0.5], [0, 0, -0.5, 1]])"""


def data_set(name):
    model = ddclang.load("keane_wolpin1994")
    if name == "one":
        return model
    text = model.text.replace("normal()", CORRELATED).replace("subsidy = 500", "subsidy = 2000")
    return ddclang.parse(text).set(THREE)


@pytest.mark.parametrize(
    ("name", "value", "shares"),
    [
        ("one", 358_446, [0.391, 0.104, 0.494, 0.011]),
        ("three", 515_930, [0.159, 0.032, 0.772, 0.037]),
    ],
)
def test_the_first_year_of_1994(name, value, shares):
    solution = data_set(name).solve(START)
    row = solution.to_frame()
    assert solution.states == 163_410
    assert row["value"][0] == pytest.approx(value, rel=5e-4)
    assert row.filter(like="P(").iloc[0].tolist() == pytest.approx(shares, abs=2e-3)


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "effects"), [("one", [1.456, -3.319, 2.060]), ("three", [1.70, -1.29, -0.23])]
)
def test_the_college_subsidy(name, effects):
    cases = data_set(name).counterfactual().scenarios
    found = [cases["college"][stat] - cases["baseline"][stat] for stat in cases["baseline"]]
    assert found == pytest.approx(effects, abs=0.03)


@pytest.mark.study
def test_each_types_value_in_1997():
    rows = ddclang.load("keane_wolpin1997").solve({"t": 1, "s": 10, "ten": 1}).to_frame()
    assert rows["value"].tolist() == pytest.approx([215_990, 146_330, 102_245, 190_940], rel=1e-3)
