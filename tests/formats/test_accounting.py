"""All that a file holds is used or named, and no reading is chosen in silence."""

import io
import json
import re
import zipfile

import dimod
import openpyxl
import pulser
import pytest
from support.sample_files import edges, shape, told

from pulser_tlsg import InputError, read


def weights(problem):
    return dict(problem.graph.nodes(data="weight"))


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def feature(x, y, **properties):
    place = {"type": "Point", "coordinates": [x, y]}
    return {"type": "Feature", "geometry": place, "properties": properties}


HEAD = "name,x,y,weight\n"
MASTS = [["name", "x", "y", "weight"], ["a", 0, 0, 950], ["b", 1.125, 0, 1250], ["c", 9, 0, 8]]
RECORDS = [dict(zip(MASTS[0], row, strict=True)) for row in MASTS[1:]]
COLUMNS = {key: [record[key] for record in RECORDS] for key in MASTS[0]}
PLACES = {"a": (48.85, 2.35), "b": (48.86, 2.35), "c": (48.85, 2.45)}
WEIGHTS = {"a": 950, "b": 1250, "c": 8}


def in_one_cell(column, template):
    rows = (f"{name};{template.format(*at)};{WEIGHTS[name]}\n" for name, at in PLACES.items())
    return f"name;{column};weight\n" + "".join(rows)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (workbook(masts=[["Masts of 2026"], [], *MASTS]), {}, None),
        (workbook(masts=MASTS, notes=[["?"]]), {}, r"sheets \['notes'\] were not read"),
        (workbook(notes=[["?"]], masts=MASTS), {"sheet": "masts"}, None),
        (workbook(masts=[*MASTS, ["Total", None, None, 2208]]), {}, "row 5: .*row of sums"),
        (json.dumps(RECORDS), {}, None),
        (json.dumps({"masts": RECORDS, "title": "North"}), {}, None),
        (json.dumps({"masts": RECORDS, "reach": 3}), {}, "key 'reach' was not used"),
        (json.dumps(COLUMNS), {}, None),
        (json.dumps({key: dict(enumerate(cells)) for key, cells in COLUMNS.items()}), {}, None),
        (json.dumps({"columns": MASTS[0], "index": [0, 1, 2], "data": MASTS[1:]}), {}, None),
        (json.dumps({r[0]: {"x": r[1], "y": r[2], "weight": r[3]} for r in MASTS[1:]}), {}, None),
        (
            json.dumps({"pos": {r[0]: r[1:3] for r in MASTS[1:]}, "weights": WEIGHTS}),
            {},
            None,
        ),
        (
            json.dumps(
                {
                    "type": "FeatureCollection",
                    "features": [
                        feature(x, y, name=name, weight=WEIGHTS[name], lat=y)
                        for name, (y, x) in PLACES.items()
                    ],
                }
            ),
            {},
            None,
        ),
        (in_one_cell("lat/lon", "{}, {}"), {}, None),
        (in_one_cell("place", "{:.4f}, {:.4f}"), {}, "read as latlon.*latlon=place"),
        (
            in_one_cell("place", "{:.3f} {:.3f}").replace(".", ","),
            {},
            "read as latlon.*latlon=place",
        ),
        (in_one_cell("place", "{1} {0}"), {"columns": "lonlat=place"}, None),
        (in_one_cell("WKT", "POINT ({1:.4f} {0:.4f})"), {}, "read as lonlat"),
        ("name;x;y;weight\na;0;0;950\nb;1;0;1.250\nc;9;0;8\n", {"decimal": ","}, None),
        (HEAD + 'a,0,0,950\nb,1,0,"1,250"\nc,9,0,8\n', {"decimal": "."}, None),
        (HEAD + "a,0,0,9.5D+02\nb,1,0,1.25d3\nc,9,0,8\n", {}, None),
        (HEAD + "a,0,0,950\nb,1,0,1250\nc,9,0,8\n\nSurvey\n", {}, "line 6: 'Survey' was skipped"),
        ("range,3\n" + HEAD + "a,0,0,950\nb,1,0,1250\nc,9,0,8\n", {}, "line 1: 'range,3' was skip"),
        ("Site,E,N,Bid\na,0,0,950\nb,1,0,1250\nc,9,0,8\n", {"columns": "x=E,y=N,weight=Bid"}, None),
        ("950,a,0,0,?\n1250,b,1,0,?\n8,c,9,0,?\n", {"columns": "weight,name,x,y"}, None),
        (",0,1,2,3\n0,a,0,0,950\n1,b,1,0,1250\n2,c,9,0,8\n", {}, None),
        (
            "name,x,y,weight,radius\na,0,0,950,9\nb,1,0,1250,9\nc,9,0,8,9\n",
            {},
            "no use was made of the column 'radius'",
        ),
    ],
    ids=lambda value: "workbook" if isinstance(value, bytes) else None,
)
def test_three_masts(load, content, options, message):
    with told(message):
        problem = load(content, radius=2, **options)
    assert weights(problem) == WEIGHTS
    assert shape(problem.graph)[1] == edges("ab")


