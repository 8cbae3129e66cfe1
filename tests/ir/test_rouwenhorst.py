"""Rouwenhorst's chain against the textbook's recursion, and on each route that a move takes."""

import numpy as np
import pandas as pd
import pytest

import ddclang
from ddclang.ir.rouwenhorst import RouwenhorstMass, matrices
from support.gradients import assert_derivatives

WORK = """
param rho = 0.8 in (-1, 1)
param cost = 0.5
state  z in grid(-1, 3, 5)
shock  eps[work] ~ gumbel()
action work in {0, 1}
payoff = work * (z - cost) + eps[work]
next z ~ rouwenhorst(rho)
discount 0.9
stat centre = mean(z)
stat square = mean((z - 1)^2)
stat product = mean((z - 1) * (next(z) - 1))
"""


def textbook(size, rho):
    """Add four shifted copies of the smaller matrix, and halve the inner rows."""
    p = (1 + rho) / 2
    chain = np.array([[p, 1 - p], [1 - p, p]])
    for n in range(3, size + 1):
        larger = np.zeros((n, n), dtype=chain.dtype)
        larger[:-1, :-1] += p * chain
        larger[:-1, 1:] += (1 - p) * chain
        larger[1:, :-1] += (1 - p) * chain
        larger[1:, 1:] += p * chain
        larger[1:-1] /= 2
        chain = larger
    return chain


def as_markov(text, rho):
    return text.replace("rouwenhorst(rho)", f"markov({textbook(5, rho).tolist()})")


@pytest.mark.parametrize("size", [2, 3, 7, 40])
@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.5, 0.999])
def test_the_matrix_and_its_derivatives_are_the_textbooks(size, rho):
    def slope(at):
        return textbook(size, at + 1e-30j).imag / 1e-30

    found = [matrices(size - 1, np.array([rho]), order)[0] for order in range(3)]
    assert found[0] == pytest.approx(textbook(size, rho), abs=1e-14)
    assert found[1] == pytest.approx(slope(rho), abs=1e-12)
    assert found[2] == pytest.approx((slope(rho + 1e-6) - slope(rho - 1e-6)) / 2e-6, abs=1e-5)


def test_each_entry_may_have_its_own_autocorrelation():
    generator = np.random.default_rng(0)
    rho = generator.uniform(-1, 1, 60)
    i, j = generator.integers(200, size=(2, 60))
    found = RouwenhorstMass.compute(199, i, j, rho, 0)
    for k in (0, rho.argmin(), rho.argmax()):
        assert found[k] == pytest.approx(textbook(200, rho[k])[i[k], j[k]], rel=1e-9, abs=1e-149)


@pytest.mark.parametrize("rho", [-0.5, 0.8, 0.995])
def test_the_long_run_has_the_exact_moments(rho):
    result = ddclang.parse(WORK).set(rho=rho).counterfactual()
    found = result.to_frame().set_index("statistic")["value"]
    assert list(found[["centre", "square", "product"]]) == pytest.approx(
        [1, 2**2 / 4, rho], abs=1e-8
    )
    assert not result.warnings


def test_it_solves_and_simulates_as_its_matrix_does():
    model = ddclang.parse(WORK)
    listed = ddclang.parse(as_markov(WORK, 0.8))
    pd.testing.assert_frame_equal(model.solve().to_frame(), listed.solve().to_frame(), rtol=1e-10)
    pd.testing.assert_frame_equal(model.simulate(50, 9, seed=1), listed.simulate(50, 9, seed=1))


def panel_of(z, generator):
    """Work has no effect on the future, so the choice is a static logit."""
    work = generator.random(z.shape) < 1 / (1 + np.exp(0.5 - z))
    agent, period = np.indices(z.shape)
    columns = {"id": agent, "t": period + 1, "z": z, "work": work.astype(int)}
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()})


