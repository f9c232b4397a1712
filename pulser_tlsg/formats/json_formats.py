"""JSON files: graphs with nodes and edges, models as terms with numbers, and tables."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import re
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

from pulser_tlsg.errors import option
from pulser_tlsg.formats.columns import ROLES, columns_with_role, named_ends
from pulser_tlsg.formats.graph_formats import GraphBuilder
from pulser_tlsg.formats.programs import read_dimod
from pulser_tlsg.formats.source import (
    NOT_A_NUMBER,
    QUADRATIC_PROBLEMS,
    Network,
    Row,
    Source,
    as_cell,
    is_number,
    is_whole,
    shown,
    typed_labels,
)
from pulser_tlsg.formats.tables import Table, make_table
from pulser_tlsg.problems.problem import Problem
from pulser_tlsg.problems.reduction import Exact, exact, plain, total
from pulser_tlsg.storage import unique_keys

# What is read, and what the writers add about the graph as a whole.
_KNOWN_GRAPH_KEYS = re.compile(
    "nodes|edges|links|adjacency|directed|type|(multi)?graph|(meta)?data|attributes|options"
)
_EXAMPLE = '{"nodes": [{"id": "a"}, ...], "edges": [{"source": "a", "target": "b"}, ...]}'
_TERMS_EXAMPLE = '{"(0,)": -2, "(0, 1)": 4}'
_GRAPH_KEYS = {"nodes", "edges", "links", "elements", "graph", "graphs"}
# Pulser's registers and pandas put these beside the data.
_METADATA_KEYS = ("layout", "slug", "pulser_version", "schema", "index")
_GEOJSON_KEYS = {"type", "features", "geometry", "properties", "coordinates", "bbox", "crs", "id"}
_GEOJSON_KEYS |= {"geometry_name", "links"}  # GeoServer and OGC's API add these.
# The reference systems in degrees: OGC's, and EPSG's old block and later national ones.
_IN_DEGREES = re.compile(
    r"(?i)CRS:?(84|83|27)|\b(4[12]\d\d|43[0-2]\d|4490|461\d|4674|4937|4979|6318|6668|7844)\b"
)

# The keys of a model's parts, and of what is said about it.
_LINEAR_KEY = re.compile(r"h|linear(_terms)?|fields")
_PRODUCTS_KEY = re.compile(r"j|(quadratic|cubic|quartic)(_terms)?|couplings")
_CONSTANT_KEY = re.compile(r"offset|const(ant)?")
_DOMAIN_KEY = re.compile(r"(var(iable)?_?)?(type|domain)")
_DOMAINS = {"qubo": "binary|boolean|[qph]ubo", "ising": "spin|ising"}
# The keys of a term that is an object, as in bqpjson.
_COEFFICIENT_KEY = re.compile(r"c|coeff?(icient)?|bias|value|weight")
_VARIABLES_KEY = re.compile(r"[ijkuv]|ids?|id_(tail|head)|var\w*|ind(ex|ices)|term")
_BRACKETED = re.compile(r"(?s)frozenset\(\{?(.*?)\}?\)|\((.*)\)|\[(.*)\]|\{(.*)\}")
_VARIABLE = re.compile(r"""(?:'[^']*+'|"[^"]*+"|\([^()]*+\)|\[[^\[\]]*+\]|[^,*])++""")

_Term: TypeAlias = tuple[list[str], Any]
"""The names of a term's variables, and its coefficient as the JSON has it."""


def _read_node_link(source: Source, content: Any) -> Network:
    """Read nodes and edges as networkx, d3, Cytoscape, graphology and JGF write them.

    Ids keep their JSON types, and a list becomes a tuple.
    """
    graph = _find_graph(source, content)
    builder = GraphBuilder(source)
    builder.network.directed = graph.get("directed") is True
    edges = _edges(source, graph)
    nodes = _nodes(source, graph)
    for index, node in enumerate(nodes):
        # None stands for the line number, which parsed JSON does not have.
        builder.add_node(None, _label(source, node.get("id", node.get("key", index))), node)
    keys = list(builder.network.vertices)
    ends = [(_label(source, e.get("source")), _label(source, e.get("target"))) for e in edges]
    if "nodes" not in graph:
        builder.network.vertices = {end: None for pair in ends for end in pair}
        builder.network.may_omit_isolated_vertices = True
    names = [node.get("name", node.get("label")) for node in nodes]
    has_ids = any("id" in node or "key" in node for node in nodes)
    has_names = len({name for name in names if isinstance(name, str)}) == len(nodes)
    resolved = _ids_by_spelling(keys, ends, names if has_names else None, has_ids=has_ids)
    for edge, (u, v) in zip(edges, ends, strict=True):
        builder.add_edge(None, resolved.get(u, u), resolved.get(v, v), edge)
    network = builder.finish()
    others = {
        k: v for k, v in graph.items() if k == k.lower() and not _KNOWN_GRAPH_KEYS.fullmatch(k)
    }
    # A key that only repeats the number of nodes or edges needs no warning.
    counts = len(network.vertices), len(network.edges)
    source.warn_of_unused_keys({key: value for key, value in others.items() if value not in counts})
    if nodes and has_names and not has_ids:
        network.relabel(dict(zip(keys, names, strict=True)))
    return network


