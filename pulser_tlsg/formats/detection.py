"""What a file holds: text or a workbook, in which format, and for a table in which layout."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import os
import re
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from pulser_tlsg.errors import InputError, option
from pulser_tlsg.formats.columns import columns_named_as_ends, columns_named_for
from pulser_tlsg.formats.edgelist import (
    is_or_library,
    is_qubo_from_zimpl,
    read_adjlist,
    read_edgelist,
    read_rudy,
)
from pulser_tlsg.formats.graph_formats import are_graph6_rows, is_metis_header, read_metis
from pulser_tlsg.formats.input_file import (
    QUADRATIC_PROBLEMS,
    InputFile,
    ParsedGraph,
    ReadOptions,
    decode_as,
    is_number,
    is_whole,
)
from pulser_tlsg.formats.numeric import (
    MATRIX_MARKET_BANNER,
    format_of_clauses,
    format_of_p_line,
    has_line_of_sizes,
    read_matrix,
    read_matrix_market,
)
from pulser_tlsg.formats.tables import MAX_TITLE_ROWS, SAMPLE_ROWS, Table, load_sheet
from pulser_tlsg.formats.vertex_tables import holds_points
from pulser_tlsg.storage import FilePath, decode_text, read_bytes


class TableLayout(NamedTuple):
    """A way in which a table may hold a graph or a model: its reader, and its name in messages."""

    read: Callable[[Table], ParsedGraph]
    description: str


TABLE_LAYOUTS = {
    "adjlist": TableLayout(read_adjlist, "an adjacency list"),
    "mtx": TableLayout(
        lambda table: read_matrix_market(table.file), "a sparse matrix below its sizes"
    ),
    "metis": TableLayout(lambda table: read_metis(table.file), "a METIS graph"),
    "rudy": TableLayout(read_rudy, "a line of sizes above the edges"),
    "matrix": TableLayout(read_matrix, "a matrix"),
    "edgelist": TableLayout(read_edgelist, "a list of edges or terms"),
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
_SAMPLE_CHARACTERS = 2**16
_CELLS_IN_FULL_METIS_HEADER = 4  # No other layout has as many counts in its first row.
_NEGATIVE_OR_FRACTION = re.compile(r"-\d.*|\d*[.,]\d*[1-9]")
_XML_START = re.compile(r"\s*<(\?xml|!--|!doctype|(\w+:)?graphml|gexf|html|kml|gpx)", re.IGNORECASE)
JSON_START = re.compile(r'\s*+(//.*+\s*+)*+(\{\s*["\'}]|\[\s*[\[{\]])')
# The formats that a line of their own announces.
_KEYWORD_PATTERN_BY_FORMAT = {
    "mps": r"^ROWS\s*\n(\s*\*.*\n)*+\s+[NLGE]\s",
    "lp": r"\A(\s*\\.*\n)*+\s*m(ax|in)(imi[sz]e|imum)?\s(?s:.*)^\s*(subj|s\.?t\b|such|b[io]|end)",
    "pajek": r"^[ \t]*+\*(vertices|network)\b",
    "gml": r'(?:^[ \t]*+|["\d] )graph\s*+\[',
}


def load_source(
    path: FilePath,
    user_options: ReadOptions | None = None,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
) -> InputFile:
    """Return the decoded content of a file, or of standard input for ``"-"``."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A path is needed, such as 'graph.txt', not a {type(path).__name__}.")
    name = "standard input" if path == "-" else os.fspath(path)
    user_options = user_options or ReadOptions()
    content = read_bytes(path, name, _MAX_BYTES)
    if content.startswith(_WORKBOOK_SIGNATURES):
        return load_sheet(content, name, user_options, sheet)
    if content.startswith((b"DIMODBQM", b"DIMODCQM")):
        return InputFile(name, "", user_options, dimod_bytes=content)
    if sheet is not None:
        raise InputError(f"{name} is no workbook. Leave out {option('sheet')}.")
    text, detected_encoding = (
        (decode_as(encoding, content, name), None) if encoding else decode_text(content)
    )
    # A line ends in CR, in CR LF, or in CR CR LF as Python's csv module may write on Windows.
    text = re.sub(r"\r(?:\r?\n)?", "\n", text)
    # Files that were joined keep their byte order marks, and Ctrl-Z ends DOS files.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    guess = None if str(detected_encoding).startswith("utf") else detected_encoding
    file = InputFile(name, _CODE_FENCE.sub("", text), user_options, guessed_encoding=guess)
    if control := _CONTROL_CHARACTER.search(file.text):
        _refuse_unsupported(file)
        remedy = f"Convert a binary file, or pass the like of {option('encoding', 'utf-16-le')}."
        raise file.error(f"{control[0]!r} is not text. {remedy}", file.line_at(control.start()))
    if not file.text or file.text.isspace():
        raise InputError(f"{name} is empty.")
    file.check_size_limit(file.text.count("\n"), "lines")
    return file


