"""Models that another library loads: LP and MPS files through HiGHS, and dimod's own files.

HiGHS refuses names such as Gurobi's ``x[0]`` and all quadratic constraints, and it drops a constant
on the left of a constraint. So an LP file is rewritten first, line for line: the marks in a name
are escaped, and each product or constant in a constraint becomes a column of its own.
"""

from __future__ import annotations

import math
import re
import tempfile
from collections import defaultdict
from collections.abc import Container, Iterable
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from pulser_tlsg.errors import import_extra, option
from pulser_tlsg.formats.source import Network, Row, Source, shown
from pulser_tlsg.problems import Polynomial
from pulser_tlsg.problems.models import Domain, as_problem, program_of
from pulser_tlsg.problems.problem import Problem
from pulser_tlsg.problems.program import BinaryProgram, Constraint
from pulser_tlsg.problems.reduction import Number, total

_Terms: TypeAlias = dict[tuple[str, ...], Number]
"""The coefficient of each product of variables. The empty product is the constant."""

# HiGHS takes Unicode's private characters for letters.
_ESCAPE = {ord(mark): 0xE000 + ord(mark) for mark in "[]+-:<>=/ \t"}
_UNESCAPE = {escaped: mark for mark, escaped in _ESCAPE.items()}
_TIMES, _ONE = "\ue100", "\ue101"
_NUMBER = r"(?>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
_LETTER = r"[^-+*^:<>=\[\]\s]"
_NAME = rf"(?![\d./]){_LETTER}++"
_STARTS_WORD = rf"(?<!{_LETTER})"
_INDEXED_NAME = re.compile(
    rf"{_STARTS_WORD}{_LETTER}++(?:\[(?:[^\[\]*^\n]|\[[^\[\]*^\n]*+\])*+\]{_LETTER}*+)++"
)
_HEADING = r"(?im)^[ \t]*+(?:{})(?!\S)(?![ \t]*+[-+<>=:*^])"
_CONSTRAINTS = re.compile(_HEADING.format(r"subject\s+to|such\s+that|s\.t\.?|st\.?"))
_LAZY_CONSTRAINTS = re.compile(_HEADING.format("lazy +constraints|user +cuts"))
_DECLARATIONS = r"bin(?:ary|aries)?|gen(?:erals?)?|integers?|semi(?:s|-continuous)?|sos|end"
_AFTER_CONSTRAINTS = re.compile(_HEADING.format(f"bounds?|{_DECLARATIONS}") + r"|\Z")
_BOUNDS = re.compile(_HEADING.format("bounds?") + rf"(?s:.*?)(?=^[ \t]*+(?:{_DECLARATIONS})(?!\S))")
_BRACKET = re.compile(r"(-?)(\s*+)\[([^\[\]]*+)\]")
_PRODUCT = re.compile(rf"({_NAME})(\s*+)(?:\*(\s*+)({_NAME})|\^(\s*+)2(?![\d.]))")
# The group is the signs before a term, and never that of an exponent.
_SIGNS = re.compile(rf"{_NAME}|{_NUMBER}|([-+][-+\s]*+)")
_RIGHT_SIDE = rf"[<>=][-+\s]*+{_NUMBER}"
_LEFT_CONSTANT = re.compile(rf"{_RIGHT_SIDE}|{_STARTS_WORD}({_NUMBER})(?=\s*+[-+<>=])")
# The groups are the 3 and the e1 of 3e1 where no variable follows, or the 3 and the e of 3e+1.
_EXPONENT = re.compile(
    rf"{_RIGHT_SIDE}|{_STARTS_WORD}([\d.]++)([eE](?:\d{_LETTER}*+(?![ \t]++{_NAME})|(?=[-+]\d\b)))"
)

_MPS_SECTIONS = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "SOS", "SETS", "INDICATORS")
_MPS_QUADRATIC_SECTIONS = ("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX")
_MPS_BOUNDS_WITH_VALUES = ("UP", "LO", "FX", "LI", "UI")
# PuLP 4 negates the costs under this comment, and PuLP 3 does not. Only their exponents differ.
_NEGATED_BY_PULP = re.compile(r"\A\*SENSE:Max(?s:.*?)\.\d{12}e(\d|-\d\b)")


