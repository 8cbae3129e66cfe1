"""The MPEC estimator: published numbers, hard starts, and what it says when it fails."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ddclang
from ddclang.analysis.starts import started_away
from ddclang.options import FitOptions
from ddclang_numpy.estimators.nfxp.likelihood import SolvedLikelihood
from ddclang_pyomo import mpec
from support.renewal import PROBIT, assert_agree, paying, variant

ZOO = sorted((Path(__file__).parent.parent / "zoo").glob("*.ddc"))
RUST = [  # Tables IX and X: bins, groups, beta, RC, theta11, log-likelihood
    (90, (1, 2, 3), 0.9999, 11.7270, 4.8259, -2708.366),
    (90, (4,), 0.9999, 10.0749, 2.2931, -3304.155),
    (90, (1, 2, 3, 4), 0.9999, 9.7557, 2.6276, -6055.250),
    (90, (4,), 0, 7.6358, 71.5133, -3306.029),
    (175, (1, 2, 3), 0.9999, 11.7257, 2.4569, -3993.991),
    (175, (1, 2, 3, 4), 0.9999, 9.7686, 1.3429, -8607.889),
]


@pytest.fixture(scope="module")
def panel():
    return variant().simulate(300, 20, seed=1)


@pytest.mark.parametrize(("bins", "groups", "beta", "rc", "theta11", "loglik"), RUST)
def test_rusts_tables_from_far_away(buses, bins, groups, beta, rc, theta11, loglik):
    steps = 3 if bins == 90 else 6
    model = ddclang.load("rust1987").set(
        bins=bins, beta=beta, RC=1, theta11=0, theta3=[1 / steps] * steps
    )
    fit = assert_agree(model, buses(groups, bins), two_step=True)
    assert [fit.estimates["RC"], fit.estimates["theta11"]] == pytest.approx([rc, theta11], abs=2e-3)
    assert fit.loglik == pytest.approx(loglik, abs=0.01)
    assert assert_agree(model, buses(groups, bins)).loglik >= fit.loglik - 1e-8


@pytest.mark.parametrize("beta", [0.975, 0.9999])
def test_a_step_that_is_never_seen_is_put_on_its_bound(beta):
    model = ddclang.load("su_judd2012").set(beta=beta)
    data = model.set(theta3=[0.1, 0.45, 0.44, 0.01, 0]).simulate(50, 120, seed=1)
    assert assert_agree(model.set(RC=4, theta11=1), data).estimates["theta3"][-1] == 0


@pytest.mark.parametrize("path", ZOO, ids=lambda path: path.stem)
def test_the_zoo(path):
    model = ddclang.load(path)
    if refusal := ddclang.registry.method_for(model.kind, "mpec").refusal(model.kind):
        pytest.skip(refusal.message)
    data, start = (
        model.simulate(200, 20, seed=1),
        ddclang.Model(started_away(model.kind, FitOptions())),
    )
    assert_agree(start, data)
    assert_agree(start, data, two_step=True, se="robust")


def test_nothing_is_solved_before_ipopt_ends(panel, monkeypatch):
    events, solve, ipopt = [], SolvedLikelihood.solve, mpec.solve
    monkeypatch.setattr(SolvedLikelihood, "solve", lambda *a: events.append("numpy") or solve(*a))
    monkeypatch.setattr(mpec, "solve", lambda *a, **k: events.append("ipopt") or ipopt(*a, **k))
    assert variant().estimate(panel, "mpec").converged
    assert events[:2] == ["ipopt", "numpy"]


def test_a_false_optimum_is_not_converged(panel, monkeypatch):
    ipopt = mpec.solve

    def unconstrained(program, **options):
        program.bellman.deactivate()
        program.value.fix()
        return ipopt(program, **options)

    monkeypatch.setattr(mpec, "solve", unconstrained)
    fit = variant().estimate(panel, "mpec")
    assert not fit.converged
    assert "the solved model's there is" in fit.message


def test_a_solution_that_is_no_maximum_is_not_converged(panel, monkeypatch):
    ipopt = mpec.solve
    monkeypatch.setattr(mpec, "solve", lambda m, **options: m.cost.fix(1) or ipopt(m, **options))
    fit = variant().estimate(panel, "mpec")
    assert not fit.converged
    assert "still rises" in fit.message


def test_a_failed_try_is_followed_by_a_second(panel, monkeypatch):
    ipopt, calls = mpec.solve, []

    def failing_once(program, **options):
        calls.append(outcome := ipopt(program, **options))
        return replace(outcome, code=-2) if len(calls) == 1 else outcome

    monkeypatch.setattr(mpec, "solve", failing_once)
    assert assert_agree(variant(), panel).iterations == calls[0].iterations + calls[1].iterations


def test_the_iteration_limit(panel):
    fit = variant().set(cost=9).estimate(panel, "mpec", max_iterations=2)
    assert (fit.converged, fit.iterations) == (False, 2)
    assert "iteration limit" in fit.message and "`max_iterations" in fit.message


def test_estimates_on_bounds(panel):
    model = variant(params="param cost = 1 in [0, 2]\nparam wear = 0.6 in [0.5, 1]")
    assert assert_agree(model, panel).estimates == {"cost": 2, "wear": 0.5}


def test_units_of_the_parameters_do_not_matter(panel):
    cubic = paying("b2 * (5000 * age)^2 + b3 * (5000 * age)^3")
    assert_agree(variant(more="param b2 = 0\nparam b3 = 0", payoff=cubic), panel)
    plain = variant().estimate(panel).estimates
    fit = variant(shock="shock eps[a] ~ gumbel(0, 1e9)").estimate(panel, "mpec")
    assert fit.converged
    assert fit.estimates == pytest.approx({k: 1e9 * x for k, x in plain.items()}, rel=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"more": "param c[a] = [0.1, 0.2]", "payoff": paying("c[a]")},
        {"more": "param unused = 2 in (0, inf)"},
        {"more": "param s = 1 in (0, inf)", "shock": "shock eps[a] ~ gumbel(0, s)"},
        {"more": "param s = 1", "shock": "shock eps[a] ~ normal(0, s)"},
    ],
)
def test_unidentified_parameters_are_named(panel, changes):
    nfxp, fit = (variant(**changes).estimate(panel, method) for method in ("nfxp", "mpec"))
    assert fit.converged, fit.message
    assert fit.loglik == pytest.approx(nfxp.loglik, rel=1e-10)
    assert fit.warnings == nfxp.warnings and "not identified" in fit.warnings[-1]


def test_a_scale_that_only_seems_redundant_is_estimated():
    model = variant(
        params="param cost = 2.5\nconst wear = 0\nparam s = 0.5 in (0, inf)",
        shock="shock eps[a] ~ gumbel(0, s)",
        more="horizon 6\nterminal = -x\ninitial x = 0",
    )
    assert_agree(model.set(s=1), model.simulate(1000, seed=1))


@pytest.mark.parametrize("shock", ["shock eps[a] ~ gumbel()", PROBIT])
def test_an_infinite_estimate_is_named(panel, shock):
    model = variant(shock=shock, more="param q = 0", payoff=paying("q * (x == 0) * (a == renew)"))
    data = panel[(panel["x"] > 0) | (panel["a"] == "keep")]
    fit = model.estimate(data, "mpec")
    assert fit.converged, fit.message
    assert "`q` to -infinity" in fit.warnings[-1]
    assert fit.estimates["cost"] == pytest.approx(model.estimate(data).estimates["cost"], rel=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"payoff": paying("log(wear - x)")},
        {"payoff": paying("log(wear - x)"), "more": "horizon 20"},
        {"payoff": paying("log(wear - x)"), "shock": PROBIT},
        {"more": "horizon 20\nterminal = log(wear - x)"},
        {"next": "next x = age + up"},
        {"next": "next x = age + up", "more": "horizon 20"},
        {"more": "param s = -1", "shock": "shock eps[a] ~ gumbel(0, s)"},
        {"more": "param b = 1.2", "discount": "discount b * 1.1"},
    ],
)
def test_a_bad_start_gets_the_error_that_nfxp_gives(panel, changes):
    messages = []
    for method in ("nfxp", "mpec"):
        with pytest.raises(ddclang.Error) as caught:
            variant(**changes).estimate(panel, method)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_a_start_that_rules_rows_out_is_named_since_nothing_is_solved_first(panel):
    model = variant(payoff=paying("log(if x == 1 and a == keep then max(wear - 0.4, 0) else 1)"))
    with pytest.raises(ddclang.DataError, match="probability zero at the starting values"):
        model.estimate(panel, "mpec")
    assert model.estimate(panel).estimates["wear"] > 0.4


@pytest.mark.parametrize(
    ("changes", "statement", "words"),
    [
        ({"more": "action q in [0, 1]", "payoff": paying("q - q^2")}, "action q", "continuous"),
        ({"more": "require a == renew or x < 20 * wear"}, "require", "`wear` decides which"),
        ({"next": "next x = min(age + floor(3 * wear) * up, 7)"}, "next x", "where `x` goes"),
        ({"more": "stop when x > 30 * wear"}, "stop when", "when the agent stops"),
        ({"shock": "shock eps[a] ~ exponential(1)"}, "shock eps", "shock"),
        ({"shock": PROBIT, "action": "action a in {keep, renew, wait}"}, "shock eps", "no formula"),
        (
            {"more": "state k in 1..20000\nnext k = k"},
            "state k",
            "320,000, past the limit of 200,000",
        ),
    ],
)
def test_refusals_point_at_the_statement(panel, changes, statement, words):
    model = variant(**changes)
    with pytest.raises(ddclang.ModelError) as caught:
        model.estimate(panel, "mpec")
    fault = caught.value.diagnostics[0]
    assert model.text.splitlines()[fault.span.line - 1].startswith(statement)
    assert words in fault.message
    assert "`nfxp`" in fault.hint


def test_too_many_terms_are_refused_before_they_are_built(panel):
    model = variant(state="state x in 0..1999", next="next x ~ normal(age, 500)")
    with pytest.raises(ddclang.ModelError, match="past the limit of 2,000,000") as caught:
        model.estimate(panel, "mpec")
    assert 'method="nfxp"' in str(caught.value)


@pytest.mark.parametrize("seed", range(6))
def test_random_models(seed):
    generator = np.random.default_rng(seed)
    states, actions = generator.integers(2, 7), generator.integers(2, 5)

    def table(*shape):
        return generator.normal(size=shape).round(3).tolist()

    moves = generator.dirichlet(np.ones(states), size=states).tolist()
    model = ddclang.parse(f"""
state x in 1..{states}
state y in 0..2
action a in 1..{actions}
shock eps[a] ~ gumbel()
const u[x, a] = {table(states, actions)}
const w[y, a] = {table(3, actions)}
param b = 0.8
param c = 0.2
param p = 0.4 in (0, 1)
noise up ~ bernoulli(p)
payoff = b * u[x, a] + exp(c * y) * w[y, a] + eps[a]
next x ~ markov({moves})
next y = (y + a * up) % 3
initial x = 1
initial y = 0
discount {generator.uniform(0.5, 0.999)}
{"horizon 10" * (seed % 2)}""")
    assert_agree(model.set(b=0, c=0, p=0.9), model.simulate(200, 10, seed=seed))
