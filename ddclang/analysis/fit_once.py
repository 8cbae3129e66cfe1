"""One run of a method on a panel: the step that every study repeats."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from itertools import pairwise
from typing import Any

import numpy as np

from ddclang.analysis.checkpoint import Study, digest
from ddclang.analysis.cluster import Lost
from ddclang.data.off_grid import rounded_for
from ddclang.data.panel import Panel
from ddclang.diagnostics import with_codes
from ddclang.errors import Error, ModelError, NeedsPoints
from ddclang.estimation.as_observed import grid_notes
from ddclang.estimation.likelihood.stops import late_starts
from ddclang.estimation.task import Estimate, Task
from ddclang.flags import as_flags
from ddclang.ir.check.translate import TooLarge
from ddclang.ir.program import Program
from ddclang.kinds import ModelKind
from ddclang.options import FitOptions
from ddclang.registry import Method
from ddclang.results.result import plain
from ddclang.results.run import BIASED, UNDECIDED, Run
from ddclang.runtime import clock
from ddclang.typing import Floats

VERSION = version("ddclang")

# The warnings that concern only a method's own standard errors, and go when those are not used.
_OF_OWN_ERRORS = (
    "few-agents",
    "few-clusters",
    "few-periods",
    "frequencies-taken-as-known",
    "no-standard-errors",
)


@dataclass(frozen=True, eq=False)
class Found:
    """A method's estimate, with what it was given and the time that it took."""

    task: Task
    estimate: Estimate
    seconds: float
    maxima: Sequence[Mapping[str, Any]] = ()  # where several starts ended, as JSON has them

    @property
    def covariance(self) -> Floats:
        """Over all entries: 0 for a fixed one, and NaN for one with no standard error."""
        size = self.task.problem.space.size
        free = self.task.free
        own = self.estimate.covariance
        covariance = np.zeros((size, size))
        covariance[np.ix_(free, free)] = np.nan if own is None else own
        return covariance

    @property
    def likelihood(self) -> float | None:
        """The log-likelihood, unless the method has none or only a pseudo-likelihood."""
        return None if self.estimate.details.get("pseudo") else self.estimate.loglik

    @property
    def details(self) -> dict[str, Any]:
        """The method's own, with the notes on its standard errors before its other notes."""
        details = dict(self.estimate.details)
        if self.estimate.error_notes:
            details["notes"] = [*self.estimate.error_notes, *details.get("notes", ())]
        return details

    def run(self) -> Run:
        """Return the fit's numbers, with the warnings that a study counts."""
        estimate = self.estimate
        optimum = estimate.optimum
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        doubts = with_codes(estimate.warnings, *UNDECIDED)
        bounded = self.task.problem.space.on_bound(optimum.theta)
        undecided = np.isnan(errors) & ~bounded & bool(doubts)
        criterion = estimate.details.get("criterion")
        loglik = estimate.details.get("pseudo_loglik", estimate.loglik)
        return Run(
            failure=None if optimum.converged else f"no convergence: {optimum.message}",
            theta=plain(np.where(undecided, np.nan, optimum.theta)),
            errors=plain(errors),
            merit=plain(loglik if criterion is None else -criterion),
            iterations=int(optimum.iterations),
            seconds=self.seconds,
            warnings=[*doubts, *with_codes(estimate.warnings, *BIASED)],
            precision=estimate.details.get("precision", Run.precision),
        )


