"""From text and workbooks to rows of cells: delimiters, quotes, comments and decimal marks."""

from __future__ import annotations

import contextlib
import csv
import functools
import io
import itertools
import posixpath
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from pulser_tlsg.errors import InputError, one_of
from pulser_tlsg.formats.input_file import (
    DECIMAL_OR_THOUSANDS,
    InputFile,
    ReadOptions,
    Row,
    ambiguous_number_message,
    cell_text,
    clipped_repr,
    is_number,
    is_whole,
    unambiguous_decimal_mark,
)
from pulser_tlsg.problems.reduction import Number

# How far down a header is looked for.
MAX_TITLE_ROWS = 30
# How many rows decide a file's format.
SAMPLE_ROWS = 1000

_COMMENT_MARKS = ("#", "%", "//")
_WORKBOOK_COMMENT = re.compile(r"\t*# ")
_SAMPLE_LINES = 200
_QUOTED_TEXT = r'"(?:[^"]|"")*+"|“[^“”]*”|(?<!\w)\'[^\']*\'(?!\w)|\([^(),]*+,[^()]*+\)'
_QUOTED_OR_BARE_WORD = re.compile(rf"(?:{_QUOTED_TEXT})(?!\S)|\S+")
_QUOTE_OR_COMMENT = re.compile(r"[\"'“(#]")
_NETWORKX_DICT_START = re.compile(r"[ \t,;](?=\{(?:\}|'))")
_EXCEL_SEP_LINE = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"(?:^|[,;\t])(#(?:DIV/0!|N/A|NAME\?|NUM!|REF!|VALUE!))")
# The line under the header of a Markdown or SQL table.
_HORIZONTAL_RULE = re.compile(r"[|: ]*+---[-|:+ ]*+")
_RUN_OF_TABS = re.compile(r"\S\t\t+\S")
_NUMBERS_BETWEEN_SPACES = re.compile(r"^\s*[-+.\d]+ +[-+.\d]+\s*[-+.\d\s]*$")
_YEAR = re.compile(r"(19|20)\d\d")


