"""The formats that announce themselves, in their dialects, and against other programs' writers."""

import io
import json
import random
import warnings

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from support.sample_files import edges, shape

from pulser_tlsg import InputError, TLSGWarning

HUGE = 2**70 + 1


def weights(problem):
    return dict(problem.graph.nodes(data="weight"))


def written(write, graph):
    file = io.BytesIO()
    write(graph, file)
    return file.getvalue()


@pytest.mark.parametrize(
    "write",
    [
        nx.write_graphml_xml,
        nx.write_gml,
        nx.write_pajek,
        nx.write_adjlist,
        nx.write_graph6,
        nx.write_sparse6,
        lambda graph, file: nx.write_graph6(graph, file, header=False),
        lambda graph, file: file.write(
            json.dumps(nx.node_link_data(graph, edges="links")).encode()
        ),
        lambda graph, file: file.write(json.dumps(nx.adjacency_data(graph)).encode()),
        lambda graph, file: file.write(json.dumps(nx.cytoscape_data(graph)).encode()),
        lambda graph, file: np.savetxt(file, nx.to_numpy_array(graph)),
        lambda graph, file: np.savetxt(file, nx.to_numpy_array(graph), "%d", ","),
    ],
)
def test_random_graphs_from_other_writers(load, write):
    for seed in range(24):
        graph = nx.gnp_random_graph(2 + seed % 8 if seed else 60, 0.5, seed=seed)
        found = nx.relabel_nodes(load(written(write, graph)).graph, int)
        assert shape(found) == shape(graph), seed


@pytest.mark.parametrize("write", [nx.write_graphml_xml, nx.write_gml])
def test_names_and_weights_from_networkx(load, write):
    graph = nx.Graph([("São Paulo", 'a "b" & c', {"weight": 0.5})])
    graph.add_nodes_from([("alone", {"weight": HUGE}), ("São Paulo", {"weight": 2})])
    problem = load(written(write, graph))
    assert weights(problem) == {"São Paulo": 2, 'a "b" & c': None, "alone": HUGE}
    assert list(problem.graph.edges(data="weight")) == list(graph.edges(data="weight"))


def test_random_metis_files_in_every_fmt(load):
    rng = random.Random(0)
    for case in range(300):
        graph = nx.gnp_random_graph(rng.randint(2, 7), rng.random(), seed=case)
        graph = nx.convert_node_labels_to_integers(graph, 1)
        fmt = rng.choice(["", "0", "1", "10", "11", "011", "100", "111", "10 1"])
        size, weighted, edge_weighted = (flag == "1" for flag in fmt[:3].strip().zfill(3))
        lines = [f"{len(graph)} {graph.number_of_edges()} {fmt}"]
        for u in graph:
            ends = [f"{v} {u + v}" if edge_weighted else str(v) for v in graph[u]]
            lines.append(" ".join(["9"] * size + [str(u * u)] * weighted + ends))
        with warnings.catch_warnings():
            # A few small ones are good edge lists too.
            warnings.filterwarnings("ignore", ".*read as a METIS graph, but may be")
            problem = load("\n".join(lines) + "\n")
        assert shape(problem.graph) == shape(graph), lines
        assert weights(problem) == {u: u * u if weighted else None for u in graph}


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("dense", [False, True])
def test_matrix_market_from_scipy(load, symmetry, dense):
    graph = nx.gnp_random_graph(7, 0.4, seed=1)
    matrix = nx.to_numpy_array(graph) * 2.5
    file = io.BytesIO()
    scipy.io.mmwrite(file, matrix if dense else scipy.sparse.coo_array(matrix), symmetry=symmetry)
    found = load(file.getvalue()).graph
    assert nx.to_numpy_array(found).tolist() == matrix.tolist()


