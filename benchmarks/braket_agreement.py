"""Run the default anneal of a weighted K2,3 on Braket's local simulator and on Pulser's QuTiP."""

from __future__ import annotations

import networkx as nx
import numpy as np
from pulser.backend import StateResult
from pulser_simulation import QutipBackendV2, QutipConfig

import pulser_tlsg as tlsg

WEIGHTS = [5, 4, 1, 2, 3]
SHOTS = 20_000


def main() -> None:
    graph = nx.complete_bipartite_graph(2, 3)
    nx.set_node_attributes(graph, dict(enumerate(WEIGHTS)), "weight")
    encoding = tlsg.encode(graph, device="aquila")
    sequence = tlsg.annealing_sequence(encoding)

    from braket.devices import LocalSimulator  # Its import changes Numba's settings.

    np.random.seed(0)  # The simulator draws from numpy's global generator.
    task = LocalSimulator("braket_ahs").run(tlsg.hardware.to_braket(encoding), shots=SHOTS)
    result = tlsg.decode(encoding, task.result())
    seen = {row["bitstring"]: row["probability"] for row in result.records}

    state = QutipBackendV2(sequence, config=QutipConfig(observables=[StateResult()])).run()
    chances = state.final_state.bitstring_probabilities()
    bitstrings = sorted({*seen, *chances})
    exact = np.array([chances.get(bits, 0.0) for bits in bitstrings])
    exact /= exact.sum()
    values = [encoding.problem.value(encoding.readout(bits)) for bits in bitstrings]
    success = exact[[value == result.optimum for value in values]].sum()
    distance = np.abs(exact - [seen.get(bits, 0.0) for bits in bitstrings]).sum() / 2
    draws = np.random.default_rng(0).multinomial(SHOTS, exact, size=200) / SHOTS
    by_chance = np.abs(draws - exact).sum(axis=1) / 2

    print(f"{result.atoms} atoms, best value {result.value}, optimum {result.optimum}")
    print(f"success: Braket {result.success_probability:.3f}, Pulser {success:.3f}")
    print(f"total variation distance of the bitstrings: {distance:.4f}")
    print(f"from shot noise alone: {by_chance.mean():.4f} ± {by_chance.std():.4f}")


if __name__ == "__main__":
    main()
