"""Saving with retirement, by the endogenous grid method."""

from __future__ import annotations

import numpy as np
from timing import HERE, peer, race, report

import ddclang


def dcegm() -> None:
    """saving with retirement, taste shocks and income risk, against dcegm"""
    for points in (500, 2000):
        model = ddclang.load(HERE / "models" / "retirement.ddc").set(n=points)
        seconds, answers = race({"ours": model.solve}, rounds=15)
        theirs, answer = peer("solve_dcegm.py", points, 5)
        worker = answers["ours"].to_frame().query("t == 1 and retired == 0")
        ours = [np.interp([2, 10, 30], worker["wealth"], worker[k]) for k in ("spend", "value")]
        np.testing.assert_allclose(ours, answer, rtol=3e-3)  # its 5 nodes miss some of the risk
        report(f"{points:,} points", seconds["ours"], theirs, 1 / 2)
