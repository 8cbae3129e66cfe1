"""A game's data, in each of their forms, and the terms that are read from them."""

import numpy as np
import pandas as pd
import pytest

import ddclang
from ddclang.estimation.maximum_likelihood import first_step
from ddclang.options import DataOptions, FitOptions

MODEL = ddclang.parse("""
players {ann, bob}
param cost = 1
param stay = 0.5 in (0, 1)
market state size in {1, 2}
market noise same ~ bernoulli(stay)
state incumbent in {0, 1}
shock eps[active] ~ gumbel()
action active in {0, 1}
payoff = active * (size - cost - sum(active over rivals) + incumbent) + eps[active]
next incumbent = active
next size = if same then size else 3 - size
discount 0.9
""")
WIDE = pd.DataFrame(
    [[7, 1, 1, 0, 0, 1, 0], [7, 2, 1, 1, 0, 1, 1], [7, 3, 2, 1, 1, 0, 1], [7, 4, 2, 0, 1, 0, 0],
     [9, 1, 2, 1, 1, 1, 0], [9, 2, 2, 1, 0, 1, 1]],
    columns=["id", "t", "size", "incumbent1", "incumbent2", "active1", "active2"],
)  # fmt: skip
LONG = pd.wide_to_long(WIDE, ["incumbent", "active"], ["id", "t"], "player").reset_index()


def task_of(data, model=MODEL, skip=False, **options):
    panel = model.kind.read(data, DataOptions(**options))
    return model.kind.task(panel, FitOptions(skip_impossible=skip))[0]


def test_every_form_gives_the_same_panel():
    labelled = WIDE.rename(columns=lambda c: c.replace("1", "_ann").replace("2", "_bob"))
    named = LONG.assign(firm=LONG.player.map({1: "Ann", 2: "bob"})).drop(columns="player")
    sparse = LONG.assign(size=LONG["size"].where(LONG.player == 2))
    prefixed = WIDE.rename(columns=lambda c: c.replace("incumbent", "lactive"))
    tasks = [
        *map(
            task_of, (WIDE, WIDE[::-1], labelled, LONG, LONG.sample(frac=1, random_state=0), sparse)
        ),
        task_of(named, player="firm"),
        task_of(prefixed, columns={"incumbent": "lactive"}),
    ]
    assert len({task.panel.checksum for task in tasks}) == 1
    assert tasks[0].alternative.tolist() == WIDE[["active1", "active2"]].to_numpy().tolist()
    # The player, the size, its own state, and its rival's.
    assert tasks[0].state[1].tolist() == [0b0010, 0b1001]


def test_a_markets_move_counts_once():
    task = task_of(LONG)
    theta = first_step(task).theta
    assert theta[1] == pytest.approx(3 / 4)
    found = task.sample.separate_likelihood(task.problem.space.bindings(theta)).value
    assert found == pytest.approx(3 * np.log(3 / 4) + np.log(1 / 4))


def test_what_is_missing_costs_only_the_terms_that_need_it():
    assert task_of(LONG).sample.observations == 12
    no_action = task_of(LONG.assign(active=LONG.active.mask(LONG.index == 0))).sample
    assert no_action.observations == 11
    assert any("1 choice was left out" in warning for warning in no_action.warnings)
    no_row = task_of(LONG[1:])
    assert no_row.sample.observations == 10
    assert "1 period of a market lacks a row" in no_row.panel.warnings[0]
    assert first_step(no_row).theta[1] == pytest.approx(3 / 4)
    assert task_of(LONG.drop(columns="incumbent")).sample.observations == 8
    assert task_of(WIDE, where="t > 1").sample.observations == 8
    assert task_of(LONG.assign(n=3), weights="n").sample.observations == 36


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (LONG.assign(size=LONG.player), {}, "`size` has two values in one market and period"),
        (LONG.assign(player=1), {}, "both are player `1` in one market and period"),
        (LONG.assign(player="eve"), {}, "is not one of the values of `player`"),
        (LONG.drop(columns="player"), {}, "Name the players' column with `player`"),
        (LONG.drop(columns=["id", "t"]), {}, "nothing says which rows"),
        (LONG, {"weights": "player"}, "different weights"),
        (LONG, {"market": "id"}, "`id` names the market's column"),
        (WIDE.drop(columns="active2"), {}, "2 players need"),
        (WIDE.assign(active3=0), {}, "2 players need"),
    ],
)
def test_bad_data_are_refused(data, options, message):
    with pytest.raises(ddclang.Error, match=message):
        task_of(data, **options)


@np.errstate(all="ignore")
def test_first_allows_one_entrant():
    model = ddclang.load("pakes_ostrovsky_berry")
    data = pd.DataFrame({"active1": 0, "active2": 0, "stay1": [0, 1, 1], "stay2": [0, 0, 1]})
    with pytest.raises(ddclang.Error, match="rules out 2 choices for all parameter values"):
        _ = task_of(data, model).sample
    assert task_of(data, model, skip=True).sample.observations == 4


def test_symmetric_players_may_have_any_names():
    model = ddclang.load("pakes_ostrovsky_berry")
    data = pd.DataFrame({"id": [1, 1, 2, 2], "t": 1, "player": [*"badc"], "active": 1})
    task = task_of(data.assign(stay=[1, 0, 0, 1]), model)
    assert task.alternative.tolist() == [[0, 1], [1, 0]]


def test_rows_of_one_player_alone_are_explained():
    with pytest.raises(ddclang.DataError, match=r"every player's state\. `id`"):
        MODEL.estimate(LONG[LONG.player == LONG.player[0]])
