"""Free placement: its atoms and time, and its anneals beside those of the lattice.

python benchmarks/free.py atoms         against the authors' mapper, with CPU seconds
python benchmarks/free.py devices       both placements on three devices, with noise and without
python benchmarks/free.py predictors    which features of a layout tell its success
python benchmarks/free.py choice        how well the difficulty chooses among the finalists
python benchmarks/free.py dodecahedron  why it is hard with unit weights
"""

from __future__ import annotations

import argparse
import itertools
import random
import statistics
import sys
import time
import warnings
from collections.abc import Iterator

import networkx as nx
import numpy as np
import pulser
from compact import AUTHORS, print_row
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import pulser_tlsg as tlsg
from pulser_tlsg.embedding import EmbedOptions, embed_freely
from pulser_tlsg.encoding.devices import Limits
from pulser_tlsg.encoding.machines import AQUILA, FRESNEL
from pulser_tlsg.encoding.placement import TrapArea
from pulser_tlsg.encoding.scales import Scales
from pulser_tlsg.encoding.steps import difficulty
from pulser_tlsg.lattice import TRIANGULAR

LEAST_RATIO = 13
SECONDS_TO_12_VERTICES, SECONDS = 10, 120
DEVICES = {"model": pulser.WeightedAnalogDevice, "Aquila": AQUILA, "FRESNEL": FRESNEL}
COMPARED = ("Petersen", "Frucht", "K5")
MOST_EMULATED = 60
NOISE = pulser.NoiseModel(
    p_false_pos=0.0087, p_false_neg=0.036, dephasing_rate=0.13, amp_sigma=0.047
)
SHOTS, TRAJECTORIES = 2000, 20


def annealed(encoding: tlsg.Encoding, noise: pulser.NoiseModel | None = None) -> tlsg.Result:
    """The default anneal. The success converges long before the whole distribution does."""
    runs = {"n_trajectories": TRAJECTORIES, "budget": 0.5} if noise else {"budget": 4}
    config = tlsg.FastConfig(tolerance=0.3 if noise or len(encoding.atoms) > 16 else 0.05, **runs)
    sequence = tlsg.annealing_sequence(encoding)
    shots = tlsg.sample(sequence, backend="fast", shots=SHOTS, seed=0, noise=noise, config=config)
    return tlsg.decode(encoding, shots)


def success(encoding: tlsg.Encoding, noise: pulser.NoiseModel | None = None) -> float:
    return annealed(encoding, noise).success_probability or 0.0


def unweighted(graph: nx.Graph) -> nx.Graph:
    plain = nx.empty_graph(graph)
    plain.add_edges_from(graph.edges)
    return plain


def atoms() -> bool:
    tlsg.encode(nx.house_graph(), placement="free")  # Numba compiles or loads the search.
    print_row(["graph", "atoms", "authors'", "ratio", "quality factor", "CPU s"], heading=True)
    ratios, in_time = [], True
    for name, (graph, theirs) in AUTHORS.items():
        start = time.process_time()
        layout = tlsg.encode(unweighted(graph), placement="free").embedding
        seconds = time.process_time() - start
        ratios.append(theirs / len(layout))
        in_time &= seconds <= (SECONDS_TO_12_VERTICES if len(graph) <= 12 else SECONDS)
        figures = f"{ratios[-1]:.1f}", f"{layout.quality_factor:.2f}", f"{seconds:.1f}"
        print_row([name, len(layout), theirs, *figures])
    print(f"geometric mean of the ratios {statistics.geometric_mean(ratios):.2f}")
    return in_time and statistics.geometric_mean(ratios) >= LEAST_RATIO


def devices() -> bool:
    """The noise is the same on all three: Aquila's `NoiseModel`, with exact local detunings."""
    columns = [f"{column}: lattice, free" for column in ("atoms", "success", "with noise")]
    print_row(["graph", "random greedy", "device", *columns], heading=True)
    for name, (label, device) in itertools.product(COMPARED, DEVICES.items()):
        both = [_cells(AUTHORS[name][0], device, placement) for placement in ("lattice", "free")]
        print_row(
            [
                name,
                f"{_greedy(AUTHORS[name][0]):.2f}",
                label,
                *map(", ".join, zip(*both, strict=True)),
            ]
        )
    return True


