"""Problems from the files that people have. `read` finds the reader and builds the problem."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import gc
import itertools
import os
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence

import networkx as nx

from pulser_tlsg import problems
from pulser_tlsg.errors import (
    InputError,
    checks_keywords,
    one_of,
    option,
    positive_number,
    switch,
    warn,
    whole_number,
)
from pulser_tlsg.formats.columns import parse_columns
from pulser_tlsg.formats.detection import (
    JSON_START,
    TABLE_LAYOUTS,
    detect_format,
    load_source,
    read_any_table,
)
from pulser_tlsg.formats.graph_formats import (
    read_gml,
    read_graph6,
    read_graphml,
    read_metis,
    read_pajek,
)
from pulser_tlsg.formats.input_file import (
    GRAPH_PROBLEMS,
    QUADRATIC_PROBLEMS,
    Edge,
    Formula,
    InputFile,
    ParsedGraph,
    ReadOptions,
    WarningTopic,
    clipped_repr,
)
from pulser_tlsg.formats.json_formats import json_table, parse_json, read_json
from pulser_tlsg.formats.numeric import (
    read_clauses,
    read_dimacs,
    read_matrix_market,
    read_qbsolv,
)
from pulser_tlsg.formats.programs import read_lp, read_mps
from pulser_tlsg.formats.tables import split_table
from pulser_tlsg.formats.vertex_tables import add_vertex_weights, read_points, split_weights_table
from pulser_tlsg.problems.problem import Problem
from pulser_tlsg.problems.reduction import Number, frozen_graph, total
from pulser_tlsg.reports import counted

__all__ = ["read"]

Pair = tuple[Hashable, Hashable]

_GRAPH_PROBLEM_CLASSES: dict[str, Callable[[nx.Graph], problems.Problem]] = {
    "mwis": problems.IndependentSet,
    "cover": problems.VertexCover,
    "clique": problems.Clique,
    "maxcut": problems.MaxCut,
    "dominating": problems.DominatingSet,
}
_TEXT_READERS: dict[str, Callable[[InputFile], ParsedGraph | Formula | Problem]] = {
    "dimacs": read_dimacs,
    "pace": read_dimacs,
    "metis": read_metis,
    "mtx": read_matrix_market,
    "graphml": read_graphml,
    "gml": read_gml,
    "graph6": read_graph6,
    "pajek": read_pajek,
    "lp": read_lp,
    "mps": read_mps,
    "qbsolv": read_qbsolv,
    "cnf": functools.partial(read_clauses, weighted=False),
    "wcnf": functools.partial(read_clauses, weighted=True),
}
_COMMENT = r"(?im)^[ \t]*(?:[#%]+|//|c )"
# A comment that calls a number an offset or a constant.
_OFFSET_COMMENT = re.compile(
    rf"{_COMMENT}(?P<words_before>.*?)(?:offset|constant)[a-z_ \t:=,()]*+"
    r"(?P<number>[-+−]?\.?\d[^\s;)]*?)[.,]?(?![^\s;)])"
)
# The words before it that make it the objective's, unlike those of "penalty constant 10".
_WORDS_FOR_OBJECTIVE = re.compile(
    r"(?i)(.*([,;(]|=\S+ ))?(\W|_|the|objective|energy|qubo|ising|model)*+"
)
_MAXIMIZE_COMMENT = re.compile(rf"{_COMMENT}.*\bmaximi[sz]")
_VERTEX_WEIGHTED_PROBLEMS = ("mwis", "cover", "clique", "dominating")
_JSON_FORMATS = ("json", "node-link-json", "bqm", "cqm")
FORMATS = (*_TEXT_READERS | TABLE_LAYOUTS, *_JSON_FORMATS, "points", "csv", "tsv")
PROBLEMS = (*GRAPH_PROBLEMS, *QUADRATIC_PROBLEMS, "sat", "program")
DECIMAL_MARKS = (".", ",")
COUPLINGS = ("once", "twice")


def _build_problem(
    file: InputFile,
    contents: ParsedGraph | Formula,
    name: str,
    *,
    colors: int | None,
    maximize: bool,
) -> problems.Problem:
    """Return the problem called ``name``, such as "mwis", from a file's graph, model or clauses."""
    if isinstance(contents, Formula):
        return problems.SAT(
            contents.soft_clauses,
            weights=contents.weights,
            hard=contents.hard_clauses,
            variables=contents.variable_count,
        )
    if name in QUADRATIC_PROBLEMS:
        return _build_model(contents, spins=name == "ising", maximize=maximize)
    if contents.offset:
        file.warn(f"the offset {contents.offset} was not used: only qubo and ising have one.")
    graph = _simple_graph(file, contents, uses_edge_weights=name == "maxcut")
    if colors is not None:  # The caller allows this option only for a colouring.
        return problems.Coloring(graph, colors=colors)
    return _GRAPH_PROBLEM_CLASSES[name](graph)


