"""Edge lists, matrices, points and vertex weights, as programs and people write them."""

import io
import itertools
import math
import random
from ast import literal_eval

import networkx as nx
import pytest
from support.sample_files import edges, shape, told

from pulser_tlsg import InputError, TLSGWarning, read

pytestmark = pytest.mark.filterwarnings("ignore:.*weighs the edges")


def weighted_edges(problem):
    return list(problem.graph.edges(data="weight"))


@pytest.mark.parametrize(
    "content",
    [
        "Ann Bob 1.5\nBob Cy 2\n",
        "Ann Bob 1,5\nBob Cy 2\n",
        "Ann Bob 1.5  # near\nBob Cy 2\n",
        "Ann Bob {'weight': 1.5, 'kind': 'a, b'}\nBob Cy {'weight': np.int64(2)}\n",
        "Ann,Bob,{'weight': 1.5}\nBob,Cy,{'weight': 2}\n",
        "Ann|Bob|1.5\nBob|Cy|2\n",
        "Ann, Bob, 1.5\nBob,\tCy,\t2\n",
        "Ann\t\tBob\t1.5\nBob\tCy\t\t2\n",
        "Person,Friend,Weight\nAnn,Bob,1.5\nBob,Cy,2\n",
        "WEIGHT;TARGET;SOURCE\n1,5;Bob;Ann\n2;Cy;Bob\n",
        "sep=;\nFriends;;\n;;\nSource;Target;Weight\nAnn;Bob;1,50\n;;\nBob;Cy;2\n",
        'Friends, 2026\n\n"source","target","weight"\n"Ann","Bob","1,5"\n"Bob","Cy","2"\n',
        ",source,target,weight\n0,Ann,Bob,1.5\n1,Bob,Cy,2\n",
        ",,\n,from,to,weight\n,Ann,Bob,1.5\n,Bob,Cy,2\n",
        '"from" "to" "weight"\n"1" "Ann" "Bob" 1.5\n"2" "Bob" "Cy" 2\n',
        'Source,Target,Type,Id,Label,Weight\nAnn,Bob,Undirected,0,"a\nb",1.5\nBob,Cy,Undirected,1,,2\n',
        "node1,node2,weight\nAnn,Bob,1.5\nnode1,node2,weight\nBob,Cy,2\n",
        ",Ann,Bob,Cy\nAnn,,1.5,\nBob,1.5,,2\nCy,,2,\n",
        "Ann;Bob;Cy\n0;1,5;0\n0;0;2\n0;0;0\n",
        "Ann Bob Cy\nCy 0 2 0\nAnn 0 1.5 0\nBob 1.5 0 2\n",
        "  source target  weight\n0    Ann    Bob     1.5\n1    Bob     Cy     2.0\n",
        "| from | to | weight |\n|:---|---|---:|\n| Ann | Bob | 1.5 |\n| Bob | Cy | 2 |\n",
        "Ann 0 1.5 0\nBob 1.5 0 2\nCy 0 2 0\n",
    ],
)
def test_spellings_of_one_weighted_path(load, content):
    problem = load(content)
    assert weighted_edges(problem) == [("Ann", "Bob", 1.5), ("Bob", "Cy", 2)]
    assert problem.value({"Ann", "Cy"}) == 2


