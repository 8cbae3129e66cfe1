import os
import sys
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


def raw_folder(name):
    """The folder of a data set's raw files. Without it a test is skipped, except under CI."""
    folder = Path(os.environ.get("DDC_DATA") or ROOT.parent / "shared" / "data") / name
    if not folder.is_dir():
        reason = f"the raw files are not in {folder}: set DDC_DATA to the folder above them"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def rust_folder():
    return raw_folder("rust1987")


@pytest.fixture(scope="session")
def clubs_folder():
    return raw_folder("wholesale_clubs")


@pytest.fixture(scope="session")
def buses(rust_folder):
    """Return Rust's panel as a frame, for some groups and a number of bins."""
    from ddclang.data.public.sets import rust1987

    return cache(lambda groups=(4,), bins=90: rust1987(groups, bins, rust_folder))


@pytest.fixture(params=["cyipopt", "casadi"])
def route(request, monkeypatch):
    """Run a test by each route to IPOPT. Under CI a missing one fails, where it has wheels."""
    from ddclang.errors import Error
    from ddclang_pyomo.routes import installed_routes

    monkeypatch.setenv("DDC_IPOPT", request.param)
    try:
        installed_routes()
    except Error as error:
        if os.environ.get("CI") and sys.version_info < (3, 14):
            raise
        pytest.skip(str(error))
    return request.param
