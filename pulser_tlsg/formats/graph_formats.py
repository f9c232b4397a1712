"""GML, GraphML, Pajek, graph6 and METIS files."""

from __future__ import annotations

import html
import re
from collections.abc import Hashable, Iterator, Mapping
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import networkx as nx

from pulser_tlsg.errors import option
from pulser_tlsg.formats.input_file import (
    InputFile,
    ParsedGraph,
    Row,
    WarningTopic,
    clipped_repr,
    int_or_text_labels,
    is_number,
    is_whole,
)
from pulser_tlsg.problems.reduction import LARGEST, Number

# Attributes that name a node or an edge's ends, or say where and how to draw them.
_ID_OR_DRAWING_ATTRIBUTE = re.compile(
    r"source|target|from|to|id|key|index|name|label|[xyzrgb]|lat\w*|lon\w*|lng|size|d\d+"
)
_GML_TOKEN = re.compile(r'"[^"]*"|#.*|[^\s\[\]"]+|[\[\]"\n]')
_GML_ENTITY = re.compile(r"&#?\w{1,10};")
_GML_UNIQUE_KEYS = ("id", "label", "name", "weight", "value", "source", "target")
_XML_ENTITY = re.compile(r"<!ENTITY|&(?!(?:amp|lt|gt|quot|apos);)[\w.:-]++;")
# The other parts of a project file, which have sections of their own.
_PAJEK_NON_NETWORK_SECTIONS = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")
_QUOTED_OR_BARE_WORD = re.compile(r'"([^"]*)"|(\S+)')
_METIS_HEADER = re.compile(r"\d+ \d+( 0*[01]{1,3}( \d{1,9})?)?", re.ASCII)
# The prefix is ":" for sparse6, "&" for digraph6, and empty for graph6.
_GRAPH6_LINE = re.compile(r"(?:>>(?:graph|sparse|digraph)6<<)?(?P<prefix>[:&]?)(?P<code>[?-~]+)")


class GraphBuilder:
    """A graph under construction, from nodes and edges with attributes in any order."""

    def __init__(self, file: InputFile) -> None:
        """Start an empty graph. The option ``columns`` may name the nodes' weight attribute."""
        self.file = file
        self.graph = ParsedGraph({})
        self._name_by_id: dict[Hashable, str] = {}
        self._weight_key = (file.user_options.columns.get("weight") or "weight").lower()
        self._numeric_node_attributes: dict[str, None] = {}  # An ordered set of their names.
        # An edge may name a node before that is declared. Its line is kept for an error message.
        self._line_of_undeclared_end: dict[Hashable, int | None] = {}

    def add_node(
        self, key: Hashable, attributes: Mapping[str, object], line: int | None = None
    ) -> None:
        """Add the node whose id is ``key``, with its ``weight`` and ``label`` if it has them.

        The names of its other numeric attributes are noted, to warn if no node has a weight.
        """
        if key is None:
            raise self.file.error("a node has no id.", line)
        if key in self.graph.vertices:
            raise self.file.error(f"two nodes have the id {clipped_repr(key)}.", line)
        weight = attributes.get(self._weight_key)
        self.graph.vertices[key] = self._parse_weight(weight, key, line, topic="vertex weights")
        for name, value in attributes.items():
            repeats_id = name == "value" and str(value) == str(key)  # As Cytoscape writes it.
            if _may_be_weight(name, value) and not repeats_id:
                self._numeric_node_attributes[name.lower()] = None
        if isinstance(label := attributes.get("label"), str) and label:
            self._name_by_id[key] = label

    def add_edge(
        self, u: Hashable, v: Hashable, attributes: Mapping[str, object], line: int | None = None
    ) -> None:
        """Add an edge with its ``weight``, which Newman's and d3's files call ``value``.

        Its ends may be declared later, so they are only noted here, and checked in `finish`.
        """
        if u is None or v is None:
            raise self.file.error("an edge needs a source and a target.", line)
        weight = attributes.get("weight")
        if weight is None and is_number(str(attributes.get("value"))):
            weight = attributes["value"]
        for name, value in attributes.items() if weight is None else ():
            if _may_be_weight(name, value):
                self.file.warn_of_edge_attribute(line, name.lower())
        for end in (u, v):
            if end not in self.graph.vertices:
                self._line_of_undeclared_end.setdefault(end, line)
        self.graph.add_edge(u, v, self._parse_weight(weight, (u, v), line, topic="edge weights"))

    def finish(self) -> ParsedGraph:
        """Return the graph on the nodes' ids, after checking that every edge ends at a node.

        If no node has a weight, that is an error if the option ``columns`` was given. Otherwise a
        warning names the numeric attributes that might be one.
        """
        for end, line in self._line_of_undeclared_end.items():
            if end not in self.graph.vertices:
                cause = f"an edge ends at {clipped_repr(end)}, which is no node."
                raise self.file.error(cause, line)
        is_unweighted = all(weight is None for weight in self.graph.vertices.values())
        if is_unweighted and self.file.user_options.columns:
            raise self.file.error(f"no node has a {clipped_repr(self._weight_key)}.")
        if is_unweighted and (unused := list(self._numeric_node_attributes)):
            cause = f"no use was made of the nodes' numbers {clipped_repr(unused)}."
            remedy = f"For weights, pass {option('columns', f'weight={unused[0]}')}."
            self.file.warn(f"{cause} {remedy}", topic="vertex weights")
        return self.graph

    def finish_with_labels(self, *, prefer_names: bool) -> ParsedGraph:
        """Return the graph on the nodes' names, if preferred and distinct, or else on their ids."""
        graph = self.finish()
        names = {key: str(key) for key in graph.vertices}
        if prefer_names and len(set(self._name_by_id.values())) == len(names):
            names = self._name_by_id
        _relabel_by_names(graph, names)
        return graph

    def _parse_weight(
        self, value: object, key: object, line: int | None, *, topic: WarningTopic
    ) -> Number | None:
        """Return the weight of the node or edge ``key``, or None if missing or bad.

        The error for a bad one is recorded under ``topic``, "vertex weights" or "edge weights", and
        `read` raises it only if the problem uses those.
        """
        if value is None or (isinstance(value, str) and not value.strip()):
            return None
        if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= LARGEST:
            return value
        if isinstance(value, str) and is_number(value.strip()):
            return self.file.parse_number(value.strip(), line)
        owner = "node" if topic == "vertex weights" else "edge"
        cause = f"the weight of {owner} {clipped_repr(key)} is {clipped_repr(value)}"
        self.file.defer_error(self.file.error(f"{cause}, no finite number.", line), topic=topic)
        return None


