"""JSON files: graphs with nodes and edges, models as terms with numbers, and tables."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import re
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

from pulser_tlsg.errors import option
from pulser_tlsg.formats.columns import (
    columns_named_as_ends,
    is_known_column_name,
)
from pulser_tlsg.formats.graph_formats import GraphBuilder
from pulser_tlsg.formats.input_file import (
    NAN_OR_INFINITY,
    QUADRATIC_PROBLEMS,
    InputFile,
    ParsedGraph,
    Row,
    cell_text,
    clipped_repr,
    int_or_text_labels,
    is_number,
    is_whole,
)
from pulser_tlsg.formats.programs import read_dimod
from pulser_tlsg.formats.tables import Table, make_table
from pulser_tlsg.formats.vertex_tables import geojson_records
from pulser_tlsg.problems.problem import Problem
from pulser_tlsg.problems.reduction import Exact, exact, int_or_float, total
from pulser_tlsg.storage import unique_keys

# What is read, and what the writers add about the graph as a whole.
_KNOWN_GRAPH_KEYS = re.compile(
    "nodes|edges|links|adjacency|directed|type|(multi)?graph|(meta)?data|attributes|options"
)
_GRAPH_EXAMPLE = '{"nodes": [{"id": "a"}, ...], "edges": [{"source": "a", "target": "b"}, ...]}'
_TERMS_EXAMPLE = '{"(0,)": -2, "(0, 1)": 4}'
_GRAPH_KEYS = {"nodes", "edges", "links", "elements", "graph", "graphs"}
# Pulser's registers and pandas put these beside the data.
_METADATA_KEYS = ("layout", "slug", "pulser_version", "schema", "index")
# The keys of a model's parts, and of what is said about it.
_LINEAR_KEY = re.compile(r"h|linear(_terms)?|fields")
_PRODUCTS_KEY = re.compile(r"j|(quadratic|cubic|quartic)(_terms)?|couplings")
_CONSTANT_KEY = re.compile(r"offset|const(ant)?")
_VARTYPE_KEY = re.compile(r"(var(iable)?_?)?(type|domain)")
_KEYS_THAT_ONLY_DESCRIBE_MODEL = ("metadata", "solutions", "braketschemaheader")
_PROBLEMS_BY_VARTYPE = dict.fromkeys(("binary", "boolean", "qubo", "pubo", "hubo"), ("qubo",))
_PROBLEMS_BY_VARTYPE |= dict.fromkeys(("spin", "ising"), ("ising",))
# The keys of a term that is an object, as in bqpjson.
_COEFFICIENT_KEY = re.compile(r"c|coeff?(icient)?|bias|value|weight")
_VARIABLES_KEY = re.compile(r"[ijkuv]|ids?|id_(tail|head)|var\w*|ind(ex|ices)|term")
_BRACKETED = re.compile(r"(?s)frozenset\(\{?(.*?)\}?\)|\((.*)\)|\[(.*)\]|\{(.*)\}")
_VARIABLE_NAME = re.compile(r"""(?:'[^']*+'|"[^"]*+"|\([^()]*+\)|\[[^\[\]]*+\]|[^,*])++""")

_Term: TypeAlias = tuple[list[str], Any]
"""The names of a term's variables, and its coefficient as the JSON has it."""


