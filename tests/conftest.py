import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def rust_folder():
    """The folder of Rust's raw files. Without it a test is skipped, except under CI."""
    folder = Path(os.environ.get("DDC_DATA") or ROOT.parent / "shared" / "data") / "rust1987"
    if not folder.is_dir():
        reason = f"Rust's raw files are not in {folder}: set DDC_DATA to the folder above them"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder
