import shutil
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest

from ddclang.data.public.sets import DATASETS, rust1987, wholesale_clubs
from ddclang.errors import DataError, OptionError


@pytest.mark.parametrize(
    ("groups", "bins", "steps", "decisions", "replacements"),
    [
        ([4], 90, [1682, 2555, 55], 4292, 33),
        ([1, 2, 3, 4], 175, [873, 4202, 2954, 117, 7, 3], 8156, 60),
    ],
)
def test_the_papers_counts(rust_folder, groups, bins, steps, decisions, replacements):
    frame = DATASETS["rust1987"](groups, bins, rust_folder)
    assert list(frame) == ["id", "t", "group", "mileage", "decision", "step"]
    assert frame["step"].value_counts().sort_index().tolist() == steps
    assert frame["decision"].count() == decisions
    assert (frame["decision"] == "replace").sum() == replacements
    assert not frame.duplicated(["id", "t"]).any()


def test_bad_options_and_files(tmp_path):
    with pytest.raises(OptionError, match="`groups"):
        rust1987([5], folder=tmp_path)
    with pytest.raises(OptionError, match="`bins"):
        rust1987(bins=0, folder=tmp_path)
    with pytest.raises(DataError, match=r"cannot read .*g870"):
        rust1987(folder=tmp_path)
    (tmp_path / "g870.asc").write_text("1\n2\n")
    with pytest.raises(DataError, match="not Rust's file"):
        rust1987(folder=tmp_path)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder that a server on loopback offers in place of GitHub."""
    folder = tmp_path / "served"
    folder.mkdir()
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("DDC_DATA_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("DDC_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder
        server.shutdown()


def test_a_download_is_cached_and_a_damaged_cache_is_replaced(served, rust_folder, tmp_path):
    shutil.copytree(rust_folder, served, dirs_exist_ok=True, copy_function=shutil.copyfile)
    served.chmod(0o700)
    expected = rust1987(folder=rust_folder)
    pd.testing.assert_frame_equal(rust1987(), expected)
    (served / "g870.asc").unlink()
    (tmp_path / "cache" / "rust1987" / "rt50.asc").write_text("damaged")
    pd.testing.assert_frame_equal(rust1987(), expected)


def test_the_clubs_are_downloaded_and_checked(served, clubs_folder):
    name = "clubstore_county.csv"
    (served / name).write_text("market,year\n1,2010\n")
    with pytest.raises(DataError, match="SHA-256"):
        wholesale_clubs()
    with pytest.raises(DataError, match="not the authors' file"):
        wholesale_clubs(served)
    shutil.copyfile(clubs_folder / name, served / name)
    frame = wholesale_clubs()
    assert list(frame) == ["id", "t", "player", "size", "incumbent", "active"]
    assert len(frame) == 1610 * 12 * 3
    pd.testing.assert_frame_equal(frame, wholesale_clubs(clubs_folder))


def test_a_failed_download_leaves_nothing(served, tmp_path):
    with pytest.raises(DataError, match=r"cannot download.*`folder`"):
        rust1987([1])
    (served / "g870.asc").write_text("1\n" * 540)
    with pytest.raises(DataError, match="SHA-256"):
        rust1987([1])
    assert not (tmp_path / "cache").exists()