def _read_node_link(file: InputFile, content: Any) -> ParsedGraph:
    """Read nodes and edges as networkx, d3, Cytoscape, graphology and JGF write them.

    Ids keep their JSON types, and a list becomes a tuple. Nodes without ids are labelled by their
    names if those are distinct, and else by their places in the list. Unused keys give a warning.
    """
    graph = _find_graph(file, content)
    builder = GraphBuilder(file)
    builder.graph.directed = graph.get("directed") is True
    edges = _edges_as_dicts(file, graph)
    nodes = _nodes_as_dicts(file, graph)
    for index, node in enumerate(nodes):
        builder.add_node(_node_label(file, node.get("id", node.get("key", index))), node)
    keys = list(builder.graph.vertices)
    ends = [(_node_label(file, e.get("source")), _node_label(file, e.get("target"))) for e in edges]
    if "nodes" not in graph:
        builder.graph.vertices = {end: None for pair in ends for end in pair}
        builder.graph.may_omit_isolated_vertices = True
    names = [node.get("name", node.get("label")) for node in nodes]
    has_ids = any("id" in node or "key" in node for node in nodes)
    has_names = len({name for name in names if isinstance(name, str)}) == len(nodes)
    # An edge may refer to a node by its name, by its place, or by its id in another type.
    id_of_end = _node_ids_by_reference(keys, ends, names if has_names else None, has_ids=has_ids)
    for edge, (u, v) in zip(edges, ends, strict=True):
        builder.add_edge(id_of_end.get(u, u), id_of_end.get(v, v), edge)
    parsed = builder.finish()
    # A key with capitals is skipped, since `graph` also holds a copy of it in lower case.
    others = {
        k: v for k, v in graph.items() if k == k.lower() and not _KNOWN_GRAPH_KEYS.fullmatch(k)
    }
    # A key that only repeats the number of nodes or edges needs no warning.
    counts = len(parsed.vertices), len(parsed.edges)
    file.warn_of_unused_keys({key: value for key, value in others.items() if value not in counts})
    if nodes and has_names and not has_ids:
        parsed.relabel(dict(zip(keys, names, strict=True)))
    return parsed


def _node_ids_by_reference(
    ids: list[Hashable],
    ends: list[tuple[Hashable, Hashable]],
    names: list[Any] | None,
    *,
    has_ids: bool,
) -> dict[Hashable, Hashable]:
    """Return each node's id by the way in which the edges' ``ends`` refer to it.

    They may use the ids, the ids in quotes, the nodes' places in their list, or their ``names``.
    The first way that fits all ends is taken, and the dict is empty if none does. Without
    ``has_ids``, the file gave the nodes no ids, so ``ids`` are just their places.
    """
    spellings: list[list[Any]] = [ids, list(map(str, ids))]
    # Edges may write ids of digits as numbers. The limit on length keeps huge ones from `int`.
    if all(isinstance(key, str) and key.isdecimal() and len(key) < 30 for key in ids):
        spellings.append([int(str(key)) for key in ids])
    # A number at an edge's end may be a place in the list, unless the file has numbers as ids.
    elif not (has_ids and any(isinstance(key, int) for key in ids)):
        spellings.append(list(range(len(ids))))
    for spelling in spellings if names is None else [*spellings, names]:
        lookup = dict(zip(spelling, ids, strict=True))
        if len(lookup) == len(ids) and all(u in lookup and v in lookup for u, v in ends):
            return lookup
    return {}


def _find_graph(file: InputFile, content: Any) -> dict[str, Any]:
    """Return the object that holds the nodes and edges, which may be nested in the document."""
    graph = _flattened_fields(content) if isinstance(content, dict) else {"graphs": content}
    if any(key in graph for key in ("nodes", "edges", "links")):
        return graph
    inner = graph.get("elements", graph.get("graph", graph.get("graphs")))
    if isinstance(inner, dict):
        return _find_graph(file, {"directed": graph.get("directed")} | inner)
    if isinstance(inner, list) and inner:
        first = _flattened_fields(inner[0]) if isinstance(inner[0], dict) else {}
        if "nodes" in first:
            if len(inner) > 1:
                file.warn_of_more_instances()
            return first
        if "source" in first or all(isinstance(pair, list) and len(pair) == 2 for pair in inner):
            return {"edges": inner}
    raise file.error(f"the JSON holds no graph. It must look like {_GRAPH_EXAMPLE}.")


