import inspect
import math

import networkx as nx
import pytest
from support.specs import PATH, write_spec

import pulser_tlsg as tlsg
from pulser_tlsg.experiments import inputs, run
from pulser_tlsg.experiments.document import load_document
from pulser_tlsg.experiments.inputs import generate_graph
from pulser_tlsg.experiments.plan import (
    IMPLIED_SEARCH_OPTIONS,
    current_defaults,
    embedding_hash,
    plan,
)
from pulser_tlsg.experiments.spec import GENERATORS
from pulser_tlsg.experiments.sweeps import expand

EDGE = "problem: {edges: [[a, b]]}\n"


def points_of(folder, *parts):
    return expand(load_document(write_spec(folder, *parts)))[1]


def tasks_of(folder, *parts):
    document = load_document(write_spec(folder, *parts))
    return plan(document, expand(document)[1], folder, current_defaults())


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        *(("duration", text, 4000) for text in ["4 us", "4µs", "4 μs", "4e3", "0.004 ms", "4000"]),
        ("duration", "1.1 us", 1100),
        ("tolerance", "1e-3", 0.001),
        ("shots", "010", 10),
        ("shots", "1e3", 1000),
        ("encoding.compensate", "no", False),
        ("encoding.spacing", "5500 nm", 5.5),
        ("encoding.amplitude", "2pi x 4 MHz", 8 * math.pi),
        ("encoding.amplitude", "2π·4 MHz", 8 * math.pi),
        ("encoding.detuning", "12 rad/µs", 12),
    ],
)
def test_values_are_read_as_their_key_means_them(tmp_path, key, text, value):
    (point,) = points_of(tmp_path, EDGE, f"{key}: {text}")
    assert point.settings.value_at(key) == value


def test_labels_keep_their_spelling(tmp_path):
    (task,) = tasks_of(
        tmp_path, "problem: {edges: [[no, 010], [1.10, 1.1], [1:30, 2024-01-01], [1e3, 7]]}"
    )
    assert list(task.problem.graph) == ["no", "010", "1.10", "1.1", "1:30", "2024-01-01", "1e3", 7]


def test_numbered_vertices_get_their_weights(tmp_path):
    (task,) = tasks_of(tmp_path, "problem: {vertices: {1: 2, 2: 0.5, 3: 1e1}, edges: [[1, 2]]}")
    assert dict(task.problem.graph.nodes(data="weight")) == {1: 2, 2: 0.5, 3: 10}


def test_sweeps_multiply_unless_in_step(tmp_path):
    points = points_of(
        tmp_path,
        EDGE,
        """
        sweep:
          duration: {from: 0.1 us, to: 0.3 us, step: 100}
          in_step:
            shots: [10, 20]
            seeds.shots: {from: 5, to: 6}
        """,
    )
    found = [(p.settings.duration, p.settings.shots, p.settings.seeds.shots) for p in points]
    assert found == [(t, *pair) for t in (100, 200, 300) for pair in [(10, 5), (20, 6)]]


def test_cases_change_settings_and_take_over_sweeps(tmp_path):
    points = points_of(
        tmp_path,
        EDGE,
        """
        encoding: {effort: 2}
        sweep: {shots: [1, 2]}
        cases:
          plain:
          first: &first {encoding: {copies: 2}, shots: 9}
          second: {<<: *first, sweep: {encoding.effort: {from: 0.1, to: 0.3, count: 3}}}
        """,
    )
    keys = "shots", "encoding.copies", "encoding.effort"
    assert [(point.case, *map(point.settings.value_at, keys)) for point in points] == [
        ("plain", 1, 1, 2),
        ("plain", 2, 1, 2),
        ("first", 9, 2, 2),
        *(("second", 9, 2, effort) for effort in (0.1, 0.2, 0.3)),
    ]


def test_a_dotted_setting_holds_for_each_swept_mapping_that_lacks_it(tmp_path):
    points = points_of(
        tmp_path, "problem.type: cover\nsweep: {problem: [a.txt, {file: b.txt, type: clique}]}"
    )
    found = [
        (point.settings.value_at("problem.file"), point.settings.value_at("problem.type"))
        for point in points
    ]
    assert found == [("a.txt", "cover"), ("b.txt", "clique")]


MISS, METHOD = "noise.p_false_neg", "encoding.method"
BOTH_METHODS = "sweep: {encoding: [{method: compact}, {method: crossing}]}\ncases: {a: "


