"""What another package needs to add an estimator: `Estimator`, `Job` and `Answer`.

These stay the same from release to release. The `Method` and `Task` behind them do not.
"""

from __future__ import annotations

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddclang.engines import engine
from ddclang.errors import Error, OptionError, SourceFault, listing
from ddclang.estimation import needs
from ddclang.estimation.maximum_likelihood import Likelihood, conclude
from ddclang.estimation.restarts import verified
from ddclang.estimation.task import Estimate, Task
from ddclang.ir.structure.structure import Structure
from ddclang.kinds import ModelKind
from ddclang.model import Model
from ddclang.numerics.maximize import Optimum, maximize, safe_value
from ddclang.registry import Method, Need
from ddclang.runtime.lazy import pd
from ddclang.typing import Floats

_SHORT = 0.01  # of the maximum: about a seventh of a standard error


def _logit(structure: Structure) -> SourceFault | None:
    fault = SourceFault(structure.program.payoff.span, "it needs additive Gumbel shocks")
    if structure.nests:
        return replace(fault, message="it needs independent Gumbel shocks, and these are nested")
    return None if structure.logit else fault


def _linear(structure: Structure) -> SourceFault | None:
    fault = SourceFault(structure.program.payoff.span, "it needs a payoff linear in the parameters")
    return None if structure.linear_payoff else fault


def _stationary(structure: Structure) -> SourceFault | None:
    clock = structure.program.clock
    return SourceFault(clock.span, "it needs an infinite horizon") if clock else None


_NEEDS: dict[str, tuple[Need, ...]] = {
    "likelihood": (needs.mixture_or_filter, needs.smooth_choices, needs.joint_evidence),
    "logit": (_logit,),
    "linear-payoff": (_linear,),
    "nothing-hidden": (needs.nothing_hidden,),
    "no-horizon": (_stationary,),
}