def _may_be_weight(name: str, value: object) -> bool:
    """Return whether an attribute is a number that is no id and says nothing about drawing."""
    return not _ID_OR_DRAWING_ATTRIBUTE.fullmatch(name.lower()) and is_number(str(value))


def _relabel_by_names(graph: ParsedGraph, names: Mapping[Hashable, str]) -> None:
    """Relabel the vertices by their names, as integers if all are and no two then coincide."""
    labels = int_or_text_labels(names.values())
    if len(set(labels.values())) < len(labels):
        graph.relabel(names)
    else:
        graph.relabel({key: labels[name] for key, name in names.items()})


def read_gml(file: InputFile) -> ParsedGraph:
    """Read a GML graph, on its nodes' labels if they are distinct, and else on their ids.

    networkx's reader refuses much of what is published: repeated or missing labels, repeated edges,
    and letters beyond ASCII.
    """
    # Blocks arrive as they close, so the first graph's nodes and edges come while `graphs` is 0.
    builder, graphs = GraphBuilder(file), 0
    for line, path, values in _gml_blocks(file):
        if path == ["graph"]:
            graphs += 1
            if graphs > 1:
                file.warn_of_more_instances(line)
                break
            builder.graph.directed = values.get("directed") == "1"
        elif path == ["graph", "node"] and not graphs:
            values.setdefault("label", values.get("name", ""))
            builder.add_node(values.get("id"), values, line)
        elif path == ["graph", "edge"] and not graphs:
            builder.add_edge(values.get("source"), values.get("target"), values, line)
    if not graphs:
        raise file.error("there is no 'graph [ ... ]'.")
    return builder.finish_with_labels(prefer_names=True)


