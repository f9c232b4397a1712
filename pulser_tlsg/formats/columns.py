"""Tables of records: where the data begin, what each column holds, and what is left over."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from typing import TypeAlias

from pulser_tlsg.errors import one_of, option, refusal
from pulser_tlsg.formats.source import QUADRATIC_PROBLEMS, Row, is_number, parse_number, shown
from pulser_tlsg.formats.tables import MAX_TITLE_ROWS, Table
from pulser_tlsg.problems.reduction import Number

HeaderTest: TypeAlias = Callable[[list[str], list[Row]], bool]
"""A function that says whether a row's cells are a header, given the rows below it."""

# Each role that a column can have, and the pattern of the names (see `column_key`) that give it.
ROLES = {
    "source": "source",
    "target": "target",
    "weight": r"(node|vertex|edge)?weights?|w|wt|gewicht|poids|peso",
    "name": r"name|label|id|vertex|node|\w+name|\w\w+(?<!val)(?<!pa)(?<!gr)(?<!b)id",
    "x": r"(pos|coord)?x(coord|coordinate|pos|position|m|km|um)?|easting",
    "y": r"(pos|coord)?y(coord|coordinate|pos|position|m|km|um)?|northing",
    "latitude": r"(\w*latitude|(stop|site|geo)?lat)(deg|dd)?|breitengrad",
    "longitude": r"(\w*longitude|(stop|site|geo)?(lon|long|lng))(deg|dd)?|längengrad",
    "xy": r"xy|pos|positions?|points",
    "latlon": r"lat(itude)?(lon|long|lng|longitude)|gps|geopoint\w*",
    "lonlat": r"(lon|long|lng|longitude)lat(itude)?",
}
TOTAL = re.compile(r"(?i)(grand |sub-?)?(totale?|totaal|sum|summe|somme|gesamt\w*|σ)s?:?")
_STATISTIC = re.compile(r"(?i)(average|avg|mean|median|count|max|min):?")
MISSING_VALUES = ("na", "nan", "n/a", "null", "none", "inf", "-", "?")
_IGNORED_COLUMN = re.compile(r"(edge|f)?id|unnamed0|index|no|nr|key|label|notes?|comments?")
# Names for the two ends of an edge that nobody gives to vertices, and then all the usual ones.
UNMISTAKABLE_END_NAMES = (("source", "target"), ("from", "to"))
_END_NAMES = (
    *UNMISTAKABLE_END_NAMES, ("src", "dst"), ("src", "dest"), ("src", "tgt"),
    ("src", "trg"), ("source", "destination"), ("source", "dest"), ("source", "sink"),
    ("origin", "destination"), ("origin", "dest"), ("start", "end"), ("tail", "head"),
    ("parent", "child"), ("sender", "receiver"), ("left", "right"), ("first", "second"),
    ("row", "col"), ("row", "column"), ("u", "v"), ("i", "j"), ("von", "nach"),
    ("quelle", "ziel"), ("source", "cible"), ("origen", "destino"),
)  # fmt: skip
_COEFFICIENT_NAMES = ("value", "val", "coefficient", "coeff", "coef", "bias")
_FILLER_WORDS = re.compile(r"(?:node|vertex|id|name)*(.*?)(?:node|vertex|id|name)*")
_MAX_CODE_LENGTH = 3  # Text as short as "A12" is a name, and never a remark.
_COMMENT_REMEDY = "If the line is no data, start it with '# '."
_SECOND_TABLE = (
    "a second table starts here. Give each its own file, and pass that of the vertex weights as "
    f"{option('weights')}."
)