def _nodes_as_dicts(file: InputFile, graph: dict[str, Any]) -> list[dict[str, Any]]:
    """Return each node's fields, whether the nodes are a list or are keyed by their ids."""
    nodes = graph.get("nodes", [])
    if isinstance(nodes, dict):
        return [
            (_flattened_fields(node) if isinstance(node, dict) else {"weight": node}) | {"id": key}
            for key, node in nodes.items()
        ]
    if not isinstance(nodes, list):
        raise file.error(f"the nodes are {clipped_repr(nodes)}, but must be a list.")
    return [_flattened_fields(node) if isinstance(node, dict) else {"id": node} for node in nodes]


def _edges_as_dicts(file: InputFile, graph: dict[str, Any]) -> list[dict[str, Any]]:
    """Return each edge's fields, from a list of edges or from networkx's adjacency lists."""
    found = [key for key in ("edges", "links", "adjacency") if key in graph]
    if not found or not all(isinstance(graph[key], list) for key in found):
        raise file.error(f"there is no list of edges. It must look like {_GRAPH_EXAMPLE}.")
    if len(filled := [key for key in found if graph[key]]) > 1:
        raise file.error(f"there are both {filled[0]} and {filled[1]}. Keep one.")
    if graph.get("adjacency"):
        nodes, lists = _nodes_as_dicts(file, graph), graph["adjacency"]
        if len(lists) != len(nodes) or not all(isinstance(others, list) for others in lists):
            raise file.error("the adjacency must hold one list for each node.")
        return [
            {"source": node.get("id"), "target": other.get("id"), "weight": other.get("weight")}
            for node, others in zip(nodes, lists, strict=True)
            for other in _nodes_as_dicts(file, {"nodes": others})
        ]
    return [_edge_as_dict(file, edge) for key in found for edge in graph[key]]


def _edge_as_dict(file: InputFile, edge: Any) -> dict[str, Any]:
    """Return an edge's fields, given as an object or as [source, target, weight]."""
    if isinstance(edge, dict):
        fields = _flattened_fields(edge)
        return {"source": fields.get("from"), "target": fields.get("to")} | fields
    if not isinstance(edge, list) or len(edge) not in (2, 3):
        raise file.error(f"the edge {clipped_repr(edge)} needs a source and a target.")
    if isinstance(edge[-1], dict):
        return _flattened_fields(edge[-1]) | {"source": edge[0], "target": edge[1]}
    return dict(zip(("source", "target", "weight"), edge, strict=False))


def _flattened_fields(item: dict[str, Any]) -> dict[str, Any]:
    """Return an object's fields, also in lower case, with those that tools nest one level down."""
    fields = {key.lower(): value for key, value in item.items()} | item
    for wrapper in ("data", "attributes", "metadata"):
        if isinstance(inner := fields.get(wrapper), dict):
            fields = {key.lower(): value for key, value in inner.items()} | fields
    return fields


def _node_label(file: InputFile, value: Any) -> Hashable:
    """Return the hashable label for a node's id in JSON."""
    if isinstance(value, list):
        return tuple(_node_label(file, part) for part in value)
    if isinstance(value, dict) and "id" in value:  # d3 puts the nodes themselves in its links.
        return _node_label(file, value["id"])
    # Only NaN differs from itself.
    if isinstance(value, dict) or value != value:
        raise file.error(f"{clipped_repr(value)} cannot name a node.")
    return value  # type: ignore[no-any-return]


def parse_json(file: InputFile) -> Any:
    """Return the parsed document, in which no object may repeat a key."""
    try:
        return json.loads(file.text, object_pairs_hook=unique_keys)
    except (ValueError, RecursionError) as error:
        cause = f"not valid JSON: {getattr(error, 'msg', error)}."
        raise file.error(cause, getattr(error, "lineno", None)) from error


