"""The units that a model asks for, through Pyomo's `scaling_factor` suffix."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo

from ddclang.errors import Error
from ddclang_pyomo.bridge.operations import Floats
from ddclang_pyomo.bridge.program import Program


@dataclass(frozen=True)
class Scaling:
    """What each part is multiplied by, to be near 1 in size."""

    given: bool
    objective: float
    variables: Floats
    constraints: Floats


def scaling_of(model: Any, program: Program) -> Scaling:
    suffix = model.component("scaling_factor")
    factors = {}
    if isinstance(suffix, pyo.Suffix) and suffix.active:
        # A family comes first, so that a member's own factor replaces the family's.
        for part, factor in sorted(suffix.items(), key=lambda item: not item[0].is_indexed()):
            if not 0 < factor < math.inf:
                raise Error(f"The scaling factor of `{part.name}` is {factor}. Make it positive.")
            for member in part.values() if part.is_indexed() else [part]:
                factors[id(member)] = float(factor)
    return Scaling(
        bool(factors),
        factors.get(id(program.objective), 1.0),
        np.array([factors.get(id(variable), 1.0) for variable in program.variables]),
        np.array([factors.get(id(constraint), 1.0) for constraint in program.constraints]),
    )
