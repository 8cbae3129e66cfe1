"""Keane and Wolpin's two models by hand: Numba loops over just the states that can be reached.

Each expected maximum is a mean over Sobol points. Nothing here uses ddclang.
"""

from __future__ import annotations

import numba
import numpy as np
import pandas as pd
from scipy.stats import norm, qmc

DATA_SET_ONE = {
    "a0": 9.21, "a_s": 0.038, "a_a": 0.033, "a_aa": -0.0005, "a_b": 0.0, "a_bb": 0.0,
    "b0": 8.48, "b_s": 0.07, "b_b": 0.067, "b_bb": -0.001, "b_a": 0.022, "b_aa": -0.0005,
    "edu0": 0.0, "tuition": 0.0, "reentry": 4000.0, "home0": 17750.0,
    "sd_a": 0.2, "sd_b": 0.25, "sd_edu": 1500.0, "sd_home": 1500.0,
}  # fmt: skip
_P = np.array(list(DATA_SET_ONE.values()))
YEARS = 40


def _normals(draws: int, points: int) -> np.ndarray:
    return np.ascontiguousarray(norm.ppf(qmc.Sobol(draws, rng=1).random(points)).T)


@numba.njit(cache=True, fastmath=True, inline="always")
def _year_1994(p, later, xa, xb, k, enrolled):
    """Return both median wages, and each choice's value without its wage or its shock."""
    s = 10 + k
    wa = np.exp(p[0] + p[1] * s + p[2] * xa + p[3] * xa**2 + p[4] * xb + p[5] * xb**2)
    wb = np.exp(p[6] + p[7] * s + p[8] * xb + p[9] * xb**2 + p[10] * xa + p[11] * xa**2)
    school = -1e30
    if s < 20:
        school = p[12] - p[13] * (s >= 12) - p[14] * (1 - enrolled) + 0.95 * later[xa, xb, k + 1, 1]
    home = p[15] + 0.95 * later[xa, xb, k, 0]
    return wa, wb, 0.95 * later[xa + 1, xb, k, 0], 0.95 * later[xa, xb + 1, k, 0], school, home


@numba.njit(cache=True, fastmath=True, parallel=True)
def _induction_1994(p, ea, eb, es, eh):
    value = np.zeros((YEARS + 1, YEARS + 1, YEARS + 1, 11, 2))
    for t in range(YEARS - 1, -1, -1):
        for turn in numba.prange(t + 1):
            half = np.int64(turn) // 2
            xa = t - half if turn % 2 else half  # long and short rows in turn, to share them evenly
            for xb in range(t + 1 - xa):
                for k in range(min(10, t - xa - xb) + 1):
                    for enrolled in range(2):
                        wa, wb, a, b, school, home = _year_1994(
                            p, value[t + 1], xa, xb, k, enrolled
                        )
                        total = 0.0
                        for r in range(len(ea)):
                            work = max(a + wa * ea[r], b + wb * eb[r])
                            total += max(work, max(school + es[r], home + eh[r]))
                        value[t, xa, xb, k, enrolled] = total / len(ea)
    return value


def values_1994(points: int = 512) -> np.ndarray:
    """Return the values by (period, xa, xb, grades past ten, enrolled)."""
    e = _normals(4, points) * _P[16:, None]
    return _induction_1994(_P, np.exp(e[0]), np.exp(e[1]), e[2], e[3])


@numba.njit(cache=True)
def _lives_1994(p, value, shocks):
    people = len(shocks)
    rows = np.empty((people, YEARS, 8))
    for i in range(people):
        xa, xb, k, enrolled = 0, 0, 0, 1
        for t in range(YEARS):
            wa, wb, a, b, school, home = _year_1994(p, value[t + 1], xa, xb, k, enrolled)
            e = shocks[i, t] * p[16:]
            wages = np.array([wa * np.exp(e[0]), wb * np.exp(e[1]), np.nan, np.nan])
            d = np.argmax(np.array([a + wages[0], b + wages[1], school + e[2], home + e[3]]))
            rows[i, t] = np.array([i + 1.0, t + 1.0, xa, xb, 10.0 + k, enrolled, d, wages[d]])
            xa, xb, k, enrolled = xa + (d == 0), xb + (d == 1), k + (d == 2), int(d == 2)
    return rows.reshape(-1, 8)


def panel_1994(people: int, seed: int) -> pd.DataFrame:
    shocks = np.random.default_rng(seed).normal(size=(people, YEARS, 4))
    rows = _lives_1994(_P, values_1994(8192), shocks)
    columns = ["id", "t", "xa", "xb", "s", "enrolled", "d"]
    frame = pd.DataFrame(rows[:, :-1].astype(int), columns=columns).assign(wage=rows[:, -1])
    return frame.assign(d=np.array(["a", "b", "edu", "home"])[frame["d"]])


@numba.njit(cache=True, fastmath=True, parallel=True)
def _induction_1997(ew, eb, em, es, eh):
    white = np.array([0, -0.0668, -0.4221, -0.4998]) + 8.8043
    blue = np.array([0, 0.2996, -0.1223, 0.0756]) + 8.9156
    study = np.array([43948.0, 17596, 13407, 44174])
    leisure = np.array([16887.0, 17102, -79, 3759])
    first = np.empty(4)
    for k in numba.prange(4):
        later = np.zeros((21, 51, 51, 51))
        now = np.zeros_like(later)
        for t in range(49, -1, -1):
            for s in range(7, 21):
                years = t - max(0, s - 11)  # that are left for work
                fee = 2983.0 * (s >= 12) + 26357.0 * (s >= 16)
                for xw in range(years + 1):
                    for xb in range(years + 1 - xw):
                        for xm in range(years + 1 - xw - xb):
                            lw = white[k] + 0.0938 * s + 0.117 * xw - 0.000461 * xw**2
                            lb = blue[k] + 0.0189 * s + 0.1424 * xb - 0.001774 * xb**2
                            ww = np.exp(lw + 0.0748 * xb + 0.0077 * xm)
                            wb = np.exp(lb + 0.0674 * xw + 0.1021 * xm)
                            wm = np.exp(8.4704 + 0.0443 * s + 0.3391 * xm - 0.0299 * xm**2)
                            w = 0.787 * later[s, xw + 1, xb, xm]
                            b = 0.787 * later[s, xw, xb + 1, xm]
                            m = 0.787 * later[s, xw, xb, xm + 1]
                            home = leisure[k] + 0.787 * later[s, xw, xb, xm]
                            school = -1e30
                            if s < 20:
                                school = study[k] - fee + 0.787 * later[s + 1, xw, xb, xm]
                            total = 0.0
                            for r in range(len(ew)):
                                work = max(max(w + ww * ew[r], b + wb * eb[r]), m + wm * em[r])
                                total += max(work, max(school + es[r], home + eh[r]))
                            now[s, xw, xb, xm] = total / len(ew)
            later, now = now, later
        first[k] = later[10, 0, 0, 0]
    return first


def values_1997(points: int = 512) -> np.ndarray:
    """Return each type's value at age 16, with ten grades."""
    u = _normals(5, points)
    correlation = np.array([[1, -0.3806, -0.3688], [-0.3806, 1, 0.412], [-0.3688, 0.412, 1]])
    wages = np.exp(
        np.array([[0.3301], [0.3329], [0.3308]]) * (np.linalg.cholesky(correlation) @ u[:3])
    )
    return _induction_1997(*wages, 2312 * u[3], 13394 * u[4])
