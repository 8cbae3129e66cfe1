"""The estimators for games, against published estimates, closed forms and simulated data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import ddclang
from ddclang.data.public.sets import wholesale_clubs
from ddclang_numpy.estimators.games.inversion import NewtonInversion

METHODS = ("nfxp", "epl", "npl", "ccp", "min-distance", "pob", "gmm")
TWO_FIRMS = ddclang.load("pesendorfer_schmidt_dengler2008")
EQUILIBRIA = [  # P(active) after (out, out), (out, in), (in, out), (in, in)
    [[0.73263, 0.61348, 0.80021, 0.75153], [0.27573, 0.42045, 0.22279, 0.29380]],
    [[0.61528, 0.31229, 0.83091, 0.60595], [0.52806, 0.83983, 0.30309, 0.57760]],
    [[0.57557, 0.30451, 0.84231, 0.59481], [0.57557, 0.84231, 0.30451, 0.59481]],
]
GAMES = {
    "first, an outer shock, a threshold and a stop": ddclang.load("pakes_ostrovsky_berry").text,
    "counts, market noise and a shock in the payoff": """
players 3 symmetric
param fc = -1
param rn = 1
param ec = 1.5
param stay = 0.7 in (0, 1)
market state size in {1, 2}
market noise same ~ bernoulli(stay)
state incumbent in {0, 1}
shock lucky ~ bernoulli(0.3)
shock eps[active] ~ gumbel()
action active in {0, 1}
let profit = fc + size + 2 * lucky - rn * log(1 + sum(active over rivals))
payoff = active * (profit - ec * (1 - incumbent)) + eps[active]
next incumbent = active
next size = if same then size else 3 - size
discount 0.9
""",
    "a horizon": TWO_FIRMS.text.replace("= 2.4", "= 1.2").replace("= 0.2", "= 0.8")
    + "horizon 3\ninitial incumbent ~ bernoulli(0.5)\nterminal = incumbent\n",
}


def flat(values):
    return np.hstack(list(values.values())).astype(float)


def away(model):
    return model.set({name: 0.6 * np.array(x) for name, x in model.parameters.items()})


@cache
def simulated(name):
    model = ddclang.parse(GAMES[name])
    return model, model.simulate(1500, 3 if "horizon" in name else 8, seed=1)


@pytest.mark.parametrize(
    ("method", "published"),
    [
        ("npl", [-0.1346, -0.1286, -0.1967, 0.1055, 0.1385, 8.8616]),
        ("epl", [-0.1364, -0.1299, -0.1971, 0.1056, 0.1368, 8.8555]),
        ("nfxp", [-0.1364, -0.1299, -0.1971, 0.1056, 0.1368, 8.8555]),
    ],
)
def test_the_published_estimates_for_wholesale_clubs(clubs_folder, method, published):
    model = ddclang.load("wholesale_clubs")
    fit = model.estimate(wholesale_clubs(clubs_folder), method=method)
    assert fit.converged
    assert flat(fit.estimates) == pytest.approx(published, abs=1e-4)
    columns = {"incumbent": "lactive", "size": "pop"}
    raw = model.set(fc=[0, 0, 0], rs=0, rn=0, ec=1).estimate(
        clubs_folder / "clubstore_county.csv", method, id="market", time="year", columns=columns
    )
    assert raw.data_checksum == fit.data_checksum
    assert flat(raw.estimates) == pytest.approx(flat(fit.estimates), abs=1e-5)


@pytest.mark.parametrize("name", GAMES)
def test_each_method_recovers_a_game(name):
    model, data = simulated(name)
    fits = {method: away(model).estimate(data, method=method) for method in METHODS}
    best = flat(fits["nfxp"].std_errors)
    for fit in fits.values():
        errors = flat(fit.std_errors)
        assert fit.converged and not fit.warnings
        assert (abs(flat(fit.estimates) - flat(model.parameters)) < 3.5 * errors).all()
        assert ((errors > 0.9 * best) & (errors < 1.5 * best)).all()
    assert flat(fits["epl"].estimates) == pytest.approx(flat(fits["nfxp"].estimates), abs=1e-5)
    assert fits["epl"].loglik == pytest.approx(fits["nfxp"].loglik, abs=1e-6)


def population(policy):
    """Return the rows of 1,000 markets in each state, at exactly an equilibrium's frequencies."""
    names = ["incumbent1", "incumbent2", "active1", "active2"]
    table = pd.DataFrame(np.ndindex(2, 2, 2, 2), columns=names)
    chance = np.repeat(np.transpose(policy), 4, axis=0)
    return table.assign(n=1000 * np.where(table[names[2:]], chance, 1 - chance).prod(axis=1))


@pytest.mark.parametrize("policy", EQUILIBRIA)
def test_the_data_pick_the_equilibrium(policy):
    for method in METHODS:
        fit = away(TWO_FIRMS).estimate(
            population(policy), method=method, weights="n", first_stage="frequency"
        )
        assert fit.converged, method
        assert flat(fit.estimates) == pytest.approx([1.2, 2.4, 0.2], abs=1e-3), method


def test_npl_does_not_run_off_to_a_worse_fixed_point():
    data = TWO_FIRMS.simulate(100, 20, seed=0)  # spectral steps alone end at competition = 1.7
    npl, epl = (TWO_FIRMS.estimate(data, method=method) for method in ("npl", "epl"))
    assert flat(npl.estimates) == pytest.approx(flat(epl.estimates), abs=0.05)


