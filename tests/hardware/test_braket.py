import json
import math
import re
import warnings
from collections import Counter
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise
from types import SimpleNamespace
from unittest import mock

import networkx as nx
import numba
import numpy as np
import pulser
import pytest
from pulser import CompositeWaveform, ConstantWaveform, RampWaveform
from pulser.backend import StateResult
from pulser_simulation import QutipBackendV2, QutipConfig
from support.brute import best_weight, played_detunings

import pulser_tlsg as tlsg
from pulser_tlsg import InputError, hardware
from pulser_tlsg.encoding.devices import VIRTUAL, Limits, resolve_device, rules_of
from pulser_tlsg.encoding.machines import AQUILA
from pulser_tlsg.hardware import aquila
from pulser_tlsg.hardware.aquila import braket_json

pytestmark = pytest.mark.filterwarnings("ignore:This program uses")


def weighted(graph, weights):
    nx.set_node_attributes(graph, dict(enumerate(weights)), "weight")
    return graph


@pytest.fixture(scope="module")
def pair():
    return tlsg.encode(weighted(nx.path_graph(2), [1, 2]), device="aquila")


def ramps(*corners):
    """A waveform through (ns, value) corners, as a user would write it."""
    pieces = [RampWaveform(b - a, first, last) for (a, first), (b, last) in pairwise(corners)]
    return pieces[0] if len(pieces) == 1 else CompositeWaveform(*pieces)


def own_sequence(encoding, amplitude=None, detuning=None, local=None, share=1):
    """A sequence on a device without limits, so that only the export can refuse it."""
    amplitude = amplitude or ramps((0, 0), (100, 10), (900, 10), (1000, 0))
    duration = amplitude.duration
    sequence = pulser.Sequence(encoding.register, VIRTUAL)
    sequence.declare_channel("global", "rydberg_global")
    sequence.config_detuning_map(encoding.register.define_detuning_map({"q0": share}), "dmm_0")
    detuning = detuning or RampWaveform(duration, -encoding.detuning, encoding.detuning)
    sequence.add(pulser.Pulse(amplitude, detuning, 0), "global")
    depth = (encoding.detuning - encoding.atom_detunings[0]) / share
    sequence.add_dmm_detuning(local or ConstantWaveform(duration, -depth), "dmm_0")
    return sequence


def series_of(program):
    hamiltonian = program["hamiltonian"]
    fields = hamiltonian["drivingFields"][0] | next(iter(hamiltonian["localDetuning"]), {})
    return {
        name: [list(map(Decimal, field["time_series"][key])) for key in ("times", "values")]
        for name, field in fields.items()
    }


def pulser_chances(sequence):
    config = QutipConfig(observables=[StateResult()])
    return QutipBackendV2(sequence, config=config).run().final_state.bitstring_probabilities()


def on_braket(encoding, sequence, **options):
    # Importing the simulator changes Numba's settings, which other tests must not inherit.
    with warnings.catch_warnings(action="ignore"), mock.patch.dict(vars(numba.config)):
        devices = pytest.importorskip("braket.devices")
        program = hardware.to_braket(encoding, sequence=sequence)
        # The simulator draws from numpy's global generator.
        np.random.seed(0)
        return devices.LocalSimulator("braket_ahs").run(program, **options).result()


def distance(result, chances):
    """The total variation distance of decoded shots from exact probabilities."""
    shares = Counter({row["bitstring"]: row["probability"] for row in result.records})
    return sum(abs(shares[bits] - chances.get(bits, 0)) for bits in {*shares, *chances}) / 2


def test_a_weighted_k23_on_brakets_simulator_agrees_with_pulser():
    graph = weighted(nx.complete_bipartite_graph(2, 3), [5, 4, 1, 2, 3])
    encoding = tlsg.encode(graph, device="aquila")
    quick = tlsg.Schedule(
        times=[0, 0.1, 0.3, 0.8, 1],
        amplitude=[0, 1, 1, 0.8, 0],
        detuning=[-0.8, -0.8, 0.1, 0.9, 1],
        local_detuning=[-0.5, -0.5, -0.5, -0.9, -1],
    )
    sequence = tlsg.annealing_sequence(encoding, duration=1000, schedule=quick)
    result = tlsg.decode(encoding, on_braket(encoding, sequence, shots=3000, steps=220))
    assert result.value == best_weight(graph) == 9
    assert max(result.distribution, key=result.distribution.get) == {0, 1}

    # Braket's shots are no further from Pulser's distribution than its own shots can be.
    chances = pulser_chances(sequence)
    exact = np.array(list(chances.values())) / sum(chances.values())
    draws = np.random.default_rng(0).multinomial(3000, exact, size=500) / 3000
    assert distance(result, chances) < np.abs(draws - exact).sum(axis=1).max() / 2 < 0.12


