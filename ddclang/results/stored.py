"""Opening an estimate that was saved as JSON."""

from __future__ import annotations

import json
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import OptionError
from ddclang.options import LEVEL, FilePath
from ddclang.results.fit import FORMAT, Fit
from ddclang.results.inference import ChiSquare, Delta
from ddclang.results.moments import kind_of_fit
from ddclang.results.plots.agreement import Curve
from ddclang.runtime.files import decode

_MOST_BYTES = 500_000_000
_OPTIONAL = ("level", "maxima")
_TYPES = {
    **dict.fromkeys(
        ("model", "title", "method", "message", "se", "model_text", "data_checksum"), (str,)
    ),
    **dict.fromkeys(("estimates", "details", "options", "constants", "frequencies"), (dict,)),
    **dict.fromkeys(("names", "fixed", "warnings", "covariance"), (list,)),
    **dict.fromkeys(("observations", "degrees_of_freedom", "iterations", "seconds"), (int, float)),
    **dict.fromkeys(("loglik", "loglik_choices"), (int, float, type(None))),
    "converged": (bool,),
}


def load_fit(path: FilePath) -> Fit:
    """Open a fit that ``fit.save(path)`` or ``ddc estimate --out`` wrote.

    Parameters
    ----------
    path : path
        The JSON file, from this version or an earlier one.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import ddclang
    >>> model = ddclang.load("rust1987")
    >>> fit = model.estimate(model.simulate())
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "fit.json")
    >>> fit.save(path)
    >>> ddclang.load_fit(path).estimates == fit.estimates
    True
    >>> folder.cleanup()
    """
    advice = "Save one with `ddc estimate … --out fit.json`."
    try:
        if not Path(path).is_file():
            raise OptionError(f"there is no file {path}. {advice}")
        if Path(path).stat().st_size > _MOST_BYTES:
            raise OptionError(f"{path} has over {_MOST_BYTES:,} bytes, so it is no saved estimate.")
        content = json.loads(decode(Path(path).read_bytes()))
    except (OSError, ValueError, RecursionError) as error:
        raise OptionError(f"cannot read {path} as a saved estimate: {error}. {advice}") from None
    if not isinstance(content, dict) or "estimates" not in content or "format" not in content:
        raise OptionError(f"{path} is not a saved estimate. {advice}")
    if content["format"] != FORMAT:
        raise OptionError(
            f"{path} has format {content['format']}, not {FORMAT}. Upgrade ddclang to read it."
        )
    needed = [f for f in fields(Fit) if f.name not in _OPTIONAL and not f.name.startswith("_")]
    for field in needed:
        if field.name not in content or not isinstance(
            content[field.name], _TYPES.get(field.name, object)
        ):
            raise OptionError(
                f"{path} lacks a proper `{field.name}`, as `--json` output does. {advice}"
            )
    try:
        return _restored(content, {field.name: content[field.name] for field in needed})
    except (ArithmeticError, AttributeError, LookupError, OptionError, TypeError, ValueError):
        raise OptionError(f"{path} is damaged: its parts do not match. {advice}") from None


def _restored(content: dict[str, Any], values: dict[str, Any]) -> Fit:
    size = len(values["names"])
    values["covariance"] = np.array(values["covariance"], dtype=float).reshape(size, size)
    values["warnings"] = _warnings(content)
    fit = kind_of_fit(values["details"])(
        **values,
        level=None if content.get("level", LEVEL) == LEVEL else float(content["level"]),
        maxima=[dict(each) for each in content.get("maxima", ())],
        _scalars={name: float(x) for name, x in dict(content.get("scalars", {})).items()},
        _terms=dict(content.get("terms", {})),
        _wald=[_test(saved) for saved in content.get("wald", ())],
        _delta=_delta(content["delta"], content["delta_covariance"])
        if "delta" in content
        else None,
        _curves=[Curve(**curve) for curve in content.get("curves", ())],
    )
    for table in (*fit.constants.values(), *fit.frequencies.values()):
        np.array(table, dtype=float)
    if not all(isinstance(name, str) for name in fit.details.get("continuous", ())):
        raise TypeError
    fit.summary(), fit.to_latex(), fit.to_json()  # so that damage at any depth shows now
    return fit


def _warnings(saved: dict[str, Any]) -> list[Diagnostic]:
    """Return the warnings with their codes, which a fit from an earlier release lacks."""
    coded = {each: each for each in map(Diagnostic.of, saved.get("diagnostics", ()))}
    return [coded.get(text, text) for text in map(Diagnostic.of, saved["warnings"])]


def _test(saved: dict[str, Any]) -> ChiSquare:
    test = ChiSquare(**{field.name: saved[field.name] for field in fields(ChiSquare)})
    return replace(
        test, statistic=float(np.array(test.statistic, dtype=float)), warnings=_warnings(saved)
    )


def _delta(saved: dict[str, Any], covariance: Any) -> Delta:
    names = list(saved["estimates"])
    values = list(saved["estimates"].values())
    arrays = np.array(values, dtype=float), np.array(covariance, dtype=float)
    return Delta(names, *arrays, saved["level"], saved["converged"], _warnings(saved))
