import networkx as nx
import numpy as np
import pytest
from matplotlib import pyplot, rc_context
from matplotlib.colors import to_rgba
from matplotlib.text import Text
from support.figures import part
from support.samples import BEST, BEST_VALUE, bits_of, sample

import pulser_tlsg as tlsg
from pulser_tlsg.gadgets import Gadget, library
from pulser_tlsg.plotting import style
from pulser_tlsg.plotting.style import write_picture
from pulser_tlsg.problems import QUBO, SAT, Coloring, MaxCut, VertexCover
from pulser_tlsg.workflows.saved import KINDS


@pytest.fixture(autouse=True)
def headless():
    pyplot.switch_backend("agg")
    pyplot.close("all")  # Tests in other files may have left figures open.
    yield
    pyplot.close("all")


def texts(figure):
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.findobj(Text)]


@pytest.mark.parametrize("kind", sorted(KINDS.keys() - {"calibration", "variables"}))
def test_every_kind_is_drawn_on_a_new_figure_or_on_the_users_axes(kind):
    own, (left, right) = pyplot.subplots(1, 2)
    before = len(right.get_children())
    assert tlsg.draw(sample(kind), ax=right) is own
    assert len(left.get_children()) == before < len(right.get_children())
    assert pyplot.get_fignums() == [own.number]
    figure = tlsg.draw(sample(kind))
    figure.canvas.draw()
    assert (np.asarray(figure.canvas.buffer_rgba()) < 200).any(axis=2).mean() > 0.01


@pytest.mark.parametrize("color", ["weight", "detuning"])
def test_atoms_stand_where_the_register_has_them_and_larger_amounts_are_darker(color):
    encoding = sample("encoding")
    atoms = part(tlsg.draw(encoding, color=color), "atoms")
    positions = [place.as_array() for place in encoding.register.qubits.values()]
    np.testing.assert_allclose(atoms.get_offsets(), positions, atol=1e-6)
    amounts = encoding.atom_weights if color == "weight" else encoding.atom_detunings
    lightness = atoms.get_facecolor()[np.argsort(amounts), :3] @ (0.3, 0.59, 0.11)
    assert (np.diff(lightness) <= 0).all() and lightness[0] > lightness[-1]


def test_each_chain_has_its_own_colour_and_only_pins_have_heavy_rims():
    embedding = sample("embedding")
    atoms = part(tlsg.draw(embedding), "atoms")
    fills = [{tuple(atoms.get_facecolor()[a]) for a in (*c, *n)} for c, n in embedding.chains]
    assert [len(fill) for fill in fills] == [1] * 5
    assert len(set.union(*fills)) == 5
    rims = np.array(atoms.get_linewidth())
    pins = sorted(atom for chain in embedding.chains for atom in chain.copies)
    assert np.flatnonzero(rims > rims.min()).tolist() == pins


def test_a_graph_is_drawn_at_its_own_positions():
    graph = nx.path_graph(3)
    nx.set_node_attributes(graph, {0: (5, 1), 1: (7, 9), 2: (0, 3)}, "pos")
    for thing in (graph, tlsg.encode(graph)):
        assert part(tlsg.draw(thing), "vertices").get_offsets().tolist() == [[5, 1], [7, 9], [0, 3]]


def test_a_shot_shows_its_violations_and_nothing_else():
    encoding = sample("encoding")
    clean = tlsg.draw(encoding, shot=bits_of(encoding.embedding, BEST))
    assert not part(clean, "violations").get_segments()
    assert f"Value {BEST_VALUE}: 0 violations, 0 broken chains" in texts(clean)

    pair = encoding.bonds[0]
    bits = "".join("01"[atom in pair] for atom in range(len(encoding.embedding)))
    figure = tlsg.draw(tlsg.Shots({bits: 2, "0" * len(bits): 1}), encoding=encoding)
    np.testing.assert_allclose(
        part(figure, "violations").get_segments(), [encoding.positions[[*pair]]]
    )
    broken = round(5 * tlsg.decode(encoding, {bits: 1}).broken_chain_rate)
    assert any(f"1 violation, {broken} broken" in text for text in texts(figure))


def test_the_commonest_shot_says_where_it_came_from():
    encoding = sample("encoding")
    shots = tlsg.sample(tlsg.annealing_sequence(encoding), backend="ground-state", shots=9)
    titles = texts(tlsg.draw(shots, encoding=encoding))
    assert any(title.endswith("9 of 9 shots from ground-state, classical") for title in titles)


def test_the_blockade_window_runs_from_the_tail_to_the_blockade():
    encoding = sample("encoding")
    (ax,) = tlsg.draw(tlsg.Schedule(), encoding=encoding, duration=2000).axes
    (window,) = ax.patches
    heights = window.get_patch_transform().transform(window.get_path().vertices)[:, 1]
    blockade = encoding.device.interaction_coeff / encoding.spacing**6
    assert (heights.min(), heights.max()) == pytest.approx((blockade / 27, blockade))
    amplitude, detuning = ax.lines[:2]
    assert amplitude.get_ydata().max() == pytest.approx(encoding.amplitude)
    assert detuning.get_xydata()[-1] == pytest.approx((2, max(encoding.atom_detunings)), rel=1e-3)


