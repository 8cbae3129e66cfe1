"""Bands of inaction, for an action that picks a new level of a state, as in an (S, s) rule."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ddclang.ir.variables import Domain
from ddclang.results.plots.panels import at_middle, panels, short, spaced
from ddclang.typing import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_LEVELS = 7
_MOST_LINES = 3


@dataclass(frozen=True, eq=False)
class PolicyRows:
    """What a picture shows. `states`, `value` and `policy` have a row for each state."""

    title: str
    converged: bool
    state_domains: Mapping[str, Domain]
    action_domains: Mapping[str, Domain]
    states: Mapping[str, Any]
    value: Floats
    policy: Mapping[str, Floats]


def targets(solution: PolicyRows, states: Mapping[str, Any]) -> dict[str, str]:
    """Return the state that has the same many values as each action, if all actions have one."""
    if any(column.ndim > 1 for column in states.values()):
        return {}
    pairs = {}
    for action, domain in solution.action_domains.items():
        same = [name for name in states if solution.state_domains[name] == domain]
        if domain.labels or len(same) != 1 or len(np.unique(states[same[0]])) < _FEWEST_LEVELS:
            return {}
        pairs[action] = same[0]
    return pairs


def draw_bands(solution: PolicyRows, pairs: Mapping[str, str], figure: Figure) -> None:
    """For each action draw its level against its state, and a map of the change over two states."""
    states = solution.states
    value = solution.value
    policy = solution.policy
    counts = {name: len(np.unique(column)) for name, column in states.items()}
    numeric = [
        name for name in states if counts[name] > 1 and not solution.state_domains[name].labels
    ]
    plane = [*dict.fromkeys([*pairs.values(), *sorted(numeric, key=lambda n: -counts[n])])][:2]
    kept, held = at_middle({n: c for n, c in states.items() if n not in plane}, len(value))
    shown = {name: states[name][kept] for name in plane}
    pairs = {action: state for action, state in pairs.items() if state in plane}
    notes = held + ([] if solution.converged else ["NOT CONVERGED"])
    every = iter(panels(figure, len(pairs) * len(plane) + 1, solution.title, notes))
    for action, state in pairs.items():
        level = policy[action][kept] @ solution.action_domains[action].values
        axes = next(every)
        ends = shown[state].min(), shown[state].max()
        axes.plot(ends, ends, color="0.85", linewidth=5, label="no change")
        _lines(axes, shown, state, level, f"mean of {action}")
    _lines(next(every), shown, plane[0], value[kept], "value")
    for (action, state), axes in zip(pairs.items(), every, strict=False):
        change = policy[action][kept] @ solution.action_domains[action].values - shown[state]
        _map(axes, shown, change, f"{action} - {state} (grey: no change)")


def _lines(axes: Any, shown: Mapping[str, Floats], along: str, y: Floats, title: str) -> None:
    """Draw `y` along one state, with a line for a few values of the other."""
    x = shown[along]
    lines = {"": np.ones(len(y), dtype=bool)}
    for name in shown.keys() - {along}:
        values = spaced(np.unique(shown[name]).tolist(), _MOST_LINES)
        lines = {f" {name} = {short(each)}": shown[name] == each for each in values}
    for label, rows in lines.items():
        order = np.argsort(x[rows])
        axes.plot(x[rows][order], y[rows][order], marker="o", ms=2.5, linewidth=1, label=label)
    axes.set(title=title, xlabel=along)
    if any(axes.get_legend_handles_labels()[1]):
        axes.legend()


def _map(axes: Any, shown: Mapping[str, Floats], change: Floats, title: str) -> None:
    from matplotlib import colormaps

    (x, column), (y, row) = (np.unique(each, return_inverse=True) for each in shown.values())
    table = np.full((len(y), len(x)), np.nan)
    table[row, column] = change
    reach = float(np.abs(change).max()) or 1.0
    still = np.where(np.abs(table) <= 1e-9 * reach, 0.7, np.nan)
    mesh = axes.pcolormesh(x, y, table, cmap=colormaps["RdBu"], vmin=-reach, vmax=reach)
    axes.pcolormesh(x, y, still, cmap="gray", vmin=0, vmax=1)
    axes.figure.colorbar(mesh, ax=axes)
    axes.set(title=title, xlabel=next(iter(shown)), ylabel=list(shown)[1])