def _refuse_unsupported(file: InputFile) -> None:
    """Refuse a file by the name of its format, if that is known but not supported."""
    for name, pattern in _UNSUPPORTED_FORMATS.items():
        if re.search(pattern, file.text[:_SAMPLE_CHARACTERS], re.MULTILINE):
            raise file.error(f"{name} is not read. Convert it to a table or to GraphML.")


class _UnknownTable:
    """A table whose layout is not known. Each layout is tried at most once, when it is needed."""

    def __init__(self, table: Table) -> None:
        """Skip the table's titles, and note whether it starts with a header or with its sizes."""
        self.table, self.file = table, table.file
        self.rows_below_titles = table.rows_below_titles()
        # For each layout tried: its graph or its error, and the copy of the file with its warnings.
        self._attempts: dict[str, tuple[ParsedGraph | InputError, InputFile]] = {}
        top = table.rows[: max(1, len(table.rows) - len(self.rows_below_titles))]
        self.has_edge_list_header = any(columns_named_as_ends(row.cells[:2]) for row in top)
        # The first row's numbers if they may be counts, as of vertices and edges, or else none.
        first = self.rows_below_titles[0].cells
        may_be_counts = len(first) <= _CELLS_IN_FULL_METIS_HEADER and all(map(is_whole, first))
        has_counts = may_be_counts and not self.has_edge_list_header
        self.header_integers = list(map(int, first)) if has_counts else []

    @functools.cached_property
    def numeric_body_rows(self) -> list[list[str]]:
        """The cells of the rows that start with a number, below the first."""
        return [cells for _, cells in self.rows_below_titles[1:] if is_number(cells[0])]

    def has_body_rows_at_most(self, count: int) -> bool:
        """Return whether at most ``count`` rows below the first start with a number.

        A long table is not read to its end.
        """
        rows = self.rows_below_titles
        body = (row for row in itertools.islice(rows, 1, None) if is_number(row.cells[0]))
        return count >= len(rows) or not any(itertools.islice(body, count, None))

    def try_read_as(self, layout: str) -> ParsedGraph | None:
        """Return the table read in a layout such as "matrix", or None if its reader refuses it."""
        if layout not in self._attempts:
            # Each attempt keeps its warnings apart, until its layout is chosen.
            file = dataclasses.replace(self.file, deferred_messages=[])
            try:
                found = TABLE_LAYOUTS[layout].read(dataclasses.replace(self.table, file=file))
                self._attempts[layout] = found, file
            except InputError as error:
                self._attempts[layout] = error, file
        result, _ = self._attempts[layout]
        return result if isinstance(result, ParsedGraph) else None

    def read_as(self, layout: str) -> ParsedGraph:
        """Return the table read in a layout such as "matrix", with its warnings or its error."""
        self.try_read_as(layout)
        result, file = self._attempts[layout]
        if isinstance(result, InputError):
            raise result
        self.file.deferred_messages.extend(file.deferred_messages)
        return result

    def is_qubo_or_ising(self, graph: ParsedGraph) -> bool:
        """Return whether the problem asked for, or else the default, is a QUBO or Ising model."""
        problem = self.file.user_options.problem or graph.possible_problems[0]
        return problem in QUADRATIC_PROBLEMS


