import contextlib
import warnings

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flwr_fjdgd import InputError
from flwr_fjdgd.config import Settings
from flwr_fjdgd.runs.graphs import build_network

NAMES = ["Bern", "Genève", "New York", "Oslo"]
NAMED = "Bern,Genève\nGenève,New York\nNew York,Oslo\n"
MATRIX = ["0,1,0,0", "1,0,1,0", "0,1,0,1", "0,0,1,0"]
PATH = [[0, 1], [1, 2], [2, 3]]


def edges(folder, content, names=NAMES, can_rename=False):
    path = folder / "graph.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return build_network(Settings(topology=str(path)), names, can_rename)[0].edges.tolist()


@pytest.mark.parametrize(
    "content",
    [
        "0 1\n1 2\n2 3",
        "# a comment\n1\t2\r\n\r\n2\t3  # another\r\n3\t4\r\n",
        "source,target\n0, 1\n1,0\n1,1\n1,2\n2,3\n",
        "0 1 {}\n1 2 {}\n2 3 {}\n",
        "0 1 1\n1 2 1\n2 3 1\n",
        "0.0 1.0\n1.0 2.0\n2.0 3.0\n",
        "Source,Target,Type,Id,Weight\n0,1,Mixed,0,1\n1,2,Mixed,1,1\n2,3,Mixed,2,1\n0,3,Mixed,3,0\n",
        "from;to;note\n" + NAMED.replace(",", ";").replace("\n", ";by cable\n"),
        NAMED,
        NAMED.upper().encode("utf-16"),
        ("Our links\nSite one;Site two\n" + NAMED.replace(",", ";")).encode("utf-8-sig"),
        'Bern Genève\nGenève "New York"\n"New York" Oslo\n',
        "\n".join(MATRIX),
        "\n".join(MATRIX).replace(",", " ").replace("1", "1.000e+00"),
        "\n".join([",".join(NAMES), *MATRIX]),
        "\n".join(["," + ",".join(NAMES), *map(",".join, zip(NAMES, MATRIX, strict=True))]),
        "\n".join([",0,1,2,3", *(f"{at},{row}" for at, row in enumerate(MATRIX))]),
        "\n".join(nx.generate_graphml(nx.path_graph(NAMES))),
    ],
    ids=range(18),
)
def test_everyday_forms_give_the_same_graph(tmp_path, content):
    assert edges(tmp_path, content) == PATH


@pytest.mark.parametrize(
    "content", ["0 1\n1 2\n", "0 1 1\n1 2 1\n0 2 0\n", "0 1 0\n1 0 1\n0 1 0\n"]
)
def test_small_squares_are_told_apart(tmp_path, content):
    assert edges(tmp_path, content, NAMES[:3]) == PATH[:2]


def test_numbered_agents_take_the_graphs_names(tmp_path):
    assert edges(tmp_path, "from,to\n" + NAMED, list("0123"), can_rename=True) == PATH


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            NAMED.replace("Oslo", "Olso"),
            "line 3: 'Olso' is not one of the 4 agents. Did you mean 'Oslo'",
        ),
        (NAMED.replace("Bern", "Brn"), "line 1: 'Brn'.*Did you mean 'Bern'"),
        ("Bern,Oslo\n", "lacks 'Genève', 'New York'"),
        (NAMED.replace(",", " "), "line 2: expected two agents"),
        ("<graphml><oops", "not valid GraphML"),
    ],
)
def test_mistakes_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        edges(tmp_path, content)


@given(st.binary() | st.text('0123 ,;"\n#.e', max_size=40))
def test_any_bytes_give_a_graph_or_a_clear_error(tmp_path, content):
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        assert all(0 <= a < b < 4 for a, b in edges(tmp_path, content))
