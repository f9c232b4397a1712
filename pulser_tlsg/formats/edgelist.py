"""Tables that list edges: plain, below a line of sizes as in rudy files, or as adjacency lists."""

from __future__ import annotations

import functools
import itertools
import re
import unicodedata
from collections import Counter, defaultdict
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.errors import option
from pulser_tlsg.formats.columns import (
    FILLER_WORDS,
    MISSING_VALUES,
    UNMISTAKABLE_END_NAMES,
    USUAL_END_NAMES,
    WORD_FOR_TOTAL,
    Records,
    columns_named_as_ends,
    columns_named_for,
    counts_up_from_0_or_1,
    find_records,
    normalize_name,
)
from pulser_tlsg.formats.input_file import (
    NAN_OR_INFINITY,
    QUADRATIC_PROBLEMS,
    IndexedEdges,
    ParsedGraph,
    Row,
    check_edge_count,
    clipped_repr,
    int_or_text_labels,
    is_number,
    is_whole,
    warn_of_triangle,
)
from pulser_tlsg.formats.tables import Table
from pulser_tlsg.problems.reduction import Number

_BLANK_INDEX = -1
_COEFFICIENT_NAMES = ("value", "val", "coefficient", "coeff", "coef", "bias")
_ARROWS = {"--", "->", "<->", "→"}
# The number of vertices, as SNAP, KONECT and the Network Repository give it.
_VERTEX_COUNT_COMMENT = re.compile(
    r"(?im)^nodes: *(\d+)\s+edges|\A(?:a?sym |MatrixMarket)(?s:.*)^(?:(\d+) \2 \d+|\d+ (\d+) \3)$"
)


def read_edgelist(table: Table) -> ParsedGraph:
    """Read an edge list: two names and an optional weight in each row, or a vertex alone.

    It may be as people, SNAP, KONECT, networkx, pandas, R, Gephi or dimod write it.
    """
    records = _edge_records(table)
    tails, heads = records.cells_for_role("source"), records.cells_for_role("target")
    # In KONECT's bipartite files, each column numbers its own vertices.
    if table.comments_above and re.fullmatch(r"bip \w+", table.comments_above[0]):
        tails, heads = [u and f"L{u}" for u in tails], [v and f"R{v}" for v in heads]
    names, ends = _index_names(tails, heads)
    weights = _edge_weights(records)
    if (ends == _BLANK_INDEX).any():
        is_edge = _has_both_ends(records, tails, heads, weights)
        ends, weights = ends[is_edge], list(itertools.compress(weights, is_edge))
    labels = list(int_or_text_labels(names).values())
    edges = IndexedEdges(labels, ends, weights)
    graph = ParsedGraph(dict.fromkeys(labels), edges, may_omit_isolated_vertices=True)
    if len(graph.vertices) < len(labels):
        # Two names, such as 1 and 1.0, are one vertex. The indices in `ends` then no longer match
        # the graph's vertices, so the edges are listed by their labels.
        graph.edges = list(edges)
    if not graph.edges and not (records.header and graph.vertices):
        cause = "Each row must be 'FROM TO [WEIGHT]', with spaces, tabs, commas or semicolons."
        raise table.file.error(f"there are no edges. {cause}", table.rows[0].line)
    for column, name in enumerate(records.column_names):
        if normalize_name(name) == "type":  # Gephi's column says "Directed" or "Undirected".
            graph.directed = "directed" in map(str.lower, records.column(column))
    records.warn_of_unused_columns(needed_roles=("source", "target"))
    _warn_of_suspicious_name(records, names)
    if given := [weight for weight in weights if weight is not None]:
        # Negative numbers with a diagonal are the signs of a QUBO.
        is_qubo = min(given) < 0 and any(w for u, v, w in graph.edges if u == v)
        column = records.column_of_role["weight"]
        name = records.name_of_column(column)
        place = f"the column {clipped_repr(name) if records.header else f'number {column + 1}'}"
        graph.choose_default_problem(table.file, subject_of_warning=place, is_qubo=is_qubo)
    _apply_vartype_direction_and_size_comments(table, graph)
    return graph


