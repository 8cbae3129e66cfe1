"""Running an estimation method, and putting what it finds in a `Fit`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from ddclang.analysis.agreement import Agreement, tally
from ddclang.analysis.checkpoint import Study
from ddclang.analysis.fit_once import VERSION, Found, described, on_panel, reason
from ddclang.analysis.repeated import fit_repeatedly, require_sound
from ddclang.analysis.row_agreement import RowAgreement
from ddclang.analysis.runner import Runner
from ddclang.analysis.starts import started_away
from ddclang.analysis.term_digests import term_digests
from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.errors import Error, OptionError
from ddclang.estimation.mixture.posterior import posterior_columns
from ddclang.estimation.task import Estimate, Task
from ddclang.flags import flag
from ddclang.kinds import ModelKind
from ddclang.options import (
    AGENTS,
    DataOptions,
    FitOptions,
    InferenceOptions,
    Placement,
    Repeats,
    names,
    sort_options,
)
from ddclang.problem.agents import agents_differ, joint_types
from ddclang.registry import Method, every_method, method_for, refusals, require_applicable
from ddclang.results.comparison import Comparison
from ddclang.results.fit import Fit
from ddclang.results.formulas import Formulas
from ddclang.results.moments import kind_of_fit
from ddclang.results.posterior import Posterior
from ddclang.results.result import plain
from ddclang.typing import Floats


@dataclass(frozen=True)
class _Request:
    """The keywords of an estimate, sorted and checked before any data are read."""

    reading: DataOptions
    options: FitOptions
    repeats: Repeats
    placement: Placement
    questions: InferenceOptions

    @classmethod
    def of(cls, model: ModelKind, methods: Sequence[Method], keywords: dict[str, Any]) -> _Request:
        kinds = DataOptions, FitOptions, Repeats, Placement, InferenceOptions
        self = cls(*sort_options(keywords, *kinds))
        require_sound(model, methods, self.options, self.repeats)
        if not any(m.bootstraps(self.options.se) for m in methods) and self.repeats.starts == 1:
            for field in fields(Placement):
                if getattr(self.placement, field.name) is not None:
                    raise OptionError(
                        f"`{flag(field.name)}` has no effect on a single fit: leave it out, or add "
                        "`--se bootstrap` or `--starts N`"
                    )
        if self.questions.wald or self.questions.delta:
            entries = model.space.names
            formulas = Formulas(model.parameters, entries, _scalars(model))
            for text in self.questions.wald:
                formulas.restrictions([text], np.zeros(len(entries)))
            for text in self.questions.delta:
                formulas.functions([text], np.zeros(len(entries)))
        return self

    def runner(self, model: ModelKind, panel: Panel, methods: Sequence[Method]) -> Runner:
        def study() -> Study:
            return on_panel(described(model, methods, [self.options, self.repeats]), panel)

        return Runner(self.placement, study)

    def fit(
        self,
        model: ModelKind,
        panel: Panel,
        method: Method,
        runner: Runner,
        like: Floats | None = None,
    ) -> Fit:
        found = fit_repeatedly(model, panel, method, self.options, self.repeats, runner, like)
        fit = as_fit(model, method, found)
        table = self.reading.products  # a frame has no name to record
        path = os.fspath(table) if isinstance(table, str | os.PathLike) else None
        reading = replace(self.reading, products=path)
        used = {**asdict(self.options), **asdict(self.repeats), **asdict(reading)}
        with np.errstate(all="ignore"):
            theta = found.estimate.optimum.theta
            gains = [] if method.never_solves else model.clipping_gains(found.task, theta)
        fit = replace(fit, options=plain(used), warnings=[*fit.warnings, *gains, *runner.warnings])
        if self.reading.cluster is not None:
            clusters = {"column": self.reading.cluster, "count": panel.clusters}
            fit = replace(fit, details={**fit.details, "clusters": clusters})
        return _answered(fit, self.questions)


def estimate(model: ModelKind, data: Any, name: str | None, **keywords: Any) -> Fit:
    method = method_for(model, name)
    require_applicable(method, model)
    request = _Request.of(model, [method], keywords)
    panel = read_for(model, method, data, request.reading, request.options)
    with request.runner(model, panel, [method]) as runner:
        return request.fit(model, panel, method, runner)


def read_for(
    model: ModelKind, method: Method, data: Any, reading: DataOptions, options: FitOptions
) -> Panel:
    """Read a panel, or a table of statistics if the method takes one."""
    from ddclang.data.layouts.published import read_published

    table = read_published(data, model.program, reading) if method.tables else None
    if table is None:
        return model.read(data, reading, options.extra_columns)
    if options.se == "bootstrap":
        raise OptionError("the bootstrap draws agents, and a table of statistics has none")
    return table


def _scalars(model: ModelKind) -> dict[str, float]:
    return {name: float(x) for name, x in model.program.constants.items() if x.ndim == 0}


def as_fit(model: ModelKind, method: Method, found: Found) -> Fit:
    task = found.task
    estimate = found.estimate
    optimum = estimate.optimum
    space = task.problem.space
    free = task.free
    program = task.problem.program
    changed = model.overrides.values
    tables = dict(program.tables)
    return kind_of_fit(estimate.details)(
        model=model.name,
        title=model.title,
        method=method.name,
        converged=bool(optimum.converged),
        message=optimum.message,
        estimates=plain(space.unpack(optimum.theta)),
        names=space.names,
        covariance=found.covariance,
        se=estimate.se,
        fixed=[name for k, name in enumerate(space.names) if k not in free],
        loglik=plain(estimate.loglik),
        loglik_choices=plain(estimate.loglik_choices),
        observations=estimate.observations,
        degrees_of_freedom=len(space.directions(optimum.theta, free)[0]) - estimate.unidentified,
        iterations=optimum.iterations,
        seconds=found.seconds,
        warnings=list(dict.fromkeys(estimate.warnings)),
        details=plain(found.details),
        options=plain(asdict(task.options)),
        model_text=model.text,
        data_checksum=task.panel.checksum,
        version=VERSION,
        constants={name: value for name, value in model.constants.items() if name in changed},
        frequencies=plain(tables),
        maxima=plain(found.maxima),
        _scalars=_scalars(model),
        _posterior=_posterior(task, estimate),
        _terms={} if found.likelihood is None else term_digests(task.sample, optimum.theta),
        _curves=_agreement(model, task, estimate),
    )


def _agreement(model: ModelKind, task: Task, estimate: Estimate) -> Agreement | RowAgreement:
    program = task.problem.program
    solution = model, estimate.optimum.theta, dict(program.tables), task.options.accuracy
    if model.no_picture:
        return Agreement(*solution, {})
    if len(task.panel) and (program.batch or program.continuous or agents_differ(model.program)):
        return RowAgreement(*solution, task.panel, estimate.posterior, joint_types(program))
    return Agreement(*solution, tally(program, task.panel, estimate.posterior))


def _posterior(task: Task, estimate: Estimate) -> Posterior | None:
    if estimate.posterior is None:
        return None
    theta = estimate.optimum.theta
    columns = posterior_columns(task.problem, task.panel, theta, estimate.posterior)
    return Posterior(task.panel.ids, columns)


def _answered(fit: Fit, questions: InferenceOptions) -> Fit:
    """Add the tests and functions asked for. One that has no answer must not cost the fit."""
    fit = replace(fit, level=questions.level)
    tests = []
    warnings = list(fit.warnings)
    for text in questions.wald:
        try:
            tests.append(fit.wald(text))
        except OptionError as error:
            warnings.append(Diagnostic("no-test", str(error)))
    delta = fit.delta(*questions.delta) if questions.delta else None
    warnings += delta.warnings if delta else ()
    return replace(fit, warnings=warnings, _wald=tests, _delta=delta)


def _every(wanted: str | Sequence[str] | None) -> bool:
    return wanted is not None and names(wanted, "methods") == ("all",)


def applicable(
    model: ModelKind, wanted: str | Sequence[str] | None, default: Sequence[str]
) -> tuple[list[Method], dict[str, str]]:
    """Return the methods to run, and why each other does not apply. One asked for by name must."""
    asked = default if wanted is None else names(wanted, "methods")
    found = every_method(model) if _every(wanted) else [method_for(model, name) for name in asked]
    methods = list({method.name: method for method in found}.values())
    if not methods:
        raise OptionError("`--methods` names none: give `nfxp,mpec`, say, or `all`")
    named = wanted is not None and not _every(wanted)
    reasons = refusals(model, methods, named)
    if named or len(reasons) == len(methods):
        for method in methods:
            require_applicable(method, model)
    return [method for method in methods if method.name not in reasons], reasons


def compare(
    model: ModelKind,
    data: Any,
    wanted: str | Sequence[str] | None,
    agents: int | None = None,
    periods: int | None = None,
    markets: int | None = None,
    **keywords: Any,
) -> Comparison:
    methods, skipped = applicable(model, wanted, model.default_methods)
    request = _Request.of(model, methods, keywords)
    options = request.options
    truth = None
    like = None
    if request.questions != InferenceOptions():
        raise OptionError(
            "`--level`, `--wald` and `--delta` belong to one fit: use them with `estimate`"
        )
    if data is None:
        size = AGENTS if agents is None else agents
        data = model.simulate(
            size,
            periods,
            options.seed,
            accuracy=options.accuracy,
            markets=markets,
            off_grid=request.reading.off_grid,
        )
        like = model.space.start
        truth = model.parameters
        model = started_away(model, options)
    elif (agents, periods, markets) != (None, None, None):
        raise OptionError(
            "`--agents`, `--periods` and `--markets` size a simulated panel: give them or data"
        )
    panel = model.read(data, request.reading, options.extra_columns)
    fits = []
    errors = []
    with request.runner(model, panel, methods) as runner:
        for method in methods:
            try:
                fits.append(request.fit(model, panel, method, runner, like))
            except Error as error:  # a method may suit the model and not these data
                errors.append(error)
                skipped[method.name] = reason(error).rstrip(".")
    if not fits:
        raise errors[0]
    failed = [m.name for m in methods if m.name in skipped and not _every(wanted)]
    return Comparison(fits, skipped, truth, failed)
