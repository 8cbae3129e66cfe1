"""A model's Bellman equation."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from itertools import chain, count

from ddclang.kinds import ModelKind
from ddclang.show.latex import Latex
from ddclang.show.text import POWER, SUM, Text
from ddclang.syntax import tree

_MOST_SPELLED = 14  # characters of names that the equation holds in place of a letter


class Bellman:
    """`equation` is in the model's own names, or in letters that `legend` then defines."""

    def __init__(self, model: ModelKind, taken: Collection[str], say: Text) -> None:
        self.program = model.program
        self.notation = model.notation
        self.say = say
        self._taken = set(taken)
        self.latex = isinstance(say, Latex)
        self.legend: list[str] = []
        self.value, self.payoff = self._letter("V", "W", "J"), self._letter("u", "U", "R")
        self.equation = self._equation()

    def _letter(self, *choices: str) -> str:
        """Return a name that the model does not use."""
        more = (f"{choices[0]}{k}" for k in count(1))
        free = next(name for name in chain(choices, more) if name not in self._taken)
        self._taken.add(free)
        return self.say.name(free)

    def _statement(self, keyword: str) -> tree.Node | None:
        return next((s.value for s in self.program.statements if s.keyword == keyword), None)

    def _names(self, *keywords: str) -> list[str]:
        return [s.name.id for s in self.program.statements if s.name and s.keyword in keywords]

    def _together(self, names: list[str], *letters: str) -> str | None:
        """Give the names one letter, if they would crowd the equation."""
        if len(",".join(names)) <= _MOST_SPELLED * (1 if self.latex else 2):
            return None
        letter = self._letter(*letters)
        listed = self.say.commas(map(self.say.name, names))
        self.legend.append(letter + self.say.equals + self.say.bracket(listed))
        return letter

    def _all(self, names: list[str]) -> str | None:
        """Give the state of a game one letter: the market's variables, and every player's."""
        if not names:
            return None
        say = self.say
        letter = self._letter("s", "x", "S")
        common = {state.name for state in self.program.states if state.market}
        parts = [
            say.name(name) + say.words(self.notation.own_states) * (name not in common)
            for name in names
        ]
        self.legend.append(letter + say.equals + say.bracket(say.commas(parts)))
        return letter

    def _below(self, head: str, items: Iterable[str]) -> str:
        return f"{head}_{{{self.say.commas(items)}}}"

    def _at(self, period: str, states: str) -> str:
        marks = [self.say.name(name) for name in self.notation.subscripts]
        if self.program.horizon:
            marks.append(period)
        head = self._below(self.value, marks) if marks else self.value
        return head + f"({states})" * bool(states)

    def _equation(self) -> str:
        say = self.say
        program = self.program
        states = self._names("state", "trait", "inclusive")
        moving = self._names("state", "inclusive")
        shocks = self._names("shock")
        actions = [*self._names("action"), *self.notation.actions]
        s = self._all(states) if self.notation.own_states else self._together(states, "s", "x", "S")
        e = self._together(shocks, "xi", "omega", "nu")
        a = self._together(actions, "a", "d", "A")
        now = s or say.commas(map(say.name, states))
        later = say.commas(say.following(n) if n in moving else say.name(n) for n in states)
        factors = [self._discount(), self._at("t+1", f"{s}'" if s else later)]
        if program.stop:
            going = say.words("no stop")
            factors.insert(1, f"\\mathbf{{1}}\\{{{going}\\}}" if self.latex else f"({going})")
        total = f"{self.payoff} + " + (r"\," if self.latex else " * ").join(factors)
        chosen = [a] if a else list(map(say.name, actions))
        chosen[-1] += say.words(" feasible") * bool(program.requirements)
        expect, best = (r"\mathrm{E}", r"\max") if self.latex else ("E", "max")
        inner = f"\\bigl[{total}\\bigr]" if self.latex else f"[{total}]"
        right = f"{self._below(best, chosen)} {expect}{inner}"
        if shocks:
            outer = f"\\Bigl[\\,{right}\\Bigr]" if self.latex else f"[ {right} ]"
            right = self._below(expect, [e] if e else map(say.name, shocks)) + outer
        if horizon := self._statement("horizon"):
            terminal = self._statement("terminal")
            last = say(horizon, SUM)
            periods = tree.Range(horizon.span, tree.Number(horizon.span, 1), horizon)
            self.legend.append(f"t{say.member}{say(periods)}")
            ending = self._at(f"{last}+1", now) + say.equals
            self.legend.append(ending + (say(terminal) if terminal else "0"))
        return self._at("t", now) + say.equals + right

    def _discount(self) -> str:
        node = self._statement("discount")
        assert node is not None
        if len(node.span.text) <= _MOST_SPELLED:
            return self.say(node, POWER)
        letter = self._letter("beta", "delta", "rho")
        self.legend.append(letter + self.say.equals + self.say(node))
        return letter