class _Section(NamedTuple):
    """A section of an MPS file, with the first word of its heading in upper case."""

    name: str
    heading: Row
    rows: list[Row]


class _Model(NamedTuple):
    """The parts of a program. Each constraint is a sum with its lower and upper bound."""

    domains: dict[str, Domain]
    objective: _Terms
    constraints: dict[str | int, tuple[_Terms, Number, Number]]
    maximize: bool


def read_lp(source: Source) -> BinaryProgram:
    """Read an LP file. The variables and the constraints keep their names."""
    text = re.sub(r"\\.*", "", source.text.replace("\xa0", " "))  # A backslash starts a comment.
    if not re.search(r"(?im)^\s*end\b", text):
        raise source.error(None, "the line 'End' is missing. Is the file cut off?")
    # HiGHS refuses names such as x[0], so their marks are escaped.
    text = _INDEXED_NAME.sub(lambda name: name[0].translate(_ESCAPE), text)
    # Only a number of 16 digits or more can be rounded.
    for number in re.finditer(rf"{_STARTS_WORD}(?=[\d.]{{16}}){_NUMBER}", text):
        _refuse_rounding(source, text.count("\n", 0, number.start()) + 1, number[0])
    used_names = set(re.findall(rf"{_NUMBER}|({_NAME})", _BOUNDS.sub("", text)))
    _refuse_ambiguous_exponents(source, text, used_names)
    model = _read_with_highs(source, _with_linear_constraints(text), "lp")
    _refuse_stray_bounds(
        source, (v for v in model.domains if v.translate(_ESCAPE) not in used_names)
    )
    return _program(source, model)


def _with_linear_constraints(text: str) -> str:
    """Return an LP file's text with a column for each product and constant in its constraints.

    HiGHS then sees only linear constraints. A product becomes one name, a constant becomes a
    multiple of the variable `_ONE`, and line numbers are kept for messages.
    """

    def as_column(product: re.Match[str]) -> str:
        """Return a product such as "x * y" or "x ^ 2" as one name, joined by `_TIMES`."""
        # The white space is kept for its line breaks.
        first, space, more_space, second, before_power = product.groups("")
        return f"{first}{_TIMES}{second or first}{space}{more_space}{before_power}"

    def without_brackets(bracket: re.Match[str]) -> str:
        """Return the terms in "[ ... ]" as linear ones, negated if a minus precedes the bracket."""
        minus, space, terms = bracket.groups()
        # Each product of variables in the LP file's text becomes the name of one new variable.
        terms = _PRODUCT.sub(as_column, terms)
        if minus:
            # Group 1 is the signs before a term. Names and numbers match without it, and stay.
            terms = _SIGNS.sub(lambda found: f"-{found[1]}" if found[1] else found[0], f"+{terms}")
        return f"{space} {terms} "

    if not (heading := _CONSTRAINTS.search(text)):
        return text
    start, end = heading.end(), next(_AFTER_CONSTRAINTS.finditer(text, heading.end())).start()
    rows = _BRACKET.sub(without_brackets, _LAZY_CONSTRAINTS.sub("", text[start:end]))
    rows = _LEFT_CONSTANT.sub(lambda found: f"{found[1]} {_ONE}" if found[1] else found[0], rows)
    return text[:start] + rows + text[end:]


def _refuse_ambiguous_exponents(source: Source, text: str, names: Container[str]) -> None:
    """Refuse a number such as 3e1 where it may also be 3 times one of the variables."""
    for found in _EXPONENT.finditer(text):
        mantissa, exponent = found.groups()
        if exponent in names:
            name = exponent.translate(_UNESCAPE)
            cause = f"'{mantissa}{name}' may start a number, or be {mantissa} times {name}."
            remedy = "Put a space before the variable, or write the number without an exponent."
            raise source.error(text.count("\n", 0, found.start()) + 1, f"{cause} {remedy}")


def _refuse_rounding(source: Source, line: int, text: str) -> None:
    """Refuse a whole number that no float holds. From 1e20 on, HiGHS reads it as infinite."""
    if 2**53 <= abs(float(text)) < 1e20 and Decimal(text) != Decimal(repr(float(text))):
        cause = f"{text} would be rounded, because HiGHS reads this format in floating point."
        raise source.error(line, f"{cause} Scale it down, or build a problems.BinaryProgram.")


