"""The Python interface documents itself, and agrees with the options' one declaration."""

import doctest
import inspect
import re
import subprocess
import sys
import typing
from dataclasses import fields

import pytest
import typer

import ddclang
import ddclang_pyomo
from ddclang.cli import app
from ddclang.flags import flag
from ddclang.options import declaration, default_of
from support.surface import public

PUBLIC = public()
# Methods that several classes inherit are tested once.
FUNCTIONS = {
    f.__qualname__ + f" in {f.__module__}": f for f in PUBLIC.values() if inspect.isfunction(f)
}
CONSTRUCTED = {"Answer": ddclang.Answer, "Estimator": ddclang.Estimator}
WITH_OPTIONS = {name: f for name, f in FUNCTIONS.items() if hasattr(f, "_groups")}
DOCUMENTED = {
    f"{x.__qualname__} in {x.__module__}": x for x in PUBLIC.values() if ">>>" in (x.__doc__ or "")
}


def each(things):
    return pytest.mark.parametrize("thing", things.values(), ids=things)


def parameters(thing):
    return {name: p for name, p in inspect.signature(thing).parameters.items() if name != "self"}


def declared(function):
    return [(group, each) for group in function._groups for each in fields(group)]


def test_every_public_name_has_a_docstring_and_types_that_can_be_read():
    for name, thing in PUBLIC.items():
        typing.get_type_hints(thing)
        assert inspect.getdoc(thing), name
        if inspect.isclass(thing):
            for member, own in inspect.getmembers(thing, lambda x: isinstance(x, property)):
                if not member.startswith("_"):
                    assert "return" in typing.get_type_hints(own.fget), (name, member)
                    assert member == "warnings" or own.__doc__, (name, member)


@each(FUNCTIONS | CONSTRUCTED)
def test_each_parameter_is_typed_and_documented(thing):
    hints = typing.get_type_hints(thing)
    text = inspect.getdoc(thing)
    section = re.search(r"^Parameters\n-+\n(.*?)\n\n", text, re.DOTALL | re.MULTILINE)
    entries = re.findall(r"^\**(\w[\w, ]*?)(?: : .*)?\n    \S", section[1] if section else "", re.M)
    assert sorted(name for line in entries for name in line.split(", ")) == sorted(
        parameters(thing)
    )
    assert parameters(thing).keys() <= hints.keys()
    assert "\nExamples\n--------\n>>> " in text


@each(WITH_OPTIONS)
def test_a_signature_agrees_with_the_declared_options(thing):
    written = parameters(thing)
    hints = typing.get_type_hints(thing)
    for group, field in declared(thing):
        wanted = declaration(field).accepts or typing.get_type_hints(group)[field.name]
        if written[field.name].default is inspect.Parameter.empty:  # Python requires it
            assert hints[field.name] | None == wanted, field.name
        else:
            assert (hints[field.name], written[field.name].default) == (wanted, default_of(field))
    keywords = {name for name, p in written.items() if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD)}
    assert keywords <= {field.name for _, field in declared(thing)}


def test_each_keyword_of_a_method_is_a_flag_of_its_command():
    refused = {"compare": {"--level", "--wald", "--delta"}, "profile": {"--reps"}}
    refused |= {"simulate": {"--cluster"}, "counterfactual": {"--cluster"}}
    for name, command in typer.main.get_command(app).commands.items():
        method = getattr(ddclang.Model, name, None)
        if hasattr(method, "_groups"):
            flags = {own.replace("--no-", "--") for p in command.params for own in p.opts}
            wanted = {flag(field.name).replace("--no-", "--") for _, field in declared(method)}
            assert wanted - flags == refused.get(name, set())


def test_a_misspelled_keyword_gets_a_hint():
    model = ddclang.load("rust1987")
    calls = {
        "max_iterations": lambda: model.estimate("bus.csv", max_iteration=3),
        "max_states": lambda: ddclang.load("rust1987", maxstates=3),
        "scenario": lambda: model.counterfactual(scenarios="subsidy"),
        "two_step": lambda: ddclang_pyomo.build(model, "bus.csv", twostep=True),
        "accuracy": lambda: model.solve(acuracy=2),
    }
    with pytest.raises(ddclang.OptionError, match=r"call `model.set\(…\)`"):
        model.estimate("bus.csv", set={"RC": 1})
    for meant, call in calls.items():
        with pytest.raises(ddclang.OptionError, match=f"no option .*did you mean `{meant}`"):
            call()


def test_types_are_read_without_matplotlib_and_cost_no_import_until_then():
    script = (
        "import sys, typing; sys.modules['matplotlib'] = None\n"
        "import ddclang.options; assert not {'pandas', 'numpy'} & sys.modules.keys()\n"
        "import ddclang; ddclang.Model; assert 'pandas' not in sys.modules\n"
        "assert typing.get_type_hints(ddclang.Fit.plot)['return'] is typing.Any"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@each(DOCUMENTED)
def test_a_docstrings_example_runs_as_shown(thing):
    example = doctest.DocTestParser().get_doctest(thing.__doc__, {}, thing.__name__, None, 0)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)
