"""Simulated markets, against the equilibrium that they play."""

import numpy as np
import pytest

import ddclang
from ddclang_numpy.games import equilibrium
from support.games import FISHERY, SYMMETRIC, text_of

PRESENCE = [0.49748, 0.52504, 0.55303, 0.58137, 0.61000]


def test_markets_start_from_the_long_run():
    frame = ddclang.load("aguirregabiria_mira2007").simulate(20_000, 2, seed=1)
    assert list(frame) == ["id", "t", "player", "size", "incumbent", "active"]
    assert frame.groupby(["id", "t"])["size"].nunique().max() == 1
    first, second = (frame[frame.t == t] for t in (1, 2))
    assert (first.active.to_numpy() == second.incumbent.to_numpy()).all()
    for name in ("incumbent", "active"):
        assert first.groupby("player")[name].mean().tolist() == pytest.approx(PRESENCE, abs=0.012)


def test_an_empty_market_gets_one_entrant_with_chance_gamma_and_never_two():
    frame = ddclang.load("pakes_ostrovsky_berry").simulate(2000, 50, seed=1, latent=True)
    markets = frame.groupby(["id", "t"])[["active", "stay", "first"]].sum()
    empty = markets[markets.active == 0]
    assert set(empty.stay) == {0, 1}
    assert set(empty["first"]) == {1}
    assert empty.stay.mean() == pytest.approx(0.2, abs=0.01)
    staying = markets.groupby("active").stay.mean()
    assert staying[2] / 2 == pytest.approx(0.876321, abs=0.006)


def test_moves_use_all_the_players_actions():
    frame = ddclang.parse(FISHERY).simulate(50, 20, latent=True)
    assert frame.player[:2].tolist() == ["north", "south"]
    stock, born, fish, worn = (
        frame[name].to_numpy().reshape(50, 20, 2) for name in ("stock", "born", "fish", "worn")
    )
    after = np.clip(stock + born - fish.sum(axis=2, keepdims=True), 0, 2)
    assert (stock[:, 1:] == after[:, :-1]).all()
    assert (worn[:, 1:] == fish.prod(axis=2, keepdims=True)[:, :-1]).all()


@pytest.mark.parametrize("case", SYMMETRIC)
def test_each_form_of_a_game_simulates_the_same_markets(case, monkeypatch):
    body = SYMMETRIC[case] + "\ninitial q ~ bernoulli(0.3)" * (case == "prices")

    def means(players):
        frame = ddclang.parse(text_of(players, body)).simulate(4000, 3, seed=2)
        markets = frame.drop(columns=["t", "player"]).groupby("id").mean()
        return markets.mean(), markets.sem()

    named, error = means("3")
    assert ((means("3 symmetric")[0] - named).abs() < 5 * error).all()
    monkeypatch.setattr(equilibrium, "MOST_TABULATED", 0)
    assert ((means("3 symmetric")[0] - named).abs() < 5 * error).all()