def _build_model(graph: ParsedGraph, *, spins: bool, maximize: bool) -> problems.Problem:
    """Return the QUBO or Ising model whose coefficients a file lists as edges and loops.

    With terms of three or more variables, the result is a polynomial.
    """
    offset = graph.offset or 0
    # In one triangle of a symmetric matrix, each coupling also stands for its mirror image.
    # An Ising model that is listed as edges counts each once.
    is_doubled = graph.couplings_count_twice and (graph.is_matrix or not spins)
    terms = _quadratic_terms(graph, coupling_factor=2 if is_doubled else 1)
    if graph.higher_order_terms:
        products: dict[tuple[Hashable, ...], Number] = {
            (u,) if u == v else (u, v): coefficient for (u, v), coefficient in terms.items()
        }
        for product, coefficient in graph.higher_order_terms:
            products[product] = total([products.get(product, 0), coefficient])
        return problems.Polynomial(products, spins=spins, maximize=maximize, offset=offset)
    if not spins:
        return problems.QUBO(terms, maximize=maximize, offset=offset)
    fields = {vertex: terms.pop((vertex, vertex)) for vertex in graph.vertices}
    return problems.Ising(fields, terms, maximize=maximize, offset=offset)


def _quadratic_terms(graph: ParsedGraph, coupling_factor: int) -> dict[Pair, Number]:
    """Return a model's coefficients: each linear one under (v, v), and each coupling under (u, v).

    ``graph`` lists a file's entries as edges (u, v, number). The couplings are multiplied by
    ``coupling_factor``. An edge without a number counts as 1, and repeated entries add up.
    """
    terms: dict[Pair, Number] = {(vertex, vertex): 0 for vertex in graph.vertices}
    for u, v, entry in graph.edges:
        coefficient = (1 if entry is None else entry) * (1 if u == v else coupling_factor)
        terms[u, v] = total([terms[u, v], coefficient]) if terms.get((u, v)) else coefficient
    return terms


def _simple_graph(file: InputFile, parsed: ParsedGraph, *, uses_edge_weights: bool) -> nx.Graph:
    """Return the graph without loops, repeats and directions, and warn of what that changes."""
    graph, edges = _frozen_graph_of(parsed), parsed.edges  # The graph has each edge once.
    distinct = sum(len(neighbours) for _, neighbours in graph.adjacency()) // 2
    if len(edges) > distinct:  # Only then can there be loops or repeats.
        edges = [edge for edge in edges if edge[0] != edge[1]]
    if loops := len(parsed.edges) - len(edges):
        first = next(u for u, v, _ in parsed.edges if u == v)
        file.warn(f"dropped {counted(loops, 'self-loop')}, first at vertex {clipped_repr(first)}.")
    if parsed.directed:
        arcs = {edge[:2] for edge in edges}
        if any((v, u) not in arcs for u, v in arcs):
            file.warn("the graph is directed. The directions of its edges were dropped.")
    if len(edges) > distinct and (uses_edge_weights or any(weight for _, _, weight in edges)):
        summed_edges, repeated = _merge_repeats(graph, parsed)
        if summed_edges:  # Of repeated edges the graph keeps the last, so the sums are appended.
            graph = _frozen_graph_of(
                ParsedGraph(parsed.vertices, [*edges, *summed_edges], positions=parsed.positions)
            )
        if repeated and uses_edge_weights:
            rule = "Repeats add up, but the same weight in both directions counts once."
            file.warn(f"the edge {clipped_repr(repeated)} is listed more than once. {rule}")
    return graph


