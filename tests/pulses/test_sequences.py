import math

import networkx as nx
import numpy as np
import pulser
import pytest
from pulser.sampler import sample
from support.brute import fresnel, played_detunings

import pulser_tlsg as tlsg

DEVICES = ["weighted-analog", "aquila", "virtual"]
MAP_ROUNDING = 1e-4  # Pulser keeps six decimals of a map.


def encode(weights=(1, 3, 2), **options):
    graph = nx.path_graph(len(weights))
    nx.set_node_attributes(graph, dict(enumerate(weights)), "weight")
    return tlsg.encode(graph, method="crossing", **options)


@pytest.fixture(scope="module")
def encoding():
    return encode()


def waveforms(encoding, duration=1000, end=1.0):
    return {
        "amplitude": pulser.BlackmanWaveform(duration, 4.0),
        "detuning": pulser.RampWaveform(duration, -10.0, end * encoding.detuning),
    }


@pytest.mark.parametrize("device", DEVICES)
def test_every_atom_follows_the_schedule_to_its_own_detuning(device):
    encoding, schedule = encode(device=device), tlsg.Schedule()
    sequence = tlsg.annealing_sequence(encoding, duration=2000)
    played, times = played_detunings(sequence), np.arange(2000) / 2000
    shares = 1 - np.array(encoding.atom_detunings) / encoding.detuning
    overall = np.interp(times, schedule.times, schedule.detuning)
    local = np.interp(times, schedule.times, schedule.local_detuning)
    expected = encoding.detuning * (overall[:, None] + local[:, None] * shares)
    assert played == pytest.approx(expected, abs=0.02)
    assert played[-1] == pytest.approx(encoding.atom_detunings, abs=MAP_ROUNDING)
    amplitude = sample(sequence).channel_samples["global"].amp.as_array()
    assert (amplitude[0], amplitude[-1]) == (0, 0)
    assert amplitude.max() == pytest.approx(encoding.amplitude * max(schedule.amplitude))


@pytest.mark.filterwarnings("ignore:The weights differ")
@pytest.mark.parametrize("compensate", [True, False])
@pytest.mark.parametrize("step", [1e-12, 1e-6, 1e-3, 0.02, 0.05])
def test_nearly_equal_weights_are_neither_refused_nor_rounded(step, compensate):
    graph = nx.empty_graph(3)
    nx.set_node_attributes(graph, {0: 1, 1: 1 - step, 2: 0.5}, "weight")
    encoding = tlsg.encode(graph, method="crossing", compensate=compensate)
    final = played_detunings(tlsg.annealing_sequence(encoding))[-1]
    assert final == pytest.approx(encoding.atom_detunings, abs=MAP_ROUNDING)
    if not compensate:
        assert sorted(final / final.max()) == pytest.approx([0.5, 1 - step, 1], abs=2e-6)
    sequence = tlsg.empty_sequence(encoding)
    tlsg.add_drive(sequence, encoding, **waveforms(encoding))
    assert played_detunings(sequence)[-1] == pytest.approx(final)


def test_a_late_local_detuning_is_played_the_same_on_a_device_with_a_threshold():
    graph = nx.empty_graph(2)
    nx.set_node_attributes(graph, {0: 20, 1: 19}, "weight")
    encoding = tlsg.encode(graph, method="crossing")
    schedule = tlsg.Schedule(
        times=[0, 0.1, 0.9, 1],
        amplitude=[0, 1, 1, 0],
        detuning=[-1, -1, 1, 1],
        local_detuning=[0, 0, 0, -1],
    )
    played = played_detunings(tlsg.annealing_sequence(encoding, duration=1000, schedule=schedule))
    assert played[500] == pytest.approx([0, 0], abs=MAP_ROUNDING)
    assert played[-1] == pytest.approx(encoding.atom_detunings, abs=MAP_ROUNDING)


@pytest.mark.parametrize("device", [*DEVICES, "analog", fresnel()])
def test_the_default_sequence_survives_pulsers_own_format(device):
    sequence = tlsg.annealing_sequence(encode((1, 1, 1), device=device))
    back = pulser.Sequence.from_abstract_repr(sequence.to_abstract_repr(skip_validation=True))
    assert played_detunings(back) == pytest.approx(played_detunings(sequence))


