"""The fast backend past the full state: against emu-mps, on a whole device, and on copies.

Run it with OMP_NUM_THREADS=1, so that every emulator has one thread. Times are CPU seconds.
"""

from __future__ import annotations

import argparse
import resource
import time
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import networkx as nx
import numpy as np
import pulser
from pulser.backend import StateResult

import pulser_tlsg as tlsg
from pulser_tlsg.emulation import make_config
from pulser_tlsg.emulation.drives import (
    DriveIntegrals,
    atom_drives,
    in_mps_order,
    interactions,
    sample_channels,
)
from pulser_tlsg.emulation.fast import matrices
from pulser_tlsg.emulation.fast.mps import MatrixProductState
from pulser_tlsg.emulation.fast.tdvp import MPSEvolution
from pulser_tlsg.emulation.fast.workload import (
    BOND_LIMIT_BY_LEVEL,
    DriveScales,
    Workload,
    mps_settings,
)
from pulser_tlsg.emulation.noise import QuantumJumps

Value = TypeVar("Value")
GRAPHS = {"Frucht": nx.frucht_graph(), "Petersen": nx.petersen_graph()}


def timed(work: Callable[[], Value]) -> tuple[Value, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def final_state(sequence: pulser.Sequence[Any], **options: Any) -> Any:
    config = tlsg.FastConfig(observables=[StateResult()], **options)
    return tlsg.FastBackend(sequence, config=config).run().final_state


def peer(names: list[str]) -> None:
    """emu-mps, and the cheapest checked run of ours that is at least as near a converged state."""
    import emu_mps
    import torch

    torch.set_num_threads(1)
    for name in names or GRAPHS:
        sequence = in_mps_order(tlsg.annealing_sequence(tlsg.encode(GRAPHS[name])))
        reference = final_state(sequence, tolerance=0.01, budget=60)
        config = make_config("mps", bond_dimension=16, time_step=20)
        assert config
        config = config.with_changes(observables=[StateResult()], optimize_qubit_ordering=False)
        results, seconds = timed(emu_mps.MPSBackend(sequence, config=config).run)
        factors = [factor.numpy() for factor in results.state[-1].factors]
        theirs = MatrixProductState([np.array([k]) for k in range(len(factors))], factors)
        error = theirs.distance(reference)
        print(f"{name}, {len(factors)} atoms: emu-mps {seconds:.0f} s, distance {error:.3f}")
        for tolerance in (0.9, 0.3, 0.12, 0.06, 0.03, 0.015):
            ours, own = timed(lambda: final_state(sequence, tolerance=tolerance))  # noqa: B023
            distance = ours.distance(reference)
            print(f"  tolerance {tolerance}: {own:.2f} s, {distance:.3f}, {seconds / own:.0f}x")
            if distance <= error:
                break


def gemm(names: list[str]) -> None:
    """The products' flops over the time of the whole evolution, against the best GEMM here."""
    rates = {}
    for size in (32, 64, 128, 512):
        like = np.zeros(1, np.complex64)
        left, right, out = stack = matrices.aligned_empty((3, size, size), like)
        stack[:], count = 1, int(5e9 / size**3)
        products = {"BLAS": lambda: np.matmul(left, right, out=out)}  # noqa: B023
        products["own"] = lambda: matrices.multiply(out, left, right, False)  # noqa: B023
        for kind, product in products.items():
            product()
            _, seconds = timed(lambda: [product() is None for _ in range(count)])  # noqa: B023
            rates[kind] = max(rates.get(kind, 0), 8e-9 * size**3 * count / seconds)
    print(", ".join(f"{kind}: {rate:.0f} GFLOP/s" for kind, rate in rates.items()))
    sequence = tlsg.annealing_sequence(tlsg.encode(GRAPHS["Frucht"]), duration=2000)
    samples, couplings = sample_channels(sequence), interactions(sequence)
    pulse = DriveIntegrals(atom_drives(samples, sequence.register))
    workload = Workload(DriveScales.of(samples), couplings, 0.05, has_initial_state=False)
    no_jumps = QuantumJumps([], [], relaxation_rate=0.0)
    for level in range(6):
        network = MPSEvolution(couplings, workload.sites, workload.sweep_limits(level))
        edges = workload.step_edges(mps_settings(level), np.array([0.0, pulse.duration]))
        states = network.states(pulse, edges, edges[-1:], no_jumps, lambda steps: None)
        rate = 8e-9 / timed(lambda: next(states))[1] * network.multiply_adds  # noqa: B023
        shares = ", ".join(f"{rate / best:.0%} of {kind}" for kind, best in rates.items())
        print(f"bond dimension {BOND_LIMIT_BY_LEVEL[level]}: {rate:.0f} GFLOP/s, {shares}")


def report(label: str, encoding: tlsg.Encoding, **options: Any) -> float:
    sequence = tlsg.annealing_sequence(encoding)
    shots, seconds = timed(lambda: tlsg.sample(sequence, shots=20_000, seed=0, **options))
    result = tlsg.decode(encoding, shots)
    low, high = result.success_interval or (0, 1)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{label}: {len(encoding.atoms)} atoms, {seconds:.1f} s, {memory:.2f} GB, success "
        f"{result.success_probability:.4f} ({low:.3f} to {high:.3f}), {dict(shots.accuracy)}",
        flush=True,
    )
    return seconds