def bars_of(figure, name):
    (bars,) = (bars for bars in figure.axes[-1].containers if bars.get_label() == name)
    total = sum(bar.get_height() for bar in bars)
    return sorted((bar.get_center()[0], bar.get_height() / total) for bar in bars)


def test_a_result_shows_each_values_share_beside_the_baselines():
    encoding = sample("encoding")
    sets = ((BEST, 6), ({"hub"}, 3), ({"hub", 3.5}, 1))
    result = tlsg.decode(encoding, {bits_of(encoding.embedding, s): count for s, count in sets})
    figure = tlsg.draw(result)
    infeasible, *feasible = bars_of(figure, "raw shots")
    assert infeasible[1] == pytest.approx(0.1)
    np.testing.assert_allclose(feasible, [(4, 0.3), (BEST_VALUE, 0.6)])
    assert bars_of(figure, "uniform guess")[-1] == pytest.approx((BEST_VALUE, 1 / 32))


def test_a_near_miss_does_not_share_the_optimums_bar():
    graph = nx.path_graph(2)
    nx.set_node_attributes(graph, {0: 1000, 1: 999}, "weight")
    result = tlsg.decode(tlsg.encode(graph), {"10": 1, "01": 3})
    assert [share for _, share in bars_of(tlsg.draw(result), "raw shots")] == pytest.approx(
        [0.75, 0.25]
    )


def test_a_gadget_marks_its_pins_in_order():
    figure = tlsg.draw(library.CROSSING)
    atoms = part(figure, "atoms").get_offsets()
    np.testing.assert_allclose(part(figure, "pins").get_offsets(), atoms[[*library.CROSSING.pins]])
    assert {"pin 0", "pin 3", "4"} <= set(texts(figure))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: nx.Graph(), "0 vertices"),
        (lambda: nx.empty_graph(4), "0 edges"),
        (lambda: QUBO({(0, 0): -1, (0, 1): 2, (1, 1): -1}), "2 variables, 1 coupling"),
        (lambda: tlsg.encode(nx.Graph()), "0 atoms"),
        (lambda: tlsg.encode(nx.empty_graph(1), copies=3), "3 atoms"),
        (lambda: tlsg.encode(library.NOT), "2 atoms"),
        (lambda: tlsg.embed(nx.petersen_graph(), method="crossing", lattice="kings"), "King's"),
        (lambda: Gadget(edges=[(0, 1), (1, 2)], weights=[1, 2, 1], pins=[0, 2]), "00, 11"),
        (lambda: library.UNWEIGHTED_CROSSING, "stands for the edges"),
        (lambda: tlsg.solve(nx.Graph()), "Decided classically"),
        (lambda: tlsg.solve(VertexCover(nx.path_graph(3)), backend="ground-state"), "classical"),
        (lambda: tlsg.solve(SAT([], hard=[[1], [-1]]), backend="ground-state"), "classical"),
        (
            lambda: tlsg.decode(tlsg.encode(nx.path_graph(2)), {"11": 1}, repair="discard"),
            "0% kept",
        ),
    ],
)
def test_odd_things_are_drawn_too(make, words):
    assert any(words in text for text in texts(tlsg.draw(make())))


@pytest.mark.parametrize(
    ("problem", "solution", "fills", "title"),
    [
        (MaxCut(nx.path_graph(3)), {1}, 2, "Value 2"),
        (Coloring(nx.cycle_graph(3), colors=3), {0: 0, 1: 1, 2: 2}, 3, "Value"),
        (nx.path_graph(3), {0, 1}, 2, "Infeasible"),
    ],
)
def test_a_solution_is_marked_on_its_graph(problem, solution, fills, title):
    figure = tlsg.draw(problem, solution=solution)
    assert len(np.unique(part(figure, "vertices").get_facecolor(), axis=0)) == fills
    assert figure.axes[0].get_title().startswith(title)


@pytest.mark.parametrize(
    ("names", "written"),
    [
        ([r"$\n{$", "$x$", "<b>"], [r">$\n{$<", ">$x$<", ">&lt;b&gt;<"]),
        ([r"$\nonsense{$", "a\x00\n<b>"], [r" $\nonsense{$<", r"a\x00\n&lt;b&gt;"]),
    ],
    ids=["on the atoms", "in the key"],
)
def test_labels_stay_text(names, written, tmp_path):
    with rc_context({"svg.fonttype": "none", "text.usetex": True}):
        write_picture(tlsg.draw(tlsg.encode(nx.path_graph(names))), tmp_path / "labels.svg")
    content = (tmp_path / "labels.svg").read_text()
    assert all(text in content for text in written)