def test_a_duration_off_the_clock_is_lengthened(encoding):
    with pytest.warns(tlsg.TLSGWarning, match="lengthened to 1004"):
        assert tlsg.annealing_sequence(encoding, duration=1001).get_duration() == 1004


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"duration": 7000}, "allows 16 to 6000 ns"),
        ({"duration": 4}, "allows 16 to 6000 ns"),
        ({"duration": 16}, "shortest piece"),
        ({"duration": math.nan}, "positive number"),
        ({"schedule": "linear"}, "must be a Schedule"),
        (
            {
                "schedule": tlsg.Schedule(
                    times=[0, 0.5, 1], amplitude=[0, 1, 0], detuning=[-9, 0, 1]
                )
            },
            "refuses the drive",
        ),
        (
            {
                "schedule": tlsg.Schedule(
                    times=[0, 0.5, 1], amplitude=[0, 0.1, 0], detuning=[-1, 0, 1]
                )
            },
            "average amplitude",
        ),
    ],
)
def test_what_the_device_cannot_play_is_refused(encoding, options, cause):
    with pytest.raises(tlsg.InputError, match=cause):
        tlsg.annealing_sequence(encoding, **options)


@pytest.mark.parametrize(
    ("series", "cause"),
    [
        (([0, 1], [0, 0], [0, 1]), "3 or more"),
        (([0, 0.5, 0.5, 1], [0, 1, 1, 0], [0, 0, 0, 1]), "later than"),
        (([0, 0.5, 1], [0, 1], [0, 0, 1]), "2 values"),
        (([0, 0.5, 1], [0, 2, 0], [0, 0, 1]), "from 0 to 1"),
        (([0, 0.5, 1], [1, 1, 0], [0, 0, 1]), "start and end at 0"),
        (([0, 0.5, 1], [0, 1, 0], [0, math.nan, 1]), "finite"),
        (([0, 0.5, 1], [0, 1, 0], [0, 0, 1], [1, 0, -1]), "cannot be positive"),
        (([0, 0.5, 1],), "needs amplitude and detuning"),
    ],
)
def test_bad_schedules_are_refused(series, cause):
    with pytest.raises(tlsg.InputError, match=cause):
        tlsg.Schedule(**dict(zip(vars(tlsg.Schedule()), series, strict=False)))


def test_a_drive_that_ends_elsewhere_warns(encoding):
    with pytest.warns(tlsg.TLSGWarning, match="another problem") as caught:
        tlsg.add_drive(tlsg.empty_sequence(encoding), encoding, **waveforms(encoding, end=0.5))
    assert caught[0].filename == __file__
    schedule = tlsg.Schedule(times=[0, 0.5, 1], amplitude=[0, 1, 0], detuning=[-1, 0, 0.5])
    with pytest.warns(tlsg.TLSGWarning, match="another problem"):
        tlsg.annealing_sequence(encoding, schedule=schedule)


def test_a_drive_whose_amplitude_stops_before_the_final_detuning_warns(encoding):
    early = tlsg.Schedule(times=[0, 0.2, 0.6, 1], amplitude=[0, 1, 0, 0], detuning=[-1, -1, 0.1, 1])
    with pytest.warns(tlsg.TLSGWarning, match="another problem"):
        tlsg.annealing_sequence(encoding, schedule=early)
    halves = pulser.ConstantWaveform(500, 8), pulser.ConstantWaveform(500, 0)
    drive = waveforms(encoding) | {"amplitude": pulser.CompositeWaveform(*halves)}
    with pytest.warns(tlsg.TLSGWarning, match="another problem"):
        tlsg.add_drive(tlsg.empty_sequence(encoding), encoding, **drive)


