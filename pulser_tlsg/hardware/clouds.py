"""The backends that a cloud offers, and the interface to a cloud behind any Pulser connection.

Pasqal's own cloud can do more, such as cancel a batch. Its subclass is in `pasqal`.
"""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar
from urllib.parse import quote_plus

import pulser
from pulser.backend import BitStrings, EmulationConfig, Results
from pulser.backend.remote import JobParams, RemoteBackend, RemoteConnection

from pulser_tlsg import emulation
from pulser_tlsg.emulation.calibration import Calibration
from pulser_tlsg.emulation.noise import (
    NoiseChoice,
    check_noise_choice,
    configured_noise,
    device_noise,
    dissipates,
    modulates,
    varies_by_shot,
    warn_if_drawn_twice,
)
from pulser_tlsg.encoding.devices import Specifications
from pulser_tlsg.errors import InputError, RunError, import_extra, option, warn

Answer = TypeVar("Answer")
SendBatch: TypeAlias = Callable[[], str]
"""A function that sends a checked batch exactly once, and returns the batch's id."""

NOT_CONNECTED = 0
"""The status of a request that failed before its first byte was sent."""
# These statuses prove that the server did not act. After any other, the batch may exist.
_STATUSES_WITHOUT_EFFECT = frozenset(
    {NOT_CONNECTED, 400, 401, 402, 403, 404, 405, 413, 415, 422, 429}
)
_SECRET_VARIABLES = (
    "PASQAL_TOKEN",
    "PASQAL_PASSWORD",
    "PASQAL_USERNAME",
    "PASQAL_PULSER_ACCESS_TOKEN",
)
_IN_MEMORY_CONNECTIONS = ("PulserQRMIConnection",)
# Each trajectory costs a remote emulator one run. The count is chosen from this range.
_TRAJECTORY_COUNTS = range(20, 51)