def _edge_records(table: Table) -> Records:
    """Return an edge list's rows, without remarks and totals, and with its columns identified."""
    first_names = tuple(map(normalize_name, table.rows[0].cells[:2]))
    if len(table.rows) == 1 and first_names in UNMISTAKABLE_END_NAMES:
        raise table.file.error("there is a header, but no edges below it.", table.rows[0].line)
    records = find_records(table, functools.partial(_is_edge_header, table))
    if not records.column_of_role.keys() >= {"source", "target"}:
        (_assign_named_columns if records.header else _assign_unnamed_columns)(records)
    records.drop_lone_remarks(lone_cell_may_be_vertex=True)
    # A last row that starts blank or like "Total" may hold sums. No vertex's row is dropped.
    if records.rows and (not (last := records.rows[-1].cells[0]) or WORD_FOR_TOTAL.fullmatch(last)):
        records.drop_total_rows(_end_names(records.rows[:-1]) - {""})
    return records


def _index_names(tails: list[str], heads: list[str]) -> tuple[list[str], NDArray[np.intp]]:
    """Return the distinct names as they first appear, and the two indices in them of each edge.

    An empty cell is no name, and gets the index `_BLANK_INDEX`.
    """
    # Looking up a new name gives it the next index.
    index = defaultdict(itertools.count().__next__, {"": _BLANK_INDEX})
    cells = itertools.chain.from_iterable(zip(tails, heads, strict=True))
    ends = np.fromiter(map(index.__getitem__, cells), np.intp, 2 * len(tails))
    del index[""]
    return list(index), ends.reshape(-1, 2)


def _has_both_ends(
    records: Records, tails: list[str], heads: list[str], weights: list[Number | None]
) -> list[bool]:
    """Return whether each row of an edge list has both ends, and refuse a damaged row.

    The lists have an entry for each row. A row that is no edge must be one vertex without a weight.
    """
    for row, u, v, weight in zip(records.rows, tails, heads, weights, strict=True):
        if not (u and v) and (weight is not None or not (u or v)):
            raise records.file.error("an end of the edge is missing.", row.line)
    return [bool(u and v) for u, v in zip(tails, heads, strict=True)]


def _is_edge_header(table: Table, cells: list[str], below: list[Row]) -> bool:
    """Return whether a row's cells are the header of an edge list, given the rows below.

    They must name the two ends, and not be an edge themselves, as "u v" or "x1 x2" may be.
    """
    ends = columns_named_as_ends(cells)
    if ends is None or any(map(is_number, cells)) or not below:
        return False
    tail, head = (cells[end] for end in ends)
    if len(cells) > 2 or (normalize_name(tail), normalize_name(head)) in UNMISTAKABLE_END_NAMES:
        # Words between spaces that outnumber the table's columns are a sentence.
        return table.delimiter != " " or len(cells) <= len(table.column_is_numeric)
    others = {cell for row in below if row.cells != cells for cell in row.cells[:2]}
    # The row is an edge if vertices below have its names, or similar ones such as "x3" or "w".
    if not others.isdisjoint(cells):
        return False
    return not _are_named_like_vertices(tail, head, others)


def _are_named_like_vertices(tail: str, head: str, vertices: set[str]) -> bool:
    """Return whether two supposed column headings are named like some of the ``vertices``.

    If so, their row may be an edge and no header. Only headings that differ in their last character
    alone, such as "x1 x2" or "u v", are compared.
    """
    stem = tail[:-1]
    if stem != head[:-1]:
        return False
    if not stem:
        # All single letters are treated like the header "u v". Vertices a and b may well stand
        # under that, but letters near u and v in the alphabet suggest that those are vertices too.
        return any(re.fullmatch("[stwxyz]", name) for name in vertices)
    # A vertex is alike if it has the same stem, or is a capital and a digit, as "B1" after "A1 A2".
    similar_name = rf"{re.escape(stem)}.|[A-Z]\d"
    return any(re.fullmatch(similar_name, name) for name in vertices)