def test_a_local_detuning_of_ones_own_is_played_and_checked(encoding):
    def drive(duration, end):
        sequence, local = tlsg.empty_sequence(encoding), pulser.RampWaveform(duration, -20, end)
        tlsg.add_drive(sequence, encoding, **waveforms(encoding), local_detuning=local)
        return played_detunings(sequence)

    played = drive(1000, -encoding.detuning)
    shares = 1 - np.array(encoding.atom_detunings) / encoding.detuning
    assert played[0] == pytest.approx(-10 - 20 * shares, abs=MAP_ROUNDING)
    assert played[-1] == pytest.approx(encoding.atom_detunings, abs=MAP_ROUNDING)
    with pytest.warns(tlsg.TLSGWarning, match="local detuning ends at -30"):
        drive(1000, -30)
    with pytest.raises(tlsg.InputError, match="equally long"):
        drive(500, -encoding.detuning)


@pytest.mark.parametrize("shape", ["ramp", "falling", "pieces", "interpolated", "variable start"])
def test_the_atoms_keep_their_proportions_once_the_detuning_is_high(shape):
    encoding = encode(device="virtual")
    sequence, final = tlsg.empty_sequence(encoding), encoding.detuning
    duration, start = (
        sequence.declare_variable("duration", dtype=int),
        sequence.declare_variable("start"),
    )
    detuning = {
        "ramp": lambda: pulser.RampWaveform(duration, -final, final),
        "falling": lambda: pulser.RampWaveform(1000, 2 * final, final),
        "pieces": lambda: pulser.CompositeWaveform(
            pulser.RampWaveform(500, -final, final), pulser.ConstantWaveform(duration - 500, final)
        ),
        "interpolated": lambda: pulser.InterpolatedWaveform(duration, [final / 4, final]),
        "variable start": lambda: pulser.RampWaveform(duration, start, final),
    }[shape]()
    tlsg.add_drive(
        sequence, encoding, amplitude=pulser.ConstantWaveform(duration, 5), detuning=detuning
    )
    sent = pulser.Sequence.from_abstract_repr(sequence.to_abstract_repr(skip_validation=True))
    played = played_detunings(sent.build(duration=1000, start=3.0))
    proportions = np.array(encoding.atom_detunings) / final
    overall = played[:, [proportions.argmax()]]
    assert played == pytest.approx(np.where(overall > 0, overall * proportions, overall), abs=0.2)


def test_a_parametrized_drive_builds_and_serializes(encoding):
    sequence = tlsg.empty_sequence(encoding)
    duration = sequence.declare_variable("duration", dtype=int)
    ramps = pulser.RampWaveform(duration, 0, 10), pulser.RampWaveform(duration, 10, 0)
    detuning = pulser.RampWaveform(2 * duration, -10, encoding.detuning)
    tlsg.add_drive(
        sequence, encoding, amplitude=pulser.CompositeWaveform(*ramps), detuning=detuning
    )
    sent = pulser.Sequence.from_abstract_repr(sequence.to_abstract_repr())
    played = played_detunings(sent.build(duration=400))
    assert len(played) == 800
    assert played[-1] == pytest.approx(encoding.atom_detunings, abs=MAP_ROUNDING)


def test_a_parametrized_drive_that_ends_elsewhere_warns(encoding):
    sequence = tlsg.empty_sequence(encoding)
    duration = sequence.declare_variable("duration", dtype=int)
    with pytest.warns(tlsg.TLSGWarning, match="another problem"):
        tlsg.add_drive(sequence, encoding, **waveforms(encoding, duration, end=0.5))


def test_the_local_detuning_starts_with_the_drive_after_other_pulses(encoding):
    sequence = tlsg.empty_sequence(encoding)
    sequence.add(pulser.Pulse.ConstantPulse(100, 5, 0, 0), "global")
    tlsg.add_drive(sequence, encoding, **waveforms(encoding))
    played = played_detunings(sequence)
    assert len(played) == 1100
    assert not played[:100].any()
    assert played[-1] == pytest.approx(encoding.atom_detunings, abs=MAP_ROUNDING)


def test_a_refused_drive_leaves_the_sequence_as_it_was(encoding):
    sequence = tlsg.empty_sequence(encoding)
    with pytest.raises(tlsg.InputError, match="refuses the drive"):
        tlsg.add_drive(sequence, encoding, **waveforms(encoding, end=5))
    assert sequence.get_duration() == 0


