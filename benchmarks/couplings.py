"""Quadratic models on this package and on Pasqal's qubo-solver, beside steepest descent.

Both packages build a sequence for the same device, and both sequences are emulated here, without
noise and with the machine's. Optima and ground states are found by brute force and by `verify`'s
solver. No model played a part in tuning. It needs ``pip install qubo-solver==0.9.1``.
"""

from __future__ import annotations

import argparse
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from itertools import product
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import networkx as nx
import numpy as np
import pulser
from numpy.typing import NDArray

import pulser_tlsg as tlsg
from pulser_tlsg.emulation import drives
from pulser_tlsg.emulation.noise import known_noise
from pulser_tlsg.encoding.devices import resolve_device
from pulser_tlsg.exact.ground_state import ground_state
from pulser_tlsg.problems import QUBO

Matrix = NDArray[np.int64]
Bits = tuple[int, ...]

SEED, SHOTS = 2027, 1000
MANY_ATOMS = 20
"""A larger register gets a quarter of the trajectories of the noise."""
BUDGET = 8
"""About the CPU seconds that one emulation may spend on reaching the tolerance."""
DEVICES = ("weighted-analog", "aquila", "fresnel")


def models() -> Iterator[tuple[str, Matrix]]:
    """Yield symmetric matrices Q of x·Q·x to be minimised."""
    rngs = (np.random.default_rng([SEED, k]) for k in range(100))
    for size in (6, 8):
        graph = nx.random_regular_graph(3, size, seed=SEED + size)
        yield f"cut of cubic {size}", -nx.laplacian_matrix(graph, range(size)).toarray()
    for size in (6, 8):
        rng, graph = next(rngs), nx.gnm_random_graph(size, 3 * size // 2 - 1, seed=SEED + size)
        upper = np.triu(nx.to_numpy_array(graph, dtype=int), 1)
        upper *= rng.choice([-3, -2, -1, 1, 2, 3], upper.shape)
        # In spins, these fields are weak, so that no variable is decided by its field alone.
        couplings = upper + upper.T
        yield (
            f"spin glass {size}",
            couplings - np.diag(couplings.sum(0) + rng.integers(-1, 2, size)),
        )
    for size in (4, 5, 6):
        upper = np.triu((rng := next(rngs)).integers(1, 6, (size, size)), 1)
        yield f"dense {size}", upper + upper.T - np.diag(rng.integers(size, 4 * size + 1, size))
    for size in (4, 5, 6):
        upper = np.triu((rng := next(rngs)).integers(-5, 6, (size, size)), 1)
        yield f"mixed {size}", upper + upper.T - np.diag(rng.integers(1, 6, size))


class Program(NamedTuple):
    """A sequence, the readout of its bitstrings, and the package's own classical repair."""

    sequence: pulser.Sequence[Any] | None
    """None if the model was solved without atoms."""
    read: Callable[[str], Bits]
    repair: Callable[[Bits], Bits]


def descend(matrix: Matrix, start: Bits) -> Bits:
    """Return where steepest descent by single flips ends."""
    x = np.array(start)
    while (changes := (1 - 2 * x) * 2 * (matrix @ x) + matrix.diagonal()).min() < 0:
        x[changes.argmin()] ^= 1
    return tuple(x.tolist())


def with_tlsg(matrix: Matrix, device: str, **options: Any) -> Program:
    """Return this package's program, with steepest descent as its repair."""
    encoding = tlsg.encode(QUBO(matrix), device=device, **options)
    return Program(
        tlsg.annealing_sequence(encoding),
        lambda bits: tuple(encoding.readout(bits).values()),
        partial(descend, matrix),
    )


class Recorder:
    """A backend for qubo-solver that keeps its sequence, and answers with every bitstring.

    Each has a count of its own, by which it is recognised among the solver's solutions.
    """

    def __init__(self) -> None:
        self.sequence: pulser.Sequence[Any] | None = None
        self.counts = {"": 1}

    def run(self, program: Any) -> Any:
        self.sequence = program.compiled_sequence
        states = product("01", repeat=len(program.register.qubits))
        self.counts = {"".join(bits): number for number, bits in enumerate(states, 1)}
        return SimpleNamespace(results=lambda: SimpleNamespace(final_bitstrings=self.counts))


def with_qubo_solver(matrix: Matrix, device: str, *, preprocessing: bool = True) -> Program:
    """Return qubo-solver's program, with the local search that it applies by default as repair.

    Its preprocessing fixes variables classically, and flips bits so that couplings repel.
    """
    import qoolqit
    import qubosolver as peer
    import torch

    torch.manual_seed(0)
    np.random.seed(0)
    recorder, instance = Recorder(), peer.Instance(peer.matrix.tensor(matrix.tolist()))
    solving = peer.QuantumSolvingConfig(backend=recorder)
    if device != "weighted-analog":
        solving.device = qoolqit.Device(pulser_device=resolve_device(device))
    config = peer.SolverConfig(solving=solving, preprocessing=preprocessing, postprocessing=False)
    # It drives at the largest Ω in single precision, which Pulser refuses where that rounds up.
    with mock.patch.object(pulser.channels.Rydberg, "validate_pulse"):
        found = peer.Solver(instance, config).solve()
    by_count = {each.count: tuple(each.bitstring.tolist()) for each in found}

    def repair(x: Bits) -> Bits:
        start = peer.Solution(peer.bitstrings.tensor([x]), counts=peer.vectori.tensor([1]))
        end = peer.solving.iterative_bitflip_local_search.solve(
            instance, starts=start._update(instance), strategy="greedy_sweep", max_iterations=1
        )
        return tuple(end.bitstrings[0].tolist())

    return Program(recorder.sequence, lambda bits: by_count[recorder.counts[bits]], cache(repair))


SOLVERS: dict[str, Callable[[Matrix, str], Program]] = {
    "tlsg": with_tlsg,
    "tlsg-lattice": partial(with_tlsg, placement="lattice"),
    "qubo-solver": with_qubo_solver,
    "qubo-solver-unflipped": partial(with_qubo_solver, preprocessing=False),
}


class Score(NamedTuple):
    """What one solver achieves on one model. A refusal has no atoms and no success."""

    atoms: int | None = None
    is_right: bool = False
    seconds: float = 0
    success: float = 0
    repaired: float = 0
    noisy: float = 0
    noisy_repaired: float = 0


def optima(matrix: Matrix) -> set[Bits]:
    """Return every assignment of least value."""
    values = {x: x @ matrix @ x for x in product((0, 1), repeat=len(matrix))}
    return {x for x, value in values.items() if value == min(values.values())}


def successes(program: Program, shots: Mapping[str, int], best: set[Bits]) -> tuple[float, float]:
    """Return the share of the shots that are optimal, raw and after the repair."""
    read = [(program.read(bits), count / sum(shots.values())) for bits, count in shots.items()]
    raw = sum(share for x, share in read if x in best)
    return raw, sum(share for x, share in read if program.repair(x) in best)


def score(solver: str, matrix: Matrix, device: str, arguments: argparse.Namespace) -> Score:
    """Build one program, and emulate it unless it has too many atoms."""
    best, start = optima(matrix), time.process_time()
    try:
        program = SOLVERS[solver](matrix, device)
    except ValueError as refusal:
        print(f"refused: {refusal}", file=sys.stderr)
        return Score(seconds=time.process_time() - start)
    seconds, sequence = time.process_time() - start, program.sequence
    if sequence is None:
        shares = successes(program, {"": 1}, best)
        return Score(0, program.read("") in best, seconds, *shares, *shares)
    positions, c6 = drives.atom_positions(sequence.register), sequence.device.interaction_coeff
    lowest = ground_state(positions, c6, drives.final_detunings(sequence))
    found = Score(len(positions), bool(lowest) and program.read(lowest.bits) in best, seconds)
    if len(positions) > arguments.most_atoms:
        return found
    trajectories = max(arguments.trajectories // (4 if len(positions) > MANY_ATOMS else 1), 1)
    config = tlsg.FastConfig(
        tolerance=arguments.tolerance, budget=BUDGET, n_trajectories=trajectories
    )
    run = partial(tlsg.sample, sequence, backend="fast", shots=SHOTS, seed=0, config=config)
    noisy = successes(program, run(noise="device"), best) if has_noise(device) else (0, 0)
    return Score(*found[:3], *successes(program, run(), best), *noisy)


def has_noise(device: str) -> bool:
    """Return whether a device is a machine, with noise of its own."""
    return known_noise(resolve_device(device)) is not None


def table_row(solver: str, device: str, scores: list[Score]) -> str:
    """Return the means over all models. The atoms and the time are of those that took atoms."""
    on_atoms = [each for each in scores if each.atoms]
    means = [f"{statistics.fmean(column):.2f}" for column in list(zip(*scores, strict=True))[3:]]
    cells = (
        device,
        solver,
        f"{statistics.geometric_mean(each.atoms for each in on_atoms):.1f}",
        f"{sum(each.is_right for each in scores)} of {len(scores)}",
        f"{statistics.median(each.seconds for each in on_atoms):.1f}",
        *means[:2],
        *(means[2:] if has_noise(device) else ("", "")),
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    """Print the table, and each model's score on the standard error."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", nargs="*", choices=DEVICES, default=DEVICES)
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--most-atoms", type=int, default=50, help="past this, success counts as 0")
    parser.add_argument("--trajectories", type=int, default=64, help="of the noise, for each model")
    parser.add_argument("--tolerance", type=float, default=0.1, help="the emulator's")
    parser.add_argument("--skip", nargs="*", choices=dict(models()), default=(), help="models")
    arguments = parser.parse_args()
    chosen = [(name, matrix) for name, matrix in models() if name not in arguments.skip]
    warnings.simplefilter("ignore")
    print("| device | solver | atoms | right | CPU s | success | repaired | noisy | repaired |")
    print("|---" * 9 + "|")
    for device, solver in product(arguments.devices, arguments.solvers):
        # The first call imports and loads compiled code, which is not timed.
        SOLVERS[solver](np.array([[-3, 1, 2], [1, -2, 1], [2, 1, -4]]), device)
        scores = []
        for name, matrix in chosen:
            scores.append(score(solver, matrix, device, arguments))
            print(device, solver, name, np.round(np.array(scores[-1], float), 2), file=sys.stderr)
        print(table_row(solver, device, scores), flush=True)
    starts = [(q, list(product((0, 1), repeat=len(q))), optima(q)) for _, q in chosen]
    descent = statistics.fmean(
        np.mean([descend(q, x) in best for x in xs]) for q, xs, best in starts
    )
    guess = statistics.fmean(len(best) / len(xs) for _, xs, best in starts)
    print(f"Steepest descent succeeds with {descent:.2f}, and a guess with {guess:.2f}.")


if __name__ == "__main__":
    main()
