"""Columns of variables on grids, whose values may lie between the points."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, OptionError, counted, listing
from ddclang.ir.variables import Domain, Variable
from ddclang.typing import Bools, Floats

_SINGLE_PRECISION = 2e-7  # the relative error of a number that was stored in four bytes
_MOST_DECIMALS = 9
_MUCH_LOST = 0.05  # of a variance, to rounding
_FAR = 0.5  # of a grid's length, beyond its end
_CODES = tuple(10.0**digits - 1 for digits in range(2, 10))  # 99, 999…, of either sign
_FEW_VALUES = 3
_APART = 10  # times the range of the other values
_MANY_BEYOND = 0.01  # of the values


def settled(panel: Panel, variables: Sequence[Variable], how: str | None) -> Panel:
    """Keep in `exact` only the columns that leave their points, and none with `nearest`."""
    loose = [v for v in variables if v.name in panel.exact and _leaves_points(v, panel)]
    names = {variable.name for variable in loose}
    for state in loose if how != "nearest" else ():
        if state.role == "state":
            _refuse_codes(state, panel)
    traits = [v for v in variables if v.role == "trait"]
    given = {**panel.numbers, **{n: x for n, x in panel.exact.items() if n in names}}
    odd = [note for v in traits if v.name in given for note in _outliers(v, given[v.name], panel)]
    panel = replace(panel, warnings=(*panel.warnings, *odd))
    panel = replace(
        panel,
        exact={name: x for name, x in panel.exact.items() if name in names},
        exact_moves={name: x for name, x in panel.exact_moves.items() if name in names},
    )
    if how == "nearest":
        return _rounded(
            panel, variables, names, "Leave out `--off-grid nearest`, or use a finer grid"
        )
    kept = [w for w in panel.warnings if not _is_beyond(w, names)]
    far = [note for v in loose if v.role == "state" for note in _beyond_ends(v, panel)]
    return replace(panel, warnings=(*kept, *far), must_be_exact=how == "exact")


def rounded_for(why: str, panel: Panel, variables: Sequence[Variable]) -> Panel:
    """Return the panel for a method that needs the grids' points, and says `why`."""
    return rounded(panel, variables, panel.exact, f"{why}: use a finer grid, or `nfxp`")


def rounded(panel: Panel, variables: Sequence[Variable], names: Collection[str], fix: str) -> Panel:
    """Return the panel with some of its `exact` columns at their nearest points."""
    if names and panel.must_be_exact:
        raise OptionError(
            f"this fit would have to round {listing(names)}, which `--off-grid exact` rules out. "
            f"{fix}. To round, leave the option out"
        )
    kept = [w for w in panel.warnings if not _is_beyond(w, names)]
    for variable in variables:
        if variable.name in names and (beyond := _past_ends(variable, panel) > 0).any():
            message = (
                f"{counted(beyond.sum(), 'values', 'lies', 'lie')} beyond the ends of "
                f"`{variable.name}`, {variable.domain}, and went to the nearest end "
                f"({panel.place(beyond)})."
            )
            kept.append(Diagnostic("beyond-grid", message, [variable.name]))
    return _rounded(replace(panel, warnings=tuple(kept)), variables, names, fix)


def precision(values: Floats) -> float:
    """Return how far from the truth a column's numbers may be, for having been rounded."""
    given = values[~np.isnan(values)]
    stored = _SINGLE_PRECISION * np.abs(given)
    for decimals in range(_MOST_DECIMALS + 1):
        if (np.abs(np.round(given, decimals) - given) <= stored).all():
            break
    return float(max(0.5 * 10.0**-decimals, stored.max(initial=0.0)))


def _refuse_codes(state: Variable, panel: Panel) -> None:
    """Refuse a value such as -999 that lies far outside a state's grid."""
    values = panel.exact[state.name]
    if (coded := np.isin(np.abs(values), _CODES) & (_past_ends(state, panel) > _FAR)).any():
        code = f"{values[coded][0]:.0f}"
        raise DataError(
            f"{panel.place(coded)}: `{state.name}` is {code}, far outside {state.domain}. If that "
            f"stands for a missing value, add `--labels {state.name}={code}:NA`. If it is right, "
            "widen the grid."
        )


def _outliers(trait: Variable, values: Floats, panel: Panel) -> Iterator[Diagnostic]:
    """Warn of a few values that lie far from all the rest, or of a lone negative such as -9."""
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) < 3:
        return
    widest = int(np.argmax(np.diff(distinct)))
    odd, rest = sorted((distinct[: widest + 1], distinct[widest + 1 :]), key=len)
    gap = distinct[widest + 1] - distinct[widest]
    if not (len(odd) <= _FEW_VALUES and gap > _APART * np.ptp(rest)):
        if not (distinct[1] >= 0 and -distinct[0] in (9, *_CODES)):
            return
        odd, rest = distinct[:1], distinct[1:]
    yield Diagnostic(
        "outlying-trait",
        f"`{trait.name}` is {odd[0]:g} at {panel.place(np.isin(values, odd))}, and its other "
        f"values are from {rest[0]:g} to {rest[-1]:g}. It was used as it is, and may decide the "
        f"estimates. If it stands for a missing value, add `--labels {trait.name}={odd[0]:g}:NA`",
        [trait.name],
    )


