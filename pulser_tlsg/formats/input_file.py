"""What every reader shares: a file's text, its numbers and labels, and what was found in it."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.errors import InputError, option, refusal
from pulser_tlsg.problems.reduction import Number

_MAX_DIGITS = 300  # so that every number also fits a float
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,4})?", re.ASCII)
_SHORT_NUMBER_WITH_POINT = re.compile(r"-?\d{1,15}\.\d{1,30}", re.ASCII)
_GROUPED_NUMBER = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<separator>[., '])\d{3}(?:\1\d{3})*(?!\1)([.,]\d+)?", re.ASCII
)
DECIMAL_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}", re.ASCII)
# Typeset signs and spaces, and Fortran's exponents.
_TO_PLAIN_SIGNS_AND_EXPONENT = str.maketrans("−–\xa0\u202f\u2009’dD", "--   'ee")
NAN_OR_INFINITY = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_INTEGER_LABEL = re.compile(r"(0|-?[1-9]\d{0,99})(\.0+)?|\d(\.\d{1,18})?[eE]\+0\d", re.ASCII)


WarningTopic: TypeAlias = Literal[
    "file", "default problem", "vertex weights", "edge weights", "couplings"
]
"""What a warning is about. It is shown only if that matters to the problem that is built."""
# The most that a file may hold, checked before allocating. Anything else has the limit of edges.
_SIZE_LIMITS = {"lines": 25_000_000, "edges": 10_000_000, "columns": 1000}
_SIZE_LIMITS |= dict.fromkeys(("vertices", "variables", "points"), 2_500_000)
_FREE_TEXT = re.compile(r"[\W_]*[^\W\d_]{2}|[-=*_]{3}")
_DESCRIPTIVE_KEY = re.compile(
    r"_?(id|name|label|title|description|comment|note|\w*version|\w+_by)s?"
)
Edge: TypeAlias = tuple[Hashable, Hashable, Number | None]
GRAPH_PROBLEMS = ("mwis", "cover", "clique", "maxcut", "coloring", "dominating")
QUADRATIC_PROBLEMS = ("qubo", "ising")


def clipped_repr(value: object) -> str:
    """Return a value's repr, shortened for a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:56]}..."


def decode_as(encoding: str, content: bytes, name: str) -> str:
    """Return the bytes of the file called ``name`` as text, in the encoding that the user gave."""
    try:
        return content.decode(encoding)
    except UnicodeError:
        raise InputError(f"{name} is not valid {encoding}. Change {option('encoding')}.") from None
    except (LookupError, TypeError, ValueError):
        raise refusal("encoding", encoding, "the name of one, such as 'cp1250'.") from None


def is_whole(text: str) -> bool:
    """Return whether the text is only ASCII digits, and few enough of them to fit a float."""
    return text.isdigit() and text.isascii() and len(text) <= _MAX_DIGITS


def is_number(text: str) -> bool:
    """Return whether the text spells a number, with either decimal mark."""
    if is_whole(text) or _SHORT_NUMBER_WITH_POINT.fullmatch(text):
        return True
    is_plausible = len(text) <= _MAX_DIGITS and not text[:1].isalpha()
    return is_plausible and _PLAIN_NUMBER.fullmatch(_with_decimal_point(text)) is not None


def parse_number(text: str, decimal: str | None = None) -> Number:
    """Return the number that the text spells. Whole numbers are exact.

    Text that is no number raises a ValueError, whose message completes a sentence about the text.
    An ambiguous one, such as "1,234" without a ``decimal`` mark, raises an ArithmeticError.
    """
    # The commonest forms, such as "12" and "-1.5", need none of the checks below.
    if is_whole(text):
        return int(text)
    if decimal != "," and _SHORT_NUMBER_WITH_POINT.fullmatch(text):
        return float(text)
    if len(text) > _MAX_DIGITS:
        raise ValueError(f"is not a number of at most {_MAX_DIGITS} digits")
    # In "1,234" or "1.234", a mark other than the decimal one groups thousands.
    ambiguous = DECIMAL_OR_THOUSANDS.fullmatch(text)
    if ambiguous and ambiguous["mark"] != (decimal or "."):
        if decimal is None:
            raise ArithmeticError(text)
        return int(text.replace(ambiguous["mark"], ""))
    plain = text if _PLAIN_NUMBER.fullmatch(text) else _with_decimal_point(text)
    if not _PLAIN_NUMBER.fullmatch(plain):
        raise ValueError("is not a finite number")
    if plain[1:].isdigit() and plain[0] != ".":  # A whole number with a sign or separators.
        return int(plain)
    value = float(plain)
    if not math.isfinite(value) or (value == 0 and Decimal(plain) != 0):
        raise ValueError("is beyond the range of floating-point numbers")
    # From 2**53 on, a float would round a whole number such as 1e30.
    if abs(value) >= 2**53 and (exact := Decimal(plain)) == int(exact):
        return int(exact)
    return value