@pytest.mark.parametrize(
    ("text", "key", "values"),
    [
        ("sweep: {noise.p_false_neg: [0.1, 0.2]}\ncases: {a: {noise: null}}", MISS, [None]),
        ("sweep: {noise.p_false_neg: [0.1, 0.2]}\ncases: {a: {noise: none}}", MISS, [None]),
        ("noise.p_false_neg: 0.1\nsweep: {noise: [null, none, {}]}", MISS, [None, None, 0.1]),
        ("sweep: {seeds: [{shots: 2}]}\ncases: {a: {seeds.shots: 3}}", "seeds.shots", [3]),
        ("sweep: {shots: [1, 2]}\ncases: {a: {shots: 3, sweep: {shots: [4]}}}", "shots", [4]),
        ("noise: none\nsweep: {noise.p_false_neg: [0.1]}", MISS, [0.1]),
        (BOTH_METHODS + "{sweep: {encoding: [{spacing: 6}]}}}", METHOD, ["compact", "crossing"]),
        (BOTH_METHODS + "{encoding: {method: crossing}}}", METHOD, ["crossing"]),
        ("sweep: {problem.arguments.n: [3, 4]}\ncases: {a: {problem: g.csv}}", "shots", [500]),
        (
            "sweep: {problem.arguments.n: [3, 4]}\n"
            "cases: {a: {problem: {generator: path_graph, arguments: {n: 9}}}, "
            "b: {problem: {generator: cycle_graph}}}",
            "problem.arguments.n",
            [9, 3, 4],
        ),
    ],
)
def test_the_nearest_word_on_a_setting_wins(tmp_path, text, key, values):
    assert [point.settings.value_at(key) for point in points_of(tmp_path, EDGE, text)] == values


def test_problems_of_one_graph_and_a_saved_kernel_have_keys_of_their_own(tmp_path):
    problem = tlsg.problems.IndependentSet(nx.path_graph(3))
    tlsg.save(problem, tmp_path / "whole.json")
    tlsg.save(problem.kernelized(), tmp_path / "kernel.json")
    inline = [f"{{edges: [[0, 1], [1, 2]], type: {kind}}}" for kind in ("mwis", "cover", "clique")]
    problems = ", ".join(["whole.json", "kernel.json", *inline])
    tasks = tasks_of(tmp_path, f"sweep: {{problem: [{problems}]}}")
    assert len({task.hashes.encoding for task in tasks}) == 5


def test_spelling_out_a_default_keeps_the_key(tmp_path):
    defaults = "{shots: 500, device: Weighted-Analog, noise: none, encoding: {method: compact}}"
    plain, spelled = tasks_of(tmp_path, EDGE, f"cases: {{a: , b: {defaults}}}")
    assert plain.hashes.point == spelled.hashes.point


def test_each_seed_moves_its_own_stage(tmp_path):
    base, instance, embedding, shots = tasks_of(
        tmp_path,
        """
        problem: {generator: cycle_graph, arguments: {n: 5}, random_weights: [1, 99]}
        cases: {a: , b: {seeds.instance: 1}, c: {seeds.embedding: 1}, d: {seeds.shots: 1}}
        """,
    )
    weights = [dict(t.problem.graph.nodes(data="weight")) for t in (base, instance, embedding)]
    assert weights[0] == weights[2] != weights[1]
    first, *same, other = (embedding_hash(t) for t in (base, instance, shots, embedding))
    assert same == [first, first] != [other, other]
    assert base.hashes.encoding == shots.hashes.encoding
    assert base.sampling_seed != shots.sampling_seed


@pytest.mark.parametrize(
    ("least", "most", "message"),
    [
        (9, 1, r"must be \[least, most\]"),
        (1, 2**53 + 1, "within ±2"),
        (-(2**53) - 1, 1, "within ±2"),
    ],
)
def test_refused_random_weights_are_told_the_rule_that_they_break(tmp_path, least, most, message):
    with pytest.raises(tlsg.InputError, match=message):
        tasks_of(tmp_path, f"problem: {{edges: [[a, b]], random_weights: [{least}, {most}]}}")


@pytest.mark.parametrize("name", GENERATORS)
def test_a_generator_is_networkx_with_its_own_argument_names(name):
    generator = GENERATORS[name]
    sizes = {"n": 6, "m": 2, "d": 3, "k": 2, "n1": 2, "n2": 3, "p": 0.5, "radius": 0.5}
    arguments = {key: sizes[key] for key in generator.arguments}
    expected = getattr(nx, name)(**arguments, **{"seed": 3} if generator.is_random else {})
    made = generate_graph(name, arguments, 3)
    assert list(made.nodes(data="pos")) == list(expected.nodes(data="pos"))
    assert (made.adj, made.graph) == (expected.adj, {})
    assert generator.vertex_count(*arguments.values()) == len(expected) * bool(arguments)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("random_regular_graph", {"d": 90, "n": 100}),
        ("watts_strogatz_graph", {"n": 300, "k": 298, "p": 1}),
        ("gnm_random_graph", {"n": 300, "m": 44_849}),
        ("barabasi_albert_graph", {"n": 600, "m": 300}),
    ],
)
def test_a_generator_that_retries_has_a_budget(name, arguments, monkeypatch):
    monkeypatch.setattr(inputs, "MAX_DRAWS", 50_000)
    with pytest.raises(tlsg.InputError, match="no graph in 50,000 random draws"):
        generate_graph(name, arguments, 0)


