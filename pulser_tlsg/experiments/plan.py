"""A spec's points made ready to run: their options, the keys of their files, and their checks.

A key is a digest of what the user asked for. It covers the problem itself and not its file's name,
so a finished point is found again wherever it stands in a sweep, and a changed point is never
mistaken for it.

If a key changed, its batch would be paid for twice. So a key never depends on anything that a
release may change, such as Pulser's serialization, a named device's limits or the compiler's
output. Values that equal the output folder's defaults are left out, and a folder keeps the defaults
with which it began, so options can be added and defaults can change.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import networkx as nx
import numpy as np
import pulser

from pulser_tlsg import emulation
from pulser_tlsg.encoding import encode
from pulser_tlsg.errors import InputError
from pulser_tlsg.experiments.document import Document
from pulser_tlsg.experiments.inputs import InputReader, blame_setting, digest, schedule_corners
from pulser_tlsg.experiments.spec import (
    PLAIN_SETTINGS,
    SETTING_KEYS,
    PointSettings,
    message_for_spec,
    setting_key,
)
from pulser_tlsg.experiments.sweeps import Point
from pulser_tlsg.hardware.clouds import BACKENDS as CLOUD_BACKENDS
from pulser_tlsg.pieces.solving import check_pieces
from pulser_tlsg.problems import (
    Problem,
)
from pulser_tlsg.problems.saved import saved_reduction
from pulser_tlsg.pulses import Schedule
from pulser_tlsg.workflows.options import (
    ACCURACY,
    DECODE,
    ENCODE,
    PIECES,
    PULSE,
    SAMPLE,
    SEED,
    Stage,
    pick,
)
from pulser_tlsg.workflows.running import DEFAULTS, checked_options
from pulser_tlsg.workflows.tuning import check_backend, check_runs
from pulser_tlsg.workflows.variations import VariableVariations, build_sequence

Defaults: TypeAlias = dict[str, Any]
"""The default of each plain setting by its dotted name, and the default schedule's corners."""


DRIVE_OPTIONS = ("spacing", "amplitude", "detuning", "weighting", "compensate")
"""The options of `encode` that apply after embedding, so their sweeps share one embedding."""

# In a key, each of these values is the same as leaving its option out.
IMPLIED_SEARCH_OPTIONS = {"method": "compact", "lattice": "triangular", "uniform": False}
# Whether each named device lacks local detuning. It is fixed here, since Pulser's may change.
_NAMED_DEVICE_IS_UNIFORM = {
    "weighted-analog": False,
    "analog": True,
    "aquila": False,
    "virtual": False,
}
# These options have a place of their own in the keys.
_KEYED_SEPARATELY = {"device", "layout", "embedding", "schedule", "noise", "repair", "best_known"}


class PointKeys(NamedTuple):
    """The keys under which a point's encoding, counts and decoded results are stored."""

    encoding: str
    counts: str
    point: str
    search: dict[str, Any] | None
    """The options that the search for an embedding depends on, or None if the atoms are given."""


@dataclass(frozen=True)
class PlannedPoint:
    """Everything that a worker needs for one point, with its options as `solve` takes them."""

    keys: PointKeys
    settings: PointSettings
    problem: Problem
    options: Mapping[str, Any]
    inputs: Mapping[str, str]
    """The digests of the problem and of each option that may name a file."""
    sequence: pulser.Sequence[Any] | None = None
    """The user's own sequence, with its variables still open."""

    @property
    def key(self) -> str:
        """The hash of the settings of this run of a sweep, which names the file of its results."""
        return self.keys.point

    @property
    def sampling_seed(self) -> int:
        """A seed from the hash of this run's settings, so that a sweep's runs are independent.

        It is the 12 hexadecimal digits after the hash's letter: 48 bits, which a spreadsheet keeps
        exactly.
        """
        return int(self.keys.counts[1:13], 16)

    @property
    def sampling_options(self) -> dict[str, Any]:
        """The options for `sample` or `submit`, with the backend's config but without the seed."""
        return pick(SAMPLE, self.options) | {"config": self.options["config"]}

    @property
    def tuning_options(self) -> dict[str, Any]:
        """The options for `sample` during tuning, which never runs on the cloud."""
        assert self.settings.tuning
        local = {"backend": "auto", "config": None} if self.settings.in_cloud else {}
        return self.sampling_options | local | {"shots": self.settings.tuning.shots}

    @property
    def variables(self) -> dict[str, Any]:
        """The values that the spec gives to the variables of the user's own sequence."""
        return self.settings.value("sequence.variables") or {}

    def own_sequence(self) -> pulser.Sequence[Any]:
        """Return the user's own sequence, with the spec's values or those where tuning starts."""
        assert self.sequence is not None
        if not self.settings.tuning:
            return build_sequence(self.sequence, self.variables)
        start = VariableVariations(self.sequence, self.variables, self.settings.tuning.bounds)
        return start.sequence_at(np.zeros(len(start)))  # Zero offsets from the starting values.

    @property
    def pieces_options(self) -> dict[str, Any]:
        """The options for `solve_in_pieces`."""
        return {**self.options, **{o.name: self.settings.value(o.name) for o in PIECES}}