@dataclass
class Table:
    """The rows of a file that are not empty. A space as delimiter means any white space."""

    file: InputFile
    delimiter: str
    rows: list[Row]
    # The comments above the first row, without their marks.
    comments_above: list[str] = field(default_factory=list)
    # The number of cells in the last row, with its empty ones.
    last_row_untrimmed_width: int = 0

    @property
    def is_from_json(self) -> bool:
        """Return whether the rows were built from parsed JSON, which leaves the file no text."""
        return not self.file.text

    @functools.cached_property
    def column_is_numeric(self) -> tuple[bool, ...]:
        """Return whether each column holds numbers, judged by the most common kind of row.

        Of the first `_SAMPLE_LINES` rows, the last 50 with several cells are used, so as to skip
        any titles. A tie goes to the later row.
        """
        rows = [row for row in self.rows[:_SAMPLE_LINES] if len(row.cells) > 1] or self.rows
        shapes = Counter(tuple(map(is_number, row.cells)) for row in reversed(rows[-50:]))
        return shapes.most_common(1)[0][0] if shapes else ()

    def has_shape_of_data(self, cells: list[str]) -> bool:
        """Return whether a row is as wide as the table's data, with numbers in the same columns."""
        numbers = itertools.compress(cells, self.column_is_numeric)
        return len(cells) == len(self.column_is_numeric) and all(map(is_number, numbers))

    def split_last_comment(self) -> list[str]:
        """Return the cells of the last comment above the rows, which may be a header."""
        return self.comments_above[-1].split(self.delimiter.strip() or None)

    def quote_row(self, cells: list[str]) -> str:
        """Return a row as quoted text, for a message."""
        return clipped_repr(self.delimiter.join(cells))

    def parse_column(self, cells: Sequence[tuple[int, str]]) -> list[Number]:
        """Return the numbers of one column, given as (line, text), with one decimal mark."""
        decimal = self.file.user_options.decimal or self._decimal_mark(cells)
        return [self.file.parse_number(text, line, decimal_mark=decimal) for line, text in cells]

    def _decimal_mark(self, cells: Sequence[tuple[int, str]]) -> str | None:
        """Return the decimal mark of a column with numbers such as 1.250, which may be 1250.

        ``cells`` are its (line, text) pairs, and the result is None if none is ambiguous. The
        column's other numbers decide, then the table's, and then the delimiter. If the column shows
        no mark, and its whole numbers or a spreadsheet's delimiter suggest thousands, this warns or
        refuses.
        """
        ambiguous = [(line, text) for line, text in cells if DECIMAL_OR_THOUSANDS.fullmatch(text)]
        if not ambiguous:
            return None
        first_line, first_text = ambiguous[0]
        mark_in_column = unambiguous_decimal_mark(text for _, text in cells)
        mark_in_table = mark_in_column or unambiguous_decimal_mark(
            cell for row in self.rows for cell in row.cells
        )
        mark = mark_in_table or ("," if self.delimiter == ";" and "," in first_text else ".")
        for line, text in ambiguous:
            if mark not in text:
                raise self.file.error(ambiguous_number_message(text), line)
        largest_whole = max((int(text) for _, text in cells if is_whole(text)), default=0)
        may_be_spreadsheet = self.delimiter in ";\t"
        may_be_thousands = largest_whole or (may_be_spreadsheet and not mark_in_table)
        if mark_in_column or not may_be_thousands:
            return mark
        # Refusing takes two signs of thousands. As a fraction, the number would be under a tenth of
        # the largest whole one. And it is from a spreadsheet, or has a needless 0 as in 1.250.
        is_padded = any(text.endswith("0") for _, text in ambiguous)
        is_small_as_fraction = largest_whole > 10 * abs(float(first_text.replace(",", ".")))
        message = ambiguous_number_message(first_text)
        if is_small_as_fraction and (is_padded or may_be_spreadsheet):
            raise self.file.error(message, first_line)
        self.file.warn(f"{message} It was read as a fraction.", first_line)
        return mark

    def rows_below_titles(self) -> list[Row]:
        """Return the rows from the first that starts with a number, or all if that is far down."""
        for index, row in enumerate(self.rows[:MAX_TITLE_ROWS]):
            if is_number(row.cells[0]):
                return self.rows[index:]
        return self.rows

    def warn_of_skipped_titles(self, count: int) -> None:
        """Warn of each of the first ``count`` rows, skipped as titles, that may be data instead.

        Such a row mixes words with numbers other than years. If spaces separate the cells, that is
        true of any title that holds a number, so there the row must have exactly one word.
        """
        for line, cells in self.rows[:count]:
            numbers = sum(is_number(cell) and not _YEAR.fullmatch(cell) for cell in cells)
            if 0 < numbers < len(cells) and (self.delimiter != " " or len(cells) == numbers + 1):
                self.file.warn(f"{self.quote_row(cells)} was skipped as a title.", line)


def split_table(file: InputFile, delimiter: str | None = None) -> Table:
    """Return a file's rows of cells, split at the delimiter, or a workbook's cells as they are.

    Unless it is given, the delimiter is that of Excel's first line "sep=;", or is found from a
    sample of the first lines.
    """
    if file.sheet_cells is not None:
        remarks = {
            line: text.strip()
            for line, text in file.numbered_lines()
            if _WORKBOOK_COMMENT.match(text)
        }
        cells = [
            Row(line, row) for line, row in enumerate(file.sheet_cells, 1) if line not in remarks
        ]
        return make_table(file, "\t", cells, list(remarks.items()))
    sep_line = _EXCEL_SEP_LINE.match(file.text)
    comments: list[tuple[int, str]] = []
    lines = _content_lines(file, comments)
    if sep_line:
        next(lines, None)
    sample = list(itertools.islice(lines, _SAMPLE_LINES))
    texts = [text for _, text in sample or comments]
    delimiter = delimiter or (sep_line[1] if sep_line else _detect_delimiter(texts))
    bulk_rows: list[Row] = []
    if len(sample) == _SAMPLE_LINES:
        last_sampled, _ = sample[-1]
        # The rest of a long file is split at once if it is plain enough, and else line by line.
        bulk_rows = _split_in_bulk(file, last_sampled + 1, delimiter)
    lines = itertools.chain(sample, () if bulk_rows else lines)
    rows = []
    for line, text in lines:
        # A quoted cell may hold line breaks.
        if delimiter != " " and '"' in text and _leaves_quote_open(text, delimiter):
            text = _join_quoted_lines(file, line, text, lines)
        rows.append(Row(line, _split_row(file, line, text, delimiter)))
    return make_table(file, delimiter, rows + bulk_rows, comments)