def _refuse_stray_bounds(source: Source, strays: Iterable[str]) -> None:
    """Refuse ``strays``, the variables that only a bound names, as likely misspellings."""
    for name in strays:
        place = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", source.text)
        cause = f"{shown(name)} has a bound, but is not in the objective or in any constraint."
        remedy = "Correct the name, or delete the bound."
        raise source.error(source.line_at(place.start()) if place else None, f"{cause} {remedy}")


def read_mps(source: Source) -> BinaryProgram:
    """Read an MPS file. The variables and the constraints keep their names."""
    sections = _mps_sections(source)
    for section in sections:
        if section.name == "ROWS":
            _warn_of_other_objectives(source, section.rows)
        else:
            _check_mps_numbers(source, section)
    # HiGHS refuses the quadratic terms of constraints, so they are added afterwards.
    quadratic = [section for section in sections if section.name == "QCMATRIX"]
    removed = {row.line for _, heading, rows in quadratic for row in (heading, *rows)}
    text = "".join(f"{text}\n" for line, text in source.lines() if line not in removed)
    model = _read_with_highs(source, text.replace("\xa0", " "), "mps")
    # These are the names outside BOUNDS. A variable that is not among them has only a bound.
    others = (row for name, _, rows in sections if name != "BOUNDS" for row in rows)
    words = {cell for row in others for cell in row.cells[:2]}
    if not all(map(str.strip, model.domains)):
        raise source.error(None, "a bound names no variable. Write it as in 'BV BOUND x'.")
    # In the fixed format, a name may hold spaces.
    _refuse_stray_bounds(source, (v for v in model.domains if v.split()[0] not in words))
    for _, heading, rows in quadratic:
        if heading.cells[-1] not in model.constraints:
            raise source.error(heading.line, "QCMATRIX must be followed by a constraint's name.")
        for line, (*product, number) in rows:
            if len(product) != 2 or not model.domains.keys() >= set(product):
                raise source.error(line, "an entry must be two of the variables and a number.")
            terms, _, _ = model.constraints[heading.cells[-1]]
            _add_term(terms, product, source.number(line, number, "."))
    if _NEGATED_BY_PULP.match(source.text):
        model = model._replace(objective={key: -cost for key, cost in model.objective.items()})
    # PuLP says it only in a comment, and HiGHS overlooks 'OBJSENSE MAXIMIZE' on one line.
    if re.search(r"(?im)^(\*SENSE:|[^\S\n]*OBJSENSE?\s+)MAX", source.text):
        model = model._replace(maximize=True)
    return _program(source, model)


def _mps_sections(source: Source) -> list[_Section]:
    """Return the sections of an MPS file up to ENDATA, and warn of anything after that."""
    sections: list[_Section] = []
    rows = (Row(line, text.split()) for line, text in source.lines() if text.strip())
    rows = (row for row in rows if not row.cells[0].startswith("*"))
    for row in rows:
        word, width = row.cells[0].upper(), len(row.cells)
        if word == "ENDATA" and width == 1:
            if after := next(rows, None):
                text = shown(" ".join(after.cells))
                source.warn(after.line, f"{text} follows 'ENDATA', and was not read.")
            return sections
        # A set of right-hand sides or of bounds often has the name of its section.
        if (word in _MPS_SECTIONS and width == 1) or (
            word in _MPS_QUADRATIC_SECTIONS and width < 3
        ):
            sections.append(_Section(word, row, []))
        elif word in ("OBJSENSE", "OBJSENS") and width < 3:
            sections.append(_Section("OBJSENSE", row, []))
        elif sections:
            sections[-1].rows.append(row)
    raise source.error(None, "the line 'ENDATA' is missing. Is the file cut off?")


def _warn_of_other_objectives(source: Source, rows: list[Row]) -> None:
    """Warn if an MPS file has several objectives (rows of type N). HiGHS reads only the first."""
    objectives = [row for row in rows if row.cells[0].upper() == "N" and row.cells[1:]]
    if others := [row.cells[1] for row in objectives[1:]]:
        cause = f"only the first N row is the objective, so {shown(others)} was not used."
        source.warn(objectives[1].line, f"{cause} Put the objective first, and delete the others.")