def _assign_named_columns(records: Records) -> None:
    """Find the columns of an edge list's source, target and weight from its header.

    Without known names, the ends are the first two columns after any row numbers. If just one other
    column is numeric, it is the weight when the problem has weights on its edges, or when the
    header only numbers the columns. A warning is given if the roles are a guess, or if the header
    may itself be an edge.
    """
    file, names = records.file, records.column_names
    keys = [normalize_name(name) for name in names]
    has_row_numbers = keys[0] in ("", "unnamed0", "index")  # pandas gives its index these names.
    first = 1 if has_row_numbers else 0
    named_ends = columns_named_as_ends(names)
    tail, head = named_ends or (first, first + 1)
    weights = columns_named_for("weight", names)
    weights = weights or [i for i, key in enumerate(keys) if key in _COEFFICIENT_NAMES]
    has_source = head < len(keys) and head not in weights and records.assign_role("source", [tail])
    if not (has_source and records.assign_role("target", [head])):
        cause = f"no two columns name the ends of an edge. Name them with {option('columns')};"
        remedy = f"a table of vertex weights goes in {option('weights')}."
        raise file.error(f"{cause} {remedy}", records.first_line)
    has_named_weight = records.assign_role("weight") or records.assign_role("weight", weights)

    # pandas numbers the columns that have no names, and their order is then the usual one.
    is_numbered = keys[head].isdigit()
    others = records.columns_without_role()
    # Taking the first two columns for the ends is a guess only if there are others to choose from.
    is_guess = not named_ends and not is_numbered and any(i >= first for i in others)
    numeric = [i for i in others if records.is_numeric(i) and keys[i] not in ("", "id")]
    if len(numeric) == 1 and not has_named_weight:
        if is_numbered or file.user_options.problem in QUADRATIC_PROBLEMS:
            records.assign_role("weight", numeric)
        elif file.user_options.problem == "maxcut":  # A cut may also be meant without weights.
            records.assign_role("weight", numeric)
            is_guess = True
    if not is_numbered and not any(records.table.column_is_numeric):
        is_guess |= _header_may_be_edge(
            records, names[tail], names[head], has_row_numbers=has_row_numbers
        )
    if is_guess:
        records.warn_of_guessed_roles(f"{records.table.quote_row(names)} was read as a header")


def _header_may_be_edge(records: Records, tail: str, head: str, *, has_row_numbers: bool) -> bool:
    """Return whether the names ``tail`` and ``head`` above columns of words may be an edge.

    They may if they are no usual names for an edge's ends. They also may if one of them recurs in
    the first column, unless that column holds row numbers and not vertices.
    """
    keys = normalize_name(tail), normalize_name(head)
    stem = FILLER_WORDS.sub(r"\1", keys[0])  # "node1" leaves "1", and "vertex_a" leaves "a".
    is_usual = keys in USUAL_END_NAMES or stem in ("", "1", "a", "i", "u")
    recurs = not has_row_numbers and any(row.cells[0] in (tail, head) for row in records.rows)
    return not is_usual or recurs


def _assign_unnamed_columns(records: Records) -> None:
    """Take the columns of an edge list without a header as 'FROM TO [WEIGHT]', or refuse it.

    A row is refused for more cells, for a word as its weight, or for an arrow between its ends.
    KONECT's fourth column, a time, is dropped. A first row that may be a header gives a warning.
    """
    table, file = records.table, records.file
    has_four_numbers = table.column_is_numeric == (True,) * 4
    # KONECT's files start with a comment.
    if has_four_numbers and file.text.lstrip().startswith("%"):
        records.rows = [Row(line, cells[:3]) for line, cells in records.rows]
    widest = max(records.row_widths, default=0)
    third_cells = set(records.column(2)) - {""} if widest > 2 else set()
    third_words = {
        cell for cell in third_cells if not is_number(cell) and not NAN_OR_INFINITY.fullmatch(cell)
    }
    # A workbook's formula without a result may be a weight. `_edge_weights` reports it.
    third_words -= file.uncalculated_formulas.keys()
    has_arrows = any(arrow in file.text for arrow in _ARROWS)
    may_have_bad_row = widest > 3 or third_words or has_arrows  # Else a long file is not scanned.
    for line, cells in records.rows if may_have_bad_row else ():
        is_arrow = _ARROWS.intersection(cells[1:2])
        if len(cells) > 3 or third_words.intersection(cells[2:]) or is_arrow:
            remedy = f"Quote names with spaces, or give {option('columns')} or {option('format')}."
            raise file.error(f"{table.quote_row(cells)} is not 'FROM TO [WEIGHT]'. {remedy}", line)
    edges = records.rows
    if 1 in records.row_widths:  # A row of one cell is an isolated vertex.
        edges = [row for row in edges if len(row.cells) > 1]
    # Rows of mixed length whose third cells are all vertices may be an adjacency list. The first
    # row may be a header or the graph's sizes, so its cells are not counted as vertices.
    if {2, 3} <= records.row_widths and third_cells <= _end_names(edges[1:]):
        cause = "only some rows have a third number, which may be a weight or a neighbour."
        remedy = f"Give every edge a weight, or pass {option('format', 'adjlist')}."
        raise file.error(f"{cause} {remedy}", next(row.line for row in edges if row.cells[2:]))
    records.column_of_role.update(source=0, target=1)
    if third_cells:
        records.column_of_role["weight"] = 2
    if len(edges) > 1:
        _warn_of_possible_header(records, edges)