def _gml_blocks(file: InputFile) -> Iterator[tuple[int, list[str], dict[str, str]]]:
    """Yield each ``key [ ... ]`` as it closes: its line, the keys leading to it, and its values."""
    path: list[str] = []
    opened: list[tuple[int, dict[str, str]]] = []  # Each open block's first line and values.
    key, line = None, 1
    for match in _GML_TOKEN.finditer(file.text):
        line += (token := match[0]).count("\n")
        if token[0] in "#\n":  # A comment or a line break.
            continue
        if token == '"':  # A whole quoted string would be one token.
            raise file.error("a quote is opened and never closed.", line)
        if token == "[" and key is not None:
            path.append(key)
            opened.append((line, {}))
            key = None
        elif token == "]" and key is None and path:
            first_line, values = opened.pop()
            yield first_line, path, values
            path.pop()
        elif token in "[]" or (path and key is None and not token[0].isalpha() and token[0] != "_"):
            raise file.error(f"{clipped_repr(token)} breaks the pairs of keys and values.", line)
        elif key is None or not path:  # Outside the graph, anything may come before its key.
            key = token.lower()
        else:
            value = _GML_ENTITY.sub(lambda m: html.unescape(m[0]), token.strip('"'))
            _, values = opened[-1]
            is_second = values.setdefault(key, value) != value
            if is_second and key in _GML_UNIQUE_KEYS and path[1:] in (["node"], ["edge"]):
                raise file.error(f"the {path[1]} has a second {key}.", line)
            key = None
    if opened:
        first_line, _ = opened[-1]
        raise file.error(f"the bracket after {clipped_repr(path[-1])} is never closed.", first_line)


def read_graphml(file: InputFile) -> ParsedGraph:
    """Read a GraphML graph, on its nodes' ids, or on their labels if the ids are n0, n1, ...

    networkx's reader is not used, because it expands XML entities, drops nested graphs and the
    defaults of attributes, and gives no line numbers in its errors.
    """
    root, builder = _parse_xml(file), GraphBuilder(file)
    graphs = root.findall("graph")
    if root.tag != "graphml" or not graphs:
        cause = f"the XML is {clipped_repr(root.tag)}, but only GraphML is read."
        raise file.error(cause, _line_of(root))
    for other in graphs[1:2]:
        file.warn_of_more_instances(_line_of(other))
    keys = root.findall("key")
    names = {key.get("id"): key.get("attr.name", key.get("id", "")).lower() for key in keys}
    defaults = [(key, key.findtext("default")) for key in keys if key.findtext("default")]
    for item in graphs[0].iter():
        if item.tag == "hyperedge":
            raise file.error("a hyperedge cannot be read. Write it as edges.", _line_of(item))
        builder.graph.directed |= item.get("edgedefault", "").lower() == "directed"
        builder.graph.directed |= item.get("directed", "").lower() == "true"
        if item.tag not in ("node", "edge"):
            continue
        # A <key> declares an attribute, for nodes, edges or all, and a <data> gives its value.
        data = {
            names[k.get("id")]: v for k, v in defaults if k.get("for") in (item.tag, "all", None)
        }
        for entry in item.findall("data"):
            if text := (entry.text or "").strip():
                data[names.get(entry.get("key"), entry.get("key", "").lower())] = text
        if item.tag == "edge":
            builder.add_edge(item.get("source"), item.get("target"), data, _line_of(item))
        else:
            label = item.findtext("data//nodelabel", "").strip() or data.get("name")
            builder.add_node(item.get("id"), {"label": label} | data, _line_of(item))
    are_generated_ids = all(
        re.fullmatch(r"n\d+(::n\d+)*", str(key)) for key in builder.graph.vertices
    )
    return builder.finish_with_labels(prefer_names=are_generated_ids)


def _line_of(element: Element) -> int:
    """Return the line of the file on which an element starts, as `_parse_xml` recorded it."""
    return int(element.attrib["<line>"])


def _parse_xml(file: InputFile) -> Element:
    """Return the XML tree, with line numbers, and names in lower case without their prefixes."""
    if "<!DOCTYPE" in file.text and (entity := _XML_ENTITY.search(file.text)):
        cause = "an XML entity is never expanded. Write its text in place."
        raise file.error(cause, file.line_at(entity.start()))
    text, tree, parser = file.text.lstrip(), TreeBuilder(), expat.ParserCreate("utf-8")
    blank_lines_above = file.line_at(len(file.text) - len(text)) - 1

    def start_element(name: str, attributes: dict[str, str]) -> None:
        """Open an XML element in the tree, with its line number as the attribute "<line>"."""
        own = {key.lower(): value for key, value in attributes.items()}
        own["<line>"] = str(parser.CurrentLineNumber + blank_lines_above)
        tree.start(name.rpartition(":")[2].lower(), own)

    parser.StartElementHandler, parser.CharacterDataHandler = start_element, tree.data
    parser.EndElementHandler = lambda name: tree.end(name.rpartition(":")[2].lower())
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = f"not valid XML: {expat.ErrorString(error.code)}."
        raise file.error(cause, error.lineno + blank_lines_above) from error
    return tree.close()


