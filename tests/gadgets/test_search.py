import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations, product
from types import SimpleNamespace

import networkx as nx
import pulp
import pytest
from support.brute_gadgets import ground_states, rows_of
from support.samples import sample_path

from pulser_tlsg import InputError, RunError, TLSGWarning
from pulser_tlsg.gadgets import examination, library, search
from pulser_tlsg.gadgets.examination import (
    WeightProblem,
    WeightSolution,
    _solve,
    least_weights,
    solver_of,
)
from pulser_tlsg.gadgets.gadget import tail_gap
from pulser_tlsg.gadgets.masks import connected_masks
from pulser_tlsg.gadgets.searching import ranked
from pulser_tlsg.lattice import TRIANGULAR
from pulser_tlsg.long_work import completed, open_executor

GATES = {"AND": (6, 3), "NAND": (7, 4), "OR": (7, 4), "NOR": (6, 3), "XOR": (7, 4)}
LONG = {"max_atoms": 9, "all": True}


@pytest.fixture(scope="module")
def on_one_core():
    return search("XOR", workers=1, **LONG)


@pytest.fixture
def graph6(tmp_path):
    def write(*graphs):
        path = tmp_path / "graphs.g6"
        path.write_bytes(b"".join(map(nx.to_graph6_bytes, graphs)))
        return path

    return write


def test_the_papers_table_in_one_pass():
    for (name, expected), result in zip(GATES.items(), search(*GATES), strict=True):
        assert (len(result.best), result.best.energy) == expected
        assert result.gadgets == (getattr(library, name),)


def test_a_table_finds_what_its_gate_does():
    as_text, as_rows = search("111,000,100,010", ["001", "010", "100", "110"])
    assert as_text.best.to_json() == library.AND.to_json()
    assert as_rows.best.to_json() == library.NOR.to_json()


def test_the_crossing_on_the_kings_lattice():
    (result,) = search("crossing", lattice="kings", workers=1)
    gadget = result.best
    _, states = ground_states(gadget.weights, gadget.edges)
    assert rows_of(states, gadget.pins) == library.KINGS_CROSSING.ground_states
    # Ranking keeps one of those that have the same atoms and pins, and prefers the lighter.
    known = [library.KINGS_CROSSING, library.LIGHT_KINGS_CROSSING]
    assert ranked(known, "atoms") == [known[1]]
    assert len(ranked([*known, gadget], "atoms")) == 1
    assert sorted(gadget.weights) == sorted(known[1].weights)


def test_every_mask_that_brute_force_weights_solve_is_found():
    table, expected = ("000", "010", "101"), {}
    for atoms in (3, 4, 5):
        masks = connected_masks(TRIANGULAR, atoms)
        for sites, ports in zip(masks.sites.tolist(), masks.port_atoms.tolist(), strict=True):
            bonds = TRIANGULAR.bonds([tuple(site) for site in sites])
            for weights in product((1, 2, 3), repeat=atoms):
                _, states = ground_states(weights, bonds)
                if len(states) != 3 or not all(map(any, zip(*states, strict=True))):
                    continue
                for pins in permutations(set(ports) - {-1}, 3):
                    if rows_of(states, pins) == table:
                        form = TRIANGULAR.canonical(sites)
                        expected[form] = min(expected.get(form, 99), sum(weights))
    (result,) = search(table, max_atoms=5, max_weight=3, all=True)
    found = {}
    for gadget in result.gadgets:
        form = TRIANGULAR.canonical(gadget.sites)
        found[form] = min(found.get(form, 99), sum(gadget.weights))
    assert len(found) > 2
    assert found == expected


@pytest.mark.parametrize(
    ("rank", "key"),
    [("atoms", len), ("weight", lambda g: max(g.weights)), ("gap", lambda g: -tail_gap(g))],
)
def test_ranking(rank, key):
    (result,) = search("branch", max_atoms=6, all=True, rank=rank)
    keys = [key(gadget) for gadget in result.gadgets]
    assert keys == sorted(keys)
    assert keys[0] < keys[-1]
    assert search("branch", max_atoms=6, rank=rank)[0].gadgets == result.gadgets[:1]


def test_an_empty_search_says_what_it_exhausted():
    (result,) = search("xor", max_atoms=6)
    assert (result.best, result.candidates, result.undecided) == (None, 116, 0)
    assert "Exhausted all 116 connected masks of up to 6 sites of the triangular" in str(result)
    assert "any positive weights" in str(result)
    (bounded,) = search("xor", max_atoms=7, max_weight=1)
    assert bounded.best is None
    assert "whole weights up to 1" in str(bounded)


def test_unweighted_gadgets_keep_the_optimum():
    (result,) = search("NOT", unweighted=True, max_atoms=4, all=True)
    offsets = {(len(gadget), len(gadget.edges)): gadget.offset for gadget in result.gadgets}
    assert (offsets[2, 1], offsets[4, 3]) == (0, 1)
    assert (3, 2) not in offsets
    (crossing,) = search("0-2,1-3", max_atoms=8)
    assert crossing.best is None


