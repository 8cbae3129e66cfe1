"""Which terms a panel gives the likelihood, and what is said of those left out."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ddclang
from conftest import ROOT
from support.checks import flat
from support.gradients import loglik

TEXT = (ROOT / "tests" / "zoo" / "machine.ddc").read_text()
MODEL = ddclang.parse(TEXT)
FRAME = MODEL.simulate(150, 10, seed=1)


def said(fit, words):
    return any(words in warning for warning in fit.warnings)


def test_an_empty_cell_leaves_out_just_the_terms_that_need_it():
    frame = FRAME.copy()
    frame.loc[3, "price"] = np.nan
    fit = MODEL.estimate(frame)
    assert fit.observations == len(frame) - 1
    assert said(fit, "1 choice was left out")
    assert said(fit, "2 moves of `price` were left out")
    assert not said(fit, "`age`")


def test_an_impossible_move_is_an_error_unless_it_is_skipped():
    frame = FRAME.copy()
    frame.loc[[8, 9], "price"] = [1, 3]
    frame.loc[7, "price"] = 2
    with pytest.raises(ddclang.DataError, match=r"rules out 1 move of `price`.*`skip_impossible"):
        MODEL.estimate(frame)
    assert said(MODEL.estimate(frame, skip_impossible=True), "They were left out")


def test_an_infeasible_choice_is_an_error_unless_it_is_skipped():
    model = ddclang.parse(TEXT + "require choice == keep or age > 3")
    count = ((FRAME["choice"] == "renew") & (FRAME["age"] <= 3)).sum()
    with pytest.raises(ddclang.DataError, match=f"rules out {count} choices"):
        model.estimate(FRAME)
    assert model.estimate(FRAME, skip_impossible=True).observations == len(FRAME) - count


def test_a_move_that_only_the_start_rules_out_is_not_impossible():
    assert (
        ddclang.parse(TEXT.replace("0.6 in (0, 1)", "0.6 in [0, 1]"))
        .set(ageing=0)
        .estimate(FRAME)
        .converged
    )


def test_weights_count_as_repeated_agents():
    twice = pd.concat([FRAME, FRAME[FRAME["id"] <= 50].assign(id=lambda f: f["id"] + 1000)])
    weighed = FRAME.assign(n=1 + (FRAME["id"] <= 50))
    for se in ("opg", "cluster"):
        a, b = MODEL.estimate(twice, se=se), MODEL.estimate(weighed, weights="n", se=se)
        np.testing.assert_allclose(flat(b.estimates), flat(a.estimates), rtol=1e-8)
        np.testing.assert_allclose(flat(b.std_errors), flat(a.std_errors), rtol=1e-8)


def test_rows_with_no_moves_fit_the_choices_alone():
    rows = FRAME.drop(columns=["id", "t"])
    with pytest.raises(ddclang.DataError, match=r'`id`.*next_age.*fix="ageing"'):
        MODEL.estimate(rows)
    fit = MODEL.estimate(rows, fix="ageing")
    assert fit.loglik == pytest.approx(fit.loglik_choices)


def test_a_noise_column_stands_in_for_the_moves_that_it_drives():
    frame = MODEL.simulate(150, 10, seed=1, latent=True)
    assert MODEL.estimate(frame, two_step=True).estimates["ageing"] == pytest.approx(
        frame["older"].mean()
    )


def test_empirical_frequencies_equal_an_estimated_matrix():
    line = "markov([[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]])"
    counted = ddclang.parse(TEXT.replace(line, "empirical()"))
    free = ddclang.parse(TEXT.replace(line, "markov(P)") + "param P[price, price] = 1/3 simplex")
    a, b = counted.estimate(FRAME, two_step=True), free.estimate(FRAME, two_step=True)
    assert a.loglik == pytest.approx(b.loglik, abs=1e-8)
    assert a.estimates["cost"] == pytest.approx(b.estimates["cost"], rel=1e-7)
    with pytest.raises(ddclang.ModelError, match="`with_data"):
        counted.solve()
    assert counted.with_estimates(a).solve().converged
    assert counted.with_data(FRAME).solve().converged


def test_a_lagged_action_needs_no_column():
    model = ddclang.parse(
        TEXT + "state last in {keep, renew}\nnext last = choice\ninitial last = keep"
    )
    frame = model.simulate(150, 10, seed=1)
    fit = model.estimate(frame.drop(columns="last"))
    assert fit.loglik == pytest.approx(model.estimate(frame).loglik, abs=1e-9)
    assert said(fit, "worked out from each agent's row before")


def test_a_wage_and_its_choice_have_heckmans_likelihood():
    model = ddclang.parse("""
        param mu = 0.4
        shock offer ~ normal(mu, 0.5)
        shock home ~ normal(0.2, 0.8)
        action work in {0, 1}
        observe wage = exp(offer) where work == 1
        payoff = if work then offer else home
        discount 0
    """)
    frame = model.simulate(50, 1, seed=1)
    wage = frame["wage"].dropna()
    expected = (
        stats.lognorm.logpdf(wage, 0.5, scale=np.exp(0.4))
        + stats.norm.logcdf(np.log(wage), 0.2, 0.8)
    ).sum()
    expected += (50 - len(wage)) * stats.norm.logcdf(-0.2 / np.hypot(0.5, 0.8))
    assert loglik(model, frame) == pytest.approx(expected, rel=1e-10)


def test_a_constant_in_every_payoff_is_named_as_not_identified():
    text = TEXT.replace("+ eps[choice]", "+ bonus * (choice == keep) + level + eps[choice]")
    for method in ("nfxp", "mpec"):
        fit = ddclang.parse(text + "param bonus = 0.1\nparam level = 1").estimate(FRAME, method)
        assert said(fit, "`cost`, `bonus` are not identified")
        assert said(fit, "`level` is not identified")
        assert [fit.std_errors[name] for name in ("cost", "bonus", "level")] == [None] * 3
        assert fit.std_errors["upkeep"] == pytest.approx(
            MODEL.estimate(FRAME).std_errors["upkeep"], rel=1e-4
        )


def test_a_parameter_that_the_data_push_to_infinity_is_named():
    frame = FRAME[(FRAME["age"] > 1) | (FRAME["choice"] == "keep")]
    text = TEXT.replace("+ eps[choice]", "+ early * (age <= 1 and choice == renew) + eps[choice]")
    fit = ddclang.parse(text + "param early = 0").estimate(frame)
    assert said(fit, "push `early` to -infinity")
    assert fit.std_errors["early"] is None
    assert fit.std_errors["cost"] > 0


def test_estimated_probabilities_must_be_declared_a_simplex():
    model = ddclang.parse(
        TEXT.replace("bernoulli(ageing)", "categorical(p)") + "param p = [0.4, 0.6]"
    )
    with pytest.raises(ddclang.ModelError, match="add `simplex`"):
        model.estimate(FRAME)


@pytest.mark.parametrize("options", [{"two_step": True}, {"method": "ccp"}])
def test_a_second_step_inherits_what_the_first_could_not_estimate(options):
    model = ddclang.parse("""
param cost = 2
param wear = 0.5
param works = 0.8 in (0, 1)
state age in 0..5
shock eps[fix] ~ gumbel()
action fix in {0, 1}
noise mended ~ bernoulli(works)
payoff = -cost * fix - wear * age + eps[fix]
next age = if fix and mended then 0 else min(age + 1, 5)
discount 0.9
""")
    frame = model.simulate(300, 10)
    frame = frame[frame.groupby("id")["fix"].cumsum() - frame["fix"] == 0]  # none after a repair
    fits = [model.set(works=x).estimate(frame, **options) for x in (0.5, 0.9)]
    assert abs(fits[0].estimates["wear"] / fits[1].estimates["wear"] - 1) > 0.1
    assert said(fits[0], "cannot estimate `works`, so the starting values decide")
    assert fits[0].std_errors["wear"] is None