def dodecahedron(names: list[str]) -> None:
    """A whole device, with unit weights and with weights from 1 to 9."""
    graph = nx.dodecahedral_graph()
    encoding = tlsg.encode(graph)
    if "weighted" in names:
        weights = np.random.default_rng(0).integers(1, 10, len(graph)).tolist()
        nx.set_node_attributes(graph, dict(enumerate(weights)), "weight")
        encoding = tlsg.encode(graph, embedding=encoding.embedding)
    report("dodecahedral", encoding, config=tlsg.FastConfig(tolerance=0.1))


def budget(names: list[str]) -> None:
    """What the dodecahedron's tolerance of 0.1 takes, and how far the default budget ends off."""
    sequence, states = tlsg.annealing_sequence(tlsg.encode(nx.dodecahedral_graph())), []
    for seconds in (300, 900):
        config = tlsg.FastConfig(observables=[StateResult()], tolerance=0.1, budget=seconds)
        results, taken = timed(tlsg.FastBackend(sequence, config=config).run)
        states.append(results.final_state)
        print(f"budget {seconds}: {taken:.0f} s, {results.accuracy[-1]}", flush=True)
    print(f"distance between the two: {states[0].distance(states[1]):.3f}")


def noisy(names: list[str]) -> None:
    """The Petersen graph under Aquila's noise."""
    encoding = tlsg.encode(GRAPHS["Petersen"], device="aquila")
    config = tlsg.FastConfig(tolerance=0.9, n_trajectories=250)
    report("Petersen on Aquila", encoding, noise="device", config=config)


def copies(names: list[str]) -> None:
    """Eight noisy copies against one, with the same trajectories and tolerance for each copy."""
    noise = pulser.NoiseModel(dephasing_rate=0.1, relaxation_rate=0.02, detuning_sigma=0.8)
    seconds = []
    for count in (1, 1, 8):  # the first loads the kernels
        config = tlsg.FastConfig(tolerance=0.01 * count, n_trajectories=400)
        encoding = tlsg.encode(nx.house_graph(), copies=count)
        seconds.append(report(f"{count} houses", encoding, noise=noise, config=config))
    print(f"eight take {seconds[2] / seconds[1]:.1f} times one")


def main() -> None:
    parts = {part.__name__: part for part in (peer, gemm, dodecahedron, budget, noisy, copies)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*", help="peer: graphs. dodecahedron: 'weighted'")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tlsg.TLSGWarning)
    final_state(tlsg.annealing_sequence(tlsg.encode(nx.path_graph(24))), tolerance=0.9)  # compiles
    parts[options.part](options.names)


if __name__ == "__main__":
    main()
