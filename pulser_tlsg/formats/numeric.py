"""The formats that hold only numbers, as benchmark libraries publish them.

They are DIMACS graphs and clauses, qbsolv, rudy, dense square matrices and Matrix Market.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from itertools import takewhile, zip_longest

from pulser_tlsg.errors import option
from pulser_tlsg.formats.columns import TOTAL, counts_up
from pulser_tlsg.formats.source import (
    GRAPH_PROBLEMS,
    QUADRATIC_PROBLEMS,
    Edge,
    Formula,
    Network,
    Row,
    Source,
    is_number,
    is_whole,
    shown,
    typed_labels,
)
from pulser_tlsg.formats.tables import MAX_TITLE_ROWS, Table
from pulser_tlsg.problems.reduction import Number

# Their lines would pass for edges and weights, but mean something else.
_NOT_GRAPHS = ("cnf", "wcnf", "qubo", "hs", "min", "asn", "aux")
# DIMACS's ``p`` line, after a line feed, which is found much faster than the start of a line.
# The group is the word for the kind of problem, if it has one.
_P_LINE = re.compile(r"(?i)\n[^\S\n]*+p[^\S\n]++(?:([a-z][\w-]*+)[^\S\n]++\w++|\d++)[^\S\n]++\d")


_WORDS_FOR_ENTRIES = {"": "0", "-": "0", "false": "0", "true": "1"}
BANNER = re.compile(r"^[ \t]*%{1,2} ?matrixmarket\b(.*)", re.IGNORECASE | re.MULTILINE)
_CNF_HEADER = "p cnf VARIABLES CLAUSES"
_QBSOLV_HEADER = "p qubo TOPOLOGY VARIABLES DIAGONALS COUPLERS"


def format_of_p_line(source: Source, rows: list[Row]) -> str | None:
    """Return the format that a DIMACS-like ``p`` line announces, or None.

    A line such as 'p 1 2' may also be an edge, so it counts only beside rows that start with ``e``,
    ``a`` or ``n``. A file of ``e`` rows is DIMACS even without the line.
    """
    header = _P_LINE.search(f"\n{source.text}")
    # The word after the p, which is empty if a number follows, and None without such a line.
    kind = (header[1] or "").lower() if header else None
    if kind in ("cnf", "wcnf", "qubo"):
        return "qbsolv" if kind == "qubo" else kind
    uncommented = [row.cells for row in rows if row.cells[0][0] not in "cC"]
    dimacs_rows = [
        w for w in uncommented if w[0].lower() in ("e", "a", "n") and len(w) > 2 and is_whole(w[1])
    ]
    if header and kind is not None:
        p_index = next((i for i, words in enumerate(uncommented) if words[0].lower() == "p"), 0)
        is_first = p_index < MAX_TITLE_ROWS and not any(
            is_number(w[-1]) for w in uncommented[:p_index]
        )
        if dimacs_rows or (kind and (is_first or kind in ("edge", "col", "td", "tw"))):
            return "dimacs"
    # With its header damaged or missing, it is refused by name.
    if any(
        len(words) > 2 and words[:2] in (["p", "edge"], ["p", "cnf"]) for words in uncommented[:1]
    ):
        return "cnf" if uncommented[0][1] == "cnf" else "dimacs"
    edges = [words for words in dimacs_rows if words[0].lower() == "e" and is_whole(words[2])]
    return "dimacs" if len(edges) > 1 and len(dimacs_rows) >= len(uncommented) - 1 else None


def _problem_line(source: Source, rows: Iterator[Row], example: str) -> Row:
    """Consume the rows up to DIMACS's ``p`` line, and return its further words in lower case.

    A title may precede it, but no data such as "e 1 2". ``example`` is the line that errors show.
    """
    for line, words in rows:
        if words[0].lower() == "p" and len(words) > 1 and any(map(is_whole, words)):
            return Row(line, [word.lower() for word in words[1:]])
        if len(words) > 1 and len(words[0]) <= 2 and all(map(is_number, words[1:])):
            raise source.error(line, f"data come before the header, '{example}'.")
    raise source.error(None, f"the header is missing. Add a first line '{example}'.")


def read_dimacs(source: Source) -> Network:
    """Read a DIMACS graph on the vertices 1 to n, with weights from ``n`` or ``v`` lines.

    PACE's files are the same without the ``e`` before each edge.
    """
    rows = source.rows(comments="cC%")
    header_line, header = _problem_line(source, rows, "p edge VERTICES EDGES")
    kind = "edge" if is_number(header[0]) else header.pop(0)
    if kind in _NOT_GRAPHS:
        raise source.error(header_line, f"'p {kind}' does not announce a plain graph.")
    if len(header) < (3 if kind == "ocr" else 2):
        raise source.error(header_line, "the header must be 'p edge VERTICES EDGES'.")
    size = source.count(header_line, header[0], "vertices")
    if kind == "ocr":  # PACE's crossing minimisation counts the two sides of a bipartite graph.
        size += source.count(header_line, header.pop(1), "vertices")
    announced = source.count(header_line, header[1], "edges")
    network = Network.numbered(size)
    has_coordinates = False
    for line, words in source.without_trailing_text(rows):
        key = "e" if is_whole(words[0]) else words.pop(0).lower()
        if key in ("e", "a") and len(words) in (2, 3):
            u, v = source.vertex(line, words[0], size), source.vertex(line, words[1], size)
            weight = source.number(line, words[2]) if len(words) == 3 else None
            network.add_edge(u, v, weight)
            network.directed |= key == "a"
        elif key in ("d", "x") or (key == "v" and has_coordinates) or (key, kind) == ("n", "max"):
            # Geometry, a generator's parameters, and the terminals of a flow.
            has_coordinates |= key == "d"
        elif key in ("n", "v") and len(words) == 2:
            vertex, weight = source.vertex(line, words[0], size), source.number(line, words[1])
            if network.vertices[vertex] not in (None, weight):
                raise source.error(line, f"vertex {vertex} already has another weight.")
            network.vertices[vertex] = weight
        elif key == "p":
            source.warn_of_more_instances(line)
            break
        else:
            forms = "'e FROM TO [WEIGHT]', 'n VERTEX WEIGHT' and 'c COMMENT'"
            raise source.error(line, f"{shown(' '.join([key, *words]))} is none of {forms}.")
    _check_edge_count(source, header_line, announced, network)
    return network


def _check_edge_count(source: Source, line: int, announced: int, network: Network) -> None:
    """Check the number of edges against a header, which may count each once or twice."""
    listed = len(network.edges)
    if announced == listed:
        return
    if announced == 2 * listed:
        cause = f"the header announces {announced} edges, twice those listed, as some writers do."
        source.warn(line, f"{cause} Check that the file is not cut off.")
    elif announced != len({frozenset(edge[:2]) for edge in network.edges}):
        source.check_count(line, announced, listed, "edges")


def read_clauses(source: Source, *, weighted: bool) -> Formula:
    """Read DIMACS CNF, or WCNF in its old form with a header or its new one without.

    If there is no header, ``weighted`` says whether each clause starts with a weight or with ``h``.
    In the old form, a clause is hard if it weighs as much as the header's last number.
    """
    # SATLIB's files end in a line with % and one with 0.
    rows: Iterator[Row] = takewhile(lambda row: row.cells != ["%"], source.rows(comments="cC"))
    header_line, variable_count, clause_count, hard_weight = 0, None, None, None
    if re.search(r"^[ \t]*+p[ \t]", source.text, re.IGNORECASE | re.MULTILINE):
        header_line, header = _problem_line(source, rows, _CNF_HEADER)
        weighted = header[0] == "wcnf"
        if header[0] not in ("cnf", "wcnf") or not 3 <= len(header) <= (4 if weighted else 3):
            raise source.error(header_line, f"the header must be '{_CNF_HEADER}', or 'p wcnf ...'.")
        variable_count = source.count(header_line, header[1], "variables")
        clause_count = source.count(header_line, header[2], "clauses")
        hard_weight = source.number(header_line, header[3]) if len(header) > 3 else None
        rows = source.without_trailing_text(rows)
    formula = Formula(variable_count or 0, [], [] if weighted else None, [])
    for line, weight, literals in _clauses(
        source, rows, weighted, has_count=clause_count is not None
    ):
        if not literals and not weighted and len(formula.soft) == clause_count:
            continue  # A last 0 closes the file.
        largest = max(map(abs, literals), default=0)
        if variable_count is not None and largest > variable_count:
            raise source.error(line, f"variable {largest} exceeds the header's {variable_count}.")
        source.check_limit(line, largest, "variables")
        formula.variables = max(formula.variables, largest)
        if weight is None or (hard_weight is not None and weight >= hard_weight):
            formula.hard.append(literals)
        else:
            formula.soft.append(literals)
            if formula.weights is not None:
                formula.weights.append(weight)
    if clause_count is not None:
        source.check_count(header_line, clause_count, len(formula.soft + formula.hard), "clauses")
    return formula


def _clauses(
    source: Source, rows: Iterator[Row], weighted: bool, *, has_count: bool
) -> Iterator[tuple[int, Number | None, tuple[int, ...]]]:
    """Yield each clause's line, weight (None if hard) and literals. A clause may span lines.

    ``has_count`` says that a header counts the clauses, so the last may lack its closing 0.
    """
    # The line on which the current clause began, or 0 between clauses.
    start = 0
    weight: Number | None = 1
    literals: list[int] = []
    for line, words in rows:
        for word in words:
            if not start:
                if word.lower() == "c":
                    break
                start = line
                if weighted:
                    weight = None if word in ("h", "H") else source.number(line, word)
                    if weight is not None and weight < 0:
                        raise source.error(line, f"the weight {word} must not be negative.")
                    continue
            if not is_whole(word[1:] if word[0] in "+-" else word):
                raise source.error(line, f"{shown(word)} is not a literal, such as 3 or -3.")
            if literal := int(word):
                literals.append(literal)
            else:
                yield start, weight, tuple(literals)
                start, literals = 0, []
    if start and not (has_count and literals):
        raise source.error(start, "the last clause does not end in 0. Is the file cut off?")
    if start:
        source.warn(start, "the last clause does not end in 0. Check that it is not cut off.")
        yield start, weight, tuple(literals)


def read_qbsolv(source: Source) -> Network:
    """Read a qbsolv file: a term ``i j c`` in each line, with variables numbered from 0."""
    rows = source.rows(comments="cC%")
    header_line, header = _problem_line(source, rows, _QBSOLV_HEADER)
    if header[0] != "qubo" or len(header) != 5:
        raise source.error(header_line, f"the header must be '{_QBSOLV_HEADER}'.")
    _, _, variables, *term_counts = header
    size = source.count(header_line, variables, "variables")
    announced = sum(source.count(header_line, word, "terms") for word in term_counts)
    network = Network.numbered(size, first=0)
    network.problems = ("qubo",)
    for line, words in source.without_trailing_text(rows):
        if len(words) != 3:
            raise source.error(line, "a term must be 'I J COEFFICIENT'.")
        i, j = (source.vertex(line, word, size, first=0) for word in words[:2])
        network.add_edge(i, j, source.number(line, words[2]))
    source.check_count(header_line, announced, len(network.edges), "terms")
    return network


def read_rudy(table: Table) -> Network:
    """Read ``n m`` and then ``i j [weight]``, as in rudy, Gset, Biq Mac, MQLib and QOBLIB.

    A third number beside ``n m`` is the model's offset, and vertices count from 0 if 0 occurs.
    As a QUBO, the entries are one triangle of a symmetric matrix, so that each coupling is
    ``mirrored`` and counts twice, unless some pair is listed in both orders.
    """
    source, rows = table.source, table.below_titles()
    table.warn_of_titles(len(table.rows) - len(rows))
    header, body = _first_instance(table, [rows[0], *source.without_trailing_text(iter(rows[1:]))])
    size = source.count(header.line, header.cells[0], "vertices")
    first = 0 if any("0" in row.cells[:2] for row in body) else 1
    network = Network.numbered(size, first)
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0] if body else 2
    for line, cells in body:
        if len(cells) != width or width not in (2, 3):
            raise source.error(line, "every edge must be 'FROM TO WEIGHT', or every one 'FROM TO'.")
    weights = table.numbers([(line, cells[2]) for line, cells in body if width == 3])
    for (line, cells), weight in zip_longest(body, weights):
        u, v = (source.vertex(line, cell, size, first) for cell in cells[:2])
        network.add_edge(u, v, weight)
    if len(header.cells) > 1:
        announced = source.count(header.line, header.cells[1], "edges")
        _check_edge_count(source, header.line, announced, network)
    if len(header.cells) > 2:
        network.offset = source.number(header.line, header.cells[2])
    pairs = {edge[:2] for edge in network.edges}
    network.mirrored = not any(u != v and (v, u) in pairs for u, v in pairs)
    # A header of n alone does not show that the file follows this convention.
    if network.mirrored and len(header.cells) == 1 and source.hints.problem != "ising":
        _warn_of_triangle(source, "a size alone", "twice")
    if is_zimpl(table):
        network.problems = ("qubo",)
    elif weights:
        network.choose_default_problem(source, "the column number 3", any(u == v for u, v in pairs))
    return network


def is_zimpl(table: Table) -> bool:
    """Return whether the table is a ``.qs`` file, as Zimpl writes them for QOBLIB."""
    return any(line.startswith(("Vars Non-zeros", "ObjectiveOffset")) for line in table.preamble)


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
            table.source.warn_of_more_instances(body[end].line, "instances")
            body = body[:end]
    elif body and len(header.cells) == len(body[0].cells) == 1:
        # The two sizes are on lines of their own.
        header, body = Row(header.line, header.cells + body[0].cells), body[1:]
    if len(header.cells) > (3 if is_zimpl(table) else 2):
        raise table.source.error(header.line, "the header must be 'VERTICES EDGES'.")
    return header, body


def is_or_library(rows: list[Row]) -> bool:
    """Return whether the rows start as in the OR-Library: a count, ``n m``, and then ``i j c``."""
    widths = [len(row.cells) for row in rows[:3]]
    return widths == [1, 2, 3] and all(map(is_whole, rows[0].cells + rows[1].cells))


def read_matrix(table: Table) -> Network:
    """Read a square matrix, whose non-zero entries are edges or a QUBO's coefficients.

    Without names, the rows are numbered from 0.
    """
    source, (start, names, rows) = table.source, _names_and_rows(table)
    table.warn_of_titles(start)
    labels = list(map(typed_labels(names).get, names))
    network = Network(dict.fromkeys(labels))
    if len(network.vertices) < len(rows):
        raise source.error(rows[0].line, "two rows of the matrix have one name.")
    if TOTAL.fullmatch(names[-1]):
        source.warn(rows[-1].line, f"{names[-1]!r} was read as a vertex. Delete any sums.")
    places, texts, triangles, rows = [], [], set(), _align_rows(table, rows)
    _warn_of_blank_cell(source, rows)
    for i, (line, cells) in enumerate(rows):
        triangles |= {"upper" if i < j else "lower" for j, c in enumerate(cells) if c and i != j}
        for j, cell in enumerate(cells):
            if (text := _WORDS_FOR_ENTRIES.get(cell.lower(), cell)) != "0":
                places.append((labels[i], labels[j]))
                texts.append((line, text))
        source.check_limit(line, len(places), "entries")
    edges = [(u, v, c) for (u, v), c in zip(places, table.numbers(texts), strict=True) if c]
    network.edges = list(edges)
    network.directed = _is_directed(network)
    if len(triangles) == 1:
        _warn_of_triangle(source, "a blank triangle", "once")
    # A graph has no negative entries, and at most ones on its diagonal.
    is_quadratic = any(entry < 0 or (u == v and entry != 1) for u, v, entry in edges)
    network.choose_default_problem(source, "the matrix", is_quadratic)
    return network


def _warn_of_triangle(source: Source, feature: str, times: str) -> None:
    """Warn that one triangle of a matrix may or may not stand for the other too.

    ``feature`` says what in the file leaves that open, and ``times`` is "once" or "twice".
    """
    cause = f"{feature} does not say whether an entry off the diagonal counts once or twice."
    remedy = f"Pass {option('couplings', 'once')} or {option('couplings', 'twice')}."
    source.warn(None, f"{cause} It was counted {times}. {remedy}", "couplings")


def _warn_of_blank_cell(source: Source, rows: list[Row]) -> None:
    """Warn of a blank cell where the matrix's other cells suggest that a number belongs."""
    # A row is its line number and its cells. Look for a written 0 off the diagonal.
    if not any("0" in cells[:i] + cells[i + 1 :] for i, (_, cells) in enumerate(rows)):
        return  # Blanks are the zeros here.
    # A whole triangle, or the whole diagonal, may be blank.
    filled: set[str] = set()
    first_blank: dict[str, int] = {}
    for i, (line, cells) in enumerate(rows):
        for j, cell in enumerate(cells + [""] * (len(rows) - len(cells))):
            part = "diagonal" if i == j else "upper" if i < j else "lower"
            if cell:
                filled.add(part)
            else:
                first_blank.setdefault(part, line)
    if lines := [line for part, line in first_blank.items() if part in filled]:
        source.warn(lines[0], "a blank cell was read as 0. Give it a number.")