def fit_once(
    model: ModelKind, panel: Panel, method: Method, options: FitOptions, like: Floats | None = None
) -> Found:
    """Run the method from the model's values. In place of a bootstrap it gives its own errors.

    Hidden types that can trade places are lined up with the values `like`, if there are any.
    """
    without_errors = options.se == "none"
    # Most warnings are read from the same matrices as the standard errors, so none is ever skipped.
    options = replace(options, se=None) if options.se in ("bootstrap", "none") else options
    run = method.load()
    began = clock.now()
    options = replace(options, fix=(*options.fix, *method.held(model)))

    def fitted(data: Panel) -> tuple[Task, list[str], Estimate]:
        task, doubts = model.task(data, options, like, method.unrounded)
        return task, [*doubts, *late_starts(task.problem, task.panel)], run(task)

    why_rounded = []
    with np.errstate(all="ignore"):
        if panel.exact and not method.unrounded:
            why = f"`{method.name}` knows only the points"
            panel = rounded_for(why, panel, model.program.variables)
        try:
            task, notes, found = fitted(panel)
        except (NeedsPoints, TooLarge) as refusal:
            why = _why_to_round(refusal, model, panel)
            task, notes, found = fitted(rounded_for(why, panel, model.program.variables))
            why_rounded = [f"The data were rounded, since {why[0].lower()}{why[1:]}."]
    panel = task.panel
    found = _with_notes(
        found, [*grid_notes(model.program, panel), *why_rounded, *found.optimum.notes]
    )
    if loose := [
        s.name for s in model.program.states if s.role == "state" and s.name in panel.exact
    ]:
        found = replace(found, details={**found.details, "continuous": loose})
    if without_errors:
        of_errors = with_codes(found.warnings, *_OF_OWN_ERRORS)
        kept = tuple(warning for warning in found.warnings if warning not in of_errors)
        found = replace(found, covariance=None, se="none", error_notes=(), warnings=kept)
    seconds = clock.now() - began
    return Found(task, replace(found, warnings=(*panel.warnings, *notes, *found.warnings)), seconds)


def _why_to_round(refusal: NeedsPoints | TooLarge, model: ModelKind, panel: Panel) -> str:
    """Say why a method needs the grids' points, or raise its refusal if they would not help."""
    if not panel.exact or (isinstance(refusal, TooLarge) and model.program.covariates):
        raise refusal
    if isinstance(refusal, TooLarge):
        return f"At the observed values, {refusal.diagnostics[0].message}"
    return str(refusal.args[0])


def _with_notes(estimate: Estimate, notes: Sequence[str]) -> Estimate:
    if not notes:
        return estimate
    every = [*estimate.details.get("notes", ()), *notes]
    return replace(estimate, details={**estimate.details, "notes": every})


def attempt(work: Callable[[], Found]) -> dict[str, Any]:
    """Return a `Run` as JSON. Whatever goes wrong in one replication must not end the others."""
    began = clock.now()
    try:
        return work().run().to_dict()
    except Exception as error:
        return Run(reason(error), raised=True, seconds=clock.now() - began).to_dict()


def reason(error: Exception) -> str:
    if isinstance(error, ModelError):
        return f"{error.diagnostics[0].message} (line {error.diagnostics[0].span.line})"
    with as_flags():  # the result that shows it spells the options, and this may be a worker
        return str(error) if isinstance(error, Error) else f"{type(error).__name__}: {error}"


def as_run(result: Any) -> Run:
    return Run(result.reason, raised=True) if isinstance(result, Lost) else Run(**result)


def described(
    model: ModelKind, methods: Sequence[Method], options: Sequence[Any], **facts: Any
) -> Study:
    """Return what a checkpoint must share with the run that resumes it.

    `options` are dataclasses of them, and `facts` whatever else the replications depend on.
    """
    program = model.program

    def of_model(text: str) -> str:
        return digest([text, program.files, program.tables])

    shared = {
        "version": VERSION,
        "model": of_model(model.text),
        "values": digest([model.parameters, model.constants]),
        **{name: value for group in options for name, value in asdict(group).items()},
        "methods": [method.name for method in methods],
        **facts,
    }
    defaults = {name: value for group in options for name, value in asdict(type(group)()).items()}
    fits_statistics = any("moments" in method.options for method in methods)
    earlier = [] if fits_statistics else [of_model(text) for text in _before_reports(program)]
    return Study(shared, defaults, {"model": earlier})


def on_panel(study: Study, panel: Panel) -> Study:
    """Return the study of these data, which a checkpoint may have been begun on when rounded."""
    study = replace(study, facts={**study.facts, "data": panel.checksum})
    if not panel.exact:
        return study
    rounded = replace(panel, exact={}, exact_moves={}).checksum
    remedy = (
        "Its data were rounded to the grids: add `--off-grid nearest` to resume it, or name "
        "another folder to start again at the observed values."
    )
    return replace(study, remedies={("data", rounded): remedy})


def _before_reports(program: Program) -> Iterator[str]:
    """Yield the model's text as it was before each `stat` or `scenario` at its end was added."""
    text = program.source.text
    written = [each for each in program.statements if each.span.source is program.source]
    for last, before in pairwise(reversed(written)):
        if last.keyword not in ("stat", "scenario"):
            return
        end_of_line = text.find("\n", before.span.end)
        if 0 <= end_of_line < last.span.start:
            yield text[: end_of_line + 1]
