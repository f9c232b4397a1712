"""`submit`: check a batch, write its job file, and send it at most once."""

from __future__ import annotations

import json
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pulser
from pulser.backend import Backend, EmulationConfig
from pulser.backend.remote import JobParams, RemoteConnection

from pulser_tlsg import storage
from pulser_tlsg.emulation.noise import NoiseChoice, describe_noise, known_noise
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.encoding.devices import (
    MODELS,
    Specifications,
    device_or_raise,
    layout_row,
    rules_of,
)
from pulser_tlsg.encoding.machines import Tariff, tariff_of
from pulser_tlsg.errors import (
    InputError,
    RunError,
    checks_keywords,
    one_of,
    option,
    warn,
    whole_number,
)
from pulser_tlsg.hardware import jobs
from pulser_tlsg.hardware.clouds import BACKENDS, Cloud, CloudError, SendBatch
from pulser_tlsg.hardware.jobs import Job, JobPart, unknown_outcome_message
from pulser_tlsg.hardware.pasqal import has_credentials, leads_to_pasqal, open_cloud
from pulser_tlsg.pulses import tuning_shots_of
from pulser_tlsg.reports import Reportable, Row, Verbatim, counted
from pulser_tlsg.shots import Provenance
from pulser_tlsg.storage import FilePath
from pulser_tlsg.workflows.running import sequence_for, warn_if_final_detunings_differ

# Pasqal publishes no limit on the jobs of a batch. This one catches a mistyped number of shots.
_MAX_JOBS_PER_BATCH = 1000
_DEFAULT_EMULATOR_SHOTS = 500
_ADVICE_TO_ENCODE_AGAIN = (
    "Encode for a live device: 'tlsg device NAME -o FILE' saves one for --device, and "
    "hardware.live_device(name) gives one in Python."
)


@dataclass(frozen=True, kw_only=True)
class Submission(Reportable):
    """A record of what `submit` sent, or in a dry run would send. Print it for a summary.

    Attributes:
        batch_id: The cloud's name for the batch; None after a dry run.
        path: The job file.
        backend: ``"qpu"`` or a remote emulator.
        sequence: The sequence, on the live specification of its device if that was checked.
        runs: The shots of each of the cloud's jobs, after splitting.
        checked_live: Whether the sequence was checked against the live specification.
        tariff: The price of a shot, where it is known. It is None for an emulator.
        caveats: What cannot be promised or done through this connection.
    """

    batch_id: str | None
    path: Path
    backend: str
    sequence: pulser.Sequence[Any]
    runs: tuple[int, ...]
    checked_live: bool
    tariff: Tariff | None = None
    caveats: tuple[str, ...] = ()

    @property
    def price(self) -> float | None:
        """The price of all the shots on a QPU, in the tariff's currency, or None if unknown."""
        return self.tariff.price(sum(self.runs)) if self.tariff else None

    def _rows(self) -> Iterator[Row]:
        """Yield the report: the batch, the device, the shots, the price and any caveats."""
        batch = self.batch_id or "none: this was a dry run, and nothing was sent or written"
        yield Row("Batch", batch, batch_id=self.batch_id, path=str(self.path))
        yield Row("Backend", self.backend, backend=self.backend)
        name = self.sequence.device.name
        atoms = counted(len(self.sequence.register.qubit_ids), "atom")
        whose = "its live" if self.checked_live else "the encoding's"
        yield Row("Device", f"{name}, {atoms}, checked against {whose} specification", device=name)
        # This says if the traps need calibrating. That concerns only a QPU, which has a tariff.
        yield layout_row(
            self.sequence.device, self.sequence.register.layout if self.tariff else None
        )
        yield Row("Shots", f"{sum(self.runs)} in {counted(len(self.runs), 'job')}", runs=self.runs)
        yield Row(
            "Price",
            self.tariff.describe(sum(self.runs)) if self.tariff else "",
            price=self.price,
            currency=self.tariff.currency if self.tariff else None,
        )
        yield Row.json_only(checked_live=self.checked_live, caveats=self.caveats)
        for caveat in self.caveats:
            yield Row("Caveat", caveat)
        if self.batch_id:
            yield Row("Job file", Verbatim(self.path))