def test_the_sieve_knows_the_unweighted_crossing(graph6):
    known = library.UNWEIGHTED_CROSSING
    graph = nx.empty_graph(len(known))
    graph.add_edges_from(known.edges)
    (result,) = search("crossing", unweighted=True, graphs=graph6(graph), pins=known.pins)
    assert (result.best.edges, result.best.offset) == (known.edges, known.offset)


def test_graphs_lose_their_atoms_of_weight_zero(graph6):
    path = graph6(nx.Graph([(0, 1), (1, 2), (0, 2)]))
    (result,) = search("not", graphs=path, pins=[0, 1])
    assert (result.best.lattice, result.best.weights) == (None, (1, 1))


def test_graphs_keep_to_the_named_pins(graph6):
    path = graph6(nx.path_graph(3), nx.path_graph(4))
    assert search("copy", graphs=path, pins=[0, 2])[0].best.weights == (1, 2, 1)
    (result,) = search("copy", graphs=path, pins=[0, 1])
    assert result.best is None
    assert "all 2 graphs" in result.summary
    assert "vertices 0, 1" in result.summary


def test_too_few_named_pins_are_refused_rather_than_exhausted(graph6):
    with pytest.raises(InputError, match="a target has 3 pins"):
        search("not", "and", graphs=graph6(nx.path_graph(4)), pins=[0, 1])


@pytest.mark.parametrize("repeats", [1, 40], ids=["few choices", "many choices"])
def test_the_program_chooses_among_ground_states(repeats):
    highs = solver_of("highs", None)
    # The sets {0, 2} and {0} cannot tie, because atom 2 must weigh something.
    impossible = WeightProblem(3, [0, 2], [0b101, 0b010, 0b001], [[0b101, 0b001]] * repeats)
    possible = impossible._replace(
        ground_state_choices=[*impossible.ground_state_choices, [0b101, 0b010]]
    )
    assert least_weights(impossible, highs) == WeightSolution(None, True)
    assert least_weights(possible, highs) == WeightSolution([1, 2, 1], True)
    assert least_weights(possible._replace(max_weight=1), highs) == WeightSolution(None, True)


@pytest.mark.parametrize("repeats", [1, 40], ids=["few choices", "many choices"])
def test_the_program_has_no_bound_on_weights(repeats):
    # Each even atom must tie with its odd twin, and outweigh all the odd ones before it.
    evens = sum(1 << 2 * pair for pair in range(8))
    twins = [evens ^ 3 << 2 * pair for pair in range(8)]
    beaten = [evens ^ 1 << 2 * pair | (evens & (1 << 2 * pair) - 1) << 1 for pair in range(1, 8)]
    demand = WeightProblem(16, [0], [evens, *twins, *beaten], [[evens, *twins]] * repeats)
    doubling = [1 << atom // 2 for atom in range(16)]
    assert least_weights(demand, solver_of("highs", None)) == WeightSolution(doubling, True)


class OutOfTime(pulp.LpSolver):
    """Stops at its limit, and then calls the program whatever it was told to."""

    name = "HiGHS"

    def __init__(self, status):
        super().__init__(timeLimit=1e-9)
        self.status = status

    def available(self):
        return True

    def solve(self, lp):
        if hasattr(pulp, "LpSolveStats"):
            return SimpleNamespace(status=pulp.LpSolveStatus[self.status], has_solution=False)
        return super().solve(lp)

    def actualSolve(self, lp):
        lp.assignStatus(getattr(pulp, f"LpStatus{self.status}"))
        return lp.status


@pytest.mark.parametrize("status", ["NotSolved", "Infeasible"])
def test_a_time_limit_is_not_infeasibility(status, tmp_path):
    options = {"max_atoms": 6, "checkpoint": tmp_path / "search.json"}
    with pytest.warns(TLSGWarning, match="undecided"):
        (result,) = search("and", solver=OutOfTime(status), **options)
    assert (result.best, result.undecided) == (None, 2)
    assert "incomplete" in result.summary
    assert "Exhausted" not in result.summary
    assert search("and", **options)[0].best == library.AND


@pytest.mark.parametrize("limit", [{"mip_max_nodes": 0}, {"gapRel": 0.9}], ids=str)
def test_a_limit_on_the_users_solver_proves_nothing(limit):
    solver = pulp.HiGHS(msg=False, presolve="off", **limit)
    with pytest.warns(TLSGWarning, match="undecided|prove"):
        (result,) = search("and", solver=solver, max_atoms=6)
    assert "incomplete" in result.summary


def test_a_solution_limit_gives_its_solution_unproved():
    program = pulp.LpProblem("cover", pulp.LpMinimize)
    taken = [program.add_variable(f"x{v}", cat=pulp.LpBinary) for v in range(40)]
    edges = nx.gnp_random_graph(40, 0.3, seed=2).edges
    program += pulp.lpSum(taken)
    for u, v in edges:
        program += taken[u] + taken[v] >= 1
    assert _solve(program, pulp.HiGHS(msg=False, mip_max_improving_sols=1)) == (True, False)
    assert program.solverModel.getModelStatus().name == "kSolutionLimit"
    assert all(taken[u].value() + taken[v].value() > 0.9 for u, v in edges)


def test_wrong_weights_from_a_solver_are_caught(monkeypatch):
    monkeypatch.setattr(
        examination, "least_weights", lambda d, _: WeightSolution([1] * d.atom_count, True)
    )
    with pytest.raises(RunError, match="wrong weights"):
        search("and")


def test_an_interrupted_search_resumes(on_one_core, tmp_path, monkeypatch):
    path, examine, examined = tmp_path / "search.json", examination.examine, []

    def interrupted_once(job):
        examined.append((job.shard.atom_count, job.shard.index))
        if len(examined) == 10:
            raise KeyboardInterrupt
        return examine(job)

    monkeypatch.setattr(examination, "examine", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        search("XOR", workers=1, checkpoint=path, **LONG)
    assert len(json.loads(path.read_text())["settled"]) == 9
    assert search("XOR", workers=1, checkpoint=path, **LONG) == on_one_core
    assert examined[10:] == [(9, 1), (9, 2)]
    with pytest.raises(InputError, match="another search"):
        search("XOR", lattice="kings", checkpoint=path)


def test_a_kept_checkpoint_still_resumes(tmp_path, monkeypatch):
    path = shutil.copy(sample_path("gadget-search"), tmp_path)
    monkeypatch.setattr(examination, "examine", None)
    assert search("AND", workers=1, checkpoint=path)[0].best == library.AND


def test_a_checkpoint_never_overwrites_another_file(tmp_path):
    path = tmp_path / "notes.json"
    path.write_text('{"mine": 1}')
    with pytest.raises(InputError):
        search("not", checkpoint=path)
    assert path.read_text() == '{"mine": 1}'


def test_any_executor_gives_the_same(on_one_core):
    with ThreadPoolExecutor(2) as threads:
        assert search("XOR", executor=threads, **LONG) == on_one_core


def test_a_dask_cluster_gives_the_same(on_one_core):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            protocol="tcp",
            processes=False,
            n_workers=2,
            threads_per_worker=1,
            memory_limit=0,
            dashboard_address="127.0.0.1:0",
        ) as cluster,
        open_executor(scheduler=cluster.scheduler_address) as executor,
    ):
        assert search("XOR", executor=executor, **LONG) == on_one_core


