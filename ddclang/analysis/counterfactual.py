"""Every statistic under the baseline and each scenario, with the uncertainty of the estimates."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from ddclang.analysis.cases import Case, CaseDesign, read_sweep, scenario_named, unestimated
from ddclang.analysis.origins import continuous_states, measurer_of_agents, starting_data
from ddclang.diagnostics import Diagnostic, with_codes
from ddclang.errors import ModelError, NotSolved, OptionError, Source, did_you_mean, listing
from ddclang.flags import flag
from ddclang.ir.nodes import Summary
from ddclang.ir.program import Program, Statistic
from ddclang.ir.summaries import axes, has_quantile, levels, written
from ddclang.kinds import ModelKind
from ddclang.limits import Limits
from ddclang.options import (
    FROM_DATA,
    LEVEL,
    CounterfactualOptions,
    DataOptions,
    names,
    sort_options,
)
from ddclang.results.counterfactual import Counterfactual
from ddclang.results.entries import BASELINE, VALUE, Entry, Quantity
from ddclang.results.fit import Fit
from ddclang.results.intervals import Estimated
from ddclang.results.measures import Group, Measures, Sampling, jackknife_error
from ddclang.results.stored import load_fit
from ddclang.runtime.progress import track
from ddclang.syntax import parse_statements
from ddclang.typing import Floats

Key = tuple[Case, str, Group]  # of one number: its case, its statistic, and the group of a `by`
Measured = Mapping[Case, Measures | NotSolved]
_NOTHING = np.full(1, np.nan)
# Steps of the delta method, in standard errors. Quantiles and simulated statistics move in jumps.
_SMOOTH_STEP = 0.01
_ROUGH_STEP = 1.0
_FEW_REDRAWN = 0.01  # the share of draws out of bounds that needs no warning
_STREAM = 3  # of random numbers
_MOST_CASES = 3  # that a warning names


@np.errstate(all="ignore")
def counterfactual(
    model: ModelKind,
    estimates: Fit | str | os.PathLike[str] | None = None,
    data: Any = None,
    **given: Any,
) -> Counterfactual:
    options, reading = sort_options(given, CounterfactualOptions, DataOptions)
    if data is None:
        reading = replace(reading, off_grid=None)
    if data is not None and options.start not in FROM_DATA:
        if estimates is not None:
            raise OptionError(
                "the estimates hold what `empirical` counted: leave out `--data`, or take its "
                "agents with `--start first`"
            )
        model = model.with_data(data, reading)
    fit = _loaded(estimates, options)
    level = options.level or LEVEL
    base = model.with_estimates(fit) if fit else model
    base = base.set(options.set) if options.set else base
    panel = starting_data(base, options.start, data, reading)
    if panel is not None and base.program.uncounted:
        base = base.counted_from(panel)
    program = base.program
    sweep = None if options.vary is None else read_sweep(options.vary, program)
    search = base.selection(options.starts, options.equilibrium)
    loose = continuous_states(base, options.off_grid, panel)
    scenarios = _scenarios(program, options.scenario)
    runs = len(scenarios) * (1 + len(sweep.values if sweep else ()))
    if fit and options.intervals:
        runs *= 1 + (options.draws or 2 * fit.degrees_of_freedom)
    measure = measurer_of_agents(base, options.start, panel, options.accuracy, loose, runs)
    measure = measure or base.measurer(search, options.accuracy)
    design = CaseDesign(scenarios, sweep, measure)
    sampling = Sampling(options.agents, options.seed, options.simulate)
    found = design.run(base, [statistic.name for statistic in program.statistics], sampling)
    solved = [measures for measures in found.values() if isinstance(measures, Measures)]
    simulated = list(dict.fromkeys(name for measures in solved for name in measures.simulated))
    warnings = [*_fit_warnings(model, base, fit, options), *_case_warnings(design, found)]
    warnings += [] if loose else base.unlike_the_fit(options.off_grid)
    if options.agents and not simulated:
        message = "`--agents` was not used, since every statistic is exact: see `--simulate`"
        warnings.append(Diagnostic("unused-option", message))

    keys = _keys(program, found)
    numbers = [Quantity(x[0], simulation_error=jackknife_error(x)) for x in _read(found, keys)]
    estimated = _estimated(base, fit, options, warnings) if fit and options.intervals else None
    if estimated:
        sampling = replace(sampling, agents=solved[-1].agents)
        intervals = _Intervals(base, design, sampling, keys, estimated, warnings)
        if options.draws:
            numbers = intervals.by_draws(numbers, options.draws, level)
        else:
            quantiles = [s.name for s in program.statistics if has_quantile(s)]
            numbers = intervals.by_delta(numbers, {*simulated, *quantiles}, level)

    entries = [
        Entry(name, point, statistic, _written(program, statistic, group), own, change)
        for ((point, name), statistic, group), own, change in zip(
            keys, numbers[::2], numbers[1::2], strict=True
        )
    ]
    return Counterfactual(
        model=base.name,
        title=base.title,
        converged=len(solved) == len(found) and (fit is None or fit.converged),
        warnings=list(dict.fromkeys(warnings)),
        simulated=simulated,
        agents=solved[-1].agents if simulated else None,
        seed=options.seed,
        level=level if any(not math.isnan(n.low) for n in numbers) else None,
        draws=options.draws,
        parameters=base.parameters,
        settings={name: scenario_named(base, name).changes for name in design.scenarios[1:]},
        varied=sweep.name if sweep else None,
        _by={s.name: [" ".join(g.text.split()) for g in axes(s)] for s in program.statistics},
        _entries=entries,
        _lorenz=[s.name for s in program.statistics if _is_lorenz_curve(s)],
        _unit=base.unit,
        population=solved[0].population,
        continuous=loose,
    )


def _loaded(
    estimates: Fit | str | os.PathLike[str] | None, options: CounterfactualOptions
) -> Fit | None:
    """Return the fit, if there is one. Refuse the options for intervals if there are none."""
    if not isinstance(estimates, Fit | str | os.PathLike | None):
        raise OptionError("`estimates` is a fit, or a saved one's file. For values use `set`.")
    fit = estimates if estimates is None or isinstance(estimates, Fit) else load_fit(estimates)
    for name in ("draws", "level"):
        if getattr(options, name) and fit is None:
            raise OptionError(
                f"`{flag(name)}` is for intervals, from estimates: add `--estimates FILE`"
            )
        if getattr(options, name) and not options.intervals:
            raise OptionError(
                f"`{flag(name)}` is for intervals, which are turned off: leave one out"
            )
    if fit is None and not options.intervals:
        raise OptionError("there are no intervals to turn off without `--estimates FILE`")
    return fit


def _scenarios(program: Program, wanted: Any) -> list[str]:
    known = [BASELINE, *(scenario.name for scenario in program.scenarios)]
    chosen = known if wanted is None else names(wanted, "scenario")
    for name in chosen:
        if name not in known:
            hint = did_you_mean(name, known, f"the scenarios are {listing(known, 30)}")
            raise OptionError(f"there is no scenario `{name}`; {hint}")
    return list(dict.fromkeys([BASELINE, *chosen]))


def _fit_warnings(
    model: ModelKind, base: ModelKind, fit: Fit | None, options: CounterfactualOptions
) -> Iterator[Diagnostic]:
    """Yield the fit's own warnings, and those about using it with this model."""
    if fit is None:
        return
    given = options.set or {}
    yield from (warning.prefixed("from the estimates: ") for warning in fit.diagnostics)
    yield from unestimated(base, fit, given)
    if not fit.converged:
        message = f"the estimates DID NOT CONVERGE ({fit.message}), and all rests on them"
        yield Diagnostic("not-converged", message)
    limits = model.program.limits
    if _economics(fit.model_text, limits) != _economics(model.text, limits):
        message = "the model has changed since the estimates were made: estimate it again"
        yield Diagnostic("model-changed", message)
    for name in sorted(model.overrides.values.keys() & model.constants.keys()):
        if name not in given and model.constants[name] != base.constants[name]:
            message = f"`{name}` has its value in the estimates: pass `set=` to change it"
            yield Diagnostic("setting-overridden", message, [name])


