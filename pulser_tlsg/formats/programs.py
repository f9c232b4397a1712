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
from pulser_tlsg.formats.input_file import InputFile, ParsedGraph, Row, clipped_repr
from pulser_tlsg.problems import Polynomial
from pulser_tlsg.problems.models import Domain, as_problem, program_of
from pulser_tlsg.problems.problem import Problem
from pulser_tlsg.problems.program import BinaryProgram, Constraint
from pulser_tlsg.problems.reduction import Number, total

_Terms: TypeAlias = dict[tuple[str, ...], Number]
"""The coefficient of each product of variables. The empty product is the constant."""

# HiGHS takes Unicode's private characters for letters.
_ESCAPE_TABLE = {ord(mark): 0xE000 + ord(mark) for mark in "[]+-:<>=/ \t"}
_UNESCAPE_TABLE = {escaped: mark for mark, escaped in _ESCAPE_TABLE.items()}
_PRODUCT_JOINER, _CONSTANT_COLUMN = "\ue100", "\ue101"
_NUMBER = r"(?>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
_LETTER = r"[^-+*^:<>=\[\]\s]"
_NAME = rf"(?![\d./]){_LETTER}++"
_STARTS_WORD = rf"(?<!{_LETTER})"
_INDEXED_NAME = re.compile(
    rf"{_STARTS_WORD}{_LETTER}++(?:\[(?:[^\[\]*^\n]|\[[^\[\]*^\n]*+\])*+\]{_LETTER}*+)++"
)
_HEADING = r"(?im)^[ \t]*+(?:{})(?!\S)(?![ \t]*+[-+<>=:*^])"
_CONSTRAINTS_HEADING = re.compile(_HEADING.format(r"subject\s+to|such\s+that|s\.t\.?|st\.?"))
_LAZY_CONSTRAINTS_HEADING = re.compile(_HEADING.format("lazy +constraints|user +cuts"))
_DECLARATIONS = r"bin(?:ary|aries)?|gen(?:erals?)?|integers?|semi(?:s|-continuous)?|sos|end"
_HEADING_AFTER_CONSTRAINTS = re.compile(_HEADING.format(f"bounds?|{_DECLARATIONS}") + r"|\Z")
_BOUNDS_SECTION = re.compile(
    _HEADING.format("bounds?") + rf"(?s:.*?)(?=^[ \t]*+(?:{_DECLARATIONS})(?!\S))"
)
_BRACKETED_TERMS = re.compile(r"(-?)(\s*+)\[([^\[\]]*+)\]")
_PRODUCT = re.compile(rf"({_NAME})(\s*+)(?:\*(\s*+)({_NAME})|\^(\s*+)2(?![\d.]))")
# Names and numbers match too, so that the sign of an exponent is passed over.
_NAME_NUMBER_OR_SIGNS = re.compile(rf"{_NAME}|{_NUMBER}|(?P<signs>[-+][-+\s]*+)")
_RIGHT_SIDE = rf"[<>=][-+\s]*+{_NUMBER}"
_LEFT_CONSTANT = re.compile(rf"{_RIGHT_SIDE}|{_STARTS_WORD}(?P<constant>{_NUMBER})(?=\s*+[-+<>=])")
# The groups are the 3 and the e1 of 3e1 where no variable follows, or the 3 and the e of 3e+1.
_POSSIBLE_EXPONENT = re.compile(
    rf"{_RIGHT_SIDE}|{_STARTS_WORD}([\d.]++)([eE](?:\d{_LETTER}*+(?![ \t]++{_NAME})|(?=[-+]\d\b)))"
)

_MPS_SECTIONS = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "SOS", "SETS", "INDICATORS")
_MPS_QUADRATIC_SECTIONS = ("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX")
_MPS_BOUNDS_WITH_VALUES = ("UP", "LO", "FX", "LI", "UI")
# PuLP 4 negates the costs under this comment, and PuLP 3 does not. Only their exponents differ.
_NEGATED_BY_PULP = re.compile(r"\A\*SENSE:Max(?s:.*?)\.\d{12}e(\d|-\d\b)")


class _MpsSection(NamedTuple):
    """A section of an MPS file, with the first word of its heading in upper case."""

    name: str
    heading: Row
    rows: list[Row]


class _BoundedSum(NamedTuple):
    """A constraint as the file gives it. A missing bound is infinite."""

    terms: _Terms
    lower: Number
    upper: Number


class _ParsedProgram(NamedTuple):
    """The parts of a program in an LP or MPS file."""

    domains: dict[str, Domain]
    objective: _Terms
    constraints: dict[str | int, _BoundedSum]
    maximize: bool


