"""Model files to fuzz with: written at random from the language's parts, or mutated."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SAMPLES = [
    path.read_text(encoding="utf-8")
    for folder in ("models", "tests/zoo")
    for path in sorted((ROOT / folder).glob("*.ddc"))
]
TOKEN = re.compile(r'"[^"\n]*"|\d+\.\d+|\w+|\.\.|[=!<>]=|\s+|.')
WORDS = sorted({token for text in SAMPLES for token in TOKEN.findall(re.sub("#.*", "", text))})
NUMBERS = ["0", "1", "2", "-1", "0.5", "1e308", "1e-320", "1e999", "inf", "10^10", "9" * 30, "0/0"]
ODD = ["\x00", "\ufeff", "\u2028", "\r", "\t", "β", "²", "٣", "“", "−", "\\", "'", '"', "😀", "$"]


def mutated(rng):
    """Return a sample with one to three tokens or lines changed."""
    text = re.sub(r" *#.*", "", rng.choice(SAMPLES)) if rng.random() < 0.8 else generated(rng)
    for _ in range(rng.choice([1, 1, 1, 2, 3])):
        text = rng.choice([_change_token, _change_token, _change_line])(rng, text)
    return text


def _change_token(rng, text):
    tokens = TOKEN.findall(text) or [""]
    at = rng.choice([i for i, token in enumerate(tokens) if token.strip()] or [0])
    old = tokens[at]
    alike = [token for token in tokens if token[:1].isalpha() == old[:1].isalpha()]
    tokens[at] = rng.choice(
        [
            "",
            rng.choice(WORDS),
            rng.choice(alike),
            rng.choice(alike),
            rng.choice(NUMBERS),
            rng.choice(NUMBERS) if old[:1].isdigit() else f"({old} * {rng.choice(alike)})",
            rng.choice(["next({})", "[{}]", "{}[1]", "{}()", "-{}", "not {}", "prev({})"]).format(
                old
            ),
            old + rng.choice(ODD),
            rng.choice(["(", "-", "not ", "[", "exp(", old + "^"]) * rng.choice([2, 3000]) + old,
        ]
    )
    return "".join(tokens)


def _change_line(rng, text):
    lines = text.split("\n")
    at = rng.randrange(len(lines))
    lines[at] = rng.choice(
        [
            "",
            "",
            f"{lines[at]}\n{rng.choice(lines)}",
            f"{lines[at]}\n{rng.choice(rng.choice(SAMPLES).splitlines())}",
            f"{rng.choice(['hidden', 'market'])} {lines[at]}",
            lines[at][: rng.randrange(len(lines[at]) + 1)],
        ]
    )
    return "\n".join(lines)


def generated(rng):
    """Return a small model that is well formed, and often makes sense."""
    pick = rng.choice

    def maybe(chance, *lines):
        return pick(lines) if rng.random() < chance else ""

    game, horizon = rng.random() < 0.2, rng.random() < 0.25
    shock, draw = pick(
        [("eps[d] ~ gumbel()", "eps[d]")] * 4
        + [("eps[d] ~ normal()", "eps[d]"), ("eps[d] ~ gumbel(0, p)", "eps[d]"), ("", "0")]
        + [(f"eps ~ {law}", "eps * (d == 1)") for law in ("normal(0, p)", "uniform(-1, 1)")]
    )
    effort = maybe(0.15, "action e in [0, 1]", "action e in {0, 1}", "hidden action e in 0..1")
    trait = maybe(0.3, "trait k in {0, 1}", "hidden trait k in {0, 1}", "trait k in 1..1")
    covariate = maybe(
        0.25,
        "trait g",
        "trait g\ninitial g ~ poisson(p)",
        *["trait g\ninitial g ~ lognormal(0, p)", "trait g\ninitial g ~ uniform(-1, 1)"] * 2,
        "market trait g\ninitial g ~ normal(a, 1)",
    )
    laws = [
        "normal(a, p)",
        "lognormal(0, 0.5)",
        "uniform(0, a)",
        *["normal(g, 1)"] * bool(covariate),
    ]
    coefficient = maybe(0.2, *(f"hidden trait h ~ {law}" for law in laws))
    states = ["x", "z", *["k"] * bool(trait), *["t"] * horizon, *["sum(x over rivals)"] * game]
    states += [*["g"] * bool(covariate), *["h"] * bool(coefficient)]
    known = [*states, "a", "p", "w[x]", "1", "0.5", "2"]
    chosen = [*known, "d", "d", *["e"] * bool(effort)]

    def number(names, depth=2):
        if depth == 0 or rng.random() < 0.25:
            return pick(NUMBERS if rng.random() < 0.02 else names)
        u, v, w = (number(names, depth - 1) for _ in range(3))
        return pick(
            [
                f"({u} {pick('++--**/%^')} {v})",
                f"({u} {pick('+-*')} {v})",
                f"{pick(['exp', 'abs', 'floor', 'sqrt', 'log', 'round'])}({u})",
                f"{pick(['min', 'max'])}({u}, {v})",
                f"(if {condition(names)} then {u} else {v})",
                f"({condition(names)})",
                f"match x {{ 0: {u}, 1: {v}, else: {w} }}",
                f"sum({u} * i over i in 0..2)",
            ]
        )

    def condition(names):
        one = f"{number(names, 0)} {pick(['==', '!=', '<', '>='])} {pick(names)}"
        return pick([one, one, f"not {one}", f"{one} or x in {{0, 2}}"])

    mean = number(chosen, 1)
    lines = [
        maybe(game, "players 2", "players 2 symmetric", "players 1", "players {u, v}"),
        "param a = 0.5\nparam p = 0.3 in (0, 1)",
        pick(["const", "param"]) + " w[x] = [0, 1, 0.5]",
        maybe(0.1, "hidden ") + "state x in 0..2",
        maybe(0.15, "hidden ", "market ") + "state z in " + pick(["grid(-1, 1, 3)", "{-1, 0, 1}"]),
        trait,
        covariate,
        coefficient,
        maybe(bool(trait), "initial k ~ bernoulli(p)", ""),
        "action d in " + pick(["{0, 1}", "{0, 1}", "0..2", "{1}"]),
        effort,
        f"shock {shock}" if shock else "",
        "noise n ~ " + pick(["bernoulli(p)", "categorical([p, 1 - p])", "categorical([0.5, 0.5])"]),
        f"payoff = {number(chosen)} + a * d * x - {number(chosen, 1)} + {draw}",
        "next x "
        + pick(["= min(x * (d == 0) + n, 2)"] * 3 + [f"= clip(round({mean}) + n, 0, 2)", "= x"]),
        "next z "
        + pick(
            [
                "= -z",
                "= p * z + 0.25 * n",
                "~ normal(p * z, 1)",
                f"~ normal({mean}, p)",
                "~ markov([[p, 1 - p, 0], [0, p, 1 - p], [1, 0, 0]])",
            ]
        ),
        maybe(0.2, f"require d == 0 or {condition(known)}"),
        maybe(0.15, "stop when d == 1", f"stop when {condition(chosen)}"),
        maybe(
            0.2,
            f"observe y ~ normal({mean}, p){maybe(0.5, ' where d == 1')}",
            f"observe y = {mean}",
        ),
        maybe(0.8, "initial x = 0", "initial x ~ categorical([0.3, 0.3, 0.4])"),
        maybe(0.8, "initial z = 0", "initial z ~ categorical([0.3, 0.3, 0.4])"),
        maybe(horizon, "horizon 1", "horizon 3", f"horizon 2\nterminal = {number(known, 1)}"),
        "discount " + pick(["0.9", "0.9", "0", "p", "0.9999"]),
        maybe(0.6, *(f"stat s = {kind}({mean}){maybe(0.3, ' by x')}" for kind in ("mean", "sd"))),
        maybe(0.3, "scenario other { a = 2 * a }"),
    ]
    return "\n".join(filter(None, lines)) + "\n"
