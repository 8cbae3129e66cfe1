"""The nested logit against its shocks' joint distribution, in solving and in simulation."""

import numpy as np
import pandas as pd
import pytest

import ddclang
from ddclang_numpy.simulation.nested_draws import joined
from support import storable, travel
from support.travel import MODES, TEXT

LAW = "nested_gumbel([1, 2, 1, 2], [lam, 0.7])"
SHARES = [f"P(mode={mode})" for mode in MODES]


def statistics(text, **options):
    result = ddclang.parse(text).counterfactual(**options)
    return result.simulated, result.to_frame().set_index("statistic")


@pytest.mark.parametrize(
    ("lam", "sigma", "horizon"), [(0.5, 1, None), (0.25, 2.5, None), (1, 0.4, None), (0.3, 0.7, 3)]
)
def test_the_solution_is_that_of_the_joint_distribution(lam, sigma, horizon):
    model = ddclang.parse(TEXT + f"horizon {horizon}" * bool(horizon)).set(lam=lam, sigma=sigma)
    frame = model.solve().to_frame()
    frame = frame[frame["t"] == 1] if horizon else frame
    value, chances = travel.solved(lam, sigma, horizon)
    assert frame["value"].to_numpy() == pytest.approx(value.ravel(), abs=1e-8)
    assert frame[SHARES].to_numpy() == pytest.approx(chances.reshape(4, -1).T, abs=1e-9)


def test_with_a_present_bias():
    frame = ddclang.parse(TEXT + "horizon 3\npresent bias 0.6 sophisticated").solve().to_frame()
    value, _ = travel.solved(horizon=3, bias=0.6)
    assert frame[frame["t"] == 1]["value"].to_numpy() == pytest.approx(value.ravel(), abs=1e-8)


@pytest.mark.parametrize("ones", ["[1, 1]", "[lam, lam]"])
def test_with_no_correlation_it_is_gumbel(ones):
    nested = ddclang.parse(TEXT.replace("[lam, 0.7]", ones)).set(lam=1)
    plain = ddclang.parse(TEXT.replace(LAW, "gumbel()"))
    pd.testing.assert_frame_equal(nested.solve().to_frame(), plain.solve().to_frame(), rtol=1e-12)
    panels = [model.simulate(50, 5, seed=1, latent=True) for model in (nested, plain)]
    pd.testing.assert_frame_equal(*panels, check_exact=True)


def test_a_nest_may_be_closed_and_a_dissimilarity_tiny():
    closed = "require mode in {car, renew} or price < 2\n"
    frame = ddclang.parse(TEXT + closed + "horizon 1").set(lam=1e-9).solve().to_frame()
    driving = 0.7 * np.log(np.exp((0.8 - 0.5 * np.arange(4)) / 0.7) + np.exp(-1 / 0.7))
    transit = np.array([0, -0.3, -np.inf])  # the better of the two, where the nest is open
    expected = np.logaddexp(driving[:, None], transit) + np.euler_gamma
    assert frame["value"].to_numpy()[:12] == pytest.approx(expected.ravel(), abs=1e-8)


def test_pairs_of_actions_are_nested_by_a_table_and_may_share_a_draw():
    text = """
    shock eps[b, a] ~ nested_gumbel([[1, 2], [1, 2]], [0.4, 0.7])
    action a in {0, 1}
    action b in {0, 1}
    action extra in {0, 1}
    payoff = 0.3 * a - 0.5 * b + a * b + extra * (a - 0.5) + eps[b, a]
    discount 0
    """
    frame = ddclang.parse(text.replace("\n    ", "\n")).solve().to_frame()
    value, chances = travel.by_integration(np.array([0, 0.8, -0.5, 1.3]), 0.4, 1)
    assert frame["value"].item() == pytest.approx(value, abs=1e-9)
    assert frame["P(b=1)"].item() == pytest.approx(chances[2:].sum(), abs=1e-9)


@pytest.mark.parametrize(("count", "lam"), [(2, 0.5), (3, 0.02), (5, 0.9), (30, 0.4)])
def test_a_nests_draws_have_its_distribution(count, lam):
    generator = np.random.default_rng(0)
    draws = joined(generator.gumbel(size=(count, 20_000)), lam)
    for x in generator.normal(1.5, 1, size=(6, count, 1)):
        x[generator.random(count) < 0.3] = 30  # which leaves those draws out
        chance = np.exp(-(np.exp(-x / lam).sum() ** lam))
        error = np.sqrt(chance * (1 - chance) / draws.shape[1])
        assert abs((draws <= x).all(axis=0).mean() - chance) < 4 * error + 1e-9