def test_a_first_sheet_that_cannot_be_read_names_the_others(load):
    with pytest.raises(InputError, match=r"first sheet. For one of \['masts'\], give sheet"):
        load(workbook(cover=[["Masts survey, 2026"]], masts=MASTS), radius=2)


def test_unused_numbers_come_with_the_option_that_makes_them_weights(load):
    content = workbook(masts=[["name", "x", "y", "Revenue"], *MASTS[1:]])
    with told("For weights, pass columns='weight=Revenue'"):
        load(content, radius=2)
    assert weights(load(content, radius=2, columns="weight=Revenue")) == WEIGHTS


@pytest.mark.parametrize(
    "content",
    [
        '{"positions": [[0, 0], [1, 0], [5, 0]]}',
        "[[0, 0], [1, 0], [5, 0]]",
        '{"0": [0, 0], "1": [1, 0], "2": [5, 0]}',
        '{"x": [0, 1, 5], "y": [0, 0, 0]}',
        ",0,1\n0,0.0,0.0\n1,1.0,0.0\n2,5.0,0.0\n",
        pulser.Register({"0": (0, 0), "1": (1, 0), "2": (5, 0)}).to_abstract_repr(),
    ],
)
def test_bare_points(load, content):
    assert shape(load(content, radius=2).graph) == ({0, 1, 2}, edges((0, 1)))


@pytest.mark.parametrize(
    ("row", "names", "message"),
    [
        ("#2,4,1,30", ["hill", "#2", "mill"], "line 3: '#2,4,1,30' was read as data"),
        ('"#2",4,1,30', ["hill", "#2", "mill"], None),
        ("%age,4,1,30", ["hill", "%age", "mill"], "was read as data"),
        ("% online,4,1,30", ["hill", "% online", "mill"], "was read as data"),
        ("// west,4,1,30", ["hill", "// west", "mill"], "was read as data"),
        ("% hill,4,1,30", ["hill", "mill"], "was skipped as a comment"),
        ("# port,4,1,30", ["hill", "mill"], "line 3: .* was skipped as a comment"),
        ("# the others, from the south", ["hill", "mill"], None),
        ("Gate 4 # east,4,1,30", ["hill", "Gate 4 # east", "mill"], None),
    ],
)
def test_a_row_with_the_shape_of_data(load, row, names, message):
    with told(message):
        assert list(load(f"{HEAD}hill,0,0,4\n{row}\nmill,7,4,5\n", radius=5).graph) == names


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("#,source,target\n1,a,b\n2,b,c\n", {}, None),
        ("#\tfrom\tto\n1\ta\tb\n2\tb\tc\n", {}, None),
        ("from,to,weight\na,b,\nb,c,1\n", {}, None),
        (",0,1\n0,a,b\n1,b,c\n", {}, None),
        ("0,1\na,b\nb,c\n", {}, "'0,1' was read as a header"),
        ("0,1\na,b\nb,c\n", {"columns": {"source": 0, "target": 1}}, None),
        ("Room 1,Room 2\na,b\nb,c\n", {}, "was read as a header"),
        ("Who,Whom\na,b\nb,c\n", {"columns": "source=who,target=whom"}, None),
        ("from,to,kind\na,b,road\nb,c,rail\n", {}, "no use was made of the column 'kind'"),
        ("a,b\nb,c\n\nSource: the survey\n", {}, "line 4: .*skipped as a remark"),
        ("from,to,weight\na,b,2\nb,c,3\nTotal,,5\n", {"problem": "mwis"}, "line 4: .*row of sums"),
        ("from,to,weight\na,b,NaN\nb,c,1\n", {}, None),
        ("a b {'length': nan}\nb c {'weight': 1, 'at': inf}\n", {}, None),
        ('{"a": ["b"], "b": ["a", "c"], "c": []}', {}, None),
        ('[{"from": "a", "to": "b"}, {"from": "b", "to": "c"}]', {}, None),
        ('{"edges": [["a", "b", NaN], ["b", "c", 1]]}', {}, None),
        ('{"edges": [["a", "b"], ["b", "c"]], "weights": [1, 2, 3]}', {}, "'weights' was not used"),
        (workbook(edges=[[None, "from", "to"], [None, "a", "b"], [None, "b", "c"]]), {}, None),
    ],
    ids=lambda value: "workbook" if isinstance(value, bytes) else None,
)
def test_a_path(load, content, options, message):
    with told(message):
        assert shape(load(content, **options).graph) == (set("abc"), edges("ab", "bc"))