@checks_keywords
def submit(
    encoding: Encoding,
    path: FilePath,
    *,
    backend: str = "qpu",
    shots: int | None = None,
    price_per_shot: float | None = None,
    sequence: pulser.Sequence[Any] | None = None,
    job_params: Sequence[Mapping[str, Any]] | None = None,
    noise: NoiseChoice = None,
    config: EmulationConfig[Any] | None = None,
    connection: RemoteConnection | None = None,
    dry_run: bool = False,
    force: bool = False,
) -> Submission:
    """Send one batch to a cloud, at most once, and keep it in a job file for `fetch`.

    The file is written before the batch is sent, and removed only if the cloud surely did not take
    it. So without a file there is no batch, and a file that exists is never sent again.

    Args:
        encoding: From `encode`. For a QPU, its device must be one of the cloud's.
        path: A new job file.
        backend: ``"qpu"`` for the encoding's device, ``"emu-free"``, ``"emu-sv"`` or ``"emu-mps"``.
        shots: For each job that does not give its own ``runs``. More than the QPU takes at once
            are split, and joined again by `fetch`. A QPU's shots are paid for, so they have no
            default. An emulator takes 500.
        price_per_shot: What a shot on the QPU costs you, in place of its published price.
        sequence: Your own, on the encoding's register. By default ``annealing_sequence(encoding)``.
        job_params: As in Pulser: the ``runs`` and ``variables`` of each job.
        noise: For an emulator, a ``NoiseModel``, a `Calibration` (whose offsets are left out,
            with a warning), or ``"device"`` for the device's noise and modulation.
        config: For an emulator, its Pulser config. The observables are replaced by the shots,
            which its ``n_trajectories`` share; by default 20 to 50 if the noise needs them.
        connection: Any Pulser ``RemoteConnection``; a warning says what it cannot promise or do.
            By default one to Pasqal's cloud is made from the environment.
        dry_run: Check everything, but send and write nothing. It needs no credentials, and checks
            against the live specification if there are some.
        force: Go on even if the ground state is proved to be further from the optimum than the
            encoding's tolerance, or if there are more atoms than a remote emulator is known to
            take.

    Raises:
        InputError: A check failed, and nothing was sent.
        RunError: The batch was not accepted, or it is unknown whether it was. The message tells.
    """
    cloud_backend = BACKENDS[one_of("backend", backend, BACKENDS)]
    _check_new_path(path)
    entries = read_entries(
        job_params, _DEFAULT_EMULATOR_SHOTS if shots is None and not cloud_backend.is_qpu else shots
    )
    sequence = sequence_for(encoding, sequence, force=force)
    if not force:
        cloud_backend.check_atoms(len(encoding.trap_ids))
    tuning_shots = tuning_shots_of(sequence)  # The shots that were spent on tuning its schedule.
    config = cloud_backend.config_for_batch(
        sequence, [entry.runs or 0 for entry in entries], noise, config
    )
    warn_if_final_detunings_differ(build_each(sequence, entries), encoding)
    if on_qpu := cloud_backend.is_qpu:
        if leads_to_pasqal(connection):
            _check_is_pasqal_device(sequence)
        _check_qpu_accepts(sequence)
    tariff = tariff_of(sequence.device, price_per_shot=price_per_shot)
    if not all(entry.runs for entry in entries):
        raise InputError(
            f"Every shot on a QPU is paid for, so {option('shots')} has no default. Give a number, "
            f"such as {option('shots', 100)}. The price of that is {tariff.describe(100)}.",
            at="shots",
        )
    # A problem whose labels cannot be saved must be refused now, also in a dry run.
    storage.to_fields(encoding.problem)

    offline = dry_run and connection is None and not has_credentials()
    cloud = None if offline else open_cloud(connection)
    # If the cloud gives the device's current specification, this is the sequence on that device.
    live = _check_against_live_device(cloud, sequence, entries) if cloud and on_qpu else None
    sequence = live or sequence
    if config is not None:
        # An emulator takes equally many shots of each trajectory, which may be fewer in all.
        runs = config.n_trajectories * (config.default_num_shots or 0)
        entries = [replace(entry, runs=runs) for entry in entries]
    parts = _split_into_parts(entries, sequence.device.max_runs if on_qpu else None)
    submission = Submission(
        batch_id=None,
        path=Path(path),
        backend=backend,
        sequence=sequence,
        runs=tuple(part.runs or 0 for part in parts),
        checked_live=live is not None,
        tariff=tariff if on_qpu else None,
        caveats=cloud.caveats if cloud else (),
    )
    job = Job(
        route=cloud.name if cloud else None,
        batch_id=None,
        status=jobs.UNKNOWN_STATUS,
        tag=f"tlsg-{uuid.uuid4().hex[:16]}" if cloud and cloud.can_search else None,
        sent_at=datetime.now(UTC).isoformat(timespec="seconds"),
        provenance=_provenance(backend, sequence, config, tuning_shots),
        detection_errors=_detection_errors(sequence, config),
        parts=parts,
        sequence=_serialized(sequence),
        encoding=encoding,
    )
    if cloud is None:
        return submission
    send = cloud.prepare_batch(
        cloud_backend, sequence, list(map(_job_params, parts)), config, job.tag
    )
    if cloud.caveats:
        warn(f"The route through {cloud.name} has limits. {' '.join(cloud.caveats)}")
    return submission if dry_run else replace(submission, batch_id=_send(cloud, send, job, path))