def read_any_table(table: Table) -> ParsedGraph:
    """Read a table in the first layout that it fits, such as an edge list or a matrix.

    A warning names any later layout that also fits, and gives a different problem. A table of
    points is refused, since it needs a radius.
    """
    file, unknown = table.file, _UnknownTable(table)
    # A matrix may have vertices called x and y, if a problem is named or its corner is blank.
    may_be_matrix = file.user_options.problem or not table.rows[0].cells[0]
    if holds_points(table) and not (may_be_matrix and unknown.try_read_as("matrix")):
        cause = f"Pass {option('radius')}, the distance within which two conflict"
        raise file.error(f"this is a table of points. {cause}, or give {option('format')}.")
    chosen, *alternatives = _layouts_that_fit(unknown)
    graph = unknown.read_as(chosen)
    for layout in alternatives:
        other_reading = unknown.try_read_as(layout)
        if other_reading and _vertices_and_edges(other_reading) != _vertices_and_edges(graph):
            taken, other = TABLE_LAYOUTS[chosen].description, TABLE_LAYOUTS[layout].description
            cause = f"this was read as {taken}, but may be {other}."
            remedy = f"Pass {option('format', chosen)} or {option('format', layout)}."
            file.warn(f"{cause} {remedy}", unknown.rows_below_titles[0].line)
    return graph


def _layouts_that_fit(unknown: _UnknownTable) -> list[str]:
    """Return the layouts that a table fits, such as "matrix", in their order of precedence.

    The list is never empty. If no layout passes its test, it holds those whose readers accept the
    table, or else "edgelist", whose reader then reports the error.
    """
    if declared := _declared_layout(unknown.table):
        return [declared]
    # Testing a long list of edges takes time, and decides nothing unless another layout fits.
    if any(fits(unknown) for layout, fits in _LAYOUT_TESTS_IN_ORDER if layout != "edgelist"):
        layouts = [layout for layout, fits in _LAYOUT_TESTS_IN_ORDER if fits(unknown)]
        # A 3 by 3 matrix may equally be three rows of 'FROM TO WEIGHT'.
        if layouts[0] == "matrix" and _are_three_edges(unknown):
            layouts.append("edgelist")
        return list(dict.fromkeys(layouts))
    readable = {
        "edgelist": _as_edge_list(unknown),
        "rudy": _row_count_suits_size_header(unknown) and unknown.try_read_as("rudy"),
        "matrix": _as_square_matrix(unknown),
    }
    # Of several readers that accept the table, a consistent list of edges wins alone.
    layouts = [layout for layout, graph in readable.items() if graph]
    if not layouts or (len(layouts) > 1 and _is_consistent_edge_list(unknown)):
        return ["edgelist"]
    return layouts


def _declared_layout(table: Table) -> str | None:
    """Return the format, such as "adjlist", that a table's comments, colons or options declare."""
    comments = [line.lower() for line in table.comments_above]
    is_dated = table.delimiter == " " and any(re.match(r"gmt\s", line) for line in comments)
    # networkx writes the time above an adjacency list, and people put a colon after each vertex.
    if is_dated or all(row.cells[0].endswith(":") for row in table.rows):
        return "adjlist"
    # Zimpl writes a QUBO as rudy does a graph: its sizes, and then 'i j c'.
    if is_qubo_from_zimpl(table):
        return "rudy"
    # Only an edge list has columns to name. dimod writes its vartype above a list of terms 'i j c'.
    if table.file.user_options.columns or any(line.startswith("vartype") for line in comments):
        return "edgelist"
    return None


def _is_matrix_market(unknown: _UnknownTable) -> bool:
    """Return whether a table is Matrix Market without its banner: ``n n k`` above k entries."""
    sizes = unknown.header_integers
    is_square = len(sizes) == 3 and sizes[0] == sizes[1] and unknown.table.delimiter in " \t"
    return (
        is_square
        and sizes[2] == len(unknown.numeric_body_rows)
        and unknown.try_read_as("mtx") is not None
    )


