"""Present bias, against brute force in separate code and against closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr

import ddclang
from ddclang.errors import ModelError
from ddclang.estimation import batch_parts
from support.checks import ddc
from support.gradients import assert_derivatives, likelihood_of, loglik
from support.renewal import GRID, LINES, PROBIT, assert_agree, paying, variant

KINDS = ("sophisticated", "naive")
X = np.arange(8)
AGE = np.array([X, 0 * X])  # (action, state)
PAYOFF = -0.4 * AGE - 2.5 * np.array([[0], [1]])
MOVES = 0.4 * np.eye(8)[AGE] + 0.6 * np.eye(8)[np.minimum(AGE + 1, 7)]
FINITE = "horizon 6\nterminal = -0.7 * x\ninitial x = 0"


def density(z):
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def logit(v):
    """Return each action's probability, and the mean of the shock that comes with the choice."""
    p = np.exp(v - np.logaddexp(*v))
    return p, (p * (np.euler_gamma - np.log(p))).sum(axis=0)


def probit(v):
    z = (v[1] - v[0]) / np.sqrt(2)
    return np.array([ndtr(-z), ndtr(z)]), np.sqrt(2) * density(z)


def certain(v):
    return np.eye(2)[v.argmax(axis=0)].T, 0.0


def sweetened(v):
    """A logit, with 1 more for renewing in three periods of ten."""
    (low, low_mean), (high, high_mean) = logit(v), logit(v + np.array([[0], [1]]))
    return 0.7 * low + 0.3 * high, 0.7 * low_mean + 0.3 * (high_mean + high[1])


def cubed(v):
    """Renewing brings e + e³ / 10 for a normal e, and is chosen above Cardano's root."""
    half = 5 * (v[0] - v[1])
    root = np.sqrt(half**2 + (10 / 3) ** 3)
    e = np.cbrt(half + root) + np.cbrt(half - root)
    return np.array([ndtr(e), ndtr(-e)]), density(e) * (1 + 0.1 * (e**2 + 2))


SHOCKS = {
    "logit": (logit, {}),
    "probit": (probit, {"shock": PROBIT}),
    "none": (certain, {"shock": "", "payoff": "payoff = -wear * age - cost * (a == renew)"}),
    "swept": (
        cubed,
        {"shock": "shock e ~ normal()",
         "payoff": "payoff = -wear * age + (e + 0.1 * e^3 - cost) * (a == renew)"},
    ),
    "outer": (
        sweetened,
        {"shock": LINES["shock"] + "\nshock sale ~ bernoulli(0.3)",
         "payoff": paying("sale * (a == renew)")},
    ),
}  # fmt: skip


def brute_force(kind, b, finite, choose=logit, beta=0.9):
    """Add up the payoffs of what is done and of what is foreseen, one period after another."""
    true = foreseen = -0.7 * X * finite
    values, policies = [], []

    def worth(policy, shock, later):
        return (policy * (PAYOFF + beta * MOVES @ later)).sum(axis=0) + shock

    for _ in range(6 if finite else 330):
        done = choose(PAYOFF + b * beta * MOVES @ foreseen)
        planned = choose(PAYOFF + beta * MOVES @ foreseen) if kind == "naive" else done
        true, foreseen = worth(*done, true), worth(*planned, foreseen)
        values.insert(0, true)
        policies.insert(0, done[0][1])
    return np.array(values[: 6 if finite else 1]), np.array(policies[: 6 if finite else 1])


def biased(kind, finite=False, b="0.6", more="", **changes):
    lines = f"param b = {b}\npresent bias b {kind}\n{FINITE * finite}\n{more}"
    return variant(more=lines, **changes)


def solved(model, **options):
    solution = model.solve(**options)
    assert solution.converged
    return solution.to_frame()


def panel_from(kind, finite, agents):
    renewing = np.broadcast_to(brute_force(kind, 0.6, finite)[1], (6, 8))
    generator = np.random.default_rng(0)
    x = generator.integers(0, 1 if finite else 8, agents)
    frames = []
    for t in range(6):
        renew = generator.random(agents) < renewing[t, x]
        a = np.where(renew, "renew", "keep")
        frames.append(pd.DataFrame({"id": range(agents), "t": t + 1, "x": x, "a": a}))
        x = np.minimum(x * ~renew + (generator.random(agents) < 0.6), 7)
    return pd.concat(frames).sort_values(["id", "t"], ignore_index=True)