def parse_columns(given: object) -> dict[str, str | None]:
    """Return the option ``columns`` as a dict from roles to names, or to None if given in order.

    A column that "-" skips gets a key of its own, which is "-" and its index.

    >>> parse_columns("weight=Bid"), parse_columns("-,x,y")
    ({'weight': 'Bid'}, {'-0': None, 'x': None, 'y': None})
    """
    items = given
    if isinstance(given, str):  # A column's name may hold a comma.
        items = re.split(r",(?=\s*\w+=)" if "=" in given else ",", given)
    if isinstance(items, Mapping):
        items = [f"{role}={name}" for role, name in items.items()]
    parts = [str(item).partition("=") for item in items] if isinstance(items, list | tuple) else []
    columns = {
        f"-{index}" if role.strip() == "-" else one_of("columns", role.strip(), ROLES): (
            name.strip() if equals else None
        )
        for index, (role, equals, name) in enumerate(parts)
    }
    if len({equals for _, equals, _ in parts}) != 1 or len(columns) < len(parts):
        raise refusal("columns", given, "like 'name=Site,weight=Bid', or like 'name,x,y'.")
    return columns


def column_key(name: str) -> str:
    """Return a column's name without its case, punctuation and unit.

    >>> column_key("Node_1"), column_key("Latitude (°N)")
    ('node1', 'latitude')
    """
    return re.sub(r"[\W_]+", "", re.split(r"[(\[]", name[:60])[0].casefold())


def columns_with_role(role: str, names: list[str]) -> list[int]:
    """Return the indices of the columns whose names suit a role, such as "weight" or "x".

    For the role "name" they come in the order of preference: "name", "label", "id" and so on.
    """
    keys = [column_key(name) for name in names]
    patterns = ROLES[role].split("|") if role == "name" else [ROLES[role]]
    found = (i for pattern in patterns for i, key in enumerate(keys) if re.fullmatch(pattern, key))
    return list(dict.fromkeys(found))