@pytest.mark.parametrize(
    ("content", "pairs"),
    [
        ("1 01\n01 2\n", [("1", "01"), ("01", "2")]),
        ("u v\n1 2\n", [(1, 2)]),
        ("left right\n1 2\n", [(1, 2)]),
        ("Sender,Empfänger\n1,2\n", [(1, 2)]),
        ("a b\nc d\n", ["ab", "cd"]),
        ("u v\nv w\n", ["uv", "vw"]),
        ("x y 1\ny z 2\n", ["xy", "yz"]),
        ("c d\np q\ne f\n", ["cd", "pq", "ef"]),
        ("v1 v2\nv3 v4\n", [("v1", "v2"), ("v3", "v4")]),
        ('"New York" Rome\nRome O\'Hare\n', [("New York", "Rome"), ("Rome", "O'Hare")]),
        ("New York\tSan Jose, CA\n", [("New York", "San Jose, CA")]),
        ("(0, 0) (0, 1) {}\n", [("(0, 0)", "(0, 1)")]),
        ("source,target\n1,2.0\n2,3.0\n", [(1, 2), (2, 3)]),
        ("99999 1e+05\n100000 7\n", [(99999, 100000), (100000, 7)]),
        ("```text\na b\n```\n", ["ab"]),
        (
            "from,to,weight,id\n1,2,1,7\n2,3,1,7\n3,4,1,7\n4,1,1,7\n",
            [(1, 2), (2, 3), (3, 4), (4, 1)],
        ),
        ("x1,x2,x3\n0,1,0\n1,0,1\n0,1,0\n", [("x1", "x2"), ("x2", "x3")]),
        ("Distances from town to town\n0 1 0\n1 0 1\n0 1 0\n", [(0, 1), (1, 2)]),
        ("0,1,2\n0,1,0\n1,0,1\n0,1,0\n", [(0, 1), (1, 2)]),
        (",0,1\n0,7,8\n1,8,9\n2,9,7\n", [(7, 8), (8, 9), (9, 7)]),
        (
            "   source  target  weight\n0 0 1 2.0\n1 0 3 1.0\n2 1 2 0.5\n3 2 3 3.0\n",
            [(0, 1), (0, 3), (1, 2), (2, 3)],
        ),
        ("0,1,5\n1,2,4\n2,3,4\n3,0,1\n", [(0, 1), (1, 2), (2, 3), (3, 0)]),
        ("a b {}\nc d {'weight': 3}\n", ["ab", "cd"]),
        ("Conflict graph of 2026\nAnn Bob\nBob Cy\n", [("Ann", "Bob"), ("Bob", "Cy")]),
        ("u,v\na,b\n", ["ab"]),
        ("u,v,weight\nu,v,3\n", ["uv"]),
        ("A1 A2\nB1 B2\n", [("A1", "A2"), ("B1", "B2")]),
        ("# weight,source,target\n9,2,3\n", [(2, 3)]),
        ("1: 2 3\n2: 1\n3: 1\n", [(1, 2), (1, 3)]),
        ("0 1\n1 2\n", [(0, 1), (1, 2)]),
        ("0,1\n1,2\n2,0\n", [(0, 1), (1, 2), (2, 0)]),
        ("1 2 3\n2 3 4\n3 4 5\n", [(1, 2), (2, 3), (3, 4)]),
        ("1 2\n2 1\n", [(1, 2)]),
        (",1,0,0\n1,,1,0\n0,1,,1\n0,0,1,\n", [(0, 1), (1, 2), (2, 3)]),
        ("from,to,weight\n1,2,\n1,3,2\n2,3,2\n", [(1, 2), (1, 3), (2, 3)]),
        ("0 1 1\n1 0 0\n1 0 0\n", [(0, 1), (0, 2)]),
        ("3\n011\n100\n100\n", [(0, 1), (0, 2)]),
        ("3 2\n1 2\n2 3\n", [(1, 2), (2, 3)]),
        ("3\n2\n0 1\n1 2\n", [(0, 1), (1, 2)]),
        ("% sym weighted\n1 2 1 1700000000\n2 3 1 1700000001\n", [(1, 2), (2, 3)]),
        ("% bip unweighted\n1 1\n2 1\n", [("L1", "R1"), ("L2", "R1")]),
    ],
)
def test_edges_are_told_from_headers_and_matrices(load, content, pairs):
    assert shape(load(content).graph) == shape(nx.Graph(map(tuple, pairs)))


@pytest.mark.parametrize("comment", ["# Nodes: 4 Edges: 1", "% sym unweighted\n% 1 4 4"])
def test_announced_vertices_survive(load, comment):
    assert shape(load(f"{comment}\n1\t3\n").graph) == ({1, 2, 3, 4}, edges((1, 3)))