def read_lp(file: InputFile) -> BinaryProgram:
    """Read an LP file. The variables and the constraints keep their names."""
    text = re.sub(r"\\.*", "", file.text.replace("\xa0", " "))  # A backslash starts a comment.
    if not re.search(r"(?im)^\s*end\b", text):
        raise file.error("the line 'End' is missing. Is the file cut off?")
    # HiGHS refuses names such as x[0], so their marks are escaped.
    text = _INDEXED_NAME.sub(lambda name: name[0].translate(_ESCAPE_TABLE), text)
    # Only a number of 16 digits or more can be rounded.
    for number in re.finditer(rf"{_STARTS_WORD}(?=[\d.]{{16}}){_NUMBER}", text):
        _refuse_rounding(file, text.count("\n", 0, number.start()) + 1, number[0])
    # Collect the names outside the bounds. Numbers match only so that the e of 1e5 is passed over.
    used_names = set(re.findall(rf"{_NUMBER}|({_NAME})", _BOUNDS_SECTION.sub("", text)))
    # If there is a variable called e1, then "3e1" may be 30 or 3 times that variable.
    _refuse_ambiguous_exponents(file, text, used_names)
    # HiGHS refuses quadratic constraints. So it sees each product in one as a new variable, which
    # becomes a product again in the model that comes back.
    model = _read_with_highs(file, _with_linear_constraints(text), "lp")
    only_in_bounds = (v for v in model.domains if v.translate(_ESCAPE_TABLE) not in used_names)
    _refuse_stray_bounds(file, only_in_bounds)
    return _as_binary_program(file, model)


def _with_linear_constraints(text: str) -> str:
    """Return an LP file's text with a column for each product and constant in its constraints.

    HiGHS then sees only linear constraints. A product becomes one name, a constant on the left
    becomes the coefficient of a special column, and line numbers are kept for messages.
    """
    if not (heading := _CONSTRAINTS_HEADING.search(text)):
        return text
    start = heading.end()
    end = next(_HEADING_AFTER_CONSTRAINTS.finditer(text, start)).start()
    rows = _LAZY_CONSTRAINTS_HEADING.sub("", text[start:end])
    rows = _BRACKETED_TERMS.sub(_bracket_as_linear_terms, rows)
    # A right-hand side matches too, without the group, and stays as it is.
    rows = _LEFT_CONSTANT.sub(
        lambda m: f"{m[0]} {_CONSTANT_COLUMN}" if m["constant"] else m[0], rows
    )
    return text[:start] + rows + text[end:]


def _bracket_as_linear_terms(bracket: re.Match[str]) -> str:
    """Return an LP file's quadratic terms "[ ... ]" with each product as one variable's name.

    The brackets go, so a minus in front of them is put before each term's own signs.
    """
    minus, space, terms = bracket.groups()
    terms = _PRODUCT.sub(_product_as_one_name, terms)
    if minus:
        # Each run of signs gets a minus, and the added "+" gives the first term such a run. Names
        # and numbers are matched only to skip them, so that the sign in 1e-3 is left alone.
        terms = _NAME_NUMBER_OR_SIGNS.sub(lambda m: f"-{m[0]}" if m["signs"] else m[0], f"+{terms}")
    return f"{space} {terms} "


def _product_as_one_name(product: re.Match[str]) -> str:
    """Return an LP file's product "x * y" or "x ^ 2" as the name of one new variable.

    The white space inside the product is put after it, so that the lines keep their numbers.
    """
    first, space_before_sign, space_after_star, second, space_after_caret = product.groups("")
    spaces = space_before_sign + space_after_star + space_after_caret
    return f"{first}{_PRODUCT_JOINER}{second or first}{spaces}"


def _refuse_ambiguous_exponents(file: InputFile, text: str, names: Container[str]) -> None:
    """Refuse a number such as 3e1 where it may also be 3 times one of the variables."""
    for found in _POSSIBLE_EXPONENT.finditer(text):
        mantissa, exponent = found.groups()
        if exponent in names:
            name = exponent.translate(_UNESCAPE_TABLE)
            cause = f"'{mantissa}{name}' may start a number, or be {mantissa} times {name}."
            remedy = "Put a space before the variable, or write the number without an exponent."
            raise file.error(f"{cause} {remedy}", text.count("\n", 0, found.start()) + 1)


