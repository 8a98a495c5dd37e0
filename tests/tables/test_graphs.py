import contextlib
import warnings

import networkx as nx
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flwr_fjdgd import InputError
from flwr_fjdgd.runs.graphs import build_graph
from flwr_fjdgd.settings.model import Settings

NAMES = ["Bern", "Genève", "New York", "Oslo"]
NAMED = "Bern,Genève\nGenève,New York\nNew York,Oslo\n"
MATRIX = ["0,1,0,0", "1,0,1,0", "0,1,0,1", "0,0,1,0"]
PATH = [[0, 1], [1, 2], [2, 3]]
SQUARE = nx.to_pandas_adjacency(nx.path_graph(NAMES), dtype=int)


def edges(folder, content, names=NAMES, can_rename=False):
    path = folder / "graph.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return build_graph(Settings(topology=str(path)), names, can_rename)[0].edges.tolist()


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
        *(NAMED.replace(",", arrow) for arrow in (" - ", " -- ", "->", " <-> ", " – ")),
        "id,target,source\n0,1,0\n1,2,1\n2,3,2\n",
        pd.DataFrame(PATH, columns=["from", "to"]).to_csv(),
        "a,b,allowed\n" + NAMED.replace("\n", ",yes\n") + "Bern,Oslo,no\n",
        "BERN,GENÈVE\nGenève,New York\nNew York,Oslo\n",
        SQUARE.replace({1: "x", 0: ""}).to_csv(),
        "\n".join(MATRIX).removeprefix("0"),
        SQUARE.astype(bool).to_csv(),
        SQUARE.rename(columns=str.upper).to_csv(),
    ],
    ids=range(31),
)
@pytest.mark.filterwarnings("error")
def test_everyday_forms_give_the_same_graph(tmp_path, content):
    assert edges(tmp_path, content) == PATH


@pytest.mark.parametrize(
    "content", ["0 1\n1 2\n", "0 1 1\n1 2 1\n0 2 0\n", "0 1 0\n1 0 1\n0 1 0\n"]
)
def test_small_squares_are_told_apart(tmp_path, content):
    assert edges(tmp_path, content, NAMES[:3]) == PATH[:2]


def test_a_workbook_holds_edges_or_a_matrix(tmp_path):
    path = tmp_path / "graph.xlsx"
    for frame in SQUARE, nx.to_pandas_edgelist(nx.path_graph(NAMES)):
        frame.to_excel(path)
        assert build_graph(Settings(topology=str(path)), NAMES, False)[0].edges.tolist() == PATH


def test_a_number_sign_in_a_name_starts_no_comment(tmp_path):
    assert edges(tmp_path, "Lab #1,Lab #2 # by cable\n", ["Lab #1", "Lab #2"]) == PATH[:1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Brn,Olso\n" + NAMED, "line 1 is taken for a header"),
        ("site,peer,other\n" + NAMED + "Bern,Genève,Oslo", "line 5: .* 'Oslo' gets no edge"),
        ("from,to,fast\n" + NAMED.replace("\n", ",0\n"), "line 2: .* an edge despite its '0'"),
    ],
)
def test_what_is_passed_over_but_may_matter_is_pointed_out(tmp_path, content, message):
    with pytest.warns(UserWarning, match=message):
        assert edges(tmp_path, content) == PATH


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
        (SQUARE.to_csv().replace("1", "l", 1), "line 2: 'l' in the matrix is not a number"),
        (SQUARE.to_csv().replace("Oslo", "Olso", 1), "'Olso', 'Oslo' on one side only"),
        ("a,b,allowed\nBern,Oslo,x\n" + NAMED, "line 3: 'allowed' is empty"),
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
