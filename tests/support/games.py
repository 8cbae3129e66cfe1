"""Small games that use each part of the language."""

SYMMETRIC = {
    "entry": """
        market state size in 1..2
        state in_market in {0, 1}
        shock e[a] ~ gumbel()
        action a in {0, 1}
        payoff = a * (size - log(1 + sum(a over rivals)) - 1 + 0.5 * in_market) + e[a]
            - 0.2 * max(a * in_market over rivals)
        next in_market = a
        next size ~ bernoulli(0.3 + 0.1 * sum(in_market over players))
    """,
    "ladder": """
        state q in 0..2
        shock scrap ~ exponential(1)
        action stay in {0, 1}
        action x in [0, inf)
        noise up ~ bernoulli(x / (1 + x))
        market noise down ~ bernoulli(0.3)
        let ahead(mine) = sum(q > mine over rivals)
        require q > 0 or not stay or first(q == 0)
        payoff = q / (1 + ahead(q)) + sd(q over players) - 0.3 * x - 0.5 * stay + (1 - stay) * scrap
        next q = if stay then clip(q + up - down, 1, 2) else 0
        stop when not stay
    """,
    "prices": """
        trait cost in {1, 1.5}
        state q in {0, 1}
        static p in (0, inf) maximizes profit
        shock e[a] ~ normal()
        action a in {0, 1}
        let profit = (p - cost) * (3 + q - p + 0.3 * mean(p over rivals))
        payoff = profit - a + e[a]
        next q ~ bernoulli(0.2 + 0.5 * a)
        terminal = mean(q over players)
        horizon 3
    """,
}


def text_of(players, body):
    return f"param b = 0.8\nplayers {players}\ndiscount b" + body.replace("\n        ", "\n")


FISHERY = """
players {north, south}
param price[player] = [1, 0.7]
param rivalry = 0.4
market state stock in 0..2
state worn in {0, 1}
shock e[fish] ~ gumbel()
action fish in {0, 1}
market noise born ~ bernoulli(0.6)
payoff = fish * (price[player] * stock - 0.5 * worn - rivalry * sum(fish over rivals)) + e[fish]
next stock = clip(stock + born - sum(fish over players), 0, 2)
next worn = fish and sum(fish over rivals)
discount 0.8
"""