@dataclass
class Records:
    """The rows below a header, and in ``roles`` the column that a reader assigned to each role."""

    table: Table
    header: Row | None
    rows: list[Row]
    roles: dict[str, int] = field(default_factory=dict)
    # What is known of the list ``_cached_rows``. Whatever drops a row makes a new list.
    _cached_rows: list[Row] | None = None
    _widths: set[int] = field(default_factory=set)
    _columns: dict[int, list[str]] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """Return the names of the columns, or none if there is no header."""
        return self.header.cells if self.header else []

    @property
    def line(self) -> int:
        """Return the line of the header, or else of the first row."""
        return (self.header or self.table.rows[0]).line

    @property
    def widths(self) -> set[int]:
        """Return the numbers of cells that the rows have."""
        self._refresh_cache()
        return self._widths

    def cells(self, column: int) -> list[str]:
        """Return the text of each row's cell in a column, or an empty one for a short row."""
        self._refresh_cache()
        if column not in self._columns:
            rows = map(attrgetter("cells"), self.rows)
            self._columns[column] = [cells[column] if column < len(cells) else "" for cells in rows]
        return self._columns[column]

    def _refresh_cache(self) -> None:
        """Measure the rows' widths and forget the extracted columns, if the rows have changed."""
        if self._cached_rows is not self.rows:
            self._widths = set(map(len, map(attrgetter("cells"), self.rows)))
            self._cached_rows, self._columns = self.rows, {}

    def numbers(self, role: str) -> list[Number]:
        """Return the number in each row of the column that has a role, such as "weight" or "x"."""
        pairs = zip(self.rows, self.cells(self.roles[role]), strict=True)
        return self.table.numbers([(row.line, cell) for row, cell in pairs])

    def is_numeric(self, column: int) -> bool:
        """Return whether a column holds numbers, and nothing else but missing values."""
        cells = [cell for cell in self.cells(column) if cell and cell.lower() not in MISSING_VALUES]
        return bool(cells) and all(map(is_number, cells))

    def unassigned(self) -> list[int]:
        """Return the indices of the filled columns that have no role, such as "weight", yet."""
        free = (i for i in range(max(self.widths, default=0)) if i not in self.roles.values())
        return [i for i in free if any(row.cells[i] for row in self.rows if i < len(row.cells))]

    def assign(self, role: str, columns: Iterable[int] | None = None) -> bool:
        """Record which column has a role, such as "weight", and return whether it now has one.

        It is the first of ``columns`` that has no role yet. Without ``columns``, it is the one
        whose name suits the role, and two such names are an error. An earlier choice is kept.
        """
        found = columns_with_role(role, self.names) if columns is None else columns
        found = [column for column in found if column not in self.roles.values()]
        if role not in self.roles and columns is None and len(found) > 1:
            remedy = f"Choose one with {option('columns', f'{role}={self.names[found[0]]}')}."
            raise self.table.source.error(self.line, f"{len(found)} columns give {role}. {remedy}")
        if found:
            self.roles.setdefault(role, found[0])
        return role in self.roles

    def drop_stray_text(self, *, keep_names: bool) -> None:
        """Drop the rows that are a lone cell of free text, such as a footer, with a warning.

        With ``keep_names``, a lone cell may be an isolated vertex. It is then dropped only if there
        are two signs that it is text, and one sign gives a warning. Each word more than any name
        has is a sign, and so is standing apart from the data.
        """
        if 1 not in self.widths:
            return
        table, rows, self.rows = self.table, self.rows, []
        source = table.source
        names = {cell for row in rows if len(row.cells) > 1 for cell in row.cells}
        most_words = max((len(name.split()) for name in names), default=0)
        for index, (line, cells) in enumerate(rows):
            if len(cells) == 1 and names and cells[0] not in names and not is_number(cells[0]):
                words, text = re.split(r"[\s,;]+", cells[0]), table.text(cells)
                if len(words) > 1 and all(word in names or is_number(word) for word in words):
                    raise source.error(line, f"only {table.delimiter!r} may separate cells.")
                is_apart = line > rows[index - 1].line + 1 if index else not self.header
                signs = max(len(words) - most_words, 0)
                if is_apart and len(cells[0]) > _MAX_CODE_LENGTH:
                    is_title_above_numbers = index == 0 and any(table.column_is_numeric)
                    signs += 2 if is_title_above_numbers else 1
                if not keep_names or (signs > 1 and names.isdisjoint(words)):
                    source.warn(line, f"{text} was skipped as a remark.")
                    continue
                if signs:
                    source.warn(line, f"{text} was read as a name. {_COMMENT_REMEDY}")
            self.rows.append(rows[index])

    def drop_sums(self, names: Container[str] = (), *, any_title: bool = False) -> None:
        """Drop the last rows if they hold totals or other statistics, with a warning.

        A row that starts with one of ``names`` is data. A row of sums must start with a blank or a
        word such as "Total". With ``any_title`` any longer text will do, and rows such as "Average"
        are dropped too.
        """
        while len(self.rows) > 2 and (cells := self.rows[-1].cells)[0] not in names:
            above, line = Records(self.table, None, self.rows[:-1]), self.rows[-1].line
            may_be_title = any_title and len(cells[0]) > _MAX_CODE_LENGTH
            has_title = not cells[0] or TOTAL.fullmatch(cells[0]) or may_be_title
            is_sum = has_title and above._has_sum(cells)
            if not is_sum and not (any_title and _STATISTIC.fullmatch(cells[0])):
                if TOTAL.fullmatch(cells[0]):
                    self.table.source.warn(
                        line, f"{shown(cells[0])} was read as data. {_COMMENT_REMEDY}"
                    )
                return
            self.table.source.warn(line, f"{self.table.text(cells)} was skipped as a row of sums.")
            self.rows = above.rows

    def _has_sum(self, cells: list[str]) -> bool:
        """Return whether any of these cells is the sum of its column, to within rounding."""
        if any(cell.upper().startswith("=SUM(") for cell in cells):  # It was never calculated.
            return True
        for (column, cell), mark in itertools.product(enumerate(cells), ".,"):
            if cell and all(map(is_number, texts := [cell, *filter(None, self.cells(column))])):
                claimed, *parts = (parse_number(text, mark) for text in texts)
                if math.isclose(sum(parts), claimed, rel_tol=1e-3):
                    return True
        return False

    def warn_of_unused(self, needed: Iterable[str]) -> None:
        """Warn of the columns that were not read, unless the user has chosen the columns.

        That is so if the option ``columns`` gives all the ``needed`` roles, such as "x" and "y".
        Row numbers, ids, notes and Gephi's column of edge types are passed over in silence.
        """
        unused, remedy = [], ""
        for column in self.unassigned():
            name = "".join(self.names[column : column + 1])
            is_edge_type = all(
                cell.lower().endswith("directed") for cell in self.cells(column) if cell
            )
            key = column_key(name) or ("" if column else "index")
            if not is_edge_type and not _IGNORED_COLUMN.fullmatch(key):
                unused.append(shown(name) if name else f"number {column + 1}")
                if name and not remedy and "weight" not in self.roles and self.is_numeric(column):
                    remedy = f" For weights, pass {option('columns', f'weight={name}')}."
        if unused and not self.table.source.hints.columns.keys() >= set(needed):
            self.warn_of_guess(f"no use was made of the column {', '.join(unused[:8])}", remedy)

    def warn_of_guess(self, cause: str, remedy: str = "") -> None:
        """Warn of a guess at what the columns hold, with the option that would confirm it.

        ``self.roles`` maps each role, such as "weight", to its column's index. With a header the
        option pairs roles with names. Without one it lists them in order, with "-" for no role.
        """
        roles = {column: role for role, column in self.roles.items()}
        ordered = (roles.get(column, "-") for column in range(max(roles) + 1))
        named = (f"{role}={self.names[i]}" for i, role in roles.items() if i < len(self.names))
        given = option("columns", ",".join(named if self.header else ordered))
        self.table.source.warn(self.line, f"{cause}. Confirm or change that with {given}.{remedy}")