def read_pajek(file: InputFile) -> ParsedGraph:
    """Read a Pajek network, on its labels if they are distinct, and else on the numbers 1 to n.

    The file is a series of sections, such as '*Vertices N' and '*Edges'. Only its first network is
    read, and a project file's other data, such as partitions, are skipped. networkx's reader is not
    used, as it takes one section of edges, no comments and no lists, and merges equal labels.
    """
    graph: ParsedGraph | None = None
    names: dict[Hashable, str] = {}
    first_mode_size = 0  # The vertices on the first side of a bipartite network, or else 0.
    is_other_part = False  # Whether the section is part of a project file's other data.
    for (line, (key, *arguments)), rows in _pajek_sections(file):
        if key in _PAJEK_NON_NETWORK_SECTIONS or (is_other_part and key != "*network"):
            is_other_part = True
            if key == "*vector":
                file.warn(f"the vector was not read. Weights go in {option('weights')}.", line)
        elif key == "*vertices" and graph is None:
            size = file.parse_count(arguments[0] if arguments else "", "vertices", line)
            if len(arguments) > 1:
                first_mode_size = file.parse_count(arguments[1], "vertices", line)
            graph = ParsedGraph.with_numbered_vertices(size)
            _add_pajek_vertices(file, rows, graph, names)
        elif graph is None:
            is_other_part = False
            if key != "*network" and rows:
                raise file.error(f"{clipped_repr(key)} comes before '*Vertices N'.", line)
        elif key in ("*network", "*vertices"):
            file.warn_of_more_instances(line)
            break
        elif key in ("*edges", "*arcs", "*edgeslist", "*arcslist"):
            _add_pajek_edges(file, rows, graph, as_lists=key.endswith("list"))
            graph.directed |= key.startswith("*arcs") and bool(rows)
        elif key == "*matrix":
            _add_pajek_matrix(file, line, rows, graph, first_mode_size)
        else:
            raise file.error(f"{clipped_repr(key)} is not a section of a Pajek network.", line)
    if graph is None:
        raise file.error("the line '*Vertices N' is missing.")
    names = {vertex: names.get(vertex, str(vertex)) for vertex in graph.vertices}
    if len(set(names.values())) == len(names):
        _relabel_by_names(graph, names)
    return graph


def _pajek_sections(file: InputFile) -> list[tuple[Row, list[Row]]]:
    """Return each heading of a Pajek file, such as "*edges", in lower case, with its rows."""
    sections: list[tuple[Row, list[Row]]] = []
    for line, text in file.numbered_lines():
        words = [quoted or bare for quoted, bare in _QUOTED_OR_BARE_WORD.findall(text)]
        if text.lstrip().startswith("*"):
            sections.append((Row(line, text.lower().split()), []))
        elif words and sections and not text.lstrip().startswith(("%", "#")):
            _, rows = sections[-1]
            rows.append(Row(line, words))
    return sections


def _add_pajek_vertices(
    file: InputFile, rows: list[Row], graph: ParsedGraph, names: dict[Hashable, str]
) -> None:
    """Add the weights of a ``*Vertices`` section to the network, and its labels to ``names``."""
    for line, (number, *rest) in rows:
        vertex = file.parse_vertex(number, len(graph.vertices), line)
        if vertex in names:
            raise file.error(f"vertex {vertex} is listed twice.", line)
        names[vertex] = rest[0] if rest and rest[0] else number
        keys = [word.lower() for word in rest]
        if "weight" in keys[1:-1]:  # networkx adds attributes as pairs.
            graph.vertices[vertex] = file.parse_number(rest[keys.index("weight", 1) + 1], line)


def _add_pajek_edges(
    file: InputFile, rows: list[Row], graph: ParsedGraph, *, as_lists: bool
) -> None:
    """Add a section's edges. With ``as_lists``, each row is a vertex and all its neighbours."""
    size = len(graph.vertices)
    for line, words in rows:
        if words[0].endswith(":"):  # The number of a relation.
            words = words[1:]
        if len(words) < (1 if as_lists else 2):
            raise file.error("an edge must be 'FROM TO [WEIGHT]'.", line)
        u = file.parse_vertex(words[0], size, line)
        has_weight = not as_lists and len(words) > 2 and is_number(words[2])
        weight = file.parse_number(words[2], line) if has_weight else None
        for word in words[1:] if as_lists else words[1:2]:
            graph.add_edge(u, file.parse_vertex(word, size, line), weight)


