"""The likelihood along one constant or parameter, maximized over all the rest."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from ddclang.analysis.cases import ValueSweep, read_sweep
from ddclang.analysis.checkpoint import Study
from ddclang.analysis.confidence import Interval, Known, accepted, equal_peaks, refine_peaks
from ddclang.analysis.fit_once import Found, as_run, attempt, described, on_panel
from ddclang.analysis.repeated import fit_repeatedly, require_sound
from ddclang.analysis.runner import Runner
from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic, with_codes
from ddclang.errors import OptionError, listing
from ddclang.kinds import ModelKind
from ddclang.options import DataOptions, FitOptions, Placement, Repeats, sort_options
from ddclang.registry import Method, method_for, require_applicable
from ddclang.results.hypotheses import in_two_steps
from ddclang.results.inference import critical
from ddclang.results.profile import Profile
from ddclang.results.run import Run


@dataclass(frozen=True)
class _FitAtValue:
    """The fit with the profiled number held at each value of the sweep."""

    model: ModelKind
    sweep: ValueSweep
    panel: Panel
    method: Method
    options: FitOptions
    repeats: Repeats

    def fit(self, value: float) -> Found:
        model = self.sweep.at(self.model, value)
        return fit_repeatedly(model, self.panel, self.method, self.options, self.repeats, Runner())

    def __call__(self, number: int) -> dict[str, Any]:
        return attempt(lambda: self.fit(self.sweep.values[number]))

    def loglik(self, value: float) -> float:
        run = Run(**attempt(lambda: self.fit(value)))
        if not run.converged or run.merit is None:
            raise _NoFit(f"at {self.sweep.name} = {value:.6g}, {run.failure}")
        return run.merit


class _NoFit(Exception):
    """A fit that the confidence set needs has failed."""


def _require_same_variables(model: ModelKind, sweep: ValueSweep) -> None:
    def layout(of: ModelKind) -> dict[str, Any]:
        program = of.program
        domains = {v.name: v.domain for v in (*program.variables, *filter(None, [program.clock]))}
        return {**domains, **{p.name: p.value.shape for p in program.parameters}}

    before = layout(model)
    for value in sweep.values:
        after = layout(sweep.at(model, value))
        changed = [name for name in before if before[name] != after.get(name)]
        if changed:
            raise OptionError(
                f"`{sweep.name}` changes the values of {listing(changed)}, so the likelihoods "
                "would not be of the same data. Run `ddc estimate` with `--set` for each value"
            )


@dataclass(frozen=True)
class _ConfidenceSet:
    peak: tuple[float, float] | None  # the best value, and its log-likelihood
    pieces: list[Interval] | None
    warnings: Sequence[Diagnostic]

    @property
    def ends(self) -> Interval | None:
        return [self.pieces[0][0], self.pieces[-1][1]] if self.pieces else None


def _confidence_set(job: _FitAtValue, known: Known, drop: float) -> _ConfidenceSet:
    """Find the values at which the profile is within `drop` of its maximum, by further fits."""
    if len(known) < 2:
        return _ConfidenceSet(None, None, ())
    peak = None
    try:
        peaks = refine_peaks(job.loglik, known)
        peak = max(peaks.items(), key=lambda pair: pair[1])
        pieces = accepted(job.loglik, {**known, **peaks}, peak[1] - drop)
    except _NoFit as failure:
        message = f"there is no interval, since a fit between the values failed: {failure}"
        return _ConfidenceSet(peak, None, [Diagnostic("no-interval", message)])
    name = job.sweep.name
    warnings = list(_several(name, equal_peaks(peaks), pieces))
    found = _ConfidenceSet(peak, pieces, warnings)
    if peak[0] in (min(known), max(known)) and found.ends not in (None, [None, None]):
        message = (
            f"the likelihood still rises at {name} = {peak[0]:.6g}, so the interval holds only if "
            "values beyond that are impossible. Otherwise widen `--vary`"
        )
        warnings.append(Diagnostic("peak-at-end", message, [name]))
    return found


def _several(name: str, best: list[float], pieces: list[Interval]) -> Iterator[Diagnostic]:
    if len(best) > 1:
        values = " and ".join(f"{x:.4g}" for x in best)
        message = f"{name} = {values} fit equally well, so the data do not choose among them"
        yield Diagnostic("tied-maxima", message, [name])
    if len(pieces) > 1:
        message = (
            f"the accepted values of {name} lie in {len(pieces)} separate intervals. "
            "`confidence_set` lists them, and `interval` also spans the rejected values between"
        )
        yield Diagnostic("separate-intervals", message, [name])


def _require_same_data(
    model: ModelKind,
    sweep: ValueSweep,
    panel: Panel,
    data: Any,
    reading: DataOptions,
    options: FitOptions,
) -> None:
    """Refuse a constant that a derived column, a derived state or `--where` depends on."""
    worked_out = reading.columns or reading.where or with_codes(panel.warnings, "derived-state")
    if sweep.name not in model.program.constants or not worked_out:
        return
    for value in (sweep.values[0], sweep.values[-1]):
        other = sweep.at(model, value).read(data, reading, options.extra_columns)
        if other.checksum != panel.checksum:
            raise OptionError(
                f"`{sweep.name}` changes what is worked out from the data, so the likelihoods at "
                "its values are of different data and cannot be compared: fit each with `--set`"
            )


def profile(
    model: ModelKind,
    data: Any,
    vary: str | Mapping[str, Any],
    name: str | None,
    level: float,
    **keywords: Any,
) -> Profile:
    kinds = DataOptions, FitOptions, Repeats, Placement
    reading, options, repeats, placement = sort_options(keywords, *kinds)
    method = method_for(model, name)
    drop = critical(level) ** 2 / 2  # half the critical value of χ²(1)
    require_applicable(method, model)
    for keyword, given in (("se", options.se), ("cluster", reading.cluster)):
        if given is not None:
            raise OptionError(f"a profile shows no standard errors: leave out `--{keyword}`")
    require_sound(model, [method], options, repeats)
    sweep = read_sweep(vary, model.program)
    names = model.space.names
    sweep = replace(sweep, values=tuple(sorted(sweep.values)))
    if len(sweep.values) < 2:
        raise OptionError(f"a profile needs two or more values: write `{sweep.name}=0:0.9:10`, say")
    _require_same_variables(model, sweep)
    if sweep.name in names:
        options = replace(options, fix=(*options.fix, sweep.name))
    panel = model.read(data, reading, options.extra_columns)
    _require_same_data(model, sweep, panel, data, reading, options)
    job = _FitAtValue(model, sweep, panel, method, options, repeats)

    def study() -> Study:
        return on_panel(described(model, [method], [options, repeats], vary=asdict(sweep)), panel)

    with Runner(placement, study) as runner:
        runs = list(map(as_run, runner.map(job, len(sweep.values), "profile")))
    pairs = zip(sweep.values, runs, strict=True)
    known = {x: run.merit for x, run in pairs if run.converged and run.merit is not None}
    # Only numbers come back from a run. This gives the warnings, or the error that stopped all.
    found = job.fit(max(known, key=known.__getitem__, default=sweep.values[0]))
    if found.likelihood is None:
        raise OptionError(f"`{method.name}` gives no likelihood to profile: {model.no_likelihood}")
    confidence = _confidence_set(job, known, drop)
    warnings = [*runner.warnings, *found.estimate.warnings, *confidence.warnings]
    if in_two_steps(asdict(options), found.estimate.details):
        message = "in two steps, the interval ignores the first step's error"
        warnings.append(Diagnostic("two-step-test", message))
    best, best_loglik = confidence.peak or (None, None)
    return Profile(
        model=model.name,
        title=model.title,
        method=method.name,
        name=sweep.name,
        values=sweep.values,
        level=level,
        best=best,
        best_loglik=best_loglik,
        interval=confidence.ends,
        confidence_set=confidence.pieces,
        _runs=runs,
        _parameters=model.parameters,
        _shown={names[k]: int(k) for k in found.task.free},
        _warnings=warnings,
    )
