"""Reports as text, JSON and HTML, made from one list of rows, and the words that they share."""

from __future__ import annotations

import base64
import html
import pkgutil
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

IN_PIECES = "solve_in_pieces, or tlsg solve --pieces, takes a problem of any size as a hybrid."

_LINE_WIDTH = 100
_MIN_LABEL_WIDTH = 12
_CELL_STYLE = "text-align: left; vertical-align: top; white-space: pre-wrap"


class Row:
    """One row of a report: a label and a text for people, and the same facts for programs.

    Each keyword becomes a key of the report's JSON. A row without text is not printed, so a key
    can always be present while its line appears only when there is something to say. A row
    without a label continues the one above it.
    """

    def __init__(self, label: str = "", text: str = "", /, **facts: object) -> None:
        """Make a row that prints ``label`` and ``text``, and adds ``facts`` to the JSON."""
        self.label = label
        self.text = text
        self.facts = facts

    @classmethod
    def json_only(cls, /, **facts: object) -> Self:
        """Return a row that prints nothing, and only adds ``facts`` to the report's JSON."""
        return cls(**facts)


class Verbatim(str):
    """The text of a row that is never wrapped, such as a solution or a path that users copy."""


class Table(Verbatim):
    """The text of a row that is a table of its own. It stands in place of label and text.

    >>> print(Table(("Point", "Atoms"), [("the only one", "7")]))
    Point         Atoms
    the only one  7
    """

    header: Sequence[str]
    body: Sequence[Sequence[str]]

    def __new__(cls, header: Sequence[str], body: Sequence[Sequence[str]]) -> Self:
        """Return the cells as lines of aligned columns."""
        widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
        lines = ("  ".join(map(str.ljust, cells, widths)).rstrip() for cells in (header, *body))
        table = super().__new__(cls, "\n".join(lines))
        table.header, table.body = header, body
        return table


BLANK_LINE = Row("", Verbatim(" "))


class Reportable:
    """A base for values whose summary, JSON and view in a notebook follow from their `_rows`."""

    def _rows(self) -> Iterable[Row]:
        """Return the rows of the report, in the order in which they are printed."""
        raise NotImplementedError

    def to_json(self) -> dict[str, Any]:
        """Return the facts of the report as plain JSON, which is what ``--json`` prints."""
        return {key: _as_json(fact) for row in self._rows() for key, fact in row.facts.items()}

    def __str__(self) -> str:
        return format_rows(self._rows())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """Give IPython the report's text to show, in place of the ``repr``."""
        printer.text(str(self))

    def _repr_html_(self) -> str:
        """Return what a notebook shows: the rows as a table, and the picture if there is one."""
        # Plotting is a later layer and slow to import, so it is looked up only here.
        png = pkgutil.resolve_name("pulser_tlsg.plotting:preview")(self)
        picture = ""
        if png is not None:
            source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
            picture = f'<img src="{source}" alt="{type(self).__name__}" style="max-width: 100%">'
        # These classes keep MathJax from reading a label with dollar signs as a formula.
        table = _html_rows(self._rows())
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{picture}</div>'


def format_rows(rows: Iterable[Row]) -> str:
    """Return the rows that have text as two columns for a terminal.

    >>> print(format_rows([Row("Atoms", "7", atoms=7), Row(copies=1), Row("", "on a lattice")]))
    Atoms       7
                on a lattice
    """
    shown = [row for row in rows if row.text]
    width = max([_MIN_LABEL_WIDTH, *(len(row.label) + 1 for row in shown)])
    lines: list[str] = []
    for row in shown:
        if isinstance(row.text, Table):
            lines.append(row.text)
            continue
        is_verbatim = isinstance(row.text, Verbatim)
        parts = [row.text] if is_verbatim else textwrap.wrap(row.text, _LINE_WIDTH - width)
        for index, part in enumerate(parts):
            label = "" if index else row.label
            lines.append(f"{label:{width}}{part}".rstrip())
    return "\n".join(lines)


def _html_rows(rows: Iterable[Row]) -> str:
    """Return the rows that have text as an HTML table, with all of their text escaped."""
    lines = []
    for row in rows:
        if isinstance(row.text, Table):
            inner = [_html_cells("th", row.text.header)]
            inner += (_html_cells("td", cells) for cells in row.text.body)
            lines.append(f'<td colspan="2">{_html_table(inner)}</td>')
        elif row.text.strip():
            lines.append(_html_cells("th", [row.label]) + _html_cells("td", [row.text]))
    return _html_table(lines)


def _html_cells(tag: str, texts: Iterable[str]) -> str:
    """Return the escaped texts as HTML table cells, whose ``tag`` is th or td."""
    return "".join(f'<{tag} style="{_CELL_STYLE}">{html.escape(text)}</{tag}>' for text in texts)


def _html_table(lines: Iterable[str]) -> str:
    """Return an HTML table with one row for each line of cells."""
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def _as_json(fact: Any) -> Any:
    """Return a value as plain JSON: reports, named tuples and arrays become dicts and lists."""
    if isinstance(fact, Reportable):
        return fact.to_json()
    if hasattr(fact, "_asdict"):
        return _as_json(fact._asdict())
    if isinstance(fact, Mapping):
        return {key: _as_json(value) for key, value in fact.items()}
    if isinstance(fact, list | tuple):
        return [_as_json(item) for item in fact]
    return fact.tolist() if hasattr(fact, "tolist") else fact


def presolve_row(presolve: str) -> Row:
    """Return the report's row for the text on what classical presolve settled, which may be ""."""
    return Row("Presolve", presolve, presolve=presolve or None)


def kernel_row(decided: int, left: int) -> Row:
    """Return the report's row on how many vertices kernelization ``decided`` classically.

    ``left`` is the number that remain for the atoms. If none was decided, the row has no text.
    """
    text = f"decided {decided} of {decided + left} vertices classically" if decided else ""
    return Row("Kernel", text, decided_classically=decided)


def selection_row(shots: int) -> Row:
    """Return the report's row on an encoding that was chosen by comparing emulated runs.

    ``shots`` is how many emulated shots that choice took. With 0, the row has no text.
    """
    cost = counted(shots, "emulated shot")
    text = f"the encoding was chosen by emulation of this instance, for {cost}" if shots else ""
    return Row("Chosen", text, selection_shots=shots)


def short_repr(value: object, *attributes: str) -> str:
    """Return a one-line ``repr`` that shows the value's class and these attributes."""
    shown = ", ".join(f"{name}={getattr(value, name)!r}" for name in attributes)
    return f"<{type(value).__name__}: {shown}>"


def counted(count: int, noun: str, plural: str = "") -> str:
    """Return a count with its noun, such as "1 edge" or "3 edges"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def number(value: float | None) -> str:
    """Return a problem's value with up to 15 significant digits, or "infeasible" for None."""
    if value is None:
        return "infeasible"
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def percent(share: float) -> str:
    """Return a share as a percentage that is never rounded to 0% or to 100%.

    >>> [percent(share) for share in (0, 2e-7, 0.00123, 0.5, 0.99999, 1)]
    ['0%', '2.0e-07', '0.12%', '50.0%', '>99.9%', '100%']
    """
    if share in (0, 1):
        return f"{share:.0%}"
    if share < 0.01:
        return f"{share:.1e}" if share < 1e-4 else f"{100 * share:.2g}%"
    return ">99.9%" if share >= 0.9995 else f"{share:.1%}"
