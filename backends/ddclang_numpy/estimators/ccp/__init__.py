"""Estimators that replace solving the model by conditional choice probabilities (CCPs).

Single agents, games and mixtures share these pieces:

    data.py            the choices, counted by state
    first_stage.py     P̂, the first estimate of the choice probabilities
    sieve.py           its logit, on the polynomials of `axes.py`
    smoothing.py       its kernel and its frequencies
    inversion.py       `ShockInversion`: from probabilities to values, and back
    valuation.py       `PolicyValuation`: the map Ψ(θ, P), and the pseudo-likelihood
    npl.py             the iteration P ← Ψ(θ̂, P)
    npl_variance.py    the variance of its estimates
    moments.py         GMM on the choices
    inference.py       the covariance of two steps

`hotz_miller.py` has Ψ for a single agent, and `games/valuation.py` for a game.
"""
