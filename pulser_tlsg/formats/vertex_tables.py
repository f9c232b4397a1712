"""Tables with a row for each vertex: points that conflict within a radius, and vertex weights."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.errors import option
from pulser_tlsg.formats.columns import (
    Records,
    columns_named_as_ends,
    columns_named_for,
    counts_up_from_0_or_1,
    find_records,
)
from pulser_tlsg.formats.input_file import (
    InputFile,
    ParsedGraph,
    Row,
    cell_text,
    clipped_repr,
    int_or_text_labels,
    is_number,
)
from pulser_tlsg.formats.tables import MAX_TITLE_ROWS, Table, split_table
from pulser_tlsg.problems.reduction import Number

Floats: TypeAlias = NDArray[np.float64]

EARTH_RADIUS_KM = 6371.0088
# The roles of the columns that can hold a point's coordinates: two columns, or one with pairs.
_X_AND_Y, _LONGITUDE_AND_LATITUDE = ("x", "y"), ("longitude", "latitude")
_TWO_COLUMN_ROLES = [_X_AND_Y, _LONGITUDE_AND_LATITUDE]
_COORDINATE_ROLES = [*_TWO_COLUMN_ROLES, ("xy",), ("latlon",), ("lonlat",)]
_PLANAR_ROLES = (_X_AND_Y, ("xy",))
_NUMBER = r"([-+−]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)°?"
_COORDINATE_PAIR = re.compile(
    rf"(?i)(?:POINT)? ?[(\[]?\s*{_NUMBER}(?:\s*[;,]\s*|\s+){_NUMBER}\s*[)\]]?"
)
_GEOJSON_KEYS = {"type", "features", "geometry", "properties", "coordinates", "bbox", "crs", "id"}
_GEOJSON_KEYS |= {"geometry_name", "links"}  # GeoServer and OGC's API add these.
# The reference systems in degrees: OGC's, and EPSG's old block and later national ones.
_CRS_IN_DEGREES = re.compile(
    r"(?i)CRS:?(84|83|27)|\b(4[12]\d\d|43[0-2]\d|4490|461\d|4674|4937|4979|6318|6668|7844)\b"
)

# The squares of distances must not overflow.
_MAX_COORDINATE = 1e100
# Decimal fractions are not exact in binary, and points at the radius itself conflict.
_RADIUS_SAFETY_FACTOR = 1 + 1e-9


class _GeoJSONPoint(NamedTuple):
    """The parts of a GeoJSON feature. ``feature_id`` is ``{"id": ...}``, or empty without one."""

    feature_id: dict[str, Any]
    properties: dict[str, Any]
    coordinates: tuple[Any, Any]


def holds_points(table: Table) -> bool:
    """Return whether a header names coordinates, rather than vertices that are called x and y.

    The header may be the last comment or one of the top rows. Some of the last five rows must hold
    numbers, and none of the first five possible headers may name the ends of an edge.
    """
    rows = table.rows
    possible_headers = [table.split_last_comment()] if table.comments_above else []
    possible_headers += [row.cells for row in rows[:-1][:MAX_TITLE_ROWS]]
    # A cell with a decimal point also counts, since it may be a pair such as "(1.5, 2.5)".
    numeric_rows = [
        Row(n, [c for c in cells if "." in c or is_number(c)]) for n, cells in rows[-5:]
    ]
    numeric_rows = [row for row in numeric_rows if row.cells]
    is_header = any(_is_points_header(cells, numeric_rows) for cells in possible_headers)
    has_ends = any(
        columns_named_as_ends(cells[:2]) or columns_named_for("source", cells)
        for cells in possible_headers[:5]
    )
    return is_header and bool(numeric_rows) and not has_ends


def read_points(table: Table, radius: float) -> ParsedGraph:
    """Read a table of points, and join those within ``radius``, which is in km for degrees."""
    file, records = table.file, find_records(table, _is_points_header)
    file.check_size_limit(len(records.rows), "points")
    records.drop_lone_remarks(lone_cell_may_be_vertex=False)
    records.drop_total_rows()
    axes = _coordinate_roles(records)
    has_weights = records.assign_role("weight")
    weights = records.numbers_for_role("weight") if has_weights else [None] * len(records.rows)
    names, graph = _point_names(records), ParsedGraph({})
    labels = int_or_text_labels(names)
    for row, name, weight in zip(records.rows, names, weights, strict=True):
        if not name or labels[name] in graph.vertices:
            raise file.error(f"each point needs a name of its own: {clipped_repr(name)}.", row.line)
        graph.vertices[labels[name]] = weight
    records.warn_of_unused_columns(needed_roles=axes)
    points = drawing_positions = _coordinates(records, axes)
    if axes not in _PLANAR_ROLES:
        points, drawing_positions = _project_from_globe(points)
        # The points are now in three dimensions, so the radius, an arc, becomes its chord.
        radius = 2 * EARTH_RADIUS_KM * math.sin(min(radius / EARTH_RADIUS_KM, math.pi) / 2)
    vertices = list(graph.vertices)
    graph.edges = [
        (vertices[i], vertices[j], None) for i, j in _pairs_within(table, points, radius)
    ]
    graph.positions = {
        v: (x, y) for v, (x, y) in zip(vertices, drawing_positions.tolist(), strict=True)
    }
    return graph


def _match_coordinate_pair(cell: str) -> re.Match[str] | None:
    """Match a cell that holds both coordinates, such as "48.8, 2.3" or "POINT (1 2)"."""
    return None if is_number(cell) else _COORDINATE_PAIR.fullmatch(cell)


def _is_points_header(cells: list[str], below: list[Row]) -> bool:
    """Return whether a row's cells are the header of a table of points.

    They must all be text. Either they name two coordinates, such as x and y, or the next row has a
    cell with a pair of coordinates, such as "(1, 2)".
    """
    above_pairs = any(
        _match_coordinate_pair(cell) for row in below[:1] for cell in row.cells[: len(cells)]
    )
    is_named = any(
        all(columns_named_for(role, cells) for role in axes) for axes in _TWO_COLUMN_ROLES
    )
    return (is_named or above_pairs) and not any(
        is_number(cell) or _match_coordinate_pair(cell) for cell in cells
    )


def _coordinate_roles(records: Records) -> tuple[str, ...]:
    """Find the columns of a table's coordinates, and return what they hold, such as ("x", "y").

    The option ``columns`` decides first, then the header's names, then a column whose cells hold
    pairs, and last the order of unnamed columns. One column of pairs has the role "xy", "latlon" or
    "lonlat".
    """
    file, names, assigned = records.file, records.column_names, records.column_of_role.keys()
    given = [axes for axes in _COORDINATE_ROLES if not assigned.isdisjoint(axes)]
    named = [axes for axes in _COORDINATE_ROLES if all(columns_named_for(r, names) for r in axes)]
    # A column headed "position" is sure to be x and y only in JSON. Elsewhere it may be degrees.
    if not records.table.is_from_json and ("xy",) in named and "xy" not in names:
        named.remove(("xy",))
    if not given and _X_AND_Y in named and _LONGITUDE_AND_LATITUDE in named:
        cause = "there are both x and y, and latitude and longitude."
        raise file.error(f"{cause} Choose a pair with {option('columns')}.", records.first_line)
    for axes in (given or named) if records.rows else ():
        if all(records.assign_role(role) for role in axes):
            return axes
    # A first column under a blank corner holds row numbers.
    unassigned = [i for i in records.columns_without_role() if i > 0 or names[:1] != [""]]
    for column in unassigned:
        if all(map(_match_coordinate_pair, records.column(column))):
            return (_guess_kind_of_pairs(records, column),)
    _assign_points_by_order(records, unassigned, is_axis_named=bool(given))
    return _X_AND_Y


def _guess_kind_of_pairs(records: Records, column: int) -> str:
    """Assign a column of coordinate pairs the role "xy", "latlon" or "lonlat", and return that.

    If the numbers are small enough to be degrees, the role is a guess, and a warning says so.
    """
    cells = records.column(column)
    pairs = filter(None, map(_match_coordinate_pair, cells))
    numbers = " ".join(number for pair in pairs for number in pair.groups()).replace(",", ".")
    # Degrees stay below 200, and are usually given to three decimals or more.
    may_be_degrees = not re.search(r"(?<![.\d])([2-9]\d\d|\d{4})", numbers)
    role = "xy"
    if may_be_degrees and re.search(r"\.\d{3}", numbers):
        is_wkt = any("POINT" in cell.upper() for cell in cells)  # WKT has the longitude first.
        role = "lonlat" if is_wkt else "latlon"
    records.assign_role(role, [column])
    if may_be_degrees:
        cause = f"the pairs may be 'xy', 'latlon' or 'lonlat', and were read as {role}"
        records.warn_of_guessed_roles(cause)
    return role


def _assign_points_by_order(records: Records, columns: list[int], *, is_axis_named: bool) -> None:
    """Take these unnamed columns as 'x y' or 'name x y [weight]', and warn if that is doubtful.

    Any other table is refused. So is every table if ``is_axis_named``, which says that the user has
    named a column of coordinates, since the order could contradict that choice.
    """
    file, names = records.file, records.column_names
    starts_with_names = len(columns) > 2 and (
        not records.is_numeric(columns[0]) or counts_up_from_0_or_1(records.column(columns[0]))
    )
    are_unnamed_numbers = any(records.table.column_is_numeric) and all(
        name.isdigit() for name in names if name
    )
    # Without evident names, three columns are ambiguous: 'name x y' or 'x y weight'.
    widths = (3, 4) if starts_with_names else (2, 4)
    if is_axis_named or not are_unnamed_numbers or len(columns) not in widths:
        cause = f"{option('radius')} needs a table of points, but the columns are ambiguous."
        remedy = f"Pass {option('columns', 'x=NAME,y=NAME')} or {option('columns', 'x,y,weight')}."
        raise file.error(f"{cause} {remedy}", records.first_line)
    roles = ("x", "y") if len(columns) == 2 else ("name", "x", "y", "weight")
    records.column_of_role.update(zip(roles, columns, strict=False))
    guess = "the first column was read as names"
    if len(columns) == 4 and not starts_with_names:
        records.warn_of_guessed_roles(guess)
    elif len(columns) == 3 and records.is_numeric(columns[0]):
        records.warn_of_guessed_roles(f"{guess}, and not as the x of 'x y weight'")
    first = records.table.rows[0].cells
    is_csv = not records.table.is_from_json and records.table.delimiter != " "
    # pandas heads the columns that have no names with 0, 1, 2.
    if is_csv and not names and first[0] == "0" and counts_up_from_0_or_1(first):
        records.warn_of_guessed_roles(
            "the first row was read as a point, and not as pandas' header"
        )


def _point_names(records: Records) -> list[str]:
    """Return the points' names, or else their row numbers.

    The names are in the first column that tells the points apart, of those that are headed as
    names, hold text, or are first and hold integers. Failing that, the first column that is headed
    as names is used even if its cells repeat or are blank, which the caller then refuses.
    """
    unassigned = records.columns_without_role()
    headed = [i for i in columns_named_for("name", records.column_names) if i in unassigned]
    others = [i for i in unassigned if not records.is_numeric(i)]
    others += [0] if 0 in unassigned and all(map(str.isdigit, records.column(0))) else []
    # A column tells the points apart if it has as many different non-blank cells as there are rows.
    row_count = len(records.rows)
    distinct = [i for i in headed + others if len(set(records.column(i)) - {""}) == row_count]
    if records.assign_role("name", distinct + headed):
        column = records.column_of_role["name"]
        is_guess = column not in headed and records.name_of_column(column)
        are_row_numbers = counts_up_from_0_or_1(records.column(column))
        if is_guess and records.is_numeric(column) and not are_row_numbers:
            records.warn_of_guessed_roles("the numbers in the first column were read as names")
        return records.cells_for_role("name")
    return [str(index) for index in range(len(records.rows))]


def _coordinates(records: Records, axes: tuple[str, ...]) -> Floats:
    """Return a row for each point, with its x and y, or its longitude and latitude.

    ``axes`` are the roles of the two columns that hold them, or of one column of pairs.
    """
    file = records.file
    if axes == _X_AND_Y:
        places = list(zip(*map(records.numbers_for_role, axes), strict=True))
    else:
        rows = zip(records.rows, *map(records.cells_for_role, axes), strict=True)
        places = [_parse_degrees_or_pair(file, row.line, cells, axes) for row, *cells in rows]
    for row, (x, y) in zip(records.rows, places, strict=True):
        if max(abs(x), abs(y)) > _MAX_COORDINATE:
            raise file.error("a coordinate exceeds the limit of 1e100.", row.line)
        # Longitudes may also follow the other convention, from 0 to 360.
        if axes not in _PLANAR_ROLES and (abs(y) > 90 or not -180 <= x <= 360):
            cause = f"latitude {y:g} and longitude {x:g} must be within ±90 and ±180 degrees."
            raise file.error(f"{cause} If they are swapped, pass {option('columns')}.", row.line)
    return np.array(places, dtype=float)


def _parse_degrees_or_pair(
    file: InputFile, line: int, cells: list[str], axes: tuple[str, ...]
) -> tuple[Number, ...]:
    """Return one point's x and y, or its longitude and latitude.

    ``cells`` are its longitude and latitude, or a single pair such as "48.8, 2.3". A pair whose
    role in ``axes`` is "latlon" is swapped.
    """
    if len(cells) == 1:
        if not (pair := _COORDINATE_PAIR.fullmatch(cells[0])):
            raise file.error(f"{clipped_repr(cells[0])} is not a pair of coordinates.", line)
        first, second = pair.groups()
        cells = [second, first] if axes == ("latlon",) else [first, second]
    # Degrees and pairs have no thousands, so either mark is decimal.
    texts = [cell.rstrip("°").replace(",", ".") for cell in cells]
    return tuple(file.parse_number(text, line, decimal_mark=".") for text in texts)


def _project_from_globe(degrees: Floats) -> tuple[Floats, Floats]:
    """Return points in degrees as points in space, and on a map around their centre, in km.

    ``degrees`` has rows (longitude, latitude). The results have shapes (n, 3) and (n, 2).
    """
    longitude, latitude = np.radians(degrees).T
    ring = np.cos(latitude)
    space = np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
    middle = np.arctan2(np.sin(longitude).mean(), np.cos(longitude).mean())
    east = ((longitude - middle + np.pi) % (2 * np.pi) - np.pi) * np.cos(latitude.mean())
    flat = np.column_stack([east, latitude - latitude.mean()])
    return EARTH_RADIUS_KM * space, EARTH_RADIUS_KM * flat


def _pairs_within(table: Table, points: Floats, radius: float) -> list[list[int]]:
    """Return the sorted index pairs of the points that are within ``radius`` of each other."""
    from scipy.spatial import KDTree

    # The cap exceeds every distance, so it loses no pair, and it keeps the radius squared finite.
    tree, reach = KDTree(points), min(radius, 10 * _MAX_COORDINATE) * _RADIUS_SAFETY_FACTOR
    pairs = (int(tree.count_neighbors(tree, reach)) - len(points)) // 2
    table.file.check_size_limit(pairs, "conflicts")
    return sorted(tree.query_pairs(reach, output_type="ndarray").tolist())


def geojson_records(file: InputFile, collection: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the properties and the coordinates of each point in a GeoJSON FeatureCollection.

    They are longitude and latitude, unless a ``crs`` (coordinate reference system) names a map
    projection. Projected points whose y could all be latitudes get a warning.
    """
    # Of the collection's unknown keys, only a list or a weight could be data.
    lists = {k: v for k, v in collection.items() if isinstance(v, list) or "weight" in k}
    file.warn_of_unused_keys({k: v for k, v in lists.items() if k not in _GEOJSON_KEYS})
    features, crs = collection["features"], collection.get("crs")
    # PostGIS writes a `crs` into each geometry.
    with_geometry = [(f, f.get("geometry")) for f in features if isinstance(f, dict)]
    systems = {
        str(g.get("crs") or f.get("crs") or crs or "")
        for f, g in with_geometry
        if isinstance(g, dict)
    }
    is_projected = any(system and not _CRS_IN_DEGREES.search(system) for system in systems)
    if is_projected and len(systems) > 1:
        raise file.error("the points differ in their 'crs'. Convert them to one.")
    axes = ("x", "y") if is_projected else ("longitude", "latitude")
    points = [_geojson_point(file, feature) for feature in features]
    redundant_keys = _keys_that_repeat_coordinates(file, points)
    places = [
        point.feature_id
        | {key: value for key, value in point.properties.items() if key not in redundant_keys}
        | dict(zip(axes, point.coordinates, strict=True))
        for point in points
    ]
    # There is no doubt if the points are in degrees, or if the user has named their columns.
    is_settled = not is_projected or file.user_options.columns.keys() & {"x", "longitude"}
    y_values = (file.parse_number(cell_text(place["y"]), decimal_mark=".") for place in places)
    if not is_settled and all(abs(y) <= 90 for y in y_values):
        cause = "for its 'crs', the points were read as x and y on a map, but may be in degrees."
        remedies = [option("columns", roles) for roles in ("x=x,y=y", "longitude=x,latitude=y")]
        file.warn(f"{cause} Pass {' or '.join(remedies)}.")
    return places