def _refuse_rounding(file: InputFile, line: int, text: str) -> None:
    """Refuse a large number whose digits would change on their way through HiGHS.

    HiGHS returns a float, and this package takes a float for the decimal that its repr shows. Whole
    numbers below 2**53 always survive that. From 1e20 on, a number stands for infinity in HiGHS.
    """
    if 2**53 <= abs(float(text)) < 1e20 and Decimal(text) != Decimal(repr(float(text))):
        cause = f"{text} would be rounded, because HiGHS reads this format in floating point."
        raise file.error(f"{cause} Scale it down, or build a problems.BinaryProgram.", line)


def _refuse_stray_bounds(file: InputFile, strays: Iterable[str]) -> None:
    """Refuse ``strays``, the variables that only a bound names, as likely misspellings."""
    for name in strays:
        place = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", file.text)
        line = file.line_at(place.start()) if place else None
        cause = "has a bound, but is not in the objective or in any constraint."
        remedy = "Correct the name, or delete the bound."
        raise file.error(f"{clipped_repr(name)} {cause} {remedy}", line)


def read_mps(file: InputFile) -> BinaryProgram:
    """Read an MPS file. The variables and the constraints keep their names."""
    sections = _mps_sections(file)
    for section in sections:
        if section.name == "ROWS":
            _warn_of_other_objectives(file, section.rows)
        else:
            _check_mps_numbers(file, section)
    # HiGHS refuses the quadratic terms of constraints, so they are added afterwards.
    quadratic = [section for section in sections if section.name == "QCMATRIX"]
    removed = {row.line for _, heading, rows in quadratic for row in (heading, *rows)}
    text = "".join(f"{text}\n" for line, text in file.numbered_lines() if line not in removed)
    model = _read_with_highs(file, text.replace("\xa0", " "), "mps")
    # These are the names outside BOUNDS. A variable that is not among them has only a bound.
    others = (row for name, _, rows in sections if name != "BOUNDS" for row in rows)
    words = {cell for row in others for cell in row.cells[:2]}
    if not all(map(str.strip, model.domains)):
        raise file.error("a bound names no variable. Write it as in 'BV BOUND x'.")
    # In the fixed format, a name may hold spaces.
    _refuse_stray_bounds(file, (v for v in model.domains if v.split()[0] not in words))
    for section in quadratic:
        _add_quadratic_constraint_terms(file, section, model)
    # PuLP 4 writes the costs of a maximisation negated.
    if _NEGATED_BY_PULP.match(file.text):
        model = model._replace(objective={key: -cost for key, cost in model.objective.items()})
    # PuLP asks to maximise only in a comment, and HiGHS overlooks a one-line 'OBJSENSE MAX'.
    if re.search(r"(?im)^(\*SENSE:|[^\S\n]*OBJSENSE?\s+)MAX", file.text):
        model = model._replace(maximize=True)
    return _as_binary_program(file, model)


def _add_quadratic_constraint_terms(
    file: InputFile, section: _MpsSection, model: _ParsedProgram
) -> None:
    """Add the products in a QCMATRIX section to the constraint that its heading names."""
    name = section.heading.cells[-1]
    if name not in model.constraints:
        raise file.error("QCMATRIX must be followed by a constraint's name.", section.heading.line)
    for line, (*product, number) in section.rows:
        if len(product) != 2 or not model.domains.keys() >= set(product):
            raise file.error("an entry must be two of the variables and a number.", line)
        coefficient = file.parse_number(number, line, decimal_mark=".")
        _add_term(model.constraints[name].terms, product, coefficient)


def _mps_sections(file: InputFile) -> list[_MpsSection]:
    """Return the sections of an MPS file up to ENDATA, and warn of anything after that."""
    sections: list[_MpsSection] = []
    rows = (Row(line, text.split()) for line, text in file.numbered_lines() if text.strip())
    rows = (row for row in rows if not row.cells[0].startswith("*"))
    for row in rows:
        word, width = row.cells[0].upper(), len(row.cells)
        if word == "ENDATA" and width == 1:
            if after := next(rows, None):
                text = clipped_repr(" ".join(after.cells))
                file.warn(f"{text} follows 'ENDATA', and was not read.", after.line)
            return sections
        # A heading stands alone, or has one argument if it is quadratic or OBJSENSE. A longer row
        # that starts with "RHS" or "BOUNDS" is data, in a set that is named after its section.
        if (word in _MPS_SECTIONS and width == 1) or (
            word in _MPS_QUADRATIC_SECTIONS and width < 3
        ):
            sections.append(_MpsSection(word, row, []))
        elif word in ("OBJSENSE", "OBJSENS") and width < 3:
            sections.append(_MpsSection("OBJSENSE", row, []))
        elif sections:
            sections[-1].rows.append(row)
    raise file.error("the line 'ENDATA' is missing. Is the file cut off?")


