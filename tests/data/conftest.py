import pytest

from ddclang.data.layouts.reader import read_panel
from ddclang.errors import Source, Span
from ddclang.ir.variables import Domain, Variable, integers
from ddclang.options import DataOptions


def _variable(name, role, domain, hidden=False):
    if isinstance(domain, list):
        codes = tuple(float(k) for k in range(len(domain)))
        domain = Domain("labels", size=len(domain), listed=codes, labels=tuple(domain))
    return Variable(name, role, domain, Span(Source("test", ""), 0, 0), hidden=hidden)


@pytest.fixture
def variable():
    """Makes a variable. A list of words stands for a domain of labels."""
    return _variable


@pytest.fixture
def bus():
    return [
        _variable("x", "state", integers(0, 9)),
        _variable("d", "action", ["keep", "replace"]),
    ]


@pytest.fixture
def read(bus, tmp_path):
    """Reads a frame, a path, or the text or bytes of a file called data.csv."""

    def run(source, variables=bus, horizon=None, extras=(), **options):
        if isinstance(source, str | bytes):
            content, source = source, tmp_path / "data.csv"
            source.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_panel(source, variables, horizon, DataOptions(**options), extras)

    return run