@pytest.mark.parametrize(
    "content",
    [
        "p edge 3 2\ne 1 2\ne 2 3\n",
        "3 2\n2\n1 3\n2\n",
        "3 2\n1 2 1\n2 3 1\n",
        "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n",
    ],
)
def test_a_remark_below_counted_data(load, content):
    with told("'best set = { 1, 3 }' follows the data"):
        found = load(f"{content}\nbest set = {{ 1, 3 }}\n")
    assert shape(found.graph) == ({1, 2, 3}, edges((1, 2), (2, 3)))


def dimod_file(model):
    with model.to_file() as file:
        return file.read()


MODEL = dimod.BQM({0: -2, 1: -3, 2: -1}, {(0, 1): 4, (0, 2): 1, (1, 2): 5}, 0, "BINARY")
TERMS = "0 0 -2\n0 1 4\n0 2 1\n1 1 -3\n1 2 5\n2 2 -1\n"
HALVES = "0 0 -2\n0 1 2\n0 2 0.5\n1 1 -3\n1 2 2.5\n2 2 -1\n"


@pytest.mark.parametrize(
    ("content", "options", "offset", "message"),
    [
        ("-2,,\n4,-3,\n1,5,-1\n", {}, 0, "blank triangle.*counted once"),
        ("-2,4,1\n,-3,5\n,,-1\n", {"couplings": "once"}, 0, None),
        ("-2 2 0.5\n-3 2.5\n-1\n", {"couplings": "twice"}, 0, None),
        ("-2\n4 -3\n1 5 -1\n", {"couplings": "once"}, 0, None),
        (",0,1,2\n0,-2,,\n1,4,-3,\n2,1,5,-1\n", {"couplings": "once"}, 0, None),
        ("[[-2, 4, 1], [0, -3, 5], [0, 0, -1]]", {}, 0, None),
        ('{"Q": [[-2, 4, 1], [0, -3, 5], [0, 0, -1]], "offset": 7}', {}, 7, None),
        (json.dumps({str(key): c for key, c in MODEL.to_qubo()[0].items()}), {}, 0, None),
        (json.dumps((MODEL + 1.5).to_serializable()), {"problem": None}, 1.5, None),
        (dimod_file(MODEL + 1.5), {"problem": None}, 1.5, None),
        (TERMS, {"problem": None}, 0, "read as a QUBO"),
        ("# offset = -2.5\n" + TERMS, {}, -2.5, None),
        ("# To be maximised\n" + TERMS, {}, 0, "line 1: the model was minimised"),
        ("# ObjectiveOffset 10\n# Vars Non-zeros\n3 6\n" + HALVES, {"problem": None}, 10, None),
        ("3\n" + HALVES, {"format": "rudy"}, 0, "size alone.*counted twice"),
        ("3\n" + TERMS, {"couplings": "once", "format": "rudy"}, 0, None),
    ],
    ids=lambda value: "binary" if isinstance(value, bytes) else None,
)
def test_one_qubo(load, content, options, offset, message):
    with told(message):
        problem = load(content, **{"problem": "qubo"} | options)
    for sample, energy in dimod.ExactSolver().sample(MODEL).data(["sample", "energy"]):
        assert problem.value(sample) == energy + offset


