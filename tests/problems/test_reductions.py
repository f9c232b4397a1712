"""Every reduction, and every kernel of one, against brute force on the problem's definition."""

import random

import networkx as nx
import numpy as np
import pytest
from support.problem_cases import CASES, heaviest_sets, random_case

from pulser_tlsg import problems
from pulser_tlsg.exact.mwis import heaviest_independent_set


def weights_of(problem):
    return {weight for _, weight in problem.reduction.nodes(data="weight")}


def values_at_optima(problem):
    graph = problem.reduction
    optima = heaviest_sets(graph) if len(graph) <= 26 else [heaviest_independent_set(graph)]
    return {problem.value(problem.interpret(chosen)) for chosen in optima}


@pytest.mark.parametrize("name", CASES)
def test_each_heaviest_set_is_an_optimum(name):
    for seed in range(60):
        problem, optimum = random_case(name, seed, size=1 + seed % 5)
        assert problem.name == name
        for form in filter(None, [problem, problem.unweighted()]):
            for variant in (form, form.kernelized(), form.kernelized().kernelized()):
                assert all(weight > 0 for weight in weights_of(variant))
                assert nx.number_of_selfloops(variant.reduction) == 0
                assert values_at_optima(variant) == {optimum}, seed
                assert len(variant.reduction) + variant.decided_classically == len(form.reduction)
                assert len(weights_of(variant)) <= 1 or len(weights_of(form)) > 1


@pytest.mark.parametrize("name", CASES)
def test_the_best_of_all_solutions_is_the_optimum(name):
    for seed in range(8):
        problem, optimum = random_case(name, seed, size=4)
        solutions = list(problem._all_solutions())
        assert len(set(solutions)) == len(solutions) == problem._solution_count
        assert problem._random_solution(np.random.default_rng(seed)) in solutions
        values = {problem.value(solution) for solution in solutions} - {None}
        assert (max if problem.maximize else min)(values, default=None) == optimum


@pytest.mark.parametrize("name", CASES)
def test_any_set_of_vertices_can_be_read_and_never_beats_the_optimum(name):
    rng = np.random.default_rng(0)
    for seed in range(10):
        problem, optimum = random_case(name, seed, size=5)
        for variant in (problem, problem.kernelized()):
            for share in (0, 0.3, 0.7, 1):
                chosen = [vertex for vertex in variant.reduction if rng.random() < share]
                value = variant.value(variant.interpret(chosen))
                assert value is None or (value <= optimum if problem.maximize else value >= optimum)


@pytest.mark.parametrize(
    "problem",
    [
        problems.VertexCover(nx.petersen_graph()),
        problems.Clique(nx.petersen_graph()),
        problems.MaxCut(nx.petersen_graph()),
        problems.Coloring(nx.petersen_graph(), 3),
        problems.DominatingSet(nx.wheel_graph(7)),
        problems.SAT([[1, 2], [1, -2], [-1, 2], [-1, -2], [1, 3], [-1, 3], [1, -3], [-1, -3]]),
        problems.SAT([], hard=[[1, 2], [-1, -2]]),
        problems.Ising([1, 0, -1], {(0, 1): 1, (1, 2): -1, (0, 2): 1}),
        problems.Factoring(15),
    ],
    ids=repr,
)
def test_an_unweighted_problem_has_an_unweighted_reduction(problem):
    unweighted = problem.unweighted()
    assert type(unweighted) is type(problem)
    assert len(weights_of(unweighted)) == 1
    assert unweighted.unweighted() is unweighted
    assert values_at_optima(unweighted) == values_at_optima(problem) != {None}


def test_a_weighted_problem_has_no_unweighted_reduction():
    assert problems.QUBO([[-1, 0], [0, -2]]).unweighted() is None
    assert problems.SAT([[1], [-1]], weights=[1, 2]).unweighted() is None


def test_a_hard_clause_outweighs_only_what_mending_it_can_cost():
    soft = [[variable] for variable in range(1, 11)]
    at_most_one = [[-variable, -variable - 1] for variable in range(1, 10)]
    assert weights_of(problems.SAT(soft, hard=at_most_one)) == {1, 2}
    # No single flip is safe here, but only two of the ten rewards are at stake.
    assert weights_of(problems.SAT(soft, hard=[[1, 2], [-1, -2]])) == {1, 3}


def test_no_optimum_breaks_a_hard_clause():
    rng = random.Random(0)

    def clause(length):
        return [rng.choice((v, -v)) for v in rng.sample(range(1, 7), length)]

    for _ in range(300):
        soft = [clause(rng.choice((1, 1, 2))) for _ in range(6)]
        hard = [clause(2) for _ in range(rng.randint(1, 5))]
        problem = problems.SAT(soft, weights=rng.choices([-2, 1, 1, 5], k=6), hard=hard)
        feasible = set(map(problem.value, problem._all_solutions())) - {None}
        assert values_at_optima(problem) == {max(feasible, default=None)}


def test_weights_are_in_the_stated_units():
    problem = problems.MaxCut(nx.complete_graph(5))
    for form in (problem, problem.unweighted()):
        best_weight = {}
        for chosen in nx.find_cliques(nx.complement(form.reduction)):
            cut = form.value(form.interpret(chosen))
            weight = sum(form.reduction.nodes[v]["weight"] for v in chosen)
            best_weight[cut] = max(weight, best_weight.get(cut, 0))
        assert best_weight[6] - best_weight[4] == 2 * form._weight_per_value


@pytest.mark.parametrize("n", range(2, 64))
def test_factoring_finds_the_composite_numbers(n):
    problem = problems.Factoring(n)
    is_composite = any(n % p == 0 for p in range(2, n))
    for variant in (problem, problem.kernelized()):
        found = variant.interpret(heaviest_independent_set(variant.reduction))
        assert variant.value(found) == (n if is_composite else None)
        assert not is_composite or (found["p"] * found["q"] == n and min(found.values()) > 1)