each_kind = pytest.mark.parametrize("kind", KINDS)
each_horizon = pytest.mark.parametrize("finite", [False, True])


@each_kind
@each_horizon
@pytest.mark.parametrize("shock", SHOCKS)
def test_values_and_choices_equal_brute_force(kind, finite, shock):
    choose, lines = SHOCKS[shock]
    b = 0.7 if shock == "none" else 0.6  # at 0.6 there is no equilibrium: see below
    value, policy = brute_force(kind, b, finite, choose)
    frame = solved(biased(kind, finite, b, **lines), accuracy=3)  # for the swept shock's nodes
    assert frame["value"].to_numpy() == pytest.approx(value.ravel(), abs=1e-9)
    assert frame["P(a=renew)"].to_numpy() == pytest.approx(policy.ravel(), abs=1e-9)


@each_kind
@each_horizon
def test_a_bias_of_one_is_none(kind, finite):
    expected = solved(variant(more=FINITE * finite))
    pd.testing.assert_frame_equal(solved(biased(kind, finite, "1")), expected, rtol=1e-10)


@each_kind
@each_horizon
def test_nfxp_and_mpec_recover_the_bias(kind, finite):
    panel = panel_from(kind, finite, 20_000)
    fit = assert_agree(
        biased(kind, finite, "0.9", params="param cost = 2\nconst wear = 0.4"), panel
    )
    assert fit.std_errors["b"] < 0.03
    for name, truth in {"b": 0.6, "cost": 2.5}.items():
        assert abs(fit.estimates[name] - truth) < 3 * fit.std_errors[name]


@each_kind
@each_horizon
@pytest.mark.parametrize("shock", ["logit", "probit", "outer", "swept"])
def test_derivatives_are_exact(kind, finite, shock):
    moves = {
        "noise": "param p = 0.5\nnoise up ~ bernoulli(p)",
        "discount": "param d = 0.8\ndiscount d",
    }
    model = biased(kind, finite, **SHOCKS[shock][1], **moves)
    assert_derivatives(model, panel_from(kind, finite, 100))


@pytest.mark.parametrize("b", [0.4, 0.6, 1.3])
def test_with_no_shock_an_equilibrium_is_found_if_there_is_one(b):
    equilibria = []
    for policy in map(np.array, itertools.product((0, 1), repeat=8)):
        value = np.linalg.solve(np.eye(8) - 0.9 * MOVES[policy, X], PAYOFF[policy, X])
        if ((PAYOFF + b * 0.9 * MOVES @ value).argmax(axis=0) == policy).all():
            equilibria.append(value)
    model = biased("sophisticated", b=b, **SHOCKS["none"][1])
    assert len(equilibria) == (b != 0.6)
    if equilibria:
        assert solved(model)["value"].to_numpy() == pytest.approx(equilibria[0])
        return
    solution = model.solve()
    assert not solution.converged
    assert [each.code for each in solution.diagnostics] == ["no-equilibrium"]
    with pytest.raises(ModelError, match="no equilibrium of the agent's selves"):
        model.simulate(5, 5)


def test_a_small_shock_gives_the_mixed_equilibrium():
    payoff = "payoff = -wear * age - cost * (a == renew) + 0.003 * eps[a]"
    frame = solved(biased("sophisticated", b=0.55, payoff=payoff))
    v = PAYOFF + 0.55 * 0.9 * MOVES @ frame["value"].to_numpy()
    renewing = frame["P(a=renew)"].to_numpy()
    assert renewing == pytest.approx(expit((v[1] - v[0]) / 0.003), abs=1e-8)
    assert ((renewing > 0.01) & (renewing < 0.99)).any()


@pytest.mark.parametrize("solver", ["value", "hybrid"])
def test_the_solvers_agree(solver):
    frame = solved(biased("sophisticated"), solver=solver)
    assert frame["value"].to_numpy() == pytest.approx(
        brute_force("sophisticated", 0.6, False)[0][0]
    )