def test_three_terms_are_no_matrix(load):
    terms = "1,1,-4\n0,1,2\n0,0,-3\n"
    assert load(f"i,j,q\n{terms}", problem="qubo").value({0: 1, 1: 1}) == -5
    with told("format='matrix' or format='edgelist'"):
        load(terms, problem="qubo")


def test_the_option_that_a_warning_names_settles_it(load):
    content = "4 5\n1 2\n1 3\n2 3\n2 4\n3 4\n"
    with told("format='rudy' or format='edgelist'"):
        load(content)
    assert [len(load(content, format=name).graph) for name in ("rudy", "edgelist")] == [4, 5]
    content = 'name,x,y,"bid, in €"\na,0,0,4\nb,3,0,30\n'
    with told("column 'bid, in €'") as caught:
        load(content, radius=1)
    columns = re.search("columns='(.*?)'", str(caught[0].message))[1]
    assert weights(load(content, radius=1, columns=columns)) == {"a": None, "b": None}
    assert weights(load(content, radius=1, columns="weight=bid, in €")) == {"a": 4, "b": 30}


def test_clauses_without_a_header_or_a_hard_one(load):
    with told("read as clauses.*format='edgelist'"):
        assert load("3 1 0\n2 2 0\n5 3 0\n").value({1: True, 2: False, 3: True}) == 8


def test_attributes_that_are_not_used(load):
    content = (
        "graph [ node [ id 1 cost 5 ] node [ id 2 cost 7 ]\nedge [ source 1 target 2 weight NAN ] ]"
    )
    with told("columns='weight=cost'"):
        assert weights(load(content)) == {1: None, 2: None}
    assert weights(load(content, columns="weight=cost")) == {1: 5, 2: 7}
    with pytest.raises(InputError, match="line 2: the weight of edge"):
        load(content, problem="maxcut")


def test_a_named_encoding(load):
    assert list(load("Łódź,Plzeň\n".encode("cp1250"), encoding="cp1250").graph) == ["Łódź", "Plzeň"]
    assert list(load("a,b\n".encode("utf-16-le"), encoding="utf-16-le").graph) == ["a", "b"]
    big_endian = "\ufeffa,b\n".encode("utf-16-be")
    assert list(load(big_endian, encoding="utf-16").graph) == ["a", "b"]


