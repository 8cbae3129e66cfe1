"""Monte Carlo of Aguirregabiria and Mira's game where competition makes plain NPL unstable.

Run: python benchmarks/epl.py [REPS]
"""

import sys

import ddclang

MARKETS = 1600


def main(reps: int) -> None:
    print("| rn | Method | Converged | Mean of rn | RMSE of rn | Coverage of rn | Seconds a fit |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for rn in (2.5, 4):
        model = ddclang.load("aguirregabiria_mira2007").set(rn=rn)
        study = model.montecarlo(methods=["epl", "npl"], reps=reps, agents=MARKETS, periods=1)
        for name, found in study.to_dict()["methods"].items():
            figures = " | ".join(f"{found[key]['rn']:.2f}" for key in ("mean", "rmse", "coverage"))
            runs = f"{found['converged']} of {found['runs']}"
            print(
                f"| {rn} | `{name}` | {runs} | {figures} | {found['mean_seconds']:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