def _is_directed(matrix: Network) -> bool:
    """Return whether both triangles hold entries. One alone is an undirected graph."""
    place = {label: index for index, label in enumerate(matrix.vertices)}
    return len({place[u] < place[v] for u, v, _ in matrix.edges if u != v}) == 2


def _names_and_rows(table: Table) -> tuple[int, list[str], list[Row]]:
    """Return the number of title rows, the vertices' names, and the matrix's rows in that order.

    The names may head the columns and the rows, the columns only, the rows only, or be absent.
    """
    for start, (line, cells) in enumerate(table.rows[:MAX_TITLE_ROWS]):
        # Each row near the top is tried as the first that is no title.
        rows, below = table.rows[start:], table.rows[start + 1 :]
        size, names = len(below), cells[-len(below) :]
        # Names above the columns and before the rows.
        has_corner = len(cells) == size + 1 and not is_number(cells[0])
        if size and (has_corner or len(cells) == size < max(len(row.cells) for row in below)):
            if (ordered := _rows_in_order_of(names, below)) is not None:
                return start, names, ordered
            if not cells[0] and not any(is_number(row.cells[0]) for row in below):
                raise table.source.error(line, "a matrix needs the same names for its rows.")
            if not cells[0] and counts_up(names) and size > 2:
                break  # The columns are numbered, but the rows do not match them.
        # Names above the columns only.
        are_names = counts_up(names) or not any(map(is_number, names))
        if len(cells) == size > 1 and are_names and is_number(below[0].cells[0] or "0"):
            return start, names, below
        # Names before the rows only.
        if all(
            len(c) == len(rows) + 1 and is_number(c[-1]) and not is_number(c[0]) for _, c in rows
        ):
            return start, [c[0] for _, c in rows], [Row(n, c[1:]) for n, c in rows]
        # No names. This row is the matrix's size, its first row, or a title.
        is_size = size > 1 and cells in ([str(size)], [str(size)] * 2)
        is_size = is_size and len(below[0].cells) == len(below[-1].cells)
        are_entries = [is_number(cell) or cell.lower() in _WORDS_FOR_ENTRIES for cell in cells]
        if not is_size and (are_entries[0] or sum(are_entries) == size > 2):
            # Single digits may be written without delimiters, as in "011".
            if all(len(c) == 1 and len(c[0]) == len(rows) and is_whole(c[0]) for _, c in rows):
                rows = [Row(n, list(c[0])) for n, c in rows]
            return start, list(map(str, range(len(rows)))), rows
        if (
            not is_size
            and table.resembles_data(cells)
            and (any(table.column_is_numeric) or len(cells) < 3)
        ):
            break  # This row is data, and no title, so no matrix starts below it.
    raise table.source.error(None, "there is no square of numbers.")


