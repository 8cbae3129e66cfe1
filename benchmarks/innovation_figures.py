"""Figures 5 to 7 of Hashmi and Van Biesebroeck (2012), from our equilibrium, drawn in docs/."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ddclang
from ddclang.ir.multisets import members
from ddclang_numpy.games.equilibrium import game_of, solve_game

MODEL = ddclang.load("hashmi_van_biesebroeck2012")
DOCS = Path(__file__).parent.parent / "docs"
STEP, MIDDLE, TOP = 0.4, 4, 8  # of the grid of qualities
Innovation = Callable[[np.ndarray], np.ndarray]


def innovation(firms: int) -> Innovation:
    """Return each firm's mean innovation as a function of all firms' places on the grid."""
    game = game_of(MODEL.set(firms=firms).kind.program)
    equilibrium = solve_game(game)
    assert equilibrium.converged
    choice = equilibrium.at().choice
    x = choice.stage.flat(choice.stage.scope(game.problem.program.actions[0].symbol))
    mean = (choice.weights * x).sum(axis=(0, 1))
    return lambda levels: mean[game.locate(np.zeros(len(levels), int), levels)]


def by(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return each value of x, with the mean, least and most of y there."""
    x = x.round(9)
    return np.array([[v, *(f(y[x == v]) for f in (np.mean, min, max))] for v in np.unique(x)]).T


def draw(name: str, label: str, lines: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    for title, (x, mean, least, most) in lines.items():
        axes.plot(x, mean, label=title, marker="o" if len(x) < 10 else "")
        axes.fill_between(x, least, most, alpha=0.2)
        print(f"{name}, {title}: {mean[0]:.3f} at {x[0]:.2f}, {mean[-1]:.3f} at {x[-1]:.2f}")
        print(f"  its peak is {mean.max():.3f} at {x[mean.argmax()]:.2f}")
    axes.set(xlabel=label, ylabel="mean innovation")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(DOCS / f"innovation_{name}.png", dpi=90)


def gap(policy: Innovation) -> None:
    others = members(TOP, 7)
    x = policy(np.column_stack([np.full(len(others), TOP), others]))
    quality = STEP * others.mean(axis=1)
    lines = {"the leader": by(quality, x[:, 0]), "the others": by(quality, x[:, 1:].mean(axis=1))}
    draw("gap", "mean quality of the seven others, above the lowest (the leader's is 3.2)", lines)


def dispersion(policy: Innovation) -> None:
    levels = members(TOP, 8) + 1  # as in the paper, none is at the lowest quality
    levels = levels[(levels.mean(axis=1) == MIDDLE) & (levels[:, 3:5] == MIDDLE).any(axis=1)]
    x, spread = policy(levels), STEP * levels.std(axis=1)
    middle = x[np.arange(len(x)), (levels == MIDDLE).argmax(axis=1)]
    lines = {"the middle firm": by(spread, middle), "the industry": by(spread, x.mean(axis=1))}
    draw("dispersion", "standard deviation of quality, around a mean of -1.4", lines)


def number(policies: dict[int, Innovation]) -> None:
    firms = np.array(list(policies))
    alike = np.array([policies[n](np.full((1, n), MIDDLE))[0, 0] for n in firms])
    ranked = [[MIDDLE + 2, MIDDLE - 2, *[MIDDLE] * (n - 2)] for n in firms]
    leader, laggard, usual = np.transpose(
        [policies[len(each)](np.array([each]))[0, :3] for each in ranked]
    )
    lines = {"a leader at -0.6": leader, "all at -1.4": alike, "a laggard at -2.2": laggard}
    draw("firms", "firms", {title: by(firms, x) for title, x in lines.items()})
    print("over a middle firm's:", (leader / usual).round(2), (laggard / usual).round(2))
    print("the industry's total, with all alike:", (firms * alike).round(2))


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        solved = {firms: innovation(firms) for firms in range(3, 9)}
    gap(solved[8])
    dispersion(solved[8])
    number(solved)