def _warn_of_possible_header(records: Records, edges: list[Row]) -> None:
    """Warn if the first of these ``edges`` may be a header, or the first column may count rows."""
    table, first = records.table, edges[0].cells
    # pandas numbers both the columns and the rows of a CSV file from 0. It takes three rows to
    # tell that from chance.
    may_be_from_pandas = table.delimiter == "," and len(edges) > 2 and first[0] == "0"
    may_number_columns = (
        may_be_from_pandas and counts_up_from_0_or_1(first) and not _has_end_among(edges[1:], ["0"])
    )
    if _differs_like_header(first, edges[1:]) or may_number_columns:
        header = option("columns", f"source={first[0]},target={first[1]}")
        records.warn_of_guessed_roles(
            f"{table.quote_row(first)} was read as data, and not as in {header}"
        )
    elif may_be_from_pandas and _first_column_counts_rows(records):
        records.warn_of_guessed_roles(
            "the first column counts the rows, but was read as an end of the edges"
        )


def _differs_like_header(first: list[str], below: list[Row]) -> bool:
    """Return whether an edge list's ``first`` row differs from the edges below as a header would.

    It must hold words that name no end of those edges. That is enough if the vertices below recur.
    Otherwise they must all share a style of name, such as a capital letter, that its words lack.
    """
    # One or two characters are too few for a word, and are taken for a vertex's name.
    are_words = not is_number(first[-1]) and any(len(cell) > 2 for cell in first)
    if not are_words or _has_end_among(below, first[:2]):
        return False
    names = _end_names(below)
    vertices_recur_between_edges = len(below) > 1 and len(names) < 2 * len(below)
    if vertices_recur_between_edges:
        return True
    styles = set(map(_name_style, names))
    return len(styles) == 1 and styles.isdisjoint(map(_name_style, first[:2]))


def _first_column_counts_rows(records: Records) -> bool:
    """Return whether the first of three columns of whole numbers may just number the rows."""
    # A path's edges 1 2, 2 3, ... count up too, but there each starts where the last one ended.
    tails = records.column(0)
    is_counted = counts_up_from_0_or_1(tails) and tails[1:] != records.column(1)[:-1]
    return is_counted and all(map(is_whole, records.column(2)))


def _end_names(edges: list[Row]) -> set[str]:
    """Return the names of these edges' ends, which are the first two cells of each row."""
    return {end for row in edges for end in row.cells[:2]}


def _has_end_among(edges: list[Row], names: list[str]) -> bool:
    """Return whether any of the names is an end of one of the edges."""
    return any(cells[0] in names or cells[1] in names for _, cells in edges)


def _name_style(name: str) -> str:
    """Return "code" for a name such as 'a' or 'M12', and else the case of its first letter."""
    if len(name) < 2 or any(map(str.isdigit, name)):
        return "code"
    return "capital" if name[0].isupper() else "small"


def _edge_weights(records: Records) -> list[Number | None]:
    """Return the weight in each row of an edge list, or None where there is none.

    The error for a weight such as "NaN" is only recorded, and `read` raises it if the problem uses
    the weights of edges.
    """
    if "weight" not in records.column_of_role:
        return [None] * len(records.rows)
    file, cells = records.file, records.cells_for_role("weight")
    # Each spelling is parsed once, and messages name the first line that has it.
    # Going backwards lets that line overwrite the later ones.
    lines = map(attrgetter("line"), reversed(records.rows))
    first_lines = dict(zip(reversed(cells), lines, strict=True))
    given = []  # The (line, text) of each spelling that should be a number.
    for line, cell in sorted(zip(first_lines.values(), first_lines, strict=True)):
        if cell in file.uncalculated_formulas:
            file.defer_error(file.uncalculated_formula_error(cell), topic="edge weights")
        elif not cell[-1:].isdigit() and (  # A final digit quickly rules out both.
            cell.lower() in MISSING_VALUES or NAN_OR_INFINITY.fullmatch(cell)
        ):
            fault = file.error(f"{clipped_repr(cell)} is not a finite number.", line)
            file.defer_error(fault, topic="edge weights")
        elif cell:
            given.append((line, cell))
    numbers = dict(zip((cell for _, cell in given), records.table.parse_column(given), strict=True))
    weights = list(map(numbers.get, cells))
    if given and len(given) < len(first_lines):
        rows = (row for row, weight in zip(records.rows, weights, strict=True) if weight is None)
        if unweighted := next((row.line for row in rows if len(row.cells) > 1), None):
            cause = "this edge has no weight, unlike others. It counts as 1."
            file.warn(cause, unweighted, topic="edge weights")
    return weights


