"""States with no column, against the simulator's own record of them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ddclang
from ddclang import DataError
from ddclang.options import DataOptions

FOLDER = Path(__file__).parent / "work"
TENURE = (FOLDER / "tenure.ddc").read_text()
RULE = "min(years + (d == work), 5)"


def read(model, data, **options):
    return model.kind.read(data, DataOptions(**options))


def years(text, rows, **options):
    """Each row is an id, a period and a choice, as in "a1w"."""
    choices = {"w": "work", "o": "out", "-": None}
    cells = [(row[0], int(row[1]), choices[row[2]]) for row in rows.split()]
    panel = read(ddclang.parse(text), pd.DataFrame(cells, columns=["id", "t", "d"]), **options)
    return panel.codes["years"].tolist(), {w.code: str(w) for w in panel.warnings}


def test_experience_gives_the_fit_of_a_counted_column():
    model = ddclang.parse(TENURE)
    frame = pd.read_csv(FOLDER / "work.csv")
    worked = frame["d"] == "work"
    counted = frame.assign(years=(worked.groupby(frame["id"]).cumsum() - worked).clip(upper=5))
    fit = model.estimate(FOLDER / "work.csv")
    assert (fit.estimates, fit.observations) == (model.estimate(counted).estimates, 480)
    for where in ("t >= 4", "years < 5"):
        assert (
            read(model, frame, where=where).checksum == read(model, counted, where=where).checksum
        )


def test_where_applies_after_a_lag():
    fit = ddclang.load(FOLDER / "lag.ddc").estimate(FOLDER / "work.csv", where="t >= 2", se="none")
    assert fit.observations == 460


def test_states_may_rest_on_each_other_on_traits_and_on_the_period():
    model = ddclang.parse("""
        horizon 8
        trait kind in 1..2
        state z in 0..2
        state last in {out, work}
        state before in {out, work}
        state run in 0..9
        state total in 0..30
        shock eps[d] ~ gumbel()
        action d in {out, work}
        payoff = (d == work) * (z - 0.1 * run) + eps[d]
        next z ~ categorical([0.3, 0.3, 0.4])
        next last = d
        next before = last
        next run = if d == last then min(run + 1, 9) else 0
        next total = min(total + next(z) * (t > 2) + kind * (before == work), 30)
        initial kind ~ categorical([0.5, 0.5])
        initial z = 0
        initial last = out
        initial before = out
        initial run = 0
        initial total = kind
        discount 0.9
    """)
    frame = model.simulate(40, seed=1)
    bare = frame.drop(columns=["last", "before", "run", "total"]).sample(frac=1, random_state=0)
    wide = bare.pivot(index=["id", "kind"], columns="t", values=["z", "d"])
    wide.columns = [f"{name}{t}" for name, t in wide.columns]
    for data in (bare, wide):
        assert read(model, data).checksum == read(model, frame).checksum


def test_a_state_is_unknown_after_a_gap_or_a_missing_choice():
    found, said = years(TENURE, "a1w a2w a4w a5w b1w b2- b3w")
    assert found == [0, 1, -1, -1, 0, 1, -1]
    assert "3 rows (the data frame, rows 2, 3 and 6)" in said["derived-state-unknown"]


@pytest.mark.parametrize(
    "rule", [f"if d == work then {RULE} else 0", "(d == work) * min(years + 1, 5)"]
)
def test_a_reset_makes_it_known_again(rule):
    assert years(TENURE.replace(RULE, rule), "a1w a3w a4o a5w a6w")[0] == [0, -1, -1, 0, 1]


@pytest.mark.parametrize("horizon", ["", "horizon 9"])
def test_initial_is_not_given_to_an_agent_who_is_first_seen_late(horizon):
    found, said = years(TENURE + horizon, "a1w a2w b2w b3w")
    assert found == [0, 1, -1, -1]
    assert "not used for 1 agent first seen after" in said["derived-state-unknown"]
    assert years(TENURE + horizon, "a1w a2w a3o", where="t > 1")[0] == [1, 2]


def test_a_state_that_no_row_shows_needs_its_column():
    with pytest.raises(DataError, match="no column `years`, and no row"):
        years(TENURE + "horizon 9", "a2w a3w")
    with pytest.raises(DataError, match="no column `years`"):
        years(TENURE.replace("initial years = 0", ""), "a1w a2w")
    with pytest.raises(DataError, match="row 1, column `d`: `wrok`"):
        read(ddclang.parse(TENURE), pd.DataFrame({"t": [1, 2, 3], "d": ["out", "wrok", "out"]}))


def test_a_state_on_a_grid_is_matched_as_its_column_would_be():
    text = TENURE.replace("0..5", "grid(0, 4, 5)").replace(RULE, "0.7 * years + (d == work)")
    model = ddclang.parse(text)
    frame = pd.read_csv(FOLDER / "work.csv")
    stock = np.zeros(len(frame))
    for k in np.flatnonzero(frame["t"] > 1):
        stock[k] = 0.7 * stock[k - 1] + (frame["d"][k - 1] == "work")
    assert read(model, frame).checksum == read(model, frame.assign(years=stock)).checksum


def test_ids_that_only_where_tells_apart_still_give_a_lag():
    model = ddclang.load(FOLDER / "lag.ddc")
    frame = pd.read_csv(FOLDER / "work.csv")
    both = pd.concat([frame.assign(g=1), frame.assign(g=2, d="out")], ignore_index=True)
    assert read(model, both, where="g == 1").checksum == read(model, frame).checksum
    with pytest.raises(DataError, match="one agent in one period"):
        read(ddclang.parse(TENURE), both, where="g == 1")


def test_in_a_game_a_state_may_count_the_other_players():
    game = ddclang.parse("""
        players 3
        market state crowd in 0..3
        state beaten in 0..4
        shock eps[d] ~ gumbel()
        action d in {0, 1}
        payoff = d * (0.1 * crowd - 0.1 * beaten) + eps[d]
        next crowd = sum(d over players)
        next beaten = min(beaten + (1 - d) * max(d over rivals), 4)
        initial crowd = 0
        initial beaten = 0
        discount 0.5
    """)
    frame = game.simulate(agents=6, periods=7, seed=1)
    long = frame.drop(columns=["crowd", "beaten"]).sample(frac=1, random_state=0)
    wide = long.pivot(index=["id", "t"], columns="player", values="d").add_prefix("d")
    for data in (long, wide):
        assert read(game, data).checksum == read(game, frame).checksum
    short = read(game, long[(long["t"] != 2) | (long["player"] != 1)])
    assert set(short.period[short.codes["crowd"] < 0]) == {3}
