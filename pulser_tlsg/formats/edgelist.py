"""Tables of edges, and tables of points that conflict within a radius."""

from __future__ import annotations

import functools
import itertools
import math
import re
import unicodedata
from collections import defaultdict
from operator import attrgetter
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.errors import option
from pulser_tlsg.formats.columns import (
    MISSING_VALUES,
    TOTAL,
    UNMISTAKABLE_END_NAMES,
    Records,
    assign_edge_columns,
    column_key,
    columns_with_role,
    counts_up,
    find_records,
    named_ends,
)
from pulser_tlsg.formats.source import (
    NOT_A_NUMBER,
    IndexedEdges,
    Network,
    Row,
    is_number,
    is_whole,
    shown,
    typed_labels,
)
from pulser_tlsg.formats.tables import MAX_TITLE_ROWS, Table
from pulser_tlsg.problems.reduction import Number

_BLANK = -1
_ARROWS = {"--", "->", "<->", "→"}
# The number of vertices, as SNAP, KONECT and the Network Repository give it.
_ANNOUNCED_SIZE = re.compile(
    r"(?im)^nodes: *(\d+)\s+edges|\A(?:a?sym |MatrixMarket)(?s:.*)^(?:(\d+) \2 \d+|\d+ (\d+) \3)$"
)

Floats: TypeAlias = NDArray[np.float64]

EARTH_RADIUS_KM = 6371.0088
# The roles of the columns that can hold a point's coordinates: two columns, or one with pairs.
_X_AND_Y, _LONGITUDE_AND_LATITUDE = ("x", "y"), ("longitude", "latitude")
_TWO_COLUMN_AXES = [_X_AND_Y, _LONGITUDE_AND_LATITUDE]
_AXES = [*_TWO_COLUMN_AXES, ("xy",), ("latlon",), ("lonlat",)]
_PLANAR_AXES = (_X_AND_Y, ("xy",))
_NUMBER = r"([-+−]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)°?"
_PAIR = re.compile(rf"(?i)(?:POINT)? ?[(\[]?\s*{_NUMBER}(?:\s*[;,]\s*|\s+){_NUMBER}\s*[)\]]?")
# Decimal fractions are not exact in binary, and points at the radius itself conflict.
_TOLERANCE = 1 + 1e-9


def read_edgelist(table: Table) -> Network:
    """Read an edge list: two names and an optional weight in each row, or a vertex alone.

    It may be as people, SNAP, KONECT, networkx, pandas, R, Gephi or dimod write it.
    """
    records = _edge_records(table)
    tails, heads = (records.cells(records.roles[role]) for role in ("source", "target"))
    # In KONECT's bipartite files, each column numbers its own vertices.
    if table.preamble and re.fullmatch(r"bip \w+", table.preamble[0]):
        tails, heads = [u and f"L{u}" for u in tails], [v and f"R{v}" for v in heads]
    names, ends = _index_names(tails, heads)
    weights = _edge_weights(records)
    if (ends == _BLANK).any():
        is_edge = _has_both_ends(records, tails, heads, weights)
        ends, weights = ends[is_edge], list(itertools.compress(weights, is_edge))
    labels = list(typed_labels(names).values())
    edges = IndexedEdges(labels, ends, weights)
    network = Network(dict.fromkeys(labels), edges, may_omit_isolated_vertices=True)
    if len(network.vertices) < len(labels):  # Two names, such as 1 and 1.0, are one vertex.
        network.edges = list(edges)
    if not network.edges and not (records.header and network.vertices):
        cause = "Each row must be 'FROM TO [WEIGHT]', with spaces, tabs, commas or semicolons."
        raise table.source.error(table.rows[0].line, f"there are no edges. {cause}")
    for column in [i for i, name in enumerate(records.names) if column_key(name) == "type"]:
        network.directed = "directed" in map(str.lower, records.cells(column))
    records.warn_of_unused(needed=("source", "target"))
    _warn_of_suspicious_name(records, names)
    if given := [weight for weight in weights if weight is not None]:
        # Negative numbers with a diagonal are the signs of a QUBO.
        is_quadratic = min(given) < 0 and any(w for u, v, w in network.edges if u == v)
        heading = shown(records.names[records.roles["weight"]]) if records.header else "number 3"
        network.choose_default_problem(table.source, f"the column {heading}", is_quadratic)
    _apply_preamble(table, network)
    return network


