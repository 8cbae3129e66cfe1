"""A panel for each statistic: across scenarios, along its groups, or along a sweep."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ddclang.results.entries import VALUE, Entry, Quantity, grouped
from ddclang.results.plots.panels import legend, panels, short, spaced, whole_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DASHES = (
    "-",
    "--",
    ":",
    "-.",
)


def draw(
    figure: Figure,
    title: str,
    notes: Sequence[str],
    entries: Sequence[Entry],
    by: Mapping[str, Sequence[str]],
    lorenz: Collection[str],
    varied: str | None,
) -> None:
    """`by` names each statistic's groups, and `lorenz` the statistics that are Lorenz curves."""
    if varied:
        entries = [entry for entry in entries if entry.point is not None]
    statistics = grouped(entries, lambda entry: entry.statistic)
    colours = {name: f"C{k}" for k, name in enumerate(grouped(entries, lambda e: e.scenario))}
    every = panels(figure, len(statistics), title, notes)
    named: dict[str, Any] = {}
    for axes, (name, own) in zip(every, statistics.items(), strict=False):
        axes.set_title(f"change in the {name}" if name == VALUE else name)
        if name in lorenz and not varied:
            named |= _lorenz(axes, own, by[name], colours)
        elif varied or own[0].group:
            named |= _curves(axes, own, varied, by.get(name, ()), colours)
        else:
            _bars(axes, own, colours)
    if len(named) > 1:
        legend(figure, named)


def _bars(axes: Any, entries: Sequence[Entry], colours: dict[str, str]) -> None:
    for k, entry in enumerate(entries):
        if not np.isfinite((number := entry.drawn).value):
            axes.text(0, k, " no value", va="center", color="grey", fontsize="small")
        else:
            axes.barh(k, number.value, 0.6, color=colours[entry.scenario], alpha=0.8)
            axes.plot([number.low, number.high], [k, k], color="black", marker="|", linewidth=1)
    axes.set_yticks(range(len(entries)), [entry.scenario for entry in entries])
    axes.set_ylim(len(entries) - 0.4, -0.6)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.locator_params(axis="x", nbins=5)


def _lorenz(axes: Any, entries: Sequence[Entry], by: Sequence[str], colours: Any) -> dict[str, Any]:
    """Draw each curve from corner to corner, below the line of equal shares."""
    ends = [
        replace(own[0], group=(*own[0].group[:-1], p), level=Quantity(p, 0, p, p))
        for own in grouped(entries, lambda entry: (entry.scenario, entry.group[:-1])).values()
        for p in (0.0, 1.0)
    ]
    lines = _curves(axes, [*entries, *ends], None, by, colours, along=len(by) - 1)
    axes.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
    axes.set_ylabel("share held by the lowest p")
    return lines


def _curves(
    axes: Any,
    entries: Sequence[Entry],
    varied: str | None,
    by: Sequence[str],
    colours: Any,
    along: int | None = None,
) -> dict[str, Any]:
    """Draw along the sweep, or else along the `by` that has most values. Dashes tell the rest."""
    from matplotlib.lines import Line2D

    names = [*filter(None, [varied]), *by]
    places = {id(e): (*([e.point] if varied else []), *e.group) for e in entries}
    counts = [len(set(column)) for column in zip(*places.values(), strict=True)]
    if along is None:
        along = 0 if varied else int(np.argmax(counts))

    def others(entry: Entry) -> str:
        pairs = enumerate(zip(names, places[id(entry)], strict=True))
        return ", ".join(f"{name} = {short(x)}" for k, (name, x) in pairs if k != along)

    groups = grouped(entries, others)
    scenarios: dict[str, Any] = {}
    dashes: dict[str, Any] = {}
    for label, dash in zip(spaced(list(groups), len(_DASHES)), _DASHES, strict=False):
        for scenario, own in grouped(groups[label], lambda entry: entry.scenario).items():
            x: list[Any] = [places[id(entry)][along] for entry in own]
            y = np.array([(n.value, n.low, n.high) for n in (entry.drawn for entry in own)])
            style = {
                "color": colours[scenario],
                "marker": ("o" if len(x) <= 15 else ""),
                "markersize": 4,
            }
            if isinstance(x[0], str):  # labels have no order, so their points stand side by side
                ticks = list(dict.fromkeys(place[along] for place in places.values()))
                shift = 0.4 * ((list(colours).index(scenario) + 0.5) / len(colours) - 0.5)
                x = [ticks.index(tick) + shift for tick in x]
                axes.set_xticks(range(len(ticks)), ticks)
                axes.set_xlim(-0.5, len(ticks) - 0.5)
                style |= {"linestyle": "", "marker": "os^D"[_DASHES.index(dash)], "markersize": 6}
                axes.vlines(x, y[:, 1], y[:, 2], color=colours[scenario], alpha=0.5)
            else:
                x, y = sorted(x), y[np.argsort(x)]
                axes.fill_between(x, y[:, 1], y[:, 2], color=colours[scenario], alpha=0.15, lw=0)
            (line,) = axes.plot(x, y[:, 0], **{"linestyle": dash, **style})
            scenarios.setdefault(scenario, line)
            dashes.setdefault(label, {"linestyle": line.get_ls(), "marker": line.get_marker()})
    if len(groups) > 1:
        keys = [Line2D([], [], color="black", markersize=4, **style) for style in dashes.values()]
        shown = f"{len(dashes)} of {len(groups)} groups" if len(dashes) < len(groups) else None
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.22), "title_fontsize": "small"}
        columns = 1 + (max(map(len, dashes)) <= 16)
        labels = [f" {label}" for label in dashes]
        axes.legend(keys, labels, title=shown, handlelength=3, ncols=columns, **below)
    axes.set_xlabel(names[along])
    whole_ticks(axes, [place[along] for place in places.values()])
    return scenarios