def _add_pajek_matrix(
    file: InputFile, heading_line: int, rows: list[Row], graph: ParsedGraph, first_mode_size: int
) -> None:
    """Add the edges of a ``*Matrix`` section.

    A two-mode (bipartite) network has a row for each of its first ``first_mode_size`` vertices, and
    a column for each of the others. With 0, the matrix is square and the network is directed.
    """
    size = len(graph.vertices)
    height, width = first_mode_size or size, size - first_mode_size
    entries = [file.parse_number(word, line) for line, words in rows for word in words]
    if len(entries) != height * width:
        raise file.error(f"{len(entries)} entries do not fill {height} by {width}.", heading_line)
    for index, entry in enumerate(entries):
        if entry:
            graph.add_edge(index // width + 1, first_mode_size + index % width + 1, entry)
    graph.directed |= not first_mode_size


def is_graph6(word: str) -> bool:
    """Return whether a word is a graph in graph6 or sparse6, with the right length for its size."""
    match = _GRAPH6_LINE.fullmatch(word)
    if not match:
        return False
    size, length = _graph6_sizes(match["code"])
    # Only graph6, which has no prefix, has a fixed length: six pairs of vertices in each character.
    return bool(match["prefix"]) or length == (size * (size - 1) // 2 + 5) // 6


def are_graph6_rows(rows: list[Row]) -> bool:
    """Return whether the rows are graph6. A file of one such word counts, even if it is damaged."""
    first = rows[0].cells[0]
    # graph6 uses the ASCII characters from "?" to "~".
    is_code = is_graph6(first) or (len(rows) == 1 and re.fullmatch(r"[?-~]+", first) is not None)
    has_header = "6<<" in first  # As in ">>graph6<<" and ">>sparse6<<".
    return has_header or (is_code and all(len(row.cells) == 1 for row in rows))


def read_graph6(file: InputFile) -> ParsedGraph:
    """Read the first graph of a graph6 or sparse6 file, on the vertices 0 to n - 1."""
    # Skip a header such as ">>graph6<<". The prefix is ":" for sparse6, and "&" for digraph6.
    rows = (
        row for row in file.rows_of_words(comment_marks="%") if not row.cells[0].endswith("6<<")
    )
    line, words = next(rows, (1, [""]))
    match = _GRAPH6_LINE.fullmatch(words[0])
    if not match or match["prefix"] == "&" or len(words) > 1:
        raise file.error("this is no graph in graph6 or sparse6.", line)
    size, _ = _graph6_sizes(match["code"])
    file.check_size_limit(size, "vertices", line)
    file.check_size_limit(len(match["code"]), "letters", line)
    parse = nx.from_sparse6_bytes if match["prefix"] else nx.from_graph6_bytes
    try:
        graph = parse((match["prefix"] + match["code"]).encode())
    except (nx.NetworkXError, IndexError) as error:
        raise file.error("the graph's length does not suit its size.", line) from error
    if other := next(rows, None):
        file.warn_of_more_instances(other.line)
    return ParsedGraph(dict.fromkeys(graph), [(u, v, None) for u, v in graph.edges()])


def _graph6_sizes(code: str) -> tuple[int, int]:
    """Return the number of vertices that a graph6 code starts with, and of the characters after.

    The number is in base 64, with "?" as 0. It has one digit, or three after "~", or six after
    "~~".
    """
    start, end = (2, 8) if code.startswith("~~") else (1, 4) if code[0] == "~" else (0, 1)
    size = 0
    for letter in code[start:end]:
        size = 64 * size + ord(letter) - ord("?")
    return size, len(code) - end


def is_metis_header(cells: list[str]) -> bool:
    """Return whether the cells can be a METIS header, ``vertices edges [fmt [ncon]]``."""
    return _METIS_HEADER.fullmatch(" ".join(cells)) is not None


def read_metis(file: InputFile) -> ParsedGraph:
    """Read a METIS or Chaco graph: a header, then a line of neighbours for each vertex.

    The vertices are 1 to n. The three digits of the header's FMT say whether each line starts with
    a size, then with NCON weights, and whether a weight follows each neighbour. Of several weights
    for a vertex, the first is used.
    """
    lines = (
        Row(line, re.split("[%#]", text)[0].split())
        for line, text in file.numbered_lines()
        if not text.lstrip().startswith(("%", "#"))
    )
    header_line, header = next((r for r in lines if r.cells and is_whole(r.cells[0])), (1, []))
    if not is_metis_header(header):
        raise file.error("the header must be 'VERTICES EDGES [FMT [NCON]]'.", header_line)
    size = file.parse_count(header[0], "vertices", header_line)
    announced = file.parse_count(header[1], "edges", header_line)
    flags = (header[2] if len(header) > 2 else "").zfill(3)[-3:]
    has_size, has_weight, has_edge_weights = (flag == "1" for flag in flags)
    weight_count = max(int(header[3]), 1) if has_weight and len(header) > 3 else int(has_weight)
    if len(header) > 3 and int(header[3]) > 1 and not has_weight:
        raise file.error("the header counts weights, but its fmt announces none.", header_line)
    leading = weight_count + int(has_size)  # The numbers in each line before the neighbours.
    rows = _metis_vertex_rows(file, list(lines), size, header_line, may_be_blank=leading == 0)
    graph = ParsedGraph.with_numbered_vertices(size)
    for u, (line, words) in enumerate(rows, 1):
        neighbours = words[leading:]
        if len(words) < leading or (has_edge_weights and len(neighbours) % 2):
            raise file.error(f"a number is missing, by the header's fmt {flags}.", line)
        if weight_count:
            graph.vertices[u] = file.parse_number(words[leading - weight_count], line)
        for index in range(0, len(neighbours), 2 if has_edge_weights else 1):
            weight = file.parse_number(neighbours[index + 1], line) if has_edge_weights else None
            graph.add_edge(u, file.parse_vertex(neighbours[index], size, line), weight)
    _deduplicate_metis_edges(file, graph, rows, announced, header_line)
    if weight_count > 1:
        file.warn(f"each vertex has {weight_count} weights. Only the first was read.", header_line)
    return graph


def _metis_vertex_rows(
    file: InputFile, rows: list[Row], size: int, header_line: int, *, may_be_blank: bool
) -> list[Row]:
    """Return exactly one row of a METIS file for each of its ``size`` vertices.

    If fewer rows than that hold numbers, blank lines stand for isolated vertices. That needs
    ``may_be_blank``, which is false if each row must start with a weight or a size.
    """
    filled = list(file.without_trailing_text(row for row in rows if row.cells))
    rows = [row for row in rows if filled and row.line <= filled[-1].line]
    if len(filled) > size:
        raise file.error(f"the header announces only {size} vertices.", filled[size].line)
    if len(filled) == size:
        return filled
    if not may_be_blank:
        file.check_announced_count(size, len(filled), "vertices", header_line)
    # Editors drop the blank lines at the end, and people add some.
    rows = rows[:size] + [Row(header_line, [])] * (size - len(rows))
    if sum(bool(row.cells) for row in rows) < len(filled):
        cause = "A blank line counts as a vertex without neighbours: remove the others."
        raise file.error(f"there are more than {size} vertices. {cause}", filled[-1].line)
    return rows


def _deduplicate_metis_edges(
    file: InputFile, graph: ParsedGraph, rows: list[Row], announced: int, header_line: int
) -> None:
    """Keep each edge of a METIS graph once, after checking that both its ends list it.

    ``rows`` has the line of each vertex, and the header has ``announced`` edges. If some edge is
    listed at one end only and the header counts every entry, the graph is directed.
    """
    listed = set(graph.edges)
    unpaired = next(((u, v) for u, v, weight in graph.edges if (v, u, weight) not in listed), None)
    if unpaired and announced == len(graph.edges):  # PACE's variant for directed graphs.
        graph.directed = True
        return
    if unpaired:
        u, v = unpaired
        cause = f"vertex {u} lists {v}, but {v} does not list {u} in the same way."
        rule = "METIS has each edge at both ends, and a blank line for a vertex that has none."
        raise file.error(f"{cause} {rule}", rows[int(str(u)) - 1].line)
    kept = [(u, v, weight) for u, v, weight in graph.edges if u <= v]  # type: ignore[operator]
    if announced not in (len(kept), len(graph.edges)):
        raise file.error(f"the header announces {announced} edges, not {len(kept)}.", header_line)
    graph.edges = kept
