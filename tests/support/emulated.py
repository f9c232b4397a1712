"""Sequences to emulate, and slow references that share no code with the emulators."""

import numpy as np
import pulser
from pulser.backend import StateResult
from pulser.sampler import sample
from pulser.waveforms import BlackmanWaveform, ConstantWaveform, CustomWaveform, RampWaveform

from pulser_tlsg.emulation import FastBackend, FastConfig

RABI = 4 * np.pi


def anneal(atoms, *, seed=0, duration=600, width=2, spacing=7.99, shuffle=False):
    """A triangular strip, with a detuning map whose weights all differ."""
    generator = np.random.default_rng(seed)
    sites = generator.permutation(atoms) if shuffle else np.arange(atoms)
    columns, rows = np.divmod(sites, width)
    places = spacing * np.column_stack([columns + rows % 2 / 2, rows * 3**0.5 / 2])
    register = pulser.Register.from_coordinates(places, prefix="q")
    sequence = pulser.Sequence(register, pulser.WeightedAnalogDevice.to_virtual())
    sequence.declare_channel("laser", "rydberg_global")
    weights = dict(zip(register.qubit_ids, generator.uniform(0.1, 0.8, atoms), strict=True))
    sequence.config_detuning_map(register.define_detuning_map(weights), "dmm_0")

    def shape(*values):
        return CustomWaveform(
            RABI * np.interp(np.linspace(0, 1, duration), (0, 0.2, 0.8, 1), values)
        )

    sequence.add(pulser.Pulse(shape(0, 1, 1, 0), shape(-2, -2, 3, 3), 0), "laser")
    sequence.add_dmm_detuning(ConstantWaveform(duration, -2 * RABI), "dmm_0")
    return sequence


def random_sequence(seed, atoms=4):
    """Global and local pulses at once, with phases, delays and a detuning map."""
    generator = np.random.default_rng(seed)
    places = [7 * np.array(divmod(k, 2)) + generator.uniform(-0.5, 0.5, 2) for k in range(atoms)]
    register = pulser.Register({f"atom{atoms - k}": place for k, place in enumerate(places)})
    sequence = pulser.Sequence(register, pulser.MockDevice)
    sequence.declare_channel("global", "rydberg_global")
    sequence.declare_channel("local", "rydberg_local", initial_target=register.qubit_ids[0])
    weights = dict(zip(register.qubit_ids, generator.uniform(0, 1, atoms), strict=True))
    sequence.config_detuning_map(register.define_detuning_map(weights), "dmm_0")
    for channel in ("global", "local") * 2:
        duration = int(generator.integers(80, 200))
        amplitude = BlackmanWaveform(duration, generator.uniform(1, 3))
        detuning = RampWaveform(duration, *generator.uniform(-15, 15, 2))
        pulse = pulser.Pulse(amplitude, detuning, generator.uniform(0, 6))
        sequence.add(pulse, channel, protocol="no-delay")
        sequence.delay(int(generator.integers(1, 30)), channel)
        sequence.target(register.qubit_ids[generator.integers(atoms)], "local")
    sequence.add_dmm_detuning(RampWaveform(250, -10, -2), "dmm_0")
    return sequence


def square_pulses(register, *pulses):
    """Global pulses, each (duration, amplitude, detuning, phase)."""
    sequence = pulser.Sequence(
        pulser.Register.from_coordinates(register, prefix="q"), pulser.MockDevice
    )
    sequence.declare_channel("laser", "rydberg_global")
    for pulse in pulses:
        sequence.add(pulser.Pulse.ConstantPulse(*pulse), "laser")
    return sequence


def exact_chances(sequence):
    """The final distribution of a global drive, by a Taylor series for every nanosecond."""
    places = np.array([place.as_array() for place in sequence.register.qubits.values()])
    atoms = len(places)
    states = np.arange(1 << atoms)
    bits = states[:, None] >> np.arange(atoms)[::-1] & 1
    apart = np.linalg.norm(places[:, None] - places, axis=-1) + np.diag([np.inf] * atoms)
    energies = (bits @ (sequence.device.interaction_coeff / apart**6) * bits).sum(axis=1) / 2
    drives = sample(sequence).to_nested_dict(all_local=True)["Local"]["ground-rydberg"]
    rows = [drives[qubit] for qubit in sequence.register.qubit_ids]
    flipped = states[:, None] ^ 1 << np.arange(atoms)[::-1]
    state = np.eye(1, 1 << atoms, dtype=complex)[0]
    for time in range(sequence.get_duration()):
        diagonal = energies - bits @ [row["det"][time] for row in rows]
        fields = rows[0]["amp"][time] / 2 * np.exp(1j * rows[0]["phase"][time] * (2 * bits - 1))
        term, order = state, 0
        while abs(term).max() > 1e-10:
            order += 1
            term = -1e-3j / order * (diagonal * term + (fields * term[flipped]).sum(axis=1))
            state = state + term
    return abs(state) ** 2


def run_fast(sequence, **options):
    options.setdefault("observables", [StateResult()])
    return FastBackend(sequence, config=FastConfig(**options)).run()


def chances_of(state):
    return abs(state.amplitudes_at(np.arange(1 << state.n_qudits))) ** 2


def frequencies(shots):
    found = np.zeros(1 << len(next(iter(shots))))
    for bits, count in shots.items():
        found[int(bits, 2)] = count
    return found / found.sum()


def distance(first, second):
    return abs(first - second).sum() / 2
