"""The formats that hold only numbers, as benchmark libraries publish them.

They are DIMACS graphs and clauses, qbsolv, dense square matrices and Matrix Market.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, takewhile

from pulser_tlsg.errors import option
from pulser_tlsg.formats.columns import WORD_FOR_TOTAL, counts_up_from_0_or_1
from pulser_tlsg.formats.input_file import (
    GRAPH_PROBLEMS,
    QUADRATIC_PROBLEMS,
    Edge,
    Formula,
    InputFile,
    ParsedGraph,
    Row,
    check_edge_count,
    clipped_repr,
    int_or_text_labels,
    is_number,
    is_whole,
    warn_of_triangle,
)
from pulser_tlsg.formats.tables import MAX_TITLE_ROWS, SAMPLE_ROWS, Table
from pulser_tlsg.problems.reduction import Number

# Their lines would pass for edges and weights, but mean something else.
_NON_GRAPH_KINDS = ("cnf", "wcnf", "qubo", "hs", "min", "asn", "aux")
# DIMACS's ``p`` line, after a line feed, which is found much faster than the start of a line.
_P_LINE_WITH_COUNTS = re.compile(
    r"(?i)\n[^\S\n]*+p[^\S\n]++(?:(?P<kind>[a-z][\w-]*+)[^\S\n]++\w++|\d++)[^\S\n]++\d"
)
_NUMBER_FOR_WORD = {"": "0", "-": "0", "false": "0", "true": "1"}
MATRIX_MARKET_BANNER = re.compile(
    r"^[ \t]*%{1,2} ?matrixmarket\b(.*)", re.IGNORECASE | re.MULTILINE
)
_CNF_HEADER = "p cnf VARIABLES CLAUSES"
_QBSOLV_HEADER = "p qubo TOPOLOGY VARIABLES DIAGONALS COUPLERS"


def format_of_p_line(file: InputFile, rows: list[Row]) -> str | None:
    """Return the format that a DIMACS-like ``p`` line announces, or None.

    ``rows`` are the file's first. A line with a well-known kind, as in 'p edge 5 4', counts
    anywhere, and one with another kind counts above all data. 'p 1 2' may also be an edge, so it
    needs rows such as 'e 1 2'. A file of such rows is DIMACS even without the line.
    """
    p_line = _P_LINE_WITH_COUNTS.search(f"\n{file.text}")
    kind = (p_line["kind"] or "").lower() if p_line else ""  # It is empty in "p 1 2".
    if kind in ("cnf", "wcnf", "qubo"):
        return "qbsolv" if kind == "qubo" else kind
    uncommented = [row.cells for row in rows if row.cells[0][0] not in "cC"]
    # These are the rows of edges, of arcs and of the weights of nodes.
    dimacs_rows = [
        w for w in uncommented if w[0].lower() in ("e", "a", "n") and len(w) > 2 and is_whole(w[1])
    ]
    if p_line:
        p_index = next((i for i, words in enumerate(uncommented) if words[0].lower() == "p"), 0)
        has_data_above = any(is_number(words[-1]) for words in uncommented[:p_index])
        is_first = p_index < MAX_TITLE_ROWS and not has_data_above
        # The last two kinds are PACE's, for tree decompositions and treewidth.
        if dimacs_rows or (kind and is_first) or kind in ("edge", "col", "td", "tw"):
            return "dimacs"
    # A header with damaged counts, or none, is accepted too, so that the reader names the fault.
    first = uncommented[0] if uncommented else []
    if len(first) > 2 and first[:2] in (["p", "edge"], ["p", "cnf"]):
        return "cnf" if first[1] == "cnf" else "dimacs"
    edges = [words for words in dimacs_rows if words[0].lower() == "e" and is_whole(words[2])]
    is_dimacs_but_for_header = len(dimacs_rows) >= len(uncommented) - 1
    # A single row 'e 1 2' may be a weighted edge from a vertex called e.
    return "dimacs" if is_dimacs_but_for_header and len(edges) > 1 else None


def _read_p_line(file: InputFile, rows: Iterator[Row], example: str) -> Row:
    """Consume the rows up to DIMACS's ``p`` line, and return its further words in lower case.

    A title may precede it, but no data such as "e 1 2": a key of one or two characters and then
    numbers. ``example`` is the line that errors show.
    """
    for line, words in rows:
        if words[0].lower() == "p" and len(words) > 1 and any(map(is_whole, words)):
            return Row(line, [word.lower() for word in words[1:]])
        if len(words) > 1 and len(words[0]) <= 2 and all(map(is_number, words[1:])):
            raise file.error(f"data come before the header, '{example}'.", line)
    raise file.error(f"the header is missing. Add a first line '{example}'.")


def read_dimacs(file: InputFile) -> ParsedGraph:
    """Read a DIMACS graph on the vertices 1 to n, with weights from ``n`` or ``v`` lines.

    PACE's files are the same without the ``e`` before each edge.
    """
    rows = file.rows_of_words(comment_marks="cC%")
    header_line, header = _read_p_line(file, rows, "p edge VERTICES EDGES")
    kind = "edge" if is_number(header[0]) else header.pop(0)
    if kind in _NON_GRAPH_KINDS:
        raise file.error(f"'p {kind}' does not announce a plain graph.", header_line)
    if len(header) < (3 if kind == "ocr" else 2):
        raise file.error("the header must be 'p edge VERTICES EDGES'.", header_line)
    size = file.parse_count(header[0], "vertices", header_line)
    if kind == "ocr":  # PACE's crossing minimisation counts the two sides of a bipartite graph.
        size += file.parse_count(header.pop(1), "vertices", header_line)
    announced = file.parse_count(header[1], "edges", header_line)
    graph = ParsedGraph.with_numbered_vertices(size)
    has_coordinates = False
    for line, words in file.without_trailing_text(rows):
        key = "e" if is_whole(words[0]) else words.pop(0).lower()
        if key in ("e", "a") and len(words) in (2, 3):
            u, v = file.parse_vertex(words[0], size, line), file.parse_vertex(words[1], size, line)
            weight = file.parse_number(words[2], line) if len(words) == 3 else None
            graph.add_edge(u, v, weight)
            graph.directed |= key == "a"
        elif key in ("d", "x") or (key == "v" and has_coordinates) or (key, kind) == ("n", "max"):
            # These are skipped. A d line gives the dimension of coordinates, which v lines then
            # hold, an x line a generator's parameter, and an n line in a flow problem a terminal.
            has_coordinates |= key == "d"
        elif key in ("n", "v") and len(words) == 2:
            vertex = file.parse_vertex(words[0], size, line)
            weight = file.parse_number(words[1], line)
            if graph.vertices[vertex] not in (None, weight):
                raise file.error(f"vertex {vertex} already has another weight.", line)
            graph.vertices[vertex] = weight
        elif key == "p":
            file.warn_of_more_instances(line)
            break
        else:
            forms = "'e FROM TO [WEIGHT]', 'n VERTEX WEIGHT' and 'c COMMENT'"
            raise file.error(f"{clipped_repr(' '.join([key, *words]))} is none of {forms}.", line)
    check_edge_count(file, header_line, announced, graph)
    return graph


def format_of_clauses(file: InputFile) -> str | None:
    """Return "wcnf" or "cnf" for clauses without a header: rows that end in their only 0.

    Rows that start with ``h`` are WCNF's hard clauses, and one is enough if the user asks for SAT.
    A negative first number cannot be a weight, and means CNF. Otherwise each first number is taken
    for a weight. The result is None if the rows are not clauses, or another problem is asked for
    and none is hard.
    """
    problem = file.user_options.problem
    rows = [row.cells for row in islice(file.rows_of_words(comment_marks="cC"), SAMPLE_ROWS)]
    if len(rows) > 1 and rows[-1][-1] != "0" and any(words[0] in ("h", "H") for words in rows):
        rows.pop()  # The last clause is cut off, which the reader will report.
    are_clauses = all(
        len(words) > 1
        and words[-1] == "0"
        and (words[0] in ("h", "H") or is_number(words[0]))
        and all(is_whole(word.lstrip("-")) and word != "0" for word in words[1:-1])
        for words in rows
    )
    has_hard_clause = any(words[0] in ("h", "H") for words in rows)
    # Rows like "3 0" are more likely a star of edges to vertex 0, and no clause has the weight 0.
    is_star = all(len(words) == 2 and words[0][0] != "-" for words in rows)
    is_plausible = problem == "sat" or not (is_star or any(words[0] == "0" for words in rows))
    if has_hard_clause and (problem == "sat" or (are_clauses and is_plausible)):
        return "wcnf"
    if not (rows and are_clauses and is_plausible and problem in (None, "sat")):
        return None
    if any(words[0][0] == "-" for words in rows):
        return "cnf"
    # The file's name, or a comment in DIMACS's style, confirms that these are clauses.
    has_dimacs_comment = re.search(r"^c", file.text, re.MULTILINE)
    if "wcnf" not in file.name.lower() and not has_dimacs_comment:
        cause = "without a header, the rows were read as clauses, each after its weight."
        remedies = [option("format", name) for name in ("wcnf", "cnf", "edgelist")]
        file.warn(f"{cause} Pass {' or '.join(remedies)}.")
    return "wcnf"


def read_clauses(file: InputFile, *, weighted: bool) -> Formula:
    """Read DIMACS CNF, or WCNF in its old form with a header or its new one without.

    If there is no header, ``weighted`` says whether each clause starts with a weight or with ``h``.
    A clause is hard if it starts with ``h``, or weighs at least the old header's last number. All
    others are soft, including those of plain CNF, which weigh 1.
    """
    # SATLIB's files end in a line with % and one with 0.
    rows: Iterator[Row] = takewhile(
        lambda row: row.cells != ["%"], file.rows_of_words(comment_marks="cC")
    )
    header_line, variable_count, clause_count, hard_weight = 0, None, None, None
    if re.search(r"^[ \t]*+p[ \t]", file.text, re.IGNORECASE | re.MULTILINE):
        header_line, header = _read_p_line(file, rows, _CNF_HEADER)
        weighted = header[0] == "wcnf"
        if header[0] not in ("cnf", "wcnf") or not 3 <= len(header) <= (4 if weighted else 3):
            raise file.error(f"the header must be '{_CNF_HEADER}', or 'p wcnf ...'.", header_line)
        variable_count = file.parse_count(header[1], "variables", header_line)
        clause_count = file.parse_count(header[2], "clauses", header_line)
        hard_weight = file.parse_number(header[3], header_line) if len(header) > 3 else None
        rows = file.without_trailing_text(rows)
    formula = Formula(variable_count or 0, weights=[] if weighted else None)
    clauses = _parse_clauses(file, rows, weighted=weighted, has_count=clause_count is not None)
    for line, weight, literals in clauses:
        if not literals and not weighted and len(formula.soft_clauses) == clause_count:
            continue  # A last 0 closes the file.
        largest = max(map(abs, literals), default=0)
        if variable_count is not None and largest > variable_count:
            raise file.error(f"variable {largest} exceeds the header's {variable_count}.", line)
        file.check_size_limit(largest, "variables", line)
        formula.variable_count = max(formula.variable_count, largest)
        # A clause that starts with h has None for its weight.
        if weight is None or (hard_weight is not None and weight >= hard_weight):
            formula.hard_clauses.append(literals)
        else:
            formula.soft_clauses.append(literals)
            if formula.weights is not None:
                formula.weights.append(weight)
    if clause_count is not None:
        found = len(formula.soft_clauses) + len(formula.hard_clauses)
        file.check_announced_count(clause_count, found, "clauses", header_line)
    return formula


def _parse_clauses(
    file: InputFile, rows: Iterator[Row], *, weighted: bool, has_count: bool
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
                if word.lower() == "c":  # The rest of the line is a comment.
                    break
                start = line
                if weighted:
                    weight = None if word in ("h", "H") else file.parse_number(word, line)
                    if weight is not None and weight < 0:
                        raise file.error(f"the weight {word} must not be negative.", line)
                    continue
            if not is_whole(word[1:] if word[0] in "+-" else word):
                raise file.error(f"{clipped_repr(word)} is not a literal, such as 3 or -3.", line)
            if literal := int(word):
                literals.append(literal)
            else:
                yield start, weight, tuple(literals)
                start, literals = 0, []
    if start and not (has_count and literals):
        raise file.error("the last clause does not end in 0. Is the file cut off?", start)
    if start:
        file.warn("the last clause does not end in 0. Check that it is not cut off.", start)
        yield start, weight, tuple(literals)


def read_qbsolv(file: InputFile) -> ParsedGraph:
    """Read a qbsolv file: a term ``i j c`` in each line, with variables numbered from 0."""
    rows = file.rows_of_words(comment_marks="cC%")
    header_line, header = _read_p_line(file, rows, _QBSOLV_HEADER)
    if header[0] != "qubo" or len(header) != 5:
        raise file.error(f"the header must be '{_QBSOLV_HEADER}'.", header_line)
    _, _, variables, *term_counts = header
    size = file.parse_count(variables, "variables", header_line)
    announced = sum(file.parse_count(word, "terms", header_line) for word in term_counts)
    graph = ParsedGraph.with_numbered_vertices(size, first=0)
    graph.possible_problems = ("qubo",)
    for line, words in file.without_trailing_text(rows):
        if len(words) != 3:
            raise file.error("a term must be 'I J COEFFICIENT'.", line)
        i, j = (file.parse_vertex(word, size, line, first=0) for word in words[:2])
        graph.add_edge(i, j, file.parse_number(words[2], line))
    file.check_announced_count(announced, len(graph.edges), "terms", header_line)
    return graph


def read_matrix(table: Table) -> ParsedGraph:
    """Read a square matrix, whose non-zero entries are edges or a QUBO's coefficients.

    Without names, the rows are numbered from 0.
    """
    file = table.file
    title_count, names, rows = _find_matrix(table)
    table.warn_of_skipped_titles(title_count)
    labels = list(map(int_or_text_labels(names).get, names))
    graph = ParsedGraph(dict.fromkeys(labels))
    if len(graph.vertices) < len(rows):
        raise file.error("two rows of the matrix have one name.", rows[0].line)
    if WORD_FOR_TOTAL.fullmatch(names[-1]):
        file.warn(f"{names[-1]!r} was read as a vertex. Delete any sums.", rows[-1].line)
    rows = _align_rows(table, rows)
    _warn_of_blank_cell(file, rows)
    # Collect the entries that are not "0", and note which triangles have any cell filled.
    places, texts, triangles = [], [], set()
    for i, (line, cells) in enumerate(rows):
        triangles |= {"upper" if i < j else "lower" for j, c in enumerate(cells) if c and i != j}
        for j, cell in enumerate(cells):
            if (text := _NUMBER_FOR_WORD.get(cell.lower(), cell)) != "0":
                places.append((labels[i], labels[j]))
                texts.append((line, text))
        file.check_size_limit(len(places), "entries", line)
    edges = [(u, v, c) for (u, v), c in zip(places, table.parse_column(texts), strict=True) if c]
    graph.edges = list(edges)
    graph.directed = _has_both_triangles(graph)
    if len(triangles) == 1:
        warn_of_triangle(file, ambiguous_feature="a blank triangle", counted="once")
    # A graph has no negative entries, and at most ones on its diagonal.
    is_qubo = any(entry < 0 or (u == v and entry != 1) for u, v, entry in edges)
    graph.choose_default_problem(file, subject_of_warning="the matrix", is_qubo=is_qubo)
    return graph


def _warn_of_blank_cell(file: InputFile, rows: list[Row]) -> None:
    """Warn of a blank cell where the matrix's other cells suggest that a number belongs."""
    # Look for a written 0 off the diagonal.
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
        file.warn("a blank cell was read as 0. Give it a number.", lines[0])