def _warn_of_suspicious_name(records: Records, names: list[str]) -> None:
    """Warn of one vertex of an edge list that may be a mistake, unless ``columns`` is given."""
    file = records.file
    if not file.user_options.columns and (suspect := _suspicious_name(names, records)):
        name, reason = suspect
        line = next((row.line for row in records.rows if name in row.cells), None)
        file.warn(f"{clipped_repr(name)} was read as a vertex, though {reason}.", line)


def _suspicious_name(names: list[str], records: Records) -> tuple[str, str] | None:
    """Return a name that looks like a footer, a measurement or a typo, with the reason, or None."""
    not_digits = [name for name in names if not (name.isdigit() and name.isascii())]
    words, spellings = [name for name in not_digits if not is_number(name)], dict[str, str]()
    # A few words among many numbers are more likely a footer than vertices.
    if 0 < len(words) <= 3 and len(names) > 2 * len(words):
        return words[0], "the others are numbers. If the line is no data, start it with '# '"
    # Distinct names with one number each are more likely a table of vertex weights than edges.
    has_named_ends = columns_named_as_ends(records.column_names)
    is_name_and_number = records.table.column_is_numeric == (False, True) and not has_named_ends
    if is_name_and_number and len(set(records.column(0))) == len(records.rows) > 1:
        return records.column(1)[-1], f"each name has one number, as a file for {option('weights')}"
    # A fraction in a bare table of numbers suggests coordinates, or the entries of a matrix.
    for name in not_digits if not words and not records.header else ():
        if isinstance(int_or_text_labels([name])[name], str):  # A number that is no plain integer.
            return name, f"it is a fraction. Points need {option('radius')}, and a matrix is square"
    # Last, look for two words that differ only in case, spacing or a final full stop. Names of
    # one or two letters, such as "a" and "A", often differ so on purpose.
    for word in words:
        key = " ".join(unicodedata.normalize("NFKC", word).casefold().split()).rstrip(".")
        if len(key) > 2 and spellings.setdefault(key, word) != word:
            other = clipped_repr(spellings[key])
            return word, f"there is also {other}. If they are one, spell them alike"
    return None


def _apply_vartype_direction_and_size_comments(table: Table, graph: ParsedGraph) -> None:
    """Apply what the comments above an edge list say of it.

    dimod's ``vartype`` makes it a QUBO or an Ising model. The comments of SNAP and KONECT may say
    that it is directed, and give the number of vertices, so that isolated ones can be added.
    """
    file, comments = table.file, "\n".join(table.comments_above)
    if vartype := re.search(r"(?im)^vartype\s*[=:]\s*(binary|spin)", comments):
        graph.possible_problems = ("qubo",) if vartype[1].lower() == "binary" else ("ising",)
        file.withdraw_warnings(topic="default problem")
    # SNAP says "Directed graph", and KONECT "asym".
    graph.directed |= bool(re.search(r"(?m)^(Directed graph|asym )", comments))
    if not (found := _VERTEX_COUNT_COMMENT.search(comments)):
        return
    size = file.parse_count(next(filter(None, found.groups())), "vertices", line=1)
    first = 0 if 0 in graph.vertices else 1
    numbers = range(first, first + size)
    if all(type(vertex) is int and vertex in numbers for vertex in graph.vertices):
        graph.vertices.update(dict.fromkeys(numbers))
    elif size > len(graph.vertices):
        cause = f"a comment announces {size} vertices, but the edges name {len(graph.vertices)}."
        file.warn(f"{cause} Put each isolated vertex on a line of its own.")


