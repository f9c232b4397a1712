import networkx as nx
import numpy as np
import pulser
import pytest
from support.cli import tlsg as command

import pulser_tlsg as tlsg
from pulser_tlsg.emulation.drives import split_channels
from pulser_tlsg.workflows.running import FunctionRunner, Task

CORNERS = {"times": [0, 0.2, 0.8, 1], "amplitude": [0, 1, 1, 0], "detuning": [-1, -1, 1, 1]}
TUNED = tlsg.Schedule(**CORNERS, tuning_shots=1234)


@pytest.fixture(scope="module")
def encoding():
    graph = nx.path_graph(2)
    nx.set_node_attributes(graph, {0: 1, 1: 2}, "weight")
    return tlsg.encode(graph, device="aquila")


@pytest.mark.filterwarnings("ignore:Switching the register")
def test_the_cost_survives_all_that_pulser_does_to_a_sequence(encoding):
    tuned, plain = (
        tlsg.annealing_sequence(encoding, duration=400, schedule=schedule)
        for schedule in (TUNED, tlsg.Schedule(**CORNERS))
    )
    assert all(map(np.array_equal, split_channels(tuned), split_channels(plain)))
    for copy in (
        pulser.Sequence.from_abstract_repr(tuned.to_abstract_repr()),
        tuned.with_new_register(encoding.register),
    ):
        assert tlsg.sample(copy, shots=1, seed=0).tuning_shots == 1234
    assert FunctionRunner(lambda _: {"01": 1}).run(Task(encoding, tuned, 1)).tuning_shots == 1234
    assert tlsg.sample(plain, shots=1, seed=0).tuning_shots == 0


@pytest.mark.parametrize("to", ["pulser", "braket"])
def test_an_export_says_how_its_counts_get_the_cost(encoding, to, tmp_path):
    saved, schedule, counts = (tmp_path / name for name in ("e.json", "s.json", "c.json"))
    tlsg.save(encoding, saved)
    tlsg.save(TUNED, schedule)
    counts.write_text('{"01": 3}')
    assert "--tuning-shots 1234" in command("export", saved, "--to", to, "--schedule", schedule).err
    assert "1,234 more shots" in command("decode", saved, counts, "--tuning-shots", 1234).out