def _rows_in_order_of(names: list[str], rows: list[Row]) -> list[Row] | None:
    """Return a matrix's rows without their leading names, in the order of the columns' ``names``.

    The result is None unless each of those names starts exactly one row.
    """
    labels = typed_labels(names + [row.cells[0] for row in rows])
    by_label = {labels[name]: Row(line, entries) for line, (name, *entries) in rows}
    if by_label.keys() != {labels[name] for name in names} or len(by_label) < len(rows):
        return None
    return [by_label[labels[name]] for name in names]


def _align_rows(table: Table, rows: list[Row]) -> list[Row]:
    """Return a matrix's rows with each cell in its column, or refuse rows of a wrong length.

    Only trailing blanks or one whole triangle may be missing. An upper triangle is padded on the
    left, and cells that are missing on the right stay missing.
    """
    size, widths = len(rows), [len(row.cells) for row in rows]
    # The rows had names in front if they differ from the table's own.
    had_names = any(row.line == rows[0].line and row != rows[0] for row in table.rows)
    # Trailing blanks were cut from the rows, and ``table.width`` is the last row's length with
    # them. Cells that are separated by spaces cannot be blank.
    has_blanks = table.delimiter != " " and (had_names or table.width == size)
    if (has_blanks and max(widths) <= size) or set(widths) == {size}:
        return rows
    has_no_trailing_blanks = table.width == len(table.rows[-1].cells)
    if has_no_trailing_blanks and widths == list(range(size, 0, -1)):
        return [Row(line, [""] * i + cells) for i, (line, cells) in enumerate(rows)]
    if has_no_trailing_blanks and widths == list(range(1, size + 1)):
        return rows
    usual = Counter(widths).most_common(1)[0][0]
    line, cells = next((row for row in rows if len(row.cells) != usual), rows[0])
    raise table.source.error(line, f"the matrix has {size} rows, but {len(cells)} entries here.")