def _economics(text: str, limits: Limits) -> list[str]:
    """Return the statements that estimates depend on, without their comments and spacing."""
    statements, _ = parse_statements(Source("model", text), limits)
    kept = (s.span.text for s in statements if s.keyword not in ("model", "stat", "scenario"))
    return sorted(re.sub(r"#.*|\s", "", statement) for statement in kept)


def _case_warnings(design: CaseDesign, found: Measured) -> Iterator[Diagnostic]:
    """Yield each warning once, with the cases that gave it unless all did."""
    cases: dict[Diagnostic, list[str]] = {}
    for case, measures in found.items():
        if isinstance(measures, NotSolved):
            message = f"NOT CONVERGED: {measures.diagnostics[0].message}"
            cases[Diagnostic("not-converged", message)] = []  # the message names its case
            continue
        for warning in map(Diagnostic.of, measures.warnings):
            cases.setdefault(warning, []).append(design.describe(case) or "in the baseline")
    for warning, where in cases.items():
        if len(where) in (0, len(found)):
            yield warning
        else:
            others = " and others" if len(where) > _MOST_CASES else ""
            yield warning.prefixed(f"{', '.join(where[:_MOST_CASES])}{others}: ")


def _keys(program: Program, found: Measured) -> list[Key]:
    """List, for every case, each group that occurs in any of them."""
    rows: list[tuple[str, Group]] = []
    for name in (statistic.name for statistic in program.statistics):
        groups = {g for m in found.values() if isinstance(m, Measures) for g in m.statistics[name]}
        rows += [(name, group) for group in sorted(groups)]
    return [(case, name, group) for case in found for name, group in (*rows, (VALUE, ()))]