def _edge_records(table: Table) -> Records:
    """Return an edge list's rows, without remarks and totals, and with its columns identified."""
    if (
        len(table.rows) == 1
        and tuple(map(column_key, table.rows[0].cells[:2])) in UNMISTAKABLE_END_NAMES
    ):
        raise table.source.error(table.rows[0].line, "there is a header, but no edges below it.")
    records = find_records(table, functools.partial(_is_edge_header, table))
    if not records.roles.keys() >= {"source", "target"}:
        (assign_edge_columns if records.header else _assign_unnamed_columns)(records)
    records.drop_stray_text(keep_names=True)
    # A last row that starts blank or like "Total" may hold sums. No vertex's row is dropped.
    if records.rows and (not (last := records.rows[-1].cells[0]) or TOTAL.fullmatch(last)):
        records.drop_sums({cell for row in records.rows[:-1] for cell in row.cells[:2]} - {""})
    return records


def _index_names(tails: list[str], heads: list[str]) -> tuple[list[str], NDArray[np.intp]]:
    """Return the distinct names as they first appear, and the two indices in them of each edge.

    An empty cell is no name, and gets the index `_BLANK`.
    """
    index = defaultdict(itertools.count().__next__, {"": _BLANK})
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
            raise records.table.source.error(row.line, "an end of the edge is missing.")
    return [bool(u and v) for u, v in zip(tails, heads, strict=True)]


def _is_edge_header(table: Table, cells: list[str], below: list[Row]) -> bool:
    """Return whether a row's cells are the header of an edge list, given the rows below.

    They must name the two ends, and not be an edge themselves, as "u v" or "x1 x2" may be.
    """
    ends = named_ends(cells)
    if ends is None or any(map(is_number, cells)) or not below:
        return False
    tail, head = (cells[end] for end in ends)
    if len(cells) > 2 or (column_key(tail), column_key(head)) in UNMISTAKABLE_END_NAMES:
        # Words between spaces that outnumber the table's columns are a sentence.
        return table.delimiter != " " or len(cells) <= len(table.column_is_numeric)
    others = {cell for row in below if row.cells != cells for cell in row.cells[:2]}
    # The row is an edge if vertices below have its names, or similar ones such as "x3" or "w".
    if not others.isdisjoint(cells):
        return False
    if (stem := tail[:-1]) != head[:-1]:
        return True
    similar_name = f"{re.escape(stem)}.|[A-Z]\\d" if stem else "[stwxyz]"
    return not any(re.fullmatch(similar_name, name) for name in others)


def _assign_unnamed_columns(records: Records) -> None:
    """Take the columns of an edge list without a header as 'FROM TO [WEIGHT]', or refuse it.

    A row is refused for more cells, for a word as its weight, or for an arrow between its ends.
    KONECT's fourth column, a time, is dropped.
    """
    table, source = records.table, records.table.source
    has_four_numbers = table.column_is_numeric == (True,) * 4
    if has_four_numbers and source.text.lstrip().startswith("%"):
        records.rows = [Row(line, cells[:3]) for line, cells in records.rows]
    widest = max(records.widths, default=0)
    third_cells = set(records.cells(2)) - {""} if widest > 2 else set()
    third_words = {
        cell for cell in third_cells if not is_number(cell) and not NOT_A_NUMBER.fullmatch(cell)
    }
    # A spreadsheet's formulas without results are not counted as words.
    third_words -= source.uncalculated.keys()
    has_arrows = any(arrow in source.text for arrow in _ARROWS)
    for line, cells in records.rows if widest > 3 or third_words or has_arrows else ():
        if (
            len(cells) > 3
            or third_words.intersection(cells[2:])
            or _ARROWS.intersection(cells[1:2])
        ):
            remedy = f"Quote names with spaces, or give {option('columns')} or {option('format')}."
            raise source.error(line, f"{table.text(cells)} is not 'FROM TO [WEIGHT]'. {remedy}")
    edges = [row for row in records.rows if row.cells[1:]] if 1 in records.widths else records.rows
    # Rows of mixed length whose third cells are all vertices may be an adjacency list.
    if {2, 3} <= records.widths and third_cells <= {
        end for row in edges[1:] for end in row.cells[:2]
    }:
        cause = "only some rows have a third number, which may be a weight or a neighbour."
        remedy = f"Give every edge a weight, or pass {option('format', 'adjlist')}."
        raise source.error(next(row.line for row in edges if row.cells[2:]), f"{cause} {remedy}")
    records.roles.update({"source": 0, "target": 1} | ({"weight": 2} if third_cells else {}))
    if len(edges) > 1:
        _warn_of_possible_header(records, edges)