def test_weights_end_in_a_total_or_fill_a_second_sheet(load, tmp_path):
    (path := tmp_path / "gains").write_text(
        "town,gain,area\na,4.5,1\nb,9,1\nZusammen,13.5,2\nMean,6.75,1\n"
    )
    with told("line [45]: .*row of sums"):
        assert weights(load("a b\n", weights=path, columns="weight=gain")) == {"a": 4.5, "b": 9}
    gains = [["name", "weight"], ["a", 4.5], ["b", 9]]
    path.write_bytes(workbook(edges=[["from", "to"], ["a", "b"]], gains=gains))
    assert weights(read(path, weights=path)) == {"a": 4.5, "b": 9}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (HEAD + "a,0,0,950\nb,1,0,1.250\n", {"radius": 1}, "line 3: '1.250'.*decimal=','"),
        ("a;b;950\nb;c;1,255\n", {}, "line 2: '1,255' is ambiguous"),
        ("from,to\na,b\n\nname,weight\na,3\nb,9\n", {}, "line 4: a second table"),
        ("a,b\nb,c\n\nTowns\ntown,gain\na,3\nb,9\n", {}, "line 4: a second table"),
        ("town,gain\na,3\nb,9\n\nfrom,to\na,b\n", {}, "line 5: a second table"),
        (",,\n1,,\n0,1,\n", {}, "the matrix has 2 rows"),
        ('id,road1,road2,at\n1,Quay,Hill,"50.001, 8.002"\n', {}, "table of points"),
        ("from,to,,name,weight\na,b,,a,3\n,,,b,9\n", {}, "line 1: a second table"),
        ('id;street;place\n1;Mill Lane;"50.001, 8.002"\n', {}, "table of points"),
        ("T\nQBN\nmaximize\n3 # variables\n2 1 -8\n", {}, "QPLIB is not read"),
        (b"15\np edge 3 1\n\x00\x80\x40", {}, "Binary DIMACS is not read"),
        ("{(0, 0): -1, (0, 1): 2}\n", {}, "Python literal is not read"),
        ('{"h": [1, 2], "J": [[0, 1], [0, 0]]}', {}, "'J' may be a matrix"),
        ('{"A": [1, 2], "B": [[0, 1], [0, 0]]}', {}, "no graph, table or matrix"),
        ('{"edges": [[0, 1]], "edges": [[1, 2]]}', {}, "'edges' is repeated"),
        ("4 3\n1 2 1\n2 3\n3 4 1\n", {}, "line 3: every edge"),
        ("a,b\n", {"columns": "source=From,target=To"}, "no header has the columns"),
        ("a,b\n", {"columns": "sorce,target"}, "Did you mean 'source'"),
        ("a,b\n", {"sheet": "one"}, "no workbook"),
        ("a,b\n", {"encoding": "klingon"}, "the name of one"),
        (b"\xe9,b\n", {"encoding": "utf-8"}, "not valid utf-8"),
    ],
)
def test_what_is_refused(load, content, options, message):
    with pytest.raises(InputError, match=message):
        load(content, **options)


@pytest.mark.parametrize(
    ("comment", "offset", "message"),
    [
        ("offset: 3.5 (add it to each energy)", 3.5, None),
        ("n=3, offset=-3, seed=1", -3, None),
        ("vartype=BINARY offset=3.5", 3.5, None),
        ("The constant term is 1e2.", 100, None),
        ("penalty constant 10", 0, "line 1: '10' was not used"),
        ("offset = 1\n# offset = 2", 1, "line 2: '2' was not used"),
    ],
)
def test_an_offset_in_a_comment_is_used_or_named(load, comment, offset, message):
    with told(message):
        assert load(f"# {comment}\n{TERMS}", problem="qubo").offset == offset


@pytest.mark.parametrize(
    ("content", "problem", "message"),
    [
        ('{"Q": [[-1, 4], [0, -2]], "sense": "max"}', "qubo", "'sense' was not used"),
        ('{"Q": [[-1, 4], [0, -2]], "maximize": true}', "qubo", "'maximize' was not used"),
        ('{"Q": [[-1, 4], [0, -2]], "name": "two"}', "qubo", None),
        ('{"edges": [[0, 1]], "n": 5}', "mwis", "'n' was not used"),
        ('{"edges": [[0, 1]], "n": 2, "m": 1}', "mwis", None),
        ('{"edges": [{"from": 0, "to": 1, "cost": 5}]}', "maxcut", "'cost' was not used"),
        ('{"edges": [{"from": 0, "to": 1, "cost": 5}]}', "mwis", None),
        ("0 1 {'cost': 5}\n", "maxcut", "line 1: .*'cost' was not used"),
    ],
)
def test_a_key_that_could_change_the_problem_is_named(load, content, problem, message):
    with told(message):
        found = load(content, problem=problem)
    assert list(found.variables if problem == "qubo" else found.graph) == [0, 1]


