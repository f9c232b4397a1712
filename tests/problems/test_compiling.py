"""Each penalty graph of a constraint or a term, and whole models, against brute force."""

import math
import random
from collections import Counter
from itertools import combinations, permutations, product

import networkx as nx
import pytest
from support.problem_cases import heaviest_sets, random_rows, satisfies

import pulser_tlsg as tlsg
from pulser_tlsg.analysis.landscape import terms_of
from pulser_tlsg.analysis.success import proved_optimum
from pulser_tlsg.exact.mwis import heaviest_independent_set
from pulser_tlsg.problems import QUBO, BinaryProgram, Polynomial, compiling, penalty_graphs
from pulser_tlsg.problems.constraints import ForbiddenCubes, Inequality

METHODS = ["conflicts", "covers", "clauses", "gadget", "diagram", "other diagram", "square"]


def evaluated(terms, x):
    return sum(c * math.prod(x[v] for v in key) for key, c in terms.items())


def random_terms(rng, variables, count, degree):
    keys = (tuple(rng.choices(variables, k=rng.randint(1, degree))) for _ in range(count))
    return {key: rng.choice([-5, -3, -2, -1, 1, 2, 2.5, 4]) for key in keys}


def check_optimum(problem, optimum):
    """Check every heaviest set of a small reduction, and one of a larger."""
    graph = problem.reduction
    sets = heaviest_sets(graph) if len(graph) <= 16 else [heaviest_independent_set(graph)]
    assert {problem.value(problem.interpret(chosen)) for chosen in sets} == {optimum}
    coupled = problem._with_couplings()
    if coupled is not None and len(graph := coupled._encoded_reduction.graph) <= 8:
        weights, edges = list(graph.nodes(data="weight")), nx.convert_node_labels_to_integers(graph)
        totals = {
            bits: sum(w * bit for (_, w), bit in zip(weights, bits, strict=True))
            + sum(c * bits[i] * bits[j] for i, j, c in coupled._encoded_reduction.couplings)
            for bits in product((0, 1), repeat=len(graph))
            if not any(bits[i] and bits[j] for i, j in edges.edges)
        }
        top = max(totals.values())
        for bits in (bits for bits, each in totals.items() if each == top):
            chosen = [vertex for vertex, bit in zip(graph, bits, strict=True) if bit]
            assert problem.value(coupled._interpret_encoded(chosen)) == optimum


def random_gate(rng):
    """Return the constraint that one bit is the AND, OR, NAND or XOR of two others."""
    a, b, out = rng.sample(range(3), 3)
    both, each, total = rng.choice([(1, 0, 0), (-1, 1, 0), (-1, 0, -1), (-2, 1, 0), (-2, 1, 1)])
    return {(a, b): both, (a,): each, (b,): each, (out,): 1 if total > 0 else -1}, total, total


def random_program(rng, size, integers, first=None, degree=1):
    """Return a program and the value of each assignment, worked out from their definitions."""
    ranges = [rng.choice(integers) for _ in range(size)]
    objective = random_terms(rng, range(size), rng.randint(0, 2), 3)
    objective |= {(v,): rng.randint(-6, 6) for v in range(size)}
    rows = [({(v,): a for v, a in row.items()}, *ends) for row, *ends in random_rows(rng, size)]
    rows[0] = first or rows[0]
    if degree > 1:
        terms = random_terms(rng, range(size), 3, degree)
        bound = evaluated(terms, [rng.choice(each) for each in ranges])
        rows[0] = terms, *rng.choice([(None, bound), (bound, None), (bound, bound)])

    def holds(x, terms, low, high):
        total = evaluated(terms, x)
        return (low is None or low <= total) and (high is None or total <= high)

    values = {
        x: evaluated(objective, x) if all(holds(x, *row) for row in rows) else None
        for x in product(*ranges)
    }
    constraints = {name: (Polynomial(terms), *ends) for name, (terms, *ends) in enumerate(rows)}
    program = BinaryProgram(Polynomial(objective), constraints, integers=dict(enumerate(ranges)))
    return program, values


def check_program(program, values):
    assert {x: program.value(dict(enumerate(x))) for x in values} == values
    check_optimum(program, min((v for v in values.values() if v is not None), default=None))


def prefer(name, monkeypatch):
    """Have each constraint take this method where it can, and return a count of those on offer."""
    offered = Counter()

    def preferred(constraint, context):
        candidates = penalty_graphs.penalty_graphs_by_method(constraint, context.bits_in_diagrams)
        offered.update(list(candidates))
        return candidates.get(name) or penalty_graphs.cheapest_penalty_graphs(constraint, context)

    monkeypatch.setattr(compiling, "cheapest_penalty_graphs", preferred)
    return offered


@pytest.mark.parametrize("name", METHODS)
def test_each_method_keeps_the_optimum_among_other_constraints(name, monkeypatch):
    used = prefer(name, monkeypatch)
    rng = random.Random(name)
    while used[name] < 25:
        first = random_gate(rng) if name == "gadget" else None
        check_program(*random_program(rng, rng.randint(3, 5), [range(2)], first))


def test_each_method_tells_the_rows_that_hold_from_those_that_do_not(monkeypatch):
    rng = random.Random(0)
    for _ in range(12):
        loads = {bit: rng.choice([-3, 1, 1, 2, 4]) for bit in range(4)}
        bound = sum(rng.sample(list(loads.values()), 2))
        row = rng.choice([(loads, None, bound), (loads, bound, bound), (loads, bound, bound + 2)])
        for name in penalty_graphs.penalty_graphs_by_method(Inequality.of(*row)):
            prefer(name, monkeypatch)
            for x in rng.sample(list(product((0, 1), repeat=4)), 3):
                # The objective is the distance from x, so it is 0 just if x is feasible.
                distance = {bit: 1 - 2 * value for bit, value in enumerate(x)}
                program = BinaryProgram(distance, {"row": row}, offset=sum(x))
                total = sum(loads[bit] * value for bit, value in enumerate(x))
                holds = (row[1] is None or row[1] <= total) and total <= row[2]
                assert (proved_optimum(program) == 0) == holds


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_integers_and_spins_under_constraints_of_any_degree(degree):
    rng = random.Random(degree)
    integers = [range(2), range(2), range(3), range(-1, 2, 2), range(-1, 3), range(2, 3)]
    for _ in range(25):
        check_program(*random_program(rng, 3, integers, degree=degree))


@pytest.mark.parametrize("bounds", [(None, 0), (None, 1), (2, None), (2, 2)])
def test_a_constraint_with_products_of_many_bits(bounds):
    rng = random.Random(str(bounds))
    pairs = {(i, i + 5): 1 for i in range(5)}
    gains = {(v,): rng.randint(-3, 6) for v in range(10)}
    program = BinaryProgram(
        Polynomial(gains, maximize=True), {"pairs": (Polynomial(pairs), *bounds)}
    )
    feasible = (
        x
        for x in product((0, 1), repeat=10)
        if (bounds[0] or 0) <= evaluated(pairs, x) <= (5 if bounds[1] is None else bounds[1])
    )
    check_optimum(program, max(evaluated(gains, x) for x in feasible))
    assert terms_of(program) is None


@pytest.mark.parametrize("spins", [False, True])
def test_polynomials(spins):
    rng = random.Random(spins)
    for _ in range(30):
        terms, best = random_terms(rng, range(5), 6, 4 if spins else 6), rng.choice([min, max])
        problem = Polynomial(terms | {(): 2}, spins, maximize=best is max)
        values = []
        for x in product((-1, 1) if spins else (0, 1), repeat=5):
            values.append(evaluated(terms, x) + 2)
            assert problem.value(dict(enumerate(x))) == values[-1]
        check_optimum(problem, best(values))


def test_a_table_bans_exactly_what_it_should():
    rng = random.Random(0)
    for size in [0, 1, 2, 3, 4, 5] * 5:
        allowed = {row for row in product((0, 1), repeat=size) if rng.random() < 0.7}
        table = ForbiddenCubes.allowing(
            range(size), lambda x, rows=allowed: tuple(x.values()) in rows
        )
        assert {row for row in product((0, 1), repeat=size) if table.holds(row)} == allowed


def test_a_clause_that_was_multiplied_out_is_one_cube_again():
    # This is (1 - a)(1 - b)(1 - c), less its constant.
    terms = {key: (-1) ** size for size in (1, 2, 3) for key in combinations("abc", size)}
    assert Polynomial(terms)._with_couplings() is None