def _warn_of_possible_header(records: Records, edges: list[Row]) -> None:
    """Warn if the first edge may be a header, or the first column may number the rows."""
    table = records.table
    first, is_csv = edges[0].cells, table.delimiter == "," and len(edges) > 2
    are_words = not is_number(first[-1]) and any(len(cell) > 2 for cell in first)
    # A header stands out: the other names recur, or all share a style that its own names lack.
    stands_out = are_words and not _has_end_among(edges[1:], first[:2])
    if stands_out:
        names = {end for row in edges[1:] for end in row.cells[:2]}
        # Where no name recurs, only the style can tell a header apart.
        if len(edges) == 2 or len(names) == 2 * len(edges[1:]):
            styles = set(map(_name_style, names))
            stands_out = len(styles) == 1 and styles.isdisjoint(map(_name_style, first[:2]))
    # pandas heads the columns that have no names with 0, 1, 2.
    is_numbering = is_csv and first[0] == "0" and counts_up(first)
    if stands_out or (is_numbering and not _has_end_among(edges[1:], ["0"])):
        header = option("columns", f"source={first[0]},target={first[1]}")
        records.warn_of_guess(f"{table.text(first)} was read as data, and not as in {header}")
    elif is_csv and first[0] == "0" and _counts_rows(records):
        records.warn_of_guess(
            "the first column counts the rows, but was read as an end of the edges"
        )


def _counts_rows(records: Records) -> bool:
    """Return whether the first of three columns of whole numbers may just number the rows."""
    # A path's edges 1 2, 2 3, ... count up too, but there each starts where the last one ended.
    is_counted = counts_up(tails := records.cells(0)) and tails[1:] != records.cells(1)[:-1]
    return is_counted and all(map(is_whole, records.cells(2)))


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
    if "weight" not in records.roles:
        return [None] * len(records.rows)
    source, cells = records.table.source, records.cells(records.roles["weight"])
    # Each spelling is parsed once, and messages name the first line that has it.
    lines = map(attrgetter("line"), reversed(records.rows))
    first_lines = dict(zip(reversed(cells), lines, strict=True))
    given = []
    for line, cell in sorted(zip(first_lines.values(), first_lines, strict=True)):
        # This is a spreadsheet's formula that was saved without its result.
        if cell in source.uncalculated:
            source.notes.append(("edge weights", source.uncalculated_error(cell)))
        elif not cell[-1:].isdigit() and (
            cell.lower() in MISSING_VALUES or NOT_A_NUMBER.fullmatch(cell)
        ):
            fault = source.error(line, f"{shown(cell)} is not a finite number.")
            source.notes.append(("edge weights", fault))
        elif cell:
            given.append((line, cell))
    numbers = dict(zip((cell for _, cell in given), records.table.numbers(given), strict=True))
    weights = list(map(numbers.get, cells))
    if given and len(given) < len(first_lines):
        rows = (row for row, weight in zip(records.rows, weights, strict=True) if weight is None)
        if unweighted := next((row.line for row in rows if len(row.cells) > 1), None):
            cause = "this edge has no weight, unlike others. It counts as 1."
            source.warn(unweighted, cause, "edge weights")
    return weights


def _warn_of_suspicious_name(records: Records, names: list[str]) -> None:
    """Warn of one vertex of an edge list that may be a mistake, unless ``columns`` is given."""
    source = records.table.source
    if not source.hints.columns and (suspect := _suspicious_name(names, records)):
        name, reason = suspect
        line = next((row.line for row in records.rows if name in row.cells), None)
        source.warn(line, f"{shown(name)} was read as a vertex, though {reason}.")