def _may_be_metis(unknown: _UnknownTable) -> bool:
    """Return whether the first row can be a METIS header ``n m``, with at most n rows below."""
    if unknown.table.delimiter not in " \t" or not unknown.header_integers:
        return False
    vertex_count, text = unknown.header_integers[0], unknown.file.text
    first_row = unknown.rows_below_titles[0].cells
    is_header = is_metis_header(first_row) and unknown.has_body_rows_at_most(vertex_count)
    # Without rows of neighbours, each of the n vertices needs a blank line.
    return is_header and (bool(unknown.numeric_body_rows) or 0 < vertex_count < text.count("\n"))


def _is_valid_metis(unknown: _UnknownTable) -> bool:
    """Return whether a header ``n m`` precedes n vertices' rows of neighbours, with m edges."""
    return _may_be_metis(unknown) and unknown.try_read_as("metis") is not None


def _row_count_suits_size_header(unknown: _UnknownTable) -> bool:
    """Return whether the first row can give the sizes of an edge list, as in rudy and Gset files.

    For n vertices and m edges, that row is ``n m`` and is followed by between 1 and m rows, or it
    is n alone and is followed by at least one row.
    """
    sizes = unknown.header_integers
    if len(sizes) not in (1, 2) or not sizes[0] or unknown.has_body_rows_at_most(0):
        return False
    return len(sizes) == 1 or unknown.has_body_rows_at_most(sizes[1])


def _is_valid_rudy(unknown: _UnknownTable) -> bool:
    """Return whether a first row ``n m`` is followed by m different edges between n vertices.

    If the first row is n alone, any number of different edges may follow.
    """
    if not _row_count_suits_size_header(unknown):
        return False
    _, *edge_count = unknown.header_integers
    agrees = edge_count in ([], [len(unknown.numeric_body_rows)])
    if not agrees or not (graph := unknown.try_read_as("rudy")):
        return False
    return len({edge[:2] for edge in graph.edges}) == len(graph.edges)


def _is_symmetric_square(unknown: _UnknownTable) -> bool:
    """Return whether the table is a symmetric or triangular matrix.

    Its diagonal must be zero, unless a QUBO or Ising model is asked for, or negative entries
    suggest one.
    """
    if not (matrix := _as_square_matrix(unknown)):
        return False
    entries = set(matrix.edges)
    has_both_triangles = matrix.directed  # The reader takes a triangular matrix as undirected.
    if has_both_triangles and any((v, u, entry) not in entries for u, v, entry in entries):
        return False
    problem = unknown.file.user_options.problem
    is_signed = any(entry is not None and entry < 0 for *_, entry in entries)
    is_model = problem in QUADRATIC_PROBLEMS or (problem is None and is_signed)
    return is_model or all(u != v for u, v, _ in entries)


def _as_square_matrix(unknown: _UnknownTable) -> ParsedGraph | None:
    """Return the table read as a square matrix, or None if it is not plausibly one.

    Every vertex needs a name or a number. A few edges under a header may also form a square, and
    are ruled out. A single entry counts only if it is zero, or if a QUBO or Ising model is asked
    for.
    """
    rows = unknown.table.rows
    # A long table is ruled out unread. A row may also be one cell of digits, as in "011".
    widths = (max(len(cells), len(cells[0])) for _, cells in (*rows[:MAX_TITLE_ROWS], rows[-1]))
    widest = max(unknown.table.last_row_untrimmed_width, *widths)
    is_too_long = len(rows) > widest + MAX_TITLE_ROWS
    if is_too_long or not (matrix := unknown.try_read_as("matrix")):
        return None
    names = list(map(str, matrix.vertices))
    if len(names) == 1:
        # A 1 by 1 matrix is a lone number, or has a blank corner before its column's name.
        is_lone_number, has_blank_corner = len(rows) == 1, not rows[0].cells[0]
        is_written_as_matrix = is_lone_number or has_blank_corner
        is_model = unknown.file.user_options.problem in QUADRATIC_PROBLEMS
        return matrix if is_written_as_matrix and (is_model or not matrix.edges) else None
    has_unnamed_vertex = "" in names
    return None if has_unnamed_vertex or _may_be_header_of_edges(names) else matrix


