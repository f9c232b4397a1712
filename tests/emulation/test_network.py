import networkx as nx
import numpy as np
import pulser
import pytest
from pulser import backend
from support.emulated import (
    anneal,
    chances_of,
    distance,
    exact_chances,
    frequencies,
    random_sequence,
    run_fast,
    square_pulses,
)

import pulser_tlsg as tlsg
from pulser_tlsg import long_work
from pulser_tlsg.emulation import FastConfig, sample
from pulser_tlsg.emulation.drives import (
    DriveIntegrals,
    atom_drives,
    entangling_strengths,
    interactions,
    sample_channels,
)
from pulser_tlsg.emulation.fast import ensemble, matrices, tdvp, workload
from pulser_tlsg.emulation.fast.mps import (
    HAMILTONIAN_SLOTS,
    MEAN_OCCUPATION,
    choose_sites,
    make_chain,
)
from pulser_tlsg.emulation.fast.tdvp import MPSEvolution, SweepLimits
from pulser_tlsg.emulation.noise import DecayAttempt, QuantumJumps

NO_JUMPS = QuantumJumps([], [], relaxation_rate=0.0)


@pytest.fixture
def as_network(monkeypatch):
    """Call this to treat small registers as if their full state were too large."""

    def switch():
        monkeypatch.setattr(workload, "MAX_ATOMS_WITHOUT_MPS", 0)
        monkeypatch.setattr(workload, "MAX_FULL_STATE_ATOMS", 0)

    return switch


def complex_numbers(generator, *shape):
    return (generator.normal(size=shape) + 1j * generator.normal(size=shape)).astype(np.complex64)


@pytest.mark.parametrize(("rows", "inner", "columns"), [(8, 8, 8), (16, 5, 24), (24, 0, 16)])
def test_the_product_is_numpys(rows, inner, columns):
    generator = np.random.default_rng(rows)
    left, right = (
        complex_numbers(generator, rows, inner),
        complex_numbers(generator, inner, columns),
    )
    out = complex_numbers(generator, rows, columns)
    expected = out + left @ right
    matrices.multiply(out, left, right, True)
    assert out == pytest.approx(expected, abs=1e-4)


def test_dependent_rows_are_completed_to_a_basis_within_the_padding():
    rows = np.zeros((8, 2, 8), np.complex64)
    rows[:3, :, :3] = complex_numbers(np.random.default_rng(0), 1, 2, 3)
    first = rows[0] / np.linalg.norm(rows[0])
    matrices.orthonormalise(rows, 3)
    flat = rows.reshape(8, -1)
    assert flat @ flat.conj().T == pytest.approx(np.diag([1.0] * 6 + [0] * 2), abs=1e-5)
    assert rows[0] == pytest.approx(first, abs=1e-6)
    assert not rows[:, :, 3:].any()


def test_the_sites_follow_a_shuffled_line():
    sequence = anneal(20, width=1, shuffle=True)
    order = np.concatenate(choose_sites(entangling_strengths(interactions(sequence), 40)))
    places = np.array([place.as_array()[0] for place in sequence.register.qubits.values()])
    assert np.abs(np.diff(places[order])) == pytest.approx(7.99)


@pytest.mark.parametrize(
    ("coupling", "before", "after"),
    [(100, [0, 0.6, 0.8], [0.6, 0, 0]), (1, [0, 0.6, 0, 0.8], [0.8, 0, 0, 0])],
    ids=["blockaded", "free"],
)
def test_a_second_decay_in_one_step_sees_the_state_after_the_first(coupling, before, after):
    couplings = coupling * (1 - np.eye(2))
    (site,), _ = make_chain([np.arange(2)], couplings, 1e-9, float, blockade=50)
    attempts = [DecayAttempt(0, atom, uniform_draw=0.1) for atom in (0, 1)]
    centre = np.array(before, np.complex64).reshape(1, -1, 1)
    assert tdvp._apply_jumps(centre, site, attempts, decay=0).ravel() == pytest.approx(after)


@pytest.mark.parametrize("way", [0, 1])
def test_the_chain_gives_each_configuration_its_energy_both_ways(way):
    couplings = interactions(anneal(12, width=3, shuffle=True))
    chain = make_chain(choose_sites(entangling_strengths(couplings, 40)), couplings, 1e-9, float)[
        way
    ]
    found = []
    for bits in np.random.default_rng(0).integers(2, size=(20, 12)):
        sums, energy = np.zeros(HAMILTONIAN_SLOTS), -bits @ couplings @ bits / 2
        for site in chain:
            mask = bits[site.atoms] @ (1 << np.arange(len(site.atoms)))
            energy += site.interaction_of_mask[mask] + site.coupling_to_left[mask] @ sums
            sums = site.carry_over_weights @ sums + site.coupling_to_right[mask]
        found.append(energy)
    assert np.ptp(found) < 1e-6
    assert 0 < found[0] < MEAN_OCCUPATION**2 * couplings.sum()