def _suspicious_name(names: list[str], records: Records) -> tuple[str, str] | None:
    """Return a name that looks like a footer, a measurement or a typo, with the reason, or None."""
    irregular = [name for name in names if not (name.isdigit() and name.isascii())]
    words, spellings = [name for name in irregular if not is_number(name)], dict[str, str]()
    # A few words among many numbers are more likely a footer than vertices.
    if 0 < len(words) <= 3 and len(names) > 2 * len(words):
        return words[0], "the others are numbers. If the line is no data, start it with '# '"
    is_name_and_number = records.table.column_is_numeric == (False, True) and not named_ends(
        records.names
    )
    if is_name_and_number and len(set(records.cells(0))) == len(records.rows) > 1:
        return records.cells(1)[-1], f"each name has one number, as a file for {option('weights')}"
    for name in irregular if not words and not records.header else ():
        if isinstance(typed_labels([name])[name], str):  # A number that is no plain integer.
            return name, f"it is a fraction. Points need {option('radius')}, and a matrix is square"
    # Last, look for two words that differ only in case, spacing or a final full stop.
    for word in words:
        key = " ".join(unicodedata.normalize("NFKC", word).casefold().split()).rstrip(".")
        if len(key) > 2 and spellings.setdefault(key, word) != word:
            return word, f"there is also {shown(spellings[key])}. If they are one, spell them alike"
    return None


def _apply_preamble(table: Table, network: Network) -> None:
    """Apply what the comments above an edge list say of it.

    dimod's ``vartype`` makes it a QUBO or an Ising model. The comments of SNAP and KONECT may say
    that it is directed, and give the number of vertices, so that isolated ones can be added.
    """
    source, comments = table.source, "\n".join(table.preamble)
    if vartype := re.search(r"(?im)^vartype\s*[=:]\s*(binary|spin)", comments):
        network.problems = ("qubo",) if vartype[1].lower() == "binary" else ("ising",)
        # The file names its problem, so the warning about a guessed one is withdrawn.
        source.notes[:] = [(t, note) for t, note in source.notes if t != "default problem"]
    network.directed |= bool(re.search(r"(?m)^(Directed graph|asym )", comments))
    if not (found := _ANNOUNCED_SIZE.search(comments)):
        return
    size = source.count(1, next(filter(None, found.groups())), "vertices")  # Errors cite line 1.
    first = 0 if 0 in network.vertices else 1
    numbers = range(first, first + size)
    if all(type(vertex) is int and vertex in numbers for vertex in network.vertices):
        network.vertices.update(dict.fromkeys(numbers))
    elif size > len(network.vertices):
        cause = f"a comment announces {size} vertices, but the edges name {len(network.vertices)}."
        source.warn(None, f"{cause} Put each isolated vertex on a line of its own.")


def holds_points(table: Table) -> bool:
    """Return whether a header names coordinates, rather than vertices that are called x and y.

    The header may be the last comment or one of the top rows. Some of the last five rows must hold
    numbers, and none of the first five possible headers may name the ends of an edge.
    """
    rows = table.rows
    possible_headers = [text.split(table.delimiter.strip() or None) for text in table.preamble[-1:]]
    possible_headers += [row.cells for row in rows[:-1][:MAX_TITLE_ROWS]]
    numeric_rows = [
        Row(n, [c for c in cells if "." in c or is_number(c)]) for n, cells in rows[-5:]
    ]
    numeric_rows = [row for row in numeric_rows if row.cells]
    is_header = any(_is_points_header(cells, numeric_rows) for cells in possible_headers)
    has_ends = any(
        named_ends(cells[:2]) or columns_with_role("source", cells)
        for cells in possible_headers[:5]
    )
    return is_header and bool(numeric_rows) and not has_ends


def read_points(table: Table, radius: float) -> Network:
    """Read a table of points, and join those within ``radius``, which is in km for degrees."""
    source, records = table.source, find_records(table, _is_points_header)
    source.check_limit(None, len(records.rows), "points")
    records.drop_stray_text(keep_names=False)
    records.drop_sums()
    axes = _coordinate_roles(records)
    weights = records.numbers("weight") if records.assign("weight") else [None] * len(records.rows)
    names, network = _point_names(records), Network({})
    labels = typed_labels(names)
    for row, name, weight in zip(records.rows, names, weights, strict=True):
        if not name or labels[name] in network.vertices:
            raise source.error(row.line, f"each point needs a name of its own: {shown(name)}.")
        network.vertices[labels[name]] = weight
    records.warn_of_unused(needed=axes)
    points = flat = _coordinates(records, axes)
    if axes not in _PLANAR_AXES:
        points, flat = _project_from_globe(points)
        # The points are now in space, so the distance along the surface becomes its chord.
        radius = 2 * EARTH_RADIUS_KM * math.sin(min(radius / EARTH_RADIUS_KM, math.pi) / 2)
    vertices = list(network.vertices)
    network.edges = [
        (vertices[i], vertices[j], None) for i, j in _pairs_within(table, points, radius)
    ]
    network.positions = {v: (x, y) for v, (x, y) in zip(vertices, flat.tolist(), strict=True)}
    return network