def test_a_change_of_phase_turns_the_same_way_as_in_pulser():
    encoding = tlsg.encode(nx.empty_graph(1), device="aquila", amplitude=4, detuning=4)
    chances = {}
    for turn in (-1.5, 1.5):
        sequence = tlsg.empty_sequence(encoding)
        for phase in (2, 2 + turn):
            rise_and_fall = ramps((0, 0), (200, 6), (400, 0))
            sequence.add(pulser.Pulse.ConstantDetuning(rise_and_fall, 4, phase), "global")
        chances[turn] = pulser_chances(sequence)
    result = tlsg.decode(encoding, on_braket(encoding, sequence, shots=2000, steps=200))
    assert distance(result, chances[1.5]) < 0.03
    assert distance(result, chances[-1.5]) > 0.5


@pytest.mark.parametrize("weights", [[1] * 6, [2, 1, 2, 1, 3, 3]])
@pytest.mark.parametrize("spacing", [None, 6.123])
def test_the_default_anneal_keeps_to_the_published_limits(weights, spacing):
    graph = weighted(nx.cycle_graph(6), weights)
    uniform = len(set(weights)) == 1
    encoding = tlsg.encode(graph, device="aquila", spacing=spacing, uniform=uniform, copies=2)
    # The default's local detuning starts at zero. Any other needs a ramp before the drive.
    schedule = spacing and tlsg.Schedule(local_detuning=[-1] * len(tlsg.Schedule().times))
    lead = 50 if schedule and not uniform else 0
    sequence = tlsg.annealing_sequence(encoding, schedule=schedule)
    program = braket_json(encoding, schedule and sequence)
    series = series_of(program)

    sites = [list(map(Decimal, site)) for site in program["setup"]["ahs_register"]["sites"]]
    assert all(value % Decimal("1e-8") == 0 <= value for site in sites for value in site)
    moved = np.array(sites, dtype=float) * 1e6 - encoding.positions
    assert np.ptp(moved, axis=0).max() < 0.011
    for times, _ in series.values():
        assert (times[0], times[-1]) == (0, Decimal("4e-6" if uniform or lead else "3.95e-6"))
        assert all(
            b - a >= Decimal("5e-8") and b % Decimal("1e-9") == 0 for a, b in pairwise(times)
        )
    assert all(value % 400 == 0 for value in series["amplitude"][1])
    assert all(value % Decimal("0.2") == 0 for value in series["detuning"][1])
    assert ("magnitude" in series) is not uniform

    def played(name):
        times, values = np.array(series[name], dtype=float)
        return np.interp(lead + np.arange(sequence.get_duration()), times * 1e9, values / 1e6)

    seen = played("detuning")[:, None]
    if not uniform:
        assert series["magnitude"][1][0] == series["magnitude"][1][-1] == 0
        assert series["amplitude"][1][-2:] == [0, 0]
        assert (series["amplitude"][1][:2] == [0, 0]) == bool(lead)
        pattern = np.array(program["hamiltonian"]["localDetuning"][0]["magnitude"]["pattern"])
        seen = seen + played("magnitude")[:, None] * pattern.astype(float)
    assert np.abs(seen - played_detunings(sequence)).max() < 2e-3 * encoding.detuning
    assert seen[-1] == pytest.approx(encoding.atom_detunings[: seen.shape[1]], abs=1e-3)


def test_a_users_corners_come_through_exactly_even_on_the_limits(pair):
    amplitude = ramps((0, 0), (50, 15.8), (100, 4), (3850, 4), (3900, 0))
    local = ConstantWaveform(3900, -125)
    with pytest.warns(tlsg.TLSGWarning, match="another problem"):
        program = braket_json(pair, own_sequence(pair, amplitude, local=local))
    times, values = series_of(program)["amplitude"]
    assert [time * 10**9 for time in times] == [0, 50, 100, 150, 3900, 3950, 4000]
    assert values == [0, 0, 15_800_000, 4_000_000, 4_000_000, 0, 0]


@pytest.mark.parametrize(
    ("waveforms", "message"),
    [
        ({"amplitude": ramps((0, 0), (500, 15.9), (1000, 0))}, "amplitude reaches 15.9"),
        ({"amplitude": ramps((0, 1), (1000, 0))}, "amplitude is 1 rad/µs at the start"),
        ({"amplitude": ramps((0, 0), (1000, 1))}, "amplitude is 1 rad/µs at the end"),
        ({"amplitude": ramps((0, 0), (49, 1), (1000, 0))}, "from 50 to 99 ns is one piece"),
        ({"amplitude": ramps((0, 0), (500, 1), (3901, 0))}, "4001 ns with the ramps.*by 1 ns"),
        ({"amplitude": pulser.BlackmanWaveform(160, 1)}, "amplitude jumps or bends.*limit is 10%"),
        ({"detuning": ramps((0, -126), (1000, 10))}, "detuning reaches -126"),
        ({"detuning": ramps((0, -9), (1000, 125.1))}, "detuning reaches 125.1"),
        ({"detuning": ramps((0, -200), (50, 125), (1000, 125))}, "6500 rad/µs².*6000"),
        ({"local": ConstantWaveform(1000, -125.1)}, "local detuning reaches -125.1"),
        ({"local": ConstantWaveform(1000, -130)}, "2600 rad/µs².*2500"),
        ({"local": ConstantWaveform(500, -10)}, "local detuning jumps or bends near 50\\d ns"),
    ],
)
def test_each_limit_on_the_drive_is_checked(pair, waveforms, message):
    with pytest.raises(InputError, match=message):
        braket_json(pair, own_sequence(pair, **waveforms))


