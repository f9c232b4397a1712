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
from pulser_tlsg.formats.columns import Records, columns_with_role, find_records, parse_columns
from pulser_tlsg.formats.detection import JSON, LAYOUTS, detect_format, load_source, read_any_table
from pulser_tlsg.formats.edgelist import read_points
from pulser_tlsg.formats.graph_formats import (
    read_gml,
    read_graph6,
    read_graphml,
    read_metis,
    read_pajek,
)
from pulser_tlsg.formats.json_formats import json_table, parse_json, read_json
from pulser_tlsg.formats.numeric import (
    read_clauses,
    read_dimacs,
    read_matrix_market,
    read_qbsolv,
)
from pulser_tlsg.formats.programs import read_lp, read_mps
from pulser_tlsg.formats.source import (
    GRAPH_PROBLEMS,
    QUADRATIC_PROBLEMS,
    Edge,
    Formula,
    Hints,
    Network,
    Row,
    Source,
    Topic,
    is_number,
    shown,
    typed_labels,
)
from pulser_tlsg.formats.tables import Table, split_table
from pulser_tlsg.problems.problem import Problem
from pulser_tlsg.problems.reduction import Number, frozen_graph, total
from pulser_tlsg.reports import counted

Pair = tuple[Hashable, Hashable]

_GRAPH_PROBLEM_CLASSES: dict[str, Callable[[nx.Graph], problems.Problem]] = {
    "mwis": problems.IndependentSet,
    "cover": problems.VertexCover,
    "clique": problems.Clique,
    "maxcut": problems.MaxCut,
    "dominating": problems.DominatingSet,
}


