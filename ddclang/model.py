"""A checked model, and all that can be done with it.

The options among the keywords are declared in `ddclang.options`, from which `takes` adds their
entries to each docstring.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ddclang.analysis import estimate as estimation
from ddclang.keywords import passed, takes
from ddclang.kinds import ModelKind
from ddclang.options import (
    AGENTS,
    LEVEL,
    REPS,
    CheckOptions,
    CounterfactualOptions,
    DataOptions,
    ElasticityOptions,
    FilePath,
    FitOptions,
    InferenceOptions,
    MethodChoice,
    MethodsChoice,
    MonteCarloOptions,
    Names,
    PanelSize,
    Placement,
    Places,
    ProfileOptions,
    Repeats,
    SimulateOptions,
    SolveOptions,
    Sweep,
)
from ddclang.results.comparison import Comparison
from ddclang.results.counterfactual import Counterfactual
from ddclang.results.elasticities import Elasticities
from ddclang.results.fit import Fit
from ddclang.results.montecarlo import MonteCarlo
from ddclang.results.overview import Overview
from ddclang.results.profile import Profile
from ddclang.results.solution import Solution
from ddclang.runtime.lazy import pd


class Model:
    """A checked model, with a method for each command. No method changes it in place.

    Get one from `ddclang.load` or `ddclang.parse`.

    Examples
    --------
    >>> import ddclang
    >>> model = ddclang.load("rust1987")
    >>> model.states, model.parameters["RC"], model.constants["beta"]
    (90, 10.075, 0.9999)
    """

    def __init__(self, kind: ModelKind) -> None:
        self._kind = kind

    def __repr__(self) -> str:
        return f"<ddclang model {self.name}: {self.states:,} states, {self.parameters}>"

    @property
    def kind(self) -> ModelKind:
        """The compiled model, for ddclang's own modules. It may change between releases."""
        return self._kind

    @property
    def name(self) -> str:
        """The name on the `model` line, or else the file's."""
        return self._kind.name

    @property
    def title(self) -> str:
        """The title on the `model` line, or else the name."""
        return self._kind.title

    @property
    def text(self) -> str:
        """The model as it was written, without what `set` has changed."""
        return self._kind.text

    @property
    def states(self) -> int:
        """The number of states in one period."""
        return self._kind.states

    @property
    def parameters(self) -> dict[str, Any]:
        """Each `param`'s value, as a number or a nested list."""
        return self._kind.parameters

    @property
    def constants(self) -> dict[str, Any]:
        """Each `const`'s value, as a number or a nested list."""
        return self._kind.constants

    def set(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
        """Return the model with new values for constants or parameters.

        Each is a number, a list, an array, or text in the model's language, such as ``"1/3"``.

        Parameters
        ----------
        values : dict, optional
            Values by name. A key such as ``"cost[high]"`` sets one entry of a parameter.
        **named
            More values, by keyword.

        Returns
        -------
        Model

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987").set(beta=0.9, bins="2 * 25")
        >>> model.states, model.constants["beta"]
        (50, 0.9)
        """
        return Model(self._kind.set({**(values or {}), **named}))

    def with_estimates(self, fit: Fit | FilePath) -> Model:
        """Return the model at a fit's estimates, with the constants that the fit had set.

        Parameters
        ----------
        fit : Fit or path
            A fit of a model with the same parameters, or the JSON file of one.

        Returns
        -------
        Model

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> fit = model.estimate(model.simulate())
        >>> model.with_estimates(fit).parameters["RC"] == fit.estimates["RC"]
        True
        """
        return Model(self._kind.with_estimates(fit))

    @takes(DataOptions)
    def with_data(
        self,
        data: FilePath | pd.DataFrame,
        *,
        id: Names | None = None,
        time: str | None = None,
        market: Names | None = None,
        player: str | None = None,
        columns: Mapping[str, str] | None = None,
        labels: Mapping[str, Mapping[Any, Any]] | None = None,
        weights: str | None = None,
        where: str | None = None,
        period: str | float | None = None,
        first_period: float | None = None,
        date_format: str | None = None,
        sheet: str | int | None = None,
        sep: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        products: FilePath | pd.DataFrame | None = None,
        no_header: bool = False,
        cluster: str | None = None,
        off_grid: str | None = None,
    ) -> Model:
        """Return the model with each `empirical` and `kernel` counted from these data.

        A model of products also takes from them what is on sale.

        Parameters
        ----------
        data : path or DataFrame
            The panel.

        Returns
        -------
        Model

        Examples
        --------
        >>> import ddclang
        >>> bus = ddclang.load("rust1987")
        >>> text = bus.text.replace("min(used + step, bins - 1)", "empirical(mileage, decision)")
        >>> model = ddclang.parse(text.replace("next mileage =", "next mileage ~"))
        >>> model.with_data(bus.simulate()).solve().converged
        True
        """
        reading = DataOptions(**passed(locals(), "data"))
        return Model(self._kind.with_data(data, reading))

    @takes(CheckOptions, MethodChoice, FitOptions, DataOptions)
    @np.errstate(all="ignore")
    def check(
        self,
        identification: bool = False,
        fix: Names = (),
        data: FilePath | pd.DataFrame | None = None,
        *,
        grids: bool = False,
        method: str | None = None,
        two_step: bool = False,
        se: str | None = None,
        skip_impossible: bool = False,
        max_iterations: int | None = None,
        solver: str = "newton",
        accuracy: int = 1,
        seed: int = 0,
        steps: int | None = None,
        first_stage: str | None = None,
        degree: int | None = None,
        bandwidth: float | None = None,
        selection: str | None = None,
        goodness_of_fit: bool = False,
        draws: int | None = None,
        instruments: Names = (),
        moments: Names = (),
        weighting: str | None = None,
        sample_agents: int | None = None,
        sample_periods: int | None = None,
        id: Names | None = None,
        time: str | None = None,
        market: Names | None = None,
        player: str | None = None,
        columns: Mapping[str, str] | None = None,
        labels: Mapping[str, Mapping[Any, Any]] | None = None,
        weights: str | None = None,
        where: str | None = None,
        period: str | float | None = None,
        first_period: float | None = None,
        date_format: str | None = None,
        sheet: str | int | None = None,
        sep: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        products: FilePath | pd.DataFrame | None = None,
        no_header: bool = False,
        cluster: str | None = None,
        off_grid: str | None = None,
    ) -> Overview:
        """Compute the payoffs and moves once, and report the size, structure and methods.

        With `grids`, also fit the model to `data` as `estimate` would, with the same keywords, and
        report how far each estimate moves on grids twice as fine.

        Parameters
        ----------
        data : path or DataFrame, optional
            The panel, for `grids` and for what `empirical` counts.

        Returns
        -------
        Overview
            Its `methods` are those that apply, and its `warnings` name likely mistakes.

        Raises
        ------
        ModelError
            If a payoff or a move has a fault, such as a value outside a state's domain.

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> overview = model.check()
        >>> overview.states, "npl" in overview.methods
        (90, True)
        """
        options = passed(locals(), "data", "method")
        from ddclang.analysis.check import overview

        return overview(self._kind, data, method, **options)

    @takes(SolveOptions)
    def solve(
        self,
        at: Places = (),
        *,
        solver: str | None = None,
        accuracy: int = 1,
        max_iterations: int | None = None,
        starts: int | None = None,
        equilibrium: int | None = None,
        off_grid: str | None = None,
    ) -> Solution:
        """Return the values and policies: all of them, or those that match each of `at`.

        In a game, a search from `starts` starting points lists the `equilibria` that it finds.
        A trait with no domain, or a random coefficient, needs its value in each of `at`.

        Returns
        -------
        Solution

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> solution = model.solve({"mileage": 50})
        >>> solution.converged, list(solution.to_frame().columns)
        (True, ['mileage', 'value', 'P(decision=keep)', 'P(decision=replace)'])
        """
        options = SolveOptions(**passed(locals()))
        return self._kind.solve(**vars(options))

    @takes(DataOptions, SimulateOptions)
    def simulate(
        self,
        agents: int = AGENTS,
        periods: int | None = None,
        seed: int = 0,
        data: FilePath | pd.DataFrame | None = None,
        *,
        markets: int | None = None,
        latent: bool = False,
        accuracy: int = 1,
        equilibrium: int | None = None,
        starts: int | None = None,
        start: str | None = None,
        id: Names | None = None,
        time: str | None = None,
        market: Names | None = None,
        player: str | None = None,
        columns: Mapping[str, str] | None = None,
        labels: Mapping[str, Mapping[Any, Any]] | None = None,
        weights: str | None = None,
        where: str | None = None,
        period: str | float | None = None,
        first_period: float | None = None,
        date_format: str | None = None,
        sheet: str | int | None = None,
        sep: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        products: FilePath | pd.DataFrame | None = None,
        no_header: bool = False,
        cluster: str | None = None,
        off_grid: str | None = None,
    ) -> pd.DataFrame:
        """Simulate a panel that `estimate` reads with no further options.

        A model with a `market state` splits the agents evenly in `markets`. In a game `agents`
        counts markets, which play the `equilibrium` of that number in ``solve(starts=starts)``.

        Parameters
        ----------
        data : path or DataFrame, optional
            The panel whose agents `start` takes, and which `empirical` counts.

        Returns
        -------
        DataFrame
            A row for each agent and period, or for each product and period of market shares.

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> panel = model.simulate(agents=3, periods=10, seed=1)
        >>> len(panel), list(panel.columns)
        (30, ['id', 't', 'mileage', 'decision'])
        """
        options = passed(locals(), "data")
        from ddclang.analysis.simulate import simulate

        return simulate(self._kind, data, **options)

    @takes(MethodChoice, FitOptions, InferenceOptions, Repeats, Placement, DataOptions)
    def estimate(
        self,
        data: FilePath | pd.DataFrame,
        method: str | None = None,
        *,
        fix: Names = (),
        two_step: bool = False,
        se: str | None = None,
        skip_impossible: bool = False,
        max_iterations: int | None = None,
        solver: str = "newton",
        accuracy: int = 1,
        seed: int = 0,
        steps: int | None = None,
        first_stage: str | None = None,
        degree: int | None = None,
        bandwidth: float | None = None,
        selection: str | None = None,
        goodness_of_fit: bool = False,
        draws: int | None = None,
        instruments: Names = (),
        moments: Names = (),
        weighting: str | None = None,
        sample_agents: int | None = None,
        sample_periods: int | None = None,
        level: float | None = None,
        wald: Names = (),
        delta: Names = (),
        reps: int | None = None,
        starts: int = 1,
        workers: int | None = None,
        scheduler: str | None = None,
        checkpoint: FilePath | None = None,
        id: Names | None = None,
        time: str | None = None,
        market: Names | None = None,
        player: str | None = None,
        columns: Mapping[str, str] | None = None,
        labels: Mapping[str, Mapping[Any, Any]] | None = None,
        weights: str | None = None,
        where: str | None = None,
        period: str | float | None = None,
        first_period: float | None = None,
        date_format: str | None = None,
        sheet: str | int | None = None,
        sep: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        products: FilePath | pd.DataFrame | None = None,
        no_header: bool = False,
        cluster: str | None = None,
        off_grid: str | None = None,
    ) -> Fit:
        """Fit the model to data, starting from its parameters' values.

        Parameters
        ----------
        data : path or DataFrame
            The panel or the market shares, or for `smm` a table of statistics.

        Returns
        -------
        Fit
            Check its `converged` and its `warnings`: a search that fails raises no error.

        Raises
        ------
        DataError
            If the data cannot be read, or do not fit the model.
        ModelError
            If the method does not apply to the model.
        OptionError
            If an option is misspelled, has a bad value, or has no effect on the method.

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> panel = model.simulate(agents=200, periods=120, seed=1)
        >>> fit = model.set(RC=5).estimate(panel, "nfxp", fix=["theta3"], se="robust")
        >>> fit.converged, abs(fit.estimates["RC"] - 10.075) < 3 * fit.std_errors["RC"]
        (True, True)
        """
        options = passed(locals(), "data", "method")
        return estimation.estimate(self._kind, data, method, **options)

    @takes(MethodsChoice, PanelSize, FitOptions, InferenceOptions, Repeats, Placement, DataOptions)
    def compare(
        self,
        data: FilePath | pd.DataFrame | None = None,
        methods: Names | None = None,
        *,
        agents: int | None = None,
        periods: int | None = None,
        markets: int | None = None,
        fix: Names = (),
        two_step: bool = False,
        se: str | None = None,
        skip_impossible: bool = False,
        max_iterations: int | None = None,
        solver: str = "newton",
        accuracy: int = 1,
        seed: int = 0,
        steps: int | None = None,
        first_stage: str | None = None,
        degree: int | None = None,
        bandwidth: float | None = None,
        selection: str | None = None,
        goodness_of_fit: bool = False,
        draws: int | None = None,
        instruments: Names = (),
        moments: Names = (),
        weighting: str | None = None,
        sample_agents: int | None = None,
        sample_periods: int | None = None,
        level: float | None = None,
        wald: Names = (),
        delta: Names = (),
        reps: int | None = None,
        starts: int = 1,
        workers: int | None = None,
        scheduler: str | None = None,
        checkpoint: FilePath | None = None,
        id: Names | None = None,
        time: str | None = None,
        market: Names | None = None,
        player: str | None = None,
        columns: Mapping[str, str] | None = None,
        labels: Mapping[str, Mapping[Any, Any]] | None = None,
        weights: str | None = None,
        where: str | None = None,
        period: str | float | None = None,
        first_period: float | None = None,
        date_format: str | None = None,
        sheet: str | int | None = None,
        sep: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        products: FilePath | pd.DataFrame | None = None,
        no_header: bool = False,
        cluster: str | None = None,
        off_grid: str | None = None,
    ) -> Comparison:
        """Fit the model by several methods, side by side.

        Parameters
        ----------
        data : path or DataFrame, optional
            The panel. Without one, it is simulated, and the fits start away from the true values.
        methods : str or list of str, optional
            The estimators' names, or ``"all"`` that apply. Default: `nfxp` and `mpec`, or `gmm`
            for market shares.
        level, wald, delta : optional
            These belong to one fit, and are refused here: use them with `estimate`.

        Returns
        -------
        Comparison

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> nfxp, npl = model.compare(methods=["nfxp", "npl"], fix=["theta3"])
        >>> abs(nfxp.estimates["RC"] - npl.estimates["RC"]) < 0.001
        True
        """
        options = passed(locals(), "data", "methods", "agents", "periods", "markets")
        size = PanelSize(agents, periods, markets)
        return estimation.compare(self._kind, data, methods, **vars(size), **options)

    @takes(ProfileOptions, MethodChoice, FitOptions, Repeats, Placement, DataOptions)
    def profile(
        self,
        data: FilePath | pd.DataFrame,
        vary: Sweep,
        method: str | None = None,
        *,
        level: float = LEVEL,
        fix: Names = (),
        two_step: bool = False,
        se: str | None = None,
        skip_impossible: bool = False,
        max_iterations: int | None = None,
        solver: str = "newton",
        accuracy: int = 1,
        seed: int = 0,
        steps: int | None = None,
        first_stage: str | None = None,
        degree: int | None = None,
        bandwidth: float | None = None,
        selection: str | None = None,
        goodness_of_fit: bool = False,
        draws: int | None = None,
        instruments: Names = (),
        moments: Names = (),
        weighting: str | None = None,
        sample_agents: int | None = None,
        sample_periods: int | None = None,
        reps: int | None = None,
        starts: int = 1,
        workers: int | None = None,
        scheduler: str | None = None,
        checkpoint: FilePath | None = None,
        id: Names | None = None,
        time: str | None = None,
        market: Names | None = None,
        player: str | None = None,
        columns: Mapping[str, str] | None = None,
        labels: Mapping[str, Mapping[Any, Any]] | None = None,
        weights: str | None = None,
        where: str | None = None,
        period: str | float | None = None,
        first_period: float | None = None,
        date_format: str | None = None,
        sheet: str | int | None = None,
        sep: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        products: FilePath | pd.DataFrame | None = None,
        no_header: bool = False,
        cluster: str | None = None,
        off_grid: str | None = None,
    ) -> Profile:
        """Trace the likelihood along one const or param, maximized over the rest.

        Parameters
        ----------
        data : path or DataFrame
            The panel.
        vary : str or dict
            The name and its values: ``"beta=0:0.9:10"`` for 10 from 0 to 0.9, or
            ``{"beta": [0.9, 0.99]}``.
        se, reps : optional
            A profile shows no standard errors, so these are refused.

        Returns
        -------
        Profile

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> profile = model.profile(model.simulate(), {"RC": [7, 10, 14]})
        >>> int(profile.logliks.argmax())
        1
        """
        options = passed(locals(), "data", "vary", "method", "level")
        from ddclang.analysis.profile import profile

        return profile(self._kind, data, vary, method, level, **options)

    @takes(MonteCarloOptions, MethodsChoice, FitOptions, Placement)
    def montecarlo(
        self,
        reps: int = REPS,
        agents: int = AGENTS,
        periods: int | None = None,
        methods: Names | None = None,
        *,
        markets: int | None = None,
        start: Places = (),
        starts: int = 1,
        vary: Sweep | None = None,
        bootstrap_reps: int | None = None,
        off_grid: str | None = None,
        level: float = LEVEL,
        fix: Names = (),
        two_step: bool = False,
        se: str | None = None,
        skip_impossible: bool = False,
        max_iterations: int | None = None,
        solver: str = "newton",
        accuracy: int = 1,
        seed: int = 0,
        steps: int | None = None,
        first_stage: str | None = None,
        degree: int | None = None,
        bandwidth: float | None = None,
        selection: str | None = None,
        goodness_of_fit: bool = False,
        draws: int | None = None,
        instruments: Names = (),
        moments: Names = (),
        weighting: str | None = None,
        sample_agents: int | None = None,
        sample_periods: int | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        checkpoint: FilePath | None = None,
    ) -> MonteCarlo:
        """Estimate on many panels simulated from the model: bias, RMSE, coverage and time.

        Parameters
        ----------
        methods : str or list of str, optional
            The estimators' names, or ``"all"`` that apply. Default: `nfxp`, or `gmm` for market
            shares.

        Returns
        -------
        MonteCarlo

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> study = model.montecarlo(reps=2, fix=["theta3"])
        >>> study.to_frame()["parameter"].tolist()
        ['RC', 'theta11']
        """
        options = passed(locals(), "methods")
        from ddclang.analysis.montecarlo import montecarlo

        return montecarlo(self._kind, methods, **options)

    @takes(CounterfactualOptions, DataOptions)
    def counterfactual(
        self,
        estimates: Fit | FilePath | None = None,
        data: FilePath | pd.DataFrame | None = None,
        *,
        scenario: Names | None = None,
        vary: Sweep | None = None,
        set: Mapping[str, Any] | None = None,
        level: float | None = None,
        draws: int | None = None,
        intervals: bool = True,
        simulate: bool = False,
        agents: int | None = None,
        seed: int = 0,
        accuracy: int = 1,
        equilibrium: int | None = None,
        starts: int | None = None,
        start: str | None = None,
        id: Names | None = None,
        time: str | None = None,
        market: Names | None = None,
        player: str | None = None,
        columns: Mapping[str, str] | None = None,
        labels: Mapping[str, Mapping[Any, Any]] | None = None,
        weights: str | None = None,
        where: str | None = None,
        period: str | float | None = None,
        first_period: float | None = None,
        date_format: str | None = None,
        sheet: str | int | None = None,
        sep: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        products: FilePath | pd.DataFrame | None = None,
        no_header: bool = False,
        cluster: str | None = None,
        off_grid: str | None = None,
    ) -> Counterfactual:
        """Compute every `stat` under the baseline and every `scenario`.

        Parameters
        ----------
        estimates : Fit or path, optional
            A fit, or the JSON file of one. It gives the parameters' values, and confidence
            intervals. Default: the model's own values, with no intervals.
        data : path or DataFrame, optional
            The panel whose agents `start` takes. Without `estimates`, `empirical` counts it.

        Returns
        -------
        Counterfactual

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> result = model.counterfactual(scenario="subsidy")
        >>> result.changes["subsidy"]["replacements"] > 0
        True
        """
        options = passed(locals(), "estimates", "data")
        from ddclang.analysis.counterfactual import counterfactual

        return counterfactual(self._kind, estimates, data, **options)

    @takes(ElasticityOptions, DataOptions)
    def elasticities(
        self,
        data: FilePath | pd.DataFrame | None = None,
        *,
        attribute: str = "price",
        product: str | int | None = None,
        base_period: int | None = None,
        accuracy: int = 1,
        seed: int = 0,
        id: Names | None = None,
        time: str | None = None,
        market: Names | None = None,
        player: str | None = None,
        columns: Mapping[str, str] | None = None,
        labels: Mapping[str, Mapping[Any, Any]] | None = None,
        weights: str | None = None,
        where: str | None = None,
        period: str | float | None = None,
        first_period: float | None = None,
        date_format: str | None = None,
        sheet: str | int | None = None,
        sep: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        products: FilePath | pd.DataFrame | None = None,
        no_header: bool = False,
        cluster: str | None = None,
        off_grid: str | None = None,
    ) -> Elasticities:
        """Compute how sales respond to a price, in a model with `products`.

        Parameters
        ----------
        data : path or DataFrame, optional
            The data that give the products and their attributes. Default: those of the estimates
            in `with_estimates`, or else simulated ones.

        Returns
        -------
        Elasticities

        Examples
        --------
        >>> import ddclang
        >>> result = ddclang.load("gowrisankaran_rysman2012").elasticities()
        >>> result.attribute, result.converged
        ('price', True)
        """
        options = passed(locals(), "data")
        from ddclang.analysis.elasticities import elasticities

        return elasticities(self._kind, data, **options)

    def show(self, form: str = "text") -> str:
        """Return the Bellman equation and the primitives.

        Parameters
        ----------
        form : str, default 'text'
            ``"text"``, ``"latex"`` for an appendix, or ``"pyomo"`` for the generated program.

        Returns
        -------
        str

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> "mileage" in model.show()
        True
        """
        from ddclang.show import show

        return show(self._kind, form)