def _check_mps_numbers(source: Source, section: _Section) -> None:
    """Refuse the numbers in a section that HiGHS would round, cut short or read as 0."""
    if section.name in ("SOS", "SETS", "INDICATORS"):
        cause = f"the section {section.name} cannot be read. Write it as constraints."
        raise source.error(section.heading.line, cause)
    for line, cells in section.rows if section.name != "OBJSENSE" else ():
        is_bound = section.name == "BOUNDS"
        if "'MARKER'" in cells or (is_bound and cells[0].upper() not in _MPS_BOUNDS_WITH_VALUES):
            continue
        # A line may hold two pairs of a name and a number, or else a name with a space.
        has_two = not is_bound and len(cells) in (4, 5) and cells[-3][0] in "+-.0123456789"
        for text in (cells[-3], cells[-1]) if has_two else cells[-1:]:
            plain = text.lower().replace("d", "e")  # Fortran's exponent
            if not re.fullmatch(f"[-+]?({_NUMBER}|inf|infinity)", plain):
                raise source.error(line, f"{shown(text)} is not a number, such as 1234.5.")
            _refuse_rounding(source, line, plain)


def _read_with_highs(source: Source, text: str, suffix: str) -> _Model:
    """Return the model that HiGHS finds in a text, and pass on its errors and first warnings.

    ``suffix`` is the format, "lp" or "mps".
    """
    import highspy

    highs, log = highspy.Highs(), list[str]()
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.setOptionValue("large_matrix_value", math.inf)
    highs.cbLogging.subscribe(lambda event: log.append(event.message))
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, f"model.{suffix}")).write_text(text, encoding="utf-8")
        status = highs.readModel(str(path))
    errors, warnings = (
        [_parse_highs_message(message, path) for message in log if message.startswith(kind)]
        for kind in ("ERROR", "WARNING")
    )
    model = highs.getModel()
    if status.name == "kError" or not 0 < len(set(model.lp_.col_names_)) == model.lp_.num_col_:
        line, cause = [*errors, *warnings, (None, "it has no variables.")][0]
        raise source.error(line, f"HiGHS cannot read it as {suffix}: {cause}")
    for line, cause in warnings[:3]:
        source.warn(line, f"HiGHS says: {cause}")
    if warnings[3:]:
        source.warn(None, f"HiGHS has {len(warnings) - 3} more warnings. Mend these to see them.")
    return _model_from_highs(source, model.lp_, model.hessian_)


def _parse_highs_message(message: str, path: Path) -> tuple[int | None, str]:
    """Return the line that a message of HiGHS is about, if any, and its cause and advice."""
    place = re.search(r"--> .*:(\d+):\d+", message)
    parts = [message.partition("\n")[0].partition(":")[2], *re.findall("= help:(.*)", message)]
    cause = "; ".join(" ".join(part.split())[:200] for part in parts).replace(str(path), "it")
    cause = cause.translate(_UNESCAPE).replace(_TIMES, " * ").replace(_ONE, "1")
    return int(place[1]) if place else None, f"{cause}."


