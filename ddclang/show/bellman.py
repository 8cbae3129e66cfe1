"""A model's Bellman equation."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from itertools import chain, count

from ddclang.kinds import ModelKind
from ddclang.show.latex import LatexPrinter
from ddclang.show.text import POWER, SUM, TextPrinter
from ddclang.syntax import tree

_MOST_SPELLED = 14  # characters of names that the equation holds in place of a letter


class BellmanEquation:
    """`equation` is in the model's own names, or in letters that `legend` then defines."""

    def __init__(self, model: ModelKind, taken: Collection[str], say: TextPrinter) -> None:
        self.program = model.program
        self.notation = model.notation
        self.say = say
        self._taken = set(taken)
        self.latex = isinstance(say, LatexPrinter)
        self.legend: list[str] = []
        self.value = self._letter("V", "W", "J")
        self.payoff = self._letter("u", "U", "R")
        self.present_bias: tuple[str, list[str]] = ("", [])  # a heading and its equations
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
        of_each = say.words(self.notation.own_states)
        parts = [say.name(name) + ("" if name in common else of_each) for name in names]
        self.legend.append(letter + say.equals + say.bracket(say.commas(parts)))
        return letter

    def _below(self, head: str, items: Iterable[str]) -> str:
        return f"{head}_{{{self.say.commas(items)}}}"

    def _at(self, period: str, states: str, value: str | None = None) -> str:
        value = value or self.value
        marks = [self.say.name(name) for name in self.notation.subscripts]
        if self.program.horizon:
            marks.append(period)
        head = self._below(value, marks) if marks else value
        return f"{head}({states})" if states else head

    def _equation(self) -> str:
        """Return V(s) = E_shocks[ max_actions E[payoff + discount · V(s')] ]."""
        say = self.say
        states = self._names("state", "trait", "inclusive")
        moving = self._names("state", "inclusive")
        shocks = self._names("shock")
        actions = [*self._names("action"), *self.notation.actions]
        if self.notation.own_states:
            state = self._all(states)
        else:
            state = self._together(states, "s", "x", "S")
        shock = self._together(shocks, "xi", "omega", "nu")
        action = self._together(actions, "a", "d", "A")
        now = state or say.commas(map(say.name, states))
        later = say.commas(say.following(n) if n in moving else say.name(n) for n in states)
        later = f"{state}'" if state else later
        discount = self._discount()
        chosen = [action] if action else list(map(say.name, actions))
        if self.program.requirements:
            chosen[-1] += say.words(" feasible")
        seen = [shock] if shock else list(map(say.name, shocks))
        best = self._below(r"\max" if self.latex else "max", chosen)
        total = self._total([discount], later)
        right = self._over_shocks(seen, f"{best} {self._mean(total)}")
        self._note_horizon(now)
        if (bias := self.program.bias) is None:
            return self._at("t", now) + say.equals + right

        taken = self._letter("a", "d", "A") + ("^{*}" if self.latex else "*")
        given = (r" \mid " if self.latex else " | ") + taken
        factor = self._statement("present")
        assert factor is not None
        argmax = self._below(r"\operatorname*{arg\,max}" if self.latex else "argmax", chosen)
        today = self._total([say(factor, POWER) + say.sign("*") + discount], later)
        lines = [f"{taken}{say.equals}{argmax} {self._mean(today)}"]
        if bias.naive:
            true = self._letter("W", "J", "Q")
            followed = self._mean(self._total([discount], later, true) + given)
            lines.append(self._at("t", now, true) + say.equals + self._over_shocks(seen, followed))
            heading = "Present bias, naive: the choice that is made, and its true value"
        else:
            right = self._over_shocks(seen, self._mean(total + given))
            heading = "Present bias, sophisticated: the choice that is made, and foreseen"
        self.present_bias = heading, lines
        return self._at("t", now) + say.equals + right

    def _mean(self, inside: str) -> str:
        return f"\\mathrm{{E}}\\bigl[{inside}\\bigr]" if self.latex else f"E[{inside}]"

    def _over_shocks(self, shocks: list[str], inside: str) -> str:
        if not shocks:
            return inside
        outer = f"\\Bigl[\\,{inside}\\Bigr]" if self.latex else f"[ {inside} ]"
        return self._below(r"\mathrm{E}" if self.latex else "E", shocks) + outer

    def _total(self, weights: list[str], later: str, value: str | None = None) -> str:
        """Return the payoff plus the value of the states `later`, times the `weights`."""
        factors = [*weights, self._at("t+1", later, value)]
        if self.program.stop:
            going = self.say.words("no stop")
            factors.insert(-1, f"\\mathbf{{1}}\\{{{going}\\}}" if self.latex else f"({going})")
        return f"{self.payoff} + " + (r"\," if self.latex else " * ").join(factors)

    def _note_horizon(self, states: str) -> None:
        """Add to the legend the periods and the terminal value, if there is a horizon."""
        say = self.say
        horizon = self._statement("horizon")
        if horizon is None:
            return
        terminal = self._statement("terminal")
        periods = tree.Range(horizon.span, tree.Number(horizon.span, 1), horizon)
        self.legend.append(f"t{say.member}{say(periods)}")
        ending = self._at(f"{say(horizon, SUM)}+1", states)
        self.legend.append(ending + say.equals + (say(terminal) if terminal else "0"))

    def _discount(self) -> str:
        node = self._statement("discount")
        assert node is not None
        if len(node.span.text) <= _MOST_SPELLED:
            return self.say(node, POWER)
        letter = self._letter("beta", "delta", "rho")
        self.legend.append(letter + self.say.equals + self.say(node))
        return letter
