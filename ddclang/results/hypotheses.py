"""The delta method, and the tests of Wald, of Hausman and of the likelihood ratio.

Throughout, θ is the vector of a fit's p entries and V its covariance, (p, p). V is 0 for an entry
that was held, and NaN for one with no standard error. It is singular along a simplex, so each test
uses a generalized inverse and counts as degrees of freedom only the directions that it keeps.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic, with_codes
from ddclang.errors import OptionError, listing
from ddclang.options import confidence_level
from ddclang.results.formulas import Formulas, Function, Linearized
from ddclang.results.inference import ChiSquare, Delta
from ddclang.results.record import FitRecord
from ddclang.typing import Floats

_ROUNDING = 1e-12  # a variance this small beside its terms is a sum that cancels, as on a simplex
_SINGULAR = 1e-10  # a smaller eigenvalue of a correlation matrix is 0
_HOLDS = 1e-9  # how far from 0 a restriction with no variance may be
_CONSISTENT = 1e-3  # likewise a combination with no variance, relative to the other combinations
_SAME_ESTIMATE = 1e-3  # standard errors, within which two fits share one estimate
_LEAST_SAVED = 0.05  # a smaller share of a variance is lost in the two variances' own errors
_SAME_LOGLIK = 1e-5  # by which a restricted fit may be higher, from its search's tolerance
_MOST_NAMED = 3  # parameters in a hypothesis


def delta_method(fit: FitRecord, functions: Sequence[Function], level: float) -> Delta:
    """Return g(θ) for q functions g, with the covariance J V Jᵀ, where J = dg/dθ is (q, p)."""
    confidence_level(level)
    found = _formulas(fit).functions(functions, _standard_errors(fit))
    covariance, reasons = _covariance_of(found, fit)
    warnings = reasons + _unconverged(fit)
    return Delta(_distinct(found.names), found.values, covariance, level, fit.converged, warnings)


def _covariance_of(functions: Linearized, fit: FitRecord) -> tuple[Floats, list[Diagnostic]]:
    """Return J V Jᵀ, (q, q), with NaN for a function that has no variance, and the reasons."""
    variance = np.diag(fit.covariance)
    jacobian = np.where(variance == 0, 0.0, functions.jacobian)  # a fixed parameter is a constant
    needs_missing = (jacobian != 0) & np.isnan(variance)
    not_finite = ~np.isfinite(functions.values) | ~np.isfinite(jacobian).all(axis=1)
    jacobian[not_finite] = 0.0

    covariance = jacobian @ np.nan_to_num(fit.covariance) @ jacobian.T

    without_cancelling = jacobian**2 @ np.nan_to_num(variance)
    certain = np.diag(covariance) <= _ROUNDING * without_cancelling
    unknown = not_finite | needs_missing.any(axis=1)
    for rows, value in ((certain, 0.0), (unknown, np.nan)):
        covariance[rows, :] = value
        covariance[:, rows] = value

    reasons = []
    for k in np.flatnonzero(unknown):
        name = functions.names[k]
        if not_finite[k]:
            message = f"`{name}` or its derivative is not a finite number at the estimates"
            reasons.append(Diagnostic("function-not-finite", message, [name]))
        else:
            entries = np.array(fit.names)[needs_missing[k]]
            message = (
                f"`{name}` depends on {listing(entries)}, for which this fit has no standard error"
            )
            reasons.append(Diagnostic("function-without-error", message, [name, *entries]))
    return covariance, reasons


def wald_test(fit: FitRecord, restrictions: Sequence[Function]) -> ChiSquare:
    """Test q restrictions g(θ) = 0, by

        W = gᵀ (J V Jᵀ)⁻ g,  which is χ² with the rank of J V Jᵀ.

    So that units do not decide the rank, each g is divided by its standard error, which gives z.
    Their correlation matrix is Q Λ Qᵀ, and W = Σ (Qᵀ z)² / λ over the λ that are not 0. A
    restriction that others imply gives a λ of 0, and there Qᵀ z must be 0 too.
    """
    found = _formulas(fit).restrictions(restrictions, _standard_errors(fit))
    hypothesis = _in_words(found.names)
    covariance, reasons = _covariance_of(found, fit)
    if reasons:
        raise OptionError(f"cannot test `{hypothesis}`: {reasons[0]}. Use a likelihood-ratio test")
    errors = np.sqrt(np.diag(covariance))
    varies = errors > 0
    if not varies.any() or (np.abs(found.values[~varies]) > _HOLDS).any():
        certain = found.names[np.argmin(varies)]
        raise OptionError(
            f"cannot test `{hypothesis}`: the data have no say in `{certain}`. Restrict parameters "
            "that were estimated, in a way that they can vary"
        )

    errors = errors[varies]
    z = found.values[varies] / errors
    correlation = covariance[np.ix_(varies, varies)] / np.outer(errors, errors)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    components = eigenvectors.T @ z
    kept = eigenvalues > _SINGULAR
    if (np.abs(components[~kept]) > _CONSISTENT * (1 + np.linalg.norm(components[kept]))).any():
        raise OptionError(
            f"cannot test `{hypothesis}`: the restrictions contradict each other or a simplex, "
            "or one repeats another in a different form. Leave one out"
        )
    statistic = float(np.sum(components[kept] ** 2 / eigenvalues[kept]))
    rank = int(kept.sum())
    return ChiSquare("Wald", hypothesis, statistic, rank, fit.converged, _unconverged(fit))


def hausman_test(fit: FitRecord, efficient: FitRecord) -> ChiSquare:
    """Test that the estimates that two fits share differ only by chance.

    An efficient estimate is uncorrelated with its difference d from any other consistent one. So
    with V for the first fit and V₀ for the efficient one, d has the covariance V - V₀, and

        H = dᵀ (V - V₀)⁻ d,  which is χ² with the rank of V - V₀.

    In a sample V - V₀ need not be positive. Take W with Wᵀ V W = I, and Wᵀ V₀ W = Q Λ Qᵀ. In the
    direction of each column of W Q the efficient fit saves the share 1 - λ of the variance. Then
    H = Σ (Qᵀ Wᵀ d)² / (1 - λ), over the directions in which that share is clearly above 0.
    """
    shared = [name for name in fit.names if name in efficient.names]
    own = np.array([list(fit.names).index(name) for name in shared], dtype=int)
    other = np.array([list(efficient.names).index(name) for name in shared], dtype=int)
    difference = fit._theta[own] - efficient._theta[other]
    errors = fit._errors[own]
    # What both fits took from one first step is the same in both.
    differs = np.abs(difference) > _SAME_ESTIMATE * errors
    tested = (errors > 0) & (efficient._errors[other] > 0) & differs
    if not tested.any():
        raise OptionError(
            "these fits share no parameter that has a standard error in both and whose estimates "
            "differ, so there is nothing to test"
        )

    # From here on the unit of each entry is its standard error in the first fit.
    own = own[tested]
    other = other[tested]
    errors = errors[tested]
    difference = difference[tested] / errors
    covariance = fit.covariance[np.ix_(own, own)] / np.outer(errors, errors)
    efficient_covariance = efficient.covariance[np.ix_(other, other)] / np.outer(errors, errors)

    whitening = _whitening(covariance)
    eigenvalues, eigenvectors = np.linalg.eigh(whitening.T @ efficient_covariance @ whitening)
    saved = 1 - eigenvalues
    kept = saved > _LEAST_SAVED
    if not kept.any():
        raise OptionError(
            "the second fit is in no direction more precise than the first, so their difference "
            "has no variance to test by. Give the more efficient fit second"
        )
    components = eigenvectors.T @ whitening.T @ difference
    statistic = float(np.sum(components[kept] ** 2 / saved[kept]))

    names = np.array(shared)[tested]
    what = listing(names) if len(names) <= _MOST_NAMED else f"values of {len(names)} parameters"
    return ChiSquare(
        "Durbin-Wu-Hausman",
        f"equal {what}",
        statistic,
        int(kept.sum()),
        fit.converged and efficient.converged,
        _hausman_warnings(fit, efficient, saved),
    )


def _whitening(correlation: Floats) -> Floats:
    """Return W, (size, rank), with Wᵀ C W = I."""
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    kept = eigenvalues > _SINGULAR
    return np.asarray(eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]))


def _hausman_warnings(fit: FitRecord, efficient: FitRecord, saved: Floats) -> list[Diagnostic]:
    warnings = [*_unconverged(fit, "the first fit"), *_unconverged(efficient, "the second fit")]
    worse = int(np.sum(saved < -_LEAST_SAVED))
    if worse:
        message = (
            f"the second fit is the less precise in {worse} of {len(saved)} directions, which were "
            "left out. The test holds only if that fit is efficient"
        )
        warnings.append(Diagnostic("not-efficient", message))
    if fit.data_checksum != efficient.data_checksum:
        message = "the fits did not read the same columns and rows: check that they share data"
        warnings.append(Diagnostic("different-data", message))
    return warnings


def likelihood_ratio_test(fit: FitRecord, restricted: FitRecord) -> ChiSquare:
    """Test a special case of a model, with log-likelihood L₀ against L, by

        LR = 2 (L - L₀).

    That is χ² with the number of parameters that the special case holds, if their true values lie
    inside their bounds and both fits maximize one likelihood.
    """
    gain = _loglik(fit) - _loglik(restricted)
    _require_comparable(fit, restricted)
    freed = fit.degrees_of_freedom - restricted.degrees_of_freedom
    if freed <= 0:
        raise OptionError(
            f"the restricted fit must have fewer free parameters than the other, and has "
            f"{restricted.degrees_of_freedom} against {fit.degrees_of_freedom}. Give it second, "
            "or compare models that are not nested by AIC or BIC"
        )
    if gain < -_SAME_LOGLIK:
        raise OptionError(
            f"the restricted fit has the higher log-likelihood, by {-gain:.4g}: the models are not "
            "nested, or the larger one is not at its maximum. Try it again with `--starts 10`"
        )
    return ChiSquare(
        "Likelihood-ratio",
        _restriction_in_words(fit, restricted),
        2 * max(gain, 0),
        freed,
        fit.converged and restricted.converged,
        _likelihood_ratio_warnings(fit, restricted),
    )


def _loglik(fit: FitRecord) -> float:
    if fit._likelihood is None or not fit._terms:
        raise OptionError(
            f"a likelihood-ratio test needs the model's likelihood, and this `{fit.method}` fit "
            f"has {'none' if fit.loglik is None else 'a pseudo-likelihood'}. Use `nfxp` or `mpec`"
        )
    return fit._likelihood


def _require_comparable(fit: FitRecord, restricted: FitRecord) -> None:
    reason = _different_terms(fit._terms, restricted._terms)
    if reason:
        raise OptionError(
            f"these fits, of {fit.observations:,} and {restricted.observations:,} choices, cannot "
            f"be compared: {reason}. Fit the larger model twice to one file, once with `--fix`"
        )
    if fit.frequencies != restricted.frequencies:
        raise OptionError(
            "these fits cannot be compared: their `empirical` frequencies differ, and are not "
            "counted as parameters. Give both models the same `empirical` lines"
        )
    two_steps = in_two_steps(fit.options, fit.details)
    if two_steps != in_two_steps(restricted.options, restricted.details):
        raise OptionError("only one of these fits was made in two steps: fit both the same way")


def in_two_steps(options: Mapping[str, Any], details: Mapping[str, Any]) -> bool:
    """A method that starts from choice probabilities always fits the moves first."""
    return bool(options.get("two_step")) or "first_stage" in details


def _different_terms(one: Mapping[str, str], other: Mapping[str, str]) -> str | None:
    """Say why two likelihoods are not of the same data. Either may condition on more states."""
    for term in sorted(one.keys() ^ other.keys()):
        if not term.startswith("given "):
            return f"only one of the likelihoods counts the {term}"
    for term, digest in one.items():
        if other.get(term, digest) != digest:
            what = term.replace("given ", "values of ", 1) if term.startswith("given ") else term
            return f"the {what} come from different rows or data"
    return None


def _likelihood_ratio_warnings(fit: FitRecord, restricted: FitRecord) -> list[Diagnostic]:
    warnings = _unconverged(fit, "the larger fit") + _unconverged(restricted, "the restricted fit")
    warnings += with_codes(fit.warnings, "no-finite-estimate")
    types = fit.details.get("types", 1)
    merged = with_codes(restricted.warnings, "not-identified")
    if types > 1 and (merged or restricted.details.get("types", 1) < types):
        message = (
            "with fewer types, the others' shares or parameters are not identified, so the "
            "statistic is not chi-squared and the p-value does not hold. Compare by BIC"
        )
        warnings.append(Diagnostic("fewer-types", message))
    if in_two_steps(fit.options, fit.details):
        message = (
            "two-step fits do not maximize the full likelihood, so the p-value ignores the first "
            "step's error. Use `nfxp` or `mpec` without `--two-step` for the exact test"
        )
        warnings.append(Diagnostic("two-step-test", message))
    return warnings


def _restriction_in_words(fit: FitRecord, restricted: FitRecord) -> str:
    values = dict(zip(restricted.names, restricted._theta, strict=True))
    held = [f"{name} = {values[name]:.6g}" for name in restricted.fixed if name not in fit.fixed]
    if held and list(fit.names) == list(restricted.names):
        return ", ".join(held)
    return f"{restricted.model} within {fit.model}"


def _in_words(restrictions: Sequence[str]) -> str:
    """Join the restrictions as they were written. One of vectors has a row for each entry."""
    stated = dict.fromkeys(re.sub(r" \(\d+\)$", "", name) for name in restrictions)
    return ", ".join(text if "=" in text else f"{text} = 0" for text in stated)


def _distinct(names: Sequence[str]) -> list[str]:
    """Number the repeats of a name: `f`, `f (2)`."""
    repeats = [names[:k].count(name) for k, name in enumerate(names)]
    return [f"{name} ({n + 1})" if n else name for name, n in zip(names, repeats, strict=True)]


def _formulas(fit: FitRecord) -> Formulas:
    return Formulas(fit.estimates, fit.names, fit._scalars)


def _standard_errors(fit: FitRecord) -> Floats:
    """These are 0 for a fixed entry, where the fit's own are NaN."""
    return np.asarray(np.sqrt(np.maximum(np.diag(fit.covariance), 0)))


def _unconverged(fit: FitRecord, which: str = "the fit") -> list[Diagnostic]:
    if fit.converged:
        return []
    message = f"{which} did NOT converge, so do not rely on these numbers"
    return [Diagnostic("not-converged", message)]