def _geojson_point(file: InputFile, feature: Any) -> _GeoJSONPoint:
    """Return the id, properties and coordinates of a GeoJSON feature, which must be a point."""
    match feature:
        case {"geometry": {"type": "Point", "coordinates": [x, y, *_]}}:
            own = feature.get("properties")
            own = dict(own) if isinstance(own, dict) else {}
            # People also put a weight or a name beside the properties, or in the geometry.
            for key, value in (*feature.items(), *feature["geometry"].items()):
                if key not in _GEOJSON_KEYS and own.setdefault(key, value) != value:
                    raise file.error(f"a feature has two values for {clipped_repr(key)}.")
            feature_id = {"id": feature["id"]} if "id" in feature else {}
            return _GeoJSONPoint(feature_id, own, (x, y))
    raise file.error(f"each feature must be a Point, but one is {clipped_repr(feature)}.")


def _keys_that_repeat_coordinates(file: InputFile, points: list[_GeoJSONPoint]) -> set[str]:
    """Return the keys of the properties that equal a coordinate in every point that has them.

    A weight, an id, a name or a column that the user has chosen is never taken for such a copy.
    """
    keys = {key for point in points for key in point.properties}
    keys -= {
        key
        for point in points
        for key, value in point.properties.items()
        if value not in point.coordinates
    }
    chosen = (name.casefold() for name in file.user_options.columns.values() if name)
    kept = {"id", "name", "label", *chosen}
    return {k for k in keys if k.casefold() not in kept and not columns_named_for("weight", [k])}


