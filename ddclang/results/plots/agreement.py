"""The picture of a fit: predicted against observed choices, along each state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Curve:
    """Averages over the rows at each value of a state, or in each band of its values."""

    state: str
    points: Sequence[float | str]
    rows: Sequence[float]
    action: str
    series: str  # the value whose frequency is shown, or empty for the action's mean
    observed: Sequence[float]
    predicted: Sequence[float]


def draw_agreement(figure: Figure, title: str, curves: Sequence[Curve]) -> None:
    states = list(dict.fromkeys(curve.state for curve in curves))
    actions = list(dict.fromkeys(curve.action for curve in curves))
    figure.set_size_inches(max(6.4, 3.8 * len(states)), 1.2 + 3.2 * len(actions))
    grid = figure.subplots(len(actions), len(states), squeeze=False, sharey="row")
    for (row, column), axes in np.ndenumerate(grid):
        own = [c for c in curves if (c.action, c.state) == (actions[row], states[column])]
        for k, curve in enumerate(own):
            labelled = isinstance(curve.points[0], str)
            name = f"{curve.series}, " if len(own) > 1 else ""
            line = {"linestyle": "", "marker": "_", "markersize": 26, "mew": 2} if labelled else {}
            axes.plot(curve.points, curve.predicted, f"C{k}", label=f"{name}predicted", **line)
            area = 6 + 50 * np.sqrt(np.array(curve.rows) / max(curve.rows))
            label = None if k else f"{name}observed (larger for more rows)"
            axes.scatter(curve.points, curve.observed, area, f"C{k}", alpha=0.55, label=label)
            axes.margins(x=0.25 if labelled else 0.05)
            if not labelled and all(float(x).is_integer() for x in curve.points):
                axes.locator_params(axis="x", integer=True)
        axes.set_xlabel(states[column])
        if not column:
            shown = f"{actions[row]} = {own[0].series}" if len(own) == 1 else actions[row]
            axes.set_ylabel(f"frequency of {shown}" if own[0].series else f"mean {actions[row]}")
            axes.legend(frameon=False, fontsize="small")
    figure.suptitle(title)
