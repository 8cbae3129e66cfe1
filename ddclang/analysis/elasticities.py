"""Checking a request for elasticities, and passing it to the backend for the model's kind."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ddclang.data.panel import DataOptions
from ddclang.data.product_data import valued
from ddclang.errors import OptionError, did_you_mean, listing
from ddclang.options import sort_options, whole_number
from ddclang.registry import engine
from ddclang.results.elasticities import Elasticities, Question

if TYPE_CHECKING:
    from ddclang.model import Model


def elasticities(model: Model, data: Any, **keywords: Any) -> Elasticities:
    question, reading = sort_options(keywords, Question, DataOptions)
    program = model._program
    if not program.products:
        raise OptionError(
            f"`{model.name}` has no `products`, so it has no elasticities of sales. For the "
            "response of a `stat`, use `counterfactual` with `--vary`"
        )
    known = [variable.name for variable in valued(program, where=False)]
    if question.attribute not in known:
        listed = f"`--attribute` can be {listing(known)}" if known else "the payoff uses none"
        hint = did_you_mean(str(question.attribute), known, listed)
        raise OptionError(f"`{question.attribute}` is no attribute that consumers value; {hint}")
    whole_number(question.accuracy, "accuracy", most=64)
    whole_number(question.seed, "seed", least=0)
    if question.base_period is not None:
        whole_number(question.base_period, "base_period")
    if question.product is not None:
        question = replace(question, product=str(question.product))
    if data is not None:
        program = model.with_data(data, **vars(reading))._program
    for name, given in vars(reading).items() if data is None else ():
        if given not in (None, {}):
            raise OptionError(f"`{name}` says how to read data, and there are none: leave it out")
    found: Elasticities = engine().demand(program).elasticities(program, question)
    return found
