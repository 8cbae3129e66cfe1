"""The delta method, and the tests of Wald, of Hausman and of the likelihood ratio."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ddclang.diagnostics import Diagnostic, with_codes
from ddclang.errors import OptionError, listing
from ddclang.results.formulas import Formulas, Function, Linearized
from ddclang.results.inference import ChiSquare, Delta, critical
from ddclang.typing import Floats

if TYPE_CHECKING:
    from ddclang.results.fit import Fit

_ROUNDING = 1e-12  # a variance this small beside its terms is a sum that cancels, as on a simplex
_LEAST_SAVED = 0.05  # a smaller share of a variance is lost in the two variances' own errors


def _propagate(fit: Fit, found: Linearized) -> tuple[Floats, list[Diagnostic]]:
    """Return J · V · Jᵀ, with no number for a function that has none, and the reasons."""
    variance = np.diag(fit.covariance)
    slopes = np.where(variance == 0, 0.0, found.jacobian)  # a fixed parameter is a constant
    lacking = (slopes != 0) & np.isnan(variance)
    broken = ~np.isfinite(found.values) | ~np.isfinite(slopes).all(axis=1)
    slopes = np.where(broken[:, None], 0.0, slopes)
    covariance = slopes @ np.nan_to_num(fit.covariance) @ slopes.T
    certain = np.diag(covariance) <= _ROUNDING * (slopes**2 @ np.nan_to_num(variance))
    covariance[certain], covariance[:, certain] = 0.0, 0.0
    none = broken | lacking.any(axis=1)
    covariance[none], covariance[:, none] = np.nan, np.nan
    reasons = []
    for k in np.flatnonzero(none):
        name = found.names[k]
        if broken[k]:
            message = f"`{name}` or its derivative is not a finite number at the estimates"
            reasons.append(Diagnostic("function-not-finite", message, [name]))
        else:
            entries = np.array(fit.names)[lacking[k]]
            message = (
                f"`{name}` depends on {listing(entries)}, for which this fit has no standard error"
            )
            reasons.append(Diagnostic("function-without-error", message, [name, *entries]))
    return covariance, reasons


def _formulas(fit: Fit) -> tuple[Formulas, Floats]:
    errors = np.sqrt(np.maximum(np.diag(fit.covariance), 0))
    return Formulas(fit.estimates, fit.names, fit._scalars), errors


def _doubts(fit: Fit, which: str = "the fit") -> list[Diagnostic]:
    if fit.converged:
        return []
    message = f"{which} did NOT converge, so do not rely on these numbers"
    return [Diagnostic("not-converged", message)]


def delta_method(fit: Fit, functions: Sequence[Function], level: float) -> Delta:
    critical(level)
    formulas, errors = _formulas(fit)
    found = formulas.functions(functions, errors)
    covariance, reasons = _propagate(fit, found)
    names = [
        f"{name} ({found.names[:k].count(name) + 1})" if name in found.names[:k] else name
        for k, name in enumerate(found.names)
    ]
    return Delta(names, found.values, covariance, level, fit.converged, reasons + _doubts(fit))


def wald_test(fit: Fit, restrictions: Sequence[Function]) -> ChiSquare:
    """Test g(θ) = 0 by gᵀ · (J · V · Jᵀ)⁻ · g. A restriction that others imply does not count."""
    formulas, errors = _formulas(fit)
    found = formulas.restrictions(restrictions, errors)
    stated = dict.fromkeys(re.sub(r" \(\d+\)$", "", name) for name in found.names)
    hypothesis = ", ".join(text if "=" in text else f"{text} = 0" for text in stated)
    covariance, reasons = _propagate(fit, found)
    if reasons:
        raise OptionError(f"cannot test `{hypothesis}`: {reasons[0]}. Use a likelihood-ratio test")
    spread = np.sqrt(np.diag(covariance))
    live = spread > 0
    if not live.any() or (np.abs(found.values[~live]) > 1e-9).any():
        raise OptionError(
            f"cannot test `{hypothesis}`: the data have no say in `{found.names[np.argmin(live)]}`"
            ". Restrict parameters that were estimated, in a way that they can vary"
        )
    sizes, axes = np.linalg.eigh(covariance[np.ix_(live, live)] / np.outer(*[spread[live]] * 2))
    gaps = axes.T @ (found.values[live] / spread[live])
    kept = sizes > 1e-10
    if (np.abs(gaps[~kept]) > 1e-3 * (1 + np.linalg.norm(gaps[kept]))).any():
        raise OptionError(
            f"cannot test `{hypothesis}`: the restrictions contradict each other or a simplex, "
            "or one repeats another in a different form. Leave one out"
        )
    statistic = float(np.sum(gaps[kept] ** 2 / sizes[kept]))
    return ChiSquare("Wald", hypothesis, statistic, int(kept.sum()), fit.converged, _doubts(fit))


def hausman_test(fit: Fit, efficient: Fit) -> ChiSquare:
    """Test by dᵀ · (V - V of the efficient fit)⁻ · d that the shared estimates differ by chance.

    Only the directions in which the efficient fit has the lower variance count.
    """
    shared = [name for name in fit.names if name in efficient.names]
    own, other = (np.array([list(f.names).index(n) for n in shared], int) for f in (fit, efficient))
    gaps = fit._theta[own] - efficient._theta[other]
    errors = fit._errors[own]
    # What both fits took from one first step is the same in both.
    live = (errors > 0) & (efficient._errors[other] > 0) & (np.abs(gaps) > 1e-3 * errors)
    if not live.any():
        raise OptionError(
            "these fits share no parameter that has a standard error in both and whose estimates "
            "differ, so there is nothing to test"
        )
    own = own[live]
    other = other[live]
    scale = np.outer(errors[live], errors[live])
    sizes, axes = np.linalg.eigh(fit.covariance[np.ix_(own, own)] / scale)
    root = axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])
    saved, turn = np.linalg.eigh(
        root.T @ (efficient.covariance[np.ix_(other, other)] / scale) @ root
    )
    saved = 1 - saved  # the share of the first fit's variance, in each direction
    if not (kept := saved > _LEAST_SAVED).any():
        raise OptionError(
            "the second fit is in no direction more precise than the first, so their difference "
            "has no variance to test by. Give the more efficient fit second"
        )
    turned = turn.T @ root.T @ (gaps / errors)[live]
    warnings = [*_doubts(fit, "the first fit"), *_doubts(efficient, "the second fit")]
    if worse := int(np.sum(saved < -_LEAST_SAVED)):
        message = (
            f"the second fit is the less precise in {worse} of {len(saved)} directions, which were "
            "left out. The test holds only if that fit is efficient"
        )
        warnings.append(Diagnostic("not-efficient", message))
    if fit.data_checksum != efficient.data_checksum:
        message = "the fits did not read the same columns and rows: check that they share data"
        warnings.append(Diagnostic("different-data", message))
    names = listing(np.array(shared)[live]) if len(own) < 4 else f"values of {len(own)} parameters"
    statistic = float(np.sum(turned[kept] ** 2 / saved[kept]))
    converged = fit.converged and efficient.converged
    return ChiSquare(
        "Durbin-Wu-Hausman", f"equal {names}", statistic, int(kept.sum()), converged, warnings
    )


def require_likelihood(fit: Fit, purpose: str) -> float:
    if fit._likelihood is None or not fit._terms:
        raise OptionError(
            f"{purpose} needs the model's likelihood, and this `{fit.method}` fit has "
            f"{'none' if fit.loglik is None else 'a pseudo-likelihood'}. Use `nfxp` or `mpec`"
        )
    return fit._likelihood


def in_two_steps(options: Mapping[str, Any], details: Mapping[str, Any]) -> bool:
    """A method that starts from choice probabilities always fits the moves first."""
    return bool(options.get("two_step")) or "first_stage" in details


def different_terms(one: Mapping[str, str], other: Mapping[str, str]) -> str | None:
    """Say why two likelihoods are not of the same data. Either may condition on more states."""
    for term in sorted(one.keys() ^ other.keys()):
        if not term.startswith("given "):
            return f"only one of the likelihoods counts the {term}"
    for term in one:
        if one[term] != other.get(term, one[term]):
            what = term.replace("given ", "values of ", 1) if term.startswith("given ") else term
            return f"the {what} come from different rows or data"
    return None


def likelihood_ratio_test(fit: Fit, restricted: Fit) -> ChiSquare:
    purpose = "a likelihood-ratio test"
    gain = require_likelihood(fit, purpose) - require_likelihood(restricted, purpose)
    if reason := different_terms(fit._terms, restricted._terms):
        raise OptionError(
            f"these fits, of {fit.observations:,} and {restricted.observations:,} choices, cannot "
            f"be compared: {reason}. Fit the larger model twice to one file, once with `--fix`"
        )
    if fit.frequencies != restricted.frequencies:
        raise OptionError(
            "these fits cannot be compared: their `empirical` frequencies differ, and are not "
            "counted as parameters. Give both models the same `empirical` lines"
        )
    steps = {in_two_steps(each.options, each.details) for each in (fit, restricted)}
    if len(steps) > 1:
        raise OptionError("only one of these fits was made in two steps: fit both the same way")
    freed = fit.degrees_of_freedom - restricted.degrees_of_freedom
    if freed <= 0:
        raise OptionError(
            f"the restricted fit must have fewer free parameters than the other, and has "
            f"{restricted.degrees_of_freedom} against {fit.degrees_of_freedom}. Give it second, "
            "or compare models that are not nested by AIC or BIC"
        )
    if gain < -1e-5:
        raise OptionError(
            f"the restricted fit has the higher log-likelihood, by {-gain:.4g}: the models are not "
            "nested, or the larger one is not at its maximum. Try it again with `--starts 10`"
        )
    warnings = [*_doubts(fit, "the larger fit"), *_doubts(restricted, "the restricted fit")]
    warnings += with_codes(fit.warnings, "no-finite-estimate")
    types = fit.details.get("types", 1)
    merged = with_codes(restricted.warnings, "not-identified")
    if types > 1 and (merged or restricted.details.get("types", 1) < types):
        message = (
            "with fewer types, the others' shares or parameters are not identified, so the "
            "statistic is not chi-squared and the p-value does not hold. Compare by BIC"
        )
        warnings.append(Diagnostic("fewer-types", message))
    if True in steps:
        message = (
            "two-step fits do not maximize the full likelihood, so the p-value ignores the first "
            "step's error. Use `nfxp` or `mpec` without `--two-step` for the exact test"
        )
        warnings.append(Diagnostic("two-step-test", message))
    held = dict(zip(restricted.names, restricted._theta, strict=True))
    newly = [f"{name} = {held[name]:.6g}" for name in restricted.fixed if name not in fit.fixed]
    same = list(fit.names) == list(restricted.names) and newly
    hypothesis = ", ".join(newly) if same else f"{restricted.model} within {fit.model}"
    converged = fit.converged and restricted.converged
    return ChiSquare("Likelihood-ratio", hypothesis, 2 * max(gain, 0), freed, converged, warnings)