def read_json(file: InputFile, read_table: Callable[[Table], ParsedGraph]) -> ParsedGraph | Problem:
    """Read a JSON or dimod file as a graph, a model, or else a table for ``read_table``."""
    content, user_options = file.dimod_bytes or parse_json(file), file.user_options
    first = content[0] if isinstance(content, list) and content else content
    keys = {key.lower() for key in first} if isinstance(first, dict) else set()
    if {"format_version", "kind"} <= keys:
        raise file.error("this is a saved file, not a problem's. Use pulser_tlsg.load.")
    if file.dimod_bytes or "linear_biases" in keys:  # That key marks dimod's JSON.
        return read_dimod(file, content)
    # A radius says that the file holds points, to be joined if they lie within it.
    if not user_options.radius and not keys & _GRAPH_KEYS and _is_polynomial_model(content):
        return _read_polynomial_model(file, content)
    # A list of pairs is a list of edges, but two pairs may be a 2 by 2 matrix.
    are_pairs = isinstance(first, list) and len(first) == 2 and len(content) != 2
    if not user_options.radius and (keys & _GRAPH_KEYS or (are_pairs and not user_options.columns)):
        return _read_node_link(file, content)
    offset = content.pop("offset", None) if isinstance(content, dict) else None
    # With a radius, the values of {name: [x, y]} become a column "xy", which holds coordinates.
    value_heading = "xy" if user_options.radius else None
    graph = read_table(json_table(file, content, value_heading=value_heading))
    graph.offset = None if offset is None else file.parse_number(cell_text(offset))
    return graph


def _is_polynomial_model(content: Any) -> bool:
    """Return whether a JSON document is a QUBO, Ising or higher model, and no graph or table.

    A model, or one of its values, maps terms to numbers, or else it has parts such as "linear".
    """
    if _has_term_coefficients(content):
        return True
    if not isinstance(content, dict):
        return False
    # A key "h", "j" or "fields" may also name a vertex or a column. Without another named part,
    # only the pair of h and j counts.
    parts = {key.lower() for key, part in content.items() if isinstance(part, dict | list)}
    named = {key for key in parts if _LINEAR_KEY.fullmatch(key) or _PRODUCTS_KEY.fullmatch(key)}
    is_named = bool(named - {"h", "j", "fields"}) or parts == {"h", "j"}
    return is_named or any(map(_has_term_coefficients, content.values()))


def _has_term_coefficients(content: Any) -> bool:
    """Return whether a JSON value gives coefficients to terms, in a form that no table has.

    That is an object with a number under a key such as "(0, 1)" or "a*b", or a list with an item
    such as [[0, 1], 4] or {"ids": [0, 1], "c": 4}.
    """
    if isinstance(content, dict):
        keys = (key for key, value in content.items() if is_number(cell_text(value)))
        return any(map(_spells_term, keys))
    for item in content if isinstance(content, list) else ():
        match item:
            case [list(), number] | {"ids": list(), "c": number} if is_number(cell_text(number)):
                return True
    return False


def _spells_term(key: str) -> bool:
    """Return whether a key is a term such as "(0,)" or "a*b", and not just one bare name."""
    return _variables_in_term(key) != [key.strip()]


def _variables_in_term(term: Any) -> list[str]:
    """Return the names in a term, which is a list or text such as "(0, 1)", "a,b" or "a*b".

    >>> tuple(map(_variables_in_term, ["('x[0,1]', 'y')", "(3,)", "0 1", "()"]))
    (['x[0,1]', 'y'], ['3'], ['0', '1'], [])
    """
    if isinstance(term, list):
        return list(map(cell_text, term))
    # NumPy prints a number as "np.int64(3)", of which only the 3 is kept.
    text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", cell_text(term))
    with contextlib.suppress(ValueError, RecursionError):
        if text.startswith('["'):
            return _variables_in_term(json.loads(text))
    if bracketed := _BRACKETED.fullmatch(text):
        text = "".join(bracketed.groups(""))
    if all(map(is_whole, text.split())):
        return text.split()
    names = (name.strip() for name in _VARIABLE_NAME.findall(text))
    return [re.sub(r"""^(['"])(.*)\1$""", r"\2", name) for name in names if name]