@pytest.mark.parametrize(
    ("sequence", "tolerance"),
    [
        (anneal(14, shuffle=True, duration=400), 1e-3),
        (anneal(15, width=3, duration=400), 3e-2),
        (anneal(12, spacing=6, duration=200), 1e-2),
        (square_pulses([(6.5 * k, 0) for k in range(14)], (300, 12, 0, 1)), 1e-3),
        (square_pulses(8.5 * np.argwhere(np.ones((4, 3))), (1000, 6, 3, 0)), 2e-2),
        (random_sequence(3, atoms=11), 1e-2),
    ],
    ids=[
        "strip",
        "wide strip",
        "strong blockade",
        "quench",
        "quench that fills the end bonds",
        "local pulses and phases",
    ],
)
def test_a_network_is_within_the_error_that_it_reports(sequence, tolerance, as_network):
    exact = chances_of(run_fast(sequence, tolerance=max(tolerance / 20, 3e-4)).final_state)
    as_network()
    results = run_fast(sequence, tolerance=tolerance)
    accuracy = results.accuracy[-1]
    assert (
        distance(chances_of(results.final_state), exact)
        <= accuracy["error"] + max(tolerance / 20, 3e-4) * 1.5
    )
    assert accuracy["error"] <= tolerance
    assert "bond dimension" in accuracy["truncation"]


def test_blockaded_pairs_are_never_excited_but_still_shift_the_others():
    sequence = square_pulses([(0, 0), (4.8, 0), (12, 0), (16.8, 0)], (3000, 12, 9, 1))
    couplings, edges = interactions(sequence), np.linspace(0, 3000, 101)
    drives = DriveIntegrals(atom_drives(sample_channels(sequence), sequence.register))

    def chances(couplings):
        limits = SweepLimits(1e-6, 1e-8, 8, 1e-6, full_blockade_coupling=0.9 * couplings.max())
        network = MPSEvolution(couplings, [np.arange(2), np.arange(2, 4)], limits)
        (state,) = network.states(drives, edges, edges[-1:], NO_JUMPS, lambda _: None)
        return chances_of(state)

    found, exact = chances(couplings), exact_chances(sequence)
    unshifted = chances(np.where(couplings > couplings.max() / 2, 1e6, couplings))
    assert found[0b1100] == 0 < exact[0b1100]
    assert distance(found, exact) < distance(unshifted, exact) / 5


def test_a_pair_at_the_ends_of_a_long_chain_entangles_as_it_does_alone():
    first, last, pulse = (0, 60), (0, 68), (500, 12, 0, 0)
    sequence = square_pulses([first, *((7 * k, 0) for k in range(58)), last], pulse)
    sites, edges = list(np.arange(60).reshape(-1, 2)), np.linspace(0, 500, 51)
    limits = SweepLimits(2e-5, 1e-4, max_bond_dimension=8, coupling_cutoff=0.1)
    network = MPSEvolution(interactions(sequence), sites, limits)
    drives = DriveIntegrals(atom_drives(sample_channels(sequence), sequence.register))
    (state,) = network.states(drives, edges, edges[-1:], NO_JUMPS, lambda steps: None)
    _, _, one, both = exact_chances(square_pulses([first, last], pulse))
    assert state.correlations[0, [0, -1]] == pytest.approx([one + both, both], abs=0.015)


def two_strips():
    places = [(7 * k + 0.3 * k**2, 0) for k in range(6)] + [(7.5 * k, 40) for k in range(6)]
    return square_pulses(places, (200, 12, 5, 0))


@pytest.mark.parametrize("sequence", [anneal(10, shuffle=True, duration=200), two_strips()])
@pytest.mark.parametrize("network", [True, False])
def test_every_state_reads_like_its_amplitudes(sequence, network, as_network):
    if network:
        as_network()
    observables = [backend.StateResult(), backend.Energy(), backend.EnergyVariance()]
    options = {"observables": observables, "default_evaluation_times": [0.5, 0.6], "seed": 0}
    results = run_fast(sequence, tolerance=0.01, **options)
    early, late = results.state
    listed, hamiltonian = late.as_vector(), tlsg.FastBackend(sequence)._cached_hamiltonian(0.6)
    variance = backend.EnergyVariance().apply(state=listed, hamiltonian=hamiltonian)
    assert late.correlations == pytest.approx(listed.correlations, abs=1e-5)
    assert results.energy[-1] == pytest.approx(hamiltonian.expect(listed), abs=1e-3)
    assert results.energy_variance[-1] == pytest.approx(variance, rel=1e-3)
    assert early.overlap(late) == pytest.approx(early.as_vector().overlap(listed), abs=1e-5)
    apart = distance(chances_of(early), chances_of(late))
    assert early.distance(late) == pytest.approx(apart, rel=0.05)
    seen = frequencies(late.sample(num_shots=100_000))
    assert distance(seen, chances_of(late)) < 0.5 * np.sqrt(chances_of(late) / 100_000).sum()


