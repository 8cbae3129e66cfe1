"""Does GMM recover the durable-goods model from a start away from the truth, and how fast?

Run: OMP_NUM_THREADS=1 python benchmarks/durable.py [SEEDS]. Each seed is one market of 80 periods,
with 30 products and 50 types. To recover is to accept the truth and reject the start, each by a
joint Wald test at the 0.1% level.
"""

import sys
import time

import ddclang

PERIODS, AWAY, LEVEL = 80, 0.6, 0.001


def main(seeds: int) -> None:
    model = ddclang.load("gowrisankaran_rysman2012")
    truth = model.parameters
    start = {name: AWAY * value for name, value in truth.items()}
    header = ["Seed", *truth, "p, truth", "p, start", "p, Hansen", "Recovers", "CPU seconds"]
    print("| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    print("| Truth | " + " | ".join(map(str, truth.values())) + " |" * 6)
    for seed in range(seeds):
        data, began = model.simulate(periods=PERIODS, seed=seed), time.process_time()
        fit = model.set(start).estimate(data, method="gmm")
        seconds = time.process_time() - began
        accepts, rejects = (
            fit.wald(*(f"{name} = {x}" for name, x in values.items())).p_value
            for values in (truth, start)
        )
        cells = [f"{fit.estimates[name]:.4f} ({fit.std_errors[name]:.4f})" for name in truth]
        cells += [f"{p:.3f}" for p in (accepts, rejects, fit.details["hansen"]["p_value"])]
        cells += ["yes" if fit.converged and accepts > LEVEL > rejects else "NO", f"{seconds:.0f}"]
        print(f"| {seed} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 5)
