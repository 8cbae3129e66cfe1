"""Profile likelihoods."""

import numpy as np
import pytest
from scipy.optimize import brentq

import ddclang
from support.checks import ddc

TEXT = """
    param a = 0.4
    shock e[buy] ~ gumbel()
    action buy in {0, 1}
    payoff = a * buy + e[buy]
    discount 0
"""


@pytest.mark.parametrize("kind", ["param", "const"])
def test_the_interval_of_log_odds_inverts_the_binomial_likelihood(kind):
    model = ddclang.parse(TEXT.replace("param", kind))
    data = model.simulate(40, 1).assign(buy=[1] * 30 + [0] * 10)

    def ratio(a):
        return 2 * (30 * np.log(0.75) + 10 * np.log(0.25) - 30 * a + 40 * np.logaddexp(0, a))

    found = model.profile(data, "a=-1:3:3")
    ends = [brentq(lambda a: ratio(a) - 3.841459, np.log(3), far) for far in (-5, 5)]
    assert found.best == pytest.approx(np.log(3), abs=1e-4)
    assert found.interval == pytest.approx(ends, abs=1e-5)
    np.testing.assert_allclose(found.to_frame()["likelihood ratio"], ratio(np.array([-1, 1, 3])))
    assert model.profile(data, {"a": [3, 1]}).interval == [None, pytest.approx(ends[1], abs=1e-5)]
    assert "still rises at a = 0" in model.profile(data, "a=-1,0").warnings[0]


def test_the_profile_over_rusts_discount_factor_joins_two_columns_of_his_table(buses, tmp_path):
    buses().to_csv(data := tmp_path / "bus.csv", index=False)
    run = ddc("profile", "rust1987", data, "--vary", "beta=0,0.9999", "--json")
    points = run.json["points"]
    assert [p["loglik"] for p in points] == pytest.approx([-3306.029, -3304.155], abs=0.001)
    assert [p["estimates"]["RC"] for p in points] == pytest.approx([7.6358, 10.0749], abs=0.001)
    assert (run.json["best"], run.json["interval"]) == (0.9999, [None, None])
    assert "changes the values of" in ddc("profile", "rust1987", data, "--vary", "bins=90,99").err
    assert ddc("profile", "rust1987", data, "--vary", "beta=0.5,1.5").status == 2