def _greedy(graph: nx.Graph, draws: int = 4000) -> float:
    """How often the vertices, taken in a random order unless blocked, make a largest set."""
    sizes = [len(nx.maximal_independent_set(graph, seed=seed)) for seed in range(draws)]
    return sizes.count(max(sizes)) / draws


def _cells(graph: nx.Graph, device: pulser.devices.Device, placement: str) -> list[str]:
    try:
        encoding = tlsg.encode(unweighted(graph), device=device, placement=placement)
    except tlsg.InputError:
        return ["no fit", "–", "–"]
    size = len(encoding.atoms)
    if size > MOST_EMULATED:
        return [str(size), "–", "–"]
    return [str(size), *(f"{success(encoding, noise):.2f}" for noise in (None, NOISE))]


def _varied_encodings(seed: int) -> Iterator[list[tlsg.Encoding]]:
    """For each finalist of a random graph, at two spacings: unit weights and three random sets."""
    order = 7 + seed % 4
    graph = nx.gnm_random_graph(order, order + 2 + seed % 3, seed)
    geometry = Scales(Limits.of(pulser.WeightedAnalogDevice), TRIANGULAR).geometry
    finalists = embed_freely(graph, EmbedOptions(effort=0.3), geometry)
    sizes = {len(layout): layout for layout in finalists[::-1] if len(layout) <= 15}
    for layout in sizes.values() if len(sizes) > 1 else ():
        spacing = tlsg.encode(graph, embedding=layout).spacing
        for wider in (spacing, max(spacing, 9.0)):
            rng, encodings = random.Random(seed), []
            for heaviest in (1, 9, 9, 9):
                weights = {vertex: rng.randint(1, heaviest) for vertex in graph}
                nx.set_node_attributes(graph, weights, "weight")
                encodings.append(tlsg.encode(graph, embedding=layout, spacing=wider))
            yield encodings


def _features_and_failure(encodings: list[tlsg.Encoding]) -> list[float]:
    """The floors keep a hopeless case, or a perfect one, from deciding the fit."""
    unit, successes = encodings[0], np.array([success(encoding) for encoding in encodings])
    failure = 0.03 - float(np.log((successes + 0.03) / 1.03).mean())
    room = TrapArea(Scales(Limits.of(unit.device), TRIANGULAR, unit.spacing))
    features = [len(unit.atoms), unit.embedding.quality_factor, unit.resolution, unit.scale]
    return [*features, difficulty(unit.embedding, room), failure]


def predictors() -> bool:
    """Fit ln(−ln success) to the logarithms of features, within each graph."""
    names = ["atoms", "quality factor", "resolution", "energy scale", "difficulty"]
    table = []
    for seed in range(5000, 5012):
        rows = [_features_and_failure(encodings) for encodings in _varied_encodings(seed)]
        table += list(np.log(rows) - np.log(rows).mean(axis=0)) if rows else []
    features, failure = np.array(table)[:, :-1], np.array(table)[:, -1]
    print_row([f"features of {len(table)} encodings", "exponents", "R²"], heading=True)
    for chosen in ([0], [1], [2], [3], [3, 0, 2], [4]):
        slopes, (left,), *_ = np.linalg.lstsq(features[:, chosen], failure)
        exponents = ", ".join(f"{slope:.2f}" for slope in slopes)
        explained = f"{1 - left / (failure @ failure):.2f}"
        print_row([", ".join(names[i] for i in chosen), exponents, explained])
    return True


def _sparse_graph(seed: int) -> nx.Graph:
    """In turn a random graph, and a grid with holes and one further edge."""
    order, rng = 10 + seed % 5, random.Random(seed)
    if seed % 2:
        return nx.gnm_random_graph(order, order + 4 + seed % 3, seed)
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 6))
    graph.remove_nodes_from(rng.sample(list(graph), 17 - order))
    graph.add_edge(*rng.sample(list(graph), 2))
    return graph


