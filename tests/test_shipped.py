"""The shipped files are found from an installed package and from a clone."""

import pytest

from ddclang.runtime import shipped


@pytest.mark.parametrize("place", ["ddclang/models", "models"])
def test_a_folder_is_found_by_its_place_and_not_by_what_is_installed(place, tmp_path, monkeypatch):
    (tmp_path / place).mkdir(parents=True)
    monkeypatch.setattr(shipped, "_PACKAGE", tmp_path / "ddclang")
    assert shipped.shipped_folder("models") == tmp_path / place