def _is_beyond(warning: str, names: Collection[str]) -> bool:
    """Say whether a warning is of values that went to an end of one of these variables' grids."""
    own = Diagnostic.of(warning)
    return own.code == "beyond-grid" and own.names[0] in names


def _leaves_points(variable: Variable, panel: Panel) -> bool:
    """Say whether some value is no point, even one that was written with few digits.

    A state whose other values lie only past the ends is on its points: it is a count with a cap.
    """
    domain = variable.domain
    columns = [panel.exact[variable.name], panel.exact_moves.get(variable.name, np.zeros(0))]
    values = np.unique(np.concatenate(columns))
    values = values[~np.isnan(values)]
    if variable.role == "state":
        values = values[(values >= domain.low) & (values <= domain.high)]
    return not _are_points(values, domain)


def _are_points(values: Floats, domain: Domain) -> bool:
    position = domain.nearest(values)
    gap = np.abs(values - domain.values[position])
    spacing = np.gradient(domain.values)[position]
    if (gap <= _SINGLE_PRECISION * (np.abs(values) + spacing)).all():
        return True
    one_for_each = len(np.unique(position)) == len(values)
    return one_for_each and bool((gap <= np.minimum(1.01 * precision(values), spacing / 10)).all())


def _past_ends(variable: Variable, panel: Panel) -> Floats:
    """Return how far each value lies beyond the grid, in lengths of the grid."""
    domain = variable.domain
    values = panel.exact[variable.name]
    distance = np.fmax(np.fmax(domain.low - values, values - domain.high), 0.0)
    return np.asarray(distance / (domain.high - domain.low))


def _beyond_ends(state: Variable, panel: Panel) -> Iterator[Diagnostic]:
    """Warn where the value function is extrapolated far, or for many rows."""
    distance = _past_ends(state, panel)
    far = distance > _FAR
    rows = far if far.any() else distance > 0
    if not far.any() and rows.mean() <= _MANY_BEYOND:
        return
    worst = int(np.argmax(distance))
    yield Diagnostic(
        "beyond-grid",
        f"{counted(rows.sum(), 'values', 'lies', 'lie')} {'far ' if far.any() else ''}beyond the "
        f"ends of `{state.name}`, {state.domain}, where the future's value is extrapolated. The "
        f"farthest is {panel.exact[state.name][worst]:g} ({panel.place([worst])}). Correct the "
        "data, or widen the grid",
        [state.name],
    )


def _rounded(
    panel: Panel, variables: Sequence[Variable], names: Collection[str], fix: str
) -> Panel:
    notes = []
    for variable in variables:
        if variable.name in names:
            share, of_what = max(_losses(variable, panel, variables))
            if share > _MUCH_LOST:
                message = (
                    f"`{variable.name}` was rounded to {variable.domain}, with an error whose "
                    f"variance is {share:.0%} of that of its {of_what}. That biases the estimates. "
                    f"{fix}"
                )
                notes.append(Diagnostic("rounding-loses", message, [variable.name]))
    return replace(
        panel,
        exact={name: x for name, x in panel.exact.items() if name not in names},
        exact_moves={name: x for name, x in panel.exact_moves.items() if name not in names},
        warnings=(*panel.warnings, *notes),
    )


def _losses(
    variable: Variable, panel: Panel, variables: Sequence[Variable]
) -> Iterator[tuple[float, str]]:
    """Yield the variance of the rounding error over that of the values, and of the changes."""
    name = variable.name
    points = variable.domain.values
    values = panel.exact[name]
    error = points[panel.codes[name]] - values
    yield _variance_ratio(error, values), "values"
    if name in panel.exact_moves:
        changes = panel.exact_moves[name] - values
        error = points[panel.moves[name]] - panel.exact_moves[name] - error
        yield _variance_ratio(error, changes), "changes"
        usual = _commonest_choice(panel, variables)  # a rare reset would swamp the other changes
        yield _variance_ratio(error[usual], changes[usual]), "changes after the commonest choice"


def _variance_ratio(error: Floats, values: Floats) -> float:
    known = ~np.isnan(values)
    if not known.any() or (variance := values[known].var()) < 1e-18 * np.mean(values[known] ** 2):
        return 0.0
    return float(error[known].var() / variance) if variance else 0.0


def _commonest_choice(panel: Panel, variables: Sequence[Variable]) -> Bools:
    choice = np.zeros(len(panel), dtype=np.int64)
    for action in variables:
        if action.role == "action" and action.name in panel.codes:
            choice = choice * (action.domain.size + 1) + panel.codes[action.name] + 1
    distinct, counts = np.unique(choice, return_counts=True)
    return np.asarray(choice == distinct[counts.argmax()])