@pytest.mark.parametrize("blockaded", [False, True])
def test_noise_acts_on_a_network_as_on_a_full_state(blockaded, as_network):
    noise = pulser.NoiseModel(dephasing_rate=2, relaxation_rate=3, detuning_sigma=2)
    options = {"observables": [backend.Occupation()], "n_trajectories": 3, "seed": 1}
    pairs = [(12 * k + x, 0) for k in range(5) for x in (0, 4)]
    sequence = square_pulses(pairs, (200, 12, 9, 0)) if blockaded else anneal(10, duration=200)
    full = run_fast(sequence, noise_model=noise, tolerance=0.002, **options).occupation[-1]
    as_network()
    cut = run_fast(sequence, noise_model=noise, tolerance=0.01, **options).occupation[-1]
    ideal = run_fast(sequence, observables=[backend.Occupation()]).occupation[-1]
    assert cut == pytest.approx(full, abs=0.01)
    assert cut != pytest.approx(ideal, abs=0.05)


def test_threads_do_not_change_the_shots(as_network, monkeypatch):
    as_network()
    monkeypatch.setattr(ensemble, "MIN_SECONDS_FOR_THREADS", 0)
    noise = pulser.NoiseModel(dephasing_rate=2, amp_sigma=0.1)
    config, found = FastConfig(tolerance=0.1, n_trajectories=7), []
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        found.append(sample(anneal(10, duration=100), noise=noise, config=config, seed=0))
    assert found[0] == found[1]
    assert found[0].accuracy == found[1].accuracy


def test_a_whole_device_of_distant_atoms_flops_alone():
    sequence = square_pulses([(60 * k, 0) for k in range(70)], (100, 10, 0, 0))
    dark = FastConfig.state_type.from_state_amplitudes(
        eigenstates=("r", "g"), amplitudes={"r" + "g" * 69: 1}
    )
    results = run_fast(sequence, observables=[backend.Occupation(), backend.Fidelity(dark)])
    assert results.occupation[-1] == pytest.approx([np.sin(0.5) ** 2] * 70, abs=1e-4)
    assert results.fidelity[-1] == pytest.approx(np.sin(0.5) ** 2 * np.cos(0.5) ** 138, rel=1e-2)
    assert results.accuracy[-1]["truncation"] == "70 groups of atoms apart"


@pytest.mark.parametrize(("tolerance", "split"), [(0.1, True), (1e-3, False)])
def test_what_groups_neglect_is_in_the_error_or_they_are_joined(tolerance, split):
    places = [(9 * k, y) for y in (0, 18) for k in range(6)]
    sequence = square_pulses(places, (400, 8, 4, 0))
    results = run_fast(sequence, tolerance=tolerance)
    accuracy = results.accuracy[-1]
    assert ("2 groups" in accuracy["truncation"]) == split
    missed = distance(chances_of(results.final_state), exact_chances(sequence))
    assert 1e-3 * split < missed <= accuracy["error"] <= tolerance


def test_a_very_strong_blockade_takes_no_shorter_steps():
    steps = []
    for spacing in (6.5, 4.5):
        sequence = square_pulses([(spacing * k, 0) for k in range(3)], (600, 12, 9, 0))
        results = run_fast(sequence, tolerance=0.003)
        assert distance(chances_of(results.final_state), exact_chances(sequence)) <= 0.003
        steps.append(results.accuracy[-1]["step_ns"])
    assert steps[1] > steps[0] / 2


def test_a_spent_budget_warns_and_widens_the_interval(as_network):
    as_network()
    encoding = tlsg.encode(nx.complete_bipartite_graph(2, 3))
    sequence = tlsg.annealing_sequence(encoding, duration=400)
    with pytest.warns(tlsg.TLSGWarning, match=r"reached an error of .* higher budget"):
        shots = sample(sequence, config=FastConfig(tolerance=1e-3, budget=1e-3), seed=0)
    error = shots.accuracy["error"]
    assert error > 1e-3
    low, high = tlsg.decode(encoding, dict(shots)).success_interval
    assert tlsg.decode(encoding, shots).success_interval == pytest.approx(
        (max(0, low - error), high + error)
    )