def test_keys_take_a_search_that_is_left_out_for_what_it_is():
    """If embed's defaults change, folders must record them, as they do those of the settings."""
    parameters = inspect.signature(tlsg.embed).parameters
    assert {
        name: parameters[name].default for name in IMPLIED_SEARCH_OPTIONS
    } == IMPLIED_SEARCH_OPTIONS


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{k}: &a{k} [{f'*a{k - 1}, ' * 9}]\n" for k in range(1, 12))
MERGES = "a0: &a0 {x: 1}\n" + "".join(
    f"a{k}: &a{k} {{<<: [{f'*a{k - 1}, ' * 9}]}}\n" for k in range(1, 12)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EDGE + "shot: 5", r"line 2, shot: .*Did you mean 'shots'"),
        (EDGE + "encoding:\n  efort: 2", r"line 3, encoding.efort: .*'effort'"),
        (EDGE + "spacing: 6", r"line 2, spacing: .*'encoding.spacing'"),
        (EDGE + "encoding:\n  shots: 5", r"line 3, encoding.shots: .*at the top"),
        (EDGE + "backend: qtip", r"line 2, backend: .*Did you mean 'qutip'"),
        (EDGE + "device: aqila", r"line 2, device: .*Did you mean 'aquila'"),
        (EDGE + "noise: devise", r"line 2, noise: .*Did you mean 'device'"),
        (EDGE + "shots: 5\nshots: 6", r"line 3: 'shots' was given on line 2"),
        (EDGE + "seeds: {shots: 1}\nseeds.shots: 2", r"line 3.*also given on line 2"),
        (EDGE + "noise.p_false_neg: 0.1\nnoise: none", r"line 3.*also given on line 2"),
        (EDGE + "shots: true", r"line 2, shots: true is not a number"),
        (EDGE + "backend: fast\nshots: 1e12", r"line 3, shots: .*the limit is 10,000,000"),
        (EDGE + "noise: device", r"line 2, noise: .*states no noise model"),
        (EDGE + "device: analog\nencoding.uniform: no", r"line 3, .*no local detuning"),
        (EDGE + "device: analog\nencoding.weighting: paper", r"line 3, .*needs local detuning"),
        (
            "problem: {generator: path_graph}\nsweep:\n  problem.arguments.n: [3, 0]",
            r"line 3, sweep.problem.arguments.n\[1\]",
        ),
        (EDGE + "shots: 1,000", r"line 2, shots: .*whole number"),
        (EDGE + "shots: [1, 2]", r"line 2, shots: .*under sweep"),
        (EDGE + "duration: 1:30", r"line 2, duration: .*ns, us, ms"),
        (EDGE + "duration: 4", r"line 2, duration: duration is 4 ns"),
        (EDGE + "encoding: {amplitude: 2 MHz}", r"two things.*2pi x 2 MHz"),
        (EDGE + "encoding: {spacing: 1}", r"line 2, encoding.spacing: .*at least 5"),
        (EDGE + "backend: qutip\ntolerance: 0.1", r"line 3, tolerance: .*only \"fast\""),
        (EDGE + "schedule: {times: [0, 1]}", r"line 2, schedule: "),
        (EDGE + "sweep:\n  duraton: [1]", r"line 3, sweep.duraton: .*'duration'"),
        (EDGE + "sweep:\n  duration:\n  - 1 us\n  - 9 us", r"line 5, sweep.duration\[1\]: .*6000"),
        (EDGE + "sweep: {duration: {from: 1 us, to: 4 us}}", r"needs a step or a count"),
        (EDGE + "plots: {x: shots}", r"needs a name of its own"),
        (EDGE + "noise: {temperature: 50 uK}", r"bare number.*µK"),
        (EDGE + "sweep: {shots: []}", r"one or more values"),
        (EDGE + "sweep: {encoding: {effort: [1]}}", r"write 'encoding.effort"),
        (EDGE + "sweep: {shots: {from: 1, to: 4, step: 2}}", r"do not lead from 1 to 4"),
        (EDGE + "sweep: {shots: {from: 1, to: 1e300}}", r"more than 10,000"),
        (EDGE + "sweep: {shots: &r {from: 1, to: 999}, seeds.shots: *r}", r"998,001 points"),
        (EDGE + "sweep: {in_step: {shots: [1], duration: [1, 2]}}", r"duration has 2"),
        (EDGE + "cases:\n  a:\n    shots: 0", r"line 4, cases.a.shots: "),
        (EDGE + "plots: {p: {x: shots, y: sucess_probability}}", r"plots.p.y: .*'success_prob"),
        (EDGE + "plots: {p: {x: shots, fitt: exponential}}", r"plots.p.fitt: .*'fit'"),
        (EDGE + "plots: {../p: {x: shots}}", r"letters, digits"),
        (EDGE + "---\nshots: 5", r"line 3: a second YAML document"),
        (EDGE + "encoding:\n\teffort: 1", r"line 3: .*spaces, not tabs"),
        (EDGE + "device: “aquila”", r"line 2: .*only looks like"),
        (EDGE + "plots: {p: {x: shots, y: sucess}}", r"mean 'success_probability'"),
        (EDGE + "plots: {p: {x: spacing}}", r"mean 'encoding.spacing'"),
        ("problem: {file: a, problem: maxcut}", r"problem.problem: .*mean 'type'"),
        ("shots: 5", r"problem: This is required"),
        ("# nothing", r"is empty"),
        ("- problem", r"A spec is a mapping"),
        ("problem: missing.csv", r"line 1, problem: .*missing.csv"),
        ("problem: {file: a, generator: house_graph}", r"exactly one of"),
        ("problem: {generator: peterson_graph}", r"Did you mean 'petersen_graph'"),
        ("problem: {generator: path_graph, arguments: {n: 1000000000}}", r"limit is 1,000"),
        ("problem: {generator: random_regular_graph, arguments: {d: 3, n: 5}}", r"networkx"),
        ("problem: {edges: [[a, b, 2]]}", r"only 'type: maxcut'"),
        ("problem: {edges: [[a, true]]}", r"edges\[0\]\[1\]: .*in quotes"),
        ("problem: {vertices: [ann, bob], edges: [[ann, bobb]]}", r"Did you mean 'bob'"),
        ("problem: !!python/tuple [1]", r"line 1: .*no tags"),
        ("problem: &a [*a]", r"holds itself"),
        ("problem: &a {<<: *a}", r"holds itself"),
        pytest.param("problem: " + "[" * 5000, r"nested more than", id="deep"),
        pytest.param(LAUGHS, r"aliases written out", id="aliases"),
        pytest.param(MERGES, r"aliases written out", id="merges"),
        pytest.param("#" * 1_000_001, r"limit for a spec", id="long"),
    ],
)
def test_a_mistake_is_placed_and_nothing_runs(tmp_path, text, message):
    spec = write_spec(tmp_path, text)
    with pytest.raises(tlsg.InputError, match=message):
        run(spec)
    assert list(tmp_path.iterdir()) == [spec]