def _has_both_triangles(matrix: ParsedGraph) -> bool:
    """Return whether a matrix has entries both above and below its diagonal."""
    place = {label: index for index, label in enumerate(matrix.vertices)}
    return len({place[u] < place[v] for u, v, _ in matrix.edges if u != v}) == 2


def _find_matrix(table: Table) -> tuple[int, list[str], list[Row]]:
    """Return the number of title rows, the vertices' names, and the matrix's rows in that order.

    The names may head the columns and the rows, the columns only, the rows only, or be absent.
    """
    for start, (line, cells) in enumerate(table.rows[:MAX_TITLE_ROWS]):
        # Each row near the top is tried as the first that is no title.
        rows, below = table.rows[start:], table.rows[start + 1 :]
        size, names = len(below), cells[-len(below) :]
        # First, names above the columns and before the rows, with or without a cell in the corner.
        has_corner = len(cells) == size + 1 and not is_number(cells[0])
        lacks_corner = len(cells) == size and any(len(row.cells) > size for row in below)
        if size and (has_corner or lacks_corner):
            if (ordered := _rows_in_order_of(names, below)) is not None:
                return start, names, ordered
            has_blank_corner = not cells[0]
            if has_blank_corner and not any(is_number(row.cells[0]) for row in below):
                raise table.file.error("a matrix needs the same names for its rows.", line)
            # Up to two numbers after a blank, as in ",1,2", may well be a row of entries.
            if has_blank_corner and counts_up_from_0_or_1(names) and size > 2:
                break  # The columns are numbered, but the rows do not match them.
        # Second, names above the columns only. They are words, or count up. A blank entry is a 0.
        are_names = counts_up_from_0_or_1(names) or not any(map(is_number, names))
        if len(cells) == size > 1 and are_names and is_number(below[0].cells[0] or "0"):
            return start, names, below
        # Third, names before the rows only.
        if _has_row_names(rows):
            entries = [Row(row.line, row.cells[1:]) for row in rows]
            return start, [row.cells[0] for row in rows], entries
        # Last, no names. This row is the matrix's size ("n" or "n n"), its first row, or a title.
        is_size = size > 1 and cells in ([str(size)], [str(size)] * 2)
        if is_size and len(below[0].cells) == len(below[-1].cells):
            continue  # The rows below are of equal width, so the matrix starts with the next.
        if _is_first_row_of_entries(cells, size=len(rows)):
            return start, list(map(str, range(len(rows)))), _split_joined_digits(rows)
        # In a table of words, a row of three or more may be a title. A shorter one is data.
        may_be_title = not any(table.column_is_numeric) and len(cells) > 2
        if table.has_shape_of_data(cells) and not may_be_title:
            break  # This row is data, and no title, so no matrix starts below it.
    raise table.file.error("there is no square of numbers.")


