import pytest


@pytest.fixture(autouse=True)
def _docstrings_write_their_files_elsewhere(request, monkeypatch):
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