def _split_in_bulk(file: InputFile, first: int, delimiter: str) -> list[Row]:
    """Return the rows from line ``first`` on, split at once as a fast path for long files.

    The list is empty if the text has quotes, comments, brackets or rules, which need splitting line
    by line.
    """
    text = "".join(file.text.split("\n", first - 1)[first - 1 :]).rstrip("\n")
    if any(mark in text for mark in (*_COMMENT_MARKS, *"\"'“({", "---")):
        return []
    separators = itertools.repeat(None if delimiter == " " else delimiter)
    cells: Iterator[list[str]] = map(str.split, text.split("\n"), separators)
    if delimiter != " " and re.search(rf"[^\S\n{re.escape(delimiter)}]", text):
        cells = (list(map(str.strip, row)) for row in cells)
    else:
        cells = map(list, cells)  # A copy sheds the spare room that splitting leaves in a list.
    # This makes each Row without a call in Python.
    return list(map(tuple.__new__, itertools.repeat(Row), enumerate(cells, first))) if text else []


def make_table(
    file: InputFile, delimiter: str, rows: list[Row], comments: Sequence[tuple[int, str]] = ()
) -> Table:
    """Return the table of these rows, without empty rows and empty cells at the margins.

    ``comments`` are (line, text) pairs. Those that are really data become rows, and those above the
    first row are kept without their marks.
    """
    last_row_untrimmed_width = len(rows[-1].cells) if rows else 0
    for row in rows:
        if row.cells and not row.cells[-1]:
            _pop_trailing_blanks(row.cells)
    rows = [row for row in rows if row.cells]
    table = Table(file, delimiter, rows, last_row_untrimmed_width=last_row_untrimmed_width)
    data = _data_among_comments(table, comments)
    rows = sorted(table.rows + data) if data else table.rows
    if not rows:
        raise file.error("there is nothing but comments and empty cells.")
    comments_above = [
        text.lstrip("#%/ \t").strip() for line, text in comments if line < rows[0].line
    ]
    if not rows[0].cells[0]:  # A sheet may start in column B.
        margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
        rows = [Row(line, cells[margin:]) for line, cells in rows]
    return Table(file, delimiter, rows, comments_above, last_row_untrimmed_width)