def test_random_edge_lists_from_networkx(load):
    rng = random.Random(0)
    for seed in range(400):
        graph = nx.gnm_random_graph(rng.randint(2, 6), rng.randint(1, 7), seed=seed)
        graph.remove_nodes_from(list(nx.isolates(graph)))
        graph = nx.relabel_nodes(graph, rng.choice([int, lambda v: v + 1, "abcdef".__getitem__]))
        nx.set_edge_attributes(graph, {e: rng.randint(1, 4) for e in graph.edges}, "weight")
        file = io.BytesIO()
        data = rng.choice([True, False, ["weight"]])
        nx.write_edgelist(graph, file, delimiter=rng.choice(" \t,;"), data=data)
        assert shape(load(file.getvalue()).graph) == shape(graph), file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("5 2\n1 2\n2 3\n", "line 1: this was read as a line of sizes.*may be a list of edges"),
        ("Person,Friend\nAnn,Bob\nBob,Cy\n", "line 1: 'Person,Friend' was read as data"),
        ("1 2\n2 3\n3 4\nEdges 3\n", "line 4: 'Edges' was read as a vertex"),
        ("# Nodes: 3 Edges: 1\n10 20\n", "announces 3 vertices"),
        ("from,to\nAnn,Bob\nbob,Cy\n", "line 3: 'bob' .*also 'Bob'"),
        ("from,to\nAnn,Bob\nBob.,Cy\n", "line 3: 'Bob.' .*also 'Bob'"),
        ("1 2\n2 3\n３ 4\n", "line 3: '３' was read as a vertex"),
        ("1 2.5\n3 4\n5 6\n", "line 1: '2.5' was read as a vertex"),
        ("Report\nAnn,Bob\nBob,Cy\n", "line 1: 'Report' was read as a name"),
        ("Report\nAnn,Bob,2\nBob,Cy,3\n", "line 1: 'Report' was skipped as a remark"),
        ("source,target\nsource,sink\n", "line 1: 'source,target' was read as a header"),
        ("Conflict graph\nAnn,Bob\n", "line 1: 'Conflict graph' was skipped as a remark"),
        ("id,a,b\n1,7,8\n2,8,9\n", "line 1: .*columns='source=id,target=a'"),
        ("0,5,6\n1,6,7\n2,7,8\n3,5,8\n", "line 1: the first column counts the rows"),
        ("0,1\n2,3\n3,4\n", "line 1: '0,1' was read as data"),
        ("a,b\nb c\nd,a\n", "line 2: 'b c' was read as a name"),
        ("Source,Target,Type\na,b,Directed\n", "directions"),
    ],
)
def test_a_guess_is_said(load, content, message):
    with pytest.warns(TLSGWarning, match=message):
        load(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('from,to,weight\na,b,"1,234"\n', "line 2: '1,234' is ambiguous"),
        ("from;to;weight\na;b;0,5\nb;c;1.234\n", "line 3: '1.234' is ambiguous"),
        ("from,to,weight\na,b,1,5\n", "line 2: there are 4 cells"),
        ("from,to,weight\na,b,heavy\n", "line 2: 'heavy' is not a finite number"),
        ("from,to,weight\na,,2\n", "line 2: an end of the edge is missing"),
        ('from,to\n"a,b\nb,c\n', "line 2: a quote"),
        ("a b\nNew York b\n", "line 2.*Quote names"),
        ("0 1 2\n1 2\n2 0\n", "line 1.*weight or a neighbour"),
        ("1,2\n#N/A,3\n", "line 2: #N/A is a spreadsheet's error"),
        ("edges:\n  - [a, b]\n  - [b, c]\n", "YAML is not read"),
        ("1 Ann\n2 Bob\n3 Cy\n#\n1 2\n2 3\n", "Trivial Graph Format is not read"),
        ("from,to\n", "line 1: there is a header, but no edges"),
        ("a->b\nb->c\n", "line 1: there are no edges"),
        ("city,weight\nOslo,5\nRome,7\n", "line 1.*goes in weights"),
        (",a,b,c,d\na,0,1,0,0\nb,1,0,0,0\nc,0,0,0,0\ne,0,0,0,0\n", "needs the same names"),
        ("1,2\n2 3\n3,4\n", "line 2: only ',' may separate"),
        ("1 -> 2\n2 -> 3\n", "line 1: '1 -> 2' is not"),
        ("a b n/a\nc d 4\n", "line 1: 'a b n/a' is not"),
        ("source,target\n1,2,3\n2,3,4\n", "line 2: there are 3 cells"),
        ("3 2\n2 3\n1\n2\n", "line 2: vertex 1 lists 3"),
        ("id,weight\n1,5\n2,7\n", "line 1.*goes in weights"),
        ("0 1 0 0\n1 0 1\n0 1 0 1\n0 0 1 0\n", "line 2: the matrix has 4 rows"),
        ("0 1 0 0\n1 0 x 0\n0 1 0 1\n0 0 1 0\n", "line 2: 'x' is not a finite number"),
        ("name,x,y\na,0,0\nb,1,1\n", "Pass radius"),
        ("x,y\n0,0\n1,1\n", "Pass radius"),
    ],
)
def test_what_is_ambiguous_is_refused(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.parametrize(
    "content",
    [
        "name,x,y,weight\nA,0.1,0,2\nB,0.4,0,3\nC,0.8,0,4\n",
        "Masts\n\nWeight (kW);Y [m];X [m];Site\n2;0;0,1;A\n3;0;0,4;B\n4;0;0,8;C\n",
        "# name x y weight\nA 0.1 0 2\nB 0.4 0 3\nC 0.8 0 4\n",
        "A 0.1 0 2\nB 0.4 0 3\nC 0.8 0 4\n",
    ],
)
def test_points_conflict_up_to_the_radius_itself(load, content):
    problem = load(content, radius=0.3)
    assert shape(problem.graph) == (set("ABC"), edges("AB"))
    assert problem.graph.nodes["C"] == {"weight": 4, "pos": (0.8, 0)}
    assert problem.reduction.nodes["C"]["pos"] == (0.8, 0)


def test_latitudes_against_the_haversine_formula(load):
    rng = random.Random(0)
    places = [(rng.uniform(58, 62), (rng.uniform(176, 184) + 180) % 360 - 180) for _ in range(40)]

    def km(a, b):
        (north, east), (other_north, other_east) = map(math.radians, a), map(math.radians, b)
        across = math.cos(north) * math.cos(other_north) * math.sin((east - other_east) / 2) ** 2
        return 2 * 6371 * math.asin(math.sqrt(math.sin((north - other_north) / 2) ** 2 + across))

    text = "id,lat,lng\n" + "".join(f"{k},{a},{b}\n" for k, (a, b) in enumerate(places))
    graph = load(text, radius=100).graph
    for i, j in itertools.combinations(range(40), 2):
        distance = km(places[i], places[j])
        assert graph.has_edge(i, j) == (distance <= 100)
        on_map = math.dist(graph.nodes[i]["pos"], graph.nodes[j]["pos"])
        assert on_map == pytest.approx(distance, rel=0.08)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,x,y\na,0,0\na,1,1\n", "line 3: each point needs a name of its own"),
        ("name,x,y\na,0\n", "line 2: '' is not a finite number"),
        ("name,lat,lon\na,120,45\n", "line 2.*swapped"),
        ("0.5 2 3\n4 5 6\n", "ambiguous"),
        ("source,target\na,b\n", "needs a table of points"),
        ("p edge 1 0\n", "applies only to points"),
    ],
)
def test_bad_points(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content, radius=1)


