"""The manual lists every code that a warning can have, and no other."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
DECLARED = r'(?:Diagnostic\(|= _Kind\(|code: str = |UNCODED = )\s*"([a-z-]+)"'


def test_the_manual_lists_the_codes_in_the_source():
    files = [*ROOT.glob("ddclang/**/*.py"), *ROOT.glob("backends/**/*.py")]
    used = {code for path in files for code in re.findall(DECLARED, path.read_text("utf-8"))}
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/diagnostics.md").read_text("utf-8"), re.M)
    assert sorted(re.findall(r"`([a-z-]+)`", " ".join(rows))) == sorted(used)