def test_under_noise_the_interval_of_a_success_holds_that_of_the_full_state(as_network, tmp_path):
    encoding = tlsg.encode(nx.complete_bipartite_graph(2, 3))
    sequence = tlsg.annealing_sequence(encoding, duration=600)
    noise = pulser.NoiseModel(dephasing_rate=1, detuning_sigma=1)
    options = {"shots": 50_000, "noise": noise, "seed": 0}
    full = sample(sequence, config=FastConfig(tolerance=0.01, n_trajectories=10), **options)
    as_network()
    with pytest.warns(tlsg.TLSGWarning, match="higher budget"):
        shots = sample(sequence, config=FastConfig(budget=1e-3, n_trajectories=10), **options)
    assert full.rougher is None
    assert sum(shots.rougher.values()) == shots.total()

    def as_independent(rougher):
        kept = tlsg.Shots(shots, accuracy={"error": shots.accuracy["error"]}, rougher=rougher)
        return tlsg.decode(encoding, kept)

    result = as_independent(shots.rougher)
    (low, high), (least, most) = result.success_interval, as_independent(None).success_interval
    assert low < tlsg.decode(encoding, full).success_probability < high
    assert least < low < high < most
    tlsg.save(result, tmp_path / "result.json")
    tlsg.save(shots + shots, tmp_path / "shots.json")
    assert tlsg.load(tmp_path / "result.json").success_interval == (low, high)
    assert tlsg.load(tmp_path / "shots.json").rougher == {
        b: 2 * n for b, n in shots.rougher.items()
    }
    finer = tlsg.Shots(shots, accuracy={**shots.accuracy, "step_ns": 1.0}, rougher=shots.rougher)
    assert (shots + full).rougher is None and (shots + finer).rougher is None


@pytest.mark.parametrize("network", [True, False])
def test_a_time_step_is_kept(network, as_network):
    if network:
        as_network()
    results = run_fast(anneal(8, duration=200), tolerance=0.2, time_step=2)
    assert 1 < results.accuracy[-1]["step_ns"] <= 2


def test_a_long_run_says_so_off_a_terminal(as_network, monkeypatch, capsys):
    as_network()
    sample(anneal(8, duration=100))
    assert not capsys.readouterr().err
    monkeypatch.setattr(long_work, "LONG_SECONDS", 1e-6)
    sample(anneal(8, duration=100))
    assert "Emulating 8 atoms, and checking the error at level 2: about" in capsys.readouterr().err


def test_many_evaluation_times_leave_the_final_state_alone(as_network):
    as_network()
    sequence = anneal(8, duration=200)
    times = {"default_evaluation_times": np.linspace(0, 1, 11)}
    often, once = (run_fast(sequence, **options).final_state for options in (times, {}))
    assert distance(chances_of(often), chances_of(once)) < 2e-3


def test_a_field_that_shifts_rivals_alike_still_counts_as_neglected():
    sequence = square_pulses(
        [(x, y) for y in (0, 17) for x in (0, 6, 100, 106, 200, 206)],
        (500, 3, 0, 0),
        (500, 0.5, 9, 0),
    )
    results = run_fast(sequence, tolerance=0.9)
    missed = distance(chances_of(results.final_state), exact_chances(sequence))
    assert "6 groups" in results.accuracy[-1]["truncation"]
    assert 0.005 < missed <= results.accuracy[-1]["error"]


@pytest.mark.parametrize(("trajectories", "level", "error"), [(8, 4, 0.013), (75, 3, 0.023)])
def test_many_trajectories_keep_a_level_that_the_next_one_vouches_for(
    trajectories, level, error, monkeypatch
):
    changes = {2: 0.06, 3: 0.04, 4: 0.01}
    monkeypatch.setattr(
        workload, "trial_distance", lambda _, fine, __: changes[fine.settings.accuracy_level]
    )

    def run_trial(settings, expected_seconds):
        bond = workload.BOND_LIMIT_BY_LEVEL[settings.accuracy_level]
        return workload.Trial(settings, [[]] * 8, 0.01, bond)

    sequence = anneal(40)
    scales = workload.DriveScales.of(sample_channels(sequence))
    load = workload.Workload(scales, interactions(sequence), 0.05, has_initial_state=False)
    check = workload.refine(load, run_trial, 300, trajectories, trajectories - 8)
    assert check.chosen_trial.settings.accuracy_level == level
    assert check.rougher_trial.settings.accuracy_level == level - 1
    assert check.error == pytest.approx(error)
