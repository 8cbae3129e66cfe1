"""A solution's values and policies, along one state, with a line for values of another."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ddclang.results.plots.bands import PolicyRows, draw_bands, targets
from ddclang.results.plots.panels import (
    at_middle,
    in_order,
    legend,
    panels,
    short,
    spaced,
    whole_ticks,
)
from ddclang.typing import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES = 6
_MOST_CHOICES = 6


def draw(solution: PolicyRows, figure: Figure) -> None:
    from matplotlib import colormaps

    states = solution.states
    value = solution.value
    policy = solution.policy
    if pairs := targets(solution, states):
        return draw_bands(solution, pairs, figure)
    domains = solution.state_domains
    counts = {name: len(np.unique(column)) for name, column in states.items()}
    order = sorted(states, key=lambda n: (counts[n] == 1, bool(domains[n].labels), -counts[n]))
    along = order[:1]
    split = [name for name in order[1:2] if counts[name] > 1]
    if split and order[2:] and 1 < counts[order[2]] <= _MOST_LINES // counts[split[0]]:
        split.append(order[2])
    kept, held = at_middle({name: states[name] for name in order[len(along + split) :]}, len(value))
    lines = dict(_lines({name: states[name] for name in split}, kept))
    curves = {"value": value, **dict(_policies(solution, policy))}
    notes = held + ([] if solution.converged else ["NOT CONVERGED"])
    x = states[along[0]] if along else np.full(len(value), "the only state")
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(lines))) if split else ["C0"]
    every = panels(figure, len(curves), solution.title, notes)
    drawn = {}
    for axes, (title, y) in zip(every, curves.items(), strict=False):
        for (label, rows), colour in zip(lines.items(), colours, strict=True):
            rows = rows if x.dtype.kind == "U" else rows[np.argsort(x[rows], kind="stable")]
            marker = "o" if len(rows) <= 15 else ""
            (drawn[label],) = axes.plot(x[rows], y[rows], marker=marker, ms=4, color=colour)
        axes.set(title=title, xlabel="".join(along))
        if title.startswith("P("):
            axes.set_ylim(0, 1.05 * max(np.nan_to_num(y[kept]).max(), 1e-9))
        if along and domains[along[0]].kind == "loggrid" and domains[along[0]].high > 100:
            axes.set_xscale("symlog")
            axes.set_xlim(left=x.min())
            if 0 <= np.nanmin(y[kept]) < np.nanmax(y[kept]) / 1000 > 1:
                axes.set_yscale("symlog")
                axes.set_ylim(bottom=0)
        else:
            whole_ticks(axes, np.unique(x).tolist())
    if split:
        legend(figure, drawn)


def _lines(columns: Mapping[str, Any], kept: Any, label: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each line's name and rows."""
    if not columns:
        yield label.removeprefix(", "), np.flatnonzero(kept)
        return
    (name, column), *rest = columns.items()
    for each in spaced(in_order(column[kept]), _MOST_LINES):
        yield from _lines(dict(rest), kept & (column == each), f"{label}, {name} = {short(each)}")


def _policies(solution: PolicyRows, policy: Mapping[str, Floats]) -> Iterator[tuple[str, Floats]]:
    """Yield the chance of each choice or, for an amount with many values, its mean."""
    for name, shares in policy.items():
        domain = solution.action_domains[name]
        if not domain.finite:
            yield f"mean of {name}", shares
        elif domain.size > _MOST_CHOICES and not domain.labels:
            yield f"mean of {name}", shares @ domain.values
        else:
            commonest = np.sort(np.argsort(-shares.mean(axis=0))[:_MOST_CHOICES])
            for k in commonest[domain.size == 2 :]:
                yield f"P({name} = {short(domain.value_at(k))})", shares[:, k]