@dataclass(frozen=True)
class CloudBackend:
    """A backend whose shots are paid for: a QPU, or one of Pasqal's remote emulators."""

    name: str
    emulator_class_name: str | None = None
    """The name of its class in `pasqal_cloud`, or None for the QPU, which uses Pulser's."""
    local_backend_name: str | None = None
    """The local backend that takes the same accuracy options."""
    has_quantum_jumps: bool = False
    """Whether it has no density matrix, and so needs trajectories for decay and dephasing."""
    max_atoms: int | None = None
    """The most atoms that it takes, by Pasqal's repository agent-marketplace of October 2026."""
    config_overrides: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_qpu(self) -> bool:
        """Whether this is a real machine. Only remote emulators name a class of `pasqal_cloud`."""
        return self.emulator_class_name is None

    def make_config(self, **accuracy: Any) -> EmulationConfig[Any] | None:
        """Return this remote emulator's config for options of accuracy, such as ``tolerance``.

        It is made as for the local emulator of the same kind. A backend without one is refused.
        """
        if self.local_backend_name is None:
            raise InputError(f"{self.name} takes no option of accuracy, such as tolerance.")
        return emulation.make_config(self.local_backend_name, **accuracy)

    def config_for_batch(
        self,
        sequence: pulser.Sequence[Any],
        shots_per_job: Sequence[int],
        noise: NoiseChoice,
        given: EmulationConfig[Any] | None,
    ) -> EmulationConfig[Any] | None:
        """Return the config that a remote emulator needs for these jobs, or None for a QPU.

        It is the ``given`` config with the noise, and with the shots shared among trajectories.
        """
        if self.is_qpu:
            if noise is not None or given is not None:
                raise InputError(
                    "noise and config are for the remote emulators, and a QPU has its own noise. "
                    "For a preview of that, use 'tlsg submit --dry-run --noise device', or "
                    'decode(encoding, sample(sequence, noise="device")).'
                )
            return None
        if len(sizes := sorted(set(shots_per_job))) > 1:
            raise InputError(
                f"job_params asks for {sizes} runs, but an emulator's batch has one number of "
                "shots. Make them equal."
            )
        config = _with_noise(given, sequence, noise)
        model, trajectories = configured_noise(sequence, config), 1
        warn_if_drawn_twice(sequence, model)
        if varies_by_shot(model) or (self.has_quantum_jumps and dissipates(model)):
            trajectories = _trajectory_count(sizes[0], config.n_trajectories)
        return config.with_changes(
            # An emulator takes this many shots of each trajectory.
            observables=[BitStrings(num_shots=sizes[0] // trajectories)],
            default_num_shots=sizes[0] // trajectories,
            n_trajectories=trajectories,
            noise_model=model,
            prefer_device_noise_model=False,
            **self.config_overrides,
        )

    def check_atoms(self, atoms: int) -> None:
        """Refuse more atoms than the emulator takes, and name one that takes them."""
        if self.max_atoms is None or atoms <= self.max_atoms:
            return
        larger = [name for name, each in BACKENDS.items() if atoms <= (each.max_atoms or 0)]
        advice = f"Use {option('backend', larger[0])}, or emulate" if larger else "Emulate"
        raise InputError(
            f"The sequence has {atoms} atoms, but {self.name} takes up to {self.max_atoms}. "
            f"{advice} it on this machine. If the limit has risen, give {option('force', True)}.",
            at="backend",
        )

    def pulser_backend(
        self,
        sequence: pulser.Sequence[Any],
        connection: RemoteConnection,
        config: EmulationConfig[Any] | None,
    ) -> RemoteBackend:
        """Return Pulser's backend object, which checks the sequence and sends nothing yet."""
        backend_class: Any = pulser.QPUBackend
        if self.emulator_class_name is not None:
            backend_class = getattr(import_extra("pasqal_cloud", "cloud"), self.emulator_class_name)
        backend: RemoteBackend = backend_class(sequence, connection, config=config)
        return backend


BACKENDS: Mapping[str, CloudBackend] = {
    each.name: each
    for each in (
        CloudBackend("qpu"),
        CloudBackend("emu-free", "RemoteEmuFreeBackend", max_atoms=12),
        CloudBackend("emu-sv", "RemoteSVBackend", max_atoms=25),
        CloudBackend(
            "emu-mps",
            "RemoteMPSBackend",
            local_backend_name="mps",
            has_quantum_jumps=True,
            max_atoms=80,
            # Some versions reorder the atoms but not their local detunings.
            config_overrides={"optimize_qubit_ordering": False},
        ),
    )
}
"""The backends of a cloud by name. A new backend needs only an entry here."""


def _with_noise(
    given: EmulationConfig[Any] | None,
    sequence: pulser.Sequence[Any],
    noise: NoiseChoice,
) -> EmulationConfig[Any]:
    """Return the given config, or a default one, with the chosen noise and modulation.

    ``noise`` names a device's noise, or is a calibration or a `NoiseModel`. The first two describe
    a machine, so they also switch on its channels' modulation. None changes nothing.
    """
    if not isinstance(given, EmulationConfig | None):
        raise InputError(
            f"config is of type {type(given).__name__}, but must be an EmulationConfig."
        )
    config = given or EmulationConfig(observables=[BitStrings()])
    if noise is None:
        return config
    check_noise_choice(noise)
    if not isinstance(noise, pulser.NoiseModel):
        config = config.with_changes(with_modulation=modulates(sequence))
    model = _as_noise_model(
        device_noise(sequence.device, noise) if isinstance(noise, str) else noise
    )
    return config.with_changes(
        noise_model=model,
        prefer_device_noise_model=False,
        n_trajectories=model.runs or config.n_trajectories,
    )


def _as_noise_model(noise: pulser.NoiseModel | Calibration) -> pulser.NoiseModel:
    """Return the noise as a `NoiseModel`, and warn of any parameters that this leaves out."""
    if not isinstance(noise, Calibration):
        return noise
    model = noise.noise_model
    parameters = noise.parameters
    if lost := [name for name in parameters if parameters[name] and not hasattr(model, name)]:
        warn(
            f"A remote emulator takes a NoiseModel only, so the calibration's {', '.join(lost)} "
            "are left out. sample and forecast apply all of it."
        )
    return model


def _trajectory_count(shots: int, asked: int) -> int:
    """Return a number of noise trajectories that divides the shots, or leaves the least over.

    A count that the user ``asked`` for is kept, and 1 means that none was. Otherwise it is chosen
    from a default range. It never exceeds the shots.
    """
    choices = [min(count, shots) for count in ([asked] if asked > 1 else _TRAJECTORY_COUNTS)]
    count = min(choices, key=lambda count: shots % count)
    if shots % count:
        warn(
            f"The emulator takes equally many shots of each of {count} trajectories, so it will "
            f"return {shots - shots % count} of the {shots}."
        )
    return count


class CloudError(RunError):
    """An error of a request to a cloud, with the HTTP status if the server gave one."""

    def __init__(self, message: str, status: int | None = None) -> None:
        """Keep the HTTP status, which is 0 if nothing was sent, and None if no reply came."""
        super().__init__(message)
        self.status = status

    @property
    def had_no_effect(self) -> bool:
        """Return whether the server refused the request, or was never reached."""
        return self.status in _STATUSES_WITHOUT_EFFECT

    @property
    def is_transient(self) -> bool:
        """Whether the request may succeed later: no reply, a timeout, throttling or a 5xx error."""
        return not self.status or self.status in (408, 425, 429) or self.status >= 500


class RequestFailed(BaseException):
    """A signal that one request failed, which `Cloud` turns into a `CloudError`.

    It is not an `Exception`, so that a client's retry loops do not catch it. Its status is the
    HTTP status of the reply, `NOT_CONNECTED`, or None if no reply came.
    """

    def __init__(self, reason: str, status: int | None = None) -> None:
        """Keep the reason and the HTTP status: 0 if nothing was sent, None if no reply came."""
        self.reason, self.status = reason, status


class RemoteJob(NamedTuple):
    """A job as a generic connection reports it, with the field names of Pasqal's client."""

    id: str
    status: str
    full_result: dict[str, Any] | None
    errors: None = None
    runs: None = None
    variables: None = None


class RemoteBatch(NamedTuple):
    """A batch as a generic connection reports it, which does not include its sequence."""

    id: str
    status: str
    ordered_jobs: list[RemoteJob]
    sequence_builder: None = None


class Cloud:
    """A cloud, limited to what Pulser's interface offers on every `RemoteConnection`."""

    can_cancel = False
    can_search = False
    """Whether a batch of unknown outcome can be found by its tag."""
    never_repeats_requests = False
    """Whether each request is made just once, with a timeout, and its secrets are known."""

    def __init__(self, connection: RemoteConnection) -> None:
        """Wrap a Pulser connection, and name the cloud after its class."""
        self.name = type(connection).__name__
        self._connection: Any = connection
        self._job_ids_by_batch: dict[str, list[str]] = {}

    @property
    def caveats(self) -> tuple[str, ...]:
        """Return a sentence for each thing that this connection cannot promise or do."""
        abilities = {
            "The connection is called once, but it may repeat requests by itself, and so send a "
            "batch twice, or wait without end.": self.never_repeats_requests,
            "A batch cannot be cancelled from here.": self.can_cancel,
            "If the reply is lost, the batch cannot be searched for.": self.can_search,
            "The connection keeps its batches in memory, so only this process can fetch them, with "
            "the same connection.": self.name not in _IN_MEMORY_CONNECTIONS,
        }
        return tuple(caveat for caveat, is_able in abilities.items() if not is_able)

    def download_devices(self) -> Specifications | None:
        """Return today's device specifications, or None if the connection does not list them."""
        return self._make_request("get the device specifications", self._query_devices)

    def _query_devices(self) -> Specifications | None:
        """Return the connection's devices by name, or None if it cannot list them."""
        try:
            devices = self._connection.fetch_available_devices()
        except NotImplementedError:
            return None
        return {device.name: device for device in devices.values()}

    def prepare_batch(
        self,
        backend: CloudBackend,
        sequence: pulser.Sequence[Any],
        jobs: list[JobParams],
        config: EmulationConfig[Any] | None,
        tag: str | None,
    ) -> SendBatch:
        """Check a batch without sending it, and return the function that sends it.

        ``tag`` is ignored here. A subclass whose cloud can search for batches labels the batch
        with it.
        """
        # A connection without this argument would ignore the emulator, and run on the QPU.
        can_choose = "device_type" in inspect.signature(self._connection.submit).parameters
        if not (backend.is_qpu or can_choose):
            raise InputError(
                f"{self.name} cannot be told to use {backend.name}. If it lists an emulator among "
                "its devices, encode for that one and leave backend out."
            )
        try:
            prepared = backend.pulser_backend(sequence, self._connection, config)
        except (ValueError, TypeError) as error:
            raise InputError(f"The {backend.name} backend refuses the batch: {error}") from error
        send = partial(self._send_batch, prepared, jobs)
        return partial(self._make_request, "send the batch", send)

    def _send_batch(self, backend: RemoteBackend, jobs: list[JobParams]) -> str:
        """Send a batch and return its id. Note its jobs' ids too, if the reply has them."""
        sent = backend.run(jobs)
        with suppress(Exception):  # The batch's id must be kept, whatever else is missing.
            self._job_ids_by_batch[str(sent.batch_id)] = list(map(str, sent.job_ids))
        return str(sent.batch_id)

    def job_ids(self, batch_id: str) -> list[str]:
        """Return the ordered job ids of a batch that was just sent, or [] if they are unknown."""
        return self._job_ids_by_batch.get(batch_id, [])

    def download_batch(self, batch_id: str, *, with_sequence: bool = False) -> Any:
        """Download a batch with the state of each job, and its sequence if asked and available."""
        query = partial(self._query_batch, batch_id, with_sequence=with_sequence)
        return self._make_request(f"get batch {batch_id}", query)

    def _query_batch(self, batch_id: str, *, with_sequence: bool) -> Any:
        """Ask the connection for a batch's status, and for each job's status and counts.

        Pulser's interface gives no sequence, so only a subclass can heed ``with_sequence``.
        """
        status = self._connection._get_batch_status(batch_id).name
        jobs = []
        for job_id, (state, results) in self._connection._query_job_progress(batch_id).items():
            counts = None if results is None else _serialized_counts(results)
            jobs.append(RemoteJob(str(job_id), state.name, counts))
        return RemoteBatch(batch_id, status, jobs)

    def download_result(self, job: Any) -> dict[str, Any] | None:
        """Return the JSON result that came with a remote job, or None if it has no counts.

        Nothing is requested here. A subclass whose jobs come without results downloads them.
        """
        result: dict[str, Any] | None = job.full_result
        return result

    def find_batches_by_tag(self, tag: str) -> list[str]:
        """Raise here. A subclass with `can_search` returns the ids of the batches with this tag."""
        raise NotImplementedError

    def cancel(self, batch_id: str) -> str:
        """Raise here. A subclass with `can_cancel` stops the batch, and returns its new status."""
        raise NotImplementedError

    def set_deadline(self, deadline: float) -> None:
        """Do nothing, since Pulser's connections have no timeouts to set.

        A subclass that makes its own requests ends them near ``deadline``, a `time.monotonic`.
        """

    def redact(self, text: str) -> str:
        """Return a server's message with all known credentials masked."""
        return redact(text)

    def _make_request(self, task: str, request: Callable[[], Answer]) -> Answer:
        """Return a request's answer. If it fails, raise a `CloudError` that hides the credentials.

        The ``task`` completes the sentence "The request to ... failed".
        """
        try:
            return request()
        except RequestFailed as failure:
            reason, status = failure.reason, failure.status
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # Pasqal's errors do not derive from Exception.
            reason, status = self._describe_error(error), None
        hint = " Check the credentials and the project." if status in (401, 403) else ""
        # Raising outside the handler keeps the client's frames, and its token, out of tracebacks.
        raise CloudError(f"The request to {task} failed: {reason}.{hint}", status)

    def _describe_error(self, error: BaseException) -> str:
        """Describe an unexpected error of the connection, with credentials masked."""
        return f"{self.name} raised {type(error).__name__} ({self.redact(str(error))})"


def _serialized_counts(results: Results) -> dict[str, Any]:
    """Return a job's final counts in Pulser's serialized form, which names the atoms."""
    order, counts = results.atom_order, results.final_bitstrings
    duration_ns = results.total_duration or 1  # Only the counts are read, so a placeholder will do.
    plain = Results.from_final_bitstrings(order, duration_ns, counts)
    return {"serialised_results": plain.to_abstract_repr(skip_validation=True)}


def redact(text: str, tokens: Iterable[str] = ()) -> str:
    """Return a server's message on one short line, with these tokens and the login masked."""
    values = [os.environ.get(name, "") for name in _SECRET_VARIABLES]
    secrets = [*tokens, *values, *map(str.strip, values)]
    secrets += [quote_plus(secret, errors="replace") for secret in secrets]  # as in a login form
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        text = text.replace(secret, "***")
    return " ".join(text.split())[:500].rstrip(".")