def _match_pair(cell: str) -> re.Match[str] | None:
    """Match a cell that holds both coordinates, such as "48.8, 2.3" or "POINT (1 2)"."""
    return None if is_number(cell) else _PAIR.fullmatch(cell)


def _is_points_header(cells: list[str], below: list[Row]) -> bool:
    """Return whether a row names two coordinates, or is words above a cell with both."""
    above_pairs = any(_match_pair(cell) for row in below[:1] for cell in row.cells[: len(cells)])
    is_named = any(
        all(columns_with_role(role, cells) for role in axes) for axes in _TWO_COLUMN_AXES
    )
    return (is_named or above_pairs) and not any(
        is_number(cell) or _match_pair(cell) for cell in cells
    )


def _coordinate_roles(records: Records) -> tuple[str, ...]:
    """Find the columns of a table's coordinates, and return what they hold, such as ("x", "y").

    The option ``columns`` decides first, then the header's names, then a column whose cells hold
    pairs, and last the order of unnamed columns. The roles in `_AXES` are first x with y, and
    longitude with latitude, and then single columns of pairs: "xy" is also headed "position".
    """
    source, names = records.table.source, records.names
    given = [axes for axes in _AXES if not records.roles.keys().isdisjoint(axes)]
    named = [axes for axes in _AXES if all(columns_with_role(role, names) for role in axes)]
    if source.text and ("xy",) in named and "xy" not in names:
        # Only in JSON, whose source has no text, is a "position" sure to be x and y, not degrees.
        named.remove(("xy",))
    if not given and named[:2] == _TWO_COLUMN_AXES:
        cause = "there are both x and y, and latitude and longitude."
        raise source.error(records.line, f"{cause} Choose a pair with {option('columns')}.")
    for axes in given or named if records.rows else ():
        if all(records.assign(role) for role in axes):
            return axes
    # A first column under a blank corner holds row numbers.
    unassigned = [i for i in records.unassigned() if i > 0 or names[:1] != [""]]
    for column in unassigned:
        if all(map(_match_pair, records.cells(column))):
            return (_guess_kind_of_pairs(records, column),)
    _assign_points_by_order(records, unassigned, has_given_axes=bool(given))
    return _X_AND_Y


def _guess_kind_of_pairs(records: Records, column: int) -> str:
    """Assign a column of coordinate pairs the role "xy", "latlon" or "lonlat", and return that."""
    text = " ".join(records.cells(column))
    # Degrees stay below 200, and are usually given to three decimals or more.
    may_be_degrees = not re.search(r"(?<![.\d])([2-9]\d\d|\d{4})", text)
    role = "xy"
    if may_be_degrees and re.search(r"\d[.,]\d{3}", text):
        role = "lonlat" if "POINT" in text.upper() else "latlon"  # WKT has the longitude first.
    records.assign(role, [column])
    if may_be_degrees:
        cause = f"the pairs may be 'xy', 'latlon' or 'lonlat', and were read as {role}"
        records.warn_of_guess(cause)
    return role


def _assign_points_by_order(records: Records, columns: list[int], *, has_given_axes: bool) -> None:
    """Take these unnamed columns as 'x y' or 'name x y [weight]', and warn if that is doubtful.

    Any other table is refused, as is one for which the user has given only one of two axes.
    """
    source, names = records.table.source, records.names
    starts_with_names = len(columns) > 2 and (
        not records.is_numeric(columns[0]) or counts_up(records.cells(columns[0]))
    )
    are_unnamed_numbers = any(records.table.column_is_numeric) and all(
        name.isdigit() for name in names if name
    )
    widths = (3, 4) if starts_with_names else (2, 4)
    if has_given_axes or not are_unnamed_numbers or len(columns) not in widths:
        cause = f"{option('radius')} needs a table of points, but the columns are ambiguous."
        remedy = f"Pass {option('columns', 'x=NAME,y=NAME')} or {option('columns', 'x,y,weight')}."
        raise source.error(records.line, f"{cause} {remedy}")
    roles = ("x", "y") if len(columns) == 2 else ("name", "x", "y", "weight")
    records.roles.update(zip(roles, columns, strict=False))
    guess = "the first column was read as names"
    if len(columns) == 4 and not starts_with_names:
        records.warn_of_guess(guess)
    elif len(columns) == 3 and records.is_numeric(columns[0]):
        records.warn_of_guess(f"{guess}, and not as the x of 'x y weight'")
    first = records.table.rows[0].cells
    is_csv = bool(source.text) and records.table.delimiter != " "  # A JSON table has no text.
    if is_csv and not names and first[0] == "0" and counts_up(first):
        records.warn_of_guess("the first row was read as a point, and not as pandas' header")


