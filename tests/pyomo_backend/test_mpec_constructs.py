"""MPEC agrees with NFXP on each construct of the language that it accepts."""

import pytest

import ddclang
from ddclang.analysis.starts import started_away
from ddclang.options import FitOptions
from support.renewal import GRID, PROBIT, assert_agree, paying, variant

CASES = {
    "static": {"state": "", "let": "", "next": "", "params": "param cost = 1\nconst wear = 0",
               "noise": "const age = 0"},
    "nonlinear": {"more": "param bend = 1.3 in (0, 3)",
                  "payoff": "payoff = -wear * age^bend - exp(cost - 1.5) * (a == renew) + eps[a]"},
    "kink": {"more": "param cap = 1.0",
             "payoff": "payoff = -min(wear * age, cap + 0.1 * age) - cost * (a == renew) + eps[a]"},
    "scale by state": {"more": "param s = 0.1", "shock": "shock eps[a] ~ gumbel(0, exp(s * x))"},
    "unbounded scale": {"params": "const cost = 2.5\nparam wear = 0.4\nparam s = 0.3",
                        "shock": "shock eps[a] ~ gumbel(0, s)"},
    "discount by state": {"discount": "discount 0.9 - 0.02 * x"},
    "patient traits": {"discount": "discount 0.9999", "more": "trait k in {1, 2, 5}",
                       "payoff": paying("k * (3 - 0.1 * age)")},
    "chance by state": {"more": "param b = 0.3", "noise": "noise up ~ bernoulli(sigmoid(b * x))"},
    "probit chance": {"more": "param b = 0.3", "noise": "noise up ~ bernoulli(normcdf(b))"},
    "poisson": {"more": "param rate = 0.8", "noise": "noise up ~ poisson(rate)"},
    "bounded poisson": {"more": "param rate = 0.8", "noise": "noise up in 0..3 ~ poisson(rate)"},
    "tauchen": {"state": GRID, "more": "param rho = 0.9\nparam sd = 1.2",
                "next": "next x ~ normal(1 + rho * age, sd)"},
    "rounded noise": {"more": "param m = 1.3 in (0, inf)", "noise": "noise up ~ exponential(m)",
                      "next": "next x = min(age + floor(up), 7)"},
    "interpolated noise": {"state": GRID, "more": "param sd = 0.7 in (0, inf)\nparam m = 1",
                           "noise": "noise up ~ normal(m, sd)", "next": "next x = age + up"},
    "interpolated drift": {"state": GRID, "more": "param m = 0.45 in (0, 1)",
                           "next": "next x = age + up + m"},
    "linked moves": {"more": "state y in 0..1\nnext y = up * (next(x) > 2)\nparam p = 0.6",
                     "noise": "noise up ~ bernoulli(p)", "payoff": paying("y")},
    "noise in the payoff": {"more": "param p = 0.6", "noise": "noise up ~ bernoulli(p)",
                            "payoff": paying("0.1 * up * age")},
    "option in the payoff": {"more": "noise z ~ normal()",
                             "payoff": "payoff = -max(wear * age + z, 0) - cost * (a == renew)"
                                       " + eps[a]"},
    "static choice": {"more": "static q in [0, 20] maximizes q - wear * q^2 * (1 + age)",
                      "payoff": paying("q - wear * q^2 * (1 + age)")},
    "require": {"more": "require a == renew or x < 4\nrequire a == keep or x > 0"},
    "minus infinity": {"payoff": paying("log(if a == keep then 7 - x else 1)")},
    "finite shock": {"more": "param w = 0.3 in (0, 1)\nshock hit ~ bernoulli(w)",
                     "next": "next x = min(age + up + 2 * hit, 7)",
                     "payoff": paying("hit * (a == renew)")},
    "outer shock": {"more": "shock z ~ normal()", "payoff": paying("wear * z * age")},
    "outcome of a shock": {"more": "shock z in {-1, 0, 1} ~ normal()\nparam b = 1\n"
                                   "observe y ~ normal(b * z, 1) where a == renew",
                           "payoff": paying("b * z * (a == renew)")},
    "observe": {"more": "param sd = 0.5\nobserve y ~ lognormal(wear * x, sd)"},
    "counted outcome": {"more": "observe y ~ poisson(1 + wear * x)"},
    "stop": {"more": "stop when a == renew and x > 2\ninitial x = 0", "payoff": paying("0.5")},
    "stop by chance": {"more": "noise ends ~ bernoulli(0.05)\nstop when ends\ninitial x = 0",
                       "payoff": paying("1")},
    "terminal": {"more": "horizon 6\nparam scrap = 0.7\nterminal = -scrap * x\ninitial x = 0",
                 "discount": "discount 1", "payoff": paying("0.05 * t * age")},
    "unreachable": {"more": "horizon 7\ninitial x = 0", "next": "next x = age + up"},
    "one period": {"more": "horizon 1\ninitial x ~ uniform(0, 7)"},
    "probit": {"shock": PROBIT},
    "probit with one shock": {"shock": "shock e ~ normal(0, exp(s * x))", "more": "param s = 0.1",
                              "payoff": "payoff = -wear * age - (cost + e) * (a == renew)"},
    "probit with a horizon": {"shock": PROBIT, "more": "horizon 9\ninitial x = 0\n"
                                                       "require a == renew or x < 4"},
    "correlated probit": {"shock": "shock eps[a] ~ mvnormal([0, 0], [[1, r], [r, 2]])",
                          "params": "const cost = 2.5\nparam wear = 0.4\n"
                                    "param r = 0.5 in (-1.4, 1.4)"},
    "probit with a finite shock": {"shock": PROBIT, "more": "shock hit ~ bernoulli(0.3)",
                                   "payoff": paying("hit * (a == renew)")},
    "dollars": {"params": "param cost = 2500000\nparam wear = 400000",
                "shock": "shock eps[a] ~ gumbel(0, 1000000)"},
    "tiny units": {"params": "param cost = 2.5e-7\nparam wear = 4e8",
                   "payoff": "payoff = -1e-9 * wear * age - 1e7 * cost * (a == renew) + eps[a]"},
    "large level": {"payoff": paying("1e6"), "discount": "discount 0.999"},
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_construct(name):
    model = variant(**CASES[name])
    assert_agree(
        ddclang.Model(started_away(model.kind, FitOptions())), model.simulate(300, 20, seed=1)
    )


def test_a_column_of_noise_stands_in_for_the_moves():
    model = variant(more="param p = 0.6 in (0, 1)", noise="noise up ~ bernoulli(p)")
    panel = model.simulate(200, 20, seed=1, latent=True)
    fit = assert_agree(model.set(p=0.2), panel, two_step=True)
    assert fit.estimates["p"] == pytest.approx(panel["up"].mean())


def test_empirical_moves():
    assert_agree(variant(next="next x ~ empirical(x, a)"), variant().simulate(200, 20, seed=1))


@pytest.mark.parametrize("fix", ["cost", "p[1]", "p[0],p[1]", "p", "cost,wear", "cost,wear,p"])
@pytest.mark.parametrize("two_step", [False, True])
def test_held_parameters_and_entries(fix, two_step):
    model = variant(more="param p = [0.3, 0.5, 0.2] simplex", noise="noise up ~ categorical(p)")
    assert_agree(model, model.simulate(100, 20, seed=1), fix=fix, two_step=two_step)
