"""Options that read a panel: derived columns, joint ids, conditions and clusters."""

FORMS = [
    *("{} + {}", "{} / {}", "{} % {}", "{} ^ {}", "-{}", "{} > {}", "{} == {}", "{} and {}"),
    *("not {}", "{} in {{{}, {}}}", "{} in 0..{}", "if {} then {} else {}", "{} or {}"),
    *("match {} {{ 0: {}, else: {} }}", "lag({})", "lead({})", "lag({}, {})", "missing({})"),
    *("log({})", "min({}, {})", "round({})", "lag({})", "mean({})"),
]
VALUES = ["0", "1", "2", "0.5", "1e308", "NA", "true", '"a"', '"1980q1"', "nothing"]


def expression(rng, words, depth=2):
    if not depth or rng.random() < 0.3:
        return rng.choice(words if rng.random() < 0.75 else VALUES)
    parts = [f"({expression(rng, words, depth - 1)})" for _ in range(3)]
    return rng.choice(FORMS).format(*parts)


def with_options(rng, frame, program):
    """Return the frame, perhaps shuffled or short of a column, and options for it."""
    if rng.random() < 0.5:
        frame = frame.sample(frac=rng.choice([1, 0.7]), random_state=rng.randrange(100))
    if rng.random() < 0.4:
        frame = frame.drop(columns=rng.choice(list(frame)))
    headers = list(frame)
    options = {"columns": {}}
    if rng.random() < 0.3:
        options = {"no_header": True, "columns": {h: f"c{k + 1}" for k, h in enumerate(headers)}}
    words = [*headers * 3, *program.constants, *program.labels]
    if rng.random() < 0.6:
        options["columns"]["helper"] = expression(rng, words)
        words += ["helper"] * 3
        options[rng.choice(["cluster", "weights", "where", "time", "id"])] = "helper"
    if rng.random() < 0.6:
        options["columns"][rng.choice(headers)] = expression(rng, words)
    if rng.random() < 0.3:
        options["where"] = expression(rng, words)
    if rng.random() < 0.2:
        options[rng.choice(["id", "market"])] = ",".join(rng.sample(headers, 2))
    return frame, options