def _frozen_graph_of(graph: ParsedGraph) -> nx.Graph:
    """Return a file's vertices and edges as a read-only graph without loops.

    A problem need not copy such a graph.
    """
    vertices: dict[Hashable, dict[str, object]] = {
        vertex: {} if weight is None else {"weight": weight}
        for vertex, weight in graph.vertices.items()
    }
    for vertex, position in graph.positions.items():
        vertices[vertex]["pos"] = position
    edges = graph.indexed_edges()
    return frozen_graph(vertices, edges.ends, edges.weights)


def _merge_repeats(graph: nx.Graph, parsed: ParsedGraph) -> tuple[list[Edge], Pair | None]:
    """Return each repeated edge with the sum of its weights, and one such edge for a warning.

    ``parsed`` has the edges as the file lists them, and ``graph`` has each once. An edge with the
    same weights in both directions counts once. If the file lists every edge exactly so, nothing
    needs a warning, and the second result is None.
    """
    listed: defaultdict[Pair, list[Number]] = defaultdict(list)
    for u, v, weight in parsed.edges:
        listed[u, v].append(1 if weight is None else weight)
    sums: list[Edge] = []
    repeated, all_mirrored = None, True
    for u, v in graph.edges:
        forth, back = listed[u, v], listed[v, u]
        is_mirrored = sorted(forth) == sorted(back)
        summands = forth if is_mirrored else forth + back
        if len(summands) > 1:
            sums.append((u, v, total(summands)))
        if len(forth + back) > 1 and repeated is None:
            repeated = u, v
        all_mirrored &= is_mirrored and len(forth) == 1
    return sums, None if all_mirrored else repeated


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the collector of cycles, which would scan a long file's rows again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@checks_keywords
@_without_garbage_collection()
def read(
    path: str | os.PathLike[str],
    *,
    problem: str | None = None,
    format: str | None = None,
    weights: str | os.PathLike[str] | None = None,
    radius: float | None = None,
    colors: int | None = None,
    maximize: bool = False,
    columns: str | Sequence[str] | Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    couplings: str | None = None,
) -> Problem:
    """Read a problem from a file, whose content decides the format.

    All that the file holds is used, or is a title or a comment, or is named in a warning. Where
    it can be read in two ways, a warning or an error names both, and the option that settles it.

    Args:
        path: The file, which may be compressed, or ``"-"`` for standard input.
        problem: ``"mwis"`` (the default for graphs), ``"cover"``, ``"clique"``, ``"maxcut"``,
            ``"coloring"``, ``"dominating"``, ``"qubo"``, ``"ising"``, ``"sat"`` or ``"program"``.
        format: Overrides the content, with a name from the manual's table of formats.
        weights: A file of vertex weights, for a graph that has none.
        radius: For a table of points, the distance up to which two conflict: in the unit of x
            and y, or in km for latitudes and longitudes.
        colors: The number of colours, for ``"coloring"``.
        maximize: Whether to maximise a QUBO, an Ising model or a 0-1 program.
        columns: The roles of a table's columns: by name, as ``"source=From,target=To"`` or a
            dict, or in order, as ``"name,-,x,y"``.
        sheet: The sheet of a workbook. By default the first.
        encoding: The text's encoding, if it is not Unicode or Windows-1252.
        decimal: The decimal mark, ``"."`` or ``","``. The other then groups thousands.
        couplings: Whether an entry off a model's diagonal counts ``"once"`` or ``"twice"``.

    Raises:
        InputError: If the file is damaged, ambiguous or past a limit, or if an option does not
            apply to it.
    """
    for name, choice, choices in (
        ("problem", problem, PROBLEMS),
        ("format", format, FORMATS),
        ("decimal", decimal, DECIMAL_MARKS),
        ("couplings", couplings, COUPLINGS),
    ):
        if choice is not None:
            one_of(name, choice, choices)
    if radius is not None:
        radius = positive_number("radius", radius)
    maximize = switch("maximize", maximize)
    if problem == "coloring" and colors is None:
        raise InputError(f"A colouring needs the number of colours. Pass {option('colors')}.")
    if colors is not None:
        colors = whole_number("colors", colors, least=1)
    if path == weights == "-":
        raise InputError("The graph and its weights cannot both come from standard input.")
    roles = {} if columns is None else parse_columns(columns)
    # With a file of weights, these roles are those of its columns, and not of the graph's. A table
    # of points keeps the role "name" for itself.
    of_weights_file = ("weight",) if radius else ("name", "weight")
    weight_roles = {
        role: roles.pop(role) for role in of_weights_file if weights and roles.get(role)
    }
    user_options = ReadOptions(problem, radius, roles, decimal, maximize)

    file = load_source(path, user_options, encoding=encoding, sheet=sheet)
    files, unread_sheets = [file], list(file.other_sheets)
    try:
        contents = _read_contents(file, format)
    except InputError as error:
        if not unread_sheets or sheet is not None:
            raise
        remedy = f"For one of {clipped_repr(unread_sheets)}, give {option('sheet')}."
        raise InputError(f"{error.quoted} That is the first sheet. {remedy}", at=error.at) from None
    name = _problem_name(file, contents)
    _check_options_apply(
        name, maximize=maximize, colors=colors, couplings=couplings, weights=weights
    )
    if isinstance(contents, ParsedGraph):
        file.check_size_limit(len(contents.vertices), "vertices")
        file.check_size_limit(len(contents.edges), "edges")
        file.warn_of_encoding(contents.vertices)
        if name in QUADRATIC_PROBLEMS:
            _apply_model_options(file, contents, couplings)
        if weights is not None:
            user_options = dataclasses.replace(user_options, columns=weight_roles)
            # If one workbook is given for both, its next sheet holds the weights.
            is_same_workbook = unread_sheets and str(path) == str(weights)
            weights_sheet = unread_sheets.pop(0) if is_same_workbook else None
            weights_file = load_source(
                weights, user_options, encoding=encoding, sheet=weights_sheet
            )
            files.append(weights_file)
            unread_sheets += () if weights_sheet else weights_file.other_sheets
            _read_vertex_weights(weights_file, contents)
        # A workbook's formula without a result is read as its text, which must not name a vertex.
        for each in files:
            for formula in each.uncalculated_formulas:
                if formula in contents.vertices:
                    raise each.uncalculated_formula_error(formula)
    if unread_sheets and sheet is None:
        cause = f"the sheets {clipped_repr(unread_sheets)} were not read."
        file.warn(f"{cause} Give {option('sheet')}.")
    if not isinstance(contents, Problem):
        contents = _build_problem(file, contents, name, colors=colors, maximize=maximize)
    # The readers recorded each message under a topic. Only those that matter here are issued.
    is_relevant: dict[WarningTopic, bool] = {
        "file": True,
        "default problem": problem is None and weights is None,
        "vertex weights": name in _VERTEX_WEIGHTED_PROBLEMS and weights is None,
        "edge weights": name in ("maxcut", *QUADRATIC_PROBLEMS),
        "couplings": name in QUADRATIC_PROBLEMS and couplings is None,
    }
    deferred = (message for each in files for message in each.deferred_messages)
    _raise_or_warn([message for topic, message in deferred if is_relevant[topic]])
    return contents