def read_matrix_market(source: Source) -> Network:
    """Read a square Matrix Market file, whose rows count from 1. A zero entry is no edge.

    SciPy's reader rounds large integers, and refuses the Network Repository's banners.
    """
    banner = BANNER.search(source.text)
    kind = banner[1].lower().split() if banner else []
    if banner and ("complex" in kind or "vector" in kind):
        raise source.error(source.line_at(banner.start()), "only a real matrix can be read.")
    rows = source.rows(comments="%")
    header = next((row for row in rows if is_whole(row.cells[0])), None)
    if header is None or len(header.cells) != (2 if "array" in kind else 3):
        sizes = "ROWS COLUMNS" if "array" in kind else "ROWS COLUMNS ENTRIES"
        raise source.error(header and header.line, f"the line '{sizes}' is missing.")
    size, columns = (source.count(header.line, cell, "vertices") for cell in header.cells[:2])
    if size != columns:
        raise source.error(header.line, f"the matrix is {size} by {columns}, but must be square.")
    rows = source.without_trailing_text(rows)
    is_skew = "skew-symmetric" in kind
    is_triangle = is_skew or "symmetric" in kind or "hermitian" in kind
    if "array" in kind:
        # A triangle starts on the diagonal, or one row below it if skew. None means all rows.
        entries = _dense_entries(
            source, rows, header.line, size, int(is_skew) if is_triangle else None
        )
    else:
        announced = source.count(header.line, header.cells[2], "entries")
        widths = (3,) if kind and "pattern" not in kind else (2, 3)
        entries = [_sparse_entry(source, row, size, widths) for row in rows]
        source.check_count(header.line, announced, len(entries), "entries")
    network = Network.numbered(size)
    network.edges = [(u, v, entry) for u, v, entry in entries if entry != 0]
    if is_skew:
        # The other triangle has the opposite signs. An entry without a value counts as 1.
        network.edges += [(v, u, -(entry or 1)) for u, v, entry in network.edges]
    network.problems = GRAPH_PROBLEMS + QUADRATIC_PROBLEMS
    network.is_matrix = True
    network.mirrored = is_triangle and not is_skew
    network.directed = not is_triangle and _is_directed(network)
    return network