def _warn_of_other_objectives(file: InputFile, rows: list[Row]) -> None:
    """Warn if an MPS file has several objectives (rows of type N). HiGHS reads only the first."""
    objectives = [row for row in rows if row.cells[0].upper() == "N" and row.cells[1:]]
    if others := [row.cells[1] for row in objectives[1:]]:
        cause = f"only the first N row is the objective, so {clipped_repr(others)} was not used."
        file.warn(f"{cause} Put the objective first, and delete the others.", objectives[1].line)


def _check_mps_numbers(file: InputFile, section: _MpsSection) -> None:
    """Refuse an unsupported section, and numbers that HiGHS would round, cut short or read as 0."""
    if section.name in ("SOS", "SETS", "INDICATORS"):
        cause = f"the section {section.name} cannot be read. Write it as constraints."
        raise file.error(cause, section.heading.line)
    # OBJSENSE, the markers around integer columns, and bounds such as FR hold no numbers.
    for line, cells in section.rows if section.name != "OBJSENSE" else ():
        is_bound = section.name == "BOUNDS"
        if "'MARKER'" in cells or (is_bound and cells[0].upper() not in _MPS_BOUNDS_WITH_VALUES):
            continue
        # A line may hold two pairs of a name and a number, or else a name with a space.
        has_two = not is_bound and len(cells) in (4, 5) and cells[-3][0] in "+-.0123456789"
        for text in (cells[-3], cells[-1]) if has_two else cells[-1:]:
            plain = text.lower().replace("d", "e")  # Fortran's exponent
            if not re.fullmatch(f"[-+]?({_NUMBER}|inf|infinity)", plain):
                raise file.error(f"{clipped_repr(text)} is not a number, such as 1234.5.", line)
            _refuse_rounding(file, line, plain)


def _read_with_highs(file: InputFile, text: str, suffix: str) -> _ParsedProgram:
    """Return the model that HiGHS finds in a text, and pass on its errors and first warnings.

    ``suffix`` is the format, "lp" or "mps".
    """
    import highspy

    highs, log = highspy.Highs(), list[str]()
    highs.setOptionValue("log_to_console", False)
    # By default HiGHS drops tiny coefficients and refuses huge ones. These are its widest limits.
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
    variable_count = model.lp_.num_col_
    has_distinct_names = len(set(model.lp_.col_names_)) == variable_count
    if status.name == "kError" or not variable_count or not has_distinct_names:
        line, cause = [*errors, *warnings, (None, "it has no variables.")][0]
        raise file.error(f"HiGHS cannot read it as {suffix}: {cause}", line)
    max_warnings_shown = 3
    for line, cause in warnings[:max_warnings_shown]:
        file.warn(f"HiGHS says: {cause}", line)
    if not_shown := warnings[max_warnings_shown:]:
        file.warn(f"HiGHS has {len(not_shown)} more warnings. Mend these to see them.")
    return _model_from_highs(file, model.lp_, model.hessian_)


def _parse_highs_message(message: str, path: Path) -> tuple[int | None, str]:
    """Return the line that a message of HiGHS is about, if any, and its cause and advice."""
    place = re.search(r"--> .*:(\d+):\d+", message)
    parts = [message.partition("\n")[0].partition(":")[2], *re.findall("= help:(.*)", message)]
    # Each part is cut short for the message, and the temporary file at `path` is called "it".
    cause = "; ".join(" ".join(part.split())[:200] for part in parts).replace(str(path), "it")
    # The message quotes the text as it was rewritten for HiGHS, which is undone.
    cause = cause.translate(_UNESCAPE_TABLE)
    cause = cause.replace(_PRODUCT_JOINER, " * ").replace(_CONSTANT_COLUMN, "1")
    return int(place[1]) if place else None, f"{cause}."


