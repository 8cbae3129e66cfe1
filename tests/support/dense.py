"""Plain dense solvers, written apart from the package, for the models in tests/zoo."""

from itertools import product

import numpy as np
from scipy.special import logsumexp


def solve_logit(payoff, transition, beta, scale=1.0):
    """Value iteration. `payoff` is (state, action) and `transition` (state, action, state)."""
    value = np.zeros(len(payoff))
    while True:
        worth = (payoff + beta * transition @ value) / scale
        new = scale * (np.logaddexp.reduce(worth, axis=1) + np.euler_gamma)
        if np.abs(new - value).max() < 1e-13 * (1 + np.abs(new).max()):
            return new, np.exp(worth - logsumexp(worth, axis=1, keepdims=True))
        value = new


def tabulate(states, actions, payoff, moves):
    """`moves(state, action)` yields (next state, probability)."""
    place = {state: k for k, state in enumerate(states)}
    transition = np.zeros((len(states), len(actions), len(states)))
    for (i, state), (j, action) in product(enumerate(states), enumerate(actions)):
        for reached, chance in moves(state, action):
            transition[i, j, place[reached]] += chance
    return np.array([[payoff(s, a) for a in actions] for s in states]), transition


def workshop(gain, curve, fee, wear, spread):
    names, jobs = ["low", "mid", "high"], ["run", "patch", "rebuild", "expand"]
    chain = [[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]]
    states = list(product(range(1, 5), range(4), names))

    def fixed(damage, job):
        return {"patch": max(damage - 1, 0), "rebuild": 0}.get(job, damage)

    def payoff(state, action):
        (size, damage, demand), (job,) = state, action
        if job == "expand" and size == 4:
            return -np.inf
        cost = 0 if job == "run" else fee[jobs.index(job)]
        return (
            gain * [0.6, 1, 1.5][names.index(demand)] * size**curve
            - 0.5 * fixed(damage, job)
            - cost
        )

    def moves(state, action):
        (size, damage, demand), (job,) = state, action
        for knock, shrink, k in product((0, 1), (0, 1), range(3)):
            chance = [1 - wear, wear][knock] * [0.85, 0.15][shrink] * chain[names.index(demand)][k]
            grown = min(max(size + (job == "expand") - shrink, 1), 4)
            yield (grown, min(fixed(damage, job) + knock, 3), names[k]), chance

    actions = [(job,) for job in jobs]
    return states, actions, *tabulate(states, actions, payoff, moves), 0.9, spread


def shop(margin, entry, advert, patience, drift):
    levels = [1, 2, 3.5]
    states = list(product(["small", "large"], (0, 1), range(3), levels))
    actions = list(product((0, 1), ("no", "yes")))

    def payoff(state, action):
        (kind, was_open, buzz, traffic), (is_open, promote) = state, action
        sales = margin[kind == "large"] * (traffic + buzz) - 2 - entry * (1 - was_open)
        return is_open * sales - advert * (promote == "yes")

    def moves(state, action):
        heard = 0.7 if action[1] == "yes" else 0.1
        for (change, chance), k in product(((1, heard), (-1, 1 - heard)), range(3)):
            reached = (state[0], action[0], min(max(state[2] + change, 0), 2), levels[k])
            yield reached, chance * drift[levels.index(state[3])][k]

    return states, actions, *tabulate(states, actions, payoff, moves), patience, 1.0


def machine(upkeep, cost, output, ageing):
    chain = [[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]]
    states, actions = list(product(range(10), (1, 2, 3))), [("keep",), ("renew",)]

    def payoff(state, action):
        years = state[0] * (action == ("keep",))
        return output * state[1] * (1 - years / 10) - upkeep * years - cost * (action == ("renew",))

    def moves(state, action):
        years = state[0] * (action == ("keep",))
        for older, k in product((0, 1), range(3)):
            yield (
                (min(years + older, 9), k + 1),
                [1 - ageing, ageing][older] * chain[state[1] - 1][k],
            )

    return states, actions, *tabulate(states, actions, payoff, moves), 0.9, 1.0


# Each model's tables, the columns of its states and actions, and what must be fixed.
MODELS = {
    "workshop": (workshop, ["size", "damage", "demand"], ["job"], ["fee[run]"]),
    "shop": (shop, ["kind", "was_open", "buzz", "traffic"], ["open", "promote"], []),
    "machine": (machine, ["age", "price"], ["choice"], []),
}


def loglik(name, parameters, frame):
    """Sum the choices and the moves of a balanced panel."""
    build, state_columns, action_columns, _ = MODELS[name]
    states, actions, payoff, transition, beta, scale = build(**parameters)
    _, policy = solve_logit(payoff, transition, beta, scale)
    s = np.array([states.index(row) for row in frame[state_columns].itertuples(index=False)])
    a = np.array([actions.index(row) for row in frame[action_columns].itertuples(index=False)])
    moved = frame["id"].to_numpy()[1:] == frame["id"].to_numpy()[:-1]
    return np.log(policy[s, a]).sum() + np.log(transition[s[:-1], a[:-1], s[1:]][moved]).sum()
