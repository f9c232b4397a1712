"""What a file holds: text or a workbook, in which format, and for a table in which layout."""

from __future__ import annotations

import codecs
import dataclasses
import functools
import itertools
import os
import re
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from pulser_tlsg.errors import InputError, option, refusal
from pulser_tlsg.formats.columns import columns_with_role, named_ends
from pulser_tlsg.formats.edgelist import holds_points, read_edgelist
from pulser_tlsg.formats.graph_formats import is_graph6, is_metis_header, read_adjlist, read_metis
from pulser_tlsg.formats.numeric import (
    BANNER,
    format_of_p_line,
    is_or_library,
    is_zimpl,
    read_matrix,
    read_matrix_market,
    read_rudy,
)
from pulser_tlsg.formats.source import (
    QUADRATIC_PROBLEMS,
    Hints,
    Network,
    Row,
    Source,
    is_number,
    is_whole,
)
from pulser_tlsg.formats.tables import MAX_TITLE_ROWS, Table, load_sheet
from pulser_tlsg.storage import FilePath, decode_text, read_bytes


class Layout(NamedTuple):
    """A way in which a table may hold a graph or a model: its reader, and its name in messages."""

    read: Callable[[Table], Network]
    description: str


LAYOUTS = {
    "adjlist": Layout(read_adjlist, "an adjacency list"),
    "mtx": Layout(
        lambda table: read_matrix_market(table.source), "a sparse matrix below its sizes"
    ),
    "metis": Layout(lambda table: read_metis(table.source), "a METIS graph"),
    "rudy": Layout(read_rudy, "a line of sizes above the edges"),
    "matrix": Layout(read_matrix, "a matrix"),
    "edgelist": Layout(read_edgelist, "a list of edges or terms"),
}


_MAX_BYTES = 256 * 2**20  # after unpacking
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CODE_FENCE = re.compile(r"```(?<![^\n]```)\w*+ *+$", re.MULTILINE)  # At the start of a line.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")
# Each of these would pass for an edge list, or for a damaged one.
_UNSUPPORTED_FORMATS = {
    "Binary DIMACS": r"\A\d+\n(c.*\n|\n)*p (edge|col) ",
    "QPLIB": r"^[LDCQ][CBMIG][NBLDCQ]\b.*\n\s*(?i:minimize|maximize)\b",
    "Graphviz DOT": r"^(strict )?(di)?graph( [^\n{]{0,99})?\s*+\{",
    "TSPLIB": r"^(NODE_COORD|EDGE_WEIGHT|EDGE_DATA)_SECTION",
    "SteinLib STP": r"(?i)^SECTION Graph",
    "YAML": r"^(edges|links|nodes|problem):( *+[\[{]| *+\n *+(- |\w++:))",
    "Trivial Graph Format": r"\A(\d++ [^\d\s].*+\n)++#\n\d++ \d",
    "OPB": r"^\* #variable=|^min: *[+-]?\d+ ~?x\d",
    "UCINET DL": r"(?i)\A\s*dl[\s,]+n ?=",
    "LEDA": r"^LEDA\.GRAPH",
    "AMPL or MiniZinc data": r"^(param|set) .*:=|^\w+ *= *(\[\||\d+;$)",
    "A Python literal": r"\A\s*(\w+ *= *)?[\[{]\s*\(",
    "lp_solve's dialect of LP": r"^(max|min)\w*:.*;",
    "NumPy's binary format": r"\A.NUMPY",
    "A MATLAB, HDF5, Parquet or PDF file": r"\A(MATLAB \d|.HDF\n|PAR1|%PDF)",
    "A tar archive": r"(?s)\A.{257}ustar",
}
_SAMPLE_ROWS = 1000
_SAMPLE_CHARACTERS = 2**16
_NOT_A_NAME = re.compile(r"-\d.*|\d*[.,]\d*[1-9]")
_XML = re.compile(r"\s*<(\?xml|!--|!doctype|(\w+:)?graphml|gexf|html|kml|gpx)", re.IGNORECASE)
JSON = re.compile(r'\s*+(//.*+\s*+)*+(\{\s*["\'}]|\[\s*[\[{\]])')
# The formats that a line of their own announces.
_ANNOUNCED = {
    "mps": r"^ROWS\s*\n(\s*\*.*\n)*+\s+[NLGE]\s",
    "lp": r"\A(\s*\\.*\n)*+\s*m(ax|in)(imi[sz]e|imum)?\s(?s:.*)^\s*(subj|s\.?t\b|such|b[io]|end)",
    "pajek": r"^[ \t]*+\*(vertices|network)\b",
    "gml": r'(?:^[ \t]*+|["\d] )graph\s*+\[',
}