def current_defaults() -> Defaults:
    """Return this version's default settings and schedule, which a new output folder keeps."""
    plain = {key: field.default for key, field in PLAIN_SETTINGS.items()}
    return plain | {"schedule": schedule_corners(Schedule())}


def plan(
    document: Document, points: list[Point], home: Path, defaults: Defaults
) -> list[PlannedPoint]:
    """Return each run (point) of a sweep with its files loaded, and the hashes of its results.

    Paths are relative to ``home``, and ``defaults`` are the default settings that the output folder
    keeps. An option for solving by small subproblems (pieces) is refused if no run is solved so.
    """
    if not any(point.settings.pieces for point in points):
        for point, option in product(points, PIECES):
            if option.name in point.settings.model_fields_set:
                raise document.error(
                    point.origin(option.name),
                    f"{option.name} goes only with 'pieces: true'. For repeats, sweep seeds.shots.",
                )
    reader = InputReader(document, home, defaults["schedule"])
    return [_plan_point(document, point, reader, defaults) for point in points]


def _plan_point(
    document: Document, point: Point, reader: InputReader, defaults: Defaults
) -> PlannedPoint:
    """Return a point with its problem, its options for `solve`, and the hashes of its results.

    A point is one run of the sweep that the spec, ``document``, describes.
    """
    settings = point.settings
    problem, options, digests = reader.read(point)
    sequence = None
    if settings.sequence:
        sequence, digests["sequence"] = reader.read_sequence(point)
    keys = _point_keys(settings, defaults, digests, options, problem)
    if options["duration"] and float(options["duration"]).is_integer():
        options["duration"] = int(options["duration"])
    accuracy = {name: options.pop(name) for name in pick(ACCURACY, options)}
    # An error is located at the first accuracy option that is given.
    with blame_setting(document, point, next(filter(accuracy.get, accuracy), "backend")):
        options |= {
            "config": _emulation_config(settings, accuracy),
            "seed": settings.seeds.embedding,
        }
    return PlannedPoint(keys, settings, problem, options, digests, sequence)


def _emulation_config(settings: PointSettings, accuracy: Mapping[str, Any]) -> Any:
    """Return the backend's configuration for the accuracy options, or None if none is set."""
    if not any(accuracy.values()):
        return None
    if settings.in_cloud:
        return CLOUD_BACKENDS[settings.backend].make_config(**accuracy)
    return emulation.make_config(settings.backend, **accuracy)


def _point_keys(
    settings: PointSettings,
    defaults: Defaults,
    inputs: Mapping[str, str],
    options: Mapping[str, Any],
    problem: Problem,
) -> PointKeys:
    """Return the hashes that name the files of a point's encoding, counts and decoded results.

    A point is one run of a sweep. Each hash begins with a letter for its kind, and covers the one
    before it and the options of its own stage. What is hashed must never change for an existing
    spec. ``defaults`` are those of the output folder, and ``inputs`` are the hashes of the problem
    and of the options that may name a file. The result also has the options of the search for an
    embedding, or None if the atoms are given.
    """
    non_default = partial(_non_default_options, settings, defaults, inputs)
    encode_options = non_default(ENCODE)
    gadget = getattr(problem, "gadget", None)
    # A lone gadget on a lattice brings its atoms along, unless an option asks for a new layout.
    keeps_own_sites = gadget and gadget.lattice and not (options["method"] or options["kernelize"])
    search: dict[str, Any] | None = None
    if options["embedding"] is None and not keeps_own_sites:
        names = [name for name in (*IMPLIED_SEARCH_OPTIONS, "effort") if name in encode_options]
        given = {name: encode_options.pop(name) for name in names}
        search = _canonical_search_options(given, settings, options["device"], problem)
    atoms = inputs["embedding"] if search is None else search
    encoding = digest(
        "e", inputs["problem"], inputs["device"], inputs["layout"], atoms, encode_options
    )

    sampling = non_default(PULSE, SAMPLE, ACCURACY) | _tuning_and_sequence(settings, inputs)
    if settings.pieces:
        # Repaired solutions decide the next subproblems (pieces), so shots depend on the repair.
        sampling |= non_default(PIECES) | {"pieces": True, "repair": settings.repair}
    counts = digest(
        "c", encoding, inputs["schedule"], inputs["noise"], sampling, settings.seeds.shots
    )
    if settings.tuning:
        # Tuning may choose the layout, so points with other shots cannot share this encoding.
        encoding = digest("e", counts)

    references: dict[str, Any] = {"least_gap": True} if settings.least_gap else {}
    if settings.simulated_annealing:
        references |= {"simulated_annealing": settings.simulated_annealing.model_dump()}
    if_given = filter(None, [non_default(DECODE), references])
    point = digest("p", counts, settings.repair, settings.best_known, *if_given)
    if search is not None:
        search |= {
            name: value for name, value in encode_options.items() if name not in DRIVE_OPTIONS
        }
    return PointKeys(encoding, counts, point, search)


