import pytest

from fuzz import cases


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::pandas.errors.InvalidColumnName")
@pytest.mark.parametrize("first", range(0, 120, 30))
def test_a_fuzzed_input_gives_a_result_or_a_plain_error(first, tmp_path):
    outcomes = {cases.run(number, tmp_path) for number in range(first, first + 30)}
    assert outcomes == {"result", "error"}
