"""Running an anneal: `solve` does all stages in one call, and a `Runner` runs one sequence.

A runner takes a `Task` and returns `Shots`. Those for a local emulator and for the user's own
function are here. The runner for a cloud is `hardware.fetching.CloudRunner`, and `pieces` has one
that emulates a register piece by piece. The checks that a sequence belongs to its encoding are here
too.
"""

from __future__ import annotations

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, TypeGuard, cast

import networkx as nx
import numpy as np
import pulser
from numpy.typing import NDArray

from pulser_tlsg import emulation
from pulser_tlsg.analysis import check_options, decode, decode_without_atoms
from pulser_tlsg.analysis.landscape import landscape_for_descent
from pulser_tlsg.analysis.result import Result
from pulser_tlsg.analysis.verification import refuse_if_wrong
from pulser_tlsg.emulation.drives import atom_positions, final_detunings
from pulser_tlsg.emulation.noise import device_noise
from pulser_tlsg.encoding import Encoding, encode
from pulser_tlsg.encoding.devices import resolve_device
from pulser_tlsg.encoding.resolution import warn_if_nothing_is_resolved
from pulser_tlsg.errors import InputError, option, refuse_unknown_keywords, warn
from pulser_tlsg.gadgets import Gadget
from pulser_tlsg.lattice import lattice_named
from pulser_tlsg.problems.models import as_problem
from pulser_tlsg.problems.problem import Problem
from pulser_tlsg.pulses import annealing_sequence, check_pulse, tuning_shots_of
from pulser_tlsg.pulses.drive import check_encoding
from pulser_tlsg.reports import IN_PIECES
from pulser_tlsg.shots import Shots, with_provenance
from pulser_tlsg.shots.counts import as_shots
from pulser_tlsg.workflows.options import (
    DECODE_OPTIONS,
    ENCODE_OPTIONS,
    OPTIONS,
    PULSE_OPTIONS,
    SAMPLE_OPTIONS,
    SEED_OPTION,
    pick,
)

if TYPE_CHECKING:
    from pulser.backend import EmulationConfig

    from pulser_tlsg.emulation.noise import NoiseChoice
    from pulser_tlsg.emulation.sampling import BackendChoice

SequenceFunction: TypeAlias = "Callable[[pulser.Sequence[Any]], object]"
"""The user's own backend. It runs a sequence, and returns anything that `decode` takes."""

# As a share of the detuning. The last sample with any amplitude comes just before a sweep's end.
_FINAL_DETUNING_TOLERANCE = 0.01

DEFAULTS = {
    o.name: o.default
    for o in (*ENCODE_OPTIONS, *PULSE_OPTIONS, *SAMPLE_OPTIONS, *DECODE_OPTIONS, SEED_OPTION)
} | {"config": None}
"""Every option of `solve`, with its default."""


@dataclass(frozen=True, eq=False)
class Task:
    """A sequence to run, with everything that any runner needs to know about it.

    Attributes:
        encoding: The encoding on whose atoms the sequence runs.
        sequence: The built sequence.
        shots: How many shots to take. The user's own function decides that itself.
        seed: The seed of an emulator's shots.
        job_file: Where a cloud keeps the batch. If this file exists, nothing is sent again.
        piece_of_atom: For a register of separate pieces, the number of each atom's piece.
    """

    encoding: Encoding
    sequence: pulser.Sequence[Any]
    shots: int
    seed: int | None = None
    job_file: Path | None = None
    piece_of_atom: NDArray[np.intp] | None = None


class Runner(ABC):
    """Something that takes shots of a sequence: an emulator, the user's function, or a cloud."""

    uses_seed: ClassVar[bool] = False
    """Whether the task's seed determines the shots."""

    def start(self, task: Task) -> None:  # noqa: B027
        """Do nothing. A cloud's runner overrides this to queue the task without waiting for it."""

    @abstractmethod
    def run(self, task: Task) -> Shots:
        """Return the task's shots, which say where they came from."""


@dataclass(frozen=True)
class EmulatorRunner(Runner):
    """A runner that emulates in this process. Its attributes are the options of `sample`."""

    uses_seed: ClassVar[bool] = True

    backend: BackendChoice = "auto"
    noise: NoiseChoice = None
    config: EmulationConfig[Any] | None = None

    def run(self, task: Task) -> Shots:
        """Emulate the task's sequence with its seed, and return the shots."""
        return self.sample(task.sequence, task.shots, task.seed)

    def sample(self, sequence: pulser.Sequence[Any], shots: int, seed: int | None) -> Shots:
        """Return emulated shots of any sequence, which needs no encoding."""
        return emulation.sample(
            sequence,
            backend=self.backend,
            shots=shots,
            seed=seed,
            noise=self.noise,
            config=self.config,
        )