def read_entries(job_params: object, shots: int | None) -> list[JobPart]:
    """Check the user's ``job_params``, and return each entry's number, runs and variables.

    An entry without ``runs`` gets the ``shots``, which may be None.
    """
    shots = None if shots is None else whole_number("shots", shots, least=1)
    job_params = [{}] if job_params is None else job_params
    if not (
        isinstance(job_params, list | tuple)
        and job_params
        and all(isinstance(job, Mapping) for job in job_params)
    ):
        raise InputError(
            f"job_params is {job_params!r:.60}, but must be a list of one or more jobs, such as "
            '[{"runs": 100, "variables": {"t": 2000}}].'
        )
    entries = []
    for k, job in enumerate(job_params):
        for key in job:
            one_of(f"A key of job_params[{k}]", key, ["runs", "variables"])
        runs = shots
        if "runs" in job:
            runs = whole_number(f"runs of job_params[{k}]", job["runs"], least=1)
        entries.append(
            JobPart(entry=k, runs=runs, variables=_plain_variables(job.get("variables"), k))
        )
    return entries


def _plain_variables(variables: object, index: int) -> dict[str, Any] | None:
    """Return the variables of ``job_params[index]`` as plain JSON, or None if there are none."""
    if variables is None:
        return None
    try:
        if isinstance(variables, Mapping):
            lists = {name: np.asarray(value).tolist() for name, value in variables.items()}
            return json.loads(json.dumps(lists, allow_nan=False)) or None
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"The variables of job_params[{index}] are {variables!r:.60}, but must map names to finite "
        "numbers or lists of them."
    )


def build_each(
    sequence: pulser.Sequence[Any], entries: Sequence[JobPart]
) -> list[pulser.Sequence[Any]]:
    """Build the sequence with each entry's variables, which checks it against its device.

    A sequence without variables is returned once, however many entries there are.
    """
    if not sequence.is_parametrized():
        if any(entry.variables for entry in entries):
            raise InputError("job_params has variables, but the sequence uses none.")
        return [sequence]
    names, built = sorted(sequence.declared_variables), []
    for entry in entries:
        variables: dict[str, Any] = entry.variables or {}
        if sorted(variables) != names:
            raise InputError(
                f"The sequence has the variables {names}, but job_params[{entry.entry}] gives "
                f"{sorted(variables)}. Each job needs a value for each."
            )
        try:
            built.append(sequence.build(**variables))
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"{sequence.device.name} refuses job_params[{entry.entry}]: {error}"
            ) from error
    return built