def _with_decimal_point(text: str) -> str:
    """Return a number's text in ASCII, with a decimal point and no thousands separators.

    Fortran's exponent, as in "1.5d3", becomes an e. In text such as "1,234", whose one mark could
    be either a decimal mark or a separator, it is taken for the decimal mark.
    """
    # Digits around a bare "d", as in "1d2", are taken for a name and not for Fortran's exponent.
    if not re.fullmatch(r"\d+[dD]\d+", text):
        text = text.translate(_TO_PLAIN_SIGNS_AND_EXPONENT)
    is_ambiguous = DECIMAL_OR_THOUSANDS.fullmatch(text)
    if not is_ambiguous and (grouped := _GROUPED_NUMBER.fullmatch(text)):
        text = text.replace(grouped["separator"], "")
    return text.replace(",", ".")


def unambiguous_decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first number that can be read in one way only, if any."""
    for cell in cells:
        if cell.isdigit() or DECIMAL_OR_THOUSANDS.fullmatch(cell) or not is_number(cell):
            continue
        if "." in _with_decimal_point(cell):
            return "," if cell.rfind(",") > cell.rfind(".") else "."
        if "." in cell or "," in cell:  # A whole number with several thousands separators.
            return "," if "." in cell else "."
    return None


def cell_text(value: object) -> str:
    """Return a value from a workbook or from JSON as a cell's text, with no ambiguous number.

    A float such as 1.125 gets a further 0, so that it cannot be read as thousands.
    """
    if isinstance(value, list):
        return f"({', '.join(map(cell_text, value))})"
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return f"{text}0" if DECIMAL_OR_THOUSANDS.fullmatch(text) else text
    return "" if value is None else str(value).strip()


def int_or_text_labels(names: Iterable[str]) -> dict[str, Hashable]:
    """Return each name's label: an int if every name is a plain integer, and else the text.

    So "01" is never 1. But pandas writes "1.0" in a column with gaps, and NumPy and R write
    "1e+05": those are integers too.

    >>> int_or_text_labels(["1", "2"]), int_or_text_labels(["1", "01"])
    ({'1': 1, '2': 2}, {'1': '1', '01': '01'})
    """
    texts = list(names)
    if all(map(_INTEGER_LABEL.fullmatch, texts)):
        if all(map(str.isdigit, texts)):
            return dict(zip(texts, map(int, texts), strict=True))
        if all((number := Decimal(text)) == int(number) for text in texts):
            return {text: int(Decimal(text)) for text in texts}
    return dict(zip(texts, texts, strict=True))


class Row(NamedTuple):
    """The cells of one line."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read` that settle what a file leaves open."""

    problem: str | None = None
    radius: float | None = None
    # From a role to the name of its column, or to None if the roles are just listed in order.
    columns: Mapping[str, str | None] = field(default_factory=dict)
    decimal: str | None = None
    maximize: bool = False


class DeferredMessage(NamedTuple):
    """A warning or an error that `read` issues only if its topic matters to the problem."""

    topic: WarningTopic
    message: str | InputError