def _non_default_options(
    settings: PointSettings, defaults: Defaults, inputs: Mapping[str, str], *stages: Stage
) -> dict[str, Any]:
    """Return the non-default options that one run of a sweep has for these stages, for hashing.

    A file is replaced by its hash in ``inputs``. Options that are hashed separately are left out.
    """
    found = {}
    for option in (option for stage in stages for option in stage):
        if (value := settings.value(key := setting_key(option.name))) != defaults.get(key):
            found[option.name] = inputs[option.name] if option.file else value
    return {name: value for name, value in found.items() if name not in _KEYED_SEPARATELY}


def _canonical_search_options(
    given: dict[str, Any], settings: PointSettings, device: Any, problem: Problem
) -> dict[str, Any]:
    """Return the options of the search for an embedding, alike for all specs that mean the same.

    A device without local detuning implies ``uniform`` for an unweighted problem. A value that
    equals leaving its option out is dropped, as is the seed 0.
    """
    # A fixed table answers for named devices, so that no change in Pulser's can alter a hash.
    lacks_local_detuning = _NAMED_DEVICE_IS_UNIFORM.get(
        settings.device.lower(), not device.dmm_channels
    )
    if lacks_local_detuning:
        given = {"uniform": problem.unweighted() is not None} | given
    search = {k: value for k, value in given.items() if value != IMPLIED_SEARCH_OPTIONS.get(k)}
    return search | ({"seed": settings.seeds.embedding} if settings.seeds.embedding else {})


def _tuning_and_sequence(settings: PointSettings, inputs: Mapping[str, str]) -> dict[str, Any]:
    """Return any tuning options and user's sequence of one run of a sweep, for hashing.

    ``inputs`` has the hash of the sequence's file.
    """
    found: dict[str, Any] = {}
    if settings.tuning:
        unused = None if settings.tuning.bounds else {"bounds"}
        found["tuning"] = settings.tuning.model_dump(exclude=unused)
    if settings.sequence:
        found["sequence"] = inputs["sequence"]
        # As floats, so that 2000 and 2e3 get the same hash.
        found["variables"] = {
            name: np.array(value, dtype=float, ndmin=1).tolist()
            for name, value in settings.sequence.variables.items()
        }
    return found


def embedding_key(problem: Problem, keys: PointKeys, inputs: Mapping[str, str]) -> str | None:
    """Return the hash naming the embedding file of a sweep's run, or None for given atoms.

    It covers the graph that is embedded, the search's options in ``keys.search``, and the hashes of
    the device and its traps in ``inputs``. It does not depend on the weights, the drive or the
    schedule, so runs that differ only in those share one search. A digest's first argument is only
    a letter to prefix it.
    """
    if keys.search is None:
        return None
    search = dict(keys.search)
    problem = (search.get("uniform") and problem.unweighted()) or problem
    problem = problem.kernelized() if search.pop("kernelize", False) else problem
    graph, copies = saved_reduction(problem), search.pop("copies", 1)
    shape = digest("i", graph["vertices"], graph["edges"], graph["positions"])
    return digest("m", shape, search, inputs["device"] + inputs["layout"], copies)


def may_have_couplings(planned: PlannedPoint) -> bool:
    """Return whether a run of a sweep may carry quadratic terms by the distances between atoms.

    The positions then depend on the coefficients, and not on the graph alone.
    """
    options = planned.options
    if options["embedding"] is not None:
        return bool(options["embedding"].has_couplings)
    is_on_lattice = options["placement"] == "lattice" or options["method"] not in (None, "compact")
    # A run that is solved by small subproblems (pieces) has no layout of the whole problem.
    if is_on_lattice or planned.settings.pieces:
        return False
    return planned.problem._with_couplings() is not None


def needs_own_layout(planned: PlannedPoint) -> bool:
    """Return whether a sweep's run needs its own layout, as its coefficients place its atoms.

    They do if distances carry the couplings. They also do without local detuning, where extra,
    always excited atoms (anchors) carry the weights and compensate the interactions' tails. The
    exception there is an unweighted problem with ``compensate`` on.
    """
    options = planned.options
    if may_have_couplings(planned):
        return True
    if options["device"].dmm_channels and not options["uniform"]:
        return False
    return planned.problem.unweighted() is None or not options["compensate"]