@dataclass(frozen=True)
class FunctionRunner(Runner):
    """A runner that hands each sequence to the user's own function."""

    function: SequenceFunction

    def run(self, task: Task) -> Shots:
        """Call the user's function on the sequence, and return its answer as `Shots`.

        They are in the order of the register, and state the shots that any tuning of the anneal
        cost.
        """
        shots = as_shots(self.function(task.sequence), task.encoding.register)
        cost = max(shots.tuning_shots, tuning_shots_of(task.sequence))
        return with_provenance(shots, tuning_shots=cost)


def is_function(backend: object) -> TypeGuard[SequenceFunction]:
    """Return whether a backend is the user's own function, and not a name or a Pulser class."""
    return callable(backend) and not isinstance(backend, type)


def local_runner(
    backend: BackendChoice | SequenceFunction, noise: NoiseChoice, config: Any
) -> Runner:
    """Return the runner for a backend that is not a cloud: the user's function, or an emulator."""
    if is_function(backend):
        return FunctionRunner(backend)
    return EmulatorRunner(cast("BackendChoice", backend), noise, config)


def check_function_options(*, shots: object, noise: object, config: object) -> None:
    """Refuse the options of an emulator when the backend is the user's own function."""
    if any(option is not None for option in (shots, noise, config)):
        raise InputError(
            "shots, noise and config cannot reach a function of your own. Set them inside it."
        )


def refuse_given(reason: str, **options: object) -> None:
    """Raise for the first of these options that is not None. ``reason`` follows its name."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{option(name)} {reason}. Nothing was run.", at=name)


def sequence_for(
    encoding: Encoding, sequence: pulser.Sequence[Any] | None, *, force: bool = False
) -> pulser.Sequence[Any]:
    """Return the user's sequence, checked against the encoding, or else the default anneal.

    An encoding whose ground state is proved not to solve its problem is refused unless ``force``
    is set, since the sequence may be sent to a machine and paid for.
    """
    check_encoding(encoding)
    refuse_if_wrong(encoding, force=force)
    warn_if_nothing_is_resolved(encoding)
    if sequence is None:
        return annealing_sequence(encoding)
    if not isinstance(sequence, pulser.Sequence):
        raise InputError(
            f"sequence is of type {type(sequence).__name__}, but must be a pulser.Sequence."
        )
    if not has_atoms_of(sequence, encoding):
        raise InputError(
            "The sequence's register is not the encoding's, so its shots could not be decoded. "
            "Start from empty_sequence(encoding), or from encoding.register."
        )
    return sequence


def has_atoms_of(sequence: pulser.Sequence[Any], encoding: Encoding) -> bool:
    """Return whether a sequence has the encoding's qubits, in the same places and order.

    Places may differ by 1e-4 µm, which allows for coordinates that were rounded when saved.
    """
    return (
        not sequence.is_register_mappable()
        and tuple(sequence.register.qubit_ids) == tuple(encoding.register.qubit_ids)
        and (positions := atom_positions(sequence.register)).shape == encoding.positions.shape
        and np.allclose(positions, encoding.positions, rtol=0, atol=1e-4)
    )


def warn_if_tuned(sequence: pulser.Sequence[Any]) -> None:
    """Warn that the counts of an exported sequence will not say that it was tuned."""
    if shots := tuning_shots_of(sequence):
        warn(
            f"This anneal was tuned to the instance for {shots} shots, which a machine's counts "
            f"will not say. Decode them with {option('tuning_shots', shots)}."
        )


def warn_if_final_detunings_differ(
    sequences: list[pulser.Sequence[Any]], encoding: Encoding
) -> None:
    """Warn if a drive does not end on the Hamiltonian that was encoded."""
    ends = np.array([final_detunings(sequence) for sequence in sequences])
    miss = float(np.abs(ends - encoding.atom_detunings).max())
    if miss > _FINAL_DETUNING_TOLERANCE * encoding.detuning:
        warn(
            f"At the end of the drive an atom's detuning is {miss:.3g} rad/µs off the encoding's, "
            "so the atoms are posed another problem. verify(encoding, sequence=...) tells whether "
            "it has the same answer."
        )


def solve(problem: Problem | nx.Graph | Gadget, **options: Any) -> Result:
    """Encode a problem, anneal it on an emulator, and decode the shots.

    The options are those of `encode`, `annealing_sequence`, `sample` and `decode`, with their
    defaults. One ``seed``, 0 by default, serves the embedding and the shots. A problem that leaves
    nothing for the atoms is answered all the same, and its result is labelled classical.

    >>> result = solve(nx.path_graph("abc"))
    >>> sorted(result.solution), result.value
    (['a', 'c'], 2)
    """
    problem, options = as_problem(problem), checked_options(options)
    _refuse_before_embedding(problem, options)
    encoding = encode(problem, **pick((*ENCODE_OPTIONS, SEED_OPTION), options))
    if not len(encoding.embedding):
        return decode_without_atoms(encoding, **pick(DECODE_OPTIONS, options))
    sequence = annealing_sequence(encoding, **pick(PULSE_OPTIONS, options))
    runner = EmulatorRunner(options["backend"], options["noise"], options["config"])
    with _advising_pieces_on_refusal():
        shots = runner.run(Task(encoding, sequence, options["shots"], options["seed"]))
    return decode(encoding, shots, **pick(DECODE_OPTIONS, options))


# With this signature, help() and notebooks list the options.
solve.__signature__ = inspect.signature(solve).replace(  # type: ignore[attr-defined]
    parameters=[
        inspect.signature(solve).parameters["problem"],
        *(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            for name, default in DEFAULTS.items()
        ),
    ]
)


def checked_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return all of `solve`'s options, with defaults filled in and the device resolved.

    Embedding can take minutes, so the options of the later steps are checked here, before it.
    """
    refuse_unknown_keywords("solve", given, DEFAULTS)
    options: dict[str, Any] = {**DEFAULTS, **given}
    options["device"] = resolve_device(options["device"])
    check_pulse(options["device"], **pick(PULSE_OPTIONS, options))
    emulation.check_request(**_sampling_options(options))
    if isinstance(options["noise"], str):
        device_noise(options["device"], options["noise"])  # This raises if the device has none.
    check_options(**pick(DECODE_OPTIONS, options))
    return options