def counts_up(cells: list[str]) -> bool:
    """Return whether the cells count up from 0 or from 1."""
    if cells[:1] not in (["0"], ["1"]):
        return False
    return all(cell == str(k) for k, cell in enumerate(cells, int(cells[0])))


def find_records(table: Table, is_header: HeaderTest) -> Records:
    """Return a table's header and the rows below it, with the columns that the user has named.

    The header is the row with the names in the option ``columns``, else the first that passes
    ``is_header``, and else a row of words above columns of numbers. Titles above it are skipped.
    """
    source, given = table.source, table.source.hints.columns
    # The option maps each role, such as "weight", to a column's name, or to None if the roles are
    # given in the columns' order. A role that starts with "-" skips a column.
    wanted = {role: name or role for role, name in given.items() if not role.startswith("-")}
    by_name = any(name is not None for name in given.values())

    def has_wanted(cells: list[str], _: object) -> bool:
        """Return whether a row holds all the column names that the user gave, in any case."""
        return {name.casefold() for name in wanted.values()} <= {c.casefold() for c in cells}

    named = _header_by_names(table, has_wanted) if wanted else None
    if by_name and not named:
        cause = f"no header has the columns {shown(list(wanted.values()))}."
        raise source.error(None, f"{cause} The first row is {table.text(table.rows[0].cells)}.")
    header, start = named or _header_by_names(table, is_header) or _header_by_shape(table)
    above = [tuple(map(is_number, row.cells)) for row in table.rows[: max(0, start - 1)]]
    # A header above rows of a name and a number, all above this header, is another table.
    two_words, name_and_number = (False, False), (False, True)
    if any(above[i : i + 3] == [two_words, name_and_number, name_and_number] for i in range(start)):
        raise source.error(table.rows[start - 1].line, _SECOND_TABLE)
    table.warn_of_titles(max(0, start - bool(header)))
    rows = table.rows[start:]
    if header:
        rows = [row for row in rows if row.cells != header.cells]  # Joined files repeat it.
        # R and pandas' printed frames leave the column of row numbers without a name.
        is_indexed = '\n"1"' in source.text or source.text.startswith("  ")
        if is_indexed and rows and all(len(row.cells) == len(header.cells) + 1 for row in rows):
            header = Row(header.line, ["", *header.cells])
    records = Records(table, header, rows)
    _check_rows(records)
    folded = [name.casefold() for name in records.names]
    for place, role in enumerate(given):
        if role in wanted:
            records.roles[role] = folded.index(wanted[role].casefold()) if named else place
    return records


