"""Monte Carlo of Aguirregabiria and Mira's game where competition makes plain NPL unstable.

Run: python benchmarks/epl.py [REPS [METHOD…]]. Every method gets the same panels.
"""

import sys

import ddclang

MARKETS = 1600


def main(reps: int, methods: list[str]) -> None:
    print("| Method | rn | Converged | Mean of rn | RMSE of rn | Coverage of rn |")
    print("| --- | --- | --- | --- | --- | --- |")
    for method in methods:
        for rn in (2.5, 4):
            model = ddclang.load("aguirregabiria_mira2007").set(rn=rn)
            study = model.montecarlo(methods=[method], reps=reps, agents=MARKETS, periods=1)
            found = study.to_dict()["methods"][method]
            figures = " | ".join(f"{found[key]['rn']:.2f}" for key in ("mean", "rmse", "coverage"))
            runs = f"{found['converged']} of {found['runs']}"
            print(f"| `{method}` | {rn} | {runs} | {figures} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100, sys.argv[2:] or ["epl", "npl"])