@pytest.mark.parametrize(
    "content",
    [
        "p col 3 4\ne 1 2\ne 2 1\ne 2 3\ne 3 2\n",
        "p edge 3 2\ne 1 2\ne 2 1\ne 2 3\ne 3 2\n",
        "p 3 2 1\ne 1 2 7\ne 2 3 7\n",
        "p edges 3 2\nd 2 L2\nv 1 5 5\nx seed 4\ne 1 2\ncomment\ne 2 3\n",
        "p sp 3 4\na 1 2 5\na 2 1 5\na 2 3 6\na 3 2 6\n",
        "p ds 3 2\n1 2\nc between\n2 3\n",
        "p ocr 2 1 2\n1 2\n3 2\n",
        "%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n",
        "%%MatrixMarket matrix coordinate real general\n3 3 3\n1 2 1\n2 3 1\n1 3 0\n",
        "%%MatrixMarket matrix coordinate pattern symmetric\n%3 3 2\n2 1\n3 2\n",
        "3 3 2\n2 1\n3 2\n",
        "3 2\n\n2\n\n1 3\n\n2\n",
        "*Network x\n*Vertices 3\n*Edgeslist\n2 1 3\n",
        "*Partition p\n*Vertices 2\n1\n1\n*Network n\n*Vertices 3\n*Edges\n1 2\n2 3\n",
        "*vertices 3\n*matrix\n0 1 0\n1 0 1\n0 1 0\n",
        '*Vertices 3\n1 "a"\n2 "a"\n3 "b"\n*Arcs\n*Edges :1 "x"\n1 2 c Red\n*Edges :2\n2 3\n',
        'Creator "me"\ngraph\n[\nnode [ id 1 label "a" ] node [ id 2 label "a" graphics [ x 1 ] ]\n'
        "node [ id 3 ] # a comment\nedge [ source 1 target 2 ] edge [ source 1 target 2 ]\n"
        "edge [ source 3 target 2 ] ]",
        '{"graph": {"nodes": [1, 2, 3], "edges": [[1, 2], [2, 3]]}}',
        "[[1, 2], [2, 3]]",
    ],
)
def test_dialects_of_a_path(load, content):
    problem = load(content)
    assert shape(problem.graph) == ({1, 2, 3}, edges((1, 2), (2, 3)))
    assert not any(weights(problem).values())


@pytest.mark.parametrize("key", "nv")
def test_dimacs_vertex_weights_stay_exact(load, key):
    problem = load(f"p edge 3 1\n{key} 1 {HUGE}\n{key} 3 2.5\ne 1 2 9\n")
    assert weights(problem) == {1: HUGE, 2: None, 3: 2.5}
    assert problem.value({1}) == HUGE


def test_d3_links_count_nodes(load):
    nodes = [{"name": "x"}, {"name": "y", "Weight": "3"}, {"name": "z"}]
    problem = load(json.dumps({"nodes": nodes, "links": [{"source": 0, "target": 2, "value": 4}]}))
    assert weights(problem) == {"x": None, "y": 3, "z": None}
    assert list(problem.graph.edges(data="weight")) == [("x", "z", 4)]


def test_json_keeps_the_types_of_ids(load):
    content = {"nodes": [{"id": 1}, {"id": "1"}, {"id": [0, 1]}], "edges": [["1", [0, 1]]]}
    assert shape(load(json.dumps(content)).graph) == ({1, "1", (0, 1)}, edges(("1", (0, 1))))


def test_yed_labels_and_default_weights(load):
    node = '<node id="{}"><data key="g"><y:Shape><y:NodeLabel>{}</y:NodeLabel></y:Shape></data>{}'
    problem = load(
        '<graphml xmlns:y="y"><key id="w" for="node" attr.name="Weight"><default>4</default></key>'
        '<graph><edge source="n0" target="n1"/>'
        + node.format("n0", "Mill", "</node>")
        + node.format("n1", "Quay", '<data key="w">7</data></node></graph></graphml>')
    )
    assert weights(problem) == {"Mill": 4, "Quay": 7}
    assert problem.graph.has_edge("Mill", "Quay")


