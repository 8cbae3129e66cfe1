"""Two-step estimates on Rust's groups 1 to 4 with 175 bins, beside a hand-written NFXP."""

from __future__ import annotations

import warnings

import numpy as np
from baselines import dense_nfxp
from timing import DATA, race

import ddclang
from ddclang.data.public import rust1987

BINS, BETA, START = 175, 0.9999, (1.0, 0.0)


def main() -> None:
    panel = rust1987((1, 2, 3, 4), BINS, DATA / "rust1987")
    model = ddclang.load("rust1987").set(
        bins=BINS, beta=BETA, RC=START[0], theta11=START[1], theta3=[1 / 6] * 6
    )
    chosen = panel.dropna(subset="decision")
    columns = (
        chosen.mileage.to_numpy(int),
        (chosen.decision == "replace").to_numpy(int),
        panel.step.dropna().to_numpy(int),
    )
    warnings.simplefilter("ignore")
    seconds, answers = race(
        {
            "by hand": lambda: dense_nfxp.estimate(*columns, BINS, BETA, START),
            "nfxp": lambda: model.estimate(panel, "nfxp", two_step=True),
            "mpec": lambda: model.estimate(panel, "mpec", two_step=True),
        },
        rounds=31,
    )
    for name in ("nfxp", "mpec"):
        estimates = [answers[name].estimates[key] for key in ("RC", "theta11")]
        np.testing.assert_allclose(estimates, answers["by hand"][0], rtol=1e-5)
    for name, time in seconds.items():
        print(f"{name:8} {1000 * time:7.1f} ms {time / seconds['by hand']:6.2f} times")


if __name__ == "__main__":
    main()