def _read_polynomial_model(file: InputFile, content: Any) -> ParsedGraph:
    """Read the sum of all the terms in a document, times its ``scale`` if it has one.

    A key such as ``vartype`` decides between bits and spins. Without one, ``h`` or ``J`` means
    spins, and the terms decide otherwise.
    """
    document = content if isinstance(content, dict) else {"terms": content}
    terms: list[_Term] = []
    declared_problems: tuple[str, ...] = ()
    unused: dict[str, Any] = {}
    scale: Exact = 1
    # Terms may be the document's own keys, as in {"(0, 1)": 4}. An "h" or "j" is then a variable,
    # but "offset" and "scale" keep their meanings.
    has_terms_at_top = _has_term_coefficients(content)
    for key, part in document.items():
        word = key.lower()
        if isinstance(part, dict | list):
            is_named_part = _LINEAR_KEY.fullmatch(word) or _PRODUCTS_KEY.fullmatch(word)
            if word == "variable_ids":  # bqpjson lists all variables, even those in no term.
                terms += [([cell_text(variable)], 0) for variable in part]
            elif is_named_part or _has_term_coefficients(part):
                terms += _terms_in_part(file, key, part)
            elif word not in _KEYS_THAT_ONLY_DESCRIBE_MODEL:
                unused[key] = part
        elif _CONSTANT_KEY.fullmatch(word):
            terms.append(([], part))
        elif _VARTYPE_KEY.fullmatch(word) and isinstance(part, str):
            declared_problems = _PROBLEMS_BY_VARTYPE.get(part.strip().lower(), ())
            # A key "type" may be about something other than the variables, so it is no error.
            if not declared_problems and word != "type":
                raise file.error(f"{key} is {clipped_repr(part)}, but must be spin or binary.")
            if not declared_problems:
                unused[key] = part
        elif word == "scale":
            scale = exact(file.parse_number(cell_text(part)))
        elif has_terms_at_top and (is_number(cell_text(part)) or _spells_term(key)):
            terms.append((_variables_in_term(key), part))
        else:
            unused[key] = part
    file.warn_of_unused_keys(unused)
    graph = _sum_of_terms(file, terms, scale)
    if declared_problems:
        graph.possible_problems = declared_problems
    elif {"h", "j"} & set(map(str.lower, document)) and not has_terms_at_top:
        graph.possible_problems = ("ising", "qubo")
    else:
        _guess_problem_from_terms(file, graph, terms)
    return graph


def _guess_problem_from_terms(file: InputFile, graph: ParsedGraph, terms: list[_Term]) -> None:
    """Choose the default problem of a model that does not say if it is on bits or on spins.

    Terms that are all pairs are the edges of a graph, unless they include a diagonal entry and a
    negative one. Any other terms are on bits, with a warning.
    """
    if all(len(names) == 2 for names, _ in terms if names):
        has_diagonal = any(entry for u, v, entry in graph.edges if u == v)
        is_qubo = has_diagonal and any((entry or 0) < 0 for *_, entry in graph.edges)
        # Any warning then starts: "each number weighs the edges".
        graph.choose_default_problem(file, subject_of_warning="each number", is_qubo=is_qubo)
    else:
        graph.possible_problems = QUADRATIC_PROBLEMS
        cause = "the variables were read as 0 or 1, but may be spins."
        remedies = [option("problem", name) for name in QUADRATIC_PROBLEMS]
        file.warn(f"{cause} Pass {' or '.join(remedies)}.", topic="default problem")