def choice() -> bool:
    """Up to four sizes of each layout, with three weightings. Seeds below 28 set the rule."""
    room = TrapArea(Scales(Limits.of(pulser.WeightedAnalogDevice), TRIANGULAR))
    chosen: dict[str, list[list[float]]] = {"difficulty": [], "fewest atoms": [], "hindsight": []}
    for seed in range(100, 124):
        graph, found = _sparse_graph(seed), dict[int, list[float]]()
        finalists = embed_freely(graph, EmbedOptions(effort=0.5), room.scales.geometry)
        for layout in sorted(finalists, key=lambda layout: difficulty(layout, room)):
            if len(layout) in found or len(found) == 4:
                continue
            rng, found[len(layout)] = random.Random(seed), []
            for heaviest in (1, 9, 9):
                weights = {vertex: rng.randint(1, heaviest) for vertex in graph}
                nx.set_node_attributes(graph, weights, "weight")
                found[len(layout)].append(success(tlsg.encode(graph, embedding=layout)))
            print(seed, len(layout), difficulty(layout, room), found[len(layout)], file=sys.stderr)
        picks = next(iter(found.values())), found[min(found)], max(found.values(), key=sum)
        for successes, pick in zip(chosen.values(), picks, strict=True):
            successes.append(pick)
    print_row(["chosen by", "mean success"], heading=True)
    for rule, successes in chosen.items():
        print_row([rule, f"{np.mean(successes):.3f}"])
    return True


def dodecahedron() -> bool:
    graph = nx.dodecahedral_graph()
    sets = [frozenset(), *map(frozenset, nx.enumerate_all_cliques(nx.complement(graph)))]
    sizes = np.array([len(chosen) for chosen in sets])
    best = [chosen for chosen in sets if len(chosen) == sizes.max()]
    rivals = [chosen for chosen in sets if len(chosen) == sizes.max() - 1]
    extendable = sum(any(rival < chosen for chosen in best) for rival in rivals)
    print(f"{len(best)} largest sets, {len(rivals)} one smaller, {extendable} of them extendable")
    encoding = tlsg.encode(graph, placement="free")
    result = annealed(encoding)
    values = {value: round(share, 3) for value, share in result.value_distribution.items()}
    print(f"{len(encoding.atoms)} atoms, resolution {encoding.resolution}, sizes read {values}")
    print(f"random greedy {result.baselines['random_greedy']:.3f}")
    print(f"one atom each under a perfect blockade {_ideal_success(sets, encoding):.3f}")
    return True


def _ideal_success(sets: list[frozenset[int]], encoding: tlsg.Encoding, steps: int = 300) -> float:
    """The encoding's default anneal, played on the graph's own independent sets."""
    number = {chosen: i for i, chosen in enumerate(sets)}
    pairs = np.array([(i, number[chosen - {v}]) for i, chosen in enumerate(sets) for v in chosen])
    flips = sparse.coo_array((np.full(len(pairs), 0.5), pairs.T), shape=(len(sets),) * 2).tocsr()
    sizes, schedule = np.array([len(s) for s in sets]), tlsg.Schedule.default_for(encoding)
    state = np.eye(1, len(sets), dtype=complex)[0]
    for moment in (np.arange(steps) + 0.5) / steps:
        amplitude = encoding.amplitude * np.interp(moment, schedule.times, schedule.amplitude)
        detuning = encoding.scale * np.interp(moment, schedule.times, schedule.detuning)
        hamiltonian = amplitude * (flips + flips.T) - sparse.diags_array(detuning * sizes)
        state = expm_multiply(-6j / steps * hamiltonian, state)
    return float((abs(state[sizes == sizes.max()]) ** 2).sum())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (atoms, devices, predictors, choice, dodecahedron)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    warnings.simplefilter("ignore", tlsg.TLSGWarning)
    sys.exit(not parts[parser.parse_args().part]())
