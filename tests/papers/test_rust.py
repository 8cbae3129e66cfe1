"""Rust's Tables IX and X, from his own data."""

import numpy as np
import pytest

import ddclang
from support.checks import ddc, flat

# bins, groups, beta, RC and its error, theta11 and its error, the two log-likelihoods, choices
ROWS = [
    (90, (1, 2, 3), 0.9999, 11.7270, 2.602, 4.8259, 1.792, -132.389, -2708.366, 3864),
    (90, (4,), 0.9999, 10.0749, 1.582, 2.2931, 0.638, -163.584, -3304.155, 4292),
    (90, (1, 2, 3, 4), 0.9999, 9.7557, 1.227, 2.6276, 0.617, -300.250, -6055.250, 8156),
    (90, (4,), 0, 7.6358, 0.720, 71.5133, 13.778, -165.459, -3306.029, 4292),
    (175, (1, 2, 3), 0.9999, 11.7257, 2.597, 2.4569, 0.912, -132.620, -3993.991, 3864),
    (175, (1, 2, 3, 4), 0.9999, 9.7686, 1.226, 1.3429, 0.315, -300.570, -8607.889, 8156),
]


@pytest.mark.parametrize("row", ROWS)
@pytest.mark.parametrize("two_step", [True, False])
def test_both_methods_give_the_papers_table_from_far_away(row, two_step, buses):
    bins, groups, beta, rc, rc_error, slope, slope_error, choices, loglik, count = row
    steps = 3 if bins == 90 else 6
    model = ddclang.load("rust1987").set(
        bins=bins, beta=beta, RC=1, theta11=0, theta3=[1 / steps] * steps
    )
    nfxp, mpec = model.compare(buses(groups, bins), two_step=two_step)
    for fit in (nfxp, mpec):
        assert fit.converged
        assert [fit.estimates["RC"], fit.estimates["theta11"]] == pytest.approx(
            [rc, slope], abs=0.002
        )
        assert [fit.loglik_choices, fit.loglik] == pytest.approx([choices, loglik], abs=0.01)
        assert fit.observations == count
        if two_step:
            errors = [fit.std_errors["RC"], fit.std_errors["theta11"]]
            assert errors == pytest.approx([rc_error, slope_error], abs=0.002)
    np.testing.assert_allclose(flat(mpec.estimates), flat(nfxp.estimates), rtol=1e-5)
    np.testing.assert_allclose(flat(mpec.std_errors), flat(nfxp.std_errors), rtol=1e-5)


@pytest.mark.parametrize("method", ["nfxp", "mpec"])
def test_an_estimate_on_a_bound_equals_the_fit_held_there(method, buses):
    model = ddclang.load("rust1987")
    bounded = ddclang.parse(model.text.replace("10.075", "5 in [0, 8]")).estimate(buses(), method)
    held = model.set(RC=8).estimate(buses(), fix="RC")
    assert bounded.converged
    np.testing.assert_allclose(flat(bounded.estimates), flat(held.estimates), rtol=1e-6)
    assert bounded.std_errors["RC"] is None
    assert any("`RC` is on its bound" in warning for warning in bounded.warnings)


def test_the_commands_print_the_papers_numbers(rust_folder, tmp_path):
    panel = tmp_path / "bus.csv"
    assert ddc("data", "rust1987", "--from", rust_folder, "--groups", 4, "--out", panel).status == 0
    assert panel.read_text().startswith("id,t,group,mileage,decision,step\n")
    run = ddc("compare", "rust1987", panel)
    rows = [line.split() for line in run.out.splitlines()]
    assert run.status == 0
    assert ["RC", "10.075", "10.075"] in rows
    assert ["theta11", "2.293", "2.293"] in rows
    assert "33 moves of `mileage` disagree" in run.err
