"""The commands that list and write files: `models`, `new` and `data`."""

import inspect
import json as json_module
import os
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ddclang.cli.arguments import Json
from ddclang.errors import OptionError, did_you_mean, listing
from ddclang.runtime.files import write_text
from ddclang.sources import find_model, shipped_models


def models(json: Json = False) -> None:
    """List the shipped models."""
    found = shipped_models()
    if json:
        print(json_module.dumps({"models": [{"name": n, "title": t} for n, t in found.items()]}))
    else:
        width = max(map(len, found))
        print("\n".join(f"{name:<{width}}  {title}" for name, title in found.items()))


def new(
    file: Annotated[str, Argument(metavar="FILE", help="The file to create.")],
    source: Annotated[
        str, Option("--from", metavar="MODEL", help="The model to copy.")
    ] = "rust1987",
    json: Json = False,
) -> None:
    """Start a model file from a shipped model. It never overwrites."""
    from ddclang.loading import load

    if os.path.lexists(file):
        raise OptionError(f"{file} exists already: choose another name")
    program = load(source).kind.program
    tables = {Path(file).parent / name: text for name, text in program.files.items()}
    for path, text in tables.items():
        if not path.exists():
            write_text(path, text)
    write_text(file, program.source.text)
    copied = find_model(source)[1]
    print(json_module.dumps({"file": file}) if json else f"Wrote {file}, from {copied}.")


def data(
    name: Annotated[str, Argument(metavar="NAME", help="rust1987 or wholesale_clubs.")],
    out: Annotated[str, Option(metavar="FILE", help="The panel to write.")],
    source: Annotated[
        str | None,
        Option("--from", metavar="DIR", help="The raw files' folder.  [default: download]"),
    ] = None,
    groups: Annotated[
        str | None, Option(metavar="LIST", help="Bus groups.  [default: 1,2,3,4]")
    ] = None,
    bins: Annotated[int | None, Option(metavar="N", help="Mileage bins.  [default: 90]")] = None,
    json: Json = False,
) -> None:
    """Turn a public data set's raw files into a panel."""
    from ddclang.data.public.sets import DATASETS

    if name not in DATASETS:
        hint = did_you_mean(name, DATASETS, f"the data sets are {listing(DATASETS)}")
        raise OptionError(f"there is no data set `{name}`; {hint}")
    given: dict[str, Any] = {} if bins is None else {"bins": bins}
    if groups is not None:
        given["groups"] = _numbers(groups)
    if unused := given.keys() - inspect.signature(DATASETS[name]).parameters.keys():
        raise OptionError(f"`--{min(unused)}` has no effect on `{name}`: leave it out")
    write_panel(DATASETS[name](folder=source, **given), out, json)


def _numbers(text: str) -> list[int]:
    found: list[int] = []
    for part in text.split(","):
        first, dash, last = (piece.strip() for piece in part.partition("-"))
        if not all(
            x.isascii() and x.isdigit() and len(x) < 3 for x in (first, last if dash else first)
        ):
            raise OptionError(f"cannot read `--groups {text}`: write it as `1,2,3` or `1-3`")
        found += range(int(first), int(last or first) + 1)
    return found


def write_panel(frame: Any, out: str, json: bool, units: str = "agents") -> None:
    from ddclang.data.files.writer import write_frame

    write_frame(frame, out)
    key, column = ("agents", "id") if "id" in frame else ("products", "product")
    facts = {"file": out, "rows": len(frame), key: int(frame[column].nunique())}
    text = f"Wrote {out}: {len(frame):,} rows of {facts[key]:,} {units if 'id' in frame else key}."
    print(json_module.dumps({**facts, "columns": list(frame.columns)}) if json else text)


COMMANDS = (models, new, data)