def test_the_independent_sets_of_a_knapsack_are_what_fits_and_need_no_penalty(monkeypatch):
    prefer("diagram", monkeypatch)
    rng = random.Random(0)
    for size in [4, 5, 6, 7] * 3:
        loads = {item: rng.randint(20, 90) for item in range(size)}
        room = max(90, sum(loads.values()) * 3 // 5)
        program = BinaryProgram(loads, {"room": (loads, None, room)}, maximize=True)
        graph = program.reduction
        assert {weight for _, weight in graph.nodes(data="weight")} == set(loads.values())
        sets = [(), *nx.enumerate_all_cliques(nx.complement(graph))]
        feasible = {x for x in program._all_solutions() if not program.broken(x)}
        assert set(map(program.interpret, sets)) == feasible


@pytest.mark.parametrize("is_symmetric", [True, False])
def test_a_tour_starts_at_its_first_city(is_symmetric):
    rng, cities = random.Random(is_symmetric), range(4)
    for _ in range(4):
        lengths = {pair: rng.randint(1, 9) for pair in permutations(cities, 2)}
        if is_symmetric:
            lengths = {pair: lengths[min(pair), max(pair)] for pair in lengths}
        legs = {((u, t), (v, (t + 1) % 4)): d for (u, v), d in lengths.items() for t in cities}
        once = {
            (axis, k): ({cell: 1 for cell in product(cities, cities) if cell[axis] == k}, 1, 1)
            for axis, k in product((0, 1), cities)
        }
        program = BinaryProgram(QUBO(legs), once)
        tours = (zip(tour, tour[1:] + tour[:1], strict=True) for tour in permutations(cities))
        check_optimum(program, min(sum(map(lengths.get, tour)) for tour in tours))
        assert len(program.reduction) <= (6 if is_symmetric else 13)


def test_assignments_with_missing_cells_and_further_terms():
    rng, smaller = random.Random(0), 0
    for _ in range(40):
        cells = rng.sample(list(product(range(3), repeat=2)), rng.randint(7, 9))
        costs = {(cell,): rng.randint(-4, 9) for cell in cells}
        costs |= {tuple(rng.sample(cells, 2)): 3 for _ in range(rng.randint(0, 1))}
        rows = [
            ({cell: 1 for cell in cells if cell[axis] == k}, 1, 1)
            for axis, k in product((0, 1), range(3))
        ]
        rows += [(dict.fromkeys(rng.sample(cells, 3), 1), *rng.choice([(1, 1), (0, 1), (0, 3)]))]
        program = BinaryProgram(Polynomial(costs), dict(enumerate(rows)))
        picks = ({c: int(jobs[c[0]] == c[1]) for c in cells} for jobs in permutations(range(3)))
        values = [evaluated(costs, x) for x in picks if satisfies(rows, x)]
        check_optimum(program, min(values, default=None))
        smaller += bool(program._compiled_model.presolved.set_if_none_of)
    assert smaller >= 10


def test_groups_that_only_look_alike_are_not_taken_for_symmetric():
    # Each bit has the same couplings, but three steps close a walk only on the triangle.
    cycles = nx.disjoint_union(nx.cycle_graph(4), nx.cycle_graph(3)).to_directed()
    steps = {((u, k), (v, (k + 1) % 3)): 1 for u, v in cycles.edges for k in range(3)}
    once = {k: ({(v, k): 1 for v in cycles}, 1, 1) for k in range(3)}
    assert proved_optimum(BinaryProgram(QUBO(steps), once, maximize=True)) == 3


def test_a_large_knapsack_is_refused_before_it_is_built(tmp_path):
    loads = {item: 1 + item * 37 % 100 for item in range(1000)}
    program = BinaryProgram(loads, {"room": (loads, None, 20_000)}, maximize=True)
    with pytest.raises(tlsg.InputError, match="499,500 couplings or more"):
        tlsg.encode(program)
    assert proved_optimum(program) is None
    tlsg.save(program, tmp_path / "program.json")
    assert tlsg.load(tmp_path / "program.json") == program


def test_a_subset_sum_is_not_solved_by_listing_its_assignments():
    sizes = dict(enumerate([3, 5, 6, 10, 12]))
    program = BinaryProgram({}, {"sum": (sizes, 19, 19)})
    assert program.reduction.number_of_edges() > 0
    assert program._mwis_reduction.presolve == ""
    chosen = program.interpret(heaviest_independent_set(program.reduction))
    assert chosen == {0: 1, 1: 0, 2: 1, 3: 1, 4: 0}


@pytest.mark.parametrize("gains", [(3, -1, 2, -4), (-2, -3, -1, 6), (1, 1, -4, -3)])
def test_a_half_adder_takes_a_gadget_from_the_search(gains):
    adder = ({"a": 1, "b": 1, "sum": -1, "carry": -2}, 0, 0)
    program = BinaryProgram(dict(zip(adder[0], gains, strict=True)), {"adder": adder})
    rows = [(a, b, a ^ b, a & b) for a, b in product((0, 1), repeat=2)]
    assert len(program.reduction) <= 8
    check_optimum(program, min(sum(map(math.prod, zip(gains, x, strict=True))) for x in rows))