@pytest.mark.parametrize(
    ("places", "message"),
    [
        ([(0, 0), (75, 76), (4, 0), (0, 4)], None),
        ([(0, 0), (75.01, 0)], "75.01 µm wide"),
        ([(0, 0), (0, 76.01)], "76.01 µm high"),
        ([(0, 0), (3.99, 0)], "atoms are 3.990 µm apart"),
        ([(0, 0), (10, 3.99)], "rows of atoms are 3.99 µm apart"),
        ([(4 * (k % 17), 4 * (k // 17)) for k in range(257)], "257 atoms"),
    ],
)
def test_each_limit_on_the_register_is_checked(places, message):
    sites = [tuple(Decimal(str(value)) / 10**6 for value in place) for place in places]
    defects = list(aquila.violations(aquila.Program(sites, {}, []), Limits.of(AQUILA)))
    assert [message in defect for defect in defects] == [True] * bool(message)


def test_the_local_pattern_is_scaled_up_to_1(pair):
    small, whole = (braket_json(pair, own_sequence(pair, share=share)) for share in (0.25, 1))
    assert small == whole
    assert small["hamiltonian"]["localDetuning"][0]["magnitude"]["pattern"] == ["1", "0"]


@pytest.mark.parametrize(
    "amplitude",
    [
        pulser.BlackmanWaveform(1000, math.pi),
        pulser.KaiserWaveform(1500, math.pi, beta=6),
        pulser.InterpolatedWaveform(3900, [0, 9, 15.8, 3, 0]),
        CompositeWaveform(ramps((0, 0), (73, 8)), pulser.InterpolatedWaveform(800, [8, 11, 0])),
    ],
    ids=lambda waveform: type(waveform).__name__,
)
def test_a_smooth_pulse_is_followed_within_the_error_that_is_stated(pair, amplitude):
    with pytest.warns(tlsg.TLSGWarning) as told:
        program = braket_json(pair, own_sequence(pair, amplitude))
    stated = float(re.search(r"amplitude is approx.*at most (\S+) rad", str(told[0].message))[1])
    times, values = np.array(series_of(program)["amplitude"], dtype=float)
    wanted = amplitude.samples.as_array()
    played = np.interp(50 + np.arange(len(wanted)), times * 1e9, values / 1e6)
    assert np.abs(played - wanted).max() == pytest.approx(stated, rel=0.01, abs=3e-4)
    assert stated < 0.02 * wanted.max() and np.diff(times).min() > 49.9e-9


def test_the_export_says_what_the_task_must_enable(pair):
    with pytest.warns(
        tlsg.TLSGWarning, match='uses local detuning.*experimental_capabilities="ALL"'
    ):
        braket_json(pair, None)
    close = tlsg.encode(
        nx.complete_graph(3), device="aquila-experimental", spacing=4.5, uniform=True
    )
    with pytest.warns(tlsg.TLSGWarning, match="uses a taller field or closer rows"):
        braket_json(close, None)
    # Without any difference between the atoms, no local detuning is sent.
    with warnings.catch_warnings(action="error"):
        program = braket_json(tlsg.encode(nx.path_graph(2), device="aquila"), None)
    assert program["hamiltonian"]["localDetuning"] == []


def capabilities(**changes):
    """Braket's listing of Aquila's limits, with other values for some."""
    timing = {"timeResolution": 1e-9, "timeDeltaMin": 5e-8}
    drive = {
        **timing,
        "timeMin": 0,
        "timeMax": 4e-6,
        "rabiFrequencyRange": [0, 1.58e7],
        "rabiFrequencyResolution": 400,
        "rabiFrequencySlewRateMax": 4e14,
        "detuningRange": [-1.25e8, 1.25e8],
        "detuningResolution": 0.2,
        "detuningSlewRateMax": 6e15,
        "phaseRange": [-99, 99],
        "phaseResolution": 5e-7,
    }
    local = {
        **timing,
        "detuningRange": [0, 1.25e8],
        "detuningSlewRateMax": 2.5e15,
        "siteCoefficientRange": [0, 1],
        "numberLocalDetuningSitesMax": 256,
        "spacingRadialMin": 4e-6,
    }
    area = {"width": 7.5e-5, "height": 7.6e-5}
    geometry = {"spacingRadialMin": 4e-6, "spacingVerticalMin": 4e-6}
    geometry |= {"positionResolution": 1e-8, "numberSitesMax": 256}
    rydberg = {"c6Coefficient": 5.42e-24, "rydbergGlobal": drive, "rydbergLocal": local}
    for part in drive, local, area, geometry, rydberg:
        part |= {key: value for key, value in changes.items() if key in part}
    return {"lattice": {"area": area, "geometry": geometry}, "rydberg": rydberg}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_brakets_capabilities_in_each_form_are_the_built_in_aquila(tmp_path):
    schema = pytest.importorskip("braket.device_schema.quera.quera_ahs_paradigm_properties_v1")
    parts = {"lattice": schema.Lattice, "rydberg": schema.Rydberg}
    parts = {key: kind.parse_obj(capabilities()[key]) for key, kind in parts.items()}
    paradigm = schema.QueraAhsParadigmProperties.construct(**parts)
    whole = {"paradigm": capabilities(), "service": {"shotsRange": [1, 1000]}}
    (tmp_path / "aquila.json").write_text(json.dumps(whole))
    forms = capabilities(), json.dumps(whole), tmp_path / "aquila.json", paradigm
    for form in *forms, SimpleNamespace(properties=paradigm):
        device = resolve_device(form)
        assert (device.to_abstract_repr(), rules_of(device)) == (
            replace(AQUILA, min_atom_distance=4.0).to_abstract_repr(),
            rules_of(AQUILA),
        )


def test_live_capabilities_decide_the_encoding_and_its_export(pair, tmp_path):
    live = capabilities(timeMax=3e-6, rabiFrequencyResolution=1000, rabiFrequencySlewRateMax=2e14)
    tlsg.save(tlsg.encode(pair.problem, device=live), tmp_path / "saved.json")
    encoding = tlsg.load(tmp_path / "saved.json")
    times, values = series_of(braket_json(encoding, None))["amplitude"]
    assert times[-1] <= Decimal("3e-6") and all(value % 1000 == 0 for value in values)
    with pytest.raises(InputError, match="the limit is 200 rad/µs²"):
        braket_json(encoding, own_sequence(encoding, ramps((0, 0), (50, 15), (1000, 0))))
    assert (
        tlsg.encode(nx.path_graph(3), device=capabilities(rydbergLocal=None)).detuning_map is None
    )
    for change, message in (
        ({"c6Coefficient": 1e-24}, "a C6 of"),
        ({"width": None}, "as Braket lists"),
    ):
        with pytest.raises(InputError, match=message):
            resolve_device(capabilities(**change))


def test_local_detuning_keeps_its_own_least_spacing():
    live = capabilities()
    live["rydberg"]["rydbergLocal"]["spacingRadialMin"] = 8e-6
    usual = tlsg.encode(weighted(nx.path_graph(3), [1, 2, 4]), device="aquila")
    wide = tlsg.encode(usual.problem, device=live, embedding=usual.embedding)
    assert usual.spacing < 8 <= wide.spacing
    close = replace(usual, device=wide.device)
    with pytest.raises(InputError, match=r"with a local detuning are .* the least for that is 8"):
        braket_json(close, None)


def test_an_encoding_for_another_device_is_refused():
    with pytest.raises(InputError, match='device="aquila"'):
        braket_json(tlsg.encode(nx.path_graph(2)), None)
    close = tlsg.encode(nx.complete_graph(3), device=replace(AQUILA, name="Twin"), spacing=4.5)
    with pytest.raises(InputError, match="rows of atoms"):
        braket_json(close, None)


def test_only_one_global_drive_is_taken(pair):
    sequence = own_sequence(pair)
    sequence.declare_channel("second", "rydberg_global")
    sequence.add(pulser.Pulse.ConstantPulse(100, 1, 0, 0), "second")
    with pytest.raises(InputError, match="one global drive"):
        braket_json(pair, sequence)


def test_a_virtual_device_named_aquila_is_exported_within_aquilas_limits(pair):
    def exported(device):
        scales = {"amplitude": pair.amplitude, "detuning": pair.detuning}
        encoding = tlsg.encode(nx.empty_graph(1), device=device, uniform=True, **scales)
        return series_of(braket_json(encoding, tlsg.annealing_sequence(encoding, duration=2000)))

    times, amplitudes = exported(replace(VIRTUAL, name=AQUILA.name))["amplitude"]
    assert times[-1] == Decimal("2e-6")
    assert float(max(amplitudes)) == pytest.approx(pair.amplitude * 1e6, abs=400)