def test_the_draws_move_little_with_the_dissimilarity():
    independent = np.random.default_rng(0).gumbel(size=(4, 2000))
    assert joined(independent, 1 - 1e-10) == pytest.approx(independent, abs=1e-5)


def test_simulated_agents_choose_by_the_correlated_draws_that_they_report():
    start = "initial age = 1\ninitial price = 1\n"
    panel = ddclang.parse(TEXT + start).simulate(40_000, 1, seed=1, latent=True)
    _, chances = travel.solved()
    shares = panel["mode"].value_counts(normalize=True)[MODES].to_numpy()
    assert shares == pytest.approx(chances[:, 1, 1], abs=4 * 0.5 / 200)
    correlation = np.corrcoef(panel[[f"eps_{mode}" for mode in MODES]].to_numpy().T)
    assert correlation[[0, 1, 0], [2, 3, 1]] == pytest.approx([1 - 0.5**2, 1 - 0.7**2, 0], abs=0.02)


def test_statistics_of_the_shock():
    text = TEXT + "horizon 1\ninitial age = 1\ninitial price = 1\n"
    values = np.array([-0.6, 0.3, -0.3, -1])
    best, chances = travel.by_integration(values, 0.5, 1)
    simulated, exact = statistics(text + "stat won = mean(eps[mode]) where mode == train")
    assert not simulated
    assert exact["value"]["won"] == pytest.approx(best - values[2], abs=1e-9)

    # E[ε_bus; train is chosen], from the slope of the joint distribution in the train's draw
    level, bus = np.meshgrid(np.linspace(-5, 25, 601), np.linspace(0, 30, 3001), indexing="ij")
    x = (level - values[:, None, None]).astype(complex)
    x[0] -= bus
    x[2] += 1e-20j
    density = travel.joint_cdf(x, 0.5).imag / 1e-20
    below = (level[:, 0] - values[0]) * density[:, 0] - np.trapezoid(density, dx=0.01)
    simulated, drawn = statistics(text + "stat lost = mean(eps[bus]) where mode == train")
    assert simulated
    gap = drawn["value"]["lost"] - below.sum() * 0.05 / chances[2]
    assert abs(gap) < 4 * drawn["simulation_error"]["lost"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[1, 2, 1, 2]", "[1, 2, 1]", "a list of 4 is needed"),
        ("[1, 2, 1, 2]", "[0, 1, 0, 1]", "numbered from 1"),
        ("[1, 2, 1, 2]", "[1, 3, 1, 3]", "none left out"),
        ("[1, 2, 1, 2]", "[1, 2, 1, lam]", "must be constants"),
        ("[lam, 0.7]", "lam", "a list of 2 is needed"),
        ("[lam, 0.7]", "[lam, 0]", "nest 2 must be above 0 and at most 1, and it is 0"),
        ("[lam, 0.7]", "[3 * lam, 1]", "nest 1 must be above 0 and at most 1, and it is 1.5"),
        ("[lam, 0.7]", "[lam / (1 + age), 1]", "only constants and parameters"),
        ("eps[mode] ~", "eps[mode] in 0..3 ~", "indexed shock with no domain"),
        ("sigma * eps[mode]", "exp(eps[mode])", "no formula"),
        ("sigma * eps[mode]", "(1 + (mode == bus)) * eps[mode]", "no formula"),
        ("discount", "stop when eps[bus] > 3\ndiscount", "no formula"),
        ("discount", "observe y ~ normal(eps[mode], 1)\ndiscount", "an outcome cannot use"),
        ("renew: -1", "renew: expected(eps[bus] * eps[train])", "do not multiply"),
    ],
)
def test_what_the_formulas_do_not_cover_is_refused(old, new, message):
    with pytest.raises(ddclang.ModelError, match=message):
        ddclang.parse(TEXT.replace(old, new)).solve()


def test_products_cannot_be_nested():
    text = storable.TINY.replace("gumbel()", "nested_gumbel([[1, 1], [2, 2], [2, 2]], [1, 0.5])")
    with pytest.raises(ddclang.ModelError, match="they cannot be nested"):
        ddclang.parse(text)