def load_source(
    path: FilePath,
    hints: Hints | None = None,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Source:
    """Return the decoded content of a file, or of standard input for ``"-"``."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A path is needed, such as 'graph.txt', not a {type(path).__name__}.")
    name, hints = "standard input" if path == "-" else os.fspath(path), hints or Hints()
    content = read_bytes(path, name, _MAX_BYTES)
    if content.startswith(_WORKBOOK_SIGNATURES):
        return load_sheet(content, name, hints, sheet)
    if content.startswith((b"DIMODBQM", b"DIMODCQM")):
        return Source(name, "", hints, binary=content)
    if sheet is not None:
        raise InputError(f"{name} is no workbook. Leave out {option('sheet')}.")
    text, found = decode_text(content, encoding)
    # Six letters make variants such as utf-16 and utf-16-le agree.
    if encoding and text and _codec_name(encoding)[:6] != _codec_name(found or "")[:6]:
        raise InputError(f"{name} is not valid {encoding}. Change {option('encoding')}.")
    # Ctrl-Z ends DOS files, and files that were joined keep their byte order marks.
    text = re.sub(r"\r\r?\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a\x00")
    guess = None if encoding or str(found).startswith("utf") else found
    source = Source(name, _CODE_FENCE.sub("", text), hints, guessed_encoding=guess)
    if control := _CONTROL_CHARACTER.search(source.text):
        _refuse_unsupported(source)
        remedy = f"Convert a binary file, or pass the like of {option('encoding', 'utf-16-le')}."
        raise source.error(source.line_at(control.start()), f"{control[0]!r} is not text. {remedy}")
    if not source.text or source.text.isspace():
        raise InputError(f"{name} is empty.")
    source.check_limit(None, source.text.count("\n"), "lines")
    return source


def _refuse_unsupported(source: Source) -> None:
    """Refuse a file by the name of its format, if that is known but not supported."""
    for name, pattern in _UNSUPPORTED_FORMATS.items():
        if re.search(pattern, source.text[:_SAMPLE_CHARACTERS], re.MULTILINE):
            raise source.error(None, f"{name} is not read. Convert it to a table or to GraphML.")


def _codec_name(encoding: str) -> str:
    """Return Python's canonical name for a text encoding."""
    try:
        return codecs.lookup(encoding).name.removesuffix("-sig")
    except (LookupError, TypeError, ValueError):
        raise refusal("encoding", encoding, "the name of one, such as 'cp1250'.") from None


class _UnknownTable:
    """A table whose layout is not known. Each layout is tried at most once, when it is needed."""

    def __init__(self, table: Table) -> None:
        """Skip the table's titles, and note whether it starts with a header or with its sizes."""
        self.table = table
        self.rows = table.below_titles()
        # For each format tried: its graph or its error, and the source that holds its warnings.
        self._attempts: dict[str, tuple[Network | InputError, Source]] = {}
        top = table.rows[: max(1, len(table.rows) - len(self.rows))]
        # Whether a header names an edge's two ends, such as "source" and "target".
        self.names_ends = any(named_ends(row.cells[:2]) for row in top)
        # The first row's numbers if they may be counts, as of vertices and edges, or else none.
        first = self.rows[0].cells
        may_be_sizes = len(first) <= 4 and all(map(is_whole, first)) and not self.names_ends
        self.header_sizes = list(map(int, first)) if may_be_sizes else []

    @functools.cached_property
    def data_rows(self) -> list[list[str]]:
        """The cells of the rows that start with a number, below the first."""
        return [cells for _, cells in self.rows[1:] if is_number(cells[0])]

    def has_rows_at_most(self, count: int) -> bool:
        """Return whether at most ``count`` rows below the first start with a number.

        A long table is not read to its end.
        """
        body = (row for row in itertools.islice(self.rows, 1, None) if is_number(row.cells[0]))
        return count >= len(self.rows) or not any(itertools.islice(body, count, None))

    def try_as(self, layout: str) -> Network | None:
        """Return the table read in a layout such as "matrix", or None if its reader refuses it."""
        if layout not in self._attempts:
            # Each attempt keeps its warnings apart, until its layout is chosen.
            source = dataclasses.replace(self.table.source, notes=[])
            try:
                found = LAYOUTS[layout].read(dataclasses.replace(self.table, source=source))
                self._attempts[layout] = found, source
            except InputError as error:
                self._attempts[layout] = error, source
        result, _ = self._attempts[layout]
        return result if isinstance(result, Network) else None

    def read_as(self, layout: str) -> Network:
        """Return the table read in a layout such as "matrix", with its warnings or its error."""
        self.try_as(layout)
        result, source = self._attempts[layout]
        if isinstance(result, InputError):
            raise result
        self.table.source.notes.extend(source.notes)
        return result

    def is_model(self, network: Network) -> bool:
        """Return whether the problem asked for, or else the default, is a QUBO or Ising model."""
        return (self.table.source.hints.problem or network.problems[0]) in QUADRATIC_PROBLEMS


def read_any_table(table: Table) -> Network:
    """Read a table in the first layout that it fits, such as an edge list or a matrix.

    A warning names any later layout that also fits, and gives a different problem. A table of
    points is refused, since it needs a radius.
    """
    source, unknown = table.source, _UnknownTable(table)
    # A matrix may have vertices called x and y, if a problem is named or its corner is blank.
    may_be_matrix = source.hints.problem or not table.rows[0].cells[0]
    if holds_points(table) and not (may_be_matrix and unknown.try_as("matrix")):
        cause = f"Pass {option('radius')}, the distance within which two conflict"
        raise source.error(None, f"this is a table of points. {cause}, or give {option('format')}.")
    chosen, *rivals = _layouts_that_fit(unknown)
    network = unknown.read_as(chosen)
    for layout in rivals:
        if (rival := unknown.try_as(layout)) and _content(rival) != _content(network):
            taken, other = LAYOUTS[chosen].description, LAYOUTS[layout].description
            cause = f"this was read as {taken}, but may be {other}."
            remedy = f"Pass {option('format', chosen)} or {option('format', layout)}."
            source.warn(unknown.rows[0].line, f"{cause} {remedy}")
    return network


def _layouts_that_fit(unknown: _UnknownTable) -> list[str]:
    """Return the layouts that a table fits, such as "matrix", in their order of precedence.

    The list is never empty. If no layout passes its test, it holds those whose readers accept the
    table, or else "edgelist", whose reader then reports the error.
    """
    if declared := _declared_layout(unknown.table):
        return [declared]
    # Testing a long list of edges takes time, and decides nothing unless another layout fits.
    if any(fits(unknown) for layout, fits in _PRECEDENCE if layout != "edgelist"):
        layouts = [layout for layout, fits in _PRECEDENCE if fits(unknown)]
        if layouts[0] == "matrix" and _are_three_edges(unknown):
            layouts.append("edgelist")
        return list(dict.fromkeys(layouts))
    readable = {
        "edgelist": _as_edge_list(unknown),
        "rudy": _may_be_rudy(unknown) and unknown.try_as("rudy"),
        "matrix": _as_square_matrix(unknown),
    }
    # Of several readers that accept the table, a regular list of edges wins alone.
    layouts = [layout for layout, network in readable.items() if network]
    return (
        ["edgelist"] if not layouts or (layouts[1:] and _is_regular_edge_list(unknown)) else layouts
    )


def _declared_layout(table: Table) -> str | None:
    """Return the format, such as "adjlist", that a table's comments, colons or options declare."""
    comments = [line.lower() for line in table.preamble]
    is_dated = table.delimiter == " " and any(re.match(r"gmt\s", line) for line in comments)
    # networkx writes the time above an adjacency list, and people put a colon after each vertex.
    if is_dated or all(row.cells[0].endswith(":") for row in table.rows):
        return "adjlist"
    if is_zimpl(table):
        return "rudy"
    if table.source.hints.columns or any(line.startswith("vartype") for line in comments):
        return "edgelist"
    return None


def _is_matrix_market(unknown: _UnknownTable) -> bool:
    """Return whether a table is Matrix Market without its banner: ``n n k`` above k entries."""
    sizes = unknown.header_sizes
    is_square = len(sizes) == 3 and sizes[0] == sizes[1] and unknown.table.delimiter in " \t"
    return is_square and sizes[2] == len(unknown.data_rows) and unknown.try_as("mtx") is not None


def _may_be_metis(unknown: _UnknownTable) -> bool:
    """Return whether the first row can be a METIS header ``n m``, with at most n rows below."""
    if unknown.table.delimiter not in " \t" or not unknown.header_sizes:
        return False
    size, text = unknown.header_sizes[0], unknown.table.source.text
    is_header = is_metis_header(unknown.rows[0].cells) and unknown.has_rows_at_most(size)
    # Without rows of neighbours, each of the n vertices needs a blank line.
    return is_header and (bool(unknown.data_rows) or 0 < size < text.count("\n"))


def _is_valid_metis(unknown: _UnknownTable) -> bool:
    """Return whether a header ``n m`` precedes n vertices' rows of neighbours, with m edges."""
    return _may_be_metis(unknown) and unknown.try_as("metis") is not None


def _may_be_rudy(unknown: _UnknownTable) -> bool:
    """Return whether the first row can give the sizes of an edge list, as in rudy and Gset files.

    It is then ``n m`` above 1 to m rows, for n vertices and m edges, or n alone above any rows.
    """
    sizes = unknown.header_sizes
    if len(sizes) not in (1, 2) or not sizes[0] or unknown.has_rows_at_most(0):
        return False
    return len(sizes) == 1 or unknown.has_rows_at_most(sizes[1])


def _is_valid_rudy(unknown: _UnknownTable) -> bool:
    """Return whether ``n m``, or n alone, stands above m different edges between n vertices."""
    agrees = _may_be_rudy(unknown) and unknown.header_sizes[1:] in ([], [len(unknown.data_rows)])
    if not agrees or not (network := unknown.try_as("rudy")):
        return False
    return len({edge[:2] for edge in network.edges}) == len(network.edges)


def _is_symmetric_square(unknown: _UnknownTable) -> bool:
    """Return whether the table is a symmetric or triangular matrix.

    Its diagonal must be zero, unless a QUBO or Ising model is asked for, or negative entries
    suggest one.
    """
    if not (matrix := _as_square_matrix(unknown)):
        return False
    entries = set(matrix.edges)
    if matrix.directed and any((v, u, entry) not in entries for u, v, entry in entries):
        return False
    problem = unknown.table.source.hints.problem
    is_signed = any(entry is not None and entry < 0 for *_, entry in entries)
    is_model = problem in QUADRATIC_PROBLEMS or (problem is None and is_signed)
    return is_model or all(u != v for u, v, _ in entries)


def _as_square_matrix(unknown: _UnknownTable) -> Network | None:
    """Return the table read as a square matrix, or None if it is not plausibly one.

    A few edges under a header may also form a square, and are ruled out. A single entry counts only
    if it is zero, or if a QUBO or Ising model is asked for.
    """
    rows = unknown.table.rows
    # A row may also be one cell of digits, as in "011".
    widths = (max(len(cells), len(cells[0])) for _, cells in (*rows[:MAX_TITLE_ROWS], rows[-1]))
    is_too_long = len(rows) > max(unknown.table.width, *widths) + MAX_TITLE_ROWS
    if is_too_long or not (matrix := unknown.try_as("matrix")):
        return None
    names = list(map(str, matrix.vertices))
    if len(names) == 1:
        is_alone = len(rows) == 1 or not rows[0].cells[0]
        is_model = unknown.table.source.hints.problem in QUADRATIC_PROBLEMS
        return matrix if is_alone and (is_model or not matrix.edges) else None
    # Consecutive names such as u, v and w may be vertices, unlike 'source' and 'target'.
    is_series = all(ord(b[-1]) - ord(a[-1]) == 1 for a, b in pairwise(filter(None, names[:3])))
    is_header = not is_series and (named_ends(names[:3]) or columns_with_role("weight", names[1:3]))
    return None if "" in names or (is_header and len(names) < 5) else matrix


def _resembles_rudy(unknown: _UnknownTable) -> bool:
    """Return whether the table looks like a rudy edge list, even if its counts do not agree.

    Such a list starts with ``n m``, its numbers of vertices and edges. The signs are rows of mostly
    three cells below that, the OR-Library's count of instances, or fewer than m edges on vertices
    numbered up to n. The rudy reader can then name any mismatch.
    """
    sizes = unknown.header_sizes
    if len(sizes) not in (1, 2) or not sizes[0]:
        return False
    top = unknown.rows[1:_SAMPLE_ROWS]
    widths = [len(cells) for _, cells in top if is_number(cells[0])] or [0]
    are_triples = len(sizes) == 2 and max(widths) == 3 and 2 * widths.count(3) > len(widths)
    if are_triples or is_or_library(unknown.rows):
        return True
    # A pair with m at most n + 1 may well be the first edge of a plain list.
    if not _may_be_rudy(unknown) or sizes[-1] <= sizes[0] + 1 or unknown.try_as("rudy"):
        return False
    ends = {int(cell) for cells in unknown.data_rows for cell in cells[:2] if is_whole(cell)}
    return max(ends, default=0) + (0 in ends) == sizes[0]


def _is_regular_edge_list(unknown: _UnknownTable) -> bool:
    """Return whether the table is a regular list of edges.

    Each edge is listed once, or each in both directions. All have a weight or none has, only a QUBO
    or Ising model has loops, and no end of an edge is also listed alone.
    """
    if not (network := _as_edge_list(unknown)):
        return False
    pairs = {edge[:2] for edge in network.edges}
    loops = sum(u == v for u, v in pairs)
    mirrored = sum((v, u) in pairs for u, v in pairs) - loops
    alone = {cells[0] for _, cells in unknown.table.rows if len(cells) == 1}
    return (
        len(pairs) == len(network.edges)
        and mirrored in (0, len(pairs) - loops)
        and len({weight is None for *_, weight in network.edges}) < 2
        and (not loops or unknown.is_model(network))
        and alone.isdisjoint(str(end) for pair in pairs for end in pair)
    )


def _as_edge_list(unknown: _UnknownTable) -> Network | None:
    """Return the table as a list of edges, or None if it cannot be one.

    It cannot if an end is a negative number or a fraction, or if it is meant as a QUBO or Ising
    model but has no coefficients.
    """
    if not (network := unknown.try_as("edgelist")):
        return None
    if unknown.is_model(network) and all(weight is None for *_, weight in network.edges):
        return None
    has_numbers = any(
        name < 0 if isinstance(name, int) else _NOT_A_NAME.fullmatch(str(name))
        for name in network.vertices
    )
    return None if has_numbers else network


def _resembles_metis(unknown: _UnknownTable) -> bool:
    """Return whether ``n m`` stands above n rows that differ in length.

    Such a table is taken for METIS even if it is damaged, so that its reader names the fault.
    """
    is_ragged = _may_be_metis(unknown) and len(set(map(len, unknown.data_rows))) > 1
    return is_ragged and len(unknown.data_rows) == unknown.header_sizes[0]


def _resembles_matrix(unknown: _UnknownTable) -> bool:
    """Return whether the table should be read as a matrix, though it may not be symmetric.

    It should if it is square and has a zero diagonal, or a QUBO or Ising model is asked for. So
    should a nearly square table that is too wide to be edges, even if it is damaged, so that the
    matrix reader names the fault.
    """
    table, rows, matrix = unknown.table, unknown.rows, _as_square_matrix(unknown)
    width = max(len(row.cells) for row in rows[-3:])
    lacks_last_row = table.delimiter != " " and table.width == len(rows) + 1 > width
    are_numeric_rows = (
        len(cells) > 2 and all(map(is_number, cells[-2:])) for _, cells in table.rows
    )
    # A header that names an edge's ends, such as "source target", rules a wide matrix out.
    is_wide = not unknown.names_ends and (
        lacks_last_row or (width > 3 and abs(width - sum(are_numeric_rows)) <= 1)
    )
    if matrix is None:
        return is_wide and unknown.try_as("matrix") is None
    is_model = table.source.hints.problem in QUADRATIC_PROBLEMS
    return is_wide or is_model or all(u != v for u, v, _ in matrix.edges)


# Each layout with a test for it. The first that passes is how a table is read.
_PRECEDENCE: tuple[tuple[str, Callable[[_UnknownTable], bool]], ...] = (
    ("mtx", _is_matrix_market),
    ("metis", _is_valid_metis),
    ("rudy", _is_valid_rudy),
    ("matrix", _is_symmetric_square),
    ("rudy", _resembles_rudy),
    ("edgelist", _is_regular_edge_list),
    ("metis", _resembles_metis),
    ("matrix", _resembles_matrix),
)


def _are_three_edges(unknown: _UnknownTable) -> bool:
    """Return whether a square of three rows of numbers is also three different edges."""
    rows = unknown.table.rows
    if len(rows) != 3 or not all(is_number(row.cells[0]) for row in rows):
        return False
    network = _as_edge_list(unknown)
    return network is not None and len({(u, v) for u, v, _ in network.edges if u != v}) == 3


def _content(network: Network) -> object:
    """Return a parsed graph's vertices and undirected weighted edges, to compare two readings."""
    return network.vertices, {(frozenset((u, v)), w or 1) for u, v, w in network.edges}


def detect_format(source: Source) -> str | None:
    """Return the format that a file's content announces, such as "gml", or None for a table."""
    text = source.text
    if source.binary:
        return "bqm"
    if _XML.match(text):
        return "graphml"
    rows = list(itertools.islice(source.rows(comments="%"), _SAMPLE_ROWS))
    if rows and _is_graph6(rows):
        return "graph6"
    if JSON.match(text):
        return "json"
    if named := format_of_p_line(source, rows):
        return named
    start = text[:_SAMPLE_CHARACTERS]
    for name, pattern in _ANNOUNCED.items():
        if re.search(pattern, start, re.IGNORECASE | re.MULTILINE):
            return name
    if banner := BANNER.search(start):
        # Some edge lists keep Matrix Market's banner, and turn the line of sizes into a comment.
        sizes = next((row.cells for row in rows if is_whole(row.cells[0])), [])
        was_commented = len(sizes) == 2 or re.search(r"^% ?(\d+) \1 \d+ *$", start, re.MULTILINE)
        if "array" in banner[1].lower() or not was_commented or sizes[:1] == sizes[1:2]:
            return "mtx"
        return "edgelist"
    _refuse_unsupported(source)
    # A radius means a table of points. Otherwise the rows may be SAT clauses without a header.
    return None if source.hints.radius else _format_of_clauses(source, source.hints.problem)


def _is_graph6(rows: list[Row]) -> bool:
    """Return whether the rows are graph6. A file of one such word counts, even if it is damaged."""
    first = rows[0].cells[0]
    is_code = is_graph6(first) or (len(rows) == 1 and re.fullmatch(r"[?-~]+", first) is not None)
    has_header = "6<<" in first  # As in ">>graph6<<" and ">>sparse6<<".
    return has_header or (is_code and all(len(row.cells) == 1 for row in rows))


def _format_of_clauses(source: Source, problem: str | None) -> str | None:
    """Return "wcnf" or "cnf" for clauses without a header: rows that end in their only 0.

    The result is None for anything else. Rows that start with ``h`` are WCNF's hard clauses, and a
    negative first number cannot be a weight. Otherwise each first number is taken for a weight.
    """
    rows = [row.cells for row in itertools.islice(source.rows(comments="cC"), _SAMPLE_ROWS)]
    if len(rows) > 1 and rows[-1][-1] != "0" and any(words[0] == "h" for words in rows):
        rows.pop()  # The reader will say that it is cut off.
    are_clauses = all(
        len(words) > 1
        and words[-1] == "0"
        and (words[0] in ("h", "H") or is_number(words[0]))
        and all(is_whole(word.lstrip("-")) and word != "0" for word in words[1:-1])
        for words in rows
    )
    has_hard_clause = any(words[0] in ("h", "H") for words in rows)
    # Rows like "3 0" are rather edges to vertex 0, and a first 0 is no clause's weight.
    is_star = all(len(words) == 2 and words[0][0] != "-" for words in rows)
    is_plausible = problem == "sat" or not (is_star or any(words[0] == "0" for words in rows))
    if has_hard_clause and (problem == "sat" or (are_clauses and is_plausible)):
        return "wcnf"
    if not (rows and are_clauses and is_plausible and problem in (None, "sat")):
        return None
    if any(words[0][0] == "-" for words in rows):
        return "cnf"
    if "wcnf" not in source.name.lower() and not re.search(r"^c", source.text, re.MULTILINE):
        cause = "without a header, the rows were read as clauses, each after its weight."
        remedies = [option("format", name) for name in ("wcnf", "cnf", "edgelist")]
        source.warn(None, f"{cause} Pass {' or '.join(remedies)}.")
    return "wcnf"
