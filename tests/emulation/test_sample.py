import itertools
import random

import networkx as nx
import numpy as np
import pulser
import pytest
from pulser import NoiseModel, backend
from pulser_simulation import QutipBackendV2, QutipConfig
from support.emulated import anneal, distance, exact_chances, frequencies, square_pulses

import pulser_tlsg as tlsg
from pulser_tlsg import InputError, RunError, TLSGWarning
from pulser_tlsg.emulation import FastConfig, check_request, make_config, sample
from pulser_tlsg.emulation.backends import Request
from pulser_tlsg.emulation.drives import (
    atom_drives,
    final_detunings,
    interactions,
    restrict_to_groups,
    sample_channels,
)
from pulser_tlsg.emulation.fast.backend import tolerance_of
from pulser_tlsg.emulation.sampling import estimate

NOISE = NoiseModel(amp_sigma=0.1, dephasing_rate=1, p_false_pos=0.1)


def chain(atoms):
    return square_pulses([(8 * k, 0) for k in range(atoms)], (4000, 10, 0, 0))


@pytest.mark.parametrize("name", ["fast", "qutip"])
def test_a_seed_repeats_exactly_the_shots_asked_for_and_spares_the_global_state(name):
    config = backend.EmulationConfig(observables=[backend.BitStrings()], n_trajectories=3)

    def take(seed):
        sequence = anneal(3, duration=100)
        return sample(sequence, backend=name, shots=101, seed=seed, noise=NOISE, config=config)

    before = random.getstate(), np.random.get_state()[1].tobytes(), np.random.get_state()[2]
    first, again, other = take(2**70), take(2**70), take(None)
    assert (
        random.getstate(),
        np.random.get_state()[1].tobytes(),
        np.random.get_state()[2],
    ) == before
    assert (first, vars(first)) == (again, vars(again))
    assert first.correlations != other.correlations
    assert (first.total(), first.backend, first.accuracy["trajectories"]) == (101, name, 3)


@pytest.mark.parametrize("name", ["auto", "qutip", QutipBackendV2, "mps"])
def test_shots_follow_the_exact_distribution_in_register_order(name):
    if name == "mps":
        pytest.importorskip("emu_mps")
    # No permutation leaves this detuning map as it is, and the register is out of order.
    sequence = anneal(5, seed=3, width=1, duration=300, shuffle=True)
    exact = exact_chances(sequence)
    shots = sample(sequence, backend=name, shots=4000, seed=0)
    assert distance(frequencies(shots), exact) < 0.035
    assert (shots.noise, shots.classical) == (None, False)
    assert len(shots.correlations) == 4
    for (i, j), value in shots.correlations.items():
        mask = 16 >> i | 16 >> j
        assert value == pytest.approx(exact[np.arange(32) & mask == mask].sum(), rel=0.1, abs=1e-4)


@pytest.mark.parametrize("device", ["aquila", "analog"])
@pytest.mark.filterwarnings("ignore:No modulation bandwidth")
def test_some_atoms_alone_keep_their_drive_with_and_without_modulation(device):
    graph = nx.path_graph(3)
    nx.set_node_attributes(graph, {0: 2, 1: 3, 2: 2} if device == "aquila" else 1, "weight")
    whole = tlsg.annealing_sequence(tlsg.encode(graph, device=device, effort=0.05), duration=1000)
    atoms = [2, 0]

    def drives(sequence, modulation):
        samples = sample_channels(sequence, modulation=modulation)
        return np.array(atom_drives(samples, sequence.register))

    for now, later in (False, False), (True, False), (False, True):
        _, part = restrict_to_groups(whole, [[1], atoms], modulation=now)
        assert interactions(part)[0, 1] == interactions(whole)[2, 0]
        expected = drives(whole, now or later)[:, :, atoms]
        np.testing.assert_allclose(drives(part, later), expected, atol=1e-6)


def test_a_time_step_alone_is_for_the_fast_backend():
    config = make_config("auto", time_step=4)
    assert isinstance(config, FastConfig) and config.time_step == 4


def test_a_shorter_step_on_mps_truncates_less():
    pytest.importorskip("emu_mps")
    assert make_config("mps", time_step=4).precision < make_config("mps", time_step=10).precision


def test_mps_takes_its_options_repeats_and_stays_quiet(capsys):
    pytest.importorskip("emu_mps")
    config = make_config("auto", bond_dimension=2, time_step=20)
    first, again = (sample(anneal(4, duration=100), config=config, seed=1) for _ in range(2))
    assert first == again
    assert first.backend == "mps"
    assert first.accuracy == {"step_ns": 20, "truncation": "bond dimension 2 of at most 2"}
    assert capsys.readouterr().out == ""


