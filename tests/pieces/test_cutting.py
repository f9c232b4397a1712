"""The classical half of the loop, with random greedy sets in place of shots."""

import random
from itertools import product

import networkx as nx
import pytest
from support.problem_cases import CASES, heaviest_sets, random_case

from pulser_tlsg.pieces.solving import Loop, check_pieces, decomposer_for
from pulser_tlsg.problems import QUBO, DominatingSet, IndependentSet, MaxCut


def loop_of(problem, **options):
    given = {"runs": 1, "piece_atoms": 10, "device": "aquila"} | options
    return Loop(problem, check_pieces(problem, given))


@pytest.mark.parametrize("name", CASES)
def test_the_loop_and_the_annealing_reach_the_optimum_of_brute_force(name):
    for seed in range(4):
        problem, optimum = random_case(name, seed, 6)
        loop = loop_of(problem)
        while len(loop.history) < 30 and (not loop.history or loop.history[-1] != optimum):
            loop.run_greedily(30)
            # What the loop adds up from move to move is what the problem says of the whole.
            if loop.decomposer.merit_gives_value:
                assert loop.history[-1] == problem.value(
                    loop.decomposer.solution(loop.search.best_bits())
                )
        solution, value, _ = loop.outcome()
        assert value == optimum == (solution if solution is None else problem.value(solution))
        assert (
            problem.value(loop.decomposer.solution(loop.decomposer.simulated_annealing(0)[0]))
            == optimum
        )


@pytest.mark.parametrize("seed", range(20))
def test_a_piece_of_a_quadratic_model_has_the_best_flips_as_its_heaviest_sets(seed):
    rng = random.Random(seed)
    pairs = [(i, j) for i in range(9) for j in range(i, 9) if rng.random() < 0.6]
    problem = QUBO(dict.fromkeys([(i, i) for i in range(9)], 0) | {
        pair: rng.choice([-3, -2, 2, 3]) for pair in pairs
    })  # fmt: skip
    decomposer, free = decomposer_for(problem), rng.sample(range(9), 4)
    decomposer.flip(tuple(rng.sample(range(9), 4)))

    def value_after(flips):
        return problem.value({i: bit ^ (i in flips) for i, bit in enumerate(decomposer.bits)})

    subsets = (
        {b for b, on in zip(free, ons, strict=True) if on} for ons in product((0, 1), repeat=4)
    )
    best, piece, graph = min(map(value_after, subsets)), decomposer.subproblem(free), nx.Graph()
    graph.add_nodes_from((v, {"weight": weight}) for v, weight in enumerate(piece.weights))
    graph.add_edges_from(piece.edges)
    for chosen in heaviest_sets(graph):
        assert value_after(decomposer.move_for_shot(piece, [v in chosen for v in graph])) == best


@pytest.mark.parametrize(("hub", "optimum"), [(100, 100), (30, 40)])
def test_a_vertex_with_more_neighbours_than_a_piece_holds_can_come_and_go(hub, optimum):
    star = nx.star_graph(40)
    star.nodes[0]["weight"] = hub
    loop = loop_of(IndependentSet(star))
    start = tuple(range(1, 41)) if hub == optimum else (0,)
    loop.search.apply(start, loop.decomposer.gain(start))
    for _ in range(25):
        loop.run_greedily(10)
    assert loop.history[-1] == optimum


def test_flips_that_break_a_constraint_only_all_together_exclude_each_other():
    decomposer = decomposer_for(DominatingSet(nx.complete_graph(4)))
    piece = decomposer.subproblem([0, 1, 2, 3])
    assert (len(piece.weights), piece.edges) == (4, ((2, 3),))


def test_simulated_annealing_does_not_sweep_a_ring_clean():
    assert sum(decomposer_for(IndependentSet(nx.cycle_graph(20))).simulated_annealing(0)[0]) == 10


def test_a_perturbation_leaves_a_local_optimum_that_no_piece_can():
    # From the even vertices to the odd ones, every vertex of the ring must change.
    ring = nx.cycle_graph(8)
    nx.set_node_attributes(ring, {v: 10 + v % 2 for v in ring}, "weight")
    loop = loop_of(IndependentSet(ring), piece_atoms=5)
    loop.search.apply((0, 2, 4, 6), 40)
    for _ in range(20):
        loop.run_greedily(20)
    assert (loop.history[0], loop.history[-1]) == (40, 44)
    assert loop.history == sorted(loop.history)


@pytest.mark.parametrize("kind", [IndependentSet, MaxCut])
def test_a_run_touches_no_more_of_a_larger_problem(kind):
    class Counting(bytearray):
        reads = 0

        def __getitem__(self, bit):
            self.reads += 1
            return super().__getitem__(bit)

        def __iter__(self):
            raise AssertionError("A run went through all the bits.")

        copy = __iter__

    reads = []
    for size in (400, 8000):
        loop = loop_of(kind(nx.random_regular_graph(3, size, seed=0)))
        loop.decomposer.bits = Counting(loop.decomposer.bits)
        for _ in range(3):
            loop.run_greedily(10)
        reads.append(loop.decomposer.bits.reads)
    assert 0 < reads[1] < 1.5 * reads[0]
