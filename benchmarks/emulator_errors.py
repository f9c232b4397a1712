"""The error that a tensor network reports, against its true distance from the full state.

The cases are encodings of seeded random graphs with 20 to 24 atoms. With noise, both states go
through the same two trajectories. The part `successes` asks the same of a noisy success's interval,
at the two roughest levels.
"""

from __future__ import annotations

import argparse
import warnings
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import networkx as nx
import numpy as np
import pulser
from pulser.backend import AggregationMethod, Observable

import pulser_tlsg as tlsg
from pulser_tlsg.emulation.fast import workload
from pulser_tlsg.emulation.fast.state import probabilities

NOISE = pulser.NoiseModel(dephasing_rate=0.2, relaxation_rate=0.05, detuning_sigma=0.8)


class Distributions(Observable):
    """Keeps each trajectory's final distribution."""

    found: list[Any] = []  # noqa: RUF012  (a config holds a copy of its observables)

    def __init__(self) -> None:
        super().__init__(default_aggregation_method=AggregationMethod.SKIP)

    @property
    def _base_tag(self) -> str:
        return "distribution"

    def apply(self, *, state: Any, **context: Any) -> None:  # type: ignore[override]
        self.found.append(state)


def forced(*, full: bool) -> AbstractContextManager[Any]:
    limit = 99 if full else 0
    return mock.patch.multiple(workload, MAX_ATOMS_WITHOUT_MPS=limit, MAX_FULL_STATE_ATOMS=limit)


def run(sequence: pulser.Sequence[Any], *, full: bool, **options: Any) -> tuple[list[Any], float]:
    Distributions.found.clear()
    with forced(full=full):
        config = tlsg.FastConfig(observables=[Distributions()], **options)
        results = tlsg.FastBackend(sequence, config=config).run()
    return list(Distributions.found), results.accuracy[-1]["error"]


def encoding_with(atoms: int, generator: np.random.Generator) -> tlsg.Encoding:
    while True:
        size, seed = int(generator.integers(7, 12)), int(generator.integers(1 << 30))
        graph = nx.gnm_random_graph(size, size + 3, seed=seed)
        weights = generator.integers(1, generator.choice([2, 10]), size).tolist()
        nx.set_node_attributes(graph, dict(enumerate(weights)), "weight")
        if nx.is_connected(graph) and nx.is_planar(graph):
            embedding = tlsg.embed(graph, method="quick")
            if len(embedding) == atoms:
                return tlsg.encode(graph, embedding=embedding)


def distances(case: int) -> bool:
    generator, atoms, noisy = np.random.default_rng(case), 20 + case % 5, case % 3 == 0
    # The full state of 24 atoms takes minutes for a long anneal.
    duration = [400, 1000, 2000, 6000][case % 4 % (4 if atoms < 22 else 3 if atoms < 24 else 2)]
    sequence = tlsg.annealing_sequence(encoding_with(atoms, generator), duration=duration)
    tolerance = float(generator.choice([0.02, 0.05, 0.2]))
    noise = {"noise_model": NOISE, "n_trajectories": 2, "seed": case} if noisy else {}
    network, error = run(sequence, full=False, tolerance=tolerance, **noise)
    exact, _ = run(sequence, full=True, tolerance=max(error / 5, 1e-3), **noise)
    masks = exact[0].masks
    difference = sum(probabilities(state.amplitudes) for state in exact)
    for state in network:
        listed = state.as_vector()
        difference[np.searchsorted(masks, listed.masks)] -= probabilities(listed.amplitudes)
    distance = np.abs(difference).sum() / 2 / len(exact)
    print(
        f"{case:2}: {atoms} atoms, {duration:4} ns, {'noisy' if noisy else 'ideal'}, tolerance "
        f"{tolerance}: reported {error:.4f}, true {distance:.4f}",
        flush=True,
    )
    return bool(distance <= error)


def successes(case: int) -> bool:
    encoding = encoding_with(20 + case % 2, np.random.default_rng(100 + case))
    sequence = tlsg.annealing_sequence(encoding, duration=[500, 1000, 2000][case % 3])

    def result(*, full: bool, **options: Any) -> tlsg.Result:
        config = tlsg.FastConfig(n_trajectories=4, **options)
        with forced(full=full):
            shots = tlsg.sample(sequence, shots=40_000, noise=NOISE, config=config, seed=case)
        # Both states have the same trajectories, so their scatter must not widen the interval.
        accuracy = {"error": shots.accuracy["error"]}
        return tlsg.decode(encoding, tlsg.Shots(shots, accuracy=accuracy, rougher=shots.rougher))

    rough, exact = result(full=False, budget=1e-3), result(full=True, tolerance=0.02)
    low, high = rough.success_interval or (0, 1)
    print(
        f"{case:2}: error {rough.accuracy['error']:.3f}, success {rough.success_probability:.3f} "
        f"({low:.3f} to {high:.3f}), true {exact.success_probability:.3f}",
        flush=True,
    )
    return low <= (exact.success_probability or 0) <= high


def main() -> None:
    parts = {part.__name__: part for part in (distances, successes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts, nargs="?", default="distances")
    parser.add_argument("--cases", type=int, nargs=2, default=[0, 20], metavar=("FIRST", "END"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    held = [parts[options.part](case) for case in range(*options.cases)]
    print(f"within the reported error: {sum(held)} of {len(held)}")


if __name__ == "__main__":
    main()
