"""The two routes to IPOPT, and a machine with neither."""

import re
import signal
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ddclang
import ddclang_pyomo
from conftest import ROOT
from ddclang.errors import Error, OptionError
from ddclang_pyomo import routes
from ddclang_pyomo.bridge import solve, solver
from ddclang_pyomo.bridge.callbacks import Callbacks
from ddclang_pyomo.bridge.guard import Guarded
from support.checks import ddc, flat
from support.programs import hs71

CALLBACKS = ("objective", "gradient", "constraints", "jacobian", "hessian", "intermediate")
BUS = ddclang.load("su_judd2012")


def hide(monkeypatch, *packages):
    monkeypatch.delenv("DDC_IPOPT", raising=False)
    for package in packages:
        monkeypatch.setitem(sys.modules, package, None)


def test_mpec_finds_the_estimates_of_nfxp(route):
    panel = BUS.simulate(50, seed=1)
    mpec = BUS.set(RC=4, theta11=1).estimate(panel, "mpec")
    nfxp = BUS.estimate(panel, "nfxp")
    assert mpec.converged
    assert flat(mpec.estimates) == pytest.approx(flat(nfxp.estimates), rel=1e-4, abs=1e-7)
    assert solver.load_route().__module__.endswith(route)


@pytest.mark.parametrize("kind", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("name", CALLBACKS)
def test_an_exception_in_a_callback_stops_the_solve(route, name, kind, monkeypatch, capfd):
    calls = []

    def watched(called, function):
        def callback(*arguments):
            calls.append(called)
            if called == name and calls.count(name) == 3:
                calls.append("raised")
                raise kind("from the callback")
            return function(*arguments)

        return callback

    for each in CALLBACKS:
        monkeypatch.setattr(Callbacks, each, watched(each, getattr(Callbacks, each)))
    model = hs71()
    with pytest.raises(kind, match="from the callback"):
        solve(model)
    assert calls[-1] == "raised"
    assert [x.value for x in model.x.values()] == [1, 5, 5, 1]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["hessian", "intermediate"])
def test_ctrl_c_on_the_way_into_a_callback_stops_the_solve(route, name, monkeypatch, capfd):
    """That is where Python handles a signal that came while IPOPT's own code ran."""
    guard = Guarded._guard

    def interrupted(self, function, stand_in):
        def callback(*arguments):
            if function.__name__ == name:
                signal.raise_signal(signal.SIGINT)
            return guard(self, function, stand_in)(*arguments)

        return callback

    monkeypatch.setattr(Guarded, "_guard", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(hs71())
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert capfd.readouterr() == ("", "")


def test_a_solve_outside_the_main_thread(route):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(solve, hs71()).result().converged


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"max_cpu_time": 10}, 0),
        ({"max_cpu_time": np.int64(10), "tol": np.float32(1e-6)}, 0),
        ({"max_cpu_time": np.float64(1e-9)}, -4),
        ({"max_iter": np.int32(2), "mumps_mem_percent": 2000}, -1),
        ({"max_iter": 2.0, "mu_strategy": np.str_("monotone")}, -1),
        ({"max_iter": np.array(2), "print_timing_statistics": np.False_}, -1),
    ],
)
def test_options_take_any_kind_of_number_in_silence(route, options, code, capfd):
    assert solve(hs71(), ipopt_options=options).code == code
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("value", [2.5, -1, 2**32 + 2, 10**400, np.nan, None, "two", [2]], ids=type)
def test_an_option_is_never_rounded_or_wrapped(route, value):
    with pytest.raises(OptionError, match="`max_iter`"):
        solve(hs71(), ipopt_options={"max_iter": value})


def test_a_huge_iteration_limit(route):
    assert solve(hs71(), max_iterations=2**32 + 1).converged


def test_cyipopt_comes_first_and_a_broken_one_is_passed_over(monkeypatch, tmp_path):
    (tmp_path / "cyipopt.py").write_text("raise ImportError('libipopt is gone')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delenv("DDC_IPOPT", raising=False)
    for name in ("cyipopt", "ddclang_pyomo.bridge.by_cyipopt"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    assert routes.installed_routes() == ["cyipopt", "casadi"]
    assert solve(hs71()).converged
    monkeypatch.setenv("DDC_IPOPT", "cyipopt")
    with pytest.raises(Error, match="`cyipopt` did not load: libipopt is gone"):
        solve(hs71())


@pytest.mark.parametrize(
    ("chosen", "words"), [("knitro", "set it to `cyipopt` or `casadi`"), ("cyipopt", "unset it")]
)
def test_a_route_that_was_chosen_is_never_replaced(chosen, words, monkeypatch):
    hide(monkeypatch, "cyipopt")
    monkeypatch.setenv("DDC_IPOPT", chosen)
    with pytest.raises(Error, match=words):
        BUS.estimate(BUS.simulate(5), "mpec")


@pytest.mark.parametrize(
    ("platform", "name"),
    [("linux", "libipopt.so.3"), ("darwin", "libipopt.3.dylib"), ("win32", "libipopt-3.dll")],
)
def test_the_library_is_found_without_running_casadi(platform, name, monkeypatch, tmp_path):
    package = tmp_path / "casadi"
    package.mkdir()
    (package / "__init__.py").write_text("raise SystemExit")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "platform", platform)
    assert routes.casadi_library() is None
    (package / name).touch()
    assert routes.casadi_library() == package / name


def test_with_no_ipopt_only_mpec_stops_and_it_names_the_fix(monkeypatch, tmp_path):
    hide(monkeypatch, "cyipopt", "casadi")
    fix = "pip install --upgrade casadi"
    panel = BUS.simulate(50, seed=1)
    for methods in (None, "all"):
        comparison = BUS.compare(panel, methods)
        assert comparison.converged and fix in comparison.skipped["mpec"]
    for model in ("rust1987", "pesendorfer_schmidt_dengler2008"):
        run = ddc("check", model, "--json")
        assert run.status == 0 and fix in run.out
    panel.to_csv(file := tmp_path / "bus.csv", index=False)
    run = ddc("estimate", "su_judd2012", file, "--method", "mpec")
    assert run.status == 2 and fix in run.err
    program = ddclang_pyomo.build(BUS, panel)
    with pytest.raises(Error, match=fix):
        ddclang_pyomo.solve(program)


def test_with_no_ipopt_a_new_process_shows_the_program():
    script = (
        "import sys; sys.modules.update(cyipopt=None, casadi=None);"
        "from ddclang.cli import main; main(['show', 'rust1987', '--pyomo'])"
    )
    run = subprocess.run([sys.executable, "-X", "utf8", "-c", script], capture_output=True)
    assert run.returncode == 0 and b"bellman[0]" in run.stdout, run.stderr


def test_no_install_can_overwrite_a_cyipopt():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for wanted in (project["dependencies"], *project["optional-dependencies"].values()):
        assert not [name for name in wanted if re.match("cyipopt", name)]