def _sparse_entry(source: Source, row: Row, size: int, widths: tuple[int, ...]) -> Edge:
    """Return the row, column and value in one line of a sparse Matrix Market file.

    The line must have one of these ``widths``. With two words, the value is None.
    """
    line, words = row
    if len(words) not in widths:
        raise source.error(line, "an entry must be 'ROW COLUMN VALUE'.")
    u, v = source.vertex(line, words[0], size), source.vertex(line, words[1], size)
    return u, v, source.number(line, words[2]) if len(words) == 3 else None


def _dense_entries(
    source: Source, rows: Iterator[Row], header_line: int, size: int, below: int | None
) -> list[Edge]:
    """Return the non-zero entries of a matrix that is listed column by column, counting from 1.

    If ``below`` is None, each column is whole. Otherwise it starts that many rows below the
    diagonal: 0 for a symmetric matrix, and 1 for a skew-symmetric one.
    """
    values = [source.number(line, word) for line, words in rows for word in words]
    expected = size * size if below is None else (size - below) * (size - below + 1) // 2
    if len(values) != expected:
        raise source.error(header_line, f"the matrix needs {expected} entries, not {len(values)}.")
    places = (
        (row, column)
        for column in range(1, size + 1)
        for row in range(1 if below is None else column + below, size + 1)
    )
    return [(*place, value) for place, value in zip(places, values, strict=True) if value]