def test_an_unused_column_of_numbers_is_named(load):
    with pytest.warns(TLSGWarning, match="no use was made of the column 'people'"):
        assert load("name,x,y,people\na,0,0,70\n", radius=1).value({"a"}) == 1


@pytest.fixture
def weigh(load, tmp_path):
    def weigh(weights, graph="p edge 3 1\ne 1 2\n", **options):
        (tmp_path / "weights").write_text(weights)
        problem = load(graph, weights=tmp_path / "weights", **options)
        return dict(problem.graph.nodes(data="weight"))

    return weigh


@pytest.mark.parametrize(
    "content",
    [
        "3 7\n1 5\n2 0.5\n",
        "5\n0.5\n7\n",
        "weight\n5\n0,5\n7\n",
        "5 0.5 7\n",
        "Gains of 2026\nNode;Gain\n1;5\n2;0,5\n3;7\n",
        "Weight,Label,Id\n5,a,1\n0.5,b,2\n7,c,3\n",
        ",0\n1,5\n2,0.5\n3,7\n",
        "n 1 5\nn 2 0.5\nn 3 7\n",
        '{"1": 5, "2": 0.5, "3": 7}',
        "[5, 0.5, 7]",
    ],
)
def test_vertex_weights_from_a_file(weigh, content):
    assert weigh(content) == {1: 5, 2: 0.5, 3: 7}


def test_weights_add_an_edge_lists_isolated_vertices(weigh):
    with pytest.warns(TLSGWarning, match="isolated vertices: 1, such as 'c'"):
        assert weigh("a 1\nb 2\nc 3\n", "a b\n") == {"a": 1, "b": 2, "c": 3}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["1 5\n2 5\n"], "no weight for 1 of the 3 vertices, such as 3"),
        (["0 5\n1 5\n2 5\n"], "line 1: '0' is not a vertex"),
        (["1 5\n1 6\n"], "line 2: '1' already has"),
        (["vertex,weight\n1,\n2,\n3,\n"], "line 2: "),
        (["5\n6\n"], "2 weights for 3 vertices"),
        (["5\n6\n", "a b\n"], "Put a name before each weight"),
        (["5\n", "p edge 1 0\nn 1 2\n"], "weights of its own"),
    ],
)
def test_bad_weights(weigh, arguments, message):
    with pytest.raises(InputError, match=message):
        weigh(*arguments)


