"""Expressions of the syntax tree as text, with only the brackets that they need."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ddclang.syntax import tree

# How tightly each form binds.
IF, OR, AND, NOT, COMPARE, SUM, PRODUCT, SIGN, POWER, ATOM = range(10)
LEVELS = {
    **{"or": OR, "and": AND, "+": SUM, "-": SUM, "^": POWER},
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), COMPARE),
    **dict.fromkeys("*/%", PRODUCT),
}
Printed = tuple[str, int]


class TextPrinter:
    """Prints in the model's own language. A subclass changes the notation."""

    member = " in "
    drawn = " ~ "
    equals = " = "

    def __call__(self, node: tree.Node, least: int = IF) -> str:
        """Print a value, in brackets if it binds less tightly than `least`."""
        text, level = self.printed(node)
        return self.bracket(text) if level < least else text

    def condition(self, node: tree.Node, least: int = IF) -> str:
        return self(node, least)

    def name(self, name: str) -> str:
        return name

    def words(self, words: str) -> str:
        return words

    def bracket(self, text: str, left: str = "(", right: str = ")") -> str:
        return f"{left}{text}{right}"

    def commas(self, items: Iterable[str]) -> str:
        return ", ".join(items)

    def entry(self, table: str, indices: Iterable[str]) -> str:
        return self.name(table) + self.bracket(self.commas(indices), "[", "]")

    def following(self, name: str) -> str:
        return f"{self.name(name)}'"

    def number(self, value: float) -> Printed:
        return f"{value:.15g}", SIGN if value < 0 else ATOM

    def printed(self, node: tree.Node) -> Printed:
        match node:
            case tree.Number():
                return self.number(node.value)
            case tree.Name():
                return self.name(node.id), ATOM
            case tree.Text():
                return self.words(f'"{node.value}"'), ATOM
            case tree.Unary(operator="not"):
                return self.words("not ") + self.condition(node.operand, SUM), NOT
            case tree.Unary():
                return node.operator + self(node.operand, POWER), SIGN
            case tree.Chain():
                return self.chain(node.operators, node.operands)
            case tree.Member():
                inside = self.words(" not") + self.member if node.negated else self.member
                return self(node.operand, SUM) + inside + self(node.domain), COMPARE
            case tree.Conditional():
                test = self.condition(node.condition, OR)
                then = self(node.then, OR)
                if_, then_, else_ = map(self.words, ("if ", " then ", " else "))
                return f"{if_}{test}{then_}{then}{else_}{self(node.otherwise)}", IF
            case tree.Match():
                arms = [f"{self(k) if k else self.words('else')}: {self(x)}" for k, x in node.arms]
                head = self.words("match ") + self(node.subject, SUM) + self.words(" ")
                return head + self.bracket(self.commas(arms), "{", "}"), ATOM
            case tree.Call():
                arguments = self.commas(map(self, node.arguments))
                return self.name(node.function.id) + self.bracket(arguments), ATOM
            case tree.Over():
                domain = self.member + self(node.domain) if node.domain else ""
                inner = self(node.body) + self.words(" over ") + self(node.variable) + domain
                return self.name(node.function.id) + self.bracket(inner), ATOM
            case tree.Index():
                return self.entry(node.table.id, map(self, node.indices)), ATOM
            case tree.Following():
                return self.following(node.state.id), ATOM
            case tree.ListOf():
                return self.bracket(self.commas(map(self, node.items)), "[", "]"), ATOM
            case tree.SetOf():
                return self.bracket(self.commas(map(self, node.items)), "{", "}"), ATOM
            case tree.Range():
                return f"{self(node.low, SUM)}..{self(node.high, SUM)}", ATOM
            case tree.Interval():
                ends = self.commas([self(node.low), self(node.high)])
                left = "[" if node.closed[0] else "("
                right = "]" if node.closed[1] else ")"
                return self.bracket(ends, left, right), ATOM
        return self.words(node.span.text), IF

    def sign(self, operator: str) -> str:
        return f" {operator} "

    def chain(self, operators: Sequence[str], operands: Sequence[tree.Node]) -> Printed:
        level = LEVELS[operators[0]]
        if level == POWER:
            return f"{self(operands[0], ATOM)}^{self(operands[1], POWER)}", POWER
        operand = self.condition if level in (OR, AND) else self
        text = operand(operands[0], level + 1 if level == COMPARE else level)
        for operator, each in zip(operators, operands[1:], strict=True):
            printed = operand(each, level + 1)
            negative = printed.startswith("-") and level in (SUM, PRODUCT)
            text += self.sign(operator) + (self.bracket(printed) if negative else printed)
        return text, level