@pytest.mark.parametrize("name", ["a.png", "a.svg", "a.PDF"])
def test_the_same_picture_has_the_same_bytes(name, tmp_path):
    contents = []
    for _ in range(2):
        write_picture(tlsg.draw(library.NOT), tmp_path / name, dpi=40)
        contents.append((tmp_path / name).read_bytes())
    assert contents[0] == contents[1]
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("backend", "stays_open"), [("module://backend_inline", False), ("widget", True)]
)
def test_a_figure_that_a_notebook_has_shown_is_not_shown_again(backend, stays_open, monkeypatch):
    figure = tlsg.draw(tlsg.Schedule())
    monkeypatch.setattr(style.mpl, "get_backend", lambda: backend)
    figure._repr_mimebundle_()
    assert pyplot.fignum_exists(figure.number) == stays_open


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("encoding", {"color": "chains"}, "Did you mean 'chain'"),
        ("encoding", {"shot": "01"}, "one for each atom"),
        ("encoding", {"shot": "0" * 13, "color": "chain"}, "Leave color out"),
        ("embedding", {"color": "weight"}, "chain"),
        ("result", {"shot": "01"}, "takes no shot"),
        ("schedule", {"duration": 100}, "Give encoding too"),
        ("schedule", {"encoding": "k23.json"}, "must be an Encoding"),
        ("problem", {"solution": {"stranger"}}, "stranger"),
        ("gadget", {"ax": "left"}, "Axes"),
    ],
)
def test_options_that_do_not_suit_are_refused_with_no_figure_left(kind, options, message):
    with pytest.raises(tlsg.InputError, match=message):
        tlsg.draw(sample(kind), **options)
    assert not pyplot.get_fignums()


def test_a_sequence_is_sent_to_its_own_picture():
    with pytest.raises(tlsg.InputError, match=r"its own draw\(\)"):
        tlsg.draw(tlsg.annealing_sequence(sample("encoding")))


@pytest.mark.parametrize("form", ["counts", "rows", "result"])
def test_faults_are_drawn_where_the_shots_have_them(form):
    encoding = sample("encoding")
    sound = bits_of(encoding.embedding, BEST)
    vertex, chain = next((k, c) for k, c in enumerate(encoding.embedding.chains) if c.negations)
    lost = next(atom for atom in (*chain.copies, *chain.negations) if sound[atom] == "1")
    counts = {sound: 7, sound[:lost] + "0" + sound[lost + 1 :]: 2, "1" * len(sound): 1}
    rows = [list(map(int, bits)) for bits, count in counts.items() for _ in range(count)]
    shots = {"counts": counts, "rows": rows, "result": tlsg.decode(encoding, counts)}[form]
    figure = tlsg.draw(encoding, shots=shots)
    assert {"chain breaks here: up to 20.0%", "violated: up to 10.0%"} <= set(texts(figure))
    for ends in part(figure, "chain breaks here").get_segments():
        assert np.isclose(ends, encoding.positions[lost]).all(axis=1).any()
    assert len(part(figure, "violated").get_segments()) == len(encoding.bonds)
    darkest = part(figure, "atoms").get_facecolor()[:, :3].sum(axis=1).argmin()
    assert encoding.atoms[darkest].vertex == encoding.embedding.vertices[vertex]


def test_atoms_take_the_users_own_values():
    encoding = sample("encoding")
    values = np.linspace(0.1, 0.2, len(encoding.atoms))
    listed, by_id = (
        part(tlsg.draw(encoding, color=color), "atoms").get_facecolor()
        for color in (values, {f"q{i}": value for i, value in reversed([*enumerate(values)])})
    )
    assert (listed == by_id).all() and (np.diff(listed[:, :3].sum(axis=1)) < 0).all()
    vertex = encoding.embedding.vertices[0]
    figure = tlsg.draw(encoding, color={vertex: -1}, color_label="$ lost")
    fills = part(figure, "atoms").get_facecolor()
    has_value = [tuple(fill) != to_rgba(style.PALE) for fill in fills]
    assert has_value == [atom.vertex == vertex for atom in encoding.atoms]
    assert r"\$ lost" in texts(figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"color": [1, 2]}, r"has the shape \(2,\)"),
        ({"color": {"nobody": 1}}, "has the key 'nobody'"),
        ({"color": {"q0": "red"}}, "real numbers"),
        ({"color": {"q0": np.inf}}, "finite"),
        ({"color_label": "loss"}, "Give them as color"),
        ({"shots": {"01": 1}}, "atoms"),
    ],
)
def test_values_and_shots_that_do_not_suit_the_atoms_are_refused(options, message):
    with pytest.raises(tlsg.InputError, match=message):
        tlsg.draw(sample("encoding"), **options)