@pytest.mark.parametrize("address", ["foo://127.0.0.1:1", "tcp://127.0.0.1:port"])
def test_a_malformed_scheduler_address_is_refused(address):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="must be an address"), open_executor(scheduler=address):
        pass


def test_local_processes_need_no_main_guard(on_one_core, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        f"from pulser_tlsg.gadgets import search\nprint(repr(search('XOR', workers=2, **{LONG})))"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (done.stdout.strip(), done.stderr) == (repr(on_one_core), "")


def test_a_lost_worker_is_a_run_error():
    with pytest.raises(RunError, match="lost"), open_executor(workers=2) as pool:
        list(completed(pool, os._exit, [1]))


@pytest.mark.parametrize(
    ("targets", "options", "message"),
    [
        ([], {}, "Name a target"),
        (["nnd"], {}, "gate is 'nnd'"),
        (["00,1"], {}, "differ in length"),
        (["02"], {}, "0 and 1"),
        ([[]], {}, "0 and 1"),
        (["0" * 8], {}, "at most 7"),
        (["1-1"], {}, "different pins"),
        (["and"], {"unweighted": True}, "largest weight to 1"),
        (["and"], {"max_atoms": 0}, "at least 1"),
        (["and"], {"max_atoms": 40}, "at most 16"),
        (["and"], {"rank": "size"}, "atoms, weight, gap"),
        (["0-1"], {"rank": "gap"}, "have a gap"),
        (["and"], {"pins": [0]}, "graph6"),
        (["and"], {"graphs": "missing.g6"}, "Cannot read"),
        (["and"], {"graphs": __file__}, "line 1"),
        (["and"], {"solver": "nothing"}, "solver is"),
        (["and"], {"time_limit": 0}, "positive"),
        (["and"], {"workers": 0}, "at least 1"),
        (["and"], {"executor": "dask"}, "Executor"),
    ],
)
def test_bad_questions_are_refused(targets, options, message):
    with pytest.raises(InputError, match=message):
        search(*targets, **options)


@pytest.mark.parametrize(("max_atoms", "sizes"), [(None, "1 or more"), (5, "1 to 5")])
def test_a_file_without_graphs_is_refused_with_the_sizes_sought(tmp_path, max_atoms, sizes):
    (tmp_path / "empty.g6").write_text("?\n")
    with pytest.raises(InputError, match=f"holds no graph of {sizes} vertices"):
        search("NOT", graphs=tmp_path / "empty.g6", max_atoms=max_atoms)
