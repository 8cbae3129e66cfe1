"""The innovation game alone, as a Numba loop over counted rivals on every core.

It moves the rivals on one level as a multinomial, takes one expectation over them for the firm's
three next levels, and finds innovation from its first-order condition.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import numba
import numpy as np

LEVELS, BETA, CONSUMERS, THETA = 9, 0.9, 50_000, -3.925
T1, T2, T3, X1, X3 = 1.745, 0.564, 0.656, 144.0, 44.1
QUALITY = np.linspace(-3, 0.2, LEVELS)
FALLS = np.exp(-T3 * (0.2 - QUALITY) / 3.2)
SHOCKS = np.arange(-2.0, 3)
WEIGHTS = np.diff([0, *((1 + math.erf(edge / 2**0.5)) / 2 for edge in SHOCKS[:-1] + 0.5), 1])


@numba.njit(cache=True)
def _rank(counts: Any, ranks: Any) -> int:
    rank, below = 0, 0
    for level in range(LEVELS - 1):
        below += counts[level]
        rank += ranks[level, below]
    return rank


@numba.njit(cache=True, parallel=True)
def _profits(counts: Any) -> Any:
    profits = np.empty((len(counts), LEVELS))
    for state in numba.prange(len(counts)):
        for own in range(LEVELS):
            firms, price = counts[state].copy(), np.full(LEVELS, THETA / (1 + THETA))
            firms[own] += 1
            for _ in range(200):
                appeal = np.exp(THETA * np.log(price) + QUALITY)
                share = appeal / (1 + (firms * appeal).sum())
                new = 1 / (1 + 1 / (THETA * (1 - share * (firms > 0))))
                done, price = np.abs(new - price).max() < 1e-12, new
                if done:
                    break
            profits[state, own] = (price[own] - 1) * CONSUMERS * share[own]
    return profits


@numba.njit(cache=True)
def _outcomes(firms: int, level: int, rise: float, choose: Any, table: Any, chance: Any) -> int:
    """List how many of a level's firms go down and up, with the chance of each case."""
    up = rise * (1 - FALLS[level]) * (level < LEVELS - 1)
    down, size = (1 - rise) * FALLS[level] * (level > 0), 0
    for i in range(firms + 1 if down > 0 else 1):
        for j in range(firms - i + 1 if up > 0 else 1):
            ways = choose[firms, i] * choose[firms - i, j]
            table[size, 0], table[size, 1] = i, j
            chance[size] = ways * down**i * up**j * (1 - up - down) ** (firms - i - j)
            size += 1
    return size


@numba.njit(cache=True, parallel=True)
def _sweep(counts: Any, ranks: Any, choose: Any, profits: Any, value: Any, rise: Any) -> Any:
    new_value, new_rise = np.empty_like(value), np.empty_like(rise)
    most = len(choose) * (len(choose) + 1) // 2
    for state in numba.prange(len(counts)):
        table, chance = np.zeros((LEVELS, most, 2), np.int64), np.empty((LEVELS, most))
        sizes, place = np.empty(LEVELS, np.int64), np.zeros(LEVELS, np.int64)
        partial, rank = np.ones(LEVELS + 1), np.zeros(LEVELS + 1, np.int64)
        firms, below = counts[state].copy(), np.cumsum(counts[state])
        for own in range(LEVELS):
            firms[own] += 1
            for level in range(LEVELS):
                theirs = 0.0
                if counts[state, level]:
                    firms[level] -= 1
                    theirs = rise[_rank(firms, ranks), level]
                    firms[level] += 1
                sizes[level] = _outcomes(
                    counts[state, level], level, theirs, choose, table[level], chance[level]
                )
            firms[own] -= 1
            lower, higher = max(own - 1, 0), min(own + 1, LEVELS - 1)
            if_down = if_same = if_up = 0.0
            level = 0
            while level >= 0:  # an odometer over the levels' cases, which redoes only what turned
                for k in range(level, LEVELS):
                    partial[k + 1] = partial[k] * chance[k, place[k]]
                    if k:
                        crossing = table[k, place[k], 0] - table[k - 1, place[k - 1], 1]
                        rank[k + 1] = rank[k] + ranks[k - 1, below[k - 1] + crossing]
                reached, weight = value[rank[LEVELS]], partial[LEVELS]
                if_down += weight * reached[lower]
                if_same += weight * reached[own]
                if_up += weight * reached[higher]
                level = LEVELS - 1
                while level >= 0 and place[level] + 1 == sizes[level]:
                    place[level], level = 0, level - 1
                if level >= 0:
                    place[level] += 1
            failure = FALLS[own] * if_down + (1 - FALLS[own]) * if_same
            gain = BETA * (FALLS[own] * if_same + (1 - FALLS[own]) * if_up - failure)
            total, mean_rise = profits[state, own] + BETA * failure, 0.0
            for k in range(len(SHOCKS)):
                cost = X1 + X3 * SHOCKS[k]
                x = max((math.log(T2 * gain / cost) - T1) / T2, 0.0) if gain > 0 else 0.0
                success = 1 - math.exp(-T1 - T2 * x)
                total += WEIGHTS[k] * (success * gain - cost * x)
                mean_rise += WEIGHTS[k] * success
            new_value[state, own], new_rise[state, own] = total, mean_rise
    return new_value, new_rise


def solve(firms: int, tolerance: float) -> tuple[Any, int]:
    """Return a firm's value when all are on one level, level by level, and the sweeps taken."""
    ranks = np.array([[math.comb(n + k, k + 1) for n in range(firms)] for k in range(LEVELS - 1)])
    choose = np.array([[math.comb(n, k) for k in range(firms)] for n in range(firms)], dtype=float)
    lists = itertools.combinations_with_replacement(range(LEVELS), firms - 1)
    counts = np.array([np.bincount(each, minlength=LEVELS) for each in lists])
    counts = counts[np.argsort([_rank(each, ranks) for each in counts])]
    profits = _profits(counts)
    value, rise = profits / (1 - BETA), np.full(profits.shape, 1 - math.exp(-T1))
    for sweeps in range(1, 1000):
        new, rise = _sweep(counts, ranks, choose, profits, value, rise)
        change, value = np.abs(new - value).max() / np.abs(new).max(), new
        if change < tolerance:
            level = [_rank((firms - 1) * row, ranks) for row in np.eye(LEVELS, dtype=int)]
            return value[level, np.arange(LEVELS)], sweeps
    raise RuntimeError("the hand-written loop did not converge")
