"""A folder of finished replications, from which an interrupted run resumes."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ddclang.diagnostics import UNCODED, Diagnostic
from ddclang.errors import OptionError
from ddclang.flags import flag
from ddclang.results.result import json_text, plain
from ddclang.runtime.files import write_text

FORMAT = 2
_UNCODED_FORMAT = 1  # in which a replication's warnings were plain strings
_MANIFEST = "study.json"
# No replication depends on how many there are, and later versions resume what earlier ones began.
_FREE_TO_DIFFER = ("reps", "version")
# The words by which that format picked the warnings that a replication keeps.
_CODES_BY_WORDS = {
    "no finite estimate": "no-finite-estimate",
    "not identified": "not-identified",
    "choices that the data hardly show": "rare-choices",
    "to bias the estimates": "first-stage-bias",
}


@dataclass(frozen=True)
class Study:
    """`facts` hold all that the replications depend on, by the names that messages use.

    A checkpoint that is older than an option was run with that option's value in `defaults`.
    A fact may also have any of its `equivalents`, which give the same replications. `remedies`
    say how to resume a checkpoint that has some other value of a fact, by (fact, value).
    """

    facts: Mapping[str, Any]
    defaults: Mapping[str, Any]
    equivalents: Mapping[str, Collection[Any]] = field(default_factory=dict)
    remedies: Mapping[tuple[str, str], str] = field(default_factory=dict)


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(plain(content), sort_keys=True).encode()).hexdigest()


class Checkpoint:
    """Each replication's file carries a digest of the study and of itself.

    So one that is damaged, or was copied from another study, is never read.
    """

    def __init__(self, folder: str | os.PathLike[str], study: Study) -> None:
        self.folder = Path(folder)
        self.damaged = 0
        self._study = json.loads(json_text(study.facts))
        self._defaults = json.loads(json_text(study.defaults))
        self._equivalents = study.equivalents
        self._remedies = study.remedies
        self._key = digest(self._study)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise OptionError(
                f"cannot keep a checkpoint in {folder}: {reason}. Name a folder."
            ) from None
        if (self.folder / _MANIFEST).exists():
            self._require_same_study()
        else:
            manifest = {"format": FORMAT, "study": study.facts}
            write_text(self.folder / _MANIFEST, json_text(manifest))

    def _require_same_study(self) -> None:
        advice = "Name another folder, or delete this one to start again."
        saved = _read(self.folder / _MANIFEST)
        if "format" in saved and saved["format"] not in (_UNCODED_FORMAT, FORMAT):
            raise OptionError(
                f"the checkpoint in {self.folder} has format {saved['format']}, "
                f"not {FORMAT}. {advice}"
            )
        before = saved.get("study")
        if not isinstance(before, dict):
            raise OptionError(f"{self.folder / _MANIFEST} is damaged, or no checkpoint. {advice}")
        now = self._study
        then = {**self._defaults, **before}
        changed = [
            key
            for key in {**now, **before}
            if key not in _FREE_TO_DIFFER
            and then.get(key) not in (now.get(key), *self._equivalents.get(key, ()))
        ]
        if changed:
            advice = self._remedies.get((changed[0], str(then.get(changed[0]))), advice)
            named = (flag(key) if key in self._defaults else key for key in changed)
            raise OptionError(
                f"the checkpoint in {self.folder} is of another run: it differs in "
                f"{', '.join(f'`{each}`' for each in named)}. {advice}"
            )
        self._key = digest(before)

    def _path(self, stage: str, number: int) -> Path:
        return self.folder / f"{stage}-{number:06d}.json"

    def load(self, stage: str, number: int) -> Any | None:
        """Return a replication's result, or None if it is not there or is damaged."""
        path = self._path(stage, number)
        if not path.exists():
            return None
        saved = _read(path)
        result = saved.get("result")
        if saved.get("digest") != digest([self._key, stage, number, result]):
            self.damaged += 1
            return None
        return _with_codes(result) if saved.get("format") == _UNCODED_FORMAT else result

    def save(self, stage: str, number: int, result: Any) -> None:
        sealed = digest([self._key, stage, number, result])
        content = {"format": FORMAT, "digest": sealed, "result": result}
        write_text(self._path(stage, number), json_text(content))


def _with_codes(result: Any) -> Any:
    """Bring a run of format 1, or nested lists of them, to the present format."""
    if isinstance(result, list):
        return [_with_codes(each) for each in result]
    warnings = []
    for text in result["warnings"]:
        code = next((code for words, code in _CODES_BY_WORDS.items() if words in text), UNCODED)
        warnings.append(Diagnostic(code, text).to_dict())
    return {**result, "warnings": warnings}


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes()) if path.is_file() else None
    except (OSError, ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}
