"""Tables of edges, and tables of points that conflict within a radius."""

from __future__ import annotations

import functools
import itertools
import math
import re
import unicodedata
from collections import defaultdict
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.errors import option
from pulser_tlsg.formats.columns import (
    MISSING_VALUES,
    TOTAL,
    Records,
    column_key,
    columns_with_role,
    counts_up,
    find_records,
)
from pulser_tlsg.formats.source import (
    NOT_A_NUMBER,
    QUADRATIC_PROBLEMS,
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

_END_NAMES = (
    ("source", "target"), ("from", "to"), ("src", "dst"), ("src", "dest"), ("src", "tgt"),
    ("src", "trg"), ("source", "destination"), ("source", "dest"), ("source", "sink"),
    ("origin", "destination"), ("origin", "dest"), ("start", "end"), ("tail", "head"),
    ("parent", "child"), ("sender", "receiver"), ("left", "right"), ("first", "second"),
    ("row", "col"), ("row", "column"), ("u", "v"), ("i", "j"), ("von", "nach"),
    ("quelle", "ziel"), ("source", "cible"), ("origen", "destino"),
)  # fmt: skip
_BLANK = -1
_ARROWS = {"--", "->", "<->", "→"}
_COEFFICIENT_NAMES = ("value", "val", "coefficient", "coeff", "coef", "bias")
# The number of vertices, as SNAP, KONECT and the Network Repository give it.
_ANNOUNCED_SIZE = re.compile(
    r"(?im)^nodes: *(\d+)\s+edges|\A(?:a?sym |MatrixMarket)(?s:.*)^(?:(\d+) \2 \d+|\d+ (\d+) \3)$"
)
_FILLER_WORDS = re.compile(r"(?:node|vertex|id|name)*(.*?)(?:node|vertex|id|name)*")


EARTH_RADIUS_KM = 6371.0088
_AXES = (("x", "y"), ("longitude", "latitude"), ("xy",), ("latlon",), ("lonlat",))
_NUMBER = r"([-+−]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)°?"
_PAIR = re.compile(rf"(?i)(?:POINT)? ?[(\[]?\s*{_NUMBER}(?:\s*[;,]\s*|\s+){_NUMBER}\s*[)\]]?")
# Decimal fractions are not exact in binary, and points at the radius itself conflict.
_TOLERANCE = 1 + 1e-9


def read_adjlist(table: Table) -> Network:
    """Read an adjacency list: in each row a vertex, perhaps a colon, and its neighbours."""
    network = Network({})
    for line, (first, *neighbours) in table.rows:
        vertex = first.removesuffix(":")
        if not vertex:
            raise table.source.error(line, "the row does not start with a vertex.")
        network.vertices[vertex] = None
        for other in neighbours:
            if other not in ("", ":"):
                network.add_edge(vertex, other, None)
    network.vertices.update((other, None) for _, other, _ in network.edges)
    network.relabel(typed_labels(map(str, network.vertices)))
    return network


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
    _check_edges(records, network, names)
    _apply_preamble(table, network)
    return network


def _edge_records(table: Table) -> Records:
    """Return an edge list's rows without remarks and totals, and the columns of its ends."""
    if len(table.rows) == 1 and tuple(map(column_key, table.rows[0].cells[:2])) in _END_NAMES[:2]:
        raise table.source.error(table.rows[0].line, "there is a header, but no edges below it.")
    records = find_records(table, functools.partial(_is_header, table))
    if not records.roles.keys() >= {"source", "target"}:
        (_find_columns if records.header else _check_plain_rows)(records)
    records.drop_stray_text(keep_names=True)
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
    """Return whether each row has both ends. Any other must be a vertex alone."""
    for row, u, v, weight in zip(records.rows, tails, heads, weights, strict=True):
        if not (u and v) and (weight is not None or not (u or v)):
            raise records.table.source.error(row.line, "an end of the edge is missing.")
    return [bool(u and v) for u, v in zip(tails, heads, strict=True)]


def named_ends(cells: list[str]) -> tuple[int, int] | None:
    """Return the two columns that a header names as the ends of an edge, or None.

    The names may be a known pair such as "from" and "to", or differ as "node1" and "node2" do.
    """
    keys = [column_key(cell) for cell in cells[:100]]
    for names in (keys, [_FILLER_WORDS.sub(r"\1", key, count=1) for key in keys]):
        for tail, head in _END_NAMES:
            if tail in names and head in names:
                return names.index(tail), names.index(head)
    for index, key in enumerate(keys):
        for first, second in ("12", "ab", "ij", "uv"):
            is_first = len(key) > 1 and key[0].isalpha() and key[-1] == first
            if is_first and key[:-1] + second in keys:
                return index, keys.index(key[:-1] + second)
    return None


def _is_header(table: Table, cells: list[str], below: list[Row]) -> bool:
    """Return whether a row names the ends, and is not itself an edge such as "u v" or "x1 x2"."""
    ends = named_ends(cells)
    if ends is None or any(map(is_number, cells)) or not below:
        return False
    tail, head = (cells[end] for end in ends)
    if len(cells) > 2 or (column_key(tail), column_key(head)) in _END_NAMES[:2]:
        return table.delimiter != " " or len(cells) <= len(table.shape)  # Else a sentence.
    others = {cell for row in below if row.cells != cells for cell in row.cells[:2]}
    # The row is an edge if vertices below have its names, or similar ones such as "x3" or "w".
    stem = tail[:-1] if tail[:-1] == head[:-1] else None
    similar_name = f"{re.escape(stem)}.|[A-Z]\\d" if stem else "[stwxyz]" if stem == "" else "(?!)"
    return others.isdisjoint(cells) and not any(re.fullmatch(similar_name, name) for name in others)


def _find_columns(records: Records) -> None:
    """Assign the ends and the weight to columns by their names, and else by their order.

    A lone numeric column is the weight if the problem needs one. A doubtful header gives a warning.
    """
    source, names = records.table.source, records.names
    keys = [column_key(name) for name in names]
    has_row_numbers = keys[0] in ("", "unnamed0", "index")
    first = 1 if has_row_numbers else 0
    tail, head = named_ends(names) or (first, first + 1)
    weights = columns_with_role("weight", names)
    weights = weights or [i for i, key in enumerate(keys) if key in _COEFFICIENT_NAMES]
    are_ends = head < len(keys) and head not in weights
    if not (are_ends and records.assign("source", [tail]) and records.assign("target", [head])):
        cause = f"no two columns name the ends of an edge. Name them with {option('columns')};"
        remedy = f"a table of vertex weights goes in {option('weights')}."
        raise source.error(records.line, f"{cause} {remedy}")
    has_named_weight = records.assign("weight") or records.assign("weight", weights)

    # pandas numbers the columns that have no names, and their order is then the usual one.
    is_numbered = keys[head].isdigit()
    others = records.unassigned()
    is_guess = not named_ends(names) and not is_numbered and any(i >= first for i in others)
    numeric = [i for i in others if records.is_numeric(i) and keys[i] not in ("", "id")]
    if len(numeric) == 1 and not has_named_weight:
        if is_numbered or source.hints.problem in QUADRATIC_PROBLEMS:
            records.assign("weight", numeric)
        elif source.hints.problem == "maxcut":
            records.assign("weight", numeric)
            is_guess = True

    # Above columns of words, the header could also be an edge.
    if not is_numbered and not any(records.table.shape):
        stem = _FILLER_WORDS.sub(r"\1", keys[tail])
        # The stem is what "node1" or "vertex_a" leaves without its filler word.
        is_usual = (keys[tail], keys[head]) in _END_NAMES or stem in "1aiu"
        recurs = any(row.cells[0] in (names[tail], names[head]) for row in records.rows)
        is_guess |= not is_usual or (recurs and not has_row_numbers)
    if is_guess:
        records.warn_of_guess(f"{records.table.text(names)} was read as a header")


def _check_plain_rows(records: Records) -> None:
    """Assign the columns of a table without a header, whose rows must be 'FROM TO [WEIGHT]'.

    KONECT's fourth column, a time, is dropped.
    """
    table, source = records.table, records.table.source
    if source.text.lstrip().startswith("%") and table.shape == (True,) * 4:
        records.rows = [Row(line, cells[:3]) for line, cells in records.rows]
    widest = max(records.widths, default=0)
    thirds = set(records.cells(2)) - {""} if widest > 2 else set()
    words = {cell for cell in thirds if not is_number(cell) and not NOT_A_NUMBER.fullmatch(cell)}
    words -= source.uncalculated.keys()
    has_arrows = any(arrow in source.text for arrow in _ARROWS)
    for line, cells in records.rows if widest > 3 or words or has_arrows else ():
        if len(cells) > 3 or words.intersection(cells[2:]) or _ARROWS.intersection(cells[1:2]):
            remedy = f"Quote names with spaces, or give {option('columns')} or {option('format')}."
            raise source.error(line, f"{table.text(cells)} is not 'FROM TO [WEIGHT]'. {remedy}")
    edges = [row for row in records.rows if row.cells[1:]] if 1 in records.widths else records.rows
    if {2, 3} <= records.widths and thirds <= {end for row in edges[1:] for end in row.cells[:2]}:
        cause = "only some rows have a third number, which may be a weight or a neighbour."
        remedy = f"Give every edge a weight, or pass {option('format', 'adjlist')}."
        raise source.error(next(row.line for row in edges if row.cells[2:]), f"{cause} {remedy}")
    records.roles.update({"source": 0, "target": 1} | ({"weight": 2} if thirds else {}))
    if len(edges) > 1:
        _warn_of_possible_header(records, edges)


def _warn_of_possible_header(records: Records, edges: list[Row]) -> None:
    """Warn if the first edge may be a header, or the first column may number the rows."""
    table = records.table
    first, is_csv = edges[0].cells, table.delimiter == "," and len(edges) > 2
    are_words = not is_number(first[-1]) and any(len(cell) > 2 for cell in first)
    # A header stands out: the other names recur, or all share a style that its own names lack.
    is_new = are_words and not _names_any(edges[1:], first[:2])
    if is_new:
        names = {end for row in edges[1:] for end in row.cells[:2]}
        # Where no name recurs, only the style can tell a header apart.
        if len(edges) == 2 or len(names) == 2 * len(edges[1:]):
            forms = set(map(_name_style, names))
            is_new = len(forms) == 1 and forms.isdisjoint(map(_name_style, first[:2]))
    if is_new or (
        is_csv and first[0] == "0" and counts_up(first) and not _names_any(edges[1:], ["0"])
    ):
        header = option("columns", f"source={first[0]},target={first[1]}")
        records.warn_of_guess(f"{table.text(first)} was read as data, and not as in {header}")
    elif is_csv and first[0] == "0" and _counts_rows(records):
        records.warn_of_guess(
            "the first column counts the rows, but was read as an end of the edges"
        )


def _counts_rows(records: Records) -> bool:
    """Return whether the first of three columns of whole numbers may just number the rows."""
    # The first column of a weighted path also counts up, but its second column follows it.
    is_counted = counts_up(tails := records.cells(0)) and tails[1:] != records.cells(1)[:-1]
    return is_counted and all(map(is_whole, records.cells(2)))


def _names_any(edges: list[Row], names: list[str]) -> bool:
    """Return whether any of the names is an end of one of the edges."""
    return any(cells[0] in names or cells[1] in names for _, cells in edges)


def _name_style(name: str) -> str:
    """Return "code" for a name such as 'a' or 'M12', and else the case of its first letter."""
    if len(name) < 2 or any(map(str.isdigit, name)):
        return "code"
    return "capital" if name[0].isupper() else "small"


def _edge_weights(records: Records) -> list[Number | None]:
    """Return each row's edge weight, or None. A bad one stops only the problems that use them."""
    if "weight" not in records.roles:
        return [None] * len(records.rows)
    source, cells = records.table.source, records.cells(records.roles["weight"])
    # Each spelling is parsed once, and messages name the first line that has it.
    lines = map(itemgetter(0), reversed(records.rows))
    first_lines = dict(zip(reversed(cells), lines, strict=True))
    given = []
    for line, cell in sorted(zip(first_lines.values(), first_lines, strict=True)):
        if cell in source.uncalculated:
            source.notes.append(("edge weights", source.uncalculated_error(cell)))
        elif not cell[-1:].isdigit() and (
            cell.lower() in MISSING_VALUES or NOT_A_NUMBER.fullmatch(cell)
        ):
            fault = source.error(line, f"{shown(cell)} is not a finite number.")
            source.notes.append(("edge weights", fault))
        elif cell:
            given.append((line, cell))
    numbers = dict(zip(map(itemgetter(1), given), records.table.numbers(given), strict=True))
    weights = list(map(numbers.get, cells))
    if given and len(given) < len(first_lines):
        rows = (row for row, weight in zip(records.rows, weights, strict=True) if weight is None)
        if unweighted := next((row.line for row in rows if len(row.cells) > 1), None):
            cause = "this edge has no weight, unlike others. It counts as 1."
            source.warn(unweighted, cause, "edge weights")
    return weights


def _check_edges(records: Records, network: Network, names: list[str]) -> None:
    """Warn of suspicious names, and choose the default problem for the edges' weights."""
    source = records.table.source
    odd_name = _suspicious_name(names, records)
    if odd_name and not source.hints.columns:
        line = next((row.line for row in records.rows if odd_name[0] in row.cells), None)
        source.warn(line, f"{shown(odd_name[0])} was read as a vertex, though {odd_name[1]}.")
    if weights := [weight for weight in network.indexed_edges().weights if weight is not None]:
        is_quadratic = min(weights) < 0 and any(w for u, v, w in network.edges if u == v)
        name = shown(records.names[records.roles["weight"]]) if records.header else "number 3"
        network.choose_default_problem(source, f"the column {name}", is_quadratic)


def _suspicious_name(names: list[str], records: Records) -> tuple[str, str] | None:
    """Return a name that looks like a footer, a measurement or a typo, with the reason, or None."""
    irregular = [name for name in names if not (name.isdigit() and name.isascii())]
    words, spellings = [name for name in irregular if not is_number(name)], dict[str, str]()
    if 0 < len(words) <= 3 and len(names) > 2 * len(words):
        return words[0], "the others are numbers. If the line is no data, start it with '# '"
    is_keyed = records.table.shape == (False, True) and not named_ends(records.names)
    if is_keyed and len(set(records.cells(0))) == len(records.rows) > 1:
        return records.cells(1)[-1], f"each name has one number, as a file for {option('weights')}"
    for name in irregular if not words and not records.header else ():
        if typed_labels([name])[name] == name:
            return name, f"it is a fraction. Points need {option('radius')}, and a matrix is square"
    for word in words:
        key = " ".join(unicodedata.normalize("NFKC", word).casefold().split()).rstrip(".")
        if len(key) > 2 and spellings.setdefault(key, word) != word:
            return word, f"there is also {shown(spellings[key])}. If they are one, spell them alike"
    return None


def _apply_preamble(table: Table, network: Network) -> None:
    """Apply what the comments on top say of the variables' type, the directions and the size."""
    source, comments = table.source, "\n".join(table.preamble)
    if vartype := re.search(r"(?im)^vartype\s*[=:]\s*(binary|spin)", comments):
        network.problems = ("qubo",) if vartype[1].lower() == "binary" else ("ising",)
        source.notes[:] = [note for note in source.notes if note[0] != "default problem"]
    network.directed |= bool(re.search(r"(?m)^(Directed graph|asym )", comments))
    if not (found := _ANNOUNCED_SIZE.search(comments)):
        return
    size = source.count(1, next(filter(None, found.groups())), "vertices")
    numbers = range(first := int(0 not in network.vertices), first + size)
    if all(type(vertex) is int and vertex in numbers for vertex in network.vertices):
        network.vertices.update(dict.fromkeys(numbers))
    elif size > len(network.vertices):
        cause = f"a comment announces {size} vertices, but the edges name {len(network.vertices)}."
        source.warn(None, f"{cause} Put each isolated vertex on a line of its own.")


def holds_points(table: Table) -> bool:
    """Return whether a header names coordinates, rather than vertices that are called x and y."""
    rows = table.rows
    top = [text.split(table.delimiter.strip() or None) for text in table.preamble[-1:]]
    top += [row.cells for row in rows[:-1][:MAX_TITLE_ROWS]]
    data = [Row(n, [c for c in cells if "." in c or is_number(c)]) for n, cells in rows[-5:]]
    data = [row for row in data if row.cells]
    is_header = any(_is_points_header(cells, data) for cells in top)
    has_ends = any(named_ends(cells[:2]) or columns_with_role("source", cells) for cells in top[:5])
    return is_header and bool(data) and not has_ends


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
    if axes[0] not in ("x", "xy"):
        points, flat = _project_from_globe(points)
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
    # The first two of the axes are x with y, and longitude with latitude.
    is_named = any(all(columns_with_role(role, cells) for role in axes) for axes in _AXES[:2])
    return (is_named or above_pairs) and not any(
        is_number(cell) or _match_pair(cell) for cell in cells
    )


def _coordinate_roles(records: Records) -> tuple[str, ...]:
    """Assign the columns of the coordinates, and return their roles, which are one of `_AXES`.

    The option ``columns`` decides first, then the header's names, then a column whose cells hold
    pairs, and last the order of unnamed columns.
    """
    source, names = records.table.source, records.names
    given = [axes for axes in _AXES if not records.roles.keys().isdisjoint(axes)]
    named = [axes for axes in _AXES if all(columns_with_role(role, names) for role in axes)]
    if source.text and ("xy",) in named and "xy" not in names:
        named.remove(("xy",))  # Outside JSON, a position is as often in degrees.
    if not given and named[:2] == list(_AXES[:2]):
        cause = "there are both x and y, and latitude and longitude."
        raise source.error(records.line, f"{cause} Choose a pair with {option('columns')}.")
    for axes in given or named if records.rows else ():
        if all(records.assign(role) for role in axes):
            return axes
    unassigned = [i for i in records.unassigned() if names[i : i + 1] != [""] or i]
    for column in (i for i in unassigned if all(map(_match_pair, records.cells(i)))):
        text = " ".join(records.cells(column))
        # Degrees stay below 200, and are usually given to three decimals or more.
        may_be_degrees = not re.search(r"(?<![.\d])([2-9]\d\d|\d{4})", text)
        is_precise = may_be_degrees and re.search(r"\d[.,]\d{3}", text)
        role = "xy" if not is_precise else "lonlat" if "POINT" in text.upper() else "latlon"
        records.assign(role, [column])
        if may_be_degrees:
            records.warn_of_guess(
                f"the pairs may be 'xy', 'latlon' or 'lonlat', and were read as {role}"
            )
        return (role,)
    # Without names, the columns are 'x y', or 'name x y [weight]'.
    is_named = len(unassigned) > 2 and (
        not records.is_numeric(unassigned[0]) or counts_up(records.cells(unassigned[0]))
    )
    are_numbered = any(records.table.shape) and all(name.isdigit() for name in names if name)
    if given or not are_numbered or len(unassigned) not in ((3, 4) if is_named else (2, 4)):
        cause = f"{option('radius')} needs a table of points, but the columns are ambiguous."
        remedy = f"Pass {option('columns', 'x=NAME,y=NAME')} or {option('columns', 'x,y,weight')}."
        raise source.error(records.line, f"{cause} {remedy}")
    roles = ("x", "y") if len(unassigned) == 2 else ("name", "x", "y", "weight")
    records.roles.update(zip(roles, unassigned, strict=False))
    if len(unassigned) == 4 and not is_named:
        records.warn_of_guess("the first column was read as names")
    elif len(unassigned) == 3 and records.is_numeric(unassigned[0]):
        records.warn_of_guess(
            "the first column was read as names, and not as the x of 'x y weight'"
        )
    first = records.table.rows[0].cells
    is_csv = bool(source.text) and records.table.delimiter != " "
    if is_csv and not names and first[0] == "0" and counts_up(first):
        records.warn_of_guess("the first row was read as a point, and not as pandas' header")
    return _AXES[0]


def _point_names(records: Records) -> list[str]:
    """Return the points' names, or else their row numbers.

    The names are in the first column that tells the points apart, of those that are headed as
    names, hold text, or are first and hold integers.
    """
    unassigned = records.unassigned()
    headed = [i for i in columns_with_role("name", records.names) if i in unassigned]
    others = [i for i in unassigned if not records.is_numeric(i)]
    others += [0] if 0 in unassigned and all(map(str.isdigit, records.cells(0))) else []
    distinct = [i for i in headed + others if len({"", *records.cells(i)}) > len(records.rows)]
    if records.assign("name", distinct + headed):
        column = records.roles["name"]
        is_guess = column not in headed and any(records.names[column : column + 1])
        if is_guess and records.is_numeric(column) and not counts_up(records.cells(column)):
            records.warn_of_guess("the numbers in the first column were read as names")
        return records.cells(records.roles["name"])
    return [str(index) for index in range(len(records.rows))]


def _coordinates(records: Records, axes: tuple[str, ...]) -> NDArray[np.float64]:
    """Return each point's x and y, or its longitude and latitude."""
    source, places = records.table.source, []
    if axes == _AXES[0]:
        places = list(zip(*map(records.numbers, axes), strict=True))
    columns = [records.cells(records.roles[role]) for role in axes]
    for row, *texts in zip(records.rows, *columns, strict=True) if not places else ():
        if len(texts) == 1:
            if not (pair := _PAIR.fullmatch(texts[0])):
                raise source.error(row.line, f"{shown(texts[0])} is not a pair of coordinates.")
            texts = [pair[2], pair[1]] if axes[0] == "latlon" else [pair[1], pair[2]]
        # Degrees and pairs have no thousands, so either mark is decimal.
        texts = [text.rstrip("°").replace(",", ".") for text in texts]
        places.append(tuple(source.number(row.line, text, ".") for text in texts))
    for row, (x, y) in zip(records.rows, places, strict=True):
        if max(abs(x), abs(y)) > 1e100:
            raise source.error(row.line, "a coordinate exceeds the limit of 1e100.")
        if axes[0] not in ("x", "xy") and (abs(y) > 90 or not -180 <= x <= 360):
            cause = f"latitude {y:g} and longitude {x:g} must be within ±90 and ±180 degrees."
            raise source.error(row.line, f"{cause} If they are swapped, pass {option('columns')}.")
    return np.array(places, dtype=float)


def _project_from_globe(
    degrees: NDArray[np.float64],
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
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


def _pairs_within(table: Table, points: NDArray[np.float64], radius: float) -> list[list[int]]:
    """Return the sorted index pairs of the points that are within ``radius`` of each other."""
    from scipy.spatial import KDTree

    # Coordinates are at most 1e100, so the cap loses no pair, and keeps the square finite.
    tree, reach = KDTree(points), min(radius, 1e101) * _TOLERANCE
    pairs = (int(tree.count_neighbors(tree, reach)) - len(points)) // 2
    table.source.check_limit(None, pairs, "conflicts")
    return sorted(tree.query_pairs(reach, output_type="ndarray").tolist())
