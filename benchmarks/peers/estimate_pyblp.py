"""PyBLP's side of static_demand.py, which runs this in an environment that has PyBLP."""

import json
import sys
import time

import numpy as np
import pyblp
from scipy.stats import norm


def trait(size):
    """Return a grid from -2 to 2, and the normal mass that is nearest to each point."""
    points = np.linspace(-2, 2, size)
    return points, np.diff(norm.cdf([-np.inf, *(points[1:] + points[:-1]) / 2, np.inf]))


def main(path, start):
    pyblp.options.verbose = False
    table = np.genfromtxt(path, delimiter=",", names=True)
    products = {name: table[name] for name in table.dtype.names}
    products |= {"market_ids": table["t"], "shares": table["share"], "prices": table["price"]}
    (fussy, of_fussy), (thrifty, of_thrifty), markets = trait(10), trait(5), np.unique(table["t"])
    agents = {
        "market_ids": np.repeat(markets, 50),
        "weights": np.tile(np.outer(of_fussy, of_thrifty).ravel(), len(markets)),
        "nodes0": np.tile(np.repeat(fussy, 5), len(markets)),
        "nodes1": np.tile(thrifty, 10 * len(markets)),
    }
    formulas = pyblp.Formulation("1 + quality"), pyblp.Formulation("0 + quality + I(-prices)")
    began = time.perf_counter()
    problem = pyblp.Problem(
        formulas, products, pyblp.Formulation("1"), agents, rc_types=["linear", "log"]
    )
    found = problem.solve(
        sigma=np.diag([start["spread"], start["sigma"]]),
        pi=[[0], [np.log(start["alpha"])]],
        optimization=pyblp.Optimization("bfgs", {"gtol": 1e-6}),
    )
    alpha = np.exp(found.pi[1, 0])
    return {
        "version": pyblp.__version__,
        "converged": bool(found.converged),
        "criterion": float(found.objective.item()),
        "seconds": time.perf_counter() - began,
        "base": [found.beta[0, 0], found.beta_se[0, 0]],
        "taste": [found.beta[1, 0], found.beta_se[1, 0]],
        "spread": [abs(found.sigma[0, 0]), found.sigma_se[0, 0]],
        "alpha": [alpha, alpha * found.pi_se[1, 0]],
        "sigma": [abs(found.sigma[1, 1]), found.sigma_se[1, 1]],
    }


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1], json.loads(sys.argv[2]))))
