"""Models with several state variables, from 100,000 points to ten million."""

from __future__ import annotations

import subprocess

import numpy as np
from scipy.stats import chi2, norm
from timing import HERE, peer, race, report

import ddclang

_PATIENCE = 60  # seconds for one of QuantEcon's methods, the others being quicker


def _model(name: str, **sizes: int) -> ddclang.Model:
    return ddclang.load(HERE / "models" / f"{name}.ddc").set(sizes)


def quantecon() -> None:
    """shock-free models of 100,000 points, against QuantEcon's fastest method"""
    for name in ("investment", "stocks"):
        seconds, answers = race({"ours": _model(name).solve}, rounds=7)
        values, times = answers["ours"].to_frame()["value"], {}
        for method in ("modified_policy_iteration", "value_iteration", "policy_iteration"):
            try:
                times[method], answer = peer("solve_quantecon.py", name, method, limit=_PATIENCE)
            except subprocess.TimeoutExpired:
                continue
            np.testing.assert_allclose(values, answer, rtol=0, atol=1e-7)
        fastest = min(times, key=times.__getitem__)
        report(f"{name}, {fastest}", seconds["ours"], times[fastest], 1 / 5)


def _check_plant(solution: ddclang.Solution, points: int) -> None:
    """Write out the Bellman equation at the last age, where a plant that is kept stays."""
    assert solution.converged
    value = np.array([solution.at({"age": age}).to_frame()["value"] for age in (0, 9)])
    z = np.linspace(-2, 2, points)
    edges = np.concatenate([[-np.inf], (z[1:] + z[:-1]) / 2, [np.inf]])
    laws = ((0.9, 0.3), (0.8, 0.4), (0.6, 0.5))
    moves = [np.diff(norm.cdf(edges, rho * z[:, None], sd)) for rho, sd in laws]
    cube = value.reshape(2, points, points, points)
    new, old = 0.95 * np.einsum("ai,bj,ck,nijk->nabc", *moves, cube, optimize=True)
    z1, z2, z3 = np.ix_(z, z, z)
    keep, renew = (
        0.5 + 0.5 * z1 + 0.57 * z2 + 0.1 * z1 * z2 - 1.8 + old,
        0.05 * z1 - 0.4 * z3 - 3 + new,
    )
    np.testing.assert_allclose(np.logaddexp(keep, renew) + np.euler_gamma, cube[1], atol=1e-9)


def million() -> None:
    """a logit model with four state variables, on 1,038,230 points against 106,480"""
    rivals = {str(points): _model("plant", points=points).solve for points in (47, 22)}
    seconds, answers = race(rivals, rounds=3)
    for points, solution in answers.items():
        _check_plant(solution, int(points))
    report("solve", *seconds.values(), 15)


def estimate() -> None:
    """NFXP for six parameters on 1,038,230 points and 100,000 rows, against one solve"""
    model = _model("plant", points=47)
    panel = model.simulate(2000, 50, seed=1)
    start = model.set(cost=2, wear=0.1, b1=0.2, b2=0.1, b3=0, b4=0)
    seconds, answers = race(
        {"nfxp": lambda: start.estimate(panel), "solve": model.solve}, rounds=3, warm=False
    )
    fit = answers["nfxp"]
    miss = np.array([fit.estimates[name] - value for name, value in model.parameters.items()])
    assert fit.converged and miss @ np.linalg.solve(fit.covariance, miss) < chi2.isf(0.001, 6)
    report("nfxp", *seconds.values(), 30)


def ten_million() -> None:
    """the same model on 10,000,000 points"""
    solution = _model("plant", points=100).solve()
    _check_plant(solution, 100)
    print(f"  solve: {solution.seconds:.3g} s")