def _read(found: Measured, keys: Sequence[Key]) -> list[Floats]:
    """Return each key's level, and then its change from the baseline."""

    def level(case: Case, name: str, group: Group) -> Floats:
        measures = found[case]
        if isinstance(measures, NotSolved):
            return _NOTHING
        if name == VALUE:
            return np.array([measures.value])
        return measures.statistics.get(name, {}).get(group, _NOTHING)

    pairs = ((level(*key), level((None, BASELINE), *key[1:])) for key in keys)
    return [numbers for own, baseline in pairs for numbers in (own, own - baseline)]


def _written(program: Program, name: str, group: Group) -> tuple[str | float, ...]:
    named = (statistic for statistic in program.statistics if statistic.name == name)
    return written(next(named), group, program.labels) if group else ()


def _is_lorenz_curve(statistic: Statistic) -> bool:
    whole = statistic.expr
    return isinstance(whole, Summary) and whole.kind == "lorenz" and bool(levels(statistic))


def _estimated(
    base: ModelKind, fit: Fit, options: CounterfactualOptions, warnings: list[Diagnostic]
) -> Estimated | None:
    """Return the parameters with their covariance, in the model's order, if any has one."""
    space = base.space
    covariance = np.nan_to_num(fit.covariance, posinf=0, neginf=0)
    places = fit._shaped(np.arange(len(fit.names), dtype=float))
    own: list[int] = []  # the entries' places in the model
    theirs: list[int] = []  # and in the fit
    for name, part in space.slices.items():
        if name not in (options.set or {}):
            own += range(part.start, part.stop)
            theirs += [int(k) for k in np.ravel(places[name])]
    ordered = np.zeros((space.size, space.size))
    ordered[np.ix_(own, own)] = covariance[np.ix_(theirs, theirs)]
    if not ordered.any():
        message = "there are no intervals, since no estimate in use has a standard error"
        warnings.append(Diagnostic("no-interval", message))
        return None
    lacking = [fit.names[k] for k in theirs if not np.isfinite(fit.covariance[k, k])]
    if lacking:
        message = f"the intervals take as known {listing(lacking)}, with no standard error"
        warnings.append(Diagnostic("taken-as-known", message, lacking))
    return Estimated(space.start, ordered, space.low, space.high)


