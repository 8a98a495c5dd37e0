import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flwr_fjdgd import InputError
from flwr_fjdgd.settings.files import read_settings
from flwr_fjdgd.settings.model import Settings

TEXT = 'dataset = "Zürich.csv"\ntopology = "ring"\nstubbornness = [0.1, 0.2]\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
def test_any_encoding_and_line_end_is_read_and_paths_start_at_the_file(
    tmp_path, encoding, line_end
):
    (tmp_path / "run.toml").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    settings = Settings.parse(read_settings(tmp_path / "run.toml"))
    assert settings == Settings(
        dataset=str(tmp_path / "Zürich.csv"), topology="ring", stubbornness=(0.1, 0.2)
    )


VALUES = st.sampled_from(
    ["1", "-1", "nan", '""', '"a,b"', "[]", "[[1]]", "{a=1}", "true", "2020-01-01", '"\\u0000"']
)
ENTRIES = st.builds("{} = {}".format, st.sampled_from(list(Settings().flat())), VALUES)


@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
@given(st.binary() | ENTRIES.map(str.encode))
def test_any_bytes_give_settings_or_a_clear_error(tmp_path, content):
    (tmp_path / "run.toml").write_bytes(content)
    with contextlib.suppress(InputError):
        flat = Settings.parse(read_settings(tmp_path / "run.toml")).flat()
        assert flat.keys() == Settings().flat().keys()