@each_kind
@each_horizon
def test_a_trait_may_set_the_bias_in_a_large_model(kind, finite):
    """Past 1,500 states, and with a second one that moves, systems are solved by Krylov steps."""
    lines = "state z in 0..99\nnoise w ~ bernoulli(0.5)\nnext z = (z + w) % 100\n"
    lines += f"trait k in {{3, 6}}\npresent bias k / 10 {kind}\n{FINITE * finite}"
    frame = solved(variant(more=lines))
    for k in (3, 6):
        value = frame.query(f"k == {k} and z == 7")["value"].to_numpy()
        assert value == pytest.approx(brute_force(kind, k / 10, finite)[0].ravel(), abs=1e-8)


@each_kind
@each_horizon
def test_simulations_and_counterfactuals_follow_the_real_policy(kind, finite):
    lines = "stat earned = mean(lifetime(payoff))\nscenario committed { b = 1 }"
    model = biased(kind, finite, more=lines + "\ninitial x = 0" * (not finite))
    value, policy = brute_force(kind, 0.6, finite)
    result = model.counterfactual()
    assert result.values["baseline"] == pytest.approx(value[0, 0])
    if not finite:  # `lifetime` leaves out a terminal value
        assert result.scenarios["baseline"]["earned"] == pytest.approx(value[0, 0])
    assert result.values["committed"] == pytest.approx(brute_force(kind, 1, finite)[0][0, 0])
    panel = model.simulate(5000, 6)
    p = np.broadcast_to(policy, (6, 8))[panel["t"] - 1, panel["x"]]
    assert abs(((panel["a"] == "renew") - p).sum()) < 3 * np.sqrt((p * (1 - p)).sum())


@each_kind
@each_horizon
def test_states_between_the_points(kind, finite):
    model = biased(kind, finite, state=GRID)
    at = [{"x": 3.0000001, **({"t": 2} if finite else {})}]
    value = solved(model, at=at, off_grid="exact")["value"].item()
    assert value == pytest.approx(brute_force(kind, 0.6, finite)[0][1 * finite, 3], abs=1e-5)
    panel = panel_from(kind, finite, 40)
    nudged = panel.assign(x=panel["x"] + 0.3 * (panel["id"] % 2) * (panel["x"] < 7))
    moving = biased(kind, finite, state=GRID, noise="", next="next x ~ normal(age + 0.6, 0.7)")
    assert_derivatives(moving, nudged)


@each_kind
@pytest.mark.parametrize(
    "changes",
    [
        {"shock": PROBIT},
        SHOCKS["outer"][1],
        {"more": "stop when x == 7 and a == keep and up == 1\nrequire x > 0 or a == keep\n"
                 "initial x = 0"},
        {"state": GRID, "noise": "", "next": "next x ~ normal(age + 0.6, 0.7)"},
        {"more": "hidden trait k in {0, 1}\ninitial k ~ bernoulli(0.4)\ninitial x = 0",
         "payoff": paying("k * (a == renew)")},
        {"more": "hidden state k in {0, 1}\nnext k ~ bernoulli(0.2 + 0.6 * k)\ninitial k = 0",
         "payoff": paying("k * (a == renew)")},
    ],
    ids=["probit", "outer", "stop", "off the grid", "types", "hidden state"],
)  # fmt: skip
def test_mpec_agrees_with_nfxp(kind, changes):
    model = biased(kind, params="param cost = 2.5\nconst wear = 0.4", **changes)
    off_grid = {"off_grid": "exact"} if "state" in changes else {}
    assert_agree(model, model.simulate(100, 8, **off_grid))


@each_kind
def test_the_lattice_of_an_index_of_traits(kind, monkeypatch):
    more = "trait income\ninitial income ~ normal(0, 1)\nparam slope = 0.3"
    model = biased(kind, more=more, payoff=paying("slope * income * (a == renew)"))
    panel = model.simulate(400, 2)
    whole = loglik(model, panel)
    monkeypatch.setattr(batch_parts, "_SMALL", 0)
    task, objective = likelihood_of(model, panel)
    with np.errstate(all="ignore"):
        assert objective.value(task.problem.space.start) == pytest.approx(whole, rel=1e-7)
    assert objective.choices.solver._lattice.tables is not None