class Job:
    """A model and its data, with the free parameters as one vector `x`.

    One entry of each simplex is left out of `x`, and takes up what the others leave. An
    `Estimator`'s `run` is given one.

    Attributes
    ----------
    names : list of str
        The name of each entry of `x`.
    start : ndarray
        The `x` to start from.
    bounds : list of (float, float)
        Each entry's lowest and highest value, which may be infinite.
    seed : int
        The user's `seed`.
    max_iterations : int or None
        The user's `max_iterations`.

    Examples
    --------
    >>> import ddclang
    >>> def stay(job: ddclang.Job) -> ddclang.Answer:
    ...     return ddclang.Answer(job.start, converged=False, message="it did not search")
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        space = task.problem.space
        self._origin = space.inside(space.start, task.free)
        self._entries, self._moves = space.directions(self._origin, task.free)
        self.names: list[str] = [space.names[k] for k in self._entries]
        self.start: Floats = self._origin[self._entries]
        ends = space.low[self._entries].tolist(), space.high[self._entries].tolist()
        self.bounds: list[tuple[float, float]] = list(zip(*ends, strict=True))
        self.seed: int = task.options.seed
        self.max_iterations: int | None = task.options.max_iterations

    @cached_property
    def data(self) -> pd.DataFrame:
        """The checked panel: `id`, `t`, a column for each variable, and `weight`."""
        panel = self._task.panel
        columns = {}
        for variable in self._task.model.program.variables:
            name = variable.name
            domain = variable.domain
            if name in panel.numbers:
                columns[name] = panel.numbers[name]
            elif name in panel.exact:
                columns[name] = panel.exact[name]
            elif (codes := panel.codes.get(name)) is not None and domain.labels:
                columns[name] = pd.Categorical.from_codes(codes, domain.labels)
            elif codes is not None:
                columns[name] = np.where(codes >= 0, domain.values[codes], np.nan)
        weight = np.ones(len(panel)) if panel.weights is None else panel.weights
        frame = pd.DataFrame(columns, index=range(len(panel)))
        for name, column in ("weight", weight), ("t", panel.period), ("id", panel.agent):
            frame.insert(0, name + ("_" if name in frame else ""), column)
        return frame.copy()

    def model(self, x: ArrayLike) -> Model:
        """Return the model at `x`, to solve or simulate.

        Parameters
        ----------
        x : array_like
            A number for each of `names`.

        Returns
        -------
        Model

        Examples
        --------
        >>> def replacement_rate(job, x):
        ...     panel = job.model(x).simulate(seed=job.seed)
        ...     return (panel["decision"] == "replace").mean()
        """
        kind: ModelKind = self._task.model
        return Model(kind.with_tables(self._task.problem.program.tables).at(self._theta(x)))

    def loglik(self, x: ArrayLike) -> float:
        """Return the full log-likelihood at `x`.

        Parameters
        ----------
        x : array_like
            A number for each of `names`.

        Returns
        -------
        float
            It is -inf where `x` is out of bounds or the model fails.

        Examples
        --------
        >>> from scipy.optimize import minimize
        >>> def search(job):
        ...     return minimize(lambda x: -job.loglik(x), job.start, method="Nelder-Mead")
        """
        theta = self._theta(x)
        space = self._task.problem.space
        inside = ((space.low <= theta) & (theta <= space.high))[self._task.free].all()
        return safe_value(self._likelihood, theta) if inside else -np.inf

    def gradient(self, x: ArrayLike) -> Floats:
        """Return the exact gradient of `loglik` at `x`.

        Parameters
        ----------
        x : array_like
            A number for each of `names`.

        Returns
        -------
        ndarray
            It is NaN where `loglik` is -inf.

        Examples
        --------
        >>> from scipy.optimize import minimize
        >>> def search(job):
        ...     return minimize(lambda x: -job.loglik(x), job.start, jac=lambda x: -job.gradient(x))
        """
        if self.loglik(x) == -np.inf:
            return np.full(len(self.start), np.nan)
        slopes = self._likelihood.slopes(self._theta(x), self._task.free, False)
        return np.asarray(slopes.gradient @ self._moves)

    @cached_property
    def _likelihood(self) -> Likelihood:
        sample = self._task.sample
        return Likelihood(sample, engine().agent_engine().choice_likelihood(sample), separate=True)

    def _theta(self, x: ArrayLike) -> Floats:
        if np.shape(x) != self.start.shape:
            raise OptionError(f"`x` must have one number for each of {listing(self.names, 30)}")
        theta = self._origin.copy()
        theta[self._task.free] += self._moves @ (np.asarray(x, dtype=float) - self.start)
        theta[self._entries] = x
        return theta


@dataclass(frozen=True, eq=False)
class Answer:
    """What an estimator's `run` returns.

    Parameters
    ----------
    x : array_like
        The estimate, with a number for each of the job's `names`.
    converged : bool
        Whether the search reached its goal.
    iterations : int, default 0
        How many it took.
    message : str, optional
        The evidence of convergence, or what went wrong.
    covariance : array_like, optional
        Of `x`. An estimator that `maximizes_likelihood` need not give it.

    Examples
    --------
    >>> import ddclang
    >>> ddclang.Answer([10.1, 2.3], converged=True, iterations=12).iterations
    12
    """

    x: ArrayLike
    converged: bool
    iterations: int = 0
    message: str = ""
    covariance: ArrayLike | None = None


@dataclass(frozen=True)
class Estimator:
    """A method from another package.

    Register one under the entry point group ``ddclang.methods``, by the method's name.

    Parameters
    ----------
    run : callable
        Takes a `Job`, and returns an `Answer`.
    description : str, optional
        A few words on the method.
    needs : list of str, optional
        What a model must have: any of ``"likelihood"``, ``"logit"``, ``"linear-payoff"``,
        ``"nothing-hidden"`` and ``"no-horizon"``.
    maximizes_likelihood : bool, default False
        If so, its fits get the standard errors and the warnings of `nfxp`.

    Examples
    --------
    >>> import ddclang
    >>> from scipy.optimize import minimize
    >>> def search(job):
    ...     found = minimize(lambda x: -job.loglik(x), job.start, method="Nelder-Mead")
    ...     return ddclang.Answer(found.x, found.success, found.nit, found.message)
    >>> ddclang.Estimator(search, "Nelder and Mead's search", maximizes_likelihood=True).description
    "Nelder and Mead's search"
    """

    run: Callable[[Job], Answer]
    description: str = ""
    needs: Sequence[str] = ()
    maximizes_likelihood: bool = False

    def _as_method(self, name: str) -> Method:
        wanted = [*self.needs, "likelihood"] if self.maximizes_likelihood else self.needs
        if unknown := [need for need in wanted if need not in _NEEDS]:
            raise Error(f"it needs `{unknown[0]}`, which is none of {listing(_NEEDS)}")
        checks = tuple(check for need in wanted for check in _NEEDS[need])
        method = Method(
            name, self.description, partial(_estimate, name, self), checks, unrounded=True
        )
        return method if self.maximizes_likelihood else replace(method, errors=())


def _answer(name: str, estimator: Estimator, job: Job) -> Answer:
    """Another package's fault must not cost the fits of the other methods."""
    try:
        answer: Any = estimator.run(job)
    except (Error, MemoryError):
        raise
    except Exception as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        raise Error(f"`{name}` failed at {last.filename}:{last.lineno}, with {error!r}") from error
    if not isinstance(answer, Answer):
        raise Error(f"`{name}` returned {type(answer).__name__}, and not a `ddclang.Answer`")
    if np.shape(answer.x) != job.start.shape:
        raise Error(f"`{name}` must answer with a number for each of {listing(job.names, 30)}")
    return answer


