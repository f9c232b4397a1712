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
from pulser_tlsg.formats.input_file import (
    InputFile,
    Row,
    clipped_repr,
    is_number,
    parse_number,
)
from pulser_tlsg.formats.tables import MAX_TITLE_ROWS, SAMPLE_ROWS, Table
from pulser_tlsg.problems.reduction import Number

HeaderTest: TypeAlias = Callable[[list[str], list[Row]], bool]
"""A function that says whether a row's cells are a header, given the rows below it."""

# Each role that a column can have, and the pattern of the normalized names that give it.
NAME_PATTERN_BY_ROLE = {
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
WORD_FOR_TOTAL = re.compile(r"(?i)(grand |sub-?)?(totale?|totaal|sum|summe|somme|gesamt\w*|σ)s?:?")
_WORD_FOR_STATISTIC = re.compile(r"(?i)(average|avg|mean|median|count|max|min):?")
MISSING_VALUES = ("na", "nan", "n/a", "null", "none", "inf", "-", "?")
_ID_OR_REMARK_COLUMN = re.compile(r"(edge|f)?id|unnamed0|index|no|nr|key|label|notes?|comments?")
# Names for the two ends of an edge that nobody gives to vertices, and then all the usual ones.
UNMISTAKABLE_END_NAMES = (("source", "target"), ("from", "to"))
USUAL_END_NAMES = (
    *UNMISTAKABLE_END_NAMES, ("src", "dst"), ("src", "dest"), ("src", "tgt"),
    ("src", "trg"), ("source", "destination"), ("source", "dest"), ("source", "sink"),
    ("origin", "destination"), ("origin", "dest"), ("start", "end"), ("tail", "head"),
    ("parent", "child"), ("sender", "receiver"), ("left", "right"), ("first", "second"),
    ("row", "col"), ("row", "column"), ("u", "v"), ("i", "j"), ("von", "nach"),
    ("quelle", "ziel"), ("source", "cible"), ("origen", "destino"),
)  # fmt: skip
FILLER_WORDS = re.compile(r"(?:node|vertex|id|name)*(.*?)(?:node|vertex|id|name)*")
_MAX_HEADER_CELLS_SEARCHED = 100
_MAX_SHORT_NAME_LENGTH = 3  # Text as short as "A12" is a name, and never a remark.
_ADVICE_TO_COMMENT_OUT = "If the line is no data, start it with '# '."
_SECOND_TABLE_MESSAGE = (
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
    columns: dict[str, str | None] = {}
    for index, (role, equals, name) in enumerate(parts):
        is_skipped = role.strip() == "-"
        key = f"-{index}" if is_skipped else one_of("columns", role.strip(), NAME_PATTERN_BY_ROLE)
        columns[key] = name.strip() if equals else None
    is_in_one_style = len({equals for _, equals, _ in parts}) == 1  # All by name, or all in order.
    repeats_role = len(columns) < len(parts)
    if not is_in_one_style or repeats_role:
        raise refusal("columns", given, "like 'name=Site,weight=Bid', or like 'name,x,y'.")
    return columns


def normalize_name(name: str) -> str:
    """Return a column's name without its case, punctuation and unit.

    Only its first 60 characters are read, so that a huge cell takes no time.

    >>> normalize_name("Node_1"), normalize_name("Latitude (°N)")
    ('node1', 'latitude')
    """
    return re.sub(r"[\W_]+", "", re.split(r"[(\[]", name[:60])[0].casefold())


def columns_named_for(role: str, names: list[str]) -> list[int]:
    """Return the indices of the columns whose names suit a role, such as "weight" or "x".

    For the role "name" they come in the order of preference: "name", "label", "id" and so on.
    """
    keys = [normalize_name(name) for name in names]
    whole_pattern = NAME_PATTERN_BY_ROLE[role]
    patterns = whole_pattern.split("|") if role == "name" else [whole_pattern]
    found = (i for pattern in patterns for i, key in enumerate(keys) if re.fullmatch(pattern, key))
    return list(dict.fromkeys(found))


def is_known_column_name(name: str) -> bool:
    """Return whether a name such as "weight" gives a column a role.

    A single letter does not count, since it may as well be a vertex's name.
    """
    return len(name) > 1 and any(columns_named_for(role, [name]) for role in NAME_PATTERN_BY_ROLE)


@dataclass
class Records:
    """The rows below a header, and the index of the column for each role, such as "weight"."""

    table: Table
    header: Row | None
    rows: list[Row]
    column_of_role: dict[str, int] = field(default_factory=dict)
    # What is known of the list ``_cached_rows``. Whatever drops a row makes a new list.
    _cached_rows: list[Row] | None = None
    _cached_widths: set[int] = field(default_factory=set)
    _cached_columns: dict[int, list[str]] = field(default_factory=dict)

    @property
    def file(self) -> InputFile:
        """Return the file that the table was read from."""
        return self.table.file

    @property
    def column_names(self) -> list[str]:
        """Return the names of the columns, or none if there is no header."""
        return self.header.cells if self.header else []

    @property
    def first_line(self) -> int:
        """Return the line of the header, or else of the first row."""
        return (self.header or self.table.rows[0]).line

    @property
    def row_widths(self) -> set[int]:
        """Return the numbers of cells that the rows have."""
        self._reset_cache_if_rows_changed()
        return self._cached_widths

    def column(self, index: int) -> list[str]:
        """Return the text of each row's cell in a column, or an empty one for a short row."""
        self._reset_cache_if_rows_changed()
        if index not in self._cached_columns:
            rows = map(attrgetter("cells"), self.rows)
            self._cached_columns[index] = [row[index] if index < len(row) else "" for row in rows]
        return self._cached_columns[index]

    def cells_for_role(self, role: str) -> list[str]:
        """Return the text in each row of the column that has a role, such as "name" or "x"."""
        return self.column(self.column_of_role[role])

    def name_of_column(self, index: int) -> str:
        """Return a column's name, or "" if no header names it."""
        return self.column_names[index] if index < len(self.column_names) else ""

    def _reset_cache_if_rows_changed(self) -> None:
        """Measure the rows' widths and forget the extracted columns, if the rows have changed."""
        if self._cached_rows is not self.rows:
            self._cached_widths = set(map(len, map(attrgetter("cells"), self.rows)))
            self._cached_rows, self._cached_columns = self.rows, {}

    def numbers_for_role(self, role: str) -> list[Number]:
        """Return the number in each row of the column that has a role, such as "weight" or "x"."""
        pairs = zip(self.rows, self.cells_for_role(role), strict=True)
        return self.table.parse_column([(row.line, cell) for row, cell in pairs])

    def is_numeric(self, column: int) -> bool:
        """Return whether a column holds numbers, and nothing else but missing values."""
        filled = filter(None, self.column(column))
        cells = [cell for cell in filled if cell.lower() not in MISSING_VALUES]
        return bool(cells) and all(map(is_number, cells))

    def columns_without_role(self) -> list[int]:
        """Return the indices of the filled columns that have no role, such as "weight", yet."""
        taken = self.column_of_role.values()
        free = (i for i in range(max(self.row_widths, default=0)) if i not in taken)
        return [i for i in free if any(row.cells[i] for row in self.rows if i < len(row.cells))]

    def assign_role(self, role: str, columns: Iterable[int] | None = None) -> bool:
        """Record which column has a role, such as "weight", and return whether it now has one.

        It is the first of ``columns`` that has no role yet. Without ``columns``, it is the one
        whose name suits the role, and two such names are an error. An earlier choice is kept.
        """
        found = columns_named_for(role, self.column_names) if columns is None else columns
        found = [column for column in found if column not in self.column_of_role.values()]
        if role not in self.column_of_role and columns is None and len(found) > 1:
            example = f"{role}={self.column_names[found[0]]}"
            remedy = f"Choose one with {option('columns', example)}."
            raise self.file.error(f"{len(found)} columns give {role}. {remedy}", self.first_line)
        if found:
            self.column_of_role.setdefault(role, found[0])
        return role in self.column_of_role

    def drop_lone_remarks(self, *, lone_cell_may_be_vertex: bool) -> None:
        """Drop the rows that are a lone cell of free text, such as a footer, with a warning.

        A number, or a name that occurs in a longer row, is no remark. A cell of several numbers or
        such names is refused, as a row with the wrong delimiter. With ``lone_cell_may_be_vertex``,
        a cell is dropped only if it shows two signs of being a caption and has no known name among
        its words. Otherwise it stays as a vertex, with a warning if it shows any such sign.
        """
        if 1 not in self.row_widths:
            return
        table, file, kept = self.table, self.table.file, []
        names = {cell for row in self.rows if len(row.cells) > 1 for cell in row.cells}
        most_words = max((len(name.split()) for name in names), default=0)
        for index, (line, cells) in enumerate(self.rows):
            if len(cells) == 1 and names and cells[0] not in names and not is_number(cells[0]):
                words, text = re.split(r"[\s,;]+", cells[0]), table.quote_row(cells)
                if len(words) > 1 and all(word in names or is_number(word) for word in words):
                    raise file.error(f"only {table.delimiter!r} may separate cells.", line)
                # Each word more than the longest name has is one sign.
                signs_of_text = max(len(words) - most_words, 0) + self._signs_of_caption(index)
                if not lone_cell_may_be_vertex or (signs_of_text > 1 and names.isdisjoint(words)):
                    file.warn(f"{text} was skipped as a remark.", line)
                    continue
                if signs_of_text:
                    file.warn(f"{text} was read as a name. {_ADVICE_TO_COMMENT_OUT}", line)
            kept.append(self.rows[index])
        self.rows = kept

    def _signs_of_caption(self, index: int) -> int:
        """Return 0, 1 or 2 for how strongly the place of a one-cell row suggests a title or footer.

        A row after a skipped line scores 1, and so does a first row with no header above it, or 2
        if the table has a column of numbers. A very short cell, such as "A12", is a name anywhere.
        """
        line, (cell,) = self.rows[index]
        if len(cell) <= _MAX_SHORT_NAME_LENGTH:
            return 0
        if index > 0:
            return 1 if line > self.rows[index - 1].line + 1 else 0
        if self.header:
            return 0
        return 2 if any(self.table.column_is_numeric) else 1

    def drop_total_rows(self, names: Container[str] = (), *, allow_any_label: bool = False) -> None:
        """Drop the last rows if they hold totals or other statistics, with a warning.

        A row that starts with one of ``names`` is data. A row of sums needs a first cell that is
        blank or a word such as "Total", and two rows above it to sum. With ``allow_any_label`` any
        text longer than a short name will do, and rows such as "Average" are dropped too.
        """
        while len(self.rows) > 2 and self.rows[-1].cells[0] not in names:
            (line, cells), above = self.rows[-1], Records(self.table, None, self.rows[:-1])
            label = cells[0]
            says_total = WORD_FOR_TOTAL.fullmatch(label)
            is_free_label = allow_any_label and len(label) > _MAX_SHORT_NAME_LENGTH
            is_sum = (not label or says_total or is_free_label) and above._has_column_sum(cells)
            is_statistic = allow_any_label and _WORD_FOR_STATISTIC.fullmatch(label)
            if not (is_sum or is_statistic):
                if says_total:
                    cause = f"{clipped_repr(label)} was read as data."
                    self.file.warn(f"{cause} {_ADVICE_TO_COMMENT_OUT}", line)
                return
            kind = "sums" if is_sum else "sums or other statistics"
            self.file.warn(f"{self.table.quote_row(cells)} was skipped as a row of {kind}.", line)
            self.rows = above.rows

    def _has_column_sum(self, cells: list[str]) -> bool:
        """Return whether any of these cells is the sum of its column, with either decimal mark.

        It may be off by 0.1%, since a spreadsheet rounds the numbers that it shows.
        """
        if any(cell.upper().startswith("=SUM(") for cell in cells):  # It was never calculated.
            return True
        for (column, cell), mark in itertools.product(enumerate(cells), ".,"):
            if cell and all(map(is_number, texts := [cell, *filter(None, self.column(column))])):
                claimed, *parts = (parse_number(text, mark) for text in texts)
                if math.isclose(sum(parts), claimed, rel_tol=1e-3):
                    return True
        return False

    def warn_of_unused_columns(self, needed_roles: Iterable[str]) -> None:
        """Warn of the columns that were not read, unless the user has chosen the columns.

        That is so if the option ``columns`` gives all the needed roles, such as "x" and "y". Row
        numbers, ids, remarks and Gephi's column of edge types are passed over in silence.
        """
        unused, remedy = [], ""
        lacks_weights = "weight" not in self.column_of_role
        for column in self.columns_without_role():
            name, filled = self.name_of_column(column), filter(None, self.column(column))
            is_edge_type = all(cell.lower().endswith("directed") for cell in filled)
            # A first column without a name holds row numbers.
            key = normalize_name(name) or ("" if column else "index")
            if not is_edge_type and not _ID_OR_REMARK_COLUMN.fullmatch(key):
                unused.append(clipped_repr(name) if name else f"number {column + 1}")
                if name and lacks_weights and not remedy and self.is_numeric(column):
                    remedy = f" For weights, pass {option('columns', f'weight={name}')}."
        if unused and not self.file.user_options.columns.keys() >= set(needed_roles):
            # Naming eight at most keeps the message short.
            cause = f"no use was made of the column {', '.join(unused[:8])}"
            self.warn_of_guessed_roles(cause, remedy)

    def warn_of_guessed_roles(self, cause: str, remedy: str = "") -> None:
        """Warn of a guess at what the columns hold, with the option that would confirm it.

        With a header, the option pairs roles such as "weight" with names. Without one it lists the
        roles in order, with "-" for a column that has none.
        """
        roles, names = {i: role for role, i in self.column_of_role.items()}, self.column_names
        ordered = (roles.get(i, "-") for i in range(max(roles) + 1))
        named = (f"{role}={names[i]}" for i, role in roles.items() if i < len(names))
        given = option("columns", ",".join(named if self.header else ordered))
        self.file.warn(f"{cause}. Confirm or change that with {given}.{remedy}", self.first_line)


def counts_up_from_0_or_1(cells: list[str]) -> bool:
    """Return whether the cells count up from 0 or from 1."""
    if cells[:1] not in (["0"], ["1"]):
        return False
    return all(cell == str(k) for k, cell in enumerate(cells, int(cells[0])))


def find_records(table: Table, is_header: HeaderTest) -> Records:
    """Return a table's header and the rows below it, with the columns that the user has named.

    The header is the row with the names in the option ``columns``, else the first that passes
    ``is_header``, and else a row of words above columns of numbers. Titles above it are skipped,
    and so are repeats of it below. A file that holds a second table is refused.
    """
    file, given = table.file, table.file.user_options.columns
    # The option maps each role, such as "weight", to a column's name, or to None if the roles are
    # given in the columns' order. A role that starts with "-" skips a column.
    wanted = {role: name or role for role, name in given.items() if not role.startswith("-")}
    named = _header_with_columns(table, list(wanted.values())) if wanted else None
    if not named and any(name is not None for name in given.values()):
        cause = f"no header has the columns {clipped_repr(list(wanted.values()))}."
        raise file.error(f"{cause} The first row is {table.quote_row(table.rows[0].cells)}.")
    header, start = named or _header_by_names(table, is_header) or _header_by_shape(table)
    # The data begin at the index `start`. What lies above their header must be titles.
    if _contains_table_of_weights(table.rows[: max(0, start - 1)]):
        raise file.error(_SECOND_TABLE_MESSAGE, table.rows[start - 1].line)
    table.warn_of_skipped_titles(max(0, start - bool(header)))
    rows = table.rows[start:]
    if header:
        rows = [row for row in rows if row.cells != header.cells]  # Joined files repeat it.
        # R and pandas' printed frames leave the column of row numbers without a name.
        # R quotes those numbers, and pandas indents the header.
        is_from_r, is_printed_frame = '\n"1"' in file.text, file.text.startswith("  ")
        has_row_numbers = is_from_r or is_printed_frame
        if has_row_numbers and {len(row.cells) for row in rows} == {len(header.cells) + 1}:
            header = Row(header.line, ["", *header.cells])
    records = Records(table, header, rows)
    _refuse_second_table_or_wide_row(records)
    folded = [name.casefold() for name in records.column_names]
    for place, role in enumerate(given):
        if role in wanted:
            records.column_of_role[role] = folded.index(wanted[role].casefold()) if named else place
    return records


def _contains_table_of_weights(rows: list[Row]) -> bool:
    """Return whether a row of two words is followed by two rows of a name and a number."""
    number_patterns = [tuple(map(is_number, row.cells)) for row in rows]
    two_words, name_and_number = (False, False), (False, True)
    start_of_table = [two_words, name_and_number, name_and_number]
    return any(number_patterns[i : i + 3] == start_of_table for i in range(len(rows)))


def _header_with_columns(table: Table, names: list[str]) -> tuple[Row, int] | None:
    """Return the header with all these names in any case, and the index of the first data row."""
    folded = {name.casefold() for name in names}
    return _header_by_names(table, lambda cells, _: folded <= set(map(str.casefold, cells)))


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
    if table.comments_above:  # NumPy writes a header as a comment.
        cells = [cell.strip() for cell in table.split_last_comment()]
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
    if _first_row_numbers_columns(table):  # The one header without words is pandas' "0,1,2".
        return rows[0], 1
    start, width = 0, len(is_numeric)
    sample = (row.cells for row in rows[1:SAMPLE_ROWS] if table.has_shape_of_data(row.cells))
    # The data's names, such as an edge's ends, are taken from the first two columns.
    names = {cell for cells in sample for cell in cells[:2]}
    for index, (_, cells) in enumerate(rows[: min(MAX_TITLE_ROWS, len(rows) - 1)]):
        over_numbers = [
            c for c in itertools.compress(cells, is_numeric) if c.lower() not in MISSING_VALUES
        ]
        are_words = over_numbers and all(cell and not is_number(cell) for cell in over_numbers)
        # Two words may be an edge, even if the other rows have one cell.
        is_wider = is_spaced and len(cells) > max(width, 2)
        # A row of data with extra cells would start with a number, or have one as its first extra.
        is_sentence = is_wider and not (is_number(cells[0]) or is_number(cells[width]))
        if (are_words or is_sentence) and names.isdisjoint(cells[:2]):
            start = index + 1
        elif table.has_shape_of_data(cells):
            break
    has_gap_above_data = is_spaced and rows[start].line > rows[start - 1].line + 1
    if start and len(rows[start - 1].cells) == width and not has_gap_above_data:
        return rows[start - 1], start
    return None, start


def _first_row_numbers_columns(table: Table) -> bool:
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
        and counts_up_from_0_or_1(numbers)
    ):
        return False
    if not first[0]:
        return True
    starts_with_fraction = "." in below[0].cells[0].rstrip("0").rstrip(".")
    has_decimals = starts_with_fraction or all("." in row.cells[0] for row in table.rows[1:])
    has_words = not all(table.column_is_numeric)
    if is_header := (has_words or has_decimals) and table.delimiter != " ":
        table.file.warn(f"{table.quote_row(first)} was read as a header.", line)
    return is_header


def _refuse_second_table_or_wide_row(records: Records) -> None:
    """Refuse a second table, beside or below the first, and a row wider than the header."""
    file, rows, names = records.file, records.rows, records.column_names
    # A table beside the first begins after a blank column. The first has two columns or more.
    beside = names[names.index("", 2) :] if "" in names[2:] else []
    if columns_named_for("name", beside) and columns_named_for("weight", beside):
        raise file.error(_SECOND_TABLE_MESSAGE, records.first_line)
    # To save time, only the first row is checked if no other could fail the tests below: all have
    # one width, no line is skipped, and none ends in the word "weight".
    is_one_block = bool(rows) and rows[-1].line - rows[0].line == len(rows) - 1
    is_regular = is_one_block and len(records.row_widths) == 1
    if is_regular and {"weight", "Weight"}.isdisjoint(records.column(len(rows[0].cells) - 1)):
        rows = rows[:1]
    for index, (line, cells) in enumerate(rows):
        file.check_size_limit(len(cells), "columns", line)
        # A second table is looked for only after skipped lines, or at a row whose last cell is the
        # word "weight", which may be its header.
        is_apart = line > rows[index - 1].line + 1 or cells[-1] in ("weight", "Weight")
        if index and is_apart:
            # Five rows are enough for a title, a header and some data.
            row_above, *next_five = (row.cells for row in rows[index - 1 : index + 5])
            if _starts_table(row_above, next_five):
                raise file.error(_SECOND_TABLE_MESSAGE, line)
        if 0 < len(names) < len(cells):
            cause = f"there are {len(cells)} cells, but the header has {len(names)}."
            raise file.error(f"{cause} Quote a name or a number that holds the delimiter.", line)


def _starts_table(row_above: list[str], rows: list[list[str]]) -> bool:
    """Return whether these rows start with the header of a new table, perhaps below a title.

    A header is words. Two of them are known column names, or else the rows below it all have
    numbers in the same columns, and ``row_above``, the last of the old table, differs from them.
    """
    has_title = len(rows[0]) == 1 and len(rows) > 1
    header, *body = rows[1:] if has_title else rows
    if len(header) < 2 or any(map(is_number, header)):
        return False
    known = [cell for cell in header if is_known_column_name(cell)]
    patterns = {tuple(map(is_number, cells)) for cells in body}
    is_uniform = len(body) > 1 and len(patterns) == 1
    is_new = is_uniform and tuple(map(is_number, row_above)) not in patterns
    return len(known) > 1 or (is_new and any(patterns.pop()))


def columns_named_as_ends(cells: list[str]) -> tuple[int, int] | None:
    """Return the two columns that a header names as the ends of an edge, or None.

    The names may be a known pair such as "from" and "to", or differ as "node1" and "node2" do.
    Only the first cells are searched, so that the long rows of a matrix take little time.
    """
    keys = [normalize_name(cell) for cell in cells[:_MAX_HEADER_CELLS_SEARCHED]]
    # The second try drops words such as "node" and "id", as in "from_node_id".
    for names in (keys, [FILLER_WORDS.sub(r"\1", key, count=1) for key in keys]):
        for tail, head in USUAL_END_NAMES:
            if tail in names and head in names:
                return names.index(tail), names.index(head)
    for index, key in enumerate(keys):
        for first, second in ("12", "ab", "ij", "uv"):  # The last characters of the two names.
            is_first = len(key) > 1 and key[0].isalpha() and key[-1] == first
            if is_first and key[:-1] + second in keys:
                return index, keys.index(key[:-1] + second)
    return None
