"""Checking a request for elasticities, and passing it to the backend for the model's kind."""

from __future__ import annotations

from typing import Any

from ddclang.kinds import ModelKind
from ddclang.options import DataOptions, ElasticityOptions, sort_options
from ddclang.results.elasticities import Elasticities


def elasticities(model: ModelKind, data: Any, **keywords: Any) -> Elasticities:
    question, reading = sort_options(keywords, ElasticityOptions, DataOptions)
    return model.elasticities(question, data, reading)
