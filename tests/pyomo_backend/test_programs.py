"""The Pyomo program that a user can fetch, change, solve and read."""

import subprocess
import sys

import pyomo.environ as pyo
import pytest

import ddclang
import ddclang_pyomo
from support.renewal import GRID, PROBIT, paying, variant


@pytest.fixture(scope="module")
def panel():
    return variant().simulate(200, 20, seed=1)


def test_the_program_holds_the_estimates_and_the_value_function(panel):
    program = ddclang_pyomo.build(variant(), panel)
    assert isinstance(program, pyo.ConcreteModel)
    assert {variable.value for variable in program.value.values()} == {0}
    assert ddclang_pyomo.solve(program).converged
    fit = variant().estimate(panel)
    assert {n: p.value for n, p in program.parameters.items()} == pytest.approx(fit.estimates)
    assert pyo.value(program.loglik) == pytest.approx(fit.loglik, rel=1e-10)
    values = [program.value[x].value + program.flow[0].value / (1 - 0.9) for x in range(8)]
    assert values == pytest.approx(list(variant().with_estimates(fit).solve().to_frame()["value"]))


def test_a_users_constraint_gives_the_restricted_estimate(panel):
    program = ddclang_pyomo.build(variant(), panel)
    program.tie = pyo.Constraint(expr=program.cost == 5 * program.wear)
    outcome = ddclang_pyomo.solve(program)
    fit = variant(params="param wear = 0.4\nlet cost = 5 * wear").estimate(panel)
    assert outcome.converged
    assert program.wear.value == pytest.approx(fit.estimates["wear"], rel=1e-6)
    assert outcome.objective == pytest.approx(fit.loglik, rel=1e-10)


def test_names_that_are_taken_get_an_underscore(panel):
    names = ["value", "value_", "name", "loglik", "parameters", "clone", "_data", "β"]
    model = variant(more="\n".join(f"param {name} = {k}" for k, name in enumerate(names)))
    program = ddclang_pyomo.build(model, panel)
    assert [program.parameters[name].value for name in names] == list(range(len(names)))
    assert program.name_ is program.parameters["name"]
    assert program.value_ is program.parameters["value_"]
    assert program.β is program.parameters["β"]
    assert ddclang_pyomo.solve(program).converged


def test_entries_are_indexed_by_value_and_held_parameters_are_numbers(panel):
    model = variant(
        more="param c[a] = [0, 0.2]\nparam p = 0.5",
        noise="noise up ~ bernoulli(p)",
        payoff=paying("c[a] * x"),
    )
    program = ddclang_pyomo.build(model, panel, fix=["c[keep]", "cost"], two_step=True)
    assert program.c["keep"].fixed and not program.c["renew"].fixed
    assert isinstance(program.cost, pyo.Param) and isinstance(program.p, pyo.Param)
    assert program.p.value == pytest.approx(model.estimate(panel, two_step=True).estimates["p"])


def test_another_solver_can_read_a_logit_program(tmp_path):
    model = ddclang.load("rust1987")
    program = ddclang_pyomo.build(model, model.simulate(20, 100, seed=1))
    program.write(str(path := tmp_path / "bus.nl"))
    variables, constraints = map(int, path.read_text().splitlines()[1].split()[:2])
    assert (variables, constraints) == (90 + 5, 90 + 1)


def test_a_program_with_tables_can_be_cloned_and_evaluated():
    model = variant(state=GRID, more="param sd = 1.2", next="next x ~ normal(1 + age, sd)")
    data = model.simulate(100, 20, seed=1)
    program = ddclang_pyomo.build(model, data)
    copy = program.clone()
    assert ddclang_pyomo.solve(copy).converged
    assert pyo.value(copy.loglik) == pytest.approx(model.estimate(data).loglik, rel=1e-10)
    assert (copy.parameters["sd"] is copy.sd) and program.value[1].value == 0


def test_cells_that_are_alike_share_an_expected_value():
    model = variant(state="state x in 0..29", next="next x ~ normal(age, 8)")
    program = ddclang_pyomo.build(model, model.simulate(20, 20, seed=1))
    assert len(program.expected) == 30


def test_bad_arguments(panel):
    with pytest.raises(ddclang.OptionError, match="two_step"):
        ddclang_pyomo.build(variant(), panel, twostep=True)
    with pytest.raises(ddclang.OptionError, match=r"ddclang\.load"):
        ddclang_pyomo.build("rust1987", panel)
    with pytest.raises(ddclang.OptionError, match="Pyomo model"):
        ddclang_pyomo.solve(variant())


def test_listing_the_methods_does_not_import_pyomo():
    code = "import sys, ddclang_pyomo.methods; sys.exit('pyomo' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_show():
    text = ddclang.load("rust1987").show("pyomo")
    assert "theta3[2] in [0, 1], from 0.0128" in text
    assert "bellman[89]: value[89] + flow[0] == log(exp(-0.089*theta11" in text
    assert "… 87 more" in text
    assert len(text.splitlines()) < 40


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"shock": PROBIT}, "normcdf("),
        ({"next": "next x ~ empirical(x, a)"}, "Equal probabilities"),
        ({"more": "horizon 7\ninitial x = 0", "next": "next x = age + up"}, "bellman[2,0]"),
        ({"params": "const cost = 2\nconst wear = 1"}, "bellman[7]"),
    ],
)
def test_show_needs_no_data(changes, words):
    assert words in variant(**changes).show("pyomo")
