"""Run the timed cases, or those named, each in a process of its own for its peak memory."""

from __future__ import annotations

import subprocess
import sys

from cases import bus, careers, innovation, large, people, saving, startup
from timing import report_peak

# Each case, with the memory in GB that it must stay under.
CASES = {
    "nfxp": (bus.by_hand, None),
    "econirl": (bus.econirl, None),
    "mpec": (bus.ipopt, None),
    "bins": (bus.bins, None),
    "quantecon": (large.quantecon, None),
    "million": (large.million, 2),
    "estimate": (large.estimate, None),
    "ten-million": (large.ten_million, 12),
    "people": (people.against_numba, None),
    "dcegm": (saving.dcegm, None),
    "careers-1994": (careers.solve_1994, None),
    "careers-1997": (careers.solve_1997, 2),
    "careers-fit": (careers.fit_1994, None),
    "startup": (startup.command, None),
    "eight-firms": (innovation.eight, None),
    "eleven-firms": (innovation.eleven, 8),
}


def main(names: list[str]) -> int:
    if unknown := [name for name in names if name not in CASES]:
        print(f"there is no case {unknown[0]}: the cases are {' '.join(CASES)}", file=sys.stderr)
        return 2
    if len(names) != 1:
        runs = [subprocess.run([sys.executable, __file__, name]) for name in names or CASES]
        return int(any(run.returncode for run in runs))
    run, most = CASES[names[0]]
    print(f"{names[0]}: {run.__doc__}", flush=True)
    run()
    report_peak(most)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
