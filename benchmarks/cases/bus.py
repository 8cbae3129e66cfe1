"""Two-step estimates of the bus model on Rust's groups 1 to 4."""

from __future__ import annotations

import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from timing import DATA, peer, race, report

import ddclang

BETA, START = 0.9999, (1.0, 0.0)
warnings.filterwarnings("ignore", category=UserWarning)


def panel_of(bins: int) -> Any:
    from ddclang.data.public.sets import rust1987

    return rust1987((1, 2, 3, 4), bins, DATA / "rust1987")


def fitter(panel: Any, bins: int, method: str) -> Any:
    steps = int(panel.step.max()) + 1
    model = ddclang.load("rust1987").set(
        bins=bins, beta=BETA, RC=START[0], theta11=START[1], theta3=[1 / steps] * steps
    )
    return partial(model.estimate, panel, method, two_step=True)


def costs(fit: Any) -> list[float]:
    assert fit.converged, fit.message
    return [fit.estimates["RC"], fit.estimates["theta11"]]


def _against(baseline: Any, method: str, most: float) -> None:
    panel = panel_of(175)
    chosen = panel.dropna(subset="decision")
    replaced, steps = chosen.decision == "replace", panel.step.dropna()
    columns = (column.to_numpy(int) for column in (chosen.mileage, replaced, steps))
    rivals = {
        "ours": fitter(panel, 175, method),
        "theirs": partial(baseline, *columns, 175, BETA, START),
    }
    seconds, answers = race(rivals, rounds=51)
    np.testing.assert_allclose(costs(answers["ours"]), answers["theirs"][0], rtol=1e-5)
    report(method, *seconds.values(), most)


def by_hand() -> None:
    """175 bins, against a hand-written dense NumPy NFXP"""
    from baselines import dense_nfxp

    _against(dense_nfxp.estimate, "nfxp", 0.5)


def ipopt() -> None:
    """175 bins, against IPOPT with hand-written callbacks"""
    from baselines import ipopt_mpec

    _against(lambda *given: [ipopt_mpec.estimate(*given)], "mpec", 5)


def econirl() -> None:
    """90 bins, against econirl's NFXP"""
    panel = panel_of(90)
    seconds, answers = race({"ours": fitter(panel, 90, "nfxp")}, rounds=51)
    with tempfile.TemporaryDirectory() as folder:
        panel.to_csv(file := Path(folder) / "bus.csv", index=False)
        theirs, answer = peer("estimate_econirl.py", file)
    np.testing.assert_allclose(costs(answers["ours"]), answer, rtol=1e-3)  # it has single precision
    report("nfxp", seconds["ours"], theirs, 1 / 1000)


def bins() -> None:
    """NFXP and MPEC on 60,000 simulated months, as the bins grow in number"""
    times = {}
    for count in (100, 1_000, 10_000):
        # The cost of a bin falls so that buses use the whole range.
        model = ddclang.load("rust1987").set(bins=count, theta11=2.293 * (90 / count) ** 2)
        panel = model.simulate(6, 10_000, seed=1, latent=True)[
            ["id", "t", "mileage", "decision", "step"]
        ]
        rivals = {method: fitter(panel, count, method) for method in ("nfxp", "mpec")}
        times[count], answers = race(rivals, rounds=5)
        np.testing.assert_allclose(costs(answers["mpec"]), costs(answers["nfxp"]), rtol=1e-4)
        report(f"{count:,} bins, mpec against nfxp", times[count]["mpec"], times[count]["nfxp"])
    for method in ("nfxp", "mpec"):
        report(f"{method}, 10,000 against 1,000", times[10_000][method], times[1_000][method], 15)
