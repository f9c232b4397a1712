"""`solve`: encode a problem, build its anneal, emulate it and decode the shots, in one call."""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import networkx as nx

from pulser_tlsg import emulation
from pulser_tlsg.analysis import Result, check_options, decode, decode_without_atoms
from pulser_tlsg.analysis.landscape import required_landscape
from pulser_tlsg.emulation.noise import device_noise
from pulser_tlsg.encoding import encode
from pulser_tlsg.encoding.devices import resolve_device
from pulser_tlsg.errors import InputError, refuse_unknown_keywords
from pulser_tlsg.gadgets import Gadget
from pulser_tlsg.lattice import lattice_named
from pulser_tlsg.problems.models import as_problem
from pulser_tlsg.problems.problem import Problem
from pulser_tlsg.pulses import annealing_sequence
from pulser_tlsg.pulses.schedule import check_pulse
from pulser_tlsg.reports import IN_PIECES
from pulser_tlsg.workflows.options import (
    DECODE,
    ENCODE,
    OPTIONS,
    PULSE,
    SAMPLE,
    SEED,
    pick,
)
from pulser_tlsg.workflows.runners import EmulatorRunner, Task

DEFAULTS = {o.name: o.default for o in (*ENCODE, *PULSE, *SAMPLE, *DECODE, SEED)} | {"config": None}
"""Every option of `solve`, with its default."""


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
    if options["repair"] == "descent":
        required_landscape(problem)
    if options["embedding"] is None:
        reduced = problem.kernelized() if options["kernelize"] else problem
        if options["placement"] != "lattice":
            reduced = reduced._with_couplings() or reduced
        _check_backend_size(reduced._posed.graph, options)
    encoding = encode(problem, **pick((*ENCODE, SEED), options))
    if not len(encoding.embedding):
        return decode_without_atoms(encoding, **pick(DECODE, options))
    sequence = annealing_sequence(encoding, **pick(PULSE, options))
    runner = EmulatorRunner(options["backend"], options["noise"], options["config"])
    with _suggesting_pieces(""):
        shots = runner.run(Task(encoding, sequence, options["shots"], options["seed"]))
    return decode(encoding, shots, **pick(DECODE, options))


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
    check_pulse(options["device"], **pick(PULSE, options))
    emulation.check_request(**_sampling_options(options))
    if isinstance(options["noise"], str):
        device_noise(options["device"], options["noise"])
    check_options(**pick(DECODE, options))
    return options


def _sampling_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of `solve` that `sample` takes."""
    return {**pick((*SAMPLE, SEED), options), "config": options["config"]}


def _check_backend_size(graph: nx.Graph, options: Mapping[str, Any]) -> None:
    """Refuse a backend that cannot emulate even a lower bound on the number of atoms.

    Each vertex needs an atom. On a lattice, each edge also needs a bond, and an atom has few.
    """
    bonds_per_atom = len(lattice_named(options["lattice"] or "triangular").steps) / 2
    bound = graph.number_of_edges() / bonds_per_atom if options["placement"] == "lattice" else 0
    copies = OPTIONS["copies"].check(options["copies"])
    atoms = max(len(graph), math.ceil(bound)) * (1 if copies == "max" else copies)
    with _suggesting_pieces(f"The problem needs at least {atoms} atoms. "):
        emulation.check_request(**_sampling_options(options), atoms=atoms)


@contextmanager
def _suggesting_pieces(preface: str) -> Iterator[None]:
    """Add a preface, and the advice to solve in pieces, to an error of the backend.

    The backend's options were checked earlier, so such an error is about the number of atoms.
    """
    try:
        yield
    except InputError as refusal:
        if refusal.at != "backend":
            raise
        raise InputError(f"{preface}{refusal.quoted} {IN_PIECES}", at=refusal.at) from None
