"""Arcidiacono and Miller's buses at full size: each method's estimates, time and memory.

Run `python benchmarks/hidden_types.py [CASE…]`. Each case has a process of its own, and starts
40% away from the true values. `ignored` fits the model with no type.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time

import ddclang

CASES = ("nfxp", "em-ccp", "em", "ignored")
START = {"theta0": 1.2, "theta1": -0.09, "theta2": 0.6, "beta": 0.54}


def run(case, data):
    began = time.perf_counter()
    model = ddclang.load("arcidiacono_miller2011").set(START)
    if case == "ignored":
        fit = model.set(theta2=0).estimate(data, fix=["theta2", "type_shares"])
    else:
        fit = model.estimate(data, case)
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"{case}: {seconds:.0f} s, {peak:.1f} GB\n{fit}\n", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        run(*sys.argv[2:])
    else:
        with tempfile.TemporaryDirectory() as folder:
            data = os.path.join(folder, "buses.csv")
            simulate = ["simulate", "arcidiacono_miller2011", "--agents", "1000", "--seed", "1"]
            subprocess.run([sys.executable, "-m", "ddclang", *simulate, "--out", data], check=True)
            for case in sys.argv[1:] or CASES:
                subprocess.run([sys.executable, __file__, "--one", case, data], check=True)