def _sampling_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of `solve` that `sample` takes.

    ``config`` is added by name: it is a Python object, so no table of the flags' options lists it.
    """
    return {**pick((*SAMPLE_OPTIONS, SEED_OPTION), options), "config": options["config"]}


def _refuse_before_embedding(problem: Problem, options: Mapping[str, Any]) -> None:
    """Refuse a problem that the repair or the backend cannot take, before the long embedding."""
    if options["repair"] == "descent":
        landscape_for_descent(problem)  # This raises if the problem has no value to descend on.
    if options["embedding"] is not None:
        return  # The atoms are given, so there is no search to spare.
    smallest_form = problem.kernelized() if options["kernelize"] else problem
    if options["placement"] != "lattice":
        # Off the lattice, distances can carry any quadratic terms, which then need no extra atoms.
        smallest_form = smallest_form._with_couplings() or smallest_form
    _check_backend_size(smallest_form._encoded_reduction.graph, options)


def _check_backend_size(graph: nx.Graph, options: Mapping[str, Any]) -> None:
    """Refuse a backend that cannot emulate even the fewest atoms that this graph could take.

    Each vertex needs an atom. On a lattice, each edge also needs a pair of neighbouring atoms, and
    a site has few neighbours. The register repeats the layout ``copies`` times, and "max", as many
    times as fit, is counted as once.
    """
    bonds_per_atom = len(lattice_named(options["lattice"] or "triangular").steps) / 2
    bound = graph.number_of_edges() / bonds_per_atom if options["placement"] == "lattice" else 0
    copies = OPTIONS["copies"].check(options["copies"])
    atoms = max(len(graph), math.ceil(bound)) * (1 if copies == "max" else copies)
    with _advising_pieces_on_refusal(preface=f"The problem needs at least {atoms} atoms. "):
        emulation.check_request(**_sampling_options(options), atoms=atoms)


@contextmanager
def _advising_pieces_on_refusal(*, preface: str = "") -> Iterator[None]:
    """Add a preface, and the advice to use `solve_in_pieces`, to a backend's refusal.

    The backend's options were checked earlier, so such an error is about the number of atoms.
    """
    try:
        yield
    except InputError as refusal:
        if refusal.at != "backend":
            raise
        raise InputError(f"{preface}{refusal.quoted} {IN_PIECES}", at=refusal.at) from None
