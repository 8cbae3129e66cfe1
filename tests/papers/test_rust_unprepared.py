"""Rust's buses from odometer readings, with one command and no preparing."""

import numpy as np
import pytest

from ddclang.data.public.sets import rust1987
from support.checks import ddc

COLUMNS = [
    "mileage = max(ceil(c3 / 5000), 1) - 1",
    "decision = if c2 == 1 then NA else lead(c4) == 1 and not missing(lead(c4))",
    "step = lead(mileage) - (if lead(c4) then -1 else mileage)",
]


def test_a_headerless_file_of_readings_gives_the_fit_of_the_prepared_panel(rust_folder, tmp_path):
    """It has the bus, the month, the engine's miles, and whether it was replaced last month."""
    words = (rust_folder / "a530875.asc").read_bytes().rstrip(b"\x1a").split()
    lines = []
    for record in np.array(words, dtype=int).reshape(37, 128):
        before = 0
        for month, odometer in enumerate(record[11:], 1):
            installed = max(miles for miles in (0, record[5], record[8]) if miles <= odometer)
            new = int(installed != before)
            lines.append(f"{record[0]:6} {month:4} {odometer - installed:8} {new}\n")
            before = installed
    (tmp_path / "bus.dat").write_text("".join(np.random.default_rng(0).permutation(lines)))
    rust1987([4], folder=rust_folder).to_csv(tmp_path / "bus.csv", index=False)

    flags = ["--no-header", "--id", "c1", "--time", "c2"]
    flags += [word for column in COLUMNS for word in ("--column", column)]
    raw = ddc("estimate", "rust1987", tmp_path / "bus.dat", *flags, "--json").json
    prepared = ddc("estimate", "rust1987", tmp_path / "bus.csv", "--json").json
    assert (raw["observations"], raw["loglik"]) == (4292, prepared["loglik"])
    assert (raw["estimates"], raw["std_errors"]) == (prepared["estimates"], prepared["std_errors"])
    assert raw["estimates"]["RC"] == pytest.approx(10.075, abs=0.005)