def test_a_layout_of_ones_own_is_proved(tmp_path):
    layout = "encoding.embedding: {sites: [[0,0], [1,0], [2,0], [3,0]], pins: {a: 0, b: 3}, "
    (task,) = tasks_of(tmp_path, EDGE, layout + "weights: [1, 2, 1, 0]}")
    assert (task.options["embedding"].method, task.options["embedding"].chosen("1010")) == (
        "custom",
        {"a"},
    )
    with pytest.raises(tlsg.InputError, match=r"line 2, encoding\.embedding: .*does not stand"):
        tasks_of(tmp_path, EDGE, layout + "weights: [1, 1, 1, 1]}")


def test_a_readers_advice_names_the_specs_keys(tmp_path):
    (tmp_path / "points.csv").write_text("name,x,y\na,0,0\nb,1,1\n")
    with pytest.raises(tlsg.InputError, match=r"Pass problem\.radius"):
        tasks_of(tmp_path, "problem: points.csv")


def test_windows_files_and_pasted_text_are_read_alike(tmp_path):
    (expected,) = points_of(tmp_path, PATH)
    assert points_of(tmp_path, PATH.replace(" ", "\u00a0"))[0].settings == expected.settings
    for encoding in ("utf-8-sig", "utf-16"):
        (tmp_path / "other.yaml").write_bytes(PATH.replace("\n", "\r\n").encode(encoding))
        assert expand(load_document(tmp_path / "other.yaml"))[1][0].settings == expected.settings


def test_an_accent_stored_in_two_ways_names_one_vertex(tmp_path):
    edges = "problem: {edges: [[a, Z\u00fcrich], [Zu\u0308rich, b]]}\n"
    (row,) = run(write_spec(tmp_path, edges, "backend: ground-state\nplots: {}")).rows
    assert (row["atoms"], row["solution"]) == (3, '["a", "b"]')