@dataclass(frozen=True)
class InputFile:
    """A decoded file, with the warnings that its reader collects. Lines end in a line feed."""

    name: str
    text: str
    user_options: ReadOptions = field(default_factory=ReadOptions)
    # The cells of a workbook's sheet, which need no splitting.
    sheet_cells: list[list[str]] | None = None
    other_sheets: tuple[str, ...] = ()
    # The cells that hold a formula without its result, such as "=B2", and the first row of each.
    uncalculated_formulas: Mapping[str, int] = field(default_factory=dict)
    # The content of one of dimod's binary files, which has no text.
    dimod_bytes: bytes = b""
    guessed_encoding: str | None = None
    word_for_line: str = "line"  # Messages say "row" for a workbook or JSON.
    deferred_messages: list[DeferredMessage] = field(default_factory=list)

    def numbered_lines(self) -> Iterator[tuple[int, str]]:
        """Yield every line with its number, from 1."""
        return enumerate(itertools.chain.from_iterable(self._blocks_of_lines()), 1)

    def _blocks_of_lines(self) -> Iterator[list[str]]:
        """Yield the lines in lists of about 64 kB, so that reading the first few is quick."""
        start = 0
        while start < len(self.text):
            end = self.text.find("\n", start + 2**16) + 1 or len(self.text)
            yield self.text[start:end].removesuffix("\n").split("\n")
            start = end

    def rows_of_words(self, comment_marks: str) -> Iterator[Row]:
        """Yield the number and the words of each line that is neither blank nor a comment.

        A comment starts with one of the ``comment_marks``. A "#" also ends any line.
        """
        for line, text in self.numbered_lines():
            words = (text.partition("#")[0] if "#" in text else text).split()
            if words and words[0][0] not in comment_marks:
                yield Row(line, words)

    def without_trailing_text(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Yield the rows without any free text below the last data, and warn of that text."""
        text_rows: list[Row] = []
        for row in rows:
            if _FREE_TEXT.match(row.cells[0]):
                text_rows.append(row)
            else:
                yield from (*text_rows, row)
                text_rows.clear()
        if text_rows:
            line, words = text_rows[0]
            self.warn(f"{clipped_repr(' '.join(words))} follows the data, and was not read.", line)

    def line_at(self, offset: int) -> int:
        """Return the number of the line that holds the character at this offset."""
        return self.text.count("\n", 0, offset) + 1

    def error(self, cause: str, line: int | None = None) -> InputError:
        """Return an error that names the file and the line, to be raised."""
        return InputError(self._with_location(line, cause))

    def warn(self, cause: str, line: int | None = None, *, topic: WarningTopic = "file") -> None:
        """Record a warning, which `read` shows if the topic matters to the problem it builds."""
        self.deferred_messages.append(DeferredMessage(topic, self._with_location(line, cause)))

    def defer_error(self, error: InputError, *, topic: WarningTopic) -> None:
        """Record an error, which `read` raises if the topic matters to the problem it builds."""
        self.deferred_messages.append(DeferredMessage(topic, error))

    def withdraw_warnings(self, *, topic: WarningTopic) -> None:
        """Forget the recorded warnings about a topic, such as "default problem"."""
        self.deferred_messages[:] = [each for each in self.deferred_messages if each.topic != topic]

    def _with_location(self, line: int | None, cause: str) -> str:
        """Return a message with the file's name in front, and the line if there is one."""
        location = f"{self.name}, {self.word_for_line} {line}" if line else self.name
        return f"{location}: {cause}"

    def parse_number(
        self, text: str, line: int | None = None, *, decimal_mark: str | None = None
    ) -> Number:
        """Return the finite number in the text, or raise an error that names the line.

        The ``decimal_mark`` is by default the one that the user gave, if any.
        """
        try:
            return parse_number(text, decimal_mark or self.user_options.decimal)
        except ValueError as error:
            if text in self.uncalculated_formulas:
                raise self.uncalculated_formula_error(text) from None
            raise self.error(f"{clipped_repr(text)} {error}.", line) from None
        except ArithmeticError:
            raise self.error(ambiguous_number_message(text), line) from None

    def uncalculated_formula_error(self, formula: str) -> InputError:
        """Return the error for a workbook's cell whose formula was saved without its result."""
        cause = f"the formula {clipped_repr(formula)} was never calculated."
        remedy = "Open the workbook in a spreadsheet program, recalculate it, and save it."
        return self.error(f"{cause} {remedy}", self.uncalculated_formulas[formula])

    def parse_count(self, text: str, what: str, line: int) -> int:
        """Return a header's count of ``what``, such as "edges", if it is within the limit."""
        if not is_whole(text):
            raise self.error(
                f"the number of {what} is {clipped_repr(text)}, not a whole number.", line
            )
        self.check_size_limit(int(text), what, line)
        return int(text)

    def parse_vertex(self, text: str, size: int, line: int, *, first: int = 1) -> int:
        """Return a vertex's number, in a format that numbers ``size`` of them from ``first``."""
        if is_whole(text) and first <= (vertex := int(text)) < first + size:
            return vertex
        cause = f"the header announces {size}, numbered from {first}."
        raise self.error(f"{clipped_repr(text)} is not a vertex: {cause}", line)

    def check_size_limit(self, found: int, what: str, line: int | None = None) -> None:
        """Refuse a file whose count ``found`` of ``what``, such as "edges", passes the limit."""
        # Anything without a limit of its own has that of edges.
        if found > (limit := _SIZE_LIMITS.get(what, _SIZE_LIMITS["edges"])):
            raise self.error(f"{found:,} {what} exceed the limit of {limit:,}. Use fewer.", line)

    def check_announced_count(self, announced: int, found: int, what: str, line: int) -> None:
        """Refuse a file that holds less than its header announces; warn if it holds more."""
        cause = f"the header announces {announced} {what}, but the file has {found}."
        if found < announced:
            raise self.error(f"{cause} If the file is not cut off, correct the header.", line)
        if found > announced:
            self.warn(f"{cause} All were read.", line)

    def warn_of_unused_keys(self, unused: Mapping[str, object]) -> None:
        """Warn of each unused JSON key that holds more than a title or a comment."""
        for key, value in unused.items():
            if value and not _DESCRIPTIVE_KEY.fullmatch(key.lower()):
                self.warn(f"the key {clipped_repr(key)} was not used.")

    def warn_of_edge_attribute(self, line: int | None, name: str) -> None:
        """Warn, once for a file, that an edge has a numeric attribute but no weight."""
        if all(topic != "edge weights" for topic, _ in self.deferred_messages):
            cause = f"an edge counts as 1, and its {clipped_repr(name)} was not used."
            self.warn(f"{cause} Call that 'weight'.", line, topic="edge weights")

    def warn_of_encoding(self, labels: Iterable[object]) -> None:
        """Warn of the first label whose spelling depends on a guessed encoding."""
        if not self.guessed_encoding:
            return
        label = next((label for label in labels if not str(label).isascii()), None)
        if label is not None:
            encoding = self.guessed_encoding.title()
            cause = f"it is not UTF-8, so {clipped_repr(label)} was read as {encoding}."
            self.warn(f"{cause} Confirm or change that with {option('encoding')}.")

    def warn_of_more_instances(self, line: int | None = None, what: str = "graphs") -> None:
        """Warn that only the first of several instances in the file was read."""
        self.warn(f"the file holds several {what}. Only the first was read.", line)


def ambiguous_number_message(text: str) -> str:
    """Return the message for a number whose mark may be decimal, or may group thousands."""
    mark, other = ",." if "," in text else ".,"
    return (
        f"{clipped_repr(text)} is ambiguous. Pass {option('decimal', mark)} if it is a fraction, "
        f"or {option('decimal', other)} if it is {text.replace(mark, '')}."
    )


@dataclass(frozen=True, eq=False)
class IndexedEdges:
    """Edges as indices of their ends, so that a long file needs no tuple for each edge."""

    vertices: list[Hashable]
    # A row for each edge, with the indices of its two ends in ``vertices``.
    ends: NDArray[np.intp]
    weights: list[Number | None]

    def __len__(self) -> int:
        """Return the number of edges."""
        return len(self.weights)

    def __iter__(self) -> Iterator[Edge]:
        """Yield each edge as its two ends and its weight."""
        tails, heads = (map(self.vertices.__getitem__, column) for column in self.ends.T.tolist())
        return zip(tails, heads, self.weights, strict=True)


@dataclass
class ParsedGraph:
    """A graph or a sparse matrix as the file lists it, with its loops and repeats.

    ``vertices`` maps each vertex to its weight. A weight that the file does not give is None.
    """

    vertices: dict[Hashable, Number | None]
    edges: list[Edge] | IndexedEdges = field(default_factory=list)
    directed: bool = False
    # The problems that the file can stand for. The first is the default.
    possible_problems: tuple[str, ...] = GRAPH_PROBLEMS
    # Whether an entry off the diagonal also stands for its mirror image in a QUBO's matrix.
    couplings_count_twice: bool = False
    is_matrix: bool = False
    positions: dict[Hashable, tuple[float, float]] = field(default_factory=dict)
    may_omit_isolated_vertices: bool = False
    offset: Number | None = None
    # A model's terms of three or more variables.
    higher_order_terms: list[tuple[tuple[Hashable, ...], Number]] = field(default_factory=list)

    @classmethod
    def with_numbered_vertices(cls, size: int, first: int = 1) -> ParsedGraph:
        """Return a graph of ``size`` unweighted vertices, numbered from ``first``, and no edges."""
        return cls(dict.fromkeys(range(first, first + size)))

    def add_edge(self, u: Hashable, v: Hashable, weight: Number | None) -> None:
        """Append an edge, or the entry of a matrix in row ``u`` and column ``v``."""
        # Edges that are packed in an array of indices cannot grow, so they become a list.
        if isinstance(self.edges, IndexedEdges):
            self.edges = list(self.edges)
        self.edges.append((u, v, weight))

    def indexed_edges(self) -> IndexedEdges:
        """Return the edges with their ends as indices in the graph's order of vertices."""
        if isinstance(self.edges, IndexedEdges):
            # Vertices that were added since come last, so the indices still hold.
            return self.edges
        index = {vertex: i for i, vertex in enumerate(self.vertices)}
        ends = np.fromiter((index[end] for u, v, _ in self.edges for end in (u, v)), np.intp)
        return IndexedEdges(list(index), ends.reshape(-1, 2), [w for _, _, w in self.edges])

    def choose_default_problem(
        self, file: InputFile, *, subject_of_warning: str, is_qubo: bool
    ) -> None:
        """Choose the default problem for a file with numbers on its edges, and warn of the choice.

        The default is put first in `possible_problems`. It is a QUBO if ``is_qubo``, which says
        that the caller saw diagonal or negative entries. Otherwise it is an independent set, and
        the warning is given only if edge weights would be ignored. That warning starts with
        ``subject_of_warning``, such as "the matrix".
        """
        self.possible_problems = GRAPH_PROBLEMS + QUADRATIC_PROBLEMS
        cause = (
            f"{subject_of_warning} weighs the edges, which an independent set ignores. For vertex "
            f"weights, pass {option('weights')}; for a cut, {option('problem', 'maxcut')}."
        )
        if is_qubo:
            self.possible_problems = QUADRATIC_PROBLEMS + GRAPH_PROBLEMS
            reason = "because of its diagonal or negative entries"
            cause = f"{reason}, it was read as a QUBO. Give {option('problem')}."
        if is_qubo or any(weight not in (None, 1) for _, _, weight in self.edges):
            file.warn(cause, topic="default problem")

    def relabel(self, labels: Mapping[Any, Hashable]) -> None:
        """Rename each vertex v to ``labels[v]``, in the vertices and in the edges."""
        self.vertices = {labels[key]: weight for key, weight in self.vertices.items()}
        self.edges = [(labels[u], labels[v], weight) for u, v, weight in self.edges]


def check_edge_count(file: InputFile, line: int, announced: int, graph: ParsedGraph) -> None:
    """Check the number of edges against a header, which may count each once or twice."""
    listed = len(graph.edges)
    if announced == listed:
        return
    if announced == 2 * listed:
        cause = f"the header announces {announced} edges, twice those listed, as some writers do."
        file.warn(f"{cause} Check that the file is not cut off.", line)
    elif announced != len({frozenset(edge[:2]) for edge in graph.edges}):
        file.check_announced_count(announced, listed, "edges", line)


def warn_of_triangle(file: InputFile, *, ambiguous_feature: str, counted: str) -> None:
    """Warn that one triangle of a matrix was ``counted`` "once" or "twice", which was a guess."""
    cause = f"{ambiguous_feature} does not say whether an entry off the diagonal counts"
    remedy = f"Pass {option('couplings', 'once')} or {option('couplings', 'twice')}."
    file.warn(f"{cause} once or twice. It was counted {counted}. {remedy}", topic="couplings")


@dataclass
class Formula:
    """A Boolean formula: clauses of signed variable numbers, with weights for the soft ones."""

    variable_count: int
    weights: list[Number] | None
    soft_clauses: list[tuple[int, ...]] = field(default_factory=list)
    hard_clauses: list[tuple[int, ...]] = field(default_factory=list)
    possible_problems: tuple[str, ...] = ("sat",)
