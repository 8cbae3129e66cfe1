"""Several maxima are reported as such. Here two discount factors give the same choices."""

import pytest
from scipy.stats import chi2

import ddclang
from conftest import ROOT

MODEL = ddclang.load(ROOT / "tests" / "starts" / "two_roots.ddc")


@pytest.fixture(scope="module")
def counts():
    """A panel of a million rows, as the counts of its distinct rows."""
    data = MODEL.simulate(10_000, 101, seed=1)
    data["next_x"] = data.groupby("id")["x"].shift(-1)
    counts = data.dropna().groupby(["x", "a", "next_x"]).size().rename("n").reset_index()
    return counts.assign(id=counts.index, t=1)


def test_points_that_fit_equally_well_are_listed_and_named(counts, tmp_path):
    fit = MODEL.estimate(counts, weights="n", starts=10)
    first, second = fit.to_dict()["maxima"][:2]
    assert first["estimates"] == fit.estimates and first["loglik"] == fit.loglik
    assert first["loglik"] == pytest.approx(second["loglik"], abs=1e-6)
    assert first["estimates"]["beta"] == pytest.approx(0.867, abs=0.1)
    assert second["estimates"]["beta"] == pytest.approx(0.226, abs=0.1)
    assert sum(each["starts"] for each in fit.maxima) == fit.details["starts"]["converged"]
    assert any("fit equally well" in w and "`beta` is" in w for w in fit.warnings)
    assert not any("the best of those" in w for w in fit.warnings)
    fit.save(tmp_path / "fit.json")
    assert ddclang.load_fit(tmp_path / "fit.json").maxima == fit.maxima


def test_one_start_lists_no_maxima(counts):
    assert "maxima" not in MODEL.estimate(counts, weights="n").to_dict()


@pytest.mark.parametrize("vary", ["beta=0:0.99:12", "beta=0.226,0.867"])
def test_a_confidence_set_leaves_out_the_values_between_two_peaks(counts, vary):
    profile = MODEL.profile(counts, vary, weights="n")
    left, right = profile.to_dict()["confidence_set"]
    assert profile.interval == [left[0], right[1]] and 0.226 < left[1] < 0.55 < right[0] < 0.867
    for end in left[1], right[0]:
        held = MODEL.set(beta=end).estimate(counts, weights="n", fix="beta")
        assert 2 * (profile.best_loglik - held.loglik) == pytest.approx(chi2.ppf(0.95, 1), abs=1e-3)
    assert any("2 separate intervals" in warning for warning in profile.warnings)
    assert "confidence set runs from" in profile.summary()