def _ids_by_spelling(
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
    if all(isinstance(key, str) and key.isdigit() and len(key) < 30 for key in ids):
        spellings.append([int(str(key)) for key in ids])
    elif not (has_ids and any(isinstance(key, int) for key in ids)):  # Else a number is an id.
        spellings.append(list(range(len(ids))))
    for spelling in spellings if names is None else [*spellings, names]:
        lookup = dict(zip(spelling, ids, strict=True))
        if len(lookup) == len(ids) and all(u in lookup and v in lookup for u, v in ends):
            return lookup
    return {}


def _find_graph(source: Source, content: Any) -> dict[str, Any]:
    """Return the object that holds the nodes and edges, which may be nested in the document."""
    graph = _fields(content) if isinstance(content, dict) else {"graphs": content}
    if any(key in graph for key in ("nodes", "edges", "links")):
        return graph
    inner = graph.get("elements", graph.get("graph", graph.get("graphs")))
    if isinstance(inner, dict):
        return _find_graph(source, {"directed": graph.get("directed")} | inner)
    if isinstance(inner, list) and inner:
        first = _fields(inner[0]) if isinstance(inner[0], dict) else {}
        if "nodes" in first:
            if len(inner) > 1:
                source.warn_of_more_instances(None)
            return first
        if "source" in first or all(isinstance(pair, list) and len(pair) == 2 for pair in inner):
            return {"edges": inner}
    raise source.error(None, f"the JSON holds no graph. It must look like {_EXAMPLE}.")


def _nodes(source: Source, graph: dict[str, Any]) -> list[dict[str, Any]]:
    """Return each node's fields, whether the nodes are a list or are keyed by their ids."""
    nodes = graph.get("nodes", [])
    if isinstance(nodes, dict):
        return [
            (_fields(node) if isinstance(node, dict) else {"weight": node}) | {"id": key}
            for key, node in nodes.items()
        ]
    if not isinstance(nodes, list):
        raise source.error(None, f"the nodes are {shown(nodes)}, but must be a list.")
    return [_fields(node) if isinstance(node, dict) else {"id": node} for node in nodes]


def _edges(source: Source, graph: dict[str, Any]) -> list[dict[str, Any]]:
    """Return each edge's fields, from a list of edges or from networkx's adjacency lists."""
    found = [key for key in ("edges", "links", "adjacency") if key in graph]
    if not found or not all(isinstance(graph[key], list) for key in found):
        raise source.error(None, f"there is no list of edges. It must look like {_EXAMPLE}.")
    if sum(bool(graph[key]) for key in found) > 1:
        raise source.error(None, f"there are both {found[0]} and {found[1]}. Keep one.")
    if graph.get("adjacency"):
        nodes, lists = _nodes(source, graph), graph["adjacency"]
        if len(lists) != len(nodes) or not all(isinstance(others, list) for others in lists):
            raise source.error(None, "the adjacency must hold one list for each node.")
        return [
            {"source": node.get("id"), "target": other.get("id"), "weight": other.get("weight")}
            for node, others in zip(nodes, lists, strict=True)
            for other in _nodes(source, {"nodes": others})
        ]
    return [_edge(source, edge) for key in found for edge in graph[key]]


def _edge(source: Source, edge: Any) -> dict[str, Any]:
    """Return an edge's fields, given as an object or as [source, target, weight]."""
    if isinstance(edge, dict):
        fields = _fields(edge)
        return {"source": fields.get("from"), "target": fields.get("to")} | fields
    if not isinstance(edge, list) or len(edge) not in (2, 3):
        raise source.error(None, f"the edge {shown(edge)} needs a source and a target.")
    if isinstance(edge[-1], dict):
        return _fields(edge[-1]) | {"source": edge[0], "target": edge[1]}
    return dict(zip(("source", "target", "weight"), edge, strict=False))


def _fields(item: dict[str, Any]) -> dict[str, Any]:
    """Return an object's fields, also in lower case, with those that tools nest one level down."""
    fields = {key.lower(): value for key, value in item.items()} | item
    for wrapper in ("data", "attributes", "metadata"):
        if isinstance(inner := fields.get(wrapper), dict):
            fields = {key.lower(): value for key, value in inner.items()} | fields
    return fields


def _label(source: Source, value: Any) -> Hashable:
    """Return the hashable label for a node's id in JSON."""
    if isinstance(value, list):
        return tuple(_label(source, part) for part in value)
    if isinstance(value, dict) and "id" in value:  # d3 puts the nodes themselves in its links.
        return _label(source, value["id"])
    # Only NaN differs from itself.
    if isinstance(value, dict) or value != value:
        raise source.error(None, f"{shown(value)} cannot name a node.")
    return value  # type: ignore[no-any-return]


def parse_json(source: Source) -> Any:
    """Return the parsed document, in which no object may repeat a key."""
    try:
        return json.loads(source.text, object_pairs_hook=unique_keys)
    except (ValueError, RecursionError) as error:
        cause = f"not valid JSON: {getattr(error, 'msg', error)}."
        raise source.error(getattr(error, "lineno", None), cause) from error


def read_json(source: Source, read_table: Callable[[Table], Network]) -> Network | Problem:
    """Read a JSON or dimod file as a graph, a model, or else a table for ``read_table``."""
    # ``binary`` is empty unless the file is one of dimod's. ``hints`` are the user's options.
    content, hints = source.binary or parse_json(source), source.hints
    first = content[0] if isinstance(content, list) and content else content
    keys = {key.lower() for key in first} if isinstance(first, dict) else set()
    if {"format_version", "kind"} <= keys:
        raise source.error(None, "this is a saved file, not a problem's. Use pulser_tlsg.load.")
    if source.binary or "linear_biases" in keys:
        return read_dimod(source, content)
    # A radius says that the file holds points, to be joined if they lie within it.
    if not hints.radius and not keys & _GRAPH_KEYS and _is_model(content):
        return _read_model(source, content)
    # A list of pairs is a list of edges, but two pairs may be a 2 by 2 matrix.
    are_pairs = isinstance(first, list) and len(first) == 2 != len(content)
    if not hints.radius and (keys & _GRAPH_KEYS or (are_pairs and not hints.columns)):
        return _read_node_link(source, content)
    offset = content.pop("offset", None) if isinstance(content, dict) else None
    network = read_table(json_table(source, content, "xy" if hints.radius else None))
    network.offset = None if offset is None else source.number(None, as_cell(offset))
    return network


def _is_model(content: Any) -> bool:
    """Return whether a JSON document is a QUBO, Ising or higher model, and no graph or table.

    A model, or one of its values, maps terms to numbers, or else it has parts such as "linear".
    """
    if _maps_terms(content):
        return True
    if not isinstance(content, dict):
        return False
    # A key "h", "j" or "fields" may also name a vertex or a column. Without another named part,
    # only the pair of h and j counts.
    parts = {key.lower() for key, part in content.items() if isinstance(part, dict | list)}
    named = {key for key in parts if _LINEAR_KEY.fullmatch(key) or _PRODUCTS_KEY.fullmatch(key)}
    is_named = bool(named - {"h", "j", "fields"}) or parts == {"h", "j"}
    return is_named or any(map(_maps_terms, content.values()))


def _maps_terms(content: Any) -> bool:
    """Return whether a JSON value gives coefficients to terms, in a form that no table has.

    That is an object with a number under a key such as "(0, 1)" or "a*b", or a list with an item
    such as [[0, 1], 4] or {"ids": [0, 1], "c": 4}.
    """
    if isinstance(content, dict):
        keys = (key for key, value in content.items() if is_number(as_cell(value)))
        return any(_variables(key) != [key.strip()] for key in keys)
    for item in content if isinstance(content, list) else ():
        match item:
            case [list(), number] | {"ids": list(), "c": number} if is_number(as_cell(number)):
                return True
    return False


def _variables(term: Any) -> list[str]:
    """Return the names in a term, which is a list or text such as "(0, 1)", "a,b" or "a*b".

    >>> _variables("('x[0,1]', 'y')"), _variables("(3,)"), _variables("0 1"), _variables("()")
    (['x[0,1]', 'y'], ['3'], ['0', '1'], [])
    """
    if isinstance(term, list):
        return list(map(as_cell, term))
    text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", as_cell(term))
    with contextlib.suppress(ValueError, RecursionError):
        if text.startswith('["'):
            return _variables(json.loads(text))
    if bracketed := _BRACKETED.fullmatch(text):
        text = "".join(bracketed.groups(""))
    if all(map(is_whole, text.split())):
        return text.split()
    names = (name.strip() for name in _VARIABLE.findall(text))
    return [re.sub(r"""^(['"])(.*)\1$""", r"\2", name) for name in names if name]


def _read_model(source: Source, content: Any) -> Network:
    """Read the sum of all the terms in a document, times its ``scale`` if it has one.

    A key such as ``vartype`` decides between bits and spins. Without one, ``h`` or ``J`` means
    spins, and terms that are all pairs may be a graph. Anything else is bits, with a warning.
    ``problems`` lists the kinds of problem that the file may be read as, the default first.
    """
    terms: list[_Term] = []
    problems: tuple[str, ...] = ()
    unused: dict[str, Any] = {}
    scale: Exact = 1
    has_terms_at_top = _maps_terms(content)
    for key, part in content.items() if isinstance(content, dict) else [("terms", content)]:
        word = key.lower()
        if isinstance(part, dict | list):
            if word == "variable_ids":
                terms += [([as_cell(variable)], 0) for variable in part]
            elif _LINEAR_KEY.fullmatch(word) or _PRODUCTS_KEY.fullmatch(word) or _maps_terms(part):
                terms += _terms_in_part(source, key, part)
            elif word not in ("metadata", "solutions", "braketschemaheader"):
                unused[key] = part
        elif _CONSTANT_KEY.fullmatch(word):
            terms.append(([], part))
        elif _DOMAIN_KEY.fullmatch(word) and isinstance(part, str):
            kind = part.strip().lower()
            problems = tuple(name for name in _DOMAINS if re.fullmatch(_DOMAINS[name], kind))
            if not problems and word != "type":
                raise source.error(None, f"{key} is {shown(part)}, but must be spin or binary.")
            unused |= {} if problems else {key: part}
        elif word == "scale":
            scale = exact(source.number(None, as_cell(part)))
        elif has_terms_at_top and (is_number(as_cell(part)) or _variables(key) != [key.strip()]):
            terms.append((_variables(key), part))
        else:
            unused[key] = part
    source.warn_of_unused_keys(unused)
    network = _network_of_terms(source, terms, scale)
    if problems:
        network.problems = problems
    elif (
        isinstance(content, dict)
        and {"h", "j"} & set(map(str.lower, content))
        and not has_terms_at_top
    ):
        network.problems = ("ising", "qubo")
    elif all(len(names) == 2 for names, _ in terms if names):  # These may be weighted edges too.
        has_diagonal = any(entry for u, v, entry in network.edges if u == v)
        is_signed = any((entry or 0) < 0 for *_, entry in network.edges)
        # The default is a QUBO if both hold, and else a graph. The text is for a warning.
        network.choose_default_problem(source, "each number", has_diagonal and is_signed)
    else:
        network.problems = QUADRATIC_PROBLEMS
        cause = "the variables were read as 0 or 1, but may be spins."
        remedies = [option("problem", name) for name in QUADRATIC_PROBLEMS]
        source.warn(None, f"{cause} Pass {' or '.join(remedies)}.", "default problem")
    return network


def _terms_in_part(source: Source, key: str, part: dict[str, Any] | list[Any]) -> list[_Term]:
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
            case dict():
                numbers = [item[k] for k in item if _COEFFICIENT_KEY.fullmatch(k)]
                names = [item[k] for k in item if _VARIABLES_KEY.fullmatch(k)]
                if len(numbers) != 1 or len(names) != len(item) - 1:
                    raise source.error(None, f"{shown(item)} must be variables and a 'coeff'.")
                is_listed = len(names) == 1 and isinstance(names[0], list)
                terms.append((_variables(names[0] if is_listed else names), numbers[0]))
            case [*_] if _is_square_of_numbers(part):
                cause = f"{shown(key)} may be a matrix, or a list of terms."
                raise source.error(None, f"{cause} Write its terms as in {_TERMS_EXAMPLE}.")
            case [*names, number] if isinstance(part, list):
                terms.append((_variables(names[0] if len(names) == 1 else names), number))
            case _:
                # The key names the term. In a linear part, even "a,b" is one variable's name.
                names = _variables(place)
                terms.append(([str(place)] if is_linear and names[1:] else names, item))
    for names, _ in terms if _PRODUCTS_KEY.fullmatch(key.lower()) else ():
        if len(names) < 2:
            cause = f"{shown(', '.join(names))} in {shown(key)} is not a product of variables."
            raise source.error(None, f"{cause} Write it as in {_TERMS_EXAMPLE}.")
    return terms


def _is_square_of_numbers(rows: Any) -> bool:
    """Return whether a value is a list of n lists of n numbers."""
    return all(
        isinstance(row, list)
        and len(row) == len(rows)
        and all(isinstance(x, int | float) for x in row)
        for row in rows
    )


def _network_of_terms(source: Source, terms: list[_Term], scale: Exact) -> Network:
    """Return the model that sums these (variable names, coefficient) terms, times ``scale``.

    A linear term becomes a loop, a quadratic one an edge, and the constants add up to the offset.
    """
    labels = typed_labels(dict.fromkeys(name for names, _ in terms for name in names))
    if not labels:
        raise source.error(None, f"the model has no variables. Write it as in {_TERMS_EXAMPLE}.")
    if any(not name or NOT_A_NUMBER.fullmatch(name) for name in labels):
        raise source.error(None, "a term has null or NaN in place of a variable.")
    network = Network(dict.fromkeys(labels.values()), may_omit_isolated_vertices=True)
    for names, given in terms:
        if not is_number(text := as_cell(given)):
            cause = f"the term ({', '.join(names):.60}) has {shown(given)}"
            raise source.error(None, f"{cause}, but needs a finite number.")
        coefficient = source.number(None, text)
        if scale != 1:
            coefficient = plain(exact(coefficient) * scale)
        product = tuple(labels[name] for name in names)
        if len(product) > 2:
            network.higher_terms.append((product, coefficient))
        elif product:
            network.add_edge(product[0], product[-1], coefficient)
        else:
            network.offset = total([network.offset or 0, coefficient])
    return network


def json_table(source: Source, content: Any, role: str | None) -> Table:
    """Return the table that a parsed JSON document stands for.

    If it maps names to values, ``role`` is the heading of the values: "weight" or "xy".
    """
    cells = (list(map(as_cell, row)) for row in _table_rows(source, content, role))
    rows = [Row(*row) for row in enumerate(cells, 1)]
    return make_table(dataclasses.replace(source, text="", unit="row"), ",", rows)


def _table_rows(source: Source, content: Any, role: str | None) -> list[list[Any]]:
    """Return the rows of the table that a JSON value stands for, with any header first.

    If it maps names to values, ``role`` is the heading of the values, such as "weight".
    """
    match content:
        case {"type": "FeatureCollection", "features": list(features)}:
            lists = {k: v for k, v in content.items() if isinstance(v, list) or "weight" in k}
            source.warn_of_unused_keys({k: v for k, v in lists.items() if k not in _GEOJSON_KEYS})
            return _table_rows(source, _geojson_records(source, features, content.get("crs")), role)
        case {"columns": list(header), "data": list(rows)}:  # pandas' "split".
            return [header, *_table_rows(source, rows, role)]
        case [dict(), *_] if all(isinstance(item, dict) for item in content):
            keys = list({key: None for item in content for key in item})
            return [keys, *([item.get(key) for key in keys] for item in content)]
        case [_, *_]:
            return [item if isinstance(item, list) else [item] for item in content]
        case dict() if content and not any(isinstance(v, list | dict) for v in content.values()):
            if role:
                return [["name", role], *map(list, content.items())]
        case dict() if content:
            parts = {key: value for key, value in content.items() if key not in _METADATA_KEYS}
            single = [key for key, value in parts.items() if not isinstance(value, list | dict)]
            source.warn_of_unused_keys({key: parts.pop(key) for key in single})
            return _rows_of_parts(source, parts, role)
    raise source.error(None, f"the JSON holds no graph, table or matrix, but {shown(content)}.")


def _rows_of_parts(source: Source, parts: dict[str, Any], role: str | None) -> list[list[Any]]:
    """Return the rows, with a header first, of a JSON object whose values are lists or objects.

    A single key only wraps the table. Keys that are known column names, such as "x" and "y", are
    columns. Any other key names a row: a record, a vertex's neighbours, or a value under the
    heading ``role``, which is "weight", "xy" for points, or None for a graph.
    """
    keyed = {
        k: part if isinstance(part, dict) else dict(enumerate(part)) for k, part in parts.items()
    }
    first = next(iter(parts.values()), None)
    entries = [value for part in keyed.values() for value in part.values()]
    are_pairs = role == "xy" and any(isinstance(value, list) for value in entries)
    # A key of one letter may as well be a vertex's name, so it is not taken for a column's.
    has_column_names = any(
        columns_with_role(name, [key]) for name in ROLES for key in parts if len(key) > 1
    )
    if len(parts) < 2 and not (are_pairs and isinstance(first, list)):
        return _table_rows(source, first, role)
    if are_pairs or has_column_names or {"x", "y"} == set(parts) or named_ends(list(parts)):
        names = list(next(iter(keyed.values())))
        if any(part.keys() != set(names) for part in keyed.values()):
            raise source.error(None, f"the keys {shown(list(parts))} are not columns of one table.")
        rows = [[name, *(part[name] for part in keyed.values())] for name in names]
        return [["", *parts], *rows]
    if all(isinstance(part, dict) for part in parts.values()):
        rows = _table_rows(source, [{"": name} | part for name, part in parts.items()], role)
        if role or all(map(is_number, (as_cell(value) for value in entries))):
            return rows
    elif role:
        return [["name", role], *map(list, parts.items())]
    elif not any(isinstance(value, list | dict) for value in entries):  # Each vertex's neighbours.
        return [["source", "target"], *([u, v] for u in parts for v in parts[u] or [None])]
    raise source.error(None, f"the keys {shown(list(parts))} make no graph, table or matrix.")


def _geojson_records(source: Source, features: list[Any], crs: Any) -> list[dict[str, Any]]:
    """Return the properties and the coordinates of each GeoJSON point.

    They are longitude and latitude, unless a ``crs`` (coordinate reference system) names a map
    projection. Projected points whose y could all be latitudes get a warning.
    """
    # PostGIS writes a `crs` into each geometry.
    with_geometry = [(f, f.get("geometry")) for f in features if isinstance(f, dict)]
    systems = {
        str(g.get("crs") or f.get("crs") or crs or "")
        for f, g in with_geometry
        if isinstance(g, dict)
    }
    is_projected = any(system and not _IN_DEGREES.search(system) for system in systems)
    if is_projected and len(systems) > 1:
        raise source.error(None, "the points differ in their 'crs'. Convert them to one.")
    axes = ("x", "y") if is_projected else ("longitude", "latitude")
    places = [_geojson_record(source, feature, axes) for feature in features]
    is_settled = not is_projected or source.hints.columns.keys() & {"x", "longitude"}
    if not is_settled and all(abs(source.number(None, as_cell(p["y"]), ".")) <= 90 for p in places):
        cause = "for its 'crs', the points were read as x and y on a map, but may be in degrees."
        remedies = [option("columns", roles) for roles in ("x=x,y=y", "longitude=x,latitude=y")]
        source.warn(None, f"{cause} Pass {' or '.join(remedies)}.")
    return places


def _geojson_record(source: Source, feature: Any, axes: tuple[str, str]) -> dict[str, Any]:
    """Return a GeoJSON point's properties, with its coordinates under the names ``axes``."""
    match feature:
        case {"geometry": {"type": "Point", "coordinates": [x, y, *_]}}:
            own = feature.get("properties")
            own = dict(own) if isinstance(own, dict) else {}
            # People also put a weight or a name beside the properties, or in the geometry.
            for key, value in (*feature.items(), *feature["geometry"].items()):
                if key not in _GEOJSON_KEYS and own.setdefault(key, value) != value:
                    raise source.error(None, f"a feature has two values for {shown(key)}.")
            # Properties that only repeat a coordinate are dropped.
            copies = [
                key for key in own if own[key] in (x, y) and not columns_with_role("weight", [key])
            ]
            own = {key: value for key, value in own.items() if key not in copies}
            known = {"id": feature["id"]} if "id" in feature else {}
            return {**known, **own, axes[0]: x, axes[1]: y}
    raise source.error(None, f"each feature must be a Point, but one is {shown(feature)}.")
