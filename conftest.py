import pytest


@pytest.fixture(autouse=True)
def examples_in_a_new_folder(request, monkeypatch):
    """The docstrings' examples write files."""
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