def _may_be_header_of_edges(names: list[str]) -> bool:
    """Return whether the names above a square table are more likely an edge list's headings.

    That is so if they name an edge's ends or its weight, in a table narrow enough to be such a list
    with one column to spare. Names whose last letters are consecutive, such as u, v and w, may as
    well be the vertices of a matrix, and do not count.
    """
    first_three = names[:3]  # These would head the source, the target and the weight.
    if len(names) > len(first_three) + 1:
        return False
    if all(ord(b[-1]) - ord(a[-1]) == 1 for a, b in pairwise(first_three)):
        return False
    return bool(columns_named_as_ends(first_three) or columns_named_for("weight", first_three[1:]))


def _resembles_rudy(unknown: _UnknownTable) -> bool:
    """Return whether the table looks like a rudy edge list, even if its counts do not agree.

    Such a list starts with ``n m``, its numbers of vertices and edges. A table counts as one if
    most rows below that have three cells, or if a line with the number of instances comes first, as
    in OR-Library files. It also counts if the rudy reader refuses it although its vertices are
    numbered up to n, so that the user gets that reader's error.
    """
    sizes = unknown.header_integers
    if len(sizes) not in (1, 2) or not sizes[0]:
        return False
    top = unknown.rows_below_titles[1:SAMPLE_ROWS]
    widths = [len(cells) for _, cells in top if is_number(cells[0])] or [0]
    are_triples = len(sizes) == 2 and max(widths) == 3 and 2 * widths.count(3) > len(widths)
    if are_triples or is_or_library(unknown.rows_below_titles):
        return True
    # A row such as "1 2", whose m hardly exceeds its n, is more likely the first edge of a list.
    may_be_first_edge = sizes[-1] <= sizes[0] + 1
    if (
        not _row_count_suits_size_header(unknown)
        or may_be_first_edge
        or unknown.try_read_as("rudy")
    ):
        return False
    ends = {
        int(cell) for cells in unknown.numeric_body_rows for cell in cells[:2] if is_whole(cell)
    }
    vertex_count = max(ends, default=0) + (0 in ends)  # They are numbered from 0 or from 1.
    return vertex_count == sizes[0]


def _is_consistent_edge_list(unknown: _UnknownTable) -> bool:
    """Return whether the table is a list of edges that are all written in the same way.

    Each edge is listed once, or each in both directions. All have a weight or none has, only a QUBO
    or Ising model has loops, and no end of an edge is also listed alone.
    """
    if not (graph := _as_edge_list(unknown)):
        return False
    pairs = {edge[:2] for edge in graph.edges}
    loops = sum(u == v for u, v in pairs)
    mirrored = sum((v, u) in pairs for u, v in pairs) - loops
    alone = {cells[0] for _, cells in unknown.table.rows if len(cells) == 1}
    return (
        len(pairs) == len(graph.edges)
        and mirrored in (0, len(pairs) - loops)
        and len({weight is None for *_, weight in graph.edges}) < 2
        and (not loops or unknown.is_qubo_or_ising(graph))
        and alone.isdisjoint(str(end) for pair in pairs for end in pair)
    )


def _as_edge_list(unknown: _UnknownTable) -> ParsedGraph | None:
    """Return the table as a list of edges, or None if it cannot be one.

    It cannot if an end is a negative number or a fraction, or if it is meant as a QUBO or Ising
    model but has no coefficients.
    """
    if not (graph := unknown.try_read_as("edgelist")):
        return None
    if unknown.is_qubo_or_ising(graph) and all(weight is None for *_, weight in graph.edges):
        return None
    has_impossible_name = any(
        name < 0 if isinstance(name, int) else _NEGATIVE_OR_FRACTION.fullmatch(str(name))
        for name in graph.vertices
    )
    return None if has_impossible_name else graph


def _resembles_metis(unknown: _UnknownTable) -> bool:
    """Return whether ``n m`` stands above n rows that differ in length.

    Such a table is taken for METIS even if it is damaged, so that its reader names the fault.
    """
    is_ragged = _may_be_metis(unknown) and len(set(map(len, unknown.numeric_body_rows))) > 1
    return is_ragged and len(unknown.numeric_body_rows) == unknown.header_integers[0]


