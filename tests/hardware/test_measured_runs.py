import json

import numpy as np
import pytest
from support.sample_files import bloqade_batch, bloqade_task

from pulser_tlsg import InputError, annealing_sequence, hardware, sample
from pulser_tlsg.hardware.calibration_runs import _measured_runs


@pytest.fixture(scope="module")
def task():
    """A vacant site, a turning phase and a local detuning, run by Braket's own simulator."""
    ahs = pytest.importorskip("braket.ahs")
    from braket.devices import LocalSimulator

    atoms = ahs.AtomArrangement().add((9e-6, 0)).add((0, 9e-6), ahs.SiteType.VACANT).add((0, 0))
    times = [0, 1e-7, 3e-7, 5e-7, 6e-7]
    drive = ahs.DrivingField.from_lists(
        times, [0, 8e6, 8e6, 8e6, 0], [-4e6, 0, 3e6, 6e6, 6e6], [0, 0, 1.2, 1.2, 1.2]
    )
    local = ahs.LocalDetuning.from_lists(times, [0, -8e6, -8e6, -8e6, 0], [0.9, 0, 0.1])
    np.random.seed(0)
    program = ahs.AnalogHamiltonianSimulation(atoms, drive + local)
    result = LocalSimulator("braket_ahs").run(program, shots=2000, steps=300).result()
    return result, json.loads(program.to_ir().json())


def as_file(result, program):
    shots = [
        {
            "shotMetadata": {"shotStatus": "Success"},
            "shotResult": {
                "preSequence": shot.pre_sequence.tolist(),
                "postSequence": shot.post_sequence.tolist(),
            },
        }
        for shot in result.measurements
    ]
    return {"measurements": shots, "additionalMetadata": {"action": program}}


@pytest.mark.filterwarnings("ignore")
def test_the_program_in_a_braket_result_is_the_one_that_gave_its_shots(task, tmp_path):
    (tmp_path / "results.json").write_text(json.dumps(as_file(*task)))
    ((sequence, shots),) = _measured_runs(iter([tmp_path / "results.json"]))
    emulated = sample(sequence, shots=20_000, seed=0)
    assert sequence.device.name == "Aquila" and shots.total() == 2000
    for bits in ("00", "01", "10", "11"):
        assert shots[bits] / 2000 == pytest.approx(emulated[bits] / 20_000, abs=0.035)


@pytest.mark.filterwarnings("ignore")
def test_a_result_without_its_program_is_refused(task):
    result, program = task
    with pytest.raises(InputError, match="does not quote its program"):
        list(_measured_runs(iter([as_file(result, {"setup": program["setup"]})])))
    with pytest.raises(InputError, match="damaged"):
        list(
            _measured_runs(
                iter([as_file(result, program | {"hamiltonian": {"drivingFields": [{}]}})])
            )
        )


@pytest.mark.filterwarnings("ignore")
def test_the_sdks_own_result_is_read_like_its_file(task):
    from braket.tasks import AnalogHamiltonianSimulationQuantumTaskResult as TaskResult

    content = as_file(*task) | {"taskMetadata": {"id": "task", "shots": 2000, "deviceId": "aquila"}}
    (first, counts), (second, same) = _measured_runs(
        iter([content, TaskResult.from_string(json.dumps(content))])
    )
    assert counts == same and sample(first, seed=0) == sample(second, seed=0)


@pytest.mark.filterwarnings("ignore")
def test_a_bloqade_batch_quotes_the_same_program_as_braket(task, tmp_path):
    hamiltonian = task[1]["hamiltonian"]
    (drive,), (local,) = hamiltonian["drivingFields"], hamiltonian["localDetuning"]
    series = {name: {"global": field["time_series"]} for name, field in drive.items()}
    shares = {"lattice_site_coefficients": [0.9, 0.1]}
    saved = bloqade_task(
        [(9, 0), (0, 0)],
        [([1, 1], [0, 1])],
        rabi_frequency_amplitude=series["amplitude"],
        rabi_frequency_phase=series["phase"],
        detuning=series["detuning"] | {"local": local["magnitude"]["time_series"] | shares},
    )
    (tmp_path / "batch.json").write_text(json.dumps(bloqade_batch(saved, saved)))
    (sequence, shots), (expected, _) = _measured_runs(
        iter([tmp_path / "batch.json", as_file(*task)])
    )
    assert dict(shots) == {"10": 2}
    assert sample(sequence, shots=1000, seed=0) == sample(expected, shots=1000, seed=0)


def test_each_job_of_a_sequence_without_variables_is_a_run(cloud, path3, job):
    hardware.submit(path3, job, job_params=[{"runs": 100}, {"runs": 200}])
    hardware.fetch(job)
    assert [shots.total() for _, shots in _measured_runs(iter([job]))] == [100, 200]


def test_a_wrong_run_is_numbered_by_its_place_among_the_paths(path3, tmp_path):
    sequence, shots = tmp_path / "sequence.json", tmp_path / "shots.json"
    anneal = annealing_sequence(path3)
    sequence.write_text(anneal.to_abstract_repr())
    shots.write_text(json.dumps({"0" * len(anneal.register.qubits): 5}))
    with pytest.raises(InputError, match=r"runs\[2\]"):
        list(_measured_runs(iter([sequence, shots, 7])))