def _pop_trailing_blanks(cells: list[str]) -> list[str]:
    """Remove the empty cells at the end of a row in place, and return it."""
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _content_lines(file: InputFile, comments: list[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines that hold cells, and append the comments to ``comments``."""
    for line, text in file.numbered_lines():
        start = text.lstrip()
        if not start or (start[0] in "|-:" and _HORIZONTAL_RULE.fullmatch(start)):
            continue
        if failed := "#" in start and _SPREADSHEET_ERROR.search(start):
            raise file.error(f"{failed[1]} is a spreadsheet's error. Correct that cell.", line)
        # A "#" or "%" is no comment if it names a column, or follows the empty corner of a header.
        is_cell = re.match(r"[#%][,;]|#\t.*\t|\t[^\t]+\t", text)
        if start.startswith(_COMMENT_MARKS) and not is_cell:
            comments.append((line, start))
        else:
            yield line, text


def _data_among_comments(table: Table, comments: Sequence[tuple[int, str]]) -> list[Row]:
    """Return the lines that start like a comment but are rows of data, such as "#2,4,1".

    ``comments`` are (line, text) pairs. A line is data if its first cell, with the "#", occurs
    elsewhere as a name. Any other line that has the shape of the data gives a warning. It stays a
    comment if the first column is numeric, or if it seems to be a row that was commented out, such
    as "# bob,2", or "#bob,2" in a table that has a bob. Otherwise it too is data.
    """
    candidates = _split_comments(table, comments)
    if not candidates:
        return []
    table_cells = set(itertools.chain.from_iterable(cells for _, cells in table.rows))
    known_names = table_cells | {cell for row in candidates for cell in row.cells[1:]}
    # The other rows may be no more than a header, which says nothing of the data's columns.
    sample = (
        table if table.rows[1:] else Table(table.file, table.delimiter, table.rows + candidates)
    )
    first_data_line = table.rows[0].line if table.rows else 0
    data = [row for row in candidates if row.cells[0] in known_names]
    first_row_by_verdict: dict[str, Row] = {}
    for row in candidates:
        first, *others = row.cells
        # The 0 stands in for the first cell, which may then be a name or a number.
        if first in known_names or not others or not sample.has_shape_of_data(["0", *others]):
            continue
        # Words above the data may be any comment, unless they are names from the data.
        is_above = row.line <= first_data_line
        if is_above and not any(sample.column_is_numeric[1:]) and table_cells.isdisjoint(row.cells):
            continue
        if sample.column_is_numeric[0] or _is_commented_out(first, table_cells):
            first_row_by_verdict.setdefault("skipped as a comment", row)
        else:
            first_row_by_verdict.setdefault("read as data", row)
            data.append(row)
    for verdict, (line, cells) in first_row_by_verdict.items():
        remedy = "Quote a name that starts like a comment, and delete a row that is no data."
        table.file.warn(f"{table.quote_row(cells)} was {verdict}. {remedy}", line)
    return data


def _is_commented_out(first_cell: str, table_cells: set[str]) -> bool:
    """Return whether a row whose first cell starts with #, % or / is a comment, and not data.

    A row is a comment if it starts with "# ", or if its name also occurs without the mark, as with
    "#bob" and "bob". Digits are excepted, since "#1" is a common name and 1 a common number.
    """
    without_mark = first_cell.lstrip("#%/")
    is_known_name = without_mark.lstrip() in table_cells and not without_mark.isdigit()
    return is_known_name or re.match(r"#+\s", first_cell) is not None


def _split_comments(table: Table, comments: Sequence[tuple[int, str]]) -> list[Row]:
    """Return, as rows of cells, the comments that may be data, such as "#2,4,1".

    ``comments`` are (line number, text) pairs. Those whose comment mark stands alone, or that
    cannot be split, are left out.
    """
    lone_mark = r"[#%/]+(\s|$)" if table.delimiter == " " else r"[#%/]+$"
    rows = []
    for line, text in comments:
        if not re.match(lone_mark, text):
            with contextlib.suppress(InputError):
                cells = _split_row(table.file, line, text, table.delimiter)
                rows.append(Row(line, _pop_trailing_blanks(cells)))
    return rows


def _detect_delimiter(sample: list[str]) -> str:
    """Return the first of ";", tab, "|" and "," that most lines hold, or else a space.

    A delimiter is passed over if it is much rarer than another, as are tabs that only pad and
    commas that are decimal marks. A space stands for any white space.
    """
    # Trailing comments, quoted text and networkx's dicts may hold any character.
    sample = [text for text in sample if " # " not in text] or [t.split(" # ")[0] for t in sample]
    unquoted = [re.sub(_QUOTED_TEXT, "_", _NETWORKX_DICT_START.split(text)[0]) for text in sample]
    # A line of one word, a title or an isolated vertex, says nothing.
    unquoted = [text for text in unquoted if re.search(r"[,;|\t]|\S\s+\S", text)]
    counts = {delimiter: sum(delimiter in text for text in unquoted) for delimiter in ";\t|,"}
    for delimiter, count in counts.items():
        # Much rarer means in under 80% as many lines, even allowing one line for a title.
        is_much_rarer = count + 1 < 0.8 * max(counts.values())
        if not count or is_much_rarer:
            continue
        if delimiter == "\t" and _tabs_are_padding(unquoted):
            continue
        # Titles come first, so the last `count` lines are taken for the data.
        if delimiter == "," and all(map(_commas_are_decimal, unquoted[-count:])):
            continue
        if 2 * count > len(unquoted) or _is_only_below_titles(delimiter, unquoted):
            return delimiter
    return " "


def _is_only_below_titles(delimiter: str, lines: list[str]) -> bool:
    """Return whether a very short file consists of title lines and then rows with this delimiter.

    The first title must not start with a number. A single such row with as many words as the line
    above does not count, since both are more likely rows of a table that spaces separate.
    """
    count = sum(delimiter in text for text in lines)
    max_lines_of_short_file = 6
    is_in_last_lines = all(delimiter in text for text in lines[-count:])
    if len(lines) > max_lines_of_short_file or not is_in_last_lines:
        return False
    stands_out = count > 1 or len({len(text.split()) for text in lines[-2:]}) > 1
    return stands_out and not is_number(lines[0].split()[0])


def _tabs_are_padding(sample: list[str]) -> bool:
    """Return whether tabs only align cells that spaces or commas separate."""
    if all("\t" not in re.sub(r",\s+", ",", text.strip()) for text in sample):
        return True
    # Any white space is the delimiter if it is uneven, and yet splits all rows into as many words.
    is_uneven = any(_RUN_OF_TABS.search(t) or _NUMBERS_BETWEEN_SPACES.search(t) for t in sample)
    below_possible_header = sample[1:] or sample
    return is_uneven and len({len(text.split()) for text in below_possible_header}) == 1


def _commas_are_decimal(text: str) -> bool:
    """Return whether a line has several words, and every comma is inside a number."""
    words = text.split()
    return len(words) > 1 and all(is_number(w) and w[-1] != "," for w in words if "," in w)


def _leaves_quote_open(text: str, delimiter: str) -> bool:
    """Return whether a line ends inside a quoted cell."""
    opening = rf'(^|{re.escape(delimiter)}) *"([^"]|"")*+$'
    return text.count('"') % 2 == 1 and re.search(opening, text) is not None


def _join_quoted_lines(
    file: InputFile, line: int, text: str, lines: Iterator[tuple[int, str]]
) -> str:
    """Return a line joined with the following ones, up to the end of its open quote."""
    parts = [text]
    for _, more in lines:
        parts.append(more)
        if more.count('"') % 2:
            return "\n".join(parts)
    raise file.error("a quote is opened and never closed.", line)


def _split_row(file: InputFile, line: int, text: str, delimiter: str) -> list[str]:
    """Return the cells of a line. A final ``{'weight': 2}`` of networkx gives the cell "2"."""
    if text.rstrip().endswith("}") and (start := _NETWORKX_DICT_START.search(text)):
        ends = _split_cells(file, line, text[: start.start()], delimiter)
        if len(ends) != 2:
            raise file.error("an edge needs two names. Quote names that hold spaces.", line)
        return ends + _weight_attribute(file, line, text[start.end() :].strip())
    return _split_cells(file, line, text, delimiter)


def _split_cells(file: InputFile, line: int, text: str, delimiter: str) -> list[str]:
    """Return the cells between the delimiters, without quotes or a trailing comment."""
    if not _QUOTE_OR_COMMENT.search(text):
        return text.split() if delimiter == " " else [c.strip() for c in text.split(delimiter)]
    if delimiter == " ":
        return _split_words(file, line, text)
    # A cell's text may hold " # ", so that starts a comment only after a number in a later column.
    # Even then, in a row with words, further delimiters suggest that the cells go on.
    data, _, remark = text.partition(" # ")
    are_numbers = [is_number(cell.strip()) for cell in data.split(delimiter)]
    if len(are_numbers) > 1 and are_numbers[-1] and (all(are_numbers) or delimiter not in remark):
        text = data
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except (csv.Error, ValueError) as error:
        raise file.error(f"the cells cannot be told apart: {error}.", line) from error
    return [_unquoted(cell.strip(), ("''", "“”")) for cell in cells]


def _split_words(file: InputFile, line: int, text: str) -> list[str]:
    """Return the words between white space, without quotes or a trailing comment."""
    words: list[str] = []
    for word in _QUOTED_OR_BARE_WORD.findall(text):
        # The first two words may be the ends of an edge, with names such as "#1".
        if word == "#" or (word[0] == "#" and len(words) > 1):
            break
        if word[0] == '"' and word.count('"') == 1:
            raise file.error("a quote is opened and never closed.", line)
        words.append(_unquoted(word, ('""', "''", "“”")).replace('""', '"'))
    return words


def _unquoted(cell: str, quotes: tuple[str, ...]) -> str:
    """Return a cell without its enclosing marks, if they are one of the pairs in ``quotes``."""
    return cell[1:-1] if len(cell) > 1 and cell[0] + cell[-1] in quotes else cell


def _weight_attribute(file: InputFile, line: int, text: str) -> list[str]:
    """Return the weight in the dict that networkx writes after an edge, as one cell or none."""
    weight = re.search(r"(?:^\{|, )'weight': (?:np\.\w+\()?'?([^,})']*)", text, re.IGNORECASE)
    if not weight and (other := re.search(r"'(\w+)': (?:np\.\w+\()?-?\d", text)):
        file.warn_of_edge_attribute(line, other[1])
    return [weight[1]] if weight else []


def load_sheet(
    content: bytes, name: str, user_options: ReadOptions, wanted: str | None
) -> InputFile:
    """Return the sheet of a workbook that is called ``wanted``, or else the first with cells.

    ``content`` is the bytes of the file called ``name``. A cell with an error is read as blank, and
    a formula without a result as its own text, each with a warning.
    """
    # Only runs that read a workbook pay for its memory.
    from python_calamine import CalamineError, CalamineWorkbook, CellError

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {t: book.get_sheet_by_name(t, load_merged_cells=False) for t in book.sheet_names}
    except CalamineError as error:
        raise InputError(f"{name} is an archive, or a damaged workbook. Unpack it.") from error
    filled = [title for title, sheet in sheets.items() if sheet.height]
    if not filled:
        raise InputError(f"{name} is empty.")
    title = filled[0] if wanted is None else one_of("sheet", wanted, filled)
    values: list[Any] = sheets[title].to_python(skip_empty_area=False, preserve_errors=True)
    grid = [["" if isinstance(v, CellError) else cell_text(v) for v in row] for row in values]
    uncalculated_formulas: dict[str, int] = {}
    try:
        formulas = list(_uncalculated_cells(content, book.sheet_names.index(title)))
    except (LookupError, ElementTree.ParseError, zipfile.BadZipFile) as error:
        raise InputError(f"{name} is a damaged workbook: {clipped_repr(error)}.") from error
    for line, column, formula in formulas:  # The grid grows if the cell lies beyond it.
        grid += [[] for _ in range(line - len(grid))]
        grid[line - 1] += [""] * (column - len(grid[line - 1]))
        grid[line - 1][column - 1] = formula
        uncalculated_formulas.setdefault(formula, line)
    text = "".join("\t".join(row).replace("\n", " ").rstrip() + "\n" for row in grid)
    others = tuple(other for other in filled if other != title)
    # A single column may hold whole lines that were pasted into it, so it is split as text.
    cells = grid if sheets[title].width > 1 or uncalculated_formulas else None
    file = InputFile(
        name,
        text,
        user_options,
        sheet_cells=cells,
        other_sheets=others,
        uncalculated_formulas=uncalculated_formulas,
        word_for_line="row",
    )
    failed = [(n, v) for n, row in enumerate(values, 1) for v in row if isinstance(v, CellError)]
    if failed:
        line, cell = failed[0]
        more = f", like {len(failed) - 1} more" if failed[1:] else ""
        file.warn(f"the error {cell.value} was read as blank{more}. Correct that cell.", line)
    for formula, line in itertools.islice(uncalculated_formulas.items(), 1):
        cause = f"the formula {clipped_repr(formula)} was never calculated, and was not used."
        file.warn(cause, line)
    return file


def _uncalculated_cells(content: bytes, sheet_index: int) -> Iterator[tuple[int, int, str]]:
    """Yield the row, column and text of each formula in an xlsx sheet that has no result.

    Calamine cannot tell these from other cells. openpyxl leaves them blank, and XlsxWriter writes
    0 and asks for a calculation on opening.
    """
    if not content.startswith(b"PK"):  # An xlsx file is a zip archive.
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        # The workbook gives each sheet the id of a link, whose target is the sheet's XML file.
        listed = book.findall(".//{*}sheet")[sheet_index]
        link = {key.partition("}")[2]: value for key, value in listed.items()}["id"]
        target = {each.attrib["Id"]: each.attrib["Target"] for each in links}[link]
        xml = archive.read(posixpath.join("/xl", target).lstrip("/"))
    is_stale = any(
        each.get("fullCalcOnLoad") in ("1", "true") for each in book.iterfind("{*}calcPr")
    )
    if not re.search(rb"[<:]f[ >/]", xml):  # A sheet without formulas need not be parsed.
        return
    # A cell <c> has its address in "r", its type in "t", its formula in <f> and its result in <v>.
    for cell in ElementTree.fromstring(xml).iterfind(".//{*}c[{*}f]"):
        value, place = cell.findtext("{*}v"), re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", ""))
        # An empty result is valid for a formula that gives text.
        is_missing = not value and (value is None or cell.get("t") != "str")
        if place and (is_missing or (is_stale and value == "0")):
            # Columns are named in base 26, with A as 1.
            letters, row = place.groups()
            column = sum(26**k * (ord(c) - ord("A") + 1) for k, c in enumerate(letters[::-1]))
            yield int(row), column, f"={cell.findtext('{*}f')}"
