import numpy as np
import pulser
import pytest
from pulser import backend
from pulser_simulation import QutipBackendV2, QutipConfig, QutipOperator, QutipState
from scipy.linalg import expm
from support.emulated import (
    anneal,
    chances_of,
    distance,
    exact_chances,
    random_sequence,
    run_fast,
    square_pulses,
)

from pulser_tlsg import InputError
from pulser_tlsg.emulation import FastBackend, FastConfig
from pulser_tlsg.emulation.drives import atom_drives, sample_channels
from pulser_tlsg.emulation.fast import state_vector

LEVELS = ("r", "g")
TRIANGLE = [(0, 0), (7, 0), (3, 7)]


def run_qutip(sequence, **options):
    return QutipBackendV2(sequence, config=QutipConfig(**options)).run()


@pytest.mark.parametrize("seed", range(6))
def test_random_sequences_agree_with_pulser_simulation(seed):
    sequence = random_sequence(seed, atoms=seed + 1)
    theirs = run_qutip(sequence, observables=[backend.StateResult()]).final_state
    ours = run_fast(sequence, tolerance=1e-4).final_state
    assert distance(chances_of(ours), abs(theirs.to_qobj().full()[::-1, 0]) ** 2) < 5e-4
    assert ours.overlap(theirs) > 0.999


def test_modulation_agrees_with_pulser_simulation():
    sequence = anneal(3, duration=200)
    options = {"observables": [backend.Occupation()], "with_modulation": True}
    ours, theirs = run_fast(sequence, **options), run_qutip(sequence, **options)
    assert ours.total_duration == theirs.total_duration > 200
    assert ours.occupation[-1] == pytest.approx(theirs.occupation[-1], abs=2e-3)


def test_observables_agree_with_pulser_simulation_at_each_time():
    def observables(state_type, operator_type):
        amplitudes = {"rggg": 0.6, "gggg": 0.8j}
        state = state_type.from_state_amplitudes(eigenstates=LEVELS, amplitudes=amplitudes)
        first, second = (
            operator_type.from_operator_repr(eigenstates=LEVELS, n_qudits=4, operations=terms)
            for terms in (
                [(2, [({"rg": 1}, [0]), ({"gg": 1, "gr": 1j}, [2])])],
                [(1, [({"gr": 1}, [0])])],
            )
        )
        return [
            backend.Occupation(one_state="g"),
            backend.CorrelationMatrix(),
            backend.Energy(evaluation_times=[0.21, 0.62]),
            backend.EnergyVariance(evaluation_times=[0.62]),
            backend.Fidelity(state),
            backend.Expectation(first @ second + 0.5 * first),
        ]

    sequence, times = random_sequence(1), {"default_evaluation_times": np.linspace(0, 1, 7)}
    kinds = FastConfig.state_type, FastConfig.operator_type
    ours = run_fast(sequence, observables=observables(*kinds), **times)
    theirs = run_qutip(sequence, observables=observables(QutipState, QutipOperator), **times)
    for tag, values in theirs.get_tagged_results().items():
        assert ours.get_result_times(tag) == pytest.approx(theirs.get_result_times(tag))
        # There a sample stands for a moment, and here for the nanosecond that it starts.
        slack = 0.03 * np.abs(values).max() + (0.2 if "energy" in tag else 0)
        assert np.array(getattr(ours, tag)) == pytest.approx(np.array(values), abs=slack), tag


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize(
    "sequence",
    [
        anneal(9, width=3),
        anneal(5, spacing=5.5),
        square_pulses(TRIANGLE, (301, 12, 5, 0), (3, 60, -40, 1), (97, 0, 9, 0), (210, 8, 40, 2)),
    ],
    ids=["anneal", "strong blockade", "quench"],
)
def test_the_tolerance_is_met_and_reported(sequence, tolerance):
    results = run_fast(sequence, tolerance=tolerance)
    accuracy = results.accuracy[-1]
    assert distance(chances_of(results.final_state), exact_chances(sequence)) <= tolerance
    assert accuracy["error"] <= accuracy["tolerance"] == tolerance
    assert accuracy["step_ns"] > 0
    assert accuracy["truncation"] == "none"


