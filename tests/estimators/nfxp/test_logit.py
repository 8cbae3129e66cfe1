"""The quick path for small logit models equals the general one."""

import numpy as np
import pytest

import ddclang
from conftest import ROOT
from ddclang_numpy.estimators.nfxp.likelihood import SolvedLikelihood
from ddclang_numpy.estimators.nfxp.logit import LogitLikelihood
from support.gradients import likelihood_of

ZOO = {
    n: (ROOT / "tests" / "zoo" / f"{n}.ddc").read_text() for n in ("machine", "shop", "workshop")
}
MODELS = {
    "bus": ddclang.load("rust1987").text,
    "shop": ZOO["shop"],
    "curved": ZOO["workshop"].replace("gumbel(0, spread)", "gumbel(0, 0.8)"),
    "stopping": ZOO["machine"] + "stop when choice == renew and price == 1\ninitial age = 0",
    "tauchen": ZOO["machine"].replace(
        "bernoulli(ageing)", "bernoulli(normcdf(ageing * price - 1))"
    ),
}


@pytest.mark.parametrize("name", MODELS)
@np.errstate(all="ignore")
def test_values_gradients_and_hessians_agree(name):
    model = ddclang.parse(MODELS[name])
    task, objective = likelihood_of(model, model.simulate(40, 60, seed=1))
    assert isinstance(objective.choices, LogitLikelihood)
    space, general = task.problem.space, SolvedLikelihood(task.sample)
    for free in (task.free[:2], task.free, task.free[:1]):
        theta = space.away(free, 0.2)
        moves = space.directions(theta, free)[1]
        ours, theirs = objective.choices(theta, free, 2), general(theta, free, 2)
        assert ours.value == pytest.approx(theirs.value, rel=1e-11)
        a, b = ours.slopes(len(free), True), theirs.slopes(len(free), True)
        np.testing.assert_allclose(a.gradient @ moves, b.gradient @ moves, 1e-7, 1e-8)
        np.testing.assert_allclose(
            moves.T @ a.hessian @ moves, moves.T @ b.hessian @ moves, 1e-7, 1e-7
        )
