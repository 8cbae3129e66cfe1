"""Fits side by side: predicted against observed choices, and then each parameter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ddclang.errors import Error
from ddclang.results.fit import Fit
from ddclang.results.plots.agreement import Curve
from ddclang.results.plots.panels import legend, panels, whole_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES = 6
_DASHES = ("-", "--", "-.", ":")


def draw(fits: Sequence[Fit], true: Sequence[float], figure: Figure) -> None:
    methods = [fit.method + ("" if fit.converged else " (NOT CONVERGED)") for fit in fits]
    curves = {k: own for k, fit in enumerate(fits) if (own := _curves(fit))}
    count = min(map(len, curves.values()), default=0)
    notes = [
        "estimates with 95% confidence intervals" + ("; dotted: the true value" if true else "")
    ]
    notes += [f"{methods[k]} has no predictions" for k in range(len(fits)) if k not in curves]
    every = panels(figure, count + len(fits[0].names), fits[0].title, notes, 2.1)
    named: dict[str, Any] = {}
    for j, axes in enumerate(every[:count]):
        named |= _frequencies(axes, {k: own[j] for k, own in curves.items()}, methods)
    for j, axes in enumerate(every[count:]):
        for k, fit in enumerate(fits):
            half = 1.96 * fit._errors[j] if np.isfinite(fit._errors[j]) else None
            axes.errorbar(fit._theta[j], k, xerr=half, fmt="o", capsize=3, color=f"C{k}")
        for value in true[j : j + 1]:
            axes.axvline(value, color="black", linestyle=":", linewidth=1)
        axes.set_yticks(range(len(fits)), methods)
        axes.set(title=fits[0].names[j], ylim=(len(fits) - 0.5, -0.5))
        axes.locator_params(axis="x", nbins=4)
    if named:
        legend(figure, named)


def _curves(fit: Fit) -> Sequence[Curve]:
    try:
        return fit._picture(patient=True)[:_MOST_CURVES]
    except Error:  # the model cannot be solved at these estimates, or the data hide its states
        return []


def _frequencies(axes: Any, curves: Mapping[int, Curve], methods: Sequence[str]) -> dict[str, Any]:
    seen = next(iter(curves.values()))
    area = 6 + 40 * np.sqrt(np.array(seen.rows) / max(seen.rows))
    dots = axes.scatter(seen.points, seen.observed, area, "grey", alpha=0.6)
    named = {"observed (larger for more rows)": dots}
    labelled = isinstance(seen.points[0], str)
    for k, curve in curves.items():
        style = {"ls": "", "marker": "_", "ms": 20} if labelled else {"ls": _DASHES[k % 4]}
        (named[methods[k]],) = axes.plot(curve.points, curve.predicted, color=f"C{k}", **style)
    title = f"P({seen.action} = {seen.series})" if seen.series else f"mean of {seen.action}"
    axes.set(title=title, xlabel=seen.state)
    whole_ticks(axes, seen.points)
    return named
