"""A model's `load` reads numbers as a panel does."""

import math

import pytest

import ddclang
from ddclang.errors import DataError
from ddclang.ir.variables import REALS

REST = "\nstate x in 0..1\naction d in {0, 1}\npayoff = d * x\nnext x = x\ndiscount 0.5"


@pytest.fixture
def load(tmp_path):
    def run(table, *column):
        (tmp_path / "fees.csv").write_text(table, encoding="utf-8")
        arguments = ", ".join(f'"{name}"' for name in ("fees.csv", *column))
        (tmp_path / "m.ddc").write_text(f"const fee = load({arguments})" + REST)
        return ddclang.load(tmp_path / "m.ddc").constants["fee"]

    return run


@pytest.mark.parametrize(
    ("table", "fees"),
    [
        ('age,fee\n0,950.5\n1,"2,400"\n', [950.5, 2400]),
        ("age;fee\n0;950,5\n1;2.400\n", [950.5, 2400]),
        ("age;fee\n0;1 250,5 €\n1;−3 €\n", [1250.5, -3]),
        ("age|fee\n0|$2.50\n1|$1'000\n", [2.5, 1000]),
        ("age,fee\n0,1.250\n1,2.400\n", [1.25, 2.4]),
        ("Fees for 2020, by age\n Fee ,1990,na,none\n1,2,3,4\n5,6,7,8\n", [1, 5]),
        ('fee,note\n1,"two\nlines, 3"\n2,a\0b\n', [1, 2]),
        ("fee,note\n1,none\n2,a;b\n", [1, 2]),
        ('note fee\n"a b" 1\n"c, d" 2\n', [1, 2]),
    ],
)
def test_a_column_is_the_same_in_a_model_and_in_a_panel(table, fees, load, read, variable):
    assert load(table, "fee") == fees
    assert read(table, [variable("fee", "observe", REALS)]).numbers["fee"].tolist() == fees


@pytest.mark.parametrize("table", ['age,fee\n0,"2,400"\n1,7\n', "age;fee\n0;2.400\n1;7\n"])
def test_a_number_that_could_mean_two_things_is_refused_by_both(table, load, read, variable):
    with pytest.raises(ddclang.ModelError, match=r"line 2, column 2: .* decimals or thousands"):
        load(table, "fee")
    with pytest.raises(DataError, match="decimals or thousands"):
        read(table, [variable("fee", "observe", REALS)])


def test_a_whole_table_shares_one_decimal_mark(load):
    assert load("na;b\n1.250;0,5\n2.400;3\n") == [[1250, 0.5], [2400, 3]]
    assert load("fee\n950.5\n2,400\n") == [950.5, 2400]
    assert load("1\n-inf\n") == [1, -math.inf]


@pytest.mark.parametrize("first", ["low,NA", "low,", "low,#DIV/0!", "low,ten", "low,1..5"])
def test_a_first_row_with_no_number_is_not_taken_for_a_header(first, load):
    with pytest.raises(ddclang.ModelError, match=r"line 2, column 2: .* is no number"):
        load(f"kind,fee\n{first}\nmid,2\nhigh,3\n", "fee")


def test_a_column_with_a_header_and_no_numbers_is_not_dropped(load):
    assert load("a,b,\n1,2,\n3,4,\n") == [[1, 2], [3, 4]]
    with pytest.raises(ddclang.ModelError, match="line 2, column 3"):
        load("a,b,c\n1,2,\n3,4,\n")


def test_a_stray_byte_never_cuts_a_number_short(load, read, variable):
    table = "age,fee\n0,12\x005\n1,2\n"
    with pytest.raises(ddclang.ModelError, match="line 2, column 2"):
        load(table, "fee")
    with pytest.raises(DataError, match="row 2, column `fee`"):
        read(table, [variable("fee", "observe", REALS)])