@dataclass(frozen=True, eq=False)
class _Intervals:
    """Confidence intervals for g(θ), the vector of each key's level and then its change."""

    base: ModelKind
    design: CaseDesign
    sampling: Sampling
    keys: Sequence[Key]
    estimated: Estimated
    warnings: list[Diagnostic]  # to which it adds
    simulated: set[str] = field(default_factory=set)  # by any run

    def _at(self, theta: Floats, statistics: Collection[str]) -> Floats:
        """Return g(θ), for these statistics. The scenarios' formulas see θ too."""
        try:
            found = self.design.run(self.base.at(theta), statistics, self.sampling)
        except ModelError as error:
            if not with_codes(self.warnings, "fails-near-estimates"):
                message = f"near the estimates, {error.diagnostics[0].message}"
                self.warnings.append(Diagnostic("fails-near-estimates", message))
            return np.full(2 * len(self.keys), np.nan)
        self.simulated.update(*(m.simulated for m in found.values() if isinstance(m, Measures)))
        return np.array([numbers[0] for numbers in _read(found, self.keys)])

    def by_delta(
        self, numbers: list[Quantity], rough: Collection[str], level: float
    ) -> list[Quantity]:
        """Return the numbers with intervals by the delta method.

        With the estimates' covariance written as Σ_k d_k d_k', and s the error of simulation,

            Var g = Σ_k (∂g/∂θ · d_k)² + s².

        Each slope is a difference along d_k, which is long for the statistics that are `rough`.
        """
        smooth = {name for _, name, _ in self.keys if name not in rough}
        groups = [(smooth, _SMOOTH_STEP)]
        if rough:
            groups.append((set(rough), _ROUGH_STEP))
        work = [(*group, direction) for group in groups for direction in self.estimated.directions]
        variance = np.array([number.simulation_error**2 for number in numbers])
        for statistics, step, direction in track(work, len(work), "Delta method"):
            slope = self.estimated.slope(partial(self._at, statistics=statistics), direction, step)
            if not self.simulated.isdisjoint(smooth):  # a short step would magnify their noise
                return self.by_delta(numbers, {*rough, *self.simulated}, level)
            measured = np.repeat([name in statistics for _, name, _ in self.keys], 2)
            variance += np.where(measured, slope**2, 0)
        z = NormalDist().inv_cdf((1 + level) / 2)
        values = np.array([number.value for number in numbers])
        errors = np.sqrt(variance)
        return self._with_intervals(numbers, errors, values - z * errors, values + z * errors)

    def by_draws(self, numbers: list[Quantity], count: int, level: float) -> list[Quantity]:
        """Return the numbers with the percentiles of g(θ), over normal draws of θ within bounds."""
        thetas, outside = self.estimated.draws(count, self.sampling.seed)
        if outside > _FEW_REDRAWN:
            message = f"{outside:.0%} of the draws were out of bounds, and were redrawn"
            self.warnings.append(Diagnostic("draws-out-of-bounds", message))
        every = {name for _, name, _ in self.keys}
        drawn = np.array([self._at(theta, every) for theta in track(thetas, count, "Draws")])
        failed = np.isnan(drawn).all(axis=1)
        if failed.any():
            message = f"{failed.sum()} of {count} draws failed, and are left out"
            self.warnings.append(Diagnostic("failed-runs", message))
        if count - failed.sum() >= 2:  # with fewer, the failures stay and leave no interval
            drawn = drawn[~failed]
        # The draws share their random numbers, so the error of simulation has to be added.
        noise = np.random.default_rng([self.sampling.seed, _STREAM]).standard_normal(len(drawn))
        drawn = drawn + noise[:, None] * [number.simulation_error for number in numbers]
        lows, highs = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return self._with_intervals(numbers, drawn.std(axis=0, ddof=1), lows, highs)

    def _with_intervals(
        self, numbers: list[Quantity], errors: Floats, lows: Floats, highs: Floats
    ) -> list[Quantity]:
        """Return the numbers with these errors and ends, and warn of any that has none."""
        numbers = [
            replace(number, std_error=error, low=low, high=high)
            for number, error, low, high in zip(numbers, errors, lows, highs, strict=True)
        ]
        lacking = dict.fromkeys(
            name
            for (_, name, _), number in zip(self.keys, numbers[::2], strict=True)
            if math.isfinite(number.value) and math.isnan(number.low)
        )
        if lacking:
            message = (
                f"some intervals of {listing(lacking)} are missing: the statistic does not exist "
                "at all values near the estimates, or too few agents show it"
            )
            self.warnings.append(Diagnostic("no-interval", message, lacking))
        return numbers