def _problem_name(file: InputFile, contents: ParsedGraph | Formula | Problem) -> str:
    """Return the name of the problem that the user asked for, or else of the file's default one."""
    possible = (contents.name,) if isinstance(contents, Problem) else contents.possible_problems
    if (name := file.user_options.problem or possible[0]) not in possible:
        cause = f"it cannot be read as {name}, only as {', '.join(possible)}."
        raise file.error(f"{cause} Change {option('problem')}, or give {option('format')}.")
    return name


def _check_options_apply(problem: str, **options: object) -> None:
    """Refuse an option of `read` that is set, but means nothing for this kind of problem."""
    applicable_problems = {
        "maximize": (*QUADRATIC_PROBLEMS, "program"),
        "colors": ("coloring",),
        "couplings": QUADRATIC_PROBLEMS,
        "weights": _VERTEX_WEIGHTED_PROBLEMS,
    }
    for name, applicable in applicable_problems.items():
        if options[name] and problem not in applicable:
            cause = f"{option(name)} applies only to {', '.join(applicable)}, not to {problem}."
            raise InputError(f"{cause} Change {option('problem')}.")


def _read_vertex_weights(file: InputFile, graph: ParsedGraph) -> None:
    """Give the vertices of an unweighted graph their weights from a table or from JSON."""
    if any(weight is not None for weight in graph.vertices.values()):
        raise InputError(f"The graph has vertex weights of its own. Leave out {option('weights')}.")
    if file.text.lstrip().startswith(("{", "[")):
        table = json_table(file, parse_json(file), value_heading="weight")
    else:
        table = split_weights_table(file, vertex_count=len(set(map(str, graph.vertices))))
    add_vertex_weights(graph, table)