@pytest.mark.parametrize(
    ("content", "count", "message"),
    [
        ("0,1\n0.0,0.0\n1.0,0.0\n5.0,0.0\n", 3, "'0,1' was read as a header"),
        ("0,1\n0,0\n1,0\n5,0\n", 4, "not as pandas' header"),
        ("0 0 7\n1 0 4\n2 0 9\n", 3, "not as the x of"),
        ("1,2,3\n2,3,1\n3,4,5\n4,5,2\n", 4, "not as the x of"),
    ],
)
def test_points_without_names_for_their_columns(load, content, count, message):
    with told(message):
        assert len(load(content, radius=2).graph) == count


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ([[None, *"abc"], ["a", 0, "=1+1", 0], ["b", 1, 0, 1], ["c", 0, 1, 0]], {}),
        ([[-1, None, 2], [None, "=A1", 1], [2, 1, -1]], {"problem": "qubo"}),
        ([["from", "to"], ["c", "=B3"], ["a", "b"]], {}),
        ([["from", "to", "weight"], ["a", "b", "=1+1"], ["b", "c", "=2"]], {"problem": "maxcut"}),
        ([[1, 2, 5], [2, 3, "=C1"], [3, 4, 5], [4, 5, 1]], {"problem": "maxcut"}),
        ([MASTS[0], ["a", 0, 0, "=1+1"]], {"radius": 1}),
    ],
)
def test_an_uncalculated_formula_that_is_needed_is_refused(load, rows, options):
    for content in (workbook(data=rows), with_results(workbook(data=rows), b"0")):
        with pytest.raises(InputError, match=r"row 2: the formula '=.*' was never calculated"):
            load(content, **options)


def with_results(content, result):
    """The workbook with this result for each formula. XlsxWriter gives each the result 0."""
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%s</v>" % result, old.read(name)))
    return file.getvalue()


def test_a_formula_that_is_calculated_or_not_needed(load):
    content = workbook(data=[["from", "to", "weight"], ["a", "b", "=3+4"]])
    assert load(with_results(content, b"7"), problem="maxcut").value({"a"}) == 7
    with told("row 2: the formula '=3.4' was never calculated, and was not used"):
        assert shape(load(content).graph) == (set("ab"), edges("ab"))
    with told("row 5: "):
        content = workbook(masts=[*MASTS, ["Total", None, None, "=SUM(D2:D4)"]])
        assert weights(load(content, radius=2)) == WEIGHTS
    model = load(workbook(matrix=[[-1, None, 2], [None, -1, 1], [2, 1, -1]]), problem="qubo")
    assert model.value({0: 1, 1: 1, 2: 0}) == -2


def test_a_workbook_may_have_comments(load):
    content = workbook(edges=[["# From the survey"], [1, 2], [2, 3], ["# The end"]])
    assert shape(load(content).graph) == ({1, 2, 3}, edges((1, 2), (2, 3)))


def test_an_error_in_a_workbook_is_named(load):
    square = [[None, *"abc"], ["a", None, "#REF!", "#N/A"], ["b", None, None, 1], ["c"]]
    with told("row 2: the error #REF! was read as blank, like 1 more"):
        assert shape(load(workbook(matrix=square)).graph) == (set("abc"), edges("bc"))
    square[1][2:] = [1]
    assert shape(load(workbook(matrix=square)).graph) == (set("abc"), edges("ab", "bc"))
    with pytest.raises(InputError, match="row 5: the error #DIV/0!"):
        load(workbook(masts=[*MASTS, ["d", "#DIV/0!", 0, 1]]), radius=2)


def system(name):
    return {"type": "name", "properties": {"name": name}}


def collection(features, crs=None):
    return json.dumps({"type": "FeatureCollection", "crs": crs, "features": features})