def _terms_in_part(file: InputFile, key: str, part: dict[str, Any] | list[Any]) -> list[_Term]:
    """Return the terms, each as (names, coefficient), in the part of a model under ``key``.

    The part is an object keyed by terms or by variables, or a list whose items are objects, lists
    that end in the coefficient, or the bare coefficients of the variables 0, 1, ….
    """
    is_linear = _LINEAR_KEY.fullmatch(key.lower())
    terms: list[_Term] = []
    for place, item in part.items() if isinstance(part, dict) else enumerate(part):
        match item:
            case dict() if isinstance(part, dict):  # {first: {second: number}}
                terms += [([str(place), other], number) for other, number in item.items()]
            case dict():  # {"i": 0, "j": 1, "coeff": 4} or {"ids": [0, 1], "c": 4}
                numbers = [item[k] for k in item if _COEFFICIENT_KEY.fullmatch(k)]
                names = [item[k] for k in item if _VARIABLES_KEY.fullmatch(k)]
                if len(numbers) != 1 or len(names) != len(item) - 1:
                    raise file.error(f"{clipped_repr(item)} must be variables and a 'coeff'.")
                is_listed = len(names) == 1 and isinstance(names[0], list)
                terms.append((_variables_in_term(names[0] if is_listed else names), numbers[0]))
            case [*_] if _is_square_of_numbers(part):
                cause = f"{clipped_repr(key)} may be a matrix, or a list of terms."
                raise file.error(f"{cause} Write its terms as in {_TERMS_EXAMPLE}.")
            case [*names, number] if isinstance(part, list):  # [0, 1, 4] or [[0, 1], 4]
                terms.append((_variables_in_term(names[0] if len(names) == 1 else names), number))
            case _:
                # The key names the term. In a linear part, even "a,b" is one variable's name.
                names = _variables_in_term(place)
                terms.append(([str(place)] if is_linear and names[1:] else names, item))
    if _PRODUCTS_KEY.fullmatch(key.lower()):
        for names, _ in terms:
            if len(names) < 2:
                cause = f"{clipped_repr(', '.join(names))} in {clipped_repr(key)} is not a product"
                raise file.error(f"{cause} of variables. Write it as in {_TERMS_EXAMPLE}.")
    return terms


def _is_square_of_numbers(rows: Any) -> bool:
    """Return whether a value is a list of n lists of n numbers."""
    return isinstance(rows, list) and all(
        isinstance(row, list)
        and len(row) == len(rows)
        and all(isinstance(x, int | float) for x in row)
        for row in rows
    )


def _sum_of_terms(file: InputFile, terms: list[_Term], scale: Exact) -> ParsedGraph:
    """Return the model that sums these (variable names, coefficient) terms, times ``scale``.

    A linear term becomes a loop, a quadratic one an edge, and the constants add up to the offset.
    Products of more variables are listed apart.
    """
    labels = int_or_text_labels(dict.fromkeys(name for names, _ in terms for name in names))
    if not labels:
        raise file.error(f"the model has no variables. Write it as in {_TERMS_EXAMPLE}.")
    if any(not name or NAN_OR_INFINITY.fullmatch(name) for name in labels):
        raise file.error("a term has null or NaN in place of a variable.")
    graph = ParsedGraph(dict.fromkeys(labels.values()), may_omit_isolated_vertices=True)
    for names, given in terms:
        if not is_number(text := cell_text(given)):
            cause = f"the term ({', '.join(names):.60}) has {clipped_repr(given)}"
            raise file.error(f"{cause}, but needs a finite number.")
        coefficient = file.parse_number(text)
        if scale != 1:
            # Multiply as fractions, so that 0.1 times 3 is 0.3, and convert back to int or float.
            coefficient = int_or_float(exact(coefficient) * scale)
        product = tuple(labels[name] for name in names)
        if len(product) > 2:
            graph.higher_order_terms.append((product, coefficient))
        elif product:
            graph.add_edge(product[0], product[-1], coefficient)
        else:
            graph.offset = total([graph.offset or 0, coefficient])
    return graph


def json_table(file: InputFile, content: Any, *, value_heading: str | None) -> Table:
    """Return the table that a parsed JSON document stands for.

    If it maps names to values, those get the ``value_heading``, "weight" or "xy".
    """
    cells = (list(map(cell_text, row)) for row in _table_rows(file, content, value_heading))
    rows = [Row(*row) for row in enumerate(cells, 1)]
    return make_table(dataclasses.replace(file, text="", word_for_line="row"), ",", rows)


