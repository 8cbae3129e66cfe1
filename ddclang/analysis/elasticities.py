"""Checking a request for elasticities, and passing it to the backend for the model's kind."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ddclang.data.panel import DataOptions
from ddclang.kinds import ModelKind
from ddclang.options import sort_options, whole_number
from ddclang.results.elasticities import Elasticities, Question


def elasticities(model: ModelKind, data: Any, **keywords: Any) -> Elasticities:
    question, reading = sort_options(keywords, Question, DataOptions)
    whole_number(question.accuracy, "accuracy", most=64)
    whole_number(question.seed, "seed", least=0)
    if question.base_period is not None:
        whole_number(question.base_period, "base_period")
    if question.product is not None:
        question = replace(question, product=str(question.product))
    return model.elasticities(question, data, reading)