def _is_first_row_of_entries(cells: list[str], size: int) -> bool:
    """Return whether a row starts a matrix of ``size`` rows without names, and is no title.

    It does if its first cell is an entry: a number, or a word for one such as "true". It also does
    if it has all its entries but one, since the first is then mistyped. That takes at least three
    entries, because a title may hold two numbers by chance.
    """
    are_entries = [is_number(cell) or cell.lower() in _NUMBER_FOR_WORD for cell in cells]
    return are_entries[0] or sum(are_entries) == size - 1 >= 3


def _has_row_names(rows: list[Row]) -> bool:
    """Return whether each of n rows is a word and then n cells, the last of which is a number."""
    return all(
        len(cells) == len(rows) + 1 and is_number(cells[-1]) and not is_number(cells[0])
        for _, cells in rows
    )


def _split_joined_digits(rows: list[Row]) -> list[Row]:
    """Return n rows of n joined digits, as in "011", with a cell for each. Others are unchanged."""
    if all(len(c) == 1 and len(c[0]) == len(rows) and is_whole(c[0]) for _, c in rows):
        return [Row(line, list(digits)) for line, (digits,) in rows]
    return rows


def _rows_in_order_of(names: list[str], rows: list[Row]) -> list[Row] | None:
    """Return a matrix's rows without their leading names, in the order of the columns' ``names``.

    The result is None unless each of those names starts exactly one row.
    """
    labels = int_or_text_labels(names + [row.cells[0] for row in rows])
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
    # `rows` differ from the table's own rows if a name was cut from the front of each.
    had_names = any(row.line == rows[0].line and row != rows[0] for row in table.rows)
    # A short row may just have had its trailing blanks trimmed, if names or a last row of full
    # width confirm the matrix's size. Cells that are separated by spaces cannot be blank.
    is_size_confirmed = had_names or table.last_row_untrimmed_width == size
    may_have_blanks = table.delimiter != " " and is_size_confirmed
    if (may_have_blanks and max(widths) <= size) or set(widths) == {size}:
        return rows
    last_row_was_trimmed = table.last_row_untrimmed_width != len(table.rows[-1].cells)
    is_upper_triangle = widths == list(range(size, 0, -1))
    is_lower_triangle = widths == list(range(1, size + 1))
    # The widths of a triangle count only if they are as written, and not left by trimming blanks.
    if is_upper_triangle and not last_row_was_trimmed:
        return [Row(line, [""] * i + cells) for i, (line, cells) in enumerate(rows)]
    if is_lower_triangle and not last_row_was_trimmed:
        return rows
    usual = Counter(widths).most_common(1)[0][0]
    line, cells = next((row for row in rows if len(row.cells) != usual), rows[0])
    raise table.file.error(f"the matrix has {size} rows, but {len(cells)} entries here.", line)


