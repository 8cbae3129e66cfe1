"""What is past a limit is refused before it is built, and what is within one stays near it."""

import pytest

import ddclang
from ddclang_numpy.survey.resources import traced

LOGIT = "shock eps[d] ~ gumbel()\naction d in {0, 1}\ndiscount 0.9\n"
GRID = LOGIT + "state x in grid(-1, 1, POINTS)\npayoff = d * x + eps[d]\n"
DENSE = GRID + "next x ~ normal(0.9 * x, 0.3)"
NOISES = [f"z{k}" for k in range(12)]
TOO_LARGE = {
    "a dense transition": DENSE.replace("POINTS", "14000"),
    "a noise that crosses every point": GRID.replace("POINTS", "100000")
    + "noise u ~ normal()\nnext x = 0.9 * x + 0.3 * u",
    "a rounded noise": LOGIT
    + "state x in 0..14000\nnoise u ~ normal()\npayoff = d + eps[d]\n"
    + "next x = clip(round(x + 300 * u), 0, 14000)",
    "many noises": LOGIT
    + "state x in 0..3\nnext x = x\n"
    + "".join(f"noise {name} ~ normal()\n" for name in NOISES)
    + f"payoff = d * log(1 + exp({' + '.join(NOISES)})) + eps[d]",
    "many actions": "state x in 0..14000\naction d in 0..14000\nnext x = d\ndiscount 0.9\n"
    "payoff = log(1 + 200 * sqrt(x + 1) - d / 100)",
    "a shock in everything": "state x in grid(-1, 1, 1000000)\naction d in {0, 1}\nnext x = x\n"
    "shock u ~ normal()\npayoff = d * (exp(x * u) - 1 - u^2)\ndiscount 0.9",
}


@pytest.mark.parametrize("command", ["check", "solve"])
@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_model_past_the_limit_is_refused_in_little_memory(name, command):
    def refused():
        with pytest.raises(ddclang.ModelError, match=r"(?s)past the limit.*`max_states"):
            getattr(model, command)()

    model = ddclang.parse(TOO_LARGE[name])
    assert traced(refused)[2] < 100e6


def test_the_largest_dense_transition_that_is_allowed_takes_the_stated_memory():
    states = 100_000
    with pytest.raises(ddclang.ModelError, match="numbers at once, past the limit of 3,000,000"):
        ddclang.parse(DENSE.replace("POINTS", "670"), max_states=states).check()
    model = ddclang.parse(DENSE.replace("POINTS", "640"), max_states=states)
    model.check()  # which also loads the libraries
    peak = traced(ddclang.parse(model.text, max_states=states).check)[2]
    assert 0.7 < peak / (8 * 30 * states) < 1.1