__all__ = ["read"]
_READERS: dict[str, Callable[[Source], Network | Formula | Problem]] = {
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
_OF_OBJECTIVE = re.compile(r"(?i)(.*([,;(]|=\S+ ))?(\W|_|the|objective|energy|qubo|ising|model)*+")
_MAXIMIZE_COMMENT = re.compile(rf"{_COMMENT}.*\bmaximi[sz]")
_VERTEX_WEIGHTED = ("mwis", "cover", "clique", "dominating")
_JSON_FORMATS = ("json", "node-link-json", "bqm", "cqm")
FORMATS = (*_READERS | LAYOUTS, *_JSON_FORMATS, "points", "csv", "tsv")
PROBLEMS = (*GRAPH_PROBLEMS, *QUADRATIC_PROBLEMS, "sat", "program")
DECIMAL_MARKS = (".", ",")
COUPLINGS = ("once", "twice")


def _build_problem(
    source: Source, contents: Network | Formula, name: str, *, colors: int | None, maximize: bool
) -> problems.Problem:
    """Return the problem called ``name``, such as "mwis", from a file's graph, model or clauses."""
    if isinstance(contents, Formula):
        soft, weights, hard = contents.soft, contents.weights, contents.hard
        return problems.SAT(soft, weights=weights, hard=hard, variables=contents.variables)
    if name in QUADRATIC_PROBLEMS:
        return _build_model(contents, spins=name == "ising", maximize=maximize)
    if contents.offset:
        cause = f"the offset {contents.offset} was not used: only qubo and ising have one."
        source.warn(None, cause)
    graph = _simple_graph(source, contents, uses_edge_weights=name == "maxcut")
    if colors is not None:
        return problems.Coloring(graph, colors=colors)
    return _GRAPH_PROBLEM_CLASSES[name](graph)


def _build_model(network: Network, *, spins: bool, maximize: bool) -> problems.Problem:
    """Return the QUBO or Ising model whose coefficients a file lists as edges and loops.

    ``network`` is that list, and is ``mirrored`` if it gives one triangle of a symmetric matrix.
    With terms of three or more variables, the result is a polynomial.
    """
    offset = network.offset or 0
    # In one triangle of a symmetric matrix, each coupling also stands for its mirror image.
    # An Ising model that is listed as edges counts each once.
    is_doubled = network.mirrored and (network.is_matrix or not spins)
    terms = _quadratic_terms(network, coupling_factor=2 if is_doubled else 1)
    if network.higher_terms:
        products: dict[tuple[Hashable, ...], Number] = {
            (u,) if u == v else (u, v): coefficient for (u, v), coefficient in terms.items()
        }
        for product, coefficient in network.higher_terms:
            products[product] = total([products.get(product, 0), coefficient])
        return problems.Polynomial(products, spins=spins, maximize=maximize, offset=offset)
    if not spins:
        return problems.QUBO(terms, maximize=maximize, offset=offset)
    fields = {vertex: terms.pop((vertex, vertex)) for vertex in network.vertices}
    return problems.Ising(fields, terms, maximize=maximize, offset=offset)


def _quadratic_terms(network: Network, coupling_factor: int) -> dict[Pair, Number]:
    """Return a model's coefficients: each linear one under (v, v), and each coupling under (u, v).

    ``network`` lists a file's entries as edges (u, v, number). The couplings are multiplied by
    ``coupling_factor``. An edge without a number counts as 1, and repeated entries add up.
    """
    terms: dict[Pair, Number] = {(vertex, vertex): 0 for vertex in network.vertices}
    for u, v, entry in network.edges:
        coefficient = (1 if entry is None else entry) * (1 if u == v else coupling_factor)
        terms[u, v] = total([terms[u, v], coefficient]) if terms.get((u, v)) else coefficient
    return terms


def _simple_graph(source: Source, network: Network, *, uses_edge_weights: bool) -> nx.Graph:
    """Return the graph without loops, repeats and directions, and warn of what that changes.

    ``network`` has the edges as the file lists them, each as (u, v, weight or None).
    """
    graph, edges = _frozen_graph_of(network), network.edges
    distinct = sum(len(neighbours) for _, neighbours in graph.adjacency()) // 2
    if len(edges) > distinct:
        edges = [edge for edge in edges if edge[0] != edge[1]]
    if loops := len(network.edges) - len(edges):
        first = next(u for u, v, _ in network.edges if u == v)
        source.warn(None, f"dropped {counted(loops, 'self-loop')}, first at vertex {shown(first)}.")
    if network.directed:
        arcs = {edge[:2] for edge in edges}
        if any((v, u) not in arcs for u, v in arcs):
            source.warn(None, "the graph is directed. The directions of its edges were dropped.")
    if len(edges) > distinct and (uses_edge_weights or any(weight for _, _, weight in edges)):
        sums, repeated = _merge_repeats(graph, network)
        if sums:  # They come last, so they replace the repeats.
            graph = _frozen_graph_of(
                Network(network.vertices, [*edges, *sums], positions=network.positions)
            )
        if repeated and uses_edge_weights:
            rule = "Repeats add up, but the same weight in both directions counts once."
            source.warn(None, f"the edge {shown(repeated)} is listed more than once. {rule}")
    return graph


def _frozen_graph_of(network: Network) -> nx.Graph:
    """Return a file's vertices and edges as a read-only graph without loops.

    A problem need not copy such a graph.
    """
    vertices: dict[Hashable, dict[str, object]] = {
        vertex: {} if weight is None else {"weight": weight}
        for vertex, weight in network.vertices.items()
    }
    for vertex, position in network.positions.items():
        vertices[vertex]["pos"] = position
    edges = network.indexed_edges()
    return frozen_graph(vertices, edges.ends, edges.weights)


def _merge_repeats(graph: nx.Graph, network: Network) -> tuple[list[Edge], Pair | None]:
    """Return each repeated edge with the sum of its weights, and one such edge for a warning.

    ``network`` has the edges as the file lists them, and ``graph`` has each once. An edge with the
    same weights in both directions counts once. If the file lists every edge exactly so, nothing
    needs a warning, and the second result is None.
    """
    listed: defaultdict[Pair, list[Number]] = defaultdict(list)
    for u, v, weight in network.edges:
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


def _add_vertex_weights(network: Network, source: Source) -> None:
    """Give each vertex of a parsed graph its weight from ``source``, the file of weights.

    That holds names and weights, or weights alone in the vertices' order. If the graph came from a
    list of edges, a name that it lacks becomes an isolated vertex.
    """
    if any(weight is not None for weight in network.vertices.values()):
        raise InputError(f"The graph has vertex weights of its own. Leave out {option('weights')}.")
    by_name = {str(vertex): vertex for vertex in network.vertices}
    records = find_records(_weights_table(source, len(by_name)), _is_weights_header)
    records.drop_stray_text(keep_names=True)
    is_numeric = records.table.column_is_numeric
    # Skip closing rows of totals. After a column of names, any title may mark such a row.
    records.drop_sums(by_name, any_title=len(is_numeric) > 1 and not is_numeric[0])
    names = _weighted_names(records, network, by_name)
    labels = typed_labels(names)
    all_integers = all(type(vertex) is int for vertex in network.vertices)
    weights: dict[Hashable, Number] = {}
    for (line, _), name, weight in zip(records.rows, names, records.numbers("weight"), strict=True):
        vertex = by_name.get(name, labels[name] if all_integers else name)
        if vertex not in network.vertices and not network.may_omit_isolated_vertices:
            raise source.error(line, f"{shown(name)} is not a vertex of the graph.")
        if weights.setdefault(vertex, weight) != weight:
            raise source.error(line, f"{shown(name)} already has another weight.")
    if missing := [vertex for vertex in network.vertices if vertex not in weights]:
        cause = f"there is no weight for {len(missing)} of the {len(by_name)} vertices"
        raise source.error(None, f"{cause}, such as {shown(missing[0])}. Give each one a row.")
    if new := [vertex for vertex in weights if vertex not in network.vertices]:
        cause = f"names in no edge became isolated vertices: {len(new)}"
        source.warn(None, f"{cause}, such as {shown(new[0])}.")
    network.vertices.update(weights)


def _weights_table(source: Source, size: int) -> Table:
    """Return the table in a file of weights for ``size`` vertices.

    Besides an ordinary table, it may be JSON, one row of all the weights, or DIMACS's ``n`` lines.
    """
    if source.text.lstrip()[:1] in ("{", "["):
        return json_table(source, parse_json(source), "weight")
    table = split_table(source)
    first = table.rows[0]
    if len(table.rows) == 1 and len(first.cells) == size:
        return Table(source, table.delimiter, [Row(first.line, [cell]) for cell in first.cells])
    if all(len(cells) == 3 and cells[0].lower() in ("n", "v") for _, cells in table.rows):  # DIMACS
        return Table(source, " ", [Row(line, cells[1:]) for line, cells in table.rows])
    # Under the header of a single column, a comma is a decimal mark.
    if (
        table.delimiter == ","
        and len(first.cells) == 1
        and columns_with_role("weight", first.cells)
    ):
        single = split_table(source, ";")
        if all(is_number(row.cells[0]) for row in single.rows[1:]):
            return single
    return table


def _is_weights_header(cells: list[str], below: list[Row]) -> bool:
    """Return whether a row is the header of a table of weights.

    It must name a weight, hold no number, and be as wide as one of the next five rows.
    """
    is_as_wide = any(len(row.cells) == len(cells) for row in below[:5])
    return (
        is_as_wide and bool(columns_with_role("weight", cells)) and not any(map(is_number, cells))
    )


def _weighted_names(records: Records, network: Network, by_name: dict[str, Hashable]) -> list[str]:
    """Return the name of the vertex that each row of a table of weights belongs to.

    This also assigns the columns of the weights and of the names. Without a column of names, the
    rows follow the graph's order of vertices, or for an edge list their numerical order.
    ``by_name`` maps the text of each vertex's label to the vertex.
    """
    source, header = records.table.source, records.header
    width = len(records.names) or min(2, len(records.table.column_is_numeric))
    if not header and not records.roles:
        for row in (row for row in records.rows if len(row.cells) != width):
            raise source.error(row.line, "each row must be a name and a weight.")
    headed_as_names = columns_with_role("name", records.names)
    last_unnamed = [i for i in range(width) if i not in headed_as_names][-1:] if width < 3 else []
    if not records.assign("weight") and not records.assign("weight", last_unnamed):
        remedy = f"Name one with {option('columns', 'weight=NAME')}."
        raise source.error(records.line, f"no column is called 'weight'. {remedy}")
    # The names are in the column that shares the most cells with the graph's labels.
    unassigned = sorted(records.unassigned(), key=lambda i: i not in headed_as_names)
    if records.assign(
        "name", sorted(unassigned, key=lambda i: -len(by_name.keys() & records.cells(i)))
    ):
        records.warn_of_unused(needed=["weight"])
        return records.cells(records.roles["name"])
    if len(records.rows) != len(by_name):
        cause = f"there are {len(records.rows)} weights for {len(by_name)} vertices."
        raise source.error(None, f"{cause} Give each one a row.")
    if not network.may_omit_isolated_vertices:
        return list(by_name)
    if not all(isinstance(vertex, int) for vertex in network.vertices):
        cause = "an edge list gives its vertices no order. Put a name before each weight."
        raise source.error(None, cause)
    return sorted(by_name, key=int)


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
    # With a file of weights, these roles are those of its columns, and not of the graph's.
    of_weights_file = ("weight",) if radius else ("name", "weight")
    weight_roles = {
        role: roles.pop(role) for role in of_weights_file if weights and roles.get(role)
    }
    hints = Hints(problem, radius, roles, decimal, maximize)
    sources = [source := load_source(path, hints, encoding=encoding, sheet=sheet)]
    unread_sheets = list(source.other_sheets)
    try:
        contents = _read_contents(source, format)
    except InputError as error:
        if not unread_sheets or sheet is not None:
            raise
        others = (
            f"That is the first sheet. For one of {shown(unread_sheets)}, give {option('sheet')}."
        )
        raise InputError(f"{error.quoted} {others}", at=error.at) from None
    possible = (contents.name,) if isinstance(contents, Problem) else contents.problems
    if (name := problem or possible[0]) not in possible:
        cause = f"it cannot be read as {problem}, only as {', '.join(possible)}."
        raise source.error(None, f"{cause} Change {option('problem')}, or give {option('format')}.")
    for key, value, applicable in (
        ("maximize", maximize, (*QUADRATIC_PROBLEMS, "program")),
        ("colors", colors, ("coloring",)),
        ("couplings", couplings, QUADRATIC_PROBLEMS),
        ("weights", weights, _VERTEX_WEIGHTED),
    ):
        if value and name not in applicable:
            cause = f"{option(key)} applies only to {', '.join(applicable)}, not to {name}."
            raise InputError(f"{cause} Change {option('problem')}.")
    if isinstance(contents, Network):
        source.check_limit(None, len(contents.vertices), "vertices")
        source.check_limit(None, len(contents.edges), "edges")
        source.warn_of_encoding(contents.vertices)
        if name in QUADRATIC_PROBLEMS:
            _apply_model_options(source, contents, couplings)
        if weights is not None:
            hints = dataclasses.replace(hints, columns=weight_roles)
            # One workbook may hold both tables.
            weights_sheet = (
                unread_sheets.pop(0) if unread_sheets and str(path) == str(weights) else None
            )
            sources.append(load_source(weights, hints, encoding=encoding, sheet=weights_sheet))
            unread_sheets += () if weights_sheet else sources[1].other_sheets
            _add_vertex_weights(contents, sources[1])
        for each in sources:
            if formula := next((f for f in each.uncalculated if f in contents.vertices), None):
                raise each.uncalculated_error(formula)
    if unread_sheets and sheet is None:
        source.warn(
            None, f"the sheets {shown(unread_sheets)} were not read. Give {option('sheet')}."
        )
    if not isinstance(contents, Problem):
        contents = _build_problem(source, contents, name, colors=colors, maximize=maximize)
    is_relevant: dict[Topic, bool] = {
        "file": True,
        "default problem": problem is None and weights is None,
        "vertex weights": name in _VERTEX_WEIGHTED and weights is None,
        "edge weights": name in ("maxcut", *QUADRATIC_PROBLEMS),
        "couplings": name in QUADRATIC_PROBLEMS and couplings is None,
    }
    _raise_or_warn([note for each in sources for topic, note in each.notes if is_relevant[topic]])
    return contents


def _raise_or_warn(notes: list[str | InputError]) -> None:
    """Raise the first error that the readers have collected, or else issue all their warnings."""
    for note in notes:
        if isinstance(note, InputError):
            raise note
    for note in notes:
        warn(str(note))


def _read_contents(source: Source, format: str | None) -> Network | Formula | Problem:
    """Return what the reader of this format, or of the detected one, finds in the file.

    `_READERS` parse the file's text themselves. Any other file is JSON, or is split into a table,
    which is read as points or in one of the `LAYOUTS`, such as an edge list or a matrix.
    """
    format, radius = format or detect_format(source) or "csv", source.hints.radius
    if radius is None and format == "points":
        raise InputError(f"Points need {option('radius')}, the distance within which two conflict.")
    if radius is not None and format in _READERS | LAYOUTS:
        raise source.error(None, f"{option('radius')} applies only to points, not to {format}.")
    if format in _READERS:
        if source.hints.columns and format not in ("graphml", "gml"):
            raise source.error(None, f"{option('columns')} does not apply to {format}.")
        return _READERS[format](source)
    reader = LAYOUTS[format].read if format in LAYOUTS else read_any_table
    reader = functools.partial(read_points, radius=radius) if radius else reader
    if format in _JSON_FORMATS or JSON.match(source.text):
        return read_json(source, reader)
    table = split_table(source, "\t" if format == "tsv" else None)
    # A warning from loading or splitting the file may explain why its reader fails.
    earlier = [
        f" The cause may be in {note}" for topic, note in source.notes[:1] if topic == "file"
    ]
    try:
        return reader(table)
    except InputError as error:
        # A workbook's formula that was saved without its result is reported instead.
        if source.uncalculated:
            raise source.uncalculated_error(next(iter(source.uncalculated))) from None
        raise InputError("".join([error.quoted, *earlier])) from None


def _apply_model_options(source: Source, network: Network, couplings: str | None) -> None:
    """Apply the option ``couplings``, and any offset in a comment, to a QUBO or an Ising model.

    ``couplings`` says whether an entry off the diagonal counts "once" or "twice". It sets
    ``mirrored``, by which each also stands for its mirror image. Only the first five comments with
    an offset are read. One that speaks of maximising only causes a warning.
    """
    if couplings is not None:
        # Marking it as a matrix makes the option hold for an Ising model's edge list too.
        network.mirrored, network.is_matrix = couplings == "twice", True
    for comment in itertools.islice(_OFFSET_COMMENT.finditer(source.text), 5):
        line, number = source.line_at(comment.start()), comment["number"]
        # The words are cut short, so that a huge comment cannot slow the pattern down.
        if network.offset is None and _OF_OBJECTIVE.fullmatch(comment["words_before"][-200:]):
            network.offset = source.number(line, number)
        elif number != str(network.offset):
            cause = f"{shown(number)} was not used. If it is the offset, let one comment say"
            source.warn(line, f"{cause} 'offset = {number}'.")
    if not source.hints.maximize and (sense := _MAXIMIZE_COMMENT.search(source.text)):
        cause = "the model was minimised, though this comment speaks of maximising."
        source.warn(source.line_at(sense.start()), f"{cause} Pass {option('maximize', True)}.")