def _split_into_parts(entries: Sequence[JobPart], max_runs: int | None) -> tuple[JobPart, ...]:
    """Split each job into the fewest of at most ``max_runs`` shots, as evenly as can be.

    The caller has checked that every entry asks for at least one shot.
    """
    parts: list[JobPart] = []
    for entry in entries:
        runs = entry.runs or 0
        count = (runs + max_runs - 1) // max_runs if max_runs else 1
        if len(parts) + count > _MAX_JOBS_PER_BATCH:
            raise InputError(
                f"These shots take at least {len(parts) + count} jobs, but submit sends up to "
                f"{_MAX_JOBS_PER_BATCH} in a batch. Ask for fewer, or use several job files."
            )
        sizes = (runs // count + (k < runs % count) for k in range(count))
        parts += [replace(entry, runs=size) for size in sizes]
    return tuple(parts)


def _check_new_path(path: FilePath) -> None:
    """Refuse a path for a job file that exists already or cannot be written."""
    jobs.check_is_path(path)
    if os.path.lexists(path):
        raise jobs.file_exists_error(path)
    if not (Path(path).parent.is_dir() and os.access(Path(path).parent, os.W_OK)):
        raise InputError(f"Cannot write {path}: its folder is missing or read-only.")


def _check_is_pasqal_device(sequence: pulser.Sequence[Any]) -> None:
    """Refuse a device that is not on Pasqal's cloud: one on Braket, or an idealised model."""
    name = sequence.device.name
    if rules_of(sequence.device).on_braket:
        raise InputError(f"{name} is not on Pasqal's cloud. Use 'tlsg export --to braket'.")
    if name in [device.name for device in MODELS.values()]:
        emulators = ", ".join(key for key, each in BACKENDS.items() if not each.is_qpu)
        raise InputError(
            f"{name} is a model, not a machine. {_ADVICE_TO_ENCODE_AGAIN} Or choose a remote "
            f"emulator as the backend: {emulators}."
        )


def _check_qpu_accepts(sequence: pulser.Sequence[Any]) -> None:
    """Refuse a sequence that no QPU would take."""
    try:
        Backend.validate_sequence(sequence, mimic_qpu=True)
    except (ValueError, TypeError) as error:
        raise InputError(f"{sequence.device.name} refuses the sequence: {error}") from error


def _check_against_live_device(
    cloud: Cloud, sequence: pulser.Sequence[Any], entries: list[JobPart]
) -> pulser.Sequence[Any] | None:
    """Return the sequence on its device's live specification, or None if the cloud has none.

    It is built with the variables of each of the ``entries`` of ``job_params``, so that values
    which the device refuses raise an error before anything is sent.
    """
    try:
        devices = cloud.download_devices()
    except CloudError as error:
        raise RunError(f"{error} Nothing was sent.") from None
    if devices is None:
        return None
    live = _on_live_device(sequence, devices)
    build_each(live, entries)
    return live


def _on_live_device(
    sequence: pulser.Sequence[Any], devices: Specifications
) -> pulser.Sequence[Any]:
    """Move a sequence to today's specification of its device, or refuse it if it would change."""
    name = sequence.device.name
    if name not in devices:
        raise InputError(
            f"The sequence is for {name}, but the cloud offers {', '.join(devices)}. "
            + _ADVICE_TO_ENCODE_AGAIN
        )
    if (live := device_or_raise(devices, name)) == sequence.device:
        return sequence
    try:
        if live.interaction_coeff != sequence.device.interaction_coeff:
            raise ValueError("its atoms interact with another strength.")
        moved = sequence.with_new_device(live, strict=True)
    except (ValueError, TypeError, RuntimeError) as error:
        reason = str(error.__cause__ or error).rstrip(".")
        raise InputError(
            f"{name} has changed since the encoding was made: {reason}. {_ADVICE_TO_ENCODE_AGAIN}"
        ) from error
    _check_qpu_accepts(moved)
    return moved


def _provenance(
    backend: str,
    sequence: pulser.Sequence[Any],
    config: EmulationConfig[Any] | None,
    tuning_shots: int,
) -> Provenance:
    """Return the provenance that each job's shots will have. A ``config`` of None means a QPU."""
    if config is None:
        return Provenance(backend=sequence.device.name, tuning_shots=tuning_shots)
    trajectories = config.n_trajectories
    return Provenance(
        backend=backend,
        noise=describe_noise(config.noise_model, config.with_modulation),
        accuracy={"trajectories": trajectories} if trajectories > 1 else {},
        tuning_shots=tuning_shots,
    )


def _detection_errors(
    sequence: pulser.Sequence[Any], config: EmulationConfig[Any] | None
) -> tuple[float, float] | None:
    """Return the detection errors of an emulator's config, or else any that the QPU states."""
    model = known_noise(sequence.device) if config is None else config.noise_model
    return None if model is None else (model.p_false_pos, model.p_false_neg)


def _serialized(sequence: pulser.Sequence[Any]) -> Any:
    """Return the sequence as Pulser's abstract JSON."""
    try:
        # Validation is slow, and the client does it anyway before sending.
        return json.loads(sequence.to_abstract_repr(skip_validation=True))
    except Exception as error:  # Pulser's serializer has errors of its own.
        raise InputError(f"The sequence cannot be serialized for the cloud: {error}") from error


def _job_params(part: JobPart) -> JobParams:
    """Return one job's runs and variables in the form that Pulser's backends take.

    The runs are set before any job is sent, so ``or 0`` only satisfies the type checker.
    """
    params = JobParams(runs=part.runs or 0)
    if part.variables:
        params["variables"] = part.variables
    return params


def _send(cloud: Cloud, send: SendBatch, job: Job, path: FilePath) -> str:
    """Create the job file, send the batch, save its id, and return that id.

    The file is removed only if the cloud certainly did not accept the batch.
    """
    jobs.create_job(path, job)
    try:
        batch_id = send()
    except CloudError as error:
        if not error.had_no_effect:
            raise RunError(f"{error} {unknown_outcome_message(job, path)}") from None
        Path(path).unlink(missing_ok=True)
        raise RunError(f"{error} No batch was made, so it is safe to submit again.") from None
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(f"Interrupted while sending. {unknown_outcome_message(job, path)}")
        raise
    accepted = f"Batch {batch_id} was accepted. Do not submit it again"
    # The jobs' ids came with the reply, if at all, so this asks nothing more of the cloud.
    if len(job_ids := cloud.job_ids(batch_id)) == len(job.parts):
        pairs = zip(job.parts, job_ids, strict=True)
        parts = tuple(replace(part, job_id=job_id) for part, job_id in pairs)
        job = replace(job, parts=parts)
    try:
        jobs.update_job(path, replace(job, batch_id=batch_id, status="PENDING"))
    except InputError as error:
        raise RunError(
            f"{accepted}, though its id could not be saved. {error} Run "
            f"'tlsg fetch {path} --batch-id {batch_id}'."
        ) from error
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(f"{accepted}: run 'tlsg fetch {path}'.")
        raise
    return batch_id