def check_point(document: Document, point: Point, planned: PlannedPoint) -> None:
    """Refuse any mistake in a point that shows before embedding, and name its line in the spec.

    A point is one run of an experiment's sweep. Its options are checked as `solve` would check
    them, with a local backend in place of the cloud's.
    """
    options = dict(planned.options)
    if (given := options["embedding"]) is not None:
        # Only its lattice bears on the other options, and the crossing method takes either.
        options |= {"embedding": None, "lattice": given.lattice.name, "method": "crossing"}
    if planned.settings.in_cloud:
        if CLOUD_BACKENDS[planned.settings.backend].is_qpu and options["noise"] is not None:
            raise document.error(point.origin("noise"), "A QPU has its own noise. Leave noise out.")
        options |= {"backend": "auto", "config": None}
        options |= {} if options["noise"] == "device" else {"noise": None}
    if (error := _find_error(options)) is None:
        if planned.settings.pieces:
            _check_pieces(document, point, planned)
        elif planned.settings.tuning:
            _check_tuning(document, point, planned)
        if planned.sequence is not None:
            _check_sequence(document, point, planned)
        return
    # If the error names no option, blame the first one whose default changes or removes the error.
    candidates = [
        name for name in reversed(options) if point.settings.value(setting_key(name)) is not None
    ]
    # The device is tried last.
    candidates.sort(key=lambda name: name == "device")
    causes = (n for n in candidates if str(_find_error(options | {n: DEFAULTS[n]})) != str(error))
    name = error.at if setting_key(error.at or "") in SETTING_KEYS else next(causes, "backend")
    raise document.error(point.origin(setting_key(str(name))), message_for_spec(error)) from error


def _check_pieces(document: Document, point: Point, planned: PlannedPoint) -> None:
    """Refuse the settings that do not work for a run that is solved as small subproblems (pieces).

    ``point`` is that run of the sweep, and locates each of its settings in the spec, ``document``.
    """
    for key in ("sequence", "tuning", "simulated_annealing", "least_gap"):
        if planned.settings.value(key):
            raise document.error(
                point.origin(key),
                f"{key} is for one anneal of the whole problem, and does not go with "
                "'pieces: true', which has controls of its own. Leave one out.",
            )
    try:
        check_pieces(planned.problem, planned.pieces_options)
    except InputError as error:
        raise document.error(
            point.origin(setting_key(error.at or "pieces")), message_for_spec(error)
        ) from error


def _check_tuning(document: Document, point: Point, planned: PlannedPoint) -> None:
    """Refuse tuning settings that `tune_schedule` would refuse, or that have no effect.

    ``point`` is one run of the sweep, and locates each of its settings in the spec, ``document``.
    """
    tuning, options = planned.settings.tuning, planned.tuning_options
    assert tuning
    with blame_setting(document, point, "tuning.runs"):
        check_runs(tuning.runs, tuning.layouts)
    with blame_setting(document, point, "tuning"):
        check_backend(options["backend"])
        emulation.check_request(**options)
    if tuning.bounds and planned.sequence is None:
        raise document.error(
            point.origin("tuning.bounds"), "bounds are for the variables of a sequence. Give one."
        )
    if tuning.layouts > 1 and planned.keys.search is None:
        raise document.error(
            point.origin("tuning.layouts"),
            "The atoms are given, so there are no other layouts to choose among. Leave this out.",
        )


def _check_sequence(document: Document, point: Point, planned: PlannedPoint) -> None:
    """Refuse what does not go with the user's own sequence, and values that do not build it.

    ``point`` is one run of the sweep, and locates each of its settings in the spec, ``document``.
    """
    assert planned.sequence is not None
    settings = planned.settings
    for key in ("duration", "schedule", "tuning.quench", "tuning.layouts"):
        if settings.value(key) and (key != "tuning.layouts" or settings.value(key) > 1):
            raise document.error(
                point.origin(key),
                f"{key} does not go with a sequence, which has its own atoms and drive. To vary "
                "the drive, declare a variable in it, and sweep sequence.variables.NAME.",
            )
    if (own := planned.sequence.device.name) != (named := planned.options["device"].name):
        raise document.error(
            point.origin("sequence"),
            f"The sequence is for {own}, but the spec's device is {named}. Give the sequence's.",
        )
    with blame_setting(document, point, "tuning.bounds" if settings.tuning else "sequence"):
        planned.own_sequence()


def _find_error(options: Mapping[str, Any]) -> InputError | None:
    """Return the error that `solve` would raise for these options, or None if they are valid."""
    try:
        # Without vertices, encode checks its options and has nothing to search for.
        encode(nx.Graph(), **pick((*ENCODE, SEED), options))
        checked_options(options)
    except InputError as error:
        return error
    return None