def test_the_sequence_of_another_encoding_is_refused(encoding):
    with pytest.raises(tlsg.InputError, match="empty_sequence"):
        tlsg.add_drive(tlsg.empty_sequence(encode((3, 1, 2))), encoding, **waveforms(encoding))


def test_the_register_is_listed_no_more_often_for_more_atoms(monkeypatch):
    # Pulser builds `qubits` anew on each use, so one use for each atom is quadratic.
    uses, qubits = [], pulser.Register.qubits
    counted = property(lambda register: uses.append(len(register._ids)) or qubits.fget(register))
    monkeypatch.setattr(pulser.Register, "qubits", counted)
    for size in (3, 12):
        tlsg.annealing_sequence(tlsg.encode(nx.path_graph(size), effort=0.05))
    assert uses.count(12) == uses.count(3)


def test_a_phase_is_played_as_given_whether_a_number_or_a_variable(encoding):
    fixed, free = tlsg.empty_sequence(encoding), tlsg.empty_sequence(encoding)
    tlsg.add_drive(fixed, encoding, **waveforms(encoding), phase=0.7)
    tlsg.add_drive(free, encoding, **waveforms(encoding), phase=free.declare_variable("phi") / 2)
    for sequence in (fixed, free.build(phi=1.4)):
        assert sample(sequence).channel_samples["global"].phase.as_array() == pytest.approx(0.7)


def test_a_changing_phase_adds_to_the_phase_that_every_atom_gathers(encoding):
    phase = pulser.InterpolatedWaveform(1000, [0.5, 1.5, 0.2, 0.2])
    plain, turned = tlsg.empty_sequence(encoding), tlsg.empty_sequence(encoding)
    tlsg.add_drive(plain, encoding, **waveforms(encoding))
    tlsg.add_drive(turned, encoding, **waveforms(encoding), phase=phase)
    before, after = (sample(each).channel_samples["global"] for each in (plain, turned))
    added = after.phase_modulation.as_array() - before.phase_modulation.as_array()
    assert added == pytest.approx(phase.samples.as_array(), abs=1e-6)
    assert np.ptp(played_detunings(turned) - played_detunings(plain), axis=1).max() < 1e-9


@pytest.mark.parametrize("phase", ["pi", math.nan, None, pulser.RampWaveform(16, 0, 1)])
def test_a_phase_that_cannot_be_played_leaves_the_sequence_empty(encoding, phase):
    sequence = tlsg.empty_sequence(encoding)
    with pytest.raises(tlsg.InputError, match=r"phase is|equally long"):
        tlsg.add_drive(sequence, encoding, **waveforms(encoding), phase=phase)
    assert not sequence.get_duration()


def test_a_detuning_through_the_points_of_a_variable_can_be_serialized(encoding):
    sequence = tlsg.empty_sequence(encoding)
    detuning = pulser.InterpolatedWaveform(1000, sequence.declare_variable("points", size=3))
    tlsg.add_drive(sequence, encoding, **waveforms(encoding) | {"detuning": detuning})
    loaded = pulser.Sequence.from_abstract_repr(sequence.to_abstract_repr())
    played = played_detunings(loaded.build(points=[-10, 5, encoding.detuning]))
    assert played[-1] == pytest.approx(encoding.atom_detunings, abs=MAP_ROUNDING)


@pytest.mark.filterwarnings("ignore:Setting 'interpolator'", "ignore:Passing extra keyword")
def test_the_local_detuning_keeps_the_interpolator_of_a_parametrized_detuning(encoding):
    sequence, final = tlsg.empty_sequence(encoding), encoding.detuning
    points = sequence.declare_variable("points", size=3)
    detuning = pulser.InterpolatedWaveform(1000, points, interpolator="interp1d", kind="quadratic")
    tlsg.add_drive(sequence, encoding, **waveforms(encoding) | {"detuning": detuning})
    played = played_detunings(sequence.build(points=[0.9 * final, 0.6 * final, final]))
    proportions = np.array(encoding.atom_detunings) / final
    overall = played[:, [proportions.argmax()]] / proportions.max()
    assert played == pytest.approx(overall * proportions, abs=MAP_ROUNDING)