def add_vertex_weights(graph: ParsedGraph, table: Table) -> None:
    """Give each vertex of a parsed graph its weight from a table.

    The table holds names and weights, or weights alone in the vertices' order. If the graph came
    from a list of edges, a name that is in no edge becomes an isolated vertex.
    """
    file, by_name = table.file, {str(vertex): vertex for vertex in graph.vertices}
    records = find_records(table, _is_weights_header)
    # Drop captions and footnotes, but keep a lone word that may be a vertex without its weight.
    records.drop_lone_remarks(lone_cell_may_be_vertex=True)
    is_numeric = table.column_is_numeric
    # If the first column is text, a last row of totals may have any label, and not only "Total".
    records.drop_total_rows(by_name, allow_any_label=len(is_numeric) > 1 and not is_numeric[0])
    names = _vertex_name_per_row(records, graph, by_name)
    labels = int_or_text_labels(names)
    all_integers = all(type(vertex) is int for vertex in graph.vertices)
    weights: dict[Hashable, Number] = {}
    numbers = records.numbers_for_role("weight")
    for (line, _), name, weight in zip(records.rows, names, numbers, strict=True):
        vertex = by_name.get(name, labels[name] if all_integers else name)
        if vertex not in graph.vertices and not graph.may_omit_isolated_vertices:
            raise file.error(f"{clipped_repr(name)} is not a vertex of the graph.", line)
        if weights.setdefault(vertex, weight) != weight:
            raise file.error(f"{clipped_repr(name)} already has another weight.", line)
    if missing := [vertex for vertex in graph.vertices if vertex not in weights]:
        cause = f"there is no weight for {len(missing)} of the {len(by_name)} vertices"
        raise file.error(f"{cause}, such as {clipped_repr(missing[0])}. Give each one a row.")
    if new := [vertex for vertex in weights if vertex not in graph.vertices]:
        cause = f"names in no edge became isolated vertices: {len(new)}"
        file.warn(f"{cause}, such as {clipped_repr(new[0])}.")
    graph.vertices.update(weights)