def _header_by_names(table: Table, is_header: HeaderTest) -> tuple[Row, int] | None:
    """Return the first row that passes ``is_header``, and the index of the first row of data.

    The search stops at a row of numbers, and then tries the last comment above the table. The
    result is None if nothing passes.
    """
    rows = table.rows
    for index, row in enumerate(rows[:MAX_TITLE_ROWS]):
        # The next rows rule out most, so that a long table need not be copied for each.
        nearby = rows[index + 1 : index + MAX_TITLE_ROWS]
        if is_header(row.cells, nearby) and is_header(row.cells, rows[index + 1 :]):
            return row, index + 1
        if len(row.cells) > 1 and all(map(is_number, row.cells)):
            break
    if table.preamble:  # NumPy writes a header as a comment.
        cells = [cell.strip() for cell in table.preamble[-1].split(table.delimiter.strip() or None)]
        if len(cells) == len(rows[0].cells) and is_header(cells, rows):
            return Row(rows[0].line - 1, cells), 0
    return None


def _header_by_shape(table: Table) -> tuple[Row | None, int]:
    """Return a header that is known by its form alone, or None, and the index of the first data.

    Titles and a header have words where the data have numbers, or more words than the data have
    cells, and hold none of the data's names. The last such row is the header if it is as wide as
    the data and, where spaces separate the cells, stands directly above them.
    """
    rows, is_numeric, is_spaced = table.rows, table.column_is_numeric, table.delimiter == " "
    if _has_numbered_header(table):
        return rows[0], 1
    start, width = 0, len(is_numeric)
    sample = (row.cells for row in rows[1:1000] if table.resembles_data(row.cells))
    # The data's names, such as an edge's ends, are taken from the first two columns.
    names = {cell for cells in sample for cell in cells[:2]}
    for index, (_, cells) in enumerate(rows[: min(MAX_TITLE_ROWS, len(rows) - 1)]):
        over_numbers = [
            c for c in itertools.compress(cells, is_numeric) if c.lower() not in MISSING_VALUES
        ]
        are_words = over_numbers and all(cell and not is_number(cell) for cell in over_numbers)
        is_wider = is_spaced and len(cells) > max(width, 2)
        is_sentence = is_wider and not (is_number(cells[0]) or is_number(cells[width]))
        if (are_words or is_sentence) and names.isdisjoint(cells[:2]):
            start = index + 1
        elif table.resembles_data(cells):
            break
    is_apart = is_spaced and rows[start].line > rows[start - 1].line + 1
    if start and len(rows[start - 1].cells) == width and not is_apart:
        return rows[start - 1], start
    return None, start


def _has_numbered_header(table: Table) -> bool:
    """Return whether the first row is 0, 1, 2, …, as pandas heads columns that have no names.

    That is certain after a blank corner. Otherwise it is assumed, with a warning, in a file with
    delimiters whose rows differ from it by holding words or decimals.
    """
    (line, first), *below = table.rows[:2]
    numbers = first if first[0] else first[1:]
    if not (
        below
        and len(first) == len(table.column_is_numeric)
        and numbers[0] == "0"
        and counts_up(numbers)
    ):
        return False
    if not first[0]:
        return True
    starts_with_fraction = "." in below[0].cells[0].rstrip("0").rstrip(".")
    has_decimals = starts_with_fraction or all("." in row.cells[0] for row in table.rows[1:])
    has_words = not all(table.column_is_numeric)
    if is_header := (has_words or has_decimals) and table.delimiter != " ":
        table.source.warn(line, f"{table.text(first)} was read as a header.")
    return is_header


