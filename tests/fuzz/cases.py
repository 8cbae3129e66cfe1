"""What is done with each fuzzed input. A case may raise `ddclang.Error`, and nothing else."""

import json
import random
from contextlib import suppress
from functools import cache

import ddclang
from ddclang.editing.document import Document
from ddclang.editing.layout import formatted
from ddclang.errors import Source
from ddclang.limits import Limits
from ddclang.options import DataOptions
from ddclang.runtime.files import plain_lines
from fuzz import reading, tables, texts
from support.texts import meaning

# Small limits, so that a model within them is quick to check.
LIMITS = {"max_states": 50_000, "max_terms": 20_000}
PANELS = {
    "rust1987": {"agents": 4, "periods": 8},
    "scott_land_use": {"agents": 4, "periods": 4},
    "pesendorfer_schmidt_dengler2008": {"agents": 4, "periods": 4},
    "hendel_nevo2006": {"agents": 3, "periods": 4},
    "gowrisankaran_rysman2012": {"periods": 5},
    **{
        str(path): {"agents": 4, "periods": 5}
        for path in sorted(texts.ROOT.glob("tests/zoo/*.ddc"))
    },
}


def run(number, folder):
    """Make the input of this number in `folder`, and use it."""
    rng = random.Random(number)
    case = rng.choice(
        [mutated_model] * 4
        + [generated_model]
        + [data_file] * 4
        + [saved_estimate]
        + [derived_columns] * 2
    )
    try:
        case(rng, folder)
    except ddclang.Error as error:
        assert str(error)
        return "error"
    return "result"


def mutated_model(rng, folder):
    text = texts.mutated(rng)
    content = text.encode()
    if rng.random() < 0.05:
        content = tables.spoiled_bytes(rng, content)
    (path := folder / "model.ddc").write_bytes(content)
    _edit(rng, Source("model.ddc", plain_lines(text)), folder)
    model = ddclang.load(path, **LIMITS)
    model.show("text"), model.show("latex")
    _shown(model.check())


def _edit(rng, source, folder):
    document, offset = Document(source, folder), rng.randrange(len(source.text) + 1)
    document.definition(offset), document.completions(offset)
    with suppress(ddclang.Error):
        once = formatted(source, Limits())
        assert formatted(Source("model.ddc", once), Limits()) == once
        assert meaning(once) == meaning(source.text)


def generated_model(rng, folder):
    (path := folder / "model.ddc").write_text(texts.generated(rng))
    model = ddclang.load(path, **LIMITS)
    model.show("text"), model.show("latex")
    _shown(overview := model.check())
    off_grid = None if model.kind.program.players else rng.choice([None, "exact"])
    at = {name: 0.3 for name in ("g", "h") if f"trait {name}" in model.text}
    with suppress(ddclang.Error):
        _shown(model.solve(at, max_iterations=30, off_grid=off_grid))
    panel = model.simulate(agents=20, periods=4, off_grid=off_grid)
    start = rng.choice([None, None, "first", "last", "long-run"])
    origin = {"start": start, "data": panel if start in ("first", "last") else None}
    with suppress(ddclang.Error):
        _shown(model.counterfactual(**origin))
    with suppress(ddclang.Error):
        model.simulate(periods=3, latent=True, off_grid=off_grid, **origin)
    if methods := sorted(set(overview.methods) - {"bbl", "smm", "sml"}):  # those take long
        _shown(model.estimate(panel, rng.choice(methods), max_iterations=3))


def data_file(rng, folder):
    model, frame = _panel(rng.choice(list(PANELS)))
    (folder / "model.ddc").write_text(model.text, encoding="utf-8")
    path = tables.write_table(rng, frame, folder)
    if model.states <= 100 and not model.kind.program.products:
        _shown(model.estimate(path, max_iterations=1))
    else:
        model.kind.read(path, DataOptions())


def derived_columns(rng, folder):
    model, frame = _panel(rng.choice(list(PANELS)))
    (folder / "model.ddc").write_text(model.text, encoding="utf-8")
    frame, options = reading.with_options(rng, frame, model.kind.program)
    (folder / "options.json").write_text(json.dumps(options))
    if options.get("no_header") or rng.random() < 0.7:
        path = folder / "data.txt"
        frame.to_csv(
            path, sep=rng.choice(",; \t"), header=not options.get("no_header"), index=False
        )
    else:
        path = tables.write_table(rng, frame, folder)
    model.kind.read(path, DataOptions(**options))


@cache
def _panel(name):
    model = ddclang.load(name)
    return model, model.simulate(**PANELS[name])


def saved_estimate(rng, folder):
    stored = rng.choice(sorted(texts.ROOT.glob("tests/stored/*.json")))
    text = stored.read_text(encoding="utf-8")
    (path := folder / "fit.json").write_text(tables.spoiled_json(rng, text))
    _shown(fit := ddclang.load_fit(path))
    fit.save(folder / "table.tex")
    ddclang.parse(json.loads(text)["model_text"]).with_estimates(fit)


def _shown(result):
    str(result), json.dumps(result.to_dict(), allow_nan=False)