def read_rudy(table: Table) -> ParsedGraph:
    """Read ``n m`` and then ``i j [weight]``, as in rudy, Gset, Biq Mac, MQLib and QOBLIB.

    A third number beside ``n m`` is the model's offset, and vertices count from 0 if 0 occurs.
    As a QUBO, the entries are one triangle of a symmetric matrix, so that each coupling counts
    twice, unless some pair is listed in both orders.
    """
    file, rows = table.file, table.rows_below_titles()
    table.warn_of_skipped_titles(len(table.rows) - len(rows))
    header, body = _first_instance(table, [rows[0], *file.without_trailing_text(iter(rows[1:]))])
    size = file.parse_count(header.cells[0], "vertices", header.line)
    first = 0 if any("0" in row.cells[:2] for row in body) else 1
    graph = ParsedGraph.with_numbered_vertices(size, first)
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0] if body else 2
    for line, cells in body:
        if len(cells) != width or width not in (2, 3):
            raise file.error("every edge must be 'FROM TO WEIGHT', or every one 'FROM TO'.", line)
    weights = table.parse_column([(line, cells[2]) for line, cells in body if width == 3])
    for (line, cells), weight in itertools.zip_longest(body, weights):
        u, v = (file.parse_vertex(cell, size, line, first=first) for cell in cells[:2])
        graph.add_edge(u, v, weight)
    if len(header.cells) > 1:
        announced = file.parse_count(header.cells[1], "edges", header.line)
        check_edge_count(file, header.line, announced, graph)
    if len(header.cells) > 2:
        graph.offset = file.parse_number(header.cells[2], header.line)
    pairs = {edge[:2] for edge in graph.edges}
    graph.couplings_count_twice = not any(u != v and (v, u) in pairs for u, v in pairs)
    # A header of n alone does not show that the file follows this convention. An Ising model is
    # not affected, since it counts each listed coupling once.
    is_doubtful = len(header.cells) == 1 and file.user_options.problem != "ising"
    if graph.couplings_count_twice and is_doubtful:
        warn_of_triangle(file, ambiguous_feature="a size alone", counted="twice")
    if is_qubo_from_zimpl(table):
        graph.possible_problems = ("qubo",)
    elif weights:
        has_loops = any(u == v for u, v in pairs)  # Loops suggest a QUBO's linear terms.
        graph.choose_default_problem(
            file, subject_of_warning="the column number 3", is_qubo=has_loops
        )
    return graph


def is_qubo_from_zimpl(table: Table) -> bool:
    """Return whether the table is a ``.qs`` file, in which Zimpl writes QOBLIB's QUBOs."""
    return any(
        line.startswith(("Vars Non-zeros", "ObjectiveOffset")) for line in table.comments_above
    )


def _first_instance(table: Table, rows: list[Row]) -> tuple[Row, list[Row]]:
    """Return the line of sizes of a rudy file, and the rows of its edges.

    A file of the OR-Library holds several instances, of which the first is taken. Zimpl adds an
    offset as a third number to the sizes.
    """
    header, body = rows[0], rows[1:]
    if is_or_library(rows):
        header, body = rows[1], rows[2:]
        end = next((index for index, row in enumerate(body) if len(row.cells) == 2), None)
        if end is not None:
            table.file.warn_of_more_instances(body[end].line, "instances")
            body = body[:end]
    elif body and len(header.cells) == len(body[0].cells) == 1:
        # The two sizes are on lines of their own.
        header, body = Row(header.line, header.cells + body[0].cells), body[1:]
    if len(header.cells) > (3 if is_qubo_from_zimpl(table) else 2):
        raise table.file.error("the header must be 'VERTICES EDGES'.", header.line)
    return header, body


def is_or_library(rows: list[Row]) -> bool:
    """Return whether the rows start as in the OR-Library: a count, ``n m``, and then ``i j c``."""
    widths = [len(row.cells) for row in rows[:3]]
    return widths == [1, 2, 3] and all(map(is_whole, rows[0].cells + rows[1].cells))


def read_adjlist(table: Table) -> ParsedGraph:
    """Read an unweighted adjacency list: in each row a vertex, perhaps ":", and its neighbours."""
    graph = ParsedGraph({})
    for line, (first, *neighbours) in table.rows:
        vertex = first.removesuffix(":")
        if not vertex:
            raise table.file.error("the row does not start with a vertex.", line)
        graph.vertices[vertex] = None
        for other in neighbours:
            if other not in ("", ":"):
                graph.add_edge(vertex, other, None)
    graph.vertices.update((other, None) for _, other, _ in graph.edges)
    graph.relabel(int_or_text_labels(map(str, graph.vertices)))
    return graph