@pytest.mark.parametrize(
    ("crs", "y", "options", "pairs", "message"),
    [
        (system("urn:ogc:def:crs:EPSG::2154"), 6_860_000, {}, [(0, 1)], None),
        ({"type": "EPSG", "properties": {"code": 3857}}, 6_250_000, {}, [(0, 1)], None),
        (system("EPSG:3857"), 0, {}, [(0, 1)], "may be in degrees.*longitude=x,latitude=y"),
        (system("EPSG:3857"), 0, {"columns": "x=x,y=y"}, [(0, 1)], None),
        (system("EPSG:9782"), 0, {"columns": "longitude=x,latitude=y"}, [], None),
        (system("urn:ogc:def:crs:OGC:1.3:CRS84"), 0, {}, [], None),
        (system("EPSG:4258"), 0, {}, [], None),
        (None, 0, {}, [], None),
    ],
)
def test_geojson_is_read_in_its_reference_system(load, crs, y, options, pairs, message):
    features = [feature(x, y) for x in (0, 1, 5)]
    as_postgis = [f | {"geometry": f["geometry"] | {"crs": crs}} for f in features]
    for content in (collection(features, crs), collection(as_postgis)):
        with told(message):
            assert shape(load(content, radius=2, **options).graph) == ({0, 1, 2}, edges(*pairs))


def test_a_property_that_equals_a_coordinate_by_chance_is_kept(load):
    features = [feature(1, 0, id=1, bid=1), feature(2, 0, id=2, bid=2)]
    assert weights(load(collection(features), radius=1, columns="weight=bid")) == {1: 1, 2: 2}
    features = [feature(1, 0, site_id=1), feature(2, 0, site_id=7)]
    assert list(load(collection(features), radius=1).graph) == [1, 7]


def test_a_superscript_is_not_taken_for_an_integer(load):
    content = json.dumps({"nodes": [{"id": "²"}, {"id": "1"}], "edges": [["²", "1"]]})
    assert list(load(content).graph) == ["²", "1"]
    with pytest.raises(InputError, match="'²' is not a finite number"):
        load("source,target,weight\na,b,1.250\nb,c,²\n", problem="maxcut")


def test_a_weight_beside_a_features_properties_is_used(load):
    inside = feature(1, 0, name="b")
    inside["geometry"]["weight"] = 7
    features = [feature(0, 0, name="a") | {"weight": 9}, inside]
    assert weights(load(collection(features), radius=1)) == {"a": 9, "b": 7}
    with pytest.raises(InputError, match="two values for 'weight'"):
        load(collection([feature(0, 0, weight=1) | {"weight": 9}]), radius=1)
    with told("'weights' was not used"):
        load(json.dumps(json.loads(collection([feature(0, 0)])) | {"weights": [3]}), radius=1)


def test_points_in_two_reference_systems_are_refused(load):
    with pytest.raises(InputError, match="differ in their 'crs'"):
        load(collection([feature(0, 0), feature(1, 0) | {"crs": system("EPSG:2154")}]), radius=2)


@pytest.mark.parametrize("rows", ["a,b c,d", "a,b", "M9,M10 M11,M12", "Hill,Mill Quay,Port"])
def test_an_unknown_header_above_disjoint_edges(load, rows):
    pairs = [row.split(",") for row in rows.split()]
    content = "\n".join(rows.split())
    assert shape(load(content).graph)[1] == edges(*pairs)
    with told("line 1: 'mast,rival' was read as data.*columns='source=mast,target=rival'"):
        assert shape(load(f"mast,rival\n{content}").graph)[1] == edges(("mast", "rival"), *pairs)
    found = load(f"mast,rival\n{content}", columns="source=mast,target=rival")
    assert shape(found.graph)[1] == edges(*pairs)


def test_a_symmetric_square_may_be_three_edges(load):
    content = "0,2,3\n2,0,5\n3,5,0\n"
    for problem in ("maxcut", "qubo"):
        with told("read as a matrix.*format='matrix' or format='edgelist'"):
            load(content, problem=problem)
    for name, value in (("matrix", 20), ("edgelist", 8)):
        model = load(content, problem="qubo", format=name)
        assert model.value(dict.fromkeys(model.variables, 1)) == value
    for plain in ("0,1,1\n1,0,1\n1,1,0\n", "0,0.5,2\n0.5,0,3\n2,3,0\n", f"a,b,c\n{content}"):
        assert load(plain, problem="maxcut").graph.number_of_edges() == 3
