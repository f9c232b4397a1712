"""The violation rate that detection errors cause by themselves."""

from __future__ import annotations

from functools import lru_cache
from statistics import fmean

import networkx as nx

from pulser_tlsg.emulation import Shots
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.exact.mwis import heaviest_independent_set


def violation_floor(encoding: Encoding, shots: Shots) -> float | None:
    """What the ideal ground state would show; None if no detection errors are known.

    They are those of the emulation's noise model, or the device's for shots from elsewhere.
    """
    errors, bonds = _detection_errors(encoding, shots), encoding.embedding.bonds
    if not (any(errors) and bonds):
        return None
    excited = _perfect_state(bonds, encoding.atom_weights[: len(encoding.embedding)])
    if excited is None:
        return None
    false_positive, false_negative = errors
    seen = {False: false_positive, True: 1 - false_negative}
    return fmean(seen[i in excited] * seen[j in excited] for i, j in bonds)


def _detection_errors(encoding: Encoding, shots: Shots) -> tuple[float, float]:
    if shots.detection_errors is not None:
        return shots.detection_errors
    model = encoding.device.noise_model
    if shots.noise is None or model is None:
        return 0.0, 0.0
    return model.p_false_pos, model.p_false_neg


@lru_cache(maxsize=8)
def _perfect_state(
    bonds: tuple[tuple[int, int], ...], weights: tuple[float, ...]
) -> frozenset[object] | None:
    graph = nx.Graph()
    graph.add_nodes_from((atom, {"weight": weight}) for atom, weight in enumerate(weights))
    graph.add_edges_from(bonds)
    return heaviest_independent_set(graph)