GROWTH = """
state  w in loggrid(0.01, 10, 400)
action share in (0.01, 0.99)
payoff = log(share * w)
next w = sqrt((1 - share) * w)
discount 0.9
horizon 2
"""


@each_kind
def test_a_continuous_action_has_its_closed_form(kind):
    solution = ddclang.parse(f"{GROWTH}present bias 0.6 {kind}").solve()
    frame = solution.to_frame().query("t == 1 and w > 0.1")
    share = 1 / (1 + 0.6 * 0.45)
    w = frame["w"].to_numpy()
    value = np.log(share * w) + 0.9 * np.log(0.99 * np.sqrt((1 - share) * w))
    cell = np.log(1000) / 399  # in log w. The next w is found to within half of one
    assert frame["share"].to_numpy() == pytest.approx(share, abs=(1 - share) * cell)
    assert frame["value"].to_numpy() == pytest.approx(value, abs=(1 - 0.6) * 0.9 * cell / 2)
    warned = "sophisticated-on-grid" in [each.code for each in solution.diagnostics]
    assert warned == (kind == "sophisticated")


def test_methods_that_cannot_allow_for_it_refuse():
    model = biased("naive")
    panel = panel_from("naive", False, 10)
    for method in ("ccp", "npl", "hmss", "finite-dependence", "min-distance", "gmm"):
        with pytest.raises(ModelError, match="do not allow for `present bias`"):
            model.estimate(panel, method)
    effort = biased("sophisticated", more="action e in (0, 1)", payoff=paying("e - e^2"))
    with pytest.raises(ModelError, match="values jump with later choices of `e`"):
        effort.estimate(panel.assign(e=0.5))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("present bias -1 naive", "the present bias is -1"),
        ("present bias 1 - x naive", "the present bias is -1"),
        ("present bias 0.5", "present bias 0.7 sophisticated"),
        ("present 0.5 naive", "present bias 0.7 sophisticated"),
        ("present bias 0.5 smart", "present bias 0.7 sophisticated"),
        ("present bias up naive", "the present bias"),
        ("present bias 0.5 naive\npresent bias 1 naive", "a second `present bias`"),
        ("present bias 0.5 naive\nplayers 2", "is for a single agent"),
        (
            "present bias 0.5 naive\nproducts 2\ninclusive w in grid(3) when a == renew",
            "single agent",
        ),
    ],
)
def test_bad_lines_are_refused(lines, message):
    with pytest.raises(ModelError, match=message):
        variant(more=lines).solve()


def test_its_words_are_still_names(tmp_path):
    lines = (
        "const present = 0.1\nconst bias = 0.2\nconst sophisticated = (\npresent + bias)\n"
        "const naive = 2\npresent   bias (sophisticated)*naive  naive\n"
    )
    value = solved(variant(more=lines))["value"].to_numpy()
    assert value == pytest.approx(brute_force("naive", 0.6, False)[0][0])
    path = tmp_path / "names.ddc"
    path.write_text(lines)
    assert ddc("fmt", str(path)).status == 0
    assert "present bias (sophisticated) * naive naive\n" in path.read_text()


def test_show_gives_the_equations():
    sophisticated, naive = (biased(kind) for kind in KINDS)
    choice = "d* = argmax_{a} E[u + b * 0.9 * V(x')]"
    assert choice in sophisticated.show()
    assert "V(x) = E_{eps}[ E[u + 0.9 * V(x') | d*] ]" in sophisticated.show()
    assert choice in naive.show()
    assert "V(x) = E_{eps}[ max_{a} E[u + 0.9 * V(x')] ]" in naive.show()
    assert "W(x) = E_{eps}[ E[u + 0.9 * W(x') | d*] ]" in naive.show()
    assert r"\operatorname*{arg\,max}_{a} \mathrm{E}\bigl[u + b \cdot 0.9" in naive.show("latex")
    assert "bias * discount" in naive.show("pyomo")
