"""A user's graph: an edge list, an adjacency matrix or GraphML."""

import re
import shlex
import unicodedata
import warnings
from collections.abc import Collection
from pathlib import Path

import networkx as nx

from flwr_fjdgd.errors import InputError, as_clause, refusing_if_damaged
from flwr_fjdgd.names import is_number
from flwr_fjdgd.tables.graphs.edge_lists import read_edge_list, trimmed
from flwr_fjdgd.tables.graphs.matrices import read_matrix
from flwr_fjdgd.tables.rows import Row, delimited_rows, find_delimiter
from flwr_fjdgd.tables.sheets import WORKBOOKS, sheet_rows
from flwr_fjdgd.tables.spelling import canonical
from flwr_fjdgd.tables.text import read_text

MAX_GRAPH_BYTES = 256 * 2**20
ARROW = re.compile(r"\s*(?:<?-+>|[→↔])\s*|\s+(?:--?|[–—])\s+")


def read_graph(path: Path, names: Collection[str] = (), encoding: str = "auto") -> nx.Graph:
    """Read a graph whose vertices are strings, each with a `where` attribute that cites the file.

    The agents' `names`, if known, help to tell a header from an edge.
    """
    if path.suffix.lower() in WORKBOOKS:
        rows = trimmed(_read_sheet(path))
    else:
        text = _normalized_text(read_text(path, encoding, MAX_GRAPH_BYTES))
        if path.suffix.lower() == ".graphml" or text.lstrip().startswith(("<?xml", "<graphml")):
            return _read_graphml(text, path, names)
        rows = trimmed(_rows(text, path))
    if not rows:
        raise InputError(f"{path} holds no edges. Write one pair of agents a line.")
    return read_matrix(rows, path) or read_edge_list(rows, path, set(map(canonical, names)))


def undirected(graph: nx.Graph, source: str) -> nx.Graph:
    if graph.is_directed():
        warnings.warn(
            f"{source} is directed, but messages will go both ways along each of its edges. "
            "Make it undirected, without any edge that must not be used backward.",
            stacklevel=1,
        )
    return nx.Graph(graph)


def _normalized_text(text: str) -> str:
    return unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")


def _read_sheet(path: Path) -> list[Row]:
    with refusing_if_damaged(path):
        return [(line, list(map(_normalized_text, cells))) for line, cells in sheet_rows(path, ())]


def _read_graphml(text: str, path: Path, names: Collection[str]) -> nx.Graph:
    if "<!ENTITY" in text:
        raise InputError(f"{path} declares XML entities, which are not read. Export plain GraphML.")
    try:
        parsed = nx.parse_graphml(re.sub(r"^\s*<\?xml.*?\?>", "", text))
    except Exception as error:  # The XML parser and networkx each have their own errors.
        cause = as_clause(error)
        raise InputError(f"{path} is not valid GraphML: {cause}. Export it again.") from None
    graph = undirected(parsed, str(path))
    # Editors make up ids such as n0, and keep what the user typed as the label.
    labels = {n: str(a.get("label") or a.get("name") or n).strip() for n, a in graph.nodes.items()}
    if len(set(labels.values())) == len(graph) and not set(graph) <= set(names):
        graph = nx.relabel_nodes(graph, labels)
    nx.set_node_attributes(graph, str(path), "where")
    return graph


def _rows(text: str, path: Path) -> list[Row]:
    text = re.sub(r"(?m)^[ \t]*(#.*|sep=.)$|[ \t]+#(?!\d).*$|[ \t]+\{.*\}[ \t]*$", "", text)
    rows = list(delimited_rows(text, find_delimiter(text, path), path))
    if 2 * sum(len(cells) > 1 for _, cells in rows) < len(rows):
        rows = [(n, _words(line)) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    return rows


def _words(line: str) -> list[str]:
    ends = ARROW.split(line.strip())
    if len(ends) == 2 and all(len(end.split()) == 1 or not _is_numbers(end) for end in ends):
        return [end.strip('"') for end in ends]
    try:
        return shlex.split(line.replace("'", r"\'")) if '"' in line else line.split()
    except ValueError:
        return line.split()


def _is_numbers(text: str) -> bool:
    return all(map(is_number, text.split()))
