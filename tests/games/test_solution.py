"""A game's solution, as a user sees it."""

import json
import pickle

import pytest

import ddclang
from support.games import FISHERY, SYMMETRIC, text_of

PENNIES = """
players 2
action heads in {0, 1}
payoff = (if player == 1 then 1 else -1) * (heads == sum(heads over rivals)) + 0.1 * heads
discount 0.5
"""


def test_symmetric_players_are_listed_in_the_order_given():
    model = ddclang.load("hashmi_van_biesebroeck2012").set(firms=3)
    solution = model.solve()
    assert solution.gain < 1e-3
    rows = solution.at(xi="[-1.4,-1.4,-1.4]").to_dict()["rows"]
    assert [row["player"] for row in rows] == [1, 2, 3]
    assert rows[0]["state"] == {"xi": [-1.4] * 3}
    assert rows[2]["value"] == pytest.approx(15057.163, rel=1e-6)
    assert rows[2]["policy"]["x"] == pytest.approx(1.300833, abs=1e-6)
    price, share = rows[0]["policy"]["price"], 1091.7473 / 50000 / (rows[0]["policy"]["price"] - 1)
    assert (price - 1) / price == pytest.approx(1 / (3.925 * (1 - share)))
    mixed, rising = (solution.at(xi=xi).to_frame() for xi in ([0.2, -3, -1], [-3, -1, 0.2]))
    assert mixed["value"].tolist() == rising["value"][[2, 0, 1]].tolist()
    assert rising["value"].is_monotonic_increasing
    assert mixed["xi[1]"].tolist() == [0.2] * 3
    assert pickle.loads(pickle.dumps(solution)).to_dict() == solution.to_dict()


def test_part_of_a_state_selects_the_same_rows_with_and_without_symmetry(tmp_path):
    named, alike = (
        ddclang.parse(text_of(players, SYMMETRIC["prices"])).solve({"t": 2, "q": [1, 0, 1]})
        for players in ("3", "3 symmetric")
    )
    named.plot(tmp_path / "named.png")
    known = {json.dumps([r["player"], r["state"]]): r for r in named.to_dict()["rows"]}
    rows = alike.to_dict()["rows"]
    assert (len(known), len(rows)) == (8 * 3, 6 * 3)
    for row in rows:
        twin = known[json.dumps([row["player"], row["state"]])]
        assert row["value"] == pytest.approx(twin["value"])
        assert row["policy"]["p"] == pytest.approx(twin["policy"]["p"])


def test_the_search_lists_equilibria_and_one_can_be_simulated():
    model = ddclang.load("pesendorfer_schmidt_dengler2008")
    solution = model.solve({"incumbent": [0, 1]}, starts=20)
    listed = solution.to_dict()["equilibria"]
    chances = [each["rows"][0]["policy"]["active"]["1"] for each in listed]
    assert sorted(chances) == pytest.approx([0.22279, 0.30309, 0.30451, 0.31229, 0.61348], abs=1e-5)
    assert solution.to_frame()["equilibrium"].tolist() == [1, 1, 2, 2, 3, 3, 4, 4, 5, 5]
    assert "found 5 equilibria" in solution.summary()
    frame = model.simulate(400, 50, equilibrium=2, starts=4)
    second = model.solve({"incumbent": 0}, equilibrium=2, starts=4).to_frame()["P(active=1)"]
    empty = frame[frame.groupby(["id", "t"]).incumbent.transform("sum") == 0]
    assert empty.groupby("player").active.mean().tolist() == pytest.approx([*second], abs=0.03)
    assert abs(second[0] - second[1]) > 0.08  # the first equilibrium is symmetric
    with pytest.raises(ddclang.Error, match="no equilibrium 6: 3 starts found"):
        model.solve(starts=3, equilibrium=6)


def test_a_game_with_no_pure_equilibrium_says_so():
    model = ddclang.parse(PENNIES)
    solution = model.solve()
    assert not solution.converged
    assert "pure strategies may not exist" in solution.warnings[0]
    with pytest.raises(ddclang.Error, match="pure strategies may not exist"):
        model.simulate()


def test_a_slot_must_stay_in_its_domain_after_a_stop():
    text = ddclang.load("pakes_ostrovsky_berry").text.replace("= stay", "= 2 * stay - 1")
    for run in (ddclang.parse(text).check, ddclang.parse(text).solve):
        with pytest.raises(ddclang.ModelError, match="moves outside its domain"):
            run()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda game: game.solve({"worn": [0, 1, 1]}), "a list of 3, and there are 2 players"),
        (lambda game: game.solve({"stock": [0, 1]}), "its values are 0..2"),
        (lambda game: game.solve(solver="policy"), "use one of `pakes-mcguire`"),
        (lambda game: game.simulate(starts=5), "no effect here without `equilibrium`"),
        (lambda game: game.simulate(markets=5), "`agents` counts the markets"),
        (lambda game: ddclang.load("rust1987").solve(starts=5), "has no `players`"),
    ],
)
def test_options_that_do_not_fit_are_refused(call, message):
    with pytest.raises(ddclang.Error, match=message):
        call(ddclang.parse(FISHERY))


def test_check_and_show_describe_the_game():
    found = " ".join(ddclang.parse(text_of("3 symmetric", SYMMETRIC["prices"])).check().structure)
    assert "counted by their states" in found
    assert "static Nash equilibrium in `p`" in found
    model = ddclang.parse(FISHERY)
    assert "told apart, since the players differ" in model.check().structure[0]
    assert "s = (stock, worn of each player)" in model.show()
    assert r"\sum_{\text{rivals}} \mathit{fish}" in model.show("latex")


@pytest.mark.parametrize(
    ("term", "hint"),
    [
        ("sum(x over rival)", "write `over rivals` or `over players`"),
        ("x[south]", "`sum(x * (player == north) over players)`"),
        ("rivals", "`sum(1 over rivals)` counts"),
        ("sum(x)", "`sum(e over rivals)`"),
    ],
)
def test_a_slip_in_naming_rivals_gets_the_form_that_works(term, hint):
    text = "players {north, south}\nstate x in 0..1\naction a in 0..1\nnext x = a\ndiscount 0.9\n"
    with pytest.raises(ddclang.ModelError) as caught:
        ddclang.parse(f"{text}payoff = a * {term}")
    assert hint in str(caught.value)