def split_weights_table(file: InputFile, vertex_count: int) -> Table:
    """Return the table in a text file of vertex weights.

    Besides an ordinary table, it may be one row of all the weights, or DIMACS's ``n`` lines.
    """
    table = split_table(file)
    first = table.rows[0]
    if len(table.rows) == 1 and len(first.cells) == vertex_count:
        return Table(file, table.delimiter, [Row(first.line, [cell]) for cell in first.cells])
    if all(len(cells) == 3 and cells[0].lower() in ("n", "v") for _, cells in table.rows):  # DIMACS
        return Table(file, " ", [Row(line, cells[1:]) for line, cells in table.rows])
    # Under the header of a single column, a comma is a decimal mark.
    is_weight_header = len(first.cells) == 1 and columns_named_for("weight", first.cells)
    if table.delimiter == "," and is_weight_header:
        single = split_table(file, ";")
        if all(is_number(row.cells[0]) for row in single.rows[1:]):
            return single
    return table


def _is_weights_header(cells: list[str], below: list[Row]) -> bool:
    """Return whether a row is the header of a table of weights.

    It must name a weight, hold no number, and be as wide as one of the next five rows.
    """
    is_as_wide = any(len(row.cells) == len(cells) for row in below[:5])
    return (
        is_as_wide and bool(columns_named_for("weight", cells)) and not any(map(is_number, cells))
    )