def has_line_of_sizes(text: str, rows: list[Row]) -> bool:
    """Return whether a file with Matrix Market's banner starts its data with the matrix's sizes.

    Some edge lists keep the banner, but turn that line into a comment or leave it out. The first
    row is taken for an edge if it has two numbers or the sizes are in a comment, unless it starts
    with two equal numbers. Any other, such as "1 2 5", counts as sizes, which the reader checks.
    """
    first = next((row.cells for row in rows if is_whole(row.cells[0])), [])
    is_commented_out = re.search(r"^% ?(\d+) \1 \d+ *$", text, re.MULTILINE)
    return first[:1] == first[1:2] or not (len(first) == 2 or is_commented_out)


def read_matrix_market(file: InputFile) -> ParsedGraph:
    """Read a square Matrix Market file, whose rows count from 1. A zero entry is no edge.

    SciPy's reader is not used, because it rounds large integers, and refuses the banners (first
    lines) of the Network Repository's files.
    """
    banner = MATRIX_MARKET_BANNER.search(file.text)
    kind = banner[1].lower().split() if banner else []
    if banner and ("complex" in kind or "vector" in kind):
        raise file.error("only a real matrix can be read.", file.line_at(banner.start()))
    rows = file.rows_of_words(comment_marks="%")
    header = next((row for row in rows if is_whole(row.cells[0])), None)
    if header is None or len(header.cells) != (2 if "array" in kind else 3):
        sizes = "ROWS COLUMNS" if "array" in kind else "ROWS COLUMNS ENTRIES"
        raise file.error(f"the line '{sizes}' is missing.", header and header.line)
    size, columns = (file.parse_count(cell, "vertices", header.line) for cell in header.cells[:2])
    if size != columns:
        raise file.error(f"the matrix is {size} by {columns}, but must be square.", header.line)
    rows = file.without_trailing_text(rows)
    is_skew = "skew-symmetric" in kind
    is_triangle = is_skew or "symmetric" in kind or "hermitian" in kind
    if "array" in kind:
        # A triangle starts at the main diagonal, or one below it if the diagonal must be zero.
        first_diagonal = int(is_skew) if is_triangle else None
        entries = _dense_entries(file, rows, header.line, size, first_diagonal)
    else:
        announced = file.parse_count(header.cells[2], "entries", header.line)
        # Entries may lack their values only in a "pattern" matrix, or in a file without a banner.
        widths = (3,) if kind and "pattern" not in kind else (2, 3)
        entries = [_sparse_entry(file, row, size, widths) for row in rows]
        file.check_announced_count(announced, len(entries), "entries", header.line)
    graph = ParsedGraph.with_numbered_vertices(size)
    graph.edges = [(u, v, entry) for u, v, entry in entries if entry != 0]
    if is_skew:
        # The other triangle has the opposite signs. An entry without a value counts as 1.
        graph.edges += [(v, u, -(entry or 1)) for u, v, entry in graph.edges]
    graph.possible_problems = GRAPH_PROBLEMS + QUADRATIC_PROBLEMS
    graph.is_matrix = True
    graph.couplings_count_twice = is_triangle and not is_skew
    graph.directed = not is_triangle and _has_both_triangles(graph)
    return graph