@pytest.mark.parametrize("method", ["nfxp", "mpec", "npl"])
def test_a_fit_on_the_points_maximizes_the_chains_likelihood(method):
    generator = np.random.default_rng(0)
    places = [generator.binomial(4, 0.5, 300)]
    for _ in range(9):
        places.append(generator.binomial(places[-1], 0.9) + generator.binomial(4 - places[-1], 0.1))
    places = np.array(places).T
    fit = ddclang.parse(WORK).set(rho=0.1).estimate(panel_of(places - 1.0, generator), method)

    def slope(rho):
        return np.log(textbook(5, rho + 1e-30j)[places[:, :-1], places[:, 1:]]).imag.sum() / 1e-30

    rho = fit.estimates["rho"]
    information = (slope(rho - 1e-6) - slope(rho + 1e-6)) / 2e-6
    assert abs(slope(rho) / information) < 1e-6
    assert abs(rho - 0.8) < 3 * information**-0.5


def test_between_the_points_it_is_the_normal_autoregression():
    generator = np.random.default_rng(0)
    z = [generator.normal(1, 1, 200)]
    for _ in range(5):
        z.append(generator.normal(1 + 0.8 * (z[-1] - 1), 0.6))
    panel = panel_of(np.array(z).T, generator)
    normal = WORK.replace("rouwenhorst(rho)", "normal(1 + rho * (z - 1), sqrt(1 - rho^2))")
    models = [ddclang.parse(text + "initial z = 1") for text in (WORK, normal)]
    ours, theirs = (model.estimate(panel) for model in models)
    assert ours.estimates == pytest.approx(theirs.estimates)
    assert ours.loglik == pytest.approx(theirs.loglik)
    paths = [model.simulate(20, 5, seed=1, off_grid="exact") for model in models]
    pd.testing.assert_frame_equal(*paths)


def test_the_likelihood_has_exact_derivatives_where_the_choice_moves_the_persistence():
    model = ddclang.parse(WORK.replace("rouwenhorst(rho)", "rouwenhorst(rho - 0.5 * work)"))
    assert_derivatives(model, model.simulate(50, 8, seed=1))


@pytest.mark.parametrize("state", ["market state", "state"])
def test_a_game_moves_as_with_its_matrix(state):
    text = WORK.split("stat centre")[0].replace("state  z", f"players 2 symmetric\n{state} z")
    text = text.replace("z - cost", "z - cost - sum(work over rivals)")
    games = [ddclang.parse(each) for each in (text, as_markov(text, 0.8))]
    pd.testing.assert_frame_equal(*(game.solve().to_frame() for game in games), rtol=1e-8)
    panel = games[0].simulate(100, 8, seed=1)
    fit = games[0].estimate(panel, "nfxp")
    listed = ddclang.parse(as_markov(text, fit.estimates["rho"])).estimate(panel, "nfxp", fix="rho")
    assert fit.converged
    assert fit.loglik == pytest.approx(listed.loglik, abs=1e-6)


def test_a_hidden_state_is_filtered_as_with_its_matrix():
    text = WORK.replace("state  z", "hidden state z")
    panel = ddclang.parse(text).simulate(100, 6, seed=1)
    fit = ddclang.parse(text).estimate(panel)
    listed = ddclang.parse(as_markov(text, fit.estimates["rho"])).estimate(panel, fix="rho")
    assert fit.converged
    assert fit.loglik == pytest.approx(listed.loglik, abs=1e-7)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("grid(-1, 3, 5)", "loggrid(-1, 3, 5)", "evenly spaced"),
        ("grid(-1, 3, 5)", "{0, 1, 3}", "evenly spaced"),
        ("grid(-1, 3, 5)", "grid(-1, 3, 501)", "from 2 to 500 points"),
        ("rouwenhorst(rho)", "rouwenhorst(1)", "above -1 and below 1, and it is 1"),
        ("rouwenhorst(rho)", "rouwenhorst(-2 * rho)", "above -1 and below 1, and it is -1.6"),
        ("rouwenhorst(rho)", "rouwenhorst(rho, 1)", "1 argument"),
        ("discount", "initial z ~ rouwenhorst(rho)\ndiscount", "is for a `next` rule"),
    ],
)
def test_what_is_no_such_chain_is_refused(old, new, message):
    with pytest.raises(ddclang.ModelError, match=message):
        ddclang.parse(WORK.replace(old, new)).solve()
