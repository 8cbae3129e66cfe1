"""What each form of the language means."""

import math
import pickle

import pytest

import ddclang

REST = "\naction a in {0}\npayoff = 0\ndiscount 0"


def constants(text):
    return ddclang.parse(text + REST).constants


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * 3", 7),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("8 / 2 / 2", 2),
        ("7 - 2 - 1", 4),
        ("-7 % 3", 2),
        ("2 * 7 % 4", 2),
        ("not 1 == 2", 1),
        ("1 or 0 and 0", 1),
        ("0.5 and -3", 1),
        ("if 0 then 1 else if 2 then 3 else 4", 3),
        ("if 0 > 0 then log(0) else 5", 5),
        ("2 in {1, 2}", 1),
        ("2 not in 3..5", 1),
        ("0.1 + 0.2 == 0.3", 1),
        ("floor(0.3 / 0.1)", 3),
        ("ceil(2.2) + round(2.5) + abs(-1)", 7),
        ("clip(9, 0, 4) + min(3, 1, 2) + max(1, 5)", 10),
        ("sigmoid(0) + normcdf(0) + sqrt(4)", 3),
        ("normpdf(0)", 1 / math.sqrt(2 * math.pi)),
        ("sum(k^2 over k in 1..3)", 14),
        ("match 2 { 1: 10, 2: 20, else: 30 }", 20),
        ("match -1 { 1: 10, else: 30, }", 30),
        ("1e-3 + .5 + 2.", 2.501),
    ],
)
def test_an_expression_has_its_value(text, expected):
    assert constants(f"const c = {text}")["c"] == pytest.approx(expected)


def test_keywords_and_mathematical_names_are_ordinary_names():
    names = [
        "lambda",
        "gamma",
        "pi",
        "E",
        "N",
        "income",
        "order",
        "β",
        "θ1",
        "stop",
        "state",
        "simplex",
        "log",
    ]
    text = "\n".join(f"const {name} = {k}" for k, name in enumerate(names))
    assert constants(f"const total = {' + '.join(names)} + log(1)\n{text}")["total"] == sum(
        range(len(names))
    )


def test_a_statement_goes_on_within_brackets_and_over_indented_lines():
    assert constants("const c = 1 +  # one\n\n   2\nconst d = [1,\n2]") == {"c": 3, "d": [1, 2]}


def test_a_table_is_looked_up_by_value():
    found = constants("""
trait x in {5, 2.5}
trait kind in {stop, go}
const c[x, kind] = [[1, 2], [3, 4]]
const same[kind] = 7
const twice[x] = 2 * x
const picked = c[2.5, stop] + same[go] + twice[5]""")
    assert found["picked"] == 20


def test_a_function_may_hold_itself_as_an_argument_and_take_labels():
    text = "trait k in {up, down}\nlet f(x) = x + 1\nlet g(x) = f(x)\nlet h(d) = d == up"
    assert constants(text + "\nconst c = g(g(1)) + h(up) + 10 * h(down)")["c"] == 4


def test_a_label_may_share_its_name_with_a_parameter():
    text = "param work = 2\naction a in {home, work}\npayoff = work * (a == work)\ndiscount 0"
    assert ddclang.parse(text).solve().to_frame()["value"][0] == 2


@pytest.mark.parametrize(
    "raw",
    [
        b"1.5\n2\n",
        b"fee\r\n1.5\r\n2\r\n\r\n",
        "\ufeff1.5,2".encode(),
        b"1,5;2\n",
        b"fee\n1,5\n2\n",
        "1.5\t2".encode("utf-16"),
    ],
)
def test_load_reads_a_table_however_it_was_saved(raw, tmp_path):
    (tmp_path / "fees.csv").write_bytes(raw)
    (tmp_path / "m.ddc").write_text('const fee = load("fees.csv")' + REST)
    model = ddclang.load(tmp_path / "m.ddc")
    (tmp_path / "fees.csv").unlink()
    assert pickle.loads(pickle.dumps(model)).constants == {"fee": [1.5, 2]}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_opens_however_it_was_saved(encoding, tmp_path):
    (tmp_path / "m.ddc").write_bytes(
        ("const coût = 2  # été" + REST).replace("\n", "\r\n").encode(encoding)
    )
    model = ddclang.load(tmp_path / "m.ddc")
    assert (model.name, model.constants) == ("m", {"coût": 2})


def test_set_gives_a_new_model_and_recomputes_what_depends_on_it():
    model = ddclang.load("rust1987")
    changed = model.set(bins=175, theta3=[0.25] * 4, RC="20 / 2")
    assert (changed.states, changed.parameters["RC"]) == (175, 10)
    assert (model.states, model.parameters["RC"]) == (90, 10.075)
    for bad in (
        {"rc": 1},
        {"RC": None},
        {"RC": [[1], []]},
        {"bins": 2.5},
        {"RC": [1, 2]},
        {"RC": math.nan},
    ):
        with pytest.raises(ddclang.Error):
            model.set(bad)


def test_a_scenario_sees_the_baseline_and_changes_a_table_entry_by_entry():
    text = (
        "trait x in 1..2\nconst fee[x] = [1, 2]\nparam p = 3\n"
        "scenario s { p = 2 * p, fee = fee * p + x }"
    )
    changes = ddclang.parse(text + REST).kind.program.scenarios[0].changes
    assert {name: value.tolist() for name, value in changes.items()} == {"p": 6, "fee": [4, 8]}


@pytest.mark.parametrize(
    "table",
    [
        "age,kind,fee\n1,low,0.5\n2,low,2\n3,high,4.25\n",
        'Fees\n\nAge;Kind;"Fee";\nyears;;francs;\n1;low;0,5;\n2;low;2;\n3;high;4,25;\n',
        'age,kind,fee\n1,"low, late","0,5"\n2,low,2\n3,high,4.25\n',
        "age\tkind\tfee\n1\t\t0.5\n2\tlow\t2\n3\thigh\t4.25\n",
    ],
)
def test_load_takes_one_column_by_its_name(table, tmp_path):
    (tmp_path / "fees.csv").write_text(table)
    (tmp_path / "m.ddc").write_text('const fee = load("fees.csv", "fee")' + REST)
    assert ddclang.load(tmp_path / "m.ddc").constants["fee"] == [0.5, 2, 4.25]
    (tmp_path / "m.ddc").write_text('const fee = load("fees.csv", "fees")' + REST)
    with pytest.raises(ddclang.ModelError, match="no column `fees`"):
        ddclang.load(tmp_path / "m.ddc")


@pytest.mark.parametrize("table", ["NA\n2\n", "fee\n#N/A\n2\n", "# fees\n1\n#DIV/0!\n2\n"])
def test_load_drops_no_missing_number(table, tmp_path):
    (tmp_path / "fees.csv").write_text(table)
    (tmp_path / "m.ddc").write_text('const fee = load("fees.csv")' + REST)
    with pytest.raises(ddclang.ModelError, match="is no number"):
        ddclang.load(tmp_path / "m.ddc")
