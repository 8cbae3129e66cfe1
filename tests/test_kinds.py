"""One function picks a model's kind, and the rest of the core never asks."""

import ast
import pickle
from pathlib import Path

import pytest

import ddclang
from ddclang.kinds import Kind

CORE = Path(ddclang.__file__).parent
MARKS = {"players", "products", "from_shares", "lasting"}
OPTIONS = {"reading", "options"}  # whose `products` is the name of a file
CLASSES = {"SingleAgent", "DynamicGame", "StorableGoods", "MarketShares", "GameTask", "Task"}


def is_mark(node):
    if not isinstance(node, ast.Attribute) or node.attr not in MARKS:
        return False
    return ast.unparse(node.value).rpartition(".")[2] not in OPTIONS


def conditions(node):
    """Yield what a node takes for true or false, or compares with None."""
    match node:
        case ast.If() | ast.IfExp() | ast.While():
            yield node.test
        case ast.comprehension():
            yield from node.ifs
        case ast.BoolOp():
            yield from node.values
        case ast.UnaryOp(op=ast.Not()):
            yield node.operand
        case ast.Call(func=ast.Name(id="bool")):
            yield from node.args
        case ast.Compare(comparators=[ast.Constant(value=None)]):
            yield node.left


def questions(node):
    """Yield each place that asks for the kind. An `assert` only states what its caller knows."""
    if isinstance(node, ast.Assert) or getattr(node, "name", None) == "compile_model":
        return
    for test in conditions(node):
        if is_mark(test.value if isinstance(test, ast.NamedExpr) else test):
            yield test
    match node:
        case ast.Attribute(attr="from_shares"):
            yield node
        case ast.Call(func=ast.Name(id="isinstance" | "issubclass"), args=[_, classes]):
            if CLASSES & {each.id for each in ast.walk(classes) if isinstance(each, ast.Name)}:
                yield node
        case ast.Compare(left=ast.Attribute(attr="key"), comparators=[other]):
            if "Kind." in ast.unparse(other):
                yield node
    for child in ast.iter_child_nodes(node):
        yield from questions(child)


def test_the_core_never_asks_which_kind_a_model_is():
    found = [
        f"{path.relative_to(CORE)}:{node.lineno}"
        for path in CORE.rglob("*.py")
        if CORE / "ir" not in path.parents
        for node in questions(ast.parse(path.read_text(encoding="utf-8")))
    ]
    assert found == []


@pytest.mark.parametrize(
    "line",
    [
        "if program.players: pass",
        "x = 1 if (p := model.program.products) else 2",
        "x = program.products is None",
        "x = products.from_shares",
        "x = [1] * bool(program.players)",
        "x = isinstance(task, GameTask)",
        "x = model.key is Kind.GAME",
    ],
)
def test_the_scan_sees_each_way_of_asking(line):
    assert list(questions(ast.parse(line)))


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("rust1987", Kind.AGENT),
        ("aguirregabiria_mira2007", Kind.GAME),
        ("hendel_nevo2006", Kind.STORABLE),
        ("gowrisankaran_rysman2012", Kind.SHARES),
    ],
)
def test_a_model_keeps_its_kind_through_set_and_pickle(name, kind):
    model = ddclang.load(name)
    copy = pickle.loads(pickle.dumps(model.set(model.parameters)))
    assert model.kind.key is copy.kind.key is kind
    assert copy.parameters == model.parameters