def test_any_backend_class_serves_whatever_its_order_and_count():
    class Reversed(backend.EmulatorBackend):
        default_config = backend.EmulationConfig(observables=[backend.BitStrings()])

        def run(self):
            return backend.Results.from_final_bitstrings(("q2", "q1", "q0"), 1, {"100": 7})

    shots = sample(anneal(3), backend=Reversed, shots=10)
    assert (dict(shots), shots.backend, shots.correlations) == ({"001": 10}, "Reversed", None)
    Reversed.run = lambda self: backend.Results(("q0", "q1", "q2"), 1)
    with pytest.raises(RunError, match="no bitstrings"):
        sample(anneal(3), backend=Reversed)


@pytest.mark.parametrize("seed", range(3))
def test_ground_state_is_the_lowest_and_is_labelled_classical(seed):
    sequence = anneal(11, seed=seed, width=3, shuffle=True)
    bits = np.array(list(itertools.product((0, 1), repeat=11)))
    fields = bits @ interactions(sequence) / 2 - final_detunings(sequence)
    lowest = "".join(map(str, bits[(fields * bits).sum(axis=1).argmin()]))
    shots = sample(sequence, backend="ground-state", shots=7)
    assert (dict(shots), shots.classical) == ({lowest: 7}, True)


def test_auto_takes_the_fast_backend_at_any_size():
    assert [estimate(chain(n)).backend for n in (2, 26, 256)] == ["fast"] * 3


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install"):
        check_request(backend="mps")


def test_auto_takes_qutip_for_three_levels():
    sequence = square_pulses([(0, 0)], (100, 10 * np.pi, 0, 0))
    sequence.declare_channel("raman", "raman_global")
    sequence.add(pulser.Pulse.ConstantPulse(20, 1, 0, 0), "raman")
    shots = sample(sequence, seed=0, shots=20)
    assert (shots.backend, dict(shots)) == ("qutip", {"1": 20})


def test_only_large_runs_of_few_shots_get_a_looser_default_tolerance():
    cases = [(19, 500, None), (20, 500, None), (20, 10**6, None), (20, 500, FastConfig())]
    cases += [(28, 500, None), (28, 10**4, None), (45, 500, None)]
    requests = [Request(chain(n), shots, NoiseModel(), False, config) for n, shots, config in cases]
    assert [tolerance_of(request) for request in requests] == [
        0.001,
        0.03,
        0.001,
        0.001,
        0.08,
        0.02,
        0.12,
    ]


def test_hopeless_runs_are_refused_with_the_way_out():
    with pytest.raises(InputError, match=r'22 atoms are too many for the "qutip".*"auto"'):
        sample(chain(22), backend="qutip")
    with pytest.raises(InputError, match="GB of memory"):
        check_request(backend="qutip", atoms=5000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "qutp"}, "Did you mean 'qutip'"),
        ({"backend": dict}, "Pulser backend class"),
        ({"backend": FastConfig()}, "Pass that as config"),
        ({"backend": pulser.QPUBackend}, "tlsg submit"),
        ({"shots": 0}, "shots is 0"),
        ({"shots": 10**12}, "the limit is"),
        ({"seed": -1}, "seed is -1"),
        ({"noise": "loud"}, "NoiseModel"),
        ({"config": {"tolerance": 0.1}}, "EmulationConfig"),
        ({"backend": "ground-state", "noise": NOISE}, "takes no noise"),
        ({"backend": "fast", "config": QutipConfig(observables=[backend.BitStrings()])}, "'qutip'"),
    ],
)
def test_bad_options_are_refused_early(options, message):
    with pytest.raises(InputError, match=message):
        check_request(**options)
    with pytest.raises(InputError, match=message):
        sample(anneal(2), **options)


def test_unfinished_sequences_are_refused():
    sequence = square_pulses([(0, 0)])
    with pytest.raises(InputError, match="empty"):
        sample(sequence)
    sequence.delay(sequence.declare_variable("wait", dtype=int), "laser")
    with pytest.raises(InputError, match="build"):
        sample(sequence)
    with pytest.raises(InputError, match="annealing_sequence"):
        sample("sequence.json")


def test_a_config_is_heeded_and_nothing_in_it_is_lost_silently():
    assert (
        sample(anneal(2), config=make_config("auto", tolerance=0.02)).accuracy["tolerance"] == 0.02
    )
    config = FastConfig(noise_model=NoiseModel(p_false_neg=1.0))
    assert dict(sample(anneal(2), config=config)) == {"00": 500}
    with pytest.raises(InputError, match="different noise models"):
        sample(anneal(2), config=config, noise=NOISE)
    with pytest.warns(TLSGWarning, match="not energy"):
        sample(anneal(2), config=FastConfig(observables=[backend.Energy()]))
    assert make_config("qutip") is None
    with pytest.raises(InputError, match="options of one backend"):
        make_config("fast", bond_dimension=8)