def _model_from_highs(file: InputFile, lp: Any, hessian: Any) -> _ParsedProgram:
    """Return the parts of a HiGHS model, with the file's own names, products and constants.

    HiGHS was given names with escaped marks, which are restored. It was also given a column for
    each product in a constraint, and one for constants. Those become products and constants again.
    """
    names = [name.translate(_UNESCAPE_TABLE) for name in lp.col_names_]
    products = [
        () if name == _CONSTANT_COLUMN else tuple(name.split(_PRODUCT_JOINER)) for name in names
    ]
    # HiGHS leaves this list empty if no variable is an integer.
    kinds = [kind.name for kind in lp.integrality_] or ["kContinuous"] * len(names)
    domains: dict[str, Domain] = {}
    objective: _Terms = {(): lp.offset_}
    columns = zip(products, kinds, lp.col_lower_, lp.col_upper_, lp.col_cost_, strict=True)
    for product, kind, lower, upper, cost in columns:
        if kind.startswith("kSemi"):
            raise file.error(f"{clipped_repr(product[0])} is semi-continuous, which is not read.")
        if len(product) == 1:
            low, high = (bound if math.isfinite(bound) else None for bound in (lower, upper))
            is_integer = kind == "kInteger"
            domains[product[0]] = Domain(is_integer, low, high)
            objective[product] = float(cost)
    # A variable that is only in a product has no column, and HiGHS's default bounds.
    for name in (name for product in products for name in product):
        domains.setdefault(name, Domain(False, 0, None))
    for i, j, entry in _sparse_entries(hessian):  # The lower triangle of Q in x'Qx/2.
        if entry:
            _add_term(objective, (names[i], names[j]), entry / 2 if i == j else entry)
    sums: defaultdict[int, _Terms] = defaultdict(dict)
    for i, j, entry in _sparse_entries(lp.a_matrix_):
        _add_term(sums[i], products[j], entry)
    labels: list[str | int] = [name.translate(_UNESCAPE_TABLE) for name in lp.row_names_]
    if len(set(labels)) < lp.num_row_:  # Some constraints have no name of their own.
        labels = list(range(lp.num_row_))
    bounds = zip(labels, lp.row_lower_, lp.row_upper_, strict=True)
    constraints = {
        label: _BoundedSum(sums[i], lower, upper) for i, (label, lower, upper) in enumerate(bounds)
    }
    return _ParsedProgram(domains, objective, constraints, maximize=lp.sense_.name == "kMaximize")


def _sparse_entries(matrix: Any) -> list[tuple[int, int, float]]:
    """Return the row, column and value of each entry of a matrix that is stored by columns."""
    rows, values, spans = matrix.index_, matrix.value_, enumerate(pairwise(matrix.start_))
    return [(rows[k], column, values[k]) for column, span in spans for k in range(*span)]


def _add_term(terms: _Terms, product: Iterable[str], coefficient: Number) -> None:
    """Add a term to a sum, whatever the order of its variables."""
    key = tuple(sorted(product))
    terms[key] = total([terms[key], coefficient]) if key in terms else coefficient


def _as_constraint(terms: _Terms, lower: Number, upper: Number) -> Constraint:
    """Return the linear or quadratic constraint that keeps a sum between two bounds.

    ``terms`` maps each product, a tuple of variables, to its coefficient, and () to the constant.
    """
    constant = terms.pop((), 0)
    low, high = (None if math.isinf(end) else total([end, -constant]) for end in (lower, upper))
    if any(len(product) > 1 for product in terms):
        return Constraint(Polynomial(terms), low, high)
    return Constraint({name: value for (name,), value in terms.items()}, low, high)


def _as_binary_program(file: InputFile, model: _ParsedProgram) -> BinaryProgram:
    """Return a file's objective, constraints and integer variables as a 0-1 program."""
    file.warn_of_encoding(model.domains)
    constraints = {name: _as_constraint(*parts) for name, parts in model.constraints.items()}
    # The empty product is the key of the objective's constant.
    offset, maximize = model.objective.pop(()), model.maximize or file.user_options.maximize
    return program_of(model.domains, model.objective, constraints, maximize=maximize, offset=offset)


def read_dimod(file: InputFile, content: dict[str, Any] | bytes) -> ParsedGraph | Problem:
    """Read a dimod model: the bytes of ``to_file``, or a BQM's dict from ``to_serializable``.

    A constrained model becomes a problem. A BQM becomes a weighted graph whose loops are the linear
    biases.
    """
    dimod, is_constrained = import_extra("dimod", "ocean"), file.dimod_bytes.startswith(b"DIMODCQM")
    models = dimod.ConstrainedQuadraticModel if is_constrained else dimod.BinaryQuadraticModel
    try:
        model = models.from_file(content) if file.dimod_bytes else models.from_serializable(content)
    except Exception as error:  # dimod checks little, so any error may come.
        raise file.error(f"dimod cannot load this model: {clipped_repr(error)}.") from error
    if is_constrained:
        if file.user_options.maximize:
            cause = "a constrained model of dimod is always minimised."
            raise file.error(f"{cause} Negate it, and leave out {option('maximize')}.")
        return as_problem(model)
    edges = [(v, v, bias) for v, bias in model.iter_linear()] + list(model.iter_quadratic())
    graph = ParsedGraph(dict.fromkeys(model.variables), edges, offset=model.offset)
    graph.possible_problems = ("ising",) if model.vartype.name == "SPIN" else ("qubo",)
    return graph
