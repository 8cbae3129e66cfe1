"""Points that floating-point numbers cannot hold."""

import pytest

import ddclang


def model(domain):
    return ddclang.parse(
        f"state x in {domain}\naction d in {{0, 1}}\npayoff = d\nnext x ~ normal()\ndiscount 0.9"
    )


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        ("grid(-1e308, 2, 10)", "within 1e100"),
        ("loggrid(1e308, 1.7e308, 3)", "within 1e100"),
        ("{1e308, 1.7e308}", "within 1e100"),
        ("grid(1, 1 + 1e-15, 30)", "too close"),
        ("loggrid(1e18, 2e18, 30)", "too close"),
    ],
)
def test_such_a_domain_is_refused_where_it_is_written(domain, message):
    with pytest.raises(ddclang.ModelError, match=f":1:.*{message}"):
        model(domain)


@pytest.mark.parametrize(
    "domain", ["grid(-1e100, 1e100, 9)", "loggrid(0, 1e100, 9)", "grid(0, 1e-12, 3)"]
)
def test_a_wide_or_narrow_grid_within_the_limits_is_solved(domain):
    assert list(model(domain).solve().to_frame()["value"].round(6).unique()) == [10]