def _check_rows(records: Records) -> None:
    """Refuse a second table, beside or below the first, and a row wider than the header."""
    source, rows, names = records.table.source, records.rows, records.names
    # A table beside the first begins after a blank column, from the third column on.
    beside = names[names.index("", 2) :] if "" in names[2:] else []
    if columns_with_role("name", beside) and columns_with_role("weight", beside):
        raise source.error(records.line, _SECOND_TABLE)
    # Rows of one width, with no gap and no last cell "weight", are checked by the first alone.
    is_one_block = bool(rows) and rows[-1].line - rows[0].line == len(rows) - 1
    is_regular = is_one_block and len(records.widths) == 1
    if is_regular and {"weight", "Weight"}.isdisjoint(records.cells(len(rows[0].cells) - 1)):
        rows = rows[:1]  # The others are alike.
    for index, (line, cells) in enumerate(rows):
        source.check_limit(line, len(cells), "columns")
        # A second table is looked for only after skipped lines, or at a row whose last cell is the
        # word "weight", which may be its header.
        is_apart = line > rows[index - 1].line + 1 or cells[-1] in ("weight", "Weight")
        if index and is_apart:
            row_above, *next_five = (row.cells for row in rows[index - 1 : index + 5])
            if _starts_table(row_above, next_five):
                raise source.error(line, _SECOND_TABLE)
        if 0 < len(names) < len(cells):
            cause = f"there are {len(cells)} cells, but the header has {len(names)}."
            raise source.error(line, f"{cause} Quote a name or a number that holds the delimiter.")


def _starts_table(row_above: list[str], rows: list[list[str]]) -> bool:
    """Return whether these rows start with the header of a new table, perhaps below a title.

    A header is words. Two of them are known column names, or else the rows below it all have
    numbers in the same columns, and ``row_above``, the last of the old table, differs from them.
    """
    has_title = len(rows[0]) == 1 and len(rows) > 1
    header, *body = rows[1:] if has_title else rows
    if len(header) < 2 or any(map(is_number, header)):
        return False
    known = [c for c in header if len(c) > 1 and any(columns_with_role(r, [c]) for r in ROLES)]
    patterns = {tuple(map(is_number, cells)) for cells in body}
    is_uniform = len(body) > 1 and len(patterns) == 1
    is_new = is_uniform and tuple(map(is_number, row_above)) not in patterns
    return len(known) > 1 or (is_new and any(patterns.pop()))


def named_ends(cells: list[str]) -> tuple[int, int] | None:
    """Return the two columns that a header names as the ends of an edge, or None.

    The names may be a known pair such as "from" and "to", or differ as "node1" and "node2" do.
    """
    keys = [column_key(cell) for cell in cells[:100]]
    # The second try drops words such as "node" and "id", as in "from_node_id".
    for names in (keys, [_FILLER_WORDS.sub(r"\1", key, count=1) for key in keys]):
        for tail, head in _END_NAMES:
            if tail in names and head in names:
                return names.index(tail), names.index(head)
    for index, key in enumerate(keys):
        for first, second in ("12", "ab", "ij", "uv"):  # The last characters of the two names.
            is_first = len(key) > 1 and key[0].isalpha() and key[-1] == first
            if is_first and key[:-1] + second in keys:
                return index, keys.index(key[:-1] + second)
    return None


def assign_edge_columns(records: Records) -> None:
    """Find the columns of an edge list's source, target and weight from its header.

    Without known names, the ends are the first two columns after any row numbers. A lone numeric
    column is the weight if the problem needs one. A doubtful header gives a warning.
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
    has_numeric_column = any(records.table.column_is_numeric)
    if not is_numbered and not has_numeric_column:
        stem = _FILLER_WORDS.sub(r"\1", keys[tail])
        # The stem is what "node1" or "vertex_a" leaves without its filler word.
        is_usual = (keys[tail], keys[head]) in _END_NAMES or stem in ("", "1", "a", "i", "u")
        recurs = any(row.cells[0] in (names[tail], names[head]) for row in records.rows)
        is_guess |= not is_usual or (recurs and not has_row_numbers)
    if is_guess:
        records.warn_of_guess(f"{records.table.text(names)} was read as a header")