def _raise_or_warn(messages: list[str | InputError]) -> None:
    """Raise the first error that the readers have collected, or else issue all their warnings."""
    for message in messages:
        if isinstance(message, InputError):
            raise message
    for message in messages:
        warn(str(message))


def _read_contents(file: InputFile, format: str | None) -> ParsedGraph | Formula | Problem:
    """Return what the reader of this format, or of the detected one, finds in the file.

    Formats such as GraphML have their own readers. Any other file is parsed as JSON or split into a
    table. A table is read as points if the user gave a radius, and else as an edge list, a matrix
    or the like.
    """
    format, radius = format or detect_format(file) or "csv", file.user_options.radius
    if radius is None and format == "points":
        raise InputError(f"Points need {option('radius')}, the distance within which two conflict.")
    if radius is not None and format in _TEXT_READERS | TABLE_LAYOUTS:
        raise file.error(f"{option('radius')} applies only to points, not to {format}.")
    if format in _TEXT_READERS:
        # In GraphML and GML, the option ``columns`` may name the attribute with the weights.
        if file.user_options.columns and format not in ("graphml", "gml"):
            raise file.error(f"{option('columns')} does not apply to {format}.")
        return _TEXT_READERS[format](file)
    reader = TABLE_LAYOUTS[format].read if format in TABLE_LAYOUTS else read_any_table
    reader = functools.partial(read_points, radius=radius) if radius else reader
    if format in _JSON_FORMATS or JSON_START.match(file.text):
        return read_json(file, reader)
    table = split_table(file, "\t" if format == "tsv" else None)
    # A warning from loading or splitting the file may explain why its reader fails.
    first_warning = [message for topic, message in file.deferred_messages[:1] if topic == "file"]
    suspicion = f" The cause may be in {first_warning[0]}" if first_warning else ""
    try:
        return reader(table)
    except InputError as error:
        # A workbook's formula that was saved without its result is reported instead.
        if file.uncalculated_formulas:
            raise file.uncalculated_formula_error(next(iter(file.uncalculated_formulas))) from None
        raise InputError(error.quoted + suspicion) from None


def _apply_model_options(file: InputFile, graph: ParsedGraph, couplings: str | None) -> None:
    """Apply the option ``couplings``, and any offset in a comment, to a QUBO or an Ising model.

    ``couplings`` says whether an entry off the diagonal counts "once" or "twice". To bound the time
    and the warnings, only the first five comments with an offset are read. A comment that speaks of
    maximising changes nothing, and gives a warning.
    """
    if couplings is not None:
        # Marking it as a matrix makes the option hold for an Ising model's edge list too.
        graph.couplings_count_twice, graph.is_matrix = couplings == "twice", True
    for comment in itertools.islice(_OFFSET_COMMENT.finditer(file.text), 5):
        line, number = file.line_at(comment.start()), comment["number"]
        # The words are cut short, so that a huge comment cannot slow the pattern down.
        words_before = comment["words_before"][-200:]
        # "energy offset 3" is the model's offset, but "penalty constant 10" is not.
        if graph.offset is None and _WORDS_FOR_OBJECTIVE.fullmatch(words_before):
            graph.offset = file.parse_number(number, line)
        elif number != str(graph.offset):
            cause = f"{clipped_repr(number)} was not used. If it is the offset, let one comment say"
            file.warn(f"{cause} 'offset = {number}'.", line)
    if not file.user_options.maximize and (sense := _MAXIMIZE_COMMENT.search(file.text)):
        cause = "the model was minimised, though this comment speaks of maximising."
        file.warn(f"{cause} Pass {option('maximize', True)}.", file.line_at(sense.start()))
