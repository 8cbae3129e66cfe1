"""Estimating a model on many panels simulated from its own values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ddclang.analysis.cases import read_sweep
from ddclang.analysis.checkpoint import Study, digest
from ddclang.analysis.cluster import Lost
from ddclang.analysis.estimate import applicable
from ddclang.analysis.fit_once import Found, as_run, attempt, described
from ddclang.analysis.repeated import fit_repeatedly, require_sound
from ddclang.analysis.runner import Runner, stream
from ddclang.analysis.starts import numbered_start, started_away
from ddclang.data.panel import Panel
from ddclang.errors import OptionError, did_you_mean, listing
from ddclang.estimation.task import free_entries
from ddclang.kinds import ModelKind
from ddclang.options import (
    LEVEL,
    PERIODS,
    DataOptions,
    FitOptions,
    MonteCarloOptions,
    Placement,
    Repeats,
    sort_options,
)
from ddclang.registry import Method
from ddclang.results.experiment import Experiment, Performance
from ddclang.results.montecarlo import MonteCarlo
from ddclang.results.run import Run

_STREAM = 3  # of random numbers


@dataclass(frozen=True)
class _SimulatedFits:
    """One panel, fitted by each method from each start."""

    truth: ModelKind
    starts: Sequence[ModelKind]
    methods: Sequence[Method]
    options: FitOptions
    plan: MonteCarloOptions

    def simulate(self, seed: int) -> Panel:
        plan = self.plan
        options = self.options
        frame = self.truth.simulate(
            plan.agents,
            plan.periods,
            seed,
            accuracy=options.accuracy,
            markets=plan.markets,
            off_grid=plan.off_grid,
        )
        return self.truth.read(frame, DataOptions(), options.extra_columns)

    def __call__(self, number: int) -> list[list[dict[str, Any]]]:
        of_panel, of_fits = stream(self.options.seed, _STREAM, number).integers(2**63, size=2)
        options = replace(self.options, seed=int(of_fits))
        panels: list[Panel] = []

        def fit(start: ModelKind, method: Method) -> Found:
            if not panels:  # within an attempt, since a simulation can fail too
                panels.append(self.simulate(int(of_panel)))
            repeats = Repeats(self.plan.bootstrap_reps)
            truth = self.truth.space.start
            return fit_repeatedly(start, panels[0], method, options, repeats, Runner(), truth)

        return [[attempt(partial(fit, s, method)) for s in self.starts] for method in self.methods]

    def experiment(self, value: float | None, results: Sequence[Any]) -> Experiment:
        """Return how each method did, from what each panel's call gave."""
        space = self.truth.space
        free = free_entries(space, self.options.fix)
        first = self._runs(results, 0)
        performances = {}
        for number, method in enumerate(self.methods):
            runs = self._runs(results, number) if number else first
            held = np.setdiff1d(free, free_entries(space, method.held(self.truth)))
            performances[method.name] = Performance(runs, first, space.start, held, self.plan.level)
        return Experiment(value, self.truth.parameters, space.names, free, performances)

    def _runs(self, results: Sequence[Any], method: int) -> list[list[Run]]:
        """Return one method's runs, by panel and start."""
        runs = []
        for result in results:
            by_start = [result] * len(self.starts) if isinstance(result, Lost) else result[method]
            runs.append([as_run(each) for each in by_start])
        return runs


def _starts(truth: ModelKind, options: FitOptions, plan: MonteCarloOptions) -> list[ModelKind]:
    """A parameter that no `start` names begins away from its true value, unless it is held."""
    away = started_away(truth, options)
    space = truth.space
    if not plan.listed:
        return [numbered_start(away, options, number) for number in range(plan.starts)]
    for name in {name for values in plan.listed for name in values} - truth.parameters.keys():
        hint = did_you_mean(name, truth.parameters, f"those are {listing(truth.parameters)}")
        raise OptionError(f"`--start` cannot set `{name}`: it is not a `param`; {hint}")
    starts = [away.set(values) for values in plan.listed]
    free = free_entries(space, options.fix)
    for start in starts:
        for k in (start.space.start != space.start).nonzero()[0]:
            if k not in free:
                raise OptionError(
                    f"`--fix` holds `{space.names[k]}` at its true value: leave it out of `--start`"
                )
    return starts


def montecarlo(model: ModelKind, wanted: str | Sequence[str] | None, **keywords: Any) -> MonteCarlo:
    plan, options, placement = sort_options(keywords, MonteCarloOptions, FitOptions, Placement)
    methods, skipped = applicable(model, wanted, model.default_methods[:1])
    require_sound(model, methods, options, Repeats(plan.bootstrap_reps))
    sweep = None if plan.vary is None else read_sweep(plan.vary, model.program)
    truths = {value: sweep.at(model, value) for value in sweep.values} if sweep else {None: model}
    jobs = {
        value: _SimulatedFits(truth, _starts(truth, options, plan), methods, options, plan)
        for value, truth in truths.items()
    }
    for job in jobs.values():
        job.simulate(options.seed)  # what would stop every replication is an error now

    def study() -> Study:
        starts = [[start.parameters for start in job.starts] for job in jobs.values()]
        return described(
            model,
            methods,
            [options, replace(plan, start=(), vary=None, level=LEVEL)],
            vary=sweep and [sweep.name, sweep.values],
            start=digest(starts),
        )

    experiments = []
    with Runner(placement, study) as runner:
        for k, (value, job) in enumerate(jobs.items(), 1):
            results = runner.map(job, plan.reps, f"panels-{k}-of-{len(jobs)}")
            experiments.append(job.experiment(value, results))
    horizon = model.program.horizon
    periods = plan.periods or horizon or PERIODS
    return MonteCarlo(
        model=model.name,
        title=model.title,
        reps=plan.reps,
        agents=model.sample_size(plan.agents),
        periods=min(periods, horizon or periods),
        starts=len(plan.listed) or plan.starts,
        seed=options.seed,
        level=plan.level,
        varied=sweep.name if sweep else None,
        _experiments=experiments,
        skipped=skipped,
        resumed=runner.resumed,
        _warnings=runner.warnings,
    )
