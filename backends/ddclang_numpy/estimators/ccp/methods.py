"""The CCP estimators, and the structure that each needs."""

from ddclang.estimation import needs
from ddclang.ir.market import unseen_shock_fault
from ddclang.registry import Method
from ddclang_numpy.estimators.ccp.needs import (
    discrete_actions,
    invertible_shocks,
    no_nests,
    renewal_action,
    separate_market,
    unused_by_regression,
)
from ddclang_numpy.estimators.ccp.selected import correctable_evidence
from ddclang_numpy.estimators.games import methods as games
from ddclang_numpy.estimators.shares import methods as shares

_NEEDS = (
    needs.nothing_hidden,
    needs.no_present_bias,
    needs.smooth_choices,
    discrete_actions,
    invertible_shocks,
    correctable_evidence,
)
_UNSELECTED = (*_NEEDS[1:-1], needs.computable_evidence)
_FIRST_STAGE = ("first_stage", "degree", "bandwidth", "selection", "goodness_of_fit")
_SANDWICHES = ("robust", "cluster")

CCP = (
    Method(
        "ccp",
        "pseudo-likelihood, with values from estimated choice probabilities (Hotz and Miller 1993)",
        "ddclang_numpy.estimators.ccp.pseudo:ccp",
        _NEEDS,
        errors=("opg", *_SANDWICHES),
        options=_FIRST_STAGE,
        unrounded=True,
    ),
    games.CCP,
)
NPL = (
    Method(
        "npl",
        "pseudo-likelihood, updating the choice probabilities (Aguirregabiria and Mira 2002)",
        "ddclang_numpy.estimators.ccp.pseudo:npl",
        _NEEDS,
        errors=("opg", *_SANDWICHES),
        options=(*_FIRST_STAGE, "steps"),
        unrounded=True,
    ),
    games.NPL,
)
HMSS = Method(
    "hmss",
    "minimum distance, with values from simulated paths (Hotz, Miller, Sanders and Smith 1994)",
    "ddclang_numpy.estimators.ccp.distance:hmss",
    _NEEDS,
    errors=_SANDWICHES,
    options=(*_FIRST_STAGE, "draws"),
    unrounded=True,
)
FINITE_DEPENDENCE = Method(
    "finite-dependence",
    "pseudo-likelihood, one period ahead to a renewal or an exit (Arcidiacono and Miller 2011)",
    "ddclang_numpy.estimators.ccp.pseudo:finite_dependence",
    (*_NEEDS, renewal_action),
    errors=("opg", *_SANDWICHES),
    options=_FIRST_STAGE,
    unrounded=True,
)
MIN_DISTANCE = (
    Method(
        "min-distance",
        "weighted least squares on the differences in value that choice probabilities imply",
        "ddclang_numpy.estimators.ccp.distance:min_distance",
        _NEEDS,
        errors=_SANDWICHES,
        options=_FIRST_STAGE,
        unrounded=True,
    ),
    games.MIN_DISTANCE,
)
GMM = (
    Method(
        "gmm",
        "two-step GMM on the choices' residuals and instruments, with Hansen's test",
        "ddclang_numpy.estimators.ccp.gmm:gmm",
        _NEEDS,
        errors=_SANDWICHES,
        options=(*_FIRST_STAGE, "instruments"),
        unrounded=True,
    ),
    games.GMM,
    shares.GMM,
)
EM_CCP = Method(
    "em-ccp",
    "EM for hidden types, with values from choice probabilities (Arcidiacono and Miller 2011)",
    "ddclang_numpy.estimators.mixture.ccp:estimate",
    (needs.something_hidden, needs.hidden_types, *_UNSELECTED),
    unrounded=True,
)
ECCP = Method(
    "eccp",
    "regression on Euler equations, by OLS or IV, with no law for the market's states (Scott 2013)",
    "ddclang_numpy.estimators.ccp.regression:eccp",
    (separate_market, unseen_shock_fault, *_UNSELECTED, no_nests, renewal_action),
    errors=_SANDWICHES,
    options=("first_stage", "bandwidth", "instruments"),
    laws=False,
    holds=unused_by_regression,
    unrounded=True,
)