def _point_names(records: Records) -> list[str]:
    """Return the points' names, or else their row numbers.

    The names are in the first column that tells the points apart, of those that are headed as
    names, hold text, or are first and hold integers.
    """
    unassigned = records.unassigned()
    headed = [i for i in columns_with_role("name", records.names) if i in unassigned]
    others = [i for i in unassigned if not records.is_numeric(i)]
    others += [0] if 0 in unassigned and all(map(str.isdigit, records.cells(0))) else []
    # With "" added, the set is larger than the table only if all cells are distinct and filled.
    distinct = [i for i in headed + others if len({"", *records.cells(i)}) > len(records.rows)]
    if records.assign("name", distinct + headed):
        column = records.roles["name"]
        is_guess = column not in headed and any(records.names[column : column + 1])
        if is_guess and records.is_numeric(column) and not counts_up(records.cells(column)):
            records.warn_of_guess("the numbers in the first column were read as names")
        return records.cells(records.roles["name"])
    return [str(index) for index in range(len(records.rows))]


def _coordinates(records: Records, axes: tuple[str, ...]) -> Floats:
    """Return a row for each point, with its x and y, or its longitude and latitude.

    ``axes`` are the roles of the two columns that hold them, or of one column of pairs.
    """
    source, places = records.table.source, []
    if axes == _X_AND_Y:
        places = list(zip(*map(records.numbers, axes), strict=True))
    columns = [records.cells(records.roles[role]) for role in axes]
    for row, *texts in zip(records.rows, *columns, strict=True) if not places else ():
        if len(texts) == 1:
            if not (pair := _PAIR.fullmatch(texts[0])):
                raise source.error(row.line, f"{shown(texts[0])} is not a pair of coordinates.")
            first, second = pair.groups()
            texts = [second, first] if axes == ("latlon",) else [first, second]
        # Degrees and pairs have no thousands, so either mark is decimal.
        texts = [text.rstrip("°").replace(",", ".") for text in texts]
        places.append(tuple(source.number(row.line, text, ".") for text in texts))
    for row, (x, y) in zip(records.rows, places, strict=True):
        if max(abs(x), abs(y)) > 1e100:
            raise source.error(row.line, "a coordinate exceeds the limit of 1e100.")
        if axes not in _PLANAR_AXES and (abs(y) > 90 or not -180 <= x <= 360):
            cause = f"latitude {y:g} and longitude {x:g} must be within ±90 and ±180 degrees."
            raise source.error(row.line, f"{cause} If they are swapped, pass {option('columns')}.")
    return np.array(places, dtype=float)


def _project_from_globe(
    degrees: Floats,
) -> tuple[Floats, Floats]:
    """Return points in degrees as points in space, and on a map around their centre, in km.

    ``degrees`` has rows (longitude, latitude). The results have shapes (n, 3) and (n, 2).
    """
    longitude, latitude = np.radians(degrees).T
    ring = np.cos(latitude)
    space = np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
    middle = np.arctan2(np.sin(longitude).mean(), np.cos(longitude).mean())
    east = ((longitude - middle + np.pi) % (2 * np.pi) - np.pi) * np.cos(latitude.mean())
    flat = np.column_stack([east, latitude - latitude.mean()])
    return EARTH_RADIUS_KM * space, EARTH_RADIUS_KM * flat


def _pairs_within(table: Table, points: Floats, radius: float) -> list[list[int]]:
    """Return the sorted index pairs of the points that are within ``radius`` of each other."""
    from scipy.spatial import KDTree

    # Coordinates are at most 1e100, so the cap loses no pair, and keeps the square finite.
    tree, reach = KDTree(points), min(radius, 1e101) * _TOLERANCE
    pairs = (int(tree.count_neighbors(tree, reach)) - len(points)) // 2
    table.source.check_limit(None, pairs, "conflicts")
    return sorted(tree.query_pairs(reach, output_type="ndarray").tolist())
