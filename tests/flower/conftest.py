import pytest

from flwr_fjdgd.results import run


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(request, tmp_path_factory, monkeypatch):
    """Each strategy ends by writing a run folder. Drawing its report takes longer than a test."""
    monkeypatch.chdir(tmp_path_factory.mktemp("cwd"))
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(run, "write_report_of", lambda *_: None)
