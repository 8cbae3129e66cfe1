"""Fuzz the parser, the checker and the readers: `make fuzz`, or `MINUTES [FIRST]` as arguments.

A case's number decides its input. Each new fault's input and traceback are kept in `.fuzz/NUMBER`.
"""

import resource
import shutil
import signal
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

from fuzz import cases

SECONDS, BYTES = 60, 6 * 2**30


class Hang(BaseException):
    """Not an `Exception`, so that no handler in the product takes it for bad input."""


def _give_up(*_):
    raise Hang(f"no result in {SECONDS} s of processor time")


def main(minutes=10, first=0):
    resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    signal.signal(signal.SIGPROF, _give_up)
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", RuntimeWarning)  # a user would see it on the terminal
    number, places, faults = int(first), set(), 0
    end = time.monotonic() + 60 * float(minutes)
    while time.monotonic() < end:
        with tempfile.TemporaryDirectory() as folder:
            try:
                signal.setitimer(signal.ITIMER_PROF, SECONDS)
                cases.run(number, Path(folder))
            except (Exception, Hang) as fault:
                signal.setitimer(signal.ITIMER_PROF, 0)
                faults += 1
                if (place := _place(fault)) not in places:
                    places.add(place)
                    kept = cases.texts.ROOT / ".fuzz" / str(number)
                    shutil.copytree(folder, kept, dirs_exist_ok=True)
                    (kept / "traceback.txt").write_text(traceback.format_exc(), encoding="utf-8")
                    print(number, place, repr(fault)[:150], flush=True)
        number += 1
    print(f"{number - int(first):,} cases, {faults} faults in {len(places)} places")
    return bool(faults)


def _place(fault):
    frames = traceback.extract_tb(fault.__traceback__)
    last = [frame for frame in frames if "/lib/python" not in frame.filename][-1]
    return f"{'/'.join(Path(last.filename).parts[-2:])}:{last.lineno}"


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