def _model_from_highs(source: Source, lp: Any, hessian: Any) -> _Model:
    """Return the parts of a HiGHS model, with the file's own names, products and constants.

    HiGHS was given names with escaped marks, which are restored. It was also given a column for
    each product in a constraint, named by joining the factors with `_TIMES`, and a column `_ONE`
    for constants. Those become products and constants again.
    """
    names = [name.translate(_UNESCAPE) for name in lp.col_names_]
    products = [() if name == _ONE else tuple(name.split(_TIMES)) for name in names]
    kinds = [kind.name for kind in lp.integrality_] or ["kContinuous"] * len(names)
    # A variable that is only in a product has no column, and HiGHS's default bounds.
    domains: dict[str, Domain] = {}
    objective: _Terms = {(): lp.offset_}
    columns = zip(products, kinds, lp.col_lower_, lp.col_upper_, lp.col_cost_, strict=True)
    for product, kind, lower, upper, cost in columns:
        if kind.startswith("kSemi"):
            raise source.error(None, f"{shown(product[0])} is semi-continuous, which is not read.")
        if len(product) == 1:
            domains[product[0]] = Domain(kind == "kInteger", _bound(lower), _bound(upper))
            objective[product] = float(cost)
    for name in (name for product in products for name in product):
        domains.setdefault(name, Domain(False, 0, None))
    for i, j, entry in _entries(hessian):  # The lower triangle of Q in x'Qx/2.
        if entry:
            _add_term(objective, (names[i], names[j]), entry / 2 if i == j else entry)
    sums: defaultdict[int, _Terms] = defaultdict(dict)
    for i, j, entry in _entries(lp.a_matrix_):
        _add_term(sums[i], products[j], entry)
    labels: list[str | int] = [name.translate(_UNESCAPE) for name in lp.row_names_]
    if len(set(labels)) < lp.num_row_:
        labels = list(range(lp.num_row_))
    bounds = zip(labels, lp.row_lower_, lp.row_upper_, strict=True)
    constraints = {label: (sums[i], lower, upper) for i, (label, lower, upper) in enumerate(bounds)}
    return _Model(domains, objective, constraints, lp.sense_.name == "kMaximize")


def _entries(matrix: Any) -> list[tuple[int, int, float]]:
    """Return the row, column and value of each entry of a matrix that is stored by columns."""
    rows, values, spans = matrix.index_, matrix.value_, enumerate(pairwise(matrix.start_))
    return [(rows[k], column, values[k]) for column, span in spans for k in range(*span)]


def _add_term(terms: _Terms, product: Iterable[str], coefficient: Number) -> None:
    """Add a term to a sum, whatever the order of its variables."""
    key = tuple(sorted(product))
    terms[key] = total([terms[key], coefficient]) if key in terms else coefficient


def _bound(number: Number) -> Number | None:
    """Return a bound, or None if it is infinite."""
    return number if math.isfinite(number) else None


def _constraint(terms: _Terms, lower: Number, upper: Number) -> Constraint:
    """Return the linear or quadratic constraint that keeps a sum between two bounds.

    ``terms`` maps each product, a tuple of variables, to its coefficient, and () to the constant.
    """
    constant = terms.pop((), 0)
    low, high = (None if math.isinf(end) else total([end, -constant]) for end in (lower, upper))
    if any(len(product) > 1 for product in terms):
        return Constraint(Polynomial(terms), low, high)
    return Constraint({name: value for (name,), value in terms.items()}, low, high)


def _program(source: Source, model: _Model) -> BinaryProgram:
    """Return a file's objective, constraints and integer variables as a 0-1 program."""
    source.warn_of_encoding(model.domains)
    constraints = {name: _constraint(*parts) for name, parts in model.constraints.items()}
    # The empty product is the key of the objective's constant.
    offset, maximize = model.objective.pop(()), model.maximize or source.hints.maximize
    return program_of(model.domains, model.objective, constraints, maximize=maximize, offset=offset)


def read_dimod(source: Source, content: dict[str, Any] | bytes) -> Network | Problem:
    """Read a dimod model: the bytes of ``to_file``, or a BQM's dict from ``to_serializable``.

    A constrained model becomes a problem. A BQM becomes a `Network`, a weighted graph whose loops
    are the linear biases.
    """
    dimod, is_constrained = import_extra("dimod", "ocean"), source.binary.startswith(b"DIMODCQM")
    models = dimod.ConstrainedQuadraticModel if is_constrained else dimod.BinaryQuadraticModel
    try:
        model = models.from_file(content) if source.binary else models.from_serializable(content)
    except Exception as error:  # dimod checks little, so any error may come.
        raise source.error(None, f"dimod cannot load this model: {shown(error)}.") from error
    if is_constrained:
        if source.hints.maximize:
            cause = "a constrained model of dimod is always minimised."
            raise source.error(None, f"{cause} Negate it, and leave out {option('maximize')}.")
        return as_problem(model)
    edges = [(v, v, bias) for v, bias in model.iter_linear()] + list(model.iter_quadratic())
    problems = ("ising",) if model.vartype.name == "SPIN" else ("qubo",)
    return Network(dict.fromkeys(model.variables), edges, problems=problems, offset=model.offset)
