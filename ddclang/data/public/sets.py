"""Public data sets, turned from their raw files into panels."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ddclang.data.public.download import download
from ddclang.errors import DataError, OptionError
from ddclang.runtime.files import cache_folder
from ddclang.typing import Ints

RUST_URL = (
    "https://raw.githubusercontent.com/OpenSourceEconomics/zurcher-data/"
    "d39eb4d6da1cbdcadf7e5594672bb8495e3394b0/data/original_data"
)
CLUBS_URL = (
    "https://raw.githubusercontent.com/jrblevin/epl-replication/"
    "ab20cf057c991fbaf5759f46f0caeaba33b4d0a8/application"
)
_CLUBS_FILE = "clubstore_county.csv"
_CLUBS_SHA256 = "ef76e6e9d614003a972356ffda8f54722ad3335280f4fa71f9ebb506babcaa29"
_CLUBS = ("sams", "costco", "bjs")
_MILES = 450_000  # the range that the bins divide
_REPLACEMENT_ROWS = [5, 8]  # the odometer at a bus's first and second replacement
_FIRST_READING = 11


@dataclass(frozen=True)
class BusFile:
    """A matrix with a column for each bus, written column after column."""

    name: str
    rows: int
    buses: int
    sha256: str


RUST_FILES = {
    1: BusFile(
        "g870.asc", 36, 15, "28c565af50b316670ebf3bc21e45b779c743fc93ff5adab375a2296a5a9ca042"
    ),
    2: BusFile(
        "rt50.asc", 60, 4, "18281cf711d9ea17cbcae0b17371f3749c46d40f46f2b44bde8bee6360b0f43a"
    ),
    3: BusFile(
        "t8h203.asc", 81, 48, "edf9548b8e343991a9d5da514fde260d70b9002d84accfbbbd9c4abc78675684"
    ),
    4: BusFile(
        "a530875.asc", 128, 37, "d67a6b7ea23b1b1fa772a22e86930ce79ed2afb9b1f01f546c119349ee7badab"
    ),
}


def rust1987(
    groups: Iterable[int] = (1, 2, 3, 4),
    bins: int = 90,
    folder: str | os.PathLike[str] | None = None,
    url: str | None = None,
) -> pd.DataFrame:
    """Return Rust's (1987) buses, month by month, as the paper's tables count them.

    The raw files come from `folder`. Without one they are downloaded once from `url`, the
    environment variable `DDC_DATA_URL`, or GitHub.
    """
    chosen = list(dict.fromkeys(groups))
    if not chosen or any(group not in RUST_FILES for group in chosen):
        given = ",".join(map(str, chosen)) or "nothing"
        raise OptionError(f"`--groups` takes some of 1,2,3,4, not {given}.")
    if not 1 <= bins <= _MILES or bins != int(bins):
        raise OptionError(f"`--bins` takes a whole number from 1 to {_MILES:,}, not {bins}.")
    buses = []
    for group in sorted(chosen):
        file = RUST_FILES[group]
        path = _raw_file("rust1987", file.name, file.sha256, folder, url, RUST_URL)
        buses += [_bus(record, group, int(bins)) for record in _records(path, file)]
    frame = pd.DataFrame({name: np.concatenate([bus[name] for bus in buses]) for name in buses[0]})
    frame["decision"] = frame["decision"].map({0: "keep", 1: "replace"})
    frame["step"] = frame["step"].astype("Int64").mask(frame["id"] != frame["id"].shift(-1))
    return frame


def _raw_file(
    dataset: str,
    name: str,
    sha256: str,
    folder: str | os.PathLike[str] | None,
    url: str | None,
    home: str,
) -> Path:
    if folder is not None:
        return Path(folder).expanduser() / name
    base = url or os.environ.get("DDC_DATA_URL") or home
    path = cache_folder() / dataset / name
    download(f"{base.rstrip('/')}/{name}", path, sha256)
    return path


def _unreadable(path: Path, error: OSError) -> DataError:
    return DataError(f"cannot read {path}: {error.strerror}. `--from` names the raw files' folder.")


def _records(path: Path, file: BusFile) -> Ints:
    try:
        words = path.read_bytes().rstrip(b"\x1a").split()
        return np.array([int(word) for word in words], np.intp).reshape(file.buses, file.rows)
    except OSError as error:
        raise _unreadable(path, error) from None
    except (ValueError, OverflowError):
        raise DataError(
            f"{path} is not Rust's file, which has {file.rows * file.buses:,} whole numbers. "
            "Copy it again, or leave out `--from` to download it."
        ) from None


def _bus(record: Ints, group: int, bins: int) -> dict[str, Ints]:
    """Return one bus's columns. Its first decision is -1, and its last step means nothing."""
    readings = record[_FIRST_READING:]
    odometers = record[_REPLACEMENT_ROWS]
    engines = np.append(0, np.sort(odometers[odometers > 0]))
    engine = np.searchsorted(engines, readings, side="right") - 1
    miles = readings - engines[engine]
    bin_ = np.maximum(-(-miles * bins // _MILES), 1)
    replaced = np.append(np.diff(engine) > 0, False)
    return {
        "id": np.full(len(readings), record[0]),
        "t": np.arange(1, len(readings) + 1),
        "group": np.full(len(readings), group),
        "mileage": bin_ - 1,
        "decision": np.append(-1, replaced[1:]),
        "step": np.roll(bin_, -1) - np.where(replaced, 0, bin_),
    }


def wholesale_clubs(
    folder: str | os.PathLike[str] | None = None, url: str | None = None
) -> pd.DataFrame:
    """Return Dearing and Blevins's counties, with a row for each year and chain."""
    path = _raw_file("wholesale_clubs", _CLUBS_FILE, _CLUBS_SHA256, folder, url, CLUBS_URL)
    own = [f"{prefix}{k}" for prefix in ("lactive", "active") for k in (1, 2, 3)]
    try:
        raw = pd.read_csv(path, usecols=["market", "year", "pop", *own], dtype=np.int64)
    except OSError as error:
        raise _unreadable(path, error) from None
    except (ValueError, OverflowError):
        raise DataError(
            f"{path} is not the authors' file, which has whole numbers under `market`, `year`, "
            "`pop`, `active1`… and `lactive1`…. Copy it again, or leave out `--from`."
        ) from None
    shared = {"id": "market", "t": "year", "size": "pop"}
    frame = pd.DataFrame({name: np.repeat(raw[old].to_numpy(), 3) for name, old in shared.items()})
    frame.insert(2, "player", np.tile(_CLUBS, len(raw)))
    return frame.assign(
        incumbent=raw[own[:3]].to_numpy().ravel(), active=raw[own[3:]].to_numpy().ravel()
    )


DATASETS: dict[str, Callable[..., pd.DataFrame]] = {
    "rust1987": rust1987,
    "wholesale_clubs": wholesale_clubs,
}
