"""The durable-goods model with nothing to hold is BLP's, so its estimates must be PyBLP's.

Run:
    make .venv-peers/.installed  # installs PyBLP, with the rest of peers/requirements.txt
    python benchmarks/static_demand.py [PYTHON]

PYTHON is any other interpreter that has PyBLP, from `pip install pyblp`.
Both get the same data, types, instruments and start, and each runs its own two-step GMM.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import HERE, PEERS

import ddclang

PEER = HERE / "peers" / "estimate_pyblp.py"
MODEL = """
param base = 3
param taste = 1
param spread = 0.5 in [0, inf)
param alpha = 1 in (0, inf)
param sigma = 0.2 in [0, inf)
products 30
attribute stocked ~ bernoulli(0.9)
attribute quality ~ normal(1 + 0.01 * t, 0.4)
attribute cost ~ normal(5 - 0.02 * t, 0.6)
hidden attribute xi ~ normal(0, 0.1)
attribute price = 2 + cost + 0.5 * quality + 2 * xi
hidden trait fussy in grid(-2, 2, 10)
hidden trait thrifty in grid(-2, 2, 5)
initial fussy ~ normal()
initial thrifty ~ normal()
shock eps[buy] ~ gumbel()
action buy in {0, 1}
inclusive offer in grid(2) when buy where stocked
let flow = base + (taste + spread * fussy) * quality + xi
payoff = buy * (flow - alpha * exp(sigma * thrifty) * price) + eps[buy]
discount 0
"""
TOLERANCE = 1e-3  # of a standard error


def main(python: str) -> None:
    model = ddclang.parse(MODEL)
    data = model.simulate(periods=80)
    columns = [data.cost, data.cost**2, data.quality**2, data.cost * data.quality]
    columns += [data.groupby("t")[x].transform("sum") - data[x] for x in ("cost", "quality")]
    excluded = {f"demand_instruments{k}": column for k, column in enumerate(columns)}
    data = data.assign(**excluded)
    start = {name: 0.6 * value for name, value in model.parameters.items()}
    fit = model.set(start).estimate(data, method="gmm", instruments=["quality", *excluded])
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "shares.csv", index=False)
        printed = subprocess.check_output([python, PEER, path, json.dumps(start)], text=True)
    peer, gap = json.loads(printed), 0.0
    print(f"| | ddclang | PyBLP {peer['version']} |\n| --- | --- | --- |")
    for name, value in fit.estimates.items():
        error, (theirs, their_error) = fit.std_errors[name], peer[name]
        gap = max(gap, abs(value - theirs) / error, abs(error - their_error) / error)
        print(f"| `{name}` | {value:.6f} ({error:.6f}) | {theirs:.6f} ({their_error:.6f}) |")
    print(f"| Hansen's J | {fit.details['hansen']['statistic']:.6f} | {peer['criterion']:.6f} |")
    print(f"| Seconds | {fit.seconds:.1f} | {peer['seconds']:.1f} |")
    print(f"\nThe largest gap is {gap:.0e} standard errors.")
    sys.exit(not (fit.converged and peer["converged"] and gap < TOLERANCE))


if __name__ == "__main__":
    python = sys.argv[1] if len(sys.argv) > 1 else str(PEERS / "bin" / "python")
    if not shutil.which(python) or subprocess.run([python, "-c", "import pyblp"]).returncode:
        sys.exit(f"{python} is no interpreter with PyBLP.\n\n{__doc__}")
    main(python)