def _table_rows(file: InputFile, content: Any, value_heading: str | None) -> list[list[Any]]:
    """Return the rows of the table that a JSON value stands for, with any header first.

    If it maps names to values, those get the ``value_heading``, such as "weight".
    """
    match content:
        case {"type": "FeatureCollection", "features": list()}:
            return _table_rows(file, geojson_records(file, content), value_heading)
        case {"columns": list(header), "data": list(rows)}:  # pandas' "split".
            return [header, *_table_rows(file, rows, value_heading)]
        case [dict(), *_] if all(isinstance(item, dict) for item in content):
            keys = list({key: None for item in content for key in item})
            return [keys, *([item.get(key) for key in keys] for item in content)]
        case [_, *_]:
            return [item if isinstance(item, list) else [item] for item in content]
        case dict() if content and not any(isinstance(v, list | dict) for v in content.values()):
            if value_heading:
                return [["name", value_heading], *map(list, content.items())]
        case dict() if content:
            parts = {key: value for key, value in content.items() if key not in _METADATA_KEYS}
            single = [key for key, value in parts.items() if not isinstance(value, list | dict)]
            file.warn_of_unused_keys({key: parts.pop(key) for key in single})
            return _rows_of_nested_object(file, parts, value_heading)
    raise file.error(f"the JSON holds no graph, table or matrix, but {clipped_repr(content)}.")


def _rows_of_nested_object(
    file: InputFile, parts: dict[str, Any], value_heading: str | None
) -> list[list[Any]]:
    """Return the rows, with a header first, of a JSON object whose values are lists or objects.

    The keys are columns if they have known names, such as "x" and "y", or if one holds points.
    Otherwise each key names a row, except that a single key only wraps the table.
    ``value_heading`` is "weight" for a table of weights, "xy" for points, or None for a graph.
    """
    keyed = {
        k: part if isinstance(part, dict) else dict(enumerate(part)) for k, part in parts.items()
    }
    first = next(iter(parts.values()), None)
    entries = [value for part in keyed.values() for value in part.values()]
    has_column_of_points = value_heading == "xy" and any(isinstance(e, list) for e in entries)
    # {"data": [...]} is a wrapper, but {"sites": [[0, 0], [1, 0]]} is a column of points.
    if len(parts) < 2 and not (has_column_of_points and isinstance(first, list)):
        return _table_rows(file, first, value_heading)
    has_column_names = any(map(is_known_column_name, parts)) or {"x", "y"} == set(parts)
    if has_column_of_points or has_column_names or columns_named_as_ends(list(parts)):
        names = list(next(iter(keyed.values())))
        if any(part.keys() != set(names) for part in keyed.values()):
            raise file.error(f"the keys {clipped_repr(list(parts))} are not columns of one table.")
        rows = [[name, *(part[name] for part in keyed.values())] for name in names]
        return [["", *parts], *rows]  # The first column, with a blank heading, names the rows.
    if all(isinstance(part, dict) for part in parts.values()):
        # Each key names a record, as in {"a": {"weight": 2}}, or a matrix's row: {"a": {"b": 1}}.
        rows = _table_rows(file, [{"": name} | part for name, part in parts.items()], value_heading)
        is_matrix = all(is_number(cell_text(value)) for value in entries)
        if value_heading or is_matrix:
            return rows
    elif value_heading:  # Each key has one value, as in {"a": [0, 0], "b": [1, 0]}.
        return [["name", value_heading], *map(list, parts.items())]
    elif not any(isinstance(value, list | dict) for value in entries):
        # Each key lists its neighbours, as in {"a": ["b"], "b": []}.
        # A key without neighbours gets a row with no target, which is an isolated vertex.
        return [["source", "target"], *([u, v] for u in parts for v in parts[u] or [None])]
    raise file.error(f"the keys {clipped_repr(list(parts))} make no graph, table or matrix.")
