"""`ddc check --grids`: fit a model, refit it on grids twice as fine, and compare the estimates."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from ddclang.analysis.estimate import estimate, read_for
from ddclang.analysis.fit_once import reason
from ddclang.analysis.refinement import kept_as_they_are, refined
from ddclang.analysis.repeated import require_sound
from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.errors import Error, OptionError, listing
from ddclang.ir.grids import on_grids, written_grid
from ddclang.kinds import ModelKind
from ddclang.options import DataOptions, FitOptions, Repeats
from ddclang.registry import Method, method_for, require_applicable
from ddclang.results.fit import Fit
from ddclang.results.grids import GridCheck, Shift

LARGE_MOVE = 0.25  # standard errors: a bias of this size takes a 95% interval's coverage to 94.3%
_MOST_NAMED = 5  # estimates in one warning


@dataclass(frozen=True)
class _Fitting:
    """What every fit of one check shares."""

    data: Any
    method: Method
    options: FitOptions
    reading: DataOptions

    def read(self, model: ModelKind) -> Panel:
        return read_for(model, self.method, self.data, self.reading, self.options)

    def fit(self, model: ModelKind) -> Fit:
        keywords = {**asdict(self.options), **vars(self.reading)}
        return estimate(model, self.data, self.method.name, **keywords)

    def refit(self, finer: ModelKind, fit: Fit) -> Fit:
        """Start from the first fit, whose standard errors are the only ones needed."""
        without_errors = replace(self, options=replace(self.options, se="none"))
        return without_errors.fit(finer.set(fit.estimates))


def check_grids(
    model: ModelKind, data: Any, name: str | None, options: FitOptions, reading: DataOptions
) -> tuple[GridCheck, list[Diagnostic]]:
    """Return how far the estimates move, with the first fit's warnings and the check's own."""
    if options.se == "none":
        raise OptionError("`--grids` measures moves in standard errors: leave out `--se none`")
    method = method_for(model, name)
    require_applicable(method, model)
    require_sound(model, [method], options, Repeats())
    fitting = _Fitting(data, method, options, reading)

    kept = kept_as_they_are(model, fitting.read)
    coarse = [v.name for v in on_grids(model.program) if v.name not in kept]
    if not coarse:
        return GridCheck(method.name, {}, kept), []
    finer = refined(model, coarse)  # before any fit, so that too many states are refused at once
    programs = {"grid": model.program, "finer": finer.program}
    grids = {n: {key: written_grid(each, n) for key, each in programs.items()} for n in coarse}
    found = GridCheck(method.name, grids, kept)

    fit = fitting.fit(model)
    warnings = fit.diagnostics
    if not fit.converged:
        message = f"the grids were not checked, since the fit did not converge: {fit.message}"
        return replace(found, converged=False), [*warnings, _unchecked(message, coarse)]
    try:
        refit = fitting.refit(finer, fit)
        failure = None if refit.converged else f"did not converge: {refit.message}"
    except Error as error:
        failure = f"failed: {reason(error)}"
    if failure:
        message = f"the grids were not checked, since the fit on the finer ones {failure}"
        return replace(found, converged=False), [*warnings, _unchecked(message, coarse)]

    found = replace(found, shifts=_shifts(fit, refit))
    if unmeasured := [name for name, shift in found.shifts.items() if shift.move is None]:
        message = f"with no standard error, the move of {listing(unmeasured)} cannot be judged"
        warnings.append(_unchecked(message, unmeasured))
    if (found.largest_move or 0) > LARGE_MOVE:
        warnings.append(_too_coarse(found, _to_blame(model, found, fit, fitting)))
    return found, warnings


def _unchecked(message: str, names: Collection[str]) -> Diagnostic:
    return Diagnostic("grids-not-checked", message, names)


def _shifts(fit: Fit, refit: Fit) -> dict[str, Shift]:
    before = fit.to_frame()
    after = refit.to_frame()["estimate"]
    shifts = {}
    for name in fit.names:
        if name not in fit.fixed:
            error = float(before["std_error"][name])
            own = float(before["estimate"][name])
            shifts[name] = Shift(own, error if error > 0 else None, float(after[name]))
    return shifts


def _to_blame(model: ModelKind, found: GridCheck, fit: Fit, fitting: _Fitting) -> list[str]:
    """Refine each grid alone, and name those that move an estimate by their share of too much."""
    names = list(found.refined)
    if len(names) == 1:
        return names
    blamed = []
    for name in names:
        try:
            refit = fitting.refit(refined(model, [name]), fit)
        except Error:
            return names
        move = replace(found, shifts=_shifts(fit, refit)).largest_move or 0
        if not refit.converged or move > LARGE_MOVE / len(names):
            blamed.append(name)
    return blamed or names


def _too_coarse(found: GridCheck, blamed: Sequence[str]) -> Diagnostic:
    moves: Mapping[str, float] = {name: abs(each.move or 0) for name, each in found.shifts.items()}
    large = sorted((n for n in moves if moves[n] > LARGE_MOVE), key=moves.__getitem__, reverse=True)
    listed = ", ".join(f"`{name}` by {moves[name]:.2f}" for name in large[:_MOST_NAMED])
    if len(large) > _MOST_NAMED:
        listed += f", and {len(large) - _MOST_NAMED} more by over {LARGE_MOVE}"
    changes = " and ".join(f"`{name}` on {found.refined[name]['finer']}" for name in blamed)
    return Diagnostic(
        "coarse-grid",
        f"the estimates depend on the grids: finer ones move {listed} standard errors. Put "
        f"{changes}, and check again until no estimate moves by over {LARGE_MOVE}",
        [*blamed, *large],
    )
