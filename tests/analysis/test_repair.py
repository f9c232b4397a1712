from types import SimpleNamespace

import networkx as nx
import numpy as np
from support.readings import wire

from pulser_tlsg import annealing_sequence, decode, encode, sample
from pulser_tlsg.analysis.readout import Reader, as_rows, chosen_vertices
from pulser_tlsg.embedding.checker import Chain


def read(bits):
    return decode(wire(), {bits: 1}, repair="likeliest").repaired.records[0]["solution"]


def test_likeliest_mends_a_lost_copy_but_not_a_blockaded_one():
    assert read("1000") == {"a"}
    assert read("1001") == {"b"}
    assert read("0000") == set()


def test_likeliest_knows_which_error_is_the_rarer():
    # Two copies that a crossing ties together: one of them was misread, and a vote is a tie.
    def chosen(errors):
        atoms = SimpleNamespace(has_couplings=False, bonds=())
        reader = SimpleNamespace(chains=[Chain((0, 1))], embedding=atoms, detection_errors=errors)
        return chosen_vertices(reader, as_rows(["10"]), "likeliest").item()

    assert chosen((0.02, 0.08))
    assert not chosen((0.08, 0.02))


def test_likeliest_does_not_lose_where_the_majority_does():
    encoding = encode(nx.cycle_graph(5))
    perfect = as_rows(list(sample(annealing_sequence(encoding), shots=4000, seed=0).elements()))
    bits = perfect ^ (
        np.random.default_rng(0).random(perfect.shape) < np.where(perfect, 0.08, 0.02)
    )
    reader = Reader(encoding.problem, encoding.embedding)
    raw, majority, likeliest = (
        np.mean(
            [found.value == 2 for found in reader.interpret(chosen_vertices(reader, bits, way))]
        )
        for way in (None, "majority", "likeliest")
    )
    assert majority < raw < likeliest - 0.04


def test_the_report_marks_only_the_baseline_that_was_repaired():
    encoding = encode(nx.path_graph(3), method="crossing")
    result = decode(encoding, {"0" * len(encoding.trap_ids): 3}, repair="greedy")
    report = " ".join(str(result.repaired).split())
    assert "random atoms 75.0% (repaired), random greedy" in report
    assert report.count("(repaired)") == 1
    # The full report has the raw baselines too, which get no mark.
    assert str(result).count("(repaired)") == 1