@pytest.mark.filterwarnings("error")
def test_a_weight_column_that_the_default_problem_ignores_warns(tmp_path):
    (graph := tmp_path / "edges.csv").write_text("source,target,weight\nA,B,3\nB,C,9\n")
    (weights := tmp_path / "weights.csv").write_text("name,weight\nA,1\nB,5\nC,1\n")
    with pytest.warns(TLSGWarning, match="weighs the edges.*weights.*maxcut"):
        assert read(graph).value({"B"}) == 1
    assert read(graph, problem="mwis").value({"B"}) == 1
    assert read(graph, weights=weights).value({"B"}) == 5


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (
            "source,target,source_weight,target_weight\nann,bob,2,7\n",
            "column 'source_weight', 'target_weight'",
        ),
        ("Person,Score\nann,2\nbob,7\ncy,4\n", "each name has one number"),
    ],
)
def test_vertex_weights_among_edges_are_pointed_out(tmp_path, text, warning):
    (tmp_path / "table.csv").write_text(text)
    with pytest.warns(TLSGWarning, match=f"{warning}.*(weights|columns)"):
        read(tmp_path / "table.csv")


def test_a_table_of_values_is_no_graph(tmp_path):
    (tmp_path / "table.csv").write_text("Person,Value\nann,2\nbob,7\n")
    with pytest.raises(InputError, match="goes in weights"):
        read(tmp_path / "table.csv")


@pytest.mark.parametrize(
    ("content", "pairs", "rival"),
    [
        ("3 3 2\n1 2 1\n2 3 1\n", [(1, 2), (2, 3)], None),
        ("3 3\n1 2 1\n1 3 1\n2 3 1\n", [(1, 2), (1, 3), (2, 3)], None),
        ("0 1 1\n1 2 1\n2 3 1\n", [(0, 1), (1, 2), (2, 3)], None),
        ("0 1 0\n0 0 1\n1 0 0\n", [(0, 1), (1, 2), (2, 0)], "directed"),
        ("1 2 5\n2 1 5\n2 3 4\n", [(1, 2), (2, 3)], "may be a matrix"),
    ],
)
def test_the_order_of_precedence(load, content, pairs, rival):
    with told(rival):
        assert shape(load(content, problem="mwis").graph)[1] == edges(*pairs)


@pytest.mark.parametrize("delimiter", [" ", "\t", ",", " ; "])
@pytest.mark.parametrize("name", [int, "v{}".format])
def test_a_long_table_is_split_as_a_short_one_is(load, delimiter, name):
    graph = nx.relabel_nodes(nx.gnm_random_graph(90, 400, seed=0), name)
    graph.add_node(name(90))
    rows = [(u, v, k / 4) for k, (u, v) in enumerate(graph.edges)]
    lines = [delimiter.join(map(str, row)) for row in [*rows, [name(90)]]]
    for extra in ([], [""], ["# a remark"]):
        found = load("\n".join(lines[:300] + extra + lines[300:]), problem="maxcut").graph
        assert shape(found) == shape(graph)
        assert all(found.edges[u, v]["weight"] == weight for u, v, weight in rows)
    lines[350] = delimiter.join(map(str, [*rows[350][:2], "heavy"]))
    with pytest.raises(InputError, match="line 351: "):
        load("\n".join(lines))


@pytest.mark.parametrize("weights", [[""], ["1", "1.0", "2.5"]])
def test_a_long_list_gives_the_graph_of_networkx_in_its_order(load, weights):
    rng = random.Random(0)
    pairs = rng.sample(list(itertools.combinations(range(40), 2)), 300)
    rows = [(*rng.sample(pair, 2), rng.choice(weights)) for pair in pairs]
    expected = nx.Graph()
    for u, v, weight in rows:
        expected.add_edge(u, v, **({"weight": literal_eval(weight)} if weight else {}))
    expected.add_node(99)
    graph = load("".join(f"{u} {v} {weight}\n" for u, v, weight in rows) + "99\n").graph
    assert repr(nx.to_dict_of_dicts(graph)) == repr(nx.to_dict_of_dicts(expected))


def test_two_spellings_of_an_integer_are_one_vertex(load):
    assert shape(load("1,2\n2.0,3\n3,4\n").graph) == ({1, 2, 3, 4}, edges((1, 2), (2, 3), (3, 4)))


@pytest.mark.parametrize("end", ["\n", "\r", "\r\n", "\r\r\n"])
def test_blank_lines_are_counted_with_any_line_end(load, end):
    content = end.join(["p edge 3 2", "", "e 1 2", "", "e 2 9", ""])
    with pytest.raises(InputError, match="line 5"):
        load(content.encode())