def test_the_likelihood_with_first_is_the_lectures():
    model, data = simulated(next(iter(GAMES)))
    fit = model.estimate(data)
    sigma, gamma, beta = *flat(fit.estimates), 0.9
    stay = np.full(2, 0.5)
    for _ in range(300):
        moves = np.array([[1 - gamma, gamma], [1 - stay[1], stay[1]]])
        flow = np.array([1, 0.3]) + beta * (1 - stay) * sigma
        ahead = np.linalg.solve(np.eye(2) - beta * moves, moves @ flow)
        stay = (stay + 1 - np.exp(-ahead / sigma)) / 2
    rows = data.assign(
        kept=data.active * data.stay, new=(1 - data.active) * data.stay
    ).groupby(["id", "t"])[["active", "kept", "new"]].sum()  # fmt: skip
    chance = stay[rows.active - 1]
    total = rows.kept * np.log(chance) + (rows.active - rows.kept) * np.log(1 - chance)
    entry = np.where(rows.new, gamma / (2 - rows.active).clip(1), 1 - gamma)  # one entrant at most
    assert fit.loglik == pytest.approx(total.sum() + np.log(entry)[rows.active < 2].sum())


def test_pob_solves_the_lectures_moment_condition_for_a_monopoly():
    model = ddclang.parse(GAMES[next(iter(GAMES))].replace("2 symmetric", "1"))
    data = pd.DataFrame({"active1": [1] * 100 + [0] * 50, "stay1": [1] * 92 + [0] * 48 + [1] * 10})
    sigma = brentq(lambda s: 1 - np.exp(-(10 + 9 * 0.08 * s) / s) - 0.92, 1, 100)
    assert flat(model.estimate(data, method="pob").estimates) == pytest.approx([sigma, 0.2])


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ccp"},
        {"method": "npl", "steps": 3},
        {"method": "npl"},
        {"method": "pob"},
        {"method": "min-distance"},
        {"method": "gmm"},
        {"method": "gmm", "instruments": "incumbent"},
    ],
    ids=str,
)
def test_standard_errors_match_the_influence_of_each_row(options):
    """On a population's own frequencies, the sandwich is the delta method's variance."""
    model, table = TWO_FIRMS, population(EQUILIBRIA[1])
    counts = table.n.to_numpy()
    options = {**options, "first_stage": "frequency", "weights": "n"}

    def fit(weights, **more):
        return model.estimate(table.assign(n=weights), **{**options, **more})

    centre = fit(counts)
    assert flat(centre.estimates) == pytest.approx(flat(model.parameters), abs=1e-3)
    moved = np.array([flat(fit(counts + 0.2 * row, se="none").estimates) for row in np.eye(16)])
    influence = (moved - flat(centre.estimates)) / 0.2
    assert flat(centre.std_errors) == pytest.approx(np.sqrt(counts @ influence**2), rel=0.01)


@pytest.mark.study
def test_the_studies_serve_games(tmp_path):
    model = TWO_FIRMS.set(competition=1.5, entry=1.0)
    data = model.simulate(300, 5, seed=3)
    fit = model.estimate(data, se="cluster", starts=2, workers=1)
    drawn = model.estimate(data, method="ccp", se="bootstrap", reps=20, workers=1)
    assert drawn.details["bootstrap"] == {"reps": 20, "failed": 0, "over": "markets"}
    assert flat(drawn.std_errors) == pytest.approx(flat(fit.std_errors), rel=0.5)
    fit.save(tmp_path / "fit.json")
    assert model.with_estimates(tmp_path / "fit.json").parameters == fit.estimates


def test_identification_is_checked_without_data():
    assert not TWO_FIRMS.check(identification=True).warnings
    model = ddclang.parse(
        TWO_FIRMS.text.replace("= monopoly -", "= monopoly + k -") + "param k = 0"
    )
    assert "`monopoly`, `k` are not identified" in model.check(identification=True).warnings[0]


def test_a_method_that_cannot_serve_says_which_can():
    with pytest.raises(ddclang.Error, match=r"not for games(?s:.*)`epl`"):
        TWO_FIRMS.estimate(pd.DataFrame(), method="hmss")
    with pytest.raises(ddclang.Error, match="it is for games"):
        ddclang.load("rust1987").estimate(pd.DataFrame(), method="epl")
    with pytest.raises(ddclang.Error, match="continuous action `x`"):
        ddclang.load("hashmi_van_biesebroeck2012").estimate(pd.DataFrame(), method="npl")
    drawn = TWO_FIRMS.text.replace("let profit =", "let profit = first(incumbent >= 0) +")
    model = ddclang.parse(drawn).set(competition=1.5, entry=1.0)
    data = model.simulate(1000, 5, seed=4)
    with pytest.raises(ddclang.Error, match="whether or not it is `first`"):
        model.estimate(data, method="ccp")
    fit = model.estimate(data, method="epl")
    assert (abs(flat(fit.estimates) - flat(model.parameters)) < 3.5 * flat(fit.std_errors)).all()


def test_alternatives_that_share_their_shock_are_reported_and_not_searched(monkeypatch):
    model = ddclang.parse(
        "players 2 symmetric\nparam a = 0.5\nstate x in 0..1\naction d in 0..1\naction e in 0..1\n"
        "shock eps[d] ~ normal()\npayoff = a * d - d * e * x + eps[d]\nnext x = d\ndiscount 0.9"
    )
    steps, inverse = [], NewtonInversion._inverse
    monkeypatch.setattr(
        NewtonInversion, "_inverse", lambda *given: steps.append(1) or inverse(*given)
    )
    fit = model.estimate(model.simulate(agents=50, periods=4), "ccp")
    assert "in 4 states no values give the first stage's probabilities" in fit.warnings[0]
    assert len(steps) < 200  # what one search that fails takes