@pytest.mark.parametrize(
    "doctype",
    [
        '<!DOCTYPE graphml [<!ENTITY e "text">]>',
        '<!DOCTYPE graphml [<!ENTITY e SYSTEM "beside.txt">]>',
        '<!DOCTYPE graphml SYSTEM "beside.txt">',
    ],
)
@pytest.mark.parametrize(
    "node", ['<node id="a"><data key="k">&e;</data></node>', '<node id="a&e;"/>']
)
def test_xml_entities_are_refused(load, tmp_path, doctype, node):
    (tmp_path / "beside.txt").write_text('<!ENTITY e "text">')
    with pytest.raises(InputError, match="never expanded"):
        load(f"{doctype}<graphml><graph>{node}</graph></graphml>")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("A_\nBw\n", "several graphs"),
        ("p edge 2 1\ne 1 2\np edge 3 0\n", "several graphs"),
        ("*Vertices 2\n*Edges\n1 2\n*Network b\n*Vertices 3\n", "several graphs"),
        ("graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 ] ]\ngraph [ ]", "several"),
        (
            '<graphml><graph><node id="a"/><node id="b"/><edge source="a" target="b"/></graph>'
            '<graph><node id="c"/></graph></graphml>',
            "several graphs",
        ),
        ("p edge 2 2\ne 1 2\ne 2 2\n", "1 self-loop, first at vertex 2"),
        ("p sp 2 1\na 1 2 5\n", "directions"),
        ("p edge 2 0\ne 1 2\n", "announces 0 edges, but the file has 1"),
        ("2 1 10 2\n4 5 2\n6 7 1\n", "2 weights. Only the first"),
    ],
)
def test_what_is_dropped_is_said(load, content, message):
    with pytest.warns(TLSGWarning, match=message):
        graph = load(content).graph
    assert (len(graph), graph.number_of_edges()) == (2, 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("p edge 3 3\ne 1 2\n", "line 1: the header announces 3 edges"),
        ("p edge 3 1\ne 1 4\n", "line 2: '4' is not a vertex"),
        ("p edge 3 1\ne 0 1\n", "line 2: '0' is not a vertex"),
        ("p edge 3 1\ne 1\n", "line 2: 'e 1' is none of"),
        ("p edge -3 1\ne 1 2\n", "line 1: the number of vertices is '-3'"),
        ("p edge 3\ne 1 2\n", "line 1: the header must be"),
        ("p edge 2 0\nn 1 nan\n", "line 2: 'nan' is not a finite number"),
        ("p edge 2 0\nn 1 1,500\n", "line 2: '1,500' is ambiguous"),
        ("p edge 2 0\nn 1 1\nn 1 2\n", "line 3: vertex 1 already has"),
        ("e 1 2\ne 2 3\n", "line 1: data come before the header"),
        ("p hs 3 1\n1 2\n", "not announce a plain graph"),
        ("4 3\n2 3 4\n1\n1\n2\n", "line 2: vertex 1 lists 4, but 4 does not"),
        ("4 3 1\n2 1 3 1 4\n1 1\n1 1\n1 1\n", "line 2: a number is missing"),
        ("5 4\n1 2 1\n1 3 1\n2 3 1\n", "line 1: the header announces 4 edges"),
        ("%%MatrixMarket matrix coordinate real general\n2 3 0\n", "line 2.*must be square"),
        ("%%MatrixMarket matrix coordinate complex general\n2 2 0\n", "only a real matrix"),
        ("graph [\nnode [ id 1 ]\nedge [ source 1 target 2 ]\n]", "line 3.*'2', which is no node"),
        ("graph [\nnode [ id 1 ]\nnode [ id 1 ]\n]", "line 3: two nodes"),
        ("graph [\nnode [ id 1 ]\n", "line 1.*never closed"),
        ("<graphml>\n<graph>\n</graphml>", "line 3: not valid XML"),
        ('<?xml version="1.0"?><gexf/>', "only GraphML"),
        ('{"nodes": [{"id": 1, "weight": NaN}], "edges": []}', "weight of node 1 is nan"),
        ('{"nodes": [],\n"edges": [,]}', "line 2: not valid JSON"),
        ('{"nodes": [1], "arcs": []}', "no list of edges"),
        ('{"kind": "encoding", "format_version": 1}', "pulser_tlsg.load"),
        ("*Vertices 2\n*Edges\n1 3\n", "line 3: '3' is not a vertex"),
        ("Dx\n", "length does not suit"),
    ],
)
def test_damage_is_named_with_its_line(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.parametrize("mark", ["h", "H"])
def test_cut_off_clauses_are_recognised_by_either_hard_mark(load, mark):
    with pytest.raises(InputError, match="the last clause does not end in 0"):
        load(f"{mark} 1 2 0\n3 -1 0\n4 -2\n")


def test_two_lists_of_edges_are_named_without_an_empty_third(load):
    content = {"nodes": [{"id": 0}, {"id": 1}], "edges": [], "links": [[0, 1]], "adjacency": [[]]}
    with pytest.raises(InputError, match="both links and adjacency"):
        load(json.dumps(content))


def test_ignored_edge_weights_are_located_in_their_own_column(load):
    with pytest.warns(TLSGWarning, match="the column number 1 weighs the edges"):
        load("5,a,b\n7,b,c\n", columns="weight,source,target")