def _vertex_name_per_row(
    records: Records, graph: ParsedGraph, by_name: dict[str, Hashable]
) -> list[str]:
    """Return the name of the vertex that each row of a table of weights belongs to.

    This also assigns the columns of the weights and of the names. Without a column of names, the
    rows follow the graph's order of vertices, or for an edge list their numerical order.
    ``by_name`` maps the text of each vertex's label to the vertex.
    """
    file, header = records.file, records.header
    width = len(records.column_names) or min(2, len(records.table.column_is_numeric))
    if not header and not records.column_of_role:
        for row in (row for row in records.rows if len(row.cells) != width):
            raise file.error("each row must be a name and a weight.", row.line)
    headed_as_names = columns_named_for("name", records.column_names)
    # Without a heading for the weights, a table of one or two columns has them in the last column
    # that is not headed as names.
    last_unnamed = [i for i in range(width) if i not in headed_as_names][-1:] if width < 3 else []
    if not records.assign_role("weight") and not records.assign_role("weight", last_unnamed):
        remedy = f"Name one with {option('columns', 'weight=NAME')}."
        raise file.error(f"no column is called 'weight'. {remedy}", records.first_line)
    # The names are in the column that shares the most cells with the graph's labels.
    unassigned = sorted(records.columns_without_role(), key=lambda i: i not in headed_as_names)
    unassigned.sort(key=lambda i: -len(by_name.keys() & records.column(i)))
    if records.assign_role("name", unassigned):
        records.warn_of_unused_columns(needed_roles=["weight"])
        return records.cells_for_role("name")
    if len(records.rows) != len(by_name):
        cause = f"there are {len(records.rows)} weights for {len(by_name)} vertices."
        raise file.error(f"{cause} Give each one a row.")
    if not graph.may_omit_isolated_vertices:
        return list(by_name)
    if not all(isinstance(vertex, int) for vertex in graph.vertices):
        cause = "an edge list gives its vertices no order. Put a name before each weight."
        raise file.error(cause)
    return sorted(by_name, key=int)