def _resembles_matrix(unknown: _UnknownTable) -> bool:
    """Return whether the table should be read as a matrix, though it may not be symmetric.

    A valid square matrix should if it is too wide for an edge list, if its diagonal is zero, or if
    a QUBO or Ising model is asked for. A wide and nearly square table that the matrix reader
    refuses also counts, so that the user gets that reader's error.
    """
    matrix, is_wide = _as_square_matrix(unknown), _is_wide_and_nearly_square(unknown)
    if matrix is None:
        # Reading gives None if the reader refuses the table. It is slow, so it is tried last.
        return is_wide and unknown.try_read_as("matrix") is None
    is_model = unknown.file.user_options.problem in QUADRATIC_PROBLEMS
    return is_wide or is_model or all(u != v for u, v, _ in matrix.edges)


def _is_wide_and_nearly_square(unknown: _UnknownTable) -> bool:
    """Return whether a table is square to within one row, and unlike an edge list of 3 columns."""
    if unknown.has_edge_list_header:
        return False
    table, rows = unknown.table, unknown.rows_below_titles
    width = max(len(row.cells) for row in rows[-3:])  # The very last row may be cut off.
    # A triangle that has lost its last row is padded with empty cells to one column more than it
    # has rows. Cells that are separated by spaces cannot be empty.
    padded_width = table.last_row_untrimmed_width
    if table.delimiter != " " and padded_width > width and len(rows) == padded_width - 1:
        return True
    # A matrix's row may start with a name, so it is known by three or more cells that end in two
    # numbers. Titles and most headers do not.
    are_numeric = (len(cells) > 2 and all(map(is_number, cells[-2:])) for _, cells in table.rows)
    return width > 3 and abs(width - sum(are_numeric)) <= 1


# Each layout with a test for it. The first that passes is how a table is read.
_LAYOUT_TESTS_IN_ORDER: tuple[tuple[str, Callable[[_UnknownTable], bool]], ...] = (
    ("mtx", _is_matrix_market),
    ("metis", _is_valid_metis),
    ("rudy", _is_valid_rudy),
    ("matrix", _is_symmetric_square),
    ("rudy", _resembles_rudy),
    ("edgelist", _is_consistent_edge_list),
    ("metis", _resembles_metis),
    ("matrix", _resembles_matrix),
)


def _are_three_edges(unknown: _UnknownTable) -> bool:
    """Return whether a square of three rows of numbers is also three different edges."""
    rows = unknown.table.rows
    if len(rows) != 3 or not all(is_number(row.cells[0]) for row in rows):
        return False
    graph = _as_edge_list(unknown)
    return graph is not None and len({(u, v) for u, v, _ in graph.edges if u != v}) == 3


def _vertices_and_edges(graph: ParsedGraph) -> object:
    """Return a parsed graph's vertices and undirected weighted edges, to compare two readings."""
    return graph.vertices, {(frozenset((u, v)), 1 if w is None else w) for u, v, w in graph.edges}


def detect_format(file: InputFile) -> str | None:
    """Return the format that a file's content announces, such as "gml", or None for a table."""
    text = file.text
    if file.dimod_bytes:
        return "bqm"
    if _XML_START.match(text):
        return "graphml"
    rows = list(itertools.islice(file.rows_of_words(comment_marks="%"), SAMPLE_ROWS))
    if rows and are_graph6_rows(rows):
        return "graph6"
    if JSON_START.match(text):
        return "json"
    if named := format_of_p_line(file, rows):
        return named
    start = text[:_SAMPLE_CHARACTERS]
    for name, pattern in _KEYWORD_PATTERN_BY_FORMAT.items():
        if re.search(pattern, start, re.IGNORECASE | re.MULTILINE):
            return name
    if banner := MATRIX_MARKET_BANNER.search(start):
        is_dense = "array" in banner[1].lower()
        return "mtx" if is_dense or has_line_of_sizes(start, rows) else "edgelist"
    _refuse_unsupported(file)
    # A radius means a table of points. Otherwise the rows may be SAT clauses without a header.
    return None if file.user_options.radius else format_of_clauses(file)