def _sparse_entry(file: InputFile, row: Row, size: int, widths: tuple[int, ...]) -> Edge:
    """Return the row, column and value in one line of a sparse Matrix Market file.

    The line must have one of these ``widths``. With two words, the value is None.
    """
    line, words = row
    if len(words) not in widths:
        raise file.error("an entry must be 'ROW COLUMN VALUE'.", line)
    u, v = file.parse_vertex(words[0], size, line), file.parse_vertex(words[1], size, line)
    return u, v, file.parse_number(words[2], line) if len(words) == 3 else None


def _dense_entries(
    file: InputFile, rows: Iterator[Row], header_line: int, size: int, first_diagonal: int | None
) -> list[Edge]:
    """Return the non-zero entries of a matrix that is listed column by column, counting from 1.

    If ``first_diagonal`` is None, each column is whole. Otherwise it starts that many rows below
    the main diagonal: 0 for a symmetric matrix, and 1 for a skew-symmetric one.
    """
    values = [file.parse_number(word, line) for line, words in rows for word in words]
    height = size - (first_diagonal or 0)
    expected = size * size if first_diagonal is None else height * (height + 1) // 2
    if len(values) != expected:
        raise file.error(f"the matrix needs {expected} entries, not {len(values)}.", header_line)
    places = (
        (row, column)
        for column in range(1, size + 1)
        for row in range(1 if first_diagonal is None else column + first_diagonal, size + 1)
    )
    return [(*place, value) for place, value in zip(places, values, strict=True) if value]
