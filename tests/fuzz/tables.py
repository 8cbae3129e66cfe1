"""Data files and saved estimates to fuzz with: sound ones, with cells or bytes changed."""

import gzip
import json

from fuzz.texts import ODD

CELLS = ["", "NA", ".", "-1", "0", "1", "2", "0.5", "1e308", "inf", "-inf", "nan", "9" * 30]
CELLS += ["true", "keep", "2020-01", "2020-13-45", "1,5", "=1+1", " ", "\n", "x" * 5000, *ODD]
VALUES = [None, True, -1, 1e308, float("nan"), 10**400, "", "x", [], [[]], [None], {}, {"a": None}]


def write_table(rng, frame, folder):
    """Write a spoiled copy of a panel in some format, and return its path."""
    for _ in range(rng.choice([0, 1, 1, 2, 3])):
        frame = _spoiled(rng, frame)
    path = folder / f"data.{rng.choice(['csv'] * 6 + ['csv.gz', 'dta', 'parquet', 'xlsx', 'rds'])}"
    try:
        _write(rng, frame, path)
    except Exception:  # the format cannot hold such a table, so the file is mislabelled text
        path.write_text(frame.to_csv(index=False), encoding="utf-8")
    if rng.random() < 0.3:
        path.write_bytes(spoiled_bytes(rng, path.read_bytes()))
    return path


def _spoiled(rng, frame):
    if frame.empty:
        return frame
    frame = frame.copy()
    row, column = rng.randrange(len(frame)), rng.randrange(frame.shape[1])
    cells = frame.iloc[:, column].tolist()
    match rng.randrange(9):
        case 0 | 1 | 2:
            cells[row] = rng.choice([*CELLS, None, -1, 0.5, 1e18, 1e308])
        case 3:
            cells = [rng.choice([*CELLS, None, 0, 1, True])] * len(cells)
        case 4:
            rng.shuffle(cells)
        case 5:
            return frame.drop(columns=frame.columns[column])
        case 6:
            name = rng.choice([*frame.columns, *CELLS, f"{frame.columns[column]}1"])
            return frame.rename(columns={frame.columns[column]: name})
        case 7:
            return frame.iloc[: rng.choice([0, 1, 2, row])]
        case 8:
            return frame.iloc[[*range(len(frame)), row]]
    frame.isetitem(column, cells)
    return frame


def _write(rng, frame, path):
    if path.suffix == ".dta":
        frame.to_stata(path, write_index=False, version=rng.choice([114, 118]))
    elif path.suffix == ".parquet":
        frame.to_parquet(path)
    elif path.suffix == ".xlsx":
        frame.to_excel(path, index=False)
    elif path.suffix == ".rds":
        import rdata

        rdata.write_rds(path, frame, compression=rng.choice([None, "gzip"]))
    else:
        text = frame.to_csv(index=False, sep=rng.choice(",,,;\t |"), decimal=rng.choice("...,"))
        content = text.encode(rng.choice(["utf-8"] * 4 + ["utf-16", "cp1252"]), "replace")
        path.write_bytes(gzip.compress(content, mtime=0) if path.suffix == ".gz" else content)


def spoiled_bytes(rng, content):
    for _ in range(rng.choice([1, 1, 5])):
        at = rng.randrange(min(len(content), rng.choice([200, 10**9])) + 1)
        new = rng.choice([b"", b'"', b"\n", b",", b"\xff\xff\xff\x7f", rng.randbytes(1)])
        content = content[:at] + new + content[at + rng.choice([0, 1, len(new), 10**9]) :]
    return content


def spoiled_json(rng, text):
    """Return a JSON object with one value, at any depth, replaced or removed."""
    whole = part = json.loads(text)
    while True:
        key = rng.choice(list(part) if isinstance(part, dict) else range(len(part)))
        if not (isinstance(part[key], dict | list) and part[key] and rng.random() < 0.7):
            break
        part = part[key]
    if rng.random() < 0.2:
        del part[key]
    else:
        part[key] = rng.choice(VALUES)
    return json.dumps(whole)