def _gain(job: Job, theta: Floats) -> float:
    """Return what one more step adds to the log-likelihood."""
    likelihood = job._likelihood
    task = job._task
    further = maximize(likelihood, task.problem.space, theta, task.free, 1, verify=False)
    return safe_value(likelihood, further.theta) - safe_value(likelihood, theta)


def _judged(name: str, job: Job, optimum: Optimum) -> Optimum:
    """Keep another package's point, but not its claim of convergence if restarts refute that."""
    if not optimum.converged:
        return optimum
    likelihood = job._likelihood
    task = job._task
    best = verified(task, likelihood, optimum, task.free, direct=task.sample.first_step)
    if (gain := safe_value(likelihood, best.theta) - likelihood.value(optimum.theta)) > _SHORT:
        message = f"`{name}` stopped at a doubtful point, and a restart fits better by {gain:.3g}"
        return replace(optimum, converged=False, message=message)
    if best.stranded:
        return replace(best, theta=optimum.theta, iterations=optimum.iterations, notes=())
    return optimum


def _estimate(name: str, estimator: Estimator, task: Task) -> Estimate:
    if task.options.two_step:
        raise OptionError(f"`{name}` fits all the parameters at once: leave out `--two-step`")
    job = Job(task)
    answer = _answer(name, estimator, job)
    theta = job._theta(answer.x)
    converged = bool(answer.converged and np.isfinite(theta).all())
    optimum = Optimum(theta, converged, int(answer.iterations), answer.message or f"says `{name}`")
    if estimator.maximizes_likelihood and job.loglik(answer.x) > -np.inf:
        assert job._likelihood.choices is not None
        if converged and (gain := _gain(job, theta)) > _SHORT:
            message = f"`{name}` stopped where the log-likelihood still rises, by {gain:.3g}"
            optimum = replace(optimum, converged=False, message=message)
        return conclude(task, job._likelihood.choices, _judged(name, job, optimum))
    if estimator.maximizes_likelihood:
        optimum = replace(optimum, converged=False, message="the likelihood there is zero")
    count = len(task.panel) if task.panel.weights is None else float(task.panel.weights.sum())
    if answer.covariance is None:
        return Estimate(optimum, count)
    if np.shape(answer.covariance) != job.start.shape * 2:
        raise Error(f"`{name}` returned a covariance that is not square in its `x`")
    return Estimate(optimum, count, job._moves @ np.asarray(answer.covariance) @ job._moves.T, name)