def test_many_trajectories_take_a_longer_step_that_is_well_within_the_tolerance():
    sequence, faint = anneal(6), pulser.NoiseModel(amp_sigma=1e-7)
    options = {"observables": [backend.Occupation()], "noise_model": faint, "tolerance": 0.05}
    few, many = (run_fast(sequence, n_trajectories=count, **options) for count in (4, 20))
    accuracy = many.accuracy[-1]
    assert accuracy["step_ns"] > few.accuracy[-1]["step_ns"]
    exact = exact_chances(sequence) @ (np.arange(64)[:, None] >> np.arange(6)[::-1] & 1)
    assert abs(many.occupation[-1] - exact).max() <= accuracy["error"] <= 0.025
    limited = run_fast(sequence, n_trajectories=20, time_step=5, **options)
    assert limited.accuracy[-1]["step_ns"] <= 5


def test_each_atom_of_a_large_state_gets_its_own_drive():
    sequence, options = anneal(18, duration=40), {"observables": [backend.Occupation()]}
    found = run_fast(sequence, interaction_matrix=np.zeros((18, 18)), **options).occupation[-1]
    rabi, detunings = atom_drives(sample_channels(sequence), sequence.register)
    for atom in range(18):
        state = np.array([1, 0])
        for field, shift in zip(rabi[:, atom], detunings[:, atom], strict=True):
            state = expm(-1e-3j * np.array([[0, field / 2], [field / 2, -shift]])) @ state
        assert found[atom] == pytest.approx(abs(state[1]) ** 2, abs=2e-4)


def test_an_initial_state_and_an_interaction_matrix_are_used():
    start = QutipState.from_state_amplitudes(eigenstates=LEVELS, amplitudes={"rgg": 1})
    sequence = square_pulses(TRIANGLE, (500, 2 * np.pi, 0, 0))
    results = run_fast(sequence, initial_state=start, interaction_matrix=np.zeros((3, 3)))
    assert chances_of(results.final_state)[0b011] == pytest.approx(1, abs=1e-5)


def test_callbacks_see_every_nanosecond():
    times = []

    class Clock(backend.Callback):
        def __call__(self, config, t, state, hamiltonian, result):
            times.append(t)

    run_fast(square_pulses(TRIANGLE, (20, 5, 0, 0)), callbacks=[Clock()])
    assert times == pytest.approx(np.arange(21) / 20)


def test_threads_do_not_change_the_state(monkeypatch):
    monkeypatch.setattr(state_vector, "MIN_AMPLITUDES_PER_THREAD", 1)
    states = []
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        states.append(run_fast(anneal(12, duration=100)).final_state.amplitudes.tobytes())
    assert states[0] == states[1]


def test_a_plain_config_serves_and_results_can_be_saved():
    config = backend.EmulationConfig(
        observables=[backend.BitStrings(num_shots=9), backend.Energy()]
    )
    results = FastBackend(anneal(3), config=config).run()
    loaded = backend.Results.from_abstract_repr(results.to_abstract_repr())
    assert sum(loaded.final_bitstrings.values()) == 9
    assert loaded.accuracy == results.accuracy


def test_other_bases_and_bad_options_are_refused():
    sequence = pulser.Sequence(pulser.Register({"q": (0, 0)}), pulser.MockDevice)
    sequence.declare_channel("raman", "raman_global")
    sequence.add(pulser.Pulse.ConstantPulse(100, 1, 0, 0), "raman")
    with pytest.raises(InputError, match=r"digital.*qutip"):
        FastBackend(sequence)
    for tolerance in (0, 1, 1e-9, float("nan")):
        with pytest.raises(InputError, match="tolerance"):
            FastConfig(tolerance=tolerance)
    with pytest.raises(ValueError, match="tolerence"):
        FastConfig(tolerence=0.1)
